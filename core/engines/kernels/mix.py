"""Weighted sums of LLRs."""

from collections.abc import Callable, Sequence

import numpy as np

from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.simd import absolute, as_words, lane_bits, load, splat, store, total
from duidd.core.vectors.vector_types import LANES

Term = tuple[np.ndarray, Callable[[], np.ndarray]]  # a scalar weight, and what gives the LLRs if they count
ONE = np.ones((), np.float32)


@kernel
def _sum_of_two(a_weight: float, a: np.ndarray, b_weight: float, b: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, len(out), LANES):
        store(out, start, load(a, start) * a_weight + load(b, start) * b_weight)


@kernel
def _term_adjoint(weight: float, llr: np.ndarray, d_out: np.ndarray, d_llr: np.ndarray) -> float:
    """Most codewords are safe and have no gradient, so their LLRs need not come back to the cache."""
    d_weight = splat(0)
    for start in range(0, len(llr), LANES):
        gradient = load(d_out, start)
        if lane_bits(as_words(absolute(gradient)) != 0):
            d_weight += gradient * load(llr, start)
        store(d_llr, start, gradient * weight)
    return total(d_weight)


def mix(tape: Tape, added: Sequence[Term], subtracted: Sequence[Term]) -> np.ndarray:
    """Σ added − Σ subtracted, of at least two terms."""
    signed = [*((1, *term) for term in added), *((-1, *term) for term in subtracted)]
    used = [term for term in signed if term[1]]
    if not tape.recording and len(used) == 1 and used[0][0] * used[0][1] == 1:
        return used[0][2]()  # as in every untrained exchange
    signs, terms = [sign for sign, *_ in signed], [(weight, llr()) for _, weight, llr in signed]
    flat = [(sign * float(weight), llr.reshape(-1)) for sign, (weight, llr) in zip(signs, terms, strict=True)]
    out = arrays.empty(*terms[0][1].shape)
    so_far = flat[0]
    for term in flat[1:]:
        _sum_of_two(*so_far, *term, out.reshape(-1))
        so_far = 1.0, out.reshape(-1)

    def pullback(d_out: np.ndarray) -> Arrays:
        gradients = []
        for sign, term in zip(signs, flat, strict=True):
            d_llr = arrays.empty(*d_out.shape)
            gradients += [np.array(sign * _term_adjoint(*term, d_out.reshape(-1), d_llr.reshape(-1))), d_llr]
        return gradients

    tape.record([array for term in terms for array in term], [out], pullback)
    return out
