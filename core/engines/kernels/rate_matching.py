"""A `UserMap` on bit planes. A user's code blocks are planes too, of one bit: [frame, block, 1, bit]."""

import functools

import numpy as np

from duidd.core.engines.kernels import layout
from duidd.core.engines.kernels.tape import Tape
from duidd.core.interfaces.shape import LinkShape
from duidd.core.link.streams import UserMap
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel


@functools.lru_cache(maxsize=32)
def _tables(user: UserMap, link: LinkShape) -> tuple[np.ndarray, np.ndarray]:
    n = user.code.link.n
    places = layout.llr_planes(
        user.places.clip(0) // n * (arrays.padded(n) - n) + user.places.clip(0), link, np.uint32
    )
    return places.reshape(len(places), -1), layout.llr_planes(user.signs[None], link).ravel()


@kernel
def _scatter(
    places: np.ndarray, signs: np.ndarray, versions: np.ndarray, streams: np.ndarray, blocks: np.ndarray
) -> None:
    for frame in range(len(streams)):
        own, source, target = places[versions[frame]], streams[frame], blocks[frame]
        for at in range(len(own)):
            target[own[at]] += signs[at] * source[at]


@kernel
def _gather(
    places: np.ndarray, signs: np.ndarray, versions: np.ndarray, blocks: np.ndarray, streams: np.ndarray
) -> None:
    for frame in range(len(streams)):
        own, source, target = places[versions[frame]], blocks[frame], streams[frame]
        for at in range(len(own)):
            target[at] = signs[at] * source[own[at]]


class RateMatching:
    """For the frames that have these redundancy versions. Each direction is the other's adjoint."""

    def __init__(self, tape: Tape, user: UserMap, link: LinkShape, versions: np.ndarray) -> None:
        self._tape, self._tables, frames, own = (
            tape,
            (*_tables(user, link), versions),
            len(versions),
            user.code.link,
        )
        self._streams = frames, len(user.streams), link.bits_per_symbol, arrays.padded(link.resource_elements)
        self._blocks, self._own = (frames, own.users, 1, arrays.padded(own.n)), own

    def _add(self, streams: np.ndarray, soft: np.ndarray | None = None) -> np.ndarray:
        blocks = arrays.zeros(*self._blocks) if soft is None else layout.llr_planes(soft, self._own)
        _scatter(*self._tables, streams.reshape(len(blocks), -1), blocks.reshape(len(blocks), -1))
        return blocks

    def _pick(self, blocks: np.ndarray) -> np.ndarray:
        streams = arrays.empty(*self._streams)
        _gather(*self._tables, blocks.reshape(len(blocks), -1), streams.reshape(len(blocks), -1))
        return streams

    def to_blocks(self, streams: np.ndarray, soft: np.ndarray | None) -> np.ndarray:
        self._tape.record([streams], [blocks := self._add(streams, soft)], lambda d: [self._pick(d)])
        return blocks

    def to_streams(self, blocks: np.ndarray) -> np.ndarray:
        self._tape.record([blocks], [streams := self._pick(blocks)], lambda d: [self._add(d)])
        return streams


def filled_up(tape: Tape, info: np.ndarray, size: int) -> np.ndarray:
    """[frame, block, k] → [frame, 1, size], as `link.streams.filled_up`."""
    flat = info.reshape(len(info), 1, -1)
    whole = flat if size == flat.shape[2] else np.tile(flat, -(-size // flat.shape[2]))[..., :size].copy()
    tape.record([info], [whole], lambda d: [layout.folded(d, flat.shape[2]).reshape(info.shape)])
    return whole
