"""Read the features of a matrix's rows or columns, and match them to its labels."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from scipy import sparse

from torchlr.files.data import Array, Matrix, ReadOptions
from torchlr.files.readers import holds_array, open_sheet, read_array
from torchlr.labelled.labels import Axis


def read_features(source: str | Path, matrix: Matrix, side: int, options: ReadOptions) -> Array:
    """One row of numbers for each row (`side` 0) or column of `matrix`.

    If the matrix has labels on that side, a table names one in its first column, and a matrix of triplets grows by
    the labels that only the table has. A column of text becomes a column of 0 and 1 for each of its values.
    """
    name, size = ("row", "column")[side], matrix.values.shape[side]
    labels = (matrix.row_labels, matrix.col_labels)[side]
    features, own = (read_array(source), None) if holds_array(source) else _read_table(source, options, bool(labels))
    features = features[:, None] if features.ndim == 1 else features
    if labels is None or own is None:
        if features.ndim != 2 or features.shape[0] != size:
            raise ValueError(f"{source} has shape {features.shape}, but needs a line for each of the {size} {name}s")
        return features
    order = Axis(name, len(own), own).find(labels, lambda _: f"--{name[:3]}-features", str(source))
    if not isinstance(matrix.values, np.ndarray):
        extra = np.setdiff1d(np.arange(len(own)), order)
        labels.extend(own[k] for k in extra)
        matrix.values.resize(
            (len(labels), matrix.values.shape[1]) if side == 0 else (matrix.values.shape[0], len(labels))
        )
        order = np.r_[order, extra]
    return features[order] if isinstance(features, np.ndarray) else sparse.coo_array(features.tocsr()[order])


def _read_table(source: str | Path, options: ReadOptions, labelled: bool) -> tuple[Array, list[str] | None]:
    sheet = open_sheet(source, options)
    sheet.drop_empty_rows(identified=True)
    columns = sheet.columns[labelled:]
    if not columns:
        raise ValueError(f"{source} has one column, and needs a column of labels and then the features")
    numeric = [j for j in columns if sheet.kind(j) == "number"]
    numbers = sheet.numbers(numeric) if numeric else np.empty((len(sheet), 0))
    for row, k in np.argwhere(np.isnan(numbers))[:1]:
        raise ValueError(f"{sheet.where(row)}, {sheet.title(numeric[k])}: a feature may not be missing. Fill it in")
    indicators = [
        sparse.coo_array((np.ones(len(sheet)), (np.arange(len(sheet)), sheet.labels(j)[0])))
        for j in columns
        if j not in numeric
    ]
    features = sparse.hstack([sparse.coo_array(numbers), *indicators], "coo") if indicators else numbers
    return features, sheet.cells(sheet.columns[0]) if labelled else None
