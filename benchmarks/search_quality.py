"""The search against full enumeration and against random search, on a space of over 100 patterns.

To keep the enumeration short, the target is 10% BLER and nothing is trained. A search may measure a quarter
as many patterns as the enumeration, finalists included, each on no more frames. Its winner is scored on
frames that no search saw. With a workspace, a second run goes on where the first stopped.
"""

import sys
import tempfile
from pathlib import Path

import duidd
from duidd.api.common import Context
from duidd.studies.search.settings import load_study
from duidd.studies.search.space import Space
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold

FRAMES, SCORING_FRAMES = 1500, 10_000
CONTENDERS_DB = 0.15  # patterns this near the best are scored again, since 0.05 dB is near the noise
STUDY = f"""
scenario = "rayleigh-8x4"
blocks = "lmmse mf_pic block_pic linear ldpc[schedule=layered,rule=offset]"
max_decoder_iterations = 6
max_stages = 3
target_bler = 0.1
steps = 0
final_steps = 0
finalists = 2
frames = {FRAMES}
final_frames = {FRAMES}
"""


def main(folder):
    (path := folder / "quality.toml").write_text(STUDY)
    (scenario,), study = load_study(path, {}, {})
    bench = Context({"workspace": folder}).bench(scenario)

    def score(pattern, frames, guess=0):
        receiver = bench.receiver(pattern)
        simulator = Simulator(bench, receiver, receiver.starting_values(), seed=1000, stored=True)
        threshold, _ = find_threshold(simulator, study.target_bler, Stopping.exactly(frames), guess)
        return threshold.value if threshold else float("inf")

    space = Space(study, bench)
    table = {pattern: score(pattern, FRAMES) for pattern in (str(space.pattern(each)) for each in space)}
    cutoff = min(table.values()) + CONTENDERS_DB
    table |= {each: score(each, SCORING_FRAMES, value) for each, value in table.items() if value <= cutoff}
    best = min(table.values())
    near = sum(value <= best + 0.05 for value in table.values())
    print(f"{len(table)} patterns, {near} within 0.05 dB of the best", flush=True)
    trials = len(table) // 4 - study.finalists
    for sampler in ("model", "random"):
        for seed in range(1, 6):
            name = f"{sampler}-{seed}"
            run = duidd.search(path, study=name, sampler=sampler, seed=seed, trials=trials, workspace=folder)
            print(f"{name}: {table[run.best.pattern] - best:.3f} dB behind the best", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        workspace = Path(sys.argv[1] if sys.argv[1:] else scratch)
        workspace.mkdir(parents=True, exist_ok=True)
        main(workspace)
