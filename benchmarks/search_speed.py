"""The seconds of a 100-trial search, against the first release's on the same study. It needs the git history.

Each side first compiles its kernels in a short search. Then both winners are measured on the same new frames.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import duidd

ROOT, RELEASE, STUDY = Path(__file__).resolve().parents[1], "db44e9f", "experiments/rayleigh-8x4-best.toml"
SHORT = 'scenario = "rayleigh-8x4"\ntrials = 16\nsteps = 2\nframes = 200\nfinal_steps = 0\nfinal_frames = 200'


def search(study, workspace, environment):
    command = [sys.executable, "-P", "-m", "duidd", "search", study]
    start = time.perf_counter()
    environment = os.environ | environment | {"DUIDD_WORKSPACE": str(workspace)}
    subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def main(folder):
    old, site = folder / "release", folder / "site"
    subprocess.run(["git", "clone", "-q", ROOT, old], check=True)
    subprocess.run(["git", "-C", old, "checkout", "-q", RELEASE], check=True)
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", site, old], check=True
    )
    (short := folder / "short.toml").write_text(SHORT)
    seconds, winners = [], []
    for name, source, environment in ((RELEASE, old, {"PYTHONPATH": str(site)}), ("current", ROOT, {})):
        search(short, folder / f"{name}-warm", environment)
        elapsed = search(source / STUDY, folder / name, environment)
        seconds, winners = [*seconds, elapsed], [*winners, *(folder / name).glob("studies/*/weights.json")]
        print(f"{name}: {elapsed:.0f} s", flush=True)
    print(f"ratio {seconds[1] / seconds[0]:.2f}, target at most 1/3")
    both = duidd.compare(
        winners, scenario="rayleigh-8x4", frames=300_000, seed=1000, workspace=folder / "both"
    )
    print(f"the winner gains {both.gains[1]} dB on the release's, which is at {both.receivers[0].threshold}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
