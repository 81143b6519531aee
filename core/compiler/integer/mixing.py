"""The exchange in integers: weighted sums of LLRs, which also take them from one step to another."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from duidd.core.compiler.formula import NotTraceableError
from duidd.core.interfaces.block import is_plugin
from duidd.core.interfaces.exchange import Exchange, StageLLRs
from duidd.core.interfaces.step import Params
from duidd.core.maths.fixed_point import largest
from duidd.core.support.lazy import tf
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel

Source = tuple[str, int | None]  # a field of `StageLLRs` and a place in the history; None is the present turn
PRIOR, EXTRINSIC = ("prior", None), ("extrinsic", None)
_LONGEST_SHIFT = 40
_AT_A_TIME = 512


class LlrFormat(NamedTuple):
    """LLRs as whole steps."""

    bits: int
    step: float


class MixTerm(NamedTuple):
    source: Source
    weight: int
    format: LlrFormat


class Mix(NamedTuple):
    """Σ weight·LLR / 2^shift to the nearest, with halves away from zero, and saturated."""

    terms: tuple[MixTerm, ...]
    shift: int
    result: LlrFormat

    @classmethod
    def of(cls, weights: Mapping[Source, tuple[float, LlrFormat]], result: LlrFormat, bits: int) -> "Mix":
        """The largest weight fills its word of so many bits."""
        real = {source: weight * words.step / result.step for source, (weight, words) in weights.items()}
        shift = min(max(bits - 1 - math.frexp(max(map(abs, real.values())))[1], 0), _LONGEST_SHIFT)
        whole = {
            source: round(np.clip(each * 2**shift, -largest(bits), largest(bits)))
            for source, each in real.items()
        }
        while shift and not any(each % 2 for each in whole.values()):
            shift, whole = shift - 1, {source: each // 2 for source, each in whole.items()}
        used = [source for source, each in whole.items() if each] or list(whole)[:1]
        return cls(
            tuple(MixTerm(source, whole[source], weights[source][1]) for source in used), shift, result
        )

    def __call__(self, llrs: Sequence[np.ndarray]) -> np.ndarray:
        """Of each term's LLRs, in any one layout. These and the result are whole steps times the step."""
        out = arrays.empty(*llrs[0].shape)
        flat = [np.require(each, np.float32, ["C", "W"]).reshape(-1) for each in llrs]
        terms = np.array([(1 / step, largest(bits), weight) for _, weight, (bits, step) in self.terms])
        padding = [flat[0]] * (-len(flat) % 4)  # so that few lengths are compiled
        result = 2.0**-self.shift, float(largest(self.result.bits)), np.float32(self.result.step)
        _mix((*flat, *padding), terms, *result, np.empty(_AT_A_TIME), out.reshape(-1))
        return out


@kernel
def _mix(
    llrs: tuple[np.ndarray, ...],
    terms: np.ndarray,
    unit: float,
    most: float,
    step: float,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    """The sums are whole numbers below 2⁵³, so float64 holds them exactly."""
    for start in range(0, len(out), _AT_A_TIME):
        target = out[start : start + _AT_A_TIME]
        sums[:] = 0
        for term in range(len(terms)):
            source, per_step, limit, weight = (
                llrs[term][start:],
                terms[term, 0],
                terms[term, 1],
                terms[term, 2],
            )
            for at in range(len(target)):
                whole = np.rint(source[at] * per_step)
                sums[at] += weight * (limit if whole > limit else -limit if whole < -limit else whole)
        for at in range(len(target)):
            size = np.floor(abs(sums[at]) * unit + 0.5)
            target[at] = np.float32(math.copysign(most if size > most else size, sums[at])) * step


def sources_of(block: Exchange, method: str) -> list[Source]:
    history: list[Source] = [(name, at) for at in range(block.place.stage - 1) for name in StageLLRs._fields]
    return history if method == "prior" else [*history, PRIOR, EXTRINSIC]


def _applied(block: Exchange, method: str, params: Params, llrs: np.ndarray) -> np.ndarray:
    """To `llrs` [source, frame, stream, n]."""
    convert: Any = tf.constant if is_plugin(block) else np.asarray
    given, count = [convert(each) for each in llrs.astype(np.float32)], 3 * (block.place.stage - 1)
    history = tuple(StageLLRs(*given[at : at + 3]) for at in range(0, count, 3))
    own = {name: convert(value) for name, value in params.items()}
    return np.asarray(getattr(block, method)(history, *given[count:], own))


def weights_of(block: Exchange, method: str, params: Params) -> dict[Source, float]:
    """Each is the result for that source alone. A plugin's are held to its definition on random LLRs."""
    sources = sources_of(block, method)
    shape = (block.link.users, block.link.n) if is_plugin(block) else (1, 1)
    alone = np.eye(len(sources))[..., None, None] * np.ones(shape)
    weights = _applied(block, method, params, alone)[:, 0, 0]
    if is_plugin(block):
        random = np.random.default_rng(0)
        llrs = random.normal(size=(len(sources), 1, *shape)) * 10 ** random.uniform(-1, 2, shape)
        if not np.allclose(_applied(block, method, params, llrs), np.tensordot(weights, llrs, 1), 1e-3, 1e-3):
            raise NotTraceableError(
                f"its `{method}` is not one weighted sum of LLRs for all streams and bits"
            )
    return dict(zip(sources, weights.tolist(), strict=True))
