"""Yardsticks that show how far a receiver is from the ceiling. All of them are told the true channel."""

from dataclasses import replace
from pathlib import Path

from duidd.core.scenario.reading import make_scenario
from duidd.core.scenario.scenario import Choice, Scenario
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.registry.discovery import installed
from duidd.studies.setup.bench import Bench
from duidd.studies.simulation import outage
from duidd.studies.simulation.measurement import Measurement
from duidd.studies.simulation.results import Performance, threshold_fields
from duidd.studies.simulation.simulator import Simulator

_BEST_LDPC = "ldpc:{}[schedule=layered,rule=sumproduct]"
_OUTAGE_ERRORS, _MOST_OUTAGE_FRAMES = 400, 40_000


def require_simulated(bench: Bench) -> None:
    if bench.scenario.recording:
        raise InputError("bounds need the true channel, which a recording does not have")


def _undistorted(scenario: Scenario) -> Scenario:
    """With only its linear waveforms."""
    linear = {type(block) for block in scenario.shape(Path()).transmitter.linear}

    def kept(choices: tuple[Choice, ...]) -> tuple[Choice, ...]:
        return tuple(each for each in choices if each.block in linear)

    own = {user: kept(choices) for user, choices in scenario.user_waveforms.items()}
    return replace(scenario, waveform=kept(scenario.waveform), user_waveforms=own, impairments=())


def measure_bounds(simulator: Simulator, how: Measurement, guess_db: float | None) -> list[Performance]:
    """The simulator's own receiver with perfect CSI, a long tree search, the genie, and outage."""
    scenario, receiver = simulator.bench.scenario, simulator.receiver
    perfect = make_scenario(scenario.name, {"csi": "perfect"}, Path(), {}, installed()).csi
    told = replace(scenario, csi=perfect, settings=scenario.settings.model_copy(update={"noise": "known"}))
    bench = replace(simulator.bench, scenario=told, others=())
    decoder = _BEST_LDPC if bench.link.code.graph else str(receiver.pattern.stages[-1].decoder)
    yardsticks = {}
    if receiver.link.estimated:
        yardsticks["the same with perfect CSI"] = bench, *receiver.on(bench.link, simulator.values)
    # A refiner can undo what these two would take for noise, so they bound a receiver only without it.
    ideal = replace(bench, scenario=_undistorted(told))
    remark = " without distortion" * (ideal.scenario != told)
    patterns = {
        "long tree search": f"serial (tree {decoder.format(8)})*8",
        "genie": f"genie {decoder.format(48)}",
    }
    for label, pattern in patterns.items():
        try:
            untrained = ideal.receiver(pattern)
            yardsticks[label + remark] = ideal, untrained, untrained.starting_values()
        except InputError as error:
            log.info("the %s is left out: %s", label, error)
    found = []
    for label, yardstick in yardsticks.items():
        log.info("simulating a bound: %s", label)
        measured = how.of(label, how.simulator(*yardstick), guess_db, curve=True)
        found.append(replace(measured, trained=False))
    if len(bench.link.payloads) > outage.MOST_USERS:
        log.info("the outage probability is left out, since it takes at most %d users", outage.MOST_USERS)
        return found
    frames = min(round(_OUTAGE_ERRORS / how.target_bler), _MOST_OUTAGE_FRAMES, how.stopping.max_frames)
    threshold, points = outage.Outage(bench.link, frames, how.seed).curve(how.target_bler)
    nothing = Performance(
        "outage", "", False, None, None, None, 0, 0, 0, 0, points, axis=bench.link.axis.name
    )
    return [*found, replace(nothing, **threshold_fields(threshold, bench.link.axis))]
