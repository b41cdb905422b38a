"""Levenberg-Marquardt on the factors."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchlr.linalg.batches import choose, merge
from torchlr.linalg.factors import Factors, rebased, relative_change
from torchlr.model.priors.base import Ridge
from torchlr.model.problem import Problem
from torchlr.solvers import trials
from torchlr.solvers.als import UsesCG
from torchlr.solvers.doubt import MAY_LOSE_A_COLUMN
from torchlr.solvers.driver import Control, State, iterate, unknown
from torchlr.solvers.projection import affords_projection, projected
from torchlr.solvers.propagation import affords_propagation, propagate
from torchlr.solvers.solution import Solution
from torchlr.solvers.start import at_zero, extended, falling_ridge, widened
from torchlr.structures.psd import hermitian_part

MAX_ITER = 300
_ANNEALING_STEPS, _ANNEALING_TOL = 80, 1e-3
_STAGES, _STAGE_STEPS = 8, 10  # an early stage only has to point the next one the right way
_SPARE = 2  # directions, for a semidefinite X: those of the largest singular values may have negative eigenvalues
_CLOSE = 2e-3  # of the loss


@dataclass(kw_only=True)
class DampedState(State):
    """Each is (B,).

    Attributes:
        damping: relative to the mean curvature.
        steps: how many have been taken under the falling ridge.
        fall: that of the objective in the last step.
        record: the loss of the best minimum that is known already, or zero.
    """

    damping: Tensor
    steps: Tensor
    fall: Tensor
    record: Tensor


@dataclass(frozen=True, kw_only=True)
class GaussNewton(UsesCG):
    """Steps in both factors at once; for a Hankel or Toeplitz X, in its poles."""

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        factors = self.first_guess(problem, control) if init is None else widened(problem, init)
        return self.descend(problem, start(problem, factors), control)

    def descend(self, problem: Problem, state: DampedState, control: Control, steps: int | None = None) -> Solution:
        """Minimise the problem's own objective from `state`, in at most so many `steps`.

        A minimum's last digits take most of the steps, so a run also ends once it levels off just above its `record`.
        """
        step, taken = partial(self.step, _trial_for(problem)), itertools.count(1)

        def has_ended(state: DampedState) -> Tensor:
            close = (state.loss >= state.record) & (state.loss <= (1 + _CLOSE) * state.record)
            return (close & (state.fall < _CLOSE / 10 * state.loss)) | (next(taken) == steps)

        return iterate(step, problem, state, control.for_model(problem.model), MAX_ITER, has_ended)[0]

    def first_guess(self, problem: Problem, control: Control) -> Factors:
        """A start that needs few measurements, whatever the condition number.

        Where belief propagation does not serve, the residual's leading directions are added a few at a time.
        """
        problem = at_zero(problem)
        if affords_propagation(problem):
            return propagate(problem, control)
        if not problem.model.symmetric:
            return self._grown(problem, control)
        # The spectral start will do where there are measurements, or in a search columns, to spare.
        factors = start(problem, extended(problem, None, min(problem.rank + _SPARE, problem.shape[0]))).factors
        few = problem.misfit.count < MAY_LOSE_A_COLUMN * problem.degrees_of_freedom()
        if problem.model.prior.searching or not len(index := few.nonzero()[:, 0]):
            return factors
        return merge(factors, index, self._grown(problem.select(index), control))

    def _grown(self, problem: Problem, control: Control) -> Factors:
        factors, width, stages = None, 0, min(problem.rank, _STAGES)
        for rank in (problem.rank * (stage + 1) // stages for stage in range(stages)):
            stage = replace(problem, rank=rank)
            spare = min(_SPARE, problem.shape[0] - rank) if problem.model.symmetric else 0
            steps = _ANNEALING_STEPS if rank == problem.rank else _STAGE_STEPS
            factors, width = self.annealed(stage, extended(stage, factors, rank - width + spare), control, steps), rank
        assert factors is not None
        return factors

    def annealed(self, problem: Problem, factors: Factors, control: Control, steps: int = _ANNEALING_STEPS) -> Factors:
        """The factors after steps under the falling ridge in place of the prior."""
        problem = problem.unpenalised(offsets=None)
        propose = _trial_for(problem)

        def step(problem: Problem, state: DampedState) -> DampedState:
            ridge = Ridge(falling_ridge(problem, state.loss, state.steps))
            return self.step(propose, problem, replace(state, prior=ridge, steps=state.steps + 1))

        control = control.inner(steps, residual_tol=_ANNEALING_TOL)
        return iterate(step, problem, start(problem, factors), control, steps)[0].factors

    def step(self, propose: Callable[..., trials.Trial], problem: Problem, state: DampedState) -> DampedState:
        misfit, factors, prior = problem.misfit, state.factors, state.prior
        assert prior is not None
        on_right, prior = prior.penalty(misfit, 1, factors[0])
        on_left, prior = prior.penalty(misfit, 0, factors[1])
        near = misfit.linearise(factors)
        damping = state.damping.to(problem.scale.dtype)[:, None, None]
        penalties = on_left, on_right
        trial = propose(misfit, near, factors, penalties, damping, self.accuracy(0.1, 100, problem.meter))
        problem.meter.applications += 2

        before = trials.penalised(near.loss, factors, penalties)
        fall = before - trials.penalised(trial.loss, trial.factors, penalties)
        change = relative_change(factors, trial.factors).double()
        # Below rounding the objective cannot judge a step, but the steps must still be shrinking.
        eps = 8 * torch.finfo(problem.y.dtype).eps
        rounding = eps * (near.loss.sqrt() + near.loss + (before - near.loss).abs() + eps * misfit.count)
        blind = (trial.expected_fall <= rounding) & (fall >= -10 * rounding)
        accept = ((fall > 0) | blind) & trial.expected_fall.isfinite()
        factor = torch.where(accept, torch.where(trial.length < 1, 1 / trial.length, 0.1), 10.0)
        factor = torch.where(blind, torch.where(change < state.change, 1.0, 4.0), factor)
        factors, loss = choose(accept, (trial.factors, trial.loss), (factors, near.loss))
        basis, prior = prior.update(misfit, factors, loss)
        factors = rebased(factors, basis)
        if propose is trials.symmetric:
            left = (factors[0] + factors[1].conj()) / 2
            factors = left, left.conj().resolve_conj()
        change = torch.where(accept, change, torch.inf)
        damping = (state.damping * factor).clamp(1e-15, 1e15)
        left, right = factors
        return replace(state, left=left, right=right, loss=loss, change=change, prior=prior, damping=damping, fall=fall)


def start(problem: Problem, factors: Factors) -> DampedState:
    """The state at these factors. For a p.s.d. X they may be wider than the rank."""
    if problem.model.symmetric:
        values, vectors = hermitian_part(factors)
        least = 1e-3 * values[:, problem.rank - 1 :].abs().amax(-1, keepdim=True)  # a zero column would never move
        root = vectors[..., : problem.rank] * torch.maximum(values[:, : problem.rank], least).sqrt()[:, None]
        factors = root, root.conj().resolve_conj()
    loss = problem.misfit.loss(factors)
    factors, prior = problem.start_prior(factors, loss, symmetric=problem.model.symmetric)
    damping = 1e-6 if projects(problem) else 1e-2
    return DampedState(
        left=factors[0],
        right=factors[1],
        loss=loss,
        change=unknown(problem),
        prior=prior,
        damping=torch.full_like(loss, damping),
        steps=torch.zeros_like(loss),
        fall=unknown(problem),
        record=torch.zeros_like(loss),
    )


def projects(problem: Problem) -> bool:
    """Whether the steps are by variable projection. A learned prior already smooths out the valleys that it is for."""
    fixed = problem.ridge is not None and not problem.model.symmetric
    return fixed and affords_projection(problem.misfit, problem.rank)


def _trial_for(problem: Problem) -> Callable[..., trials.Trial]:
    if problem.model.symmetric:
        return trials.symmetric
    return projected if projects(problem) else trials.joint
