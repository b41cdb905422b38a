"""The sweeps of variational empirical Bayes: each half-step's penalty, and what is learned after both."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.factors import Factors, diagonal, gram, jitter_for, outer, power, quadratic_forms, ratio, with_side
from torchlr.linalg.host import peek
from torchlr.linalg.rows import invert_each
from torchlr.model.learned_factor import SideState, congruent
from torchlr.model.offsets import OFFSETS, centring_and_balancing, ones_column, pinned, row_mean
from torchlr.model.priors import FeatureSlopes, NewRowPrior, PriorState, RowCovariances

_BINS = 24  # rows are grouped by their sum of weights, within a factor of two
_ANNEALING_GROWTH = 1.6  # a sweep; from a rough start the full penalty is then reached in the eighth
_ANNEALED = 0.8  # of the noise variance; a sweep at less is not yet one of the model
_LEVELLED_OFF = 0.03  # a sweep that changes the loss by less than this share ends the annealing
_SETTLED = 0.1  # a sweep that changes the loss by less than this share has left mostly noise in the residual

# Shares of the measurements that the fit leaves spare. With fewer than the first, the noise variance would swing about
# its value unless it moved only part of the way. With fewer than the second, it keeps part of its value, as in EM.
_STEADY_SPARE, _LEAST_SPARE = 0.6, 0.15


@dataclass(kw_only=True)
class LearnedState(PriorState):
    """What has been learned so far.

    Attributes:
        noise_variance: (B,) times `annealing`, which rises to 1 in the first sweeps.
        swept_noise: (B,) the `noise_variance` of the last sweep, which the covariances are in proportion to.
        loss: (B,) at the last update.
        examining: (B,) whether the residuals are to be examined for noise levels, once the loss has settled.
        by_em: (B,) whether the noise variance takes EM's short steps.
    """

    noise_variance: Tensor
    annealing: Tensor
    swept_noise: Tensor
    loss: Tensor
    sides: tuple[SideState, SideState]
    examining: Tensor
    by_em: Tensor
    symmetric: bool
    offsets: bool

    def continuing(self, earlier: LearnedState) -> LearnedState:
        left, right = (own.continuing(known) for own, known in zip(self.sides, earlier.sides, strict=True))
        return replace(self, noise_variance=earlier.deviation.square(), sides=(left, right))

    @property
    def deviation(self) -> Tensor:
        return (self.noise_variance / self.annealing).sqrt()

    @property
    def levels_differ(self) -> Tensor:
        return self.sides[0].levels.differ | self.sides[1].levels.differ

    @property
    def noise_weights(self) -> Factors | None:
        differ = peek(self.levels_differ)
        return (
            None
            if differ is not None and not differ.any()
            else (self.sides[0].levels.weights, self.sides[1].levels.weights)
        )

    def predictive_weights(self, side: int) -> Tensor | None:
        return None if self.noise_weights is None else self.sides[side].levels.predictive_weights

    def degrees_of_freedom(self, misfit: Misfit, rank: int) -> Factors:
        return self.sides[0].parameters.sum(1), self.sides[1].parameters.sum(1)

    def column_strengths(self, misfit: Misfit) -> Tensor:
        total = misfit.weight_sums[0].sum(1, keepdim=True)
        size = (total * diagonal(self.sides[0].moment) * diagonal(self.sides[1].moment))[:, OFFSETS * self.offsets :]
        rounding = (100 * torch.finfo(size.dtype).eps) ** 2 * misfit.total_power
        return ratio(size, (misfit.noise_edge * self.deviation.square() + rounding)[:, None])

    def supported_rank(self, misfit: Misfit) -> Tensor:
        return (self.column_strengths(misfit) > 1).sum(1) + OFFSETS * self.offsets

    def _precision(self, side: int, covariance: Tensor) -> Tensor:
        """The inverse of a prior covariance, in the columns that vary."""
        if not self.offsets:
            return invert_each(covariance[:, None])[:, 0].mT
        ones = ones_column(side, covariance)
        constant = ones | ones[:, None]
        covariance = covariance.masked_fill(constant, 0) + torch.diag_embed(
            ones * diagonal(covariance).amax(-1, keepdim=True)
        )
        return invert_each(covariance[:, None])[:, 0].mT.masked_fill(constant, 0)

    def _terms(self, side: int, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The `Penalty.precision` (B, r, r) and `linear` of a Gaussian; each of two symmetric factors takes half."""
        precision = self._precision(side, covariance) * (self.noise_variance / (1 + self.symmetric))[:, None, None]
        linear = mean @ precision.mT
        return pinned(side, precision, linear) if self.offsets else (precision, linear)

    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, PriorState]:
        own, other, sums = self.sides[side], self.sides[1 - side], misfit.weight_sums[side]
        mean = own.mean if own.regression is None else own.mean + own.regression.predicted(own.regression.slopes)
        precision, linear = self._terms(side, mean, own.prior_covariance)
        precision, others = precision[:, None], None
        if other.covariances is None:  # a row's normal matrix is taken as its sum of weights times the average
            covariance = other.covariance_by_measurement[:, None]
            penalty = Penalty(
                precision=precision, linear=linear, mean_covariance=covariance, weight_sums=sums[..., None]
            )
            bins, counts, sums = _binned(sums + misfit.weight_sums[1 - side] if self.symmetric else sums)
            data = sums[..., None, None] * other.moment[:, None]
            inverses = invert_each(data + sums[..., None, None] * covariance + (1 + self.symmetric) * precision)
        else:
            assert isinstance(misfit, SampledMisfit)
            bins, counts = None, own.measured
            data, others = misfit.row_sums(side, outer(fixed)), other.covariance_sums(misfit, side)
            precision = others + precision
            inverses = invert_each(data + precision)
            penalty = Penalty(precision=precision, linear=linear, inverse=inverses)
        parameters = (inverses.conj() * data).real.sum((2, 3)) / (1 + self.symmetric)
        covariances = self.noise_variance[:, None, None, None] * inverses.conj()
        weights = torch.stack([counts, counts * sums], 1)
        averages = ratio(weights, weights.sum(-1, keepdim=True)).to(covariances.dtype) @ covariances.flatten(2)
        by_row, by_measurement = averages.unflatten(2, covariances.shape[2:]).unbind(1)
        own = replace(
            own,
            covariances=None if others is None else covariances,
            other_covariances=others,
            pending=None,
            covariance_by_row=by_row,
            covariance_by_measurement=by_measurement,
            parameters=parameters if bins is None else parameters.gather(1, bins) * own.measured,
        )
        return penalty, replace(self, sides=with_side(self.sides, side, own))

    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, PriorState]:
        sizes = [count.clamp(min=1).to(self.annealing.dtype)[:, None, None] for count in misfit.measured_rows]
        if self.symmetric:
            sizes = [self.sides[0].measured.sum(1).clamp(min=1)[:, None, None]] * 2
        # The model is the same in any basis. This one is orthogonal over the measurements, as they are weighted.
        sums = (self.sides[0].measured,) * 2 if self.symmetric else misfit.weight_sums
        moments = [ratio(misfit.passes.gram(factors[s], sums[s]), sums[s].sum(1)[:, None, None]) for s in (0, 1)]
        left, right = (sizes[s] * (moments[s] + own.covariance_by_measurement) for s, own in enumerate(self.sides))
        if self.offsets:
            change = centring_and_balancing(
                (left, right), (row_mean(factors[0], sums[0]), row_mean(factors[1], sums[1])), misfit.passes
            )
        else:
            change = misfit.passes.balancing((left, right), jitter_for(left))[0]
        annealing = (
            (_ANNEALING_GROWTH * self.annealing)
            .clamp(max=1)
            .masked_fill((loss - self.loss).abs() <= _LEVELLED_OFF * loss, 1)
        )
        rounding = torch.finfo(annealing.dtype).eps ** 2 * ratio(misfit.total_power, misfit.count) / 100
        noise_variance = annealing * torch.maximum(self._noise_variance(misfit, loss), rounding).to(annealing.dtype)

        # A variance of zero would be a trap. This floor keeps the precision within twice the largest singular value of
        # the noise: a column that fits noise dies, and one that the residual later calls for can grow back.
        total = misfit.weight_sums[0].sum(1)[:, None, None]
        floor = ratio(noise_variance.sqrt()[:, None, None], 2 * ((total / sizes[0]).sqrt() + (total / sizes[1]).sqrt()))

        def learned(side: int) -> SideState:
            own, factor, basis = self.sides[side], factors[side], change[side]
            regression, mean = own.regression, row_mean(factor, own.measured)
            moment = misfit.passes.gram(factor, own.measured) / sizes[side] + own.covariance_by_row
            covariance = moment - gram(mean)
            if regression is not None:
                precision = self._precision(side, own.prior_covariance) * self.loss.isfinite()[:, None, None]
                regression, explained = regression.refitted(factor, precision, factor.shape[-1] - self.offsets)
                regression = replace(regression, slopes=regression.slopes @ basis)
                covariance = covariance - explained / sizes[side]
            squares = [moment, covariance, moments[side], own.covariance_by_row, own.covariance_by_measurement]
            # Columns that were nearly parallel become orthogonal, which would magnify rounding into negative variances.
            stacked = torch.stack(squares, 1)
            stacked = stacked + torch.diag_embed(jitter_for(basis) * diagonal(stacked).abs())
            moment, covariance, *averages = congruent(stacked, basis).unbind(1)
            mean, least = mean @ basis, (floor * (sizes[1 - side] / sizes[side]).sqrt())[:, 0]
            # A column with a mean is alive, and may be as constant as it likes.
            least = least * ratio(least, least + power(mean[:, 0])) + jitter_for(basis) * diagonal(moment)
            if self.offsets:  # beside a partner of size one
                least = torch.cat([(floor * floor)[:, 0].expand(-1, OFFSETS), least[:, OFFSETS:]], 1)
            return replace(
                own,
                mean=mean,
                prior_covariance=covariance + torch.diag_embed((least - diagonal(covariance)).clamp(min=0)),
                regression=regression,
                moment=averages[0],
                covariance_by_row=averages[1],
                covariance_by_measurement=averages[2],
                pending=basis if own.pending is None else own.pending @ basis,
            )

        state = replace(
            self,
            noise_variance=noise_variance,
            annealing=annealing,
            swept_noise=self.noise_variance,
            loss=loss,
            sides=(learned(0), learned(1)),
        )
        return change, self._with_levels(state, misfit, factors)

    def _noise_variance(self, misfit: Misfit, loss: Tensor) -> Tensor:
        """MacKay's form of the update, which has the same fixed point as EM's and gets there at once."""
        left, right = self.sides
        used = left.parameters.sum(1) + right.parameters.sum(1)
        rows = (misfit.measured_rows[0] + misfit.measured_rows[1]).clamp(min=1)
        used = used * (1 - used / rows.square())  # the r^2 changes of basis were counted twice
        cross = (left.covariance_by_measurement * right.covariance_by_measurement).real.sum((1, 2))
        spare = misfit.count - used - ratio(misfit.weight_sums[0].sum(1) * cross, self.noise_variance)
        inertia = (torch.where(self.by_em, 1, _LEAST_SPARE) * misfit.count - spare).clamp(min=0)
        old = self.noise_variance / self.annealing
        new = ratio(loss + inertia * old, spare + inertia)
        step = ratio(spare + inertia, _STEADY_SPARE * misfit.count).clamp(max=1)
        new = torch.where((old > 0) & (new > 0), old * ratio(new, old) ** step, new)
        return torch.where(self.loss.isinf() & (old > 0), old, new)  # no half-step has counted the parameters yet

    def _with_levels(self, new: LearnedState, misfit: Misfit, factors: Factors) -> LearnedState:
        """`new` with the noise levels that the residuals at `factors` show, on the sides that are due."""
        settled = ((new.loss - self.loss).abs() <= _SETTLED * new.loss) & (self.annealing == 1)
        inexact = (new.loss > torch.finfo(self.annealing.dtype).eps * misfit.total_power) & self.loss.isfinite()
        first = self.examining & settled & inexact
        due = [first | (own.levels.differ & inexact) for own in self.sides]
        seen = peek(torch.stack(due))
        if seen is not None and not seen.any():
            return new
        assert isinstance(misfit, SampledMisfit)
        squares, variance, sides = misfit.squared_errors(factors), new.noise_variance, list(new.sides)
        for side, own in enumerate(self.sides):
            if seen is None or seen[side].any():
                levels, growth = own.levels.updated(
                    squares=squares[side],
                    leverage=self._leverage(misfit, side, factors[side]),
                    entries=misfit.entries_per_row(side),
                    variance=self.noise_variance,
                    parts=1 + misfit.like.is_complex(),
                    due=due[side],
                )
                sides[side], variance = replace(sides[side], levels=levels), growth * variance
        return replace(new, noise_variance=variance, sides=(sides[0], sides[1]), examining=self.examining & ~first)

    def _leverage(self, misfit: SampledMisfit, side: int, factor: Tensor) -> Tensor:
        """(B, n): the degrees of freedom that each row's entries lose to its own parameters and to the other side's."""
        own, noise = self.sides[side], self.noise_variance[:, None]
        if own.covariances is not None and own.other_covariances is not None:
            variance = ((outer(factor) + own.covariances) * own.other_covariances).real.sum((2, 3))
            return own.parameters + ratio(variance, noise)
        variance = quadratic_forms(factor, self.sides[1 - side].covariance_by_measurement)
        return torch.minimum(
            own.parameters + ratio(misfit.weight_sums[side] * variance, noise), misfit.entries_per_row(side)
        )

    @property
    def is_annealing(self) -> Tensor:
        annealing = self.swept_noise < _ANNEALED * self.deviation.square()
        for own in self.sides:
            annealing = annealing if own.regression is None else annealing | own.regression.is_young
        return annealing

    def _final(self) -> LearnedState:
        """The state at the full noise variance, for a solve that ended before its annealing."""
        return replace(self, noise_variance=self.deviation.square(), annealing=torch.ones_like(self.annealing))

    def for_new_rows(self, factors: Factors) -> NewRowPrior:
        terms = []
        for side, own in enumerate(self.sides):
            covariance = own.prior_covariance
            if own.regression is not None:  # without its features, a row may be any of the kinds
                covariance = covariance + own.regression.covariance(own.regression.slopes)
            terms.append(self._final()._terms(side, own.mean, covariance))
        return NewRowPrior(
            precision=torch.stack([precision for precision, _ in terms], 1),
            mean_covariance=torch.stack([own.covariance_by_measurement for own in self.sides[::-1]], 1),
            linear=torch.cat([linear for _, linear in terms], 1),
        )

    def covariances(self, misfit: Misfit, side: int) -> RowCovariances | None:
        own, other = self.sides[side], self.sides[1 - side]
        if not misfit.splits_by_row or self.symmetric:
            return None
        final, exact = self._final(), own.current_covariances
        growth = torch.where(self.is_annealing, ratio(final.noise_variance, self.swept_noise), 1)
        return RowCovariances(
            exact=None if exact is None else exact * growth[:, None, None, None],
            weight_sums=misfit.weight_sums[side],
            moment=other.moment + other.covariance_by_measurement,
            precision=final._terms(side, own.mean, own.prior_covariance)[0],
            noise_variance=final.noise_variance,
        )

    def slopes(self, side: int) -> FeatureSlopes | None:
        own, regression = self.sides[side], self.sides[side].regression
        if regression is None or regression.slopes.shape[1] == (first := regression.features.derived):
            return None
        slopes = regression.slopes[:, first:]
        unknown = torch.nn.functional.pad(regression.slopes[:, :first], (0, 0, 0, slopes.shape[1]))
        return FeatureSlopes(
            slopes=slopes,
            intercept=own.mean - regression.means[:, first:].mT.to(slopes.dtype) @ slopes,
            precision=self._final()._terms(side, own.mean, own.prior_covariance + regression.covariance(unknown))[0],
        )


def _binned(weight_sums: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's bin (B, n); and for each bin, how many measured rows it holds and their mean sum of weights."""
    measured = (weight_sums > 0).to(weight_sums.dtype)
    relative = ratio(weight_sums * measured.sum(-1, keepdim=True), weight_sums.sum(-1, keepdim=True))
    index = (relative.log2() + _BINS // 2).clamp(0, _BINS - 1).long()
    empty = weight_sums.new_zeros(len(weight_sums), _BINS)
    counts = empty.scatter_add(1, index, measured)
    return index, counts, ratio(empty.scatter_add(1, index, weight_sums), counts)
