"""Seconds to one precision, with stratified sampling and with plain sampling. Use an idle machine.

Seconds times the squared relative width of the interval is what a unit of precision costs. Plain sampling's
cost does not depend on its length, so it may stop sooner.
"""

import time

import sionna_link
from speed import LAYERED, PATTERN, fastest

import duidd

AWGN = {"antennas": 4, "channel": "awgn"}
# The link, Eb/N0, the precision of stratified and of plain sampling, and the least ratio.
CASES = {
    "near 1e-2": ("rayleigh-8x4", -0.85, 0.05, 0.08, 4),
    "near 2e-4": ("rayleigh-8x4", 1.4, 0.08, 0.2, 15),
    "awgn": (AWGN, 4.6, 0.1, 0.1, 1 / 1.1),
}
WITHIN_DB = 0.05


def point(link, ebno, precision, sampling, seed):
    settings = {"precision": precision, "sampling": sampling, "seed": seed, "max_frames": 10**9}
    return duidd.simulate(link, PATTERN, ebno=ebno, fresh=True, **settings).points[0]


def price(found):
    return found.seconds * ((found.bler_high - found.bler_low) / found.bler) ** 2


def threshold_price(sampling, seed):
    """Frames and seconds for a threshold within ±`WITHIN_DB`, the search for it included."""
    start = time.perf_counter()
    found = duidd.simulate("rayleigh-8x4", PATTERN, precision=0.08, sampling=sampling, seed=seed, fresh=True)
    seconds, scale = time.perf_counter() - start, ((found.ebno_high - found.ebno_low) / 2 / WITHIN_DB) ** 2
    return scale * sum(each.frames for each in found.points), scale * seconds


if __name__ == "__main__":
    for name, (link, ebno, fine, rough, least) in CASES.items():
        pairs = [
            (point(link, ebno, rough, "plain", seed), point(link, ebno, fine, "stratified", seed))
            for seed in (1, 2, 3)
        ]
        ratios = [round(price(plain) / price(ours), 2) for plain, ours in pairs]
        print(
            f"{name}: BLER {pairs[0][1].bler:.1e}, {sorted(ratios)} times; at least {least:.2g}",
            flush=True,
        )
    settings = {"frames": 4_000_000, "target_bler": 1e-5, "sampling": "stratified", "seed": 1}
    (low,) = duidd.simulate("rayleigh-8x4", LAYERED, ebno=1.5, fresh=True, **settings).points
    print(f"BLER {low.bler:.1e} [{low.bler_low:.1e}, {low.bler_high:.1e}] in {low.seconds:.0f} s", flush=True)
    peer = fastest("simulate", ((10, False), (40, False), (40, True)), sionna_link.SionnaLink)
    ratios = [
        round(threshold_price("plain", seed)[0] / peer() / threshold_price("stratified", seed)[1])
        for seed in (1, 2, 3)
    ]
    print(f"a threshold, against Sionna with plain sampling: {ratios} times; at least 1,000")
