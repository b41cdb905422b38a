"""The steps of variational empirical Bayes (docs/methods.md): each half-step's penalty, and what is learned after."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.factors import Factors, diagonal, jitter_for, outer, quadratic_forms, ratio, with_side
from torchlr.linalg.host import is_launch_bound, peek
from torchlr.linalg.rows import invert_each
from torchlr.model.noise_edge import noise_edge, noise_share
from torchlr.model.noise_levels import NoiseLevels
from torchlr.model.offsets import OFFSETS, centring_and_balancing, pinned, row_mean
from torchlr.model.posterior import FactorPosterior
from torchlr.model.priors.base import PriorState, profile, rounding_variance
from torchlr.model.priors.factor import FactorPrior, Floors
from torchlr.model.priors.statistics import RowStatistics, log_determinants

_BINS = 24  # rows are grouped by their sum of weights, within a factor of two
_ANNEALING_GROWTH = 1.6  # a sweep; from a rough start the full penalty is then reached in the eighth
_ANNEALED = 0.8  # of the noise variance; a sweep at less is not yet one of the model
_LEVELLED_OFF = 0.03  # a sweep that changes the loss by less than this share ends the annealing
_SETTLED = 0.1  # a sweep that changes the loss by less than this share has left mostly noise in the residual

# Shares of the measurements that the fit leaves spare. With fewer than the first, the noise variance would swing about
# its value unless it moved only part of the way. With fewer than the second, it keeps part of its value, as in EM.
_STEADY_SPARE, _LEAST_SPARE = 0.6, 0.15
# Rounding errors. A table with a relation between some columns is fitted exactly, and the holes of the others are left
# to the prior, whose weight is the noise variance. That must stay well above the damping of a row's solve.
_EXACT_TABLE_NOISE = 300


@dataclass(kw_only=True)
class VariationalState(PriorState):
    """What has been learned so far. The pairs have a member for each side.

    Attributes:
        noise_variance: (B,) times `annealing`, which rises to 1 in the first sweeps.
        swept_noise: (B,) the `noise_variance` of the last sweep, which the covariances are in proportion to.
        loss: (B,) at the last update.
        levels: None where the rows and columns may not have noise levels of their own.
        examining: (B,) whether the residuals are to be examined for such levels, once the loss has settled.
        by_em: (B,) whether the noise variance takes EM's short steps.
        keeps_noise: whether the noise variance is known, from the likelihood or from a first stage.
    """

    priors: tuple[FactorPrior, FactorPrior]
    statistics: tuple[RowStatistics, RowStatistics]
    levels: tuple[NoiseLevels, NoiseLevels] | None
    noise_variance: Tensor
    annealing: Tensor
    swept_noise: Tensor
    loss: Tensor
    examining: Tensor
    by_em: Tensor
    keeps_noise: bool
    symmetric: bool
    offsets: bool

    @property
    def deviation(self) -> Tensor:
        return (self.noise_variance / self.annealing).sqrt()

    @property
    def levels_differ(self) -> Tensor | bool:
        return self.levels is not None and self.levels[0].differ | self.levels[1].differ

    @property
    def noise_weights(self) -> Factors | None:
        if self.levels is None:
            return None
        differ = peek(self.levels[0].differ | self.levels[1].differ, wait=is_launch_bound(self.levels[0].weights))
        return (self.levels[0].weights, self.levels[1].weights) if differ is None or differ.any() else None

    @property
    def is_annealing(self) -> Tensor:
        annealing = self.swept_noise < _ANNEALED * self.deviation.square()
        return annealing | self.priors[0].is_young | self.priors[1].is_young

    def degrees_of_freedom(self, misfit: Misfit, rank: int) -> Factors:
        return self.statistics[0].parameters.sum(1), self.statistics[1].parameters.sum(1)

    def column_strengths(self, misfit: Misfit) -> Tensor:
        left, right = (diagonal(side.moment)[:, OFFSETS * self.offsets :] for side in self.statistics)
        explained = misfit.weight_sums[0].sum(1, keepdim=True) * left * right
        rounding = (100 * torch.finfo(explained.dtype).eps) ** 2 * misfit.total_power
        return ratio(explained, (noise_share(misfit) * self.deviation.square() + rounding)[:, None])

    def refinement(self) -> tuple[Tensor, PriorState] | None:
        """If both sides have a second stage, they enter it together."""
        stages = [prior.refinement() for prior in self.priors]
        if not any(stages):
            return None
        left, right = (stage[1] if stage else prior for stage, prior in zip(stages, self.priors, strict=True))
        helps = torch.stack([stage[0] for stage in stages if stage]).any(0)
        return helps, replace(self._final(), priors=(left, right), keeps_noise=True)

    def _with_ones(self, side: int, precision: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
        return pinned(side, precision, linear) if self.offsets else (precision, linear)

    def _prior_penalty(self, side: int) -> Penalty:
        """Each of two symmetric factors takes half."""
        penalty = self.priors[side].penalty(self.noise_variance / (1 + self.symmetric))
        precision, linear = self._with_ones(side, penalty.precision, penalty.linear)
        return replace(penalty, precision=precision, linear=linear)

    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, PriorState]:
        return self._e_step(misfit, side, fixed)[:2]

    def _e_step(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, VariationalState, Tensor, Tensor]:
        """`penalty`; then the distinct posterior covariances (B, k, r, r), and how many rows have each, (B, k)."""
        statistics, other, sums = self.statistics[side], self.statistics[1 - side], misfit.weight_sums[side]
        penalty, others = self._prior_penalty(side), None
        if other.covariances is None:  # a row's normal matrix is taken as its sum of weights times the average
            covariance = other.covariance_by_measurement[:, None]
            precision = (1 + self.symmetric) * penalty.matrices.mean(1, keepdim=True)
            penalty = replace(penalty, mean_covariance=covariance, weight_sums=sums[..., None])
            bins, counts, sums = _binned(sums + misfit.weight_sums[1 - side] if self.symmetric else sums)
            data = sums[..., None, None] * other.moment[:, None]
            inverses = invert_each(data + sums[..., None, None] * covariance + precision)
        else:
            bins, counts = None, statistics.measured
            data, others = misfit.row_sums(side, outer(fixed)), other.covariance_sums(misfit, side)
            precision = others + penalty.matrices
            inverses = invert_each(data + precision)
            penalty = replace(penalty, precision=precision, inverse=inverses)
        parameters = (inverses.conj() * data).real.sum((2, 3)) / (1 + self.symmetric)
        covariances = self.noise_variance[:, None, None, None] * inverses.conj()
        weights = torch.stack([counts, counts * sums], 1)
        averages = ratio(weights, weights.sum(-1, keepdim=True)).to(covariances.dtype) @ covariances.flatten(2)
        by_row, by_measurement = averages.unflatten(2, covariances.shape[2:]).unbind(1)
        statistics = replace(
            statistics,
            covariances=None if others is None else covariances,
            other_covariances=others,
            pending=None,
            covariance_by_row=by_row,
            covariance_by_measurement=by_measurement,
            parameters=parameters if bins is None else parameters.gather(1, bins) * statistics.measured,
        )
        return penalty, replace(self, statistics=with_side(self.statistics, side, statistics)), covariances, counts

    def value(self, misfit: Misfit, factors: Factors, deviance: Tensor, dispersion: float | None) -> Tensor:
        """Twice the free energy, with the covariances that are best for these factors.

        An exact fit gets its likelihood alone. The free energy counts the r^2 changes of basis among the parameters,
        which at a vanishing noise would outweigh the few measurements that a small matrix has to spare.
        """
        state, divergence = self._final(), torch.zeros_like(deviance)
        for side in (1, 0):
            _, state, covariances, counts = state._e_step(misfit, side, factors[1 - side])
            if side == 0 or not self.symmetric:
                prior, varying = self.priors[side], factors[side].shape[-1] - self.offsets
                entropy = (counts * (log_determinants(covariances, prior.ones) + varying)).sum(1)
                divergence = divergence + prior.value(factors[side], state.statistics[side]) - entropy
        left, right = state.statistics
        if left.covariances is None or left.other_covariances is None:
            both = state._joint_variance(misfit)
        else:
            both = (left.covariances * left.other_covariances).real.sum((1, 2, 3))
        variance = state.noise_variance.double().clamp(min=torch.finfo(torch.float64).tiny)
        expected = (deviance + both) / variance + left.parameters.sum(1) + right.parameters.sum(1)
        total = expected + misfit.count * misfit.real_share(self.symmetric) * variance.log() + divergence
        for side, levels in enumerate(self.levels or ()):
            assert isinstance(misfit, SampledMisfit)
            total = total + levels.value(misfit.entries_per_row(side), 1 + misfit.like.is_complex())
        is_exact = (deviance <= torch.finfo(self.annealing.dtype).eps * misfit.total_power) & (dispersion is None)
        return torch.where(is_exact, profile(misfit, deviance), total)

    def _joint_variance(self, misfit: Misfit) -> Tensor:
        """(B,): the variance of the measurements that comes from both factors' uncertainty at once."""
        left, right = (side.covariance_by_measurement for side in self.statistics)
        return misfit.weight_sums[0].sum(1) * (left * right).real.sum((1, 2))

    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, PriorState]:
        sizes = [side.measured.sum(1).clamp(min=1)[:, None, None] for side in self.statistics]
        # The model is the same in any basis. This one is orthogonal over the measurements, as they are weighted.
        sums = (self.statistics[0].measured,) * 2 if self.symmetric else misfit.weight_sums
        moments = [ratio(misfit.passes.gram(factors[s], sums[s]), sums[s].sum(1)[:, None, None]) for s in (0, 1)]
        left, right = (sizes[s] * (moments[s] + self.statistics[s].covariance_by_measurement) for s in (0, 1))
        if self.offsets:
            means = row_mean(factors[0], sums[0]), row_mean(factors[1], sums[1])
            change = centring_and_balancing((left, right), means, misfit.passes)
        else:
            change = misfit.passes.balancing((left, right), jitter_for(left))[0]
        levelled_off = (loss - self.loss).abs() <= _LEVELLED_OFF * loss
        annealing = (_ANNEALING_GROWTH * self.annealing).clamp(max=1).masked_fill(levelled_off, 1)
        noise_variance = annealing * self._noise_variance(misfit, loss).to(annealing.dtype)

        # A variance of zero would be a trap. This floor keeps the precision within twice the noise edge: a column that
        # fits noise dies, and one that the residual later calls for can grow back.
        floor = ratio(noise_variance.sqrt(), 2 * noise_edge(misfit))[:, None].expand(-1, left.shape[-1])
        rebased, priors = [self.statistics[side].rebased(moments[side], change[side]) for side in (0, 1)], []
        for side, (prior, statistics) in enumerate(zip(self.priors, self.statistics, strict=True)):
            least = floor * (sizes[1 - side] / sizes[side]).sqrt()[:, 0]
            if self.offsets:  # their partners have size one
                least = torch.cat([floor[:, :OFFSETS].square(), least[:, OFFSETS:]], 1)
            other = rebased[1 - side].moment + rebased[1 - side].covariance_by_measurement
            resolution = ratio(noise_variance[:, None], sums[side].mean(1, keepdim=True) * diagonal(other))
            priors.append(
                prior.updated(factors[side], statistics, change[side], Floors(least, resolution), misfit.passes)
            )
        state = replace(
            self,
            priors=(priors[0], priors[1]),
            statistics=(rebased[0], rebased[1]),
            noise_variance=noise_variance,
            annealing=annealing,
            swept_noise=self.noise_variance,
            loss=loss,
        )
        return change, self._with_levels(state, misfit, factors)

    def _noise_variance(self, misfit: Misfit, loss: Tensor) -> Tensor:
        """MacKay's form of the update, which has the same fixed point as EM's and gets there at once."""
        if self.keeps_noise:
            return self.noise_variance / self.annealing
        used = self.statistics[0].parameters.sum(1) + self.statistics[1].parameters.sum(1)
        rows = (misfit.measured_rows[0] + misfit.measured_rows[1]).clamp(min=1)
        used = used * (1 - used / rows.square())  # the r^2 changes of basis were counted twice
        count = misfit.count * misfit.real_share(self.symmetric) if misfit.like.is_complex() else misfit.count
        spare = count - used - ratio(self._joint_variance(misfit), self.noise_variance)
        inertia = (torch.where(self.by_em, 1, _LEAST_SPARE) * count - spare).clamp(min=0)
        old = self.noise_variance / self.annealing
        new = ratio(loss + inertia * old, spare + inertia)
        step = ratio(spare + inertia, _STEADY_SPARE * count).clamp(max=1)
        new = torch.where((old > 0) & (new > 0), old * ratio(new, old) ** step, new)
        new = torch.where(self.loss.isinf() & (old > 0), old, new)  # no half-step has counted the parameters yet
        if self.levels is not None and self.offsets:
            is_wide = 2 * self.priors[0].mean.shape[-1] > min(misfit.operator.shape)
            eps, is_table = torch.finfo(misfit.like.dtype).eps, self.levels[0].unrelated | self.levels[1].unrelated
            new = new.masked_fill((is_table | is_wide) & (loss <= eps * misfit.total_power), _EXACT_TABLE_NOISE * eps)
        return new.maximum(rounding_variance(misfit))

    def _with_levels(self, new: VariationalState, misfit: Misfit, factors: Factors) -> VariationalState:
        """`new` with the noise levels that the residuals at `factors` show, on the sides that are due."""
        if self.levels is None:
            return new
        settled = ((new.loss - self.loss).abs() <= _SETTLED * new.loss) & (self.annealing == 1)
        inexact = (new.loss > torch.finfo(self.annealing.dtype).eps * misfit.total_power) & self.loss.isfinite()
        first = self.examining & settled & inexact
        due = [first | (levels.differ & inexact) for levels in self.levels]
        seen = peek(torch.stack(due), wait=is_launch_bound(factors[0]))
        if seen is not None and not seen.any():
            return new
        assert isinstance(misfit, SampledMisfit)
        squares, variance, levels = misfit.squared_errors(factors), new.noise_variance, list(self.levels)
        for side in (0, 1):
            if seen is None or seen[side].any():
                levels[side], growth = levels[side].updated(
                    squares=squares[side],
                    leverage=self._leverage(misfit, side, factors[side]),
                    entries=misfit.entries_per_row(side),
                    variance=self.noise_variance,
                    parts=1 + misfit.like.is_complex(),
                    due=due[side],
                )
                variance = growth * variance
        return replace(new, noise_variance=variance, levels=(levels[0], levels[1]), examining=self.examining & ~first)

    def _leverage(self, misfit: SampledMisfit, side: int, factor: Tensor) -> Tensor:
        """(B, n): the degrees of freedom that each row's entries lose to its own parameters and to the other side's."""
        statistics, noise = self.statistics[side], self.noise_variance[:, None]
        if statistics.covariances is not None and statistics.other_covariances is not None:
            variance = ((outer(factor) + statistics.covariances) * statistics.other_covariances).real.sum((2, 3))
            return statistics.parameters + ratio(variance, noise)
        variance = misfit.weight_sums[side] * quadratic_forms(
            factor, self.statistics[1 - side].covariance_by_measurement
        )
        return torch.minimum(statistics.parameters + ratio(variance, noise), misfit.entries_per_row(side))

    def _final(self) -> VariationalState:
        """The state at the full noise variance, for a solve that ended before its annealing."""
        return replace(self, noise_variance=self.deviation.square(), annealing=torch.ones_like(self.annealing))

    def posterior(self, misfit: Misfit, side: int, factors: Factors) -> FactorPosterior:
        prior, other, final = self.priors[side], self.statistics[1 - side], self._final()

        # A new row may have too few entries to do without its prior, which must then not be lost in rounding.
        variance = final.noise_variance.clamp(min=jitter_for(prior.mean))

        def new_row(with_features: bool) -> tuple[Tensor, Tensor]:
            precision = prior.precision(prior.new_row_covariance(with_features=with_features))
            precision = precision * (variance / (1 + self.symmetric))[:, None, None]
            return self._with_ones(side, precision, prior.mean @ precision.mT)

        precision, linear = new_row(False)
        posterior = FactorPosterior(
            precision=precision, linear=linear[:, 0], other_covariance=other.covariance_by_measurement
        )
        if (regression := prior.regression) and regression.slopes.shape[1] > (first := regression.features.derived):
            slopes = regression.slopes[:, first:]
            intercept = prior.mean - regression.means[:, first:].mT.to(slopes.dtype) @ slopes
            posterior = replace(posterior, slopes=slopes, intercept=intercept, feature_precision=new_row(True)[0])
        if self.symmetric:
            return posterior
        covariances, ones = self.statistics[side].current_covariances, torch.ones_like(self.annealing[:, None])
        growth = torch.where(self.is_annealing, ratio(final.noise_variance, self.swept_noise), 1)
        return replace(
            posterior,
            noise_variance=final.noise_variance,
            noise_weights=ones
            if self.levels is None or not self.noise_weights
            else self.levels[side].predictive_weights,
            covariances=None if covariances is None else covariances * growth[:, None, None, None],
            weight_sums=misfit.weight_sums[side],
            other_moment=other.moment + other.covariance_by_measurement,
            fitted_precision=final._prior_penalty(side).matrices.mean(1).to(precision.dtype),
        )


def _binned(weight_sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's bin (B, n); and for each bin, how many measured rows it holds and their mean sum of weights."""
    measured = (weight_sums > 0).to(weight_sums.dtype)
    relative = ratio(weight_sums * measured.sum(-1, keepdim=True), weight_sums.sum(-1, keepdim=True))
    index = (relative.log2() + _BINS // 2).clamp(0, _BINS - 1).long()
    empty = weight_sums.new_zeros(len(weight_sums), _BINS)
    counts = empty.scatter_add(1, index, measured)
    return index, counts, ratio(empty.scatter_add(1, index, weight_sums), counts)
