"""Stratified sampling: which frames to simulate, given how those before them fared.

Every frame is screened for its weakest user's SINR, which puts it in a stratum. It is then simulated with the
probability 1/w of that stratum, and counts w times. The weights of a round follow from the earlier rounds
alone, so the estimate is unbiased.
"""

import math

import numpy as np

STRATA, _LOWEST_DB, _WIDTH_DB = 256, -20.0, 0.25
SCREENED, SIMULATED, FAILED, SQUARES = range(4)  # the rows of a table of strata; the last is Σ errors²
_FIRST_ROUND, _GROWTH = 200, 3
_DOUBT = 0.2  # failures that are supposed, however many frames have passed without one
_STEEPEST = 2.0  # the most by which errors are supposed to thin out from one stratum to the next
_DENSER = np.sqrt(2) ** np.arange(7)
_SCREENING = 0.015  # of the time that a frame's simulation takes
_WORTHWHILE = 0.7  # a design that would simulate more of the frames than this takes them all


def stratum_of(sinr_db: np.ndarray) -> np.ndarray:
    return ((sinr_db - _LOWEST_DB) / _WIDTH_DB).clip(0, STRATA - 1).astype(np.int64)


def table_of(screened: np.ndarray, simulated: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """From the strata of the frames, and the block errors of those that were simulated."""
    rows = (screened, None), (simulated, None), (simulated, errors > 0), (simulated, errors**2)
    return np.array([np.bincount(strata, weights, STRATA) for strata, weights in rows], np.int64)


def round_of(frame: int) -> range:
    start, stop = 0, _FIRST_ROUND
    while stop <= frame:
        start, stop = stop, _GROWTH * stop
    return range(start, stop)


def heaviest_for(errors: float) -> int:
    """The largest weight, when about this many errors will be counted: one deviation of their number.

    So an error floor that the sample can miss is no larger than the interval is wide.
    """
    return 5 * 2 ** min(max(round(math.log2(max(errors, 1) ** 0.5 / 5)), 0), 4)


def _squared_errors(table: np.ndarray) -> np.ndarray:
    """What a frame of each stratum should add to the variance: the mean square of its block errors."""
    from scipy.optimize import isotonic_regression

    known = np.flatnonzero(table[SIMULATED])
    _, simulated, failed, squares = table[:, known]
    measured = isotonic_regression(squares / simulated, weights=simulated, increasing=False).x
    supposed = _DOUBT / (1 + np.cumsum(simulated - failed))
    expected = np.interp(range(STRATA), known, measured + supposed)
    growth = _STEEPEST ** np.arange(STRATA)
    return np.asarray(np.maximum.accumulate(expected * growth) / growth)


def weights_from(table: np.ndarray, heaviest: int) -> np.ndarray:
    """A stratum's probability follows the root mean square of its errors, which is best for its cost."""
    everything = np.ones(STRATA, np.int64)
    if not table[SIMULATED].any():
        return everything
    squares, screened = _squared_errors(table), table[SCREENED]
    typical = screened @ squares**2 / (screened @ squares)  # where the errors are
    ideal = np.sqrt(min(typical, 1) / squares)
    # Once the floor under good channels takes most of the time, denser sampling of the others costs little.
    designs = np.rint(ideal / _DENSER[:, None]).clip(1, heaviest).astype(np.int64)

    def variance_times_work(weights: np.ndarray) -> float:
        return float(screened @ (squares * weights)) * (simulated_share(table, weights) + _SCREENING)

    best = min(designs, key=variance_times_work)
    return best if simulated_share(table, best) < _WORTHWHILE else everything


def simulated_share(table: np.ndarray, weights: np.ndarray) -> float:
    return float((table[SCREENED] / weights).sum() + 1) / float(table[SCREENED].sum() + 1)


def thinnest(table: np.ndarray) -> float:
    """How many frames each simulated one stands for, in the better half of the channels."""
    better = np.cumsum(table[SCREENED]) >= table[SCREENED].sum() / 2
    return max(1.0, float(table[SCREENED, better].sum() / max(table[SIMULATED, better].sum(), 1)))
