"""Why a recording's pilots do not fit its scenario, and what would make them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.fft

from duidd.core.interfaces.recording import TimeSamples
from duidd.core.interfaces.shape import SLOT_SYMBOLS
from duidd.core.nr.config import User
from duidd.core.nr.low_papr import GROUPS
from duidd.core.nr.sequences import gold
from duidd.studies.radio.grants.schedule import Schedule
from duidd.studies.radio.timing import acquisition
from duidd.studies.radio.timing.presence import evidence_of, is_convincing, total_surprise
from duidd.studies.radio.timing.slots import Allocation, Slot, allocations_of, layout_as_sent
from duidd.studies.radio.timing.timeline import Timeline, read_slots

_CELLS = 1008
_SLOTS, _MOST_PILOTS = 4, 144  # that are looked at
_CLEAR = 20.0  # a correlation's power over that of chance, among a few million tries
NO_MATCH = (
    "no other cell identity, carrier frequency or sample rate matches, nor does exchanging I and Q. Check "
    "the "
    "allocation, the DMRS and that anything was sent"
)
_SWAPPED = "it matches with I and Q exchanged, so conjugate the samples"


class _Conjugated(TimeSamples):
    """With I and Q exchanged, but for a constant phase."""

    def __init__(self, original: TimeSamples) -> None:
        super().__init__(original.name, original.antennas, original.runs, original.files)
        self._original = original

    def piece(self, run: int, first: int, count: int) -> np.ndarray:
        return self._original.read(self.runs[run].start + first, count).conj()


def _steps(values: np.ndarray, distance: int) -> np.ndarray:
    """The phase from each subcarrier of [antenna, symbol, subcarrier] to the one so far above.

    It is the step of the sequence, times a constant that the timing gives.
    """
    products = (values[..., distance:] * values[..., :-distance].conj()).sum(axis=0)
    return np.asarray(products / (np.abs(products) + 1e-37))


def _pilot_steps(user: User, number: int) -> tuple[int, np.ndarray]:
    """The distance of neighbouring pilots, and the first DMRS symbol's steps on the allocation."""
    distance = 2 if user.dmrs.config_type == 1 else 1
    return distance, _steps(layout_as_sent((user,), number, False).sent()[None, 0, :, 0], distance)


def _of_every_cell(user: User, number: int, pilots: np.ndarray) -> np.ndarray:
    """[identity, pilot] on these subcarriers of the first DMRS symbol, at a power of 2."""
    if user.transform_precoding:  # with hopping, one of these matches in each slot
        layout = layout_as_sent((user,), number, False)
        others = [replace(layout, streams=((0, each, "neither"),)) for each in range(GROUPS)]
        return np.array([each.sent()[0, each.subcarriers(0)[: len(pilots)], 0] for each in others])
    skipped = 12 // (user.dmrs.config_type + 1) * user.n_start_bwp
    time = SLOT_SYMBOLS * number + user.dmrs_symbols[0] + 1
    seeds = [2**17 * time * (2 * cell + 1) + 2 * cell + user.dmrs.n_scid for cell in range(_CELLS)]
    bits = np.array([gold(seed, 2 * (skipped + len(pilots)))[2 * skipped :] for seed in seeds])
    return np.asarray((1 - 2 * bits.astype(np.float32)).view(np.complex64))


def other_cell(symbols: np.ndarray, user: User, slots_a_frame: int) -> str | None:
    """`symbols` are the user's subcarriers [antenna, symbol, subcarrier], in no known place of a slot."""
    distance, _ = _pilot_steps(user, 0)
    pilots = layout_as_sent((user,), 0, False).subcarriers(0)[:_MOST_PILOTS]
    firsts = np.flatnonzero(np.diff(pilots) == distance)
    heard = _steps(symbols, distance)[:, pilots[firsts]]
    most, best = _CLEAR * len(firsts), user.dmrs_sequence[0]
    for number in range(slots_a_frame):
        sequences = _of_every_cell(user, number, pilots)
        powers = np.abs((sequences[:, firsts] * sequences[:, firsts + 1].conj() / 2) @ heard.T) ** 2
        if powers.max() > most:
            most, best = powers.max(), int(powers.max(axis=1).argmax())
    if best == user.dmrs_sequence[0]:
        return None
    key = "pusch.dmrs.n_id" if user.dmrs.n_id else "pusch.carrier.n_cell_id"
    if user.transform_precoding:
        return f"it matches the sequence group {best}, so check {key} and the DMRS's hopping"
    return f"it matches the cell identity {best}, so set {key} = {best}"


def _other_dmrs(slots: list[Slot], schedule: Schedule) -> str | None:
    """The first user's pilots on other symbols, ports or types."""
    for slot in slots:
        grant = slot.grants[0]
        changes: list[dict[str, Any]] = [{"n_scid": 1 - grant.user.dmrs.n_scid}]
        changes += [{"config_type": 3 - grant.user.dmrs.config_type}]
        changes *= not grant.user.transform_precoding  # which has neither choice
        changes += [{"dmrs_port_set": (port,)} for port in range(4)]
        changes += [{"symbols": (each,)} for each in grant.user.symbols]
        for change in changes:
            dmrs = grant.user.dmrs.model_copy(
                update={"dmrs_port_set": grant.user.ports[:1], "num_cdm_groups_without_data": 2} | change
            )
            other = replace(grant, user=grant.user.model_copy(update={"dmrs": dmrs, "num_layers": 1}))
            if evidence_of([Allocation.of(slot, (other,), schedule)])[0].surprise[0] > 2 * _CLEAR:
                ((key, value),) = change.items()
                typed = list(value) if isinstance(value, tuple) else value
                return f"pilots match with pusch.dmrs.{key} = {typed}"
    return None


def of_grids(slots: list[Slot], schedule: Schedule, slots_a_frame: int) -> str:
    mirrored = [replace(slot, grid=slot.grid.conj()) for slot in slots]
    if is_convincing(evidence_of(allocations_of(mirrored, schedule))):
        return _SWAPPED
    first = allocations_of(slots[:1], schedule)[0]
    user = first.group[0].user
    own = (slots[0].part(user, schedule) * first.gain).astype(np.complex64)
    found = other_cell(own, user, slots_a_frame) or _other_dmrs(slots[:1], schedule)
    return found or "no other cell identity, DMRS port or symbol matches either, so the slots may be empty"


class Doctor:
    """For a waveform. The prefixes show the symbols' rate and timing even where no pilot is recognised."""

    def __init__(self, waveform: TimeSamples, timeline: Timeline) -> None:
        self._waveform, self._timeline, self._schedule = waveform, timeline, timeline.schedule
        self._indices = list(timeline.granted(0, waveform.length)[:_SLOTS])
        self._user = self._schedule.at(self._indices[0])[0][0].user
        self._first = max(round(timeline.position(self._indices[0])), 0)
        samples = np.nan_to_num(
            waveform.read(self._first, round(timeline.nominal(_SLOTS))), nan=0, posinf=0, neginf=0
        )
        samples /= np.abs(samples).max() + np.float32(1e-37)
        self._samples = samples - samples.mean(axis=1, keepdims=True)

    def _match(self, waveform: TimeSamples, timeline: Timeline) -> float:
        """The surprise of the pilots at their likeliest place, or 0 if it does not convince."""
        (found,) = acquisition.search(waveform, acquisition.from_the_beginning(timeline), self._indices, 1)
        evidence = evidence_of(allocations_of(read_slots(waveform, found, self._indices), self._schedule))
        return total_surprise(evidence) if is_convincing(evidence) else 0

    def _rates(self) -> Iterator[float]:
        """A prefix repeats samples one symbol later, and a DMRS on every other subcarrier half as late."""
        spectra = np.abs(scipy.fft.fft(self._samples, 2 * self._samples.shape[1])) ** 2
        similarity = np.abs(scipy.fft.ifft(spectra.sum(axis=0)))[: min(2**15, self._samples.shape[1] // 4)]
        similarity[: 6 * self._schedule.width] = 0
        spacing_hz, lag = self._timeline.framing.spacing_hz, int(similarity.argmax())
        usual = (1.92e6 * factor for factor in (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128))
        near = [
            rate
            for rate in usual
            if any(abs(rate / (lag * spacing_hz * each + 1) - 1) < 0.01 for each in (1, 2))
        ]
        yield from dict.fromkeys([*near, lag * spacing_hz, 2 * lag * spacing_hz])

    def _by_prefixes(self) -> Timeline:
        """Its symbols fall on the recording's, though its slots need not."""
        framing = self._timeline.framing
        size, prefix = round(framing.size), max(round(framing.prefix), 1)
        products = (self._samples[:, size:] * self._samples[:, :-size].conj()).sum(axis=0)
        sums = np.convolve(products, np.ones(prefix), "valid")
        lags = np.arange(round(framing.elapsed(0)))
        starts = np.rint(
            [framing.elapsed(0, slot) + framing.bodies(slot) - prefix for slot in range(_SLOTS)]
        ).astype(int)
        folded = np.pad(sums, (0, starts.max() + len(lags)))[starts.reshape(-1, 1) + lags].sum(axis=0)
        lag = int(np.abs(folded).argmax())
        frequency_hz = float(np.angle(folded[lag])) / (2 * np.pi) * framing.spacing_hz
        return replace(self._timeline, start=self._first + lag, anchor=0, frequency_hz=frequency_hz)

    def _symbols(self, timeline: Timeline, width: int) -> np.ndarray:
        """[antenna, symbol, subcarrier] of a carrier of this width."""
        wide = replace(timeline, framing=replace(timeline.framing, width=width))
        symbols = np.concatenate(
            [slot.grid for slot in read_slots(self._waveform, wide, range(-1, _SLOTS - 1))], 1
        )
        return np.asarray(symbols / (np.abs(symbols).max() + np.float32(1e-37)))

    def frequency_offset_hz(self) -> float | None:
        """If the first user's pilots lie on other subcarriers than the scenario says."""
        timeline, framing = self._by_prefixes(), self._timeline.framing
        width = int(framing.size // 12)
        symbols, most, place = self._symbols(timeline, width), _CLEAR, None
        for number in range(framing.slots_a_frame):
            distance, expected = _pilot_steps(self._user, number)
            heard = scipy.fft.fft(_steps(symbols, distance), 12 * width)
            powers = np.abs(scipy.fft.ifft(heard * scipy.fft.fft(expected, 12 * width).conj())) ** 2
            if (power := powers.max() / np.count_nonzero(expected)) > most:
                most, place = power, int(powers.max(axis=0).argmax())
        if place is None:
            return None
        shift = place - 6 * (width - framing.width) - self._schedule.subcarriers(self._user).start
        return float(timeline.frequency_hz + shift * framing.spacing_hz)

    def cause(self) -> str | None:
        """The other setting with which the pilots match best, if there is one."""
        timeline, framing = self._timeline, self._timeline.framing
        if not self._samples.any():
            return "its first samples are all zero"
        matches = {_SWAPPED: self._match(_Conjugated(self._waveform), timeline)}
        for rate in self._rates():
            other = replace(framing, rate=rate)
            if other.size >= 12 * framing.width and abs(rate / framing.rate - 1) > 1e-4:
                advice = (
                    f"it matches at a sample rate of {rate:,.0f} Hz (--sample-rate), or at a subcarrier "
                    f"spacing of {framing.spacing_hz * framing.rate / rate / 1e3:.4g} kHz"
                )
                matches[advice] = self._match(self._waveform, replace(timeline, framing=other))
        best = max(matches, key=matches.__getitem__) if any(matches.values()) else None
        if best == _SWAPPED:
            return best
        own = self._symbols(self._by_prefixes(), framing.width)[..., self._schedule.subcarriers(self._user)]
        return other_cell(own, self._user, framing.slots_a_frame) or best


def tried(readings: Sequence[Timeline], user: User, start_is_stated: bool) -> str:
    framing = readings[0].framing
    return (
        f"the DMRS of cell {user.dmrs_id} on the symbols {list(user.dmrs_symbols)} was looked for at "
        f"{framing.rate:,.0f} samples a second and {framing.spacing_hz / 1e3:g} kHz, "
        f"{'at the stated start' if start_is_stated else 'at every start'}, in every slot number, and up to "
        f"{0.75 * framing.spacing_hz / 1e3:g} kHz off the carrier frequency"
    )
