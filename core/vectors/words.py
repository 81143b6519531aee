"""More for the vectors of `integers.py`: to and from floats, and exact quotients and roots.

A *count* says how many of the first lanes are live. Float64 is exact here for operands of up to 48 bits
and results of up to 24.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from duidd.core.vectors.integers import WIDTH, Integers, _pointer, _repeated
from duidd.core.vectors.simd import call_llvm

_I32 = ir.IntType(32)
_FLOATS, _DOUBLES, _WORDS = (ir.VectorType(lane, WIDTH) for lane in (ir.FloatType(), ir.DoubleType(), _I32))
_BEYOND_ANY_WORD = 2.0**30


def _live(context: Any, builder: Any, count: Any, kind: Any) -> Any:
    counts = _repeated(builder, context.cast(builder, count, kind, types.int32))
    return builder.icmp_signed("<", _WORDS(list(range(WIDTH))), counts)


def _function(builder: Any, name: str, *values: Any) -> Any:
    bits = 64 if values[0].type == _DOUBLES else 32
    return call_llvm(builder, f"llvm.{name}.v{WIDTH}f{bits}", values[0].type, *values)


def _limited(builder: Any, values: Any, symbol: str, limit: float) -> Any:
    limits = values.type([limit] * WIDTH)
    return builder.select(builder.fcmp_ordered(symbol, values, limits), values, limits)


def _whole(builder: Any, values: Any, bits: int) -> Any:
    return builder.sext(builder.fptosi(values, _WORDS), ir.VectorType(ir.IntType(bits), WIDTH))


@intrinsic
def load_rounded(typing: Any, array: Any, index: Any, count: Any, factor: Any, like: Any) -> Any:
    """Floats times a factor, to the nearest integers of the array `like`. Halves go to the even one."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place, live = _pointer(context, builder, signature, values), _live(context, builder, values[2], count)
        name = f"llvm.masked.load.v{WIDTH}f32.p0"
        floats = call_llvm(builder, name, _FLOATS, place, _I32(4), live, _FLOATS(None))
        floats = builder.fmul(
            floats, _repeated(builder, context.cast(builder, values[3], factor, types.float32))
        )
        floats = _limited(builder, _limited(builder, floats, "<", _BEYOND_ANY_WORD), ">", -_BEYOND_ANY_WORD)
        return _whole(builder, _function(builder, "rint", floats), like.dtype.bitwidth)

    return Integers(like.dtype.bitwidth)(array, index, count, factor, like), generate


@intrinsic
def store_floats(typing: Any, array: Any, index: Any, count: Any, factor: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place, live = _pointer(context, builder, signature, values), _live(context, builder, values[2], count)
        unit = _repeated(builder, context.cast(builder, values[3], factor, types.float32))
        floats = builder.fmul(builder.sitofp(builder.trunc(values[4], _WORDS), _FLOATS), unit)
        call_llvm(builder, f"llvm.masked.store.v{WIDTH}f32.p0", ir.VoidType(), floats, place, _I32(4), live)

    return types.void(array, index, count, factor, vector), generate


@intrinsic
def differences(typing: Any, one: Any, other: Any, count: Any) -> Any:
    """In how many live lanes they differ."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = builder.and_(
            builder.icmp_signed("!=", *values[:2]), _live(context, builder, values[2], count)
        )
        return builder.zext(builder.ctpop(builder.bitcast(lanes, ir.IntType(WIDTH))), ir.IntType(64))

    return types.int64(one, other, count), generate


def _scaled(context: Any, builder: Any, vector: Any, factor: Any, kind: Any) -> Any:
    factors = _repeated(builder, context.cast(builder, factor, kind, types.float64))
    return builder.fmul(builder.sitofp(vector, _DOUBLES), factors)


@intrinsic
def quotient(typing: Any, size: Any, factor: Any, divisor: Any) -> Any:
    """⌊size·factor/divisor + ½⌋, for a size of at least 0, a power of two, and a divisor of at least 1."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        exact = builder.fdiv(
            _scaled(context, builder, values[0], values[1], factor), builder.sitofp(values[2], _DOUBLES)
        )
        rounded = builder.fadd(exact, _DOUBLES([0.5] * WIDTH))
        return _whole(builder, _limited(builder, rounded, "<", _BEYOND_ANY_WORD), size.bits)

    return size(size, factor, divisor), generate


@intrinsic
def root(typing: Any, size: Any, factor: Any) -> Any:
    """⌊√(size·factor)⌋, likewise."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        exact = _function(builder, "sqrt", _scaled(context, builder, values[0], values[1], factor))
        return _whole(builder, _limited(builder, exact, "<", _BEYOND_ANY_WORD), size.bits)

    return size(size, factor), generate
