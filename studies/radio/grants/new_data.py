"""Which rows of a log begin a block, and which continue one."""

from collections.abc import Hashable, Sequence

from duidd.studies.radio.grants.log import Row


def new_blocks(rows: Sequence[Row], processes: Sequence[Hashable], at_start: Sequence[bool]) -> list[bool]:
    """Of `rows` in the order of time, with each one's HARQ process and whether it looks like a new block.

    A flag is 1 for a new block, or it toggles for one. That reading counts which more often has a new block
    where it looks like one. With no flag, those are the new blocks.
    """
    flags = [row.ndi if row.new_data is None else row.new_data for row in rows]
    as_stated, as_toggling, latest = [], [], dict[Hashable, int]()
    for flag, process, is_at_start in zip(flags, processes, at_start, strict=True):
        as_stated.append(is_at_start if flag is None else bool(flag))
        as_toggling.append(is_at_start if flag is None or process not in latest else flag != latest[process])
        if flag is not None:
            latest[process] = flag

    def misfits(reading: list[bool]) -> list[bool]:
        return [
            is_new for is_new, is_at_start in zip(reading, at_start, strict=True) if is_new != is_at_start
        ]

    # `new_data` says which it is by its name. So it toggles only if that errs both ways, and toggling never.
    if any(row.new_data is not None for row in rows):
        toggles = len(set(misfits(as_stated))) == 2 and not misfits(as_toggling)
    else:
        toggles = len(misfits(as_toggling)) < len(misfits(as_stated))
    return as_toggling if toggles else as_stated
