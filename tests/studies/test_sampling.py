"""Stratified sampling and paired gains, by repeated runs on links whose truth is known."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import norm
from support import SMALL, TWO_STAGES, bench, complex_normal, counts

import duidd
from duidd.core.air.propagation import Propagation
from duidd.core.air.quality import weakest_sinr_db
from duidd.core.link.axis import Axis
from duidd.studies.simulation import strata
from duidd.studies.simulation.simulator import Simulator, Stopping
from duidd.studies.simulation.statistics import Counts
from duidd.studies.simulation.threshold import find_threshold

QUANTILES = 2 * norm.ppf(np.linspace(0, 1, 2_000_001)[1:-1])


class Modelled(Simulator):
    """The real rounds, design and intervals, over one user who fails with a known probability."""

    axis, retransmits, can_overflow, supply = Axis(), False, False, None

    def __init__(self, failing, seed, heaviest, own=0):
        link = SimpleNamespace(link=None, workspace=bench().workspace)
        super().__init__(link, None, {}, heaviest=heaviest)
        self._compiled, self.failing = True, failing
        generator = np.random.default_rng(seed)
        self.sinr, self.lots, self.luck = 2 * generator.normal(size=60_000), *generator.random((2, 60_000))
        if own:  # another receiver shares the channels, and half of its luck
            other = np.random.default_rng([seed, own]).random((2, 60_000))
            self.luck = np.where(other[0] < 0.5, self.luck, other[1])

    def _pieces(self, level, span, earlier):
        weights, found = strata.weights_from(earlier, self.heaviest), strata.stratum_of(self.sinr[span])
        numbers = np.array(span)[chosen := self.lots[span] * weights[found] < 1]
        wrong = (self.luck[numbers] < self.failing(self.sinr[numbers] + level)).astype(int)
        tally = Counts.of(len(span), [1], numbers, weights[found[chosen]], wrong[:, None])
        tally.strata[:] = strata.table_of(found, found[chosen], wrong)
        yield tally


def waterfall(sinr):
    return norm.cdf(-2 * (sinr + 4.8))


FAILURES = {
    "poor channels": waterfall,
    "a floor on good channels": lambda sinr: np.maximum(waterfall(sinr), 0.004),
    "only good channels": lambda sinr: 0.1 * (sinr > 2.5),
    "any channel": lambda sinr: 0.01 + 0 * sinr,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAILURES)
def test_intervals_cover(name):
    truth, stopping = FAILURES[name](QUANTILES).mean(), Stopping(0.2, 200, 60_000)
    heaviest, seeds = stopping.heaviest(0.01, 1), range(1000)  # 93.5% is then 2 deviations under 95%
    points = [Modelled(FAILURES[name], seed, heaviest).point(0, stopping) for seed in seeds]
    assert np.mean([each.bler_low <= truth <= each.bler_high for each in points]) >= 0.935
    share = np.mean([each.simulated_frames / each.frames for each in points])
    assert share < 0.3 if name == "poor channels" else share > 0.8 or name != "any channel"


@pytest.mark.parametrize("name", FAILURES)
def test_it_is_unbiased(name):
    found = [
        Modelled(FAILURES[name], seed, 10).counts(0, 10_000).block_errors / 10_000 for seed in range(100)
    ]
    assert np.mean(found) == pytest.approx(FAILURES[name](QUANTILES).mean(), abs=3 * np.std(found) / 10)


@pytest.mark.slow
@pytest.mark.parametrize("heaviest", [1, 10])
def test_paired_gains_cover_and_are_narrower(heaviest):
    gains, apart = [], []
    for seed in range(200):
        better, worse = (
            find_threshold(
                Modelled(lambda x, by=by: waterfall(x + by), seed, heaviest, own),
                0.01,
                Stopping.exactly(20_000),
            )[0]
            for own, by in enumerate((0.3, 0))
        )
        gains.append(worse - better)
        apart.append(np.hypot(worse.high - worse.low, better.high - better.low))
    assert np.mean([each.low <= 0.3 <= each.high for each in gains]) >= 0.935
    assert np.median([each.high - each.low for each in gains]) < 0.75 * np.median(apart)


def test_the_score_is_the_weakest_sinr():
    h = complex_normal(11, 3, 5, 1, 1).astype(np.complex64)
    columns = h[:, :, :, 0, 0].swapaxes(1, 2)
    error = (
        0.3 * np.linalg.inv(columns.conj().swapaxes(1, 2) @ columns + 0.3 * np.eye(3)).diagonal(0, 1, 2).real
    )
    assert weakest_sinr_db(Propagation(h), 0.3) == pytest.approx(
        10 * np.log10(1 / error.max(axis=1) - 1), abs=1e-3
    )


def test_it_agrees_with_plain_sampling_and_resumes_on_any_threads():
    def simulate(**settings):
        return duidd.simulate(SMALL, TWO_STAGES, **{"ebno": 4, "frames": 20_000, "seed": 3} | settings)

    (plain,), whole = simulate().points, simulate(sampling="stratified", fresh=True)
    assert plain.bler == plain.block_errors / plain.blocks
    assert whole.points[0].bler_low < plain.bler < whole.points[0].bler_high
    assert whole.points[0].simulated_frames < 10_000
    simulate(sampling="stratified", frames=18_777)
    assert counts(simulate(sampling="stratified", threads=1, batch=33)) == counts(whole)


@pytest.mark.slow
def test_workers_count_the_same():
    settings = {"ebno": 4, "frames": 3000, "sampling": "stratified", "fresh": True}
    here, there = (duidd.simulate(SMALL, TWO_STAGES, **settings, workers=count) for count in (None, 1))
    assert counts(here) == counts(there)
    assert here.points[0].bler == there.points[0].bler


def test_mean_work_does_not_depend_on_how_many_frames_were_drawn():
    settings = {"ebno": 9, "frames": 20_000, "sampling": "stratified", "early_exit": False}
    (point,) = duidd.simulate(SMALL, "lmmse ldpc:3", **settings).points
    assert point.simulated_frames < point.frames / 2
    assert point.mean_iterations == pytest.approx(3)
    assert point.mean_operations == pytest.approx(duidd.cost(SMALL, "lmmse ldpc:3").operations)
