"""Where one thread's time goes in the jobs that `speed.py` times. The profiler inflates Python's part."""

import cProfile
import os
import pstats

os.environ["DUIDD_THREADS"] = "1"

import recording
from speed import simulating, training

PARTS = {
    "decoder": ("decoding/forward", "decoding/adjoint"),
    "detectors": (
        "detectors/kernels",
        "kernels/filters",
        "kernels/qam",
        "kernels/frontend",
        "kernels/mix",
        "coloured_noise",
    ),
    "refiners": ("refiners/", "kernels/taped", "vectors/eigen"),
    "transmitter and channel": ("philox", "codes/kernels", "transmit", "channels/"),
}
JOBS = {
    "simulating": simulating,
    "training": lambda: training("paper"),
    "pusch-4x2-umi": lambda: simulating("pusch-4x2", None, 100, None, snr=3.5, weights="pusch-4x2-umi"),
    "receive": recording.receiving,
}


def shares(job):
    job()  # it compiles
    with cProfile.Profile() as profiler:
        job()
    stats = pstats.Stats(profiler)
    return [
        sum(row[2] for (file, *_), row in stats.stats.items() if any(name in file for name in names))
        / stats.total_tt
        for names in PARTS.values()
    ]


if __name__ == "__main__":
    print("| job |", " | ".join(PARTS), "| NumPy and Python |")
    for name, make in JOBS.items():
        found = shares(make())
        print(
            f"| {name} |", " | ".join(f"{share:.0%}" for share in (*found, 1 - sum(found))), "|", flush=True
        )
