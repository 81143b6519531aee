"""Moving values between lanes: NumPy's interleaved complex numbers, and transposing."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from duidd.core.vectors.compiler import inline
from duidd.core.vectors.simd import call_llvm, imag, load_first, real, store_first
from duidd.core.vectors.vector_math import Vector
from duidd.core.vectors.vector_types import FLOAT_IR, LANES, WORD_IR, complexes, join, split

_I32 = ir.IntType(32)
_AHEAD = 4  # vectors


def _zipped(builder: Any, a: Any, b: Any) -> list[Any]:
    """a₀ b₀ a₁ b₁ …, in two vectors."""
    order = [lane // 2 + lane % 2 * LANES for lane in range(2 * LANES)]
    return [builder.shuffle_vector(a, b, WORD_IR(half)) for half in (order[:LANES], order[LANES:])]


@intrinsic
def _zip(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return join(builder, *_zipped(builder, *split(builder, values[0])))

    return complexes(vector), generate


@intrinsic
def _unzip(typing: Any, low: Any, high: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        orders = (WORD_IR(list(range(part, 2 * LANES, 2))) for part in range(2))
        return join(builder, *(builder.shuffle_vector(*values, order) for order in orders))

    return complexes(low, high), generate


def as_pairs(values: np.ndarray) -> np.ndarray:
    """complex […, place] → float32 […, 2 · place]. It is a view, if they are contiguous and complex64."""
    return np.ascontiguousarray(values, np.complex64).view(np.float32)


@inline
def load_pairs(row: np.ndarray, at: int) -> Vector:
    """The complex values from `at` on, of one row of `as_pairs`. Beyond its end they are zero."""
    left = len(row) - 2 * at
    return _unzip(load_first(row, 2 * at, left), load_first(row, 2 * at + LANES, left - LANES))


@inline
def store_pairs(row: np.ndarray, at: int, vector: Vector) -> None:
    """As many as the row has room for."""
    left, halves = len(row) - 2 * at, _zip(vector)
    store_first(row, 2 * at, real(halves), left)
    store_first(row, 2 * at + LANES, imag(halves), left - LANES)


@intrinsic
def transpose(typing: Any, source: Any, rows: Any, target: Any, columns: Any) -> Any:
    """target[columns[j] + i] = source[rows[i] + j] for i, j < `LANES`, in contiguous arrays taken as flat."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        data = [context.make_array(kind)(context, builder, value).data for kind, value in pairs]

        def places(floats: Any, table: Any) -> list[Any]:
            offsets = [builder.load(builder.gep(table, [_I32(lane)])) for lane in range(LANES)]
            return [builder.bitcast(builder.gep(floats, [each]), FLOAT_IR.as_pointer()) for each in offsets]

        sources, targets = places(*data[:2]), places(*data[2:])
        for place in (*sources, *targets):  # so many rows at once are more than the CPU follows itself
            ahead = builder.bitcast(builder.gep(place, [_I32(_AHEAD)]), cgutils.voidptr_t)
            call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), ahead, _I32(0), _I32(3), _I32(1))
        vectors = [builder.load(place, align=4) for place in sources]
        for _ in range(LANES.bit_length() - 1):
            halves = zip(vectors[: LANES // 2], vectors[LANES // 2 :], strict=True)
            vectors = [each for a, b in halves for each in _zipped(builder, a, b)]
        for vector, place in zip(vectors, targets, strict=True):
            builder.store(vector, place, align=4)

    return types.void(source, rows, target, columns), generate
