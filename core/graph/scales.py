"""The scales of a receiver's integer words, found on tuning frames. No result is ever reported on those."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from duidd.core.air import layout
from duidd.core.air.samples import Samples
from duidd.core.air.transmit import received_planes
from duidd.core.compiler.integer import ranges
from duidd.core.compiler.integer.inputs import Heard, inputs_of
from duidd.core.compiler.integer.netlist import Netlist
from duidd.core.compiler.integer.observation import Front, shared_work
from duidd.core.compiler.integer.program import Level, Port
from duidd.core.compiler.tracing import joined
from duidd.core.graph.integers import IntegerStage
from duidd.core.graph.parameters import ETA, Values
from duidd.core.interfaces.randomness import Purpose
from duidd.core.interfaces.shape import LinkShape
from duidd.core.link.link import Link

_SAMPLES = 2**21  # complex ones that are drawn, within these numbers of frames
_FRAMES = 32, 512
_AT_A_TIME = 16
_LEAST_BLOCKS, _LEAST_ELEMENTS = 1024, 4096  # that are kept of them
_LEVELS_DB = np.array([-3, 37])  # from the lowest level of training
_PRIOR_MEANS = 0, 1, 4, 10, 40  # of a stream's LLRs, from knowing nothing to knowing all


def sizes_of(stages: Sequence[IntegerStage]) -> dict[str, int]:
    """Of the parameters that hold the scales."""
    sizes = {}
    for stage in stages:
        if stage.netlist:
            sizes[stage.intake.scales] = stage.intake.netlist.scale_count
            sizes[stage.scales] = stage.netlist.scale_count
    return sizes


def _heard(samples: Samples) -> Heard:
    """Where a refiner is to estimate the covariance, the true one stands for it."""
    covariance = samples.noise_covariance
    if covariance is None and samples.truth:
        covariance = samples.truth.covariance()
    variance = samples.distortion and samples.distortion.variance
    return Heard(received_planes(samples), *samples.estimate, samples.n0, covariance, variance)


def _priors(samples: Samples, link: Link, random: np.random.Generator, elements: np.ndarray) -> np.ndarray:
    """Consistent Gaussian LLRs of any quality, so that they stand for every stage and all weights."""
    assert samples.code_bits is not None
    signs = layout.llr_planes((2.0 * samples.code_bits - 1) * link.carries_bit, link.shape)[..., elements]
    mean = random.choice(_PRIOR_MEANS, (*signs.shape[:2], 1, 1, 1))
    llr = signs * (mean + np.sqrt(2 * mean) * random.standard_normal(signs.shape))
    return np.asarray(llr.reshape(len(llr), -1, *elements.shape), np.float32)


@functools.lru_cache(maxsize=4)
def _blocks(link: Link, shape: LinkShape, front: Front) -> dict[Port, np.ndarray]:
    """Some blocks of each frame, as [row, block] and [row, symbol, block]."""
    frames = int(np.clip(_SAMPLES // (shape.resource_elements * shape.antennas), *_FRAMES))
    blocks, random = shape.resource_elements // shape.coherence, np.random.default_rng(0)
    count = min(blocks, -(-max(_LEAST_BLOCKS, _LEAST_ELEMENTS // shape.coherence) // frames))
    low, high = link.training_levels[0] + _LEVELS_DB
    found: dict[Port, list[np.ndarray]] = {}
    for first in range(0, frames, _AT_A_TIME):
        numbers = np.arange(first, first + _AT_A_TIME)
        samples = Link.draw_numbered(link, 0, Purpose.TUNE, numbers, (low, high))  # also for a recording
        heard = _heard(samples)
        inputs = inputs_of(heard if front.coloured else heard._replace(covariance=None), front, shape, 1.0)
        picked = random.choice(blocks, count, replace=False)
        elements = picked + blocks * np.arange(shape.coherence)[:, None]
        parts = {
            port: inputs.real(port)[..., elements if port.level is Level.ELEMENT else picked]
            for port in inputs.ports
        }
        for port, part in (parts | {Port.PRIOR: _priors(samples, link, random, elements)}).items():
            found.setdefault(port, []).extend(part)
    return {port: np.concatenate(parts, axis=-1) for port, parts in found.items()}


class _Tuning(NamedTuple):
    link: Link
    shape: LinkShape
    front: Front
    eta: float

    @property
    def blocks(self) -> dict[Port, np.ndarray]:
        return _blocks(self.link, self.shape, self.front._replace(bits=0, input_bits=0))


@functools.lru_cache(maxsize=2)
def _observation(tuning: _Tuning) -> dict[int, np.ndarray]:
    netlist = shared_work(tuning.front).netlist
    return ranges.exact_values(netlist, np.array([tuning.eta]), lambda port, row: tuning.blocks[port][row])


@functools.lru_cache(maxsize=64)
def _scales(tuning: _Tuning, netlist: Netlist | None, parameters: bytes = b"") -> np.ndarray:
    """Of a detector's netlist, or else of the observation's."""
    shared = _observation(tuning)
    if netlist is None:
        return ranges.scales_of(shared_work(tuning.front).netlist, shared)

    def source(port: Port, row: int) -> np.ndarray:
        return tuning.blocks[port][row] if port is Port.PRIOR else shared[row]

    return ranges.scales_of(
        netlist, ranges.exact_values(netlist, np.frombuffer(parameters, np.float32), source)
    )


def found_for(stages: Sequence[IntegerStage], link: Link, values: Values, names: Sequence[str]) -> Values:
    """The scales of these names, for the other parameters' `values`."""
    found = {}
    for stage in stages:
        tuning = _Tuning(link, stage.intake.link, stage.intake.front, float(values.get(ETA, 1)))
        if stage.intake.scales in names:
            found[stage.intake.scales] = _scales(tuning, None).copy()
        if stage.scales in names:
            found[stage.scales] = _scales(
                tuning, stage.netlist, joined(stage.own("detector", values)).tobytes()
            ).copy()
    return found
