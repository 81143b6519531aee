"""Following a waveform's sample clock and its frequency, by the offsets that the receiver finds anyway."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from duidd.studies.radio.timing.timeline import Timeline
from duidd.studies.radio.timing.verdict import Verdict, mean_offsets

_SCATTER = 0.01  # of a symbol: how far a slot's mean delay lies from the clock's, by fading and by users
_DRIFT, _WANDER = 30e-6, 2e-9  # of the clock's rate: at first, and in each slot
_JITTER = 2e-4  # of a symbol, in each slot
_FREQUENCY_GAIN = 0.2
_TURNS, _PREFIXES = 0.004, 0.05  # errors that cost nothing: the first leaks 43 dB below the signal


class Clock:
    """A Kalman filter on a slot's start and on the clock's rate.

    Attributes:
        timeline: Its latest estimate.
    """

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self._covariance = np.diag([(_SCATTER * timeline.framing.size) ** 2, _DRIFT**2])

    def observe(self, read_by: Timeline, verdicts: Sequence[Verdict]) -> None:
        """Good blocks steer it. Where there are none, those whose pilots show steer its timing alone."""
        good = [each for each in verdicts if each.good]
        if not (steering := good or [each for each in verdicts if any(each.present)]):
            return
        timeline, size = self.timeline, self.timeline.framing.size
        index = round(sum(each.slot.index for each in steering) / len(steering))
        heard = read_by.corrected(*mean_offsets(steering))
        error = heard.position(index) - timeline.position(index)

        step = np.array([[1, timeline.nominal(index, timeline.anchor)], [0, 1]])
        noise = np.diag([(_JITTER * size) ** 2, _WANDER**2]) * abs(index - timeline.anchor)
        covariance, scatter = step @ self._covariance @ step.T + noise, (_SCATTER * size) ** 2
        if good and error**2 > 9 * (
            covariance[0, 0] + scatter
        ):  # a small jump, which says nothing of the rate
            covariance[0, 0] += error**2
        gains = covariance[0] / (covariance[0, 0] + scatter)
        self._covariance = covariance - np.outer(gains, covariance[0])
        higher_hz = _FREQUENCY_GAIN * (heard.frequency_hz - timeline.frequency_hz) * bool(good)
        self.timeline = replace(
            timeline,
            anchor=index,
            start=timeline.position(index) + float(gains[0]) * error,
            stretch=timeline.stretch + float(gains[1]) * error,
            frequency_hz=timeline.frequency_hz + higher_hz,
        )

    def has_left(self, read_by: Timeline, index: int) -> bool:
        """Whether this slot would be read noticeably better by the latest estimate."""
        turns, prefixes = self.timeline.distance(read_by, index)
        return turns > _TURNS or prefixes > _PREFIXES
