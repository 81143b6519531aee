"""The throughput of the example's superimposed pilots against separate ones, on frames of equal energy."""

import functools
import math
from pathlib import Path

import duidd

PLUGIN = Path(__file__).parents[1] / "examples" / "duidd-superimposed-pilots" / "duidd_superimposed_pilots.py"
PATTERN = "block_pic ldpc:4 ({} block_pic ldpc:4)*5 with ldpc[schedule=layered,rule=offset]"
CASES = (8, -6), (8, 6), (4, 6)  # antennas for four users, and the SNR in dB
SHARES = 0.05, 0.1, 0.15, 0.2, 0.3, 0.4
STEP, HIGHEST_RATE = 1.05, 0.7  # rung n of the ladder has STEPⁿ information bits a symbol
CHOOSING, REPORTING = {"seed": 1, "frames": 60}, {"seed": 2024, "frames": 500}


def scenario(antennas, rung, share):
    """With separate pilots if `share` is None. Both kinds of frame have 14 symbols."""
    bits = 2 * math.ceil(STEP**rung / HIGHEST_RATE / 2)
    link = {"antennas": antennas, "bits_per_symbol": bits, "code": {"name": "nr", "rate": STEP**rung / bits}}
    link["channel"] = {"name": "tdl", "model": "C300"}
    if share is None:
        return link | {"data_symbols": 10, "csi": "lmmse"}
    return link | {"data_symbols": 14, "csi": "despread", "waveform": f"superimposed[share={share}]"}


@functools.cache
def measure(antennas, snr, rung, share, refiner, seed, frames):
    link, pattern = scenario(antennas, rung, share), PATTERN.format(refiner)
    point = duidd.simulate(link, pattern, snr=snr, seed=seed, frames=frames, plugins=[PLUGIN]).points[0]
    print(
        f"  {antennas=} {snr=} {rung=} {share=} {refiner} {seed=}: {point.bits_per_element:.2f}", flush=True
    )
    return point


def climb(score, place, allowed=range(-10, 36)):
    """From `place` to the nearest peak. Where nothing is delivered, it goes down."""
    for step in (1, -1):
        while place + step in allowed and (
            score(place + step) > score(place) or (step < 0 and not score(place))
        ):
            place += step
    return place


def compare(antennas, snr):
    def score(rung, share, refiner):
        return measure(antennas, snr, rung, share, refiner, **CHOOSING).bits_per_element

    def best(start, *receiver):
        return climb(lambda rung: score(rung, *receiver), start), *receiver

    guess = round(math.log(0.8 * math.log2(1 + (antennas - 2) * 10 ** (snr / 10)), STEP))
    built_in = best(guess, None, "refine")
    separate = max(built_in, best(built_in[0], None, "reestimate"), key=lambda choice: score(*choice))
    by_share = {}

    def share_score(number):
        if number not in by_share:
            start = max(by_share.values(), key=lambda choice: score(*choice), default=(separate[0] - 4,))[0]
            by_share[number] = best(start, SHARES[number], "reestimate")
        return score(*by_share[number])

    superimposed = by_share[climb(share_score, 2, range(len(SHARES)))]
    for rung, share, refiner in (separate, superimposed):
        point = measure(antennas, snr, rung, share, refiner, **REPORTING)
        most = point.bits_per_element / point.throughput
        low, high = most * (1 - point.bler_high), most * (1 - point.bler_low)
        print(
            f"4 × {antennas} at {snr} dB, share {share}, {refiner}, {STEP**rung:.2f} bits a symbol: "
            f"{point.bits_per_element:.2f} [{low:.2f}, {high:.2f}] bits an element"
        )


if __name__ == "__main__":
    for case in CASES:
        compare(*case)
