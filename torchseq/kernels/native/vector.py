"""Explicit SIMD for Numba: a vector type, and pointers that load and store it.

Numba's loop vectoriser leaves a recursion over time scalar, so the kernels say what they want.
A ``Vector`` is an LLVM vector of a fixed width, which LLVM splits into whatever registers the
host has (AVX-512, AVX2 or NEON). Arithmetic and comparisons work lane by lane, and a scalar
operand is broadcast. No fast-math flag is set: infinities and NaN keep their IEEE meaning.

A ``Pointer`` knows its element type and a vector width. ``p[i]`` reads or writes one element,
``p + i`` advances it, and ``load`` and ``store`` move a vector. Offsets are 64-bit, and nothing
is bounds-checked.

Each intrinsic below has two halves: the outer function sees types and returns a signature, and
the inner one emits the instructions.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

_I32 = ir.IntType(32)
_I64 = ir.IntType(64)


@functools.cache
def register_bytes() -> int:
    """The size of a vector register on the processor that Numba compiles for."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = llvmlite.binding.get_host_cpu_features().flatten()
    return 64 if "+avx512f" in features else 32


class Vector(types.Type):
    """``width`` floats or booleans held in registers."""

    def __init__(self, dtype: types.Type, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")


class Pointer(types.Type):
    """The address of ``dtype`` elements that are loaded ``width`` at a time."""

    def __init__(self, dtype: types.Type, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Pointer({dtype}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, kind.width))


@register_model(Pointer)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Pointer) -> None:
        super().__init__(manager, kind, manager.lookup(kind.dtype).get_data_type().as_pointer())


def shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    """Emit a choice of ``lanes`` from two vectors laid end to end."""
    lanes = list(lanes)
    return builder.shuffle_vector(first, second, ir.VectorType(_I32, len(lanes))(lanes))


def _broadcast(builder: Any, scalar: Any, width: int) -> Any:
    empty = ir.VectorType(scalar.type, width)(ir.Undefined)
    return shuffle(builder, builder.insert_element(empty, scalar, _I32(0)), empty, [0] * width)


def _convert(context: Any, builder: Any, value: Any, source: Any, target: Vector) -> Any:
    """Broadcast a scalar, or change a vector's precision, to give a ``target``."""
    if not isinstance(source, Vector):
        return _broadcast(builder, context.cast(builder, value, source, target.dtype), target.width)
    if source == target:
        return value
    resize = builder.fpext if target.dtype == types.float64 else builder.fptrunc
    return resize(value, context.get_value_type(target))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _suffix(kind: Any) -> str:
    return f"v{kind.width}f{kind.dtype.bitwidth}"


def _lanewise(emit: Callable[..., Any], *operands: Any, compares: bool = False) -> Any:
    """Type an operation on operands of which at least one is a vector."""
    kind = next((operand for operand in operands if isinstance(operand, Vector)), None)
    if kind is None:
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_convert(context, builder, *pair, kind) for pair in pairs))

    return (Vector(types.boolean, kind.width) if compares else kind)(*operands), generate


def _define(functions: Any, patterns: Any, definition: Callable[..., Any]) -> None:
    """Give Python operators a meaning. ``overload`` would compile a function for each use."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return definition(*signature.args)[1](context, builder, signature, values)

    for function in functions:

        class Template(AbstractTemplate):
            def generic(self, operands: Any, keywords: Any) -> Any:
                fits = any(all(map(isinstance, operands, pattern)) for pattern in patterns)
                return definition(*map(types.unliteral, operands))[0] if fits else None

        infer_global(function)(Template)
        for pattern in patterns:
            lower_builtin(function, *pattern)(lower)


def _operator(emit: Callable[..., Any], *functions: Any, compares: bool = False) -> None:
    patterns = [(Vector, Vector), (Vector, types.Number), (types.Number, Vector)]
    _define(functions, patterns, lambda a, b: _lanewise(emit, a, b, compares=compares))


_operator(ir.IRBuilder.fadd, operator.add, operator.iadd)
_operator(ir.IRBuilder.fsub, operator.sub, operator.isub)
_operator(ir.IRBuilder.fmul, operator.mul, operator.imul)
_operator(ir.IRBuilder.fdiv, operator.truediv)
_operator(ir.IRBuilder.and_, operator.and_, operator.iand)
_operator(ir.IRBuilder.or_, operator.or_)
_operator(lambda builder, a, b: builder.fcmp_ordered("<", a, b), operator.lt, compares=True)
_operator(lambda builder, a, b: builder.fcmp_ordered(">", a, b), operator.gt, compares=True)
_operator(lambda builder, a, b: builder.fcmp_ordered("==", a, b), operator.eq, compares=True)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(
        values[0], [context.cast(builder, values[1], signature.args[1], types.int64)]
    )


def _read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values))


def _write(context: Any, builder: Any, signature: Any, values: Any) -> None:
    value = context.cast(builder, values[2], signature.args[2], signature.args[0].dtype)
    builder.store(value, _address(context, builder, signature, values))


_INDEXED = (Pointer, types.Integer)
_define([operator.add, operator.iadd], [_INDEXED], lambda p, i: (p(p, i), _address))
_define([operator.getitem], [_INDEXED], lambda p, i: (p.dtype(p, i), _read))
_define([operator.setitem], [(*_INDEXED, types.Number)], lambda *a: (types.none(*a), _write))


@intrinsic
def width(_: Any, holder: Any) -> Any:
    """The number of lanes of a pointer or vector: a constant."""
    return types.int64(holder), lambda *_: _I64(holder.width)


@intrinsic
def widest(_: Any, pointer: Any) -> Any:
    """The same address, to be read four registers at a time."""
    lanes = 4 * register_bytes() * 8 // pointer.dtype.bitwidth
    return Pointer(pointer.dtype, lanes)(pointer), lambda context, builder, _, values: values[0]


@intrinsic
def is_single(_: Any, holder: Any) -> Any:
    """Whether a pointer or vector holds float32: a constant."""
    return types.boolean(holder), lambda *_: ir.IntType(1)(holder.dtype == types.float32)


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """``value`` in every lane, or a vector converted, with the precision of ``like``."""
    kind = Vector(like.dtype, value.width if isinstance(value, Vector) else like.width)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _convert(context, builder, values[1], value, kind)

    return kind(like, value), generate


def _as_vector(context: Any, builder: Any, address: Any, kind: Any) -> tuple[Any, Any]:
    vector = context.get_value_type(Vector(kind.dtype, kind.width))
    return builder.bitcast(address, vector.as_pointer()), vector


def _first_lanes(builder: Any, count: Any, lanes: int) -> Any:
    indices = ir.VectorType(_I32, lanes)(list(range(lanes)))
    return builder.icmp_signed("<", indices, _broadcast(builder, builder.trunc(count, _I32), lanes))


@intrinsic
def load(_: Any, pointer: Any) -> Any:
    """The vector at ``pointer``, which need not be aligned."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_as_vector(context, builder, values[0], pointer)[0], align=4)

    return Vector(pointer.dtype, pointer.width)(pointer), generate


@intrinsic
def load_first(_: Any, pointer: Any, count: Any, fill: Any) -> Any:
    """Up to ``count`` elements, then ``fill``. Memory past them is not touched."""
    kind = Vector(pointer.dtype, pointer.width)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, vector = _as_vector(context, builder, values[0], kind)
        mask = _first_lanes(builder, values[1], kind.width)
        rest = _convert(context, builder, values[2], fill, kind)
        name = f"llvm.masked.load.{_suffix(kind)}.p0"
        return _call(builder, name, vector, address, _I32(4), mask, rest)

    return kind(pointer, types.int64, fill), generate


@intrinsic
def store(_: Any, pointer: Any, value: Any) -> Any:
    """Write a vector, or a scalar to every lane, in the pointer's precision."""
    kind = Vector(pointer.dtype, pointer.width)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _as_vector(context, builder, values[0], kind)[0]
        builder.store(_convert(context, builder, values[1], value, kind), address, align=4)

    return types.none(pointer, value), generate


@intrinsic
def store_first(_: Any, pointer: Any, count: Any, value: Any) -> Any:
    """Like ``store``, for up to ``count`` lanes."""
    kind = Vector(pointer.dtype, pointer.width)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _as_vector(context, builder, values[0], kind)[0]
        mask = _first_lanes(builder, values[1], kind.width)
        vector = _convert(context, builder, values[2], value, kind)
        name = f"llvm.masked.store.{_suffix(kind)}.p0"
        _call(builder, name, ir.VoidType(), vector, address, _I32(4), mask)

    return types.none(pointer, types.int64, value), generate


def larger(builder: Any, a: Any, b: Any) -> Any:
    """Emit a maximum in the form that is one instruction on x86."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger of each pair of lanes, and ``b`` where either is NaN."""
    return _lanewise(larger, a, b)


@intrinsic
def floor(_: Any, x: Any) -> Any:
    """Each lane rounded down."""
    return _lanewise(lambda b, value: _call(b, f"llvm.floor.{_suffix(x)}", value.type, value), x)


@intrinsic
def reciprocal(_: Any, x: Any) -> Any:
    """``1 / x`` for a scalar, in its own precision. Numba would divide in float64."""
    return x(x), lambda context, builder, _, values: builder.fdiv(values[0].type(1.0), values[0])


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, fused where the host can. ``c`` or ``b`` may be a scalar."""

    def emit(builder: Any, *values: Any) -> Any:
        return _call(builder, f"llvm.fmuladd.{_suffix(a)}", values[0].type, *values)

    return _lanewise(emit, a, b, c)


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    """``a`` in the lanes where ``mask`` holds and ``b`` elsewhere."""
    kind = a if isinstance(a, Vector) else b

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = _convert(context, builder, values[1], a, kind)
        return builder.select(values[0], first, _convert(context, builder, values[2], b, kind))

    return kind(mask, a, b), generate
