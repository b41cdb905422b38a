"""Rows or columns that lie on a grid, and operators of the caller's own."""

import numpy as np
import pytest
import scipy.fft
import torch
from draws import array, error, holed, low_rank, normal
from scipy.ndimage import gaussian_filter

import torchlr
from torchlr import RecoveryWarning, Status
from torchlr.linalg import grids


def smooth(rng, grid, frames, rank=2, is_complex=False):
    """A matrix whose columns are smooth fields on the grid, with entries of unit size."""
    fields = gaussian_filter(normal(rng, *grid, rank, is_complex=is_complex), [2] * len(grid) + [0])
    X = fields.reshape(-1, rank) @ normal(rng, rank, frames)
    return X / np.sqrt(np.mean(abs(X) ** 2))


def gaussian(rng, m, shape, is_complex=False, **more):
    B = torch.tensor(normal(rng, m, shape[0] * shape[1], is_complex=is_complex) / np.sqrt(np.prod(shape)))
    return torchlr.LinearOperator(lambda X: B @ X.flatten(), lambda v: (v @ B.conj()).view(shape), shape, **more)


def measured(rng, A, X, noise):
    y = A.forward(torch.tensor(X))
    return y + noise * torch.tensor(normal(rng, len(y), is_complex=y.is_complex()))


@pytest.mark.parametrize("grid", [(7,), (600,), (4, 5), (3, 4, 2), (1, 6)])
def test_transforms_blurs_and_differences_are_what_they_say(rng, put, grid, is_complex):
    x = normal(rng, 2, np.prod(grid), 3, is_complex=is_complex)
    spectrum, axes = grids.transformed(put(x), grid), range(1, len(grid) + 1)
    assert error(grids.transformed(spectrum, grid, inverse=True), x) < 1e-12
    if is_complex or grid != (600,):
        expected = (scipy.fft.fftn if is_complex else scipy.fft.dctn)(x.reshape(2, *grid, 3), axes=axes, norm="ortho")
        assert error(spectrum, expected.reshape(x.shape)) < 1e-12
    assert error(grids.blurred(put(0 * x + 2), grid, 1.0), 0 * x + 2) < 1e-12
    steps = put(normal(rng, 2, np.prod(grid), len(grid), 3))
    along = (grids.differences(put(x.real), grid) * steps).sum()
    assert float(along) == pytest.approx(float((put(x.real) * grids.differences_adjoint(steps, grid)).sum()))


@pytest.mark.parametrize("grid", [(120,), (12, 10), (6, 5, 4)])
def test_a_grid_lowers_the_error_under_an_operator(rng, grid, is_complex):
    X, A = smooth(rng, grid, 9, is_complex=is_complex), gaussian(rng, 330, (120, 9), is_complex)
    y = measured(rng, A, X, 0.1)
    fit = torchlr.recover(A, y, row_grid=grid)
    assert fit.status == 0 and error(fit.matrix(), X) < 0.75 * error(torchlr.recover(A, y).matrix(), X)


@pytest.mark.parametrize("rank", [2, "auto"])
def test_a_grid_fills_columns_that_have_no_entry(rng, rank, tmp_path):
    X = smooth(rng, (14, 11), 12).T
    M = holed(rng, X + 0.05 * normal(rng, *X.shape), 700)
    M[:, 60] = np.nan
    torchlr.complete(M, rank, col_grid=(14, 11)).save(tmp_path / "fit.tlr")
    fit = torchlr.load(tmp_path / "fit.tlr")
    assert fit.status == 0 and error(fit.matrix(), X) < 0.08 and error(fit.matrix()[:, 60], X[:, 60]) < 0.3
    low, high = fit.fill_interval(M)
    assert ((low <= X) & (high >= X))[np.isnan(M)].mean() > 0.9 and (high - low).mean() < 0.5
    assert error(fit.fold_in(rows=M[:3]).matrix(), X[:3]) < 0.1
    again = torchlr.complete(M, rank, col_grid=(14, 11), init=fit)
    assert error(again.matrix(), X) < 1.2 * error(fit.matrix(), X)


def test_a_grid_that_says_nothing_costs_little(rng):
    X, A = low_rank(rng, 120, 9, 2), gaussian(rng, 700, (120, 9))
    y = measured(rng, A, X, 0.2)
    misled, plain = (torchlr.recover(A, y, row_grid=grid).matrix() for grid in ((12, 10), None))
    assert error(misled, X) < 1.01 * error(plain, X)


@pytest.mark.parametrize("options", [{}, {"row_grid": (8, 6)}, {"row_grid": (8, 6), "col_grid": 9, "rank": 2}])
def test_exact_data_are_recovered_exactly(rng, options, is_complex):
    X, A = smooth(rng, (8, 6), 9, is_complex=is_complex), gaussian(rng, 330, (48, 9), is_complex)
    fit = torchlr.recover(A, measured(rng, A, X, 0), **options)
    assert fit.rank == 2 and error(fit.matrix(), X) < 1e-8


def test_each_problem_of_a_batch_gets_its_own_stage_and_gradient(rng):
    X = np.stack([smooth(rng, (8, 7), 8), low_rank(rng, 56, 8, 1)])
    M = torch.tensor(np.stack([holed(rng, one + 0.1 * normal(rng, 56, 8), 300) for one in X])).float()
    M.requires_grad_()
    fit = torchlr.complete(M, row_grid=(8, 7))
    (gradient,) = torch.autograd.grad(fit.matrix().square().sum() / 2, M)
    for k in range(2):
        assert error(fit.matrix()[k], torchlr.complete(M[k].detach(), row_grid=(8, 7)).matrix()) < (1e-3, 0.05)[k]
        # The fit is nearly linear in the data, so this derivative along them is its own squared norm.
        along = (gradient[k] * M[k].nan_to_num()).sum() / fit.matrix()[k].square().sum()
        assert float(along.detach()) == pytest.approx(1, abs=0.1)


def test_a_grid_goes_with_variances_and_the_robust_loss(rng):
    X, deviations = smooth(rng, (12, 10), 10), np.where(rng.random((120, 10)) < 0.3, 1, 0.05)
    M = holed(rng, X + deviations * normal(rng, 120, 10), 800)
    assert error(torchlr.complete(M, row_grid=(12, 10), variance=deviations**2).matrix(), X) < 0.06
    M = holed(rng, X + 0.05 * normal(rng, 120, 10), 800)
    wrong = (rng.random(M.shape) < 0.03) & ~np.isnan(M)
    fit = torchlr.complete(M + 20 * wrong, row_grid=(12, 10), loss="robust")
    assert error(fit.matrix(), X) < 0.06 and array(fit.outliers)[wrong[~np.isnan(M)]].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"row_grid": (5, 5)}, r"row_grid=\(5, 5\) has 25 points, but X has 24 rows"),
        ({"col_grid": (1, 1, 2, 3)}, "col_grid must have one to three sizes"),
        ({"row_grid": (24, 0)}, "each size of row_grid"),
        ({"row_grid": 24, "ridge": 0.1}, 'need ridge="auto"'),
        ({"row_grid": 24, "offsets": True}, "cannot be combined"),
    ],
)
def test_a_bad_grid_is_named(rng, options, message):
    with pytest.raises(ValueError, match=message):
        torchlr.complete(low_rank(rng, 24, 6, 1), **options)


def test_the_plot_of_a_grid_shows_frames(rng):
    pytest.importorskip("matplotlib")
    M = holed(rng, smooth(rng, (8, 7), 5), 220)
    images = [axes.images[0].get_array() for axes in torchlr.complete(M, row_grid=(8, 7)).plot(M).axes if axes.images]
    assert [image.shape for image in images] == [(8, 7)] * 4


@pytest.mark.parametrize("options", [{}, {"rank": 2, "method": "gauss_newton"}, {"row_grid": (5, 4), "variance": 2.0}])
def test_a_normal_takes_the_place_of_the_two_maps_in_cg(rng, options, is_complex):
    X, plain, calls = smooth(rng, (5, 4), 9, is_complex=is_complex), gaussian(rng, 120, (20, 9), is_complex), []
    fast = torchlr.LinearOperator(
        lambda X: calls.append("forward") or plain.forward(X),
        plain.adjoint,
        plain.shape,
        normal=lambda X: calls.append("normal") or plain.normal(X),
    )
    y = measured(rng, plain, X, 0.01)
    assert error(torchlr.recover(fast, y, **options).matrix(), torchlr.recover(plain, y, **options).matrix()) < 1e-6
    assert calls.count("normal") > 2 * calls.count("forward")


def test_a_normal_that_disagrees_is_named(rng):
    A = gaussian(rng, 40, (6, 5), normal=lambda X: X)
    for call in (lambda: torchlr.recover(A, torch.ones(40).double(), 1), lambda: torchlr.check_adjoint(A)):
        with pytest.raises(ValueError, match="normal does not match"):
            call()


@pytest.mark.parametrize("kind", ["real part", "real part, given as complex", "conjugate"])
def test_an_operator_may_be_linear_over_the_reals_only(rng, kind):
    X, B, C = torch.tensor(low_rank(rng, 7, 5, 1, True)), *torch.tensor(normal(rng, 2, 70, 35, is_complex=True))
    if kind == "conjugate":
        maps = lambda X: B @ X.flatten() + C @ X.flatten().conj(), lambda v: v @ B.conj() + v.conj() @ C
    else:
        maps = lambda X: (B @ X.flatten()).real, lambda v: torch.complex(v @ B.real, -v @ B.imag)
    A = torchlr.LinearOperator(*maps, (7, 5))
    y = A.forward(X).to(X.dtype) if "complex" in kind else A.forward(X)
    assert max(error(torchlr.recover(A, y, rank).matrix(), X) for rank in (1, "auto")) < 1e-8


def test_the_rank_and_the_noise_of_a_state_are_found_from_its_expectations(rng):
    root, B = torch.tensor(normal(rng, 12, 2, is_complex=True)), torch.tensor(normal(rng, 200, 12, 12, is_complex=True))
    X, B = root @ root.mH, (B + B.mH).flatten(1)
    A = torchlr.LinearOperator(lambda X: (B.conj() @ X.flatten()).real, lambda v: (v + 0j) @ B, (12, 12))
    fit = torchlr.recover(A, A.forward(X) + 0.5 * torch.tensor(normal(rng, 200)), structure="psd")
    assert fit.rank == 2 and error(fit.matrix(), X) < 0.03 and float(fit.noise) == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize("kind", ["gaussian", "fourier", "grid"])
def test_intervals_under_an_operator_hold_their_share(rng, kind):
    held, every = [], (np.arange(60)[:, None], np.arange(14))
    for _ in range(4):
        X, A = smooth(rng, (10, 6), 14) if kind == "grid" else low_rank(rng, 60, 14, 2), gaussian(rng, 380, (60, 14))
        if kind == "fourier":
            X, A = low_rank(rng, 60, 14, 2, True), torchlr.Fourier(*np.nonzero(rng.random(X.shape) < 0.5), X.shape)
        fit = torchlr.recover(A, measured(rng, A, X, 0.2), row_grid=(10, 6) if kind == "grid" else None)
        low, high = (array(bound.real) for bound in fit.interval(*every))
        held.append(((low <= X.real) & (X.real <= high)).mean())
    assert 0.92 <= np.mean(held) <= 0.98


def test_least_squares_that_fits_the_noise_names_the_learned_prior(rng):
    X, B = low_rank(rng, 20, 12, 2), normal(rng, 150, 240) * np.repeat(np.geomspace(1, 0.003, 20), 12)
    y = B @ X.ravel() + 0.5 * normal(rng, 150)
    with pytest.warns(RecoveryWarning, match='fitting the noise.*ridge="auto"'):
        plain = torchlr.recover(B, y, 2, shape=X.shape)
    assert error(torchlr.recover(B, y, shape=X.shape).matrix(), X) < 0.7 * error(plain.matrix(), X)


def test_measurements_that_span_decades_are_no_outliers(rng):
    X = 5 + smooth(rng, (16, 12), 10, 8, True) + 0.02 * normal(rng, 192, 10)
    kept = torch.tensor(rng.random((16, 12, 10)) < 0.6)

    def adjoint(v):
        return torch.fft.ifft2(v.new_zeros(kept.shape).masked_scatter(kept, v), dim=(0, 1), norm="ortho").reshape(
            192, 10
        )

    A = torchlr.LinearOperator(
        lambda X: torch.fft.fft2(X.view(kept.shape), dim=(0, 1), norm="ortho")[kept], adjoint, (192, 10)
    )
    y = measured(rng, A, X, 0.01)
    assert not torchlr.recover(A, y, row_grid=(16, 12)).status & Status.OUTLIERS


def test_a_spike_among_mixed_measurements_is_an_outlier(rng):
    X, A = low_rank(rng, 20, 12, 2), gaussian(rng, 600, (20, 12))
    y = measured(rng, A, X, 0.01)
    y[500] += 3
    with pytest.warns(RecoveryWarning, match="measurement 500"):
        assert torchlr.recover(A, y).status & Status.OUTLIERS
