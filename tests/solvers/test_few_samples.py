"""Belief propagation, variable projection, and when method="auto" turns to them."""

import numpy as np
import pytest
import torch
from draws import array, error, holed, low_rank, normal

import torchlr
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg import tiles
from torchlr.solvers import projection, trials


def runs(rng, n1, n2, shortest, longest):
    """A mask in which each column is seen in one run of rows."""
    lengths = rng.integers(shortest, longest + 1, n2)
    place = np.arange(n1)[:, None] - rng.integers(0, n1 + 1 - lengths)
    return (place >= 0) & (place < lengths)


def spread_evenly(rng, X, count, least):
    while True:
        M = holed(rng, X, count)
        if min((~np.isnan(M)).sum(axis).min() for axis in (0, 1)) >= least:
            return M


@pytest.mark.parametrize("shape", [(7, 12), (12, 7)])
def test_the_reduced_system_is_the_schur_complement(rng, put, shape, is_complex, monkeypatch):
    monkeypatch.setattr(tiles, "_OVERHEAD", 0)
    monkeypatch.setattr(projection, "_STRIP", 8)
    (n1, n2), rank, m, ridge = shape, 2, 45, 0.3
    rows, cols = rng.integers(n1, size=(2, m)), rng.integers(n2, size=(2, m))  # with repeats
    weights = rng.uniform(0.5, 2, (2, m)) * (rng.random((2, m)) < 0.9)  # and padding
    y, left, right = (normal(rng, 2, *size, is_complex=is_complex) for size in ((m,), (n1, rank), (n2, rank)))
    misfit = SampledMisfit(torchlr.Sampling(put(rows), put(cols), shape).replace(weights=put(weights)), put(y))
    factors = put(left), put(right)
    penalties = (Penalty(precision=put(np.full((2, 1, rank), ridge)), linear=0 * factors[0][:, :1]),) * 2
    descent = trials.descents(misfit.linearise(factors), factors, penalties)
    matrices, targets = map(array, projection.reduced_system(misfit, factors, penalties, descent))

    is_left = np.arange((n1 + n2) * rank) < n1 * rank
    kept = is_left if n1 < n2 else ~is_left
    for k in range(2):
        J = np.zeros((m, n1 + n2, rank), y.dtype)
        J[np.arange(m), rows[k]], J[np.arange(m), n1 + cols[k]] = right[k, cols[k]], left[k, rows[k]]
        J = weights[k, :, None] * J.reshape(m, -1)
        residual = y[k] - weights[k] * (left[k] @ right[k].T)[rows[k], cols[k]]
        H = J.conj().T @ J + ridge * np.eye(len(kept))
        g = J.conj().T @ residual - ridge * np.concatenate([left[k], right[k]]).ravel()
        relay = H[kept][:, ~kept] @ np.linalg.inv(H[~kept][:, ~kept])
        assert error(np.tril(matrices[k]), np.tril(H[kept][:, kept] - relay @ H[~kept][:, kept])) < 1e-10
        assert error(targets[k].ravel(), g[kept] - relay @ g[~kept]) < 1e-10


def test_tiles_of_a_band_are_narrow_however_it_is_numbered(rng):
    cols, rows = np.nonzero(runs(rng, 200, 20_000, 4, 12)[rng.permutation(200)])
    tiling = tiles.Tiling(torch.tensor(rows)[None], torch.tensor(cols)[None], torch.ones(1, 1), (20_000, 200))
    assert tiling.pairs < 20_000 * 30**2
    assert tiling.depth >= 200 // 2 // 11
    assert sum(float(tile.weights.sum()) for tile in tiling.tiles) == len(rows)


def test_a_long_banded_table_reaches_the_minimum_found_from_the_truth(rng, put):
    X = low_rank(rng, 100, 1800, 2)  # its dense reduced system would take more than 2^24 products
    M = put(np.where(runs(rng, 100, 1800, 4, 12), X + 0.01 * normal(rng, *X.shape), np.nan))
    best = torchlr.complete(M, 2, ridge=0, method="gauss_newton", init=put(X))
    assert float(torchlr.complete(M, 2, ridge=0).residual) == pytest.approx(float(best.residual), rel=1e-4)


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
def test_a_third_more_samples_than_degrees_of_freedom_suffice(rng, put, is_complex):
    U, V = (np.linalg.qr(normal(rng, 3, n, 6, is_complex=is_complex))[0] for n in (90, 80))
    X = (U * np.geomspace(10, 1, 6)) @ V.transpose(0, 2, 1)
    M = np.stack([spread_evenly(rng, one, int(1.33 * 6 * 164), 7) for one in X])
    fit = torchlr.complete(put(M), 6)
    assert max(error(mine, one) for mine, one in zip(fit.matrix(), X, strict=True)) < 1e-8
    assert not fit.status.any()


@pytest.mark.parametrize("ratio", [2, 10, -0.5])
def test_a_tiny_table_is_filled_exactly(put, ratio):
    fit = torchlr.complete(put(np.array([[1, ratio], [ratio, np.nan]])), 1)
    assert float(fit.matrix()[1, 1]) == pytest.approx(ratio**2)


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
def test_noisy_ratings_are_fitted_in_one_descent(rng, put):
    X = 3.5 + 0.3 * low_rank(rng, 200, 150, 2) + 0.8 * normal(rng, 200, 150)
    chances = 0.1 * np.outer(rng.lognormal(0, 0.8, 200), rng.lognormal(0, 0.8, 150))
    M = np.where(rng.random(X.shape) < chances, X, np.nan)
    rank = int((~np.isnan(M)).sum() / 1.7 / 340)
    calls = []
    assert torchlr.complete(put(M), rank, callback=calls.append).iterations == len(calls) > 0


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
def test_a_noisy_batch_with_a_spare_column_is_fitted_in_one_descent(rng, put):
    X = np.stack([low_rank(rng, 24, 20, 2) for _ in range(8)])
    M = np.where(rng.random(X.shape) < 0.7, X + 0.3 * normal(rng, *X.shape), np.nan)
    calls = []
    fit = torchlr.complete(put(M), 3, ridge=0.5, callback=calls.append)
    assert fit.converged.all() and len(calls) == fit.iterations.max()


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
def test_a_very_weak_column_is_not_taken_for_uneven_noise(rng, put):
    X = (normal(rng, 10, 14, 2) * [1, 1e-5]) @ normal(rng, 10, 2, 11)
    fits = torchlr.complete(put(np.stack([spread_evenly(rng, one, 123, 3) for one in X])), 2).matrix()
    assert max(error(fit, one) for fit, one in zip(fits, X, strict=True)) < 1e-8


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
@pytest.mark.parametrize("weakest", [1e-3, 1e-7])
def test_a_small_exact_matrix_keeps_its_weak_column(rng, put, weakest):
    left, right = (np.linalg.qr(normal(rng, 30, n, 2))[0] for n in (8, 6))
    X = (left * [1, weakest]) @ right.transpose(0, 2, 1)
    fits = torchlr.complete(put(np.stack([spread_evenly(rng, one, 41, 3) for one in X])), 2).matrix()
    lost = [error(fit, one) > 0.1 * weakest for fit, one in zip(fits, X, strict=True)]
    assert sum(lost) <= 3


def test_rows_that_run_away_without_a_ridge_are_brought_back(rng, put):
    n, rank, m = 600, 4, 10_000
    X, A = low_rank(rng, n, n, rank), torchlr.Sampling(*np.divmod(rng.choice(n * n, m, replace=False), n), (n, n))
    y = put(array(A.forward(X)) + 0.05 * normal(rng, m))
    best = torchlr.recover(A, y, rank, init=put(X))
    poor = put(normal(rng, n, rank)), put(normal(rng, rank, n))
    assert float(torchlr.recover(A, y, rank, init=poor).residual) == pytest.approx(float(best.residual), rel=1e-4)
