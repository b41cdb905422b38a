"""The data term ||y - A(X)||^2: everything that a solver asks of the measurements."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchlr.linalg.cg import Map, conjugate_gradient
from torchlr.linalg.factors import Factors, Implicit, diagonal, identity, negligible, power, ratio
from torchlr.linalg.svd import truncated_svd
from torchlr.linalg.tall import Tall

if TYPE_CHECKING:
    from torchlr.operators.base import Operator


@dataclass
class Penalty:
    """The term x^H (shift + energy blur) x - 2 Re(x^H pull) on each row x of a factor.

    Attributes:
        shift: (B, 1, r), real and diagonal, or (B, 1 or n, r, r).
        pull: (B, 1 or n, r).
        inverse: that of each row's whole normal matrix, where it is already known.
        blur, energy: (B, 1, r, r) and (B, n, 1), or None.
    """

    shift: Tensor
    pull: Tensor
    inverse: Tensor | None = None
    blur: Tensor | None = None
    energy: Tensor | None = None

    @property
    def diagonal(self) -> Tensor:
        own = self.shift if self.shift.ndim == 3 else diagonal(self.shift)
        return own if self.blur is None or self.energy is None else own + self.energy * diagonal(self.blur)

    @property
    def matrices(self) -> Tensor:
        own = torch.diag_embed(self.shift) if self.shift.ndim == 3 else self.shift
        return own if self.blur is None or self.energy is None else own + self.energy[..., None] * self.blur

    def times(self, x: Tensor) -> Tensor:
        own = self.shift * x if self.shift.ndim == 3 else times_rows(self.shift, x)
        return own if self.blur is None or self.energy is None else own + self.energy * times_rows(self.blur, x)

    def descent(self, x: Tensor) -> Tensor:
        """Minus half the gradient."""
        return self.pull - self.times(x)

    def value(self, x: Tensor) -> Tensor:
        return (x.conj() * (self.times(x) - 2 * self.pull)).real.sum((1, 2), dtype=torch.float64)

    def plus(self, weight: Tensor, centre: Tensor | None = None) -> Penalty:
        """With the term weight |x - centre|^2 added; `weight` is (B, 1, r)."""
        shift = self.shift + (weight if self.shift.ndim == 3 else weight[..., None] * identity(weight))
        pull = self.pull if centre is None else self.pull + weight * centre
        return Penalty(shift, pull, None, self.blur, self.energy)


def times_rows(matrices: Tensor, x: Tensor) -> Tensor:
    """Each row of x (B, n, r) times its matrix (B, 1 or n, r, r)."""
    return x @ matrices[:, 0].mT if matrices.shape[1] == 1 else (matrices @ x[..., None])[..., 0]


class Accuracy(NamedTuple):
    """When CG stops: at this fall of the residual from its warm start, or after this many steps."""

    tol: float
    steps: int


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


class Misfit:
    """An operator bound to its measurements y (B, m), both whitened and normalised.

    The defaults work for any operator. `Operator.bind` may return a subclass with faster steps.
    """

    splits_by_row = False
    """Whether the rows of a factor are independent given the other."""
    tall = Tall()
    """The passes over a whole factor that go with these half-steps."""

    def __init__(self, operator: Operator, y: Tensor) -> None:
        self.operator, self.y = operator, y

    @cached_property
    def count(self) -> Tensor:
        """The number of measurements, (B,)."""
        return self.operator.count(self.y)

    @cached_property
    def total_power(self) -> Tensor:
        """||y||^2, (B,)."""
        return self.squares(self.y)

    @cached_property
    def energy(self) -> Factors:
        """For each side, (B, n): in effect, how many measurements fall on each row."""
        rows, cols = self.operator.energy(self.y)
        return rows.expand(len(self.y), -1), cols.expand(len(self.y), -1)

    def entries_per_row(self, side: int) -> Tensor | None:
        """How many entries each row holds, where the measurements are entries."""
        return None

    def select(self, index: Tensor) -> Misfit:
        """The misfit of the problems at `index`."""
        part = self.operator.select(index).bind(self.y[index])
        part.energy = self.energy[0][index], self.energy[1][index]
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

    def residual(self, factors: Factors | None) -> Implicit:
        """A*(y - A(X))."""
        return self.operator.back_project(self.error(factors))

    def directions(self, factors: Factors | None, rank: int, seed: int) -> Tensor:
        """Orthonormal right factors (B, n2, rank) of what `factors` leave unexplained."""
        right = truncated_svd(self.residual(factors), self.operator.shape, rank, self.y, seed)[1]
        return torch.linalg.qr(right).Q

    def affords_blocks(self, rank: int) -> bool:
        """Whether `blocks` exists and is cheap at this rank."""
        return False

    @cached_property
    def weight_matrix(self) -> Tensor:
        """The squared weight on each entry of X, (B, n1, n2), where the measurements are entries."""
        raise NotImplementedError

    def blocks(self, side: int, moments: Tensor) -> Tensor:
        """For each row of `side`, the weighted sum of `moments` (B, n, k) over the other side's rows that it meets."""
        raise NotImplementedError

    def preconditioner(self, side: int, fixed: Tensor, penalty: Penalty) -> Map:
        """An approximate inverse of a half-step's normal matrix. It is best when `fixed` has orthogonal columns."""
        scale = torch.addcmul(penalty.diagonal, self.energy[side][..., None], power(fixed).mean(1, keepdim=True))
        floor = torch.finfo(scale.dtype).eps ** 2 * scale.amax(-1, keepdim=True)
        weights = ratio(torch.ones_like(floor), scale + floor, scale > negligible(scale))
        return lambda x: x * weights

    def solve(self, side: int, factors: Factors, penalty: Penalty, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
        """Minimise misfit plus penalty over one factor, from its present value. Also return the loss on entry."""
        x, fixed = factors[side], factors[1 - side]
        design = self.operator.half(side, fixed)
        error = self.y - design.forward(x)
        step = self._step(
            lambda p: design.adjoint(design.forward(p)) + penalty.times(p),
            design.adjoint(error) + penalty.descent(x),
            self.preconditioner(side, fixed, penalty),
            accuracy,
        )
        return x + step, self.squares(error)

    def _step(self, normal: Map, descent: Tensor, precondition: Map, accuracy: Accuracy) -> Tensor:
        dims = 1 if self.splits_by_row else 2
        return conjugate_gradient(normal, descent, precondition, tol=accuracy.tol, max_steps=accuracy.steps, dims=dims)

    def linearise(self, factors: Factors) -> Linearised:
        """What a Gauss-Newton step in both factors needs."""
        to_left, to_right = self.operator.half(0, factors[1]), self.operator.half(1, factors[0])
        error = self.y - to_left.forward(factors[0])

        def normal(step: Factors) -> Factors:
            image = to_left.forward(step[0]) + to_right.forward(step[1])
            return to_left.adjoint(image), to_right.adjoint(image)

        return Linearised(self.squares(error), (to_left.adjoint(error), to_right.adjoint(error)), normal)
