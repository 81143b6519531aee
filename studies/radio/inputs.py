"""The two kinds of input of `receive`: a capture of the paper's link, and a recording of the uplink."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.graph.observer import Trace
from duidd.core.scenario.scenario import Recording, Scenario
from duidd.core.support.errors import InputError
from duidd.core.support.files.formats import ARRAY_SUFFIXES
from duidd.core.support.progress import log
from duidd.studies.radio.decoding.decoder import SlotDecoder
from duidd.studies.radio.decoding.processor import Processor
from duidd.studies.radio.formats.capture import read_capture, samples_in
from duidd.studies.radio.formats.opening import Source
from duidd.studies.radio.grants.cell import Cell, as_recorded
from duidd.studies.radio.reports.summary import Summary
from duidd.studies.radio.reports.table import arrays_of
from duidd.studies.radio.timing.opening import open_slots
from duidd.studies.support.threads import thread_map

Batches = Iterator[dict[str, np.ndarray]]  # each array is [frame, …]


class Input(ABC):
    """Opening it is quick.

    Attributes:
        scenario: As the receiver is to see it.
        files: All that it is read from.
        suffixes: The formats in which its results can be written.
        summary: Of the transport blocks so far, if it has any.
    """

    scenario: Scenario
    files: list[Path]
    suffixes: tuple[str, ...] = ARRAY_SUFFIXES
    summary: Summary | None = None

    @abstractmethod
    def start(self, processor: Processor) -> tuple[int, Batches]:
        """About how many frames it has, and their results."""

    def conclude(self, processor: Processor) -> dict[str, Any]:
        """After the last batch: says what went wrong, and gives the fields that it adds to `Received`."""
        return {}


class CaptureInput(Input):
    """Frames with their channel. Every stage's LLRs come out."""

    def __init__(self, source: Source, scenario: Scenario) -> None:
        if not isinstance(source, Mapping) and len(source) != 1:
            raise InputError("a capture of the paper's link is one file")
        self.scenario, self.files = scenario, [] if isinstance(source, Mapping) else list(source)
        self._source = source if isinstance(source, Mapping) else source[0]

    def start(self, processor: Processor) -> tuple[int, Batches]:
        capture, link = read_capture(self._source, processor.receiver), processor.receiver.link
        batch, threads = processor.batching(processor.threads)
        if link.estimated and capture.err_var is None:
            log.info("the capture has no err_var, so its channel is taken as exact")

        def receive(start: int) -> dict[str, np.ndarray]:
            samples, trace = samples_in(capture, slice(start, start + batch), link.shape), Trace()
            info_llr = np.asarray(processor.run(link, samples, trace).info)
            arrays = {"info_llr": info_llr, "info_bits": (info_llr > 0).view(np.uint8)}
            for number, stage in enumerate(trace.history, 1):
                arrays[f"stage{number}.detector_llr"] = stage.extrinsic
                if number < len(trace.history):
                    arrays[f"stage{number}.decoder_llr"] = stage.posterior
            return arrays

        return len(capture.y), thread_map(receive, range(0, len(capture.y), batch), threads)


class RecordingInput(Input):
    """Time samples or grids, with their grants. Transport blocks come out."""

    suffixes = (*ARRAY_SUFFIXES, ".csv")
    summary: Summary

    def __init__(self, source: Source, keys: Recording, scenario: Scenario, cache_dir: Path) -> None:
        self._slots = open_slots(source, keys, scenario)
        self.scenario = as_recorded(scenario, self._slots.tells_channel)
        self.files = [path for path in (*self._slots.files, keys.grants) if path]
        self._cell, self.summary = Cell(self.scenario, cache_dir), Summary()

    def start(self, processor: Processor) -> tuple[int, Batches]:
        self._decoder = SlotDecoder(self._slots, self._cell, processor, measure=True)
        self._decoder.synchronise()
        return self._slots.frames, self._batches()

    def _batches(self) -> Batches:
        for slots in self._decoder.batches():
            for slot in slots:
                self.summary.add(slot)
            yield arrays_of(slots, self._slots.schedule.largest_payloads)

    def conclude(self, processor: Processor) -> dict[str, Any]:
        summary, slots, schedule = self.summary, self._slots, self._slots.schedule
        if not summary.blocks + summary.absent:
            raise InputError("the recording has no whole slot with a grant")
        if not summary.blocks:
            log.warning("%s", slots.trouble or "no DMRS was found in any slot")
        else:
            has_irc = any(step.place.noise_refined for step in processor.receiver.steps)
            for note in summary.explanation.notes(self._decoder.trial, bool(schedule.path), has_irc):
                log.warning("%s", note)
        return {
            **summary.against_log,
            "log_shift": schedule.label(0) if schedule.path else None,
            "blocks": summary.blocks,
            "crc_failures": summary.failures,
            "absent": summary.absent,
            "start_sample": slots.start_sample,
            "first_slot": slots.first_slot,
            "frequency_offset_hz": summary.frequency_offset_hz
            if summary.blocks
            else slots.frequency_offset_hz,
        }
