"""Parity-check matrices in every form must give one code, whose words satisfy the matrix."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from support import ROOT, bench, counts

import duidd

Z = 16
BASE = np.array([[1, 5, 2, 0, -1, -1], [3, -1, 7, 0, 0, -1], [6, 4, 1, -1, 0, 0]])
H = np.block([[np.roll(np.eye(Z, dtype=int), shift, 1) * (shift >= 0) for shift in row] for row in BASE])


def scenario(path, n=96, **options):
    link = {"users": 1, "antennas": 1, "bits_per_symbol": 2, "subcarriers": n // 2, "data_symbols": 1}
    return link | {"channel": "awgn", "code": {"name": "alist", "path": path, **options}}


def errors(*arguments, **options):
    return counts(
        duidd.simulate(scenario(*arguments, **options), "lmmse ldpc:5", ebno=2, frames=300, fresh=True)
    )


def lines(rows, between=" "):
    return "".join(between.join(map(str, row)) + "\n" for row in rows)


def alist(matrix):
    columns, rows = ([np.flatnonzero(line) + 1 for line in side] for side in (matrix.T, matrix))
    degrees = [list(map(len, side)) for side in (columns, rows)]
    return lines([matrix.shape[::-1], map(max, degrees), *degrees, *columns, *rows])


def test_every_form_gives_the_same_errors():
    texts = {
        "plain.alist": alist(H),
        "rows-first.alist": alist(H.T),
        "header.qc": f"6 3 {Z}\n\n" + lines(BASE),
        "bare.txt": lines(BASE).replace("-1", "-"),
        "matlab.m": "B = [" + lines(BASE).replace("\n", ";\n") + "];",
        "dense.csv": lines(H, ","),
        "spreadsheet.csv": lines(H, ";"),
        "quoted.csv": lines([[f'"{bit}E+00"' for bit in row] for row in H], ","),
        "packed.txt": lines(H, ""),
    }
    for name, text in texts.items():
        Path(name).write_text(text)
    np.savetxt("floats.txt", H)
    np.save("dense.npy", H.astype(bool))
    scipy.sparse.save_npz("sparse.npz", scipy.sparse.csr_array(H))
    scipy.io.mmwrite("market.mtx", scipy.sparse.coo_array(H))
    scipy.io.savemat("sparse.mat", {"H": scipy.sparse.csc_array(H.astype(bool)), "G": H})
    scipy.io.savemat("base.mat", {"shifts": BASE, "Z": Z})
    with h5py.File("v73.mat", "w") as file:
        columns = scipy.sparse.csc_array(H)
        file.update({"H/data": columns.data, "H/ir": columns.indices, "H/jc": columns.indptr})
        file["H"].attrs["MATLAB_sparse"] = len(H)
    found = {path.name: errors(path)[0][:2] for path in Path().iterdir() if path.name != "small.toml"}
    assert found["plain.alist"][1] > 20
    assert found == dict.fromkeys(found, pytest.approx(found["plain.alist"], abs=1))
    assert bench(scenario("header.qc")).link.code.graph.lifting == Z


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("#N/A" + lines(H, ",")[1:], "line 1: '#N/A'"),
        (lines(BASE, ",").replace("-1", ""), "line 2: a cell is empty"),
    ],
    ids=["error", "empty"],
)
def test_a_spreadsheets_faulty_cell_gives_no_other_code(text, cause):
    Path("code.csv").write_text(text)
    with pytest.raises(duidd.InputError, match=cause):
        errors("code.csv")


@pytest.mark.parametrize("file", ["all.mat", "all.txt", "some.h5"])
def test_octaves_sparse_matrices(file):
    code = bench(scenario(ROOT / "tests/fixtures/octave" / file, 192, variable="checks")).link.code
    info = np.random.default_rng(0).integers(0, 2, (3, 96), np.uint8)
    assert np.array_equal(code.encode(info), np.tile(info, 2))


def test_punctured_columns():
    Path("code.qc").write_text(f"6 3 {Z}\n" + lines(BASE))
    Path("marked.qc").write_text(f"6 3 {Z}\n" + lines([*BASE, [0, 1, 1, 1, 1, 1]]))
    whole, short = (
        bench(each).link.code for each in (scenario("code.qc"), scenario("code.qc", 80, punctured="0-15"))
    )
    info = np.random.default_rng(0).integers(0, 2, (5, whole.k), np.uint8)
    assert not (whole.encode(info) @ H.T % 2).any()
    assert np.array_equal(short.encode(info), whole.encode(info)[:, Z:])
    assert errors("marked.qc", 80) == errors("code.qc", 80, punctured=list(range(Z)))
    assert (
        duidd.simulate(scenario("marked.qc", 80), "lmmse ldpc:20", ebno=9, frames=100).points[0].upper_bound
    )
    with pytest.raises(duidd.InputError, match="cannot be punctured"):
        errors("code.qc", 80, punctured="90-105")
