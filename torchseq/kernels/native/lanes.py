"""Vector intrinsics that cross lanes, or that work on a float's bits. See ``vector``."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torchseq.kernels.native.vector import Vector, larger, shuffle

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)


@intrinsic
def lane(_: Any, vector: Any, index: Any) -> Any:
    """One lane. It is cheap only where unrolling makes ``index`` a constant."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(*values)

    return vector.dtype(vector, types.int64), generate


@intrinsic
def gather(_: Any, values: Any, places: Any) -> Any:
    """A vector of ``values`` at the indices that ``places`` points to."""
    kind = Vector(values.dtype, values.width)

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        # Single loads are as fast as a gather instruction, which some hosts lack or slow down.
        found = context.get_value_type(kind)(ir.Undefined)
        for lane in map(ir.IntType(32), range(kind.width)):
            place = builder.load(builder.gep(given[1], [lane]))
            found = builder.insert_element(
                found, builder.load(builder.gep(given[0], [place])), lane
            )
        return found

    return kind(values, places), generate


@intrinsic
def lane_numbers(_: Any, like: Any) -> Any:
    """0, 1, 2 and so on, with the width and precision of ``like``."""
    kind = Vector(like.dtype, like.width)
    return kind(like), lambda context, *_: context.get_value_type(kind)(list(range(kind.width)))


def _fold(builder: Any, combine: Callable[..., Any], value: Any, lanes: int) -> Any:
    """Emit the combination of a vector's halves, until ``lanes`` are left."""
    while (half := value.type.count // 2) >= lanes:
        low = shuffle(builder, value, value, range(half))
        value = combine(builder, low, shuffle(builder, value, value, range(half, 2 * half)))
    return value


def _reduction(combine: Callable[..., Any], vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(_fold(builder, combine, values[0], 1), _I32(0))

    return vector.dtype(vector), generate


@intrinsic
def tile(_: Any, like: Any, vector: Any) -> Any:
    """``vector`` repeated to the width of ``like``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = (lane % vector.width for lane in range(like.width))
        return shuffle(builder, values[1], values[1], lanes)

    return Vector(vector.dtype, like.width)(like, vector), generate


@intrinsic
def tile_sum(_: Any, like: Any, vector: Any) -> Any:
    """The sum of the pieces of ``vector`` that are as wide as ``like``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _fold(builder, ir.IRBuilder.fadd, values[1], like.width)

    return Vector(vector.dtype, like.width)(like, vector), generate


@intrinsic
def lane_sum(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""
    return _reduction(ir.IRBuilder.fadd, vector)


@intrinsic
def lane_max(_: Any, vector: Any) -> Any:
    """The largest lane."""
    return _reduction(larger, vector)


@intrinsic
def running_sum(_: Any, vector: Any) -> Any:
    """Each lane plus all the lanes before it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, lanes, shift = values[0], vector.width, 1
        while shift < lanes:
            moved = shuffle(
                builder, value.type(None), value, range(lanes - shift, 2 * lanes - shift)
            )
            value, shift = builder.fadd(value, moved), 2 * shift
        return value

    return vector(vector), generate


def _mask_test(result: Any, mask: Any, emit: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, builder.bitcast(values[0], ir.IntType(mask.width)))

    return result(mask), generate


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    """Whether any lane of a comparison holds."""
    return _mask_test(types.boolean, mask, lambda b, bits: b.icmp_signed("!=", bits, bits.type(0)))


@intrinsic
def every_lane(_: Any, mask: Any) -> Any:
    """Whether every lane of a comparison holds."""
    return _mask_test(types.boolean, mask, lambda b, bits: b.icmp_signed("==", bits, bits.type(-1)))


@intrinsic
def first_lane(_: Any, mask: Any) -> Any:
    """The lowest lane in which a comparison holds, or the width if there is none."""
    defined = ir.IntType(1)(0)
    return _mask_test(types.int64, mask, lambda b, bits: b.zext(b.cttz(bits, defined), _I64))


def _on_bits(vector: Any, emit: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = ir.VectorType(ir.IntType(vector.dtype.bitwidth), vector.width)
        fraction_bits = integers([23 if vector.dtype == types.float32 else 52] * vector.width)
        result = emit(builder, builder.bitcast(values[0], integers), fraction_bits)
        return builder.bitcast(result, values[0].type)

    return vector(vector), generate


@intrinsic
def low_bits_to_exponent(_: Any, vector: Any) -> Any:
    """Shift each lane's bits left, so that its lowest ones become the exponent field."""
    return _on_bits(vector, ir.IRBuilder.shl)


@intrinsic
def exponent_field(_: Any, vector: Any) -> Any:
    """The biased exponent of each positive lane, as a float."""
    is_single = vector.dtype == types.float32

    def emit(builder: Any, bits: Any, fraction_bits: Any) -> Any:
        # AVX2 cannot convert 64-bit integers, so the field becomes the low bits of a large float.
        lane, large = (ir.FloatType(), 2.0**23) if is_single else (ir.DoubleType(), 2.0**52)
        base = ir.VectorType(lane, vector.width)([large] * vector.width)
        joined = builder.or_(builder.lshr(bits, fraction_bits), builder.bitcast(base, bits.type))
        return builder.fsub(builder.bitcast(joined, base.type), base)

    return _on_bits(vector, emit)


@intrinsic
def inverse_power(_: Any, vector: Any) -> Any:
    """The power of two that brings each positive lane into [1, 2). It is finite for 0."""

    def emit(builder: Any, bits: Any, fraction_bits: Any) -> Any:
        twice_bias = bits.type([254 if vector.dtype == types.float32 else 2046] * vector.width)
        exponent = builder.sub(twice_bias, builder.lshr(bits, fraction_bits))
        return builder.shl(exponent, fraction_bits)

    return _on_bits(vector, emit)
