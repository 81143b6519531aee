"""What users in turn, channel refinement and training each bring: the tables of docs/results.md."""

import argparse

import duidd
from duidd.core.patterns.syntax import short_form
from duidd.studies.reports.tables import Table

DECODER = "[schedule=layered,rule=offset]"
SEED = 2024  # no choice was made on it
MOVING = {"antennas": 8, "csi": "ls", "channel": {"name": "tdl", "model": "C", "speed": 30, "positions": 400}}


def stages(front_end, *counts):
    return " ".join(f"{front_end} ldpc:{count}{DECODER}" for count in counts)


def show(header, rows):
    print(Table(header, rows).markdown(), flush=True)


def compare(scenario, sources, frames, **settings):
    result = duidd.compare(list(sources.values()), scenario=scenario, frames=frames, seed=SEED, **settings)
    rows = zip(sources, result.receivers, result.gains, strict=True)
    show(
        ["receiver", "Eb/N0 (dB)", "gain (dB)", "operations", "latency"],
        [
            [name, str(each.threshold), gain and str(gain), each.operations, each.latency_iterations]
            for name, each, gain in rows
        ],
    )


def turns():
    plain = stages("block_pic", 3, 3)
    sources = {
        "all at once": plain,
        "serial[group=2]": f"serial[group=2] {plain}",
        "serial[order=index]": f"serial[order=index] {plain}",
        "serial": f"serial {plain}",
    }
    compare("rayleigh-8x4", sources, 100_000)


def refinement():
    patterns = {"plain": stages("block_pic", 4, 4, 4), "refine": stages("refine block_pic", 4, 4, 4)}
    for csi in ("ls", "lmmse", "perfect"):
        link = {"overrides": {"csi": csi}}
        trained = {
            f"{name}, trained": duidd.train("raytraced-16x4", each, steps=200, **link).weights
            for name, each in patterns.items()
        }
        compare("raytraced-16x4", (patterns if csi == "ls" else {}) | trained, 30_000, **link)


def soft_symbols():
    fronts = ("refine[symbols=false] block_pic", "refine block_pic", "block_pic")
    compare(MOVING, {front: stages(front, 4, 4, 4) for front in fronts}, 10_000)


def training():
    """A front's trials, and what training brings its ten best patterns."""
    study = duidd.search("experiments/rayleigh-8x4-front.toml", study="training", seed=SEED + 1)
    rows = []
    for trial in sorted(
        (each for each in study.trials if each.state == "complete"), key=lambda each: each.level
    )[:10]:
        trained = duidd.train("rayleigh-8x4", trial.pattern, seed=SEED)
        rows.append([short_form(trial.pattern).removesuffix(DECODER), str(trained.gain)])
    show(["pattern", "gain of training (dB)"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (turns, refinement, soft_symbols, training)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    for name in parser.parse_args().parts or parts:
        parts[name]()
