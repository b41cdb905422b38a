"""What the solvers ask of a prior on the factors, and the simplest one: a fixed ridge."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.backends.misfit import Misfit
from torchlr.backends.penalty import Penalty
from torchlr.linalg.batches import tree_map
from torchlr.linalg.factors import Factors, balancing, identity, jitter_for


@dataclass(kw_only=True)
class NewRowPrior:
    """The `Penalty` on a row that the fit has not seen, for both sides: (B, 2, r, r), (B, 2, r, r) and (B, 2, r)."""

    precision: Tensor
    mean_covariance: Tensor
    linear: Tensor

    def penalty(self, side: int, weight_sums: Tensor) -> Penalty:
        """That of rows with these sums of weights, (B, n)."""
        return Penalty(
            precision=self.precision[:, side, None],
            linear=self.linear[:, side, None],
            mean_covariance=self.mean_covariance[:, side, None],
            weight_sums=weight_sums[..., None],
        )


class Prior(ABC):
    """A prior as the model states it. Its tensors lead with the batch."""

    ridge: Tensor | None = None
    """(B,) the weight of ||L||^2 + ||R||^2, where that is all of the prior; None for one that is learned."""

    @property
    def is_flat(self) -> bool:
        """Whether no penalty is stated: the ridge is zero and has no gradient, or there is none."""
        return self.ridge is None or not (self.ridge.requires_grad or bool(self.ridge.any()))

    def scaled(self, factor: Tensor) -> Prior:
        """The same prior for a misfit that is `factor` (B,) times as heavy."""
        return self

    @abstractmethod
    def start(self, misfit: Misfit, factors: Factors, *, symmetric: bool, rough: bool) -> PriorState:
        """The state before its first `update`. `rough` factors are a spectral start, not an earlier fit."""


class PriorState(ABC):
    """A prior in the course of a solve. It gives each half-step its penalty, and chooses the basis of the factors."""

    @property
    def deviation(self) -> Tensor | None:
        """The noise's standard deviation, (B,), where it was learned."""
        return None

    @property
    def noise_weights(self) -> Factors | None:
        """For each side, (B, n): each row's inverse noise level, where they were learned to differ."""
        return None

    def degrees_of_freedom(self, misfit: Misfit, rank: int) -> Factors:
        """The effective number of parameters of each factor, (B,)."""
        rows, cols = (rank * (n - rank / 2).clamp(min=0) for n in misfit.measured_rows)
        return rows, cols

    def supported_rank(self, misfit: Misfit) -> Tensor | None:
        """How many columns, the leading ones, explain more than noise: (B,), where the prior can tell."""
        return None

    @abstractmethod
    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, PriorState]:
        """The penalty on the factor of `side`, and the prior with what that taught it."""

    @abstractmethod
    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, PriorState]:
        """The r x r matrices that take each factor to a balanced, orthogonal basis, and the prior in that basis."""

    @abstractmethod
    def for_new_rows(self, factors: Factors) -> NewRowPrior:
        """What `fold_in` needs."""


@dataclass
class Ridge(Prior, PriorState):
    """ridge (||L||^2 + ||R||^2)."""

    ridge: Tensor

    def scaled(self, factor: Tensor) -> Prior:
        return Ridge((self.ridge * factor).to(factor.dtype))

    def start(self, misfit: Misfit, factors: Factors, *, symmetric: bool, rough: bool) -> PriorState:
        return self

    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, PriorState]:
        zero = fixed.new_zeros(len(fixed), 1, fixed.shape[-1])
        return Penalty(precision=self.ridge[:, None, None].expand(zero.shape), linear=zero), self

    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, PriorState]:
        moments = misfit.passes.gram(factors[0]), misfit.passes.gram(factors[1])
        return balancing(moments, jitter_for(factors[0]))[0], self

    def for_new_rows(self, factors: Factors) -> NewRowPrior:
        precision = self.ridge[:, None, None, None] * identity(factors[0]).expand(2, -1, -1)
        zeros = torch.zeros_like(precision)
        return NewRowPrior(precision=precision, mean_covariance=zeros, linear=zeros[..., 0])


@dataclass(kw_only=True)
class FrozenPrior(PriorState):
    """What is left of the priors of fits of several ranks, in one width. It holds the extra columns at zero."""

    penalties: tuple[Penalty, Penalty]
    new_rows: NewRowPrior
    noise: Tensor | None

    @classmethod
    def of(cls, prior: PriorState, misfit: Misfit, factors: Factors, width: int) -> FrozenPrior:
        extra = width - factors[0].shape[-1]
        hold = pad(factors[0].real.new_ones(extra), (width - extra, 0))

        def square(matrices: Tensor) -> Tensor:
            return pad(matrices, (0, extra, 0, extra))

        def penalty(side: int) -> Penalty:
            own, rows = prior.penalty(misfit, side, factors[1 - side])[0], factors[side].shape[:2]
            precision = square(own.matrices.to(own.linear.dtype)) + torch.diag(hold)
            return Penalty(precision=precision.expand(*rows, -1, -1), linear=pad(own.linear, (0, extra)))

        new = prior.for_new_rows(factors)
        new = NewRowPrior(
            precision=square(new.precision),
            mean_covariance=square(new.mean_covariance),
            linear=pad(new.linear, (0, extra)),
        )
        return cls(penalties=(penalty(0), penalty(1)), new_rows=new, noise=prior.deviation)

    @staticmethod
    def joined(groups: list[tuple[Tensor, FrozenPrior]]) -> FrozenPrior:
        """One prior for the batch, from each group's index and prior."""
        order = torch.cat([index for index, _ in groups]).argsort()
        return tree_map(lambda *parts: torch.cat(parts)[order], *(prior for _, prior in groups))

    @property
    def deviation(self) -> Tensor | None:
        return self.noise

    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, PriorState]:
        return self.penalties[side], self

    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, PriorState]:
        return (identity(factors[0]), identity(factors[1])), self

    def for_new_rows(self, factors: Factors) -> NewRowPrior:
        return self.new_rows
