"""What an unknown start, 8 kHz of offset, 20 ppm of drift, a DC spur and 12-bit samples cost `receive`."""

import sys
import tempfile
from pathlib import Path

import numpy as np

import duidd

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from radio import through_a_radio

SLOTS, SEED, ANTENNAS = 600, 2024, 4
SNRS_DB = (3.7,)
LINK = {"scenario": "pusch-4x2", "overrides": {"pusch.n_size_bwp": 8}}


def lost(result):
    return result.crc_failures + result.absent + 2 * (SLOTS - result.frames)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for snr_db in SNRS_DB:
            files = duidd.record(**LINK, out=f"{folder}/site", slots=SLOTS, snr=snr_db, seed=SEED)
            clean = duidd.receive(**LINK, capture=files.out, start_sample=0)
            samples = np.fromfile(f"{folder}/site.sigmf-data", np.complex64).reshape(-1, ANTENNAS)
            through_a_radio(np.pad(samples, ((777, 100), (0, 0))), files.sample_rate).tofile(
                f"{folder}/site.ci16"
            )
            poor = duidd.receive(**LINK, capture=f"{folder}/site.ci16", sample_rate=files.sample_rate)
            print(
                f"{snr_db} dB: of {2 * SLOTS} blocks, {lost(clean)} are lost clean and {lost(poor)} through "
                "the radio"
            )
