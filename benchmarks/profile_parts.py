"""The share of one thread's time by part of the link, and the decoder's throughput."""

import cProfile
import pstats

import duidd

PATTERN, FRAMES = "lmmse ldpc:6 mmse_pic ldpc:6", 12_000
PARTS = {
    "decoder": ("decoding/forward",),
    "detectors, moments, demapping, exchange": (
        "detectors/kernels",
        "kernels/qam",
        "kernels/frontend",
        "kernels/mix",
    ),
    "random numbers": ("philox",),
    "encoding, mapping, channel, counting": ("codes/kernels", "transmit", "counting"),
}


def profile(**settings):
    duidd.simulate("rayleigh-8x4", PATTERN, ebno=-1, frames=100, fresh=True, threads=1)
    with cProfile.Profile() as profiler:
        (point,) = duidd.simulate(
            "rayleigh-8x4", PATTERN, ebno=-1, frames=FRAMES, fresh=True, threads=1, **settings
        ).points
    rows = pstats.Stats(profiler).stats.items()
    return point.seconds, {
        part: sum(row[2] for (file, *_), row in rows if any(name in file for name in names))
        for part, names in PARTS.items()
    }


if __name__ == "__main__":
    total, parts = profile()
    for part, seconds in (parts | {"copies, checks for NaN, Python": total - sum(parts.values())}).items():
        print(f"| {part} | {seconds / total:.0%} |")
    decoding = profile(early_exit=False)[1]["decoder"]
    edges = duidd.cost("rayleigh-8x4", PATTERN).decoder_edge_updates
    print(
        f"decoder at 12 iterations: {FRAMES * 4800 / decoding / 1e6:.1f} information Mb/s, "
        f"{FRAMES * edges / decoding / 1e9:.2f} G edges/s"
    )
