"""People's own files in and out: CSV and TSV, workbooks, Parquet, Matrix Market, .npy, .npz and .mat."""

from torchlr.files.data import FileNote, Matrix, ReadOptions, Series
from torchlr.files.readers import read_array, read_matrix, read_series
from torchlr.files.writers import write_entries, write_matrix, write_series
from torchlr.labelled.times import TimeAxis

__all__ = [
    "FileNote",
    "Matrix",
    "ReadOptions",
    "Series",
    "TimeAxis",
    "read_array",
    "read_matrix",
    "read_series",
    "write_entries",
    "write_matrix",
    "write_series",
]
