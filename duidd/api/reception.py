"""`receive` and `record`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

from duidd.api.common import Common, Context, check_seed
from duidd.core.engines import ENGINES
from duidd.core.scenario.scenario import Recording, Scenario
from duidd.core.support import limits
from duidd.core.support.errors import InputError, require_range
from duidd.core.support.files import atomic
from duidd.core.support.files.datatypes import Datatype
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.core.support.options import validate
from duidd.studies.radio.decoding.processor import Processor
from duidd.studies.radio.formats.opening import Source
from duidd.studies.radio.grants.log import open_log
from duidd.studies.radio.grants.schedule import Schedule
from duidd.studies.radio.inputs import CaptureInput, Input, RecordingInput
from duidd.studies.radio.receiving import Received, receive_all, require_apart
from duidd.studies.radio.recorder import Files, Radio, Recorder, usual_framing
from duidd.studies.reports import plots
from duidd.studies.setup.scenarios import ScenarioLike, load_scenario, names_a_scenario
from duidd.studies.setup.shipped import ANY_UPLINK

PathLike = str | Path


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


def _paths(given: PathLike | Iterable[PathLike]) -> list[Path]:
    return [Path(each).expanduser() for each in ([given] if isinstance(given, str | Path) else given)]


def _source(capture: PathLike | Sequence[PathLike] | Mapping[str, Any] | None, scenario: Scenario) -> Source:
    if isinstance(capture, Mapping):
        return capture
    if capture is not None:
        return _paths(capture)
    if not scenario.recording:
        raise InputError("give the file to receive, or a scenario with a [recording] table")
    return scenario.recording.path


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
    cell: int | None = None,
    radios: str | int | Sequence[int] | None = None,
    start_sample: int | None = None,
    datatype: str | None = None,
    plot: PathLike | None = None,
    early_exit: bool | None = None,
    **common: Unpack[Common],
) -> Received:
    """Run a receiver on your own samples.

    Args:
        scenario: Of the cell. If a base station's files state the cell, give the recording in its place.
        capture: A file, one file for each antenna, or a dictionary of arrays. By default the scenario's
            `[recording]`.
        pattern, weights: The receiver. With neither, an uplink takes the shipped `pusch-any`.
        out: An .npz, .mat or .h5 file; or on the uplink a .csv file with a row for each transport block.
        sample_rate: In Hz, of time samples that do not state it.
        grants: A log of the transport blocks that were sent: a table, or a base station's own.
        cell: Whose grants to decode, if the log has several cells'.
        radios: Whose antennas listen, if the recording has several radios. By default the cell's own.
        start_sample: Where the first whole slot begins, in place of a search for it.
        datatype: Of a raw file whose ending does not tell, by SigMF's name, such as `ci16_le`.
        plot: A picture of the constellations, the channel and the SINR over time.
        early_exit: By default it is on for the uplink, and off for the paper's link.
    """
    context, out, plot = Context(common), _path(out), _path(plot)
    require_range("sample_rate", sample_rate, 1e3, 1e11)
    require_range("start_sample", start_sample, 0, 2**62)
    stated: dict[str, Any] = {
        "sample_rate": sample_rate,
        "grants": _path(grants),
        "start_sample": start_sample,
        "datatype": datatype,
    }
    chosen = validate(Recording, {"path": Path(), "cell": cell, "radios": radios}, "receive")
    stated |= {"cell": chosen.cell, "radios": chosen.radios}
    stated = {key: value for key, value in stated.items() if value is not None}
    if not names_a_scenario(scenario):
        assert not isinstance(scenario, Mapping)
        scenario, capture = {"recording": {"path": [scenario, *_paths(capture or ())]}}, None
    loaded = load_scenario(scenario, context.overrides, recording=stated)
    source = _source(capture, loaded)
    if out:
        atomic.require_writable(out)
    given: Input
    if loaded.pusch:
        if plot:
            plots.require_plot_name(plot)
        keys = (
            loaded.recording if capture is None and loaded.recording else Recording.model_construct(path=())
        )
        given = RecordingInput(
            source, keys.model_copy(update=stated), loaded, context.workspace.root / "cache"
        )
        weights = ANY_UPLINK if pattern is None and weights is None else weights
    else:
        for key in [*stated, *["plot"] * bool(plot)]:
            raise InputError(f"time samples need a scenario with a [pusch] table, and so does '{key}'")
        given = CaptureInput(source, loaded)
    bench = context.bench(given.scenario)
    receiver, values = context.receiver(bench, pattern, weights, notice=not loaded.pusch)
    early_exit = bool(loaded.pusch) if early_exit is None else early_exit
    processor = Processor(receiver, values, ENGINES[bench.engine], early_exit, bench.threads)
    return receive_all(given, processor, out, plot)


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
    schedule = Schedule(loaded, None if grants is None else open_log(Path(grants).expanduser()))
    schedule.require_within_carrier(loaded.pusch.users[0], f"scenario {loaded.name}")
    framing = usual_framing(loaded, schedule, sample_rate)
    require_range("start_sample", start_sample, 0, round(framing.elapsed(0)) - 1)
    require_range("frequency_offset_hz", frequency_offset_hz, -framing.rate / 2, framing.rate / 2)
    for path in files:
        atomic.require_writable(path)
    require_apart([files.meta, files.data, files.payloads], [schedule.path])
    slots = slots or (schedule.slots[-1] + 1 if schedule.slots else 20)
    radio = Radio(framing, Datatype.required(datatype, "the datatype"), start_sample, frequency_offset_hz)
    recorder = Recorder(loaded, context.workspace.root / "cache", schedule, radio, snr, seed)
    recorder.write(files, slots)
    return Recorded(
        str(files.meta), str(files.grants), str(files.payloads), slots, recorder.blocks, framing.rate, snr
    )
