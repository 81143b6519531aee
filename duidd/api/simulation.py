"""`simulate` and `cost`: commands on a receiver as it is."""

from collections.abc import Iterable
from pathlib import Path
from typing import Unpack

from duidd.api.common import Common, Context, check_seed, stopping_rule
from duidd.core.graph.costs import ReceiverCost
from duidd.core.graph.cycles import hardware_of
from duidd.core.support import limits
from duidd.core.support.errors import InputError, require_range, unknown
from duidd.core.support.files.numbers import numbers_as_typed
from duidd.core.support.files.text import fold
from duidd.core.support.progress import log
from duidd.studies.jobs.simulate import SAMPLINGS, Simulation, simulate_receiver
from duidd.studies.reports import plots
from duidd.studies.reports.hardware import HardwareCost, on_hardware
from duidd.studies.reports.views import Shown
from duidd.studies.setup.cluster import connect
from duidd.studies.setup.scenarios import ScenarioLike
from duidd.studies.simulation.grid import levels
from duidd.studies.simulation.simulator import Simulator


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
    """Measure error rates at each Eb/N0 or SNR or, with no list, around the target BLER.

    Args:
        scenario: A preset's name, a TOML file, or a dictionary with the same keys.
        pattern: The receiver, untrained.
        weights: Or a trained one: a file, a run's id, a study or a shipped receiver's name.
        ebno: Values of Eb/N0 in dB, as numbers or as "start:stop:step".
        snr: Or values of the SNR in dB.
        frames: Exactly so many at each point, in place of `precision` and `max_frames`.
        precision: A point ends when half its interval is this share of its BLER.
        sampling: "plain" or "stratified". The default is plain with a list, and stratified without.
        fresh: Ignore the counts that the workspace has stored.
        track: Log the result in MLflow.
    """
    context, stopping = Context(common), stopping_rule(target_bler, frames, precision, max_frames, 0.15)
    check_seed(seed)
    if sampling is not None and fold(sampling) not in SAMPLINGS:
        raise InputError(unknown("sampling", sampling, SAMPLINGS))
    stratified = ebno is None and snr is None if sampling is None else fold(sampling) == "stratified"
    require_range("batch", batch, 1, 10_000)
    bench = context.bench(scenario)
    grid = levels(bench.link.axis, ebno, snr) or bench.link.axis.as_recorded
    if bench.scenario.recording and sampling and stratified:
        raise InputError("stratified sampling needs the true channels, which a recording does not have")
    stratified = stratified and not bench.scenario.recording
    receiver, values = context.receiver(bench, pattern, weights)
    if batch and batch > (most := bench.most_frames(receiver)):
        log.warning("a batch of %d frames would not fit in memory, so it is cut to %d", batch, most)
        batch = most
    plot = None if plot is None else Path(plot).expanduser()
    if plot:
        plots.require_plot_name(plot)
    tracker = context.tracker if track or common.get("tracking_uri") else None
    with connect(bench, workers, scheduler, map(type, receiver.steps)) as pool:
        simulator = Simulator(
            bench, receiver, values, seed, early_exit=early_exit, stored=not fresh, workers=pool, batch=batch
        )
        return simulate_receiver(
            simulator,
            grid,
            stopping,
            target_bler,
            trained=weights is not None,
            stratified=stratified,
            plot=plot,
            tracker=tracker,
        )


class _ShownCost(ReceiverCost, Shown):
    def __eq__(self, other: object) -> bool:
        return isinstance(other, ReceiverCost) and vars(self) == vars(other)

    __hash__ = ReceiverCost.__hash__


@numbers_as_typed
def cost(
    scenario: ScenarioLike,
    pattern: str | None = None,
    *,
    weights: str | Path | None = None,
    as_printed: bool = False,
    clock_hz: float | None = None,
    multipliers: int | None = None,
    check_units: int | None = None,
    **common: Unpack[Common],
) -> ReceiverCost | HardwareCost:
    """Count a pattern's multiplications a coherence block, and a frame's work, latency and memory.

    Args:
        clock_hz: With the next two, for the latency in seconds and the throughput.
        multipliers: With `check_units`, for a frame's cycles and the memory by buffer.
    """
    context, hardware = Context(common, unused=("engine", "threads")), hardware_of(multipliers, check_units)
    require_range("clock_hz", clock_hz, *limits.CLOCK_HZ)
    if clock_hz and not hardware:
        raise InputError("'clock_hz' needs the numbers of 'multipliers' and 'check_units'")
    receiver, _ = context.receiver(context.bench(scenario), pattern, weights)
    counts = receiver.cost(as_printed)
    return on_hardware(receiver, counts, hardware, clock_hz) if hardware else _ShownCost(**vars(counts))
