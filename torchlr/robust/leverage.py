"""How well a fit predicts a measurement that it was not given."""

import torch
from torch import Tensor

from torchlr.linalg.factors import gram, inverse, ratio
from torchlr.model.problem import Problem
from torchlr.robust.sample import Sample, at
from torchlr.solvers.solution import Solution

_FEWEST_SPARE = 0.01  # entries; a row that has none to spare predicts nothing


def has_units(problem: Problem) -> Tensor:
    """(B,): whether a table's variables were divided by their deviations, and so their noise by different numbers."""
    if problem.standardisation is None:
        return torch.zeros_like(problem.scale, dtype=torch.bool)
    return torch.logical_or(*problem.standardisation.has_units).expand(len(problem.scale))


def parameters(problem: Problem, fit: Solution) -> Tensor:
    """The effective number of parameters, (B,)."""
    most = problem.degrees_of_freedom(fit.ranks)
    if problem.structure is not None or fit.prior is None:
        return most
    rows, cols = fit.prior.degrees_of_freedom(problem.misfit, fit.left.shape[-1])
    return torch.minimum(most, rows + cols)


def shrinkage(count: Tensor, used: Tensor) -> Tensor:
    """(B,): the noise over the residual of a fit that `used` so many parameters, with a margin for a scale's error."""
    spare = torch.maximum(count - used, 0.1 * count).clamp(min=1)
    return (count.clamp(min=1) / spare).sqrt() * (1 + 1.5 / spare.sqrt())


def leverages(factor: Tensor, weights: Tensor | None = None) -> Tensor:
    """(B, n): x^H G^-1 x for each row x of a factor, whose Gram matrix under the rows' `weights` (B, n) is G."""
    moments = gram(factor if weights is None else factor * weights.sqrt()[..., None])
    return ((factor @ inverse(moments)) * factor.conj()).real.sum(-1)


def prediction_variance(problem: Problem, fit: Solution, sample: Sample, index: Tensor) -> Tensor:
    """About the variance of the fit at the measurements `index` (B, k), over that of the noise, were they left out.

    For an entry it is the sum of those of two regressions, its row's and its column's. Their normal matrices are taken
    as multiples of the mean one, so that it costs O(1). Other measurements all get the mean over the problem.
    """
    misfit, dtype = problem.misfit, problem.scale.dtype
    if problem.structure is not None or fit.prior is None or not sample.places:
        used = parameters(problem, fit)
        return (used / (misfit.count - used).clamp(min=1)).to(dtype)[:, None].expand(index.shape)
    total = misfit.weight_sums[0].sum(1, keepdim=True)
    cols, rows = (at(groups.index, index) for groups in sample.places)
    variance = torch.zeros(index.shape, dtype=dtype, device=index.device)
    for side, used in enumerate(fit.prior.degrees_of_freedom(misfit, fit.left.shape[-1])):
        other, sums = fit.factors[1 - side], misfit.weight_sums[1 - side]
        unknowns = ratio(used, misfit.measured_rows[side])[:, None]
        lengths = leverages(other, sums)
        lengths = lengths * ratio(unknowns * total, (lengths * sums).sum(1, keepdim=True))
        spare = (ratio(misfit.weight_sums[side] * misfit.count[:, None], total) - unknowns - 1).clamp(min=_FEWEST_SPARE)
        variance += at(lengths.to(dtype), rows if side else cols) / at(spare.to(dtype), cols if side else rows)
    return variance
