"""The discrete Fourier transform of each OFDM symbol in complex planes, for any length.

A length of R·C takes two passes, with inputs n = C·r + c, outputs k = j + R·m, and W = exp(∓2πi/(R·C)):

    X[k] = Σ_c W^(R·m·c) · W^(c·j) · Σ_r W^(C·r·j) · x[n]

Both passes have j along the lanes, so nothing is transposed or reordered.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import inline, kernel
from duidd.core.vectors.simd import imag, load, make_complex, real, splat, store
from duidd.core.vectors.vector_math import Vector, store_some
from duidd.core.vectors.vector_types import LANES

_Sums = tuple[Vector, Vector, Vector, Vector]  # of real·real, imag·imag, real·imag and imag·real


@inline
def _added(sums: _Sums, vector: Vector, weights: np.ndarray, place: int) -> _Sums:
    by_real, by_imag = weights[0, np.uint64(place)], weights[1, np.uint64(place)]
    return (
        sums[0] + real(vector) * by_real,
        sums[1] + imag(vector) * by_imag,
        sums[2] + real(vector) * by_imag,
        sums[3] + imag(vector) * by_real,
    )


@inline
def _product(
    weights: np.ndarray, first: int, stride: int, vectors: np.ndarray, terms: int, sums: np.ndarray
) -> None:
    """sums[m] = Σᵢ weights[first + m + i·stride]·vectors[i]. Three at once keep the multipliers busy."""
    last = len(sums) - 1
    for start in range(0, len(sums), 3):
        places = start, min(start + 1, last), min(start + 2, last)
        a = b = c = splat(0), splat(0), splat(0), splat(0)
        for i in range(terms):
            vector, at = load(vectors, (i, 0)), first + i * stride
            a = _added(a, vector, weights, at + places[0])
            b = _added(b, vector, weights, at + places[1])
            c = _added(c, vector, weights, at + places[2])
        for m, parts in ((places[0], a), (places[1], b), (places[2], c)):
            store(sums, (m, 0), make_complex(parts[0] - parts[1], parts[2] + parts[3]))


@kernel
def _transform(
    x: np.ndarray,
    lengths: tuple[int, int, int, int],
    tables: tuple[np.ndarray, np.ndarray, np.ndarray],
    scratch: tuple[np.ndarray, np.ndarray],
    result: np.ndarray,
) -> None:
    (symbols, inputs, outputs, rows), (inner, twiddles, outer), (partial, sums) = lengths, tables, scratch
    columns = len(partial)
    terms = inputs // columns
    for row in range(len(x)):
        source, target = x[row], result[row]
        for symbol in range(symbols):
            for group in range(len(inner)):
                _product(source, symbol * inputs, columns, inner[group], terms, partial)
                for c in range(columns):
                    store(partial, (c, 0), load(partial, (c, 0)) * load(twiddles, (group, c, 0)))
                _product(outer, 0, columns, partial, columns, sums)
                j = group * LANES
                for m in range(len(sums)):
                    k = j + m * rows
                    store_some(target, symbol * outputs + k, load(sums, (m, 0)), min(rows - j, outputs - k))


@functools.lru_cache(maxsize=64)
def _tables(dft: "Dft") -> tuple[int, tuple[np.ndarray, ...]]:
    """R, and the tables of `_transform`."""

    def work(rows: int) -> int:
        return arrays.padded(rows) * (dft.inputs + dft.length // rows * math.ceil(dft.outputs / rows))

    def powers(exponents: np.ndarray, factor: float = 1) -> np.ndarray:
        values = factor * np.exp(dft.sign * 2j * np.pi * (exponents % dft.length) / dft.length)
        planes = arrays.empty(*values.shape[:-1], 2, values.shape[-1])
        planes[..., 0, :], planes[..., 1, :] = values.real, values.imag
        return planes

    common = math.gcd(dft.length, dft.inputs)
    rows = min((dft.length // each for each in range(1, common + 1) if common % each == 0), key=work)
    columns = dft.length // rows
    j, r, c = np.arange(arrays.padded(rows)).reshape(-1, 1, LANES), np.arange(rows), np.arange(columns)
    inner, twiddles = powers(columns * r[:, None] * j), powers(c[:, None] * j, dft.factor)
    return rows, (inner, twiddles, powers(rows * np.outer(c, c).ravel()))


class Dft(NamedTuple):
    """factor·Σₙ x[n]·exp(sign·2πi·n·k/length), of the first `inputs` n and for the first `outputs` k."""

    length: int
    inputs: int
    outputs: int
    sign: int
    factor: float

    @classmethod
    def to_time(cls, subcarriers: int, rate: int = 1) -> "Dft":
        """To `rate` samples a subcarrier, of the same mean power."""
        return cls(rate * subcarriers, subcarriers, rate * subcarriers, 1, subcarriers**-0.5)

    @classmethod
    def to_subcarriers(cls, subcarriers: int, rate: int = 1) -> "Dft":
        """The way back, which drops what is out of band."""
        return cls(rate * subcarriers, rate * subcarriers, subcarriers, -1, subcarriers**-0.5 / rate)

    @property
    def adjoint(self) -> "Dft":
        return Dft(self.length, self.outputs, self.inputs, -self.sign, self.factor)

    def __call__(self, planes: np.ndarray, symbols: int) -> np.ndarray:
        """[…, 2, symbol · input] → […, 2, symbol · output], padded with zeros to whole vectors."""
        rows, tables = _tables(self)
        result = arrays.empty(*planes.shape[:-1], arrays.padded(symbols * self.outputs))
        result[..., symbols * self.outputs :] = 0
        _transform(
            np.ascontiguousarray(planes, np.float32).reshape(-1, 2, planes.shape[-1]),
            (symbols, self.inputs, self.outputs, rows),
            tables,
            tuple(arrays.empty(count, 2, LANES) for count in (self.length // rows, -(-self.outputs // rows))),
            result.reshape(-1, 2, result.shape[-1]),
        )
        return result
