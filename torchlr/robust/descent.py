"""Smooth reweighting under a ridge that falls with the residual, which leaves the outliers standing clear."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.batches import choose, merge, select
from torchlr.linalg.factors import Factors, column_power, double, ratio, squared_norm
from torchlr.model.noise_edge import noise_edge
from torchlr.model.priors.base import PriorState, Ridge
from torchlr.model.problem import Problem
from torchlr.robust.consensus import with_consensus
from torchlr.robust.leverage import has_units
from torchlr.robust.loss import best_cutoff, smooth_weights
from torchlr.robust.rounds import (
    CLEAR,
    ROUGH,
    SCREEN,
    Round,
    after,
    repeated,
    scale_sample_size,
    singular_values,
    strong_columns,
    watching,
    with_watched,
    with_weights,
)
from torchlr.robust.sample import Sample
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.solution import Solution
from torchlr.solvers.start import extended

_RIDGE = 0.5  # of the noise's largest singular value, which is about what the smooth weights leave of that
_DORMANT = 0.05  # of the ridge: the size that a column with nothing to fit keeps, so that it can grow when there is
_SWEEPS, _STEPS = 2, 30  # between two reweightings; a structure's method takes more, as each call starts it afresh
_DESCENTS, _REGRESSIONS = 40, 4  # the most rounds; 10 and 1 are usual
# The descent ends when the residual has stopped falling, no column is growing, and X moves by a share of the residual.
FALL, _GROWTH, _MOVE = 0.85, 1.3, 0.1
# In a large problem a round costs half a fit, and a slow row counts for little. Where the outliers stand clear of the
# noise, each move is about a third of the last, so these leave an error of less than half a deviation. Where they do
# not, the descent may crawl for many rounds before it finds the rest.
_LARGE_FALL, _LARGE_MOVE = 0.75, 0.75
_FIRST_WIDTH, _WIDEST = 8, 64  # of the descent, where the rank is not given


class _Threshold(Ridge):
    """A ridge that fades on strong columns. It holds back those whose singular value is below it, and biases none."""

    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, PriorState]:
        penalty = super().penalty(misfit, side, fixed)[0]
        gain = misfit.weight_sums[0].mean(1, keepdim=True) / misfit.operator.shape[1]
        sizes = ratio(gain * column_power(fixed), self.ridge[:, None])[:, None]  # the factors are balanced
        return replace(penalty, precision=penalty.precision * sizes / ((1 + sizes) * (_DORMANT + sizes))), self


@dataclass(frozen=True, kw_only=True)
class Descent:
    """`method` fits a given rank; `rank_search` chooses one that is not."""

    method: Method
    rank_search: Callable[[Method, Problem, Factors | None, Control], Solution] | None
    control: Control

    def descended(self, problem: Problem, state: Round) -> Round:
        """The state once the errors have stopped falling."""
        if self.rank_search is None:
            return self._at_rank(problem, state)
        if problem.model.linear is None:
            return self._widened(problem, state, min(*problem.shape, _FIRST_WIDTH))
        fit = self.rank_search(self.method, with_weights(problem, state.kept), None, self.control.inner(_STEPS))
        state = replace(after(problem, Sample(problem.misfit), state, fit.factors), factors=None)
        ranks = fit.ranks.clamp(min=1)
        for rank in ranks.unique().tolist():
            index = (ranks == rank).nonzero()[:, 0]
            start = replace(select(state, index), factors=(fit.left[index, :, :rank], fit.right[index, :, :rank]))
            state = merge(state, index, self._at_rank(replace(problem.select(index), rank=rank), start))
        return state

    def _widened(self, problem: Problem, state: Round, width: int) -> Round:
        """Descend at this width, and go on at twice the width where even the weakest column is more than noise."""
        factors = state.factors
        if factors is not None and width > factors[0].shape[-1]:
            factors = extended(self._smoothly_weighted(problem, state), factors, width - factors[0].shape[-1])
        problem = replace(problem, rank=width if factors is None else factors[0].shape[-1])
        state = self._at_rank(problem, replace(state, factors=factors))
        assert state.factors is not None
        wider, result = min(*problem.shape, _WIDEST, 2 * problem.rank), replace(state, factors=None)
        full = strong_columns(problem, state.factors, state.deviation) == problem.rank
        full &= (scale_sample_size(Sample(problem.misfit), state) > 2 * problem.degrees_of_freedom()) & (
            wider > problem.rank
        )
        index = self.control.monitor.agreed(full).nonzero()[:, 0]
        if not len(index):
            return result
        part = problem if len(index) == len(full) else problem.select(index)
        return merge(result, index, self._widened(part, select(state, index), wider))

    def _smoothly_weighted(self, problem: Problem, state: Round) -> Problem:
        return with_weights(problem, smooth_weights(state.errors, state.deviation[:, None]))

    def _descend(self, problem: Problem, sample: Sample, state: Round) -> Round:
        weighted = self._smoothly_weighted(problem, state).with_model(offsets=None)  # two free columns stand for them
        if problem.model.linear is None:
            weighted = weighted.with_model(prior=_Threshold(_RIDGE * noise_edge(problem.misfit) * state.deviation))
        control = self.control.inner(_STEPS, residual_tol=ROUGH)
        if problem.structure is None:
            control = self.control.inner(_SWEEPS, tol=0)
        factors = self.method.solve(weighted, state.factors, control).factors
        new = after(problem, sample, state, factors)
        clear = torch.zeros_like(state.done)
        if sample.stride > 1:
            sizes = sample.of(new.errors) / new.deviation[:, None]
            clear = best_cutoff(sizes, sample.even, problem.like.is_complex())[:, 0] >= CLEAR
        fall, move = torch.where(clear, _LARGE_FALL, FALL), torch.where(clear, _LARGE_MOVE, _MOVE)
        done = (new.deviation > fall * state.deviation) & (state.factors is not None)
        if state.factors is not None and problem.model.linear is None and done.any():
            done &= _distance(state.factors, factors) < move * new.deviation
            done &= (singular_values(problem, factors) <= _GROWTH * singular_values(problem, state.factors)).all(1)
        return replace(new, done=done)

    def _at_rank(self, problem: Problem, state: Round) -> Round:
        """Descend, then search again for the rows that are left with few entries fitted. Each found may free others."""
        state = repeated(self._descend, problem, state, _DESCENTS, self.control.monitor)
        if not isinstance(problem.misfit, SampledMisfit) or problem.structure is not None or has_units(problem).all():
            return state
        return repeated(self._regress, problem, state, _REGRESSIONS, self.control.monitor)

    def _regress(self, problem: Problem, sample: Sample, state: Round) -> Round:
        """The search comes last, since smooth weights may draw a row back to its compromise."""
        agreed = self.control.monitor.agreed
        if not (done := agreed(state.done)).all():
            state = choose(done, state, self._descend(problem, sample, state))
        state = watching(sample, state, state.errors <= SCREEN * state.deviation[:, None])
        assert state.factors is not None
        factors, changed = with_consensus(with_watched(sample, state), state.factors, state.deviation[:, None])
        if (changed := agreed(changed)).any():
            state = choose(changed, after(problem, sample, state, factors), state)
        return replace(state, done=~changed)


def _distance(old: Factors, new: Factors) -> Tensor:
    """The root mean square of the change in X, (B,)."""
    change = double(torch.cat([new[0], -old[0]], -1)), double(torch.cat([new[1], old[1]], -1))
    return (squared_norm(change) / (old[0].shape[1] * old[1].shape[1])).sqrt()
