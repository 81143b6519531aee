"""Fitting a matrix's columns to the link's grid."""

import re
from typing import Any

from duidd.core import InputError, LinkShape
from duidd.core.support import limits
from duidd.core.support.files.numbers import list_items, read_list

LONGEST = limits.BLOCK_LENGTH


def parse_bits(value: Any) -> list[int] | None:
    """A list of bits, or ranges such as '0-15,40'."""
    bits: set[int] = set()
    for item in list_items(value):
        ends = re.fullmatch(r"(\d+)-(\d+)", str(item).strip())
        first, last = map(int, ends.groups()) if ends else read_list([item], whole=True) * 2
        if not 0 <= first <= last < LONGEST:
            raise ValueError("give bits counting from 0, or ranges such as 0-15 that hold both ends")
        bits.update(range(first, last + 1))
    return sorted(bits) or None


def require_fit(n: int, source: str, link: LinkShape) -> None:
    if n == link.n:
        return
    grids = [
        (bits, symbols, n // (bits * symbols))
        for bits in (2, 4, 6, 8)
        for symbols in range(1, limits.DATA_SYMBOLS + 1)
        if n % (bits * symbols) == 0 and n // (bits * symbols) <= limits.SUBCARRIERS
    ]
    problem = f"{source} has n = {n}, but subcarriers × data_symbols × bits_per_symbol = {link.n}"
    problem += f" (set code.punctured if {n - link.n} bits are not sent)" * (0 < n - link.n <= n // 4)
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
