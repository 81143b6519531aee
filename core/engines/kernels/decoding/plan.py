"""Where a Tanner graph's values lie in memory.

The lanes hold neighbouring checks of one codeword, so that its messages stay near the L1 cache.
Where the lifting is too small for that, they hold one check of as many codewords.

Each column of variables is a *ring* followed by a copy of its first vector, the *spill*, so a cyclic
shift is one unaligned load. What is stored into a spill is brought back to the ring's head afterwards.
"""

import functools
from itertools import chain
from typing import NamedTuple

import numpy as np

from duidd.core.maths.message_passing import FILLER_LLR
from duidd.core.maths.tanner import TannerGraph
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.integers import WIDTH
from duidd.core.vectors.vector_types import LANES

Buffers = tuple[np.ndarray, ...]  # posterior, spare, old and new messages, record


class Plan(NamedTuple):
    words: int  # codewords decoded side by side: 1 or LANES
    ring: int  # floats in a column
    stride: int  # floats from one column to the next
    degree: int  # the largest of a row
    k: int  # information bits
    rows: np.ndarray  # [row, (index, first edge vector, degree, live lanes, first base edge)]; see `in_sweep`
    places: np.ndarray  # [edge vector]: where its variables start
    spills: np.ndarray  # [base edge, (start of its column, lanes stored past the ring)]
    sent: np.ndarray  # [run, (place in the bit planes, place among the variables, length)]
    info: np.ndarray  # the same for the information bits
    blank: np.ndarray  # the variables before any input: zero, but for the fillers
    visits: np.ndarray  # as `rows`, which has each row once, but in the sequence of an iteration
    sweeps: np.ndarray  # the bounds of the parts of `visits` that the kernels count as iterations


class Work(NamedTuple):
    """One call's settings and buffers. A *slot* holds a group of codewords, or an iteration's record."""

    layered: bool
    sum_product: bool
    by_edge: bool
    weights: np.ndarray  # [iteration, base edge if `by_edge` or else row or 1, 4]
    gamma: float
    discount: float  # on the gradient through a check, in each iteration
    limits: np.ndarray  # for fixed point: the largest message and posterior, and the rungs; else empty
    channel: np.ndarray  # [slot, variable]
    posterior: np.ndarray  # [slot and one spare, variable]. Flooding sums into the spare, and then swaps
    order: np.ndarray  # [slot and the spare]: its row of `posterior`
    messages: np.ndarray  # [slot, edge]
    records: np.ndarray  # [iteration, edge or variable], or [1, 0] when nothing is recorded
    phi: np.ndarray  # [degree · lane], of the checks at hand
    places: np.ndarray  # [degree], likewise
    sums: np.ndarray  # [variable], zero between uses
    scratch: np.ndarray
    sweep: int = 0  # the address of the loop that updates all rows; `work.py` chooses it
    undo_row: int = 0  # and that of its adjoint for one row


@inline
def place_of(plan: Plan, edge: int) -> int:
    return plan.places[np.uint64(edge)]  # unsigned, so that no test for a negative index is compiled


@inline
def in_sweep(plan: Plan, j: int) -> Plan:
    """With the `rows` that the sweep j updates. A test of the checks needs the whole plan."""
    part = j % (len(plan.sweeps) - 1)
    rows = plan.visits[plan.sweeps[part] : plan.sweeps[part + 1]]
    words, ring, stride, degree, k, _, places, spills, sent, info, blank, visits, sweeps = plan
    return Plan(words, ring, stride, degree, k, rows, places, spills, sent, info, blank, visits, sweeps)


@kernel
def _find_runs(
    variables: np.ndarray, planes: int, width: int, ring: tuple[int, int, int], runs: np.ndarray
) -> int:
    """The `variables` of bits that go to so many `planes` in turn. `ring` is lifting, words and stride."""
    (lifting, words, stride), found = ring, 0
    elements = len(variables) // planes
    for plane in range(planes):
        element = 0
        while element < elements:
            first, count = variables[element * planes + plane], 1
            most = min(elements - element, elements if words > 1 else lifting - first % lifting)
            while count < most and variables[np.uint64((element + count) * planes + plane)] == first + count:
                count += 1
            runs[found, 0], runs[found, 2] = plane * width + element, count
            runs[found, 1] = first // lifting * stride + first % lifting * words
            element, found = element + count, found + 1
    return found


def _runs(variables: np.ndarray, planes: int, ring: tuple[int, int, int]) -> np.ndarray:
    runs, width = np.empty((len(variables), 3), np.uint32), arrays.padded(len(variables) // planes)
    return runs[: _find_runs(np.ascontiguousarray(variables, int), planes, width, ring, runs)].copy()


@kernel
def _place_edges(
    edges: np.ndarray,
    rows: np.ndarray,
    lanes: int,
    ring: tuple[int, int, int],
    places: np.ndarray,
    spills: np.ndarray,
) -> None:
    """`edges` has each base edge's column and shift."""
    lifting, words, stride = ring
    for row in range(len(rows)):
        first, degree, live, base = rows[row, 1], rows[row, 2], rows[row, 3], rows[row, 4]
        for d in range(degree):
            column, beyond = edges[base + d, 0] * stride, 0
            for lane in range(0, live, lanes):
                start = (lane + edges[base + d, 1] * words) % (lifting * words)
                places[first + lane // lanes * degree + d] = column + start
                beyond = max(beyond, start + min(lanes, live - lane) - lifting * words)
            spills[base + d, 0], spills[base + d, 1] = column, beyond


@functools.lru_cache(maxsize=128)
def plan_for(
    graph: TannerGraph, order: tuple[int, ...], bits_per_symbol: int, integers: bool = False
) -> Plan:
    """Integer vectors are wider, and always hold one codeword. Each new size of grant needs its own plan."""
    lanes = WIDTH if integers else LANES
    words = 1 if integers or graph.lifting >= lanes else lanes
    ring = graph.lifting * words
    stride = -(-ring // lanes) * lanes + lanes if words == 1 else ring
    geometry = int(graph.lifting), words, int(stride)

    table, vectors, base = [], 0, 0
    for index, row in enumerate(graph.rows):
        table.append((index, vectors, len(row), live := graph.checks_in(index) * words, base))
        vectors, base = vectors + len(row) * -(-live // lanes), base + len(row)
    rows, places, spills = np.array(table), np.empty(vectors, np.uint32), np.empty((base, 2), int)
    edges = np.fromiter(chain.from_iterable(chain.from_iterable(graph.rows)), int).reshape(-1, 2)
    _place_edges(edges, rows, lanes, geometry, places, spills)

    blank = arrays.zeros(graph.columns * stride)
    for _, first, count in _runs(graph.known_zero, 1, geometry).tolist():
        blank[first : first + count * words] = FILLER_LLR
    return Plan(
        words,
        ring,
        stride,
        max(map(len, graph.rows)),
        len(graph.info),
        rows[list(dict.fromkeys([*order, *range(len(rows))]))],
        places,
        spills,
        _runs(graph.sent, bits_per_symbol, geometry),
        _runs(graph.info, 1, geometry),
        blank,
        rows[list(order)],
        np.array([0, len(order)]),
    )
