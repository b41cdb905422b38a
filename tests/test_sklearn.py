"""The imputer keeps scikit-learn's conventions, and fills new rows from the fit alone."""

import numpy as np
import pandas as pd
import pytest
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from torchlr.sklearn import LowRankImputer

RNG = np.random.default_rng(0)
SCORES = RNG.normal(size=(150, 2))
X = SCORES @ RNG.normal(size=(2, 10)) + 0.01 * RNG.normal(size=(150, 10))
HOLES = RNG.random(X.shape) < 0.2
HOLED = np.where(HOLES, np.nan, X)


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning", "ignore::sklearn.exceptions.SkipTestWarning")
def test_the_conventions_of_an_estimator():
    assert "failed" not in {check["status"] for check in check_estimator(LowRankImputer(), on_fail="raise")}


def test_new_rows_are_filled_each_by_itself():
    imputer = LowRankImputer().fit(HOLED[:100])
    filled = imputer.transform(HOLED[100:])
    np.testing.assert_array_equal(filled[~HOLES[100:]], X[100:][~HOLES[100:]])
    np.testing.assert_allclose(filled, X[100:], atol=0.1)
    np.testing.assert_allclose(imputer.transform(HOLED[100:105]), filled[:5], atol=1e-6)


def test_it_beats_column_means_in_a_cross_validated_pipeline():
    ours, means = (
        cross_val_score(make_pipeline(imputer, LinearRegression()), HOLED, SCORES[:, 0], cv=3).mean()
        for imputer in (LowRankImputer(2), SimpleImputer())
    )
    assert ours > 0.999 > 0.99 > means


def test_limits_bind_the_fills_and_not_the_data():
    high = np.linspace(0.5, 1, 10)
    free = LowRankImputer(2).fit_transform(HOLED)
    limited = LowRankImputer(2, min_value=0, max_value=high).fit_transform(HOLED)
    np.testing.assert_allclose(limited, np.where(HOLES, free.clip(0, high), X))
    with pytest.raises(ValueError, match="less than max_value"):
        LowRankImputer(min_value=1, max_value=1).fit(HOLED)
    with pytest.raises(ValueError, match="each of the 10 columns"):
        LowRankImputer(min_value=[0, 1]).fit(HOLED)


def test_frames_come_out_with_their_labels():
    frame = pd.DataFrame({"a": [1, 2, 3, 4], "b": [2, 4, None, 8], "c": [3, -9, 9, 12]}, list("wxyz"), dtype="Int64")
    filled = LowRankImputer(1, missing_values=-9).set_output(transform="pandas").fit_transform(frame)
    pd.testing.assert_frame_equal(
        filled, pd.DataFrame(np.outer([1.0, 2, 3, 4], [1, 2, 3]), frame.index, frame.columns), atol=1e-2
    )


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
def test_an_empty_column_is_kept_and_an_empty_row_gets_the_mean():
    imputer = LowRankImputer(min_value=[*[-np.inf] * 10, 1]).fit(np.c_[HOLED + 50, np.full(150, np.nan)])
    np.testing.assert_allclose(imputer.transform(np.full((1, 11), np.nan)), [[*(X + 50).mean(0), 1]], atol=0.5)
