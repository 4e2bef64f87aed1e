"""docs/licences.md against the licence files that are installed. A package's metadata can be silent, or wrong."""

import fnmatch
import re
import subprocess
import tomllib
from functools import cache
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = {name: lines for name, lines in PROJECT["optional-dependencies"].items() if name not in ("dev", "benchmark")}
PAGE = (ROOT / "docs/licences.md").read_text(encoding="utf-8")
# The page's rows: each name in the first column, with the rest of its row.
ROWS = {
    name: rest
    for names, rest in re.findall(r"^\| (`.*?`) \|(.*)", PAGE, re.MULTILINE)
    for name in re.findall("`(.*?)`", names)
}
PERMISSIVE = {
    "MIT": r"permission is hereby granted, free of charge|\bMIT licen[cs]e",
    "BSD": r"redistribution and use in source and binary forms|\bBSD.{0,12}licen[cs]e",
    "Apache": r"apache licen[cs]e|LICENSE\.APACHE",
    "ISC": r"permission to use, copy, modify,? and(/or)? distribute",
    "PSF": r"python software foundation licen[cs]e",
    "Boost": r"boost software licen[cs]e",
    "zlib": r"provided .as-is.,? without any express",
    "CC0": r"CC0|public domain",
}
# A package with one of these must have a row that names it. The patterns are those of a licence's own text or of a
# grant under it, since many permissive licences mention the GPL in passing.
NAMED = {
    "MPL": r"terms of the mozilla public licen[cs]e|mozilla public license,? version 2.0 [=1]",
    "LGPL": r"(lesser|library) general public licen[cs]e (version [\d.]+, (\d+ )?(june|february)|as published)",
    "GPL": r"gnu (affero )?general public licen[cs]e (version \d, (\d+ )?(june|november)|as published)",
    "NVIDIA": r"(?<!separate )licen[cs]e agreement.{0,200}nvidia|nvidia.{0,200}(?<!separate )licen[cs]e agreement",
}
RESTRICTED = (
    r"evaluation (licen[cs]e|purposes|only)|for evaluation|(?<!commercial or )(?<!commercial and )non-?commercial\b"
    r"|(research|academic|personal) (use|purposes) only|not (be used )?for commercial|commons clause|business source"
)
GPL_LIBRARIES = r"lib(x264|x265|xvidcore|postproc|fftw3|gsl|readline|imagequant|espeak|rubberband|vidstab)\b"


def licences_in(text):
    text = " ".join(text.split())
    patterns = PERMISSIVE | NAMED | {"restricted": RESTRICTED}
    found = {name for name, pattern in patterns.items() if re.search(pattern, text, re.IGNORECASE)}
    return found - {"GPL"} | {"GCC exception"} if "GPL" in found and "GCC RUNTIME LIBRARY EXCEPTION" in text else found


def installed(lines):
    """Return the distributions that the requirement `lines` bring on this platform, by name."""
    found, waiting = {}, [(line, {""}) for line in lines]
    while waiting:
        line, extras = waiting.pop()
        wanted = Requirement(line)
        name = canonicalize_name(wanted.name)
        applies = not wanted.marker or any(wanted.marker.evaluate({"extra": extra}) for extra in extras)
        if applies and (name not in found or wanted.extras):
            try:
                found[name] = metadata.distribution(name)
            except metadata.PackageNotFoundError:  # such as PyAV, where it has been uninstalled
                continue
            waiting += [(one, {"", *wanted.extras}) for one in found[name].requires or ()]
    return found


@cache
def everything():
    return installed([*PROJECT["dependencies"], *(line for lines in EXTRAS.values() for line in lines)])


def faults_of(name, distribution):
    row = next((ROWS[pattern] for pattern in ROWS if fnmatch.fnmatch(name, pattern)), "")
    files = [
        file for file in distribution.files if re.match(r"(?i)(licen[cs]e|copying|notice)(?!.*\.pyc?$)", file.name)
    ]
    by_file = {str(file): licences_in(file.locate().read_text(errors="replace")) for file in files}
    found = set().union(*by_file.values())
    if any(re.search(GPL_LIBRARIES, file.name) for file in distribution.files):
        found.add("GPL")
    if not files:
        stated = " ".join(value for key, value in distribution.metadata.items() if re.match("License|Classifier", key))
        found |= {
            licence for licence in PERMISSIVE if licence in stated or (licence in row and "no licence file" in row)
        }
    if "restricted" in found:
        yield "a licence file restricts commercial use"
    if not found:
        yield "no licence is recognised"
    if unread := [file for file, own in by_file.items() if not own and file.count("/") <= 2 and "NOTICE" not in file]:
        yield f"no licence is recognised in {unread}"
    if unlisted := [one for one in found - {*PERMISSIVE, "restricted"} if not re.search(rf"\b{one}\b", row)]:
        yield f"the page does not list {sorted(unlisted)}"
    if row and not any(one in row.split("|")[0] for one in found):
        yield f"the page has{row.split('|')[0]}but the files have {sorted(found)}"


def test_every_installed_licence_is_on_the_list():
    assert {"torch", "numba", "soundfile", "kaldifst"} <= everything().keys()
    assert [(name, fault) for name, one in everything().items() for fault in faults_of(name, one)] == []


def test_the_page_has_every_dependency_and_only_pyav_brings_the_gpl():
    lines = [*PROJECT["dependencies"], *(line for lines in EXTRAS.values() for line in lines)]
    assert {canonicalize_name(Requirement(line).name) for line in lines} - ROWS.keys() == set()
    assert [name for name, row in ROWS.items() if re.search(r"\bGPL\b", row.split("|")[0])] == ["av"]


@pytest.mark.parametrize(
    ("files", "fault"),
    [
        ({"LICENSE": "The MIT License"}, None),
        ({"LICENSE": "SOFTWARE LICENSE AGREEMENT FOR EVALUATION"}, "restricts commercial use"),
        ({"LICENSE": "The MIT License", "data/COPYING": "Attribution-NonCommercial 4.0"}, "restricts commercial use"),
        ({"LICENSE": "GNU GENERAL PUBLIC LICENSE\n Version 3, 29 June 2007"}, "does not list ['GPL']"),
        ({"LICENSE": "The MIT License", "libs/libx264-3d1f.so.165": ""}, "does not list ['GPL']"),
        ({"LICENSE": "All rights reserved."}, "no licence is recognised"),
    ],
)
def test_a_package_is_judged_by_its_files_whatever_its_metadata_says(tmp_path, files, fault):
    record = {"made.dist-info/RECORD": "".join(f"{name},,\n" for name in files)}
    for name, text in (files | record | {"made.dist-info/METADATA": "Name: made\nLicense: MIT\n"}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    found = list(faults_of("made", metadata.PathDistribution(tmp_path / "made.dist-info")))
    assert any(fault in one for one in found) if fault else found == []


def test_the_page_has_every_shipped_file_that_is_not_source_code():
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    names = subprocess.check_output(["git", "ls-files"], cwd=ROOT, text=True).splitlines()
    source = r"\.(py|md|ya?ml|toml|html|js|cff|typed|gitignore)$|^(scripts|\.ci)/|^recipes/table$|^LICENSE$"
    data = [name for name in names if not re.search(source, name)]
    assert "ctxam/models/english/lexicon.txt" in data
    assert [name for name in data if not any(fnmatch.fnmatch(name, pattern) for pattern in ROWS)] == []
