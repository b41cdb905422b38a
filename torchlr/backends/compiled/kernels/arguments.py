"""The bundles of flat arrays that the kernels take. An array with a step of 0 holds one value for all."""

from typing import Any, NamedTuple

import numpy as np

TILE = 16
"""The widest matrix that is held in registers."""


class Weights(NamedTuple):
    """The weight of an entry's squared error is a product of three: its own, its row's and its column's."""

    entries: np.ndarray
    entry_step: int
    rows: np.ndarray
    columns: np.ndarray
    line_step: int


class Matrix(NamedTuple):
    """A CSR matrix: a row's entries are `start[row] : start[row + 1]` of `columns` and of `scale * values`."""

    start: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    scale: Any
    weights: Weights | None


class Tables(NamedTuple):
    """The rows' factor, the columns' factor and the result, as tables with `rank` reals in a row.

    Each problem has `rows` rows. An empty `own` stands for zero.
    """

    own: np.ndarray
    other: np.ndarray
    out: np.ndarray
    rank: int
    rows: int


class RowPenalty(NamedTuple):
    """The term x^T (P + weight_sums[row] C + matrices[row]) x - 2 x^T linear[row] on each row x.

    Attributes:
        shared: a table that holds P and then C, for each problem.
        matrices: (rank, rank) for each row, or empty.
        linear: a table with a row for each problem if `linear_is_shared`, else for each row.
    """

    shared: np.ndarray
    weight_sums: np.ndarray
    matrices: np.ndarray
    linear: np.ndarray
    linear_is_shared: bool
