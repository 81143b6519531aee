"""What OpenAirInterface's data recorder writes: for each slot, the allocation's grid as a SigMF recording.

The grid is what the receiver has extracted (`nr_ulsch_extract_rbs`), so it lacks the DMRS: a DMRS symbol
holds its data elements at the start, if any, and then zeros. The pilots as they were received are put back
from two other recordings of the slot, as the raw channel estimate times the pilots that were sent.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from duidd.core import Grids, InputError, LogRow, Request, SlotTime
from duidd.plugins.formats.files.sigmf import Stream, captured_at, streams_of

_SYMBOLS = 14
_NAME = re.compile(r"(.*)-rec-(\d+)-.*")  # what it holds, and its slot's record
_RECEIVED, _ESTIMATE, _PILOTS = "rx-fd-data", "raw-ce-fd-data", "tx-pilots-fd-data"
_CDM_GROUPS = "dmrs.num_cdm_groups_without_data"  # stated for the grids that lack their pilots
_COLUMNS = {
    "frame": "sfn",
    "slot": "slot",
    "cell_id": "cell",
    "rnti": "n_rnti",
    "pusch:start_prb": "n_start_bwp",
    "pusch:num_prb": "n_size_bwp",
    "pusch:start_ofdm_symbol": "StartSymbolIndex",
    "pusch:num_ofdm_symbols": "NrOfSymbols",
    "pusch:mcs": "tb.mcs_index",
    "pusch:mcs_table_index": "mcsTable",
    "pusch:num_layer": "num_layers",
    "pusch:transform_precoding": "transform_precoding",
    "pusch_dmrs:ofdm_symbol_idx": "dmrs.symbols",
    "pusch_dmrs:antennna_port": "dmrs.dmrs_port_set",  # so it is spelled
}


def holds_grids(path: Path) -> bool:
    return any("serialization:scheme" in stream.captures[0] for stream in streams_of(path))


def _content(stream: Stream) -> str:
    return named[1] if (named := _NAME.fullmatch(stream.label.name)) else _RECEIVED


def _record(stream: Stream) -> tuple[Any, ...]:
    """What the recordings of one slot have in common."""
    named = _NAME.fullmatch(stream.label.name)
    return stream.label.parent, named and named[2], stream.content["global"].get("core:collection")


def _described(stream: Stream) -> dict[str, Any]:
    try:
        return dict(
            stream.content["annotations"][0]["system_components:transmitter"][0]["signal:detail"]["5gnr"]
        )
    except (LookupError, TypeError):
        return {}


def _values(stream: Stream) -> np.ndarray:
    """[antenna, symbol, subcarrier]."""
    samples, capture = stream.open(), stream.captures[0]
    try:
        scheme, (subcarriers, symbols) = capture["serialization:scheme"], capture["serialization:counts"]
        if scheme != ["subcarriers", "ofdm_symbols"] or symbols > _SYMBOLS or subcarriers % 12:
            raise ValueError
        return samples.read(0, samples.length).reshape(samples.antennas, symbols, subcarriers)
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{stream.label}: its {samples.length:,} values are not the resource grid of subcarriers and "
            "ofdm_symbols that serialization:scheme and serialization:counts must describe"
        ) from None


class Records(Grids):
    """Where they describe their grants, each allocation is put in its place in the carrier."""

    def __init__(self, request: Request) -> None:
        given = {each.label: each for path in request.paths for each in streams_of(path)}
        self._slots = [each for each in given.values() if _content(each) == _RECEIVED]
        if not self._slots:
            raise InputError(f"{request.paths[0]} holds no received grid; give the files {_RECEIVED}-…")
        self._beside = {
            (_content(each), _record(each)): each for each in [*given.values(), *self._near(given)]
        }
        self._symbols, first = request.symbols, _values(self._slots[0])
        self._details, width = list(map(_described, self._slots)), first.shape[2]
        if all(_COLUMNS.keys() - {"pusch_dmrs:antennna_port"} <= each.keys() for each in self._details):
            self.grants = [LogRow(row + 1, self._grant(row)) for row in range(len(self._slots))]
            self.times = [SlotTime(*map(row.cells.get, ("slot", "sfn", "time_s"))) for row in self.grants]  # type: ignore[arg-type]
            self.spacing_hz = self._details[0].get("subcarrier_spacing")
            if all(_CDM_GROUPS in row.cells for row in self.grants):
                self.n0 = np.array([self._noise(row) for row in range(len(self._slots))])
            ends = [each["pusch:start_prb"] + each["pusch:num_prb"] for each in self._details]
            width = 12 * max(request.resource_blocks or 0, *ends)
        files = [path for each in self._beside.values() for path in each.files()]
        super().__init__(request.paths[0], len(self._slots), len(first), width, files)

    def _near(self, given: dict[Path, Stream]) -> Iterator[Stream]:
        """The estimates and the pilots of slots whose received grid was named alone."""
        known = {(_content(each), _record(each)) for each in given.values()}
        for folder, number, collection in map(_record, self._slots):
            for content in (
                each for each in (_ESTIMATE, _PILOTS) if (each, (folder, number, collection)) not in known
            ):
                for path in folder.glob(f"{content}-rec-{number}-*.sigmf-meta"):
                    yield from streams_of(path)

    def _grant(self, row: int) -> dict[str, Any]:
        detail, time = self._details[row], captured_at(self._slots[row].captures[0])
        cells = {column: detail.get(key) for key, column in _COLUMNS.items()}
        cells["dmrs.config_type"] = str(detail.get("pusch_dmrs:resource_map_config", ""))[-1:]
        pilots = self._in_slot(self._slots[row], row)[:, cells["dmrs.symbols"]]
        if _lacks_pilots(pilots):  # the description does not say whether these symbols carry data
            cells[_CDM_GROUPS] = 1 if pilots.any() else 2
        return cells | {"time_s": time and time[0].timestamp()}

    def _in_slot(self, stream: Stream, row: int) -> np.ndarray:
        """With all 14 symbols. Rows count from the slot's start if those before the allocation are empty."""
        values = _values(stream)
        start = self._details[row].get("pusch:start_ofdm_symbol", self._symbols.start)
        start = min(start * bool(values[:, :start].any()), _SYMBOLS - values.shape[1])
        return np.pad(values, ((0, 0), (start, _SYMBOLS - start - values.shape[1]), (0, 0)))

    def grid(self, row: int) -> np.ndarray:
        stream, detail = self._slots[row], self._details[row]
        grid = self._in_slot(stream, row)
        if not self.grants:
            return grid
        symbols, first = detail["pusch_dmrs:ofdm_symbol_idx"], 12 * detail["pusch:start_prb"]
        if _lacks_pilots(extracted := grid[:, symbols]):
            estimate, sent = (self._other(content, row)[:, symbols] for content in (_ESTIMATE, _PILOTS))
            comb = detail.get("pusch_dmrs:antennna_port", 0) // 2 % 2
            whole = np.empty_like(extracted)
            whole[..., comb::2] = estimate[..., comb::2] * np.exp(1j * np.angle(sent[..., ::2]))
            whole[..., 1 - comb :: 2] = extracted[..., : grid.shape[2] // 2]
            grid[:, symbols] = whole
        return np.pad(grid, ((0, 0), (0, 0), (first, self.subcarriers - first - grid.shape[2])))

    def _noise(self, row: int) -> float:
        """The pilots that are put back hold too little of it. So it is taken from the estimate's roughness.

        Each value is a mean of two pilots, and a second difference has 6 times its noise: 3·N0 in all.
        """
        estimate = self._other(_ESTIMATE, row)[:, self._details[row]["pusch_dmrs:ofdm_symbol_idx"]]
        pairs = estimate[..., ::4] + estimate[..., 1::4]  # on whichever comb
        turn = np.exp(1j * np.angle(np.vdot(pairs[..., :-1], pairs[..., 1:])))  # by the channel's mean delay
        return float(
            np.mean(np.abs(pairs[..., 2:] / turn - 2 * pairs[..., 1:-1] + pairs[..., :-2] * turn) ** 2) / 3
        )

    def _other(self, content: str, row: int) -> np.ndarray:
        stream = self._slots[row]
        other = self._beside.get((content, _record(stream)))
        if not other or not (values := self._in_slot(other, row)).any():
            raise InputError(
                f"{stream.label} lacks its DMRS, which needs {_ESTIMATE}-… and {_PILOTS}-… of that record: "
                "record GNB_PHY_UL_FD_CHAN_EST_DMRS_POS and GNB_PHY_UL_FD_DMRS, with a DMRS of type 1"
            )
        return values


def _lacks_pilots(dmrs_symbols: np.ndarray) -> bool:
    return not dmrs_symbols[..., 2 * dmrs_symbols.shape[2] // 3 :].any()
