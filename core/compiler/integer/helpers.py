"""The public helpers on one element's entries of a formula, in forms whose values stay in a small range."""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from duidd.core.compiler.formula import Complex, Op, Real
from duidd.core.compiler.functions import absolute, divide, maximum, minimum
from duidd.core.compiler.integer.lowering import NamedFormula
from duidd.core.maths import qam

Entry = Real | Complex
_TINY_PIVOTS = 2


def llr_fraction(bits: int) -> int:
    """An LLR's word has ±32 in quarters at 8 bits, and ±128 in sixteenths at 12."""
    return (bits - 3) // 2


def _complex(entry: Entry) -> Complex:
    return entry if isinstance(entry, Complex) else Complex(entry, entry.formula.zero)


def _real(entry: Entry) -> Real:
    return _complex(entry).real


def mixed(operation: Callable[[Any, Any], Any], one: Entry, other: Entry) -> Any:
    """Of real or complex entries."""
    return operation(one, other) if type(one) is type(other) else operation(_complex(one), _complex(other))


def times(one: Entry, other: Entry) -> Any:
    return mixed(operator.mul, one, other)


def dot(ones: Iterable[Entry], others: Iterable[Entry]) -> Any:
    return functools.reduce(operator.add, map(times, ones, others))


def _array(entries: Any) -> np.ndarray:
    return np.array(entries, object)


def _over_leading_axes(function: Callable[..., Any], signature: str) -> Callable[..., Any]:
    return np.vectorize(function, [object] * signature.split("->")[1].count("("), signature=signature)


class Helpers:
    """Each method stands for the helper of its name, and takes arrays of entries that broadcast as its do.

    Attributes:
        filters: Those that exist already, by the nodes of their Gram matrix and their variances.
    """

    def __init__(self, formula: NamedFormula, bits: int, symbols: int, antennas: int) -> None:
        self._formula, self._bits, self._symbols, self._antennas = formula, bits, symbols, antennas
        self.filters: dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}

    def matvec(self, matrix: np.ndarray, vector: np.ndarray) -> Any:
        return _over_leading_axes(dot, "(n),(n)->()")(matrix, vector[..., None, :])

    def scale(self, values: np.ndarray, factor: np.ndarray) -> Any:
        return np.frompyfunc(times, 2, 1)(values, factor)

    def abs2(self, values: np.ndarray) -> Any:
        return np.frompyfunc(lambda entry: _complex(entry).power(), 1, 1)(values)

    def diagonal(self, matrix: np.ndarray) -> Any:
        return np.frompyfunc(_real, 1, 1)(matrix.diagonal(0, -2, -1))

    def mean_over_symbols(self, values: np.ndarray, factor: float | None = None) -> Any:
        """Or their sum times a `factor`."""

        def mean(entry: Any) -> Any:
            if isinstance(entry, Complex):
                return Complex(mean(entry.real), mean(entry.imag))
            if factor is None and self._formula.nodes[entry.node].op is Op.CONSTANT:
                return entry
            return entry.apply(Op.BLOCK_SUM) * (factor or 1 / self._symbols)

        self._formula.naming("block_mean")
        return np.frompyfunc(mean, 1, 1)(values)

    # Soft symbols

    def _axis_moments(self, llrs: np.ndarray, bits: int) -> tuple[Real, Real]:
        """From the last bit to the first, each of which mirrors the axis about its reach."""
        mean = variance = self._formula.zero
        for reach, llr in list(zip(qam.reaches(bits), llrs, strict=False))[::-1]:
            size = self._formula.constant(reach * qam.unit(bits))
            size = size if mean == self._formula.zero else size - mean
            mean = (llr * -0.5).apply(Op.TANH) * size
            variance = variance + size * size - mean * mean
        return mean, variance

    def axis_moments(self, llr: np.ndarray, bits: Any) -> Any:
        self._formula.naming("soft_symbol")
        mean, variance = _over_leading_axes(self._axis_moments, "(q),()->(),()")(
            llr, bits or 2 * llr.shape[-1]
        )
        return mean, np.frompyfunc(maximum, 2, 1)(variance, 0)

    def moments(self, llr: np.ndarray, bits: Any) -> Any:
        def of_symbol(llrs: np.ndarray, own_bits: int) -> tuple[Complex, Real]:
            zero = self._formula.zero
            if all(each == zero for each in llrs):
                return Complex(zero, zero), self._formula.one
            (real, first), (imag, second) = (self._axis_moments(llrs[axis::2], own_bits) for axis in range(2))
            return Complex(real, imag), maximum(first + second, 0)

        self._formula.naming("soft_symbol")
        return _over_leading_axes(of_symbol, "(q),()->(),()")(llr, bits or llr.shape[-1])

    # Filters

    def matched_filter(self, gram: np.ndarray, variance: np.ndarray, kappa: np.ndarray) -> Any:
        self._formula.naming("matched_filter")
        others = np.where(np.eye(gram.shape[-1], dtype=bool), _array(self._formula.zero), self.abs2(gram))
        gain = self.diagonal(gram)
        return 1 / gain, gain / (1 + kappa * (self.matvec(others, variance) / gain))

    def mmse_filter(self, gram: np.ndarray, variance: np.ndarray) -> Any:
        return _over_leading_axes(self._mmse_filter, "(n,n),(n)->(n,n),(n)")(gram, variance)

    @staticmethod
    def filter_key(gram: np.ndarray, variance: Iterable[Real]) -> tuple[int, ...]:
        parts = (part for z in map(_complex, gram.flat) for part in (z.real, z.imag))
        return tuple(each.node for each in (*parts, *variance))

    def _mmse_filter(self, gram: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row of the unbiased filter is any multiple e of that row of the inverse, over its gain e·g."""
        if known := self.filters.get(self.filter_key(gram, variance)):
            return known
        matrix = [list(map(_complex, row)) for row in gram]
        rows = self._inverse_rows(matrix, list(variance))
        self._formula.naming("filter_gain")
        gains = [maximum(dot(row, gram[:, u]).real, 0) for u, row in enumerate(rows)]
        weights = [[times(entry, 1 / gain) for entry in row] for row, gain in zip(rows, gains, strict=True)]
        self._formula.naming("precision")
        precision = [
            minimum(gain / maximum(rows[u][u].real, 0), matrix[u][u].real) for u, gain in enumerate(gains)
        ]
        is_real = isinstance(gram[0, 0], Real)
        return _array([[z.real if is_real else z for z in row] for row in weights]), _array(precision)

    def _inverse_rows(self, gram: list[list[Complex]], variance: list[Real]) -> list[list[Complex]]:
        """Of G·diag(ν) + I, each up to a factor: Gauss-Jordan elimination that never divides a pivot's row.

        `rest` is the rows times G. The last pivots can be tiny, so a row that has had its own pivot is
        multiplied by them, where it would otherwise be given a huge multiple of their row. Beyond the rank
        of G any pivot may be tiny, and one after another would shrink that row to nothing. So there the
        larger of the row's two factors is brought to 1.
        """
        formula, size = self._formula, len(gram)
        rows = [[_complex(formula.constant(i == j)) for j in range(size)] for i in range(size)]
        rest = [list(row) for row in gram]
        for k, nu in enumerate(variance):
            formula.naming("pivot")
            at_first = gram[k][k].real * nu + 1
            pivot = maximum(rest[k][k].real, 0) * nu + 1 if k else at_first
            for i in (i for i in range(size) if i != k):
                formula.naming("multiplier")
                unwanted, divisor = times(rest[i][k], nu), pivot
                if i < k and k >= self._antennas:
                    divisor = maximum(pivot, maximum(absolute(unwanted.real), absolute(unwanted.imag)))
                elif i < k and k >= size - _TINY_PIVOTS:
                    divisor = at_first
                kept = formula.one if divisor is pivot else pivot / divisor
                multiplier = divide(unwanted, _complex(divisor))
                formula.naming("filter")
                pairs = zip(rows[i], rows[k], strict=True)
                rows[i] = [times(own, kept) - multiplier * of_k for own, of_k in pairs]
                rows[i][i] = _complex(rows[i][i].real)
                formula.naming("complement")
                for j in range(k + 1, size):
                    entry = times(rest[i][j], kept) - multiplier * rest[k][j]
                    rest[i][j] = (
                        rest[j][i].conjugate() if j < i else _complex(entry.real) if i == j else entry
                    )
        return rows

    # Demapping

    def _axis_llrs(self, x: Real, precision: Real, bits: int, places: int) -> np.ndarray:
        """A bit's max-log LLR is a ramp that steepens at every second level. Each bit folds the axis."""
        unit, llrs = float(qam.unit(bits)), []
        self._formula.naming("slope")
        half_the_llrs_range = 2 ** (self._bits - 2 - llr_fraction(self._bits))
        slope = precision.apply(Op.LIMIT, 4 * unit, half_the_llrs_range / unit)
        for reach in map(int, qam.reaches(bits)):
            self._formula.naming("distance")
            ramp = x * reach
            for knee in range(1, reach):
                ramp = ramp - minimum(maximum(x, -2 * knee * unit), 2 * knee * unit)
            x = reach * unit - absolute(x)
            self._formula.naming("llr")
            llrs.append(-(slope * ramp))
        return _array(llrs + [self._formula.zero] * (places - len(llrs)))

    def axis_demap(self, estimate: np.ndarray, precision: np.ndarray, bits: Any) -> Any:
        of_axis = _over_leading_axes(self._axis_llrs, "(),(),(),()->(q)")
        return of_axis(estimate, precision, bits, np.max(bits) // 2)

    def demap(self, estimate: np.ndarray, precision: np.ndarray, bits: Any) -> Any:
        parts = np.frompyfunc(lambda z: (_complex(z).real, _complex(z).imag), 1, 2)(estimate)
        pairs = np.stack([self.axis_demap(part, precision, bits) for part in parts], -1)
        return pairs.reshape(*pairs.shape[:-2], -1)
