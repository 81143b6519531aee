"""A block's arithmetic as words and the operations between them, before any word has a scale."""

import enum
import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from duidd.core.compiler import formula
from duidd.core.compiler.integer.program import Level, Op, Output, Port
from duidd.core.interfaces.cost import WORD_BITS

ONE = 0  # the node of the constant 1
_FLAG_BITS = 2  # of a word that is 0 or 1

ON_NUMBERS: dict[formula.Op, Any] = {
    formula.Op.ADD: np.add,
    formula.Op.SUBTRACT: np.subtract,
    formula.Op.MULTIPLY: np.multiply,
    formula.Op.DIVIDE: np.divide,
    formula.Op.MAXIMUM: np.maximum,
    formula.Op.MINIMUM: np.minimum,
    formula.Op.LESS: np.less,
    formula.Op.EQUAL: np.equal,
    formula.Op.SELECT: np.where,
    formula.Op.ABS: np.abs,
    formula.Op.SQRT: np.sqrt,
    formula.Op.EXP: np.exp,
    formula.Op.LOG: np.log,
    formula.Op.TANH: np.tanh,
    formula.Op.FLOOR: np.floor,
    formula.Op.ROUND: np.rint,
}


class Leaf(enum.Enum):
    """A node's `detail` says which."""

    CONSTANT = enum.auto()  # a number, never negative
    COEFFICIENT = enum.auto()  # a node of `Netlist.offline`
    INPUT = enum.auto()  # a port and a row; in a store, the row is the observation's node


class Product(NamedTuple):
    weight: float  # ± a power of two, so it needs no multiplier
    left: int
    right: int = ONE


class Format(NamedTuple):
    """Of a word. Without a `fraction`, its scale is found from simulated frames."""

    bits: int
    fraction: int | None = None
    counted: bool = True  # False where saturating is what is meant, as for an LLR


class Node(NamedTuple):
    op: Op | Leaf
    format: Format
    terms: tuple[Product, ...] = ()
    divisor: int | None = None
    detail: Any = None  # of a leaf, or a table's function

    @property
    def operands(self) -> list[int]:
        factors = [node for term in self.terms for node in (term.left, term.right)]
        return factors if self.divisor is None else [*factors, self.divisor]


class Multiplications(NamedTuple):
    """Of one coherence block. A division or a root counts as one."""

    number: float
    weighed: float  # each by the product of its operands' bits, with two whole words as 1


@dataclass(eq=False)
class Netlist:
    """Nodes come after their operands.

    Attributes:
        bits: Of the widest word.
        symbols: The elements of a block.
        offline: The formula's nodes that depend on parameters and constants alone. No hardware computes them.
    """

    bits: int
    symbols: int
    nodes: list[Node] = field(default_factory=list)
    levels: list[Level] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    offline: dict[int, formula.Node] = field(default_factory=dict)
    outputs: tuple[Output, ...] = ()

    def needed(self, results: Iterable[int]) -> list[int]:
        """The nodes that these depend on, in order."""
        wanted = {ONE, *results}
        for number in range(max(wanted), ONE, -1):
            if number in wanted:
                wanted.update(self.nodes[number].operands)
        return sorted(wanted)

    @functools.cached_property
    def used(self) -> list[int]:
        return self.needed(each.word for each in self.outputs)

    @functools.cached_property
    def slots(self) -> dict[int, int]:
        """The place among the scales of each node that needs one. The rows of a port have one in common."""
        places: dict[Any, int] = {}
        found = {}
        for number in self.used:
            op, (_, fraction, _), *_, detail = self.nodes[number]
            is_stored = op is Leaf.INPUT and detail[0] in (Port.BLOCK_STORE, Port.ELEMENT_STORE)
            if fraction is None and op not in (Leaf.CONSTANT, Leaf.COEFFICIENT) and not is_stored:
                key = detail[0].name if op is Leaf.INPUT else number
                found[number] = places.setdefault(key, len(places))
        return found

    @property
    def scale_count(self) -> int:
        return len(set(self.slots.values()))

    @functools.cached_property
    def stored(self) -> set[int]:
        """The observation's nodes that it reads."""
        leaves = (self.nodes[number].detail for number in self.used if self.nodes[number].op is Leaf.INPUT)
        return {row for port, row in leaves if port in (Port.BLOCK_STORE, Port.ELEMENT_STORE)}

    def coefficients(self, parameters: np.ndarray) -> Mapping[int, float]:
        """By node, for all parameters' entries in a row."""
        found: dict[int, float] = {}
        with np.errstate(all="ignore"):
            for number, (op, arguments) in self.offline.items():
                if op in formula.LEAVES:
                    found[number] = parameters[arguments[0]] if op is formula.Op.PARAMETER else arguments[0]
                else:
                    found[number] = float(ON_NUMBERS[op](*(found[each] for each in arguments)))
        leaves = (number for number in self.used if self.nodes[number].op is Leaf.COEFFICIENT)
        return {
            number: float(np.nan_to_num(np.float32(found[self.nodes[number].detail]))) for number in leaves
        }

    @functools.lru_cache(maxsize=1024)  # noqa: B019  (a search asks for the same ones many times)
    def multiplications(self, results: frozenset[int]) -> Multiplications:
        count = weighed = 0.0
        widths: dict[int, int] = {}
        for number in self.needed(results):
            op, (bits, *_), terms, divisor, _ = self.nodes[number]
            of_flags = op is Op.SUM and all(t.right == ONE and widths[t.left] == _FLAG_BITS for t in terms)
            widths[number] = _FLAG_BITS if number == ONE or of_flags else bits
            areas = [widths[term.left] * widths[term.right] for term in terms if term.right != ONE]
            areas += [bits * widths.get(divisor or -1, bits)] * (op in (Op.DIVIDE, Op.ROOT))
            times = self.symbols if op is Op.TOTAL or self.levels[number] is Level.ELEMENT else 1
            count, weighed = count + times * len(areas), weighed + times * sum(areas) / WORD_BITS**2
        return Multiplications(count, weighed)
