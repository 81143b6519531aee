"""Other people's published curves: their baseline on our link first, and then our receivers, as they ship.

Nothing here is trained or searched. The figures of others are from their stored results:

- github.com/NVlabs/neural_rx at 6947f85, for `pusch-4x2` at three rates;
- github.com/Mahdi-Abdollahpour/mdx at 427b2da, for 16 antennas and 4 users;
- the notebook on iterative detection and decoding in Sionna 1.2.1;
- github.com/NVlabs/the-ai-telco-engineer at 69f9611, for the channel estimators that language models wrote.
"""

import argparse
import functools
import math
import sys
import tomllib
from pathlib import Path

import numpy as np
from scipy import special

import duidd
from duidd import core
from duidd.api.common import Context
from duidd.core.nr.mcs import mcs_table
from duidd.plugins.channels.sets.set_file import frequencies
from duidd.plugins.channels.sets.tap_tables import delay_profile
from duidd.plugins.channels.ts38104 import SYMBOL_WITH_PREFIX
from duidd.plugins.estimators.linear import LeastSquares
from duidd.studies.reports.tables import Table
from duidd.studies.simulation.crossing import Estimate, figures
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.threshold import find_threshold

SEED, TARGET_BLER = 2026, 0.1
PRESETS = Path(__file__).parents[1] / "studies" / "presets"
OVERHEAD_DB = 1.03  # their Eb/N0 also pays for the pilots and the cyclic prefix
BASELINE = "lmmse ldpc:20[rule=sumproduct]"
UNTOLD = {"noise": "estimated"}
# By label: the receiver, what it changes in the scenario, and how far ahead of the baseline to start looking.
OURS = {
    "the same, here": (BASELINE, {}, 0),
    "refine, and one detection": (f"refine {BASELINE}", UNTOLD, 2),
    "pusch-any": ("pusch-any", UNTOLD, 3),
    "pusch-4x2-untold": ("pusch-4x2-untold", UNTOLD, 3.5),
}
# Their Eb/N0 in dB at 10% BLER, by MCS.
NEURAL_RX = {
    "least squares and LMMSE, published": {9: 2.32, 14: 4.185, 19: 6.45},
    "large neural receiver": {9: 0.32, 14: 2.275, 19: 5.25},
    "LMMSE estimation and K-best": {9: 0.20, 14: 2.435, 19: 5.25},
    "perfect CSI and K-best": {9: -0.48, 14: 1.725, 19: 4.48},
}
MDX = {
    "least squares and LMMSE, published": {9: -2.65, 14: -0.52, 19: 1.41},
    "NVIDIA's large neural receiver": {9: -4.57, 14: -2.92, 19: 0.05},
    "MDX": {9: -4.67, 14: -3.71, 19: -1.68},
    "LMMSE estimation and K-best": {9: -6.50, 14: -4.26, 19: -0.53},
    "perfect CSI and K-best": {9: -7.72, 14: -5.20, 19: -1.66},
}
# Each receiver's BLER on the notebook's two links.
NOTEBOOK = {
    "lmmse ldpc:12": (0.343, 0.100),
    "ep:10 ldpc:12": (0.303, 0.070),
    "lmmse ldpc:12 mmse_pic ldpc:12": (0.0227, 0.029),
    "lmmse ldpc:12 (mmse_pic ldpc:12)*2": (0.0127, 0.024),
}
# Their Eb/N0 in dB at 10% and at 1% BLER.
TELCO_ENGINEER = {
    "least squares, published": (-6.00, -4.36),
    "perfect CSI, published": (-8.96, -7.82),
    "GPT-5.4's estimator, published": (-6.75, -5.13),
    "GPT-OSS's estimator, published": (-7.02, -5.39),
    "LMMSE told the covariances, published": (-7.46, -5.37),
}
KRONECKER_OVERHEAD_DB = 10 * math.log10(14 / 12)  # their Eb/N0 pays for two pilot symbols, and no prefix
# By label: the receiver, its `csi`, and the Eb/N0 at which to start looking.
ON_THEIR_LINK = {
    "least squares, here": (BASELINE, "every_fourth", -6.0),
    "perfect CSI, here": (BASELINE, "perfect", -9.0),
    "refine, and one detection": (f"refine {BASELINE}", "every_fourth_to_refine", -7.0),
    "the same 20 iterations in 4 stages": (
        "(refine mmse_pic ldpc:5)*4 with ldpc[rule=sumproduct]",
        "every_fourth_to_refine",
        -8.0,
    ),
    "any-channel": ("any-channel", "every_fourth_to_refine", -8.0),
    "48 layered iterations in 6 stages": (
        "serial (refine mmse_pic ldpc:8)*6 with ldpc[schedule=layered,rule=sumproduct]",
        "every_fourth_to_refine",
        -8.5,
    ),
}


@duidd.register
class AnyTdlA(core.ChannelSource):
    """TDL-A, with a delay spread of 10 to 300 ns and a Doppler shift of up to 325 Hz for each user."""

    name = "any_tdl_a"
    power_control = False
    time_varying = True

    @functools.cached_property
    def profile(self):
        return delay_profile("A")

    def draw(self, random):
        link, (delays, powers) = self.link, self.profile
        spread_s = 10e-9 + 290e-9 * random.uniform(link.users, 1, 1)
        doppler_hz = 325 * random.uniform(link.users, 1, 1)
        times = np.arange(link.symbols) * SYMBOL_WITH_PREFIX / link.subcarrier_spacing_hz
        values, vectors = np.linalg.eigh(special.j0(2 * np.pi * doppler_hz * (times - times[:, None])))
        colouring = (vectors * np.sqrt(values.clip(0))[..., None, :]).astype(np.complex64)
        gains = colouring[:, :, None] @ random.complex_normal(
            link.users, link.antennas, link.symbols, len(delays)
        )
        taps = np.sqrt(powers)[:, None] * np.exp(-2j * np.pi * spread_s * np.outer(delays, frequencies(link)))
        return gains @ taps[:, :, None].astype(np.complex64)


@duidd.register
class EveryFourth(LeastSquares):
    """Sionna's Kronecker pilots give a user every fourth subcarrier, so this drops every other one of ours.

    The two symbols a user and the amplitude of 2 are theirs already.
    """

    name = "every_fourth"

    def _places(self, user):
        return super()._places(user)[user // 2 :: 2]

    def estimate(self, y_pilots, n0):
        thinned = np.zeros_like(y_pilots)
        for user in range(self.link.users):  # the base class reads the first of a user's own pilots
            own = self.pilots.slots(user), self.pilots.subcarriers(user)
            kept = y_pilots[:, :, own[0], self._places(user)]
            thinned[:, :, own[0], own[1]][..., : kept.shape[3]] = kept
        return super().estimate(thinned, n0)


@duidd.register
class EveryFourthToRefine(EveryFourth):
    """`refine` takes the noise in a delay from the error variance. Half the pilots leave twice as much."""

    name = "every_fourth_to_refine"

    def estimate(self, y_pilots, n0):
        return super().estimate(y_pilots, 2 * n0)


def simulator(scenario, overrides, source):
    context = Context({"overrides": overrides})
    bench, (_, weights) = context.bench(scenario), context.labelled(source)
    receiver = bench.receiver(weights.pattern)
    return Simulator(bench, receiver, weights.values_for(receiver), SEED, stored=True)


def as_snr(ebno_db, mcs_index):
    bits, rate = mcs_table(1)[mcs_index]
    return ebno_db + 10 * math.log10(bits * rate) - OVERHEAD_DB


def uplink(title, published, scenario, slots, receivers):
    """Thresholds as SNR. The first published row is the baseline."""
    theirs = [
        [label, *(f"{as_snr(ebno, mcs):+.2f}" for mcs, ebno in row.items())]
        for label, row in published.items()
    ]
    baseline, ours = next(iter(published.values())), []
    for label, (source, changes, ahead_db) in receivers.items():
        ours.append([label])
        for mcs, ebno in baseline.items():
            own = simulator(scenario, changes | {"pusch.tb.mcs_index": mcs}, source)
            found, _ = find_threshold(own, TARGET_BLER, Stopping.exactly(slots), as_snr(ebno, mcs) - ahead_db)
            ours[-1].append(str(found))
            print(f"{label}, MCS {mcs}: {found}", file=sys.stderr)
    rows = [theirs[0], ours[0], *theirs[1:], *ours[1:]]
    print(Table([title, *(f"MCS {mcs}" for mcs in baseline)], rows).markdown(), flush=True)


def neural_rx():
    uplink("4 antennas, 2 users", NEURAL_RX, "pusch-4x2", 500, OURS)


def mdx():
    preset = tomllib.loads((PRESETS / "pusch-4x2.toml").read_text("utf-8"))
    users = [{"dmrs": {"dmrs_port_set": [port]}} for port in range(4)]
    slot = preset["pusch"] | {"n_size_bwp": 273, "users": users}
    scenario = preset | {"antennas": 16, "pusch": slot, "channel": {"name": "any_tdl_a"}}
    receivers = {label: OURS[label] for label in ("the same, here", "pusch-any")}  # a slot is large
    uplink("16 antennas, 4 users", MDX, scenario, 60, receivers)


def notebook():
    grid = {"antennas": 16, "subcarriers": 48, "data_symbols": 12, "carrier_hz": 3.5e9}
    cell = {"name": "uma", "rows": 2, "indoor_probability": 0.8, "speed": 1.5}
    links = (grid, -7.0), (grid | {"channel": cell, "csi": "every_fourth"}, 0.0)
    rows = []
    for source, published in (
        NOTEBOOK | dict.fromkeys(["rayleigh-8x4-in-turn", "any-channel"], (None, None))
    ).items():
        rows.append([source])
        for (overrides, ebno), theirs in zip(links, published, strict=True):
            point = simulator("rayleigh-8x4", overrides, source).point(ebno, Stopping.exactly(5000))
            rows[-1] += [theirs, f"{point.bler:.3g} [{point.bler_low:.3g}, {point.bler_high:.3g}]"]
    print(Table(["BLER", "Rayleigh, published", "here", "UMa, published", "here"], rows).markdown())


def on_their_link(label, set_seed):
    """A row of thresholds, in their Eb/N0.

    The users stand still: at up to 3 m/s, a channel's change within a slot is some 38 dB below its power.
    """
    grid = {"antennas": 16, "bits_per_symbol": 2, "subcarriers": 72, "data_symbols": 12, "carrier_hz": 3.5e9}
    positions = {"positions": 4000, "evaluation_share": 0.75, "seed": set_seed}
    cell, (source, csi, guess_db) = {"name": "umi", "indoor_probability": 0.8}, ON_THEIR_LINK[label]
    own = simulator("rayleigh-8x4", grid | {"channel": cell | positions, "csi": csi}, source)
    row = [label + ", on a second set" * bool(set_seed)]
    for target, frames, further_db in ((0.1, 2000, 0), (0.01, 8000, 1.25)):
        guess = guess_db + further_db - KRONECKER_OVERHEAD_DB
        found, _ = find_threshold(own, target, Stopping.exactly(frames), guess)
        row.append(str(Estimate(*(each + KRONECKER_OVERHEAD_DB for each in figures(found)))))
    print(*row, file=sys.stderr)
    return row


def telco_engineer():
    """A second set of positions shows how much the first one's luck counts, which no interval covers."""
    rows = [[label, *(f"{ebno:+.2f}" for ebno in row)] for label, row in TELCO_ENGINEER.items()]
    rows += [on_their_link(label, 0) for label in ON_THEIR_LINK]
    rows += [on_their_link(label, 1) for label in [*ON_THEIR_LINK][:3]]
    print(Table(["Eb/N0 (dB)", "at 10% BLER", "at 1%"], rows).markdown())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (neural_rx, mdx, notebook, telco_engineer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    for name in parser.parse_args().parts or parts:
        parts[name]()
