"""One table for a terminal, a spreadsheet, a paper or a page."""

import csv
import html
import io
import re
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from rich.cells import cell_len

Cell = str | int | float | None
_GAP = "  "
_PROSE = 26  # characters from which a column of words may go below its row
_FIGURE = re.compile(r"[<±\[\]\s\d.,e%+–-]+")
_NUMBER = r"[+-]?\d+(,\d{3})*(\.\d+)?(e[+-]\d+)?%?"
_FORMULA = re.compile(rf"(< )?{_NUMBER}( ± {_NUMBER})?|({_NUMBER} )?\[{_NUMBER}, {_NUMBER}\]")
_LONE_GREEK = re.compile(r"(?<![Ͱ-Ͽ])[α-ξπρσ-ωΓΔΘΛΞΠΣΥΦΨΩ](?![Ͱ-Ͽ])")  # a symbol, and no part of a word
_BEYOND_LATIN = re.compile(r"[^\n -~À-ÖØ-öø-ÿ]")
_MARKUP = re.compile(r"[|<*`$~\\]|\b_|_\b|(?<=\])\(|&(?=#?\w+;)")  # what Markdown would act on
SUFFIXES = (".csv", ".tsv", ".tex", ".md")
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "–": "--",
    "—": "---",
    **{
        sign: f"${command}$"
        for sign, command in zip(
            "−×±≤≥·→µ", [r"-", r"\times", r"\pm", r"\le", r"\ge", r"\cdot", r"\to", r"\mu"], strict=True
        )
    },
}


def show(cell: Cell) -> str:
    if isinstance(cell, str):
        return " ".join(cell.split())
    return "–" if cell is None else f"{cell:,}" if isinstance(cell, int) else f"{cell:.3g}"


def wrapped(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, max(width, 1), break_long_words=False, break_on_hyphens=False)


def _greek(letter: re.Match[str]) -> str:
    name = unicodedata.name(letter[0]).split()[-1].replace("LAMDA", "LAMBDA")
    return f"$\\{name.capitalize() if letter[0].isupper() else name.lower()}$"


def _latex(text: str) -> str:
    if text == "–":
        return "--"
    if _FORMULA.fullmatch(text):
        text = re.sub(r"(?<=\d),(?=\d)", "{,}", text).replace("±", r"\pm").replace("%", r"\%")
        return "$" + re.sub(r"e([+-]\d+)", lambda power: rf"\cdot10^{{{int(power[1])}}}", text) + "$"
    parts = re.split("(?<=-)(?=-)", unicodedata.normalize("NFC", text))  # two hyphens are no dash
    text = _LONE_GREEK.sub(_greek, "{}".join(part.translate(str.maketrans(_LATEX)) for part in parts))
    return re.sub(r"([,=/]|\\_)(?=\w\w)", r"\1\\allowbreak{}", text.replace("Eb/N0", "$E_b/N_0$"))


def _spreadsheet(cell: Cell) -> Cell:
    """A leading apostrophe keeps text from being run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"[\t\r]|\s*[=+\-@]", cell) else cell


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    @classmethod
    def of(cls, records: Sequence[Mapping[str, Any]], keys: Sequence[str]) -> "Table":
        """For programs, with figures rounded to thousandths. A key that a record lacks stays empty."""
        rows = [[each.get(key) for key in keys] for each in records]
        return cls(
            keys, [[round(cell, 3) if isinstance(cell, float) else cell for cell in row] for row in rows]
        )

    def written_as(self, suffix: str) -> str:
        if suffix in (".csv", ".tsv"):
            return self.csv("," if suffix == ".csv" else "\t")
        return self.latex() if suffix == ".tex" else self.markdown()

    def csv(self, delimiter: str = ",") -> str:
        text = io.StringIO()
        csv.writer(text, delimiter=delimiter).writerows(
            [map(_spreadsheet, row) for row in (self.header, *self.rows)]
        )
        return text.getvalue()

    def _numeric(self, column: int) -> bool:
        return sum(bool(_FIGURE.fullmatch(show(row[column]))) for row in self.rows) * 2 > len(self.rows)

    def text(self, width: int) -> str:
        """Nothing breaks within a name or a number. Words go below their row, then columns to a new table."""
        cells = [list(map(show, row)) for row in self.rows]
        natural = [max(map(cell_len, column)) for column in zip(self.header, *cells, strict=True)]
        tight = [
            max(map(cell_len, [*name.split(), *column, ""]))
            for name, *column in zip(self.header, *cells, strict=True)
        ]

        def span(columns: Sequence[int], sizes: Sequence[int] = tight) -> int:
            return sum(sizes[column] + len(_GAP) for column in columns) - len(_GAP)

        inline, below = list(range(len(tight))), list[int]()
        for column in sorted(inline, key=lambda column: -tight[column]):
            wordy = any(" " in row[column] for row in cells)
            if (
                span(inline) > width
                and len(inline) > 1
                and wordy
                and tight[column] > (_PROSE if column else width / 2)
            ):
                inline.remove(column)
                below.append(column)
        groups = [inline[:1]]
        for column in inline[1:]:
            if span([*groups[-1], column]) > width and len(groups[-1]) > 1:
                groups.append(inline[:1])
            groups[-1].append(column)
        blocks = []
        for group in groups:
            sizes = list(tight)
            for column in sorted(group, key=lambda column: natural[column] - tight[column]):
                sizes[column] = max(
                    tight[column], min(natural[column], tight[column] + width - span(group, sizes))
                )
            blocks.append(
                self._block(cells, group, sizes, sorted(below) if group is groups[0] else [], width)
            )
        return "\n\n".join(blocks)

    def _block(
        self, cells: list[list[str]], columns: list[int], sizes: list[int], below: list[int], width: int
    ) -> str:
        aligners = [str.rjust if self._numeric(column) else str.ljust for column in columns]

        def line(texts: Sequence[str]) -> str:
            parts = zip(aligners, texts, columns, strict=True)
            padded = (align(text, sizes[at] + len(text) - cell_len(text)) for align, text, at in parts)
            return _GAP.join(padded).rstrip()  # a Chinese character takes two places

        heads = [wrapped(self.header[column], sizes[column]) for column in columns]
        height = max(map(len, heads))
        lines = [
            line(row) for row in zip(*([""] * (height - len(head)) + head for head in heads), strict=True)
        ]
        lines.append("─" * len(line(["─" * sizes[column] for column in columns])))
        for row in cells:
            lines.append(line([row[column] for column in columns]))
            lines += [
                2 * _GAP + part for column in below for part in wrapped(row[column], width - 2 * len(_GAP))
            ]
        return "\n".join(lines)

    def latex(self) -> str:
        """In Latin letters it needs no package. Long words are wrapped, so that it fits a column."""

        def head(name: str) -> str:
            return r"\shortstack{" + r"\\".join(map(_latex, wrapped(name, 11))) + "}"

        def kind(column: int) -> str:
            long = any(len(show(row[column])) > 14 for row in self.rows)
            share = max(0.2, 0.85 - 0.13 * len(self.header))
            return "r" if self._numeric(column) else rf"p{{{share:.2f}\linewidth}}" if long else "l"

        def cell(value: Cell, kind: str) -> str:
            text = _latex(show(value))
            return rf"{{\raggedright {text}\par}}\vspace{{-0.9\baselineskip}}" if kind[0] == "p" else text

        kinds = list(map(kind, range(len(self.header))))
        rows = [list(map(head, self.header)), *(list(map(cell, row, kinds)) for row in self.rows)]
        first, *body = (" & ".join(row) + r" \\" for row in rows)
        opening = (
            r"{\footnotesize\setlength{\tabcolsep}{2pt}%",
            rf"\begin{{tabular}}{{@{{}}{''.join(kinds)}@{{}}}}",
        )
        text = "\n".join([*opening, r"\hline", first, r"\hline", *body, r"\hline", r"\end{tabular}}", ""])
        note = "% Letters beyond Latin may need XeLaTeX or LuaLaTeX, and a font that has them.\n"
        return note + text if _BEYOND_LATIN.search(text) else text

    def html(self) -> str:
        def row(tag: str, cells: Sequence[Cell]) -> str:
            styles = ("right;white-space:nowrap" if self._numeric(at) else "left" for at in range(len(cells)))
            pairs = zip(styles, map(html.escape, map(show, cells)), strict=True)
            return "<tr>" + "".join(f'<{tag} style="text-align:{a}">{b}</{tag}>' for a, b in pairs) + "</tr>"

        body = "".join(row("td", each) for each in self.rows)
        return f'<table class="tex2jax_ignore mathjax_ignore">{row("th", self.header)}{body}</table>'

    def markdown(self) -> str:
        rows = [self.header, ["---"] * len(self.header), *self.rows]
        return "".join(
            "| " + " | ".join(_MARKUP.sub(r"\\\g<0>", show(cell)) for cell in row) + " |\n" for row in rows
        )
