"""The plot and the two tables that `compare` and `sweep` write."""

from pathlib import Path
from typing import Any

from duidd.core.support.errors import InputError
from duidd.core.support.files import atomic
from duidd.core.support.files.formats import output_format
from duidd.studies.reports import plots, tables
from duidd.studies.reports.tables import Table
from duidd.studies.support.workspace import Workspace


class Outputs:
    """Their places are tried when it is made, before any work is spent."""

    def __init__(
        self, workspace: Workspace, command: str, plot: str, csv: str | Path | None, latex: str | Path | None
    ) -> None:
        """`plot` is a name in the command's new folder, where the tables go too unless they have paths."""
        folder = workspace.planned_folder(command)
        self._plot = folder / f"{plot}.png"
        self._tables: dict[Path, str] = {}  # each with the format that its name says
        for given, usual in ((csv, ".csv"), (latex, ".tex")):
            path = Path(given).expanduser() if given else folder / f"table{usual}"
            if path in self._tables:
                raise InputError(f"{path} cannot hold both tables; give csv and latex two names")
            self._tables[path] = output_format(path, *dict.fromkeys([usual, *tables.SUFFIXES]))
            if given:
                atomic.require_writable(path)

    def paths(self) -> tuple[str, str, str]:
        csv, latex = self._tables
        return str(self._plot), str(csv), str(latex)

    def write(self, result: Any, figure: Any, data: Table, paper: Table) -> None:
        """`data` is the table for programs, and `paper` the one for readers."""
        with atomic.keeping(result):
            for path, suffix in self._tables.items():
                atomic.write_text(path, (data if suffix in (".csv", ".tsv") else paper).written_as(suffix))
            plots.save(figure, self._plot)
