"""Small completions end in the right minimum, or are restarted, or are flagged."""

import numpy as np
import pytest
import torch
from draws import array, error, normal

import torchlr
from torchlr import RecoveryWarning, Status
from torchlr.solvers import start


def batch(rng, put, problems, shape, rank, share, is_complex=False):
    """The true factors, and noisy data with holes, in single precision."""
    left, right = (normal(rng, problems, *s, is_complex=is_complex) for s in ((shape[0], rank), (rank, shape[1])))
    data = left @ right + 0.1 * normal(rng, problems, *shape, is_complex=is_complex)
    data[rng.random(data.shape) > share] = np.nan
    return (put(part.astype(np.complex64 if is_complex else np.float32)) for part in (left, right, data))


def errors(fit, X):
    return (fit.matrix() - X).norm(dim=(1, 2))


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
@pytest.mark.parametrize("ridge", ["auto", 0.1, 0.0])
@pytest.mark.parametrize(("shape", "rank", "share"), [((16, 14), 2, 0.65), ((32, 30), 3, 0.5)])
def test_no_problem_of_a_batch_misses(rng, put, is_complex, ridge, shape, rank, share):
    left, right, data = batch(rng, put, 80, shape, rank, share, is_complex)
    best = errors(torchlr.complete(data, rank, ridge=ridge, init=(left, right), method="als"), left @ right)
    for method in "auto", "als":
        assert (errors(torchlr.complete(data, rank, ridge=ridge, method=method), left @ right) < 2 * best).all()


@pytest.mark.parametrize("ridge", ["auto", 0.1])
def test_only_the_problem_in_a_wrong_minimum_is_restarted(rng, put, monkeypatch, ridge):
    left, right, data = batch(rng, put, 3, (24, 22), 1, 1.0)
    left, right = left.sign() * (1 + left.abs() / 4), right.sign() * (1 + right.abs() / 4)
    seen = torch.zeros_like(data, dtype=torch.bool)
    seen[:, :12, :11] = seen[:, 12:, 11:] = seen[:, 0, 11] = seen[:, 13, 2] = True  # two blocks, barely joined
    data = torch.where(seen, left @ right + 0.05 * put(normal(rng, *data.shape)).float(), torch.nan)

    def flipped(problem):
        factors = left.clone(), right.mT.clone()
        factors[0][1, 12:] *= -1
        factors[1][1, 11:] *= -1
        return tuple(factor / problem.scale.sqrt()[:, None, None] for factor in factors)

    monkeypatch.setattr(start, "spectral", flipped)
    X = left @ right
    plain = torchlr.complete(data, 1, ridge=ridge, tol=0, max_iter=20)
    assert (errors(plain, X) > 0.5 * X.norm(dim=(1, 2))).tolist() == [False, True, False]
    fit = torchlr.complete(data, 1, ridge=ridge)
    assert (errors(fit, X) < 0.1 * X.norm(dim=(1, 2))).all() and fit.converged.all()


def test_a_row_that_runs_away_is_flagged(rng, put):
    left, right = 1 + rng.random((12, 1)), 1 + rng.random((1, 10))
    right[0, 0] = 1e-3
    data = left @ right + 0.01 * normal(rng, 12, 10)
    data[4], data[4, 0] = np.nan, 0.3  # the row's one entry is all noise
    with pytest.warns(RecoveryWarning, match=r"1 row \(4\), whose values have run far beyond"):
        assert torchlr.complete(put(data), 1, ridge=0.0).status & Status.UNDERDETERMINED
    assert torchlr.complete(put(data), 1, ridge=0.1).converged


def test_an_exact_fit_may_go_far_beyond_the_data(put):
    fit = torchlr.complete(put(np.array([[1, 100], [100, np.nan]])), 1, ridge=0.0)
    assert fit.converged and fit.matrix()[1, 1].item() == pytest.approx(1e4)


@pytest.mark.parametrize(("ridge", "weakest"), [("auto", 1e-3), (0.0, 1e-3), (0.0, 1e-7)])
def test_the_starts_ridges_leave_a_weak_column_alive(rng, put, ridge, weakest):
    X = (normal(rng, 8, 14, 2) * [1, weakest]) @ normal(rng, 8, 2, 11)
    assert error(torchlr.complete(put(X), 2, ridge=ridge).matrix(), X) < 1e-2 * weakest


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
def test_an_unobserved_row_forgets_its_warm_start(rng, put):
    left, right, data = batch(rng, put, 1, (12, 10), 2, 1.0)
    data[0, 3] = torch.nan
    assert not array(torchlr.complete(data, 2, ridge=0.0, init=(left, right)).matrix())[0, 3].any()
