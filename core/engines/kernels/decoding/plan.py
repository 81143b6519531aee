"""Where a Tanner graph's values lie in memory.

The lanes hold neighbouring checks of one codeword, so that its messages stay near the L1 cache.
Where the lifting is too small for that, they hold one check of as many codewords.

Each column of variables is a *ring* followed by a copy of its first vector, the *spill*, so a cyclic
shift is one unaligned load. What is stored into a spill is brought back to the ring's head afterwards.
"""

import functools
from typing import NamedTuple

import numpy as np

from duidd.core.maths.message_passing import FILLER_LLR
from duidd.core.maths.tanner import TannerGraph
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import inline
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


def _runs(outside: np.ndarray, inside: np.ndarray, step: int) -> np.ndarray:
    order = np.argsort(outside, kind="stable")  # which is quick on runs
    outside, inside = outside[order], inside[order]
    starts = np.flatnonzero(np.r_[True, (np.diff(outside) != 1) | (np.diff(inside) != step)])
    return np.stack([outside[starts], inside[starts], np.diff(np.r_[starts, len(order)])], 1).astype(
        np.uint32
    )


@functools.lru_cache(maxsize=16)
def plan_for(
    graph: TannerGraph, order: tuple[int, ...], bits_per_symbol: int, integers: bool = False
) -> Plan:
    """Integer vectors are wider, and always hold one codeword."""
    lanes = WIDTH if integers else LANES
    words = 1 if integers or graph.lifting >= lanes else lanes
    ring = graph.lifting * words
    stride = -(-ring // lanes) * lanes + lanes if words == 1 else ring

    def place(variable: np.ndarray) -> np.ndarray:
        return variable // graph.lifting * stride + variable % graph.lifting * words

    row_of, columns, shifts = graph.base_edges.T
    degrees, live = (
        np.bincount(row_of, minlength=len(graph.rows)),
        np.array(list(map(graph.checks_in, range(len(graph.rows))))) * words,
    )
    firsts = np.arange(0, ring, lanes)[:, None]
    starts, filled = (
        (firsts + shifts * words) % ring,
        np.minimum(lanes, live[row_of] - firsts),
    )  # [vector, edge]
    beyond = np.where(filled > 0, starts + filled - ring, 0).max(axis=0).clip(0)
    vector, edge = np.nonzero(filled > 0)
    places = (columns * stride + starts)[vector, edge][np.argsort(row_of[edge], kind="stable")]
    sizes = degrees * -(-live // lanes)  # edge vectors in each row
    rows = np.stack(
        [np.arange(len(live)), sizes.cumsum() - sizes, degrees, live, degrees.cumsum() - degrees], 1
    )

    blank = arrays.zeros(graph.columns * stride)
    blank[place(graph.known_zero)[:, None] + np.arange(words)] = FILLER_LLR
    element, bit = np.divmod(np.arange(len(graph.sent)), bits_per_symbol)
    in_planes = bit * arrays.padded(len(graph.sent) // bits_per_symbol) + element
    return Plan(
        words,
        ring,
        stride,
        int(degrees.max()),
        len(graph.info),
        rows[list(dict.fromkeys([*order, *range(len(rows))]))],
        places.astype(np.uint32),
        np.stack([columns * stride, beyond], 1),
        _runs(in_planes, place(graph.sent), words),
        _runs(np.arange(len(graph.info)), place(graph.info), words),
        blank,
        rows[list(order)],
        np.array([0, len(order)]),
    )
