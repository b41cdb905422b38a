"""A short cut for the Hessian of a completion whose rows' own r x r matrices are cheap to hold."""

import torch
from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.linalg.cg import Map, conjugate_gradient
from torchlr.linalg.factors import Factors
from torchlr.linalg.rows import times_rows

_MOST_STEPS = 40  # a problem that needs more is near singular, where only CG on the whole Hessian is safe


def eliminated(
    misfit: Misfit, factors: Factors, matrices: Tensor, inverses: list[Map], force: Factors, tol: float | Tensor
) -> Tensor:
    """H^-1 force, up to a change of basis, by CG on the right factor with the left one eliminated.

    That takes half the steps of CG on both. `inverses` apply those of each side's blocks of H, and `matrices`
    (B, n2, r, r) are the right side's blocks.
    """
    coupling = misfit.coupling(factors)

    def schur(step: Tensor) -> Tensor:
        return times_rows(matrices, step) - coupling(1, inverses[0](coupling(0, step)))

    rest = force[1] - coupling(1, inverses[0](force[0]))
    right = conjugate_gradient(schur, rest, inverses[1], tol=tol, max_steps=_MOST_STEPS)
    return torch.cat([inverses[0](force[0] - coupling(0, right)), right], 1).nan_to_num(0, 0, 0)
