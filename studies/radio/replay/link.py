"""A recording as a link. Its frames are recorded allocations, with white noise added down to an SNR."""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

from duidd.core.air.air import Use
from duidd.core.air.propagation import Propagation
from duidd.core.air.samples import Harq, Samples
from duidd.core.engines.kernels.engine import KernelEngine
from duidd.core.graph.receiver import Receiver
from duidd.core.graph.weights import Weights
from duidd.core.interfaces.randomness import FrameRandom, Purpose
from duidd.core.link.axis import SNR, Axis
from duidd.core.link.link import Part, Supply, levels_of
from duidd.core.link.uplink import PuschLink
from duidd.core.patterns.pattern import parse_pattern
from duidd.core.scenario.scenario import Scenario
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log, progress
from duidd.core.support.provenance import digest
from duidd.registry.discovery import installed
from duidd.studies.radio.decoding.decoder import Decoded, SlotDecoder
from duidd.studies.radio.decoding.front_end import estimated
from duidd.studies.radio.decoding.processor import Processor
from duidd.studies.radio.grants.cell import Cell, as_recorded
from duidd.studies.radio.replay.archive import Archive, write_archive
from duidd.studies.radio.reports.explanation import Explanation
from duidd.studies.radio.timing.opening import open_slots
from duidd.studies.radio.timing.slots import as_received
from duidd.studies.radio.timing.source import SlotSource
from duidd.studies.support.stamps import link_stamp

_IN_TIME = (Purpose.TRAIN, Purpose.TUNE, Purpose.EVALUATE)  # the thirds of the slots
_USES = {Purpose.TRAIN: "training", Purpose.TUNE: "choosing", Purpose.EVALUATE: "reporting"}
_UNKNOWN = 2  # in `Samples.info_bits`, of a block that has never been decoded


class RecordedLink(PuschLink):
    """It draws nothing itself: each set of grants has a link of its own among the `parts`.

    The scenario's users give the shape by which costs are counted. The recording is decoded when first
    needed.
    """

    def __init__(self, scenario: Scenario, cache_dir: Path, weights: Path, threads: int) -> None:
        """`weights` are of the receiver that finds the slots, who sends in them, and what."""
        super().__init__(as_recorded(scenario), cache_dir)
        self.transmissions, self._stated = 1, scenario
        self._cache_dir, self._weights, self._threads = cache_dir, weights, threads
        self._cell = Cell(self.scenario, cache_dir, functools.partial(_Replay, self))
        self._entries_for = functools.cache(self._choose_entries)

    @functools.cached_property
    def _source(self) -> SlotSource:
        assert self._stated.recording
        return open_slots(self._stated.recording.path, self._stated.recording, self._stated)

    def input_files(self) -> list[Path]:
        return [path for path in (*self._source.files, self._source.schedule.path) if path]

    @property
    def widest_frame(self) -> float:
        schedule = self._source.schedule
        return 12 * schedule.width / self.shape.subcarriers if schedule.path else 1

    @functools.cached_property
    def archive(self) -> Archive:
        if self._stated.interferers:
            log.warning("interferers are not added to a recording, so the scenario's have no effect")
        stem = self._cache_dir / f"recording-{digest([self._stated.describe(paths=False), link_stamp(self)])}"
        if not Archive.exists(stem):
            self._write_archive(stem)
        return Archive(stem, self._source.schedule, self.shape.antennas)

    def _write_archive(self, stem: Path) -> None:
        weights, source, explanation = Weights.load(self._weights), self._source, Explanation()
        receiver = Receiver(parse_pattern(weights.pattern, installed()), self)
        processor = Processor(receiver, weights.values_for(receiver), KernelEngine, True, self._threads)
        decoder = SlotDecoder(source, Cell(self.scenario, self._cache_dir), processor, measure=True)
        decoder.synchronise()
        if source.trouble:
            log.warning("%s", source.trouble)

        def slots() -> Iterator[Decoded]:
            with progress("decoding the recording", source.frames) as advance:
                for decoded in itertools.chain.from_iterable(decoder.batches()):
                    for block in decoded.blocks:
                        explanation.add(decoded.slot, block)
                    yield decoded
                    advance(1)

        def notes() -> list[str]:
            return list(explanation.notes(decoder.trial, bool(source.schedule.path), True))

        write_archive(stem, slots(), source.schedule, notes)

    def prepare(self) -> None:
        self._entries_for(Purpose.EVALUATE, False)

    @functools.cached_property
    def axis(self) -> Axis:
        return Axis(SNR, None, round(10 * math.log10(self.archive.power / self.archive.n0), 2))

    @functools.cached_property
    def _thirds(self) -> dict[Purpose, list[int]]:
        entries = self.archive.entries
        slots = sorted({entry.slot for entry in entries})
        if len(slots) < len(_IN_TIME):
            raise InputError(
                f"the recording has {len(slots)} slots with blocks, and needs 3 at least, since its thirds "
                "are for training, choosing and reporting"
            )
        third_of = {slot: len(_IN_TIME) * place // len(slots) for place, slot in enumerate(slots)}
        thirds = defaultdict(list)
        for number, entry in enumerate(entries):
            thirds[_IN_TIME[third_of[entry.slot]]].append(number)
        log.info(
            "the recording has %d slots at an SNR of %.1f dB; results are of the last third, from slot %d on",
            *(len(slots), self.axis.ceiling, entries[thirds[Purpose.EVALUATE][0]].slot),
        )
        for note in self.archive.notes:
            log.warning("as recorded, %s", note)
        if self.archive.left_out:
            log.info("%d blocks are left out, as retransmissions or beside one", self.archive.left_out)
        if self.archive.absent and self._source.schedule.path:
            log.info("%d granted blocks show no DMRS; they count like any other", self.archive.absent)
        elif self.archive.absent:
            log.warning(
                "%d blocks fail and show no DMRS, so they are taken as not sent. If they were, the BLER is "
                "too low: give the grants",
                self.archive.absent,
            )
        return thirds

    def _choose_entries(self, purpose: Purpose, known_bits: bool) -> np.ndarray:
        numbers, entries = self._thirds[purpose], self.archive.entries
        if known_bits:
            sizes = [size for number in numbers for size in entries[number].sizes]
            numbers = [number for number in numbers if entries[number].is_known]
            failing = (
                f"{sizes.count(0)} of the {len(sizes)} blocks for {_USES[purpose]} fail their CRC as recorded"
            )
            if not numbers:
                raise InputError(f"this needs the bits that were sent, but {failing}")
            if sizes.count(0) or purpose == Purpose.TRAIN:
                log.info("%s%s", failing, ", so their slots are left out" * (0 in sizes))
        return np.array(numbers)

    def supply(self, purpose: Purpose) -> Supply:
        numbers = self._entries_for(purpose, False)
        return Supply(len(numbers), len({self.archive.entries[number].slot for number in numbers}))

    def parts(self, purpose: Purpose, numbers: np.ndarray, known_bits: bool = False) -> list[Part]:
        """A part's frame number is an entry of the archive, plus their count for each earlier use of it."""
        own, entries = self._entries_for(purpose, known_bits), self.archive.entries
        alike = defaultdict(list)
        for use, place in zip(*np.divmod(numbers, len(own)), strict=True):
            entry = entries[own[place]]
            group = self.archive.group(entry)
            link = self._cell.link_for(group, as_received(group, entry.number, entry.from_corner))
            alike[link].append(use * len(entries) + own[place])
        return [Part(link, np.array(frames)) for link, frames in alike.items()]


class _Replay(PuschLink):
    """The recorded allocations that have one set of grants."""

    def __init__(self, recording: RecordedLink, *arguments: Any) -> None:
        self._recording = recording
        super().__init__(*arguments)

    def _entries(self, numbers: np.ndarray) -> list[Any]:
        entries = self._recording.archive.entries
        return [entries[number % len(entries)] for number in numbers]

    def origins(self, numbers: np.ndarray) -> np.ndarray:
        return np.array([entry.slot for entry in self._entries(numbers)])

    def _added_noise(self, levels: np.ndarray) -> np.ndarray:
        """Its power in the file's units."""
        archive, ceiling = self._recording.archive, self._recording.axis.ceiling
        return np.asarray(archive.n0 * (10 ** ((ceiling - levels).clip(min=0) / 10) - 1))

    def draw_numbered(
        self,
        seed: int,
        purpose: Purpose,
        numbers: np.ndarray,
        level: float | tuple[float, float] | np.ndarray,
        way: Propagation | None = None,
        harq: Harq | None = None,
    ) -> Samples:
        random, entries = functools.partial(FrameRandom._of, seed, purpose, numbers), self._entries(numbers)
        recorded, payloads = zip(*map(self._recording.archive.read, entries), strict=True)
        deviations = np.sqrt(self._added_noise(levels_of(level, random(Use.LEVEL))))
        deviations = (deviations * [entry.gain for entry in entries]).astype(np.float32)
        grids = np.stack(recorded)
        grids += random(Use.NOISE).complex_normal(*grids.shape[1:]) * deviations[:, None, None, None]
        info_bits, code_bits = self._sent_bits(payloads)
        return replace(
            estimated(self, list(grids), [None] * len(grids))[0], info_bits=info_bits, code_bits=code_bits
        )

    def _sent_bits(self, payloads: Sequence[list[np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        """Of `payloads` [frame][user]."""
        is_known = np.array([[len(bits) > 0 for bits in own] for own in payloads])
        by_user = [
            np.stack([own[user] if len(own[user]) else np.zeros(size, np.uint8) for own in payloads])
            for user, size in enumerate(self.payloads)
        ]
        info_bits, code_bits = self.encode(by_user, np.zeros(is_known.shape, int))
        info_bits[~is_known] = _UNKNOWN
        return info_bits, code_bits

    def bit_errors(self, info_llr: np.ndarray, samples: Samples) -> np.ndarray:
        """A block is wrong if its CRC fails. Where its bits are unknown, the LLRs say how many are wrong."""
        assert samples.info_bits is not None
        info_llr, errors = np.asarray(info_llr), super().bit_errors(info_llr, samples)
        for user, block in enumerate(self.blocks):
            payload, crc_holds = block.payload(info_llr[:, user]), block.crc_holds(info_llr[:, user])
            is_unknown = samples.info_bits[:, user, 0] == _UNKNOWN
            expected = np.ceil(expit(-np.abs(payload)).sum(axis=1)).clip(min=1)
            is_good = crc_holds & (payload > 0).any(axis=1)  # zeros pass, also if nothing was heard
            counted = np.maximum(errors[:, user], ~crc_holds)
            errors[:, user] = np.where(is_unknown, expected * ~is_good, counted)
        return errors
