"""New rows against a fitted factor."""

import torch
from torch import Tensor

from torchlr.linalg.factors import diagonal, ratio, with_side
from torchlr.operators.misfit import Accuracy, Misfit, Penalty
from torchlr.solvers.solution import Status


def coverage(misfit: Misfit, sides: tuple[int, ...], rank: Tensor | int, unpenalised: Tensor) -> Tensor:
    """The status flags (B,) for rows of `sides` that have no measurements, or, with no penalty, fewer than `rank`."""
    status = torch.zeros_like(unpenalised, dtype=torch.int64)
    for side in sides:
        counts = misfit.entries_per_row(side)
        status |= (misfit.energy[side] == 0).any(-1) * int(Status.UNOBSERVED)
        if counts is not None:
            fewest = torch.where(counts > 0, counts, torch.inf).amin(-1)
            status |= (unpenalised & (fewest < rank)) * int(Status.UNDERDETERMINED)
    return status


def fold_in(misfit: Misfit, side: int, fixed: Tensor, shift: Tensor, blur: Tensor, pull: Tensor) -> tuple[Tensor, ...]:
    """The factor of `side`, its status and its relative residual, under the penalty of `Prior.for_new_rows`."""
    rank, energy = fixed.shape[-1], misfit.energy[side][..., None]
    penalty = Penalty(shift[:, None], pull[:, None], None, blur[:, None], energy)
    factors = with_side((fixed, fixed), side, fixed.new_zeros(*energy.shape[:2], rank))
    for _ in range(2):  # the second pass refines away the damping of the first
        new = misfit.solve(side, factors, penalty, Accuracy(torch.finfo(fixed.dtype).eps ** 0.5, 4 * rank))[0]
        factors = with_side(factors, side, new)
    status = coverage(misfit, (side,), rank, diagonal(shift).amax(-1) == 0)
    return new, status, ratio(misfit.loss(factors), misfit.total_power).sqrt()
