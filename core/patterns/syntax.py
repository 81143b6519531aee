"""The grammar of patterns, with no knowledge of plugins.

pattern = item+
item    = name [":" count] ["[" key "=" value ("," key "=" value)* "]"]  |  "(" pattern ")" ["*" count]
"""

import re
from dataclasses import dataclass

from duidd.core.support import limits
from duidd.core.support.errors import InputError
from duidd.core.support.files.text import fold, plain

_NAME = r"[A-Za-z][A-Za-z0-9_-]*"
VALUE = r"[A-Za-z0-9_.+%/-]+"
_WINDOW = 50  # characters shown on either side of a mistake


@dataclass(frozen=True)
class Word:
    """One step as it was typed."""

    name: str
    iterations: int | None
    options: dict[str, str]
    column: int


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

    def expect(self, expression: str, what: str) -> str:
        if (found := self.take(expression)) is None:
            raise mistake(self.text, self.column, f"expected {what}")
        return found

    def count(self, what: str, most: int) -> int:
        digits = self.expect(r"[0-9]+(?![\w.])", f"a whole number of {what}")
        if len(digits) > 9 or not 1 <= int(digits) <= most:
            raise mistake(
                self.text, self.column - len(digits), f"{what} must be from 1 to the limit of {most}"
            )
        return int(digits)

    def sequence(self, depth: int) -> list[Word]:
        words: list[Word] = []
        while not words or self.take(r"(?=\)|\Z)") is None:
            words += self.group(depth + 1) if self.take(r"\(") else [self.word()]
            if len(words) > limits.PATTERN_STEPS:
                message = f"the pattern is over the limit of {limits.PATTERN_STEPS} steps"
                raise mistake(self.text, self.column - 1, message)
        return words

    def group(self, depth: int) -> list[Word]:
        if depth > limits.PATTERN_NESTING:
            message = f"brackets nest deeper than the limit of {limits.PATTERN_NESTING}"
            raise mistake(self.text, self.column - 1, message)
        words = self.sequence(depth)
        self.expect(r"\)", "')'")
        return words * (self.count("repeats", limits.PATTERN_STEPS) if self.take("[*×]") else 1)

    def word(self) -> Word:
        name = self.expect(_NAME, "a plugin's name")
        column = self.column - len(name)
        iterations = self.count("iterations", limits.STEP_ITERATIONS) if self.take(":") else None
        options: dict[str, str] = {}
        more = self.take(r"\[")
        while more:
            key = fold(self.expect(_NAME, "an option's name"))
            if key in options:
                raise mistake(self.text, self.column - len(key), f"the option '{key}' is given twice")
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
    reader = _Reader(text)
    words = reader.sequence(0)
    reader.expect(r"\Z", "a step, but this ')' closes nothing")
    return words
