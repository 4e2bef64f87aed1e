"""Compile the kernels with Triton's real compiler and a mock driver, and print what the compiler made of each.

    python compile_for_gpus.py [--all] sm_80 sm_90 gfx942

Run it without Triton's interpreter. It takes each kernel's first block size, or with `--all` every one. It exits with 1
if a kernel does not compile, or would be compiled again for a batch of another size.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from collections import defaultdict
from contextlib import suppress
from types import SimpleNamespace
from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from ctxam.kernels.gpu.backend import TritonBackend
from ctxam.kernels.gpu.launcher import Launcher
from ctxam.kernels.gpu.programs import compile_options
from ctxam.kernels.gpu.verification import PROGRAMS
from ctxam.kernels.selfcheck import CHECKS, SMALL, Problem, Sizes
from ctxam.runtime.errors import one_line
from ctxam.search.device_lattices import Records, pruned
from ctxam.search.searchers import decoder_disagreement

CPU = torch.device("cpu")
# Triton treats 1, multiples of 16 and other integers as three kinds, unless it is told not to.
OTHER_SIZES = Sizes(1, 96, 256, 16, 1, 48), Sizes(16, 16, 17, 7, 2, 33)


class Recorder(Launcher):
    def __init__(self):
        super().__init__()
        self.launches = defaultdict(list)

    def _candidates(self, launch, work):
        return launch.program.choices

    def run(self, program, instances, arguments, options):
        self.launches[program].append((arguments, {"WIDTH": options["WIDTH"]} if "WIDTH" in options else {}))


def recorded_launches():
    recorder = Recorder()
    for sizes in SMALL, *OTHER_SIZES:
        for check in CHECKS.values():
            with suppress(IndexError):  # no kernel has run, so a search has no path to read
                check(Problem(sizes, CPU))(TritonBackend(recorder))
    decoder_disagreement(TritonBackend(recorder), CPU)  # stops after the search's launch, which made no lattice
    nodes, links = (
        Records.used(torch.zeros(size, fields, dtype=torch.int32), torch.tensor([0]), torch.tensor([size]), size)
        for size, fields in ((1, 3), (0, 6))
    )
    pruned(nodes, links, 1.0, recorder)
    return recorder.launches


def pretend_to_have(name):
    """Each target is a device of its own, so that Triton keeps their binaries apart."""
    nvidia = name.startswith("sm_")
    target = GPUTarget("cuda", int(name[3:]), 32) if nvidia else GPUTarget("hip", name, 64)
    driver = SimpleNamespace(
        get_current_target=lambda: target, get_current_device=lambda: name, get_current_stream=lambda device: 0
    )
    triton.runtime.driver.set_active(driver)
    return mock.patch.object(torch.version, "hip", None if nvidia else "6.4")


def compiled(program, blocks, arguments, width):
    return program.kernel.run(*arguments, grid=(1,), warmup=True, **compile_options(program, blocks), **width)


def count_binaries(program, launches):
    """Of the launches with the first one's WIDTH, which follows from the model and not from the batch."""
    keys = set()
    with triton.knobs.runtime.scope():
        triton.knobs.runtime.jit_cache_hook = lambda key, **_: keys.add(key) or True  # which skips the compiler
        program.kernel.device_caches.clear()
        for launch in (launch for launch in launches if launch[1] == launches[0][1]):
            compiled(program, program.choices[0], *launch)
    return len(keys)


def described(binary):
    if "ptx" not in binary.asm:
        return f"shared={binary.metadata.shared}"
    with tempfile.NamedTemporaryFile() as file:
        file.write(binary.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    registers, spilled = re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()
    patterns = {"atomics": r"\b(?:atom|red)\.global", "barriers": r"bar\.sync", "mma": r"mma\S*\.tf32"}
    counts = " ".join(f"{name}={len(re.findall(pattern, binary.asm['ptx']))}" for name, pattern in patterns.items())
    return f"shared={binary.metadata.shared} registers={registers} spilled={spilled} {counts}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true")
    parser.add_argument("--kernel", default="", help="only the kernels whose names contain this")
    parser.add_argument("targets", nargs="+")
    given = parser.parse_args()
    launches, failed = recorded_launches(), False
    print(f"Triton {triton.__version__}")
    for target in given.targets:
        with pretend_to_have(target):
            for program in (program for program in PROGRAMS if given.kernel in program.name):
                binaries = count_binaries(program, launches[program])
                failed |= binaries != 1
                for blocks in program.choices[: None if given.all else 1]:
                    try:
                        outcome = described(compiled(program, blocks, *launches[program][0]))
                    except Exception as error:
                        outcome, failed = f"FAILED {one_line(error)}", True
                    print(f"{program.name} | {target} | {dict(blocks)} | binaries={binaries} {outcome}", flush=True)
    sys.exit(failed)


if __name__ == "__main__":
    main()
