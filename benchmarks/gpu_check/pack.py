"""Pack wheels and speech for `scripts/gpu_check`, so that they and the checkout fit in 64 MiB.

The GPU's machine needs Linux on x86-64 with Python 3.12, torch 2.11 or later with its Triton, NumPy and numba. The
other dependencies come as wheels, except those that the check does not use.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from benchmarks.gpu_check.plan import ROOT, SPEECH_PARTS
from benchmarks.gpu_check.speech import DEV_SECONDS, TRAIN_SECONDS, sample, write_folder
from ctxam.corpus.layouts import read_utterances

LIMIT = 64 << 20
ON_THE_MACHINE = "torch", "numpy", "numba"
UNUSED = "av", "epitran", "tojyutping", "py3langid"
PLATFORMS = "manylinux2014", *(f"manylinux_2_{minor}" for minor in (17, 24, 27, 28))
SOURCE_ONLY = "antlr4-python3-runtime==4.9.*"  # Hydra's parser, which is pure Python


def download_wheels(folder: Path, python: str) -> None:
    requirements = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    wanted = [line for line in requirements if re.split(r"[^\w-]", line)[0] not in (*ON_THE_MACHINE, *UNUSED)]
    pip = sys.executable, "-m", "pip", "--quiet", "--quiet"
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", folder, SOURCE_ONLY], check=True)
    target = "--only-binary=:all:", f"--python-version={python}", *(f"--platform={name}_x86_64" for name in PLATFORMS)
    subprocess.run([*pip, "download", *target, "--find-links", folder, "--dest", folder, *wanted], check=True)
    for name in ON_THE_MACHINE:
        for wheel in folder.glob(f"{name}-*.whl"):
            wheel.unlink()


def copy_speech(corpus: Path, folder: Path) -> None:
    for name, seconds in ("train", TRAIN_SECONDS), ("dev", DEV_SECONDS):
        write_folder(sample(read_utterances(corpus / name), seconds), folder / name)
    for name in "lexicon.txt", "trigram.arpa.gz":
        (folder / name).write_bytes((corpus / name).read_bytes())


def checkout_files() -> list[Path]:
    listing = "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"
    return [ROOT / name for name in subprocess.check_output(listing, cwd=ROOT, text=True).split("\0")]


def main() -> None:
    parser = argparse.ArgumentParser("scripts/gpu_pack", description=__doc__)
    parser.add_argument("corpus", type=Path, help="the LibriSpeech subset, with its Opus audio")
    parser.add_argument("--out", type=Path, default=ROOT / "build" / "gpu", help="a new folder for wheels/ and speech/")
    parser.add_argument("--python", default="3.12", help="the version on the GPU's machine")
    given = parser.parse_args()
    if given.out.exists():
        parser.error(f"{given.out} exists. Remove it, or give another --out.")
    for name in SPEECH_PARTS:
        if not (given.corpus / name).exists():
            parser.error(f"{given.corpus / name} is missing. recipes/librispeech/README.md says how to get the subset.")
    checkout = checkout_files()
    given.out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=given.out.parent) as scratch:
        packed = Path(scratch, "packed")
        copy_speech(given.corpus, packed / "speech")
        download_wheels(packed / "wheels", given.python)
        parts = {"checkout": checkout, **{name: list((packed / name).rglob("*")) for name in ("wheels", "speech")}}
        sizes = {name: sum(path.stat().st_size for path in paths if path.is_file()) for name, paths in parts.items()}
        print(", ".join(f"{name} {size / 2**20:.1f} MiB" for name, size in sizes.items()))
        if sum(sizes.values()) > LIMIT:
            sys.exit(f"That is over {LIMIT >> 20} MiB, so nothing was kept. Use Opus audio, and a clean checkout.")
        packed.rename(given.out)
    print(f"On the GPU's machine: scripts/gpu_check --wheels {given.out / 'wheels'} --speech {given.out / 'speech'}")


if __name__ == "__main__":
    main()
