"""What the streams have sent on the data symbols, as far as a prior tells."""

import numpy as np

from duidd import core
from duidd.core import Tensor, scale, tf


def pilots_among_data(block: core.Refiner) -> np.ndarray:
    """[data symbol, subcarrier, stream], zero on every element that carries data."""
    link, pilots = block.link, block.pilots
    whole = np.zeros((link.symbols, link.subcarriers, link.users), np.complex64)
    whole[pilots.pilot_symbols] = pilots.sent()
    return np.asarray(whole[pilots.data_symbols])


def sent_moments(block: core.Refiner, prior: Tensor) -> tuple[Tensor, Tensor]:
    """Each element's mean, and each OFDM symbol's mean variance [frame, symbol, 1, stream].

    That variance is also each time sample's. A pilot is an element that is certain.
    """
    mean, variance = core.moments(prior, block.link.modulation)
    is_data = block.pilots.carries_data[..., None].astype(np.float32)
    return scale(mean, is_data) + pilots_among_data(block), tf.reduce_mean(
        variance * is_data, 2, keepdims=True
    )
