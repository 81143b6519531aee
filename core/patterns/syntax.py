"""The grammar of patterns, with no knowledge of plugins.

pattern = items ["with" (name options)+]
items   = item+
item    = name [":" count] [options]  |  "(" items ")" ["*" count]
options = "[" key "=" value ("," key "=" value)* "]"
"""

import re
from dataclasses import dataclass, replace

from duidd.core.support import limits
from duidd.core.support.errors import InputError
from duidd.core.support.files.text import fold, plain
from duidd.core.support.progress import log

_NAME = r"[A-Za-z][A-Za-z0-9_-]*"
VALUE = r"[A-Za-z0-9_.+%/-]+"
_TRIAL_LABEL = re.compile(r"\A\s*trial \d+: ")  # as in the name of a search's MLflow run
_WITH = r"(?i:with)(?=\s+[A-Za-z][\w-]*\s*(:\s*\d+\s*)?\[|\s*\Z)"  # elsewhere it may be a plugin's name
_WINDOW = 50  # characters shown on either side of a mistake


@dataclass(frozen=True)
class Word:
    """One step as it was typed."""

    name: str
    iterations: int | None
    options: dict[str, str]
    column: int

    def __str__(self) -> str:
        options = ",".join(f"{key}={value}" for key, value in self.options.items())
        count = "" if self.iterations is None else f":{self.iterations}"
        return self.name + count + (f"[{options}]" if options else "")


def mistake(text: str, column: int, message: str) -> InputError:
    start = max(0, column - _WINDOW)
    shown = "".join(c if c.isprintable() else " " for c in plain(text)[start : column + _WINDOW])
    return InputError(f"{message}\n  {shown}\n  {' ' * (column - start)}^")


class _Reader:
    def __init__(self, text: str) -> None:
        self.text, self.column = plain(text), 0

    def take(self, expression: str) -> str | None:
        """Skip spaces, then consume `expression` if it is next."""
        self.column += len(self.text[self.column :]) - len(self.text[self.column :].lstrip())
        found = re.compile(expression).match(self.text, self.column)
        if found is None:
            return None
        self.column = found.end()
        return found.group()

    def mistake(self, back: int, message: str) -> InputError:
        """With the caret `back` characters before the next one."""
        return mistake(self.text, self.column - back, message)

    def expect(self, expression: str, what: str) -> str:
        if (found := self.take(expression)) is None:
            raise self.mistake(0, f"expected {what}")
        return found

    def count(self, what: str, most: int) -> int:
        digits = self.expect(r"[0-9]+(?![\w.])", f"a whole number of {what}")
        if len(digits) > 9 or not 1 <= int(digits) <= most:
            raise self.mistake(len(digits), f"{what} must be from 1 to the limit of {most}")
        return int(digits)

    def sequence(self, depth: int) -> list[Word]:
        words: list[Word] = []
        while not words or self.take(rf"(?=\)|\Z|{_WITH})") is None:
            words += self.group(depth + 1) if self.take(r"\(") else [self.word()]
            if len(words) > limits.PATTERN_STEPS:
                raise self.mistake(1, f"the pattern is over the limit of {limits.PATTERN_STEPS} steps")
        return words

    def group(self, depth: int) -> list[Word]:
        if depth > limits.PATTERN_NESTING:
            raise self.mistake(1, f"brackets nest deeper than the limit of {limits.PATTERN_NESTING}")
        words = self.sequence(depth)
        is_with = self.take(f"(?={_WITH})") is not None
        self.expect(r"\)", "')'" + "; 'with' belongs at the pattern's end" * is_with)
        return words * (self.count("repeats", limits.PATTERN_STEPS) if self.take("[*×]") else 1)

    def common_options(self, words: list[Word]) -> list[Word]:
        """`words`, with the options that follow `with`. A step's own options win."""
        named: set[str] = set()
        while not named or self.take(r"(?=\)|\Z)") is None:
            common = self.word()
            steps = [word for word in words if word.name == common.name]
            if common.iterations is not None or not common.options:
                raise mistake(
                    self.text, common.column, "after 'with', write options alone: ldpc[rule=offset]"
                )
            if not steps or common.name in named:
                fault = "stands twice after 'with'" if steps else "is no step of this pattern"
                raise mistake(self.text, common.column, f"'{common.name}' {fault}")
            for key in (key for key in common.options if all(key in step.options for step in steps)):
                log.warning(
                    "every '%s' has its own '%s', so that after 'with' does nothing", common.name, key
                )
            named.add(common.name)
            words = [
                replace(word, options=common.options | word.options) if word.name == common.name else word
                for word in words
            ]
        return words

    def word(self) -> Word:
        name = self.expect(_NAME, "a plugin's name")
        column = self.column - len(name)
        iterations = self.count("iterations", limits.STEP_ITERATIONS) if self.take(":") else None
        options: dict[str, str] = {}
        more = self.take(r"\[")
        while more:
            if options and self.take("(?=[0-9])") is not None:
                raise self.mistake(
                    0, "expected an option's name; write a sequence as 0/1/2, and a half as 0.5"
                )
            key = fold(self.expect(_NAME, "an option's name"))
            if key in options:
                raise self.mistake(len(key), f"the option '{key}' is given twice")
            self.expect("=", "'='")
            options[key] = self.expect(VALUE, "a value")
            more = self.take(",")
        if options:
            self.expect(r"\]", "',' or ']'")
        return Word(fold(name), iterations, options, column)


def read_words(text: str) -> list[Word]:
    """The steps of a pattern, with repeats written out."""
    if len(text) > limits.PATTERN_CHARACTERS:
        raise InputError(f"the pattern is over the limit of {limits.PATTERN_CHARACTERS:,} characters")
    reader = _Reader(_TRIAL_LABEL.sub(lambda label: " " * len(label[0]), text))
    words = reader.sequence(0)
    if reader.take(_WITH):
        words = reader.common_options(words)
    reader.expect(r"\Z", "a step, but this ')' closes nothing")
    return words


def short_form(pattern: str) -> str:
    """The same receiver, with the options that all steps of a plugin share stated once, after `with`."""
    words, common = read_words(pattern), dict[str, dict[str, str]]()
    for name in dict.fromkeys(word.name for word in words):
        first, *others = (word.options for word in words if word.name == name)
        shared = {
            key: value for key, value in first.items() if all(each.get(key) == value for each in others)
        }
        if others and shared:
            common[name] = shared

    def own(word: Word) -> Word:
        kept = {key: value for key, value in word.options.items() if key not in common.get(word.name, ())}
        return replace(word, options=kept)

    ending = [Word(name, None, options, 0) for name, options in common.items()]
    steps = _with_repeats([str(own(word)) for word in words])
    return " ".join([*steps, *["with"] * bool(ending), *map(str, ending)])


def _with_repeats(steps: list[str]) -> list[str]:
    """A run that stands three times or more, or a long one that stands twice, is written once."""
    written, start = [], 0
    while start < len(steps):
        runs = []
        for size in range(2, (len(steps) - start) // 2 + 1):
            run, count = steps[start : start + size], 1
            while steps[start + count * size :][:size] == run:
                count += 1
            runs += [(size * count, -size, run)] * (size * (count - 1) >= 3)
        covered, _, run = max(runs, default=(1, 0, steps[start : start + 1]))
        written.append(f"({' '.join(run)})*{covered // len(run)}" if covered > 1 else run[0])
        start += covered
    return written
