"""The pole fit as a method: search, polish, check, and fall back."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.linalg.batches import select
from torchlr.linalg.factors import Factors
from torchlr.solvers.adls import ADLS
from torchlr.solvers.driver import Control
from torchlr.solvers.poles.basis import factor_poles, hankel_factors
from torchlr.solvers.poles.newton import Fit, polish, project, spread
from torchlr.solvers.poles.observations import Observations, Samples, observe
from torchlr.solvers.poles.order import Model, Path, at_best_rank, at_rank, charge
from torchlr.solvers.poles.peaks import Scanner
from torchlr.solvers.poles.rescue import doubts
from torchlr.solvers.poles.search import Beam, Search, score_of
from torchlr.solvers.problem import Problem
from torchlr.solvers.solution import Solution, Status
from torchlr.structures import Hankel

MOST_POLES = 64
"""The search costs O(m r^3): past this rank `method="auto"` takes ADLS, and `rank="auto"` stops."""


def solve(problem: Problem, init: Factors | None, control: Control) -> Solution:
    """The maximum-likelihood fit: from a search over all poles, or the nearest one to `init`."""
    if _has_ridge(problem):
        raise ValueError(
            'method="gauss_newton" fits a Hankel or Toeplitz matrix without a ridge; '
            'use ridge=0, or method="auto", "als" or "adls"'
        )
    data, rank, poles = observe(problem), problem.rank, _poles_of(problem, init)
    model = _found(at_rank(_search(data, control), rank), rank) if poles is None else _full(poles)
    return _finish(problem, data, model, control, rank)


def solve_checked(problem: Problem, init: Factors | None, control: Control) -> Solution:
    """The same fit, with a cure for each way in which it can be a poor answer."""
    if _has_ridge(problem) or problem.rank > MOST_POLES:
        return ADLS().solve(problem, init, control)
    data, rank = observe(problem), problem.rank
    search = _search(data, control)
    poles = _poles_of(problem, init)
    if poles is not None:
        # A warm start stands if the caller counts its iterations, or if it leaves no mode in the residual.
        warm = None if control.max_iter is not None else search.settle(Beam.of(poles[:, None]))
        if warm is None or not doubts(search, warm)[0].any():
            return _finish(problem, data, _full(poles), control, rank)
    path = at_rank(search, rank)
    if poles is not None and warm is not None and rank < len(path.fits):
        path.record(warm)
    solution = _finish(problem, data, _found(path, rank), control, rank)
    if control.monitor.stopped or control.max_iter is not None:
        return solution
    return _tamed(problem, path, _restarted(problem, search, solution, control), control)


def select_rank(problem: Problem, init: Factors | None, control: Control) -> Solution:
    """The fit at the rank that the data support. Every rank is searched afresh, with no `init` and no ridge."""
    data = observe(problem)
    model = at_best_rank(_search(data, control), min(*problem.shape, MOST_POLES))
    return _finish(problem, data, model, control, 1)


def _has_ridge(problem: Problem) -> bool:
    return problem.ridge is not None and bool(problem.ridge.any())


def _search(data: Observations, control: Control) -> Search:
    return Search(data, Scanner.of(data), control)


def _full(poles: Tensor) -> Model:
    return Model(poles, torch.full((len(poles),), poles.shape[1], device=poles.device))


def _found(path: Path, rank: int) -> Model:
    exact, lowest = path.exact()
    return path.model(torch.where(exact, lowest, len(path.fits) - 1), rank)


def _is_toeplitz(problem: Problem) -> bool:
    return isinstance(problem.structure, Hankel) and problem.structure.toeplitz


def _poles_of(problem: Problem, factors: Factors | None) -> Tensor | None:
    """The poles of a start; None where no factor is longer than the rank."""
    if factors is None or max(problem.shape) <= problem.rank:
        return None
    return factor_poles(factors, _is_toeplitz(problem))


def _restarted(problem: Problem, search: Search, solution: Solution, control: Control) -> Solution:
    """Where the steps broke down or ran out, go on from the fit of a factored solver, if that is better."""
    index = (solution.status & int(Status.MAX_ITER | Status.DIVERGED)).nonzero()[:, 0]
    if len(index) == 0:
        return solution
    part, search = problem.select(index), search.select(index)
    poles = _poles_of(part, ADLS().solve(part, None, control.inner(200)).factors)
    if poles is None:
        return solution
    beam = search.settle(Beam.of(poles[:, None]))
    better = ~(beam.loss[:, 0] >= solution.extras["loss"][index]) | (solution.status[index] & Status.DIVERGED != 0)
    return _refitted(problem, search.data, solution, index, _full(beam.poles[:, 0]), better, control)


def _tamed(problem: Problem, path: Path, solution: Solution, control: Control) -> Solution:
    """Where modes that only fit noise are far larger in the gaps than on the data, do without them."""
    data, rank, extras = path.search.data, problem.rank, solution.extras
    lower = path.preferred(below=rank)
    their_spread = torch.cat([fit.spread for fit in path.fits], 1).gather(1, lower[:, None])[:, 0]
    their_criterion = torch.stack(path.criteria, 1).gather(1, lower[:, None])[:, 0]
    criterion = score_of(data, extras["loss"], extras["spread"]) + charge(data, rank)
    wild = (extras["spread"] > 2 * their_spread + 4 * rank) | (solution.status & Status.MAX_ITER != 0)
    wild &= (criterion > their_criterion) & (solution.rank == rank) & (lower < rank)
    index = torch.arange(len(wild), device=wild.device)
    return _refitted(problem, data, solution, index, path.model(lower, rank), wild, control)


def _refitted(
    problem: Problem,
    data: Observations,
    solution: Solution,
    index: Tensor,
    model: Model,
    where: Tensor,
    control: Control,
) -> Solution:
    """Go on from other poles where the mask holds. `data`, `model` and `where` cover the problems at `index`."""
    chosen = where.nonzero()[:, 0]
    if len(chosen) == 0:
        return solution
    index = index[chosen]
    onward = replace(control.following(solution, index), spent=None)
    part = _finish(problem.select(index), data.select(chosen), select(model, chosen), onward, problem.rank)
    return solution.merged(index, part.after(solution.iterations[index], solution.history[index]))


def _finish(problem: Problem, data: Observations, model: Model, control: Control, asked: int) -> Solution:
    """Polish the model, one rank at a time. `asked` is the rank that the data should be able to fix."""
    width, ranks = model.poles.shape[1], model.rank.unique().tolist()
    flags = (data.count < data.unknowns * asked) * int(Status.UNDERDETERMINED)
    flags |= _aliased(data) * int(Status.UNOBSERVED)
    if len(ranks) == 1 and ranks[0] > 0:
        solution = _polished(problem, data, model.poles[:, : ranks[0]], width, control)
    else:
        solution = _blank(problem, data, width)
        for rank in filter(None, ranks):
            index = (model.rank == rank).nonzero()[:, 0]
            onward = control.following(solution, index)
            solution = solution.merged(
                index, _polished(problem, data.select(index), model.poles[index, :rank], width, onward)
            )
    return replace(solution, status=solution.status | flags)


def _polished(problem: Problem, data: Observations, poles: Tensor, width: int, control: Control) -> Solution:
    outer = control.view

    def view(run: Solution) -> Solution:
        assert outer is not None
        return outer(_solution(problem, data, project(data, run.left), run, width))

    run, fit = polish(data, poles, replace(control, view=outer and view))
    return _solution(problem, data, fit, run, width)


def _solution(problem: Problem, data: Observations, fit: Fit, run: Solution, width: int) -> Solution:
    """The fit in the problem's terms, `width` columns wide, with the status and history of `run`."""
    rank, dtype = fit.poles.shape[1], problem.y.dtype
    coefficients = fit.coefficients * data.unit[:, None]
    left, right = hankel_factors(fit.system, coefficients, problem.shape)
    signal = torch.cat([left[:, :-1] @ right[:, :1].mT, right @ left[:, -1:].mT], 1)[..., 0]
    if _is_toeplitz(problem):
        right = right.flip(1)
    left, right = (pad(part.to(dtype), (0, width - rank)) if rank < width else part.to(dtype) for part in (left, right))

    noise, gaps = data.noise(fit.loss, rank), spread(data, fit)
    # The error expected in the gaps is larger than the signal, and far larger than that on the data.
    unseen = (noise * gaps > 1) & (gaps > 100 * rank)
    status = run.status | unseen * int(Status.UNOBSERVED) | ~signal.to(dtype).isfinite().all(1) * int(Status.DIVERGED)
    deviation = torch.where(data.count > data.unknowns * rank, noise.sqrt(), torch.inf) * data.unit
    extras = {
        "poles": pad(fit.poles, (0, width - rank)),
        "coefficients": pad(coefficients, (0, width - rank)),
        "information": pad(fit.triangle[:, :-1, :-1], (0, 2 * (width - rank)) * 2),
        "deviation": deviation,
        "loss": fit.loss,
        "spread": gaps,
    }
    ranks = torch.full_like(status, rank)
    return Solution(
        left, right, status, run.iterations, run.history, signal=signal.to(dtype), rank=ranks, extras=extras
    )


def _blank(problem: Problem, data: Observations, width: int) -> Solution:
    """The fit of rank zero."""
    size, zeros = len(data.y), torch.zeros_like(data.count, dtype=torch.int64)
    left, right, signal = (
        problem.y.new_zeros(size, *shape)
        for shape in ((problem.shape[0], width), (problem.shape[1], width), (data.length,))
    )
    extras = {
        "poles": data.y.new_zeros(size, width, dtype=torch.complex128),
        "coefficients": data.y.new_zeros(size, width),
        "information": data.y.new_zeros(size, 2 * width, 2 * width),
        "deviation": torch.zeros_like(data.count),
        "loss": torch.ones_like(data.count),
        "spread": torch.zeros_like(data.count),
    }
    return Solution(left, right, zeros, zeros, data.count.new_zeros(size, 0), signal=signal, rank=zeros, extras=extras)


def _aliased(data: Observations) -> Tensor:
    """Whether all the samples lie on a coarser grid, where a frequency cannot be told from its aliases."""
    if not isinstance(data, Samples):
        return torch.zeros_like(data.count, dtype=torch.bool)
    positions, seen = torch.broadcast_tensors(data.positions, data.weights != 0)
    steps = (positions - positions.gather(1, seen.byte().argmax(1, keepdim=True))) * seen
    while steps.shape[1] > 1:
        steps = torch.gcd(*pad(steps, (0, steps.shape[1] % 2)).chunk(2, 1))
    return (steps[:, 0] > 1).expand(len(data.y))
