"""A Gaussian prior on the rows of the factors, learned from the data (docs/methods.md)."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.factors import Factors, balancing, diagonal, gram, inverse, jitter_for, outer, ratio, with_side
from torchlr.model.priors import NewRowPrior, Prior, PriorState

_BINS = 24  # rows are grouped by their number of measurements, within a factor of two
# A rough start's residual is mostly signal. Taken for noise, it would switch weak columns off, and few come back.
_FIRST_ANNEALING, _ANNEALING_GROWTH = 0.03, 1.6


class LearnedPrior(Prior):
    """Variational empirical Bayes: the rows of each factor share a Gaussian prior, and the noise level is unknown."""

    def start(self, misfit: Misfit, factors: Factors, *, symmetric: bool, rough: bool) -> PriorState:
        rank, sums = factors[0].shape[-1], misfit.weight_sums
        own = misfit.affords_row_matrices(rank) and not symmetric
        sums = (sums[0] + sums[1],) * 2 if symmetric else sums
        left, right = (SideState.blank(factors[side], sums[side], own) for side in (0, 1))
        zero = torch.zeros_like(left.degrees_of_freedom)
        annealing = zero + (_FIRST_ANNEALING if rough else 1)
        return LearnedState(noise_variance=zero, annealing=annealing, sides=(left, right), symmetric=symmetric)


@dataclass(kw_only=True)
class SideState:
    """The prior and the posterior of one factor. Matrices follow `gram`: E[conj(x) x^T] for a row x.

    Attributes:
        prior_mean, prior_covariance: (B, 1, r) and (B, r, r).
        moment: (B, r, r) the mean of conj(x) x^T over the measurements, for the factor itself.
        covariance_by_row, covariance_by_measurement: (B, r, r) the posterior covariance, averaged over either.
        covariances: (B, n, r, r) each row's own, where affordable.
        degrees_of_freedom: (B,) the effective number of parameters.
        bins: (B, 2, bins) how many rows have about each sum of weights, and that sum.
        measured: (B, n) one for the rows that have measurements, else zero.
    """

    prior_mean: Tensor
    prior_covariance: Tensor
    moment: Tensor
    covariance_by_row: Tensor
    covariance_by_measurement: Tensor
    covariances: Tensor | None
    degrees_of_freedom: Tensor
    bins: Tensor
    measured: Tensor

    @classmethod
    def blank(cls, factor: Tensor, weight_sums: Tensor, own_covariances: bool) -> SideState:
        problems, _, rank = factor.shape
        square = factor.new_zeros(problems, rank, rank)
        return cls(
            prior_mean=square[:, :1],
            prior_covariance=square,
            moment=square,
            covariance_by_row=square,
            covariance_by_measurement=square,
            covariances=factor.new_zeros(*factor.shape, rank) if own_covariances else None,
            degrees_of_freedom=factor.real.new_zeros(problems),
            bins=_binned(weight_sums),
            measured=(weight_sums > 0).to(weight_sums.dtype),
        )


@dataclass(kw_only=True)
class LearnedState(PriorState):
    """What has been learned so far. `noise_variance` (B,) is times `annealing`, which soon rises to 1."""

    noise_variance: Tensor
    annealing: Tensor
    sides: tuple[SideState, SideState]
    symmetric: bool

    @property
    def deviation(self) -> Tensor:
        return (self.noise_variance / self.annealing).sqrt()

    def degrees_of_freedom(self, misfit: Misfit, rank: int) -> Factors:
        return self.sides[0].degrees_of_freedom, self.sides[1].degrees_of_freedom

    def supported_rank(self, misfit: Misfit) -> Tensor:
        size = diagonal(self.sides[0].moment) * diagonal(self.sides[1].moment)
        rounding = (100 * torch.finfo(size.dtype).eps) ** 2 * size.amax(-1, keepdim=True)
        edge = (misfit.measured_rows[0].sqrt() + misfit.measured_rows[1].sqrt()).square()
        return (size > ratio(edge * self.deviation.square(), misfit.count)[:, None] + rounding).sum(-1)

    def _precision(self, side: int) -> Tensor:
        """The prior's inverse covariance times the noise variance; each of two symmetric factors takes half."""
        share = self.noise_variance[:, None, None] / (2 if self.symmetric else 1)
        return inverse(self.sides[side].prior_covariance).mT * share

    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, PriorState]:
        own, other = self.sides[side], self.sides[1 - side]
        precision, halves = self._precision(side)[:, None], 2 if self.symmetric else 1
        linear, all_sums = own.prior_mean @ precision[:, 0].mT, misfit.weight_sums[side][..., None]
        if other.covariances is None:  # a row's normal matrix is taken as its sum of weights times the average
            counts, sums = own.bins[..., None].unbind(1)
            covariance, data = other.covariance_by_measurement[:, None], sums[..., None] * other.moment[:, None]
            inverses = inverse(data + sums[..., None] * covariance + halves * precision)
            penalty = Penalty(precision=precision, linear=linear, mean_covariance=covariance, weight_sums=all_sums)
        else:
            assert isinstance(misfit, SampledMisfit)
            counts, sums = own.measured[..., None], all_sums
            data = misfit.row_sums(side, outer(fixed))
            precision = misfit.row_sums(side, other.covariances) + precision
            inverses = inverse(data + precision)
            penalty = Penalty(precision=precision, linear=linear, inverse=inverses)
        covariances = self.noise_variance[:, None, None, None] * inverses.conj()
        weights = torch.cat([counts, counts * sums], -1).mT
        averages = ratio(weights, weights.sum(-1, keepdim=True)).to(covariances.dtype) @ covariances.flatten(2)
        by_row, by_measurement = averages.unflatten(2, precision.shape[2:]).unbind(1)
        own = replace(
            own,
            covariances=None if own.covariances is None else covariances,
            covariance_by_row=by_row,
            covariance_by_measurement=by_measurement,
            degrees_of_freedom=(counts[..., 0] * (inverses.conj() * data).real.sum((2, 3))).sum(1) / halves,
        )
        return penalty, replace(self, sides=with_side(self.sides, side, own))

    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, PriorState]:
        left, right = self.sides
        sizes = [own.measured.sum(1).clamp(min=1)[:, None, None] for own in self.sides]
        moments = [
            misfit.passes.gram(factor, own.measured) + size * own.covariance_by_row
            for factor, own, size in zip(factors, self.sides, sizes, strict=True)
        ]
        change = balancing((moments[0], moments[1]), jitter_for(factors[0]))[0]

        # MacKay's form of the update, which has the same fixed point as EM's and gets there at once.
        used = left.degrees_of_freedom + right.degrees_of_freedom
        used = used * (1 - used / (sizes[0] + sizes[1]).flatten() ** 2)  # the r^2 changes of basis were counted twice
        cross = misfit.count * (left.covariance_by_measurement * right.covariance_by_measurement).real.sum((1, 2))
        spare = torch.maximum(misfit.count - used - ratio(cross, self.noise_variance), 0.1 * misfit.count)
        annealing = (_ANNEALING_GROWTH * self.annealing).clamp(max=1)
        noise_variance = annealing * ratio(loss, spare).to(annealing.dtype)

        # A variance of zero would be a trap. This floor keeps the precision within twice the largest singular value of
        # the noise: a column that fits noise dies, and one that the residual later calls for can grow back.
        total = misfit.weight_sums[0].sum(1)[:, None, None]
        edge = (total / sizes[0]).sqrt() + (total / sizes[1]).sqrt()
        floor = ratio(noise_variance.sqrt()[:, None, None], 2 * edge)

        def learned(side: int) -> SideState:
            own, factor, basis = self.sides[side], factors[side], change[side]
            mean = own.measured[:, None].to(factor.dtype) @ factor @ basis / sizes[side]
            covariance = _congruent(moments[side], basis) / sizes[side]
            least = (floor * (sizes[1 - side] / sizes[side]).sqrt())[:, 0] + jitter_for(mean) * diagonal(covariance)
            covariance = covariance - gram(mean)
            return replace(
                own,
                prior_mean=mean,
                prior_covariance=covariance + torch.diag_embed((least - diagonal(covariance)).clamp(min=0)),
                moment=_congruent(ratio(misfit.passes.gram(factor, misfit.weight_sums[side]), total), basis),
                covariance_by_row=_congruent(own.covariance_by_row, basis),
                covariance_by_measurement=_congruent(own.covariance_by_measurement, basis),
                covariances=None if own.covariances is None else _congruent(own.covariances, basis),
            )

        return change, replace(self, noise_variance=noise_variance, annealing=annealing, sides=(learned(0), learned(1)))

    def for_new_rows(self, factors: Factors) -> NewRowPrior:
        precision = torch.stack([self._precision(0), self._precision(1)], 1)
        return NewRowPrior(
            precision=precision,
            mean_covariance=torch.stack([own.covariance_by_measurement for own in self.sides[::-1]], 1),
            linear=(torch.stack([own.prior_mean for own in self.sides], 1) @ precision.mT)[:, :, 0],
        )


def _congruent(matrices: Tensor, change: Tensor) -> Tensor:
    """T^H M T for each of the matrices (B, ..., r, r), as two large products."""
    half = (matrices.flatten(1, -2) @ change).view(matrices.shape).mH
    return (half.flatten(1, -2) @ change).view(matrices.shape)


def _binned(weight_sums: Tensor) -> Tensor:
    measured = (weight_sums > 0).to(weight_sums.dtype)
    relative = ratio(weight_sums * measured.sum(-1, keepdim=True), weight_sums.sum(-1, keepdim=True))
    index = (relative.log2() + _BINS // 3).clamp(0, _BINS - 1).long()
    empty = weight_sums.new_zeros(len(weight_sums), _BINS)
    counts = empty.scatter_add(1, index, measured)
    return torch.stack([counts, ratio(empty.scatter_add(1, index, weight_sums), counts)], 1)
