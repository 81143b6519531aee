"""The base station's minimum requirements of TS 38.104 table 8.2.1.2-4, on 24 resource blocks at 30 kHz.

For each row: the throughput at the required SNR, which must be 70%, and by how many dB that is passed.
"""

import argparse
import sys

import numpy as np

import duidd
from duidd.studies.reports.tables import Table

PATTERN = "refine lmmse ldpc:12[schedule=layered,rule=normalized]"
CHANNELS = {"A30": 10, "B100": 400, "C300": 100}  # with their Doppler shifts
# MCS index of table 1 and channel; then the required SNR in dB by layers and antennas.
ROWS = {
    (2, "B100"): {(1, 2): -2.3, (1, 4): -5.6, (2, 2): 1.3, (2, 4): -2.2, (4, 4): 1.6},
    (16, "C300"): {(1, 2): 10.2, (1, 4): 6.4, (2, 2): 18.4, (2, 4): 11.2},
    (20, "A30"): {(1, 2): 12.8, (1, 4): 8.6},
    (12, "C300"): {(4, 4): 14.9},
}


def scenario(mcs, model, layers, antennas):
    return {
        "antennas": antennas,
        "csi": "ls",
        "channel": {"name": "tdl", "model": model, "doppler_hz": CHANNELS[model], "power_control": False},
        "pusch": {
            "n_size_bwp": 24,
            "num_layers": layers,
            "rv_sequence": [0, 2, 3, 1],
            "tb": {"mcs_index": mcs},
            "dmrs": {"additional_position": 1},
        },
    }


def measure(link, required_db, pattern, frames):
    """The throughput there, and the margin: it steps down by a dB until 70% is lost."""
    found = []
    while not found or found[-1] >= 0.7:
        found.append(
            duidd.simulate(link, pattern, snr=required_db - len(found), frames=frames).points[0].throughput
        )
    return found[0], len(found) - 1 - np.interp(0.7, found[:-3:-1], [0, 1]) if len(found) > 1 else None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pattern", default=PATTERN)
    parser.add_argument("--frames", type=int, default=1000)
    asked, rows = parser.parse_args(), []
    for (mcs, model), sizes in ROWS.items():
        for (layers, antennas), snr_db in sizes.items():
            share, margin = measure(
                scenario(mcs, model, layers, antennas), snr_db, asked.pattern, asked.frames
            )
            verdict = "missed" if margin is None else f"{margin:.1f}"
            rows.append(
                [
                    mcs,
                    f"TDL{model}-{CHANNELS[model]}",
                    layers,
                    antennas,
                    f"{snr_db:.1f}",
                    f"{share:.1%}",
                    verdict,
                ]
            )
    header = ["MCS", "channel", "layers", "antennas", "required SNR (dB)", "throughput", "margin (dB)"]
    print(Table(header, rows).markdown())
    sys.exit(any(row[-1] == "missed" for row in rows))
