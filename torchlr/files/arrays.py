"""Read .npy, .npz, .mat and Matrix Market files, checking the sizes they claim before believing them."""

from __future__ import annotations

import io
import re
import zlib
from collections.abc import Collection
from pathlib import Path
from typing import TypeAlias

import numpy as np
import scipy.io
from scipy import sparse

from torchlr.core import storage
from torchlr.files.data import length_limit
from torchlr.files.decoding import read_utf8

Array: TypeAlias = np.ndarray | sparse.coo_array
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
        array = _read_matrix_market(path)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds {array.dtype} values, not numbers")
    if 0 in array.shape:
        raise ValueError(f"{path} holds an empty array, of shape {array.shape}")
    if array.dtype in (np.float32, np.float64, np.complex64, np.complex128):
        return array
    dtype = np.complex128 if array.dtype.kind == "c" else np.float64
    if isinstance(array, np.ndarray):
        return array.astype(dtype)
    # SciPy's astype would add up repeated entries, which are repeated measurements.
    return sparse.coo_array((array.data.astype(dtype), (array.row, array.col)), shape=array.shape)


def _choose(path: Path, names: list[str], variable: str | None, usual: Collection[str]) -> str:
    if variable in names:
        return variable
    likely = names if len(names) == 1 else [name for name in names if name in usual]
    if variable is None and len(likely) == 1:
        return likely[0]
    if not names:
        raise ValueError(f"{path} holds no arrays")
    problem = f"has no array {variable!r}, only" if variable else "holds several arrays:"
    raise ValueError(f"{path} {problem} {', '.join(names)}. Choose one as {path}:{names[0]}")


def _check_shape(path: Path, shape: tuple[int, ...], held: int) -> None:
    if max(shape) > length_limit(held):
        raise storage.FormatError(
            f"{path} claims the shape {' x '.join(f'{side:,}' for side in shape)}, over the limit of "
            f"{length_limit(held):,} a side for {held:,} entries: correct its header"
        )


def _read_npz(path: Path, variable: str | None, usual: Collection[str]) -> Array:
    with storage.open_archive(path, "an .npz file") as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if variable is None and {"format", "shape", "data"} <= set(names):
            # What scipy.sparse.save_npz writes. Its own loader would trust every size in the file.
            parts = {name: storage.read_member(archive, name) for name in names}
            shape = tuple(parts["shape"].tolist())
            _check_shape(path, shape, parts["data"].size)
            layout = parts["format"].astype(str).item()
            if layout == "coo":
                index = parts["coords"] if "coords" in parts else (parts["row"], parts["col"])
                return sparse.coo_array((parts["data"], tuple(index)), shape=shape)
            if layout not in ("csr", "csc"):
                raise storage.FormatError(f"{path} is a {layout} matrix: save it as coo, csr or csc")
            build = sparse.csr_array if layout == "csr" else sparse.csc_array
            matrix = build((parts["data"], parts["indices"], parts["indptr"]), shape=shape)
            matrix.check_format()
            return matrix.tocoo()
    name = _choose(path, names, variable, usual)
    with storage.open_archive(path, "an .npz file") as archive:
        return storage.read_member(archive, name)


def _read_mat(path: Path, variable: str | None, usual: Collection[str]) -> Array:
    damage = (scipy.io.matlab.MatReadError, ValueError, TypeError, OSError, LookupError, zlib.error)
    with path.open("rb") as stream:
        try:
            listed = {name: (shape, kind) for name, shape, kind in scipy.io.whosmat(stream)}
        except NotImplementedError:
            raise ValueError(f"{path} is a version 7.3 file: save it again with save(..., '-v7')") from None
        except damage as error:
            raise ValueError(f"{path} is cut short, damaged or not a MATLAB file ({error})") from None
        numeric = [name for name, (_, kind) in listed.items() if kind not in ("char", "cell", "struct", "object")]
        large = [name for name in numeric if name in usual or np.prod(listed[name][0], dtype=float) > 1]
        name = _choose(path, numeric if variable else large, variable, usual)
        shape, kind = listed[name]
        if kind != "sparse" and np.prod(shape, dtype=float) > storage.MAX_EXPANSION * path.stat().st_size:
            raise ValueError(f"{path} is damaged: it is too small to hold {name}, of shape {shape}")
        try:
            array = scipy.io.loadmat(stream, variable_names=[name])[name]
            if sparse.issparse(array) and array.format == "csc":
                array.check_format()
        except damage as error:
            raise ValueError(f"{path} is cut short or damaged ({error})") from None
    if not sparse.issparse(array):
        return np.ascontiguousarray(array)
    _check_shape(path, array.shape, array.nnz)
    return sparse.coo_array(array)


def _read_matrix_market(path: Path) -> Array:
    data = read_utf8(path).lstrip()
    try:
        rows, cols, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(data))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path} has no valid Matrix Market header ({error})") from None
    if layout == "array":
        entries = rows * cols if symmetry == "general" else rows * (cols - 1) // 2
    if entries > len(data) // 2:
        raise ValueError(f"{path} is cut short or damaged: it is too small to hold {entries:,} entries")
    _check_shape(path, (rows, cols), entries)
    # SciPy stops reading a number at the first stray character, so 1,5 would become 1.
    comments = re.match(rb"(\s*%.*\n)*", data)
    start = comments.end() if comments else 0
    allowed = b"0123456789+- \t\n" + (b"" if field == "integer" else b".eEnNaAiIfF")
    if stray := data[start:].translate(None, allowed)[:1]:
        line = data.count(b"\n", 0, data.index(stray, start)) + 1
        raise ValueError(f"{path}, line {line}: {stray.decode('latin-1')!r} has no place in {field} entries")
    try:
        array = scipy.io.mmread(io.BytesIO(data if data.endswith(b"\n") else data + b"\n"))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path} is not valid Matrix Market: {error}") from None
    return sparse.coo_array(array) if sparse.issparse(array) else array
