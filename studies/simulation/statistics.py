"""Counts, and what they say about error rates. All intervals are at 95%."""

from dataclasses import dataclass

_TAIL = 0.025


@dataclass(frozen=True)
class Counts:
    frames: int = 0
    blocks: int = 0
    bits: int = 0
    block_errors: int = 0
    squared_errors: int = 0  # Σ over frames of (block errors in the frame)²
    bit_errors: int = 0
    iterations: float = 0  # Σ over blocks of the decoder iterations that were run
    seconds: float = 0
    operations: float = 0  # Σ over frames of what was really computed

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(**{name: count + getattr(other, name) for name, count in vars(self).items()})


@dataclass(frozen=True)
class Point:
    """Error rates at one Eb/N0. With no errors, `upper_bound` is true and `bler` and `ber` are bounds."""

    ebno_db: float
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
    mean_operations: float | None = None  # a frame; None in results that the first release stored


def bler_interval(counts: Counts) -> tuple[float, float]:
    """Clopper-Pearson on the effective number of blocks (Korn and Graubard, 1998).

    A frame's blocks fail together, so that number comes from the variance between frames. It lies between
    the frames and the blocks, and one added frame that fails whole keeps a few errors from overstating it.
    """
    from scipy.special import betaincinv

    users, rate = counts.blocks / counts.frames, counts.block_errors / counts.blocks
    mean, square = counts.block_errors + users, counts.squared_errors + users**2
    mean, square = mean / (counts.frames + 1), square / (counts.frames + 1)
    independent = mean * (1 - mean / users)
    inflation = (square - mean**2) / independent if rate < 1 else users
    size = counts.blocks / min(max(inflation, 1), users)
    low = betaincinv(rate * size, (1 - rate) * size + 1, _TAIL) if rate > 0 else 0
    high = betaincinv(rate * size + 1, (1 - rate) * size, 1 - _TAIL) if rate < 1 else 1
    return float(low), float(high)


def summarize(ebno_db: float, counts: Counts) -> Point:
    low, high = bler_interval(counts)
    clean = counts.block_errors == 0
    return Point(
        ebno_db=ebno_db,
        frames=counts.frames,
        blocks=counts.blocks,
        block_errors=counts.block_errors,
        bler=high if clean else counts.block_errors / counts.blocks,
        bler_low=low,
        bler_high=high,
        bit_errors=counts.bit_errors,
        ber=high if clean else counts.bit_errors / counts.bits,
        upper_bound=clean,
        mean_iterations=counts.iterations / counts.blocks,
        seconds=counts.seconds,
        mean_operations=counts.operations / counts.frames,
    )
