"""The outage probability against closed forms, and the bounds' order."""

import numpy as np
import pytest
from support import SMALL, bench

import duidd
from duidd.studies.simulation.outage import Outage

FADING = {"name": "rayleigh", "power_control": False}


@pytest.mark.parametrize("inr_db", [None, 3])
def test_one_user_on_one_antenna(inr_db):
    """It is in outage if |h|² is below x·(1 + INR·|g|²), for x = (2^R − 1)·N0."""
    others = {"interferers": [{"inr_db": inr_db}]} if inr_db else {}
    link = bench(SMALL | {"users": 1, "antennas": 1, "channel": FADING} | others).link
    x, inr = 3 * float(link.noise_variance(np.array(10.0))), 10 ** (inr_db / 10) if inr_db else 0
    expected, frames = 1 - np.exp(-x) / (1 + x * inr), 100_000
    deviation = np.sqrt(expected * (1 - expected) / frames)
    assert Outage(link, frames, 1).point(10.0).bler == pytest.approx(expected, abs=3 * deviation)


def test_two_users_against_the_rate_region():
    link = bench(SMALL | {"antennas": 1, "channel": FADING}).link
    one, two = np.abs(link.screen(1, 0, np.arange(500))[0].users.reshape(-1, 2).T) ** 2 / link.noise_variance(
        np.array(8.0)
    )
    both = (one > 3) & (two > 3) & (one + two > 15)
    lost = np.sum(~both & (one < 3 * (1 + two))) + np.sum(~both & (two < 3 * (1 + one)))
    assert Outage(link, 500, 1).point(8.0).block_errors == lost


@pytest.mark.slow
def test_each_bound_is_ahead_of_the_one_before():
    result = duidd.compare(
        "lmmse ldpc:4", scenario=SMALL | {"csi": "ls"}, target_bler=0.1, frames=300, bounds=True
    )
    levels = [each.ebno_at_target for each in (*result.receivers, *result.bounds)]
    assert len(levels) == 5
    assert levels == sorted(levels, reverse=True)
