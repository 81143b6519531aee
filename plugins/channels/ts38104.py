"""The tapped delay lines of TS 38.104 annex G, drawn afresh for every frame."""

import functools
import importlib.util
import json
from pathlib import Path

import numpy as np
from scipy import special

from duidd.core import FrameRandom, LinkShape
from duidd.plugins.channels.sets.set_file import frequencies

MODELS = ("A30", "B100", "C300")
SYMBOL_WITH_PREFIX = 15 / 14  # in units of 1 / (subcarrier spacing)


@functools.lru_cache(maxsize=16)
def responses(model: str, link: LinkShape) -> np.ndarray:
    """[tap, subcarrier], of unit power together. Reading Sionna's table avoids importing TensorFlow."""
    spec = importlib.util.find_spec("sionna")
    assert spec is not None
    table = json.loads(
        (Path(spec.origin or "").parent / f"phy/channel/tr38901/models/TDL-{model}.json").read_text()
    )
    powers, phases = (
        10 ** (np.array(table["powers"]) / 10),
        np.outer(table["delays"], frequencies(link)) * 1e-9,
    )
    return (np.sqrt(powers / powers.sum())[:, None] * np.exp(-2j * np.pi * phases)).astype(np.complex64)


def draw(model: str, doppler_hz: tuple[float, float], link: LinkShape, random: FrameRandom) -> np.ndarray:
    """Each tap is a Gaussian process with Jakes's correlation J₀(2π·Doppler·τ), apart on every antenna."""
    taps, symbols = responses(model, link), link.symbols if doppler_hz[1] else 1
    shifts = doppler_hz[0] + (doppler_hz[1] - doppler_hz[0]) * random.uniform(link.users, 1, 1)
    times = np.arange(symbols) * SYMBOL_WITH_PREFIX / link.subcarrier_spacing_hz
    powers, vectors = np.linalg.eigh(special.j0(2 * np.pi * shifts * (times - times[:, None])))
    root = ((vectors * np.sqrt(powers.clip(0))[..., None, :]) @ vectors.swapaxes(2, 3)).astype(np.complex64)
    gains = root[:, :, None] @ random.complex_normal(link.users, link.antennas, symbols, len(taps))
    return (gains.reshape(random.frames, -1, len(taps)) @ taps).reshape(*gains.shape[:4], -1)
