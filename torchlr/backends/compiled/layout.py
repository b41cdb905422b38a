"""Sampled entries sorted by row, and the threaded calls of the kernels on them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.backends.compiled.arrays import empty_table, flat, rows_of, table_of
from torchlr.backends.compiled.sorting import Jobs, sort_by

_LARGEST_DIRECT = 16  # the widest normal matrix that fits in registers


def is_direct(factor: Tensor) -> bool:
    """Whether rows as wide as this factor's are solved exactly, not by CG."""
    return factor.shape[-1] * (2 if factor.is_complex() else 1) <= _LARGEST_DIRECT


class RowLayout:
    """The entries of B matrices, as one block-diagonal CSR matrix.

    A complex entry is two real ones: its real and imaginary parts are inner products of the row, read as pairs, with
    conj(f) and i conj(f), where f is the column's factor. So one real kernel serves both.

    Args:
        rows, cols: (1 or B, m) indices.
        values: (B, m).
        weights: (1 or B, m) weights of the squared errors, or None.
    """

    def __init__(self, rows: Tensor, cols: Tensor, values: Tensor, weights: Tensor | None, shape: tuple[int, int]):
        from torchlr.backends.compiled import rows as kernels

        self._kernels, problems = kernels, len(values)
        self._is_complex, self._shape = values.is_complex(), (problems, shape[0])
        parts = 2 if self._is_complex else 1
        keys, others = (flat(index) for index in (rows, cols))
        if problems > 1:
            offsets = np.arange(problems)[:, None]
            keys = (keys.reshape(len(rows), -1) + offsets * shape[0]).reshape(-1)
            others = (others.reshape(len(cols), -1) + offsets * shape[1]).reshape(-1)
        given = [values] if weights is None else [values, weights.expand_as(values)]
        columns = (part.detach().resolve_conj().contiguous().numpy().reshape(-1) for part in given)
        start, index, ordered, *rest = sort_by(keys, problems * shape[0], others, parts * problems * shape[1], *columns)
        ordered_weights = rest[0] if rest else None
        if self._is_complex:
            index, start = np.stack([2 * index, 2 * index + 1], -1).reshape(-1), 2 * start
            ordered_weights = None if ordered_weights is None else ordered_weights.repeat(2)
        self._entries = start, index, ordered.view(ordered.real.dtype), ordered_weights
        self._real = ordered.real.dtype.type
        weight_sums, self._squares = np.empty((2, len(start) - 1), self._real)
        kernels.add_up(start, *self._entries[2:], weight_sums, self._squares)
        self._weight_sums = torch.from_numpy(weight_sums.reshape(self._shape) / parts)
        self._jobs = Jobs(start)

    def weight_sums(self) -> Tensor:
        """The sum of each row's weights, (B, n)."""
        return self._weight_sums

    def _run(
        self, kernel: Any, table: Tensor, before: tuple[Any, ...], after: tuple[Any, ...]
    ) -> tuple[Tensor, Tensor]:
        out, loss = empty_table((*self._shape, table.shape[-1]), table.dtype), np.empty(self._shape, self._real)
        if self._is_complex:
            table = torch.view_as_real(torch.stack([table.conj(), 1j * table.conj()], -2)).flatten(3).flatten(1, 2)
        lanes, outputs = (0,) * table.shape[-1], (rows_of(out)[0], loss.reshape(-1))
        self._jobs.run(kernel, lanes, *self._entries, *table_of(table), *before, *outputs, *after)
        return out, torch.from_numpy(loss.sum(-1, dtype=np.float64))

    def _per_row(self, tensor: Tensor) -> tuple[np.ndarray, int]:
        """`rows_of` a (1 or B, 1 or n, r) tensor."""
        return (flat(tensor), 0) if tensor.shape[:2] == (1, 1) else rows_of(tensor.expand(*self._shape, -1))

    def solve(
        self, own: Tensor, table: Tensor, precision: Tensor, linear: Tensor, steps: int, tol: float
    ) -> tuple[Tensor, Tensor]:
        """Each row's ridge regression on `table`, from `own`; and the weighted squared error of `own`, (B,).

        `precision` is a diagonal (B, 1, r), or (B, 1, 2, r, r): a matrix, and one that the row's weight sum multiplies.
        """
        full = precision.ndim == 5
        if not full:
            precision = torch.diag_embed(torch.stack([precision, torch.zeros_like(precision)], 2)).to(own.dtype)
        if self._is_complex:  # each element becomes a 2 x 2 rotation
            precision = (
                torch.view_as_real(torch.stack([precision.conj(), 1j * precision.conj()], -2))
                .flatten(-2)
                .flatten(-3, -2)
            )
        inputs = *rows_of(own), flat(precision), flat(self.weight_sums()), *self._per_row(linear), self._shape[1]
        if not is_direct(own):
            settings = flat(precision.diagonal(dim1=-2, dim2=-1)), full, steps, float(tol)
            return self._run(self._kernels.solve_iterative, table, inputs, settings)
        return self._run(self._kernels.solve_direct, table, inputs, (self._squares, torch.finfo(own.dtype).eps))

    def residual_product(
        self, own: Tensor | None, table: Tensor, data: float = 1, limit: Tensor | None = None, squared: bool = False
    ) -> tuple[Tensor, Tensor]:
        """E conj(table) for the weighted errors E = data * values - own table^T, and their sum of squares, (B,).

        The errors are clipped at `limit` (B,), and then squared if asked. An `own` of None is zero.
        """
        limits = np.array([np.inf] if limit is None else limit.numpy(), self._real)
        rows = (limits, 0) if own is None else rows_of(own)
        return self._run(self._kernels.residual_product, table, (*rows, self._real(data), limits, squared), ())
