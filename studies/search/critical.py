"""Frames that tell two receivers apart.

Near a BLER of 1%, nearly every frame is decoded by both or by neither. So only channels on which a good
receiver fails are kept, and each gets fresh noise and a level of its own: its *critical level*, at which that
receiver only just decodes it. Every frame then counts. The mean change of the critical levels from one
receiver to another is close to the change of the threshold.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from duidd.core.air.quality import weakest_sinr_db
from duidd.core.graph.parameters import Values
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.randomness import Purpose
from duidd.core.link.link import Link
from duidd.studies.search.settings import Study
from duidd.studies.setup.bench import Bench
from duidd.studies.support.threads import spans

Weighted = tuple[Receiver, Values]  # a receiver with its values
_BELOW_DB, _ABOVE_DB = 12.0, 5.0  # the range of the critical levels, around the threshold
_HARDER_DB = 0.3  # channels are chosen this far below the threshold
_FRAMES_AN_ERROR = 3  # that is, for each frame error that the ranking frames would have for a single user
_SLICES, _LAST_SLICE = 16, 0.08  # the search for failures ends with a slice that adds this share of them
_UNREACHED_DB = 25.0  # stands in for the threshold of a receiver that has none


class CriticalFrames:
    """Each has a ladder of levels, `step_db` apart. A receiver's *bracket* [2, frame] holds the highest rung
    on which it is known to fail, and the lowest on which it is known to succeed.
    """

    def __init__(
        self, bench: Bench, study: Study, seed: int, leader: Weighted, threshold: float | None, step_db: float
    ) -> None:
        self._bench, self._early_exit, self._seed, self.step_db = bench, study.early_exit, seed, step_db
        self.level = min(_UNREACHED_DB if threshold is None else threshold, bench.link.axis.ceiling)
        self.size = 2 * max(10, round(_FRAMES_AN_ERROR * study.ranking_frames * study.target_bler / 2))
        supply, count = bench.link.supply(Purpose.TUNE), study.ranking_frames
        self._period = supply.frames if supply else count  # a recording's frames return with other noise
        self._by_quality = np.arange(count) if supply or threshold is None else self._worst_first(count)
        generator, blocks = np.random.default_rng(seed), self._failing_blocks(leader)
        self._channels, self._spared = np.resize(generator.permutation(blocks), (self.size, 2)).T
        self._lowest = self.level - _BELOW_DB + step_db * generator.random(self.size)
        self._rungs = round((_BELOW_DB + _ABOVE_DB) / step_db)
        self.middle = np.full(self.size, round(_BELOW_DB / step_db))

    def _worst_first(self, count: int) -> np.ndarray:
        link = self._bench.link
        n0, at_a_time = float(link.noise_variance(np.array(self.level))), max(1, 2**19 // link.channel_values)
        ways = (
            link.screen(self._seed, Purpose.TUNE, np.array(each))[0] for each in spans(0, count, at_a_time)
        )
        return np.argsort(np.concatenate([weakest_sinr_db(way, n0) for way in ways]), kind="stable")

    def _failing_blocks(self, leader: Weighted) -> list[tuple[int, int]]:
        """For each, its frame and how many of that frame's blocks come before it."""
        order, found = self._by_quality, list[tuple[int, int]]()
        for span in spans(0, len(order), max(len(order) // _SLICES, self.size // 4)):
            numbers = order[span]
            errors, _ = self._receive(leader, numbers, numbers, np.full(len(span), self.level - _HARDER_DB))
            found += [(frame, k) for frame, count in zip(numbers, errors, strict=True) for k in range(count)]
            if errors.sum() < _LAST_SLICE * len(found) or len(found) > 4 * self.size:
                break
        return found or [(frame, 0) for frame in order[: self.size]]

    def _receive(
        self,
        weighted: Weighted,
        channels: np.ndarray,
        numbers: np.ndarray,
        levels: np.ndarray,
        weights: np.ndarray | None = None,
    ) -> tuple[np.ndarray, float]:
        """The block errors of each frame, and the operations of all by their `weights`.

        A frame has the bits and the noise of its number, and the channel of its entry in `channels`.
        """
        bench, whole = self._bench, self._bench.link
        alike: dict[Link, list[tuple[int, int]]] = defaultdict(list)
        for row in range(len(numbers)):
            (part,) = whole.parts(Purpose.TUNE, numbers[row : row + 1])
            alike[part.link].append((row, part.numbers[0]))
        errors, operations, batch = np.zeros(len(numbers), int), 0.0, bench.batching(weighted[0])[0]
        for link, frames in alike.items():
            receiver, values = weighted[0].on(link, weighted[1])
            for span in spans(0, len(frames), batch):
                rows, own = np.array(frames)[span].T
                way = link.screen(self._seed, Purpose.TUNE, channels[rows])[0] if link is whole else None
                at = levels[rows].clip(max=whole.axis.ceiling)
                samples = link.draw_numbered(self._seed, Purpose.TUNE, own, at, way)
                samples = replace(samples, weights=None if weights is None else weights[rows])
                reception = receiver.run(bench.new_engine(link.shape), samples, values, self._early_exit)
                errors[rows] = np.count_nonzero(link.bit_errors(reception.info, samples), axis=1)
                if weights is not None:
                    operations += receiver.bill.operations(reception.work.frames, reception.work.shares)
        return errors, operations

    def unknown(self) -> np.ndarray:
        """The bracket of a receiver that has not been tried."""
        return np.array([[-1], [self._rungs]]).repeat(self.size, axis=1)

    def probe(self, weighted: Weighted, bracket: np.ndarray, rows: np.ndarray, rungs: np.ndarray) -> None:
        """Narrow the bracket of these frames, by a try on the rung within it that is nearest to `rungs`."""
        rungs = rungs.clip(bracket[0, rows] + 1, bracket[1, rows] - 1)
        channels, levels = self._channels[rows], self._lowest[rows] + self.step_db * rungs
        errors, _ = self._receive(weighted, channels, channels + self._period * (1 + rows), levels)
        bracket[(errors <= self._spared[rows]).astype(int), rows] = rungs

    def close(self, weighted: Weighted, bracket: np.ndarray, start: np.ndarray, stride: int = 1) -> None:
        """Find every critical level: go from `start` in growing strides, and then bisect."""
        while len(rows := np.flatnonzero(bracket[1] - bracket[0] > 1)):
            (fails, succeeds), near = bracket[:, rows], start[rows]
            up, down = np.maximum(fails - near + 1, stride), np.maximum(near - succeeds, stride)
            has_failed, has_succeeded = fails >= 0, succeeds < self._rungs
            cases = [has_failed & has_succeeded, has_failed, has_succeeded]
            rungs = np.select(cases, [(fails + succeeds) // 2, fails + up, succeeds - down], near)
            self.probe(weighted, bracket, rows, rungs)

    def mean_operations(self, weighted: Weighted, level: float, frames: int) -> float:
        """On ordinary frames. Bad channels, which reach late stages, are drawn more often and weigh less."""
        shares = (np.arange(frames) + 0.5) / frames
        numbers = self._by_quality[(shares**2 * len(self._by_quality)).astype(int)]
        return self._receive(weighted, numbers, numbers, np.full(frames, level), 2 * shares / frames)[1]
