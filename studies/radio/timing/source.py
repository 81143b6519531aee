"""What the decoder needs of any recording: its slots, in order."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

from duidd.core.support.progress import log
from duidd.studies.radio.grants.schedule import Schedule
from duidd.studies.radio.timing.slots import Slot
from duidd.studies.radio.timing.synchronisation import Trial

FROM_CORNER = "the DMRS is counted from the allocation's corner, as Sionna does"


class SlotSource(ABC):
    """Opening is quick. `synchronise` then looks at the signal, and `batches` reads it.

    Attributes:
        files: All that it is read from, but the log.
        schedule: Who sends in which slot.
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
    def batches(self, size: int) -> Iterator[list[Slot]]:
        """The slots that have grants, at most `size` at a time."""


def warn_of_grants_beyond(schedule: Schedule, end: int, name: Path) -> None:
    if beyond := [slot for slot in schedule.slots or () if slot >= end]:
        log.warning(
            "%s ends before slot %d, so the grants of %d slots are left out, from line %d of %s on",
            *(name, beyond[0], len(beyond), schedule.at(beyond[0])[0][0].line, schedule.path),
        )
