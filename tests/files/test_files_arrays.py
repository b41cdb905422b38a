"""Array files in, every format out, and the sizes that are refused."""

import csv
import io

import numpy as np
import pytest
import scipy.io
from scipy import sparse

from torchlr.files import (
    Matrix,
    ReadOptions,
    read_array,
    read_matrix,
    read_series,
    write_matrix,
    write_series,
)

VALUES = np.random.default_rng(0).normal(size=(3, 4))
BANNER = "%%MatrixMarket matrix coordinate real general\n"
SYMMETRIC = "%%MatrixMarket matrix array real symmetric\n"


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet", ".npy", ".npz", ".mat", ".mtx"])
@pytest.mark.parametrize("values", [VALUES, VALUES + 1j / VALUES], ids=["real", "complex"])
def test_what_is_written_reads_back_exactly(tmp_path, suffix, values):
    path = tmp_path / f"out{suffix}"
    write_matrix(path, values, Matrix(values, ["x", "y", "z"], list("abcd")))
    np.testing.assert_array_equal(read_matrix(path).values, values)


def test_a_filled_table_keeps_its_labels_and_other_columns(tmp_path):
    text = "id,a,kind,b\n007,1.5,big,2\nNA,0.1,small,4\n"
    (tmp_path / "in.csv").write_text(text)
    with pytest.warns(UserWarning, match="'kind' left out"):
        table = read_matrix(tmp_path / "in.csv")
    write_matrix(tmp_path / "out.csv", table.values, table)
    assert (tmp_path / "out.csv").read_text() == text


@pytest.mark.parametrize(
    "text", ["month,x\n2024-01-31,1\n2024-02-29,2.5\n2024-03-29,3\n", "t,x\n0,1\n0.33,2\n0.67,0\n1,4\n"]
)
def test_a_series_keeps_its_own_times(tmp_path, text):
    (tmp_path / "in.csv").write_text(text)
    write_series(tmp_path / "out.csv", read_series(tmp_path / "in.csv"))
    assert (tmp_path / "out.csv").read_text() == text


def test_a_far_forecast_has_the_right_date(tmp_path):
    (tmp_path / "in.csv").write_text("day,x\n2000-01-01,1\n2000-01-02,2\n")
    series = read_series(tmp_path / "in.csv")
    assert series.axis.labels(series.axis.times(np.array([146097]))) == ["2400-01-01"]


def test_labels_never_run_as_formulas_and_read_back_unchanged(tmp_path):
    rows, cols = ["=1+1", "@SUM(A1)", "x;=2"], ["-2+3", "+x", "-5", "ok"]
    write_matrix(tmp_path / "out.csv", -abs(VALUES), Matrix(VALUES, rows, cols, "=name"))
    lines = (tmp_path / "out.csv").read_text().splitlines()
    cells = list(csv.reader(lines))
    assert cells[0] == ["'=name", "'-2+3", "'+x", "-5", "ok"]
    assert [row[0] for row in cells[1:3]] == ["'=1+1", "'@SUM(A1)"]
    assert lines[3].startswith('"x;=2",-')
    table = read_matrix(tmp_path / "out.csv")
    assert (table.row_labels, table.col_labels) == (rows, cols)


def test_matrix_market_keeps_zeros_and_repeats(tmp_path):
    (tmp_path / "a.mtx").write_text(BANNER.replace("real", "integer") + "% note\n2 3 3\n1 1 0\n2 3 4\n2 3 6")
    coo = read_matrix(tmp_path / "a.mtx").values
    assert (coo.shape, coo.row.tolist(), coo.col.tolist()) == ((2, 3), [0, 1, 1], [0, 2, 2])
    assert coo.data.tolist() == [0, 4, 6]


@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
def test_scipy_sparse_files(tmp_path, layout):
    matrix = sparse.coo_array(np.triu(VALUES)).asformat(layout)
    sparse.save_npz(tmp_path / "a.npz", matrix)
    scipy.io.savemat(tmp_path / "a.mat", {"S": matrix})
    for name in ("a.npz", "a.mat"):
        np.testing.assert_array_equal(read_array(tmp_path / name).toarray(), np.triu(VALUES))


def test_arrays_are_chosen_by_name_and_masked(tmp_path):
    path = tmp_path / "a.mat"
    scipy.io.savemat(path, {"data": VALUES, "seen": VALUES > 0, "rank": 2})
    with pytest.raises(ValueError, match=r"several arrays: data, seen.*a\.mat:data"):
        read_matrix(path)
    masked = read_matrix(f"{path}:data", mask=f"{path}:seen").values
    np.testing.assert_array_equal(masked, np.where(VALUES > 0, VALUES, np.nan))


def test_a_marker_value_is_missing(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[1], [-99], [3]], ">i2"))
    series = read_series(tmp_path / "a.npy", ReadOptions(missing=("-99",)))
    np.testing.assert_array_equal(series.values, [[1, np.nan, 3]])


def npy(shape, descr="<f8"):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": descr, "fortran_order": False, "shape": shape})
    return stream.getvalue() + bytes(64)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.npy", npy((10**6, 10**6)), "needs 8000000000000 bytes"),
        ("a.npy", npy((2, 2), "|O"), "pickled"),
        ("a.npy", npy((2, 2), "<U2"), "not numbers"),
        ("a.npy", npy((2, 2, 2)), "two axes"),
        ("a.npy", b"1,2\n", "not a NumPy array"),
        ("a.npz", b"PK\x03\x04", "cut short"),
        ("a.mat", b"1,2\n" * 50, "not a MATLAB file"),
        ("a.mat", b"MATLAB 7.3".ljust(124) + b"\x00\x02IM", "-v7"),
        ("a.mtx", f"{BANNER}1000000000 1000000000 1\n1 1 1\n".encode(), "over the limit of 1,000,000"),
        ("a.mtx", f"{BANNER}9 9 1000000000000\n1 1 1\n".encode(), "too small"),
        ("a.mtx", f"{BANNER}2 2 1\n3 1 1\n".encode(), "Line 3"),
        ("a.mtx", f"{BANNER}2 2 1\n1 1 1,5\n".encode(), "line 3: ','"),
        ("a.mtx", b"1 1 1\n", "header"),
        ("a.mtx", f"{SYMMETRIC}3 3\n1.000\n2.000\n3.000\n".encode(), "cut short.*with 3 entries.*hold 6"),
        ("a.mtx", f"{SYMMETRIC}2 2\n1\n2\n3\n4\n".encode(), "too many entries: 4"),
        ("a.mtx", f"{SYMMETRIC}2 600\n".encode() + b"1\n" * 1200, "2 x 600 is not square"),
        ("a.mtx", f"{SYMMETRIC}2 2\n1 2\n3\n".encode(), "line 3: 2 columns"),
        ("a.mtx", f"{BANNER}2 2 1\n1 2.0 7\n".encode(), "line 3: '2.0' is not an index"),
        ("a.mtx", f"{BANNER}2 2 2\n1 1 1\n\n1 2 7 8\n".encode(), "line 5: 4 columns"),
        ("a.mtx", f"{BANNER}2 2 1\n1 2 1.2.3\n".encode(), "'1.2.3' is not a valid real value"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_refused(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_matrix(tmp_path / name)


@pytest.mark.parametrize("mask", ["mask.npy", "mask.npz"])
def test_a_mask_keeps_repeats_and_makes_up_no_entry(tmp_path, mask):
    (tmp_path / "a.csv").write_text("row,col,value\na,x,1\na,x,3\na,y,4\nb,x,0\n")
    seen = np.array([[1, 0], [1, 1]])
    np.save(tmp_path / "mask.npy", seen)
    sparse.save_npz(tmp_path / "mask.npz", sparse.csr_array(seen))
    with pytest.warns(UserWarning, match="1 of them.*stay missing"):
        entries = read_matrix(tmp_path / "a.csv", mask=tmp_path / mask).entries()
    assert [part.tolist() for part in entries] == [[0, 0, 1], [0, 0, 0], [1, 3, 0]]


def test_a_repeated_sample_of_a_sparse_series_is_averaged(tmp_path):
    (tmp_path / "a.mtx").write_text(BANNER + "1 3 3\n1 1 1\n1 1 3\n1 3 5\n")
    np.testing.assert_array_equal(read_series(tmp_path / "a.mtx").values, [[2, np.nan, 5]])


@pytest.mark.parametrize("layout", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
def test_every_kind_of_matrix_market_file(tmp_path, layout, symmetry):
    X = VALUES[:, :3] + 1e-20j * VALUES[:, 1:]
    X = {"general": X, "symmetric": X + X.T, "skew-symmetric": (X - X.T).real, "hermitian": X + X.conj().T}[symmetry]
    scipy.io.mmwrite(tmp_path / "a.mtx", layout(X), symmetry=symmetry)
    np.testing.assert_array_equal(sparse.coo_array(read_array(tmp_path / "a.mtx")).toarray(), X)


@pytest.mark.parametrize("label", ["a\r=2+2", "a\n=2+2", "a\u2028=2+2"])
def test_a_line_break_in_a_label_starts_no_formula(tmp_path, label):
    write_matrix(tmp_path / "out.csv", np.ones((1, 2)), Matrix(VALUES, [label], ["x", "y"], "k"))
    assert (tmp_path / "out.csv").read_bytes().decode() == f'k,x,y\n"{label}",1,1\n'


def test_matrix_market_numbers_may_have_a_plus_sign(tmp_path):
    path = tmp_path / "signed.mtx"
    path.write_text("%%MatrixMarket matrix coordinate complex general\n2 2 2\n+1 1 +1.5\t+2e+1\n2 +2 -3 +.5\n")
    assert read_array(path).toarray().tolist() == [[1.5 + 20j, 0], [0, -3 + 0.5j]]
