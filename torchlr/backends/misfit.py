"""The back-end interface: the misfit ||y - A(X)||^2, and all that a solver asks of the measurements."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlr.backends.penalty import Penalty
from torchlr.linalg.cg import Map, conjugate_gradient
from torchlr.linalg.decompositions import qr
from torchlr.linalg.factors import Factors, Implicit, negligible, power, ratio, with_side
from torchlr.linalg.host import is_host
from torchlr.linalg.passes import FactorPasses
from torchlr.linalg.rows import times_rows
from torchlr.linalg.svd import truncated_svd
from torchlr.operators.base import Operator
from torchlr.operators.whitened import Diagonal, whiten


class Meter:
    """Counts the applications of an operator. One is a product with A and one with its adjoint."""

    applications = 0

    def counting(self, normal: Map) -> Map:
        """A product with a normal matrix, counted at each call."""

        def counted(x: Tensor) -> Tensor:
            self.applications += 1
            return normal(x)

        return counted


class Accuracy(NamedTuple):
    """When CG stops: at this fall of the residual from its warm start, or after this many steps.

    A `meter` counts those steps, unless they are taken row by row within one pass over the entries.
    """

    tol: float
    steps: int
    meter: Meter | None = None

    def solution(self, normal: Map, descent: Tensor, precondition: Map) -> Tensor:
        """By CG on each problem's whole system."""
        normal = normal if self.meter is None else self.meter.counting(normal)
        return conjugate_gradient(normal, descent, precondition, tol=self.tol, max_steps=self.steps)


ROUGH = Accuracy(0.1, 3)


class Linearised(NamedTuple):
    """The misfit near a pair of factors, with J the derivative of A(X) by them and e = y - A(X)."""

    loss: Tensor
    descent: Factors
    """J^H e."""
    normal: Callable[[Factors], Factors]
    """J^H J."""


def sum_of_squares(v: Tensor) -> Tensor:
    """||v||^2 along the last dimension, in double precision, with no temporary as long as v."""
    return torch.stack([power(part).sum(-1) for part in v.split(2**20, -1)]).sum(0, dtype=torch.float64)


def largest_modulus(v: Tensor) -> Tensor:
    """Along the last dimension, with no temporary as long as v. A process of a sharded solve may hold no values."""
    if not v.shape[-1]:
        return v.real.new_zeros(v.shape[:-1])
    if not is_host(v):
        return torch.linalg.vector_norm(v, torch.inf, -1)  # one launch, but slow on the host
    if not v.is_complex():
        return torch.maximum(v.amax(-1), -v.amin(-1))
    return torch.stack([part.abs().amax(-1) for part in v.split(2**20, -1)]).amax(0)


class Misfit:
    """An operator bound to its measurements y (B, m), both whitened and normalised.

    The defaults work for any operator. A back end is a subclass with faster steps, which `choose.bind` returns.
    """

    splits_by_row = False
    """Whether the rows of a factor are independent given the other."""
    fused = False
    """Whether a half-step is a single pass over the entries, and so costs less than a product with the Hessian."""
    scale = 1.0
    """Without weights, y is `like` times this."""
    passes = FactorPasses()
    """The passes over a whole factor that go with these half-steps."""

    def __init__(self, operator: Operator, y: Tensor) -> None:
        self.operator, self.y = operator, y

    @property
    def sweep_accuracy(self) -> Accuracy:
        """How far CG goes in a half-step of ALS. With a block for each row, a half-step costs more besides its CG."""
        return Accuracy(0.2, 8) if self.probed_weights is None else Accuracy(0.1, 20)

    @property
    def like(self) -> Tensor:
        """A tensor with the shape, dtype, device and graph of y. Unlike y, no back end has to make it on demand."""
        return self.y

    @cached_property
    def count(self) -> Tensor:
        """The number of measurements, (B,)."""
        return self.operator.count(self.like)

    @cached_property
    def total_power(self) -> Tensor:
        """||y||^2, (B,)."""
        return self.squares(self.y)

    @cached_property
    def weight_sums(self) -> Factors:
        """For each side, (B, n): in effect, how many measurements fall on each row."""
        rows, cols = self.operator.weight_sums(self.y)
        return rows.expand(len(self.y), -1), cols.expand(len(self.y), -1)

    @cached_property
    def measured_rows(self) -> Factors:
        """For each side, (B,): how many rows any measurement touches. The others are no part of the problem."""
        rows, cols = ((sums > 0).sum(-1).double() for sums in self.weight_sums)
        return rows, cols

    @cached_property
    def probed_weights(self) -> Tensor | None:
        """`Operator.weight_matrix`."""
        with torch.no_grad():
            return self.operator.weight_matrix(self.like)

    def real_share(self, symmetric: bool) -> Tensor:
        """(B,): a half where a complex X gives real measurements, such as a state's expectations; else one."""
        is_real = torch.full_like(self.count, self.operator.innermost.real_output, dtype=torch.bool)
        if symmetric and self.like.is_complex() and not self.splits_by_row:
            is_real |= self.operator.total(self.y.imag.count_nonzero(1)) == 0
        return 1 - is_real / 2

    def row_sums(self, side: int, moments: Tensor) -> Tensor:
        """For each row of `side`, the sum of `moments` (B, n, ...) over the other side, by the diagonal of A* A."""
        assert self.probed_weights is not None
        weights, flat = self.probed_weights.mT if side else self.probed_weights, moments.resolve_conj().flatten(2)
        if flat.is_complex():
            sums = torch.view_as_complex((weights @ torch.view_as_real(flat).flatten(2)).unflatten(2, (-1, 2)))
        else:
            sums = weights @ flat
        return sums.unflatten(2, moments.shape[2:])

    def entries_per_row(self, side: int) -> Tensor | None:
        """How many entries each row holds, where the measurements are entries."""
        return None

    def rebound(self, operator: Any, y: Tensor) -> Misfit:
        """The misfit of an operator of the same kind, on the same back end."""
        return type(self)(operator, y)

    def divided(self, unit: Tensor) -> Misfit:
        """The misfit to y / unit, for a `unit` (B,)."""
        return self.rebound(self.operator, self.y / unit[:, None])

    def weighted(self, roots: Tensor) -> Misfit:
        """The misfit with each error multiplied by `roots` (B, m). Zero leaves a measurement out."""
        return self.rebound(whiten(self.operator, Diagonal(roots)), self.y * roots)

    def select(self, index: Tensor) -> Misfit:
        """The misfit of the problems at `index`."""
        part = self.rebound(self.operator.select(index), self.y[index])
        part.weight_sums = self.weight_sums[0][index], self.weight_sums[1][index]
        return part

    def squares(self, v: Tensor) -> Tensor:
        """||v||^2 for measurements v."""
        return self.operator.total(sum_of_squares(v))

    def loss(self, factors: Factors) -> Tensor:
        """||y - A(X)||^2."""
        return self.squares(self.y - self.operator.apply(*factors))

    def error(self, factors: Factors | None) -> Tensor:
        """y - A(X), where None is X = 0."""
        return self.y if factors is None else self.y - self.operator.apply(*factors)

    def error_sizes(self, factors: Factors) -> Tensor:
        """The moduli of `error`."""
        error = self.error(factors)
        return error.abs() if error.is_complex() or error.requires_grad else error.abs_()

    def error_norms(self, factors: Factors) -> tuple[Tensor, Tensor, Tensor]:
        """The sum of the moduli of `error`, that of their squares, and the largest; each (B,)."""
        sizes, operator = self.error_sizes(factors), self.operator
        largest = sizes.amax(1, keepdim=True) if sizes.shape[1] else sizes.new_zeros(len(sizes), 1)
        return operator.total(sizes.sum(1)), operator.total(sizes.square_().sum(1)), operator.pooled(largest).amax(1)

    def residual(self, factors: Factors | None) -> Implicit:
        """A*(y - A(X))."""
        return self.operator.back_project(self.error(factors))

    def directions(self, factors: Factors | None, rank: int, seed: int) -> Tensor:
        """Orthonormal right factors (B, n2, rank) of what `factors` leave unexplained."""
        right = truncated_svd(self.residual(factors), self.operator.shape, rank, self.y, seed)[1]
        return qr(right)[0]

    def affords_row_matrices(self, rank: int) -> bool:
        """Whether the measurements are entries, and each row's r x r normal matrix is cheap to hold."""
        return False

    def solves_exactly(self, factor: Tensor) -> bool:
        """Whether a `fused` half-step at this factor's width is a direct solve, not CG."""
        return False

    def preconditioner(self, side: int, fixed: Tensor, penalty: Penalty) -> Map:
        """An approximate inverse of a half-step's normal matrix. It is best when `fixed` has orthogonal columns."""
        if (inverse := penalty.inverse) is not None:
            return lambda x: times_rows(inverse, x)
        scale = torch.addcmul(penalty.diagonal, self.weight_sums[side][..., None], power(fixed).mean(1, keepdim=True))
        floor = torch.finfo(scale.dtype).eps ** 2 * scale.amax(-1, keepdim=True)
        weights = ratio(torch.ones_like(floor), scale + floor, scale > negligible(scale))
        return lambda x: x * weights

    def half_step(self, side: int, factors: Factors, penalty: Penalty, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
        """`solve`, for any penalty. One that couples the rows leaves a back end nothing to split by row."""
        solve = type(self).solve if penalty.coupling is None else Misfit.solve
        return solve(self, side, factors, penalty, accuracy)

    def solve(self, side: int, factors: Factors, penalty: Penalty, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
        """Minimise misfit plus penalty over one factor, from its present value. Also return the loss on entry."""
        x, fixed = factors[side], factors[1 - side]
        design = self.operator.half(side, fixed)
        error = self.y - design.forward(x)

        def normal(p: Tensor) -> Tensor:
            if self.operator.has_normal:
                return self.operator.normal_product(*with_side(factors, side, p))(side, fixed) + penalty.times(p)
            return design.adjoint(design.forward(p)) + penalty.times(p)

        descent = design.adjoint(error) + penalty.descent(x)
        step = accuracy.solution(normal, descent, self.preconditioner(side, fixed, penalty))
        return x + step, self.squares(error)

    def ridge_fit(self, side: int, factors: Factors, ridge: Tensor) -> Tensor:
        """`solve` with a `ridge` (B, 1, 1), for a start: as cheaply as the back end can, and to a few digits."""
        zero = factors[0].new_zeros(len(ridge), 1, factors[0].shape[-1])
        return self.solve(side, factors, Penalty(precision=ridge.expand(zero.shape), linear=zero), ROUGH)[0]

    def linearise(self, factors: Factors) -> Linearised:
        """What a Gauss-Newton step in both factors needs."""
        to_left, to_right = self.operator.half(0, factors[1]), self.operator.half(1, factors[0])
        error = self.y - to_left.forward(factors[0])

        def normal(step: Factors) -> Factors:
            if self.operator.has_normal:
                pairs = torch.cat([step[0], factors[0]], -1), torch.cat([factors[1], step[1]], -1)
                matrix = self.operator.normal_product(*pairs)
                return matrix(0, factors[1]), matrix(1, factors[0])
            image = to_left.forward(step[0]) + to_right.forward(step[1])
            return to_left.adjoint(image), to_right.adjoint(image)

        return Linearised(
            loss=self.squares(error), descent=(to_left.adjoint(error), to_right.adjoint(error)), normal=normal
        )

    def coupling(self, factors: Factors) -> Callable[[int, Tensor], Tensor]:
        """The blocks of half the Hessian that join the factors: from a step of the other side, its image on a side."""
        halves, residual = [self.operator.half(side, factors[1 - side]) for side in (0, 1)], self.residual(factors)
        return lambda side, step: halves[side].adjoint(halves[1 - side].forward(step)) - residual(side, step)
