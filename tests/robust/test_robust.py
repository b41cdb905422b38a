"""loss="robust" fits what least squares fits when it is told the outliers."""

import numpy as np
import pytest
import torch
from draws import array, error, low_rank, normal, structured
from scipy.fft import dctn

import torchlr
from torchlr import Status

NOISE = 0.05


def spoiled(rng, clean, share, low=1, high=20, signs=(-1, 1)):
    """`clean` with a share of its values moved, and which."""
    bad = (rng.random(clean.shape) < share) & ~np.isnan(clean)
    return clean + bad * rng.choice(signs, clean.shape) * rng.uniform(low, high, clean.shape), bad


def table(rng, n1=70, n2=50, rank=2, seen=0.7, is_complex=False):
    X = low_rank(rng, n1, n2, rank, is_complex)
    return X, np.where(rng.random(X.shape) < seen, X + NOISE * normal(rng, n1, n2, is_complex=is_complex), np.nan)


def listed(bad, data):
    return bad[~np.isnan(data)]


@pytest.mark.parametrize("share, signs", [(0.01, (-1, 1)), (0.1, (1,)), (0.25, (-1, 1)), (0.25, (1,))])
def test_the_error_is_that_of_a_fit_told_the_outliers(rng, put, share, signs):
    X, clean = table(rng)
    M, bad = spoiled(rng, clean, share, signs=signs)
    fit, told = torchlr.complete(put(M), 2, loss="robust"), torchlr.complete(put(np.where(bad, np.nan, M)), 2)
    assert fit.status == Status.CONVERGED and told.outliers is None
    assert np.array_equal(array(fit.outliers), listed(bad, M))
    assert error(fit.matrix(), X) < 1.02 * error(told.matrix(), X)
    assert float(fit.noise) == pytest.approx(float(told.noise), rel=0.02)


def test_rows_that_are_nearly_half_outliers_of_one_size_are_not_taken_for_noisy(rng, put, is_complex):
    X, clean = table(rng, 120, 44, 6, 1, is_complex)
    bad = rng.random(X.shape) < 0.1
    bad[:40] = rng.permuted(np.tile(np.arange(44) < 18, (40, 1)), axis=1)
    fit = torchlr.complete(put(clean + 3 * bad), 6, loss="robust")
    assert np.array_equal(array(fit.outliers), bad.ravel())
    assert error(fit.matrix(), X) < 1.05 * error(torchlr.complete(put(np.where(bad, np.nan, clean)), 6).matrix(), X)


@pytest.mark.parametrize("threshold", [-0.1, 1])
def test_a_table_that_is_largely_zero_keeps_most_of_its_other_values(rng, put, threshold):
    X = np.maximum(low_rank(rng, 120, 24, 2) + 0.1 * normal(rng, 120, 24) - threshold, 0)
    M = put(np.where(rng.random(X.shape) < 0.8, X, np.nan))
    fit = torchlr.complete(M, loss="robust")
    assert fit.outliers.sum() < 0.5 * (M > 0).sum()  # those of a column that has only a few may go
    assert error(fit.matrix(), X) < 0.6


def test_many_small_outliers_are_not_let_back_in_as_noise_levels(rng, put):
    clean = table(rng, 200, 160, 4, 0.3)[1]
    M, bad = spoiled(rng, clean, 0.25, low=5 * NOISE, high=10 * NOISE, signs=(1,))
    assert array(torchlr.complete(put(M), 4, loss="robust").outliers)[listed(bad, M)].mean() > 0.88


def test_a_fit_that_leaves_out_nearly_half_says_so(rng, put):
    M = spoiled(rng, table(rng, 90, 70, 1, 1)[1], 0.45)[0]
    with pytest.warns(torchlr.RecoveryWarning, match=r"left out 4\d% of its measurements"):
        assert torchlr.complete(put(M), 1, loss="robust").status == Status.OUTLIERS


def test_a_ridge_means_least_squares_on_the_other_entries(rng, put, is_complex):
    M, bad = spoiled(rng, table(rng, 30, 22, seen=0.9, is_complex=is_complex)[1], 0.05)
    fit = torchlr.complete(put(M), 2, ridge=0.1, loss="robust", tol=1e-10)
    assert array(fit.outliers)[listed(bad, M)].all()
    left, right, kept = array(fit.left), array(fit.right), ~np.isnan(M)
    kept[kept.copy()] = ~array(fit.outliers)
    errors = np.where(kept, M - left @ right, 0)
    assert error(errors @ right.conj().T, 0.1 * left) < 1e-5 and error(left.conj().T @ errors, 0.1 * right) < 1e-5


def test_clean_data_lose_nothing(rng, put):
    X, M = map(np.stack, zip(*(table(rng, 30, 20) for _ in range(10)), strict=True))
    fit, plain = torchlr.complete(put(M), 2, loss="robust"), torchlr.complete(put(M), 2)
    assert fit.outliers.sum() <= 2 and error(fit.matrix(), X) < 1.02 * error(plain.matrix(), X)


@pytest.mark.parametrize(
    "value, dtype, rank",
    [(-999, "float64", 3), (25, "float64", "auto"), (9.97e36, "float32", "auto"), (1e200, "float64", 3)],
)
def test_one_cell_is_not_swallowed(rng, put, value, dtype, rank):
    X, M = table(rng, 60, 20, seen=0.85)
    M = (M + 20).astype(dtype)
    M[5, 7] = value
    fit = torchlr.complete(put(M), rank, loss="robust")
    assert np.argwhere(~np.isnan(M))[array(fit.outliers)].tolist() == [[5, 7]]
    assert np.abs(array(fit.matrix()) - 20 - X).max() < 0.25 and float(fit.noise) == pytest.approx(NOISE, rel=0.15)


def test_the_rank_is_chosen_without_the_outliers(rng, put):
    X, clean = table(rng, 120, 100, rank=10, seen=0.8)
    fit = torchlr.complete(put(spoiled(rng, clean, 0.1)[0]), "auto", loss="robust")
    assert fit.rank == 10 and error(fit.matrix(), X) < 0.03


def test_noiseless_data_are_recovered_exactly(rng, put):
    X, M = table(rng)
    M, bad = spoiled(rng, X + 0 * M, 0.1, low=0.001)
    fit = torchlr.complete(put(M), 2, ridge=0, loss="robust")
    assert error(fit.matrix(), X) < 1e-8 and np.array_equal(array(fit.outliers), listed(bad, M))


def test_typos_in_a_table_with_units_are_not_swallowed(rng, put):
    X, clean = table(rng, 200, 12, rank=3, seen=0.8)
    M, bad = 100 + clean * np.geomspace(1, 1e4, 12), (rng.random(X.shape) < 0.03) & ~np.isnan(clean)
    bad[:, 3:] = False
    fit = torchlr.complete(put(np.where(bad, 10 * M, M)), loss="robust")
    assert array(fit.outliers)[listed(bad, M)].all()


def test_a_noisy_column_keeps_its_entries(rng, put):
    _, M = table(rng, 150, 12, seen=0.9)
    M[:, 3] += 8 * NOISE * normal(rng, 150)
    assert torchlr.complete(put(M), 2, loss="robust").outliers.sum() <= 2


def test_an_outlier_is_judged_by_its_stated_variance(rng, put):
    X = low_rank(rng, 50, 40, 2)
    deviation = rng.choice([0.01, 0.5], X.shape, p=[0.4, 0.6])
    bad = (deviation < 0.1) & (rng.random(X.shape) < 0.05)
    M = X + deviation * normal(rng, 50, 40) + 0.5 * bad
    fit = torchlr.complete(put(M), 2, ridge=0, variance=put(deviation**2), loss="robust")
    told = torchlr.complete(put(np.where(bad, np.nan, M)), 2, ridge=0, variance=put(deviation**2))
    assert error(fit.matrix(), X) < 1.25 * error(told.matrix(), X)
    assert (array(fit.outliers) != bad.ravel()).sum() <= 2


def test_each_problem_of_a_batch_is_fitted_as_it_is_alone(rng, put):
    shares = (0, 0.5), (0.2, 0.9), (0.05, 0.7)
    M = np.stack([spoiled(rng, table(rng, 40, 30, seen=seen)[1], share)[0] for share, seen in shares])
    fits = torchlr.complete(put(M), 2, ridge=0.01, loss="robust", tol=1e-9)
    assert fits.outliers.shape == (3, np.isfinite(M[1]).sum())
    for one, matrix, outliers in zip(M, fits.matrix(), fits.outliers, strict=True):
        alone = torchlr.complete(put(one), 2, ridge=0.01, loss="robust", tol=1e-9)
        assert error(matrix, alone.matrix()) < 1e-6
        assert outliers.nonzero().tolist() == alone.outliers.nonzero().tolist()


def test_a_large_problem_is_judged_from_a_sample_in_its_stored_order(rng, compiled, monkeypatch):
    monkeypatch.setattr("torchlr.robust.sample._SIZE", 1000)
    X, clean = table(rng, 300, 400, seen=0.1)
    clean[7] += 6 * NOISE * normal(rng, 400)
    M, bad = spoiled(rng, clean, 0.05, low=3)
    index = rng.permutation(np.argwhere(np.isfinite(M))).T
    sparse = torch.sparse_coo_tensor(index, M[tuple(index)], M.shape, dtype=torch.float32, check_invariants=True)
    fit = torchlr.complete(sparse, 2, loss="robust")
    assert (array(fit.outliers) != bad[tuple(index)]).sum() <= 3 and error(fit.matrix(), X) < 0.03


def test_a_large_problem_is_searched_as_long_as_a_small_one_where_outliers_are_hard_to_see(rng, monkeypatch):
    X, clean = table(rng, 300, 250, rank=6, seen=0.15)
    M, _ = spoiled(rng, clean, 0.25, low=0, high=3 * X.std())
    small = error(torchlr.complete(M, 6, loss="robust").matrix(), X)
    monkeypatch.setattr("torchlr.robust.sample._SIZE", 3000)
    assert error(torchlr.complete(M, 6, loss="robust").matrix(), X) < 1.3 * small


@pytest.mark.parametrize(
    "structure, method, is_complex",
    [
        (None, "als", True),
        (None, "gauss_newton", False),
        ("psd", "auto", True),
        ("hankel", "auto", False),
        ("toeplitz", "adls", True),
    ],
)
def test_any_structure_and_method(rng, put, structure, method, is_complex):
    n1, n2 = 9, 9 if structure == "psd" else 7
    X, A = structured(rng, structure, n1, n2, is_complex), normal(rng, 150, n1 * n2, is_complex=is_complex)
    y, bad = spoiled(rng, A @ X.ravel() + NOISE * normal(rng, 150, is_complex=is_complex), 0.1, 2, 100)
    options = {"shape": X.shape, "structure": structure, "method": method}
    fit = torchlr.recover(put(A), put(y), 2, loss="robust", **options)
    assert np.array_equal(array(fit.outliers), bad)
    assert error(fit.matrix(), X) < 1.1 * error(torchlr.recover(put(A[~bad]), put(y[~bad]), 2, **options).matrix(), X)


def test_complex_measurements_of_a_real_matrix(rng, put):
    X, A = low_rank(rng, 8, 6, 2), normal(rng, 80, 48, is_complex=True)
    y, bad = spoiled(rng, A @ X.ravel() + NOISE * normal(rng, 80, is_complex=True), 0.1, signs=(1, 1j))
    fit = torchlr.recover(put(A), put(y), 2, shape=X.shape, real=True, loss="robust")
    assert np.array_equal(array(fit.outliers), bad) and error(fit.matrix(), X) < 0.02


def sinusoids(rng, length, count):
    times = np.arange(length)[:, None]
    return np.cos(2 * np.pi * (rng.uniform(0.02, 0.48, count) * times + rng.random(count))).sum(1)


def test_a_thinly_sampled_series_is_recovered_exactly(rng, put):
    x = sinusoids(rng, 4096, 3)
    y, bad = spoiled(rng, np.where(rng.random(4096) < 0.1, x, np.nan), 0.1, 0.01, 5)
    fit = torchlr.recover_signal(put(y), 6, loss="robust")
    assert error(fit.signal, x) < 1e-8 and np.array_equal(array(fit.outliers), listed(bad, y))


def test_the_rank_of_a_series_with_a_trend_and_spikes(rng, put):
    x = 300 * 1.002 ** np.arange(300) + sinusoids(rng, 300, 1)
    y, bad = spoiled(rng, x + NOISE * normal(rng, 300), 0.05)
    fit = torchlr.recover_signal(put(y), "auto", loss="robust")
    assert fit.rank == 3 and np.array_equal(array(fit.outliers), bad) and np.abs(array(fit.signal) - x).max() < 0.05


@pytest.mark.parametrize("method, run", [("auto", 40), ("ale", 1)])
def test_a_dead_sensor(rng, put, method, run):
    x = sinusoids(rng, 200, 1)
    y = x + NOISE * normal(rng, 200)
    y[60 : 60 + run] = -999
    fit = torchlr.recover_signal(put(y), 2, loss="robust", method=method)
    assert fit.status == Status.CONVERGED and np.array_equal(array(fit.outliers), y == -999)
    assert error(fit.signal, x) < 0.03


def test_each_channel_has_its_own_scale(rng, put):
    units = np.array([[1e-3], [1e3]])
    x = np.cos(0.4 * np.arange(150) + [[0], [1]])
    y, bad = spoiled(rng, x + NOISE * normal(rng, 2, 150), 0.05, 1, 3)
    fit = torchlr.recover_signal(put(units * y), 2, channels=True, loss="robust")
    assert np.array_equal(array(fit.outliers), bad.ravel()) and error(array(fit.signal) / units, x) < 0.03


def test_the_few_large_coefficients_of_a_transform_are_no_outliers(rng, put):
    X = np.outer(3 + np.sin(np.linspace(0, 3, 10)), np.linspace(2, 3, 8))
    A = dctn(np.eye(80).reshape(80, 10, 8), axes=(1, 2), norm="ortho").reshape(80, 80).T
    fit = torchlr.recover(put(A), put(A @ X.ravel() + NOISE * normal(rng, 80)), 1, shape=X.shape, loss="robust")
    assert not fit.outliers.any() and error(fit.matrix(), X) < 0.005


def test_the_layer(rng, put):
    X, A = low_rank(rng, 5, 4, 1), normal(rng, 60, 20)
    layer = torchlr.nn.LowRankRecovery(put(A), 1, shape=X.shape, loss="robust")
    assert error(layer(put(spoiled(rng, A @ X.ravel(), 0.1)[0])), X) < 1e-6


@pytest.mark.parametrize("ridge", [0, 0.2])
def test_the_gradient_agrees_with_finite_differences(rng, put, ridge):
    A, weights = put(normal(rng, 90, 30)), put(normal(rng, 6, 5))
    y, bad = spoiled(rng, array(A) @ low_rank(rng, 6, 5, 2).ravel() + NOISE * normal(rng, 90), 0.1)
    inputs = [A, put(y), put(rng.uniform(0.8, 1.2, 90))]

    def value(A, y, variance):
        fit = torchlr.recover(A, y, 2, shape=(6, 5), ridge=ridge, variance=variance, loss="robust", tol=1e-12)
        return (fit.matrix() * weights).sum() + fit.noise

    traced = [part.clone().requires_grad_() for part in inputs]
    gradients = torch.autograd.grad(value(*traced), traced)
    assert not gradients[1][put(bad)].any()
    steps = [put(normal(rng, *part.shape)) for part in inputs]
    up, down = (value(*(part + h * step for part, step in zip(inputs, steps, strict=True))) for h in (1e-6, -1e-6))
    slope = sum((gradient * step).sum() for gradient, step in zip(gradients, steps, strict=True))
    assert float(slope) == pytest.approx(float(up - down) / 2e-6, rel=1e-4)


def test_unrolled_and_implicit_gradients_agree(rng, put):
    M = spoiled(rng, table(rng, 14, 12, seen=1)[1], 0.03, 100, 1000)[0]
    weights, gradients = put(normal(rng, 14, 12)), []
    for gradient in ("implicit", "unrolled"):
        traced = put(M).requires_grad_()
        fit = torchlr.complete(traced, 2, ridge=0.05, loss="robust", gradient=gradient, tol=1e-10)
        gradients += torch.autograd.grad((fit.matrix() * weights).sum(), traced)
    assert error(*gradients) < 1e-5


def test_the_outliers_are_saved_with_the_fit(rng, tmp_path):
    fit = torchlr.complete(spoiled(rng, table(rng, 20, 15)[1], 0.05)[0], 2, loss="robust")
    fit.save(tmp_path / "fit.tlr")
    assert fit.outliers.any() and torch.equal(torchlr.load(tmp_path / "fit.tlr").outliers, fit.outliers)


def test_correlated_noise_and_unknown_losses_are_refused(rng):
    M = low_rank(rng, 5, 4, 1)
    with pytest.raises(ValueError, match="cannot be combined with a covariance"):
        torchlr.complete(M, 1, covariance=np.eye(20) + 0.1, loss="robust")
    with pytest.raises(ValueError, match="loss must be"):
        torchlr.complete(M, 1, loss="huber")
