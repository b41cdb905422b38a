"""Fills, error bars and each row's largest entries."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from draws import array, error, holed, low_rank, normal

import torchlr


def every(X):
    return np.arange(X.shape[0])[:, None], np.arange(X.shape[1])


@pytest.mark.parametrize("shared", [False, True], ids=["own covariances", "shared covariances"])
def test_stderr_meets_the_bound_where_data_are_plentiful(rng, put, shared, is_complex, monkeypatch):
    monkeypatch.setattr("torchlr.model.priors.learned.LearnedPrior.keeps_row_covariances", lambda *_: not shared)
    X = 20 * low_rank(rng, 150, 110, 2, is_complex)
    M = holed(rng, X + normal(rng, *X.shape, is_complex=is_complex), 11000)
    entries = rng.integers(110, size=(2, 200))
    bound = torchlr.crb(~np.isnan(M), X, 2, entries=tuple(entries)).pointwise.sqrt()
    ratios = array(torchlr.complete(put(M), 2).stderr(*entries)) / array(bound)
    assert abs(np.median(ratios) - 1) < 0.03 and np.quantile(abs(ratios - 1), 0.9) < 0.1


@pytest.mark.parametrize("rank", [2, "auto"])
@pytest.mark.parametrize(("shape", "share", "noise"), [((40, 20), 0.7, 0.05), ((100, 80), 0.2, 0.5)])
def test_intervals_hold_their_share_of_hidden_values(rng, shape, share, noise, rank, is_complex):
    held = []
    for _ in range(6):
        Y = low_rank(rng, *shape, 2, is_complex) + noise * normal(rng, *shape, is_complex=is_complex)
        M = holed(rng, Y, int(share * Y.size))
        low, high = torchlr.complete(M, rank).fill_interval(M)
        assert np.array_equal(low[~np.isnan(M)], M[~np.isnan(M)]) and np.array_equal(
            high[~np.isnan(M)], M[~np.isnan(M)]
        )
        held += [
            ((part(low) <= part(Y)) & (part(Y) <= part(high)))[np.isnan(M)].mean()
            for part in (np.real, np.imag)[: 1 + is_complex]
        ]
    assert 0.93 <= np.mean(held) <= 0.97


def test_error_bars_survive_saving_fold_in_and_unused_rows(rng, tmp_path):
    X = low_rank(rng, 80, 30, 2) + 5
    M = np.full((400, 30), np.nan)
    M[::5] = holed(rng, X + 0.1 * normal(rng, 80, 30), 1500)
    with pytest.warns(torchlr.RecoveryWarning, match="unobserved"):
        torchlr.complete(sp.coo_array((M[~np.isnan(M)], np.nonzero(~np.isnan(M))), M.shape)).save(tmp_path / "fit.tlr")
    fit, compact = torchlr.load(tmp_path / "fit.tlr"), torchlr.complete(M[::5])
    assert error(fit.stderr(*every(M))[::5], compact.stderr(*every(X))) < 1e-3
    assert error(fit.stderr(1, np.arange(30)), X.std(0)) < 0.15  # all that is known of an unseen row
    new = fit.fold_in(rows=M[:50:5])
    assert error(new.matrix(), compact.matrix()[:10]) < 2e-3
    assert error(new.stderr(*every(X[:10])), compact.stderr(*every(X[:10]))) < 0.05


@pytest.mark.parametrize("form", [np.asarray, torch.tensor, np.ma.masked_invalid, "sparse"])
def test_fill_keeps_what_was_observed_and_the_kind_of_container(rng, form):
    X = low_rank(rng, 20, 15, 2)
    M = holed(rng, X + 0.01 * normal(rng, 20, 15), 220)
    seen = ~np.isnan(M)
    data = sp.coo_array((M[seen], seen.nonzero()), M.shape) if form == "sparse" else form(M)
    filled = torchlr.complete(data).fill(data)
    assert isinstance(filled, torch.Tensor if form is torch.tensor else np.ndarray)
    assert np.array_equal(array(filled)[seen], M[seen]) and error(filled, X) < 0.02 and np.isnan(M).any()


@pytest.mark.parametrize("form", [None, "dense", "mask", "scipy", "torch"])
def test_top_agrees_with_sorting_the_matrix(rng, form, monkeypatch):
    monkeypatch.setattr("torchlr.results.prediction._BLOCK", 100)
    M = np.stack([holed(rng, low_rank(rng, 20, 15, 2), 200) for _ in range(2)])
    fit, rows, seen = torchlr.complete(M, 2), np.array([[3, 19], [0, 3], [7, 8]]), ~np.isnan(M)
    exclude = {"dense": M, "mask": seen, "scipy": sp.csr_array(seen[0]), "torch": torch.tensor(seen).to_sparse()}.get(
        form
    )
    scores = np.where(seen[0] if form == "scipy" else seen & bool(form), -np.inf, array(fit.matrix()))[:, rows]
    values, columns = map(array, fit.top(rows, 6, exclude))
    assert np.allclose(values, -np.sort(-scores)[..., :6])
    assert np.array_equal(columns, np.where(np.isinf(values), -1, np.argsort(-scores)[..., :6]))


def test_what_cannot_be_given_is_refused_by_name(rng):
    M = holed(rng, low_rank(rng, 20, 15, 2) + 0.1 * normal(rng, 20, 15), 220)
    fit = torchlr.complete(M, 2)
    for call, message in (
        (lambda: torchlr.complete(M, 2, ridge=0.1).stderr(0, 0), "torchlr.crb"),
        (lambda: torchlr.complete(M, 2, variance=1 + rng.random(M.shape)).interval(0, 0), "variance for each entry"),
        (lambda: fit.interval(0, 0, level=95), "between 0 and 1"),
        (lambda: fit.stderr(20, 0), "out of range"),
        (lambda: fit.top([20]), "out of range"),
        (lambda: fit.top([0], exclude=M[:5]), "exclude has shape"),
        (lambda: fit.fill(M[:5]), "fold_in"),
        (lambda: fit.fold_in(rows=M[:2], features=np.ones((2, 3))), "had none"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
