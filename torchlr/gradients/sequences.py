"""The Hessian on the sequences with r poles, for a maximum-likelihood Hankel or Toeplitz fit."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.gradients.minimum import Minimum
from torchlr.linalg.factors import balance, best_fit, double, identity, ratio
from torchlr.model.problem import Problem
from torchlr.operators.whitened import on_vectors
from torchlr.series.poles.basis import cascade, evaluate, hankel_operator
from torchlr.solvers.solution import Solution


class SequenceMinimum(Minimum):
    """The coordinates are the sequence h, (B, N). Its 2r free directions make a Hessian small enough to hold."""

    def __init__(self, problem: Problem, solution: Solution) -> None:
        super().__init__(problem, solution)
        assert solution.signal is not None and problem.model.linear is not None
        self.point, self.structure = solution.signal, problem.model.linear

    def fit(self) -> Tensor:
        return self.image(self.point)

    def descent(self, error: Tensor) -> Tensor:
        return on_vectors(self.problem.operator.restrict(self.structure).adjoint, error)

    def image(self, step: Tensor) -> Tensor:
        # The problem's own map was built without autograd.
        fresh = torch.is_grad_enabled()
        design = self.problem.operator.restrict(self.structure) if fresh else self.problem.parameter_map
        return on_vectors(design.forward, step)

    def moved(self, point: Tensor) -> Solution:
        # A change of X within the tangent space is one least-squares step of each factor.
        left, right = balance(self.solution.factors)[0]
        change = self.structure.matrix(point - point.detach())
        to_left = best_fit(change, 0, right)
        to_right = best_fit(lambda side, other: change(1, other) - right @ (to_left.mT @ other.conj()), 1, left)
        return replace(self.solution, left=left + to_left, right=right + to_right, signal=point)

    def solve(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        design, ranks = self.problem.parameter_map, self.solution.rank
        assert ranks is not None
        descent = double(on_vectors(design.adjoint, self.problem.y - self.fit()))
        (problems, length), width = descent.shape, 2 * self.solution.left.shape[-1]
        tangent = descent.new_zeros(problems, length, width)
        curvature = descent.new_zeros(problems, width, width)
        for rank in filter(None, ranks.unique().tolist()):
            index = (ranks == rank).nonzero()[:, 0]
            basis, bend = self._geometry(index, rank, descent[index])
            spare = width - basis.shape[-1]
            tangent[index], curvature[index] = pad(basis, (0, spare)), pad(bend, (0, spare, 0, spare))
        images = double(design.forward(tangent.mT.to(gradient.dtype)))
        normal = self.problem.operator.total(images.conj() @ images.mT)
        unused = (tangent == 0).all(1)
        normal = normal + identity(normal) * (unused * self.problem.gain[:, None])[:, None]
        floor = max(1e-14, (10 * torch.finfo(gradient.dtype).eps) ** 2)
        step, exact = _solve(normal, curvature, tangent.mH @ double(gradient)[..., None], floor)
        return (tangent @ step)[..., 0].to(gradient.dtype), exact

    def _geometry(self, index: Tensor, rank: int, descent: Tensor) -> tuple[Tensor, Tensor]:
        """An orthonormal basis T of the tangent space, and the symmetric C with which the surface bends.

        A step q along T changes Re <descent, h> by Re(q^T C q) / 2, to second order.
        """
        poles, length = self.solution.poles, descent.shape[1]
        assert poles is not None
        system = cascade(poles.poles[index, :rank], length, not descent.is_complex())
        functions = evaluate(system.repeated(3), length)
        basis, triangle = torch.linalg.qr(functions[..., : 2 * rank])
        if 2 * rank >= length:
            return basis, basis.new_zeros(len(basis), length, length)
        across = descent[..., None] - basis @ (basis.mH @ descent[..., None])
        # Moving the poles by g moves h by K g along the second block of functions, and bends it along the third.
        speed = hankel_operator(system, poles.coefficients[index, :rank], length)
        bend = hankel_operator(system, (across.mH @ functions[..., 2 * rank :] @ speed)[:, 0], length)
        moves = torch.linalg.solve_ex(triangle[:, rank:, rank:] @ speed, identity(triangle)[None, rank:]).result
        return basis, moves.mT @ (bend + bend.mT) @ moves


def _solve(normal: Tensor, curvature: Tensor, target: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """The q with normal q - conj(curvature q) = target, least in norm if there are several; and whether it is alone."""
    finite = curvature.isfinite().all(-1).all(-1)
    curvature = torch.where(finite[:, None, None], curvature, 0)
    matrix = normal - curvature
    if normal.is_complex():  # the conjugate makes the equation linear over the reals only
        plus, minus = normal + curvature.conj(), normal - curvature.conj()
        matrix = torch.cat([torch.cat([minus.real, -plus.imag], -1), torch.cat([minus.imag, plus.real], -1)], 1)
        target = torch.cat([target.real, target.imag], 1)
    values, vectors = torch.linalg.eigh(matrix.nan_to_num(0, 0, 0))
    visible = values.abs() > floor * values.abs().amax(-1, keepdim=True)
    step = vectors @ ratio(vectors.mT @ target, values[..., None], visible[..., None])
    return torch.complex(*step.chunk(2, 1)) if normal.is_complex() else step, finite & visible.all(-1)
