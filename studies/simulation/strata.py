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


def _falling(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The nearest means that never rise (isotonic regression, by its min-max formula)."""
    ends = [np.r_[0, np.cumsum(each)] for each in (sums, counts)]
    top, bottom = (each[None, 1:] - each[:-1, None] for each in ends)  # [first, last] of a run
    means = np.where(bottom > 0, top / np.maximum(bottom, 1), -np.inf)
    return np.minimum.accumulate(np.maximum.accumulate(means[:, ::-1], axis=1)[:, ::-1], axis=0).diagonal()


def weights_from(table: np.ndarray, heaviest: int) -> np.ndarray:
    """A stratum's probability follows the root mean square of its errors, which is best for its cost."""
    known = np.flatnonzero(table[SIMULATED])
    if len(known) == 0:
        return np.ones(STRATA, np.int64)
    _, simulated, failed, squares = table[:, known]
    rate = np.interp(
        range(STRATA), known, _falling(squares, simulated) + _DOUBT / (1 + np.cumsum(simulated - failed))
    )
    growth = _STEEPEST ** np.arange(STRATA)
    rate = np.maximum.accumulate(rate * growth) / growth
    typical = table[SCREENED] @ rate**2 / (table[SCREENED] @ rate)  # where the errors are
    designs = np.rint(np.sqrt(min(typical, 1) / rate) / _DENSER[:, None]).clip(1, heaviest).astype(np.int64)
    # Once the floor under good channels takes most of the time, denser sampling of the others costs little.
    weights = min(
        designs,
        key=lambda each: table[SCREENED] @ (rate * each) * (simulated_share(table, each) + _SCREENING),
    )
    return weights if simulated_share(table, weights) < _WORTHWHILE else np.ones(STRATA, np.int64)


def simulated_share(table: np.ndarray, weights: np.ndarray) -> float:
    return float((table[SCREENED] / weights).sum() + 1) / float(table[SCREENED].sum() + 1)


def thinnest(table: np.ndarray) -> float:
    """How many frames each simulated one stands for, in the better half of the channels."""
    better = np.cumsum(table[SCREENED]) >= table[SCREENED].sum() / 2
    return max(1.0, float(table[SCREENED, better].sum() / max(table[SIMULATED, better].sum(), 1)))
