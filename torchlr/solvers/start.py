"""Starting points."""

import torch
from torch import Tensor

from torchlr.backends.misfit import Accuracy
from torchlr.backends.penalty import Penalty
from torchlr.linalg.batches import per_problem
from torchlr.linalg.cg import conjugate_gradient
from torchlr.linalg.factors import Factors, power, ratio
from torchlr.linalg.svd import truncated_svd
from torchlr.model.problem import Problem


def extended(problem: Problem, factors: Factors | None, columns: int) -> Factors:
    """`factors` with more columns: the residual's leading right singular vectors, and left ones fitted to them."""
    misfit, (n1, n2) = problem.misfit, problem.shape
    width = 0 if factors is None else factors[0].shape[-1]
    right = misfit.directions(factors, columns, problem.seed + width) * n2**0.5
    left = right.new_zeros(len(right), n1, columns)
    if factors is not None:
        left, right = torch.cat([factors[0], left], -1), torch.cat([factors[1], right], -1)
    # As if half of the residual were noise: a row with few measurements then stays near where it was.
    weight = power(right).mean(1, keepdim=True) * (columns / 2)
    linear = left[:, :1] if factors is None else weight * left
    return misfit.solve(0, (left, right), Penalty(precision=weight, linear=linear), Accuracy(0.1, 3))[0], right


def least_squares_parameters(problem: Problem) -> Tensor:
    """The paper's h0: the structure's best fit to y with no rank constraint; of several, the least in norm."""
    structure, design = problem.model.linear, problem.parameter_map
    assert structure is not None
    target = design.adjoint(problem.y[:, None])

    def normal(h: Tensor) -> Tensor:
        return design.adjoint(design.forward(h))

    if design.samples is not None:
        return ratio(target, normal(torch.ones_like(target)).real)[:, 0]
    tol = 100 * torch.finfo(target.dtype).eps
    return conjugate_gradient(normal, target, structure.normalise, tol=tol, max_steps=300)[:, 0]


def rescaled(problem: Problem, factors: Factors) -> Factors:
    """The multiple of X that fits y best. A back-projection of few measurements is far too small."""
    image = problem.operator.apply(*factors)
    along = problem.operator.total((image.conj() * problem.y).real.sum(-1))
    root = per_problem(ratio(along.abs(), problem.misfit.squares(image)).sqrt().to(along.dtype), factors[0])
    return factors[0] * root, factors[1] * root


def spectral(problem: Problem) -> Factors:
    """The truncated SVD of S(h0) for a linear structure, else of A*(y); for sampled entries, a robust form of it."""
    structure = problem.model.linear
    if structure is not None:
        matrix = structure.matrix(least_squares_parameters(problem))
    elif problem.misfit.splits_by_row:
        return extended(problem, None, problem.rank)
    else:
        matrix = problem.misfit.residual(None)
    return rescaled(problem, truncated_svd(matrix, problem.shape, problem.rank, problem.y, problem.seed))
