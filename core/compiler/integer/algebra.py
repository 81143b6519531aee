"""Arithmetic on values that are not yet rounded, which decides where a netlist has its words.

Whitened values span as many dB as the SNR does. So a value is held without its power of 1/√noise, and its
words keep their size at any SNR: G·ν + 1 becomes G′·ν + noise. Likewise a product with a reciprocal is held
as a quotient, since no word could follow 1/x.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from duidd.core.compiler.formula import NotTraceableError
from duidd.core.compiler.integer.netlist import ONE, Format, Leaf, Netlist, Node, Product
from duidd.core.compiler.integer.program import Level, Op, Port

_EXP_REACH = 4  # log2 of the largest argument in its table
_MOST_LOG_BITS = 14  # of the index of its table


class Value(NamedTuple):
    """Σ terms / divisor / √noise^power. With no terms it is zero."""

    terms: tuple[Product, ...] = ()
    power: int = 0
    divisor: int | None = None
    name: str = ""  # for the word that it may become

    @property
    def is_word(self) -> bool:
        """But for its weight, its divisor and its power."""
        return not self.terms or (len(self.terms) == 1 and self.terms[0].right == ONE)

    def times(self, weight: float) -> "Value":
        return self._replace(terms=tuple(Product(weight * own, a, b) for own, a, b in self.terms))

    def __neg__(self) -> "Value":
        return self.times(-1)


def of_word(node: int, power: int = 0) -> Value:
    return Value((Product(1, node),), power)


class Algebra:
    """It adds to a netlist. Equal nodes are one.

    Attributes:
        noise: Gives the node of the noise's variance for 2, and that of its deviation for 1.
        name: For the words of values that have none.
    """

    noise: Callable[[int], int]

    def __init__(self, bits: int, symbols: int) -> None:
        self.netlist, self._numbers, self._any = Netlist(bits, symbols), dict[Node, int](), Format(bits)
        self.name = "one"
        self.node(Node(Leaf.CONSTANT, self._any, detail=1.0), Level.CONSTANT)

    def node(self, node: Node, level: Level | None = None, name: str = "") -> int:
        netlist = self.netlist
        if node not in self._numbers:
            self._numbers[node] = len(netlist.nodes)
            of_operands = (netlist.levels[each] for each in node.operands)
            netlist.levels.append(max(Level.BLOCK, *of_operands) if level is None else level)
            netlist.nodes.append(node)
            netlist.names.append(name or self.name)
        return self._numbers[node]

    def _level(self, value: Value) -> Level:
        nodes = Node(Op.SUM, self._any, value.terms, value.divisor).operands
        return max(self.netlist.levels[each] for each in nodes)

    # Leaves

    def constant(self, number: float) -> Value:
        if not math.isfinite(number):
            raise NotTraceableError(f"it computes with the constant {number}")
        if not number:
            return Value()
        if abs(math.frexp(number)[0]) == 0.5:
            return of_word(ONE).times(number)
        return of_word(self._leaf(Leaf.CONSTANT, abs(number))).times(math.copysign(1, number))

    def coefficient(self, offline: int) -> Value:
        return of_word(self._leaf(Leaf.COEFFICIENT, offline))

    def _leaf(self, kind: Leaf, detail: Any) -> int:
        return self.node(Node(kind, self._any, detail=detail), Level.CONSTANT, kind.name.lower())

    def input(self, port: Port, row: int, words: Format, name: str = "") -> int:
        return self.node(Node(Leaf.INPUT, words, detail=(port, row)), port.level, name or port.name.lower())

    # Rounding

    def _rounded(self, value: Value, words: Format) -> int:
        terms = value.terms or (Product(1, self._leaf(Leaf.CONSTANT, 0.0)),)
        op = Op.SUM if value.divisor is None else Op.DIVIDE
        return self.node(Node(op, words, terms, value.divisor), name=value.name)

    def settled(self, value: Value) -> Value:
        """As one word. A word that was only to be divided stays so."""
        return value if value.is_word else of_word(self._rounded(value, self._any), value.power)

    def divided(self, value: Value) -> Value:
        """With no divisor."""
        if value.divisor is None or not value.terms:
            return value._replace(divisor=None)
        return of_word(self._rounded(value, self._any), value.power)

    def word(self, value: Value, words: Format) -> int:
        """The value itself, with no power of the noise."""
        return self._rounded(self._at_power(value, 0)._replace(name=value.name), words)

    def _at_power(self, value: Value, power: int) -> Value:
        while value.terms and (gap := int(np.clip(power - value.power, -2, 2))):
            if gap > 0:
                value = self.multiply(value, of_word(self.noise(gap), gap))
            else:
                value = self.divided(value)._replace(power=value.power + gap, divisor=self.noise(-gap))
        return value._replace(power=power)

    def _alike(self, one: Value, other: Value) -> tuple[Value, Value]:
        """With one power and one divisor. What changes less often is rounded, so that it is done once."""
        power = max((each.power for each in (one, other) if each.terms), default=0)
        pair = [self._at_power(each, power) for each in (one, other)]
        level = max((self._level(each) for each in pair if each.terms), default=Level.BLOCK)
        one, other = (
            self.settled(each) if each.terms and self._level(each) < level else each for each in pair
        )
        return (one, other) if one.divisor == other.divisor else (self.divided(one), self.divided(other))

    # Operations

    def add(self, one: Value, other: Value) -> Value:
        if not (one.terms and other.terms):
            return one if one.terms else other
        one, other = self._alike(one, other)
        terms = list(one.terms)
        for term in other.terms:
            if (opposite := Product(-term.weight, term.left, term.right)) in terms:
                terms.remove(opposite)
            else:
                terms.append(term)
        return Value(tuple(terms), one.power, one.divisor)

    def multiply(self, one: Value, other: Value) -> Value:
        if not (one.terms and other.terms):
            return Value()
        if one.divisor is not None and other.divisor is not None:
            one = self.divided(one)
        for weight, value in ((one, other), (other, one)):
            if weight.is_word and weight.terms[0].left == ONE and weight.divisor is None:
                return value.times(weight.terms[0].weight)._replace(power=one.power + other.power)
        one, other = self.settled(one), self.settled(other)
        (first,), (second,) = one.terms, other.terms
        product = Product(first.weight * second.weight, *sorted((first.left, second.left), reverse=True))
        return Value(
            (product,), one.power + other.power, other.divisor if one.divisor is None else one.divisor
        )

    def divide(self, one: Value, other: Value) -> Value:
        if not other.terms:
            raise NotTraceableError("it divides by a value that is always zero")
        other = self.settled(self.divided(other))
        one, ((weight, divisor, _),) = self.divided(one), other.terms
        return Value(
            one.times(1 / weight).terms, one.power - other.power, None if divisor == ONE else divisor
        )

    def maximum(self, one: Value, other: Value) -> Value:
        pair = self._alike(self.divided(one), self.divided(other))
        zero = (Product(1, self._leaf(Leaf.CONSTANT, 0.0)),)
        terms = [(each if len(each.terms) == 1 else self.settled(each)).terms or zero for each in pair]
        return of_word(self.node(Node(Op.MAXIMUM, self._any, terms[0] + terms[1])), pair[0].power)

    def absolute(self, value: Value) -> Value:
        value = self.settled(self.divided(value))
        return self.maximum(value, -value)

    def less(self, one: Value, other: Value) -> Value:
        terms = self.add(self.divided(one), -self.divided(other)).terms
        return of_word(self.node(Node(Op.LESS, Format(2, 0), terms))) if terms else Value()

    def root(self, value: Value) -> Value:
        value = self.divided(self._at_power(value, value.power + value.power % 2))
        return of_word(self.node(Node(Op.ROOT, self._any, value.terms)), value.power // 2)

    def total(self, value: Value) -> Value:
        """Over the block's elements."""
        if self._level(value) < Level.ELEMENT:
            return self.multiply(value, self.constant(self.netlist.symbols))
        value = self.settled(self.divided(value))
        return of_word(self.node(Node(Op.TOTAL, self._any, value.terms), Level.BLOCK), value.power)

    def tanh(self, value: Value) -> Value:
        bits = self.netlist.bits
        index, reach = min(bits, bits // 2 + 2), 2 + (bits > 12)  # beyond ±2^reach it is 1 to a unit or so
        return self._table(
            np.tanh, value, Format(index, index - 1 - reach, False), Format(bits, bits - 1, False)
        )

    def exp(self, value: Value) -> Value:
        index = min(self.netlist.bits, self.netlist.bits // 2 + 4)
        return self._table(np.exp, value, Format(index, index - 1 - _EXP_REACH, False), self._any)

    def log(self, value: Value) -> Value:
        index = Format(min(self.netlist.bits, _MOST_LOG_BITS))
        own = self._table(np.log, value._replace(power=0), index, self._any)
        if not value.power:
            return own
        return self.add(own, self.multiply(self.log(of_word(self.noise(2))), self.constant(-value.power / 2)))

    def _table(self, function: Any, value: Value, index: Format, result: Format) -> Value:
        return of_word(
            self.node(Node(Op.TABLE, result, (Product(1, self.word(value, index)),), detail=function))
        )
