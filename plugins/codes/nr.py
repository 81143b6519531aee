import collections
import functools
from typing import Any

import numpy as np
import pydantic

from duidd import core
from duidd.core import InputError, LinkShape, TannerGraph
from duidd.plugins.codes import nr_tables
from duidd.plugins.codes.xor_program import XorCode, XorProgram

_LONGEST = 3 * 8448


class NrLdpc(XorCode):
    """The 5G LDPC code, with rate matching and the bit interleaver of TS 38.212."""

    name = "nr"

    class Options(core.Options):
        rate: float | None = pydantic.Field(
            None, description="k/n, such as 0.5 or '1/2'; 0.5 unless k is given"
        )
        k: int | None = pydantic.Field(None, description="information bits, in place of the rate")
        base_graph: int | None = pydantic.Field(
            None, ge=1, le=2, description="in place of the standard's choice"
        )

        @pydantic.model_validator(mode="after")
        def _one_of_them(self) -> Any:
            if self.rate is not None and self.k is not None:
                raise ValueError("give 'rate' or 'k', not both")
            if self.k is None and self.rate is None:
                self.__dict__["rate"] = 0.5
            return self

    def __init__(self, options: Any, link: LinkShape) -> None:
        super().__init__(options, link)
        self.k = round(min(max(options.rate, -1e3), 1e3) * link.n) if options.k is None else options.k
        if options.base_graph is None:
            _require_valid(self.k, link)
        elif not 12 <= self.k <= (most := nr_tables.INFO_COLUMNS[options.base_graph] * 384):
            raise InputError(f"base graph {options.base_graph} needs 12 ≤ k ≤ {most:,}, not {self.k:,}")
        graph = options.base_graph or nr_tables.base_graph_for(self.k, link.n)
        self.graph, self._base_graph = _construct(self.k, link.n, link.bits_per_symbol, graph), graph

    @functools.cached_property
    def program(self) -> XorProgram:  # type: ignore[override]
        """A graph with fewer rows needs just the first of the steps."""
        graph = self.graph
        targets, ends, sources = _parity_steps(
            self._base_graph, *nr_tables.lifting_for(self.k, self._base_graph)
        )
        steps = len(graph.rows) * graph.lifting
        info, sent = graph.info.astype(np.uint32), graph.sent.astype(np.uint32)
        return XorProgram(info, targets[:steps], ends[: steps + 1], sources[: ends[steps]], sent)


def _require_valid(k: int, link: LinkShape) -> None:
    n = link.n
    if nr_tables.is_valid(k, n):
        return
    problem = (
        f"the 5G code has no k = {k:,} at n = {n:,} (it needs 12 ≤ k ≤ 8,448 and a rate from 1/5 to 0.95, "
    )
    problem += "or from 1/3 on base graph 1)"
    if valid := [other for other in range(12, 8449) if nr_tables.is_valid(other, n)]:
        nearest = min(valid, key=lambda other: abs(other - k))
        raise InputError(f"{problem}; the nearest valid is k = {nearest} (rate = {nearest / n:.6g})")
    per_subcarrier = link.data_symbols * link.bits_per_symbol
    subcarriers = _LONGEST // per_subcarrier if n > _LONGEST else -(-13 // per_subcarrier)
    hint = f"the nearest valid is subcarriers = {subcarriers}" if subcarriers else "use fewer data_symbols"
    raise InputError(f"{problem}; n must be from 13 to {_LONGEST:,}: {hint}")


@functools.lru_cache(maxsize=128)
def _construct(k: int, n: int, bits_per_symbol: int, base_graph: int) -> TannerGraph:
    z, shift_set = nr_tables.lifting_for(k, base_graph)
    info_columns = nr_tables.INFO_COLUMNS[base_graph]
    first_parity = info_columns * z
    buffer = np.arange(2 * z, 2 * z + n)  # no punctured bits
    buffer[max(k - 2 * z, 0) :] += first_parity - max(k, 2 * z)  # and no fillers
    checks = max(int(buffer[-1]) + 1 - first_parity, nr_tables.CORE_ROWS * z)  # the rest guard unsent bits
    rows = nr_tables.base_rows(base_graph, z, shift_set)[: -(-checks // z)]
    if len(rows) * z < checks:
        raise InputError(f"base graph {base_graph} has no {n:,} bits to send at k = {k:,}; raise the rate")
    sent = buffer.reshape(bits_per_symbol, -1).T.ravel()
    return TannerGraph(
        rows, info_columns + len(rows), sent, np.arange(k), z, -checks % z, np.arange(k, first_parity)
    )


@functools.lru_cache(maxsize=64)
def _parity_steps(base_graph: int, z: int, shift_set: int) -> tuple[np.ndarray, ...]:
    """The encoder's `targets`, `ends` and `sources`, which many sizes of block share.

    All parity columns but the first cancel in the sum of the core rows. Then each row gives one more.
    """
    rows = nr_tables.base_rows(base_graph, z, shift_set)
    counts = collections.Counter(entry for row in rows[: nr_tables.CORE_ROWS] for entry in row)
    known, targets, sources = set(range(nr_tables.INFO_COLUMNS[base_graph])), [], []
    for row in [[entry for entry, times in counts.items() if times % 2], *rows]:
        columns, shifts = np.array(row).T
        new = np.array([column not in known for column in columns])
        if new.any():
            variables = columns * z + (np.arange(z)[:, None] + shifts) % z
            targets.append(variables[:, new].reshape(z))
            sources.append(variables[:, ~new])
            known |= set(columns)
    ends = np.append(0, np.repeat([each.shape[1] for each in sources], z).cumsum())
    tables = np.concatenate(targets), ends, np.concatenate(sources, axis=None)
    return tuple(table.astype(np.uint32) for table in tables)
