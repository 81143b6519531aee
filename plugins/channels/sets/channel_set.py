"""A finite set of channels, split into a training and an evaluation part."""

import functools
import math
import tempfile
import threading
from typing import IO, Any

import numpy as np

from duidd.core import FrameRandom, InputError, LinkShape
from duidd.core.support import limits
from duidd.core.support.progress import log, progress
from duidd.plugins.channels.sets.axes import LabelledArray

_PIECE_BYTES = 2**25
_IN_MEMORY_BYTES = 2**28  # a larger set is copied to a temporary file, a row after a row


class ChannelSet:
    """A *row* is one user's channel, [antenna, symbol, subcarrier], at a mean |h|² of 1."""

    def __init__(self, source: LabelledArray, link: LinkShape, evaluation_share: float) -> None:
        self._source, self._link, self._name = source, link, source.array.path.name
        needed = {"antenna": link.antennas, "symbol": link.symbols, "subcarrier": link.subcarriers}
        self._used = {axis: min(source.size(axis), most) for axis, most in needed.items()}
        self._units, self._members = source.size(source.unit), source.size("user")
        self._row_shape = tuple(self._used.values())
        self._row_bytes = 8 * math.prod(self._row_shape)
        self._count, self._unit_bytes = self._units * self._members, self._members * self._row_bytes
        if self._count > limits.CHANNEL_ROWS or self._unit_bytes > _IN_MEMORY_BYTES:
            raise InputError(
                f"{self._name} is over the limit of {limits.CHANNEL_ROWS:,} channels, "
                "or of 256 MiB for one draw"
            )
        for axis, size in self._used.items():
            if size < source.size(axis):
                log.info("%s: using the first %d of %d %ss", self._name, size, source.size(axis), axis)
        for place, (label, size) in enumerate(zip(source.axes, source.array.shape, strict=False)):
            if label is None and size > 1:
                log.info("%s: using the first of the %d entries of axis %d", self._name, size, place + 1)
        self._lock = threading.Lock()
        self._rows, self._gains_db = self._load()
        self._split(evaluation_share)

    def _load(self) -> tuple[np.ndarray | IO[bytes], np.ndarray]:
        rows: Any
        if self._count * self._row_bytes <= _IN_MEMORY_BYTES:
            rows = np.empty((self._count, *self._row_shape), np.complex64)
        else:
            self._link.cache_dir.mkdir(parents=True, exist_ok=True)
            rows = tempfile.TemporaryFile(dir=self._link.cache_dir)  # noqa: SIM115
        if not self._source.array.is_complex():
            log.warning("%s: '%s' is real, with no imaginary part", self._name, self._source.array.name)
        gains_db, step = np.empty(self._count, np.float32), max(1, _PIECE_BYTES // self._unit_bytes)
        with progress(f"reading {self._name}", self._units) as advance, np.errstate(all="ignore"):
            for start in range(0, self._units, step):
                piece = self._source.rows(start, start + step, self._used)
                parts = piece.view(float).reshape(len(piece), -1)
                peak = np.abs(parts).max(axis=1)
                parts /= peak[:, None]  # first, so that no scale overflows when squared
                amplitude = np.sqrt(2 * np.square(parts).mean(axis=1))
                parts /= amplitude[:, None]
                span = slice(start * self._members, start * self._members + len(piece))
                gains_db[span] = 20 * np.log10(peak * amplitude)
                if isinstance(rows, np.ndarray):
                    rows[span] = piece
                else:
                    rows.write(piece.astype(np.complex64).data)
                advance(step)
        return rows, gains_db

    def _split(self, evaluation_share: float) -> None:
        unit, usable = self._source.unit, np.isfinite(self._gains_db).reshape(self._units, self._members)
        if not usable.all():
            what = "positions" if unit == "position" else "users' channels"
            first = ", ".join(map(str, np.flatnonzero(~usable.all(axis=1))[:5]))
            message = (
                "%s: left out %d of %d %s that are NaN, infinite or all zero (at %s %s, counting from 0)"
            )
            log.warning(message, self._name, (~usable).sum(), usable.size, what, unit, first)
        self._counts, self._order = usable.sum(axis=1), np.argsort(~usable, axis=1, kind="stable")
        least, members = (self._link.users, 1) if unit == "position" else (1, self._link.users)
        units = np.flatnonzero(self._counts >= members)
        if len(units) < 2 * least:
            raise InputError(
                f"{self._name} has {len(units)} usable {unit}s; separate training and evaluation parts for "
                f"{self._link.users} users need {2 * least}"
            )
        units = np.random.RandomState(0).permutation(units)  # NumPy keeps this generator's stream frozen
        held_out = min(max(round(evaluation_share * len(units)), least), len(units) - least)
        self.training, self.evaluation = units[held_out:], units[:held_out]

    @functools.cached_property
    def _amplitudes(self) -> np.ndarray:
        """Without power control the users keep their differences, and the set's mean |h|² is 1."""
        gains_db = np.where(np.isfinite(self._gains_db), self._gains_db, np.nan).astype(float)
        powers = 10 ** ((gains_db - np.nanmax(gains_db)) / 10)
        return np.sqrt(powers / np.nanmean(powers)).astype(np.float32)

    def draw(self, random: FrameRandom, power_control: bool) -> np.ndarray:
        part, users = self.evaluation if random.held_out else self.training, self._link.users
        if self._source.unit == "position":
            chosen = part[random.distinct(len(part), users)]
        else:
            draws = part[random.distinct(len(part), 1)]
            chosen = draws * self._members + self._order[draws, random.distinct(self._counts[draws], users)]
        h = self._fetch(chosen)
        return h if power_control else h * self._amplitudes[chosen][..., None, None, None]

    def _fetch(self, chosen: np.ndarray) -> np.ndarray:
        if isinstance(self._rows, np.ndarray):
            return self._rows[chosen]
        h = np.empty((chosen.size, *self._row_shape), np.complex64)
        with self._lock:
            for row, target in zip(chosen.flat, h, strict=True):
                self._rows.seek(row * self._row_bytes)
                self._rows.readinto(target)  # type: ignore[attr-defined]
        return h.reshape(*chosen.shape, *self._row_shape)

    def facts(self) -> dict[str, Any]:
        usable, source = np.isfinite(self._gains_db), self._source
        return {
            "variable": source.array.name,
            "shape": list(source.array.shape),
            "axes": [axis or "unused" for axis in source.axes],
            "left_out": int((~usable).sum()),
            "training": len(self.training),
            "evaluation": len(self.evaluation),
            "gains_db": self._gains_db[usable],
        }
