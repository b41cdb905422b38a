"""Columns that are constant, hardly seen or exactly related; parts that no entry joins; and sizes near a threshold."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from draws import array, error, holed, low_rank, normal

import torchlr
from torchlr import RecoveryWarning, Status


def noisy(rng, n1, n2, rank, noise=0.1):
    return normal(rng, n1, rank) @ normal(rng, rank, n2) + noise * normal(rng, n1, n2)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("constant", [0, 7.5])
def test_a_new_value_in_a_constant_column_does_not_move_the_other_fills(rng, constant, dtype):
    X = np.c_[noisy(rng, 130, 6, 2), np.full(130, constant)].astype(dtype)
    fit, new = torchlr.complete(X[:120]), X[120:].copy()
    new[:, 0] = np.nan
    usual, odd = (array(fit.fold_in(rows=rows).matrix()) for rows in (new, new + 1000 * np.eye(7, dtype=dtype)[6]))
    assert np.allclose(odd, usual, atol=1e-3) and np.allclose(usual[:, 6], constant, atol=1e-3)
    assert np.sqrt(np.mean((odd[:, 0] - X[120:, 0]) ** 2)) < 0.3


@pytest.mark.parametrize("values", [[0.51, 0.49], [0.5], [3e9, 3.2e9]])
def test_a_column_that_is_hardly_seen_is_filled_on_its_own_scale(rng, values):
    M = 5e4 + 1e4 * noisy(rng, 150, 6, 1, 0.3)
    M[:, 2] = np.nan
    M[: len(values), 2] = values
    assert np.abs(torchlr.complete(M).fill(M)[:, 2] / np.mean(values) - 1).max() < 3


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("rows", "others"), [(7, 0), (14, 2), (25, 0)])
def test_a_total_is_filled_from_its_parts_in_a_small_table(rng, rows, others, transposed):
    parts = rng.uniform(1, 20, (rows + 2, 3))
    X = np.c_[parts @ [1, 2, -1] + 5, parts, normal(rng, rows + 2, others)]
    M = X.copy()
    M[-1, 0] = M[-2, 1] = np.nan
    filled = torchlr.complete(M.T).fill(M.T).T if transposed else torchlr.complete(M).fill(M)
    assert np.abs(filled - X).max() < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_measurements_that_repeat_each_other_add_no_columns(seed):
    rng = np.random.default_rng(seed)
    X = torch.tensor(low_rank(rng, 18, 22, 2))
    A = torchlr.Fourier(*np.nonzero(rng.random(X.shape) < 0.65), X.shape)  # that of a real X is conjugate symmetric
    fit = torchlr.recover(A, A.forward(X), real=True)
    assert fit.rank == 2 and error(fit.matrix(), X) < 1e-7


@pytest.mark.parametrize("rows", [119, 120, 300])
def test_offsets_at_a_given_rank_are_in_the_units_of_the_data(rng, rows):
    X = noisy(rng, rows, 60, 2, 0) + 2 * normal(rng, rows, 1)
    M = holed(rng, X + 0.01 * normal(rng, rows, 60), 48 * rows)
    assert np.sqrt(np.mean((array(torchlr.complete(M, 2, offsets=True).matrix()) - X) ** 2)) < 0.005


@pytest.mark.parametrize("rank", [2, "auto"])
def test_stated_variances_in_mixed_units_are_met(rng, rank):
    units = np.logspace(-2, 4, 10)
    X = noisy(rng, 200, 10, 2, 0)
    M = holed(rng, (X + 0.3 * normal(rng, 200, 10)) * units, 1700)
    fit = torchlr.complete(M, rank, variance=(0.3 * units) ** 2)
    assert fit.status == 0 and float(fit.noise) == pytest.approx(1, abs=0.1)
    assert error(array(fit.matrix()) / units, X) < 0.15
    assert float(fit.residual) == pytest.approx(
        error(np.nan_to_num(M * 0 + array(fit.matrix())) / units, np.nan_to_num(M / units)), rel=0.01
    )


@pytest.mark.parametrize("form", ["table", "list", "compiled"])
def test_parts_that_no_entry_joins_are_flagged_and_get_wide_intervals(rng, form, request, tmp_path):
    if form == "compiled":
        request.getfixturevalue("compiled")
    X = noisy(rng, 90, 75, 2)
    apart = np.not_equal.outer(rng.integers(3, size=90), rng.integers(3, size=75))
    M = np.where(apart, np.nan, X)
    with pytest.warns(RecoveryWarning, match="no entry joins"):
        fit = torchlr.complete(M if form == "table" else sp.coo_array((X[~apart], np.nonzero(~apart))))
    fit.save(tmp_path / "fit.tlr")
    low, high = torchlr.load(tmp_path / "fit.tlr").fill_interval(M)
    assert fit.status & Status.UNDERDETERMINED and ((low <= X) & (high >= X))[apart].mean() > 0.85


def test_a_long_band_and_a_stray_entry_are_no_such_parts(rng):
    seen = abs(np.arange(80)[:, None] - np.arange(60) * 4 / 3) < 8
    seen[0], seen[:, 0] = False, False
    seen[0, 0] = True
    M = np.stack([np.where(seen, 3 + noisy(rng, 80, 60, 1) / 10, np.nan)] * 2)
    M[1, :40, 30:] = M[1, 40:, :30] = np.nan
    with pytest.warns(RecoveryWarning, match="first number 1.* no entry joins"):
        assert (
            torchlr.complete(M, 1, method="als", tol=0, max_iter=3).status & Status.UNDERDETERMINED
        ).bool().tolist() == [False, True]


def test_idle_columns_are_no_want_of_measurements(rng):
    seen = rng.random((300, 200)) < 0.08 * np.outer(rng.lognormal(0, 0.7, 300), rng.lognormal(0, 0.7, 200)) + 0.04
    assert torchlr.complete(np.where(seen, 3.5 + 0.4 * noisy(rng, 300, 200, 2, 2), np.nan), 32).status == 0


def test_the_robust_loss_has_a_gradient_for_complex_data(rng):
    M = torch.tensor(low_rank(rng, 24, 14, 2, True) + 0.01 * normal(rng, 24, 14, is_complex=True), requires_grad=True)
    X = torchlr.complete(M, loss="robust").matrix()
    (gradient,) = torch.autograd.grad(X.abs().square().sum() / 2, M)
    assert error(gradient, X.detach()) < 0.02  # the fit is nearly a projection of the data


def test_the_back_end_does_not_change_the_model(rng, monkeypatch):
    M = holed(rng, 4 + noisy(rng, 400, 40, 4, 0.5), 5000)
    entries = sp.coo_array((M[~np.isnan(M)], np.nonzero(~np.isnan(M))))
    table = torchlr.complete(M, 8)
    monkeypatch.setattr("torchlr.backends.choose.COMPILE_FROM", 0)
    compiled, places = torchlr.complete(entries, 8), (np.arange(400)[:, None], np.arange(40))
    assert (
        error(compiled.matrix(), table.matrix()) < 1e-6
        and error(compiled.stderr(*places), table.stderr(*places)) < 1e-5
    )


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("rows", [28, 200])
def test_a_repeated_column_does_not_spoil_the_fills_of_the_others(rng, dtype, rows):
    X = normal(rng, rows, 1) + 0.1 * normal(rng, rows, 4)
    X, holes = X[:, [0, 0, 1, 2, 3]].astype(dtype), rng.integers(0, 10, (rows, 1)) == np.arange(5)
    M = np.where(holes, np.nan, X)
    fit = torchlr.complete(M)
    for filled in (fit.fill(M), fit.fold_in(rows=M).fill(M)):
        assert (filled - X)[holes].std() < (0.13 if rows > 100 else 0.2)
