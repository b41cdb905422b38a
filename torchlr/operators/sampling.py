"""The operator that reads entries."""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torchlr.core.checks import as_index, as_shape, real_dtype
from torchlr.linalg.entries import Pattern, sample, take_rows, unsorted_products
from torchlr.linalg.factors import Factors, Implicit
from torchlr.operators.base import LinearMap, Operator, ParameterMap
from torchlr.structures.base import Linear


class Reader(Operator):
    """An operator that reads values as they are, each times a real weight. Weight 0 marks padding."""

    tensors: ClassVar = {"weights": 1}
    weights: Tensor | None = None

    def weigh(self, v: Tensor) -> Tensor:
        """`v` times the weights."""
        return v if self.weights is None else v * self.weights

    def weighted(self, weights: Tensor) -> "Reader":
        """The operator with its weights multiplied by these."""
        return self.replace(weights=self.weigh(weights).expand(-1, self.m))

    def gradient_probe(self, like: Tensor) -> Tensor | None:
        return self.weights

    def count(self, like: Tensor) -> Tensor:
        if self.weights is None:
            return super().count(like)
        return self.total((self.weights > 0).sum(-1).double().expand(len(like)))

    def prepared(self, batch: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Self:
        return super().prepared(batch, real_dtype(dtype), device)


class Sampling(Reader):
    """y_k = X[rows[k], cols[k]]. A repeated pair is a repeated measurement.

    Args:
        rows, cols: integer indices of shape (..., m). Leading dimensions give each problem its own entries.
        shape: (n1, n2).
    """

    indices: ClassVar = ("rows", "cols")
    reads_entries = True
    starts: tuple[Tensor | None, Tensor | None] = None, None
    """For a side by which one problem's entries are known to be sorted, where each of its rows begins."""

    def __init__(self, rows: Any, cols: Any, shape: tuple[int, int]) -> None:
        self.shape = as_shape(shape)
        self.rows, self.cols = as_index(rows, "rows", self.shape[0]), as_index(cols, "cols", self.shape[1])
        if self.rows.shape != self.cols.shape or self.rows.ndim == 0:
            raise ValueError(
                f"rows and cols must both have shape (..., m), but have shapes {tuple(self.rows.shape)} "
                f"and {tuple(self.cols.shape)}"
            )
        self.m = self.rows.shape[-1]

    @classmethod
    def of_checked(cls, rows: Tensor, cols: Tensor, shape: tuple[int, int], traced: bool = False) -> "Sampling":
        """From indices that are known to be in range."""
        operator = cls.__new__(cls)
        operator.rows, operator.cols, operator.shape, operator.m = rows, cols, shape, rows.shape[-1]
        operator.traced = traced
        return operator

    def index(self, side: int) -> Tensor:
        """Each entry's row (side 0) or column."""
        return self.cols if side else self.rows

    def pattern(self, side: int, problems: int) -> Pattern:
        """The entries sorted by `side`."""
        rows, cols = (self.index(s).expand(problems, -1) for s in (side, 1 - side))
        return self.cached((side, problems), lambda: Pattern(rows, cols, (self.shape[side], self.shape[1 - side])))

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        return self.weigh(sample(left, right, self.rows, self.cols))

    def dense_apply(self, matrix: Tensor) -> Tensor:
        return self.weigh(matrix[torch.arange(len(matrix), device=matrix.device)[:, None], self.rows, self.cols])

    def back_project(self, v: Tensor) -> Implicit:
        v = self.weigh(v)
        if self.traced:
            return unsorted_products(self.rows, self.cols, v, self.shape)
        return lambda side, other: self.pattern(side, len(v)).times(v, other.conj())

    def half(self, side: int, fixed: Tensor) -> LinearMap:
        general = super().half(side, fixed)
        if len(fixed) * self.m * fixed.shape[-1] > 2**22:
            return general
        gathered, ones = take_rows(fixed, self.index(1 - side)), fixed.new_ones(fixed.shape[-1])
        return general._replace(forward=lambda x: self.weigh((take_rows(x, self.index(side)) * gathered) @ ones))

    def restrict(self, structure: Linear) -> ParameterMap:
        positions = structure.positions(self.rows, self.cols)
        if positions is None:
            return super().restrict(structure)
        return ParameterMap.of_samples(positions, self.weights, structure.size)

    def weight_sums(self, like: Tensor) -> Factors:
        squares = like.real.new_ones(1, 1) if self.weights is None else self.weights.square()
        return self.tally(0, squares), self.tally(1, squares)

    def tally(self, side: int, values: Tensor) -> Tensor:
        """The sum of `values` (1 or B, 1 or m) over each row (side 0) or column."""
        index, values = torch.broadcast_tensors(self.index(side).long(), values)
        return self.total(values.new_zeros(len(values), self.shape[side]).scatter_add(1, index, values))
