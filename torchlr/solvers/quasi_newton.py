"""L-BFGS on both factors at once, for a large sparse A, where one pass gives the gradient by both.

It converges about as fast as CG on the joint problem, with a third of the passes of alternating least squares. It
only prepares the way: another method takes over where it ends or slows down, and decides on convergence.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.backends.compiled.sensing import SparseMisfit
from torchlr.backends.sampled import CLIP
from torchlr.core.status import Status
from torchlr.linalg.cg import Map
from torchlr.linalg.factors import Factors, gram, identity, inverse, ratio, relative_change
from torchlr.linalg.svd import krylov_svd
from torchlr.model.problem import Problem
from torchlr.solvers.als import MAX_ITER
from torchlr.solvers.driver import Control, Method, State, iterate, unknown
from torchlr.solvers.solution import Solution
from torchlr.solvers.start import rescaled, starting_factors

_STEPS = 3  # in an iteration, which then gains about as much as a sweep
_MEMORY = 4  # pairs of a step and its change of gradient; the problem is well conditioned, and more gain nothing
_LENGTHS = 1.0, 0.25, 0.06  # of a step, tried in turn until the objective falls
_WINDOW, _SLOW = 3, 0.7  # so many iterations cost as much as a sweep, and pay while they cut their step to this share
# A random start has 1 / n of its power in the leading directions, and each Lanczos block multiplies that by the gain.
_FEWEST_BLOCKS, _BLOCK_GAIN = 4, 16
_PLENTIFUL = 2  # measurements for each degree of freedom; with fewer, the sweeps' own safeguards are needed


@dataclass(kw_only=True)
class _Point:
    """Both factors one above the other, (1, n1 + n2, r), with minus half of the objective's gradient there."""

    x: Tensor
    descent: Tensor
    loss: Tensor
    objective: Tensor


@dataclass(kw_only=True)
class _Pair:
    """A step, what it took off the descent, and the inner product of the two, (1,)."""

    step: Tensor
    turn: Tensor
    curvature: Tensor


@dataclass(kw_only=True)
class _State(State):
    """The last `pairs`, and the `recent` iterations' changes (1, window); both oldest first."""

    point: _Point
    pairs: tuple[_Pair, ...]
    recent: Tensor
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
        return problem.model.likelihood.is_quadratic and not problem.model.likelihood.rejects

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        if control.tol == 0 or problem.misfit.count < _PLENTIFUL * problem.degrees_of_freedom():
            return self.then.solve(problem, init, control)
        first = iterate(_iteration, problem, _start(problem, init), control, MAX_ITER, lambda state: state.stalled)[0]
        if control.is_over or not control.has_time(first):
            return replace(first, status=torch.where(first.status == Status.CONVERGED, Status.MAX_ITER, first.status))
        rest = self.then.solve(problem, first.factors, control.following(first, first.iterations.new_zeros(1)))
        return rest.after(first.iterations, first.history)


def _spectral(problem: Problem) -> Factors:
    """The truncated SVD of A*(y), with y clipped and the rows' weights evened out, so that no few rows capture it."""
    back = problem.operator.back_project(problem.y.clamp(-CLIP, CLIP))
    scales = [(sums + sums.mean()).rsqrt()[..., None] for sums in problem.misfit.weight_sums]

    def evened(side: int, other: Tensor) -> Tensor:
        return back(side, other * scales[1 - side]) * scales[side]

    blocks = max(_FEWEST_BLOCKS, math.ceil(math.log(problem.shape[1], _BLOCK_GAIN)))
    left, right = krylov_svd(evened, problem.shape, problem.rank, problem.y, problem.seed, blocks)
    return rescaled(problem, (left * scales[0], right * scales[1]))


def _start(problem: Problem, init: Factors | None) -> _State:
    factors = _spectral(problem) if init is None else starting_factors(problem, init)
    factors, prior = problem.start_prior(factors, unknown(problem))
    point = _evaluated(problem, torch.cat(factors, 1))
    return _State(
        left=factors[0],
        right=factors[1],
        loss=point.loss,
        change=unknown(problem),
        prior=prior,
        point=point,
        pairs=(),
        recent=unknown(problem)[:, None].expand(-1, _WINDOW),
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


def _direction(state: _State, precondition: Map) -> Tensor:
    """The two-loop recursion (Nocedal and Wright, algorithm 7.4)."""
    pairs = [(pair.step, pair.turn, pair.curvature) for pair in state.pairs]
    direction, shares = state.point.descent.clone(), []
    for step, turn, curvature in reversed(pairs):
        shares.append(_inner(step, direction) / curvature)
        direction.addcmul_(turn, shares[-1], value=-1)
    direction = precondition(direction)
    if pairs:
        _, turn, curvature = pairs[-1]
        direction *= curvature / _inner(turn, precondition(turn))
    else:
        direction /= 2  # each factor's step would do the whole job alone
    for (step, turn, curvature), share in zip(pairs, reversed(shares), strict=True):
        direction.addcmul_(step, share - _inner(turn, direction) / curvature)
    return direction


def _step(problem: Problem, state: _State, precondition: Map) -> _State:
    direction, old = _direction(state, precondition), state.point
    trials = (_evaluated(problem, old.x.add(direction, alpha=length)) for length in _LENGTHS)
    new = next((trial for trial in trials if trial.objective < old.objective), None)
    if new is None:
        return replace(state, stalled=torch.ones_like(state.stalled))
    step, turn = new.x - old.x, old.descent - new.descent
    pair = _Pair(step=step, turn=turn, curvature=_inner(step, turn)[None])
    return replace(state, point=new, pairs=(*state.pairs[1 - _MEMORY :], pair) if pair.curvature > 0 else state.pairs)


def _iteration(problem: Problem, state: _State) -> _State:
    new, precondition = state, _preconditioner(problem, state.point.x)
    for _ in range(_STEPS):
        if not new.stalled:
            new = _step(problem, new, precondition)
    left, right = _split(problem, new.point.x)
    change = relative_change(state.factors, (left, right)).double()
    stalled = new.stalled | (change > _SLOW * state.recent[:, 0])
    recent = torch.cat([state.recent[:, 1:], change[:, None]], 1)
    return replace(new, left=left, right=right, loss=new.point.loss, change=change, recent=recent, stalled=stalled)
