"""The robust loss, for any method: find the outliers, so that the method can fit the rest by least squares.

The loss has many minima, and a fit with a column to spare can swallow an outlier whole. So there are three steps:

1. Screen: set aside what lies far from the measurements like it, with no fit.
2. Descend: reweight smoothly, under a ridge that falls with the residual. An outlier has then lost its weight before
   a column can afford to fit it. A row that is left with few entries fitted is then searched by itself.
3. Settle: fit the caller's model to the measurements within the cutoff, and test them all again, until few change.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.batches import choose, merge, select
from torchlr.linalg.factors import Factors, balancing, column_power, double, jitter_for, power, ratio, squared_norm
from torchlr.linalg.medians import median, quantile
from torchlr.model.loss import RobustLoss
from torchlr.model.priors import PriorState, Ridge
from torchlr.model.problem import Problem
from torchlr.model.sample import Sample, at, places_of
from torchlr.model.scales import Scale, marginal_sizes, overall_scale, resolution, telling
from torchlr.operators.sampling import Reader
from torchlr.solvers.consensus import LOST, with_consensus
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.leverage import has_units, parameters, prediction_variance, shrinkage
from torchlr.solvers.solution import Solution
from torchlr.solvers.start import extended

_SCREEN = 3.5  # deviations; the cutoff until the caller's model has been fitted
_WILD = 20  # deviations; a table may have a column that can fit anything, so such values stay out until predicted
_CLEAR = 4  # a cutoff this high means that the errors within it are Gaussian
_RIDGE = 0.5  # of the noise's largest singular value, which is about what the smooth weights leave of that
_DORMANT = 0.05  # of the ridge: the size that a column with nothing to fit keeps, so that it can grow when there is
_SWEEPS, _STEPS = 2, 30  # between two reweightings; a structure's method takes more, as each call starts it afresh
_ROUGH = 1e-2  # of the residual: the change at which a fit is good enough to judge the measurements by
_DESCENTS, _REGRESSIONS, _SETTLINGS = 40, 4, 8  # the most rounds; 10, 1 and 2 are usual
# The descent ends when the residual has stopped falling, no column is growing, and X moves by a share of the residual.
_FALL, _GROWTH, _MOVE = 0.85, 1.3, 0.1
# In a large problem a round costs half a fit, and a slow row counts for little. Where the outliers stand clear of the
# noise, each move is about a third of the last, so these leave an error of less than half a deviation. Where they do
# not, the descent may crawl for many rounds before it finds the rest.
_LARGE_FALL, _LARGE_MOVE = 0.75, 0.75
_FIRST_WIDTH, _WIDEST = 8, 64  # of the descent, where the rank is not given
_MOST_FITTED = 0.6  # of the measurements; a scale must not be left to the largest errors alone
_NEGLIGIBLE = 0.005  # of the residual's energy: what the measurements that change sides may carry at the end
_WIDEST_ERROR = 1.5  # times the measurements' own spread: no prediction is worse
_LARGEST = 1e12  # times the good measurements; the square of an outlier must be finite


class _Threshold(Ridge):
    """A ridge that fades on strong columns. It holds back those whose singular value is below it, and biases none."""

    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, PriorState]:
        penalty = super().penalty(misfit, side, fixed)[0]
        gain = misfit.weight_sums[0].mean(1, keepdim=True) / misfit.operator.shape[1]
        sizes = ratio(gain * column_power(fixed), self.ridge[:, None])[:, None]  # the factors are balanced
        return replace(penalty, precision=penalty.precision * sizes / ((1 + sizes) * (_DORMANT + sizes))), self


@dataclass(kw_only=True)
class _Round:
    """The state between two fits.

    Attributes:
        factors: the last fit; None before the first, and where each fit chooses its own rank.
        errors: (B, m) the moduli of its errors.
        deviation: (B,) their scale, which is at least `resolution` (B,).
        kept: (B, m) the measurements within the cutoff.
        spread: (B, 1 or m) the deviation of measurements that are alike, with no fit.
        untied: (B, m) those that differ from the median of their like. Ties, such as zeros, say nothing of the noise.
        wild: (B, m) those that the descent is not given.
        watched: (B, m) the entries of the rows and columns that have at some time lost many.
        done: (B,).
    """

    factors: Factors | None
    errors: Tensor
    deviation: Tensor
    resolution: Tensor
    kept: Tensor
    spread: Tensor
    untied: Tensor
    wild: Tensor
    watched: Tensor
    done: Tensor


_Step = Callable[[Problem, Sample, _Round], _Round]


@dataclass(frozen=True, kw_only=True)
class OutlierSearch:
    """The search for the outliers of one solve. `method` fits a given rank; `rank_search` chooses one that is not."""

    loss: RobustLoss
    method: Method
    rank_search: Callable[[Method, Problem, Factors | None, Control], Solution] | None
    control: Control

    def run(self, given: Problem, init: Factors | None) -> tuple[Problem, Factors | None, Tensor]:
        """The problem in units that no outlier sets; a fit, where the rank is given; and the outliers, (B, m)."""
        with torch.no_grad():
            sample = Sample(given.misfit)
            sizes, spread = marginal_sizes(sample)
            kept, untied, wild = sizes <= _SCREEN, sizes > 0, (sizes > _WILD) & has_units(given)[:, None]
            unit = _unit(sample, kept)
        whole = given if (unit == 1).all() else _rescaled(given, unit)
        with torch.no_grad():
            problem = whole if whole.model.linear is None else whole.with_model(prior=Ridge(torch.zeros_like(unit)))
            sample, spread = sample if whole is given else Sample(problem.misfit), spread * unit[:, None]
            # A signal's large samples hold its modes, and the screen has allowed for them.
            errors = sizes.mul_(spread) if problem.model.linear is None else sizes.zero_()
            floor = resolution(sample, kept)
            state = _Round(
                factors=None,
                errors=errors.masked_fill_(~kept, torch.inf),
                deviation=median(sample.of(spread.expand_as(errors)), sample.even).maximum(floor)[:, 0],
                resolution=floor[:, 0],
                kept=kept,
                spread=spread,
                untied=untied,
                wild=wild,
                watched=torch.zeros_like(kept),
                done=torch.zeros_like(unit, dtype=torch.bool),
            )
            if init is not None:
                state = _after(problem, sample, state, (init[0] * unit[:, None, None], init[1]))
            state = self._descended(problem, state)
            state = self._settled(problem, sample, state)
            if not isinstance(problem.operator.innermost, Reader):
                state = self._unless_all_fit(problem, sample, state)
        return whole, state.factors, ~state.kept

    def fit(self, problem: Problem, factors: Factors | None) -> Solution:
        """A least-squares fit that is good enough to judge the measurements by."""
        control = replace(self.control.inner(1, residual_tol=_ROUGH), max_iter=None)
        if self.rank_search is None:
            return self.method.solve(problem, factors, control)
        return self.rank_search(self.method, problem, None, control)

    def _repeated(self, step: _Step, problem: Problem, state: _Round, most: int) -> _Round:
        """Take steps until each problem is done. Then it drops out, so that none depends on the rest of its batch."""
        sample, monitor = Sample(problem.misfit), self.control.monitor
        for taken in range(1, most + 1):
            state = step(problem, sample, state)
            going = (~monitor.agreed(state.done)).nonzero()[:, 0]
            if not len(going) or monitor.stopped:
                break
            if len(going) < len(state.done):
                rest = self._repeated(step, problem.select(going), select(state, going), most - taken)
                return merge(state, going, rest)
        return state

    def _settled(self, problem: Problem, sample: Sample, state: _Round) -> _Round:
        """Settle, from the descent's errors. A large problem is spared that where they leave no doubt."""
        sizes = _descent_sizes(sample, state)
        if sample.stride > 1 and problem.structure is None and not has_units(problem).any():
            cutoff = self.loss.cutoff(sample.of(sizes), sample.even, problem.like.is_complex())
            if (cutoff >= _CLEAR).all():
                wider = _with_watched(sample, state)
                return replace(state, kept=(sizes if wider is sample else _descent_sizes(wider, state)) <= cutoff)
        return self._repeated(self._settle, problem, replace(state, kept=sizes <= _SCREEN), _SETTLINGS)

    def _unless_all_fit(self, problem: Problem, sample: Sample, state: _Round) -> _Round:
        """The fit of all the measurements, where it is as close: a few may hold most of X, as in a transform."""
        if not problem.operator.total((~state.kept).sum()):
            return state
        whole = self._settle(problem, sample, replace(state, kept=torch.ones_like(state.kept)))
        return choose(self.control.monitor.agreed(_FALL * whole.deviation < state.deviation), whole, state)

    def _descended(self, problem: Problem, state: _Round) -> _Round:
        if self.rank_search is None:
            return self._regressed(problem, self._repeated(self._descend, problem, state, _DESCENTS))
        if problem.model.linear is None:
            return self._widened(problem, state, min(*problem.shape, _FIRST_WIDTH))
        fit = self.rank_search(self.method, _weighted(problem, state.kept), None, self.control.inner(_STEPS))
        state = replace(_after(problem, Sample(problem.misfit), state, fit.factors), factors=None)
        ranks = fit.ranks.clamp(min=1)
        for rank in ranks.unique().tolist():
            index = (ranks == rank).nonzero()[:, 0]
            start = replace(select(state, index), factors=(fit.left[index, :, :rank], fit.right[index, :, :rank]))
            end = self._repeated(self._descend, replace(problem.select(index), rank=rank), start, _DESCENTS)
            state = merge(state, index, end)
        return state

    def _widened(self, problem: Problem, state: _Round, width: int) -> _Round:
        """Descend at this width, and go on at twice the width where even the weakest column is more than noise."""
        factors = state.factors
        if factors is not None and width > factors[0].shape[-1]:
            factors = extended(self._smoothly_weighted(problem, state), factors, width - factors[0].shape[-1])
        problem = replace(problem, rank=width if factors is None else factors[0].shape[-1])
        state = self._repeated(self._descend, problem, replace(state, factors=factors), _DESCENTS)
        state = self._regressed(problem, state)
        assert state.factors is not None
        wider, result = min(*problem.shape, _WIDEST, 2 * problem.rank), replace(state, factors=None)
        full = _strong_columns(problem, state.factors, state.deviation) == problem.rank
        full &= (_telling_count(Sample(problem.misfit), state) > 2 * problem.degrees_of_freedom()) & (
            wider > problem.rank
        )
        index = self.control.monitor.agreed(full).nonzero()[:, 0]
        if not len(index):
            return result
        part = problem if len(index) == len(full) else problem.select(index)
        return merge(result, index, self._widened(part, select(state, index), wider))

    def _smoothly_weighted(self, problem: Problem, state: _Round) -> Problem:
        return _weighted(problem, self.loss.smooth_weights(state.errors, state.deviation[:, None]))

    def _descend(self, problem: Problem, sample: Sample, state: _Round) -> _Round:
        weighted = self._smoothly_weighted(problem, state).with_model(offsets=None)  # two free columns stand for them
        if problem.model.linear is None:
            weighted = weighted.with_model(prior=_Threshold(_RIDGE * _noise_edge(problem) * state.deviation))
        control = self.control.inner(_STEPS, residual_tol=_ROUGH)
        if problem.structure is None:
            control = self.control.inner(_SWEEPS, tol=0)
        factors = self.method.solve(weighted, state.factors, control).factors
        new = _after(problem, sample, state, factors)
        clear = torch.zeros_like(state.done)
        if sample.stride > 1:
            sizes = sample.of(new.errors) / new.deviation[:, None]
            clear = self.loss.cutoff(sizes, sample.even, problem.like.is_complex())[:, 0] >= _CLEAR
        fall, move = torch.where(clear, _LARGE_FALL, _FALL), torch.where(clear, _LARGE_MOVE, _MOVE)
        done = (new.deviation > fall * state.deviation) & (state.factors is not None)
        if state.factors is not None and problem.model.linear is None and done.any():
            done &= _distance(state.factors, factors) < move * new.deviation
            done &= (_singular_values(problem, factors) <= _GROWTH * _singular_values(problem, state.factors)).all(1)
        return replace(new, done=done)

    def _regressed(self, problem: Problem, state: _Round) -> _Round:
        """Search again for the rows that the descent has left with few entries fitted. Each found may free others."""
        if not isinstance(problem.misfit, SampledMisfit) or problem.structure is not None or has_units(problem).all():
            return state
        return self._repeated(self._regress, problem, state, _REGRESSIONS)

    def _regress(self, problem: Problem, sample: Sample, state: _Round) -> _Round:
        """The search comes last, since smooth weights may draw a row back to its compromise."""
        agreed = self.control.monitor.agreed
        if not (done := agreed(state.done)).all():
            state = choose(done, state, self._descend(problem, sample, state))
        assert state.factors is not None
        state = _watching(sample, state, state.errors <= _SCREEN * state.deviation[:, None])
        factors, changed = with_consensus(_with_watched(sample, state), state.factors, state.deviation[:, None])
        if (changed := agreed(changed)).any():
            state = choose(changed, _after(problem, sample, state, factors), state)
        return replace(state, done=~changed)

    def _settle(self, problem: Problem, sample: Sample, state: _Round) -> _Round:
        weighted = _weighted(problem, state.kept)
        fit = self.fit(weighted, state.factors)
        state = _watching(sample, state, state.kept)
        sample = _with_watched(sample, state)
        errors = problem.misfit.error_sizes(fit.factors)
        count, floor, levels = weighted.misfit.count, state.resolution[:, None], _noise_levels(fit, sample)
        scale = Scale.of(
            sample, sample.of(errors if levels is None else errors / levels), floor, sample.of(state.untied)
        )
        scale = replace(scale, overall=scale.overall * shrinkage(count, parameters(weighted, fit)).to(errors)[:, None])
        deviations = scale.of_each() if levels is None else levels.mul_(scale.of_each()).maximum(floor)
        sizes = errors.div_(deviations)

        # The error of a measurement that was left out includes that of its prediction.
        filled, index = places_of(~state.kept)
        widest = _WIDEST_ERROR * at(state.spread.expand_as(sizes), index) / at(deviations.expand_as(sizes), index)
        growth = (1 + prediction_variance(weighted, fit, sample, index)).sqrt().minimum(widest).clamp(min=1)
        sizes[filled.nonzero()[:, 0], index[filled]] = (at(sizes, index) / growth)[filled]

        kept = sizes <= self.loss.cutoff(sample.of(sizes), sample.even, problem.like.is_complex())
        owner, index = (kept != state.kept).nonzero(as_tuple=True)
        energy = torch.where(kept[owner, index], 1, sizes[owner, index].square())
        changed = problem.operator.total(torch.zeros_like(count).index_add(0, owner, energy.double()))
        return replace(
            state,
            factors=fit.factors if self.rank_search is None else None,
            deviation=scale.overall[:, 0],
            kept=kept,
            done=changed <= _NEGLIGIBLE * count,
        )


def _after(problem: Problem, sample: Sample, state: _Round, factors: Factors) -> _Round:
    """The state with these factors and their errors."""
    errors = problem.misfit.error_sizes(factors)
    sampled, is_free = sample.of(errors), problem.model.linear is None
    ranks = _strong_columns(problem, factors, state.deviation) if is_free else factors[0].shape[-1]
    # Under smooth weights a fit passes through as many measurements as it has parameters. Were those counted, the
    # scale would shrink, and the ridge with it, until the fit passed through half.
    counted = telling(sample, sample.of(state.untied))
    share = ratio(problem.degrees_of_freedom(ranks), _telling_count(sample, state)).clamp(max=_MOST_FITTED)
    counted = counted & (sampled >= quantile(sampled, counted, share[:, None]))
    deviation = overall_scale(sample, sampled, counted)[:, 0]
    errors.masked_fill_(state.wild, torch.inf)
    return replace(state, factors=factors, errors=errors, deviation=deviation.maximum(state.resolution))


def _telling_count(sample: Sample, state: _Round) -> Tensor:
    """(B,): about how many of all the measurements tell of the noise."""
    return sample.misfit.count * ratio(telling(sample, sample.of(state.untied)).sum(1), sample.even.sum(1))


def _strong_columns(problem: Problem, factors: Factors, deviation: Tensor) -> Tensor:
    """(B,): how many singular values of X exceed those that white noise of this deviation would give it."""
    edge = _noise_edge(problem) * deviation
    return (_singular_values(problem, factors) * problem.gain[:, None] > edge[:, None]).sum(1)


def _singular_values(problem: Problem, factors: Factors) -> Tensor:
    left, right = map(problem.misfit.passes.gram, factors)
    return balancing((left, right), jitter_for(left))[1] * (left.any((1, 2)) & right.any((1, 2)))[:, None]


def _noise_levels(fit: Solution, sample: Sample) -> Tensor | None:
    """(B, m): the relative deviation of each entry's noise, where the prior has learned that they differ."""
    if fit.prior is None or (weights := fit.prior.noise_weights) is None:
        return None
    cols, rows = sample.places
    return at(weights[0].rsqrt(), rows.index).mul_(at(weights[1].rsqrt(), cols.index))


def _watching(sample: Sample, state: _Round, kept: Tensor) -> _Round:
    """A sample is too thin to show a row's scale, so it takes all of each row or column that has lost many entries."""
    if sample.stride == 1 or len(sample.places) < 2:
        return state
    misfit, watched, (filled, index) = sample.misfit, state.watched, places_of(~kept)
    for side, groups in zip((1, 0), sample.places, strict=True):
        entries = misfit.entries_per_row(side)
        assert entries is not None
        lost = entries.new_zeros(len(index), groups.size).scatter_add(
            1, at(groups.index, index).long(), filled.to(entries)
        )
        left = entries - misfit.operator.total(lost)
        if (short := left < LOST * entries * ratio(left.sum(1), entries.sum(1))[:, None]).any():
            watched = watched | at(short, groups.index)
    return replace(state, watched=watched)


def _with_watched(sample: Sample, state: _Round) -> Sample:
    has_any = sample.stride > 1 and sample.misfit.operator.total(state.watched.count_nonzero())
    return replace(sample, extra=state.watched) if has_any else sample


def _descent_sizes(sample: Sample, state: _Round) -> Tensor:
    """(B, m): the descent's errors, each in its own standard deviations."""
    scale = Scale.of(sample, sample.of(state.errors), state.resolution[:, None], sample.of(state.untied))
    return state.errors / replace(scale, overall=scale.overall.maximum(state.deviation[:, None])).of_each()


def _noise_edge(problem: Problem) -> Tensor:
    """The largest singular value of A*(e) for white noise e of unit variance, (B,)."""
    misfit = problem.misfit
    rows, cols = misfit.measured_rows
    return (misfit.noise_edge * ratio(misfit.weight_sums[0].sum(1), rows * cols)).sqrt().to(problem.scale.dtype)


def _distance(old: Factors, new: Factors) -> Tensor:
    """The root mean square of the change in X, (B,)."""
    change = double(torch.cat([new[0], -old[0]], -1)), double(torch.cat([new[1], old[1]], -1))
    return (squared_norm(change) / (old[0].shape[1] * old[1].shape[1])).sqrt()


def _weighted(problem: Problem, weights: Tensor) -> Problem:
    return replace(problem, misfit=problem.misfit.weighted(weights.to(problem.scale.dtype)))


def _unit(sample: Sample, kept: Tensor) -> Tensor:
    """(B,) what gives the `kept` measurements unit mean square, where they are far from having it; else one."""
    kept = sample.even & sample.of(kept)
    sizes = sample.of(sample.misfit.y).abs() * kept
    peak = sizes.amax(1)
    size = peak * ratio(power(ratio(sizes, peak[:, None])).sum(1), kept.sum(1)).sqrt()
    return torch.where((size > 0) & (size < 0.1), 1 / size, 1)


def _rescaled(problem: Problem, unit: Tensor) -> Problem:
    """The problem with y and X multiplied by `unit` (B,)."""
    y = problem.y * unit[:, None]
    return replace(
        problem.with_model(prior=problem.model.prior.scaled(unit)),
        misfit=problem.misfit.rebound(problem.operator, torch.where(y.abs() <= _LARGEST, y, _LARGEST)),
        scale=problem.scale / unit,
        noise_scale=problem.noise_scale / unit,
    )
