"""Vectors of `WIDTH` signed integers of 8, 16 or 32 bits, as their arrays have them.

The operators + − * & ^ and >> work on them, and a number stands for itself in every lane. A *mask* is such a
vector with all bits set in the lanes that are chosen. Nothing is checked against bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from duidd.core.vectors.simd import call_llvm
from duidd.core.vectors.vector_types import CPU_FEATURES

WIDTH = 64 if "+avx512bw" in CPU_FEATURES else 32  # a register of bytes
_FLOATS, _WORDS = (ir.VectorType(lane, WIDTH) for lane in (ir.FloatType(), ir.IntType(32)))


class Integers(types.Type):
    def __init__(self, bits: int) -> None:
        self.bits, self.lane = bits, types.Integer.from_bitwidth(bits)
        super().__init__(f"integers{bits}")


def _vector(bits: int) -> Any:
    return ir.VectorType(ir.IntType(bits), WIDTH)


@register_model(Integers)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Integers) -> None:
        super().__init__(manager, kind, _vector(kind.bits))


def _repeated(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.VectorType(scalar.type, WIDTH)(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _WORDS([0] * WIDTH))


def _as_vector(context: Any, builder: Any, value: Any, given: Any, kind: Integers) -> Any:
    return (
        value
        if isinstance(given, Integers)
        else _repeated(builder, context.cast(builder, value, given, kind.lane))
    )


def _pointer(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array_type, index_type = signature.args[:2]
    data = context.make_array(array_type)(context, builder, values[0]).data
    place = builder.gep(data, [context.cast(builder, values[1], index_type, types.intp)])
    return builder.bitcast(place, ir.VectorType(context.get_data_type(array_type.dtype), WIDTH).as_pointer())


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, values), align=1)

    return Integers(array.dtype.bitwidth)(array, index), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = _as_vector(context, builder, values[2], vector, Integers(array.dtype.bitwidth))
        builder.store(value, _pointer(context, builder, signature, values), align=1)

    return types.void(array, index, vector), generate


@intrinsic
def load_whole(typing: Any, array: Any, index: Any, like: Any) -> Any:
    """Floats that are whole numbers, as the integers of the array `like`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = builder.fptosi(builder.load(_pointer(context, builder, signature, values), align=4), _WORDS)
        return builder.trunc(words, _vector(like.dtype.bitwidth))

    return Integers(like.dtype.bitwidth)(array, index, like), generate


@intrinsic
def store_scaled(typing: Any, array: Any, index: Any, vector: Any, factor: Any) -> Any:
    """As floats."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        unit = _repeated(builder, context.cast(builder, values[3], factor, types.float32))
        scaled = builder.fmul(builder.sitofp(values[2], _FLOATS), unit)
        builder.store(scaled, _pointer(context, builder, signature, values), align=4)

    return types.void(array, index, vector, factor), generate


def _unary(emit: Callable[[Any, Any, int], Any], result: Callable[[int], Any] = Integers) -> Any:
    def define(typing: Any, vector: Any) -> Any:
        return result(vector.bits)(vector), lambda context, builder, _, values: emit(
            builder, values[0], vector.bits
        )

    return intrinsic(define)


def _binary(emit: Callable[[Any, Any, Any, int], Any]) -> Any:
    def define(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, values[0], _as_vector(context, builder, values[1], right, left), left.bits)

        return left(left, right), generate

    return intrinsic(define)


def _llvm(name: str) -> Any:
    return _binary(
        lambda builder, a, b, bits: call_llvm(builder, f"llvm.{name}.v{WIDTH}i{bits}", a.type, a, b)
    )


def _any_negative(builder: Any, value: Any, bits: int) -> Any:
    signs = builder.bitcast(builder.icmp_signed("<", value, value.type(None)), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", signs, signs.type(0))


def _mask(symbol: str) -> Any:
    return _binary(lambda builder, a, b, bits: builder.sext(builder.icmp_signed(symbol, a, b), a.type))


minimum, maximum, saturating_add, saturating_subtract = map(_llvm, ("smin", "smax", "sadd.sat", "ssub.sat"))
equal, below = _mask("=="), _mask("<")
filled = _binary(lambda builder, like, value, bits: value)
lane_numbers = _unary(lambda builder, like, bits: like.type(list(range(WIDTH))))
absolute = _unary(
    lambda builder, x, bits: call_llvm(builder, f"llvm.abs.v{WIDTH}i{bits}", x.type, x, ir.IntType(1)(0))
)
widen = _unary(lambda builder, x, bits: builder.sext(x, _vector(2 * bits)), lambda bits: Integers(2 * bits))
narrow = _unary(
    lambda builder, x, bits: builder.trunc(x, _vector(bits // 2)), lambda bits: Integers(bits // 2)
)
any_negative = _unary(_any_negative, lambda bits: types.boolean)


def _define(function: Callable[..., Any], name: str) -> None:
    @type_callable(function)
    def _type(context: Any) -> Any:
        return lambda left, right: left if isinstance(left, Integers) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, name)(
            values[0], _as_vector(context, builder, values[1], *signature.args[::-1])
        )

    for right in (Integers, types.Number):
        lower_builtin(function, Integers, right)(lower)


for _name, _operation in {
    "add": "add",
    "sub": "sub",
    "mul": "mul",
    "and": "and_",
    "xor": "xor",
    "rshift": "ashr",
}.items():
    _define(getattr(operator, f"__{_name}__"), _operation)
