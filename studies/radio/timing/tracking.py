"""Following a waveform's sample clock and its frequency, by the offsets that the receiver finds anyway."""

from collections.abc import Sequence
from dataclasses import replace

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
        self._covariance = (_SCATTER * timeline.framing.size) ** 2, 0.0, _DRIFT**2  # start, both, rate

    def observe(self, read_by: Timeline, verdicts: Sequence[Verdict]) -> None:
        """Good blocks steer it. Where there are none, those whose pilots show steer its timing alone."""
        good = [each for each in verdicts if each.good]
        if not (steering := good or [each for each in verdicts if any(each.present)]):
            return
        timeline, size = self.timeline, self.timeline.framing.size
        index = round(sum(each.slot.index for each in steering) / len(steering))
        heard = read_by.corrected(*mean_offsets(steering))
        error = heard.position(index) - timeline.position(index)

        (of_start, of_both, of_rate), scatter = self._covariance, (_SCATTER * size) ** 2
        samples, slots = timeline.nominal(index, timeline.anchor), abs(index - timeline.anchor)
        of_start += samples * (2 * of_both + samples * of_rate) + slots * (_JITTER * size) ** 2
        of_both, of_rate = of_both + samples * of_rate, of_rate + slots * _WANDER**2
        if good and error**2 > 9 * (of_start + scatter):  # a small jump, which says nothing of the rate
            of_start += error**2
        start_gain, rate_gain = of_start / (of_start + scatter), of_both / (of_start + scatter)
        self._covariance = start_gain * scatter, rate_gain * scatter, of_rate - rate_gain * of_both
        higher_hz = _FREQUENCY_GAIN * (heard.frequency_hz - timeline.frequency_hz) * bool(good)
        self.timeline = replace(
            timeline,
            anchor=index,
            start=timeline.position(index) + start_gain * error,
            stretch=timeline.stretch + rate_gain * error,
            frequency_hz=timeline.frequency_hz + higher_hz,
        )

    def has_left(self, read_by: Timeline, index: int) -> bool:
        """Whether this slot would be read noticeably better by the latest estimate."""
        turns, prefixes = self.timeline.distance(read_by, index)
        return turns > _TURNS or prefixes > _PREFIXES
