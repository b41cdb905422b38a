"""Spotting the completions that may have settled in a wrong minimum, and solving those alone from a better start."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.backends.misfit import largest_modulus
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.batches import select
from torchlr.linalg.factors import Factors, quadratic_forms
from torchlr.model.problem import Problem
from torchlr.solvers.als import ALS, MAX_ITER
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.gauss_newton import objective
from torchlr.solvers.solution import Solution
from torchlr.solvers.start import FEW_ROWS, from_entries

_MOST_OVERSAMPLING = 8  # entries for each degree of freedom; with more, an uneven residual only shows uneven noise
_OUT_OF_LINE = 6  # standard deviations; white noise takes the worst row past this in about one problem of 1000
_SPARE_COLUMNS, _RIDGES = 2, tuple(0.5 * 0.75**sweep for sweep in range(10))  # a slower form of the first start
_TRIAL_SWEEPS, _TRIAL_TOL = 40, 1e-2  # enough to tell one minimum from another
_BETTER = 0.98  # of the objective; a smaller gain is the same minimum, or one that the data cannot tell from it


@dataclass(frozen=True)
class Restarting(Method):
    """`method`, and then again from another start for each problem whose fit looks wrong and can be bettered."""

    method: Method

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        fit = self.method.solve(problem, init, control)
        small = problem.misfit.splits_by_row and sum(problem.shape) <= FEW_ROWS
        if not small or init is not None or control.tol == 0 or control.monitor.stopped or not fit.history.shape[-1]:
            return fit
        used = fit.iterations if control.spent is None else fit.iterations + control.spent
        agreed = control.monitor.agreed
        index = agreed(_looks_wrong(problem, fit) & (used < (control.max_iter or MAX_ITER))).nonzero()[:, 0]
        if not len(index):
            return fit
        part, mine = replace(problem.select(index), seed=problem.seed + 1), select(fit, index)
        start = from_entries(part, _SPARE_COLUMNS, _RIDGES)
        found = ALS().solve(part, start, control.inner(_TRIAL_SWEEPS, residual_tol=_TRIAL_TOL)).factors
        better = agreed(objective(part, found) < _BETTER * objective(part, mine.factors)).nonzero()[:, 0]
        if not len(better):
            return fit
        index, mine = index[better], select(mine, better)
        again = self.method.solve(part.select(better), select(found, better), control.following(fit, index))
        return fit.merged(index, again.after(mine.iterations, mine.history))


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

    def excess(own: Tensor, other: Tensor) -> Tensor:
        squares = quadratic_forms(own, misfit.passes.gram(other))
        return (squares / other.shape[1]).sqrt() / peak

    return excess(*factors), excess(*factors[::-1])


def _looks_wrong(problem: Problem, fit: Solution) -> Tensor:
    """Whether a row or column has outgrown all the data, or has a residual out of line with the others'."""
    misfit = problem.misfit
    assert isinstance(misfit, SampledMisfit)
    runaway = (torch.cat(row_excess(problem, fit.factors), 1) > 1).any(1)
    counts = torch.cat([misfit.entries_per_row(side) for side in (0, 1)], 1)
    variances = torch.cat(misfit.squared_errors(fit.factors), 1) / counts  # NaN for a row with no entries
    # The cube root of a chi-square variable is nearly normal (Wilson and Hilferty).
    scores = ((variances / variances.nanquantile(0.5, 1, keepdim=True)) ** (1 / 3) - 1) * (4.5 * counts).sqrt()
    oversampled = misfit.count > _MOST_OVERSAMPLING * problem.degrees_of_freedom()
    return (runaway | (scores > _OUT_OF_LINE).any(1)) & ~oversampled & ~problem.is_exact(fit.history[:, -1])
