"""Counts on disk, so that a simulation resumes and a longer one builds on a shorter.

A file's name is a digest that covers this code, so no other release ever reads it.
"""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core.support.files import atomic
from duidd.core.support.files.text import read_json
from duidd.core.support.progress import log
from duidd.core.support.provenance import digest
from duidd.studies.simulation.statistics import Counts


class Tally:
    """The counts of frames 0 … N − 1 of one point, for each N at which they were taken."""

    def __init__(self, folder: Path, task: dict[str, Any] | None) -> None:
        """With no `task`, the counts are kept in memory alone."""
        self._task, self._path = task, folder / f"{digest(task)}.json" if task else None
        self._prefixes = {0: Counts()}
        if self._path and self._path.is_file():
            try:
                stored = map(_read, read_json(self._path)["prefixes"])
                self._prefixes |= {counts.frames: counts for counts in stored}
            except (ValueError, LookupError, TypeError) as error:
                log.warning("counting this point afresh: %s", error)
        self.stored_frames = set(self._prefixes) - {0}  # the prefixes that an earlier command counted
        self.saved_at = time.perf_counter()

    def longest(self, most: int) -> Counts:
        return self._prefixes[max(frames for frames in self._prefixes if frames <= most)]

    def keep(self, counts: Counts, instead_of: Counts | None = None) -> None:
        if instead_of is not None:
            del self._prefixes[instead_of.frames]
        self._prefixes[counts.frames] = counts

    def save(self) -> None:
        self.saved_at = time.perf_counter()
        if self._path:
            prefixes = [_plain(counts) for frames, counts in sorted(self._prefixes.items()) if frames]
            try:
                atomic.write_text(self._path, json.dumps({"task": self._task, "prefixes": prefixes}))
            except OSError as error:
                log.warning("cannot store counts (%s); this point will not resume", error.strerror)
                self._path = None


def _plain(counts: Counts) -> dict[str, Any]:
    """The strata are stored as rows of a number and four counts, leaving out the empty ones."""
    used = np.flatnonzero(counts.strata.any(axis=0))
    table = vars(counts) | {"strata": np.vstack([used, counts.strata[:, used]]).T}
    return {name: np.asarray(value).tolist() for name, value in table.items()}


def _read(table: dict[str, Any]) -> Counts:
    rows = np.array(table.pop("strata"), np.int64).reshape(-1, 5)
    fields: dict[str, Any] = {
        name: np.array(each) if isinstance(each, list) else each for name, each in table.items()
    }
    counts = Counts(**fields)
    counts.strata[:, rows[:, 0]] = rows[:, 1:].T
    return counts
