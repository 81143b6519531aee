"""How long a first run waits for its kernels: a command with an empty cache, and again with a full one."""

import os
import subprocess
import sys
import tempfile
import time

COMMANDS = {
    "simulate": [
        "simulate",
        "rayleigh-8x4",
        "--pattern=lmmse ldpc:6 mmse_pic ldpc:6",
        "--ebno=-1",
        "--frames=100",
    ],
    "train": ["train", "rayleigh-8x4", "--pattern=lmmse ldpc:6 mmse_pic ldpc:6", "--steps=4"],
}


def seconds(arguments, cache):
    with tempfile.TemporaryDirectory() as workspace:
        variables, start = {"NUMBA_CACHE_DIR": cache, "DUIDD_WORKSPACE": workspace}, time.perf_counter()
        command = [sys.executable, "-m", "duidd", *arguments]
        subprocess.run(command, check=True, capture_output=True, cwd=workspace, env=os.environ | variables)
        return time.perf_counter() - start


if __name__ == "__main__":
    for name, arguments in COMMANDS.items():
        with tempfile.TemporaryDirectory() as cache:
            first, second = seconds(arguments, cache), seconds(arguments, cache)
        print(f"{name}: {first:.0f} s the first time, and {second:.0f} s the second", flush=True)
