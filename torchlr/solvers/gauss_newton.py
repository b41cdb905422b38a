"""Levenberg-Marquardt on the factors, from a start that grows the rank."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchlr.linalg.batches import choose, merge
from torchlr.linalg.factors import Factors, column_power, gaussian, ratio, rebased, relative_change
from torchlr.model.priors import Ridge
from torchlr.model.problem import Problem
from torchlr.solvers import trials
from torchlr.solvers.als import UsesCG
from torchlr.solvers.driver import Control, State, iterate, unknown
from torchlr.solvers.solution import Solution
from torchlr.solvers.start import extended
from torchlr.structures.psd import hermitian_part

MAX_ITER = 300
# While the rank grows, the ridge starts at this share of the residual's largest singular value, and falls each step.
_FIRST_ANNEALING, _COOLING = 0.5, 0.9
_STAGES, _STAGE_STEPS, _LAST_STAGE_STEPS = 8, 10, 80  # an early stage only has to point the next one the right way
_RESTARTS, _RESTART_STEPS = 12, 200  # enough to find the best known minima of the tracking problems in every seed
_REGROWTHS, _VERY_SCARCE = 2, 1.6  # below this many measurements a degree of freedom, a column may settle on a few rows


@dataclass(kw_only=True)
class DampedState(State):
    """`damping` (B,) is relative to the mean curvature; `annealing` (B,) sets the ridge during growth."""

    damping: Tensor
    annealing: Tensor


@dataclass(frozen=True, kw_only=True)
class GaussNewton(UsesCG):
    """Steps in both factors at once; for a Hankel or Toeplitz X, in its poles."""

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        factors = self.search(problem, control) if init is None else init
        return self.finish(problem, start(problem, factors), control)

    def finish(self, problem: Problem, state: DampedState, control: Control) -> Solution:
        """Minimise the problem's own objective from `state`."""
        step = partial(self.step, _trial_for(problem))
        return iterate(step, problem, state, control.for_model(problem.model), MAX_ITER)[0]

    def search(self, problem: Problem, control: Control) -> Factors:
        """A start in the basin of the best minimum."""
        factors = self._grow(problem, control)
        again = self._restart if _trial_for(problem) is trials.projected else self._regrow
        return again(problem, factors, control)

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
        weight_sums = problem.misfit.weight_sums
        edge = (weight_sums[0].mean(-1) * weight_sums[1].mean(-1)) ** 0.25 * ratio(
            state.loss, problem.misfit.count
        ).sqrt()
        state = replace(
            state, prior=Ridge((state.annealing * edge).to(problem.scale.dtype)), annealing=_COOLING * state.annealing
        )
        return self.step(trials.symmetric if problem.model.symmetric else trials.joint, problem, state)

    def _restart(self, problem: Problem, factors: Factors, control: Control) -> Factors:
        """Try random starts until the best minimum is exact or has been found twice (Hong and Fitzgibbon, 2015)."""
        inner = control.inner(_RESTART_STEPS, residual_tol=1e-3)
        best = self.finish(problem, start(problem, factors), inner).factors
        lowest = objective(problem, best)
        index = (~problem.is_exact(problem.relative(lowest))).nonzero()[:, 0]
        for attempt in range(_RESTARTS):
            if not len(index) or control.monitor.stopped:
                break
            part, seed = problem.select(index), 1000 * problem.seed + 2 * attempt + 100
            left, right = (gaussian((1, n, part.rank), part.y, seed + side) for side, n in enumerate(part.shape))
            size = len(index), -1, -1
            found = self.finish(part, start(part, (left.expand(size), right.expand(size))), inner).factors
            value, record = objective(part, found), lowest[index]
            better = value < record
            best = merge(best, index[better], (found[0][better], found[1][better]))
            lowest = lowest.index_copy(0, index, torch.where(better, value, record))
            index = index[~(part.is_exact(part.relative(value)) | ((value - record).abs() <= 1e-4 * record))]
        return best

    def step(self, propose: Callable[..., trials.Trial], problem: Problem, state: DampedState) -> DampedState:
        misfit, factors, prior = problem.misfit, state.factors, state.prior
        assert prior is not None
        on_right, prior = prior.penalty(misfit, 1, factors[0])
        on_left, prior = prior.penalty(misfit, 0, factors[1])
        near = misfit.linearise(factors)
        damping = state.damping.to(problem.scale.dtype)[:, None, None]
        trial, expected = propose(misfit, near, factors, (on_left, on_right), damping, self.accuracy(0.1, 100))

        loss = misfit.loss(trial)
        before, after = (on_left.value(pair[0]) + on_right.value(pair[1]) for pair in (factors, trial))
        fall = near.loss - loss + before - after
        change = relative_change(factors, trial).double()
        # Below rounding the objective cannot judge a step, but the steps must still be shrinking.
        eps = 8 * torch.finfo(problem.y.dtype).eps
        rounding = eps * (near.loss.sqrt() + near.loss + before.abs() + eps * misfit.count)
        blind = (expected <= rounding) & (fall >= -10 * rounding)
        accept = (fall > 0) | blind
        factor = torch.where(blind, torch.where(change < state.change, 1.0, 4.0), torch.where(accept, 0.1, 10.0))
        factors, loss = choose(accept, (trial, loss), (factors, near.loss))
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
    damping = 1e-6 if _trial_for(problem) is trials.projected else 1e-2
    return DampedState(
        left=factors[0],
        right=factors[1],
        loss=loss,
        change=unknown(problem),
        prior=prior,
        damping=torch.full_like(loss, damping),
        annealing=torch.full_like(loss, _FIRST_ANNEALING),
    )


def objective(problem: Problem, factors: Factors) -> Tensor:
    """The misfit plus the fixed ridge."""
    assert problem.ridge is not None
    norms = (column_power(factors[0]) + column_power(factors[1])).sum(-1)
    return problem.misfit.loss(factors) + problem.ridge * norms


def _trial_for(problem: Problem) -> Callable[..., trials.Trial]:
    if problem.model.symmetric:
        return trials.symmetric
    # A learned prior already smooths out the valleys that variable projection is for.
    fixed = problem.ridge is not None
    return trials.projected if fixed and trials.affords_projection(problem.misfit, problem.rank) else trials.joint
