"""The matrix-free estimate against the exact bound."""

import math

import pytest
import torch
from test_bounds import COMPLEX, REAL, close, every, randn

import torchlr
from torchlr.bounds import crb, stochastic


def problem(sensing, structure, dtype):
    left, right = randn(24, 2, dtype=dtype), randn(2, 30, dtype=dtype, seed=1)
    X = left @ (left.mH if structure else right)
    if sensing == "mask":
        return randn(*X.shape, seed=2) > 0, X
    return randn(250, X.numel(), dtype=COMPLEX if sensing == "complex" else REAL, seed=2), X


@pytest.mark.parametrize("sensing", ["mask", "real", "complex"])
@pytest.mark.parametrize("structure", [None, "psd"])
@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
def test_within_three_standard_errors(sensing, structure, dtype, device):
    A, X = (part.to(device) for part in problem(sensing, structure, dtype))
    options = {"variance": 0.1, "structure": structure, "entries": ([0, 3, 7], [0, 20, 5])}
    exact, estimate = crb(A, X, 2, **options), crb(A, X, 2, method="stochastic", tol=0.02, **options)
    assert 0 < estimate.stderr <= 0.02 * estimate.value
    assert abs(estimate.value - exact.value) <= 3 * estimate.stderr
    close(estimate.pointwise, exact.pointwise)


def test_the_standard_error_is_honest_and_the_seed_decides():
    A, X = problem("mask", None, REAL)
    bounds = [crb(A, X, 2, method="stochastic", tol=1, seed=seed) for seed in range(30)]
    exact = crb(A, X, 2).value
    scores = torch.stack([(bound.value - exact) / bound.stderr for bound in bounds])
    assert abs(scores.mean()) < 3 / 30**0.5 and 0.6 < scores.std() < 1.5
    assert crb(A, X, 2, method="stochastic", tol=1).value == bounds[0].value


@pytest.mark.parametrize(
    ("sensing", "structure", "dtype"),
    [("mask", None, REAL), ("mask", None, COMPLEX), ("mask", "psd", COMPLEX), ("complex", None, REAL)],
)
def test_many_entries_share_random_draws(sensing, structure, dtype):
    A, X = problem(sensing, structure, dtype)
    options = {"variance": 1 + randn(*(A.shape if sensing == "mask" else (250,))).abs(), "structure": structure}
    exact = crb(A, X, 2, entries=every(X), **options).pointwise
    bound = crb(A, X, 2, entries=every(X), method="stochastic", tol=0.02, **options)
    scores = (bound.pointwise - exact) / bound.pointwise_stderr
    assert (bound.pointwise_stderr / bound.pointwise).median() <= 0.1
    assert (scores.abs() < 3).double().mean() > 0.93 and abs((bound.pointwise / exact).mean() - 1) < 0.04


def test_entries_of_an_unidentifiable_problem():
    A, X = problem("mask", None, REAL)
    A[0, 1:], A[0, 0], A[:, 7] = False, True, False
    exact, bound = (crb(A, X, 2, entries=every(X), method=method) for method in ("exact", "stochastic"))
    finite = exact.pointwise.isfinite()
    assert bound.value == math.inf and torch.equal(bound.pointwise.isfinite(), finite)
    assert (bound.pointwise / exact.pointwise - 1)[finite].abs().median() < 0.05


def test_a_large_problem_is_matrix_free_by_default():
    """With every entry seen once, each degree of freedom costs the noise variance."""
    X = randn(2100, 2), randn(2, 8, seed=1)
    mask = torch.ones(2100, 8, dtype=torch.bool)
    bound = crb(mask, X, 2)
    assert 0 < abs(bound.value - 2 * 2106) <= 3 * bound.stderr
    with pytest.raises(ValueError, match=r"Fisher matrix .* too large"):
        crb(torch.ones(10**6, 2, dtype=torch.bool), (randn(10**6, 1), randn(1, 2)), 1, method="exact")


def test_unconverged_solves_are_reported(monkeypatch):
    A, X = problem("mask", None, REAL)
    monkeypatch.setattr(stochastic, "_MAX_STEPS", 3)
    assert "too ill-conditioned for CG" in crb(A, X, 2, method="stochastic").reason
    monkeypatch.setattr(stochastic._Solver, "null_directions", lambda self: None)
    with pytest.warns(torchlr.RecoveryWarning, match="too low"):
        crb(A, X, 2, method="stochastic")
