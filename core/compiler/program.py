"""A formula as straight-line code on numbered cells, for whatever will run or translate it."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from duidd.core.compiler.formula import Formula, Node, Op

Output = tuple[int, int, int]  # a node, and the sink and row that it is added to


class Program(NamedTuple):
    """Its cells are the parameters, then the constants, then the registers.

    Attributes:
        instructions: int32 [instruction, (operation, target, three operands)]. `INPUT` has a source and a row
            for operands. `OUTPUT` has a sink and a row too, and its target is the cell that it reads.
        constants: float32 [constant].
        registers: How many it needs.
    """

    instructions: np.ndarray
    constants: np.ndarray
    registers: int

    @property
    def sources(self) -> set[int]:
        """Those that it reads."""
        return set(self.instructions[self.instructions[:, 0] == Op.INPUT, 2].tolist())


def plain(formula: Formula, number: int) -> int:
    """The node that has its value. A program has no use for slopes."""
    while formula.nodes[number].op is Op.WITH_SLOPES:
        number = formula.nodes[number].arguments[0]
    return number


def needed(formula: Formula, results: list[int]) -> dict[int, Node]:
    """The nodes that `results` depend on, in an order in which they can be computed."""
    wanted, nodes = set(results), {}
    for number in range(max(results, default=0), -1, -1):
        if number in wanted:
            node = formula.nodes[number]
            operands = tuple(plain(formula, each) for each in node.operands)
            nodes[number] = Node(node.op, operands or node.arguments)
            wanted.update(operands)
    return dict(reversed(nodes.items()))


def _fused(nodes: dict[int, Node], results: list[int]) -> dict[int, Node]:
    """A product that only one sum uses becomes part of that sum."""
    uses = Counter([*results, *(operand for node in nodes.values() for operand in node.operands)])
    for number, (op, operands) in list(nodes.items()):
        orders = {Op.ADD: [operands, operands[::-1]], Op.SUBTRACT: [operands]}.get(op, [])
        for kept, product in orders:
            if nodes[product].op is Op.MULTIPLY and uses[product] == 1:
                fused = Op.PLUS_PRODUCT if op is Op.ADD else Op.MINUS_PRODUCT
                nodes[number] = Node(fused, (kept, *nodes.pop(product).arguments))
                break
    return nodes


class _Assembler:
    """A register is taken when a node is computed, and is free again after that node's last use."""

    def __init__(self, nodes: dict[int, Node], results: list[int], parameters: int) -> None:
        self._nodes = nodes
        self._uses = Counter([*results, *(operand for node in nodes.values() for operand in node.operands)])
        constants = [number for number, node in nodes.items() if node.op is Op.CONSTANT]
        self._constants = np.array([nodes[number].arguments[0] for number in constants], np.float32)
        self._cells = {number: node.arguments[0] for number, node in nodes.items() if node.op is Op.PARAMETER}
        self._cells |= {number: parameters + place for place, number in enumerate(constants)}
        self._first_register = self._end = parameters + len(constants)
        self._free: list[int] = []
        self._instructions: list[tuple[int, ...]] = []

    def _emit(self, number: int, op: Op, operands: tuple[int, ...]) -> None:
        if not self._free:
            self._free.append(self._end)
            self._end += 1
        self._cells[number] = self._free.pop()
        self._instructions.append((op, self._cells[number], *operands, *[0] * (3 - len(operands))))

    def _read(self, numbers: tuple[int, ...]) -> tuple[int, ...]:
        for number in numbers:
            if number not in self._cells:  # an input is loaded when it is first needed
                self._emit(number, *self._nodes[number])
        for number in numbers:
            self._uses[number] -= 1
            if not self._uses[number] and self._cells[number] >= self._first_register:
                self._free.append(self._cells[number])
        return tuple(self._cells[number] for number in numbers)

    def compute(self, number: int) -> None:
        node = self._nodes[number]
        if node.operands:
            self._emit(number, node.op, self._read(node.operands))

    def output(self, number: int, sink: int, row: int) -> None:
        (cell,) = self._read((number,))
        self._instructions.append((Op.OUTPUT, cell, sink, row, 0))

    def program(self) -> Program:
        instructions = np.array(self._instructions, np.int32).reshape(-1, 5)
        return Program(instructions, self._constants, self._end - self._first_register)


def assemble(formula: Formula, outputs: Sequence[Output], parameters: int) -> Program:
    """The program that computes `outputs`, with cells for so many parameters."""
    places = defaultdict(list)
    for number, sink, row in outputs:
        places[plain(formula, number)].append((sink, row))
    results = [number for number, wanted in places.items() for _ in wanted]
    nodes = _fused(needed(formula, results), results)
    assembler = _Assembler(nodes, results, parameters)
    for number in nodes:
        assembler.compute(number)
        for sink, row in places.get(number, []):
            assembler.output(number, sink, row)
    return assembler.program()
