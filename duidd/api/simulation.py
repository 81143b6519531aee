"""`simulate`, `cost` and `receive`: commands on a receiver as it is."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from duidd.api.common import Common, Context, check_seed, stopping_rule
from duidd.core.graph.costs import ReceiverCost
from duidd.core.link.pusch.link import PuschLink
from duidd.core.patterns.syntax import short_form
from duidd.core.support.errors import InputError, require_range, unknown
from duidd.core.support.files import atomic
from duidd.core.support.files.formats import ARRAY_SUFFIXES, output_format, write_arrays
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.core.support.files.text import fold
from duidd.core.support.progress import log
from duidd.studies.recordings.capture import read_capture, receive_capture
from duidd.studies.recordings.decoding import decode_recording
from duidd.studies.recordings.reading import read_recording
from duidd.studies.reports import plots
from duidd.studies.reports.tables import Table
from duidd.studies.reports.views import Shown, points_table
from duidd.studies.setup.cluster import connect
from duidd.studies.setup.scenarios import ScenarioLike
from duidd.studies.simulation.cautions import early_exit_caution
from duidd.studies.simulation.crossing import crossing
from duidd.studies.simulation.grid import levels
from duidd.studies.simulation.results import Performance, performance, threshold_fields
from duidd.studies.simulation.simulator import Simulator
from duidd.studies.simulation.statistics import Point
from duidd.studies.simulation.threshold import trace_curve

SAMPLINGS = ("plain", "stratified")


@dataclass(frozen=True)
class Simulation(Shown):
    pattern: str
    points: list[Point]
    target_bler: float
    ebno_at_target: float | None
    ebno_low: float | None
    ebno_high: float | None
    engine: str
    plot: str | None
    run_id: str | None
    snr_at_target: float | None = None
    snr_low: float | None = None
    snr_high: float | None = None

    def _table(self) -> Table:
        return points_table(self.points)

    def _figure(self) -> Any:
        curve = Performance(
            short_form(self.pattern), self.pattern, True, None, None, None, 0, 0, 0, 0, self.points
        )
        return plots.bler_figure([curve], "", self.target_bler)


@dataclass(frozen=True)
class Received:
    """`arrays` is what the output file holds."""

    pattern: str
    frames: int
    out: str | None
    arrays: dict[str, np.ndarray] = field(repr=False, metadata={"json": False})
    blocks: int | None = None  # transport blocks, on the 5G uplink
    crc_failures: int | None = None


@numbers_as_typed
def simulate(
    scenario: ScenarioLike,
    pattern: str | None = None,
    *,
    weights: str | Path | None = None,
    ebno: str | float | Iterable[float] | None = None,
    snr: str | float | Iterable[float] | None = None,
    frames: int | None = None,
    seed: int = 0,
    target_bler: float = 0.01,
    precision: float = 0.15,
    max_frames: int | None = None,
    early_exit: bool = True,
    sampling: str | None = None,
    batch: int | None = None,
    fresh: bool = False,
    plot: str | Path | None = None,
    track: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    **common: Unpack[Common],
) -> Simulation:
    """Measure error rates at each Eb/N0 or SNR or, with no list, around the target BLER."""
    context, stopping = Context(common), stopping_rule(target_bler, frames, precision, max_frames, 0.15)
    check_seed(seed)
    if sampling is not None and fold(sampling) not in SAMPLINGS:
        raise InputError(unknown("sampling", sampling, SAMPLINGS))
    stratified = ebno is None and snr is None if sampling is None else fold(sampling) == "stratified"
    require_range("batch", batch, 1, 10_000)
    bench = context.bench(scenario)
    grid = levels(bench.link.axis, ebno, snr)
    receiver, values = context.receiver(bench, pattern, weights)
    if batch and batch > (most := bench.most_frames(receiver)):
        log.warning("a batch of %d frames would not fit in memory, so it is cut to %d", batch, most)
        batch = most
    if plot is not None:
        if Path(plot).suffix.lower() not in plots.SUFFIXES:
            raise InputError(f"plot must end in {', '.join(plots.SUFFIXES)}, not {plot}")
        plot = Path(plot).expanduser()
        plots.require_writable(plot)
    with contextlib.ExitStack() as stack:
        pool = stack.enter_context(connect(bench, workers, scheduler, map(type, receiver.steps)))
        tracked = track or common.get("tracking_uri")
        run = (
            stack.enter_context(context.tracker.start(str(receiver.pattern), "simulate")) if tracked else None
        )
        simulator = Simulator(
            bench, receiver, values, seed, early_exit=early_exit, stored=not fresh, workers=pool, batch=batch
        )
        if stratified:
            simulator = simulator.stratified(stopping, target_bler)
        if grid is None:
            threshold, points = trace_curve(simulator, target_bler, stopping)
        else:
            points = [simulator.point(level, stopping) for level in grid]
            threshold = crossing(points, target_bler, advise=True)
        found = performance(
            short_form(str(receiver.pattern)), receiver, weights is not None, threshold, points
        )
        early_exit_caution(simulator, points, target_bler)
        if run:
            run.receiver(bench, receiver)
            run.settings(
                {
                    "seed": seed,
                    "target_bler": target_bler,
                    "early_exit": early_exit,
                    "sampling": SAMPLINGS[stratified],
                    **asdict(stopping),
                }
            )
            run.weights(bench.weights(receiver, values))
            run.performance(found)
        result = Simulation(
            *(found.pattern, points, target_bler),
            **threshold_fields(threshold, bench.link.axis),
            engine=bench.engine,
            plot=str(plot) if plot else None,
            run_id=run.id if run else None,
        )
        if plot:
            with atomic.keeping(result):
                plots.save(plots.bler_figure([found], bench.scenario.name, target_bler), Path(plot))
        if plot and run:
            run.files(Path(plot))
    return result


class _ShownCost(ReceiverCost, Shown):
    def __eq__(self, other: object) -> bool:
        return isinstance(other, ReceiverCost) and vars(self) == vars(other)

    __hash__ = ReceiverCost.__hash__


def cost(
    scenario: ScenarioLike,
    pattern: str | None = None,
    *,
    weights: str | Path | None = None,
    as_printed: bool = False,
    **common: Unpack[Common],
) -> ReceiverCost:
    """Count a pattern's multiplications a coherence block, and a frame's work, latency and memory."""
    context = Context(common, unused=("engine", "threads"))
    return _ShownCost(**vars(context.receiver(context.bench(scenario), pattern, weights)[0].cost(as_printed)))


@numbers_as_typed
def receive(
    scenario: ScenarioLike,
    capture: str | Path | Mapping[str, Any],
    pattern: str | None = None,
    *,
    weights: str | Path | None = None,
    out: str | Path | None = None,
    sample_rate: float | None = None,
    early_exit: bool | None = None,
    **common: Unpack[Common],
) -> Received:
    """Run a receiver on your own samples: a file, or a dictionary of arrays."""
    context, source = Context(common), capture if isinstance(capture, Mapping) else Path(capture).expanduser()
    bench = context.bench(scenario)
    receiver, values = context.receiver(bench, pattern, weights)
    require_range("sample_rate", sample_rate, 1e3, 1e11)
    if sample_rate and not bench.scenario.pusch:
        raise InputError("time samples need a scenario with a [pusch] table")
    if out is not None:
        out = Path(out).expanduser()
        atomic.require_writable(out)
        output_format(out, *ARRAY_SUFFIXES)
        if out.exists() and isinstance(source, Path) and out.samefile(source):
            raise InputError(f"{out} is the capture itself; give the output another name")
    checks: tuple[int | None, int | None] = None, None
    if isinstance(bench.link, PuschLink):
        recording = read_recording(source, bench.link, sample_rate)
        arrays = decode_recording(bench, receiver, values, recording, early_exit is not False)
        checks = arrays["crc_ok"].size, int(np.count_nonzero(~arrays["crc_ok"]))
    else:
        arrays = receive_capture(bench, receiver, values, read_capture(source, receiver), bool(early_exit))
    if out is not None:
        write_arrays(out, arrays)
    return Received(
        str(receiver.pattern), len(next(iter(arrays.values()))), str(out) if out else None, arrays, *checks
    )
