"""The Hessian by the two factors, for a fit that is unstructured or positive semidefinite."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import SampledMisfit
from torchlr.core.status import Status
from torchlr.gradients import compiled
from torchlr.gradients.minimum import Minimum
from torchlr.gradients.rows import RowBlocks
from torchlr.linalg.batches import choose
from torchlr.linalg.cg import Map, conjugate_gradient, inner
from torchlr.linalg.decompositions import eigh
from torchlr.linalg.factors import Factors, column_power, double, gram, power, ratio
from torchlr.model.offsets import OFFSETS, ones_column
from torchlr.model.problem import Problem
from torchlr.solvers.solution import Solution

_MOST_STEPS = 1000
_SINGLE_TOL, _DOUBLE_TOL = 1e-3, (1e-9, 1e-6)  # how far CG takes its residual; rounding limits the tightest
_DAMPING = 1e-3  # of the Hessian's mean diagonal, where it is singular or indefinite


class FactoredMinimum(Minimum):
    """The coordinates are the rows of both factors, (B, n1 + n2, r). A semidefinite fit has right = conj(left)."""

    def __init__(self, problem: Problem, solution: Solution) -> None:
        super().__init__(replace(problem, rank=solution.left.shape[-1]), solution)
        self.point, self.symmetric = torch.cat(solution.factors, 1), problem.model.symmetric

    def _sides(self, point: Tensor) -> Factors:
        n1 = self.problem.shape[0]
        return point[:, :n1], point[:, n1:]

    def fit(self) -> Tensor:
        return self.problem.operator.apply(*self.solution.factors)

    def loss(self) -> Tensor:
        return self.problem.misfit.loss(self.solution.factors)

    def descent(self, error: Tensor) -> Tensor:
        matrix = self.problem.operator.back_project(error)
        return torch.cat([matrix(0, self.solution.right), matrix(1, self.solution.left)], 1)

    def image(self, step: Tensor) -> Tensor:
        (left, right), (to_left, to_right) = self.solution.factors, self._sides(step)
        return self.problem.operator.apply(torch.cat([to_left, left], -1), torch.cat([right, to_right], -1))

    def moved(self, point: Tensor) -> Solution:
        left, right = self._sides(point)
        return replace(self.solution, left=left, right=right)

    def solve(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        problem, factors = self.problem, self.solution.factors
        prior = self.solution.prior
        assert prior is not None
        penalties = [prior.penalty(problem.misfit, side, factors[1 - side])[0] for side in (0, 1)]
        unpenalised = penalties[0].diagonal[:, :, OFFSETS * problem.model.has_offsets].amax(1) == 0
        project = self._projection(unpenalised)
        gradient = project(gradient)
        singular = unpenalised & (self.solution.status & int(Status.UNDERDETERMINED) != 0)
        step, exact = self._solve(gradient * ~singular[:, None, None], penalties, project, curved=True)
        exact &= ~singular
        if not exact.all():
            damped = [penalties[side].plus(_DAMPING * self._diagonal(side).mean(1, keepdim=True)) for side in (0, 1)]
            rough = self._solve(gradient * ~exact[:, None, None], damped, project, curved=False)[0]
            step = torch.where(exact[:, None, None], step, rough.nan_to_num(0, 0, 0))
        return step, exact & ~(unpenalised & self._deficient())

    def _solve(self, gradient: Tensor, penalties: list[Penalty], project: Map, curved: bool) -> tuple[Tensor, Tensor]:
        """CG with the Hessian, or without `curved` its Gauss-Newton part; and whether that reached the solution."""
        misfit, factors = self.problem.misfit, self.solution.factors
        near, residual = misfit.linearise(factors), misfit.residual(factors)
        sweeps, blocks = curved and self._sweeps_serve(penalties[0]), None
        if curved and not (sweeps or self.symmetric) and misfit.affords_row_matrices(self.problem.rank):
            assert isinstance(misfit, SampledMisfit)
            blocks = RowBlocks(misfit, factors, penalties)
        inverses = [blocks.preconditioner(s) if blocks else self._preconditioner(s, penalties[s]) for s in (0, 1)]

        def hessian(step: Tensor) -> Tensor:
            parts = self._sides(step)
            images = [image + penalties[side].times(parts[side]) for side, image in enumerate(near.normal(parts))]
            if curved:
                images = [image - residual(side, parts[1 - side]) for side, image in enumerate(images)]
            return project(torch.cat(images, 1))

        def by_rows(step: Tensor) -> Tensor:
            return torch.cat([inverses[side](part) for side, part in enumerate(self._sides(step))], 1)

        def size(rest: Tensor) -> Tensor:
            return inner(rest, by_rows(rest))

        tol, whole = self._tolerance(near.descent, penalties), size(gradient)
        step, rest, left = torch.zeros_like(gradient), gradient, whole
        guess = None
        if sweeps:
            guess = compiled.response(
                misfit, factors, near.descent, penalties, self._sides(gradient), by_rows(gradient)
            )
        elif blocks:
            guess = blocks.solve(self._sides(gradient), tol, whole)
        if guess is not None:
            guess = project(guess)
            missed = gradient - hessian(guess)
            helps = (left := size(missed)) < whole
            step, rest, left = choose(helps[:, 0, 0], (guess, missed, left), (step, rest, whole))
            done = left <= tol**2 * whole
            if done.all():
                return step, done[:, 0, 0]
            rest = rest * ~done
        fall = tol * ratio(whole, left).sqrt()
        step = step + conjugate_gradient(hessian, rest, lambda x: project(by_rows(x)), tol=fall, max_steps=_MOST_STEPS)
        return step, (size(gradient - hessian(step)) <= tol * whole / 10)[:, 0, 0]

    def _tolerance(self, descent: Factors, penalties: list[Penalty]) -> float | Tensor:
        """For CG. In double precision it follows the fit's own distance from the minimum, which limits the gradient."""
        if self.point.real.dtype == torch.float32:
            return _SINGLE_TOL
        factors = self.solution.factors
        slope = torch.cat([descent[side] + penalties[side].descent(factors[side]) for side in (0, 1)], 1)
        curvature = torch.cat([self._diagonal(side) * factors[side] for side in (0, 1)], 1)
        return (ratio(inner(slope, slope), inner(curvature, curvature)).sqrt() / 10).clamp(*_DOUBLE_TOL)

    def _sweeps_serve(self, penalty: Penalty) -> bool:
        """Whether there is a compiled half-step for this problem: it takes one precision for all rows."""
        return self.problem.misfit.fused and not self.symmetric and penalty.precision.shape[1] == 1

    def _weight_sums(self, side: int) -> Tensor:
        weight_sums = self.problem.misfit.weight_sums
        return ((weight_sums[0] + weight_sums[1]) / 2 if self.symmetric else weight_sums[side])[..., None]

    def _diagonal(self, side: int) -> Tensor:
        """About the diagonal of J^H J, (B, n, r)."""
        return self._weight_sums(side) * power(self.solution.factors[1 - side]).mean(1, keepdim=True)

    def _preconditioner(self, side: int, penalty: Penalty) -> Map:
        misfit, fixed = self.problem.misfit, self.solution.factors[1 - side]
        if self.symmetric:  # one side's own blocks are singular where only a triangle of X is observed
            scale = self._diagonal(side) + penalty.diagonal
            return lambda step: ratio(step, scale)
        if self._sweeps_serve(penalty) and misfit.solves_exactly(fixed):
            return compiled.row_inverse(misfit, side, fixed, penalty)
        return misfit.preconditioner(side, fixed, penalty)

    def _active(self) -> Tensor:
        """(B, r): the columns within each problem's rank."""
        assert self.solution.rank is not None
        return torch.arange(self.problem.rank, device=self.point.device) < self.solution.rank[:, None]

    def _deficient(self) -> Tensor:
        """Whether X has lower rank than was fitted: the matrices of that rank have no tangent space there."""
        squares = column_power(self.solution.left) * column_power(self.solution.right)
        lost = squares <= (10 * torch.finfo(squares.dtype).eps) ** 2 * squares.amax(-1, keepdim=True)
        return (lost & self._active()).any(-1)

    def _projection(self, unpenalised: Tensor) -> Map:
        """The orthogonal projection on the steps that can change the objective.

        The changes of basis (L K, -R K^T) leave X as it is, so the Hessian is singular along them. Taking them out
        is a Sylvester equation for K, which is diagonal in the eigenvectors of the two Gram matrices.
        """
        left, right = self.solution.factors
        values, vectors = eigh(double(torch.stack([gram(left), gram(right).conj()])))
        first, second = vectors.to(left.dtype)
        sums = (values[0, :, :, None] + values[1, :, None, :]).to(left.real.dtype)
        weights = ratio(torch.ones_like(sums), sums, sums > torch.finfo(sums.dtype).eps * sums[:, -1:, -1:])
        unseen = (torch.cat([self._weight_sums(0), self._weight_sums(1)], 1) == 0) & unpenalised[:, None, None]
        free = self._active()[:, None] & ~unseen
        if (offsets := self.problem.model.offsets) is not None:
            # Their ones stay as they are, which most changes of basis would not allow. CG does without.
            ones = torch.cat([ones_column(side, left).expand(n, -1) for side, n in enumerate(self.problem.shape)])
            free, weights = free & ~(ones & offsets[:, None, None]), weights * ~offsets[:, None, None]

        def project(step: Tensor) -> Tensor:
            to_left, to_right = self._sides(step * free)
            if self.symmetric:
                to_left = (to_left + to_right.conj()) / 2
                to_right = to_left.conj()
            along = torch.bmm(left.mH, to_left) - torch.bmm(to_right.mT, right.conj())
            change = torch.bmm(torch.bmm(first, torch.bmm(torch.bmm(first.mH, along), second) * weights), second.mH)
            return torch.cat([to_left.baddbmm(left, change, alpha=-1), to_right.baddbmm(right, change.mT)], 1)

        return project
