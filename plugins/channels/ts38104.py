"""The tapped delay lines of TS 38.104 annex G, drawn afresh for every frame."""

import functools
from collections.abc import Sequence

import numpy as np
from scipy import special

from duidd.core import FrameRandom, LinkShape
from duidd.plugins.channels.sets.set_file import frequencies
from duidd.plugins.channels.sets.tap_tables import delay_profile

MODELS = ("A30", "B100", "C300")
SYMBOL_WITH_PREFIX = 15 / 14  # in units of 1 / (subcarrier spacing)


@functools.lru_cache(maxsize=16)
def responses(model: str, link: LinkShape) -> np.ndarray:
    """[tap, subcarrier], of unit power together."""
    delays_ns, powers = delay_profile(model)
    phases = np.outer(delays_ns, frequencies(link)) * 1e-9
    return (np.sqrt(powers)[:, None] * np.exp(-2j * np.pi * phases)).astype(np.complex64)


def _power(covariance: np.ndarray, exponent: float, least: float = 0) -> np.ndarray:
    """Of symmetric matrices, without their eigenvalues up to `least`."""
    values, vectors = np.linalg.eigh(covariance)
    powered = np.where(values > least, np.abs(values).clip(1e-300) ** exponent, 0)
    return np.asarray((vectors * powered[..., None, :]) @ vectors.swapaxes(-1, -2))


def draw(
    model: str,
    doppler_hz: tuple[float, float],
    link: LinkShape,
    random: FrameRandom,
    innovations: Sequence[FrameRandom] = (),
    interval_s: float = 0,
) -> np.ndarray:
    """Each tap is a Gaussian process with Jakes's correlation J₀(2π·Doppler·τ), apart on every antenna.

    Each of the `innovations` takes it on by `interval_s`: a slot is drawn given all those before it.
    """
    taps, symbols = responses(model, link), link.symbols if doppler_hz[1] else 1
    shifts = doppler_hz[0] + (doppler_hz[1] - doppler_hz[0]) * random.uniform(link.users, 1, 1)
    within_a_slot = np.arange(symbols) * SYMBOL_WITH_PREFIX / link.subcarrier_spacing_hz
    times = np.add.outer(interval_s * np.arange(1 + len(innovations)), within_a_slot).ravel()
    covariance = special.j0(2 * np.pi * shifts * (times - times[:, None]))  # [frame, user, time, time]

    def white(source: FrameRandom) -> np.ndarray:
        return source.complex_normal(link.users, link.antennas, symbols, len(taps))

    gains = _power(covariance[..., :symbols, :symbols], 0.5).astype(np.complex64)[:, :, None] @ white(random)
    for source in innovations:
        past, now = slice(gains.shape[3]), slice(gains.shape[3], gains.shape[3] + symbols)
        prediction = covariance[..., now, past] @ _power(covariance[..., past, past], -1, least=1e-8)
        surprise = _power(covariance[..., now, now] - prediction @ covariance[..., past, now], 0.5)
        latest = prediction[:, :, None] @ gains + surprise[:, :, None] @ white(source)
        gains = np.concatenate([gains, latest], axis=3)
    gains = gains[:, :, :, -symbols:].astype(np.complex64, copy=False)
    return (gains.reshape(random.frames, -1, len(taps)) @ taps).reshape(*gains.shape[:4], -1)
