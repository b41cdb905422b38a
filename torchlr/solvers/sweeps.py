"""Over-relaxed sweeps of ALS, which end early once another method would do better."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.linalg.factors import Factors
from torchlr.model.problem import Problem
from torchlr.solvers.als import ALS, MAX_ITER, SweepState
from torchlr.solvers.driver import Control, Method, iterate
from torchlr.solvers.relaxation import best_relaxation
from torchlr.solvers.solution import Solution

_WINDOW, _PROGRESS = 10, 0.2  # sweeps pay while ten of them cut their step to a fifth
_NEARLY_THERE = 10  # times the tolerance: from such a step even slow sweeps soon converge
_FALL = 0.03  # of the loss, in one sweep

Until = Callable[[Problem, SweepState, SweepState], Tensor]


@dataclass(kw_only=True)
class _State(SweepState):
    """`recent` (B, window) holds the last sweeps' movements, oldest first. The rest is (B,)."""

    recent: Tensor
    ended: Tensor
    relaxation: Tensor


@dataclass(frozen=True, kw_only=True)
class RelaxedSweeps(Method):
    """A problem ends early, with the status MAX_ITER, in either of two cases.

    Attributes:
        until: ends a problem where it holds for the states around a sweep.
        until_slow: whether a problem ends once the sweeps have stopped paying.
        patient: whether, under a learned prior, that also takes a loss that is still falling.
    """

    until: Until | None = None
    until_slow: bool = False
    patient: bool = False

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        control, numbers, learns = control.for_model(problem.model), itertools.count(), problem.model.learns_prior

        def step(problem: Problem, state: _State) -> _State:
            swept = ALS().step(problem, state, _relaxation(problem, state) if learns else state.relaxation)
            new = replace(state, **vars(swept))
            if self.until is not None:
                new.ended = self.until(problem, state, new)
            if self.until_slow:
                new.recent = torch.cat([state.recent[:, 1:], new.moved[:, None]], -1)
            if self.until_slow and next(numbers) >= _WINDOW:
                near = _NEARLY_THERE * control.threshold(problem.relative(new.loss), new.left.dtype)
                new.ended = new.moved > torch.maximum(near, _PROGRESS * state.recent[:, 0])
                if learns and self.patient:  # the prior drifts, and no other method follows that faster
                    new.ended &= new.loss < (1 - _FALL) * state.loss
            return new

        first = [_first_state(problem, init)]
        del init  # neither it nor the first state may stay in memory during the sweeps
        return iterate(step, problem, first.pop(), control, MAX_ITER, lambda state: state.ended)[0]


def _relaxation(problem: Problem, state: SweepState) -> Tensor:
    assert state.prior is not None
    degrees = state.prior.degrees_of_freedom(problem.misfit, problem.rank)
    return best_relaxation(degrees, problem.misfit.count).to(problem.scale.dtype)


def _first_state(problem: Problem, init: Factors | None) -> _State:
    first = ALS().start(problem, init)
    recent = first.moved[:, None].expand(-1, _WINDOW)
    return _State(**vars(first), recent=recent, ended=first.moved < 0, relaxation=_relaxation(problem, first))
