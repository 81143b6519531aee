"""`pusch-any` against interference and offsets, beside a receiver that is told the channel and the
covariance.
"""

import argparse

from duidd.api.common import Context
from duidd.studies.reports.tables import Table
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold

SEED, TARGET_BLER = 2025, 0.1
INTERFERED = "pusch-8x2-interference"
TOLD = "serial (mmse_pic ldpc:5)*4 with ldpc[schedule=layered,rule=offset]"
# By name: the scenario, its changes, and an SNR to start looking at.
LINKS = {
    "as it is": (INTERFERED, {}, 2),
    "offsets": (INTERFERED, {"channel.frequency_offset_hz": "±1kHz", "channel.timing_offset_s": "±1.2us"}, 2),
    "half of the band": (INTERFERED, {"interferers.prbs": [0, 8]}, 1),
    "TDL-C300": (INTERFERED, {"interferers.channel.model": "C300"}, 2),
    "4 antennas": (INTERFERED, {"antennas": 4}, 8),
    "16 antennas": (INTERFERED, {"antennas": 16}, -3),
    "pusch-4x2": ("pusch-4x2", {"noise": "estimated"}, 3),
}


def threshold(scenario, overrides, source, frames, guess):
    context = Context({"overrides": overrides})
    bench, (_, weights) = context.bench(scenario), context.labelled(source)
    receiver = bench.receiver(weights.pattern)
    simulator = Simulator(bench, receiver, weights.values_for(receiver), SEED, stored=True)
    return find_threshold(simulator, TARGET_BLER, Stopping.exactly(frames), guess)[0]


def row(name, frames):
    scenario, changes, guess = LINKS[name]
    frames //= 1 if scenario == INTERFERED else 2  # its slots are eight times as wide
    found = threshold(scenario, changes, "pusch-any", frames, guess)
    told = threshold(scenario, changes | {"csi": "perfect", "noise": "known"}, TOLD, frames, guess - 1)
    return [name, str(told), str(found), str(found - told)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=1500, help="at each SNR")
    frames = parser.parse_args().frames
    header = ["SNR at 10% BLER (dB)", "perfect knowledge", "pusch-any", "distance"]
    print(Table(header, [row(name, frames) for name in LINKS]).markdown())
