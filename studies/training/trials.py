"""Trying weights out with no gradient, on the frames that tell most about them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.engines.kernels.engine import KernelEngine
from duidd.core.graph.parameters import Values
from duidd.core.interfaces.loss import Loss
from duidd.core.interfaces.randomness import Purpose
from duidd.core.link.link import Link
from duidd.core.support.errors import NumericalError
from duidd.studies.support import memory
from duidd.studies.support.threads import thread_map
from duidd.studies.training.task import Case, Task

_MOST_FRAMES = 50  # in a batch; fixed, so that no sum depends on the threads
_BEYOND_DB = 0.25  # a frame's critical level may lie this far outside the range of levels
_FINEST_DB = 0.2  # the bisection ends here, so that the frames lie a little to both sides of that level


class Frames(NamedTuple):
    """Of one shape, each at a level of its own."""

    link: Link
    numbers: np.ndarray
    levels: np.ndarray
    early_exit: bool = True

    def part(self, rows: np.ndarray | slice) -> "Frames":
        return self._replace(numbers=self.numbers[rows], levels=self.levels[rows])


class Marks(NamedTuple):
    """Means over frames, for each set of values that was tried. NaN in the receiver makes them infinite."""

    loss: np.ndarray
    failed: np.ndarray  # the share of frames with a wrong block
    operations: np.ndarray
    frames: int


class Trials:
    """Forward passes on one scenario."""

    def __init__(self, task: Task, case: Case) -> None:
        self._task, self._case = task, case
        bench, receiver, _ = case
        self._size = min(memory.batching(receiver, bench.wishes, 1, training=False)[0], _MOST_FRAMES)
        frames, threads = bench.batching(receiver)
        self._threads = min(threads, max(1, threads * frames // self._size))

    def plain(self, span: range, level: float) -> list[Frames]:
        """These frames of training, all at one level."""
        parts = self._case.bench.link.parts(Purpose.TRAIN, np.array(span), known_bits=True)
        return [Frames(link, numbers, np.full(len(numbers), level)) for link, numbers in parts]

    def critical(self, values: Values, span: range) -> list[Frames]:
        """The frames whose *critical level*, where they are only just decoded, is in range; each at its own.

        Most frames are surely right or hopeless whatever the weights. These show a tenth of a dB at once.
        If there are none, plain frames stand in.
        """
        low, high = self._case.levels
        low, high = low - _BEYOND_DB, min(high + _BEYOND_DB, self._case.bench.link.axis.ceiling)
        found = []
        for frames in self.plain(span, low):
            frames, width = frames.part(self._fail(values, frames)), high - low
            while width > _FINEST_DB:  # each level is the highest at which its frame is known to fail
                width /= 2
                fails = self._fail(values, frames._replace(levels=frames.levels + width))
                frames = frames._replace(levels=frames.levels + width * fails)
            middles = frames._replace(levels=frames.levels + width / 2)
            found.append(middles.part(middles.levels < high - width))
        return [each for each in found if len(each.numbers)] or self.plain(span[::4], (low + high) / 2)

    def easy(self, values: Values, span: range) -> list[Frames]:
        """Those frames that are surely right at the lowest level, to be run with early exit off."""
        return [
            each.part(~self._fail(values, each._replace(levels=each.levels - _BEYOND_DB)))._replace(
                early_exit=False
            )
            for each in self.plain(span, self._case.levels[0])
        ]

    def marks(self, candidates: Sequence[Values], frames: Sequence[Frames], loss: Loss) -> Marks:
        """All candidates get the same samples."""
        sums, count = np.zeros((len(candidates), 3)), sum(len(each.numbers) for each in frames)
        for batch in (batch for each in frames for batch in self._batches(each)):
            samples = self._draw(batch)

            def summed(values: Values, batch: Frames = batch, samples: Samples = samples) -> list[float]:
                mean, failed, operations = self._receive(values, batch, samples, loss)
                return [mean * len(failed), failed.sum(), operations]

            sums += list(thread_map(summed, candidates, self._threads))
        losses, failed, operations = sums.T / max(count, 1)
        return Marks(losses, failed, operations, count)

    def _fail(self, values: Values, frames: Frames) -> np.ndarray:
        def fail(batch: Frames) -> np.ndarray:
            return self._receive(values, batch, self._draw(batch))[1]

        return np.concatenate([np.zeros(0, bool), *thread_map(fail, self._batches(frames), self._threads)])

    def _batches(self, frames: Frames) -> Iterator[Frames]:
        rows = np.arange(len(frames.numbers))
        return map(frames.part, np.array_split(rows, math.ceil(len(rows) / self._size)) if len(rows) else [])

    def _draw(self, batch: Frames) -> Samples:
        """For an engine that needs one shape, filled up with copies that count for nothing."""
        count = len(batch.numbers)
        places = np.arange(self._size if self._case.bench.wishes.one_shape else count)
        link, numbers, levels, _ = batch.part(places % count)
        samples = link.draw_numbered(self._task.seed, Purpose.TRAIN, numbers, levels)
        return replace(samples, weights=1.0 * (places < count))

    def _receive(
        self, values: Values, batch: Frames, samples: Samples, loss: Loss | None = None
    ) -> tuple[float, np.ndarray, float]:
        """The mean loss, which frames have a wrong block, and the sum of their operations."""
        (receiver, values), count = self._case.receiver.on(batch.link, values), len(batch.numbers)
        engine, all_stages = self._case.bench.new_engine(batch.link.shape), self._task.recipe.all_stages
        assert samples.info_bits is not None
        try:
            with np.errstate(all="ignore"):
                found = receiver.run(engine, samples, values, batch.early_exit, all_stages=all_stages)
                infos, bits = [np.asarray(info)[:count] for info in found.infos], samples.info_bits[:count]
                mean = (
                    KernelEngine(batch.link.shape).differentiate(lambda _: infos, {}, loss, bits)[0]
                    if loss
                    else 0
                )
        except NumericalError:
            return math.inf, np.ones(count, bool), math.inf
        failed = batch.link.bit_errors(found.info, samples)[:count].any(axis=1)
        return mean, np.asarray(failed), receiver.bill.operations(found.work.frames, found.work.shares)
