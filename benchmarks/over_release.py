"""Speed against another installation of duidd, such as an earlier release. Use an idle machine.

Each installation lives in a process of its own. They take turns on the same files, and a ratio is the median
of the rounds' ratios.
"""

import argparse
import contextlib
import os
import random
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import duidd
from duidd.api.common import Context
from duidd.studies.training.recipes import choose_recipe
from duidd.studies.training.trainer import Trainer

CARRIER, NARROWEST, SLOTS, SNR_DB = 51, 40, 400, 15  # the first two in resource blocks
CELL = {"pusch.n_size_bwp": CARRIER, "pusch.carrier.n_size_grid": CARRIER}
LMMSE = "lmmse ldpc:10[schedule=layered,rule=offset,bits=6]"
PAPER = "lmmse ldpc:6 mmse_pic ldpc:6"


def record():
    """Slots that are all equal, slots with another width and start in each, and with another MCS too."""
    draw, rows, width = random.Random(0), ["slot,n_start_bwp,n_size_bwp"], CARRIER
    for slot in range(SLOTS):
        width = draw.choice([each for each in range(NARROWEST, CARRIER + 1) if each != width])
        rows += [f"{slot},{draw.randint(0, CARRIER - width)},{width}"] * 2
    Path("allocations.csv").write_text("\n".join(rows) + "\n")
    rows = ["slot,n_start_bwp,n_size_bwp,mcs_index"]
    for slot in range(SLOTS):
        width = draw.randint(4, CARRIER)
        rows += [f"{slot},{draw.randint(0, CARRIER - width)},{width},{draw.randint(10, 14)}"] * 2
    Path("varied.csv").write_text("\n".join(rows) + "\n")
    for name, grants in (("equal", None), ("changing", "allocations.csv"), ("varied", "varied.csv")):
        duidd.record("pusch-4x2", out=name, slots=SLOTS, snr=SNR_DB, overrides=CELL, grants=grants)


def receiving(name, **settings):
    def rate():
        capture = f"{name}.sigmf-meta"
        result = duidd.receive("pusch-4x2", capture, overrides=CELL, out="blocks.csv", threads=1, **settings)
        assert result.blocks - result.crc_failures > 0.95 * 2 * SLOTS
        return result.frames / result.seconds

    return rate


def simulating(scenario, **settings):
    def rate():
        (point,) = duidd.simulate(scenario, fresh=True, **settings).points
        return point.frames / point.seconds

    return rate


def training():
    """Not by `duidd.train`, which goes on to measure the gain."""
    bench = Context({}).bench("rayleigh-8x4")
    result = Trainer(bench, bench.receiver(PAPER), choose_recipe("paper", steps=50), seed=0).train()
    return result.frames / result.seconds


JOBS = {
    "lmmse": receiving("equal", pattern=LMMSE),
    "any": receiving("equal", weights="pusch-any"),
    "fast": receiving("equal", weights="pusch-fast"),
    "lmmse, changing": receiving("changing", pattern=LMMSE, grants="allocations.csv"),
    "any, changing": receiving("changing", weights="pusch-any", grants="allocations.csv"),
    "fast, changing": receiving("changing", weights="pusch-fast", grants="allocations.csv"),
    "fast, varied": receiving("varied", weights="pusch-fast", grants="varied.csv"),
    "umi": simulating("pusch-4x2", weights="pusch-4x2-umi", snr=3.5, frames=100),
    "paper": simulating("rayleigh-8x4", pattern=PAPER, ebno=-1, frames=12_000),
    "training": training,
}
# Our job, then whose job it is set against.
ROWS = {
    "receive, lmmse in 6 bits": ("lmmse", "theirs", "lmmse"),
    "receive, pusch-any": ("any", "theirs", "any"),
    "receive, pusch-fast over their pusch-any": ("fast", "theirs", "any"),
    "new allocations over our equal ones, lmmse": ("lmmse, changing", "ours", "lmmse"),
    "new allocations over our equal ones, pusch-any": ("any, changing", "ours", "any"),
    "new allocations over our equal ones, pusch-fast": ("fast, changing", "ours", "fast"),
    "and with any width and MCS, pusch-fast": ("fast, varied", "ours", "fast"),
    "simulating pusch-4x2-umi": ("umi", "theirs", "umi"),
    "simulating the paper's link": ("paper", "theirs", "paper"),
    "training the paper's receiver": ("training", "theirs", "training"),
}


def serve():
    """Answers each job's name with its frames a second, or with NaN if this installation refuses it."""
    for line in sys.stdin:
        try:
            with contextlib.redirect_stdout(sys.stderr):
                rate = JOBS[line.strip()]()
        except duidd.InputError as error:
            print(error, file=sys.stderr)
            rate = float("nan")
        print(rate, flush=True)


def compare(python, rows, rounds):
    command, pipes = [Path(__file__).resolve(), "--serve"], subprocess.PIPE
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.chdir(stack.enter_context(tempfile.TemporaryDirectory())))
        record()
        sides = {
            side: stack.enter_context(subprocess.Popen([own, *command], stdin=pipes, stdout=pipes, text=True))
            for side, own in (("ours", sys.executable), ("theirs", python))
        }

        def rate(side, job):
            print(job, file=sides[side].stdin, flush=True)
            return float(sides[side].stdout.readline())

        turns = dict.fromkeys(turn for job, *peer in rows.values() for turn in (("ours", job), tuple(peer)))
        _, *taken = ({turn: rate(*turn) for turn in turns} for _ in range(1 + rounds))  # the first compiles
    print(f"{'':48}{'frames/s':>10}{'against':>10}{'ratio':>8}")
    for name, (job, *peer) in rows.items():
        ours, other = ([each[turn] for each in taken] for turn in (("ours", job), tuple(peer)))
        ratios = [a / b for a, b in zip(ours, other, strict=True)]
        medians = "{:10,.0f}{:10,.0f}{:8.2f}".format(*map(statistics.median, (ours, other, ratios)))
        print(f"{name:48}{medians}   ({min(ratios):.2f} to {max(ratios):.2f})")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", type=os.path.abspath, help="of the other installation")
    parser.add_argument("words", nargs="*", help="only the rows that have one of these")
    parser.add_argument("--rounds", type=int, default=3)
    asked = parser.parse_args()
    rows = {name: row for name, row in ROWS.items() if any(word in name for word in asked.words or [""])}
    compare(asked.python, rows, asked.rounds)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
