"""What the decoder needs of any recording: its slots, in order, each with its grants."""

import bisect
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from duidd.core.support.progress import log
from duidd.studies.radio.grants.schedule import Schedule
from duidd.studies.radio.timing.slots import Slot
from duidd.studies.radio.timing.verdict import Trial, Verdict

Heard = TypeVar("Heard", bound=Verdict)
Listen = Callable[[Iterable[list[Slot]]], Generator[list[Heard], None, None]]  # decodes batches, in order

FROM_CORNER = "the DMRS is counted from the allocation's corner, as Sionna does"


class SlotSource(ABC):
    """Opening is quick. `synchronise` then looks at the signal, and `follow` reads it.

    Attributes:
        files: All that it is read from, but the log.
        schedule: Who sends in which slot. `synchronise` gives it its shift.
        frames: How many slots it has with grants, or about that many.
        start_sample, first_slot, frequency_offset_hz: What `synchronise` has found; None where there is none.
        trouble: Why nothing may decode, if it has an idea.
    """

    files: list[Path]
    schedule: Schedule
    frames: int
    tells_channel = False
    start_sample: int | None = None
    first_slot: int | None = None
    frequency_offset_hz: float | None = None
    trouble: str | None = None

    @abstractmethod
    def synchronise(self, trial: Trial) -> None:
        """Where the pilots leave a doubt, the `trial` of decoding settles it."""

    @abstractmethod
    def follow(self, size: int, listen: Listen[Heard], trial: Trial) -> Iterator[list[Heard]]:
        """What `listen` makes of the slots that have grants, which it gets at most `size` at a time."""


def overlapping(schedule: Schedule, end: int, slots_a_frame: int) -> Schedule:
    """A first guess for a log with no grant before the index `end`: it begins in the first radio frame."""
    if not schedule.slots or schedule.slots[0] < end or schedule.is_aligned:
        return schedule
    first = schedule.slots[0]
    return schedule.shifted(schedule.shift + first - min(first % slots_a_frame, max(end - 1, 0)))


def warn_of_grants_outside(schedule: Schedule, end: int, name: Path) -> None:
    slots = schedule.slots or []
    if before := bisect.bisect_left(slots, 0):
        log.warning(
            "%s begins after the first %d slots of %s, which are left out", name, before, schedule.path
        )
    if beyond := slots[bisect.bisect_left(slots, end) :]:
        log.warning(
            "%s ends before slot %d, so the grants of %d slots are left out, from line %d of %s on",
            *(name, beyond[0], len(beyond), schedule.at(beyond[0])[0][0].line, schedule.path),
        )
