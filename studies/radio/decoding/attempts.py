"""One pass of the receiver over allocations that have the same grants, and the CRC of each block."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from duidd.core.air.samples import Harq
from duidd.core.link.uplink import PuschLink
from duidd.core.nr.transport import TransportBlock
from duidd.studies.radio.decoding.agreement import GUESSED, bears_out, signs_of
from duidd.studies.radio.decoding.front_end import front_end
from duidd.studies.radio.decoding.measurements import Measurements, Probe
from duidd.studies.radio.decoding.processor import Processor
from duidd.studies.radio.timing.slots import Allocation

FIRST_BITS = 64  # which tell most payloads apart
_NOTHING = np.zeros((0, 0), np.float32)


class Attempt(NamedTuple):
    """What one pass made of one grant."""

    transport: TransportBlock
    crc_ok: bool
    payload_llr: np.ndarray
    coded_llr: np.ndarray  # the detector's, [code block, n]; empty if the CRC holds
    n0: float  # on one antenna and data element, in the file's units
    measured: Measurements | None  # if they were asked for
    offsets: tuple[float, float]  # that were left in its samples; see `maths/offsets.py`
    departure: str | None = None  # from the standard, without which it fails


def attempt(
    processor: Processor,
    link: PuschLink,
    allocations: Sequence[Allocation],
    measure: bool,
    earlier: Sequence[np.ndarray | None] = (),
) -> list[list[Attempt]]:
    """[allocation][grant]. `earlier` has each grant's soft buffer, if there is just one allocation."""
    samples, gains = front_end(link, allocations)
    versions = np.zeros((len(allocations), len(link.users)), int)  # a grant's link has only its own
    if earlier:
        buffers = [on_code_of(*each)[None] for each in zip(link.blocks, earlier, strict=True)]
        samples = replace(samples, harq=Harq.of(link.maps, 1, versions, buffers))
    probe = Probe(link, samples, allocations, gains) if measure else None
    reception = processor.run(link, samples, probe)
    info, extrinsic = np.asarray(reception.info), functools.cache(reception.extrinsic)

    def coded_llr(frame: int, user: int) -> np.ndarray:
        block_map = link.maps[user]
        return block_map.to_blocks(extrinsic()[frame : frame + 1, block_map.streams], versions[frame, :1])[0]

    all_offsets = np.zeros((len(info), link.shape.users, 2)) if samples.offsets is None else samples.offsets
    n0 = (samples.n0 / gains**2).tolist()
    found: list[list[Attempt]] = [[] for _ in allocations]
    for user, transport in enumerate(link.blocks):
        payloads, crc_holds = transport.payload(info[:, user]), transport.crc_holds(info[:, user])
        streams = link.maps[user].streams
        offsets = all_offsets[:, streams.start : streams.stop].sum(axis=1, dtype=float) / len(streams)
        has_ones = (payloads[:, :FIRST_BITS].max(axis=1) > 0).tolist()
        measured = probe.measure(user, info[:, user], crc_holds, offsets) if probe else [None] * len(info)
        for frame, (payload, crc_ok, left) in enumerate(
            zip(payloads, crc_holds.tolist(), offsets.tolist(), strict=True)
        ):
            # A decoder that has heard nothing gives zeros, which pass.
            if crc_ok and not has_ones[frame] and payload.max() <= 0:
                crc_ok = bears_out(coded_llr(frame, user), signs_of(transport, payload), GUESSED)
            heard = _NOTHING if crc_ok else coded_llr(frame, user)
            found[frame].append(
                Attempt(transport, crc_ok, payload, heard, n0[frame], measured[frame], tuple(left))
            )
    return found


def on_code_of(transport: TransportBlock, soft: np.ndarray | None) -> np.ndarray:
    """A soft buffer as [code block, n]. The code of a first transmission ends with the last bit it sent."""
    padded = np.zeros((transport.count, transport.code.link.n), np.float32)
    if soft is not None:
        padded[:, : soft.shape[1]] = soft
    return padded
