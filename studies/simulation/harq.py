"""Retransmissions, until each user's transport block has arrived or its redundancy versions are used up."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from duidd.core.air.samples import Harq
from duidd.core.graph.receiver import Reception
from duidd.core.link.link import Link

Resend = Callable[[np.ndarray, Harq], tuple[Reception, np.ndarray]]  # these frames → that, and bit errors


class Fate(NamedTuple):
    """Of each transport block, [frame, user]."""

    lost: np.ndarray  # it was still wrong after its last transmission
    retransmissions: np.ndarray


def retransmit(link: Link, reception: Reception, wrong: np.ndarray, resend: Resend, all_frames: bool) -> Fate:
    """`wrong` has the bit errors of the first `reception`, [frame, user].

    A user whose block has arrived goes on interfering, as with a new block. With `all_frames`, so does every
    frame, and the batch keeps its size.
    """
    failed, retransmissions = wrong > 0, np.zeros(wrong.shape, np.int64)
    frames = np.arange(len(wrong))  # that were in the last transmission
    harq: Harq | None = None
    for attempt in range(1, link.transmissions):
        if not failed.any():
            break
        kept = np.arange(len(frames)) if all_frames else np.flatnonzero(failed[frames].any(axis=1))
        frames = frames[kept]
        soft = soft_buffers(link, reception.extrinsic(), harq)
        pending = failed[frames]
        soft = [buffer[kept] * pending[:, user, None, None] for user, buffer in enumerate(soft)]
        harq = Harq.of(link.maps, attempt, attempt * pending, soft)
        reception, wrong = resend(frames, harq)
        retransmissions += failed
        failed[frames] &= wrong > 0
    return Fate(failed, retransmissions)


def soft_buffers(link: Link, extrinsic: np.ndarray, harq: Harq | None) -> list[np.ndarray]:
    """Each user's, [frame, code block, n]: what it held, plus the last detector's LLRs [frame, stream, n]."""
    buffers = []
    for user, block_map in enumerate(link.maps):
        versions = harq.versions[:, user] if harq else np.zeros(len(extrinsic), np.int64)
        heard = block_map.to_blocks(extrinsic[:, block_map.streams], versions)
        buffers.append(harq.soft[user] + heard if harq else heard)
    return buffers
