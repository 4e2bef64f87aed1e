"""An explicit SIMD type for numba: sixteen float32 values in one vector, with the operations on it.

LLVM lowers the operations to AVX-512, AVX2 or NEON. Numba's automatic vectoriser does not find such code by itself.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, register_model

from ctxam.kernels.compiled import inlined

LANES = 16
BLOCK = 3 * LANES  # two accumulators of this many values fit in AVX2's registers
FLOATS = ir.VectorType(ir.FloatType(), LANES)
INTEGERS = ir.VectorType(ir.IntType(32), LANES)
EXP_FLOOR = -60.0  # far enough above the denormals that a product with a weight stays fast
LN2 = math.log(2)
# Callers leave out an intrinsic's first parameter, which a type checker cannot know.
intrinsic: Callable[[Any], Any] = extending.intrinsic


class VectorType(types.Type):
    """The numba type of a vector of sixteen float32 values."""

    def __init__(self) -> None:
        super().__init__("float32x16")


@register_model(VectorType)
class VectorModel(models.PrimitiveModel):
    """The data model that tells numba to hold a `VectorType` as an LLVM vector."""

    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, FLOATS)


VECTOR = VectorType()


def _row(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(array.data, FLOATS.as_pointer()), [row])


def _is_tile(array: Any) -> bool:
    return array.dtype == types.float32 and array.ndim == 2 and array.layout == "C"


def _place(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(array.data, [index]), FLOATS.as_pointer())


def _is_flat(array: Any) -> bool:
    return array.dtype == types.float32 and array.layout == "C"


def _loading(address: Callable[..., Any], accepts: Callable[[Any], bool]) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(address(context, builder, signature, arguments), align=4)

    return intrinsic(lambda typing, array, index: (VECTOR(array, index), build) if accepts(array) else None)


def _storing(address: Callable[..., Any], accepts: Callable[[Any], bool]) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], address(context, builder, signature, arguments), align=4)

    return intrinsic(
        lambda typing, array, index, value: (types.void(array, index, VECTOR), build) if accepts(array) else None
    )


# `load` and `store` read and write one row of a float32 array [R, 16].
load = _loading(_row, _is_tile)
store = _storing(_row, _is_tile)
# `load_at` and `store_at` read and write the 16 values that start at a flat index of any contiguous float32 array.
load_at = _loading(_place, _is_flat)
store_at = _storing(_place, _is_flat)


@intrinsic
def gather(typing: Any, row: Any, indices: Any, first: Any) -> Any:
    """Return the vector `row[indices[first : first + 16]]`.

    `row` is a float32 array of any stride, and the `indices` are int64 and not negative.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values, places = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in range(2))
        start = builder.gep(places.data, [context.cast(builder, arguments[2], signature.args[2], types.intp)])
        data, stride = builder.bitcast(values.data, cgutils.voidptr_t), builder.extract_value(values.strides, 0)
        vector = FLOATS(ir.Undefined)
        for lane in map(ir.IntType(32), range(LANES)):  # the CPUs' own gather instructions are often slower than this
            address = builder.gep(data, [builder.mul(builder.load(builder.gep(start, [lane])), stride)])
            value = builder.load(builder.bitcast(address, ir.FloatType().as_pointer()))
            vector = builder.insert_element(vector, value, lane)
        return vector

    fitting = row.dtype == types.float32 and row.ndim == 1 and indices.dtype == types.int64 and indices.layout == "C"
    return (VECTOR(row, indices, first), build) if fitting else None


@intrinsic
def transpose(typing: Any, rows: Any, column: Any, tile: Any) -> Any:
    """Copy the 16 × 16 block `rows[:, column : column + 16]`, transposed, to `tile[column : column + 16]`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        source, target = (context.make_array(signature.args[n])(context, builder, arguments[n]) for n in (0, 2))
        first = context.cast(builder, arguments[1], signature.args[1], types.intp)
        width = builder.extract_value(source.shape, 1)
        starts = (builder.add(first, builder.mul(width, width.type(row))) for row in range(LANES))
        places = (builder.bitcast(builder.gep(source.data, [start]), FLOATS.as_pointer()) for start in starts)
        vectors = [builder.load(place, align=4) for place in places]
        half = LANES // 2
        masks = [INTEGERS([start + lane // 2 + lane % 2 * LANES for lane in range(LANES)]) for start in (0, half)]
        for _ in range(LANES.bit_length() - 1):  # each round interleaves the first half of the rows with the second
            vectors = [
                builder.shuffle_vector(vectors[n], vectors[n + half], mask) for n in range(half) for mask in masks
            ]
        data = builder.bitcast(target.data, FLOATS.as_pointer())
        for row, vector in enumerate(vectors):
            builder.store(vector, builder.gep(data, [builder.add(first, first.type(row))]), align=4)

    return (types.void(rows, column, tile), build) if _is_tile(rows) and _is_tile(tile) else None


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start loading the element at the flat `index` of `array` into the CPU cache. Any index is safe to pass."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        place = builder.gep(data, [context.cast(builder, arguments[1], signature.args[1], types.intp)])
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[ir.IntType(32)] * 3])
        read, keep, data_cache = map(ir.IntType(32), (0, 3, 1))
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(place, cgutils.voidptr_t), read, keep, data_cache])

    return types.void(array, index), build


@intrinsic
def splat(typing: Any, number: Any) -> Any:
    """Return a vector with `number` in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        scalar = context.cast(builder, arguments[0], signature.args[0], types.float32)
        first = builder.insert_element(FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, INTEGERS([0] * LANES))

    return VECTOR(number), build


def _llvm(builder: Any, name: str, *vectors: Any, result: Any = FLOATS) -> Any:
    kind = ir.FunctionType(result, [FLOATS] * len(vectors))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32"), vectors)


def _unary(emit: Callable[..., Any], result: Any = VECTOR) -> Any:
    return intrinsic(lambda typing, a: (result(VECTOR), lambda _, builder, __, values: emit(builder, *values)))


def _binary(emit: Callable[..., Any]) -> Any:
    return intrinsic(
        lambda typing, a, b: (VECTOR(VECTOR, VECTOR), lambda _, builder, __, values: emit(builder, *values))
    )


def _power_of_two(builder: Any, whole: Any) -> Any:
    biased = builder.add(builder.fptosi(whole, INTEGERS), INTEGERS([127] * LANES))
    return builder.bitcast(builder.shl(biased, INTEGERS([23] * LANES)), FLOATS)


def _exponent(builder: Any, positive: Any) -> Any:
    biased = builder.lshr(builder.bitcast(positive, INTEGERS), INTEGERS([23] * LANES))
    return builder.sitofp(builder.sub(biased, INTEGERS([127] * LANES)), FLOATS)


def _negative_bits(builder: Any, vector: Any) -> Any:
    signs = builder.bitcast(builder.fcmp_ordered("<", vector, FLOATS([0.0] * LANES)), ir.IntType(LANES))
    return builder.zext(signs, ir.IntType(64))


def _largest(builder: Any, vector: Any) -> Any:
    for half in 8, 4, 2, 1:
        other = builder.shuffle_vector(vector, vector, INTEGERS([lane ^ half for lane in range(LANES)]))
        vector = builder.select(builder.fcmp_ordered(">", vector, other), vector, other)
    return builder.extract_element(vector, ir.IntType(32)(0))


add = _binary(lambda builder, a, b: builder.fadd(a, b))
subtract = _binary(lambda builder, a, b: builder.fsub(a, b))
multiply = _binary(lambda builder, a, b: builder.fmul(a, b))
divide = _binary(lambda builder, a, b: builder.fdiv(a, b))
maximum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
minimum = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
absolute = _unary(lambda builder, a: _llvm(builder, "fabs", a))
nearest = _unary(lambda builder, a: _llvm(builder, "rint", a))
power_of_two = _unary(_power_of_two)
exponent = _unary(_exponent)
largest = _unary(_largest, types.float32)
negative_bits = _unary(_negative_bits, types.int64)  # bit n is set if lane n is negative


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """Return the position of the lowest bit that is set in `bits`."""
    return types.int64(types.int64), lambda _, builder, __, values: builder.cttz(values[0], cgutils.true_bit)


@intrinsic
def keep_loops_rolled(typing: Any) -> Any:
    """Stop LLVM from inlining the calling function or unrolling its loops. Unrolling short loops only adds branches."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.function.attributes.add("optsize")
        builder.function.attributes.add("noinline")

    return types.void(), build


@intrinsic
def select(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """Return the scalar `chosen` if `condition` holds and else `otherwise`, with no branch to be mispredicted."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = builder.select(*values)
        result.set_metadata("unpredictable", builder.module.add_metadata([]))  # or LLVM may turn it into a branch
        return result

    return chosen(types.boolean, chosen, chosen), build


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c, as a fused multiply-add where the CPU has one."""
    return VECTOR(VECTOR, VECTOR, VECTOR), lambda _, builder, __, values: _llvm(builder, "fmuladd", *values)


@intrinsic
def above(typing: Any, value: Any, limit: Any, otherwise: Any) -> Any:
    """Return `value` in the lanes where it is above `limit`, and `otherwise` in the other lanes, including NaNs."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", values[0], values[1]), values[0], values[2])

    return VECTOR(VECTOR, VECTOR, VECTOR), build


@inlined
def exp_near_zero(x: Any) -> Any:
    """Return exp(x) by its Taylor series, which has float32's precision for x within ±½ log 2."""
    series = fma(x, splat(1 / 720), splat(1 / 120))
    series = fma(x, fma(x, series, splat(1 / 24)), splat(1 / 6))
    return fma(x, fma(x, fma(x, series, splat(0.5)), splat(1.0)), splat(1.0))


@inlined
def exp(x: Any) -> Any:
    """Return the exponential of each lane of `x`, to a few parts in a million.

    The values of `x` may be up to 80, and values below `EXP_FLOOR` are raised to `EXP_FLOOR` first.
    """
    x = maximum(x, splat(EXP_FLOOR))
    whole = nearest(multiply(x, splat(1 / LN2)))
    return multiply(exp_near_zero(fma(whole, splat(-LN2), x)), power_of_two(whole))


@inlined
def log(x: Any) -> Any:
    """Return the natural logarithm of each lane of `x`, which must be positive and not denormal.

    The mantissa m is scaled to be near 1, and its logarithm comes from the series for 2 atanh((m − 1) / (m + 1)).
    """
    whole = exponent(multiply(x, splat(math.sqrt(2.0))))
    mantissa = multiply(x, power_of_two(subtract(splat(0.0), whole)))
    ratio = divide(subtract(mantissa, splat(1.0)), add(mantissa, splat(1.0)))
    square = multiply(ratio, ratio)
    series = fma(square, fma(square, fma(square, splat(2 / 7), splat(2 / 5)), splat(2 / 3)), splat(2.0))
    return fma(whole, splat(LN2), multiply(ratio, series))
