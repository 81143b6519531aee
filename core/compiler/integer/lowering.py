"""From a formula to a netlist. A result that is used once stays in the accumulator; any other is a word."""

import bisect
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from duidd.core.compiler.formula import Formula, NotTraceableError, Op
from duidd.core.compiler.integer.algebra import Algebra, Value, of_word
from duidd.core.compiler.integer.netlist import ON_NUMBERS, Format
from duidd.core.compiler.program import needed, plain

_BEYOND_ANY_WORD = 1e5  # a bound or a choice of this size stands for infinity


class NamedFormula(Formula):
    """Each node has the name that was last given before it was made."""

    def __init__(self) -> None:
        super().__init__()
        self._starts, self._names = [0], ["value"]

    def naming(self, name: str) -> None:
        self._starts.append(len(self.nodes))
        self._names.append(name)

    def name_of(self, number: int) -> str:
        return self._names[bisect.bisect_right(self._starts, number) - 1]


class Lowering:
    def __init__(self, formula: NamedFormula, algebra: Algebra, source: Callable[..., Value]) -> None:
        """`source` gives the value of an input from its arguments."""
        self._formula, self._algebra, self._source = formula, algebra, source
        self._values: dict[int, Value] = {}
        self._constants: dict[int, float] = {}

    def values(self, results: Sequence[int]) -> list[Value]:
        results, algebra = [plain(self._formula, number) for number in results], self._algebra
        nodes, users = needed(self._formula, results), defaultdict[int, list[Op | None]](list)
        for number in results:
            users[number].append(None)
        for node in nodes.values():
            for operand in node.operands:
                users[operand].append(node.op)
        for number, node in nodes.items():
            if number in self._values or self._is_offline(number, node):
                continue
            algebra.name = self._formula.name_of(number)
            value = self._source(*node.arguments) if node.op is Op.INPUT else self._operation(*node)
            value = value._replace(name=algebra.name)
            is_quotient = node.op is Op.DIVIDE and node.arguments[0] not in self._constants
            if is_quotient and users[number] != [Op.LIMIT]:
                value = algebra.divided(value)
            self._values[number] = algebra.settled(value) if len(users[number]) > 1 else value
        return list(map(self._value, results))

    def _is_offline(self, number: int, node: Any) -> bool:
        """Whether it follows from constants and parameters alone, which it then notes."""
        (op, arguments), constants, offline = node, self._constants, self._algebra.netlist.offline
        if op is Op.EQUAL and arguments[0] == arguments[1]:  # no word is a NaN
            op, arguments = Op.CONSTANT, (1.0,)
        elif op in (Op.LESS, Op.EQUAL) and any(math.isinf(constants.get(each, 0)) for each in arguments):
            op, arguments = (
                Op.CONSTANT,
                (float(ON_NUMBERS[op](*(constants.get(each, 0) for each in arguments))),),
            )
        elif op in ON_NUMBERS and all(each in constants for each in arguments):
            with np.errstate(all="ignore"):
                op, arguments = Op.CONSTANT, (float(ON_NUMBERS[op](*map(constants.get, arguments))),)
        if op is Op.CONSTANT:
            constants[number] = arguments[0]
        if op in (Op.CONSTANT, Op.PARAMETER) or (op in ON_NUMBERS and all(map(offline.get, arguments))):
            offline[number] = node._make((op, arguments))
        return number in offline

    def _value(self, number: int) -> Value:
        if number in self._values:
            return self._values[number]
        if number in self._constants:
            return self._algebra.constant(self._constants[number])
        return self._algebra.coefficient(number)

    def _operation(self, op: Op, operands: tuple[int, ...]) -> Value:
        algebra, known = self._algebra, [self._constants.get(each) for each in operands]
        sign = {Op.MAXIMUM: -1, Op.MINIMUM: 1}.get(op, 0)
        for bound, other in zip(known, operands[::-1], strict=True):
            if bound and sign * bound >= _BEYOND_ANY_WORD:
                return self._value(other)
        if op is Op.SELECT and known[0] is not None:
            return self._value(operands[1 if known[0] else 2])
        if op is Op.SELECT and any(abs(each or 0) >= _BEYOND_ANY_WORD for each in known):
            raise NotTraceableError(f"it chooses between a value and a constant beyond {_BEYOND_ANY_WORD:g}")
        if op is Op.EQUAL and known == [None, None]:
            raise NotTraceableError("it asks whether two values are equal, which their rounding would decide")
        if op is Op.DIVIDE and known[1]:
            return algebra.multiply(self._value(operands[0]), algebra.constant(1 / known[1]))
        if op is Op.LIMIT:
            bits, scaled = algebra.netlist.bits, algebra.multiply(*map(self._value, operands[:2]))
            fraction = bits - 1 - round(math.log2(self._constants[operands[2]]))
            return of_word(algebra.word(scaled._replace(name=algebra.name), Format(bits, fraction, False)))
        values = list(map(self._value, operands))
        if op in ON_NUMBERS and op is not Op.DIVIDE and not any(each.terms for each in values):
            with np.errstate(all="ignore"):
                return algebra.constant(float(ON_NUMBERS[op](*[0.0] * len(values))))
        return self._of_values(op, *values)

    def _of_values(self, op: Op, x: Value, y: Value = Value(), z: Value = Value()) -> Value:  # noqa: B008
        algebra, one = self._algebra, self._algebra.constant(1)
        match op:
            case Op.ADD | Op.SUBTRACT:
                return algebra.add(x, y if op is Op.ADD else -y)
            case Op.MULTIPLY | Op.DIVIDE | Op.MAXIMUM | Op.LESS:
                return getattr(algebra, op.name.lower())(x, y)
            case Op.MINIMUM:
                return -algebra.maximum(-x, -y)
            case Op.EQUAL:
                return algebra.add(one, -algebra.add(algebra.less(x, y), algebra.less(y, x)))
            case Op.SELECT:
                return algebra.add(algebra.multiply(x, y), algebra.multiply(algebra.add(one, -x), z))
            case Op.FLOOR | Op.ROUND:
                shifted = algebra.add(x, algebra.constant(-0.5 * (op is Op.FLOOR)))
                return of_word(algebra.word(shifted, Format(algebra.netlist.bits, 0)))
            case Op.BLOCK_SUM:
                return algebra.total(x) if x.terms else x
        return getattr(algebra, {Op.ABS: "absolute", Op.SQRT: "root"}.get(op, op.name.lower()))(x)
