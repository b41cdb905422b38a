"""A sparse sensing matrix."""

import math
from typing import ClassVar

import torch
from torch import Tensor

from torchlr.core.memory import quick_empty
from torchlr.linalg.batches import pad_by_problem
from torchlr.linalg.entries import Entries, chunk_size
from torchlr.linalg.factors import Factors, Implicit, power
from torchlr.operators.base import LinearMap, Operator, ParameterMap
from torchlr.operators.sampling import Sampling
from torchlr.structures.base import Linear


def _unravelled(flat: Tensor, height: int, width: int) -> tuple[Tensor, Tensor]:
    """The rows and columns of row-major indices, in the narrower type that holds them and with no long temporary."""
    kind = torch.int32 if max(height, width) < 2**31 else torch.int64
    rows, cols = (quick_empty(flat, kind) for _ in range(2))
    for index, row, col in zip(*(part.split(chunk_size(flat, 8), -1) for part in (flat, rows, cols)), strict=True):
        quotient = index.div(width, rounding_mode="trunc")  # the same as floor for indices, and far quicker
        row.copy_(quotient)
        col.copy_(index.sub(quotient, alpha=width))
    return rows, cols


class Sparse(Operator):
    """Stored entry e reads X[rows[e], cols[e]] and adds it, times values[e], to measurement owner[e]."""

    tensors: ClassVar = {"values": 1}
    indices: ClassVar = ("owner", "rows", "cols")
    reads_entries = True

    def __init__(self, entries: Entries, shape: tuple[int, int], transposed: bool) -> None:
        self.shape, self.m = shape, entries.shape[-2]
        parts: tuple[Tensor, ...] = entries.rows.long(), entries.cols, entries.values
        if entries.owner is not None:
            batch = entries.shape[:-2]
            padded = pad_by_problem(entries.owner, math.prod(batch), *parts)[1:]
            parts = tuple(part.unflatten(0, batch) for part in padded)
        self.owner, flat, self.values = parts
        slow, fast = _unravelled(flat, *(shape[::-1] if transposed else shape))
        self.rows, self.cols = (fast, slow) if transposed else (slow, fast)

    @property
    def _reader(self) -> Sampling:
        return self.cached("reader", lambda: Sampling.of_checked(self.rows, self.cols, self.shape, self.traced))

    def _collect(self, read: Tensor) -> Tensor:
        """(B, ..., entries) to (B, ..., m)."""
        between = (slice(None), *[None] * (read.ndim - 2))
        terms = read * self.values[between]
        return terms.new_zeros(*terms.shape[:-1], self.m).scatter_add(-1, self.owner[between].expand_as(terms), terms)

    def _deal(self, v: Tensor) -> Tensor:
        """The adjoint of `_collect`."""
        between = (slice(None), *[None] * (v.ndim - 2))
        return v.gather(-1, self.owner[between].expand(*v.shape[:-1], -1)) * self.values[between].conj()

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        return self._collect(self._reader.apply(left, right))

    def back_project(self, v: Tensor) -> Implicit:
        return self._reader.back_project(self._deal(v))

    def half(self, side: int, fixed: Tensor) -> LinearMap:
        inner = self._reader.half(side, fixed)
        return LinearMap(lambda x: self._collect(inner.forward(x)), lambda v: inner.adjoint(self._deal(v)))

    def gradient_probe(self, like: Tensor) -> Tensor:
        return self.values.sum(-1, keepdim=True)

    def restrict(self, structure: Linear) -> ParameterMap:
        inner = self._reader.restrict(structure)
        return ParameterMap(lambda h: self._collect(inner.forward(h)), lambda v: inner.adjoint(self._deal(v)))

    def weight_sums(self, like: Tensor) -> Factors:
        values, rows, cols = torch.broadcast_tensors(self.values, self.rows, self.cols)
        sums = values.real.new_zeros(len(values), self.shape[0]), values.real.new_zeros(len(values), self.shape[1])
        size = chunk_size(values, 8)
        for part, *indices in zip(values.split(size, 1), rows.split(size, 1), cols.split(size, 1), strict=True):
            squares = power(part)
            for total, index in zip(sums, indices, strict=True):
                total.scatter_add_(1, index.long(), squares)
        return sums
