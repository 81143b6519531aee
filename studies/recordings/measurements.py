"""What a base station reports of a block besides its bits, from a few hundred of its resource elements."""

from typing import NamedTuple

import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.graph.engine import Engine
from duidd.core.graph.observer import Observer
from duidd.core.graph.stages import Stage
from duidd.core.link.link import encoded
from duidd.core.link.uplink import PuschLink
from duidd.core.maths.qam import constellation

_ELEMENTS = 192


class Equalised(NamedTuple):
    """Behind an LMMSE filter on the first stage's beliefs."""

    symbols: np.ndarray  # unbiased, [frame, element, stream]
    sinr: np.ndarray  # likewise
    gains: np.ndarray  # the mean |h|² over the antennas, likewise


class Probe(Observer):
    """Looks at the first stage, which every frame reaches."""

    def __init__(self, link: PuschLink, samples: Samples) -> None:
        self._link, self._samples = link, samples
        used = np.flatnonzero(link.pilots.carries_data)
        self.elements = used[np.unique(np.linspace(0, len(used) - 1, _ELEMENTS).astype(int))]
        self.equalised: Equalised | None = None

    def decoder_input(self, engine: Engine, stage: Stage, llr: object) -> object:
        if self.equalised is None:
            self.equalised = self._equalise(engine)
        return llr

    def _equalise(self, engine: Engine) -> Equalised:
        symbols, subcarriers = np.divmod(self.elements, self._link.shape.subcarriers)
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
        return Equalised(
            (inverse @ products[..., -1:])[..., 0] / (1 - left), 1 / left - 1, np.mean(np.abs(h) ** 2, 2)
        )

    def quality(self, user: int, info_llr: np.ndarray, is_right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The SINR in dB of the same mean rate, and the EVM as a share of the symbols' RMS, each [frame].

        The EVM is against the symbols that were sent where the block `is_right`, and else the nearest ones.
        """
        assert self.equalised
        block_map, shape = self._link.maps[user], self._link.shape
        symbols, sinr = (each[..., block_map.streams] for each in self.equalised[:2])
        bits = np.broadcast_to(shape.modulation, shape.users)[block_map.streams.start]
        points, sent = constellation(int(bits)), np.empty_like(symbols)
        sent[~is_right] = points[np.abs(symbols[~is_right, ..., None] - points).argmin(axis=-1)]
        if is_right.any():
            info = (info_llr[is_right, : block_map.info_bits] > 0).view(np.uint8)
            words = encoded(block_map.code, info.reshape(len(info), block_map.code_blocks, -1))
            places = self.elements[:, None] * shape.bits_per_symbol + np.arange(bits)
            coded = words.reshape(len(words), -1)[:, block_map.places[0][:, places]] ^ (
                block_map.signs[:, places] < 0
            )
            sent[is_right] = points[coded @ (1 << np.arange(bits)[::-1])].swapaxes(1, 2)
        effective = np.expm1(np.log1p(sinr).mean(axis=(1, 2)))
        return 10 * np.log10(effective), np.sqrt(np.mean(np.abs(symbols - sent) ** 2, axis=(1, 2)))
