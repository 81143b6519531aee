"""The detectors' integer programs as C: a constant for each word, and a loop for each section of elements."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

from duidd.core.compiler.integer.program import Instruction, Level, Op, Output, Port, Program, Term
from duidd.studies.inside.c_model.model import Model
from duidd.studies.inside.c_model.text import Arrays, header, statement

_OBSERVATION = (
    "(const struct receiver_input *input, struct receiver_memory *memory, int32_t block, struct work *work)"
)
_DETECTOR = "(struct receiver_memory *memory, int32_t block, user_set wanted, struct work *work)"
_ELEMENT = "symbol * COHERENCE_BLOCKS + block"
_OPENING = """\
/* The detectors. A word's comment has its unit. `symbol` counts a coherence block's elements. */
#include "detectors.h"

#include "arithmetic.h"

"""


def _place(port: Port, row: int, bits_per_symbol: int, extrinsic: str) -> str:
    where = _ELEMENT if port.level is Level.ELEMENT else "block"
    if port in (Port.PRIOR, Port.LLR):
        (stream, bit), buffer = divmod(row, bits_per_symbol), extrinsic if port is Port.LLR else "PRIOR"
        return f"memory->llrs[{buffer}][{stream}][({where}) * BITS_PER_SYMBOL + {bit}]"
    owner = "memory" if port in (Port.BLOCK_STORE, Port.ELEMENT_STORE, Port.GAIN) else "input"
    return f"{owner}->{'gains' if port is Port.GAIN else port.name.lower()}[{where}][{row}]"


class _Function:
    """`users` has the bit of each output row's user. A word is worked out only if a wanted user needs it."""

    def __init__(
        self, program: Program, places: Mapping[tuple[Port, int], str], users: Sequence[int], tables: Arrays
    ) -> None:
        self._program, self._places, self._tables = program, places, tables
        self._row_users, self._everybody = users, sum(set(users))
        self._users: dict[int, int] = defaultdict(int)
        for word, _, row in program.outputs if users else ():
            self._users[word] |= users[row]
        self._section_of = {
            step.target: number for number, each in enumerate(program.sections) for step in each.instructions
        }
        self._kept: set[int] = set()  # an element's words that a later section reads
        for number, section in reversed(list(enumerate(program.sections))):
            for step in reversed(section.instructions):
                for word in step.operands:
                    self._users[word] |= self._users[step.target]
                    if self._is_of_element(word) and self._section_of.get(word, number) != number:
                        self._kept.add(word)
        self._names, counts = {}, Counter[str]()
        for word in sorted({*program.inputs, *self._section_of}):
            group = re.sub(r"\W", "_", program.words[word].name or "value", flags=re.ASCII)
            self._names[word], counts[group] = f"{group}_{counts[group]}", counts[group] + 1

    def _is_of_element(self, word: int) -> bool:
        return self._program.words[word].level is Level.ELEMENT

    def _value(self, word: int) -> str:
        if word in self._program.constants:
            return str(self._program.constants[word])
        return self._names[word] + "[symbol]" * (word in self._kept)

    def _term(self, term: Term) -> str:
        value = self._value(term.left)
        if term.right is not None:
            value = f"times(work, {value}, {self._value(term.right)})"
        return f"{'-' if term.sign < 0 else '+'} " + (
            f"scaled({value}, {term.shift})" if term.shift else value
        )

    def _sum(self, terms: Iterable[Term]) -> str:
        """In 64 bits, which the first term brings about."""
        first, *others = map(self._term, terms)
        widened = "" if first.endswith(")") else "(int64_t)"
        return " ".join([f"{first[0].strip('+')}{widened}{first[2:]}", *others])

    def _result(self, step: Instruction) -> str:
        total = f"total_of_{self._names[step.target]}" if step.op is Op.TOTAL else self._sum(step.terms)
        match step.op:
            case Op.LESS:
                return f"{total} < 0"
            case Op.DIVIDE if self._program.constants.get(step.divisor or 0) == 1:  # a shift, either way
                return f"rounded_outwards(scaled({total}, {max(-step.shift, 0)}), {max(step.shift, 0)})"
            case Op.DIVIDE:
                assert step.divisor is not None
                return f"quotient(work, {total}, {self._value(step.divisor)}, {step.shift})"
            case Op.ROOT:
                return f"square_root(work, {total}, {step.shift})"
            case Op.TABLE:
                table = self._tables.add("int32_t", f"table_{len(self._tables)}", step.table)
                return f"{table}[{total} + {len(step.table) // 2}]"
            case Op.MAXIMUM:
                total, *others = (self._sum([term]) for term in step.terms)
                for other in others:
                    total = f"larger({total}, {other})"
        return f"rounded({total}, {step.shift})" if step.shift else total

    def _condition(self, users: int) -> str:
        return "" if users == self._everybody else f"(wanted & {users:#x}u)"

    def _assignment(self, word: int, value: str) -> str:
        declared = "" if word in self._kept else "const int32_t "
        return f"{declared}{self._value(word)} = {value}; /* 2^{-self._program.words[word].fraction} */"

    def _loads(self, words: Iterable[int], level: Level) -> Iterator[str]:
        """A caller's numbers are cut to their words, so that none can make a sum overflow."""
        for word in sorted({*words} & self._program.inputs.keys()):
            place, (port, _) = self._places[self._program.inputs[word]], self._program.inputs[word]
            if port.level is level:
                bits = self._program.words[word].bits
                yield self._assignment(word, f"in_word({place}, {bits})" if "input" in place else place)

    def _computed(self, step: Instruction) -> Iterator[str]:
        bits, condition = self._program.words[step.target].bits, self._condition(self._users[step.target])
        if step.op is Op.TOTAL:
            total = f"total_of_{self._names[step.target]}"
            yield f"int64_t {total} = 0;"
            yield from self._loop(step.operands, [f"{total} += {self._sum(step.terms)};"], condition)
        result = self._result(step)
        value = f"fitted(work, {result}, {bits})" if step.counted else f"in_word({result}, {bits})"
        yield self._assignment(step.target, f"{condition} ? {value} : 0" if condition else value)

    def _loop(self, words: Iterable[int], body: Sequence[str], condition: str = "") -> Iterator[str]:
        if body:
            yield f"for (int32_t symbol = 0; {condition and f'{condition} && '}symbol < SYMBOLS; symbol++) {{"
            yield from (*self._loads(words, Level.ELEMENT), *body, "}")

    def _stores(self, outputs: Iterable[Output]) -> Iterator[str]:
        for word, port, row in outputs:
            condition = self._condition(self._row_users[row]) if self._row_users else ""
            yield f"{condition and f'if {condition} '}{self._places[port, row]} = {self._value(word)};"

    def _statements(self) -> Iterator[str]:
        program = self._program
        yield from (f"int32_t {self._names[word]}[SYMBOLS];" for word in sorted(self._kept))
        yield from self._loads(program.inputs, Level.BLOCK)
        outputs: dict[int | Level | None, list[Output]] = defaultdict(list)  # by section; None is at the end
        for each in (each for each in program.outputs if each.port.level is Level.ELEMENT):
            outputs[self._section_of.get(each.word) if self._is_of_element(each.word) else None].append(each)
        for number, (level, steps) in enumerate(program.sections):
            body = [
                *(line for step in steps for line in self._computed(step)),
                *self._stores(outputs[number]),
            ]
            read = (word for step in steps for word in step.operands)
            yield from self._loop(read, body) if level is Level.ELEMENT else body
        yield from self._loop((each.word for each in outputs[None]), [*self._stores(outputs[None])])
        yield from self._stores(each for each in program.outputs if each.port.level is Level.BLOCK)

    def body(self) -> str:
        lines, depth = [], 1
        for line in self._statements():
            depth -= line == "}"
            lines.append(statement(line, depth))
            depth += line.endswith("{")
        text = "\n".join(lines)
        unused = [name for name in ("wanted", "work") if not re.search(rf"\b{name}\b", text)]
        is_detector = self._program.outputs[0].port is Port.LLR
        return "".join(f"    (void){name};\n" for name in unused if is_detector or name == "work") + text


def program_files(model: Model) -> dict[str, str]:
    """`stageN_observation` and `stageN_detector`, where the stage has such a program."""
    tables, functions, bits = Arrays(), {}, model.link.shape.bits_per_symbol
    row_users = [1 << int(user) for user in model.link.owners for _ in range(bits)]
    for stage, bound in model.bound.items():
        for name, program in (("observation", bound.observation), ("detector", bound.detector)):
            if program is None:
                continue
            ends = *program.inputs.values(), *((port, row) for _, port, row in program.outputs)
            places = {end: _place(*end, bits, model.buffer_of(stage, "extrinsic")) for end in ends}
            users = row_users if name == "detector" and stage.skips_settled else ()
            head = f"void stage{stage.number}_{name}{_DETECTOR if name == 'detector' else _OBSERVATION}"
            functions[statement(head)] = _Function(program, places, users, tables).body()
    declared = "".join(f"{head};\n" for head in functions)
    defined = "\n".join(f"{head}\n{{\n{body}\n}}\n" for head, body in functions.items())
    return {
        "detectors.h": header("DETECTORS_H", f'#include "tables.h"\n\n{declared}'),
        "detectors.c": f"{_OPENING}{tables}{defined}",
    }
