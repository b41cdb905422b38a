"""Each warning names its own cause, and a fold-in reports on itself."""

import numpy as np
import pytest
from draws import error, holed, low_rank, normal

import torchlr
from torchlr.core import storage


def warnings_of(call, *arguments, **options):
    with pytest.warns(torchlr.RecoveryWarning) as caught:
        call(*arguments, **options)
    return " ".join(str(warning.message) for warning in caught)


def test_rows_and_columns_are_counted_and_listed(rng):
    M = low_rank(rng, 20, 15, 2)
    M[[3, 7]], M[:, 4], M[9, 1:] = np.nan, np.nan, np.nan
    text = warnings_of(torchlr.complete, M, 2, ridge=0)
    assert "2 rows (3, 7)" in text and "1 column (4)" in text
    assert "underdetermined in 1 row (9)" in text and "ALE" not in text


def test_too_few_measurements_are_counted(rng):
    assert "it has 10, and rank 2 needs 14" in warnings_of(
        torchlr.recover, normal(rng, 10, 20), [1] * 10, 2, shape=(5, 4)
    )


def test_aliasing_and_ales_gaps_are_told_apart():
    x = np.cos(0.3 * np.arange(41))
    x[1::2] = np.nan
    aliased, ale = (warnings_of(torchlr.recover_signal, x, 2, method=method) for method in ("auto", "ale"))
    assert "aliased" in aliased and "ALE" not in aliased and "ALE" in ale and "aliased" not in ale
    assert all("20 unobserved samples (1, 3, 5, 7, 9, ...)" in text for text in (aliased, ale))


def test_a_fold_in_has_its_own_noise_and_iterations(rng):
    X = low_rank(rng, 140, 50, 2)
    fit = torchlr.complete(holed(rng, X[:100] + 0.01 * normal(rng, 100, 50), 3000), 2)
    new = fit.fold_in(rows=X[100:] + 0.5 * normal(rng, 40, 50))
    assert new.noise == pytest.approx(0.5, rel=0.1) and new.iterations == 1 and new.history.tolist() == [new.residual]


def test_a_fit_saved_without_the_optional_members_folds_in_by_least_squares(rng, tmp_path):
    X = low_rank(rng, 30, 20, 2)
    torchlr.complete(X[:25], 2).save(tmp_path / "fit.tlr")
    arrays, meta = storage.read(tmp_path / "fit.tlr")
    storage.write(tmp_path / "fit.tlr", {name: part for name, part in arrays.items() if "/" not in name}, meta)
    assert error(torchlr.load(tmp_path / "fit.tlr").fold_in(rows=holed(rng, X[25:], 70)).matrix(), X[25:]) < 1e-8
