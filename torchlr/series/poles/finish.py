"""From the poles that the search chose to a `Solution`: the last Newton steps, the factors and the status."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.core.status import Cause, Status
from torchlr.linalg.batches import tree_map
from torchlr.model.poles import PoleEstimate
from torchlr.model.problem import Problem
from torchlr.series.poles.basis import hankel_factors
from torchlr.series.poles.newton import Fit, polish, project, runs_away, variance_inflation
from torchlr.series.poles.observations import Observations, Samples
from torchlr.series.poles.order import PoleSet
from torchlr.solvers.driver import Control
from torchlr.solvers.solution import Solution


def is_toeplitz(problem: Problem) -> bool:
    """Whether the columns are those of a Hankel matrix in reverse."""
    return problem.structure is not None and problem.structure.name == "toeplitz"


def finish(problem: Problem, data: Observations, chosen: PoleSet, control: Control, asked: int) -> Solution:
    """Polish the model, one rank at a time. `asked` is the rank that the data should be able to fix."""
    width, ranks = chosen.poles.shape[1], chosen.rank.unique().tolist()
    flags = (data.count < data.unknowns * asked) * int(Status.UNDERDETERMINED)
    flags |= _aliased(data) * int(Cause.ALIASED)
    if len(ranks) == 1 and ranks[0] > 0:
        solution = _polished(problem, data, chosen.poles[:, : ranks[0]], width, control)
    else:
        anything = _polished(problem, data, chosen.poles[:, :1].real + 0j, width, control.inner(0))
        solution = tree_map(torch.zeros_like, anything)  # the fit of rank zero
        for rank in filter(None, ranks):
            index = (chosen.rank == rank).nonzero()[:, 0]
            onward = control.following(solution, index)
            solution = solution.merged(
                index, _polished(problem, data.select(index), chosen.poles[index, :rank], width, onward)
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
    if is_toeplitz(problem):
        right = right.flip(1)
    left, right = (pad(part.to(dtype), (0, width - rank)) if rank < width else part.to(dtype) for part in (left, right))

    noise, inflation = data.noise(fit.loss, rank), variance_inflation(data, fit)
    runaway, overflow = runs_away(data, fit), ~signal.to(dtype).isfinite().all(1)
    status = run.status | runaway * int(Cause.RUNAWAY) | overflow * int(Status.DIVERGED)
    deviation = torch.where(data.count > data.unknowns * rank, noise.sqrt(), torch.inf) * data.unit
    estimate = PoleEstimate(
        poles=pad(fit.poles, (0, width - rank)),
        coefficients=pad(coefficients, (0, width - rank)),
        information=pad(fit.triangle[:, :-1, :-1], (0, 2 * (width - rank)) * 2),
        deviation=deviation,
        loss=fit.loss,
        spread=inflation,
    )
    ranks = torch.full_like(status, rank)
    return replace(run, left=left, right=right, status=status, signal=signal.to(dtype), rank=ranks, poles=estimate)


def _aliased(data: Observations) -> Tensor:
    """Whether all the samples lie on a coarser grid, where a frequency cannot be told from its aliases."""
    if not isinstance(data, Samples):
        return torch.zeros_like(data.count, dtype=torch.bool)
    positions, seen = torch.broadcast_tensors(data.positions, data.weights != 0)
    steps = (positions - positions.gather(1, seen.byte().argmax(1, keepdim=True))) * seen
    while steps.shape[1] > 1:
        steps = torch.gcd(*pad(steps, (0, steps.shape[1] % 2)).chunk(2, 1))
    return (steps[:, 0] > 1).expand(len(data.y))
