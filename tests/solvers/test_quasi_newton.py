"""L-BFGS before the sweeps, on a compiled sparse A."""

import numpy as np
import pytest
import scipy.sparse
import torch
from draws import error, low_rank, normal

import torchlr
from torchlr.backends.compiled.sensing import SensingLayout, SparseMisfit

SHAPE, M = (40, 30), 900


@pytest.fixture
def sensed(rng, compiled):
    """Measurements of six entries each, in no order."""
    index = rng.permutation(np.arange(M).repeat(6)), rng.integers(40 * 30, size=6 * M)
    A, X = scipy.sparse.coo_array((normal(rng, 6 * M), index), (M, 40 * 30)), low_rank(rng, *SHAPE, 3)
    return A, X, A @ X.ravel()


def test_it_ends_at_the_minimum_of_the_weighted_objective(rng, sensed):
    A, _, y = sensed
    options = {"shape": SHAPE, "ridge": 0.5, "variance": rng.uniform(0.5, 2, M), "tol": 1e-10}
    y = y + 0.3 * normal(rng, M)
    fit = torchlr.recover(A, y, 3, **options)
    assert error(fit.matrix(), torchlr.recover(A.toarray(), y, 3, method="als", **options).matrix()) < 1e-7
    assert fit.converged
    assert len(fit.history) == fit.iterations


def test_it_takes_far_fewer_passes_than_sweeps(sensed, monkeypatch):
    (A, X, y), passes, products = sensed, [], SensingLayout.residual_products

    def counted(*arguments, **keywords):
        passes[-1] += 1
        return products(*arguments, **keywords)

    monkeypatch.setattr(SensingLayout, "residual_products", counted)
    for method in ("auto", "als"):
        passes.append(0)
        fit = torchlr.recover(A, y, 3, shape=SHAPE, method=method, callback=lambda fit: error(fit.matrix(), X) < 1e-4)
        assert fit.status == torchlr.Status.STOPPED
    assert passes[0] < 0.5 * passes[1]


@pytest.mark.parametrize("limit", [0, 2])
def test_it_keeps_to_max_iter_and_says_so(sensed, limit):
    A, _, y = sensed
    with pytest.warns(torchlr.RecoveryWarning):
        fit = torchlr.recover(A, torch.tensor(y), 3, shape=SHAPE, max_iter=limit)
    assert (fit.iterations, fit.status) == (limit, torchlr.Status.MAX_ITER)


def test_large_measurements_do_not_capture_the_start(rng, compiled):
    """Unclipped, those of a few large rows take the place of the weak column, and the fit needs 19 iterations."""
    n1, n2, m = 1500, 1200, 36_000
    left, right = normal(rng, n1, 3) * [1, 0.4, 0.15], normal(rng, n2, 3)
    left[:5] *= 6
    index = np.arange(m).repeat(6), rng.integers(n1 * n2, size=6 * m)
    A, X = scipy.sparse.coo_array((normal(rng, 6 * m), index), (m, n1 * n2)), left @ right.T
    fit = torchlr.recover(A, A @ X.ravel(), 3, shape=(n1, n2), callback=lambda fit: error(fit.matrix(), X) < 1e-3)
    assert fit.status == torchlr.Status.STOPPED
    assert fit.iterations <= 14


def test_kept_errors_follow_the_factors(sensed, rng, monkeypatch):
    (A, _, y), found, error_of = sensed, [], SparseMisfit.error
    monkeypatch.setattr(SparseMisfit, "error", lambda self, factors: found.append(self) or error_of(self, factors))
    torchlr.recover(A, y, 3, shape=SHAPE)
    misfit, factors = found[-1], tuple(torch.tensor(normal(rng, 1, n, 3)) for n in SHAPE)
    with torch.no_grad():
        for _ in range(2):
            misfit.error_sizes(factors)  # which works in place
            assert error(misfit.error(factors), misfit.y - misfit.operator.apply(*factors)) < 1e-12
            factors[1].mul_(2)
