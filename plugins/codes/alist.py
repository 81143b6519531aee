import functools
from pathlib import Path
from typing import Any

import numpy as np

from duidd import core
from duidd.core import Code, FilePath, InputError, LinkShape, TannerGraph, limits
from duidd.core.files.text import read_text
from duidd.plugins.codes.alist_format import parse_alist
from duidd.plugins.codes.kernels.xor_program import XorProgram

_MOST_ELIMINATION_BITS = 2**38  # a few seconds of XORs
_MOST_ENCODER_TERMS = 2**26


class Alist(Code):
    """Any parity-check matrix, from an alist file. Rows may be dependent and columns in any order."""

    name = "alist"

    class Options(core.Options):
        path: FilePath

    def __init__(self, options: Any, link: LinkShape) -> None:
        super().__init__(options, link)
        self.graph, self._program = _construct(read_text(options.path), str(options.path), link)
        self.k = len(self.graph.info)

    @classmethod
    def example_options(cls, folder: Path) -> dict[str, Any]:
        """A repetition code of the 192 bits that the checks' link holds."""
        columns, rows = (
            [str(bit % 96 + 1) for bit in range(192)],
            [f"{bit} {bit + 96}" for bit in range(1, 97)],
        )
        (folder / "example.alist").write_text(
            "\n".join(["192 96", "1 2", "1 " * 192, "2 " * 96, *columns, *rows])
        )
        return {"path": folder / "example.alist"}

    def encode(self, info_bits: np.ndarray) -> np.ndarray:
        return self._program.encode(info_bits)


def _require_fit(n: int, source: str, link: LinkShape) -> None:
    if n == link.n:
        return
    grids = [
        (bits, symbols, n // (bits * symbols))
        for bits in (2, 4, 6, 8)
        for symbols in range(1, limits.DATA_SYMBOLS + 1)
        if n % (bits * symbols) == 0 and n // (bits * symbols) <= limits.SUBCARRIERS
    ]
    problem = f"{source} has n = {n}, but subcarriers × data_symbols × bits_per_symbol = {link.n}"
    if not grids:
        raise InputError(
            f"{problem}, and no grid holds {n} bits; the nearest that fits is n = {n + 2 - n % 2}"
        )
    bits, symbols, subcarriers = min(
        grids, key=lambda grid: (abs(grid[0] - link.bits_per_symbol), abs(grid[1] - link.data_symbols))
    )
    raise InputError(
        f"{problem}; the nearest valid is subcarriers = {subcarriers}, data_symbols = {symbols}, "
        f"bits_per_symbol = {bits}"
    )


@functools.lru_cache(maxsize=4)
def _construct(text: str, source: str, link: LinkShape) -> tuple[TannerGraph, XorProgram]:
    n, rows = parse_alist(text, source)
    _require_fit(n, source, link)
    too_dense = InputError(f"{source} is over the limit for building an encoder; put its parity columns last")
    echelon: dict[int, int] = {}  # rows as bit masks, by their last column
    budget = _MOST_ELIMINATION_BITS
    for row in rows:
        mask = sum(1 << column for column in row)
        while mask and (last := mask.bit_length() - 1) in echelon:
            mask ^= echelon[last]
            budget -= last + 4096
        if budget < 0:
            raise too_dense
        if mask:
            echelon[last] = mask
    if not 0 < len(echelon) < n:
        raise InputError(
            f"{source} has rank {len(echelon)} and {n} columns; a code needs both data and parity"
        )
    if sum(mask.bit_count() for mask in echelon.values()) > _MOST_ENCODER_TERMS:
        raise too_dense

    def earlier_columns(last: int) -> np.ndarray:
        octets = np.frombuffer(echelon[last].to_bytes(last // 8 + 1, "little"), np.uint8)
        return np.flatnonzero(np.unpackbits(octets, bitorder="little"))[:-1].astype(np.uint32)

    parity, sent = sorted(echelon), np.arange(n)
    graph = TannerGraph([[(column, 0) for column in row] for row in rows], n, sent, np.delete(sent, parity))
    return graph, XorProgram(n, graph.info, parity, [earlier_columns(last) for last in parity], sent)
