"""Calling one of several loops through its address, so that only the loops in use are ever compiled.

A kernel that names all of them would compile all, and so would every other kernel that does.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic

_addresses: dict[Any, int] = {}


def address_of(loop: Any, examples: Callable[[], tuple[Any, ...]], kind: Any = None) -> int:
    """Of a function under `@addressed`. Nothing checks that `call` passes arguments of the examples' types.

    Args:
        loop: It is compiled, or read from the cache, the first time.
        examples: Gives its arguments. It is called only that time.
        kind: Whatever tells apart the calls whose types differ.
    """
    if (loop, kind) not in _addresses:
        signature = tuple(map(numba.typeof, examples()))
        loop.compile(signature)
        compiled = loop.overloads[signature]
        _addresses[loop, kind] = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return _addresses[loop, kind]


@intrinsic
def call(typing: Any, address: Any, arguments: Any) -> Any:
    """Run the loop at `address` on a tuple of arguments. It returns nothing."""
    kinds, nothing = tuple(arguments), numba.types.none

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = builder.inttoptr(
            values[0], context.call_conv.get_function_type(nothing, kinds).as_pointer()
        )
        given = [builder.extract_value(values[1], index) for index in range(len(kinds))]
        context.call_conv.call_function(builder, function, nothing, kinds, given)
        return context.get_dummy_value()

    return nothing(address, arguments), emit
