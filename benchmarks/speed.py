"""Speed against stock Sionna, and against ourselves, as ratios within one run. Use an idle machine.

A shared machine drifts, so the measurements take turns, and a ratio is the median of the rounds' ratios.
"""

import argparse
import statistics
import subprocess
import sys
import time
from pathlib import Path

import sionna_link

import duidd

PATTERN = "lmmse ldpc:6 mmse_pic ldpc:6"
LAYERED = "lmmse ldpc:6[schedule=layered,rule=offset] mmse_pic ldpc:6[schedule=layered,rule=offset]"
PLUGIN = Path(__file__).parents[1] / "examples" / "duidd-plain-pic" / "duidd_plain_pic.py"
PEAK = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
PEAK += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"


def simulating(scenario="rayleigh-8x4", pattern=PATTERN, frames=20_000, ebno=-1, **settings):
    def rate():
        (point,) = duidd.simulate(scenario, pattern, ebno=ebno, frames=frames, fresh=True, **settings).points
        return point.frames / point.seconds

    return rate


def training(recipe):
    def rate():
        result = duidd.train("rayleigh-8x4", PATTERN, recipe=recipe, steps=200)
        return result.frames / result.seconds

    return rate


def starting(*arguments):
    def seconds():
        start = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return time.perf_counter() - start

    return seconds


def command(*arguments):
    return ["-m", "duidd", arguments[0], "rayleigh-8x4", "--pattern", PATTERN, *arguments[1:]]


def peak_gb(*arguments):
    return (
        int(subprocess.check_output([sys.executable, "-c", PEAK, sys.executable, *command(*arguments)])) / 1e6
    )


def fastest_sionna():
    timers = {
        (frames, xla): sionna_link.timer("simulate", frames, xla)
        for frames, xla in ((10, False), (40, False), (40, True))
    }
    rates = {mode: timer(3) for mode, timer in timers.items()}
    print("Sionna's modes (batch, XLA):", {mode: round(rate, 1) for mode, rate in rates.items()}, flush=True)
    return timers[max(rates, key=rates.get)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    sionna_simulating, sionna_training = fastest_sionna(), sionna_link.timer("train", 40, xla=False)
    measurements = {
        "Sionna simulating": lambda: sionna_simulating(4),
        "simulating": simulating(),
        "two threads": simulating(threads=2),
        "one thread": simulating(threads=1),
        "no early exit": simulating(early_exit=False),
        "layered": simulating(pattern=LAYERED),
        "ray-traced at 6 dB": simulating("raytraced-16x4", ebno=6),
        "ray-traced at -1 dB": simulating("raytraced-16x4"),
        "TensorFlow plugin": simulating(
            pattern="lmmse ldpc:6 plain_pic ldpc:6", frames=3000, plugins=[PLUGIN]
        ),
        "Sionna training": lambda: sionna_training(4),
        "training, paper": training("paper"),
        "training, fast": training("fast"),
        "import tensorflow (s)": starting("-c", "import tensorflow"),
        "simulate 100 frames (s)": starting(*command("simulate", "--ebno=-1", "--frames=100", "--fresh")),
    }
    taken = [{name: measure() for name, measure in measurements.items()} for _ in range(rounds)]
    found = {name: statistics.median(each[name] for each in taken) for name in measurements}
    for name, value in found.items():
        print(f"{name:28}{value:10,.1f}   ({', '.join(f'{each[name]:,.1f}' for each in taken)})")
    targets = [
        ("simulating", "Sionna simulating", 120),
        ("training, paper", "Sionna training", 55),
        ("training, fast", "Sionna training", 55),
        ("two threads", "one thread", 1.7),
        ("ray-traced at 6 dB", "simulating", 0.6),
        ("ray-traced at -1 dB", "simulating", 0.6),
        ("layered", "simulating", 0.6),
        ("TensorFlow plugin", "Sionna simulating", 10),
        ("import tensorflow (s)", "simulate 100 frames (s)", 1 / 1.5),
    ]
    rows = []
    for ours, peer, least in targets:
        ratios = [each[ours] / each[peer] for each in taken]
        ratio, name = statistics.median(ratios), f"{ours} / {peer} ({min(ratios):.3g} to {max(ratios):.3g})"
        rows.append((name, ratio, f"at least {least:.3g}", ratio >= least))
    for arguments in (("simulate", "--ebno=-1", "--frames=50000", "--fresh"), ("train", "--steps=100")):
        rows.append(
            (f"peak memory, {arguments[0]} (GB)", peak := peak_gb(*arguments), "at most 1.5", peak <= 1.5)
        )
    for name, value, target, met in rows:
        print(f"{name:68}{value:8.2f}   {target:16}{'met' if met else 'MISSED'}")
    return 0 if all(met for *_, met in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
