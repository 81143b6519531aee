"""From frame and slot numbers, which wrap, to a count of slots that only rises."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from duidd.core.interfaces.recording import SlotTime
from duidd.core.support.errors import InputError
from duidd.core.support.progress import log
from duidd.studies.radio.grants.log import Log, Row

FRAMES = 1024  # after which their number wraps
_FRAME_S = 0.01


class Counts(NamedTuple):
    rows: list[int]  # of a log
    period: int | None  # modulo which they are the air's; None if they count from an origin of their own
    grids: list[int]  # on the same count, if the grids state their frames


def unwrapped(times: Sequence[SlotTime], slots_a_frame: int) -> list[int]:
    """Each step is the one nearest to what the clock shows, or with no clock the shortest."""
    counts = [(time.frame or 0) * slots_a_frame + time.number for time in times]
    period, order = FRAMES * slots_a_frame, list(range(len(times)))
    if max(counts, default=0) >= period:
        return counts
    seconds = [time.seconds or 0 for time in times] if _are_timed(times) else [0] * len(times)
    for before, now in itertools.pairwise(sorted(order, key=seconds.__getitem__)):
        expected = counts[before] + (seconds[now] - seconds[before]) / _FRAME_S * slots_a_frame
        counts[now] += period * round((expected - counts[now]) / period)
    return counts


def _are_timed(times: Sequence[SlotTime]) -> bool:
    return all(time.seconds is not None for time in times)


def count_slots(given: Log, grids: Sequence[SlotTime], slots_a_frame: int, users: int) -> Counts:
    """`grids` are the times of a recording that states its frames. `users` are the scenario's."""
    times = [row.time for row in given.rows]
    if times[0].frame is None:
        return Counts(*_without_frames(given, slots_a_frame, users), unwrapped(grids, slots_a_frame))
    for row in (row for row in given.rows if row.time.number >= slots_a_frame):
        raise InputError(
            f"{given.path}, line {row.line}: a frame has no slot {row.time.number} at a spacing of "
            f"{1.5 * slots_a_frame:g} kHz; set subcarrier_spacing_hz"
        )
    period = FRAMES * slots_a_frame
    if _are_timed([*times, *grids]):  # together, so that both wrap alike even if the clock is not the air's
        counts = unwrapped([*times, *grids], slots_a_frame)
        own, theirs = counts[: len(times)], counts[len(times) :]
        if not set(own).isdisjoint(theirs):
            return Counts(own, period, theirs)
    own, theirs = unwrapped(times, slots_a_frame), unwrapped(grids, slots_a_frame)
    if theirs:
        wraps = range((min(own) - max(theirs)) // period, (max(own) - min(theirs)) // period + 1)
        granted = set(own)
        best = max(wraps, key=lambda each: sum(count + each * period in granted for count in theirs))
        theirs = [count + best * period for count in theirs]
    return Counts(own, period, theirs)


def _without_frames(given: Log, slots_a_frame: int, users: int) -> tuple[list[int], int | None]:
    """Slots count from the recording's start, in any order; or they are numbers that wrap with the frame."""
    slots = [row.time.number for row in given.rows]
    frames = list(
        itertools.accumulate((now < before for before, now in itertools.pairwise(slots)), initial=0)
    )
    if max(slots) >= slots_a_frame or not frames[-1]:
        return slots, None
    where = f"{given.path}, line {given.rows[frames.index(1)].line}"
    if given.is_foreign or _would_clash(given.rows, frames, users):
        log.info("%s: the slots fall back, so they are taken to wrap with the radio frame", where)
        return [
            frame * slots_a_frame + slot for frame, slot in zip(frames, slots, strict=True)
        ], slots_a_frame
    log.warning("%s: the slots fall back, and are sorted; if they wrap, add a column 'frame'", where)
    return slots, None


def _would_clash(rows: Sequence[Row], frames: Sequence[int], users: int) -> bool:
    """Whether sorting would make one user send twice on the same resource block and port."""
    taken = defaultdict[tuple[object, ...], set[int]](set)
    for row, frame in zip(rows, frames, strict=True):
        if row.get("n_rnti") is not None or users == 1:
            start, size = (
                _whole_or(row.get(key), usual) for key, usual in (("n_start_bwp", 0), ("n_size_bwp", 1))
            )
            for block in range(start, start + min(size, 275)):
                taken[row.time.number, row.get("n_rnti"), row.get("dmrs.dmrs_port_set"), block].add(frame)
    return any(len(own) > 1 for own in taken.values())


def _whole_or(value: object, usual: int) -> int:
    return int(str(value)) if str(value).isdecimal() else usual
