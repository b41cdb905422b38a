"""The Hessian on the signals with r poles, for a maximum-likelihood Hankel or Toeplitz fit."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.core.memory import check_memory
from torchlr.gradients.minimum import Minimum
from torchlr.linalg.decompositions import eigh, qr, solve
from torchlr.linalg.factors import balance, best_fit, double, identity, ratio
from torchlr.model.problem import Problem
from torchlr.operators.whitened import on_vectors
from torchlr.series.channels import channel_counts, channel_of, channel_sums
from torchlr.series.poles.esprit import space_of
from torchlr.series.poles.newton import from_real_parts, real_form, real_parts
from torchlr.series.poles.observations import hankel_of
from torchlr.solvers.solution import Solution


class SequenceMinimum(Minimum):
    """The coordinates are the signal h, (B, C N). Its (C + d) r free directions make a Hessian small enough to hold.

    Where channels have their own noise levels, the objective is the sum of count * log(loss) over the channels. Its
    derivative weights each by count / loss, and the change of those weights is part of the gradient.
    """

    def __init__(self, problem: Problem, solution: Solution) -> None:
        super().__init__(problem, solution)
        assert solution.signal is not None and solution.poles is not None
        self.point, self.estimate, self.structure = solution.signal, solution.poles, hankel_of(problem)
        self.weights = torch.ones(len(self.point), 1, dtype=torch.float64, device=self.point.device)
        if (losses := self.estimate.channel_loss) is not None:
            self.weights = ratio(channel_counts(problem), losses)
            self.weights = torch.where(self.weights > 0, self.weights, 1.0)

    def _measured(self, signal: Tensor) -> Tensor:
        # The problem's own map was built without autograd.
        fresh = torch.is_grad_enabled()
        design = self.problem.operator.restrict(self.structure) if fresh else self.problem.parameter_map
        return on_vectors(design.forward, signal)

    def _at_measurements(self, values: Tensor) -> Tensor:
        """Values (B, C), or (B, 1) for all channels, for each measurement."""
        channel = channel_of(self.problem)
        return values if values.shape[1] == 1 or channel is None else values.gather(1, channel)

    def fit(self) -> Tensor:
        return self._measured(self.point)

    def descent(self, error: Tensor) -> Tensor:
        return on_vectors(self.problem.operator.restrict(self.structure).adjoint, error)

    def image(self, step: Tensor) -> Tensor:
        image = self._measured(step)
        if self.estimate.channel_loss is None:
            return image
        error = self.problem.y - self.fit()
        along = ratio(channel_sums(self.problem, (error.conj() * image).real), self.estimate.channel_loss)
        return (self._at_measurements(self.weights) * (image - 2 * error * self._at_measurements(along))).to(
            image.dtype
        )

    def moved(self, point: Tensor) -> Solution:
        # A change of X within the tangent space is one least-squares step of each factor.
        left, right = balance(self.solution.factors)[0]
        change = self.structure.matrix(point - point.detach())
        to_left = best_fit(change, 0, right)
        to_right = best_fit(lambda side, other: change(1, other) - right @ (to_left.mT @ other.conj()), 1, left)
        return replace(self.solution, left=left + to_left, right=right + to_right, signal=point)

    def solve(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        # Each channel is taken in units of its noise, in which the weights are 1.
        design, ranks, structure = self.problem.parameter_map, self.solution.ranks, self.structure
        root, error = self.weights.sqrt(), self.problem.y - self.fit()
        units = root.expand(-1, structure.channels).repeat_interleave(math.prod(structure.grid), 1)
        descent = double(on_vectors(design.adjoint, error)) * units
        width = (structure.channels + len(structure.grid)) * self.solution.left.shape[-1]
        size = (*descent.shape, width)
        check_memory((3, *size), descent.dtype, descent.device, "the gradient's tangent space", "fit fewer channels")
        tangent, curvature = descent.new_zeros(size), descent.new_zeros(len(descent), width, width)
        for rank in filter(None, ranks.unique().tolist()):
            index = (ranks == rank).nonzero()[:, 0]
            basis, bend = self._geometry(index, rank, root[index], descent[index])
            spare = width - basis.shape[-1]
            tangent[index], curvature[index] = pad(basis, (0, spare)), pad(bend, (0, spare, 0, spare))
        images = double(design.forward(tangent.mT.to(gradient.dtype)))
        normal = self.problem.operator.total(images.conj() @ images.mT)
        unused = (tangent == 0).all(1)
        normal = normal + identity(normal) * (unused * self.problem.gain[:, None])[:, None]
        if self.estimate.channel_loss is not None:
            slopes = channel_sums(self.problem, images.conj() * error[:, None])
            slopes = slopes * ratio(torch.ones_like(root), self.estimate.channel_loss).sqrt()[:, None]
            normal, curvature = normal - slopes @ slopes.mH, curvature + (slopes @ slopes.mT).conj()
        floor = max(1e-14, (10 * torch.finfo(gradient.dtype).eps) ** 2)
        step, exact = _solve(normal, curvature, tangent.mH @ (double(gradient) / units)[..., None], floor)
        return ((tangent @ step)[..., 0] / units).to(gradient.dtype), exact

    def _geometry(self, index: Tensor, rank: int, root: Tensor, descent: Tensor) -> tuple[Tensor, Tensor]:
        """An orthonormal basis T of the tangent space, and the symmetric C of the Hessian's second-order term.

        A step q along T changes Re <descent, h> by Re(q^T C q) / 2, to second order.
        """
        estimate, channels = self.estimate.of_rank(index, rank), self.structure.channels
        space = space_of(estimate.poles, self.structure.grid, not descent.is_complex())
        coefficients, own = estimate.coefficients * root[..., None], channels * rank
        tangent, speed = space.tangent(coefficients)
        basis, upper = qr(tangent)
        if tangent.shape[2] >= tangent.shape[1]:
            return basis, basis.new_zeros(len(basis), basis.shape[1], basis.shape[1])
        across = descent[..., None] - basis @ (basis.mH @ descent[..., None])
        products = across.view(len(across), channels, -1).conj() @ space.evaluate(2)[..., rank:]
        cross, along = space.curvature(products[..., : space.moves], products[..., space.moves :])
        assert cross is not None
        coordinates = torch.linalg.solve_triangular(upper, identity(upper), upper=True)
        moves = solve(speed, coordinates[:, own:])
        bend = cross.transpose(1, 2).flatten(2) @ coordinates[:, :own]
        bend = moves.mT @ (bend + (along @ space.velocity(coefficients)).sum(1) @ moves)
        return basis, bend + bend.mT


def _solve(normal: Tensor, curvature: Tensor, target: Tensor, floor: float) -> tuple[Tensor, Tensor]:
    """The q with normal q - conj(curvature q) = target, least in norm if there are several; and whether it is alone."""
    finite = curvature.isfinite().all(-1).all(-1)
    values, vectors = eigh(real_form(normal, torch.where(finite[:, None, None], curvature, 0)).nan_to_num(0, 0, 0))
    visible = values.abs() > floor * values.abs().amax(-1, keepdim=True)
    step = vectors @ ratio(vectors.mT @ real_parts(target), values[..., None], visible[..., None])
    return from_real_parts(step, target), finite & visible.all(-1)
