"""Whether the signs of LLRs meet a code's parity checks or a CRC.

The LLRs are NumPy arrays or tensors of either framework, and so is the result.
"""

import functools

import numpy as np

from duidd.core.maths.tanner import TannerGraph
from duidd.core.support.frameworks import import_torch, is_torch, numpy_for
from duidd.core.support.lazy import Tensor


@functools.lru_cache(maxsize=16)
def parity_tests(graph: TannerGraph) -> list[np.ndarray] | None:
    """Checks [check, degree] on a list of signs: the sent bits', the information bits', and a zero bit's.

    The last array has all checks. Each one before it adds signs to the list, for bits that were not sent: a
    check gives its one unknown bit. None if some bit cannot be found so.
    """
    rows, padding = [graph.neighbours(row) for row in range(len(graph.rows))], graph.variable_count
    checks = np.full((sum(map(len, rows)), max(map(len, graph.rows))), padding)
    for row, end in zip(rows, np.cumsum(list(map(len, rows))), strict=True):
        checks[end - len(row) : end, : row.shape[1]] = row
    n, zero = len(graph.sent), len(graph.sent) + len(graph.info)
    places, tests = np.full(padding + 1, -1), list[np.ndarray]()
    places[graph.sent], places[graph.info] = np.arange(n), np.arange(n, zero)
    places[graph.known_zero] = places[padding] = zero
    while (unknown := places[checks] < 0).any():
        solvable = unknown.sum(axis=1) == 1
        bits, first = np.unique(checks[solvable][unknown[solvable]], return_index=True)
        if not len(bits):
            return None
        tests.append(np.where(unknown, zero, places[checks])[solvable][first])
        places[bits] = places.max() + 1 + np.arange(len(bits))
    return [*tests, places[checks]]


def is_codeword(graph: TannerGraph, posterior: Tensor, info: Tensor) -> Tensor | None:
    """bool […] for the LLRs […, n] and […, k], or None if they leave bits open. A zero meets no check."""
    if (tests := parity_tests(graph)) is None:
        return None
    if is_torch(info):
        return import_torch().as_tensor(
            is_codeword(graph, posterior.numpy(force=True), info.numpy(force=True))
        )
    arrays = numpy_for(info)
    signs = arrays.sign(arrays.concatenate([-posterior, -info, arrays.ones_like(info[..., :1])], -1))
    for checks in tests[:-1]:
        signs = arrays.concatenate([signs, arrays.prod(arrays.take(signs, checks, axis=-1), -1)], -1)
    return arrays.all(arrays.prod(arrays.take(signs, tests[-1], axis=-1), -1) > 0, -1)


@functools.lru_cache(maxsize=16)
def _remainders(size: int, polynomial: int, k: int) -> np.ndarray:
    """[k, size]: of each bit's power of x. The first bit has the highest."""
    powers = [1]
    for _ in range(k - 1):
        powers.append((powers[-1] << 1) % 2**size ^ polynomial * (powers[-1] >> size - 1))
    return (np.array(powers[::-1])[:, None] >> np.arange(size) & 1).astype(np.float32)


def crc_holds(crc: tuple[int, int], info: Tensor) -> Tensor:
    """bool […] for LLRs […, k] that end in their CRC, given as its size and its polynomial's lower terms.

    LLRs that are all zero decide nothing, though zeros would pass.
    """
    if is_torch(info):
        return import_torch().as_tensor(crc_holds(crc, info.numpy(force=True)))
    arrays = numpy_for(info)
    remainder = arrays.asarray(info > 0, np.float32) @ _remainders(*crc, info.shape[-1]) % 2
    return arrays.all(remainder == 0, -1) & arrays.any(abs(info) > 0, -1)
