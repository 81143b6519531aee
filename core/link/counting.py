"""Errors, counted for each user's transport block."""

import numpy as np

from duidd.core.vectors.compiler import kernel


def bit_errors(info_llr: np.ndarray, info_bits: np.ndarray) -> np.ndarray:
    """[frame, user, k] both → [frame, user]."""
    errors, k = np.empty(info_bits.shape[:2], np.int32), info_bits.shape[2]
    _count(np.ascontiguousarray(info_llr).reshape(-1, k), info_bits.reshape(-1, k), errors.reshape(-1))
    return errors


@kernel
def _count(llr: np.ndarray, bits: np.ndarray, errors: np.ndarray) -> None:
    for block in range(len(llr)):
        soft, sent = llr[block], bits[block]
        wrong = np.int32(0)
        for place in range(len(soft)):
            wrong = np.int32(wrong + np.int32((soft[place] > 0) != (sent[place] > 0)))
        errors[block] = wrong
