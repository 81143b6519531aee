"""Finding each word's scale, from its exact values on simulated blocks."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping

import numpy as np

from duidd.core.compiler.integer.netlist import Leaf, Netlist, Node
from duidd.core.compiler.integer.program import Op, Port

MOST_SCALE = 40
_QUANTILES = 0.9, 0.997
_SPARE = 0.25  # of a bit
_IN_PLACE_OF_ZERO = 0.25  # for a coefficient, since training is about to move it
_WHERE_ALWAYS_ZERO = 1  # the scale of such a word


def _computed(node: Node, values: Mapping[int, np.ndarray]) -> np.ndarray:
    terms = [np.float32(weight) * values[left] * values[right] for weight, left, right in node.terms]
    if node.op is Op.MAXIMUM:
        return np.maximum(*terms)
    total = sum(terms[1:], terms[0])
    match node.op:
        case Op.TOTAL:
            return total.sum(axis=0)
        case Op.LESS:
            return (total < 0).astype(np.float32)
        case Op.DIVIDE:
            return total / values[node.divisor or 0]
        case Op.ROOT:
            return np.sqrt(np.maximum(total, 0))
    return node.detail(total) if node.op is Op.TABLE else total


def exact_values(
    netlist: Netlist, parameters: np.ndarray, source: Callable[[Port, int], np.ndarray]
) -> dict[int, np.ndarray]:
    """Of every node, as [block] or [symbol, block]. `source` gives a port's row likewise."""
    coefficients = netlist.coefficients(parameters)
    values = dict[int, np.ndarray]()
    signs = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        for number in netlist.used:
            node = netlist.nodes[number]
            if node.op is Leaf.INPUT:
                value = source(*node.detail)
            elif node.op is Leaf.COEFFICIENT:
                value = np.array(
                    coefficients[number] or _IN_PLACE_OF_ZERO * signs.choice((-1, 1)), np.float32
                )
            elif node.op is Leaf.CONSTANT:
                value = np.array(node.detail, np.float32)
            else:
                value = _computed(node, values)
                value = np.where(np.isfinite(value), value, np.float32(0))
            bits, fraction, _ = node.format
            reach = math.inf if fraction is None else 2.0 ** (bits - 1 - fraction)
            values[number] = value if fraction is None else value.clip(-reach, reach)
    return values


def _scale(values: np.ndarray, bits: int) -> int:
    """A high quantile, with a margin for the tail beyond it: the wider, the heavier the tail seems.

    Few bits leave little for that, and so does a tail that has taken many from the common values.
    """
    sizes = np.abs(values[values != 0])
    if not sizes.size:
        return _WHERE_ALWAYS_ZERO
    places = [int(share * sizes.size) for share in _QUANTILES]
    sizes.partition(places)
    common, rare, most = np.log2([*sizes[places], sizes[places[1] :].max()])
    margin = max((rare - common) * min(bits / 6, 2), most - rare) + _SPARE
    widest = max(bits - 8, -1) / 2 if bits < 12 else max(2, max(bits - 7, 9) / 2 - (rare - common))
    return int(np.clip(math.ceil(rare + min(margin, widest)), -MOST_SCALE, MOST_SCALE))


def scales_of(netlist: Netlist, values: Mapping[int, np.ndarray]) -> np.ndarray:
    """float32 [slot]: each word reaches ± two to this power."""
    members = defaultdict(list)
    for number, slot in netlist.slots.items():
        members[slot].append(number)
    scales = [
        _scale(np.concatenate([values[each] for each in own], axis=None), netlist.nodes[own[0]].format.bits)
        for own in members.values()
    ]
    return np.array(scales, np.float32)
