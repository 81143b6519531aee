"""Loads, stores and lane-wise functions for the types of `vector_types.py`.

An index is a tuple whose last entry is the first of `LANES` consecutive places. Complex data has an
axis of length 2 just before the last; an index that leaves it out loads and stores complex vectors, so one
kernel serves real and complex arrays. Nothing is checked against bounds.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from duidd.core.vectors.vector_types import (
    FLOAT_IR,
    LANES,
    WORD_IR,
    broadcast,
    complexes,
    floats,
    join,
    mask,
    split,
    words,
)

_I32 = ir.IntType(32)
_FLOATS = f"v{LANES}f32"  # in the names of LLVM's functions
_LANE_NUMBERS = WORD_IR(list(range(LANES)))


def _pointers(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """One vector pointer for real data, two for complex."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    if isinstance(index_type, types.BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, values[1]), index_type, strict=True))
    else:
        given = [(values[1], index_type)]
    index = [context.cast(builder, value, kind, types.intp) for value, kind in given]
    indices = [index]
    if len(index) < array_type.ndim:
        indices = [[*index[:-1], context.get_constant(types.intp, part), index[-1]] for part in range(2)]
    vector = ir.VectorType(context.get_data_type(array_type.dtype), LANES)
    places = [cgutils.get_item_pointer(context, builder, array_type, array, each) for each in indices]
    return [builder.bitcast(place, vector.as_pointer()) for place in places]


def _element(array: Any, index: Any) -> Any:
    if array.ndim > (len(index) if isinstance(index, types.BaseTuple) else 1):
        return complexes
    return words if array.dtype == types.uint32 else floats


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    function_type = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), values)


def _first(context: Any, builder: Any, count: Any, count_type: Any) -> Any:
    return builder.icmp_signed("<", _LANE_NUMBERS, broadcast(context, builder, count, count_type, words))


def _whole_or_part(context: Any, builder: Any, count: Any, count_type: Any) -> Any:
    """Two branches, since a masked access is many times slower than a plain one on some CPUs."""
    lanes = context.cast(builder, count, count_type, types.intp)
    return builder.if_else(builder.icmp_signed(">=", lanes, lanes.type(LANES)), likely=True)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [builder.load(place, align=4) for place in _pointers(context, builder, signature, values)]
        return join(builder, *parts) if len(parts) == 2 else parts[0]

    return _element(array, index)(array, index), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """A real vector stored in complex data gets a zero imaginary part."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = _pointers(context, builder, signature, values)
        value = broadcast(context, builder, values[2], vector, floats)
        parts = split(builder, value) if vector == complexes else [value, FLOAT_IR([0.0] * LANES)]
        for place, part in zip(places, parts, strict=False):
            builder.store(part, place, align=4)

    return types.void(array, index, vector), generate


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for a vector to be brought to the L2 cache. An index beyond the array does no harm."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for place in _pointers(context, builder, signature, values):
            address = builder.bitcast(place, cgutils.voidptr_t)
            call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))

    return types.void(array, index), generate


@intrinsic
def load_first(typing: Any, array: Any, index: Any, count: Any) -> Any:
    """Up to `count` floats, or bytes as floats; the other lanes are zero."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (place,) = _pointers(context, builder, signature, values)
        is_byte = array.dtype == types.uint8
        vector, suffix = (ir.VectorType(ir.IntType(8), LANES), "i8") if is_byte else (FLOAT_IR, "f32")
        value = cgutils.alloca_once(builder, vector)
        with _whole_or_part(context, builder, values[2], count) as (whole, part):
            with whole:
                builder.store(builder.load(place, align=1), value)
            with part:
                name, live = (
                    f"llvm.masked.load.v{LANES}{suffix}.p0",
                    _first(context, builder, values[2], count),
                )
                builder.store(call_llvm(builder, name, vector, place, _I32(1), live, vector(None)), value)
        return builder.uitofp(builder.load(value), FLOAT_IR) if is_byte else builder.load(value)

    return floats(array, index, count), generate


@intrinsic
def store_first(typing: Any, array: Any, index: Any, vector: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (place,) = _pointers(context, builder, signature, values)
        with _whole_or_part(context, builder, values[3], count) as (whole, part):
            with whole:
                builder.store(values[2], place, align=4)
            with part:
                name, live = f"llvm.masked.store.{_FLOATS}.p0", _first(context, builder, values[3], count)
                call_llvm(builder, name, ir.VoidType(), values[2], place, _I32(4), live)

    return types.void(array, index, vector, count), generate


def _unary(result: Any, operand: Any, emit: Callable[[Any, Any], Any]) -> Any:
    def define(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, broadcast(context, builder, values[0], value, operand))

        return (result or value)(value), generate

    return intrinsic(define)


def _llvm(name: str) -> Any:
    return _unary(
        floats, floats, lambda builder, x: call_llvm(builder, f"llvm.{name}.{_FLOATS}", FLOAT_IR, x)
    )


def _conjugate(builder: Any, value: Any) -> Any:
    if value.type == FLOAT_IR:
        return value
    real_part, imag_part = split(builder, value)
    return join(builder, real_part, builder.fneg(imag_part))


def _sum_of_lanes(builder: Any, value: Any) -> Any:
    for half in (half for half in (8, 4, 2, 1) if half < LANES):
        partner = WORD_IR([lane ^ half for lane in range(LANES)])
        value = builder.fadd(value, builder.shuffle_vector(value, value, partner))
    return builder.extract_element(value, _I32(0))


def _high_product(builder: Any, a: Any, b: Any) -> Any:
    wide = ir.VectorType(ir.IntType(64), LANES)
    product = builder.mul(builder.zext(a, wide), builder.zext(b, wide))
    return builder.trunc(builder.lshr(product, wide([32] * LANES)), WORD_IR)


absolute, floor, rint, sqrt = map(_llvm, ("fabs", "floor", "rint", "sqrt"))
splat = _unary(floats, floats, lambda builder, x: x)
splat_word = _unary(words, words, lambda builder, x: x)
count_from = _unary(words, words, lambda builder, x: builder.add(x, _LANE_NUMBERS))
first_lanes = _unary(mask, words, lambda builder, x: builder.icmp_signed("<", _LANE_NUMBERS, x))
as_words = _unary(words, floats, lambda builder, x: builder.bitcast(x, WORD_IR))
as_floats = _unary(floats, words, lambda builder, x: builder.bitcast(x, FLOAT_IR))
to_floats = _unary(floats, words, lambda builder, x: builder.sitofp(x, FLOAT_IR))
conj = _unary(None, floats, _conjugate)
real = _unary(floats, floats, lambda builder, x: x if x.type == FLOAT_IR else split(builder, x)[0])
imag = _unary(floats, floats, lambda builder, x: split(builder, x)[1])
total = _unary(types.float32, floats, _sum_of_lanes)
largest = _unary(
    types.float32,
    floats,
    lambda builder, x: call_llvm(builder, f"llvm.vector.reduce.fmax.{_FLOATS}", ir.FloatType(), x),
)
lane_bits = _unary(
    types.int64, mask, lambda builder, x: builder.zext(builder.bitcast(x, ir.IntType(LANES)), ir.IntType(64))
)


def _binary(result: Any, operand: Any, emit: Callable[[Any, Any, Any], Any]) -> Any:
    def define(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(values, (left, right), strict=True)
            return emit(builder, *(broadcast(context, builder, *pair, operand) for pair in pairs))

        return result(left, right), generate

    return intrinsic(define)


def _flip(builder: Any, value: Any, by: Any) -> Any:
    sign = builder.and_(builder.bitcast(by, WORD_IR), WORD_IR([-(2**31)] * LANES))
    return builder.bitcast(builder.xor(builder.bitcast(value, WORD_IR), sign), FLOAT_IR)


minimum = _binary(floats, floats, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _binary(floats, floats, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
flip = _binary(floats, floats, _flip)  # the first operand, negated where the second is negative
make_complex = _binary(complexes, floats, join)
high_product = _binary(words, words, _high_product)


@intrinsic
def where(typing: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values[1:], (chosen, otherwise), strict=True)
        return builder.select(values[0], *(broadcast(context, builder, *pair, floats) for pair in pairs))

    return floats(condition, chosen, otherwise), generate
