"""`receive` and `record`."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from duidd.api.common import Common, Context, check_seed
from duidd.core.scenario.scenario import Recording, Scenario
from duidd.core.support import limits
from duidd.core.support.errors import InputError, require_range
from duidd.core.support.files import atomic
from duidd.core.support.files.formats import ARRAY_SUFFIXES, output_format, write_arrays
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.core.support.progress import log, progress
from duidd.studies.reception.capture import read_capture, receive_capture
from duidd.studies.reception.outputs import Results
from duidd.studies.reception.recorder import Files, Radio, Recorder, usual_framing
from duidd.studies.reception.site import Site
from duidd.studies.recordings.cell import Cell, as_recorded
from duidd.studies.recordings.decoding import Decoder
from duidd.studies.recordings.grants import Schedule
from duidd.studies.recordings.opening import Source, open_recording
from duidd.studies.recordings.waveforms import Datatype
from duidd.studies.reports import plots
from duidd.studies.setup.scenarios import ScenarioLike, load_scenario
from duidd.studies.setup.shipped import ANY_UPLINK

PathLike = str | Path


@dataclass(frozen=True)
class Received:
    """The result of `receive`. What only the 5G uplink or only time samples have is None elsewhere.

    Attributes:
        frames: The frames or slots that were received.
        out, plot: The files that were written.
        arrays: What an array file holds. Payloads of over 256 MiB are in the file alone.
        blocks, crc_failures: Transport blocks that were sent, and those of them that failed.
        absent: Blocks in which nothing was sent. They count in neither of the two above.
        start_sample, first_slot: The first whole slot's place in the file, and its number in the radio frame.
        frequency_offset_hz: Of the recording: the mean over its blocks.
        seconds: Of reading and decoding, after the slots were found.
    """

    pattern: str
    frames: int
    out: str | None
    arrays: dict[str, np.ndarray] = field(repr=False, metadata={"json": False})
    blocks: int | None = None
    crc_failures: int | None = None
    absent: int | None = None
    start_sample: int | None = None
    first_slot: int | None = None
    frequency_offset_hz: float | None = None
    seconds: float = 0
    plot: str | None = None


@dataclass(frozen=True)
class Recorded:
    """The result of `record`: the paths of its files, and what they hold."""

    out: str
    grants: str
    payloads: str
    slots: int
    blocks: int
    sample_rate: float
    snr_db: float


def _path(given: PathLike | None) -> Path | None:
    return None if given is None else Path(given).expanduser()


def _require_apart(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    for out in (out for out in outputs if out and out.exists()):
        if any(each and each.exists() and out.samefile(each) for each in inputs):
            raise InputError(f"{out} is the capture itself, or its grants; give the output another name")


@numbers_as_typed
def receive(
    scenario: ScenarioLike,
    capture: PathLike | Sequence[PathLike] | Mapping[str, Any] | None = None,
    pattern: str | None = None,
    *,
    weights: PathLike | None = None,
    out: PathLike | None = None,
    sample_rate: float | None = None,
    grants: PathLike | None = None,
    start_sample: int | None = None,
    datatype: str | None = None,
    plot: PathLike | None = None,
    early_exit: bool | None = None,
    **common: Unpack[Common],
) -> Received:
    """Run a receiver on your own samples.

    Args:
        capture: A file, one file for each antenna, or a dictionary of arrays. By default the scenario's
            `[recording]`.
        pattern, weights: The receiver. With neither, an uplink takes the shipped `pusch-any`.
        out: An .npz, .mat or .h5 file; or on the uplink a .csv file with a row for each transport block.
        sample_rate: In Hz, of time samples that do not state it.
        grants: A CSV file with a row for each transport block that was sent.
        start_sample: Where the first whole slot begins, in place of a search for it.
        datatype: Of a raw file whose ending does not tell, by SigMF's name, such as `ci16_le`.
        plot: A picture of the constellations, the channel and the SINR over time.
        early_exit: By default it is on for the uplink, and off for the paper's link.
    """
    context, out, plot = Context(common), _path(out), _path(plot)
    loaded = load_scenario(scenario, context.overrides)
    require_range("sample_rate", sample_rate, 1e3, 1e11)
    require_range("start_sample", start_sample, 0, 2**62)
    settings: dict[str, Any] = {
        "sample_rate": sample_rate,
        "grants": _path(grants),
        "start_sample": start_sample,
        "datatype": datatype,
    }
    source: Source
    if capture is None and loaded.recording:
        source = loaded.recording.path
        settings = {
            key: getattr(loaded.recording, key) if value is None else value for key, value in settings.items()
        }
    elif capture is None:
        raise InputError("give the file to receive, or a scenario with a [recording] table")
    elif isinstance(capture, Mapping):
        source = capture
    else:
        source = [
            Path(each).expanduser() for each in ([capture] if isinstance(capture, str | Path) else capture)
        ]
    if out:
        atomic.require_writable(out)
    if loaded.pusch:
        named = pattern, ANY_UPLINK if pattern is None and weights is None else weights
        return _receive_slots(
            context,
            loaded,
            source,
            named,
            Recording.model_construct(**settings),
            out,
            plot,
            early_exit is not False,
        )
    for key in (key for key, value in (settings | {"plot": plot}).items() if value is not None):
        raise InputError(f"time samples need a scenario with a [pusch] table, and so does '{key}'")
    if not isinstance(source, Mapping) and len(source) != 1:
        raise InputError("a capture of the paper's link is one file")
    bench = context.bench(loaded)
    receiver, values = context.receiver(bench, pattern, weights)
    if out:
        output_format(out, *ARRAY_SUFFIXES)
        _require_apart([out], [] if isinstance(source, Mapping) else source)
    given = read_capture(source if isinstance(source, Mapping) else source[0], receiver)
    began = time.perf_counter()
    arrays = receive_capture(bench, receiver, values, given, bool(early_exit))
    result = Received(
        str(receiver.pattern),
        len(given.y),
        str(out) if out else None,
        arrays,
        seconds=time.perf_counter() - began,
    )
    if out:
        with atomic.keeping(result):
            write_arrays(out, arrays)
    return result


def _receive_slots(
    context: Context,
    scenario: Scenario,
    source: Source,
    named: tuple[str | None, PathLike | None],
    keys: Recording,
    out: Path | None,
    plot: Path | None,
    early_exit: bool,
) -> Received:
    schedule = Schedule(scenario, keys.grants)
    recorded = open_recording(source, scenario, schedule, keys.sample_rate, keys.datatype, keys.start_sample)
    _require_apart([out, plot], [*recorded.files, keys.grants])
    if plot:
        plots.require_plot_name(plot)
    bench = context.bench(as_recorded(scenario, recorded.tells_channel))
    receiver, values = context.receiver(bench, *named, notice=False)
    results, site = Results(schedule, recorded.frames, out), Site()
    cell = Cell(bench.scenario, bench.workspace.root / "cache")
    decoder = Decoder(cell, schedule, receiver, values, bench.new_engine, early_exit)
    size, threads = decoder.batching(bench.batching(receiver)[1])
    recorded.synchronise(decoder.trial)
    began = time.perf_counter()
    with results, progress("receiving", recorded.frames) as advance:
        for decoded in decoder.stream(recorded.batches(size), threads):
            results.add(decoded)
            site.add(decoded)
            advance(1)
        seconds = time.perf_counter() - began
    if not results.frames:
        raise InputError("the recording has no whole slot with a grant")
    rejects = any(step.place.coloured for step in receiver.steps)
    trouble = site.verdict(rejects) if site.blocks else recorded.trouble or "no DMRS was found in any slot"
    if trouble:
        log.warning("%s", trouble)
    frequency_hz = (
        recorded.frequency_offset_hz if site.frequency_offset_hz is None else site.frequency_offset_hz
    )
    result = Received(
        pattern=str(receiver.pattern),
        frames=results.frames,
        out=str(out) if out else None,
        arrays=results.arrays,
        blocks=site.blocks,
        crc_failures=site.failures,
        absent=site.absent,
        start_sample=recorded.start_sample,
        first_slot=recorded.first_slot,
        frequency_offset_hz=frequency_hz,
        seconds=seconds,
        plot=str(plot) if plot else None,
    )
    if plot:
        with atomic.keeping(result):
            plots.save(site.figure(), plot)
    return result


@numbers_as_typed
def record(
    scenario: ScenarioLike,
    *,
    out: PathLike,
    slots: int | None = None,
    snr: float = 20.0,
    seed: int = 0,
    grants: PathLike | None = None,
    sample_rate: float | None = None,
    datatype: str = "cf32_le",
    start_sample: int = 0,
    frequency_offset_hz: float = 0.0,
    **common: Unpack[Common],
) -> Recorded:
    """Write a simulated SigMF recording of an uplink, with its grants and its payloads beside it.

    Args:
        out: Its name. `site.sigmf-meta` also gives `site.sigmf-data`, `site.grants.csv` and
            `site.payloads.csv`.
        slots: How many; by default 20, or up to the last grant.
        snr: In dB, of a user on one antenna and data element.
        grants: A CSV file of who sends in which slot. By default the scenario's users send in every one.
        sample_rate: In Hz. By default that of the smallest power of two that covers the carrier.
        datatype: By SigMF's name.
        start_sample: So many samples of noise come before the first slot.
        frequency_offset_hz: Of the whole recording.
    """
    context = Context(common, unused=("engine", "threads", "tracking_uri"))
    files = Files.named(Path(out).expanduser())
    loaded = load_scenario(scenario, context.overrides)
    if not loaded.pusch or loaded.recording:
        raise InputError("a recording is made from a scenario with a [pusch] table, and no [recording]")
    check_seed(seed)
    require_range("slots", slots, 1, 10**7)
    require_range("snr", snr, *limits.EBNO_DB)
    schedule = Schedule(loaded, _path(grants))
    schedule.require_within_carrier(loaded.pusch.users[0], f"scenario {loaded.name}")
    framing = usual_framing(loaded, schedule, sample_rate)
    require_range("start_sample", start_sample, 0, round(framing.elapsed(0)) - 1)
    require_range("frequency_offset_hz", frequency_offset_hz, -framing.rate / 2, framing.rate / 2)
    for path in files:
        atomic.require_writable(path)
    slots = slots or (schedule.slots[-1] + 1 if schedule.slots else 20)
    radio = Radio(framing, Datatype.required(datatype, "the datatype"), start_sample, frequency_offset_hz)
    recorder = Recorder(loaded, context.workspace.root / "cache", schedule, radio, snr, seed)
    recorder.write(files, slots)
    return Recorded(
        str(files.meta), str(files.grants), str(files.payloads), slots, recorder.blocks, framing.rate, snr
    )
