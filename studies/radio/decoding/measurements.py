"""What a base station reports of a block besides its bits, from a few hundred of its resource elements.

They pass an LMMSE filter on the channel and the noise that the receiver ended with. What it believes of their
SINR is then held against them: against the symbols that were sent where the block is good, and else against
their power.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from duidd.core.air.block_map import BlockMap
from duidd.core.air.samples import Samples
from duidd.core.engines.kernels.waveforms import in_symbols
from duidd.core.graph.engine import Engine
from duidd.core.graph.observer import Observer
from duidd.core.graph.stages import Stage
from duidd.core.interfaces.grid import Beliefs
from duidd.core.link.link import encoded
from duidd.core.link.uplink import PuschLink
from duidd.core.maths.offsets import in_hz_and_s
from duidd.core.maths.qam import constellation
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
    symbols: np.ndarray  # equalised, [element, layer]
    subcarriers: np.ndarray  # within the carrier, [element]
    gains: np.ndarray  # the channel's power on one antenna, in the file's units, [element]


class _Equalised(NamedTuple):
    """Each is [frame, element, stream]."""

    symbols: np.ndarray  # unbiased
    sinr: np.ndarray  # as the receiver believes
    gains: np.ndarray  # the mean |h|² over the antennas


@functools.lru_cache(maxsize=KEPT_LINKS)
def _elements(link: PuschLink) -> np.ndarray:
    """They hold coded bits of every stream. Behind a linear waveform they are whole OFDM symbols."""
    shape = link.shape
    coded = link.carries_bit[:, :: shape.bits_per_symbol].all(axis=0)
    if not shape.transmitter.linear:
        return _spread_out(np.flatnonzero(coded if coded.any() else link.pilots.carries_data), _ELEMENTS)
    by_symbol = coded.reshape(-1, shape.subcarriers).sum(axis=1)
    symbols = _spread_out(np.flatnonzero(by_symbol == by_symbol.max()), -(-_ELEMENTS // shape.subcarriers))
    return np.ravel(shape.subcarriers * symbols[:, None] + np.arange(shape.subcarriers))


def _spread_out(places: np.ndarray, most: int) -> np.ndarray:
    return np.asarray(places[np.unique(((np.arange(most) + 0.5) * len(places) / most).astype(int))])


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

    def _equalise(self, stage: int, frames: np.ndarray) -> _Equalised:
        """Of these frames among those that have reached it. An engine may have dropped the others."""
        (h, err_var), covariance = self._beliefs[stage]
        rows = frames if len(h) == self._samples.frames else np.cumsum(self._reached[stage])[frames] - 1
        h, error = h[rows], err_var[rows].sum(axis=2)[..., None, None]
        y = np.asarray(self._samples.y)[frames[:, None], self._symbols, self._subcarriers, :, None]
        both = np.concatenate([h, y], 3)
        if covariance is None:
            weighed = both / (self._samples.n0[frames, None, None, None] + error)
        else:
            weighed = np.linalg.solve(covariance[rows] + error * np.eye(h.shape[2], dtype=np.float32), both)
        products = (h.conj().swapaxes(2, 3) @ weighed).astype(complex)
        distortion = self._link.shape.distortion
        power = np.ones(h.shape[3]) + (
            distortion.noise if distortion else 0
        )  # of a symbol and its distortion
        inverse = np.linalg.inv(products[..., :-1] + np.diag(1 / power))
        left = (np.diagonal(inverse.real, 0, 2, 3) / power).clip(1e-9, 1 - 1e-9)
        symbols = (inverse @ products[..., -1:])[..., 0] / (1 - left)
        sinr = (1 - left) / (power - 1 + left)
        if self._link.shape.transmitter.linear:
            symbols, sinr = in_symbols(self._link.shape, self._elements, symbols, sinr)
        return _Equalised(symbols, sinr, np.mean(np.abs(h) ** 2, 2))

    @functools.cached_property
    def _at_the_end(self) -> _Equalised:
        last = np.max(np.array(self._reached) * np.arange(len(self._reached))[:, None], axis=0)
        parts = [self._equalise(stage, np.flatnonzero(last == stage)) for stage in np.unique(last)]
        order = np.argsort(np.argsort(last, kind="stable"))
        return _Equalised(*(np.concatenate(each)[order] for each in zip(*parts, strict=True)))

    def measure(self, user: int, info_llr: np.ndarray, is_right: np.ndarray) -> list[Measurements]:
        """For each frame, after the pass. `is_right` [frame] says where the user's CRC holds."""
        streams, offsets, failed = self._link.maps[user].streams, self._samples.offsets, ~is_right
        symbols, sinr, gains = (each[..., streams] for each in self._at_the_end)
        evm = np.empty(len(sinr))
        if is_right.any():
            sent = self._sent(user, info_llr[is_right])
            sinr[is_right] = _by_errors(symbols[is_right], sinr[is_right], sent)
            evm[is_right] = np.sqrt(np.mean(np.abs(symbols[is_right] - sent) ** 2, axis=(1, 2)))
        if failed.any():
            believed = _by_power(symbols[failed], sinr[failed])
            if len(self._beliefs) > 1:  # wrong soft symbols pass for noise in the later stages
                first = self._equalise(0, np.flatnonzero(failed))
                at_first = _by_power(first.symbols[..., streams], first.sinr[..., streams])
                was_better = _of_same_rate_db(at_first) > _of_same_rate_db(believed)
                believed[was_better] = at_first[was_better]
            sinr[failed], evm[failed] = believed, np.sqrt(np.mean(1 / believed, axis=(1, 2)))
        sinr_db = _of_same_rate_db(sinr)
        own = np.zeros((len(symbols), 2)) if offsets is None else offsets[:, streams].mean(axis=1)
        frequency_hz, timing_s = in_hz_and_s(own.astype(float), self._link.shape.subcarrier_spacing_hz)
        gains = gains.sum(axis=2) / self._gains[:, None] ** 2
        return [
            Measurements(
                float(sinr_db[frame]),
                float(evm[frame]),
                float(allocation.slot.frequency_hz + frequency_hz[frame]),
                float(allocation.slot.lateness_s + timing_s[frame]),
                symbols[frame],
                allocation.first_subcarrier + self._subcarriers,
                gains[frame],
            )
            for frame, allocation in enumerate(self._allocations)
        ]

    def _sent(self, user: int, info_llr: np.ndarray) -> np.ndarray:
        """The symbols of good blocks, [frame, element, layer]."""
        block_map, shape = self._link.maps[user], self._link.shape
        bits = int(np.broadcast_to(shape.modulation, shape.users)[block_map.streams.start])
        info = (info_llr[:, : block_map.info_bits] > 0).view(np.uint8)
        words = encoded(block_map.code, info.reshape(len(info), block_map.code_blocks, -1))
        places = self._elements[:, None] * shape.bits_per_symbol + np.arange(bits)
        coded = words.reshape(len(words), -1)[:, block_map.places[0][:, places]]
        labels = (coded ^ (block_map.signs[:, places] < 0)) @ (1 << np.arange(bits)[::-1])
        return np.asarray(constellation(bits)[labels].swapaxes(1, 2))


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Over the elements of [frame, element, layer]."""
    return np.asarray((values * weights).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True))


def _by_errors(symbols: np.ndarray, sinr: np.ndarray, sent: np.ndarray) -> np.ndarray:
    """The believed `sinr`, scaled to the errors that the symbols really have."""
    gain = _mean(symbols / sent, sinr * np.abs(sent) ** 2)
    excess = np.mean(np.abs(symbols - gain * sent) ** 2 * sinr, axis=1, keepdims=True)
    return np.asarray(sinr * np.abs(gain) ** 2 / (excess + 1e-9))


def _by_power(symbols: np.ndarray, sinr: np.ndarray) -> np.ndarray:
    """The believed `sinr`, less the noise that a channel estimate passes off as signal."""
    gain = _mean(np.abs(symbols) ** 2 - 1 / sinr, (sinr / (1 + sinr)) ** 2)
    return np.asarray(sinr * gain.clip(_LEAST_GAIN, 1))


def _of_same_rate_db(sinr: np.ndarray) -> np.ndarray:
    return np.asarray(10 * np.log10(np.expm1(np.log1p(sinr).mean(axis=(1, 2))) + 1e-30))
