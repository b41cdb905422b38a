"""Recovery from few samples with nothing to tune. The full-size figures are in scripts/benchmarks/accuracy.py."""

import numpy as np
import pytest
import torch
from draws import array, error, holed, low_rank, normal

import torchlr


def scarce(rng, n1, n2, rank, ratio, condition, is_complex=False):
    U, V = (np.linalg.qr(normal(rng, n, rank, is_complex=is_complex))[0] for n in (n1, n2))
    X = (U * np.geomspace(condition, 1, rank)) @ V.T
    while True:
        M = holed(rng, X, int(ratio * rank * (n1 + n2 - rank)))
        if min((~np.isnan(M)).sum(axis).min() for axis in (0, 1)) >= rank:
            return X, M


@pytest.mark.parametrize("method", ["auto", "gauss_newton"])
@pytest.mark.parametrize(("ratio", "condition"), [(1.6, 10), (1.8, 1e5)])
def test_scarce_and_ill_conditioned_samples(rng, put, method, ratio, condition, is_complex):
    draws = [scarce(rng, 150, 120, 4, ratio, condition, is_complex) for _ in range(3)]
    assert np.median([error(torchlr.complete(put(M), 4, method=method).matrix(), X) for X, M in draws]) < 1e-8


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
@pytest.mark.parametrize("ridge", ["auto", 0])
def test_a_gaussian_operator_needs_a_fifth_more_measurements_than_degrees_of_freedom(rng, put, ridge):
    X, A = np.stack([low_rank(rng, 14, 11, 2) for _ in range(6)]), normal(rng, 56, 154)
    fits = torchlr.recover(put(A), put(X.reshape(6, -1) @ A.T), 2, shape=(14, 11), ridge=ridge)
    missed = [error(fit, one) > 1e-8 for fit, one in zip(fits.matrix(), X, strict=True)]
    assert sum(missed) <= 1 and missed == (fits.status != 0).tolist()


@pytest.mark.parametrize("method", ["auto", "als"])
def test_a_weak_column_of_a_small_exact_matrix_is_not_taken_for_noise(rng, put, method):
    X = (normal(rng, 40, 12, 2) * [1, 0.03]) @ normal(rng, 40, 2, 11)
    fits = torchlr.complete(put(X), 2, method=method).matrix()
    assert max(error(fit, one) for fit, one in zip(fits, X, strict=True)) < 1e-8


def test_gauss_newton_on_the_compiled_path(rng, compiled):
    X, M = scarce(rng, 150, 120, 3, 2.2, 100)
    assert error(torchlr.complete(M, 3, method="gauss_newton").matrix(), X) < 1e-8


def test_variable_projection_solves_a_banded_pattern_that_als_does_not(rng, put, is_complex):
    X = low_rank(rng, 30, 60, 3, is_complex)
    M = put(np.where(abs(np.arange(30)[:, None] - np.arange(60) / 2) <= 4, X, np.nan))
    assert error(torchlr.complete(M, 3, ridge=0).matrix(), X) < 1e-6
    assert error(torchlr.complete(M, 3, ridge=0, method="als", tol=0, max_iter=100).matrix(), X) > 1e-3


def test_phase_retrieval(rng, put, is_complex):
    x, a = normal(rng, 30, is_complex=is_complex), normal(rng, 180, 30, is_complex=is_complex)
    fit = torchlr.recover(torchlr.RankOne(put(a)), abs(a.conj() @ x) ** 2, 1, structure="psd")
    assert error(fit.matrix(), np.outer(x, x.conj())) < 1e-8


@pytest.mark.parametrize("rank", [3, "auto"])
def test_a_psd_matrix_from_its_upper_triangle(rng, put, rank, is_complex):
    root = normal(rng, 60, 3, is_complex=is_complex)
    X = root @ root.conj().T
    M = np.where(np.triu(rng.random(X.shape) < 0.6), X + 0.05 * normal(rng, 60, 60, is_complex=is_complex), np.nan)
    fit = torchlr.complete(put(M), rank, structure="psd")
    assert (fit.rank, fit.status) == (3, 0)
    assert error(fit.matrix(), X) < 0.02
    assert error(fit.right, fit.left.mH) < 1e-12
    assert float(fit.noise) == pytest.approx(0.05, rel=0.15)


@pytest.mark.parametrize("path", ["blocks", "compiled", "dense"])
def test_the_noise_is_learned_and_spare_columns_cost_little(rng, put, path, is_complex, request):
    if path == "compiled":
        request.getfixturevalue("compiled")
    X = low_rank(rng, 45, 30, 3, is_complex)
    noise = 0.1 * normal(rng, 900, is_complex=is_complex)
    A = torchlr.Sampling(*np.divmod(rng.choice(X.size, 900, replace=False), 30), X.shape)
    y = array(A.forward(X)) + noise
    if path == "dense":
        A = normal(rng, 900, X.size, is_complex=is_complex) / X.size**0.5
        y = A @ X.ravel() + noise
    right, double = (torchlr.recover(A, put(y), rank, shape=X.shape, ridge="auto") for rank in (3, 6))
    assert right.converged and double.converged
    assert float(right.noise) == pytest.approx(0.1, rel=0.1)
    assert float(double.noise) == pytest.approx(0.1, rel=0.1)
    assert 20 * np.log10(error(double.matrix(), X) / error(right.matrix(), X)) < 1


def test_the_learned_prior_beats_least_squares_in_heavy_noise(rng, put):
    X = low_rank(rng, 100, 80, 4)
    M = put(holed(rng, X + 0.7 * normal(rng, *X.shape), 2400))
    plain = torchlr.complete(M, 4, ridge=0, method="als", tol=0, max_iter=50)
    assert error(torchlr.complete(M, 4).matrix(), X) < 0.9 * error(plain.matrix(), X)


@pytest.mark.parametrize(("n1", "n2", "rank"), [(60, 50, 1), (40, 150, 4), (130, 110, 11)])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_the_rank_is_found(rng, put, n1, n2, rank, noise):
    X = low_rank(rng, n1, n2, rank)
    fit = torchlr.complete(put(holed(rng, X + noise * normal(rng, n1, n2), 5 * rank * (n1 + n2 - rank))), "auto")
    assert (fit.rank, fit.left.shape[-1]) == (rank, rank)
    assert error(fit.matrix(), X) < max(noise, 1e-8)


def test_each_problem_gets_its_own_rank(rng, put):
    M = put(np.stack([holed(rng, low_rank(rng, 60, 50, k) + 0.01 * normal(rng, 60, 50), 2400) for k in (2, 9, 2, 4)]))
    seen = []
    fit = torchlr.complete(M, "auto", callback=lambda fit: seen.append(fit.left.shape))
    assert fit.rank.tolist() == [2, 9, 2, 4]
    assert {shape[:2] for shape in seen} == {(4, 60)} and seen[-1] == (4, 60, 9)
    alone = torchlr.complete(M[3], "auto")
    assert error(fit.matrix()[3], alone.matrix()) < 1e-8
    assert error(fit.fold_in(rows=M[:, :5]).matrix()[3], alone.fold_in(rows=M[3, :5]).matrix()) < 1e-8


@pytest.mark.parametrize("side", ["rows", "cols"])
def test_fold_in_is_ridge_regression_on_the_fixed_factor(rng, put, side, is_complex):
    X = 50 * low_rank(rng, 20, 15, 2, is_complex)
    fit = torchlr.complete(put(holed(rng, X, 200)), 2, ridge=30.0)
    table = array(fit.right.T if side == "rows" else fit.left)
    new = holed(rng, normal(rng, 3, len(table), is_complex=is_complex), 25)
    expected = []
    for row in new:
        F = table[~np.isnan(row)]
        expected.append(table @ np.linalg.solve(F.conj().T @ F + 30 * np.eye(2), F.conj().T @ row[~np.isnan(row)]))
    folded = fit.fold_in(rows=new).matrix() if side == "rows" else fit.fold_in(cols=new.T).matrix().T
    assert error(folded, np.array(expected)) < 1e-9


@pytest.mark.parametrize("kernel", [False, True])
def test_fold_in_uses_the_learned_prior_and_survives_saving(rng, tmp_path, kernel, request):
    if kernel:
        request.getfixturevalue("compiled")
    X = 7 * (low_rank(rng, 120, 40, 2) + 2)
    M = holed(rng, X + 2 * normal(rng, *X.shape), 2000)
    torchlr.complete(M, 3).save(tmp_path / "fit.tlr")
    fit = torchlr.load(tmp_path / "fit.tlr")
    assert error(fit.fold_in(rows=M[:30]).matrix(), fit.matrix()[:30]) < 2e-3
    M[0] = np.nan
    with pytest.warns(torchlr.RecoveryWarning, match="unobserved"):
        assert error(fit.fold_in(rows=M[:2]).matrix()[0], X.mean(0)) < 0.05


def test_the_start_does_not_localise_on_very_sparse_samples(rng):
    n, rank, m = 10_000, 3, 200_000
    left, right = torch.tensor(normal(rng, n, rank)), torch.tensor(normal(rng, rank, n))
    A = torchlr.Sampling(*rng.integers(n, size=(2, m)), (n, n))
    start = torchlr.recover(A, A.measure(left, right), rank, tol=0, max_iter=0).right
    overlap = torch.linalg.svdvals(torch.linalg.qr(start.T).Q.T @ torch.linalg.qr(right.T).Q)
    assert overlap.min() > 0.6
