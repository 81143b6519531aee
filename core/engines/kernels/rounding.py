"""Kernels of `maths/fixed_point.py`."""

from typing import Any

import numpy as np

from duidd.core.engines.kernels.tape import Arrays, Tape
from duidd.core.engines.kernels.taped import Taped
from duidd.core.maths.fixed_point import HEADROOM, PARTS, largest
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.simd import load, maximum, minimum, rint, store
from duidd.core.vectors.vector_types import LANES


@kernel
def _round(llr: np.ndarray, step: float, most: int, unit: float, out: np.ndarray) -> None:
    for at in range(0, len(llr), LANES):
        store(out, at, maximum(minimum(rint(load(llr, at) / step), most), -most) * unit)


def in_steps(tape: Tape, llr: np.ndarray, bits: int, step: np.ndarray) -> np.ndarray:
    _round(llr.reshape(-1), float(step), largest(bits), 1.0, (out := arrays.empty(*llr.shape)).reshape(-1))

    def pullback(gradient: np.ndarray) -> Arrays:
        d_llr = gradient * (np.abs(llr) < (largest(bits) + 0.5) * step) / step
        return d_llr, -np.vdot(d_llr, llr) / step

    tape.record([llr, step], [out], pullback)
    return out


def quantise(tape: Tape, llr: np.ndarray, bits: int, step: np.ndarray) -> np.ndarray:
    if tape.recording:
        return (Taped(tape, in_steps(tape, llr, bits, step)) * Taped(tape, step)).value
    _round(
        llr.reshape(-1),
        float(step),
        largest(bits),
        float(step),
        (out := arrays.empty(*llr.shape)).reshape(-1),
    )
    return out


def in_parts(weights: Taped, low: Any, high: Any) -> np.ndarray:
    return weights.linear(
        lambda values: np.array(np.rint(values.clip(low, high) * PARTS) / PARTS), np.asarray
    ).value


def converter_step(used: np.ndarray, bits: int) -> np.ndarray:
    """For each frame of real and imaginary parts [frame, …], with their axes."""
    power = np.mean(np.square(used), axis=tuple(range(1, used.ndim)), keepdims=True) + np.float32(1e-30)
    return np.asarray(2 ** (np.ceil(2 * np.log2(power)) / 4) * np.float32(HEADROOM / largest(bits)))


def converted(parts: np.ndarray, used: np.ndarray, bits: int) -> np.ndarray:
    """Real and imaginary parts [frame, …], of which `used` are not padding."""
    step = converter_step(used, bits)
    return np.asarray(np.rint(parts / step).clip(-largest(bits), largest(bits)) * step)
