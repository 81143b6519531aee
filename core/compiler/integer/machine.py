"""Running an integer program, with a coherence block in each lane of a vector. It is one kernel."""

import functools
import itertools
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np

from duidd.core.compiler.integer.program import Instruction, Level, Op, Port, Program, accumulator_bits
from duidd.core.maths.fixed_point import largest
from duidd.core.vectors import arrays
from duidd.core.vectors.compiler import kernel
from duidd.core.vectors.integers import WIDTH, absolute, below, load, maximum, minimum, store
from duidd.core.vectors.words import differences, load_rounded, quotient, root, store_floats

# Beside a program's operations: from a port and to one; to an element's own cell and back.
_READ, _WRITE, _KEEP, _RECALL = range(len(Op), len(Op) + 4)
_SUM, _MAXIMUM, _DIVIDE, _ROOT, _TABLE = map(int, (Op.SUM, Op.MAXIMUM, Op.DIVIDE, Op.ROOT, Op.TABLE))
_SAMPLES = int(Port.SAMPLES)
_CAN_CLIP = Port.SAMPLES, Port.CHANNEL, Port.WHITENER
_UNUSED = np.zeros((1, 1, 1), np.float32)


@kernel
def _run(
    sections: np.ndarray,
    codes: np.ndarray,
    factors: np.ndarray,
    terms: np.ndarray,
    tables: np.ndarray,
    cells: np.ndarray,
    ports: tuple[np.ndarray, ...],
    starts: np.ndarray,
    widths: np.ndarray,
    gains: np.ndarray,
    blocks: int,
    overflows: np.ndarray,
) -> None:
    """`starts` is [frame, port], and `widths` has the length of each port's rows. See `_Assembler`."""
    for frame in range(len(starts)):
        clipped = 0
        for block in range(0, blocks, WIDTH):
            live = blocks - block
            for section in range(len(sections)):
                for symbol in range(sections[section, 2]):
                    for index in range(sections[section, 0], sections[section, 1]):
                        code = codes[index]
                        op, target, first, last, shift = code[0], code[1], code[2], code[3], code[4]
                        if op < _READ:
                            term = terms[first]
                            total = (load(cells, term[0]) * load(cells, term[1]) >> term[2]) * term[3]
                            if op == _MAXIMUM:
                                term = terms[first + 1]
                                other = (load(cells, term[0]) * load(cells, term[1]) >> term[2]) * term[3]
                                total = maximum(total, other)
                            else:
                                for at in range(first + 1, last):
                                    term = terms[at]
                                    product = load(cells, term[0]) * load(cells, term[1])
                                    total = total + (product >> term[2]) * term[3]
                            if op <= _MAXIMUM:
                                total = total + (1 << shift >> 1) >> shift
                            elif op == _DIVIDE:
                                divisor = load(cells, code[7])
                                negative = below(total ^ divisor, 0)
                                size = quotient(
                                    absolute(total), factors[index], maximum(absolute(divisor), 1)
                                )
                                total = (size ^ negative) - negative
                            elif op == _TABLE:
                                store(cells, target, total + code[7])
                                for lane in range(WIDTH):
                                    cell = np.uint64(target + lane)
                                    cells[cell] = tables[np.uint64(cells[cell])]
                                total = load(cells, target)
                            elif op == _ROOT:
                                total = root(maximum(total, 0), factors[index])
                            else:
                                total = below(total, 0) & 1
                        elif op <= _WRITE:
                            place = starts[frame, first] + last * widths[first] + symbol * blocks + block
                            if op == _WRITE:
                                store_floats(ports[first], place, live, factors[index], load(cells, target))
                                continue
                            factor = factors[index] * (gains[frame] if first == _SAMPLES else 1.0)
                            total = load_rounded(ports[first], place, live, factor, cells)
                        else:
                            own = first + symbol * WIDTH
                            store(
                                cells,
                                own if op == _KEEP else target,
                                load(cells, target if op == _KEEP else own),
                            )
                            continue
                        result = maximum(minimum(total, code[5]), -code[5])
                        if code[6]:
                            clipped += differences(result, total, live)
                        store(cells, target, result)
        overflows[frame] = clipped


class _Assembler:
    """A cell holds a vector. A word has one until its last use, and an element's word one in each section.

    A code is (operation, target, first term, end of the terms, shift, largest value, counted, divisor or the
    table's middle). A move has a port and a row in the place of the terms, or the first of the kept cells.
    A term is (left, right, shift to the right, factor).
    """

    def __init__(self, program: Program, symbols: int) -> None:
        self._program, self._symbols = program, symbols
        self.cell_count = 1  # the first holds ones
        self.constant_cells = {word: self._new_cells() for word in program.constants}
        self._cells, self._kept, self._free = dict(self.constant_cells), dict[int, int](), list[int]()
        self._read: set[int] = set()
        self.codes: list[tuple[int, ...]] = []
        self.factors: list[float] = []
        self.terms: list[tuple[int, ...]] = []
        self.tables: dict[tuple[int, ...], int] = {}  # where each starts
        self.sections: list[tuple[int, int, int]] = []
        steps = [
            (number, each) for number, section in enumerate(program.sections) for each in section.instructions
        ]
        self._last_section = {word: number for number, each in steps for word in each.operands}
        self._outputs: dict[int, list[tuple[Port, int]]] = {}
        for word, port, row in program.outputs:
            self._outputs.setdefault(word, []).append((port, row))
        for number, (level, instructions) in enumerate(program.sections):
            self._section(number, level, instructions)
        for level in (Level.BLOCK, Level.ELEMENT):  # inputs, and a block's words that go to its elements
            first = len(self.codes)
            for word in self._outputs:
                self._write(word, level)
            self._close(first, level)

    def _new_cells(self, count: int = 1) -> int:
        self.cell_count += count
        return (self.cell_count - count) * WIDTH

    def _emit(self, op: int, target: int, *rest: int, factor: float = 1.0) -> None:
        self.codes.append((op, target, *rest, *[0] * (6 - len(rest))))
        self.factors.append(factor)

    def _assigned(self, word: int) -> int:
        is_passing = self._program.words[word].level is Level.ELEMENT
        self._cells[word] = self._free.pop() if is_passing and self._free else self._new_cells()
        return self._cells[word]

    def _cell(self, word: int | None) -> int:
        if word is None or word in self._cells:
            return 0 if word is None else self._cells[word]
        if word in self._kept:
            self._emit(_RECALL, self._assigned(word), self._kept[word])
            return self._cells[word]
        (port, row), (*_, bits, fraction) = self._program.inputs[word], self._program.words[word]
        counted = port in _CAN_CLIP and word not in self._read
        self._emit(_READ, self._assigned(word), port, row, 0, largest(bits), counted, factor=2.0**fraction)
        self._read.add(word)
        return self._cells[word]

    def _write(self, word: int, level: Level) -> None:
        for port, row in [each for each in self._outputs.get(word, ()) if each[0].level is level]:
            self._emit(_WRITE, self._cell(word), port, row, factor=2.0 ** -self._program.words[word].fraction)
            self._outputs[word].remove((port, row))

    def _release(self, word: int) -> None:
        if word in self._cells and self._program.words[word].level is Level.ELEMENT:
            self._free.append(self._cells.pop(word))

    def _close(self, first: int, level: Level) -> None:
        self.sections.append((first, len(self.codes), self._symbols if level is Level.ELEMENT else 1))
        for word in list(self._cells):
            self._release(word)

    def _section(self, number: int, level: Level, instructions: tuple[Instruction, ...]) -> None:
        first, words = len(self.codes), self._program.words
        last_use = {word: each.target for each in instructions for word in each.operands}
        for word in last_use:  # a block's inputs are read once, and an element's are kept for a total
            if word in self._program.inputs and words[word].level is Level.BLOCK:
                self._cell(word)
        self._close(first, Level.BLOCK)
        first = len(self.codes)
        for word in (word for word in last_use if level < words[word].level and word not in self._kept):
            self._keep(word)
        self._close(first, Level.ELEMENT)
        first = len(self.codes)
        for each in instructions:
            self._instruction(each, [word for word in each.operands if last_use[word] == each.target])
            self._write(each.target, level)
            if level is Level.ELEMENT and self._last_section.get(each.target, number) > number:
                self._keep(each.target)
            if each.target not in last_use:
                self._release(each.target)
        self._close(first, level)

    def _keep(self, word: int) -> None:
        cell = self._cell(word)
        self._kept[word] = self._new_cells(self._symbols)
        self._emit(_KEEP, cell, self._kept[word])

    def _instruction(self, step: Instruction, last_used: list[int]) -> None:
        first, is_total = len(self.terms), step.op is Op.TOTAL
        for sign, left, right, shift in step.terms:
            lefts = (
                [self._kept[left] + at * WIDTH for at in range(self._symbols)]
                if is_total
                else [self._cell(left)]
            )
            self.terms += [(cell, self._cell(right), max(-shift, 0), sign << max(shift, 0)) for cell in lefts]
        extra = self._cell(step.divisor)
        if step.table:
            extra = self.tables.setdefault(step.table, sum(map(len, self.tables))) + len(step.table) // 2
        for word in last_used:
            self._release(word)
        most, op = largest(self._program.words[step.target].bits), _SUM if is_total else step.op
        code = op, self._assigned(step.target), first, len(self.terms), step.shift, most, step.counted, extra
        self._emit(*code, factor=2.0**-step.shift)


class Machine:
    """A program that is ready to run, with any constants. Threads may share it."""

    def __init__(self, program: Program, symbols: int) -> None:
        """`symbols` are the elements of a block."""
        code = _Assembler(program, symbols)
        self._dtype = np.int32 if accumulator_bits(program.bits) == 32 else np.int64
        self._cell_count, self._constant_cells = code.cell_count, code.constant_cells
        self._code = (
            np.array([each for each in code.sections if each[0] < each[1]], np.int64).reshape(-1, 3),
            np.array(code.codes, np.int32).reshape(-1, 8),
            np.array(code.factors),
            np.array(code.terms, self._dtype).reshape(-1, 4),
            np.fromiter(itertools.chain(*code.tables), self._dtype),
        )

    def run(
        self,
        constants: Mapping[int, int],
        ports: Mapping[Port, tuple[np.ndarray, np.ndarray]],
        blocks: int,
        gains: np.ndarray | None = None,
    ) -> np.ndarray:
        """Write the outputs, and return each frame's overflows.

        A port has float32 [frame, row, block or element], which holds what the words stand for, and which of
        its frames are meant. The samples are multiplied by their `gains` first.
        """
        cells = arrays.empty(self._cell_count, WIDTH, dtype=self._dtype)
        cells[: 1 + len(self._constant_cells)] = np.array([1, *map(constants.get, self._constant_cells)])[
            :, None
        ]
        planes = [
            np.require(ports[port][0] if port in ports else _UNUSED, np.float32, ["C", "W"]) for port in Port
        ]
        starts = np.zeros((len(next(iter(ports.values()))[1]), len(Port)), np.int64)
        for port, (values, frames) in ports.items():
            starts[:, port] = frames * values[0].size
        widths, overflows = np.array([each.shape[-1] for each in planes]), np.zeros(len(starts), np.int64)
        gains = np.ones(len(starts), np.float32) if gains is None else gains
        flat = tuple(each.reshape(-1) for each in planes)
        _run(*self._code, cells.reshape(-1), flat, starts, widths, gains, blocks, overflows)
        return overflows


@functools.lru_cache(maxsize=512)
def _assembled(identity: Hashable) -> list[tuple[Program, Machine]]:
    """A place for a machine. Its program stays with it, so that no other can have that identity."""
    return []


def machine_for(program: Program, symbols: int, rows: frozenset[int] | None = None) -> Machine:
    """For all its outputs, or for these rows, which are then written one after another.

    Programs that differ only in their constants share one.
    """
    if not (known := _assembled((id(program.sections), symbols, rows))):
        part = program
        if rows is not None:
            part = program.only(rows)
            part = replace(part, outputs=tuple(each._replace(row=at) for at, each in enumerate(part.outputs)))
        known.append((program, Machine(part, symbols)))
    return known[0][1]
