"""`receive`: any input through a receiver, and into its files."""

import contextlib
import gc
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.core.support.files.formats import output_format
from duidd.core.support.progress import progress
from duidd.studies.radio.decoding.processor import Processor
from duidd.studies.radio.inputs import Input
from duidd.studies.radio.reports import figure
from duidd.studies.radio.reports.outputs import Output, place_of_part


@dataclass(frozen=True)
class Received:
    """The result of `receive`. What only the 5G uplink or only time samples have is None elsewhere.

    Attributes:
        frames: The frames or slots that were received.
        out, plot: The files that were written.
        arrays: What an array file holds. Payloads of over 256 MiB are in the file alone.
        blocks, crc_failures: Transport blocks that are present, and those of them that failed.
        absent: Blocks that failed and show no DMRS. They count in neither of the two above.
        start_sample, first_slot: The first whole slot's place in the file, and its number in the radio frame.
        frequency_offset_hz: Of the recording: the mean over its blocks.
        log_shift: What the log calls the recording's first whole slot, such as "0", "-4" or "690.17".
        only_ours, only_theirs: Blocks that are good here and failed by the log, and the reverse.
        payloads_differ: Good blocks whose payload is not the log's.
        seconds: Of reading and decoding, after the slots were found.
    """

    pattern: str
    frames: int
    out: str | None
    arrays: dict[str, np.ndarray] = field(repr=False, metadata={"json": False})
    blocks: int | None = None
    crc_failures: int | None = None
    absent: int | None = None
    start_sample: int | None = None
    first_slot: int | None = None
    frequency_offset_hz: float | None = None
    seconds: float = 0
    plot: str | None = None
    log_shift: str | None = None
    only_ours: int | None = None
    only_theirs: int | None = None
    payloads_differ: int | None = None


def require_apart(outputs: Sequence[Path | None], inputs: Sequence[Path | None]) -> None:
    for out in (out for out in outputs if out and out.exists()):
        if any(each and each.exists() and out.samefile(each) for each in inputs):
            raise InputError(f"{out} is the capture itself, or its grants; give the output another name")


@contextlib.contextmanager
def _older_objects_uncollected() -> Iterator[None]:
    """The links of new grants set off full garbage collections, which would walk all libraries' objects."""
    was_frozen = gc.get_freeze_count()
    gc.freeze()
    try:
        yield
    finally:
        if not was_frozen:
            gc.unfreeze()


def receive_all(given: Input, processor: Processor, out: Path | None, plot: Path | None) -> Received:
    """A file at `out` is replaced only by a whole result."""
    suffix = output_format(out, *given.suffixes) if out else None
    require_apart([out, out and place_of_part(out), plot], given.files)
    expected, batches = given.start(processor)
    began = time.perf_counter()
    with Output(out, suffix, next(iter(given.files), Path("the capture")), expected) as output:
        with _older_objects_uncollected(), progress("receiving", expected) as advance:
            for arrays in batches:
                advance(output.add(arrays))
        result = Received(
            str(processor.receiver.pattern),
            output.frames,
            str(out) if out else None,
            output.arrays,
            seconds=time.perf_counter() - began,
            plot=str(plot) if plot else None,
            **given.conclude(processor),
        )
        with atomic.keeping(result):
            output.finish()
    if plot and given.summary:
        with atomic.keeping(result):
            figure.save(given.summary, plot)
    return result
