"""Sampled entries sorted by row, and the threaded calls of the kernels on them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.kernels import threads

LARGEST_DIRECT = 16  # the widest normal matrix that fits in registers
_PADDING = 32  # the kernels read this far past the last index, to prefetch


def _array(tensor: Tensor) -> np.ndarray:
    """The tensor's reals, flat; complex numbers become pairs."""
    array = tensor.detach().resolve_conj().contiguous().numpy().reshape(-1)
    return array.view(array.real.dtype)


def huge_empty(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """A tensor on NumPy's memory, which comes in huge pages: random access then misses the TLB far less."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    with torch.inference_mode(False):  # it may be reused outside
        return torch.from_numpy(raw[-raw.ctypes.data % 64 :][:size]).view(dtype).view(shape)


def stride_for(width: int, dtype: torch.dtype) -> int:
    """The step between rows at which none straddles more cache lines than it must."""
    line = 64 // dtype.itemsize
    return 1 << (width - 1).bit_length() if width <= line else -(-width // line) * line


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
        keys, others = (_array(index) for index in (rows, cols))
        if problems > 1:
            offsets = np.arange(problems)[:, None]
            keys = (keys.reshape(len(rows), -1) + offsets * shape[0]).reshape(-1)
            others = (others.reshape(len(cols), -1) + offsets * shape[1]).reshape(-1)
        start = np.zeros(problems * shape[0] + 1, np.int64)
        kernels.count_keys(keys, start[1:])
        np.cumsum(start, out=start)
        index = np.zeros(len(keys) + _PADDING, np.int32 if parts * problems * shape[1] < 2**31 else np.int64)

        def in_order(source: Tensor) -> np.ndarray:
            flat = source.detach().resolve_conj().expand_as(values).contiguous().numpy().reshape(-1)
            ordered = np.empty_like(flat)
            kernels.place(keys, others, flat, start[:-1].copy(), index, ordered)
            return ordered

        ordered = in_order(values)
        ordered_weights = None if weights is None else in_order(weights)
        running = start if ordered_weights is None else np.append(0, ordered_weights.cumsum(dtype=np.float64))[start]
        self._energy = torch.from_numpy(np.diff(running).astype(ordered.real.dtype).reshape(self._shape))
        if self._is_complex:
            index, start = np.stack([2 * index, 2 * index + 1], -1).reshape(-1), 2 * start
            ordered_weights = None if ordered_weights is None else ordered_weights.repeat(2)
        self._entries = start, index, ordered.view(ordered.real.dtype), ordered_weights
        self._real = ordered.real.dtype.type
        self._table: Tensor | None = None  # the other factor, laid out for gathering
        # Many more jobs than threads, of equal work, even out skewed rows.
        work = start + 4 * np.arange(len(start))
        cuts = np.unique(np.searchsorted(work, np.linspace(0, work[-1], 16 * torch.get_num_threads() + 1)))
        self._jobs = list(zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True))

    def energy(self) -> Tensor:
        """The sum of each row's weights, (B, n)."""
        return self._energy

    def _run(
        self, kernel: Any, table: Tensor, before: tuple[Any, ...], after: tuple[Any, ...]
    ) -> tuple[Tensor, Tensor]:
        out, loss = huge_empty((*self._shape, table.shape[-1]), table.dtype), np.empty(self._shape, self._real)
        lanes = (0,) * (table.shape[-1] * (2 if self._is_complex else 1))
        if self._is_complex:
            table = torch.stack([table.conj(), 1j * table.conj()], -2)
        flat = torch.from_numpy(_array(table)).view(-1, len(lanes))
        if self._table is None or self._table.shape[1] != stride_for(len(lanes), flat.dtype):
            self._table = huge_empty((len(flat), stride_for(len(lanes), flat.dtype)), flat.dtype)
        self._table[:, : len(lanes)] = flat
        arguments = (
            lanes,
            *self._entries,
            _array(self._table),
            self._table.shape[1],
            *before,
            _array(out),
            loss.reshape(-1),
            *after,
        )
        threads.run(lambda first, last: kernel(first, last, *arguments), self._jobs)
        return out, torch.from_numpy(loss.sum(-1, dtype=np.float64))

    def _per_row(self, tensor: Tensor) -> tuple[np.ndarray, int]:
        """A (1 or B, 1 or n, r) tensor, flat, and its step from row to row."""
        if tensor.shape[:2] == (1, 1):
            return _array(tensor), 0
        flat = _array(tensor.expand(*self._shape, -1))
        return flat, len(flat) // (self._shape[0] * self._shape[1])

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
        inputs = _array(own), _array(shift), _array(self.energy()), *self._per_row(pull), self._shape[1]
        if shift.shape[-1] > LARGEST_DIRECT:
            settings = _array(shift.diagonal(dim1=-2, dim2=-1)), full, steps, float(tol)
            return self._run(self._kernels.solve_iterative, table, inputs, settings)
        inflation = 1 + 4 * shift.shape[-1] * torch.finfo(own.dtype).eps  # rows with too few entries stay put
        return self._run(self._kernels.solve_direct, table, inputs, (inflation,))

    def spread(
        self, own: Tensor, table: Tensor, data: float = 1, limit: Tensor | None = None, squared: bool = False
    ) -> tuple[Tensor, Tensor]:
        """E conj(table) for the weighted errors E = data * values - own table^T, and their sum of squares, (B,).

        The errors are clipped at `limit` (B,), and then squared if asked.
        """
        limits = np.array([np.inf] if limit is None else limit.numpy(), self._real)
        return self._run(self._kernels.spread, table, (*self._per_row(own), self._real(data), limits, squared), ())
