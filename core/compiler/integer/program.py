"""Straight-line integer code for one coherence block, for whatever will run or translate it."""

import enum
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple


class Level(enum.IntEnum):
    """How often a word changes. A block is a subcarrier's symbols, or one element if the channel moves."""

    CONSTANT = 0
    BLOCK = 1
    ELEMENT = 2


class Port(enum.IntEnum):
    """The arrays [row, block or element] of a frame. A complex number has two rows, the real part first."""

    SAMPLES = 0  # by antenna
    CHANNEL = 1  # by stream, then antenna
    NOISE = 2
    ERROR = 3  # of the channel estimate: its variance, summed over the streams
    WHITENER = 4  # by row, then column; only the lower triangle is read
    PRIOR = 5  # by stream, then bit
    BLOCK_STORE = 6  # what the observation's program leaves for the detectors'
    ELEMENT_STORE = 7
    GAIN = 8  # by stream: the first filter's SINR times the noise, for the order of the users
    LLR = 9  # as the prior

    @property
    def level(self) -> Level:
        by_element = Port.SAMPLES, Port.PRIOR, Port.ELEMENT_STORE, Port.LLR
        return Level.ELEMENT if self in by_element else Level.BLOCK


class Op(enum.IntEnum):
    """With Σ for the sum of the terms, s for the shift, and round(x) = (x + (1 << s >> 1)) >> s."""

    SUM = 0  # round(Σ)
    MAXIMUM = 1  # round(the largest term)
    TOTAL = 2  # round(Σ, added up over the block's elements)
    LESS = 3  # 1 if Σ < 0, and otherwise 0
    DIVIDE = 4  # Σ·2⁻ˢ/divisor to the nearest, halves away from zero; a divisor of 0 counts as 1
    ROOT = 5  # ⌊√(max(Σ, 0)·2⁻ˢ)⌋
    TABLE = 6  # table[Σ + len(table) // 2]


class Word(NamedTuple):
    """A signed integer within ±(2^(bits − 1) − 1), which stands for itself times 2^−fraction."""

    name: str  # of its group, such as "gram"
    level: Level
    bits: int
    fraction: int


class Term(NamedTuple):
    """sign·⌊left·right·2^shift⌋, of the words with these numbers."""

    sign: int
    left: int
    right: int | None  # None: there is no multiplication
    shift: int


class Instruction(NamedTuple):
    """Its result saturates at the target's bits. If it is `counted`, that is an overflow."""

    op: Op
    target: int
    terms: tuple[Term, ...]
    shift: int = 0  # negative only in `DIVIDE` and `ROOT`
    divisor: int | None = None
    table: tuple[int, ...] = ()
    counted: bool = False

    @property
    def operands(self) -> list[int]:
        factors = (word for term in self.terms for word in (term.left, term.right))
        return [word for word in (*factors, self.divisor) if word is not None]


class Section(NamedTuple):
    """It runs once for the block, or for each of its elements, before the next section starts."""

    level: Level
    instructions: tuple[Instruction, ...]


class Output(NamedTuple):
    word: int  # of any level up to the port's
    port: Port
    row: int


def accumulator_bits(bits: int) -> int:
    """No term or partial sum of a program with words of so many bits can need more, its rounding included."""
    return max(32, 2 * bits)


@dataclass(frozen=True)
class Program:
    """Each word is a constant, an input or the target of one instruction."""

    bits: int
    words: Mapping[int, Word]
    constants: Mapping[int, int]
    inputs: Mapping[int, tuple[Port, int]]
    sections: tuple[Section, ...]
    outputs: tuple[Output, ...]

    @property
    def input_words(self) -> dict[Port, Word]:
        """Of an observation's program, in which all rows of a port have one format."""
        return {port: self.words[word] for word, (port, _) in self.inputs.items()}

    def only(self, rows: Collection[int]) -> "Program":
        """Without the work that only other rows of its outputs need, as for the streams of one turn."""
        outputs = tuple(each for each in self.outputs if each.row in rows)
        needed, sections = {each.word for each in outputs}, []
        for level, instructions in reversed(self.sections):
            kept = []
            for each in reversed(instructions):
                if each.target in needed:
                    needed.update(each.operands)
                    kept.append(each)
            sections.append(Section(level, tuple(kept[::-1])))
        inputs = {word: place for word, place in self.inputs.items() if word in needed}
        return replace(self, inputs=inputs, sections=tuple(sections[::-1]), outputs=outputs)
