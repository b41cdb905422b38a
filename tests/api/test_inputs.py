"""Inputs mean what they say: variances by index, masks in lists, raw ids, any seed, and other libraries' operators."""

import numpy as np
import pylops
import pytest
import scipy.sparse as sp
import torch
from draws import error, holed, low_rank, normal
from scipy.sparse.linalg import aslinearoperator

import torchlr


@pytest.mark.parametrize("form", ["csr", "csc", "torch", "dense M"])
def test_a_sparse_variance_is_matched_by_index(rng, form):
    rows, cols = np.unravel_index(rng.permutation(600)[:400], (30, 20))
    variance = np.where(rng.random(400) < 0.3, 1.0, 1e-4)
    M = sp.coo_array((low_rank(rng, 30, 20, 2)[rows, cols] + normal(rng, 400) * variance**0.5, (rows, cols)))
    sparse = sp.coo_array((variance, (rows, cols)))
    sparse = sparse.asformat(form) if form.startswith("cs") else torch.tensor(sparse.toarray()).to_sparse()
    data = np.where(M.toarray() == 0, np.nan, M.toarray()) if form == "dense M" else M
    expected = torchlr.complete(M, 2, variance=variance, ridge=0.1, tol=1e-9)
    assert error(torchlr.complete(data, 2, variance=sparse, ridge=0.1, tol=1e-9).matrix(), expected.matrix()) < 1e-6


def test_repeated_entries_take_their_variances_in_order_and_a_missing_one_is_named():
    M = sp.coo_array(([1.0, 5.0, 2.0], ([0, 0, 0], [0, 1, 0])))
    variance = sp.coo_array(([7.0, 1.0, 3.0], ([0, 0, 0], [1, 0, 0])))
    assert error(torchlr.complete(M, 1, variance=variance, ridge=0, tol=1e-11).matrix(), [[1.25, 5]]) < 1e-8
    with pytest.raises(ValueError, match=r"1 of them, the first at \(0, 1\)"):
        torchlr.complete(M, 1, variance=sp.coo_array(([1.0], ([0], [0])), (1, 2)))


@pytest.mark.parametrize("wrap", [list, lambda rows: [tuple(rows)], lambda rows: [list(row) for row in rows]])
def test_masks_survive_at_any_depth_of_lists(wrap):
    rows = [np.ma.masked_equal(row, -999) for row in ([1, 2, 3], [2, 4, -999], [3, 6, 9])]
    assert torchlr.complete(wrap(rows), 1).predict(1, 2).item() == pytest.approx(6)


@pytest.mark.parametrize("ridge", ["auto", 0.1, 0])
@pytest.mark.parametrize("size", [63, 5000])
def test_unused_rows_and_columns_do_not_change_the_fit(rng, ridge, size):
    M = holed(rng, low_rank(rng, 60, 55, 3) + 0.1 * normal(rng, 60, 55), 1500)
    (i, j), rows, cols = np.nonzero(~np.isnan(M)), *(np.sort(rng.choice(size, n, replace=False)) for n in M.shape)
    alone = torchlr.complete(M, 3, ridge=ridge)
    with pytest.warns(torchlr.RecoveryWarning, match=r"falls on [\d,]+ (rows|columns) \(\d"):
        fit = torchlr.complete(sp.coo_array((M[i, j], (rows[i], cols[j])), (size, size)), 3, ridge=ridge)
    assert fit.shape == (size, size) and fit.status == torchlr.Status.UNOBSERVED
    assert error(fit.predict(rows[:, None], cols), alone.matrix()) < 1e-3
    assert abs(fit.iterations - alone.iterations) <= 2 and fit.noise == pytest.approx(float(alone.noise), rel=1e-3)


@pytest.mark.parametrize("seed", [2**62, 2**64, 10**30])
def test_any_seed_serves(rng, seed):
    X = low_rank(rng, 12, 9, 2)
    M = holed(rng, X + 0.01 * normal(rng, 12, 9), 90)
    assert error(torchlr.complete(M, 2, seed=seed, ridge=0, method="gauss_newton").matrix(), X) < 0.05
    assert torchlr.crb(~np.isnan(M), X, method="stochastic", tol=0.2, seed=seed).value.isfinite()


def test_real_parts_of_complex_measurements_give_a_complex_matrix(rng):
    X, A = low_rank(rng, 7, 5, 1, is_complex=True), normal(rng, 300, 35, is_complex=True)
    operator = pylops.Real(300) @ pylops.MatrixMult(A, dtype=complex)
    y = (A @ X.ravel()).real
    assert error(torchlr.recover(operator, y, 1, shape=(7, 5)).matrix(), X) < 1e-8
    assert torchlr.recover(operator, y + 0.1 * normal(rng, 300), 1, shape=(7, 5)).noise == pytest.approx(0.1, rel=0.15)
    with pytest.raises(ValueError, match="linear over the reals only"):
        torchlr.recover(operator, y, 1, shape=(7, 5), structure="hankel")


def test_a_whitener_has_its_own_keyword_and_an_operator_as_covariance_is_warned_of(rng):
    A, variance = normal(rng, 80, 35), rng.uniform(0.01, 1, 80)
    y, root = A @ low_rank(rng, 7, 5, 1).ravel() + normal(rng, 80) * variance**0.5, np.diag(variance**-0.5)

    def solve(**noise):
        return torchlr.recover(A, y, 1, shape=(7, 5), tol=1e-10, **noise).matrix()

    for whitener in (root, sp.csr_array(root), aslinearoperator(root)):
        assert error(solve(whitener=whitener), solve(variance=variance)) < 1e-7
    with pytest.warns(torchlr.RecoveryWarning, match="whitener="):
        assert error(solve(covariance=aslinearoperator(root)), solve(variance=variance)) < 1e-7


@pytest.mark.parametrize(("name", "value"), [("ridge", 5.0), ("ridge", "auto"), ("rank", 3), ("method", "adls")])
def test_a_checkpoint_belongs_to_the_settings_of_its_answer(rng, tmp_path, name, value):
    M, path = holed(rng, low_rank(rng, 12, 9, 2), 90), tmp_path / "state.tlr"
    settings = {"rank": 2, "ridge": 0.1, "max_iter": 3, "tol": 0, "checkpoint": path}
    torchlr.complete(M, **settings)
    written = path.read_bytes()
    with pytest.raises(ValueError, match=f"another {name}"):
        torchlr.complete(M, **settings | {name: value})
    assert path.read_bytes() == written
    assert torchlr.complete(M, **settings | {"max_iter": 5}).iterations == 5


def test_the_unrolled_gradient_by_a_start_of_exactly_the_rank(rng):
    X, direction = torch.tensor(low_rank(rng, 8, 6, 2)), torch.tensor(normal(rng, 8, 6))
    M = holed(rng, low_rank(rng, 8, 6, 2), 40)

    def value(init):
        fit = torchlr.complete(M, 2, ridge=0.1, init=init, max_iter=2, tol=0, gradient="unrolled")
        return fit.matrix().square().sum()

    start = X.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(value(start), start)
    expected = (value(X + 1e-6 * direction) - value(X - 1e-6 * direction)) / 2e-6
    assert float((gradient * direction).sum()) == pytest.approx(float(expected), rel=1e-5)
