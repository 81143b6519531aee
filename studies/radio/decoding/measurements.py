"""What a base station reports of a block besides its bits, from a few hundred of its resource elements.

They pass an LMMSE filter on the channel and the noise that the receiver ended with. What it believes of their
SINR is then held against them: against the symbols that were sent where the block is good, and else against
their power.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from duidd.core.air.block_map import BlockMap
from duidd.core.air.samples import Samples
from duidd.core.air.transmit import received_planes
from duidd.core.engines.kernels.batch import rows_of
from duidd.core.engines.kernels.waveforms import in_symbols
from duidd.core.graph.engine import Engine
from duidd.core.graph.observer import Observer
from duidd.core.graph.stages import Stage
from duidd.core.interfaces.grid import Beliefs, ChannelEstimate
from duidd.core.link.link import encoded
from duidd.core.link.uplink import PuschLink
from duidd.core.maths.offsets import in_hz_and_s
from duidd.core.maths.qam import constellation
from duidd.core.vectors.compiler import inline, kernel
from duidd.studies.radio.decoding.equaliser import Equalised, equalise
from duidd.studies.radio.grants.cell import KEPT_LINKS
from duidd.studies.radio.timing.slots import Allocation

_ELEMENTS = 192
_LEAST_GAIN = 0.05  # by which a failed block's power can lower its SINR; below that, the power tells nothing


class Measurements(NamedTuple):
    """Of one block. The arrays are of some of its resource elements."""

    sinr_db: float  # of the same mean rate
    evm: float  # as a share of the symbols' RMS
    frequency_offset_hz: float
    timing_offset_s: float
    symbols: np.ndarray  # equalised, [layer, element]
    subcarriers: np.ndarray  # within the carrier, [element]
    gains: np.ndarray  # the channel's power on one antenna, in the file's units, [element]


@functools.lru_cache(maxsize=KEPT_LINKS)
def _elements(link: PuschLink) -> np.ndarray:
    """They hold coded bits of every stream. Behind a linear waveform they are whole OFDM symbols."""
    shape = link.shape
    coded: np.ndarray = np.ones(shape.resource_elements, bool)
    if link.has_gaps:
        coded = np.asarray(link.carries_bit[:, :: shape.bits_per_symbol].all(axis=0))
    if not shape.transmitter.linear:
        return _spread_out(np.flatnonzero(coded if coded.any() else link.pilots.carries_data), _ELEMENTS)
    by_symbol = coded.reshape(-1, shape.subcarriers).sum(axis=1)
    symbols = _spread_out(np.flatnonzero(by_symbol == by_symbol.max()), -(-_ELEMENTS // shape.subcarriers))
    return np.ravel(shape.subcarriers * symbols[:, None] + np.arange(shape.subcarriers))


def _spread_out(places: np.ndarray, most: int) -> np.ndarray:
    if len(places) <= most:
        return places
    return np.asarray(places[((np.arange(most) + 0.5) * len(places) / most).astype(int)])


@functools.cache
def _points(bits: int) -> np.ndarray:
    return constellation(bits).astype(complex)


@functools.lru_cache(maxsize=KEPT_LINKS)
def _labels(link: PuschLink) -> Sequence[tuple[np.ndarray, ...]]:
    """For each user: the places [layer, element, bit] in its codewords, their scrambling, and its QAM."""
    found, orders = [], np.broadcast_to(link.shape.modulation, link.shape.users).tolist()
    for block_map in link.maps:
        bits = orders[block_map.streams.start]
        places, signs = block_map.at(_elements(link)[:, None] * link.shape.bits_per_symbol + np.arange(bits))
        tables = places[0].clip(0).astype(np.uint32, "C"), (signs < 0).astype(np.uint8, "C")
        found.append((*tables, _points(bits)))
    return found


class Probe(Observer):
    """Keeps each stage's beliefs on some elements."""

    def __init__(
        self, link: PuschLink, samples: Samples, allocations: Sequence[Allocation], gains: np.ndarray
    ) -> None:
        """`gains` [frame] lead from the file's units to those of the `samples`."""
        self._link, self._samples, self._allocations, self._gains = link, samples, allocations, gains
        self._elements = _elements(link)
        self._symbols, self._subcarriers = np.divmod(self._elements, link.shape.subcarriers)
        self._beliefs: list[Beliefs] = []  # of the first stage, and of each later one that refines them
        self._reached: list[np.ndarray] = []  # for each, bool [frame]
        self._stage: Stage | None = None

    def decoder_input(self, engine: Engine, stage: Stage, llr: object) -> object:
        if stage is not self._stage and (stage.refiners or not self._beliefs):
            self._reached.append(np.full(self._samples.frames, not self._beliefs))
            self._beliefs.append(engine.beliefs_at(self._symbols, self._subcarriers))
        self._stage = stage
        return llr

    def decoded(self, stage: Stage, block_map: BlockMap, chosen: np.ndarray, iterations: np.ndarray) -> None:
        self._reached[-1] |= np.asarray(chosen).any(axis=1)

    def _equalise(self, stage: int, frames: np.ndarray) -> Equalised:
        """Of these frames among those that have reached it. An engine may have dropped the others."""
        ((h, err_var), covariance), shape = self._beliefs[stage], self._link.shape
        rows = frames if len(h) == self._samples.frames else np.cumsum(self._reached[stage])[frames] - 1
        beliefs = Beliefs(
            ChannelEstimate(rows_of(h, rows), rows_of(err_var, rows)), rows_of(covariance, rows)
        )
        y = rows_of(received_planes(self._samples).take(self._elements, axis=3), frames)
        found = equalise(
            y, beliefs, self._samples.n0[frames], shape.distortion.noise if shape.distortion else 0
        )
        if not shape.transmitter.linear:
            return found
        despread = in_symbols(shape, self._elements, found.symbols.swapaxes(1, 2), found.sinr.swapaxes(1, 2))
        found.symbols[:], found.sinr[:] = (each.swapaxes(1, 2) for each in despread)
        return found

    @functools.cached_property
    def _at_the_end(self) -> Equalised:
        if len(self._reached) == 1:
            return self._equalise(0, np.arange(self._samples.frames))
        last = np.max(np.array(self._reached) * np.arange(len(self._reached))[:, None], axis=0)
        parts = [self._equalise(stage, np.flatnonzero(last == stage)) for stage in np.unique(last)]
        order = np.argsort(np.argsort(last, kind="stable"))
        return Equalised(*(np.concatenate(each)[order] for each in zip(*parts, strict=True)))

    def measure(
        self, user: int, info_llr: np.ndarray, is_right: np.ndarray, offsets: np.ndarray
    ) -> list[Measurements]:
        """For each frame, after the pass. `is_right` [frame] says where the user's CRC holds."""
        streams, shape, found = self._link.maps[user].streams, self._link.shape, self._at_the_end
        layers, scores = slice(streams.start, streams.stop), np.empty((len(is_right), 2))
        if len(good := is_right.nonzero()[0]):
            block_map, labels = self._link.maps[user], _labels(self._link)[user]
            info = (rows_of(info_llr, good)[:, : block_map.info_bits] > 0).view(np.uint8)
            words = encoded(block_map.code, info.reshape(len(good), block_map.code_blocks, -1))
            sent = np.empty(len(self._elements), complex)
            _by_errors(*found[:2], good, streams.start, words.reshape(len(good), -1), labels, sent, scores)
        if len(good) < len(is_right):
            failed = np.flatnonzero(~is_right)
            believed = _by_power(found.symbols[failed, layers], found.sinr[failed, layers])
            if len(self._beliefs) > 1:  # wrong soft symbols pass for noise in the later stages
                first = self._equalise(0, failed)
                at_first = _by_power(first.symbols[:, layers], first.sinr[:, layers])
                was_better = _rate(at_first) > _rate(believed)
                believed[was_better] = at_first[was_better]
            scores[failed] = np.stack([_rate(believed), np.mean(1 / believed, axis=(1, 2))], 1)
        spacing_hz, gains = shape.subcarrier_spacing_hz, found.gains[:, layers].sum(axis=1)
        frequency_hz, timing_s = (each.tolist() for each in in_hz_and_s(offsets, spacing_hz))
        gains = gains / self._gains[:, None] ** 2
        return [
            Measurements(
                10 * math.log10(math.expm1(rate) + 1e-30),
                math.sqrt(error),
                allocation.slot.frequency_hz + frequency_hz[frame],
                allocation.slot.lateness_s + timing_s[frame],
                found.symbols[frame, layers],
                allocation.first_subcarrier + self._subcarriers,
                gains[frame],
            )
            for frame, (allocation, (rate, error)) in enumerate(
                zip(self._allocations, scores.tolist(), strict=True)
            )
        ]


@kernel
def _by_errors(
    symbols: np.ndarray,
    sinr: np.ndarray,
    frames: np.ndarray,
    first_stream: int,
    words: np.ndarray,
    labels: tuple[np.ndarray, ...],
    sent: np.ndarray,
    scores: np.ndarray,
) -> None:
    """The `_rate` of the believed `sinr`, scaled to the symbols' real errors; and the power of those.

    The good `frames` have sent the `words`, [good frame, bit].
    """
    places, flips, points = labels
    layers, count, order = places.shape
    for row, f in enumerate(frames):
        rate = error = 0.0
        for layer in range(layers):
            x, believed = symbols[f, first_stream + layer], sinr[f, first_stream + layer]
            gain, weight, excess = 0j, 0.0, 0.0
            for e in range(count):
                label = 0
                for bit in range(order):
                    label = 2 * label + (words[row, places[layer, e, bit]] ^ flips[layer, e, bit])
                sent[e] = point = points[np.uint64(label)]
                gain += x[e] * np.conj(point) * believed[e]
                weight += _squared(point) * believed[e]
            gain *= 1 / weight
            for e in range(count):
                excess += _squared(x[e] - gain * sent[e]) * believed[e]
                error += _squared(x[e] - sent[e])
            scale = _squared(gain) / (excess / count + 1e-9)
            for e in range(count):
                rate += math.log(1 + believed[e] * scale)
        scores[f, 0], scores[f, 1] = rate / (layers * count), error / (layers * count)


@inline
def _squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


def _by_power(symbols: np.ndarray, sinr: np.ndarray) -> np.ndarray:
    """The believed `sinr`, less the noise that a channel estimate passes off as signal."""
    sinr = sinr.astype(float)
    gain = np.average(np.abs(symbols) ** 2 - 1 / sinr, 2, (sinr / (1 + sinr)) ** 2 + 1e-300, keepdims=True)
    return np.asarray(sinr * gain.clip(_LEAST_GAIN, 1))


def _rate(sinr: np.ndarray) -> np.ndarray:
    """The mean of ln(1 + SINR) in each frame."""
    return np.asarray(np.log1p(sinr).mean(axis=(1, 2)))
