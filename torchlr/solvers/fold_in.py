"""New rows against a fitted factor."""

import torch
from torch import Tensor

from torchlr.backends.misfit import Accuracy
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.factors import Factors, inverse, outer, with_side


def fold_in(misfit: SampledMisfit, side: int, fixed: Tensor, penalty: Penalty) -> tuple[Factors, Tensor]:
    """The factors with that of `side` fitted under the penalty, and its effective number of parameters, (B,)."""
    rank = fixed.shape[-1]
    factors = with_side((fixed, fixed), side, fixed.new_zeros(*misfit.weight_sums[side].shape, rank))
    accuracy = Accuracy(tol=torch.finfo(fixed.dtype).eps ** 0.5, steps=4 * rank)
    for _ in range(2):  # the second pass refines away the damping of the first
        factors = with_side(factors, side, misfit.solve(side, factors, penalty, accuracy)[0])
    with torch.no_grad():
        if not misfit.affords_row_matrices(rank):
            return factors, misfit.entries_per_row(side).clamp(max=rank).sum(-1)
        data = misfit.row_sums(side, outer(fixed))
        return factors, (inverse(data + penalty.matrices).conj() * data).real.sum((1, 2, 3))
