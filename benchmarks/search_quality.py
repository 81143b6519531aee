"""The model against random search at equal work, over five seeds, on a space far too large to enumerate.

To keep it short, the target is 10% BLER and nothing is trained. Each winner is scored on frames that no
search saw. With a workspace, a second run goes on where the first stopped.
"""

import sys
import tempfile
from pathlib import Path

import duidd

STUDY = """
scenario = "rayleigh-8x4"
max_operations = 4_000_000
max_latency = 16
blocks = "serial parallel refine ldpc"
target_bler = 0.1
trials = 30
steps = 0
final_steps = 0
finalists = 1
frames = 1000
final_frames = 300
[set]
csi = "ls"
"""


def main(folder):
    (path := folder / "quality.toml").write_text(STUDY)
    for seed in range(1, 6):
        for sampler in ("model", "random"):
            run = duidd.search(path, study=f"{sampler}-{seed}", sampler=sampler, seed=seed, workspace=folder)
            scoring = {"target_bler": 0.1, "frames": 5000, "seed": 1000, "overrides": {"csi": "ls"}}
            score = duidd.simulate("rayleigh-8x4", run.best.pattern, workspace=folder, **scoring)
            seconds = sum(trial.seconds for trial in run.trials)
            print(
                f"{sampler} {seed}: {score.ebno_at_target:+.2f} dB in {seconds:.0f} s  {score.pattern}",
                flush=True,
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        workspace = Path(sys.argv[1] if sys.argv[1:] else scratch)
        workspace.mkdir(parents=True, exist_ok=True)
        main(workspace)
