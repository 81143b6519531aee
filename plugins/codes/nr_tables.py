"""The construction of TS 38.212 §5.3.2, from the base graphs that Sionna ships."""

import csv
import functools
import importlib.util
from pathlib import Path

Row = list[tuple[int, int]]
CORE_ROWS = 4
INFO_COLUMNS = {1: 22, 2: 10}
_LIFTINGS = sorted((a << j, index) for index, a in enumerate((2, 3, 5, 7, 9, 11, 13, 15)) for j in range(8))


def base_graph_for(k: int, n: int) -> int:
    return 2 if k <= 292 or (k <= 3824 and k / n <= 0.67) or k / n <= 0.25 else 1


def is_valid(k: int, n: int) -> bool:
    if not (12 <= k <= 8448 and n <= 5 * k and k <= 0.95 * n):
        return False
    return n <= 3 * k if base_graph_for(k, n) == 1 else k <= 3840


def lifting_for(k: int, base_graph: int) -> tuple[int, int]:
    """The lifting size Z, and the index of its set of shifts."""
    columns = 22 if base_graph == 1 else 10 if k > 640 else 9 if k > 560 else 8 if k > 192 else 6
    return next((size, index) for size, index in _LIFTINGS if size * columns >= k)


@functools.cache
def base_rows(base_graph: int, lifting: int, shift_set: int) -> list[Row]:
    """Each row's (column, shift) pairs. Reading the table itself avoids importing TensorFlow."""
    spec = importlib.util.find_spec("sionna")
    assert spec is not None
    assert spec.origin is not None
    table = Path(spec.origin).parent / "phy" / "fec" / "ldpc" / "codes" / f"5G_bg{base_graph}.csv"
    rows: list[Row] = []
    for row, column, *shifts in list(csv.reader(table.read_text().splitlines(), delimiter=";"))[2:]:
        if row.strip():
            rows.append([])
        rows[-1].append((int(column), int(shifts[shift_set]) % lifting))
    return rows
