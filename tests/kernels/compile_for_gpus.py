"""Compile every launch that the self-check makes, for each GPU generation. Run without Triton's interpreter."""

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from ctxam.kernels.gpu.backend import TritonBackend
from ctxam.kernels.selfcheck import outputs

TYPES = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int32: "*i32", torch.int64: "*i64"}
launches = {}


class Recorder(TritonBackend):
    def launch(self, program, count, *arguments, **constants):
        launches[program.__name__, *constants.items()] = program, arguments, constants


outputs(Recorder(), torch.device("cpu"))
for program, arguments, constants in launches.values():
    named = dict(zip(program.arg_names, arguments, strict=False))
    # At run time, Triton turns a size of 1 into a constant, which can change the types in a kernel.
    ones = {name: 1 for name, value in named.items() if isinstance(value, int)}
    for capability, fixed in (80, constants), (90, constants), (80, constants | ones):
        signature = {name: TYPES[value.dtype] if torch.is_tensor(value) else "i32" for name, value in named.items()}
        source = ASTSource(program, signature | dict.fromkeys(fixed, "constexpr"), fixed)
        binary = triton.compile(source, target=GPUTarget("cuda", capability, 32))
        assert binary.asm["cubin"]
        print(program.__name__, f"sm_{capability}", "barrier" * ("bar.sync" in binary.asm["ptx"]))
