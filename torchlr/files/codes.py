"""Turn a long column of labels into codes: indices into its distinct values."""

from __future__ import annotations

import numpy as np
import pandas as pd


def code_integers(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whole numbers as codes into their sorted distinct values."""
    largest = numbers.max()
    if numbers.min() < 0 or largest > len(numbers):
        codes, distinct = pd.factorize(numbers, sort=True)
        return codes.astype(np.int32), distinct
    # A look-up table is several times faster than hashing.
    seen = np.zeros(largest + 1, bool)
    seen[numbers] = True
    return (np.cumsum(seen, dtype=np.int32) - 1)[numbers], np.flatnonzero(seen)


def code_strings(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    return codes.astype(np.int32), [cell if isinstance(cell, str) else "" for cell in distinct]


def code_bytes(cells: np.ndarray) -> tuple[np.ndarray, list[str]] | None:
    """Code cells of fixed width, eight bytes at a time. None if one fills the width, and so may be cut."""
    cells = np.ascontiguousarray(cells)
    if cells.view(np.uint8)[cells.itemsize - 1 :: cells.itemsize].any():
        return None
    first, *rest = cells.view(np.uint64).reshape(len(cells), -1).T
    codes, distinct = pd.factorize(first)
    for word in rest:
        if word.any():
            codes, distinct = pd.factorize(codes * len(cells) + pd.factorize(word)[0])
    example = np.empty(len(distinct), cells.dtype)
    example[codes] = cells
    return codes.astype(np.int32), [cell.decode() for cell in example.tolist()]
