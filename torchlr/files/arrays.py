"""Read .npy, .npz, .mat and Matrix Market files, checking the sizes they claim before believing them."""

from __future__ import annotations

import math
from collections.abc import Collection
from pathlib import Path

import numpy as np
from scipy import sparse

from torchlr.core import storage
from torchlr.files.data import Array, check_sides
from torchlr.files.market import read_matrix_market
from torchlr.files.matlab import open_matlab

SUFFIXES = (".npy", ".npz", ".mat", ".mtx", ".mm")


def read_array_file(path: Path, suffix: str, variable: str | None, usual: Collection[str]) -> Array:
    """Read the array `variable`, or else the only one, or else the one with a `usual` name."""
    if suffix == ".npy":
        with path.open("rb") as stream:
            array = storage.read_array(stream, path.stat().st_size, str(path))
    elif suffix == ".npz":
        array = _read_npz(path, variable, usual)
    elif suffix == ".mat":
        array = _read_mat(path, variable, usual)
    else:
        array = read_matrix_market(path)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds {array.dtype} values, not numbers")
    if 0 in array.shape:
        raise ValueError(f"{path} holds an empty array, of shape {array.shape}")
    if not isinstance(array, np.ndarray):
        check_sides(path, array.shape, array.nnz)
    if array.dtype in (np.float32, np.float64, np.complex64, np.complex128):
        return array
    dtype = np.complex128 if array.dtype.kind == "c" else np.float64
    if isinstance(array, np.ndarray):
        return array.astype(dtype)
    # SciPy's astype would add up repeated entries, which are repeated measurements.
    return sparse.coo_array((array.data.astype(dtype), (array.row, array.col)), shape=array.shape)


def _choose(path: Path, names: list[str], variable: str | None, usual: Collection[str]) -> str:
    """The array to read. `variable` may name a struct, to choose among its fields."""
    if variable in names:
        return variable
    if not names:
        raise storage.FormatError(f"{path} holds no arrays")
    inside = [name for name in names if variable is None or name.startswith(f"{variable}.")]
    named = [name for name in inside if name in usual]
    fields = [name for name in inside if name.rpartition(".")[2] in usual]
    outside_structs = [name for name in inside if "." not in name]
    for likely in (inside, named, outside_structs, fields):
        if len(likely) == 1:
            return likely[0]
    problem = "holds several arrays:" if inside else f"has no array {variable!r}, only"
    names = inside or names
    raise storage.FormatError(f"{path} {problem} {', '.join(names)}. Choose one as {path}:{names[0]}")


def _read_npz(path: Path, variable: str | None, usual: Collection[str]) -> Array:
    # A matrix that is mostly holes packs as tightly as deflate allows.
    with storage.open_archive(path, "an .npz file", expansion=storage.MAX_EXPANSION) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if variable is None and {"format", "shape", "data"} <= set(names):
            return _saved_by_scipy(path, {name: storage.read_member(archive, name) for name in names})
        return storage.read_member(archive, _choose(path, names, variable, usual))


def _saved_by_scipy(path: Path, parts: dict[str, np.ndarray]) -> sparse.coo_array:
    """What `scipy.sparse.save_npz` writes. Its own loader would trust every size in the file."""
    shape, layout = tuple(parts["shape"].tolist()), parts["format"].astype(str).item()
    if layout == "coo":
        index = parts["coords"] if "coords" in parts else (parts["row"], parts["col"])
        return sparse.coo_array((parts["data"], tuple(index)), shape=shape)
    if layout not in ("csr", "csc"):
        raise storage.FormatError(f"{path} is a {layout} matrix: save it as coo, csr or csc")
    build = sparse.csr_array if layout == "csr" else sparse.csc_array
    matrix = build((parts["data"], parts["indices"], parts["indptr"]), shape=shape)
    matrix.check_format()
    return matrix.tocoo()


def _read_mat(path: Path, variable: str | None, usual: Collection[str]) -> Array:
    with open_matlab(path) as variables:
        # Scalars are settings, unless they are asked for.
        names = [
            name for name, item in variables.items() if name == variable or name in usual or math.prod(item.shape) > 1
        ]
        name = _choose(path, names, variable, usual)
        array = variables[name].read()
        # MATLAB cannot store a zero in a sparse matrix, so the SuiteSparse collection lists those entries apart.
        if name == "Problem.A" and "Problem.Zeros" in variables and not isinstance(array, np.ndarray):
            rows, cols = variables["Problem.Zeros"].read().nonzero()
            index = np.r_[array.row, rows], np.r_[array.col, cols]
            return sparse.coo_array((np.pad(array.data, (0, len(rows))), index), shape=array.shape)
        return array
