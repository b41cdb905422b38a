"""Likelihoods and priors that are written outside the package reach the solvers through the model alone."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from draws import array, error, low_rank
from scipy.optimize import least_squares
from scipy.signal import lfilter
from scipy.special import expit
from torch.nn.functional import pad, softplus

import torchlr
from torchlr.linalg.factors import gram
from torchlr.model.likelihoods import Likelihood
from torchlr.model.model import Model
from torchlr.model.priors.base import Ridge
from torchlr.model.priors.factor import FactorPrior
from torchlr.model.priors.learned import LearnedPrior
from torchlr.model.priors.statistics import log_determinants, rebased_moments
from torchlr.model.problem import build_problem
from torchlr.solvers.driver import Control
from torchlr.solvers.restarts import Restarts


@dataclass
class Huber(Likelihood):
    threshold: float
    is_quadratic = False

    def value(self, y, fit):
        return 2 * torch.nn.functional.huber_loss(fit, y, reduction="none", delta=self.threshold)

    def weights(self, y, fit):
        return (self.threshold / (y - fit).abs()).clamp(max=1)


class Bernoulli(Likelihood):
    is_quadratic, dispersion = False, 1.0

    def value(self, y, fit):
        return 2 * (softplus(fit) - y * fit)

    def weights(self, y, fit):
        """Jaakkola and Jordan's bound."""
        size = fit.abs().clamp(min=1e-6)
        return (size / 2).tanh() / (2 * size)

    def response(self, y, fit):
        return (y - 0.5) / self.weights(y, fit)

    def mean(self, fit, variance):
        return (fit / (1 + torch.pi * variance / 8).sqrt()).sigmoid()


@dataclass(kw_only=True)
class Autoregressive(FactorPrior):
    """Each row is `correlation` times the one before, plus an innovation of the learned covariance."""

    correlation: float

    def _innovations(self, factor):
        return factor - self.correlation * pad(factor[:, :-1], (0, 0, 1, 0))

    def _scatter(self, factor, statistics):
        return (
            gram(self._innovations(factor)) / factor.shape[1] + (1 + self.correlation**2) * statistics.covariance_by_row
        )

    def penalty(self, noise_variance):
        independent = super().penalty(noise_variance)
        precision = independent.precision[:, 0]

        def coupling(x):
            neighbours = pad(x[:, :-1], (0, 0, 1, 0)) + pad(x[:, 1:], (0, 0, 0, 1))
            return -self.correlation * neighbours @ precision.mT

        return replace(independent, precision=(1 + self.correlation**2) * independent.precision, coupling=coupling)

    def value(self, factor, statistics):
        precision = self.precision(self.covariance)
        each = (precision * self._scatter(factor, statistics)).real.sum((1, 2)) - log_determinants(precision, None)
        return factor.shape[1] * each

    def updated(self, factor, statistics, basis, floors, passes):
        (covariance,) = rebased_moments([self._scatter(factor, statistics)], basis)
        return replace(self, covariance=covariance + torch.diag_embed(floors.least * (1 - self.correlation**2)))


def fitted(M, model, rank, method=None, tol=None):
    """X as `method` finds it from the entries of M, and the objective there."""
    rows, cols = np.nonzero(~np.isnan(M))
    operator = torchlr.Sampling(rows[None], cols[None], M.shape)
    problem = build_problem(operator, torch.tensor(M[None, rows, cols]), model, rank=rank, seed=0)
    fit = (method or Restarts()).solve(problem, None, Control(tol=tol))
    assert not fit.status.any()
    return array(problem.scale * fit.left[0] @ fit.right[0].mT), float(problem.objective(fit.factors, fit.prior))


@pytest.mark.parametrize("method", [torchlr.ALS(), torchlr.GaussNewton()], ids=["als", "gauss_newton"])
def test_a_likelihood_that_reweights_between_sweeps_reaches_its_own_minimum(rng, method):
    X = low_rank(rng, 12, 9, 1)
    M = X + 0.05 * rng.standard_normal(X.shape) + (rng.random(X.shape) < 0.05)
    found = fitted(M, Model(likelihood=Huber(0.1), prior=Ridge(torch.zeros(1))), 1, method, 1e-10)[0]

    u, s, vh = np.linalg.svd(M)
    start, tight = np.r_[u[:, 0] * s[0], vh[0]], {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    best = least_squares(lambda p: (np.outer(p[:12], p[12:]) - M).ravel(), start, loss="huber", f_scale=0.1, **tight).x
    assert error(found, np.outer(best[:12], best[12:])) < 1e-5


def test_a_bernoulli_likelihood_beats_the_default_on_yes_and_no(rng):
    chances = expit(2 * rng.standard_normal((150, 2)) @ rng.standard_normal((2, 90)))
    M = np.where(rng.random(chances.shape) < 0.5, rng.random(chances.shape) < chances, np.nan)
    logits = torch.tensor(fitted(M, Model(likelihood=Bernoulli(), prior=LearnedPrior()), 2)[0])
    ours, default = array(Bernoulli().mean(logits, 0 * logits)), array(torchlr.complete(M, 2, offsets=True).matrix())
    assert error(ours, chances) < 0.95 * error(default.clip(0, 1), chances)


@pytest.mark.parametrize("method", [None, torchlr.ALS()], ids=["auto", "als"])
def test_an_autoregressive_prior_beats_the_default_on_smooth_rows(rng, method):
    X = lfilter([0.2], [1, -0.98], rng.standard_normal((300, 2)), axis=0) @ rng.standard_normal((2, 30))
    M = np.where(rng.random(X.shape) < 0.3, X + rng.standard_normal(X.shape), np.nan)
    prior = LearnedPrior(factors=(Autoregressive(correlation=0.98), FactorPrior()))
    (smooth, lower), (plain, higher) = (fitted(M, Model(prior=each), 2, method) for each in (prior, LearnedPrior()))
    assert error(smooth, X) < 0.7 * min(error(plain, X), error(torchlr.complete(M).matrix(), X))
    assert lower < higher
