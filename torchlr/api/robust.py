"""loss="robust": from a problem to the least-squares problem that is left without its outliers."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlr.api import routing
from torchlr.linalg.factors import Factors
from torchlr.model.problem import Problem
from torchlr.operators.whitened import Diagonal
from torchlr.robust.check import by_measurement
from torchlr.robust.search import OutlierSearch
from torchlr.robust.series import is_series, rejudged
from torchlr.solvers.ale import ALE
from torchlr.solvers.driver import Control


def without_outliers(
    problem: Problem, plan: routing.Plan, init: Factors | None, control: Control, *, unrolling: bool
) -> tuple[Problem, Factors | None, Tensor]:
    """The problem that `plan` is to solve, where it is to start, and `Result.outliers` for the flat batch.

    The outliers are found by the model's default method, whichever the caller chose. To autograd they are constants:
    a small change in the data leaves the same ones out.
    """
    model = problem.model
    if model.noise is not None and not isinstance(model.noise, Diagonal):
        raise ValueError(
            'loss="robust" cannot be combined with a covariance or a whitener, which spreads each outlier over the '
            'other measurements; state independent noise as variance=, or use loss="squares"'
        )
    # A ridge would keep a series from the pole fit, which alone is sure to find its modes.
    plain = problem if model.linear is None else problem.unpenalised()
    default = routing.plan(plain, None, any_rank=plan.rank_search is not None, gradient=None)
    search = OutlierSearch(method=default.method, rank_search=default.rank_search, control=control)
    rescaled, factors, outliers = search.run(problem, init)
    if is_series(problem) and not control.monitor.stopped:
        with torch.no_grad():
            kept = replace(rescaled, misfit=rescaled.misfit.weighted((~outliers).to(problem.scale.dtype)))
            kept = kept.unpenalised()
            outliers = rejudged(rescaled, search.fit(kept, factors), outliers, plan.rank_search is not None, control)
    misfit = rescaled.misfit.weighted((~outliers).to(problem.scale.dtype))
    if isinstance(plan.method, ALE):  # it takes a gap for a zero, so it is given a fit's values there
        with torch.no_grad():
            fit = search.fit(replace(rescaled, misfit=misfit), factors)
        filled = torch.where(outliers, rescaled.operator.apply(*fit.factors).detach(), rescaled.y)
        misfit = rescaled.misfit.rebound(rescaled.operator, filled)
    if unrolling:  # from a start that has converged, there would be no iterations to differentiate
        factors = init and (init[0] * (problem.scale / rescaled.scale).detach()[:, None, None], init[1])
    return replace(rescaled, misfit=misfit), factors, by_measurement(problem.misfit, outliers)
