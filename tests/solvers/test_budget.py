"""The budget, `max_iter` and the callback bound every loop: counted here in calls of the caller's own operator."""

import numpy as np
import pytest
import torch
from draws import error, low_rank, normal

import torchlr
from torchlr import Status

pytestmark = pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
SEARCHES = {
    "restarts": {"rank": 3},
    "learned": {"rank": 3, "ridge": "auto"},
    "rank": {},
    "newton": {"rank": 3, "method": "gauss_newton"},
    "psd": {"rank": 3, "structure": "psd"},
    "robust": {"rank": 3, "loss": "robust"},
}


class Counted(torchlr.LinearOperator):
    def __init__(self, matrix, shape):
        self.matrix, self.shape, self.calls = torch.tensor(matrix), shape, 0

    def forward(self, X):
        return self.matrix @ X.flatten()

    def adjoint(self, v):
        self.calls += 1
        return (v @ self.matrix).reshape(self.shape)


@pytest.fixture
def hard(rng):
    """Too few noisy measurements of a matrix whose spectrum falls slowly."""
    root = normal(rng, 14, 14) / np.arange(1, 15)
    A = Counted(normal(rng, 100, 196), (14, 14))
    return A, A.forward(torch.tensor(root @ root.T)) + 0.3 * torch.tensor(normal(rng, 100))


@pytest.mark.parametrize("options", SEARCHES.values(), ids=SEARCHES)
def test_the_callback_reaches_every_search_and_can_end_it(hard, options):
    (A, y), counts = hard, []

    def callback(fit):
        assert fit.matrix().isfinite().all() and len(fit.history) == fit.iterations > 0
        counts.append(A.calls)
        return len(counts) == 45

    fit = torchlr.recover(A, y, callback=callback, **options)
    assert np.diff([0, *counts, A.calls]).max() < 250  # one Gauss-Newton step takes up to 200
    assert len(counts) <= 45 and (len(counts) < 45 or fit.status & Status.STOPPED)


@pytest.mark.parametrize("options", SEARCHES.values(), ids=SEARCHES)
def test_max_iter_bounds_every_search(hard, options):
    A, y = hard
    fit = torchlr.recover(A, y, max_iter=2, **options)
    assert fit.iterations <= 2 and A.calls < (2500 if "loss" in options else 600)


def test_a_solve_ends_with_its_budget_and_says_so(rng, monkeypatch):
    monkeypatch.setattr("torchlr.solvers.restarts._OPERATIONS", 0)  # as for a large problem
    monkeypatch.setattr("torchlr.solvers.restarts._FEWEST_APPLICATIONS", 300)
    A = Counted(normal(rng, 150, 400) * np.geomspace(1, 1e-4, 400), (20, 20))
    with pytest.warns(torchlr.RecoveryWarning, match="did not converge"):
        fit = torchlr.recover(A, A.forward(torch.tensor(normal(rng, 20, 20))), 3)
    assert fit.status & Status.MAX_ITER and A.calls < 2 * (300 + 102) + 20


def test_every_seed_finds_the_best_of_several_minima(rng):
    X = low_rank(rng, 16, 120, 3) + 0.25 * low_rank(rng, 16, 120, 3)
    lengths = rng.integers(5, 9, 120)
    place = np.arange(16)[:, None] - rng.integers(0, 17 - lengths)
    M = np.where((place >= 0) & (place < lengths), X, np.nan)
    starts = ((normal(rng, 16, 3), normal(rng, 3, 120)) for _ in range(6))
    single = [
        float(torchlr.complete(M, 3, ridge=0, method="als", init=start, max_iter=100).residual) for start in starts
    ]
    assert max(single) > 1.02 * min(single)
    assert all(torchlr.complete(M, 3, ridge=0, seed=seed).residual < 1.001 * min(single) for seed in range(2))


def test_a_problem_in_doubt_gets_the_same_fit_in_a_batch(rng):
    X = np.stack([low_rank(rng, 30, 24, 2) for _ in range(4)])
    M = np.where(
        rng.random(X.shape) < np.array([0.24, 0.8, 0.26, 0.5])[:, None, None], X + 0.02 * normal(rng, *X.shape), np.nan
    )
    together = torchlr.complete(M, 2).matrix()
    assert max(error(together[k], torchlr.complete(M[k], 2).matrix()) for k in range(4)) < 1e-6
