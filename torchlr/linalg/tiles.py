"""A sparse pattern of weights as a few dense tiles, for sums over the pairs of entries that share a row."""

from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

_OVERHEAD = 2**15  # pairs that take as long as the calls on one more tile
_LARGEST = 2**16  # cells of a tile, so that its temporaries stay small


class Tile(NamedTuple):
    """Some `rows` of the matrix, the `cols` that they touch (ascending), and the weights (1 or B, rows, cols)."""

    rows: Tensor
    cols: Tensor
    weights: Tensor


class Tiling:
    """The rows of tall sparse matrices, in groups that touch few columns.

    Rows are grouped by their first column. In a banded pattern those of a group then lie within two bandwidths of
    each other, however the columns are numbered. A batch is tiled by the union of its patterns.

    Args:
        rows, cols: (1 or B, m) the entries.
        weights: (1 or B, m); repeats add up, and zero marks padding.
        shape: that of each matrix.
    """

    def __init__(self, rows: Tensor, cols: Tensor, weights: Tensor, shape: tuple[int, int]) -> None:
        from scipy.sparse import csr_matrix  # slow to import, and most solves never get here

        rows, cols, weights = torch.broadcast_tensors(rows, cols, weights)
        self._entries = rows.long(), cols.long(), weights
        seen = weights.numpy(force=True) > 0
        index = rows.numpy(force=True)[seen], cols.numpy(force=True)[seen]
        self._pattern = csr_matrix((np.ones(len(index[0]), bool), index), shape=shape)
        self._groups = _grouped(self._pattern)

    @cached_property
    def pairs(self) -> int:
        """The pairs of cells that share a row of a tile."""
        return sum(len(rows) * len(cols) ** 2 for rows, cols in self._groups)

    @cached_property
    def depth(self) -> int:
        """How many rows it takes to lead from one column to the farthest: a few unless the pattern is banded."""
        from scipy.sparse import csgraph

        start = int(self._pattern.indices[0]) if self._pattern.nnz else 0
        steps = csgraph.dijkstra(self._pattern.T @ self._pattern, indices=start, unweighted=True)
        return int(steps[np.isfinite(steps)].max())

    @cached_property
    def tiles(self) -> list[Tile]:
        """The tiles, with weights in double precision. An empty row is in none."""
        rows, cols, weights = self._entries
        # All the tiles' cells in one flat array: where each row starts, and each column's place in each tile.
        start, owner = np.zeros((2, self._pattern.shape[0]), np.int64)
        place = np.zeros((len(self._groups) + 1, self._pattern.shape[1]), np.int64)
        sizes = [len(group) * len(touched) for group, touched in self._groups]
        for number, ((group, touched), offset) in enumerate(zip(self._groups, np.cumsum([0, *sizes]), strict=False)):
            start[group], owner[group] = offset + len(touched) * np.arange(len(group)), number
            place[number, touched] = np.arange(len(touched))

        def put(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(rows.device, torch.int64)

        cells = weights.new_zeros(len(weights), sum(sizes) + 1, dtype=torch.float64)
        cells.scatter_add_(1, put(start)[rows] + put(place)[put(owner)[rows], cols], weights.double())
        return [
            Tile(rows=put(group), cols=put(touched), weights=part.unflatten(1, (len(group), -1)))
            for (group, touched), part in zip(self._groups, cells[:, :-1].split(sizes, 1), strict=True)
        ]


def _grouped(pattern: Any) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows and columns of each tile. Neighbouring groups are merged where that saves time."""
    pattern.sort_indices()
    filled = np.flatnonzero(np.diff(pattern.indptr))
    first = pattern.indices[pattern.indptr[filled]]
    order = first.argsort(kind="stable")
    filled, ordered = filled[order], pattern[filled[order]]
    edges = np.flatnonzero(np.diff(first[order], prepend=-1, append=-1))
    merged: list[tuple[np.ndarray, np.ndarray]] = []
    for begin, end in pairwise(edges):
        rows, cols = filled[begin:end], np.unique(ordered.indices[ordered.indptr[begin] : ordered.indptr[end]])
        if merged:
            last_rows, last_cols = merged[-1]
            union = np.union1d(last_cols, cols)
            apart = len(last_rows) * len(last_cols) ** 2 + len(rows) * len(cols) ** 2
            if (len(last_rows) + len(rows)) * len(union) ** 2 <= apart + _OVERHEAD:
                merged[-1] = np.concatenate([last_rows, rows]), union
                continue
        merged.append((rows, cols))
    return [
        (part, cols) for rows, cols in merged for part in np.array_split(rows, -(-len(rows) * len(cols) // _LARGEST))
    ]
