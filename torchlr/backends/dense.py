"""The back end for entries that fill a good share of X: every sum over a row's entries is a dense matrix product."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.backends.misfit import Accuracy, Linearised, Misfit
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import Clipped, SampledMisfit, clip
from torchlr.linalg.cg import Map
from torchlr.linalg.factors import Factors, Implicit, jitter_for, power, ratio, safe_sqrt, transposed
from torchlr.linalg.rows import invert_each, solve_each, times_rows
from torchlr.operators.masked import Masked, thin_products

_HALVED_FROM = 5  # from this rank on, summing only one triangle of the symmetric matrices repays the indexing


class _Table(NamedTuple):
    """The misfit as ||data - weights * X||^2, with each matrix (B, rows of the other side, rows of this side).

    Products with the thin factor on the left then give the rows of this side along the last dimension.
    """

    data: Tensor
    weights: Tensor
    squared_weights: Tensor


class DenseMisfit(SampledMisfit):
    """For a `Masked` table, or a list of entries that is gathered into one."""

    @cached_property
    def _gathered(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """The data and weights of each cell, and the loss that no X removes where an entry is measured twice."""
        operator, y = self.operator, self.y
        if isinstance(operator, Masked):
            return y, operator.weights.expand_as(y), None
        weights = safe_sqrt(self._summed(self._squared_weights))
        data = ratio(self._summed(operator.weigh(y)), weights)
        return data, weights, self.squares(y - operator.dense_apply(ratio(data, weights)))

    def _summed(self, values: Tensor) -> Tensor:
        is_table = isinstance(self.operator, Masked)
        return values.unflatten(1, self.operator.shape) if is_table else super()._summed(values)

    @cached_property
    def _tables(self) -> tuple[_Table, _Table]:
        data, weights = (part.reshape(len(part), *self.operator.shape) for part in self._gathered[:2])
        natural = _Table(data=data, weights=weights, squared_weights=weights.square().to(data.dtype))
        return _Table(*map(transposed, natural)), natural

    @cached_property
    def _back_projection(self) -> list[Tensor]:
        """A*(y), laid out as each side's `_Table`."""
        return [table.weights * table.data for table in self._tables]

    @cached_property
    def weight_matrix(self) -> Tensor:
        return self._tables[1].squared_weights

    def _errors(self, side: int, own: Tensor, fixed: Tensor) -> Tensor:
        """y - A(X) as a `_Table` of `side`."""
        table = self._tables[side]
        return torch.addcmul(table.data, table.weights, torch.bmm(fixed, own.mT), value=-1)

    def _loss(self, errors: Tensor) -> Tensor:
        loss, repeats = power(errors).sum((1, 2)).double(), self._gathered[2]
        return loss if repeats is None else loss + repeats

    def _weighted_errors(self, factors: Factors | None) -> Tensor:
        """A*(y - A(X)), (B, n1, n2)."""
        if factors is None:
            return self._back_projection[1]
        return self._tables[1].weights * self._errors(1, factors[1], factors[0])

    def loss(self, factors: Factors) -> Tensor:
        return self._loss(self._errors(1, factors[1], factors[0]))

    def squared_errors(self, factors: Factors) -> Factors:
        if not isinstance(self.operator, Masked):
            return super().squared_errors(factors)
        squares = power(self._errors(1, factors[1], factors[0]))
        return squares.sum(2), squares.sum(1)

    def _count_entries(self) -> Factors:
        if not isinstance(self.operator, Masked):
            return super()._count_entries()
        present = self._tables[1].weights.detach().sign()
        return present.sum(2), present.sum(1)

    def weighted_by_rows(self, weights: Factors) -> Misfit:
        if not isinstance(self.operator, Masked):
            return super().weighted_by_rows(weights)
        roots = weights[0].sqrt()[:, :, None] * weights[1].sqrt()[:, None]
        return self._on_same_entries(self.weighted(roots.flatten(1)))

    def residual(self, factors: Factors | None) -> Implicit:
        return thin_products(self._weighted_errors(factors))

    def clipped(self, factors: Factors | None, limit: Tensor) -> Clipped:
        values = clip(self.operator.weigh(self.error(factors)), limit)
        return Clipped(matrix=thin_products(self._summed(values)), squares=thin_products(self._summed(power(values))))

    def row_sums(self, side: int, moments: Tensor) -> Tensor:
        sums = torch.bmm(moments.flatten(2).mT.to(self.y.dtype), self._tables[side].squared_weights)
        return sums.mT.unflatten(2, moments.shape[2:])

    def _normal_matrices(self, side: int, columns: Tensor) -> Tensor:
        """`row_sums` of the outer products of a factor, from its transpose (B, r, n)."""
        (problems, rank, _), weights = columns.shape, self._tables[side].squared_weights
        if rank < _HALVED_FROM or columns.is_complex():
            sums = torch.bmm((columns.conj().unsqueeze(2) * columns.unsqueeze(1)).flatten(1, 2), weights)
        else:
            first, second, place = self.operator.cached(("triangle", rank), lambda: _triangle(rank, columns.device))
            sums = torch.bmm(columns.index_select(1, first) * columns.index_select(1, second), weights)
            sums = sums.index_select(1, place)
        return sums.view(problems, rank, rank, -1).movedim(3, 1)

    def preconditioner(self, side: int, fixed: Tensor, penalty: Penalty) -> Map:
        if penalty.inverse is not None or not self.affords_row_matrices(fixed.shape[-1]):
            return super().preconditioner(side, fixed, penalty)
        inverses = invert_each(self._normal_matrices(side, fixed.mT.contiguous()) + penalty.matrices)
        return lambda x: times_rows(inverses, x)

    def solve(self, side: int, factors: Factors, penalty: Penalty, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
        own, fixed, table = factors[side], factors[1 - side], self._tables[side]
        errors, columns = self._errors(side, own, fixed), transposed(fixed)
        descent = torch.bmm(columns.conj(), errors * table.weights).mT + penalty.descent(own)

        def normal(x: Tensor) -> Tensor:
            return torch.bmm(columns.conj(), torch.bmm(fixed, x.mT) * table.squared_weights).mT + penalty.times(x)

        if penalty.inverse is not None:
            step = times_rows(penalty.inverse, descent)
        elif self.affords_row_matrices(own.shape[-1]):
            step = solve_each(self._normal_matrices(side, columns) + penalty.matrices, descent)
        else:
            step = self._step(normal, descent, self.preconditioner(side, fixed, penalty), accuracy)
        return own + step, self._loss(errors)

    def ridge_fit(self, side: int, factors: Factors, ridge: Tensor) -> Tensor:
        if not self.affords_row_matrices(factors[0].shape[-1]):
            return super().ridge_fit(side, factors, ridge)
        columns = transposed(factors[1 - side])
        matrices = self._normal_matrices(side, columns)
        rounding = torch.finfo(ridge.dtype).eps ** 2
        matrices.diagonal(dim1=2, dim2=3).mul_(1 + jitter_for(matrices)).add_(ridge + rounding)
        return solve_each(matrices, torch.bmm(columns.conj(), self._back_projection[side]).mT, definite=True)

    def coupling(self, factors: Factors) -> Callable[[int, Tensor], Tensor]:
        adjoints = [factor.mH.contiguous() for factor in factors]
        residual = self._weighted_errors(factors)
        residuals = residual.mT.contiguous(), residual

        def image(side: int, step: Tensor) -> Tensor:
            change = torch.bmm(step, factors[side].mT).mul_(self._tables[side].squared_weights)
            return torch.bmm(adjoints[1 - side], change).baddbmm_(step.mH, residuals[side], alpha=-1).mT

        return image

    def linearise(self, factors: Factors) -> Linearised:
        (left, right), table = factors, self._tables[1]
        errors = self._errors(1, right, left)
        columns = left.mH.contiguous(), right.mH.contiguous()

        def adjoint(matrix: Tensor) -> Factors:
            return torch.bmm(columns[1], matrix.mT).mT, torch.bmm(columns[0], matrix).mT

        def normal(step: Factors) -> Factors:
            change = torch.baddbmm(torch.bmm(step[0], right.mT), left, step[1].mT)
            return adjoint(change * table.squared_weights)

        return Linearised(loss=self._loss(errors), descent=adjoint(errors * table.weights), normal=normal)


def _triangle(rank: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """The row and the column of each element of a lower triangle, and for each cell of the square, its element."""
    first, second = torch.tril_indices(rank, rank, device=device)
    index = torch.arange(rank, device=device)
    larger, smaller = torch.maximum(index[:, None], index), torch.minimum(index[:, None], index)
    return first, second, (larger * (larger + 1) // 2 + smaller).flatten()
