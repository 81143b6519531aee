"""How time and memory grow with the size of the job, beside the operation count. Early exit is off."""

import json
import os
import statistics
import subprocess
import sys

import duidd

# Each job takes seconds, so that loading the kernels is a small part of it.
BASE = {"pattern": "lmmse ldpc:6 mmse_pic ldpc:6", "frames": 20_000, "set": {}}
WIDE = {"users": 16, "bits_per_symbol": 8}
CASES = {
    "8×4, 16-QAM": {},
    "10 × frames": {"frames": 200_000},
    "10 × block length": {"set": {"subcarriers": 600, "code.k": 8000}, "frames": 2000},
    "10 × stages": {"pattern": "lmmse ldpc:6 (mmse_pic ldpc:6)*19", "frames": 2000},
    "32×16, 256-QAM": {"set": WIDE | {"antennas": 32}, "frames": 2000},
    "64×16, 256-QAM": {"set": WIDE | {"antennas": 64}, "frames": 2000},
}
OPERATIONS_AN_EDGE = 10
ROUNDS = 3


def measure(case):
    """Seconds a frame, and peak megabytes."""
    flags = [
        f"--pattern={case['pattern']}",
        f"--frames={case['frames']}",
        *(f"--set={k}={v}" for k, v in case["set"].items()),
    ]
    command = [
        sys.executable,
        "-m",
        "duidd",
        "simulate",
        "rayleigh-8x4",
        "--ebno=0",
        "--no-early-exit",
        "--fresh",
        "--json",
    ]
    process = subprocess.Popen(command + flags, stdout=subprocess.PIPE)
    seconds = json.load(process.stdout)["points"][0]["seconds"]
    megabytes = os.wait4(process.pid, 0)[2].ru_maxrss / 1000
    return seconds / case["frames"], megabytes


def operations(case):
    cost = duidd.cost("rayleigh-8x4", case["pattern"], overrides=case["set"])
    return (
        cost.detector_mults * case["set"].get("subcarriers", 60)
        + OPERATIONS_AN_EDGE * cost.decoder_edge_updates
    )


if __name__ == "__main__":
    rounds = [{name: measure(BASE | case) for name, case in CASES.items()} for _ in range(ROUNDS)]
    base, base_operations = next(iter(CASES)), operations(BASE)
    print("| job | time a frame | operations a frame | peak MB |\n|---|---|---|---|")
    for name, case in CASES.items():
        time = statistics.median(each[name][0] / each[base][0] for each in rounds)
        megabytes = max(each[name][1] for each in rounds)
        print(
            f"| {name} | {time:.1f}× | {operations(BASE | case) / base_operations:.1f}× | {megabytes:.0f} |"
        )
