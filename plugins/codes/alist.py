import functools
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pydantic

from duidd import core
from duidd.core import FilePath, InputError, LinkShape, TannerGraph
from duidd.plugins.codes.lengths import LONGEST, parse_bits, require_fit
from duidd.plugins.codes.matrix_file import Matrix, read_matrix
from duidd.plugins.codes.xor_program import XorCode, XorProgram

_MOST_ELIMINATION_BITS = 2**38  # a few seconds of XORs
_MOST_ENCODER_TERMS = 2**26


class Alist(XorCode):
    """Any parity-check matrix: an alist, a quasi-cyclic base matrix, or a dense or sparse array.

    Rows may be dependent and columns in any order.
    """

    name = "alist"

    class Options(core.Options):
        path: FilePath
        variable: str | None = pydantic.Field(None, description="the matrix's name, if the file leaves doubt")
        lifting: int | None = pydantic.Field(None, ge=1, le=LONGEST, description="Z of a base matrix")
        punctured: tuple[int, ...] | None = pydantic.Field(
            None, description="bits that are not sent, counting from 0: a list, or ranges such as '0-15,40'"
        )

        @pydantic.field_validator("punctured", mode="before")
        @classmethod
        def _columns(cls, value: Any) -> Any:
            return None if value is None else parse_bits(value)

    def __init__(self, options: Any, link: LinkShape) -> None:
        super().__init__(options, link)
        matrix = read_matrix(
            options.path, options.variable, options.lifting, link.n + len(options.punctured or ())
        )
        matrix = replace(matrix, punctured=options.punctured or matrix.punctured)
        if max(matrix.punctured, default=0) >= matrix.n:
            raise InputError(
                f"{options.path} has the bits 0 to {matrix.n - 1}, so {max(matrix.punctured)} cannot be "
                "punctured"
            )
        require_fit(matrix.n - len(matrix.punctured), str(options.path), link)
        self.graph, self.program = _construct(matrix, str(options.path))
        self.k = len(self.graph.info)

    @classmethod
    def example_options(cls, folder: Path) -> dict[str, Any]:
        """A repetition code of the 192 bits that the checks' link holds."""
        np.save(folder / "example.npy", np.tile(np.eye(96, dtype=bool), 2))
        return {"path": folder / "example.npy"}


@functools.lru_cache(maxsize=4)
def _construct(matrix: Matrix, source: str) -> tuple[TannerGraph, XorProgram]:
    n, z = matrix.n, matrix.lifting
    rows = (
        [column * z + (check + shift) % z for column, shift in row]
        for row in matrix.rows
        for check in range(z)
    )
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

    parity, sent = sorted(echelon), np.delete(np.arange(n), list(matrix.punctured))
    graph = TannerGraph(matrix.rows, matrix.columns, sent, np.delete(np.arange(n), parity), z)
    return graph, XorProgram.of(graph, parity, [earlier_columns(last) for last in parity])
