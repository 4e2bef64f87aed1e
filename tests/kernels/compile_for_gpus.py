"""Compile the launches that the self-checks make, and print what the compiler made of each.

Run it without Triton's interpreter. With `all`, it tries every choice of block sizes, on both generations.
"""

import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from ctxam.kernels import selfcheck
from ctxam.kernels.gpu.backend import TritonBackend
from ctxam.kernels.gpu.launcher import compiler_options
from ctxam.search.searchers import decoder_disagreement

TYPES = {
    torch.float32: "*fp32",
    torch.float64: "*fp64",
    torch.bool: "*i1",
    torch.int32: "*i32",
    torch.int64: "*i64",
    int: "i32",
    float: "fp32",
}
USUAL = {"DIMENSIONS": 64, "SIDE": 64}  # for 40 features, where the self-check has fewer
launches = {}


def record(program, grid, work, *arguments, **constants):
    constants |= {name: size for name, size in USUAL.items() if name in constants}
    launches[program, *constants.items()] = program, arguments, constants


def compiled(program, arguments, constants, capability):
    named = dict(zip(program.kernel.arg_names, arguments, strict=False))
    signature = {name: TYPES[value.dtype if torch.is_tensor(value) else type(value)] for name, value in named.items()}
    options = compiler_options(constants)
    constants = {name: value for name, value in constants.items() if name not in options}
    source = ASTSource(program.kernel, signature | dict.fromkeys(constants, "constexpr"), constants)
    binary = triton.compile(source, target=GPUTarget("cuda", capability, 32), options=options)
    with tempfile.NamedTemporaryFile() as file:
        file.write(binary.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
    registers, spilled = re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()
    atomics = len(re.findall(r"\b(?:atom|red)\.global", binary.asm["ptx"]))
    barriers = binary.asm["ptx"].count("bar.sync")
    return f"sm_{capability} registers={registers} spilled={spilled} atomics={atomics} barriers={barriers}"


everything = sys.argv[1:] == ["all"]
backend = TritonBackend(record)
for check in selfcheck.checks(torch.device("cpu")).values():
    check(backend)
decoder_disagreement(backend, torch.device("cpu"))
seen = set()
for program, arguments, constants in launches.values():
    # At run time, Triton turns a size of 1 into a constant, which can change the types in a kernel.
    named = zip(program.kernel.params, arguments, strict=False)
    ones = {parameter.name: 1 for parameter, value in named if type(value) is int and not parameter.do_not_specialize}
    variants = [(80, blocks) for blocks in program.choices[: None if everything else 1]]
    if everything or program not in seen:
        variants += [(90, {**program.choices[0], **ones})]
    seen.add(program)
    for capability, blocks in variants:
        print(
            program.kernel.__name__,
            compiled(program, arguments, constants | blocks, capability),
            constants | blocks,
            flush=True,
        )
