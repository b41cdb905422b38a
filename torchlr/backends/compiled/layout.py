"""Sampled entries sorted by row, and the threaded calls of the kernels on them."""

from __future__ import annotations

from functools import cache, partial
from threading import get_ident
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.backends.compiled import threads
from torchlr.backends.compiled.arrays import (
    as_table,
    empty_table,
    flat,
    lanes_for,
    real_width,
    reals_of,
    table_of,
)
from torchlr.backends.compiled.kernels.arguments import Matrix, RowPenalty, Tables, Weights
from torchlr.backends.compiled.sorting import Runs, chunks, index_type, order_of, sort_by
from torchlr.backends.misfit import Accuracy
from torchlr.backends.penalty import Penalty

_LARGEST_DIRECT = 16  # reals; a wider normal matrix does not fit in registers, and costs more than a few steps of CG
_STRIP = 64  # columns that `row_sums` takes at a time, so that few widths are compiled


def is_direct(factor: Tensor) -> bool:
    """Whether rows as wide as this factor's are solved exactly by default, not by CG."""
    return real_width(factor) <= _LARGEST_DIRECT


class RowLayout:
    """The entries of B matrices, as one block-diagonal CSR matrix.

    A complex entry is two real ones: its real and imaginary parts are inner products of the row, read as pairs, with
    conj(f) and i conj(f), where f is the column's factor. So one real kernel serves both.

    Attributes:
        entries: (B, n), how many of each row's weights are positive.
        weight_sums: (B, n), their sum.
        squares: (B, n), the sum of its values' weighted squares.
    """

    def __init__(self, matrix: Matrix, shape: tuple[int, int], is_complex: bool, jobs: list[tuple[int, int]]) -> None:
        from torchlr.backends.compiled.kernels import rows as kernels

        self._matrix, self._shape, self._is_complex, self._jobs = matrix, shape, is_complex, jobs
        self._kernels, self._real, self._nothing = kernels, matrix.values.dtype.type, matrix.values[:0]
        entries, squares = np.empty(shape, self._real), np.empty(shape, self._real)
        sums = entries, entries if matrix.weights is None else np.empty_like(entries), squares
        threads.run(kernels.add_up, [(*job, matrix, 1 + is_complex, *map(np.ravel, sums)) for job in jobs])
        self.entries, self.weight_sums, self.squares = map(torch.from_numpy, sums)

    @classmethod
    def of(
        cls,
        rows: Tensor | Runs,
        cols: Tensor | Runs,
        values: Tensor,
        *,
        scale: float,
        weights: Tensor | None,
        shape: tuple[int, int],
    ) -> RowLayout:
        """Sort the entries. Real ones of a single problem that are already in order are used in place.

        Args:
            rows, cols: (1 or B, m) indices.
            values: (B, m), to be multiplied by `scale`.
            weights: (1 or B, m) weights of the squared errors, or None.
        """
        problems, parts = len(values), 2 if values.is_complex() else 1
        start, index, ordered, each = sort_by(
            keys=_stacked(rows, problems, shape[0]),
            groups=problems * shape[0],
            index=_stacked(cols, problems, shape[1]),
            size=parts * problems * shape[1],
            values=values.detach().resolve_conj().contiguous().numpy().reshape(-1),
            weights=flat(values.real[:, :0] if weights is None else weights.to(values.real.dtype).expand_as(values)),
        )
        if values.is_complex():
            start = 2 * start.astype(index_type(2 * len(index) + 1))
            index, each = np.stack([2 * index, 2 * index + 1], -1).reshape(-1), each.repeat(2)
        matrix = Matrix(
            start=start,
            columns=index,
            values=ordered.view(each.dtype),
            scale=each.dtype.type(scale),
            weights=None if weights is None else _unit_weights(each.dtype)._replace(entries=each, entry_step=1),
        )
        return cls(matrix, (problems, shape[0]), values.is_complex(), threads.ranges(start))

    @staticmethod
    def order(rows: Tensor | Runs, shape: tuple[int, ...], n: int) -> np.ndarray:
        """For measurements of this `shape` (B, m) on n rows, the place among them of each entry of their layout."""
        return order_of(_stacked(rows, shape[0], n), shape[0] * n, shape[0] * shape[1])

    def _with_weights(self, **parts: Any) -> RowLayout:
        weights = (self._matrix.weights or _unit_weights(self._real))._replace(**parts)
        return RowLayout(self._matrix._replace(weights=weights), self._shape, self._is_complex, self._jobs)

    def weighted(self, roots: Tensor, order: np.ndarray) -> RowLayout:
        """The same entries, weighted by the squares of these (B, m) too, which `order` sorts."""
        given, each = flat(roots.to(self.squares)), np.empty(len(order), self._real)
        threads.run(self._kernels.take_squares, [(given, order[span], each[span]) for span in chunks(len(order))])
        each = each.repeat(2) if self._is_complex else each
        if self._matrix.weights is not None:
            each *= self._matrix.weights.entries
        return self._with_weights(entries=each, entry_step=1)

    def weighted_by_rows(self, rows: Tensor, cols: Tensor) -> RowLayout:
        """The same entries, each weighted by its row's and its column's element of these (B, n) too."""
        by_row, by_column = (flat(part.to(self.squares).expand(self._shape[0], -1)) for part in (rows, cols))
        by_column = by_column.repeat(2) if self._is_complex else by_column
        if (given := self._matrix.weights) is not None and given.line_step:
            by_row, by_column = by_row * given.rows, by_column * given.columns
        return self._with_weights(rows=by_row, columns=by_column, line_step=1)

    def _table(self, other: Tensor) -> np.ndarray:
        return table_of(_as_reals(other).expand(self._shape[0], -1, -1))

    def _tables(self, own: Tensor | None, other: Tensor, out: Tensor | None) -> Tables:
        return Tables(
            own=self._nothing if own is None else table_of(own),
            other=self._table(other),
            out=self._nothing if out is None else reals_of(out),
            rank=real_width(other),
            rows=self._shape[1],
        )

    def _new_table(self, like: Tensor) -> Tensor:
        return empty_table((*self._shape, like.shape[-1]), like.dtype)

    def _with_result(self, own: Tensor | None, other: Tensor) -> tuple[Tables, Tensor]:
        """The tables of a kernel whose result is as wide as `other`, and that result."""
        table = None if own is None else as_table(own)
        if own is not None and table is not None and table.data_ptr() != own.data_ptr():
            return self._tables(table, other, table), table  # a kernel reads a row before it writes it
        out = self._new_table(other)
        return self._tables(table, other, out), out

    def _run(self, kernel: Any, tables: Tables, *arguments: Any, workspace: Any = None) -> Tensor:
        """The rows' losses that a kernel writes, beside `tables.out`."""
        losses, lanes = np.empty(self._shape, self._real), lanes_for(tables.rank)

        @cache
        def work(thread: int) -> tuple[Any, ...]:
            return () if workspace is None else (workspace(len(lanes)),)

        def task(first: int, last: int) -> None:
            kernel(first, last, *work(get_ident()), lanes, self._matrix, tables, losses.reshape(-1), *arguments)

        threads.run(task, self._jobs)
        return torch.from_numpy(losses)

    def solve(self, own: Tensor, other: Tensor, penalty: Penalty, accuracy: Accuracy | None) -> tuple[Tensor, Tensor]:
        """Each row's ridge regression on `other`, from `own`; and the row's weighted squared error at `own`, (B, n).

        It is by CG, or exact if `accuracy` is None. Only the exact solve takes a matrix for each row in the penalty.
        """
        from torchlr.backends.compiled.kernels import direct, iterative, products

        (problems, n), rank = self._shape, own.shape[-1]
        precision, shared = penalty.precision, own.new_zeros(problems, 2, rank, rank)
        by_row = precision.shape[1] > 1
        if not by_row:
            shared[:, :1] = torch.diag_embed(precision) if precision.ndim == 3 else precision
        if penalty.mean_covariance is not None:
            shared[:, 1:] = penalty.mean_covariance
        shared, linear = _as_reals(shared), penalty.linear
        arrays = RowPenalty(
            shared=table_of(shared.flatten(1, 2)),
            weight_sums=flat(
                self.weight_sums if penalty.weight_sums is None else penalty.weight_sums.expand(problems, n, 1)
            ),
            matrices=flat(_as_reals(precision.to(own.dtype).expand(problems, -1, -1, -1))) if by_row else self._nothing,
            linear=table_of(linear.to(own.dtype).expand(problems, -1, -1)),
            linear_is_shared=linear.shape[1] == 1,
        )
        (tables, out), dtype = self._with_result(own, other), self._nothing.dtype
        if accuracy is not None:
            full = precision.ndim == 4 or penalty.mean_covariance is not None
            settings = arrays, table_of(shared.diagonal(dim1=2, dim2=3)), full, accuracy.steps, float(accuracy.tol)
            return out, self._run(iterative.solve, tables, *settings, workspace=partial(iterative.workspace, dtype))
        width, places = products.width_for(tables.rank), products.places(tables.rank)
        arguments = arrays, width, places, flat(self.squares), np.finfo(dtype).eps
        return out, self._run(direct.solve, tables, *arguments, workspace=partial(direct.workspace, dtype, len(places)))

    def residual_product(
        self,
        own: Tensor | None,
        other: Tensor,
        basis: Tensor | None = None,
        *,
        data: float = 1,
        limit: Tensor | None = None,
        squared: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """E conj(basis) for the weighted errors E = data * values - own other^T, and each row's loss, (B, n).

        The errors are clipped at `limit` (B,), and then squared if asked. An `own` of None is zero, and a `basis` of
        None is `other`.
        """
        if basis is None:
            tables, out = self._with_result(own, other)
            summed = tables.other, lanes_for(tables.rank), False
        else:
            out = self._new_table(basis)
            tables, summed = self._tables(own, other, out), (self._table(basis), lanes_for(real_width(basis)), True)
        limits = np.array([np.inf] if limit is None else limit.numpy(), self._real)
        return out, self._run(self._kernels.residual_product, tables, self._real(data), limits, squared, summed)

    def squared_errors(self, own: Tensor, other: Tensor) -> Tensor:
        """Of each row's weighted squared errors: their sum, that of their roots, and the largest; (3, B, n)."""
        tables, found = self._tables(own, other, None), np.empty((3, *self._shape), self._real)
        arguments = lanes_for(tables.rank), self._matrix, tables, *found.reshape(3, -1)
        threads.run(self._kernels.squared_errors, [(*job, *arguments) for job in self._jobs])
        return torch.from_numpy(found)

    def row_sums(self, other: Tensor) -> Tensor:
        """For each row, the weighted sum of the rows of `other` that it meets."""
        strips = []
        for strip in other.split(_STRIP, -1):
            tables, out = self._with_result(None, strip)
            self._run(self._kernels.row_sums, tables)
            strips.append(out)
        sums = torch.cat(strips, -1) if len(strips) > 1 else strips[0]
        return (sums / (1 + 1j)).conj().resolve_conj() if self._is_complex else sums  # both parts of an entry were 1


def predictions(left: Tensor, right: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """The entries (rows, cols), each (1 or B, m), of the real left @ right.mT."""
    from torchlr.backends.compiled.kernels.rows import predict

    tables = table_of(left), table_of(right)
    out = torch.from_numpy(np.empty((len(left), rows.shape[-1]), tables[0].dtype))  # NumPy asks for huge pages
    i, j = _stacked(rows, len(left), left.shape[1]), _stacked(cols, len(left), right.shape[1])
    lanes, reals = lanes_for(left.shape[2]), flat(out)
    threads.run(predict, [(lanes, *tables, i[span], j[span], reals[span]) for span in chunks(len(reals))])
    return out


def _stacked(index: Tensor | Runs, problems: int, size: int) -> np.ndarray | Runs:
    """Indices (1 or B, m) below `size` as those of one block-diagonal matrix."""
    if isinstance(index, Runs):
        return index
    return flat(index if problems == 1 else index + size * torch.arange(problems, device=index.device)[:, None])


def _unit_weights(dtype: Any) -> Weights:
    one = np.ones(1, dtype)
    return Weights(entries=one, entry_step=0, rows=one, columns=one, line_step=0)


def _as_reals(matrix: Tensor) -> Tensor:
    """The real (..., 2n, 2r) matrix that acts on pairs as a complex (..., n, r) one does on complex numbers."""
    if not matrix.is_complex():
        return matrix
    return torch.view_as_real(torch.stack([matrix.conj(), 1j * matrix.conj()], -2)).flatten(-2).flatten(-3, -2)
