"""Sampled entries sorted by row, and the threaded calls of the kernels on them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.kernels import threads
from torchlr.kernels.arrays import empty_table, flat, rows_of, table_of

LARGEST_DIRECT = 16  # the widest normal matrix that fits in registers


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
        from torchlr.kernels import rows as kernels

        self._kernels, problems = kernels, len(values)
        self._is_complex, self._shape = values.is_complex(), (problems, shape[0])
        parts = 2 if self._is_complex else 1
        keys, others = (flat(index) for index in (rows, cols))
        if problems > 1:
            offsets = np.arange(problems)[:, None]
            keys = (keys.reshape(len(rows), -1) + offsets * shape[0]).reshape(-1)
            others = (others.reshape(len(cols), -1) + offsets * shape[1]).reshape(-1)
        start = np.zeros(problems * shape[0] + 1, np.int64)
        kernels.count_keys(keys, start[1:])
        np.cumsum(start, out=start)
        index = np.zeros(len(keys) + kernels.FAR, np.int32 if parts * problems * shape[1] < 2**31 else np.int64)

        def in_order(source: Tensor) -> np.ndarray:
            given = source.detach().resolve_conj().expand_as(values).contiguous().numpy().reshape(-1)
            ordered = np.empty_like(given)
            kernels.place(keys, others, given, start[:-1].copy(), index, ordered)
            return ordered

        ordered = in_order(values)
        ordered_weights = None if weights is None else in_order(weights)
        if self._is_complex:
            index, start = np.stack([2 * index, 2 * index + 1], -1).reshape(-1), 2 * start
            ordered_weights = None if ordered_weights is None else ordered_weights.repeat(2)
        self._entries = start, index, ordered.view(ordered.real.dtype), ordered_weights
        self._real = ordered.real.dtype.type
        energy, self._squares = np.empty((2, len(start) - 1), self._real)
        kernels.add_up(start, *self._entries[2:], energy, self._squares)
        self._energy = torch.from_numpy(energy.reshape(self._shape) / parts)
        # Jobs are cut by work, which evens out skewed rows, and shrink, so that the threads finish together.
        work = start + 4 * np.arange(len(start))
        shares = 1 - np.linspace(1, 0, 8 * torch.get_num_threads() + 1) ** 3
        cuts = np.unique(np.searchsorted(work, shares * work[-1]))
        self._jobs = list(zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True))

    def energy(self) -> Tensor:
        """The sum of each row's weights, (B, n)."""
        return self._energy

    def _run(
        self, kernel: Any, table: Tensor, before: tuple[Any, ...], after: tuple[Any, ...]
    ) -> tuple[Tensor, Tensor]:
        out, loss = empty_table((*self._shape, table.shape[-1]), table.dtype), np.empty(self._shape, self._real)
        if self._is_complex:
            table = torch.view_as_real(torch.stack([table.conj(), 1j * table.conj()], -2)).flatten(3).flatten(1, 2)
        lanes, outputs = (0,) * table.shape[-1], (rows_of(out)[0], loss.reshape(-1))
        arguments = lanes, *self._entries, *table_of(table), *before, *outputs, *after
        threads.run(kernel, [(*job, *arguments) for job in self._jobs])
        return out, torch.from_numpy(loss.sum(-1, dtype=np.float64))

    def _per_row(self, tensor: Tensor) -> tuple[np.ndarray, int]:
        """`rows_of` a (1 or B, 1 or n, r) tensor."""
        return (flat(tensor), 0) if tensor.shape[:2] == (1, 1) else rows_of(tensor.expand(*self._shape, -1))

    def solve(
        self, own: Tensor, table: Tensor, shift: Tensor, pull: Tensor, steps: int, tol: float
    ) -> tuple[Tensor, Tensor]:
        """Each row's ridge regression on `table`, from `own`; and the weighted squared error of `own`, (B,).

        `shift` is a diagonal (B, 1, r), or (B, 1, 2, r, r): a matrix, and one to be multiplied by the row's energy.
        """
        full = shift.ndim == 5
        if not full:
            shift = torch.diag_embed(torch.stack([shift, torch.zeros_like(shift)], 2)).to(own.dtype)
        if self._is_complex:  # each element becomes a 2 x 2 rotation
            shift = torch.view_as_real(torch.stack([shift.conj(), 1j * shift.conj()], -2)).flatten(-2).flatten(-3, -2)
        inputs = *rows_of(own), flat(shift), flat(self.energy()), *self._per_row(pull), self._shape[1]
        if shift.shape[-1] > LARGEST_DIRECT:
            settings = flat(shift.diagonal(dim1=-2, dim2=-1)), full, steps, float(tol)
            return self._run(self._kernels.solve_iterative, table, inputs, settings)
        return self._run(self._kernels.solve_direct, table, inputs, (self._squares, torch.finfo(own.dtype).eps))

    def spread(
        self, own: Tensor | None, table: Tensor, data: float = 1, limit: Tensor | None = None, squared: bool = False
    ) -> tuple[Tensor, Tensor]:
        """E conj(table) for the weighted errors E = data * values - own table^T, and their sum of squares, (B,).

        The errors are clipped at `limit` (B,), and then squared if asked. An `own` of None is zero.
        """
        limits = np.array([np.inf] if limit is None else limit.numpy(), self._real)
        rows = (limits, 0) if own is None else rows_of(own)
        return self._run(self._kernels.spread, table, (*rows, self._real(data), limits, squared), ())
