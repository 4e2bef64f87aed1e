"""Imports go one way: from a later folder to an earlier one, and never in a circle between files."""

import ast
import graphlib
import sys
import tomllib
from importlib import metadata
from itertools import chain

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from support import ROOT

ORDER = """runtime kernels text corpus features hmm functional emissions adaptation tying search model inference io
evaluation decoders losses training report experiment cli""".split()  # noqa: SIM905
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "ctxam").rglob("*.py"))
}


def imports(path):
    """Wherever they stand, so that neither a late import nor one for type checking hides a circle."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


IMPORTS = {module: set(imports(path)) for module, path in MODULES.items()}
INSIDE = {module: used for module, used in IMPORTS.items() if module not in ("ctxam", "ctxam.__main__")}


def layer(module):
    return ORDER.index(module.split(".")[1])


def test_no_folder_imports_a_later_one():
    pairs = [(module, other) for module, used in INSIDE.items() for other in used & INSIDE.keys()]
    assert len(pairs) > len(INSIDE)
    assert [(module, other) for module, other in pairs if layer(other) > layer(module)] == []


def test_no_files_import_each_other_in_a_circle():
    graph = {module: used & INSIDE.keys() for module, used in INSIDE.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)  # it raises on a circle


def test_only_experiments_and_the_commands_know_hydra():
    users = {module for module, used in INSIDE.items() if any(name.startswith(("hydra", "omegaconf")) for name in used)}
    assert {ORDER[layer(module)] for module in users} == {"experiment", "cli"}


def test_no_module_imports_torchaudio():
    # Its wheels link one version of CUDA, and fail to import beside a torch that was built for another.
    assert [module for module, used in IMPORTS.items() if any(name.startswith("torchaudio") for name in used)] == []


def test_every_import_is_of_the_standard_library_or_of_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = (lines for name, lines in project["optional-dependencies"].items() if name not in ("dev", "benchmark"))
    declared = {canonicalize_name(Requirement(line).name) for line in chain(project["dependencies"], *extras)}
    declared |= {"triton", "llvmlite", "submitit"}  # these come with torch, numba and the launcher
    providers = metadata.packages_distributions()
    packages = {name.partition(".")[0] for used in IMPORTS.values() for name in used} - sys.stdlib_module_names
    undeclared = (name for name in packages if not declared & set(map(canonicalize_name, providers.get(name, [name]))))
    assert set(undeclared) == {"ctxam"}
