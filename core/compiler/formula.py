"""The arithmetic of one resource element, as a graph of operations on real numbers."""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

MOST_NODES = 50_000  # beyond this TensorFlow's matrix products are as quick
TOO_LARGE = f"by then it has over {MOST_NODES:,} operations for each resource element"


class NotTraceableError(Exception):
    """The definition must stay in its framework. The text says why."""


class Op(enum.IntEnum):
    """A comparison gives 1 or 0.

    `WITH_SLOPES` has a value, and then pairs of an argument and the value's slope in it. It gives that value,
    whose gradient goes to those arguments alone.
    """

    ADD = enum.auto()
    SUBTRACT = enum.auto()
    MULTIPLY = enum.auto()
    DIVIDE = enum.auto()
    MAXIMUM = enum.auto()
    MINIMUM = enum.auto()
    LESS = enum.auto()
    EQUAL = enum.auto()
    SELECT = enum.auto()
    ABS = enum.auto()
    SQRT = enum.auto()
    EXP = enum.auto()
    LOG = enum.auto()
    TANH = enum.auto()
    FLOOR = enum.auto()
    ROUND = enum.auto()
    WITH_SLOPES = enum.auto()
    # Leaves: a value, a place among the parameters, and a source with its row.
    CONSTANT = enum.auto()
    PARAMETER = enum.auto()
    INPUT = enum.auto()
    # Only in a program.
    PLUS_PRODUCT = enum.auto()
    MINUS_PRODUCT = enum.auto()
    OUTPUT = enum.auto()
    # Only for integers: a sum over the coherence block; a product that saturates near a third operand.
    BLOCK_SUM = enum.auto()
    LIMIT = enum.auto()


LEAVES = (Op.CONSTANT, Op.PARAMETER, Op.INPUT)


class Node(NamedTuple):
    op: Op
    arguments: tuple[Any, ...]  # the numbers of earlier nodes, except in a leaf

    @property
    def operands(self) -> tuple[int, ...]:
        return () if self.op in LEAVES else self.arguments


class Formula:
    """Equal expressions are one node, and sums with 0 and products with 0 or 1 are none."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._numbers: dict[tuple[Op, tuple[Any, ...]], int] = {}
        self.zero, self.one = self.constant(0), self.constant(1)

    def copy(self) -> "Formula":
        twin = Formula()
        twin.nodes, twin._numbers = list(self.nodes), dict(self._numbers)
        return twin

    def number(self, op: Op, *arguments: Any) -> int:
        found = self._numbers.get((op, arguments))
        if found is None:
            found = self._numbers[op, arguments] = len(self.nodes)
            self.nodes.append(Node(op, arguments))
        return found

    def leaf(self, op: Op, *arguments: Any) -> "Real":
        return Real(self, self.number(op, *arguments))

    def constant(self, value: Any) -> "Real":
        return self.leaf(Op.CONSTANT, float(np.float32(value)))

    def apply(self, op: Op, *operands: Any) -> "Real":
        """`operands` are `Real`s or plain numbers."""
        numbers = [(each if type(each) is Real else self.constant(each)).node for each in operands]
        return Real(self, self._simplified(op, numbers))

    def _simplified(self, op: Op, operands: list[int]) -> int:
        zero, one = self.zero.node, self.one.node  # the two lowest numbers
        if op is Op.ADD or op is Op.MULTIPLY:
            operands.sort()
            if operands[0] == (zero if op is Op.ADD else one):
                return operands[1]
            if operands[0] == zero:
                return zero
        elif (op is Op.SUBTRACT and operands[1] == zero) or (op is Op.DIVIDE and operands[1] == one):
            return operands[0]
        elif op is Op.SELECT and operands[0] in (zero, one):
            return operands[1 if operands[0] == one else 2]
        if op is Op.SUBTRACT and operands == [one, one]:
            return zero
        return self.number(op, *operands)


@dataclass(slots=True)
class Real:
    """A node, as the entry of a tensor."""

    formula: Formula
    node: int

    def apply(self, op: Op, *others: Any) -> "Real":
        return self.formula.apply(op, self, *others)

    def __add__(self, other: Any) -> "Real":
        return self.formula.apply(Op.ADD, self, other)

    def __sub__(self, other: Any) -> "Real":
        return self.formula.apply(Op.SUBTRACT, self, other)

    def __rsub__(self, other: Any) -> "Real":
        return self.formula.apply(Op.SUBTRACT, other, self)

    def __mul__(self, other: Any) -> "Real":
        return self.formula.apply(Op.MULTIPLY, self, other)

    def __truediv__(self, other: Any) -> "Real":
        return self.formula.apply(Op.DIVIDE, self, other)

    def __rtruediv__(self, other: Any) -> "Real":
        return self.formula.apply(Op.DIVIDE, other, self)

    def __neg__(self) -> "Real":
        return self * -1  # 0 − x would lose the sign of a zero

    def conjugate(self) -> "Real":
        return self

    __radd__, __rmul__ = __add__, __mul__


@dataclass(slots=True)
class Complex:
    """The entry of a complex tensor."""

    real: Real
    imag: Real

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        real = self.real * other.real - self.imag * other.imag
        return Complex(real, self.real * other.imag + self.imag * other.real)

    def __neg__(self) -> "Complex":
        return Complex(-self.real, -self.imag)

    def conjugate(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def power(self) -> Real:
        return self.real * self.real + self.imag * self.imag
