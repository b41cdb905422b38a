"""The variance of a fit under any operator, from one solve with the Hessian of both factors."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlr.backends.misfit import Accuracy
from torchlr.linalg.factors import factored, gaussian, gram, ratio
from torchlr.model.posterior import FactorPosterior
from torchlr.model.problem import Problem
from torchlr.solvers import trials
from torchlr.solvers.solution import Solution

_ACCURACY = Accuracy(0.03, 12)  # CG gives a quadratic form from below, and far sooner than the solution
_PROBE_RANK = 32
_ROWS = 2**12  # whose covariances stand for all


@torch.no_grad()
def total_variance(problem: Problem, fit: Solution) -> Tensor:
    """(B,): the sum of the variances of X's entries, over the noise variance, in the model that is linear at the fit.

    It is the mean of b^H H^-1 b, where H is that Hessian, and b the gradient of <Z, X> for a random matrix Z.
    """
    misfit, factors = problem.misfit, (fit.left.detach(), fit.right.detach())
    assert fit.prior is not None
    on_left, on_right = (fit.prior.penalty(misfit, side, factors[1 - side])[0] for side in (0, 1))
    left, right = (gaussian((1, n, _PROBE_RANK), fit.left, side) for side, n in enumerate(problem.shape))
    probe = factored((left / _PROBE_RANK**0.25, right / _PROBE_RANK**0.25))
    gradient = torch.cat([probe(side, factors[1 - side]) for side in (0, 1)], 1)
    return trials.solved(misfit, misfit.linearise(factors), factors, (on_left, on_right), gradient, _ACCURACY)[1]


@torch.no_grad()
def calibrated(problem: Problem, fit: Solution, sides: list[FactorPosterior]) -> list[FactorPosterior]:
    """The posteriors with their covariances raised to the `total_variance`.

    They take the rows as independent, and A* A as diagonal. An operator that mixes the entries leaves more doubt.
    """
    assumed = torch.zeros_like(problem.scale)
    for side, (posterior, rows) in enumerate(zip(sides, problem.shape, strict=True)):
        some = torch.arange(0, rows, -(-rows // _ROWS), device=assumed.device)
        assumed += rows * (posterior.covariances_at(some).mean(1) * gram(fit.factors[1 - side])).real.sum((1, 2))
    assert sides[0].noise_variance is not None
    growth = ratio(sides[0].noise_variance * total_variance(problem, fit), assumed).nan_to_num(1, 1).clamp(min=1)

    def raised(posterior: FactorPosterior) -> FactorPosterior:
        assert posterior.weight_sums is not None and posterior.fitted_precision is not None
        return replace(
            posterior,
            covariances=None if posterior.covariances is None else posterior.covariances * growth[:, None, None, None],
            weight_sums=posterior.weight_sums / growth[:, None],
            fitted_precision=posterior.fitted_precision / growth[:, None, None],
        )

    return [raised(posterior) for posterior in sides]
