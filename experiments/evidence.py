"""The tables and the picture of docs/results.md and the README, on frames that no choice was based on.

Receivers that do not ship are taken from the workspace, so run their study files first.
"""

import argparse
import functools
from dataclasses import replace
from pathlib import Path

import duidd
from duidd.api.common import Context
from duidd.studies.paper.receivers import BASELINE, SCENARIOS, SHIPPED_BASELINE
from duidd.studies.reports import plots
from duidd.studies.reports.tables import Table
from duidd.studies.simulation.results import gain, performance
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold, trace_curve

SEED = 2024
RAYLEIGH, RAYTRACED, UPLINK = *SCENARIOS, "pusch-4x2"
OFFSET = "[schedule=layered,rule=offset]"
# Frames a point, the target BLER, and where to start looking.
EFFORT = {RAYLEIGH: (100_000, 0.01, -2.5), RAYTRACED: (100_000, 0.01, 3), UPLINK: (1000, 0.1, 4)}
EFFORT |= {
    "spread-4x4": (1000, 0.1, 2.5),
    "amplifier-1x4": (6000, 0.1, 7),
    "converter-4x8": (1000, 0.1, -0.5),
}
IMAGES = Path(__file__).parents[1] / "docs" / "images"


@functools.cache
def measure(scenario, source, curve=False, **overrides):
    context, (frames, target, guess) = Context({"overrides": overrides}), EFFORT[scenario]
    bench, (label, weights), stopping = (
        context.bench(scenario),
        context.labelled(source),
        Stopping.exactly(frames),
    )
    receiver = bench.receiver(weights.pattern)
    simulator = Simulator(bench, receiver, weights.values_for(receiver), SEED, stored=True).stratified(
        stopping, target
    )
    found = (trace_curve if curve else find_threshold)(simulator, target, stopping, guess)
    return performance(label, receiver, bool(weights.parameters), *found)


def show(scenario, sources, **overrides):
    """Gains are over the first."""
    results = {label: measure(scenario, source, **overrides) for label, source in sources.items()}
    first, rows = next(iter(results.values())), []
    for label, each in results.items():
        millions = [f"{count / 1e6:.2f}" for count in (each.operations, each.mean_operations)]
        costs = [each.detector_mults, each.decoder_iterations, each.latency_iterations, *millions]
        rows.append([label, str(each.threshold), None if each is first else str(gain(each, first)), *costs])
    costs = ["mults", "iterations", "latency", "operations (M)", "mean (M)"]
    print(Table([scenario, f"{first.axis} (dB)", "gain (dB)", *costs], rows).markdown(), flush=True)


def paper(scenario):
    return f"{scenario}-{SHIPPED_BASELINE}"


def untrained(source):
    return Context({}).labelled(source)[1].pattern


def with_options(pattern, options):
    return " ".join(step + options * step.startswith("ldpc") for step in pattern.split())


def rayleigh():
    layered, winner = with_options(BASELINE, OFFSET), f"{RAYLEIGH}-in-turn"
    steps = {
        "its pattern, layered offset min-sum": layered,
        "and users in turn": f"serial {layered}",
        "the searched pattern, untrained": untrained(winner),
    }
    names = "in-turn", "three-iterations", "two-iterations", "narrow", "low-latency"
    names += "sum-product", "unbounded"
    found = {name: name for name in [*(f"{RAYLEIGH}-{name}" for name in names), "any-channel"]}
    show(RAYLEIGH, {"the paper's receiver": paper(RAYLEIGH), **steps, **found})


def from_nothing():
    names = "low-effort-v2", "in-turn-v2", "three-iterations-v2", "unbounded-v2", "integer"
    found = {f"{RAYLEIGH}-{name}": f"{RAYLEIGH}-{name}" for name in names}
    show(RAYLEIGH, {"the paper's receiver": paper(RAYLEIGH), **found})


def raytraced():
    layered, winner = with_options(BASELINE, OFFSET), f"{RAYTRACED}-refined"
    steps = {
        "its pattern, layered offset min-sum": layered,
        "and refine before it": f"refine {layered}",
        "and users in turn": f"serial refine {layered}",
        "the searched pattern, untrained": untrained(winner),
    }
    show(
        RAYTRACED,
        {"the paper's receiver": paper(RAYTRACED), **steps, winner: winner, "any-channel": "any-channel"},
    )


def uplink():
    plain, winner = "lmmse ldpc:20[rule=sumproduct]", f"{UPLINK}-umi"
    steps = {"and refine before it": f"refine {plain}", "the searched pattern, untrained": untrained(winner)}
    show(UPLINK, {"LMMSE, 20 sum-product iterations": plain, **steps, winner: winner})


def untold():
    """The receivers estimate N0 themselves."""
    names = f"{UPLINK}-umi", "pusch-any", "pusch-fast", f"{UPLINK}-untold"
    plain = {"LMMSE, 20 sum-product iterations": "lmmse ldpc:20[rule=sumproduct]"}
    show(UPLINK, plain | {name: name for name in names}, noise="estimated")


def against_the_loop(scenario, refiner="", in_turn=True):
    """The winner's paired gain over each receiver. Those by hand were fixed before the search had ended."""
    loop = with_options(f"refine block_pic ldpc:4 ({refiner} refine block_pic ldpc:4 )*5", OFFSET)
    sources = {"one pass": f"refine lmmse ldpc:24{OFFSET}", "the hand-written loop": loop}
    sources |= {"and users in turn": f"serial {loop}"} if in_turn else {}
    winner, rows = f"{scenario}-searched", []
    sources |= {"the searched pattern, untrained": untrained(winner), winner: winner}
    for label, source in sources.items():
        each, best = measure(scenario, source), measure(scenario, winner)
        millions = [f"{count / 1e6:.2f}" for count in (each.operations, each.mean_operations)]
        ahead = None if each is best else str(gain(best, each))
        rows.append([label, str(each.threshold), ahead, each.latency_iterations, *millions])
    header = [scenario, "Eb/N0 (dB)", "the winner's gain (dB)", "latency", "operations (M)", "mean (M)"]
    print(Table(header, rows).markdown(), flush=True)


def spread():
    against_the_loop("spread-4x4")


def amplifier():
    against_the_loop("amplifier-1x4", "undistort", in_turn=False)


def converter():
    against_the_loop("converter-4x8", "dequantise")


def ceiling(scenario, source, frames, **overrides):
    settings = {"frames": frames, "target_bler": EFFORT[scenario][1], "seed": SEED, "overrides": overrides}
    found = duidd.compare([source], scenario=scenario, bounds=True, **settings)
    rows = [[each.label, str(each.threshold)] for each in (*found.receivers, *found.bounds)]
    print(Table([scenario, "threshold (dB)"], rows).markdown(), flush=True)


def ceilings():
    ceiling(RAYLEIGH, f"{RAYLEIGH}-unbounded", 100_000)
    ceiling(UPLINK, f"{UPLINK}-untold", 300, noise="estimated")


def word_lengths():
    sources = {}
    for words in (
        "",
        ",bits=6",
        ",bits=4,step=0.7",
        ",bits=3,step=0.6,levels=geometric",
    ):
        pattern = f"(block_pic ldpc:4{OFFSET[:-1]}{words}])*3"
        sources[words[1:] or "float"] = pattern
        if "step" in words:
            sources[f"{words[1:]}, trained"] = duidd.train(RAYLEIGH, pattern, seed=1).weights
    show(RAYLEIGH, sources)
    for label, source in sources.items():
        if "step" not in label or "trained" in label:
            receiver = {"pattern" if " " in source else "weights": source}
            low = duidd.simulate(RAYLEIGH, **receiver, target_bler=1e-4, precision=0.4, seed=SEED)
            print(f"{label} at 1e-4: {low.ebno_at_target} [{low.ebno_low}, {low.ebno_high}]", flush=True)


def picture():
    figure, panels = plots.new_figure(2, 2.9)
    for axes, scenario, winner in zip(panels, SCENARIOS, ("sum-product", "refined"), strict=True):
        curves = [
            measure(scenario, source, curve=True) for source in (paper(scenario), f"{scenario}-{winner}")
        ]
        handles = plots.draw_curves(axes, [replace(curves[0], trained=False), curves[1]], 0.01, range(2))
        plots.mark_gains(axes, curves, 0.01, 0)
        plots.set_title(axes, scenario)
    plots.add_legend(figure, handles, ["the paper's receiver", "a search's winner"])
    plots.save(figure, IMAGES / "search").with_suffix(".pdf").unlink()


if __name__ == "__main__":
    links = from_nothing, rayleigh, raytraced, uplink, untold, spread, amplifier, converter
    parts = {part.__name__: part for part in (*links, ceilings, word_lengths, picture)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    for name in parser.parse_args().parts or parts:
        parts[name]()
