"""Checks of waveforms and impairments."""

import importlib.util
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from duidd.core.engines.kernels.planes import as_natural, as_planes
from duidd.core.engines.kernels.tape import Tape
from duidd.core.engines.pytorch import calls
from duidd.core.interfaces.block import kernel_of
from duidd.core.interfaces.cost import Cost
from duidd.core.interfaces.elements import defined
from duidd.core.interfaces.impairment import Impairment
from duidd.core.interfaces.randomness import FrameRandom, Purpose
from duidd.core.support.errors import DuiddError
from duidd.core.support.lazy import tf
from duidd.registry.conformance.link_blocks import finite, independence, shapes
from duidd.registry.conformance.subject import Breach, Subject, relative_error

_NOT_LINEAR = "not claimed; the link measures its gain and its distortion"


def _block(subject: Subject) -> Any:
    return next(each for each in subject.link().blocks_on_air if type(each) is subject.block)


def _on_data(block: Any, grid: np.ndarray) -> np.ndarray:
    """With the axes of a definition, and zero where there are pilots."""
    return np.moveaxis(grid[:, :, block.pilots.data_symbols] * block.pilots.carries_data, 1, 3)


def _run(block: Any, method: str, *given: np.ndarray) -> list[np.ndarray]:
    try:
        found = [each.numpy() for each in defined(block, method, *map(tf.constant, given))]
    except DuiddError as error:
        raise Breach(str(error)) from None
    if importlib.util.find_spec("torch"):
        try:
            in_torch = calls.forward(block, lambda own, *tensors: defined(own, method, *tensors), *given)
        except (AttributeError, TypeError, RuntimeError, DuiddError) as error:
            raise Breach(
                f"`{method}` fails in PyTorch ({error}); use the helpers and `ops`, not `tf`"
            ) from None
        if max(map(relative_error, in_torch, found)) > 1e-4:
            raise Breach(f"`{method}` gives other values in PyTorch than in TensorFlow")
    return found


def power(subject: Subject) -> None:
    block = _block(subject)
    given = block.example()
    before, after = (
        np.mean(np.abs(_on_data(block, each)) ** 2) for each in (given, block.send(given.copy()))
    )
    if not abs(after / before - 1) < 0.03:
        raise Breach(
            f"it multiplies the data's mean power by {after / before:.3g}, which would move the SNR; scale "
            "it back, by a factor that you measure on self.example()"
        )


def streams_apart(subject: Subject) -> None:
    block = _block(subject)
    given = block.example()[:4]
    changed = np.concatenate([given[:, :1], -given[:, 1:] * 2], axis=1)
    if relative_error(block.send(changed)[:, 0], block.send(given)[:, 0]) > 1e-5:
        raise Breach("a stream's result depends on the others; give every reduction an axis")


def linear(subject: Subject) -> str | None:
    """Its three methods describe one map, and its precisions are true."""
    if not (block := _block(subject)).is_linear:
        return _NOT_LINEAR
    given, used = block.example(), block.pilots.carries_data
    whole = block.send(given.copy())
    symbols, sent = _on_data(block, given), _on_data(block, whole)
    untouched = np.ones(whole.shape[2:], bool)
    untouched[block.pilots.data_symbols] = ~used
    if not np.allclose(whole[:, :, untouched], given[:, :, untouched], atol=1e-5):
        raise Breach("a linear waveform must leave the pilots as they are; change only pilots.data_symbols")
    certain = _run(block, "to_elements", symbols, np.zeros(symbols.shape, np.float32))
    if relative_error(certain[0][:, used], sent[:, used]) > 1e-4 or np.abs(certain[1]).max() > 1e-6:
        raise Breach(
            "for symbols that are certain, `to_elements` must give what `send` gives, with no variance"
        )
    random = FrameRandom(1, Purpose.TUNE, 0, len(symbols))
    precision = (2 + 20 * random.uniform(*symbols.shape[1:])).astype(np.float32)
    estimate = sent + random.complex_normal(*symbols.shape[1:]) * precision**-0.5
    for variance in np.array([1, 0.3], np.float32):  # Gaussian beliefs, of which the first knows nothing
        known = 1 - variance
        mean = known * symbols + (known * variance) ** 0.5 * random.complex_normal(*symbols.shape[1:])
        moments = _run(block, "to_elements", mean, np.full(symbols.shape, variance))
        found, claimed = _run(block, "to_symbols", estimate, precision, *moments)
        error = (found - symbols)[:, used]
        ratio = np.mean(np.abs(error) ** 2 * claimed[:, used])
        bias = abs(np.mean(error * (symbols - mean)[:, used].conj())) / variance
        if not (0.8 < ratio < 1.25 and bias < 0.05):
            raise Breach(
                f"the errors of `to_symbols` have {ratio:.2g} times the variance that it states, and a bias "
                f"of {bias:.0%}; its estimates must be unbiased, and owe nothing to a symbol's own mean"
            )
    return None


def bussgang(subject: Subject) -> str | None:
    block, model = _block(subject), subject.link().impairment_model
    powers = np.outer([0.3, 1, 5], np.ones(block.link.antennas))
    stated, (gain, noise) = block.bussgang(powers), Impairment.bussgang(block, powers)
    if not np.all(np.diff(np.abs(gain) ** 2 * (powers + noise), axis=0) > 0):
        raise Breach(
            "the power behind it does not rise with the power before it, so a receiver cannot tell that"
        )
    if not (np.allclose(stated.gain, gain, 0.05) and np.allclose(stated.noise, noise, 0.2, 1e-5)):
        raise Breach(
            f"at the power 1, `apply` has the gain {gain[1, 0]:.3g} and the noise {noise[1, 0]:.3g}, unlike "
            "what `bussgang` states; the result is gain·(input + noise), or else leave it to be measured"
        )
    return None if model.is_scale_free else "it depends on the level, so samples keep their units"


def kernel_agrees(subject: Subject) -> str:
    block = _block(subject)
    method = "send" if block.kind == "waveform" else "apply"
    kernel, of_data = kernel_of(block, method), kernel_of(block, method, "_data")
    if of_data:
        found = of_data(as_planes(Tape(), _on_data(block, block.example())))
        meant = _on_data(block, block.send(block.example()))
        if not relative_error(as_natural(Tape(), found, block.link), meant) < 1e-4:
            raise Breach("the kernel `send_data` differs from `send`")
    if not kernel:
        return "kernel against definition" if of_data else f"`{method}` has no kernel"

    def inputs() -> tuple[Any, ...]:
        link, random = block.link, FrameRandom(0, Purpose.TUNE, 0, 4)
        if block.kind == "waveform":
            return (block.example(),)
        return random.complex_normal(link.antennas, link.symbols, link.subcarriers), random

    found, meant = kernel(*inputs()), getattr(block, method)(*inputs())
    if np.mean(~np.isclose(found, meant, 1e-3, 1e-3)) > 0.02:  # rounding may decide a threshold
        raise Breach(f"the kernel of `{method}` differs from its definition")
    return "kernel against definition"


def adjoints_agree(subject: Subject) -> str:
    """The kernels of the way to the elements and back, in their values and their gradients."""
    block, random = _block(subject), FrameRandom(0, Purpose.TUNE, 0, 3)
    shape = block.link.data_symbols, block.link.subcarriers, len(block.streams)
    pairs = [(random.complex_normal(*shape), random.uniform(*shape).astype(np.float32)) for _ in range(3)]
    inputs, seeds = {"to_elements": pairs[0], "to_symbols": pairs[0] + pairs[1]}, pairs[2]
    kernels = {method: kernel for method in inputs if (kernel := kernel_of(block, method))}
    for method, kernel in kernels.items():
        sources = [as_planes(Tape(), each) for each in inputs[method]]
        results = kernel(tape := Tape(sources), *sources)
        gradients = tape.gradients(*zip(results, (as_planes(Tape(), each) for each in seeds), strict=True))
        found = [as_natural(Tape(), each, block.link) for each in (*results, *gradients)]
        with tf.GradientTape() as record:
            record.watch(tensors := list(map(tf.constant, inputs[method])))
            meant = list(defined(block, method, *tensors))
        meant += record.gradient(meant, tensors, list(map(tf.constant, seeds)), unconnected_gradients="zero")
        if not max(map(relative_error, found, meant)) < 1e-4:
            raise Breach(f"the kernel of `{method}` or its adjoint differs from its definition")
    return "kernel against definition" if kernels else "it has none"


def cost(subject: Subject) -> None:
    found = (block := _block(subject)).cost()
    if not (isinstance(found, Cost) and 0 <= found.operations < math.inf):
        raise Breach(f"cost() gave {found!r}; return a Cost of finite `operations` that are not negative")
    if found != Cost(operations=found.operations, memory_bits=found.memory_bits):
        raise Breach("only `operations` and `memory_bits` count in its cost")
    if getattr(block, "is_linear", False) and not found.operations:
        raise Breach("its cost has no `operations`; count those of one way between symbols and elements")


_COMMON: list[Callable[[Subject], str | None]] = [shapes, independence, finite]
CHECKS: dict[str, list[Callable[[Subject], str | None]]] = {
    "waveform": [*_COMMON, streams_apart, power, linear, cost, kernel_agrees, adjoints_agree],
    "impairment": [*_COMMON, bussgang, cost, kernel_agrees],
}
