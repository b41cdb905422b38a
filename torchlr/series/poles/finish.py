"""From the poles that the search chose to a `Solution`: the last Newton steps, the factors and the status."""

from dataclasses import replace
from itertools import combinations

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.core.status import Cause, Status
from torchlr.linalg.batches import tree_map
from torchlr.model.poles import PoleEstimate
from torchlr.model.problem import Problem
from torchlr.series.poles.newton import Fit, polish, project
from torchlr.series.poles.observations import Observations, Samples, hankel_of
from torchlr.series.poles.search import PoleSet
from torchlr.series.poles.uncertainty import runs_away, variance_inflation
from torchlr.solvers.driver import Control
from torchlr.solvers.solution import Solution
from torchlr.structures.hankel import coordinates


def finish(problem: Problem, data: Observations, chosen: PoleSet, control: Control, asked: int) -> Solution:
    """Polish the model, one rank at a time. `asked` is the rank that the data should be able to fix."""
    width, ranks = chosen.poles.shape[-1], chosen.rank.unique().tolist()
    flags = (data.count < data.unknowns * asked) * int(Status.UNDERDETERMINED)
    flags |= _aliased(data) * int(Cause.ALIASED)
    if len(ranks) == 1 and ranks[0] > 0:
        solution = _polished(problem, data, chosen.poles[..., : ranks[0]], width, control)
    else:
        anything = _polished(problem, data, chosen.poles[..., :1].real + 0j, width, Control(max_iter=0, view=None))
        solution = tree_map(torch.zeros_like, anything)  # the fit of rank zero
        for rank in filter(None, ranks):
            index = (chosen.rank == rank).nonzero()[:, 0]
            onward = control.following(solution, index)
            solution = solution.merged(
                index, _polished(problem, data.select(index), chosen.poles[index, :, :rank], width, onward)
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
    structure, rank, dtype = hankel_of(problem), fit.space.rank, problem.y.dtype
    coefficients = fit.coefficients * data.unit[..., None]
    signal, left, right = fit.space.hankel(coefficients, structure.window)
    signal, right = signal.flatten(1).to(dtype), (right.flip(2) if structure.toeplitz else right).flatten(1, 2)
    left, right = (pad(part.to(dtype), (0, width - rank)) if rank < width else part.to(dtype) for part in (left, right))

    information = fit.triangle[..., :-1, :-1]
    estimate = PoleEstimate(
        poles=pad(fit.space.poles, (0, width - rank)).squeeze(1),
        coefficients=pad(coefficients, (0, width - rank)).squeeze(1),
        information=pad(information, (0, information.shape[-1] // rank * (width - rank)) * 2).squeeze(1),
        deviation=(data.deviations(fit.losses, rank) * data.unit).squeeze(1),
        loss=fit.loss,
        inflation=variance_inflation(data, fit),
        channel_loss=None if data.energies is None else data.floored(fit.losses, rank) * data.energies,
    )
    status = run.status | runs_away(data, fit) * int(Cause.RUNAWAY) | ~signal.isfinite().all(1) * int(Status.DIVERGED)
    ranks = torch.full_like(status, rank)
    return replace(run, left=left, right=right, status=status, signal=signal, rank=ranks, poles=estimate)


def _aliased(data: Observations) -> Tensor:
    """Whether all the samples lie on a coarser grid, where a frequency cannot be told from its aliases."""
    if not isinstance(data, Samples):
        return torch.zeros_like(data.count, dtype=torch.bool)
    positions, seen = torch.broadcast_tensors(data.positions, data.weights != 0)
    axes = coordinates(positions, data.grid)
    axes += [first + sign * second for first, second in combinations(axes, 2) for sign in (1, -1)]  # as on a chessboard
    times = torch.stack(axes, 1)
    steps = ((times - times.take_along_dim(seen.byte().argmax(-1)[:, None, :, None], -1)) * seen[:, None]).flatten(2)
    while steps.shape[-1] > 1:
        steps = torch.gcd(*pad(steps, (0, steps.shape[-1] % 2)).chunk(2, -1))
    # A common step of 0 leaves samples on one line or plane. One sample of a series has its own warning.
    return (steps[..., 0] != 1 if len(axes) > 1 else steps[..., 0] > 1).any(1).expand(len(data.y)) & (data.count > 0)
