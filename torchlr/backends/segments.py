"""A sampled half-step's design matrix in plain PyTorch: gathered once, and multiplied as small dense blocks."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.linalg.entries import chunk_size, sort_by_row
from torchlr.linalg.factors import power

_LENGTHS = (2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128)  # of a segment; the one that costs least is taken
_OVERHEAD = 8  # entries; about what it costs to add a segment's sums to its row's
_MOST_KEPT = 2**28  # gathered elements that are kept through the steps of CG: 1 GB in float32


class Segments(NamedTuple):
    """The entries (rows, cols), each (B, m), sorted by row, with each row padded and cut into S segments of length L.

    Attributes:
        row: (S,) each segment's row, counted through the batch.
        source: (S, L) each entry's place in the flattened batch. Padding points one past the end.
        column: (S, L) the row of the other factor that it meets, likewise.
    """

    row: Tensor
    source: Tensor
    column: Tensor

    @classmethod
    def of(cls, rows: Tensor, cols: Tensor, shape: tuple[int, int]) -> "Segments":
        order, start = sort_by_row(rows, shape[0])
        entries = start.diff()
        costs = torch.stack([-(-entries // length).sum() * (length + _OVERHEAD) for length in _LENGTHS])
        length = _LENGTHS[int(costs.argmin())]
        counts = -(-entries // length)
        row = torch.repeat_interleave(counts)
        number = torch.arange(len(row), device=row.device) - (counts.cumsum(0) - counts)[row]
        place = (start[row] + length * number)[:, None] + torch.arange(length, device=row.device)
        source = pad(order, (0, 1), value=len(order))[torch.where(place < start[row + 1, None], place, len(order))]
        columns = cols + shape[1] * torch.arange(len(cols), device=cols.device)[:, None]
        index = pad(columns.flatten(), (0, 1), value=len(cols) * shape[1])[source]
        return cls(row=row, source=source, column=index.int() if len(cols) * shape[1] < 2**31 else index)


class SegmentedRows:
    """The measurements y (B, m) of entries times their weights (1 or B, m), in the order of their `segments`."""

    def __init__(self, segments: Segments, y: Tensor, weights: Tensor | None) -> None:
        def ordered(values: Tensor) -> Tensor:
            return pad(values.expand(y.shape).flatten(), (0, 1))[segments.source][..., None]

        self.segments, self.y = segments, ordered(y)
        self.weights = None if weights is None else ordered(weights)


class Design:
    """For each row, the weighted rows of `fixed` (B, n2, r) that it meets. `keep` holds them for repeated use."""

    def __init__(self, rows: SegmentedRows, fixed: Tensor, keep: bool) -> None:
        self._rows, self._table = rows, pad(fixed.flatten(0, 1), (0, 0, 0, 1))
        fits = rows.y.numel() * fixed.shape[-1] <= _MOST_KEPT
        self._kept = list(self._gather()) if keep and fits else None

    def _gather(self) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Some segments at a time: their rows (S,), blocks (S, L, r) and measurements (S, L, 1)."""
        (row, _, index), weights, rank = self._rows.segments, self._rows.weights, self._table.shape[1]
        size = chunk_size(self._table, rank * max(rank, index.shape[1]))
        for first in range(0, len(row), size):
            part = slice(first, first + size)
            blocks = self._table.index_select(0, index[part].flatten()).unflatten(0, (-1, index.shape[1]))
            yield row[part], blocks if weights is None else blocks * weights[part], self._rows.y[part]

    def _chunks(self) -> Iterable[tuple[Tensor, Tensor, Tensor]]:
        return self._gather() if self._kept is None else self._kept

    def equations(self, x: Tensor, with_matrices: bool) -> tuple[Tensor, Tensor, Tensor | None]:
        """At x (B, n, r): J^H e, the loss (B,), and if asked each row's J^H J (B, n, r, r)."""
        own = x.flatten(0, 1)[..., None]
        descent, loss = own.new_zeros(own.shape), own.real.new_zeros(len(own))
        matrices = own.new_zeros(len(own), x.shape[-1], x.shape[-1]) if with_matrices else None
        for row, blocks, y in self._chunks():
            error = torch.baddbmm(y, blocks, own.index_select(0, row), alpha=-1)
            descent.index_add_(0, row, blocks.mH @ error)
            loss.index_add_(0, row, power(error).sum((1, 2)))
            if matrices is not None:
                matrices.index_add_(0, row, blocks.mH @ blocks)
        total = loss.view(x.shape[:2]).sum(1, dtype=torch.float64)
        return descent.view(x.shape), total, None if matrices is None else matrices.unflatten(0, x.shape[:2])

    def normal(self, step: Tensor) -> Tensor:
        """J^H J step."""
        own = step.flatten(0, 1)[..., None]
        image = own.new_zeros(own.shape)
        for row, blocks, _ in self._chunks():
            image.index_add_(0, row, blocks.mH @ (blocks @ own.index_select(0, row)))
        return image.view(step.shape)
