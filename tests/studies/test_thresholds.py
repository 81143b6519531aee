"""A threshold's interval against curves whose threshold is known."""

import numpy as np
import pytest
from scipy.stats import norm

from duidd.core.link.axis import Axis
from duidd.studies.simulation.crossing import crossing
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.statistics import Counts
from duidd.studies.simulation.threshold import find_threshold

# The Eb/N0 that a frame needs, from its quantile. Each curve reaches 1% at the quantile 0.99.
CURVES = {
    "flat": lambda quantile: -10 * np.log10(-np.log(quantile)),  # one fading antenna: a decade in 10 dB
    "flatter": lambda quantile: -20 * np.log10(-np.log(quantile)),
    "steep": lambda quantile: 0.3 * norm.ppf(quantile),
    "usual": lambda quantile: 1.6 * norm.ppf(quantile) - 4.4,
}


class Known(Simulator):
    axis, retransmits, can_overflow, supply = Axis(), False, False, None

    def __init__(self, curve, seed, shift):
        self.needs = CURVES[curve](np.random.default_rng(seed).random(20_000)) + shift

    def counts(self, ebno_db, frames):
        failed = int(np.count_nonzero(self.needs[:frames] > ebno_db))
        return Counts(frames, frames, frames, failed, failed, failed)


@pytest.mark.parametrize(
    "stopping", [Stopping.exactly(1000), Stopping(0.3, 200, 20_000)], ids=["few", "rule"]
)
@pytest.mark.parametrize("curve", CURVES)
def test_coverage(curve, stopping):
    truth, shifts = CURVES[curve](0.99), np.linspace(0, 2, 400)
    found = [
        find_threshold(Known(curve, seed, shift), 0.01, stopping)[0] for seed, shift in enumerate(shifts)
    ]
    errors = np.array(
        [
            [each.low, each.value, each.high] - truth - shift
            for each, shift in zip(found, shifts, strict=True)
            if each
        ]
    )
    assert len(errors) > 380
    assert np.mean((errors[:, 0] <= 0) & (errors[:, 2] >= 0)) >= 0.94
    assert np.median(errors[:, 2] - errors[:, 0]) < 2 * 3.92 * errors[:, 1].std()


@pytest.mark.parametrize(("curve", "grid"), [("usual", (-3, 1)), ("usual", (-8, 0)), ("steep", (-1, 0.9))])
def test_a_coarse_list_is_covered_and_named(curve, grid, caplog, monkeypatch):
    monkeypatch.setattr("duidd.studies.simulation.crossing.log.propagate", True)
    points = [Known(curve, 0, 0).point(ebno_db, Stopping.exactly(20_000)) for ebno_db in grid]
    found, truth = crossing(points, 0.01, advise=True), CURVES[curve](0.99)
    assert abs(found.value - truth) > 0.15
    assert found.low < truth < found.high
    assert "far apart" in caplog.text


@pytest.mark.parametrize(
    ("curve", "frames", "verb"), [("steep", 20, "find"), ("flat", 200, "bound"), ("usual", 20_000, None)]
)
def test_too_few_frames_are_named(curve, frames, verb, caplog, monkeypatch):
    monkeypatch.setattr("duidd.studies.simulation.crossing.log.propagate", True)
    _, points = find_threshold(Known(curve, 1, 0), 0.01, Stopping.exactly(frames))
    assert f"{frames} frames a point are too few to {verb}" in caplog.text if verb else not caplog.text
    assert sum(point.upper_bound for point in points) <= 1
