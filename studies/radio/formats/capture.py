"""A user's own frames of the paper's link, with the channel and the noise that the receiver is told."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from duidd.core.air.samples import Samples
from duidd.core.graph.receiver import Receiver
from duidd.core.interfaces.shape import LinkShape
from duidd.core.link.impairments import ImpairmentModel
from duidd.core.support.errors import InputError
from duidd.core.support.files.named_arrays import named_arrays, require_memory, shaped

_AXES: dict[str, list[tuple[str, ...]]] = {
    "y": [("frame", "data symbol", "subcarrier", "antenna")],
    "h": [
        ("frame", "subcarrier", "antenna", "user"),
        ("frame", "data symbol", "subcarrier", "antenna", "user"),
    ],
    "n0": [("frame",)],
    "err_var": [("frame", "subcarrier", "user")],
    "y_pilots": [("frame", "pilot symbol", "subcarrier", "antenna")],
}


class Capture(NamedTuple):
    y: np.ndarray
    h: np.ndarray
    n0: np.ndarray
    err_var: np.ndarray | None = None
    y_pilots: np.ndarray | None = None


def read_capture(source: Path | Mapping[str, Any], receiver: Receiver) -> Capture:
    """The pilots are read only for a receiver that uses them."""
    path, arrays = named_arrays(source, _AXES)
    link = receiver.link.shape
    if not any(getattr(step, "uses_pilots", False) for step in receiver.steps):
        arrays.pop("y_pilots", None)
    for name in ("y", "h", "n0"):
        if name not in arrays:
            raise InputError(
                f"{path} has no array of numbers '{name}'; a capture needs y, h and n0, and it has: "
                f"{', '.join(dict.fromkeys(each.name for each in arrays.values())) or 'none'}"
            )
    frames = (*arrays["y"].shape, 1)[0]
    if frames == 0:
        raise InputError(f"{path}: 'y' has no frames")
    require_memory(path, frames, sum(2 * arrays[name].bytes for name in _AXES if name in arrays))
    sizes = {"frame": frames, "data symbol": link.data_symbols, "subcarrier": link.subcarriers}
    sizes |= {
        "antenna": link.antennas,
        "user": link.users,
        "pilot symbol": len(receiver.link.estimator.pilots.pilot_symbols),
    }
    return Capture(
        **{name: shaped(name, arrays[name], sizes, _AXES[name]) for name in _AXES if name in arrays}
    )


def samples_in(capture: Capture, rows: slice, link: LinkShape) -> Samples:
    """A frame far from unit gain is brought near it, by a power of two so that no digit changes.

    That is left undone if the link has an impairment that depends on the level.
    """
    h = capture.h[rows].astype(complex)
    h = h if h.ndim == 5 else h[:, None]
    scale = np.ldexp(1.0, -4 * ((np.frexp(np.abs(h).mean(axis=(1, 2, 3, 4)))[1] + 2) // 4))
    if link.impairments and not ImpairmentModel(link.impairments).is_scale_free:
        scale = np.ones_like(scale)

    def scaled(values: Any, dtype: type, power: int = 1) -> Any:
        return None if values is None else (values[rows].T * scale**power).T.astype(dtype, order="C")

    err_var, pilots = scaled(capture.err_var, np.float32, 2), scaled(capture.y_pilots, np.complex64)
    return Samples(
        link,
        scaled(capture.y, np.complex64),
        scaled(capture.h, np.complex64).reshape(h.shape),
        scaled(capture.n0, np.float32, 2),
        None if err_var is None else err_var[:, None],
        y_pilots=None if pilots is None else lambda: pilots,
    )
