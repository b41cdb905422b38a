"""Starting points."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlr.backends.misfit import Accuracy
from torchlr.backends.penalty import Penalty
from torchlr.linalg.batches import per_problem
from torchlr.linalg.cg import conjugate_gradient
from torchlr.linalg.factors import Factors, column_power, negligible, power, ratio, safe_sqrt, with_side
from torchlr.linalg.svd import truncated_svd
from torchlr.model.problem import Problem

_FALLING_RIDGES = 0.3, 0.1  # of the largest singular value that the holes alone would give the data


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


def annealed(problem: Problem, factors: Factors, ridges: Sequence[float] = _FALLING_RIDGES) -> Factors:
    """The factors after a sweep at each of these ridges, or at the problem's own where that is stronger.

    A weak ridge lets a row with few entries fit the start's mistakes by growing huge, and it seldom comes back.
    """
    misfit = problem.misfit
    rows, cols = misfit.measured_rows
    edge = safe_sqrt(ratio(misfit.total_power, (rows * cols).sqrt())).to(problem.scale.dtype)
    sizes = [column_power(factor)[:, None] + negligible(edge) for factor in factors]
    stretch = (sizes[1] / sizes[0]) ** 0.25  # the ridge is meant for factors of equal norms
    factors = factors[0] * stretch, factors[1] / stretch
    zero = factors[0].new_zeros(len(edge), 1, factors[0].shape[-1])
    for share in ridges:
        ridge = share * edge if problem.ridge is None else torch.maximum(share * edge, problem.ridge)
        penalty = Penalty(precision=ridge[:, None, None].expand(zero.shape), linear=zero)
        for side in (1, 0):
            factors = with_side(factors, side, misfit.solve(side, factors, penalty, Accuracy(0.1, 3))[0])
    return factors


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
        factors = extended(problem, None, problem.rank)
        # A learned prior sets its own strength, and would take the weak columns that a ridge shrinks for noise.
        return annealed(problem, factors) if problem.structure is None and problem.ridge is not None else factors
    else:
        matrix = problem.misfit.residual(None)
    return rescaled(problem, truncated_svd(matrix, problem.shape, problem.rank, problem.y, problem.seed))
