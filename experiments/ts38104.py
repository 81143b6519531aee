"""The base station's minimum requirements of TS 38.104.

Table 8.2.1.2-4 is CP-OFDM on 24 resource blocks at 30 kHz. Table 8.2.2.2-1 is transform precoding on 25 at
15 kHz (G-FR1-A3-31), with no hopping.

For each row: the throughput at the required SNR, which must be 70%, and by how many dB that is passed.
"""

import argparse
import sys

import numpy as np

import duidd
from duidd.studies.reports.tables import Table

PATTERN = "refine lmmse ldpc:12[schedule=layered,rule=normalized]"
CHANNELS = {"A30": 10, "B100": 400, "C300": 100}  # with their Doppler shifts
SLOTS = {
    "CP-OFDM": {"n_size_bwp": 24},
    "precoded": {"n_size_bwp": 25, "transform_precoding": True, "carrier": {"subcarrier_spacing": 15}},
}
# The slot, MCS index of table 1 and channel; then the required SNR in dB by layers and antennas.
ROWS = {
    ("CP-OFDM", 2, "B100"): {(1, 2): -2.3, (1, 4): -5.6, (2, 2): 1.3, (2, 4): -2.2, (4, 4): 1.6},
    ("CP-OFDM", 16, "C300"): {(1, 2): 10.2, (1, 4): 6.4, (2, 2): 18.4, (2, 4): 11.2},
    ("CP-OFDM", 20, "A30"): {(1, 2): 12.8, (1, 4): 8.6},
    ("CP-OFDM", 12, "C300"): {(4, 4): 14.9},
    ("precoded", 2, "B100"): {(1, 2): -2.4, (1, 4): -5.7, (1, 8): -8.5},
}


def scenario(slot, mcs, model, layers, antennas):
    return {
        "antennas": antennas,
        "csi": "ls",
        "channel": {"name": "tdl", "model": model, "doppler_hz": CHANNELS[model], "power_control": False},
        "pusch": {
            **SLOTS[slot],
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
    parser.add_argument("--slots", nargs="+", choices=SLOTS, default=SLOTS)
    asked, rows = parser.parse_args(), []
    for (slot, mcs, model), sizes in ROWS.items():
        for (layers, antennas), snr_db in sizes.items() if slot in asked.slots else ():
            share, margin = measure(
                scenario(slot, mcs, model, layers, antennas), snr_db, asked.pattern, asked.frames
            )
            verdict = "missed" if margin is None else f"{margin:.1f}"
            rows.append(
                [
                    slot,
                    mcs,
                    f"TDL{model}-{CHANNELS[model]}",
                    layers,
                    antennas,
                    f"{snr_db:.1f}",
                    f"{share:.1%}",
                    verdict,
                ]
            )
    header = [
        "slot",
        "MCS",
        "channel",
        "layers",
        "antennas",
        "required SNR (dB)",
        "throughput",
        "margin (dB)",
    ]
    print(Table(header, rows).markdown())
    sys.exit(any(row[-1] == "missed" for row in rows))
