"""Under the default loss, gross outliers are flagged and named, and clean data are not."""

import warnings

import numpy as np
import pytest
import torch
from draws import holed, low_rank, normal

import torchlr
from torchlr import RecoveryWarning, Status
from torchlr.core import memory
from torchlr.robust import check as outliers


def flagged(solve, *arguments, **options):
    """Which problems have the flag, and the warning's words."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RecoveryWarning)
        fit = solve(*arguments, **options)
    words = [str(warning.message) for warning in caught if "gross outlier" in str(warning.message)]
    flags = fit.status & Status.OUTLIERS != 0
    assert len(words) == flags.any() and fit.outliers is None
    return flags, "".join(words)


@pytest.mark.parametrize("share, low, high", [(0.01, -30, 30), (0.25, -30, 30), (0.25, 0, 30), (0.02, -3, 3)])
def test_scattered_outliers(rng, put, share, low, high):
    M = holed(rng, low_rank(rng, 100, 80, 2) + 0.1 * normal(rng, 100, 80), 3000)
    M += (rng.random(M.shape) < share) * rng.uniform(low, high, M.shape)
    flag, words = flagged(torchlr.complete, put(M), 2, max_iter=30)
    assert flag and 'loss="robust"' in words


@pytest.mark.parametrize("rank, ridge, value", [(3, "auto", -999), (3, 0, -999), ("auto", "auto", -999), (4, 0.1, 50)])
def test_a_swallowed_cell_is_named(rng, put, rank, ridge, value):
    M = holed(rng, 20 + normal(rng, 60, 2) @ normal(rng, 2, 20) + 0.1 * normal(rng, 60, 20), 1020)
    M[5, 7] = value
    flag, words = flagged(torchlr.complete, put(M), rank, ridge=ridge, max_iter=60)
    assert flag and "(entry (5, 7) is" in words


def test_entries_are_named_by_the_callers_numbers(rng):
    rows, cols = np.indices((30, 20)).reshape(2, -1)
    values = (low_rank(rng, 30, 20, 1) + 0.01 * normal(rng, 30, 20)).ravel()
    values[47] += 2
    M = torch.sparse_coo_tensor(np.stack([100 * rows, 7 * cols]), values, (3000, 140), check_invariants=True)
    assert "(entry (200, 49) is" in flagged(torchlr.complete, M, 1)[1]


@pytest.mark.parametrize("place, rank", [(77, 2), (0, 3)])
def test_a_spike_in_a_series_is_named(rng, put, place, rank):
    x = np.cos(0.3 * np.arange(200)) + 0.01 * normal(rng, 200)
    x[10:20], x[place] = np.nan, 100
    assert f"(sample {place} is" in flagged(torchlr.recover_signal, put(x), rank)[1]


def test_only_the_spoiled_problem_of_a_batch_is_flagged(rng, put, is_complex):
    A = normal(rng, 120, 30, is_complex=is_complex)
    y = np.stack([A @ low_rank(rng, 6, 5, 1, is_complex).ravel() + 0.1 * normal(rng, 120) for _ in range(3)])
    y[1, 17] += 50
    flags, words = flagged(torchlr.recover, put(A), put(y), 1, shape=(6, 5))
    assert flags.tolist() == [False, True, False] and "(measurement 17 is" in words


@pytest.mark.parametrize(
    "n1, n2, rank, seen, noise, options",
    [
        (16, 16, 2, 0.6, 0.1, {"ridge": 0.1}),
        (16, 16, 2, 0.6, 0.0, {"ridge": 0, "max_iter": 4, "tol": 0}),
        (8, 6, 1, 0.9, 0.1, {}),
        (30, 20, 1, 0.5, 0.001, {}),
    ],
)
def test_clean_gaussian_problems_are_not_flagged(rng, put, n1, n2, rank, seen, noise, options):
    M = normal(rng, 250, n1, rank) @ normal(rng, 250, rank, n2) + noise * normal(rng, 250, n1, n2)
    assert not flagged(torchlr.complete, put(np.where(rng.random(M.shape) < seen, M, np.nan)), rank, **options)[0].any()


def test_a_mode_that_is_left_out_is_no_outlier(rng, put):
    times = np.arange(400)
    x = np.cos(0.3 * times) + 2 * 0.9**times * np.cos(2 * times) + 0.001 * normal(rng, 400)
    assert not flagged(torchlr.recover_signal, put(x), 2)[0]


@pytest.mark.parametrize("share", [0.03, 0.4])
def test_the_ones_of_a_binary_table_are_no_outliers(rng, put, share):
    assert not flagged(torchlr.complete, put((rng.random((80, 40)) < share).astype(float)), 2, max_iter=30)[0]


def test_ratings_that_tie_up_to_rounding_are_not_flagged(shared_data):
    data = np.load(shared_data / "flixster.npz")
    index = np.stack([data["rows"], data["cols"]])
    M = torch.sparse_coo_tensor(index, data["values"], (3000, 3000), check_invariants=True)
    assert not flagged(torchlr.complete, M)[0]


@pytest.mark.parametrize("name", ["iris", "wine", "breast_cancer", "digits"])
def test_ordinary_tables_are_not_flagged(rng, put, name):
    X = getattr(pytest.importorskip("sklearn.datasets"), f"load_{name}")().data[:600]
    assert not flagged(torchlr.complete, put(holed(rng, X, int(0.8 * X.size))), 3, max_iter=20)[0]


@pytest.mark.parametrize("shape", [(300,), (60, 40)])
def test_a_wild_value_whose_stated_variance_allows_for_it_is_no_outlier(rng, put, shape):
    clean = np.cos(0.3 * np.arange(300)) if len(shape) == 1 else low_rank(rng, *shape, 2)
    y, variance = clean + 0.1 * normal(rng, *shape), np.ones(shape)
    y.flat[100], variance.flat[100] = 1e6, 1e12
    solve = torchlr.recover_signal if len(shape) == 1 else torchlr.complete
    assert not flagged(solve, put(y), 2, variance=put(variance))[0]
    variance.flat[100] = 1e6
    assert flagged(solve, put(y), 2, variance=put(variance))[0]


@pytest.mark.parametrize("error, looks", [(3e-4, False), (0.3, True)])
def test_what_the_tolerance_leaves_in_a_large_exact_fit_gets_no_close_look(rng, monkeypatch, error, looks):
    monkeypatch.setattr(outliers, "_LARGE", 5000)
    looked, outlying = [], outliers._outlying
    monkeypatch.setattr(outliers, "_outlying", lambda *arguments: looked.append(True) or outlying(*arguments))
    M = low_rank(rng, 100, 80, 2)
    M[3, 4] += error
    assert flagged(torchlr.complete, M, 2, ridge=0)[0] == looks and bool(looked) == looks


@pytest.mark.parametrize("deviations, looks", [(0, False), (10, True)])
def test_a_large_unfinished_fit_gets_a_close_look_only_for_a_value_far_from_the_rest(
    rng, monkeypatch, deviations, looks
):
    monkeypatch.setattr(outliers, "_LARGE", 5000)
    looked, outlying = [], outliers._outlying
    monkeypatch.setattr(outliers, "_outlying", lambda *arguments: looked.append(True) or outlying(*arguments))
    M = holed(rng, low_rank(rng, 900, 800, 5), 40_000)
    M[3, np.isfinite(M[3]).argmax()] += deviations * np.nanstd(M)
    with pytest.warns(RecoveryWarning):
        fit = torchlr.complete(M, 5, max_iter=3)
    assert fit.status & Status.MAX_ITER and bool(looked) == looks


def test_a_fit_is_kept_where_the_close_look_would_not_fit_in_memory(rng, monkeypatch):
    M = low_rank(rng, 100, 80, 2) + 0.01 * normal(rng, 100, 80)
    M[3, 4] += 30
    with pytest.warns(RecoveryWarning, match="gross outlier"):
        checked = torchlr.complete(M, 2, ridge=0)
    monkeypatch.setattr(memory, "_UNCHECKED", 8 * M.nbytes)
    monkeypatch.setattr(memory, "_limits", lambda device: [memory._Limit("the device has", 9 * M.nbytes, 0)])
    with pytest.warns(RecoveryWarning, match="too little memory to look for outliers"):
        fit = torchlr.complete(M, 2, ridge=0)
    torch.testing.assert_close(fit.matrix(), checked.matrix())


@pytest.mark.parametrize("noise", [0, 0.01, 0.1])
def test_one_outlier_does_not_hide_behind_what_it_spills_into_its_row_and_column(rng, put, noise):
    M = normal(rng, 8, 100, 2) @ normal(rng, 8, 2, 80) + noise * normal(rng, 8, 100, 80)
    M[:, 3, 4] += 30
    assert flagged(torchlr.complete, put(M), 2, ridge=0)[0].sum() >= 6
