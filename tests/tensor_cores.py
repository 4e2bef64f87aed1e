"""NVIDIA's tensor cores, emulated in Triton's interpreter, which otherwise always multiplies in float32."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
from triton.runtime import interpreter

DEPTH = 8  # the products that one instruction adds to the accumulator


def rounded(values, bits):
    """Round float32 `values` to so many `bits` of mantissa, with ties away from zero as `cvt.rna` has them."""
    dropped = 23 - bits
    raw = np.ascontiguousarray(values, np.float32).view(np.uint32) + np.uint32(1 << dropped - 1)
    return (raw >> dropped << dropped).view(np.float32)


def truncated(values, bits=23):
    """Cut `values` towards zero, as the tensor cores do with their sums and with an operand that is not yet TF32."""
    nearest = values.astype(np.float32)
    raw = nearest.view(np.uint32) - (np.abs(nearest) > np.abs(values)).astype(np.uint32)
    return (raw >> 23 - bits << 23 - bits).view(np.float32)


def summed(pairs):
    total = np.zeros((len(pairs[0][0]), pairs[0][1].shape[1]), np.float32)
    for left, right in pairs:
        for first in range(0, len(right), DEPTH):
            part = left[:, first : first + DEPTH].astype(np.float64) @ right[first : first + DEPTH].astype(np.float64)
            total = truncated(total + part)
    return total


def product(left, right, kind):
    """`left @ right` as `tf32`, as `tf32x3`, or as `bf16x3`, which splits each operand into two bfloat16 numbers."""
    if kind == "tf32":
        return summed([(truncated(left, 10), truncated(right, 10))])
    bits = {"tf32x3": 10, "bf16x3": 7}[kind]
    high_left, high_right = rounded(left, bits), rounded(right, bits)
    low_left, low_right = truncated(left - high_left, bits), truncated(right - high_right, bits)
    return summed([(low_left, high_right), (high_left, low_right), (high_left, high_right)])


@contextmanager
def tensor_cores(kind=None):
    """Within the block, a `tl.dot` that asks for the tensor cores gets the precision that it names, or else `kind`."""
    exact = interpreter.InterpreterBuilder.create_dot

    def create_dot(self, left, right, total, precision, *others):
        if precision.name == "IEEE":
            return exact(self, left, right, total, precision, *others)
        result = product(left.data, right.data, kind or precision.name.lower())
        return interpreter.TensorHandle(truncated(result.astype(np.float64) + total.data), total.dtype.scalar)

    with mock.patch.object(interpreter.InterpreterBuilder, "create_dot", create_dot):
        yield
