"""L-BFGS on both factors at once, for a large sparse A, where one pass gives the gradient by both.

It converges about as fast as CG on the joint problem, with a third of the passes of alternating least squares. It
only prepares the way: another method takes over where it ends or slows down, and decides on convergence.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.backends.compiled.sensing import SparseMisfit
from torchlr.core.status import Status
from torchlr.linalg.cg import Map
from torchlr.linalg.factors import Factors, gram, identity, inverse, ratio, relative_change
from torchlr.model.problem import Problem
from torchlr.solvers.als import MAX_ITER
from torchlr.solvers.driver import Control, Method, State, iterate, unknown
from torchlr.solvers.solution import Solution
from torchlr.solvers.start import starting_factors

_STEPS = 3  # in an iteration, which then gains about as much as a sweep
_MEMORY = 4  # pairs of a step and its change of gradient; the problem is well conditioned, and more gain nothing
_LENGTHS = 1.0, 0.25, 0.06  # of a step, tried in turn until the objective falls
_SLOW = 0.7  # an iteration that moves this share as far as the last has stopped paying
_PLENTIFUL = 2  # measurements for each degree of freedom; with fewer, the sweeps' own safeguards are needed


@dataclass(kw_only=True)
class _Point:
    """Both factors one above the other, (1, n1 + n2, r), with minus half of the objective's gradient there."""

    x: Tensor
    descent: Tensor
    loss: Tensor
    objective: Tensor


@dataclass(kw_only=True)
class _State(State):
    """`steps` and `turns` (1, k, n1 + n2, r) are the last steps and what each took off the descent, oldest first."""

    point: _Point
    steps: Tensor
    turns: Tensor
    stalled: Tensor


@dataclass(frozen=True)
class QuasiNewtonFirst(Method):
    """L-BFGS while it pays, and `then` another method, for a problem that `suits` it."""

    then: Method

    @staticmethod
    def suits(problem: Problem) -> bool:
        """Whether this is a single, well-determined problem of least squares with a ridge, and a compiled sparse A."""
        if not isinstance(problem.misfit, SparseMisfit) or len(problem.like) > 1 or problem.ridge is None:
            return False
        return problem.model.loss.name == "squares"

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        if control.tol == 0 or problem.misfit.count < _PLENTIFUL * problem.degrees_of_freedom():
            return self.then.solve(problem, init, control)
        first = iterate(_iteration, problem, _start(problem, init), control, MAX_ITER, lambda state: state.stalled)[0]
        spent = first.iterations + (0 if control.spent is None else control.spent)
        if control.monitor.stopped or spent >= (MAX_ITER if control.max_iter is None else control.max_iter):
            return replace(first, status=torch.where(first.status == Status.CONVERGED, Status.MAX_ITER, first.status))
        rest = self.then.solve(problem, first.factors, control.following(first, first.iterations.new_zeros(1)))
        return rest.after(first.iterations, first.history)


def _start(problem: Problem, init: Factors | None) -> _State:
    factors, prior = problem.start_prior(starting_factors(problem, init), unknown(problem))
    point = _evaluated(problem, torch.cat(factors, 1))
    return _State(
        left=factors[0],
        right=factors[1],
        loss=point.loss,
        change=unknown(problem),
        prior=prior,
        point=point,
        steps=point.x[:, None][:, :0],
        turns=point.x[:, None][:, :0],
        stalled=point.loss < 0,
    )


def _split(problem: Problem, x: Tensor) -> Factors:
    return x[:, : problem.shape[0]], x[:, problem.shape[0] :]


def _inner(first: Tensor, second: Tensor) -> Tensor:
    return torch.dot(first.flatten(), second.flatten())


def _evaluated(problem: Problem, x: Tensor) -> _Point:
    assert isinstance(problem.misfit, SparseMisfit) and problem.ridge is not None
    descents, loss = problem.misfit.descent(_split(problem, x))
    descent = torch.cat(descents, 1).sub_(x, alpha=float(problem.ridge))
    return _Point(x=x, descent=descent, loss=loss, objective=loss + problem.ridge * _inner(x, x))


def _preconditioner(problem: Problem, x: Tensor) -> Map:
    """Each row's normal matrix is taken as its weight sum times the other factor's mean outer product."""
    assert problem.ridge is not None
    sums, (left, right) = problem.misfit.weight_sums, _split(problem, x)
    normals = [gram(other) / other.shape[1] for other in (right, left)]
    ridges = torch.cat([problem.ridge / part.mean() for part in sums])[:, None, None] * identity(x)
    inverses, scales = inverse(torch.cat(normals) + ridges), ratio(x.new_ones(()), torch.cat(sums, 1)[..., None])

    def times(descent: Tensor) -> Tensor:
        return (
            torch.cat([rows @ matrix for rows, matrix in zip(_split(problem, descent), inverses, strict=True)], 1)
            * scales
        )

    return times


def _direction(problem: Problem, state: _State) -> Tensor:
    """The two-loop recursion (Nocedal and Wright, algorithm 7.4)."""
    pairs = [(s, t, _inner(s, t)) for s, t in zip(state.steps.unbind(1), state.turns.unbind(1), strict=True)]
    direction, shares = state.point.descent.clone(), []
    for step, turn, curvature in reversed(pairs):
        shares.append(_inner(step, direction) / curvature)
        direction.addcmul_(turn, shares[-1], value=-1)
    precondition = _preconditioner(problem, state.point.x)
    direction = precondition(direction)
    if pairs:
        _, turn, curvature = pairs[-1]
        direction *= curvature / _inner(turn, precondition(turn))
    else:
        direction /= 2  # each factor's step would do the whole job alone
    for (step, turn, curvature), share in zip(pairs, reversed(shares), strict=True):
        direction.addcmul_(step, share - _inner(turn, direction) / curvature)
    return direction


def _step(problem: Problem, state: _State) -> _State:
    direction, old = _direction(problem, state), state.point
    trials = (_evaluated(problem, old.x.add(direction, alpha=length)) for length in _LENGTHS)
    new = next((trial for trial in trials if trial.objective < old.objective), None)
    if new is None:
        return replace(state, stalled=torch.ones_like(state.stalled))
    step, turn = new.x - old.x, old.descent - new.descent
    if not _inner(step, turn) > 0:
        return replace(state, point=new)
    return replace(
        state,
        point=new,
        steps=torch.cat([state.steps[:, 1 - _MEMORY :], step[:, None]], 1),
        turns=torch.cat([state.turns[:, 1 - _MEMORY :], turn[:, None]], 1),
    )


def _iteration(problem: Problem, state: _State) -> _State:
    new = state
    for _ in range(_STEPS):
        if not new.stalled:
            new = _step(problem, new)
    left, right = _split(problem, new.point.x)
    change = relative_change(state.factors, (left, right)).double()
    stalled = new.stalled | (change > _SLOW * state.change)
    return replace(new, left=left, right=right, loss=new.point.loss, change=change, stalled=stalled)
