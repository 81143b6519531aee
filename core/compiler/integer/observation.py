"""The work that all stages share, as a netlist: whitening, the Gram matrix, hᴴy and the first filter."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from duidd.core.compiler.formula import Complex, Op, Real
from duidd.core.compiler.functions import maximum
from duidd.core.compiler.integer.algebra import Algebra, Value, of_word
from duidd.core.compiler.integer.helpers import Helpers, dot
from duidd.core.compiler.integer.lowering import Lowering, NamedFormula
from duidd.core.compiler.integer.netlist import Format, Netlist
from duidd.core.compiler.integer.program import Level, Output, Port


class Front(NamedTuple):
    """All that this work depends on."""

    antennas: int
    streams: int
    symbols: int  # of a coherence block
    bits: int
    input_bits: int
    estimated: bool  # the noise is N0 + η·error; η is the netlist's one parameter
    coloured: bool

    @property
    def least_noise(self) -> float:
        """About a unit of the Gram matrix's words. Believing in less would make their rounding confident.

        With more streams than antennas that matrix is singular. The filter then divides its rounding by the
        noise, so the two have to share the bits.
        """
        depth = max(self.bits - 4, 0.75 * self.bits - 1)
        if (surplus := self.streams - self.antennas) > 0:
            depth = self.bits / 2 - (surplus > 1)
        return self.antennas / self.streams * 2.0**-depth


class Shared(NamedTuple):
    """Its netlist puts out every word that a detector may read, in the row of the word's own number.

    Attributes:
        fields: Those of an `Observation`, as arrays of places in `values`. Complex ones have an axis more.
        noise: The nodes of the noise's deviation and its variance, by 1 and 2.
    """

    netlist: Netlist
    fields: dict[str, np.ndarray]
    values: list[Value]
    noise: dict[int, int]


def store_of(level: Level) -> Port:
    return Port.ELEMENT_STORE if level is Level.ELEMENT else Port.BLOCK_STORE


def _complex_input(formula: NamedFormula, port: Port, *shape: int) -> np.ndarray:
    rows = [formula.leaf(Op.INPUT, port, row) for row in range(2 * math.prod(shape))]
    return np.array(list(map(Complex, rows[0::2], rows[1::2])), object).reshape(shape)


def _hermitian(formula: NamedFormula, h: np.ndarray) -> np.ndarray:
    gram = np.empty((h.shape[1],) * 2, object)
    for u, v in zip(*np.triu_indices(h.shape[1]), strict=True):
        entry = dot(np.conj(h[:, u]), h[:, v])
        gram[u, v] = Complex(entry.real, formula.zero) if u == v else entry
        gram[v, u] = gram[u, v].conjugate()
    return gram


def _fields(formula: NamedFormula, front: Front) -> dict[str, np.ndarray]:
    antennas, helpers = front.antennas, Helpers(formula, front.bits, front.symbols, front.antennas)
    y = _complex_input(formula, Port.SAMPLES, antennas)
    h = _complex_input(formula, Port.CHANNEL, front.streams, antennas).T
    if front.coloured:
        whitener = _complex_input(formula, Port.WHITENER, antennas, antennas)
        for row, entries in enumerate(whitener):
            entries[row].imag, entries[row + 1 :] = formula.zero, Complex(formula.zero, formula.zero)
        formula.naming("whitened")
        y, h = helpers.matvec(whitener, y), helpers.matvec(whitener, h.T).T
    formula.naming("gram")
    gram = _hermitian(formula, h)
    formula.naming("matched")
    matched = helpers.matvec(np.conj(h.T), y)
    weights, precision = helpers.mmse_filter(gram, np.array([formula.one] * front.streams, object))
    return {
        "y": y,
        "h": h,
        "gram": gram,
        "matched": matched,
        "lmmse_filter": weights,
        "lmmse_precision": precision,
    }


def _parts(entries: np.ndarray) -> Iterator[Real]:
    for entry in entries.flat:
        yield from (entry.real, entry.imag) if isinstance(entry, Complex) else (entry,)


@functools.lru_cache(maxsize=32)
def shared_work(front: Front) -> Shared:
    formula, algebra, bits = NamedFormula(), Algebra(front.bits, front.symbols), front.bits
    below_two = Format(bits, bits - 2, False)  # the gain control has brought the whole power below 1

    def source(port: Port, row: int) -> Value:
        if port in (Port.SAMPLES, Port.CHANNEL):
            return of_word(algebra.input(port, row, Format(front.input_bits)), power=1)
        return of_word(algebra.input(port, row, Format(bits) if port is Port.WHITENER else below_two))

    formula.naming("noise")
    lowering, noise = Lowering(formula, algebra, source), formula.leaf(Op.INPUT, Port.NOISE, 0)
    if front.estimated:
        noise += formula.leaf(Op.PARAMETER, 0) * formula.leaf(Op.INPUT, Port.ERROR, 0)
    (total,) = lowering.values([maximum(noise, max(front.least_noise, 2.0 ** (2 - bits))).node])
    (floored,) = total.terms
    algebra.netlist.nodes[floored.left] = algebra.netlist.nodes[floored.left]._replace(format=below_two)
    noises = {2: floored.left, 1: algebra.root(total).terms[0].left}
    algebra.noise = noises.__getitem__

    fields = _fields(formula, front)
    lowered = lowering.values([part.node for entries in fields.values() for part in _parts(entries)])
    values, places, first = list(map(algebra.settled, lowered)), {}, 0
    for name, entries in fields.items():
        shape = entries.shape + (2,) * isinstance(entries.flat[0], Complex)
        places[name], first = first + np.arange(math.prod(shape)).reshape(shape), first + math.prod(shape)

    of_gains = Format(bits, bits - 3 - math.ceil(math.log2(front.antennas / front.streams)), False)
    gains = (values[place]._replace(power=0, name="gain") for place in places["lmmse_precision"])
    outputs = [Output(algebra.word(gain, of_gains), Port.GAIN, row) for row, gain in enumerate(gains)]
    words = {term.left for value in values for term in value.terms} | {value.divisor for value in values}
    netlist = algebra.netlist
    stored = sorted(word for word in {*words, *noises.values()} if word and netlist.levels[word])
    netlist.outputs = (*outputs, *(Output(word, store_of(netlist.levels[word]), word) for word in stored))
    return Shared(netlist, places, values, noises)
