"""The signs that a fit which has converged may lie in a wrong minimum."""

import torch
from torch import Tensor

from torchlr.backends.misfit import largest_modulus
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.factors import Factors, power, quadratic_forms, ratio
from torchlr.linalg.medians import median
from torchlr.model.noise_edge import noise_edge
from torchlr.model.pattern import is_uneven
from torchlr.model.problem import Problem
from torchlr.solvers.solution import Solution

# Measurements for each degree of freedom. Below the first, even the best search may miss; below the second, sweeps may
# settle in a wrong minimum; below the third, take a weak column for noise. Above the last, none of this is seen.
VERY_SCARCE, SCARCE, MAY_LOSE_A_COLUMN, AMPLE = 1.5, 2, 3, 8
_WEAK_COLUMNS = 0.2  # of the data's variance: a larger residual is not made of weak columns
_BELOW_REAL_NOISE = 1e-3  # of that variance: above it, uneven noise marks a real table, and not a lost column
_OUT_OF_LINE = 6  # standard deviations; white noise takes the worst row past this in about one problem of 1000
_FEW_ROWS = 1024  # of both factors; among more, a fit under a prior is not seen to have wrong minima
_WEAK_RIDGE = 0.025  # of the residual's noise edge


def clear_columns(problem: Problem, fit: Solution) -> Tensor:
    """(B,): how many columns explain more than noise could, or are offsets; all, where the prior cannot tell."""
    if fit.prior is None or (strengths := fit.prior.column_strengths(problem.misfit)) is None:
        return fit.ranks
    return fit.ranks - (strengths <= 1).sum(1)


def is_unpenalised(problem: Problem, fit: Solution) -> Tensor:
    """(B,): whether the prior is a ridge too weak to close the valleys that lead a fit astray."""
    if problem.ridge is None:
        return fit.status < 0
    deviation = fit.history[:, -1] * ratio(problem.misfit.total_power, problem.misfit.count).sqrt()
    return problem.ridge < _WEAK_RIDGE * noise_edge(problem.misfit) * deviation


def may_lack_a_column(problem: Problem, fit: Solution) -> Tensor:
    """(B,): whether the measurements are so few that what the fit leaves unexplained may not be noise.

    Few may hide a weak column, and even a strong one if they are few everywhere. Ratings and the like have heavy rows
    and columns, among which a strong one would be found.
    """
    oversampling = problem.misfit.count / problem.degrees_of_freedom()
    lost = (oversampling < MAY_LOSE_A_COLUMN) & (clear_columns(problem, fit) < fit.ranks)
    if problem.model.symmetric:  # measurements of L L^H are quadratic, and leave wrong minima for longer
        return oversampling < AMPLE
    if not (few := (oversampling < SCARCE) | lost).any():
        return few
    assert fit.prior is not None
    unexplained = ratio(fit.history[:, -1].square(), _centred_share(problem))
    weak = (unexplained < _BELOW_REAL_NOISE) | ((unexplained < _WEAK_COLUMNS) > fit.prior.levels_differ)
    return few & (weak | ((oversampling < SCARCE) & ~is_uneven(problem.misfit)))


def _centred_share(problem: Problem) -> Tensor:
    """The share of the measurements' power that no constant matrix explains."""
    misfit = problem.misfit
    constant = problem.operator.apply(*(misfit.like.new_ones(len(misfit.like), n, 1) for n in problem.shape))
    along = problem.operator.total((constant.conj() * problem.y).sum(-1))
    return 1 - ratio(power(along), misfit.squares(constant) * misfit.total_power)


def has_stray_rows(problem: Problem, fit: Solution) -> Tensor:
    """(B,): whether a row or column of entries has outgrown all the data, or has a residual far above the others'."""
    misfit = problem.misfit
    possible = is_unpenalised(problem, fit) | (sum(problem.shape) <= _FEW_ROWS)
    possible &= misfit.count <= AMPLE * problem.degrees_of_freedom()
    if not isinstance(misfit, SampledMisfit) or problem.structure is not None or not possible.any():
        return fit.status < 0
    runaway = (torch.cat(row_excess(problem, fit.factors), 1) > 1).any(1)
    counts = torch.cat([misfit.entries_per_row(side) for side in (0, 1)], 1)
    variances = torch.cat(misfit.squared_errors(fit.factors), 1) / counts  # NaN for a row with no entries
    # The cube root of a chi-square variable is nearly normal (Wilson and Hilferty).
    scores = ((variances / median(variances)) ** (1 / 3) - 1) * (4.5 * counts).sqrt()
    return possible & (runaway | (scores > _OUT_OF_LINE).any(1))


def row_excess(problem: Problem, factors: Factors) -> Factors:
    """For each side, (B, n): the root mean square of each row of X, over the largest value that was measured.

    It is NaN for a problem with no data, and may be so for a row of zeros.
    """
    misfit = problem.misfit
    assert isinstance(misfit, SampledMisfit)
    weights = misfit.operator.weights
    values = misfit.like if weights is None else (misfit.y / weights).nan_to_num_(0, 0, 0)
    peak = misfit.operator.pooled(largest_modulus(values)[:, None])
    peak = peak.amax(-1, keepdim=True) * (misfit.scale if weights is None else 1)

    def excess(factor: Tensor, other: Tensor) -> Tensor:
        squares = quadratic_forms(factor, misfit.passes.gram(other))
        return (squares / other.shape[1]).sqrt() / peak

    return excess(*factors), excess(*factors[::-1])
