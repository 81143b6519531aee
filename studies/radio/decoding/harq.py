"""HARQ: a second attempt at an allocation, with what earlier transmissions have left.

A log may lack a row or toggle its flag wrongly, so the buffer may be another block's. What is decoded with
it therefore counts only if the fresh samples bear it out. Buffers are read and written in the order of the
slots and by one thread, so a transmission that never came is simply not in them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from duidd.studies.radio.decoding.agreement import DECODED, GUESSED, bears_out, signs_of
from duidd.studies.radio.decoding.attempts import Attempt, on_code_of
from duidd.studies.radio.grants.schedule import Group

_CERTAIN_LLR = 20.0

# Receives the allocation with each grant's soft buffer [code block, n], or with none.
Again = Callable[[Sequence[np.ndarray | None]], list[Attempt]]


class _Buffer(NamedTuple):
    soft: np.ndarray | None = None  # the sum of the LLRs since the last pass, [code block, n]
    passed: Attempt | None = None  # a base station that has failed where we passed asks for it again


class HarqBuffers:
    """One for each block that the log sends again."""

    def __init__(self) -> None:
        self._buffers: dict[int, _Buffer] = {}  # by `Grant.block`

    def combine(self, group: Group, alone: list[Attempt], again: Again) -> list[Attempt]:
        """Each grant's final attempt, from that on its transmission `alone`. Call it in the slots' order."""
        buffers = [self._buffers.pop(grant.block, _Buffer()) for grant in group]
        priors = list(map(_prior, buffers, alone))
        combined = again(priors) if any(prior is not None for prior in priors) else alone
        final = []
        for grant, buffer, prior, own, joint in zip(group, buffers, priors, alone, combined, strict=True):
            result, left = _settle(buffer, prior is not None, own, joint)
            final.append(result)
            if grant.later:
                self._buffers[grant.block] = left
        return final


def _prior(buffer: _Buffer, own: Attempt) -> np.ndarray | None:
    """For a block that fails alone: the payload that has passed, if it is sent again; or the soft buffer."""
    if own.crc_ok:
        return None
    if buffer.passed and buffer.passed.transport.size == own.transport.size:
        signs = signs_of(own.transport, buffer.passed.payload_llr)
        if bears_out(own.coded_llr, signs, GUESSED):
            return _CERTAIN_LLR * signs
    return buffer.soft


def _settle(buffer: _Buffer, had_prior: bool, own: Attempt, joint: Attempt) -> tuple[Attempt, _Buffer]:
    """The attempt that counts, and what is left for the next transmission."""
    if own.crc_ok:
        return own, _Buffer(passed=own)
    if not joint.crc_ok:
        return joint, _Buffer(joint.coded_llr + on_code_of(joint.transport, buffer.soft), buffer.passed)
    if not had_prior or bears_out(own.coded_llr, signs_of(own.transport, joint.payload_llr), DECODED):
        return joint, _Buffer(passed=joint)
    return own, _Buffer(own.coded_llr, joint)  # what has passed is an earlier block, and this one begins
