"""One table as CSV, LaTeX or Markdown."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass

Cell = str | int | float | None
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
}


def show(cell: Cell) -> str:
    if isinstance(cell, str):
        return " ".join(cell.split())
    return "–" if cell is None else f"{cell:,}" if isinstance(cell, int) else f"{cell:.3g}"


def _spreadsheet(cell: Cell) -> Cell:
    """A leading apostrophe keeps text from being run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"[\t\r]|\s*[=+\-@]", cell) else cell


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]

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

    def latex(self) -> str:
        escapes = str.maketrans(_LATEX | {"–": "--"})
        head, *body = (
            " & ".join(show(cell).translate(escapes) for cell in row) + r" \\"
            for row in (self.header, *self.rows)
        )
        opening = rf"\begin{{tabular}}{{{'l' * len(self.header)}}}"
        return "\n".join([opening, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])

    def markdown(self) -> str:
        rows = [self.header, ["---"] * len(self.header), *self.rows]
        return "".join(
            "| " + " | ".join(re.sub(r"([|<*`\\])", r"\\\1", show(cell)) for cell in row) + " |\n"
            for row in rows
        )
