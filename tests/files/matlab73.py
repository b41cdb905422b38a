"""Writes MATLAB 7.3 files, which are HDF5 behind a header of 512 bytes."""

import h5py
import numpy as np
from scipy import sparse


def save_mat73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        _fill(file, variables)
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def _fill(group, variables):
    for name, value in variables.items():
        if isinstance(value, dict):
            _fill(group.create_group(name), value)
            kind = "struct"
        elif isinstance(value, str):
            group[name], kind = np.array([[ord(char)] for char in value], np.uint16), "char"
        else:
            value = sparse.csc_array(value) if sparse.issparse(value) else np.atleast_2d(value)
            kind = {"bool": "logical", "float32": "single", "int16": "int16"}.get(value.dtype.name, "double")
            if sparse.issparse(value):
                group[f"{name}/data"] = _stored(value.data)
                group[f"{name}/ir"], group[f"{name}/jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
                group[name].attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            else:
                group.create_dataset(name, data=_stored(value.T), compression="gzip")
        group[name].attrs["MATLAB_class"] = np.bytes_(kind)


def _stored(values):
    if values.dtype.kind == "c":
        return np.rec.fromarrays([values.real, values.imag], names="real,imag")
    return values.astype(np.uint8) if values.dtype == bool else values
