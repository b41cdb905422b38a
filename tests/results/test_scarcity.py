"""Fits on very few measurements are flagged unless they are known to be right."""

import numpy as np
import pytest
from draws import holed, low_rank, normal

import torchlr


def test_an_inexact_fit_on_few_samples_is_flagged(rng, put):
    X = low_rank(rng, 40, 30, 3)
    with pytest.warns(torchlr.RecoveryWarning, match=r"only 1\.\d\d measurements.*local minimum"):
        fit = torchlr.complete(put(holed(rng, X + 0.1 * normal(rng, 40, 30), 280)), 3)
    assert fit.status & torchlr.Status.UNDERDETERMINED


def test_a_long_table_is_not(rng, put):
    M = low_rank(rng, 150, 4, 3) + 0.1 * normal(rng, 150, 4)
    M[np.arange(60), rng.integers(4, size=60)] = np.nan
    assert torchlr.complete(put(M), 3).status == 0


def test_an_exact_fit_that_leaves_a_row_and_a_column_open_is_flagged(rng, put):
    X = np.outer(rng.uniform(1, 2, 8), rng.uniform(1, 2, 7))
    seen = np.isin(np.subtract.outer(np.arange(8), np.arange(7)), (0, 1))
    seen[6:, :], seen[:, 6] = False, False
    seen[6, 5] = seen[7, 6] = seen[0, 3] = seen[4, 0] = True  # row 7 and column 6 meet only each other
    with pytest.warns(torchlr.RecoveryWarning, match=r"underdetermined in 1 (row \(7\)|column \(6\))"):
        fit = torchlr.complete(put(np.where(seen, X, np.nan)), 1)
    assert fit.status & torchlr.Status.UNDERDETERMINED
