"""Linear waveforms among kernels: from the symbols' moments to the elements', and from estimates back."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from duidd.core.engines.kernels import bridge
from duidd.core.engines.kernels.planes import as_natural, as_planes
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.interfaces import elements
from duidd.core.interfaces.block import has_kernel, kernel_of
from duidd.core.interfaces.shape import LinkShape
from duidd.core.interfaces.waveform import Waveform
from duidd.core.vectors import arrays

Pair = tuple[np.ndarray, np.ndarray]  # complex planes [frame, stream, 2, element], and real ones


def unknown(frames: int, streams: int, link: LinkShape) -> Pair:
    """The moments of symbols with no prior."""
    width = arrays.padded(link.resource_elements)
    (variance := arrays.empty(frames, streams, width)).fill(1)
    return arrays.zeros(frames, streams, 2, width), variance


def to_elements(tape: Tape, link: LinkShape, moments: Pair) -> list[Pair]:
    """The moments behind each linear waveform."""
    return link.transmitter.to_elements(moments, functools.partial(_on_own_streams, tape))


def to_symbols(tape: Tape, link: LinkShape, estimates: Pair, behind: list[Pair]) -> Pair:
    """`behind` is from `to_elements`, or empty if there is no prior."""
    transmitter = link.transmitter
    if transmitter.linear and not behind:
        nothing = unknown(len(estimates[1]), estimates[1].shape[1], link)
        behind = [nothing] if takes_any_rows(link) else to_elements(tape, link, nothing)
    return transmitter.to_symbols(estimates, behind, functools.partial(_on_own_streams, tape))


def in_symbols(link: LinkShape, places: np.ndarray, estimate: np.ndarray, precision: np.ndarray) -> Pair:
    """`to_symbols` with no prior, for [frame, element, stream] on `places` that fill whole OFDM symbols."""
    given = unknown(len(estimate), link.users, link)
    given[0][..., places] = np.stack([estimate.real, estimate.imag], 1).transpose(0, 3, 1, 2)
    given[1][..., places] = precision.swapaxes(1, 2)
    parts, found = (each[..., places] for each in to_symbols(Tape(), link, given, []))
    return (parts[:, :, 0] + 1j * parts[:, :, 1]).swapaxes(1, 2), found.swapaxes(1, 2)


def takes_any_rows(link: LinkShape) -> bool:
    """Whether single streams can be detected: one kernel serves all of them, and needs no prior's moments."""
    match link.transmitter.linear:
        case []:
            return True
        case [block] if len(block.streams) == link.users:
            kernels = (has_kernel(type(block), method) for method in ("to_elements", "to_symbols"))
            return all(kernels) and link.transmitter.is_centred
    return False


def _on_own_streams(tape: Tape, block: Waveform, method: str, *given: np.ndarray) -> Pair:
    way = kernel_of(block, method) or functools.partial(_by_definition, block, method)
    if len(block.streams) == block.link.users:
        return way(tape, *given)
    results = way(tape, *(_picked(Taped(tape, each), block.streams) for each in given))
    first, second = (
        _renewed(Taped(tape, old), Taped(tape, new), block.streams)
        for old, new in zip(given[:2], results, strict=True)
    )
    return first, second


def _with_streams(whole: np.ndarray, streams: tuple[int, ...], own: Any) -> np.ndarray:
    result = whole.copy()
    result[:, streams] = own
    return result


def _picked(whole: Taped, streams: tuple[int, ...]) -> Any:
    def back(gradient: np.ndarray) -> np.ndarray:
        return _with_streams(np.zeros_like(whole.value), streams, gradient)

    return whole.derive(whole.value.take(streams, axis=1), (whole, back)).value


def _renewed(old: Taped, new: Taped, streams: tuple[int, ...]) -> Any:
    by_each = (old, lambda d: _with_streams(d, streams, 0)), (new, lambda d: d.take(streams, axis=1))
    return old.derive(_with_streams(old.value, streams, new.value), *by_each).value


@functools.cache
def _definition(method: str) -> Callable[..., Any]:
    return lambda block, params, *given: elements.defined(block, method, *given)


def _by_definition(block: Waveform, method: str, tape: Tape, *given: np.ndarray) -> Pair:
    natural = (as_natural(tape, each, block.link) for each in given)
    first, second = bridge.call(tape, block, _definition(method), {}, *natural)
    return as_planes(tape, first), as_planes(tape, second)
