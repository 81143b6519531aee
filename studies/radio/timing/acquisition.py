"""A search for the DMRS over every start within a slot, every slot number and a few frequencies.

Each DMRS symbol is correlated with the samples on its own, and the powers add up over symbols, antennas,
users and slots. So neither the channel nor the carrier's phase need be known, and a weak signal only
needs more slots.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.fft
import scipy.ndimage

from duidd.core.frontend.interference import whitening_by_band
from duidd.core.interfaces.recording import TimeSamples
from duidd.core.maths.offsets import phasors
from duidd.studies.radio.grants.schedule import Group
from duidd.studies.radio.timing.slots import layout_as_sent, users_of
from duidd.studies.radio.timing.timeline import SHORTFALL, Timeline, spur_of

_SHIFTS = (0.0, -0.5, 0.5)  # subcarriers; a signal between two of them loses 0.9 dB
_SPAN = 18  # symbols that are transformed together: a slot's worth of starts, and the symbol itself
_WIDEST = 192  # subcarriers of an allocation that are used
_MOST_ANTENNAS, _MOST_GROUPS = 4, 2
_LAGS = 4096  # over the span; a lag is a sixteenth of a prefix


def _replicas(group: Group, timeline: Timeline, number: int, used: slice) -> np.ndarray:
    """The conjugate spectra [stream, DMRS symbol, `_SPAN` bins a subcarrier].

    All layers count: alone, one port of a CDM group looks like the other a quarter of a symbol later.
    """
    layout = layout_as_sent(users_of(group), number, timeline.from_corner)
    pilots = layout.sent()[:, used].transpose(2, 0, 1)
    size = _LAGS // _SPAN
    bodies = scipy.fft.ifft(pilots, size)
    return np.asarray(scipy.fft.fft(bodies, size * _SPAN)[..., : _SPAN * (used.stop - used.start)].conj())


def _spectrum(waveform: TimeSamples, timeline: Timeline, start: float) -> tuple[np.ndarray, float]:
    """Of the span from `start` on, with `_SPAN` bins a subcarrier; and where it really begins."""
    framing = timeline.framing
    first, size = math.floor(start), round(_SPAN * framing.size)
    samples = np.nan_to_num(waveform.read(first, size), nan=0, posinf=0, neginf=0)
    samples = samples[:: 1 if timeline.is_drowned else math.ceil(len(samples) / _MOST_ANTENNAS)]
    samples /= np.abs(samples).max(axis=1, keepdims=True) + np.float32(1e-37)
    samples -= spur_of(samples.T, 1)[:, None]
    samples *= phasors(-timeline.frequency_hz / framing.rate * np.arange(size))
    return scipy.fft.fft(samples), first


def _whitened(heard: np.ndarray) -> np.ndarray:
    """[antenna, bin], with the same power from every direction."""
    grid = heard.reshape(1, len(heard), -1, _SPAN).swapaxes(2, 3)
    return whitening_by_band(grid, np.zeros((1, len(heard))))(grid).swapaxes(2, 3).reshape(heard.shape)


def _add_scores(
    waveform: TimeSamples,
    timeline: Timeline,
    index: int,
    numbers: Sequence[int],
    scores: np.ndarray,
) -> None:
    """`scores` [first number, shift, lag] gain the slot's correlation powers, in units of their mean."""
    framing, schedule = timeline.framing, timeline.schedule
    for group in sorted(schedule.at(index), key=lambda group: -group[0].user.prbs)[:_MOST_GROUPS]:
        own, symbols = schedule.subcarriers(group[0].user), group[0].user.dmrs_symbols
        width = min(own.stop - own.start, _WIDEST)
        used = slice(skipped := (own.stop - own.start - width) // 24 * 12, skipped + width)
        bins = np.arange(_SPAN * width) + _SPAN * (own.start + skipped - 6 * framing.width)
        hypotheses = [replace(timeline, first_number=number) for number in numbers]
        replicas = np.array([_replicas(group, each, each.number(index), used) for each in hypotheses])
        for row, symbol in enumerate(symbols):
            expected = np.array(
                [each.position(index) + framing.bodies(each.number(index))[symbol] for each in hypotheses]
            )
            spectrum, first = _spectrum(waveform, timeline, expected.min())
            alignment = phasors(np.outer(expected - first, bins / (_SPAN * framing.size)))
            matched = (replicas[:, :, row] * alignment[:, None])[:, :, None]
            for place, shift in enumerate(_SHIFTS):
                heard = spectrum.take(bins + round(shift * _SPAN), axis=1, mode="wrap")
                heard = _whitened(heard) if timeline.is_drowned else heard
                lags = scipy.fft.ifft(matched * heard, _LAGS)  # [number, stream, antenna, lag]
                power = np.square(lags.real) + np.square(lags.imag)
                scores[:, place] += np.einsum("nubl,ub->nl", power, 1 / (power.mean(axis=(0, 3)) + 1e-30))


def search(
    waveform: TimeSamples,
    around: Timeline,
    indices: Sequence[int],
    count: int,
    keeps_numbers: bool = False,
) -> list[Timeline]:
    """The `count` likeliest timelines whose slots begin within one slot's length after those of `around`.

    Where the DMRS is the same in every slot, the numbers of `around` win.
    """
    framing = around.framing
    later = range(1 if keeps_numbers else framing.slots_a_frame)
    numbers = [(around.first_number + each) % framing.slots_a_frame for each in later]
    scores = np.zeros((len(numbers), len(_SHIFTS), _LAGS), np.float32)
    for index in indices:
        _add_scores(waveform, around, index, numbers, scores)
    step = _SPAN * framing.size / _LAGS
    scores = scipy.ndimage.uniform_filter1d(scores, 3)  # a channel's paths spread over neighbouring lags
    scores = scores[..., : math.ceil(framing.elapsed(0) / step)]
    found = []
    for _ in range(count):
        number, shift, lag = np.unravel_index(scores.argmax(), scores.shape)
        frequency_hz = around.frequency_hz + _SHIFTS[shift] * framing.spacing_hz
        found.append(
            replace(
                around,
                start=around.start + float(lag) * step,
                first_number=numbers[number],
                frequency_hz=frequency_hz,
            )
        )
        scores[number, :, max(lag - 16, 0) : lag + 16] = 0
    return found


def from_the_beginning(timeline: Timeline) -> Timeline:
    """For `search`: the earliest that a whole slot can begin."""
    return replace(timeline, start=-SHORTFALL * timeline.framing.prefix, anchor=0)
