"""The back end for entries that fill a good share of X: every sum over a row's entries is a dense matrix product."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.backends.misfit import Accuracy, Linearised
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import Clipped, SampledMisfit
from torchlr.linalg.cg import Map
from torchlr.linalg.factors import Factors, Implicit, power, ratio, safe_sqrt
from torchlr.linalg.rows import invert_each, solve_each, times_rows
from torchlr.operators.masked import Masked, thin_products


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
        """The data and weights (B, n1 * n2), and the loss that no X removes where an entry is measured twice."""
        operator, y = self.operator, self.y
        if isinstance(operator, Masked):
            return y, operator.weights.expand_as(y), None
        places = (operator.rows.long() * operator.shape[1] + operator.cols).expand_as(y)

        def sums(values: Tensor) -> Tensor:
            return values.new_zeros(len(y), operator.shape[0] * operator.shape[1]).scatter_add(1, places, values)

        weights = safe_sqrt(sums(operator.weigh(operator.weigh(torch.ones_like(y.real)))))
        data = ratio(sums(operator.weigh(y)), weights)
        return data, weights, self.squares(y - operator.weigh(ratio(data, weights).gather(1, places)))

    @cached_property
    def _tables(self) -> tuple[_Table, _Table]:
        data, weights = (part.reshape(len(part), *self.operator.shape) for part in self._gathered[:2])
        natural = _Table(data=data, weights=weights, squared_weights=weights.square().to(data.dtype))
        return _Table(*(part.mT.contiguous() for part in natural)), natural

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
        table = self._tables[1]
        return table.weights * (table.data if factors is None else self._errors(1, factors[1], factors[0]))

    def loss(self, factors: Factors) -> Tensor:
        return self._loss(self._errors(1, factors[1], factors[0]))

    def residual(self, factors: Factors | None) -> Implicit:
        return thin_products(self._weighted_errors(factors))

    def clipped(self, factors: Factors | None, limit: Tensor) -> Clipped:
        errors = self._weighted_errors(factors)
        limit = limit[:, None, None].to(errors.real.dtype)
        values = errors.real.clamp(-limit, limit)
        if errors.is_complex():
            values = torch.complex(values, errors.imag.clamp(-limit, limit))
        return Clipped(matrix=thin_products(values), squares=thin_products(power(values)))

    def row_sums(self, side: int, moments: Tensor) -> Tensor:
        sums = torch.bmm(moments.flatten(2).mT.to(self.y.dtype), self._tables[side].squared_weights)
        return sums.mT.unflatten(2, moments.shape[2:])

    def _normal_matrices(self, side: int, fixed: Tensor, penalty: Penalty) -> Tensor:
        columns = fixed.mT.contiguous()
        sums = torch.bmm((columns.conj()[:, :, None] * columns[:, None]).flatten(1, 2), self._tables[side][2])
        return sums.mT.unflatten(2, (columns.shape[1], -1)) + penalty.matrices

    def preconditioner(self, side: int, fixed: Tensor, penalty: Penalty) -> Map:
        if not self.affords_row_matrices(fixed.shape[-1]):
            return super().preconditioner(side, fixed, penalty)
        inverses = penalty.inverse
        if inverses is None:
            inverses = invert_each(self._normal_matrices(side, fixed, penalty))
        return lambda x: times_rows(inverses, x)

    def solve(self, side: int, factors: Factors, penalty: Penalty, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
        own, fixed, table = factors[side], factors[1 - side], self._tables[side]
        errors, columns = self._errors(side, own, fixed), fixed.mH.contiguous()
        descent = torch.bmm(columns, errors * table.weights).mT + penalty.descent(own)

        def normal(x: Tensor) -> Tensor:
            return torch.bmm(columns, torch.bmm(fixed, x.mT) * table.squared_weights).mT + penalty.times(x)

        if penalty.inverse is None and self.affords_row_matrices(own.shape[-1]):
            step = solve_each(self._normal_matrices(side, fixed, penalty), descent)
        else:
            step = self._step(normal, descent, self.preconditioner(side, fixed, penalty), accuracy)
        return own + step, self._loss(errors)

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
