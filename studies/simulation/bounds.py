"""Yardsticks that show how far a receiver is from the ceiling. All of them are told the true channel."""

from dataclasses import replace
from pathlib import Path

from duidd.core.scenario.reading import make_scenario
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.registry.discovery import installed
from duidd.studies.setup.bench import Bench
from duidd.studies.simulation import outage
from duidd.studies.simulation.results import Performance, performance, threshold_fields
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import trace_curve

_BEST_LDPC = "ldpc:{}[schedule=layered,rule=sumproduct]"
_OUTAGE_ERRORS, _MOST_OUTAGE_FRAMES = 400, 40_000


def require_simulated(bench: Bench) -> None:
    if bench.scenario.recording:
        raise InputError("bounds need the true channel, which a recording does not have")


def measure_bounds(
    simulator: Simulator, target_bler: float, stopping: Stopping, guess_db: float
) -> list[Performance]:
    """On the frames of `simulator`: its own receiver with perfect CSI, a long tree search, the genie, and
    outage.
    """
    scenario, receiver = simulator.bench.scenario, simulator.receiver
    perfect = make_scenario(scenario.name, {"csi": "perfect"}, Path(), {}, installed()).csi
    told = replace(scenario, csi=perfect, settings=scenario.settings.model_copy(update={"noise": "known"}))
    bench = replace(simulator.bench, scenario=told, others=())
    decoder = _BEST_LDPC if bench.link.code.graph else str(receiver.pattern.stages[-1].decoder)
    yardsticks = (
        {"the same with perfect CSI": receiver.on(bench.link, simulator.values)}
        if receiver.link.estimated
        else {}
    )
    for label, pattern in (
        ("long tree search", f"serial (tree {decoder.format(8)})*8"),
        ("genie", f"genie {decoder.format(48)}"),
    ):
        yardsticks[label] = (other := bench.receiver(pattern)), other.starting_values()
    found = []
    for label, (other, values) in yardsticks.items():
        log.info("simulating a bound: %s", label)
        own = replace(simulator, bench=bench, receiver=other, values=values).stratified(stopping, target_bler)
        found.append(performance(label, other, False, *trace_curve(own, target_bler, stopping, guess_db)))
    if len(bench.link.payloads) > outage.MOST_USERS:
        log.info("the outage probability is left out, since it takes at most %d users", outage.MOST_USERS)
        return found
    frames = min(round(_OUTAGE_ERRORS / target_bler), _MOST_OUTAGE_FRAMES, stopping.max_frames)
    threshold, points = outage.Outage(bench.link, frames, simulator.seed).curve(target_bler)
    nothing = Performance(
        "outage", "", False, None, None, None, 0, 0, 0, 0, points, axis=bench.link.axis.name
    )
    return [*found, replace(nothing, **threshold_fields(threshold, bench.link.axis))]
