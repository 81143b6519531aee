import numpy as np
import pytest
from support import SMALL, TWO_STAGES, counts

import duidd
from duidd.core.interfaces.randomness import Purpose
from duidd.studies.paper.claims import verdict
from duidd.studies.simulation.batches import BatchCounter
from duidd.studies.simulation.crossing import Estimate, crossing
from duidd.studies.simulation.statistics import Counts, bler_interval, summarize


def simulate(**settings):
    return duidd.simulate(SMALL, TWO_STAGES, **{"ebno": 0, "frames": 301, "fresh": True} | settings)


def tally(failed, users=4):
    return Counts(
        len(failed),
        users * len(failed),
        100 * users * len(failed),
        failed.sum(),
        failed @ failed,
        failed.sum(),
    )


def test_one_seed_gives_the_same_frames_however_they_are_computed():
    expected = counts(simulate(early_exit=False))
    assert expected[0][1] > 20
    for settings in ({"batch": 7}, {"threads": 1}, {"threads": 3, "batch": 50}):
        assert counts(simulate(early_exit=False, **settings)) == expected
    assert counts(simulate(engine="tensorflow"))[0][:2] == expected[0][:2]
    assert counts(simulate(seed=1)) != expected


def test_early_exit_saves_iterations_and_keeps_the_errors():
    early, full = (
        duidd.simulate(
            "rayleigh-8x4", "lmmse ldpc:6 mmse_pic ldpc:6", ebno=-2, frames=1000, early_exit=flag
        ).points[0]
        for flag in (True, False)
    )
    assert early.mean_iterations < 9 < full.mean_iterations == 12
    assert early.block_errors == pytest.approx(full.block_errors, rel=0.01)


def test_a_longer_run_adds_to_a_shorter_one(monkeypatch):
    expected, spans, batch = counts(simulate(frames=500, seed=9)), [], BatchCounter.count
    simulate(frames=300, seed=9, fresh=False)

    def noted(self, *given):
        if self.purpose is Purpose.EVALUATE and self.early_exit:  # and not a caution's own few frames
            spans.append(given[-1])
        return batch(self, *given)

    monkeypatch.setattr(BatchCounter, "count", noted)
    assert counts(simulate(frames=500, seed=9, fresh=False)) == expected
    assert sorted(frame for span in spans[1:] for frame in span) == list(range(300, 500))


def test_no_errors_is_an_upper_bound():
    result = simulate(ebno=[-5, 30])
    assert result.points[1].upper_bound
    assert result.points[1].bler == result.points[1].bler_high == pytest.approx(1 - 0.025 ** (1 / 301))
    assert result.ebno_at_target is None


def test_the_stopping_rule_reaches_its_precision():
    (point,) = simulate(frames=None, precision=0.05).points
    assert 0.03 < (point.bler_high - point.bler_low) / 2 / point.bler <= 0.05


@pytest.mark.parametrize("together", [0, 0.5, 1])
def test_intervals_cover_when_blocks_fail_together(together):
    generator, covered, widths = np.random.default_rng(0), 0, []
    for _ in range(600):
        failed = np.where(
            generator.random(1000) < together,
            4 * generator.binomial(1, 0.02, 1000),
            generator.binomial(4, 0.02, 1000),
        )
        low, high = bler_interval(tally(failed))
        covered += low <= 0.02 <= high
        widths.append(high - low)
    assert covered / 600 > 0.93
    assert np.mean(widths) == pytest.approx(3.92 * np.sqrt(0.02 * 0.98 * (1 + 3 * together) / 4000), rel=0.2)


def test_crossing_is_log_linear():
    points = [
        summarize(ebno, tally(np.arange(10_000) < errors, users=1)) for ebno, errors in ((0, 0), (1, 0))
    ]
    assert crossing(points, 0.01) is None
    points = [
        summarize(ebno, tally((np.arange(10_000) < errors).astype(int), users=1))
        for ebno, errors in ((0, 1000), (2, 10))
    ]
    found = crossing(points, 0.01)
    assert found.low < found.value == pytest.approx(1) and found.high > 1  # noqa: PT018


@pytest.mark.parametrize("antennas", [2, 64])
def test_the_threshold_is_found_without_a_range(antennas):
    scenario = SMALL | {"antennas": antennas}
    found = duidd.simulate(scenario, TWO_STAGES, target_bler=0.05, precision=0.1)
    (point,) = duidd.simulate(scenario, TWO_STAGES, ebno=found.ebno_at_target, frames=10_000, seed=1).points
    assert point.bler == pytest.approx(0.05, rel=0.25)


def test_a_receiver_with_a_floor_has_no_threshold():
    assert (
        duidd.simulate(SMALL | {"antennas": 1, "users": 4}, "mf_pic ldpc:1", frames=100).ebno_at_target
        is None
    )


@pytest.mark.parametrize(
    ("ours", "paper", "expected"),
    [
        (0.55, 0.6, "holds"),
        (0.3, 0.6, "does not hold"),
        (1.0, 0.6, "exceeded"),
        (0.05, None, "undecided"),
        (0.2, None, "holds"),
    ],
)
def test_verdicts(ours, paper, expected):
    assert verdict(Estimate(ours, ours - 0.1, ours + 0.1), paper, 0.1) == expected
