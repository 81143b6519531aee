"""Tuples, lists and dictionaries of arrays or tensors, at any depth. None stands for one that is absent."""

from collections.abc import Callable, Iterable
from typing import Any

import optree


def leaves(nest: Any) -> list[Any]:
    """Those that are present."""
    return optree.tree_leaves(nest)


def map_present(function: Callable[..., Any], *nests: Any) -> Any:
    """`function` of the nests' leaves, wherever the first nest has one."""
    return optree.tree_map(
        lambda *parts: None if parts[0] is None else function(*parts), *nests, none_is_leaf=True
    )


def refilled(nest: Any, new_leaves: Iterable[Any]) -> Any:
    return optree.tree_unflatten(optree.tree_structure(nest), new_leaves)
