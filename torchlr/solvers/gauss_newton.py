"""Levenberg-Marquardt on the factors, from a start that grows the rank."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor

from torchlr.linalg.batches import choose, merge
from torchlr.linalg.factors import Factors, column_power, gaussian, ratio, rebased, relative_change
from torchlr.model.priors import Ridge
from torchlr.model.problem import Problem
from torchlr.solvers import trials
from torchlr.solvers.als import UsesCG
from torchlr.solvers.driver import Control, State, iterate, unknown
from torchlr.solvers.projection import affords_projection, projected
from torchlr.solvers.propagation import affords_propagation, propagate
from torchlr.solvers.solution import Solution
from torchlr.solvers.start import extended, widened
from torchlr.structures.psd import hermitian_part

MAX_ITER = 300
# While the rank grows, the ridge starts at this share of the residual's largest singular value, and falls each step.
_FIRST_ANNEALING, _COOLING = 0.5, 0.9
_STAGES, _STAGE_STEPS, _LAST_STAGE_STEPS = 8, 10, 80  # an early stage only has to point the next one the right way
_RESTARTS, _ANNEALING_STEPS, _RESTART_STEPS = 12, 30, 120  # a run that needs more steps is in a wrong valley
_SAME_MINIMUM = 2e-3  # of the objective: 0.1% of the residual, by which the tracking literature counts a success
_REGROWTHS, _VERY_SCARCE = 2, 1.6  # below this many measurements a degree of freedom, a column may settle on a few rows


@dataclass(kw_only=True)
class DampedState(State):
    """`damping` (B,) is relative to the mean curvature; `annealing` (B,) sets the ridge during growth."""

    damping: Tensor
    annealing: Tensor


@dataclass(kw_only=True)
class _Rival(DampedState):
    """A restart, with its objective `value` (B,), the best so far, and whether it has drawn `level` with that."""

    value: Tensor
    record: Tensor
    level: Tensor


Damped = TypeVar("Damped", bound=DampedState)


@dataclass(frozen=True, kw_only=True)
class GaussNewton(UsesCG):
    """Steps in both factors at once; for a Hankel or Toeplitz X, in its poles."""

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        factors = self.search(problem, control) if init is None else widened(problem, init)
        return self.descend(problem, start(problem, factors), control)[0]

    def descend(self, problem: Problem, state: DampedState, control: Control) -> tuple[Solution, DampedState]:
        """Minimise the problem's own objective from `state`."""
        step = partial(self.step, _trial_for(problem))
        return iterate(step, problem, state, control.for_model(problem.model), MAX_ITER)

    def first_guess(self, problem: Problem, control: Control) -> Factors:
        """A start that needs few measurements, whatever the condition number."""
        if affords_propagation(problem):
            return propagate(problem, control)
        return self._regrow(problem, self._grow(problem, control), control)

    def search(self, problem: Problem, control: Control) -> Factors:
        """A start in the basin of the best minimum."""
        factors = self.first_guess(problem, control)
        return self.restart(problem, factors, control) if projects(problem) else factors

    def _grow(self, problem: Problem, control: Control, factors: Factors | None = None) -> Factors:
        """Add the residual's leading directions a few at a time, under a ridge that follows the residual down."""
        first = width = 0 if factors is None else factors[0].shape[-1]
        stages = min(problem.rank - first, _STAGES)
        for rank in (first + (problem.rank - first) * (stage + 1) // stages for stage in range(stages)):
            stage = replace(problem.with_model(prior=Ridge(torch.zeros_like(problem.scale))), rank=rank)
            spare = min(2, problem.shape[0] - rank) if problem.model.symmetric else 0  # the largest may be negative
            state = start(stage, extended(stage, factors, rank - width + spare))
            steps = _LAST_STAGE_STEPS if rank == problem.rank else _STAGE_STEPS
            factors = iterate(self._annealing_step, stage, state, control.inner(steps, residual_tol=1e-3), steps)[
                0
            ].factors
            width = rank
        assert factors is not None
        return factors

    def _regrow(self, problem: Problem, factors: Factors, control: Control) -> Factors:
        """With very few measurements the weakest column may settle on a few rows: grow the last two afresh."""
        scarce, kept = problem.misfit.count < _VERY_SCARCE * problem.degrees_of_freedom(), max(problem.rank - 2, 0)
        for attempt in range(1, _REGROWTHS + 1):
            loss = problem.misfit.loss(factors)
            index = (scarce & ~problem.is_exact(problem.relative(loss))).nonzero()[:, 0]
            if not len(index) or control.monitor.stopped:
                break
            part = replace(problem.select(index), seed=problem.seed + 1000 * attempt)
            strong = factors[0][index, :, :kept], factors[1][index, :, :kept]
            found = self._grow(part, control, strong if kept else None)
            better = part.misfit.loss(found) < loss[index]
            factors = merge(factors, index[better], (found[0][better], found[1][better]))
        return factors

    def _annealing_step(self, problem: Problem, state: DampedState) -> DampedState:
        return self.step(
            trials.symmetric if problem.model.symmetric else trials.joint, problem, _cooled(problem, state)
        )

    def restart(self, problem: Problem, factors: Factors, control: Control) -> Factors:
        """Try random starts until the best minimum is exact or has been found twice (Hong and Fitzgibbon, 2015)."""
        inner = control.inner(_RESTART_STEPS, residual_tol=1e-3)
        best = self.descend(problem, start(problem, factors), inner)[0].factors
        lowest = objective(problem, best)
        index = (~problem.is_exact(problem.relative(lowest))).nonzero()[:, 0]
        for attempt in range(_RESTARTS):
            if not len(index) or control.monitor.stopped:
                break
            part, record = part_of(problem, index), lowest[index]
            first = start(part, self._draw(part, attempt, control))
            run = _Rival(**vars(first), record=record, value=unknown(part), level=record < 0)
            run = iterate(self._rival_step, part, run, inner, _RESTART_STEPS, lambda state: state.level)[1]
            better = run.value < record
            best = merge(best, index[better], (run.left[better], run.right[better]))
            lowest = lowest.index_copy(0, index, torch.minimum(run.value, record))
            twice = (run.value - record).abs() <= _SAME_MINIMUM * record
            index = index[~(twice | part.is_exact(part.relative(run.value)))]
        return best

    def _draw(self, problem: Problem, attempt: int, control: Control) -> Factors:
        """Random factors. If the first have failed, a falling ridge keeps the rows of a band from settling apart."""
        like, seed = problem.misfit.like, 1000 * problem.seed + 2 * attempt + 100
        left, right = (
            gaussian((1, n, problem.rank), like, seed + side).expand(len(like), -1, -1)
            for side, n in enumerate(problem.shape)
        )
        if attempt == 0:
            return left, right

        def step(problem: Problem, state: DampedState) -> DampedState:
            return self.step(projected, problem, _cooled(problem, state))

        inner = control.inner(_ANNEALING_STEPS, tol=0)
        return iterate(step, problem, start(problem, (left, right)), inner, _ANNEALING_STEPS)[0].factors

    def _rival_step(self, problem: Problem, state: _Rival) -> _Rival:
        """A minimum's last digits take most of the steps, so a run ends once it levels off just above the record."""
        state = self.step(projected, problem, state)
        value = objective(problem, state.factors)
        close = (value >= state.record) & (value <= (1 + _SAME_MINIMUM) * state.record)
        return replace(state, value=value, level=close & (state.value - value < 0.1 * _SAME_MINIMUM * value))

    def step(self, propose: Callable[..., trials.Trial], problem: Problem, state: Damped) -> Damped:
        misfit, factors, prior = problem.misfit, state.factors, state.prior
        assert prior is not None
        on_right, prior = prior.penalty(misfit, 1, factors[0])
        on_left, prior = prior.penalty(misfit, 0, factors[1])
        near = misfit.linearise(factors)
        damping = state.damping.to(problem.scale.dtype)[:, None, None]
        penalties = on_left, on_right
        trial = propose(misfit, near, factors, penalties, damping, self.accuracy(0.1, 100))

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
        return replace(state, left=factors[0], right=factors[1], loss=loss, change=change, prior=prior, damping=damping)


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
        annealing=torch.full_like(loss, _FIRST_ANNEALING),
    )


def noise_ridge(problem: Problem, loss: Tensor) -> Tensor:
    """(B,): the ridge that would switch off a column that fits only noise, if all of `loss` were noise."""
    rows, cols = (sums.mean(-1) for sums in problem.misfit.weight_sums)
    return (rows * cols) ** 0.25 * ratio(loss, problem.misfit.count).sqrt()


def _cooled(problem: Problem, state: DampedState) -> DampedState:
    """The state with the next ridge of its annealing."""
    ridge = Ridge((state.annealing * noise_ridge(problem, state.loss)).to(problem.scale.dtype))
    return replace(state, prior=ridge, annealing=_COOLING * state.annealing)


def part_of(problem: Problem, index: Tensor) -> Problem:
    """The problems at `index`, which ascends. If that is all of them, they keep the tables built for them."""
    return problem if len(index) == len(problem.scale) else problem.select(index)


def objective(problem: Problem, factors: Factors) -> Tensor:
    """The misfit plus the ridge, if there is a fixed one."""
    norms = (column_power(factors[0]) + column_power(factors[1])).sum(-1)
    return problem.misfit.loss(factors) + (0 if problem.ridge is None else problem.ridge * norms)


def projects(problem: Problem) -> bool:
    """Whether the steps are by variable projection. A learned prior already smooths out the valleys that it is for."""
    fixed = problem.ridge is not None and not problem.model.symmetric
    return fixed and affords_projection(problem.misfit, problem.rank)


def _trial_for(problem: Problem) -> Callable[..., trials.Trial]:
    if problem.model.symmetric:
        return trials.symmetric
    return projected if projects(problem) else trials.joint
