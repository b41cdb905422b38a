"""A short cut for the Hessian of a completion whose rows' own r x r matrices are cheap to hold.

With those inverted, the left factor drops out, and the Schur complement on the right one takes half the steps of CG
that the whole Hessian does. A small one is formed and factorised instead.
"""

import torch
from torch import Tensor

from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.cg import Map, conjugate_gradient, inner
from torchlr.linalg.factors import Factors, identity, negligible, outer, ratio
from torchlr.linalg.host import is_host
from torchlr.linalg.rows import invert_each, times_rows

_MOST_STEPS = 40  # a problem that needs more is near singular, where only CG on the whole Hessian is safe
_MARGIN = 0.8  # of the squared residual that is allowed, since the caller's check rounds differently
# Multiplications to form a batch's complements, on the host or not; below this, CG's many small steps cost more.
_MOST_DIRECT = {True: 2**24, False: 2**29}


class RowBlocks:
    """Half the Hessian at `factors`, split into each side's block diagonal and the coupling between the sides."""

    def __init__(self, misfit: SampledMisfit, factors: Factors, penalties: list[Penalty]) -> None:
        self.misfit, self.factors = misfit, factors
        columns = [factor.mT.contiguous().mT for factor in factors]  # whose outer products are several times faster
        self.blocks = [misfit.row_sums(side, outer(columns[1 - side])) + penalties[side].matrices for side in (0, 1)]
        self.inverses = [invert_each(blocks) for blocks in self.blocks]

    def preconditioner(self, side: int) -> Map:
        return lambda step: times_rows(self.inverses[side], step)

    def solve(self, force: Factors, tol: float | Tensor, size: Tensor) -> Tensor:
        """H^-1 force, (B, n1 + n2, r), but for a change of basis. The caller checks it: H may be singular.

        The residual is to fall to `tol` times the force, whose squared norm under the preconditioner is `size`.
        """
        (problems, n1, rank), n2 = force[0].shape, force[1].shape[1]
        small = problems * max(n1, n2) * n2**2 * rank**3 <= _MOST_DIRECT[is_host(force[0])]
        direct = small and not force[0].is_complex()  # the coupling conjugates, so it is no complex matrix
        steps = self._factorised(force, tol) if direct else self._iterated(force, _MARGIN * tol**2 * size)
        return torch.cat(steps, 1).nan_to_num(0, 0, 0)

    def _iterated(self, force: Factors, enough: Tensor) -> Factors:
        coupling, on_left, on_right = self.misfit.coupling(self.factors), self.preconditioner(0), self.preconditioner(1)

        def complement(step: Tensor) -> Tensor:
            return times_rows(self.blocks[1], step) - coupling(1, on_left(coupling(0, step)))

        rest = force[1] - coupling(1, on_left(force[0]))
        fall = ratio(enough, inner(rest, on_right(rest))).sqrt()
        right = conjugate_gradient(complement, rest, on_right, tol=fall, max_steps=_MOST_STEPS)
        return on_left(force[0] - coupling(0, right)), right

    def _factorised(self, force: Factors, tol: float | Tensor) -> Factors:
        (left, right), inverses = self.factors, self.inverses[0].contiguous()
        (problems, n1, rank), n2 = left.shape, right.shape[1]
        errors = self.misfit.residual(self.factors)(0, identity(right.mT).expand(problems, -1, -1))
        # Element (i, p; q, j) is W_ij R_jp L_iq, less the error E_ij where p = q.
        met = self.misfit.weight_matrix[:, :, None] * right.mT.contiguous()[:, None]
        coupling = met[:, :, :, None] * left.contiguous()[:, :, None, :, None]
        coupling.diagonal(dim1=2, dim2=3).sub_(errors[..., None])
        relayed = (inverses @ coupling.flatten(3)).reshape(problems, n1 * rank, -1)
        complement = torch.bmm(coupling.reshape(relayed.shape).mT, relayed).neg_()
        complement.view(problems, rank, n2, rank, n2).diagonal(dim1=2, dim2=4).add_(self.blocks[1].movedim(1, 3))

        # The changes of basis make it singular. Damping covers that, and a second solve takes the damping's error out.
        damping = complement.diagonal(dim1=1, dim2=2)[..., None] * (tol**0.5 / 30) + negligible(left)
        complement.diagonal(dim1=1, dim2=2).add_(damping[..., 0])
        root = torch.linalg.cholesky_ex(complement)[0]

        def solved(target: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(root, target, upper=False)
            return torch.linalg.solve_triangular(root.mT, half, upper=True)

        rest = force[1].mT.reshape(problems, 1, -1) - torch.bmm(force[0].reshape(problems, 1, -1), relayed)
        step = solved(rest.mT)
        step = step + solved(damping * step)
        moved = times_rows(inverses, force[0]) - torch.bmm(step.mT, relayed.mT).view(problems, n1, rank)
        return moved, step.view(problems, rank, n2).mT
