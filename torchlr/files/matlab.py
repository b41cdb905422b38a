"""List and read the numeric arrays of a MATLAB file, those in structs included, as `name` or `struct.field`.

Versions 5 to 7 are parsed here, so that a struct's fields can be listed and every length is checked before it is
used. Version 4 goes to SciPy, and version 7.3, which is HDF5, to h5py.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
from scipy import sparse

from torchlr.core.extras import require
from torchlr.core.storage import MAX_EXPANSION, damage_reported
from torchlr.files.data import Array

# The codes of the MAT-file format: element types, array classes and the flags of an array.
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _SPARSE, _SINGLE, _NUMERIC = 2, 5, 7, range(6, 16)
_COMPLEX, _LOGICAL = 0x800, 0x200
_HDF5_CLASSES = {"double", "single", "logical"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_HEADER_BYTES = 128
# Enough of a compressed variable to hold its class, shape and name.
_PEEKED_BYTES = 1024


class Variable(NamedTuple):
    """An array that is listed, and is read only on demand."""

    shape: tuple[int, ...]
    read: Callable[[], Array]


@contextmanager
def open_matlab(path: Path) -> Iterator[dict[str, Variable]]:
    """The file's variables by name. Damage met inside the block becomes a FormatError that names the file."""
    with path.open("rb") as stream:
        header = stream.read(_HEADER_BYTES)
        stream.seek(0)
        if header[124:] in (b"\x00\x02IM", b"\x02\x00MI"):
            h5py = require("h5py", "reading MATLAB 7.3 files")
            expected = "a MATLAB file; if MATLAB opens it, save it again with -v7"
            with damage_reported(path, expected), h5py.File(stream, "r") as file:
                yield _hdf5_variables(file, path.stat().st_size)
            return
        with damage_reported(path, "a MATLAB file"):
            if 0 in header[:4]:
                yield _version4_variables(stream, path.stat().st_size)
            elif header[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
                yield _Version5("<" if header.endswith(b"IM") else ">").variables(memoryview(stream.read()))
            else:
                raise ValueError("its header names no version")


def _version4_variables(stream: IO[bytes], size: int) -> dict[str, Variable]:
    def read(name: str, shape: tuple[int, ...], kind: str) -> Array:
        if kind != "sparse" and math.prod(shape) > size:
            raise ValueError(f"it is too small to hold {name}, of shape {shape}")
        array = scipy.io.loadmat(stream, variable_names=[name])[name]
        return sparse.coo_array(array) if sparse.issparse(array) else np.ascontiguousarray(array)

    listed = [(name, tuple(map(int, shape)), kind) for name, shape, kind in scipy.io.whosmat(stream) if kind != "char"]
    return {name: Variable(shape, partial(read, name, shape, kind)) for name, shape, kind in listed}


class _Version5:
    """A file is a list of (type, size, bytes) elements. An array is an element that holds a list of its own."""

    def __init__(self, byte_order: str) -> None:
        self.order = byte_order

    def variables(self, data: memoryview) -> dict[str, Variable]:
        found: dict[str, Variable] = {}
        for kind, content in self._elements(data[_HEADER_BYTES:]):
            if kind == _COMPRESSED:
                top = memoryview(zlib.decompressobj().decompress(content[: 4 * _PEEKED_BYTES], _PEEKED_BYTES))[8:]
                found |= self._listed(top, partial(self._unpacked, content))
            elif kind == _MATRIX:
                found |= self._listed(content, content.toreadonly)
            else:
                raise ValueError(f"it holds an element of type {kind} in place of a variable")
        found.pop("", None)  # MATLAB's own workspace for function handles and objects
        return found

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at < len(data):
            kind, size = struct.unpack_from(f"{self.order}II", data, at)
            if kind >> 16:  # up to four bytes share eight with their tag
                yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
                at += 8
                continue
            if at + 8 + size > len(data):
                raise ValueError(f"an element of {size:,} bytes runs past the end")
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def _unpacked(self, content: memoryview) -> memoryview:
        return next(self._elements(memoryview(zlib.decompress(content))))[1]

    def _numbers(self, element: tuple[int, memoryview]) -> np.ndarray:
        if element[0] not in _DTYPES:
            raise ValueError(f"{element[0]} is not a type of number")
        return np.frombuffer(element[1], self.order + _DTYPES[element[0]])

    def _listed(self, top: memoryview, whole: Callable[[], memoryview], name: str = "") -> dict[str, Variable]:
        """The variables in one array, whose first bytes are `top`. A field has no `name` of its own."""
        if not len(top):
            return {}
        parts = self._elements(top)
        flags = int(self._numbers(next(parts))[0])
        if flags & 0xFF not in (_STRUCT, _SPARSE, *_NUMERIC):
            return {}
        shape = tuple(map(int, self._numbers(next(parts))))
        name = name or bytes(next(parts)[1]).decode("latin-1")
        if flags & 0xFF != _STRUCT:
            return {name: Variable(shape, lambda: self._array(flags, shape, list(self._elements(whole()))[3:]))}
        if math.prod(shape) != 1:
            return {}
        _, _, _, width, (_, names), *fields = self._elements(whole())
        step = int(self._numbers(width)[0])
        found: dict[str, Variable] = {}
        for k, (_, content) in enumerate(fields):
            field = bytes(names[k * step : (k + 1) * step]).partition(b"\0")[0].decode("latin-1")
            found |= self._listed(content, content.toreadonly, f"{name}.{field}")
        return found

    def _array(self, flags: int, shape: tuple[int, ...], parts: list[tuple[int, memoryview]]) -> Array:
        if flags & 0xFF != _SPARSE:
            return np.ascontiguousarray(self._values(flags, parts).reshape(shape, order="F"))
        rows, starts = self._numbers(parts[0]), self._numbers(parts[1])[: shape[1] + 1]
        # MATLAB tags the values of a sparse logical array as doubles, but writes a byte for each.
        in_bytes = flags & _LOGICAL and len(parts[2][1]) < 8 * int(starts[-1])
        values = self._values(flags, [(2, parts[2][1])] if in_bytes else parts[2:])
        return _by_columns(values, rows, starts, shape)

    def _values(self, flags: int, parts: list[tuple[int, memoryview]]) -> np.ndarray:
        """Whole numbers may be stored in a narrower type than their class."""
        real = self._numbers(parts[0]).astype(np.float32 if flags & 0xFF == _SINGLE else np.float64)
        return _complex(real, self._numbers(parts[1])) if flags & _COMPLEX else real


def _hdf5_variables(file: Any, size: int) -> dict[str, Variable]:
    def values(dataset: Any) -> np.ndarray:
        if dataset.external or dataset.is_virtual or dataset.nbytes > MAX_EXPANSION * size:
            raise ValueError(f"it does not hold all of {dataset.name}, of shape {dataset.shape[::-1]}")
        if any(dataset.dtype[part].kind not in "fiu" for part in dataset.dtype.names or ()) or dataset.dtype.hasobject:
            raise ValueError(f"{dataset.name} does not hold plain numbers")
        array = dataset[()].T  # HDF5 runs along rows, and MATLAB down columns
        return _complex(array["real"], array["imag"]) if array.dtype.names else np.ascontiguousarray(array)

    def sparse_values(group: Any, shape: tuple[int, int]) -> Array:
        if "data" not in group:
            return sparse.coo_array(shape)
        return _by_columns(values(group["data"]), values(group["ir"]), values(group["jc"]), shape)

    def visit(name: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
        if name.startswith("#") or kind not in _HDF5_CLASSES or "MATLAB_empty" in item.attrs:
            return
        if "MATLAB_sparse" in item.attrs:
            shape = np.asarray(item.attrs["MATLAB_sparse"]).item(), len(item["jc"]) - 1
            found[name.replace("/", ".")] = Variable(shape, partial(sparse_values, item, shape))
        else:
            found[name.replace("/", ".")] = Variable(item.shape[::-1], partial(values, item))

    found: dict[str, Variable] = {}
    file.visititems(visit)
    return found


def _complex(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    array = real.astype(np.result_type(real, np.complex64), order="C")
    array.imag = imag.reshape(real.shape)
    return array


def _by_columns(values: np.ndarray, rows: np.ndarray, starts: np.ndarray, shape: tuple[int, ...]) -> sparse.coo_array:
    """A matrix from compressed columns. MATLAB may keep room for more entries than `starts` counts."""
    count = int(starts[-1])
    lengths: np.ndarray = np.diff(starts.astype(np.int64))
    if starts[0] or len(lengths) != shape[1] or (lengths < 0).any() or count > min(len(values), len(rows)):
        raise ValueError("the columns of a sparse matrix do not match its entries")
    cols = np.repeat(np.arange(len(lengths)), lengths)
    return sparse.coo_array((values[:count], (rows[:count].astype(np.int64), cols)), shape=shape)
