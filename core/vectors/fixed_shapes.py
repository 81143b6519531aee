"""Showing the compiler an array's shape, so that loops over users unroll and addresses become constants.

The `as_` functions return the same array. Nothing checks that it has the shape that is claimed.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from duidd.core.vectors.vector_types import LANES

Sides = tuple[int, ...]
LOCAL_VECTORS = 10


def sides(size: int) -> Sides:
    """Numba compiles for each length of a tuple. Only common sizes get one, to keep compilation short."""
    return (0,) * size if size in (2, 4, 8) else ()


def _fixing(side_axes: int, last: int | None = None) -> Any:
    def define(typing: Any, known: Any, array: Any) -> Any:
        lengths = {axis: len(known) for axis in range(1, side_axes + 1) if len(known)}
        lengths |= {array.ndim - 2: 2} if array.ndim == side_axes + 3 else {}
        lengths |= {array.ndim - 1: last} if last else {}

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            same = context.make_array(array)(context, builder, values[1])
            for axis, length in lengths.items():
                same.shape = builder.insert_value(same.shape, context.get_constant(types.intp, length), axis)
            return same._getvalue()

        return array(known, array), generate

    return intrinsic(define)


as_vectors = _fixing(1)  # [any, row, (2,) place]
as_matrices = _fixing(2)  # [any, row, column, (2,) place]
as_scratch_vectors = _fixing(1, LANES)
as_scratch_matrices = _fixing(2, LANES)


@intrinsic
def local_like(typing: Any, array: Any) -> Any:
    """Room for `LOCAL_VECTORS` vectors on the stack. Nothing can alias it, so it may become registers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element, local = context.get_data_type(array.dtype), context.make_array(array)(context, builder)
        count, size = LOCAL_VECTORS * LANES, context.get_abi_sizeof(element)
        data = cgutils.alloca_once(builder, ir.ArrayType(element, count))
        data.align = size * LANES
        context.populate_array(
            local,
            data=builder.bitcast(data, element.as_pointer()),
            shape=[context.get_constant(types.intp, count)],
            strides=[context.get_constant(types.intp, size)],
            itemsize=size,
            meminfo=None,
        )
        return local._getvalue()

    return array(array), generate
