"""The search against full enumeration and against random search, on a space of over 100 patterns.

To keep the enumeration short, the target is 10% BLER and nothing is trained. Each search gets a quarter
of the trials, and its winner is scored by the enumeration, on frames that no search saw.
"""

import tempfile
from pathlib import Path

import duidd
from duidd.api.common import Context
from duidd.studies.search.settings import load_study
from duidd.studies.search.space import Space
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold

STUDY = """
scenario = "rayleigh-8x4"
blocks = "lmmse mf_pic block_pic linear ldpc[schedule=layered,rule=offset]"
max_decoder_iterations = 6
max_stages = 3
target_bler = 0.1
steps = 0
final_steps = 0
finalists = 2
final_frames = 1500
"""


def main(folder):
    (path := folder / "quality.toml").write_text(STUDY)
    scenario, study = load_study(path, {}, {})
    bench = Context({"workspace": folder}).bench(scenario)
    space, table = Space(study, bench.link), {}
    for candidate in space:
        receiver = bench.receiver(str(space.pattern(candidate)))
        simulator = Simulator(bench, receiver, receiver.starting_values(), seed=1000)
        threshold, _ = find_threshold(simulator, study.target_bler, Stopping.exactly(1500))
        table[str(receiver.pattern)] = threshold.value if threshold else float("inf")
    best = min(table.values())
    print(
        f"{len(table)} patterns, "
        f"{sum(value <= best + 0.05 for value in table.values())} within 0.05 dB of the best"
    )
    for sampler in ("model", "random"):
        runs = (
            duidd.search(
                path,
                study=f"{sampler}-{seed}",
                sampler=sampler,
                seed=seed,
                trials=len(table) // 4,
                workspace=folder,
            )
            for seed in range(1, 6)
        )
        print(
            sampler,
            "dB behind the best:",
            [round(table[run.best.pattern] - best, 3) for run in runs],
            flush=True,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
