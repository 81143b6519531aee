"""What decoding says of a slot. It is all that finding and following the slots need to know of a receiver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from duidd.studies.radio.timing.slots import Slot


@dataclass(frozen=True)
class Verdict:
    """Each block is decoded alone."""

    slot: Slot
    payloads: list[np.ndarray | None]  # for each of `slot.grants`: its LLRs, if it is good
    present: list[bool]  # likewise: whether it is good, or its pilots show
    offsets: list[tuple[float, float]]  # of the good blocks, or else of the present; see `maths/offsets.py`

    @property
    def good(self) -> int:
        return sum(each is not None for each in self.payloads)

    @property
    def telling(self) -> list[bool]:
        """For each grant, whether its result counts. Later redundancy versions need not decode alone."""
        pairs = zip(self.slot.grants, self.payloads, self.present, strict=True)
        return [llr is not None or not (shows and grant.user.rv_sequence[0]) for grant, llr, shows in pairs]


Trial = Callable[[list[Slot]], Sequence[Verdict]]


def share_decoded(verdicts: Sequence[Verdict]) -> float:
    """Of the blocks that are present."""
    tried = sum(all(pair) for each in verdicts for pair in zip(each.present, each.telling, strict=True))
    return sum(each.good for each in verdicts) / max(tried, 1)


def mean_offsets(verdicts: Sequence[Verdict]) -> tuple[float, float]:
    turns, delays = zip(*[own for each in verdicts for own in each.offsets] or [(0, 0)], strict=True)
    return sum(turns) / len(turns), sum(delays) / len(delays)
