"""A simulated recording: a scenario's slots as time samples, with their grants and payloads."""

import csv
import io
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from duidd.core.air.air import Use
from duidd.core.interfaces.randomness import FrameRandom, Purpose
from duidd.core.maths.offsets import phasors
from duidd.core.nr.ofdm import Framing
from duidd.core.scenario.scenario import Scenario
from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.core.support.files.datatypes import DATA, META, Datatype
from duidd.core.support.progress import log, progress
from duidd.studies.radio.grants.cell import Cell
from duidd.studies.radio.grants.schedule import Group, Schedule
from duidd.studies.radio.reports.table import hexadecimal
from duidd.studies.radio.timing.slots import layout_as_sent, users_of

_HEADROOM = 8.0  # of an integer's full scale over the users' and the noise's RMS
_GROUPS_A_SLOT = 64
_GRANT_KEYS = ("n_rnti", "n_start_bwp", "n_size_bwp", "tb.mcs_index", "dmrs.dmrs_port_set")


class Radio(NamedTuple):
    """How the samples are taken."""

    framing: Framing
    datatype: Datatype
    start_sample: int
    frequency_offset_hz: float


class Files(NamedTuple):
    meta: Path
    data: Path
    grants: Path
    payloads: Path

    @classmethod
    def named(cls, out: Path) -> "Files":
        if out.suffix.lower() == ".sigmf":
            raise InputError(f"{out}: a recording is written as a pair of files; end its name in {META}")
        stem = out.with_suffix("") if out.suffix.lower() in (META, DATA) else out
        return cls(*(Path(f"{stem}{ending}") for ending in (META, DATA, ".grants.csv", ".payloads.csv")))


def usual_framing(scenario: Scenario, schedule: Schedule, rate: float | None) -> Framing:
    spacing_hz = scenario.settings.subcarrier_spacing_hz
    usual = spacing_hz * 2 ** max(7, (13 * schedule.width - 1).bit_length())
    framing = Framing(spacing_hz, rate or usual, scenario.settings.carrier_hz, schedule.width)
    if (
        abs(framing.size / 128 - round(framing.size / 128)) > 1e-9
        or not 12 * schedule.width <= framing.size <= 2**17
    ):
        raise InputError(
            f"the sample rate must be a multiple of 128 subcarrier spacings that covers the carrier, such "
            f"as {usual:,.0f}"
        )
    return framing


class Recorder:
    def __init__(
        self, scenario: Scenario, cache_dir: Path, schedule: Schedule, radio: Radio, snr_db: float, seed: int
    ) -> None:
        assert scenario.pusch
        self._cell, self._schedule, self._radio, self._seed = Cell(scenario, cache_dir), schedule, radio, seed
        self._first_number = scenario.pusch.users[0].carrier.slot_number
        self._antennas, self._is_impaired = scenario.settings.antennas, bool(scenario.impairments)
        self._n0 = np.array([10 ** (-snr_db / 10)], np.float32)
        self._description = f"Simulated by duidd: {scenario.name} at {snr_db:g} dB"
        self._to_resend: dict[int, np.ndarray] = {}  # by `Grant.block`
        self._grants: list[list[object]] = [
            ["slot", *_GRANT_KEYS, *["rv", "new_data"] * (schedule.cycle > 1)]
        ]
        self._payloads: list[list[object]] = [["slot", "n_rnti", "payload"]]
        self.blocks = 0

    def _random(self, frame: int, use: int) -> FrameRandom:
        return FrameRandom(self._seed, Purpose.EVALUATE, frame, 1, use)

    def _send(self, index: int, place: int, number: int, group: Group, grid: np.ndarray) -> np.ndarray:
        """The group's part of the `grid`, with its signal and its interferers, behind any impairments."""
        link = self._cell.link_for(group, layout_as_sent(users_of(group), number, False))
        frame = index * _GROUPS_A_SLOT + place
        bits, payloads = self._random(frame, Use.BITS), []
        for grant, size in zip(group, link.payloads, strict=True):
            user, payload = grant.user, self._to_resend.pop(grant.block, bits.bits(size))
            if grant.later:
                self._to_resend[grant.block] = payload
            payloads.append(payload)
            ports = " ".join(map(str, user.ports))
            row = [index, user.n_rnti, user.n_start_bwp, user.prbs, user.tb.mcs_index, ports]
            self._grants.append([*row, user.rv_sequence[0], int(grant.is_new)][: len(self._grants[0])])
            self._payloads.append([index, user.n_rnti, hexadecimal(payload[0])])
        self.blocks += len(group)
        code_bits = link.encode(payloads, np.zeros((1, len(group)), int), bits)[1]
        way = link.screen(self._seed, Purpose.EVALUATE, np.array([frame]))[0]
        arriving = link.air.without_noise(code_bits, way, self._n0, self._random(frame, Use.INTERFERENCE))
        return np.asarray(link.air.impaired(arriving + grid, self._random(frame, Use.PILOT_NOISE))[0])

    def _noise(self, piece: int, *shape: int) -> np.ndarray:
        return np.asarray(self._random(piece, Use.NOISE).complex_normal(*shape)[0] * self._n0[0] ** 0.5)

    def _waveform(self, slots: int) -> Iterator[np.ndarray]:
        """[antenna, sample], a slot at a time, after the silence before the first.

        Impairments act on the noise too, so with them it is added on the carrier's grid, and not in time.
        """
        framing = self._radio.framing
        length, pieces = round(framing.elapsed(0)), itertools.count()
        for start in range(0, self._radio.start_sample, length):
            yield self._noise(next(pieces), self._antennas, min(length, self._radio.start_sample - start))
        for index in range(slots):
            number = (self._first_number + index) % framing.slots_a_frame
            grid = np.zeros((self._antennas, 14, 12 * framing.width), np.complex64)
            if self._is_impaired:
                grid += self._noise(next(pieces), *grid.shape)
            for place, group in enumerate(self._schedule.at(index)):
                own = self._schedule.subcarriers(group[0].user)
                grid[..., own] = self._send(index, place, number, group, grid[..., own])
            samples = framing.modulate(grid, number)
            yield samples if self._is_impaired else samples + self._noise(next(pieces), *samples.shape)

    def write(self, files: Files, slots: int) -> None:
        radio, done, clipped = self._radio, 0, 0
        full_scale = _HEADROOM * float(
            np.sqrt(self._n0[0] + 12 * radio.framing.width / radio.framing.size * self._schedule.columns)
        )
        with atomic.together():
            with (
                atomic.replacing(files.data) as partial,
                partial.open("wb") as file,
                progress("recording", slots) as advance,
            ):
                for samples in self._waveform(slots):
                    samples *= phasors(
                        radio.frequency_offset_hz / radio.framing.rate * (done + np.arange(samples.shape[1]))
                    )
                    parts, beyond = _stored(samples, radio.datatype, full_scale)
                    file.write(parts.tobytes())
                    done, clipped = done + samples.shape[1], clipped + beyond
                    advance(1)
            atomic.write_text(files.meta, json.dumps(self._meta(), indent=1) + "\n")
            atomic.write_text(files.payloads, _as_csv(self._payloads))
            given = self._schedule.path
            if not (given and files.grants.exists() and given.samefile(files.grants)):
                with atomic.replacing(files.grants) as partial:
                    partial.write_bytes(given.read_bytes() if given else _as_csv(self._grants).encode())
        if clipped > 1e-5 * done:
            log.warning(
                "%d values were beyond the range of %s, and are clipped", clipped, radio.datatype.name
            )

    def _meta(self) -> dict[str, object]:
        framing = self._radio.framing
        head = {
            "datatype": self._radio.datatype.name,
            "sample_rate": framing.rate,
            "num_channels": self._antennas,
        }
        head |= {"version": "1.2.0", "recorder": "duidd", "description": self._description}
        capture = {"core:sample_start": 0} | (
            {"core:frequency": framing.carrier_hz} if framing.carrier_hz else {}
        )
        return {
            "global": {f"core:{key}": value for key, value in head.items()},
            "captures": [capture],
            "annotations": [],
        }


def _stored(samples: np.ndarray, datatype: Datatype, full_scale: float) -> tuple[np.ndarray, int]:
    """The parts as the file has them, and how many were clipped."""
    parts = np.ascontiguousarray(samples.T).view(np.float32)
    if datatype.part.kind == "f":
        return parts.astype(datatype.part), 0
    bounds = np.iinfo(datatype.part)
    half = (bounds.max - bounds.min + 1) / 2
    levels = np.rint(parts.astype(float) * (half / full_scale) + (half - 0.5) * (datatype.part.kind == "u"))
    clipped = int(np.count_nonzero((levels < bounds.min) | (levels > bounds.max)))
    return levels.clip(bounds.min, bounds.max).astype(datatype.part), clipped


def _as_csv(rows: list[list[object]]) -> str:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
    return text.getvalue()
