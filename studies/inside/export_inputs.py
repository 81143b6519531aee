"""What a stage's detector was given, as whole numbers."""

from typing import NamedTuple

import numpy as np

from duidd.core.compiler.integer.inputs import Heard
from duidd.core.engines.kernels.rounding import converter_step
from duidd.core.graph.parameters import Values
from duidd.core.graph.stages import Stage
from duidd.core.interfaces.observation import band_of_subcarriers
from duidd.core.maths.fixed_point import largest

_FLOAT_BITS = 24  # which is all that a float32 has


class Given(NamedTuple):
    """By the names of their files."""

    numbers: dict[str, np.ndarray]  # [frame, element or coherence block, value]
    units: dict[str, np.ndarray]  # [frame]: what 1 stands for; an integer detector has its own scales


def _of_floats(stage: Stage, heard: Heard) -> Given:
    assert stage.detector
    link, frames, converter = stage.detector.link, len(heard.y), stage.detector_words.input_bits

    def by_block(values: np.ndarray) -> np.ndarray:
        """From [frame, symbol*, subcarrier* or band, …]."""
        symbols = np.arange(link.data_symbols // link.coherence) % values.shape[1]
        bands = band_of_subcarriers(values.shape[2], link.subcarriers)
        spread = np.ascontiguousarray(values[:, symbols[:, None], bands])
        return spread.view(spread.real.dtype).reshape(frames, len(symbols) * len(bands), -1)

    floats = {
        "samples": heard.y.reshape(frames, 2 * link.antennas, -1)[..., : link.resource_elements].swapaxes(
            1, 2
        ),
        "channel": by_block(heard.h.swapaxes(3, 4)),
        "noise": by_block(heard.n0[:, None, None]),
    }
    if heard.err_var.any():
        floats["error"] = by_block(heard.err_var.sum(axis=3))
    if heard.covariance is not None:
        floats["covariance"] = by_block(heard.covariance)
    given = Given({}, {})
    for name, values in floats.items():
        if converter and name in ("samples", "channel"):
            bits, unit = converter, converter_step(values, converter)
        else:
            exponents = np.frexp(np.abs(values).max(axis=(1, 2), keepdims=True))[1]
            bits, unit = _FLOAT_BITS, np.ldexp(1.0, exponents + 1 - _FLOAT_BITS)
        given.numbers[name] = np.rint(values / unit).clip(-largest(bits), largest(bits))
        given.units[name] = unit.ravel()
    return given


def given_to(stage: Stage, values: Values, heard: Heard) -> Given:
    """Of the frames that have reached the stage."""
    if stage.integers is None:
        return _of_floats(stage, heard)
    ports = stage.integers.whole_inputs(values, heard)
    return Given({port.name.lower(): each.swapaxes(1, 2) for port, each in ports.items()}, {})
