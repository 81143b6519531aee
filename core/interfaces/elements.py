"""`moments` and `demap` behind linear waveforms, where a step's definition works on resource elements."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from duidd.core.interfaces.step import Step
from duidd.core.interfaces.waveform import Waveform
from duidd.core.maths import qam
from duidd.core.support.errors import DuiddError, InputError
from duidd.core.support.frameworks import ops
from duidd.core.support.lazy import Tensor


def refusal(step: Step, reason: str) -> InputError:
    return InputError(
        f"the {step.kind} '{step.name}' cannot work behind the waveform "
        f"'{step.link.transmitter.linear[0].name}', since {reason}; use one that takes the symbols as "
        "Gaussian, through `moments` and `demap`"
    )


class Elements:
    """One call of a definition. `demap` goes back with the last `moments`, or else with no prior."""

    def __init__(self, step: Step) -> None:
        self._step, self._link = step, step.link
        self._behind: list[Any] = []
        self.has_demapped = False

    def refuse(self, reason: str) -> InputError:
        return refusal(self._step, reason)

    def moments(self, llr: Tensor, bits: Any) -> tuple[Tensor, Tensor]:
        with seen_as(None):
            mean, variance = qam.moments(llr, bits)
        given = self._on_grid(mean), self._on_grid(variance)
        self._behind = self._link.transmitter.to_elements(given, on_own_streams)
        return ops.reshape(self._behind[-1][0], mean.shape), ops.reshape(self._behind[-1][1], mean.shape)

    def demap(self, estimate: Tensor, precision: Tensor, bits: Any) -> Tensor:
        transmitter, shape = self._link.transmitter, estimate.shape
        given = self._on_grid(estimate), self._on_grid(precision + ops.zeros_like(ops.math.real(estimate)))
        unknown = ops.zeros_like(given[0]), 1 + ops.zeros_like(given[1])
        behind = self._behind or transmitter.to_elements(unknown, on_own_streams)
        estimate, precision = transmitter.to_symbols(given, behind, on_own_streams)
        self.has_demapped = True
        with seen_as(None):
            return qam.demap(ops.reshape(estimate, shape), ops.reshape(precision, shape), bits)

    def _on_grid(self, values: Tensor) -> Tensor:
        """The axes before the stream's may have been merged."""
        link, (*leading, streams) = self._link, values.shape or (0,)
        symbols, subcarriers = link.data_symbols, link.subcarriers
        merged = leading[1:] in ([], [subcarriers], [symbols * subcarriers], [symbols, subcarriers])
        if streams != link.users or not merged or math.prod(leading) % link.resource_elements:
            raise self.refuse("it gives a helper other axes than [frame, symbol, subcarrier, stream]")
        return ops.reshape(values, [-1, symbols, subcarriers, streams])


def on_own_streams(block: Waveform, method: str, *given: Tensor) -> tuple[Tensor, Tensor]:
    if len(block.streams) == block.link.users:
        return defined(block, method, *given)
    streams, places = np.array(block.streams), np.arange(block.link.users)
    places[streams] = block.link.users + np.arange(len(streams))
    results = defined(block, method, *(ops.gather(each, streams, axis=3) for each in given))
    first, second = (ops.gather(ops.concat(list(pair), 3), places, axis=3) for pair in zip(given, results))  # noqa: B905
    return first, second


def defined(block: Waveform, method: str, *given: Tensor) -> tuple[Tensor, Tensor]:
    """A linear waveform's result, with the whole shape of its inputs."""
    result, shape = getattr(block, method)(*given), tuple(given[0].shape)
    parts: Any = result if isinstance(result, tuple | list) and len(result) == 2 else (None, None)
    for part, like in zip(parts, given[:2], strict=True):
        is_like = ops.is_tensor(part) and part.dtype == like.dtype and len(part.shape) == len(shape)
        if not (is_like and all(size in (1, whole) for size, whole in zip(part.shape, shape, strict=True))):
            raise DuiddError(
                f"`{method}` of the waveform '{block.name}' must return a complex64 and a float32 tensor, "
                f"both [frame, data symbol, subcarrier, stream] = {shape}"
            )
    return ops.broadcast_to(parts[0], shape), ops.broadcast_to(parts[1], shape)


@contextlib.contextmanager
def seen_as(elements: Elements | None) -> Iterator[Elements | None]:
    """While it lasts, `elements` takes over the helpers of `maths/qam.py`."""
    token = qam.elements.set(elements)
    try:
        yield elements
    finally:
        qam.elements.reset(token)


def elements_for(step: Step) -> Elements | None:
    """None where each element holds one symbol."""
    return Elements(step) if step.link.transmitter.linear else None
