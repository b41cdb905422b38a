"""The search for outliers from start to end: the screen, the descent, and the settling of the cutoff."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.linalg.batches import choose
from torchlr.linalg.factors import Factors, power, ratio
from torchlr.linalg.medians import median
from torchlr.model.priors.base import Ridge
from torchlr.model.problem import Problem
from torchlr.operators.sampling import Reader
from torchlr.robust.descent import FALL, Descent
from torchlr.robust.leverage import has_units, parameters, prediction_variance, shrinkage
from torchlr.robust.loss import best_cutoff
from torchlr.robust.rounds import (
    CLEAR,
    ROUGH,
    SCREEN,
    Round,
    after,
    repeated,
    scale_sample_size,
    watching,
    with_watched,
    with_weights,
)
from torchlr.robust.sample import Sample, at, places_of
from torchlr.robust.scales import Scale, marginal_sizes, resolution
from torchlr.solvers.als import MAX_ITER
from torchlr.solvers.driver import Control
from torchlr.solvers.solution import Solution

_WILD = 20  # deviations; a table may have a column that can fit anything, so such values stay out until predicted
_SETTLINGS = 8  # the most rounds; 2 are usual
_NEGLIGIBLE = 0.005  # of the residual's energy: what the measurements that change sides may carry at the end
_ABUNDANT = 0.1  # of the measurements; uneven noise alone leaves fewer beyond the cutoff
_WIDEST_ERROR = 1.5  # times the measurements' own spread: no prediction is worse
_LARGEST = 1e12  # times the good measurements; the square of an outlier must be finite


@dataclass(frozen=True, kw_only=True)
class OutlierSearch(Descent):
    """The search for the outliers of one solve: the descent, with the screen before it and the settling after."""

    def run(self, given: Problem, init: Factors | None) -> tuple[Problem, Factors | None, Tensor]:
        """The problem in units that no outlier sets; a fit, where the rank is given; and the outliers, (B, m)."""
        with torch.no_grad():
            sample = Sample(given.misfit)
            sizes, spread = marginal_sizes(sample)
            kept, untied, wild = sizes <= SCREEN, sizes > 0, (sizes > _WILD) & has_units(given)[:, None]
            unit = _unit(sample, kept)
        whole, search = given, self
        if not (unit == 1).all():
            whole, search = _rescaled(given, unit), replace(self, control=_shown_without(unit, self.control))
        with torch.no_grad():
            problem = whole if whole.model.linear is None else whole.with_model(prior=Ridge(torch.zeros_like(unit)))
            sample, spread = sample if whole is given else Sample(problem.misfit), spread * unit[:, None]
            # A signal's large samples hold its modes, and the screen has allowed for them.
            errors = sizes.mul_(spread) if problem.model.linear is None else sizes.zero_()
            floor = resolution(sample, kept)
            state = Round(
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
                state = after(problem, sample, state, (init[0] * unit[:, None, None], init[1]))
            state = search.descended(problem, state)
            state = search._settled(problem, sample, state)
            if not isinstance(problem.operator.innermost, Reader):
                state = search._unless_all_fit(problem, sample, state)
        return whole, state.factors, ~state.kept

    def fit(self, problem: Problem, factors: Factors | None) -> Solution:
        """A least-squares fit that is good enough to judge the measurements by."""
        control = self.control.inner(MAX_ITER, residual_tol=ROUGH)
        if self.rank_search is None:
            return self.method.solve(problem, factors, control)
        return self.rank_search(self.method, problem, None, control)

    def _settled(self, problem: Problem, sample: Sample, state: Round) -> Round:
        """Settle, from the descent's errors. A large problem is spared that where they leave no doubt."""
        sizes = _descent_sizes(sample, state)
        if sample.stride > 1 and problem.structure is None and not has_units(problem).any():
            cutoff = best_cutoff(sample.of(sizes), sample.even, problem.like.is_complex())
            if (cutoff >= CLEAR).all():
                wider = with_watched(sample, state)
                return replace(state, kept=(sizes if wider is sample else _descent_sizes(wider, state)) <= cutoff)
        return repeated(self._settle, problem, replace(state, kept=sizes <= SCREEN), _SETTLINGS, self.control.monitor)

    def _settle(self, problem: Problem, sample: Sample, state: Round) -> Round:
        weighted = with_weights(problem, state.kept)
        fit = self.fit(weighted, state.factors)
        state = watching(sample, state, state.kept)
        sample = with_watched(sample, state)
        errors = problem.misfit.error_sizes(fit.factors)
        count, floor = weighted.misfit.count, state.resolution[:, None]
        levels = _noise_levels(fit, sample, count)
        scale = Scale.of(
            sample, sample.of(errors if levels is None else errors / levels), floor, sample.of(state.untied)
        )
        ties = sample.misfit.count - scale_sample_size(sample, state)
        shrunk = shrinkage(count - ties, parameters(weighted, fit))
        scale = replace(scale, overall=scale.overall * shrunk.to(errors)[:, None])
        deviations = scale.of_each() if levels is None else levels.mul_(scale.of_each()).maximum(floor)
        sizes = errors.div_(deviations)

        # The error of a measurement that was left out includes that of its prediction.
        filled, index = places_of(~state.kept)
        widest = _WIDEST_ERROR * at(state.spread.expand_as(sizes), index) / at(deviations.expand_as(sizes), index)
        growth = (1 + prediction_variance(weighted, fit, sample, index)).sqrt().minimum(widest).clamp(min=1)
        sizes[filled.nonzero()[:, 0], index[filled]] = (at(sizes, index) / growth)[filled]

        kept = sizes <= best_cutoff(sample.of(sizes), sample.even, problem.like.is_complex())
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

    def _unless_all_fit(self, problem: Problem, sample: Sample, state: Round) -> Round:
        """The fit of all the measurements, where it is as close: a few may hold most of X, as in a transform."""
        if not problem.operator.total((~state.kept).sum()):
            return state
        whole = self._settle(problem, sample, replace(state, kept=torch.ones_like(state.kept)))
        return choose(self.control.monitor.agreed(FALL * whole.deviation < state.deviation), whole, state)


def _noise_levels(fit: Solution, sample: Sample, kept: Tensor) -> Tensor | None:
    """(B, m): the relative deviation of each entry's noise, where the prior has learned that they differ.

    Not from a fit that has `kept` (B,) far fewer entries than there are. Where outliers abound, the few that a row has
    kept raise its level, which admits more of them.
    """
    if fit.prior is None or (weights := fit.prior.noise_weights) is None:
        return None
    cols, rows = sample.places
    contaminated = (kept < (1 - _ABUNDANT) * sample.misfit.count)[:, None]
    by_row, by_column = (part.rsqrt().masked_fill(contaminated, 1) for part in weights)
    return at(by_row, rows.index).mul_(at(by_column, cols.index))


def _descent_sizes(sample: Sample, state: Round) -> Tensor:
    """(B, m): the descent's errors, each in its own standard deviations."""
    scale = Scale.of(sample, sample.of(state.errors), state.resolution[:, None], sample.of(state.untied))
    return state.errors / replace(scale, overall=scale.overall.maximum(state.deviation[:, None])).of_each()


def _unit(sample: Sample, kept: Tensor) -> Tensor:
    """(B,) what gives the `kept` measurements unit mean square, where they are far from having it; else one."""
    kept = sample.even & sample.of(kept)
    sizes = sample.of(sample.misfit.y).abs() * kept
    peak = sizes.amax(1)
    size = peak * ratio(power(ratio(sizes, peak[:, None])).sum(1), kept.sum(1)).sqrt()
    return torch.where((size > 0) & (size < 0.1), 1 / size, 1)


def _shown_without(unit: Tensor, control: Control) -> Control:
    """The control that shows the callback the iterates of a `_rescaled` problem in their former units."""
    shown = control.inner_view

    def view(run: Solution) -> Solution:
        assert shown is not None
        whole = len(run.status) == len(unit)
        return shown(replace(run, left=run.left / unit[:, None, None], prior=None) if whole else run)

    return replace(control, inner_view=shown and view)


def _rescaled(problem: Problem, unit: Tensor) -> Problem:
    """The problem with y and X multiplied by `unit` (B,)."""
    y = problem.y * unit[:, None]
    return replace(
        problem.with_model(prior=problem.model.prior.scaled(unit)),
        misfit=problem.misfit.rebound(problem.operator, torch.where(y.abs() <= _LARGEST, y, _LARGEST)),
        scale=problem.scale / unit,
        noise_scale=problem.noise_scale / unit,
    )
