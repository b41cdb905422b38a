"""The default estimator and its objective, against their dense statement."""

import numpy as np
import pytest
import torch
import variational
from draws import error, holed, low_rank, normal

import torchlr
from torchlr.model.model import Model
from torchlr.model.priors.base import Ridge
from torchlr.model.priors.learned import LearnedPrior
from torchlr.model.problem import build_problem
from torchlr.solvers.driver import Control


def problem_of(M, prior, rank):
    rows, cols = np.nonzero(~np.isnan(M))
    operator = torchlr.Sampling(rows[None], cols[None], M.shape)
    return build_problem(operator, torch.tensor(M[None, rows, cols]), Model(prior=prior), rank=rank, seed=0)


@pytest.fixture
def M(rng, is_complex):
    """A noisy 26 x 17 matrix of rank 2, whose entries have unit mean square."""
    M = holed(rng, low_rank(rng, 26, 17, 2, is_complex) + 0.3 * normal(rng, 26, 17, is_complex=is_complex), 280)
    return M / np.sqrt(np.nanmean(abs(M) ** 2))


@pytest.mark.parametrize("backend", ["table", "compiled"])
def test_the_default_fit_is_the_fixed_point_of_the_stated_equations(M, backend, request):
    X, variance, noise, _ = variational.estimate(M, 2)
    if backend == "compiled":
        request.getfixturevalue("compiled")
    rows, cols = np.nonzero(~np.isnan(M))
    given = torch.sparse_coo_tensor(np.stack([rows, cols]), M[rows, cols], M.shape, check_invariants=True)
    fit = torchlr.complete(M if backend == "table" else given, 2, tol=1e-10, max_iter=3000)
    assert error(fit.matrix(), X) < 1e-6 and float(fit.noise) == pytest.approx(noise, rel=1e-6)
    assert error(fit.stderr(np.arange(26)[:, None], np.arange(17)) ** 2, variance) < 1e-5


def test_the_objective_of_a_learned_prior_is_the_free_energy(M):
    problem = problem_of(M, LearnedPrior(), 2)
    fit = torchlr.ALS().solve(problem, None, Control(tol=1e-10, max_iter=3000))
    assert float(problem.objective(fit.factors, fit.prior)) == pytest.approx(variational.estimate(M, 2)[3], abs=1e-3)


def test_the_objective_of_a_ridge_is_the_profile_likelihood(M, rng, is_complex):
    left, right = (normal(rng, 1, n, 2, is_complex=is_complex) for n in M.shape)
    squares = np.nansum(abs(M - left[0] @ right[0].T) ** 2) + 0.7 * (np.sum(abs(left) ** 2) + np.sum(abs(right) ** 2))
    problem = problem_of(M, Ridge(torch.tensor([0.7], dtype=torch.float64)), 2)
    found = problem.objective((torch.tensor(left), torch.tensor(right)), problem.model.prior)
    assert float(found) == pytest.approx((1 + is_complex) / 2 * 280 * (1 + np.log(squares / 280)))


def test_the_objective_prefers_the_true_rank_to_a_lower_one_and_to_a_closer_fit(M):
    values = {}
    for rank in (1, 2):
        problem = problem_of(M, LearnedPrior(), rank)
        fit = torchlr.ALS().solve(problem, None, Control())
        values[rank] = float(problem.objective(fit.factors, fit.prior))
    problem, closer = (
        problem_of(M, LearnedPrior(), 5),
        torchlr.complete(M, 5, ridge=1e-3, method="als", tol=0, max_iter=30),
    )
    factors = closer.left[None], closer.right.mT[None]
    assert problem.misfit.loss(factors) < problem.misfit.loss(fit.factors)
    assert values[2] < min(values[1], problem.objective(*problem.start_prior(factors, problem.misfit.loss(factors))))
