"""Every block by its CPU kernel, or by its TensorFlow definition where it has none."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from duidd.core.blocks import Block, Loss
from duidd.core.engines import bridge, definitions
from duidd.core.engines.base import Effort, Engine, Goal, not_finite
from duidd.core.kernels import layout
from duidd.core.kernels.frontend import KernelObservation, gram_and_matched
from duidd.core.kernels.tape import Tape
from duidd.core.observation import NOISE_FLOOR, TINY
from duidd.core.samples import Samples
from duidd.core.shape import LinkShape
from duidd.core.steps import Decoded, Decoder, Detector, Exchange, Params, StageLLRs


@functools.cache
def has_kernel(block: type[Block], method: str) -> bool:
    """A kernel stands in only for the definition of its own class, not for a subclass's new one."""
    nearest = next(vars(base) for base in block.__mro__ if {method, f"{method}_kernel"} & vars(base).keys())
    return f"{method}_kernel" in nearest


def _checked(block: Block, values: np.ndarray) -> np.ndarray:
    if not layout.all_finite(values):
        raise not_finite(block)
    return values


class KernelEngine(Engine):
    def __init__(self, link: LinkShape) -> None:
        super().__init__(link)
        self.tape = Tape()

    def layout_llr(self, llr: np.ndarray) -> np.ndarray:
        return layout.llr_planes(llr, self.link)

    def natural_llr(self, llr: np.ndarray) -> np.ndarray:
        return layout.natural_llr(llr, self.link)

    def observe(self, samples: Samples, eta: np.ndarray | None) -> KernelObservation:
        gram, matched = gram_and_matched(samples)
        floor = np.float32(NOISE_FLOOR) * np.einsum("fuuc->fc", gram[:, :, :, 0]) + np.float32(TINY)
        noise, error = samples.n0[:, None], samples.estimation_error
        if error is not None:
            noise = noise + (error if eta is None else error * eta)
        noise = np.maximum(noise, floor)
        if error is not None:
            self.tape.record([eta], [noise], lambda d_noise: [np.sum(d_noise * error * (noise > floor))])
        return KernelObservation(samples, noise, gram, matched, np.arange(samples.frames))

    def detect(
        self, block: Detector, params: Params, observation: KernelObservation, prior: Any | None
    ) -> Any:
        if has_kernel(type(block), "detect"):
            return _checked(block, block.detect_kernel(self.tape, observation, prior, params))  # type: ignore[attr-defined]
        samples, rows = observation.samples, observation.rows
        prior = observation.blank_prior() if prior is None else prior
        inputs = samples.natural_y(rows), samples.natural_h(rows), observation.noise, prior
        return _checked(block, bridge.call(self.tape, block, bridge.detect, params, *inputs))

    def exchange(
        self, block: Exchange, method: str, params: Params, history: Sequence[StageLLRs], *llrs: Any
    ) -> Any:
        if has_kernel(type(block), method):
            mixed = getattr(block, f"{method}_kernel")(self.tape, history, *llrs, params)
            return mixed if any(mixed is llr for llr in llrs) else _checked(block, mixed)
        return _checked(block, bridge.call(self.tape, block, bridge.exchange, params, tuple(history), *llrs))

    def decode(
        self, block: Decoder, params: Params, llr: Any, state: Any, goal: Goal
    ) -> tuple[Decoded, Effort]:
        if has_kernel(type(block), "decode"):
            decoded, effort = block.decode_kernel(self.tape, llr, state, params, goal)  # type: ignore[attr-defined]
        else:
            decoded = bridge.call(self.tape, block, bridge.decode, params, llr, state)
            effort = Effort(block.place.iterations * len(llr) * self.link.users)
            _checked(block, decoded.posterior)
        _checked(block, decoded.info)
        return decoded, effort

    def differentiate(
        self,
        info_llr: Callable[[Params], Any],
        values: Mapping[str, np.ndarray],
        loss: Loss,
        bits: np.ndarray,
    ) -> tuple[float, dict[str, np.ndarray]]:
        self.tape = Tape(recording=True)
        own = {name: np.array(value, np.float32) for name, value in values.items()}  # no two may be one array
        if has_kernel(type(loss), "loss"):
            losses = loss.loss_kernel(self.tape, info_llr(own), bits)  # type: ignore[attr-defined]
        else:
            losses = bridge.call(
                self.tape, loss, definitions.loss, {}, info_llr(own), bits.astype(np.float32)
            )
        gradients = self.tape.gradients(
            _checked(loss, losses), np.full_like(losses, 1 / losses.size), list(own.values())
        )
        return float(losses.mean()), dict(zip(own, gradients, strict=True))

    def keep(self, frames: np.ndarray, observation: Any, history: Sequence[StageLLRs]) -> Any:
        distinct = {id(llr): llr for stage in history for llr in stage}
        kept = {
            key: llr if len(llr) == len(frames) else layout.take(llr, frames) for key, llr in distinct.items()
        }
        history = [StageLLRs(*(kept[id(llr)] for llr in stage)) for stage in history]
        return observation.keep(frames), history
