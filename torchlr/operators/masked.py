"""The operator of a table that is kept dense, with a weight of zero on its holes."""

import torch
from torch import Tensor

from torchlr.linalg.factors import Implicit, transposed
from torchlr.operators.base import LinearMap, Operator
from torchlr.operators.sampling import Sampling

_LEAST_SHARE = 1 / 8  # of the cells; above it, matrix products over all of them beat gathering the entries
_FEW_CELLS = 2**12  # a table this small costs less than the bookkeeping of a list, however empty it is
_MOST_CELLS = 2**22  # passes over a larger table wait for the memory, and the kernels for lists overtake them


def suits_table(shape: tuple[int, ...], entries: float) -> bool:
    """Whether a problem with about this many entries is solved faster as a dense table than as a list."""
    cells = shape[0] * shape[1]
    return cells <= _FEW_CELLS or (cells <= _MOST_CELLS and entries >= _LEAST_SHARE * cells)


def every_cell(shape: tuple[int, ...], device: torch.device) -> tuple[Tensor, ...]:
    """The `rows` and `cols` (1, n1 * n2) of a `Masked` table."""
    rows, cols = (torch.arange(n, device=device) for n in shape)
    return tuple(index.reshape(1, -1) for index in torch.broadcast_tensors(rows[:, None], cols))


class Masked(Sampling):
    """Reads every cell of X in row-major order, times `weights` (1 or B, n1 * n2). Holes count as padding."""

    weights: Tensor

    def table(self, v: Tensor) -> Tensor:
        """Measurements (1 or B, m) as a matrix."""
        return v.reshape(len(v), *self.shape)

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        return self.dense_apply(left @ right.mT)

    def dense_apply(self, matrix: Tensor) -> Tensor:
        return matrix.flatten(1) * self.weights

    def back_project(self, v: Tensor) -> Implicit:
        return thin_products(self.table(v * self.weights))

    def half(self, side: int, fixed: Tensor) -> LinearMap:
        return Operator.half(self, side, fixed)

    def count(self, like: Tensor) -> Tensor:
        return self.weights.detach().sign().sum(-1, dtype=torch.float64).expand(len(like))

    def tally(self, side: int, values: Tensor) -> Tensor:
        return self.table(values.expand(-1, self.m)).sum(2 - side)


def thin_products(matrix: Tensor) -> Implicit:
    """The products of dense matrices, taken with the thin factor first, which BLAS does several times as fast."""
    forms = matrix.mT, matrix
    return lambda side, other: torch.bmm(transposed(other.conj()), forms[side]).mT
