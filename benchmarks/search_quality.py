"""The search, in half the time, against an earlier release's search and against random choice.

Nothing is trained and the target is 10% BLER, to keep it short. Every winner is scored by this release, on
frames that no search saw. Limits are in wall time on one thread, so use an idle machine. A second run with
the same folder goes on where the first stopped.
"""

import argparse
import json
import math
import statistics
import subprocess
import sys
import time
from pathlib import Path

import duidd

SMALL = {"subcarriers": 12, "data_symbols": 10}
LINKS = {  # a scenario, and a budget
    "overloaded": (
        SMALL | {"users": 6, "antennas": 4, "bits_per_symbol": 2},
        {"max_mean_operations": 1_000_000, "max_decoder_iterations": 48, "max_stages": 8},
    ),
    "estimated": (
        SMALL | {"users": 4, "antennas": 8, "csi": "ls"},
        {"max_operations": 800_000, "max_latency": 16},
    ),
    "square": (
        SMALL | {"users": 4, "antennas": 4},
        {"max_detector_mults": 12_000, "max_decoder_iterations": 8},
    ),
}
ARMS = {
    "today": ("model", 0.5),
    "earlier": ("model", 1.0),
    "random": ("random", 1.0),
}  # and share of the time
EFFORT = "target_bler = 0.1\ntrials = 10_000\nsteps = 0\nfinal_steps = 0\nfinalists = 1\nfinal_frames = 400\n"


def search(folder, arm, seconds, runs):
    """In the Python of the arm's release."""
    sampler, share = ARMS[arm]
    for link, seed in runs:
        if (result := folder / f"{link}-{arm}-{seed}.json").exists():
            continue
        scenario, budget = LINKS[link]
        keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in scenario.items())
        (path := folder / f"{link}.toml").write_text(f"{EFFORT}[scenario]\n{keys}")
        name = f"{result.stem}-{time.time_ns()}"  # a study that was stopped must not get its time twice
        settings = {"study": name, "seed": seed, "sampler": sampler, "timeout": share * seconds}
        start = time.process_time()
        try:
            pattern = duidd.search(path, workspace=folder / arm, threads=1, **settings, **budget).best.pattern
        except duidd.DuiddError as error:
            if "no pattern reached" not in str(error):
                raise
            pattern = None
        result.write_text(json.dumps({"pattern": pattern, "seconds": time.process_time() - start}))


def score(folder, link, arm, seed):
    """The winner's Eb/N0, which is infinite if there was none, and the CPU time of its whole search."""
    found = json.loads((folder / f"{link}-{arm}-{seed}.json").read_text())
    if found["pattern"] is None:
        return math.inf, found["seconds"]
    settings = {"target_bler": 0.1, "frames": 3000, "seed": 1000, "workspace": folder / "today"}
    return duidd.simulate(LINKS[link][0], found["pattern"], **settings).ebno_at_target, found["seconds"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", help="the Python of an environment with the earlier release")
    parser.add_argument("folder", type=Path, help="for the studies and their results")
    parser.add_argument("--seconds", type=float, default=18, help="of trials, for the two rivals")
    parser.add_argument("--seeds", type=int, nargs="+", default=[4, 5, 6])
    parser.add_argument("--links", nargs="+", choices=LINKS, default=list(LINKS))
    parser.add_argument("--arm", choices=ARMS, help="run only this one's searches, in this Python")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    if given.arm:
        runs = [(link, seed) for link in given.links for seed in given.seeds]
        search(given.folder, given.arm, given.seconds, runs)
        return
    for arm in ARMS:
        python = given.earlier if arm == "earlier" else sys.executable
        subprocess.run([python, __file__, *sys.argv[1:], f"--arm={arm}"], check=True)
    print(
        "| link | search | the winner's Eb/N0 in each seed (dB) | mean | CPU seconds |\n|---|---|---|---|---|"
    )
    for link in given.links:
        for arm in ARMS:
            levels, seconds = zip(
                *(score(given.folder, link, arm, seed) for seed in given.seeds), strict=True
            )
            each = ", ".join(f"{level:+.2f}" for level in levels)
            means = f"{statistics.mean(levels):+.2f} | {statistics.mean(seconds):.0f}"
            print(f"| {link} | {arm} | {each} | {means} |")


if __name__ == "__main__":
    main()
