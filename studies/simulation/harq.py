"""Retransmissions, until each user's block has arrived or its redundancy versions are used up."""

from collections.abc import Callable

import numpy as np

from duidd.core.graph.receiver import Reception
from duidd.core.link.link import Link
from duidd.core.link.samples import Harq

Resend = Callable[[np.ndarray, Harq], tuple[Reception, np.ndarray]]  # these frames → that, and bit errors


def retransmit(
    link: Link, reception: Reception, wrong: np.ndarray, resend: Resend, all_frames: bool
) -> np.ndarray:
    """[2, frame, user]: whether the block was lost in the end, and how often it was sent again.

    A user whose block has arrived goes on interfering, as with a new block. With `all_frames`, so does every
    frame, and the batch keeps its size.
    """
    failed, again, rows = wrong > 0, np.zeros(wrong.shape, np.int64), np.arange(len(wrong))
    versions, soft = (
        np.zeros(wrong.shape, np.int64),
        [np.zeros((len(wrong), 1, 1), np.float32)] * wrong.shape[1],
    )
    for attempt in range(1, link.transmissions):
        if not failed.any():
            break
        kept = np.arange(len(rows)) if all_frames else np.flatnonzero(failed[rows].any(axis=1))
        llr, versions, rows = reception.extrinsic()[kept], versions[kept], rows[kept]
        soft = [
            (old[kept] + user.to_blocks(llr[:, user.streams], own)) * pending[:, None, None]
            for old, user, own, pending in zip(soft, link.streams, versions.T, failed[rows].T, strict=True)
        ]
        versions = attempt * failed[rows]
        priors = [
            user.pick(each, own) * user.signs
            for each, user, own in zip(soft, link.streams, versions.T, strict=True)
        ]
        reception, wrong = resend(rows, Harq(versions, soft, np.concatenate(priors, 1)))
        again += failed
        failed[rows] &= wrong > 0
    return np.stack([failed, again])
