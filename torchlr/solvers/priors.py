"""Penalties on the factors: a fixed ridge, or a Gaussian prior learned from the data (docs/methods.md)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.linalg.batches import tree_map
from torchlr.linalg.factors import (
    Factors,
    balancing,
    diagonal,
    gram,
    identity,
    inverse,
    jitter_for,
    outer,
    ratio,
    with_side,
)
from torchlr.operators.misfit import Misfit, Penalty
from torchlr.solvers.problem import Problem

_BINS = 24  # rows are grouped by their number of measurements, within a factor of two
# A rough start's residual is mostly signal. Taken for noise, it would switch weak columns off, and few come back.
_FIRST_TRUST, _TRUST_GROWTH = 0.03, 1.6


class Prior(ABC):
    """Gives each half-step its penalty, and chooses the basis of the factors."""

    @property
    def deviation(self) -> Tensor | None:
        """The noise's standard deviation, (B,), where it was learned."""
        return None

    def freedoms(self, problem: Problem) -> Factors:
        """The effective number of parameters of each factor, (B,)."""
        rows, cols = (
            torch.full_like(problem.misfit.count, problem.rank * (n - problem.rank / 2)) for n in problem.shape
        )
        return rows, cols

    @abstractmethod
    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, Prior]:
        """The penalty on the factor of `side`, and the prior with what that taught it."""

    @abstractmethod
    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, Prior]:
        """The r x r matrices that take each factor to a balanced, orthogonal basis, and the prior in that basis."""

    @abstractmethod
    def for_new_rows(self, side: int) -> tuple[Tensor, Tensor, Tensor]:
        """A new row's shift (B, r, r), the shift that each of its entries adds (B, r, r), and its pull (B, r)."""


def rebased(factors: Factors, change: Factors) -> Factors:
    """The factors in the basis that `Prior.update` chose."""
    return factors[0] @ change[0], factors[1] @ change[1]


def starting_prior(
    problem: Problem, factors: Factors, loss: Tensor, tied: bool = False, rough: bool = False
) -> tuple[Factors, Prior]:
    """The problem's prior, and the factors in its basis.

    `tied` factors are each other's conjugates. `rough` ones are a spectral start, not an earlier fit.
    """
    prior: Prior
    if problem.ridge is not None or (problem.structure is not None and not tied):
        prior = Ridge.of(problem, problem.ridge)
    else:
        prior = LearnedPrior.blank(problem.misfit, factors, tied, _FIRST_TRUST if rough else 1)
    change, prior = prior.update(problem.misfit, factors, loss)
    return rebased(factors, change), prior


@dataclass
class Ridge(Prior):
    """weight (||L||^2 + ||R||^2). `zero` is a (B, 1, r) pull."""

    weight: Tensor
    zero: Tensor

    @classmethod
    def of(cls, problem: Problem, weight: Tensor | None) -> Ridge:
        zero = problem.y.new_zeros(len(problem.y), 1, problem.rank)
        return cls(zero.real[:, 0, 0] if weight is None else weight.to(zero.real.dtype), zero)

    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, Prior]:
        return Penalty(self.weight[:, None, None].expand(self.zero.shape), self.zero), self

    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, Prior]:
        return balancing((misfit.tall.gram(factors[0]), misfit.tall.gram(factors[1])), jitter_for(factors[0]))[0], self

    def for_new_rows(self, side: int) -> tuple[Tensor, Tensor, Tensor]:
        shift = torch.diag_embed(self.zero[:, 0] + self.weight[:, None])
        return shift, torch.zeros_like(shift), self.zero[:, 0]


@dataclass
class LearnedPrior(Prior):
    """Variational empirical Bayes: the rows of each factor share a Gaussian prior, and the noise level is unknown.

    Pairs hold one tensor for each side. Matrices follow `gram`: E[conj(x) x^T] for a row x.

    Attributes:
        noise: (B,) the noise variance, times `trust`.
        trust: (B,) rises to 1 in the first sweeps.
        mean, covariance: the prior's, (B, 1, r) and (B, r, r).
        moment: (B, r, r) the mean of that product over the measurements, for the factor itself.
        doubt: (B, r, r) the posterior covariance, averaged over the rows.
        met_doubt: the same, averaged over the measurements.
        row_doubt: (B, n, r, r) each row's own, where affordable.
        freedom: (B,) the effective number of parameters.
        bins: (B, 2, bins) how many rows have about each energy, and that energy.
    """

    noise: Tensor
    trust: Tensor
    mean: Factors
    covariance: Factors
    moment: Factors
    doubt: Factors
    met_doubt: Factors
    row_doubt: Factors | None
    freedom: Factors
    bins: Factors
    tied: bool

    @classmethod
    def blank(cls, misfit: Misfit, factors: Factors, tied: bool, trust: float) -> LearnedPrior:
        """A prior that has seen nothing; `update` comes next."""
        left, right = factors
        problems, rank = len(left), left.shape[-1]
        square, number = left.new_zeros(problems, rank, rank), left.real.new_zeros(problems)
        rows = None
        if misfit.affords_blocks(rank) and not tied:
            rows = left.new_zeros(*left.shape, rank), left.new_zeros(*right.shape, rank)
        energy = [misfit.energy[0] + misfit.energy[1]] * 2 if tied else misfit.energy
        squares, row = (square, square), square[:, :1]
        bins = _binned(energy[0]), _binned(energy[1])
        return cls(
            number, number + trust, (row, row), squares, squares, squares, squares, rows, (number, number), bins, tied
        )

    @property
    def deviation(self) -> Tensor:
        return (self.noise / self.trust).sqrt()

    def freedoms(self, problem: Problem) -> Factors:
        return self.freedom

    def survivors(self, problem: Problem) -> Tensor:
        """How many columns, the leading ones, explain more of y than their parameters would of noise: (B,)."""
        size = diagonal(self.moment[0]) * diagonal(self.moment[1])
        rounding = (100 * torch.finfo(size.dtype).eps) ** 2 * size.amax(-1, keepdim=True)
        edge = (problem.shape[0] ** 0.5 + problem.shape[1] ** 0.5) ** 2
        return (size > ratio(edge * self.noise / self.trust, problem.misfit.count)[:, None] + rounding).sum(-1)

    def _precision(self, side: int) -> Tensor:
        """The prior's inverse covariance times the noise variance; each of two tied factors takes half."""
        return inverse(self.covariance[side]).mT * (self.noise[:, None, None] / (2 if self.tied else 1))

    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, Prior]:
        precision, halves = self._precision(side)[:, None], 2 if self.tied else 1
        pull = self.mean[side] @ precision[:, 0].mT
        if self.row_doubt is None:  # a row's normal matrix is taken as its energy times the average
            counts, energy = self.bins[side][..., None].unbind(1)
            blur = self.met_doubt[1 - side][:, None]
            data = energy[..., None] * self.moment[1 - side][:, None]
            inverses = inverse(data + energy[..., None] * blur + halves * precision)
            penalty = Penalty(precision, pull, None, blur, misfit.energy[side][..., None])
        else:
            counts, energy = torch.ones_like(misfit.energy[side][..., None]), misfit.energy[side][..., None]
            data = misfit.blocks(side, outer(fixed))
            shift = misfit.blocks(side, self.row_doubt[1 - side]) + precision
            inverses = inverse(data + shift)
            penalty = Penalty(shift, pull, inverses)
        freedom = (counts[..., 0] * (inverses.conj() * data).real.sum((2, 3))).sum(1) / halves
        doubts = self.noise[:, None, None, None] * inverses.conj()
        weights = torch.cat([counts, counts * energy], -1).mT
        averages = ratio(weights, weights.sum(-1, keepdim=True)).to(doubts.dtype) @ doubts.flatten(2)
        doubt, met_doubt = averages.unflatten(2, precision.shape[2:]).unbind(1)
        return penalty, replace(
            self,
            row_doubt=self.row_doubt and with_side(self.row_doubt, side, doubts),
            doubt=with_side(self.doubt, side, doubt),
            met_doubt=with_side(self.met_doubt, side, met_doubt),
            freedom=with_side(self.freedom, side, freedom),
        )

    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, Prior]:
        sizes = [factor.shape[1] for factor in factors]
        moments = [misfit.tall.gram(factors[side]) + sizes[side] * self.doubt[side] for side in (0, 1)]
        change = balancing((moments[0], moments[1]), jitter_for(factors[0]))[0]

        # MacKay's form of the update, which has the same fixed point as EM's and gets there at once.
        freedom = self.freedom[0] + self.freedom[1]
        freedom = freedom * (1 - freedom / sum(sizes) ** 2)  # the r^2 changes of basis were counted twice
        blur = misfit.count * (self.met_doubt[0] * self.met_doubt[1]).real.sum((1, 2))
        freedom = freedom + ratio(blur, self.noise)
        spare = torch.maximum(misfit.count - freedom, 0.1 * misfit.count)
        trust = (_TRUST_GROWTH * self.trust).clamp(max=1)
        noise = trust * ratio(loss, spare).to(trust.dtype)

        # A variance of zero would be a trap. This floor keeps the shift within twice the largest singular value of
        # the noise: a column that fits noise dies, and one that the residual later calls for can grow back.
        edge = sum(energy.mean(-1).sqrt() for energy in misfit.energy)
        floor = ratio(noise.sqrt(), 2 * edge)[:, None]  # type: ignore[arg-type]

        def moved(matrices: Factors) -> Factors:
            return _congruent(matrices[0], change[0]), _congruent(matrices[1], change[1])

        def learned(side: int) -> tuple[Tensor, Tensor, Tensor]:
            ones = factors[side].new_ones(1, 1, sizes[side])
            mean = ones @ factors[side] @ change[side] / sizes[side]
            covariance = _congruent(moments[side], change[side]) / sizes[side]
            least = floor * (sizes[1 - side] / sizes[side]) ** 0.5 + jitter_for(mean) * diagonal(covariance)
            covariance = covariance - gram(mean)
            covariance = covariance + torch.diag_embed((least - diagonal(covariance)).clamp(min=0))
            energy = misfit.energy[side]
            moment = ratio(misfit.tall.gram(factors[side], energy), energy.sum(1)[:, None, None])
            return mean, covariance, _congruent(moment, change[side])

        mean, covariance, moment = zip(learned(0), learned(1), strict=True)
        doubts = moved(self.doubt), moved(self.met_doubt), self.row_doubt and moved(self.row_doubt)
        kept = self.freedom, self.bins, self.tied
        return change, LearnedPrior(noise, trust, mean, covariance, moment, *doubts, *kept)

    def for_new_rows(self, side: int) -> tuple[Tensor, Tensor, Tensor]:
        precision = self._precision(side)
        return precision, self.met_doubt[1 - side], (self.mean[side] @ precision.mT)[:, 0]


@dataclass
class FrozenPrior(Prior):
    """What is left of the priors of fits of several ranks, in one width. It holds the extra columns at zero."""

    penalties: tuple[Penalty, Penalty]
    new_rows: tuple[tuple[Tensor, ...], ...]
    noise: Tensor | None

    @classmethod
    def of(cls, prior: Prior, misfit: Misfit, factors: Factors, width: int) -> FrozenPrior:
        extra = width - factors[0].shape[-1]
        hold = pad(factors[0].real.new_ones(extra), (width - extra, 0))

        def square(matrices: Tensor) -> Tensor:
            return pad(matrices, (0, extra, 0, extra))

        def penalty(side: int) -> Penalty:
            own, rows = prior.penalty(misfit, side, factors[1 - side])[0], factors[side].shape[:2]
            shift = square(own.matrices.to(own.pull.dtype)) + torch.diag(hold)
            return Penalty(shift.expand(*rows, -1, -1), pad(own.pull, (0, extra)))

        def new_rows(side: int) -> tuple[Tensor, ...]:
            shift, blur, pull = prior.for_new_rows(side)
            return square(shift), square(blur), pad(pull, (0, extra))

        return cls((penalty(0), penalty(1)), (new_rows(0), new_rows(1)), prior.deviation)

    @staticmethod
    def joined(groups: list[tuple[Tensor, FrozenPrior]]) -> FrozenPrior:
        """One prior for the batch, from each group's index and prior."""
        order = torch.cat([index for index, _ in groups]).argsort()
        return tree_map(lambda *parts: torch.cat(parts)[order], *(prior for _, prior in groups))

    @property
    def deviation(self) -> Tensor | None:
        return self.noise

    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, Prior]:
        return self.penalties[side], self

    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, Prior]:
        return (identity(factors[0]), identity(factors[1])), self

    def for_new_rows(self, side: int) -> tuple[Tensor, Tensor, Tensor]:
        shift, blur, pull = self.new_rows[side]
        return shift, blur, pull


def _congruent(matrices: Tensor, change: Tensor) -> Tensor:
    """T^H M T for each of the matrices (B, ..., r, r), as two large products."""
    half = (matrices.flatten(1, -2) @ change).view(matrices.shape).mH
    return (half.flatten(1, -2) @ change).view(matrices.shape)


def _binned(energy: Tensor) -> Tensor:
    relative = ratio(energy, energy.mean(-1, keepdim=True))
    index = (relative.log2() + _BINS // 3).clamp(0, _BINS - 1).long()
    empty = energy.new_zeros(len(energy), _BINS)
    counts = empty.scatter_add(1, index, torch.ones_like(energy))
    return torch.stack([counts, ratio(empty.scatter_add(1, index, energy), counts)], 1)
