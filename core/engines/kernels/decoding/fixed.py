"""A fixed-point decoder's call: on integers, or for a gradient on their emulation."""

import functools
from typing import NamedTuple

import numpy as np

from duidd.core.air import layout
from duidd.core.engines.kernels import rounding
from duidd.core.engines.kernels.attach import Goal, KernelDecoded
from duidd.core.engines.kernels.decoding.decode import by_word, decode, on_edges, plan_of, run
from duidd.core.engines.kernels.decoding.forward import decode_recorded
from duidd.core.engines.kernels.decoding.handover import edge_places
from duidd.core.engines.kernels.decoding.integer import IntegerWork
from duidd.core.engines.kernels.mix import ONE
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.interfaces.decoder import Decoded
from duidd.core.interfaces.message_passing import MessagePassing
from duidd.core.maths.fixed_point import MOST_WEIGHT, PARTS, FixedPoint, largest
from duidd.core.maths.message_passing import OFFSET
from duidd.core.vectors import arrays
from duidd.core.vectors.integers import WIDTH


class Record(NamedTuple):
    """Integers in the graph's order. The first of each list of iterations is the start."""

    channel: np.ndarray  # [word, variable]
    posteriors: np.ndarray  # [iterations + 1, word, variable]
    messages: np.ndarray  # [iterations + 1, word, edge]
    states: np.ndarray  # those messages in the kernel's order, for the next decoder


class FixedDecoder:
    def __init__(
        self,
        tape: Tape,
        block: MessagePassing,
        table: np.ndarray,
        gamma: np.ndarray | None,
        by_edge: bool,
        step: np.ndarray,
    ) -> None:
        assert block.fixed_point
        self.fixed: FixedPoint = block.fixed_point
        self._tape, self._block, self._step = tape, block, step
        if not by_edge and (table.shape[1] > 1 or tape.recording):
            table = on_edges(tape, block, table)
        offsets = (np.arange(4) == OFFSET).astype(np.float32)
        divisors = Taped(tape, step) * offsets + (1 - offsets)
        self.table = rounding.in_parts(Taped(tape, table) / divisors, 0, self.fixed.weight_limits)
        self.gamma = rounding.in_parts(
            Taped(tape, ONE if gamma is None else gamma), -MOST_WEIGHT, MOST_WEIGHT
        )
        self._limits = [
            self.fixed.largest_message,
            largest(self.fixed.posterior_bits),
            *np.ravel(self.fixed.rungs),
        ]
        self._dtype = np.dtype(np.int8 if max(self._limits[:2]) < 128 else np.int16)

    def decode(self, llr: np.ndarray, state: np.ndarray | None, goal: Goal) -> KernelDecoded:
        tape, block = self._tape, self._block
        if not tape.recording:
            work_for = functools.partial(self._work, llr[0, 0].size)
            return run(plan_of(block, True), work_for, llr, self._own(state), goal)

        def in_llrs(steps: np.ndarray | None) -> np.ndarray | None:
            return None if steps is None else (Taped(tape, steps) * Taped(tape, self._step)).value

        steps = rounding.in_steps(tape, llr, self.fixed.input_bits, self._step)
        result = decode(tape, block, steps, state, self.gamma, self.table, goal, True, self._limits)
        posterior, info, state = result.decoded
        return result._replace(decoded=Decoded(in_llrs(posterior), in_llrs(info), state))

    def _own(self, state: np.ndarray | None) -> np.ndarray | None:
        """A wider decoder's messages are first cut to 8 bits."""
        return (
            state
            if state is None or state.dtype == self._dtype
            else state.clip(-127, 127).astype(self._dtype)
        )

    def _work(self, size: int, slots: int) -> IntegerWork:
        plan, empty = plan_of(self._block, True), functools.partial(arrays.empty, dtype=self._dtype)
        variables, sums = len(plan.blank), arrays.empty(len(plan.blank), dtype=f"i{2 * self._dtype.itemsize}")
        sums.fill(0)
        return IntegerWork(
            *(
                bool(self._block.layered),
                (self.table * PARTS).astype(np.int64),
                int(self.gamma * PARTS),
                float(self._step),
            ),
            *(largest(self.fixed.input_bits), np.array(self._limits, np.int64)),
            blank=plan.blank.clip(max=self._limits[1]).astype(self._dtype),
            channel=empty(slots, variables),
            posterior=empty(slots, variables),
            messages=empty(slots, len(plan.places) * WIDTH),
            sums=sums,
            phi=empty(plan.degree * WIDTH),
            floats=arrays.zeros(size + WIDTH),
        )

    def record(self, llr: np.ndarray, state: np.ndarray | None) -> Record:
        """`llr` is [frame, block, n]."""
        plan, graph, planes = (
            plan_of(self._block, True),
            self._block._graph,
            by_word(layout.llr_planes(llr, self._block.link)),
        )
        work, state = self._work(planes.shape[1], len(planes)), self._own(state)
        posteriors, messages = (
            np.empty((len(self.table) + 1, *each.shape), self._dtype)
            for each in (work.posterior, work.messages)
        )
        decode_recorded(
            plan, work, planes, by_word(None, self._dtype) if state is None else state, posteriors, messages
        )
        variables = (np.arange(graph.columns)[:, None] * plan.stride + np.arange(graph.lifting)).ravel()
        return Record(
            work.channel[:, variables],
            posteriors[..., variables],
            messages[..., edge_places(self._block, True)[0]],
            messages,
        )
