"""What a fit on very few measurements may have got wrong, although it has converged."""

import torch
from torch import Tensor

from torchlr.backends.sampled import SampledMisfit
from torchlr.core.status import UNFINISHED
from torchlr.linalg.entries import take_rows
from torchlr.model.problem import Problem
from torchlr.solvers.doubt import VERY_SCARCE
from torchlr.solvers.solution import Solution

_WELL_FIXED = 6  # spare measurements for each parameter of the shorter factor: a long table has no wrong minima then


def rests_on_few(problem: Problem, solution: Solution) -> Tensor:
    """Whether a converged fit has enough measurements for its degrees of freedom, but only just: (B,)."""
    count, rank = problem.misfit.count, solution.ranks
    needed, short = problem.degrees_of_freedom(rank), torch.minimum(*problem.misfit.measured_rows)
    few = (count >= needed) & (count < VERY_SCARCE * needed) & (count - needed < _WELL_FIXED * rank * (short - rank))
    return few & (solution.status & UNFINISHED == 0)


def open_rows(problem: Problem, side: int, rank: Tensor) -> Tensor:
    """(B, n): the rows of `side` that have `rank` (B,) entries, but fewer that say anything about them.

    A row of the other side with at most `rank` entries fits them whatever this side is.
    """
    misfit = problem.misfit
    assert isinstance(misfit, SampledMisfit)
    operator, rank = misfit.operator, rank[:, None]
    informed = (misfit.entries_per_row(1 - side) > rank).to(problem.scale.dtype)
    informative = take_rows(informed[..., None], operator.index(1 - side))[..., 0]
    if operator.weights is not None:
        informative = informative * (operator.weights > 0)
    return (misfit.entries_per_row(side) >= rank) & (operator.tally(side, informative) < rank)
