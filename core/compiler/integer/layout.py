"""From a netlist and its scales to a program: every word gets its binary point, and every term its shift.

A word's worst case is tracked, so no accumulator can overflow, and no word has a range that it cannot use.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from duidd.core.compiler.integer.netlist import ONE, Format, Leaf, Netlist, Node
from duidd.core.compiler.integer.program import (
    Instruction,
    Level,
    Op,
    Output,
    Port,
    Program,
    Section,
    Term,
    Word,
    accumulator_bits,
)
from duidd.core.maths.fixed_point import largest

Stored = tuple[tuple[int, int, Word], ...]  # the observation's nodes that are read, with their rows and words
_WIDEST_NUMERATOR = 2**61
_LONGEST_SHIFT = 29


def _fraction_for(size: float, bits: int) -> int:
    """The finest at which this size fits."""
    fraction = bits - 1 - math.frexp(size)[1]
    return fraction - (round(math.ldexp(size, fraction)) > largest(bits))


def _scaled_up(number: int, shift: int) -> int:
    return number << shift if shift >= 0 else -(-number >> -shift)


class _Layout:
    def __init__(
        self, netlist: Netlist, scales: Sequence[int], fractions: Mapping[int, int], stored: Stored
    ) -> None:
        self._netlist, self._scales, self._fractions = netlist, scales, fractions
        self._stored = {node: (row, word) for node, row, word in stored}
        self.words: dict[int, Word] = {}
        self._most: dict[int, int] = {}
        self.constants: dict[int, int] = {}
        self.inputs: dict[int, tuple[Port, int]] = {}
        self._phases: dict[int, int] = defaultdict(int)  # the even ones are a block's, the odd its elements'
        self.sections: dict[int, list[Instruction]] = defaultdict(list)

    def _declare(self, number: int, most: int, fraction: int) -> None:
        name, level = self._netlist.names[number], self._netlist.levels[number]
        self.words[number] = Word(name, level, max(most, 1).bit_length() + 1, fraction)
        self._most[number] = most

    def _fraction(self, number: int, words: Format) -> int:
        if words.fraction is not None:
            return words.fraction
        return words.bits - 1 - self._scales[self._netlist.slots[number]]

    def place(self, number: int) -> None:
        node = self._netlist.nodes[number]
        most = largest(node.format.bits)
        if node.op is Leaf.CONSTANT:
            fraction = _fraction_for(node.detail, node.format.bits)
            whole = round(math.ldexp(node.detail, fraction))
            zeros = (whole & -whole).bit_length() - 1 if whole else fraction
            self.constants[number] = whole >> zeros
            self._declare(number, whole >> zeros, fraction - zeros)
        elif node.op is Leaf.COEFFICIENT:
            self._declare(number, most, self._fractions[number])
        elif node.op is not Leaf.INPUT:
            self._instruction(number, node)
        elif node.detail[0] in (Port.BLOCK_STORE, Port.ELEMENT_STORE):
            row, word = self._stored[node.detail[1]]
            self.inputs[number] = node.detail[0], row
            self._declare(number, largest(word.bits), word.fraction)
        else:
            self.inputs[number] = node.detail
            self._declare(number, most, self._fraction(number, node.format))

    def _instruction(self, number: int, node: Node) -> None:
        step = self._table(number, node) if node.op is Op.TABLE else self._arithmetic(number, node)
        phase = max(
            max(self._phases[each], self.words[each].level is Level.ELEMENT) for each in step.operands
        )
        self._phases[number] = phase + (phase % 2 != (self.words[number].level is Level.ELEMENT))
        self.sections[self._phases[number]].append(step)

    def _table(self, number: int, node: Node) -> Instruction:
        index, most = node.terms[0].left, largest(node.format.bits)
        places = np.arange(-self._most[index], self._most[index] + 1.0)
        places = places.clip(0.5) if node.detail is np.log else places
        fraction, counted = self._fraction(number, node.format), node.format.counted
        entries = np.rint(np.ldexp(node.detail(np.ldexp(places, -self.words[index].fraction)), fraction))
        table = tuple(entries.clip(-most - counted, most + counted).astype(int).tolist())
        self._declare(number, most, fraction)
        return Instruction(Op.TABLE, number, (Term(1, index, None, 0),), table=table, counted=counted)

    def _arithmetic(self, number: int, node: Node) -> Instruction:
        assert isinstance(node.op, Op)
        op, (bits, fixed, counted), divisor, words = node.op, node.format, node.divisor, self.words
        sizes = [self._most[a] * self._most[b] for _, a, b in node.terms]
        points = [words[a].fraction + words[b].fraction + 1 - math.frexp(w)[1] for w, a, b in node.terms]
        joined, times = max if op is Op.MAXIMUM else sum, self._netlist.symbols if op is Op.TOTAL else 1
        worst = times * joined(math.ldexp(size, -point) for size, point in zip(sizes, points, strict=True))
        finest = accumulator_bits(self._netlist.bits) - 2 - math.frexp(worst)[1]  # of the accumulator
        point, fraction = min(max(points), finest), self._fraction(number, node.format)
        if op is Op.SUM and fixed is not None and fixed > finest:  # only a division may shift to the left
            op, divisor = Op.DIVIDE, ONE

        def at_no_shift(fraction: int) -> int:
            return 2 * fraction if op is Op.ROOT else fraction + words[divisor or ONE].fraction

        if op in (Op.DIVIDE, Op.ROOT):
            while fixed is None and math.ldexp(worst, at_no_shift(fraction)) >= _WIDEST_NUMERATOR:
                fraction -= 1
        elif fixed is None:
            fraction = min(max(fraction, _fraction_for(worst, bits)), point)
        elif op is not Op.LESS:
            point = max(point, fixed)
        point = point if op is Op.LESS else min(point, at_no_shift(fraction) + _LONGEST_SHIFT)
        shift = 0 if op is Op.LESS else point - at_no_shift(fraction)
        shifts = [
            max(point - each, -2 * self._netlist.bits + 1) * bool(size)
            for each, size in zip(points, sizes, strict=True)
        ]
        terms = (
            Term(1 if w > 0 else -1, a, None if b == ONE else b, own)
            for (w, a, b), own in zip(node.terms, shifts, strict=True)
        )
        most = _scaled_up(times * joined(map(_scaled_up, sizes, shifts)), -shift)
        most = 1 if op is Op.LESS else math.isqrt(most) if op is Op.ROOT else most
        self._declare(number, min(most, largest(bits)), fraction)
        return Instruction(op, number, tuple(terms), shift, divisor, counted=counted and most > largest(bits))


@functools.lru_cache(maxsize=64)
def _without_coefficients(
    netlist: Netlist,
    outputs: tuple[Output, ...],
    scales: tuple[int, ...],
    fractions: tuple[tuple[int, int], ...],
    stored: Stored,
) -> Program:
    layout = _Layout(netlist, scales, dict(fractions), stored)
    for number in netlist.needed(each.word for each in outputs):
        layout.place(number)
    phases = range(max(layout.sections, default=0) + 1)
    sections = (Section(Level(Level.BLOCK + phase % 2), tuple(layout.sections[phase])) for phase in phases)
    return Program(netlist.bits, layout.words, layout.constants, layout.inputs, tuple(sections), outputs)


def lay_out(
    netlist: Netlist,
    outputs: tuple[Output, ...],
    scales: np.ndarray,
    parameters: np.ndarray,
    stored: Stored = (),
) -> Program:
    """A word with the scale e reaches ±2ᵉ. Training changes mostly constants, so the rest is kept."""
    coefficients = netlist.coefficients(parameters)
    fractions = {number: _fraction_for(abs(each), netlist.bits) for number, each in coefficients.items()}
    whole_scales = tuple(np.rint(scales).astype(int).tolist())
    program = _without_coefficients(netlist, outputs, whole_scales, tuple(fractions.items()), stored)
    whole = {
        number: round(math.ldexp(each, fractions[number]))
        for number, each in coefficients.items()
        if number in program.words
    }
    return replace(program, constants={**program.constants, **whole})
