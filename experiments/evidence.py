"""The tables and plots of docs/results.md that go beyond `duidd reproduce`, from the shipped receivers."""

import argparse
import re
from pathlib import Path

import duidd
from duidd.api.common import Context
from duidd.studies.paper.receivers import BASELINE, SCENARIOS, TARGET_BLER
from duidd.studies.reports import plots
from duidd.studies.reports.study_page import front_figure
from duidd.studies.reports.tables import Table
from duidd.studies.results import gain, performance, read_performance
from duidd.studies.shipped import shipped_weights
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold

FRAMES = 100_000
OFFSET = "[schedule=layered,rule=offset]"
GUESS_DB = dict(zip(SCENARIOS, (-2, 5), strict=True))
PAPER_BLOCKS = {  # the studies' best patterns, and their neighbours
    "rayleigh-8x4": [
        "(loco_pic ldpc:4)*3",
        "loco_pic ldpc:3 loco_pic ldpc:4 loco_pic ldpc:4",
        "loco_pic ldpc:3 loco_pic ldpc:4 loco_pic ldpc:3",
        "(loco_pic ldpc:3)*3",
    ],
    "raytraced-16x4": [
        "loco_pic ldpc:4 mmse_pic ldpc:8",
        "loco_pic ldpc:5 mmse_pic ldpc:6",
        "loco_pic ldpc:5 mmse_pic ldpc:4",
    ],
}
IMAGES = Path(__file__).parents[1] / "docs" / "images"


def measure(scenario, pattern=None, weights=None, seed=0):
    context = Context({})
    bench = context.bench(scenario)
    receiver, values = context.receiver(bench, pattern, weights)
    simulator = Simulator(bench, receiver, values, seed, stored=True)
    found = find_threshold(simulator, TARGET_BLER, Stopping.exactly(FRAMES), GUESS_DB[scenario])
    return performance(str(weights or pattern), receiver, weights is not None, *found)


def baseline(scenario):
    return measure(scenario, weights=f"{scenario}-duidd-mmse-pic-2x6")


def shipped(prefix):
    return {
        name: read_performance(weights.origin["result"])
        for name, weights in shipped_weights().items()
        if name.startswith(prefix) and not weights.origin.get("superseded")
    }


def show(header, rows):
    print(Table(header, rows).markdown(), flush=True)


def with_decoder(pattern, options):
    return re.sub(r"(ldpc:\d+)(\[.*?\])?", rf"\1{options}", pattern)


def show_against(reference, results):
    rows = [
        [
            name,
            with_decoder(each.pattern, ""),
            each.detector_mults,
            each.decoder_iterations,
            str(each.threshold),
            str(gain(each, reference)),
        ]
        for name, each in results
    ]
    show(["receiver", "pattern", "mults", "iterations", "Eb/N0 (dB)", "gain (dB)"], rows)


def searched():
    for scenario in SCENARIOS:
        reference, genie = baseline(scenario), measure(scenario, f"genie ldpc:24{OFFSET}")
        found = {
            name.removeprefix(f"{scenario}-"): each
            for name, each in shipped(scenario).items()
            if "-duidd-" not in name
        }
        show_against(reference, {"baseline": reference, **found, "genie bound": genie}.items())
        draw_front(scenario, genie)


def paper_blocks():
    """With the baseline's own recipe, so that only the pattern differs."""
    for scenario, patterns in PAPER_BLOCKS.items():
        trained = (duidd.train(scenario, pattern, recipe="paper").weights for pattern in patterns)
        show_against(baseline(scenario), [(scenario, measure(scenario, weights=w)) for w in trained])


def draw_front(scenario, genie):
    front, paper = (list(shipped(f"{scenario}-{kind}").values()) for kind in ("front", "duidd"))
    figure = front_figure(front, paper, [], TARGET_BLER)
    for axes in figure.axes:
        axes.axhline(genie.ebno_at_target, color="0.2", linestyle="--", linewidth=1)
        axes.annotate(
            "genie bound", (0.02, genie.ebno_at_target), (0, 4), ("axes fraction", "data"), "offset points"
        )
    figure.suptitle(scenario, fontsize=10)
    plots.save(figure, IMAGES / f"{scenario}-front").with_suffix(".pdf").unlink()


def ablation(scenario=SCENARIOS[0]):
    ((best, result),) = shipped(f"{scenario}-best").items()
    winner, layered = result.pattern, with_decoder(BASELINE, OFFSET)
    cases = {
        "baseline pattern, flooding min-sum, untrained": {"pattern": BASELINE},
        "… layered": {"pattern": with_decoder(BASELINE, "[schedule=layered]")},
        "… layered, offset rule": {"pattern": layered},
        "… layered, offset rule, trained": {"weights": duidd.train(scenario, layered).weights},
        "searched pattern, layered, offset rule, untrained": {"pattern": with_decoder(winner, OFFSET)},
        "searched pattern with its own rule, untrained": {"pattern": winner},
        "… trained": {"weights": best},
    }
    show(
        ["receiver (seed 1)", "Eb/N0 (dB)"],
        [[label, str(measure(scenario, seed=1, **case).threshold)] for label, case in cases.items()],
    )


def transfer():
    rows = []
    for trained_on, other in (SCENARIOS, SCENARIOS[::-1]):
        reference = baseline(other)
        for name in shipped(f"{trained_on}-best") | shipped(f"{trained_on}-cheap"):
            moved = measure(other, weights=name)
            rows.append([name, other, str(moved.threshold), str(gain(moved, reference))])
    show(["receiver", "run on", "Eb/N0 (dB)", "gain on that channel's baseline (dB)"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (searched, paper_blocks, ablation, transfer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    for part in [parts[only]] if only else parts.values():
        part()
