"""What a base station reports of a block besides its bits, from a few hundred of its resource elements."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.graph.engine import Engine
from duidd.core.graph.observer import Observer
from duidd.core.graph.stages import Stage
from duidd.core.link.link import encoded
from duidd.core.link.uplink import PuschLink
from duidd.core.maths.offsets import in_hz_and_s
from duidd.core.maths.qam import constellation
from duidd.studies.radio.timing.slots import Allocation

_ELEMENTS = 192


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
    """Behind an LMMSE filter on the first stage's beliefs."""

    symbols: np.ndarray  # unbiased, [frame, element, stream]
    sinr: np.ndarray  # likewise
    gains: np.ndarray  # the mean |h|² over the antennas, likewise


class Probe(Observer):
    """Looks at the first stage, which every frame reaches."""

    def __init__(
        self, link: PuschLink, samples: Samples, allocations: Sequence[Allocation], gains: np.ndarray
    ) -> None:
        """`gains` [frame] lead from the file's units to those of the `samples`."""
        self._link, self._samples, self._allocations, self._gains = link, samples, allocations, gains
        used = np.flatnonzero(link.pilots.carries_data)
        self._elements = used[np.unique(np.linspace(0, len(used) - 1, _ELEMENTS).astype(int))]
        self._equalised: _Equalised | None = None

    def decoder_input(self, engine: Engine, stage: Stage, llr: object) -> object:
        if self._equalised is None:
            self._equalised = self._equalise(engine)
        return llr

    def _equalise(self, engine: Engine) -> _Equalised:
        symbols, subcarriers = np.divmod(self._elements, self._link.shape.subcarriers)
        (h, err_var), covariance = engine.beliefs_at(symbols, subcarriers)
        y = np.asarray(self._samples.y)[:, symbols, subcarriers, :, None]
        both, error = np.concatenate([h, y], 3), err_var.sum(axis=2)[..., None, None]
        if covariance is None:
            weighed = both / (self._samples.n0[:, None, None, None] + error)
        else:
            weighed = np.linalg.solve(covariance + error * np.eye(h.shape[2], dtype=np.float32), both)
        products = (h.conj().swapaxes(2, 3) @ weighed).astype(complex)
        inverse = np.linalg.inv(products[..., :-1] + np.eye(h.shape[3]))
        left = np.diagonal(inverse.real, 0, 2, 3).clip(1e-9, 1 - 1e-9)
        return _Equalised(
            (inverse @ products[..., -1:])[..., 0] / (1 - left), 1 / left - 1, np.mean(np.abs(h) ** 2, 2)
        )

    def measure(self, user: int, info_llr: np.ndarray, is_right: np.ndarray) -> list[Measurements]:
        """For each frame, after the pass. `is_right` [frame] says where the user's CRC holds."""
        assert self._equalised
        shape, streams, offsets = self._link.shape, self._link.maps[user].streams, self._samples.offsets
        symbols, sinr, gains = (each[..., streams] for each in self._equalised)
        sinr_db = 10 * np.log10(np.expm1(np.log1p(sinr).mean(axis=(1, 2))))
        errors = symbols - self._sent(user, symbols, info_llr, is_right)
        evm = np.sqrt(np.mean(np.abs(errors) ** 2, axis=(1, 2)))
        own = np.zeros((len(symbols), 2)) if offsets is None else offsets[:, streams].mean(axis=1)
        frequency_hz, timing_s = in_hz_and_s(own.astype(float), shape.subcarrier_spacing_hz)
        gains = gains.sum(axis=2) / self._gains[:, None] ** 2
        return [
            Measurements(
                float(sinr_db[frame]),
                float(evm[frame]),
                float(allocation.slot.frequency_hz + frequency_hz[frame]),
                float(allocation.slot.lateness_s + timing_s[frame]),
                symbols[frame],
                allocation.first_subcarrier + self._elements % shape.subcarriers,
                gains[frame],
            )
            for frame, allocation in enumerate(self._allocations)
        ]

    def _sent(self, user: int, symbols: np.ndarray, info_llr: np.ndarray, is_right: np.ndarray) -> np.ndarray:
        """The symbols that were sent where the block `is_right`, and else the nearest ones."""
        block_map, shape = self._link.maps[user], self._link.shape
        bits = np.broadcast_to(shape.modulation, shape.users)[block_map.streams.start]
        points, sent = constellation(int(bits)), np.empty_like(symbols)
        sent[~is_right] = points[np.abs(symbols[~is_right, ..., None] - points).argmin(axis=-1)]
        if is_right.any():
            info = (info_llr[is_right, : block_map.info_bits] > 0).view(np.uint8)
            words = encoded(block_map.code, info.reshape(len(info), block_map.code_blocks, -1))
            places = self._elements[:, None] * shape.bits_per_symbol + np.arange(bits)
            coded = words.reshape(len(words), -1)[:, block_map.places[0][:, places]] ^ (
                block_map.signs[:, places] < 0
            )
            sent[is_right] = points[coded @ (1 << np.arange(bits)[::-1])].swapaxes(1, 2)
        return sent
