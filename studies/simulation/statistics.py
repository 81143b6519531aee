"""Counts, and what they say about error rates. All intervals are at 95%."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from duidd.core.link.axis import EBNO, Axis
from duidd.core.link.link import Supply
from duidd.studies.simulation.harq import Fate
from duidd.studies.simulation.strata import STRATA, thinnest

GROUPS = 50  # frame i is in the group i mod this; receivers are paired group by group
_TAIL = 0.025


@dataclass(frozen=True, eq=False)
class Counts:
    """Sums over frames. Under stratified sampling, each simulated frame counts by its weight."""

    frames: int = 0
    blocks: int = 0
    bits: int = 0
    block_errors: int = 0
    squared_errors: int = 0  # Σ over frames of (block errors in the frame)²
    bit_errors: int = 0
    iterations: float = 0  # Σ over blocks of the decoder iterations that were run
    seconds: float = 0
    operations: float = 0  # Σ over frames of what was really computed
    overflows: float = 0  # Σ over frames, of the words of integer detectors
    skipped: int = 0  # frames that were only screened
    surplus: int = 0  # by how much the simulated frames' weights happen to exceed `frames`
    inferred: np.ndarray = field(default_factory=lambda: np.zeros(2, np.int64))  # block and bit errors unseen
    groups: np.ndarray = field(default_factory=lambda: np.zeros(GROUPS, np.int64))  # block errors
    strata: np.ndarray = field(default_factory=lambda: np.zeros((4, STRATA), np.int64))
    # [2, user]: the blocks that arrived, by the user's share of the bits; and the transmissions they took
    deliveries: np.ndarray = field(default_factory=lambda: np.zeros((2, 1)))
    # The blocks that HARQ lost in the end: their sum, the sum of its squares by frame, and those unseen.
    residual: np.ndarray = field(default_factory=lambda: np.zeros(3, np.int64))

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(**{name: count + getattr(other, name) for name, count in vars(self).items()})

    def of_any_users(self) -> "Counts":
        """Without its sums by user, so that it adds to the counts of frames with other users, in bits."""
        arrived = self.deliveries[0].sum() * self.bits / self.frames
        return replace(self, deliveries=np.array([[arrived], [self.bits]]))

    @classmethod
    def of(
        cls,
        frames: int,
        payloads: Sequence[int],
        numbers: np.ndarray,
        weights: np.ndarray,
        wrong: np.ndarray,
        fate: Fate | None = None,
    ) -> "Counts":
        """Of `frames`, those `numbers` were simulated, and had the bit errors `wrong` [frame, user]."""
        lost, retransmissions = fate or Fate(wrong > 0, np.zeros_like(wrong))
        blocks_seen, bits_seen, lost_seen = (
            each.sum(axis=1, dtype=np.int64) for each in (wrong > 0, wrong, lost)
        )
        block_errors, losses, unseen = blocks_seen * weights, lost_seen * weights, weights - 1
        delivered = (frames - weights @ lost) * np.array(payloads) / sum(payloads)
        return cls(
            frames=frames,
            blocks=frames * len(payloads),
            bits=frames * sum(payloads),
            block_errors=int(block_errors.sum()),
            squared_errors=int(block_errors @ block_errors),
            bit_errors=int(bits_seen @ weights),
            deliveries=np.array([delivered, frames + weights @ retransmissions]),
            residual=np.array([losses.sum(), losses @ losses, lost_seen @ unseen]),
            skipped=frames - len(numbers),
            surplus=int(weights.sum()) - frames,
            inferred=np.array([blocks_seen @ unseen, bits_seen @ unseen]),
            groups=np.bincount(numbers % GROUPS, block_errors, GROUPS).astype(np.int64),
        )


@dataclass(frozen=True)
class Point:
    """Error rates at one level. With no errors, `upper_bound` is true and `bler` and `ber` are bounds.

    The errors are those that were seen. If only some frames were simulated, the rates weigh them.
    """

    ebno_db: float | None  # None if the users' rates differ
    frames: int
    blocks: int
    block_errors: int
    bler: float
    bler_low: float
    bler_high: float
    bit_errors: int
    ber: float
    upper_bound: bool
    mean_iterations: float
    seconds: float
    mean_operations: float | None = None  # a frame; these four are None in the first release's results
    simulated_frames: int | None = None
    snr_db: float | None = None
    throughput: float | None = None  # the share of the maximum
    axis: str = EBNO  # which of the two its curve runs along
    groups: list[int] = field(default_factory=list, repr=False, metadata={"json": False})
    # With HARQ, the share of blocks still wrong after their last transmission; with none, its upper bound.
    residual_bler: float | None = None
    residual_bler_low: float | None = None
    residual_bler_high: float | None = None
    # On the paper's link, the bits that all users deliver on a resource element, the pilots' included.
    bits_per_element: float | None = None
    overflows: float | None = None  # a frame, of the words of detectors with `inner_bits`, if there are any

    @property
    def at(self) -> float:
        return (self.ebno_db if self.axis == EBNO else self.snr_db) or 0.0

    def above(self, bler: float) -> bool:
        return not self.upper_bound and self.bler > bler


def bler_interval(counts: Counts, supply: Supply | None = None) -> tuple[float, float]:
    """Clopper-Pearson on the effective number of blocks (Korn and Graubard, 1998).

    A frame's blocks fail together, so that number comes from the variance between frames. One added frame
    that fails whole keeps a few errors from overstating it. Where good channels are sampled thinly, the upper
    end also allows for a floor that the sample has missed. Of a finite `supply`, each slot counts once.
    """
    from scipy.special import betaincinv

    rate = min(counts.block_errors / counts.blocks, 1)
    blocks = _effective_blocks(counts, rate)
    if supply:
        blocks *= supply.independent / max(counts.frames, supply.frames)
    errors, successes = rate * blocks, (1 - rate) * blocks
    low = betaincinv(errors, successes + 1, _TAIL) if rate > 0 else 0
    high = betaincinv(errors + 1, successes, 1 - _TAIL) if rate < 1 else 1
    if counts.skipped:
        high = min(high + _errors_possibly_missed(counts) / counts.blocks, 1)
    return float(low), float(high)


def _effective_blocks(counts: Counts, rate: float) -> float:
    """As many independent blocks would vary as much as these do."""
    users = counts.blocks / counts.frames
    mean = (counts.block_errors + users) / (counts.frames + 1)  # of a frame's errors, with the added frame
    variance = (counts.squared_errors + users**2) / (counts.frames + 1) - mean**2
    if_independent = mean * (1 - mean / users)
    inflation = max(variance / if_independent, 1) if rate < 1 and if_independent > 0 else users
    return counts.blocks / (inflation if counts.skipped else min(inflation, users))


def _errors_possibly_missed(counts: Counts) -> float:
    """By stratified sampling, among the good channels of which it simulates few."""
    unseen_weight = thinnest(counts.strata) - 1
    failing_together = 1 if counts.block_errors else counts.blocks / counts.frames
    # Three events can hide from a sample. The interval's own width covers part of them already.
    floor = 3 * unseen_weight * failing_together - 2.2 * counts.squared_errors**0.5
    one_more_heavy_error = min(unseen_weight, counts.inferred[0])  # as in Fay and Feuer (1997)
    return float(max(floor, one_more_heavy_error))


def _residual(counts: Counts) -> dict[str, Any]:
    lost, squared, unseen = counts.residual.tolist()
    as_errors = replace(counts, block_errors=lost, squared_errors=squared, inferred=np.array([unseen, 0]))
    low, high = bler_interval(as_errors)
    rate = min(lost / counts.blocks, 1) if lost else high
    return {"residual_bler": rate, "residual_bler_low": low, "residual_bler_high": high}


def summarize(
    level: float,
    counts: Counts,
    axis: Axis = Axis(),  # noqa: B008
    harq: bool = False,
    supply: Supply | None = None,
    integers: bool = False,
) -> Point:
    low, high = bler_interval(counts, supply)
    clean = counts.block_errors == 0
    weight = max(counts.frames + counts.surplus, 1)  # dividing work by this takes the luck of the draw out
    throughput = float(np.clip(np.sum(counts.deliveries[0] / counts.deliveries[1].clip(1)), 0, 1))
    return Point(
        ebno_db=axis.ebno(level),
        frames=counts.frames,
        blocks=counts.blocks,
        block_errors=int(counts.block_errors - counts.inferred[0]),
        bler=high if clean else min(counts.block_errors / counts.blocks, 1),
        bler_low=low,
        bler_high=high,
        bit_errors=int(counts.bit_errors - counts.inferred[1]),
        ber=high if clean else min(counts.bit_errors / counts.bits, 1),
        upper_bound=clean,
        mean_iterations=counts.iterations / (weight * counts.blocks / counts.frames),
        seconds=counts.seconds,
        mean_operations=counts.operations / weight,
        simulated_frames=counts.frames - counts.skipped,
        snr_db=axis.snr(level),
        throughput=throughput,
        bits_per_element=axis.load and axis.load * throughput,
        overflows=counts.overflows / weight if integers else None,
        axis=axis.name,
        groups=counts.groups.tolist(),
        **(_residual(counts) if harq else {}),
    )
