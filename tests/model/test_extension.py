"""A loss and a prior written outside the package reach the solvers through the model alone."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from draws import error, low_rank
from scipy.optimize import least_squares

import torchlr
from torchlr.model.loss import Loss
from torchlr.model.model import Model
from torchlr.model.priors import Ridge
from torchlr.model.problem import build_problem
from torchlr.solvers.driver import Control


@dataclass
class Huber(Loss):
    threshold: float

    def weights(self, misfit, factors):
        return (self.threshold / misfit.error(factors).abs()).clamp(max=1)


@pytest.mark.parametrize("method", [torchlr.ALS(), torchlr.GaussNewton()], ids=["als", "gauss_newton"])
def test_a_loss_that_reweights_between_sweeps_reaches_its_own_minimum(rng, method):
    X = low_rank(rng, 12, 9, 1)
    y = (X + 0.05 * rng.standard_normal(X.shape) + (rng.random(X.shape) < 0.05)).ravel()
    y /= np.sqrt(np.mean(y**2))
    operator = torchlr.Sampling(*np.indices(X.shape).reshape(2, 1, -1), X.shape)
    model = Model(loss=Huber(0.1), prior=Ridge(torch.zeros(1)))
    fit = method.solve(build_problem(operator, torch.tensor(y[None]), model, rank=1, seed=0), None, Control(tol=1e-10))

    u, s, vh = np.linalg.svd(y.reshape(X.shape))
    start, tight = np.r_[u[:, 0] * s[0], vh[0]], {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    best = least_squares(lambda p: np.outer(p[:12], p[12:]).ravel() - y, start, loss="huber", f_scale=0.1, **tight).x
    assert error(fit.left[0] @ fit.right[0].mT, np.outer(best[:12], best[12:])) < 1e-5
