"""Columns of categories, text and booleans are filled with their own values, in frames, files and the imputer."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import torchlr
from torchlr.cli import main
from torchlr.sklearn import LowRankImputer

RNG = np.random.default_rng(0)
GROUP = RNG.integers(0, 3, 150)
TRUTH = pd.DataFrame(
    {
        "colour": pd.Categorical.from_codes(GROUP, ["red", "green", "blue"], ordered=True),
        "size": np.array([1.0, 5, 2])[GROUP] + 0.1 * RNG.normal(size=150),
        "shape": pd.array(np.array(["box", "none", "disc"])[GROUP], "string"),
        "heavy": pd.array(GROUP == 2, "boolean"),
        "price": np.array([30.0, 10, 80])[GROUP] + RNG.normal(size=150),
    }
)
HOLES = RNG.integers(0, 8, (150, 1)) == np.arange(5)
HOLED = TRUTH.mask(HOLES)


def assert_is_filled(filled, truth=TRUTH):
    pd.testing.assert_frame_equal(filled, truth, rtol=0.45)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_frame_is_filled_in_its_own_dtypes(library, tmp_path):
    given, wanted = (pl.from_pandas(frame) if library == "polars" else frame for frame in (HOLED, TRUTH))
    torchlr.complete(given).save(tmp_path / "fit.tlr")
    fit = torchlr.load(tmp_path / "fit.tlr")
    for filled in (fit.fill(given), fit.fold_in(rows=given).fill(given)):
        assert list(filled.dtypes) == list(wanted.dtypes)
        assert_is_filled(*(x.to_pandas() if library == "polars" else x for x in (filled, wanted)))


def test_a_mask_covers_a_category_and_an_interval_leaves_it_open():
    fit = torchlr.complete(TRUTH.assign(size=TRUTH["size"].mask(HOLES[:, 1], 999)), mask=~HOLES)
    assert_is_filled(fit.fill(HOLED[["price", "colour", "size"]]), TRUTH[["price", "colour", "size"]])
    low, _ = fit.fill_interval(HOLED)
    assert low["size"].notna().all() and low["colour"].equals(HOLED["colour"])


def test_names_are_left_out_with_a_warning():
    named = HOLED.assign(name=[None, *(f"part {k}" for k in range(149))])
    with pytest.warns(torchlr.RecoveryWarning, match=r"\['name'\] hold text that seldom repeats"):
        filled = torchlr.complete(named).fill(named)
    assert filled["name"].equals(named["name"])
    assert_is_filled(filled.drop(columns="name"))


def test_the_imputer_fills_categories_and_keeps_new_ones():
    imputer = LowRankImputer().fit(HOLED[:100])
    new = HOLED[100:].astype({"shape": object})
    new.loc[149, "shape"] = "star"
    array = imputer.transform(new)
    assert array[:, 2].tolist() == [*TRUTH["shape"][100:149], "star"]
    assert_is_filled(imputer.set_output(transform="pandas").transform(HOLED[100:]), TRUTH[100:])
    assert LowRankImputer().fit_transform(HOLED.to_numpy())[:, 0].tolist() == TRUTH["colour"].tolist()


@pytest.mark.parametrize("kind", [pd.DataFrame, np.array, list])
def test_the_imputer_takes_any_hole_among_objects(kind):
    filled = LowRankImputer(1).fit_transform(kind([[1, 2, 3], [2, pd.NA, 6], [None, 6, 9], [4, 8, 12]]))
    np.testing.assert_allclose(filled, np.outer([1, 2, 3, 4], [1, 2, 3]), atol=0.05)


def test_a_file_is_filled_with_its_categories(tmp_path):
    HOLED.to_csv(tmp_path / "in.csv", index=False)
    TRUTH.to_csv(tmp_path / "truth.csv", index=False)
    assert main(["complete", str(tmp_path / "in.csv"), "-o", str(tmp_path / "out.csv"), "--holdout", "0.1"]) == 0
    assert_is_filled(pd.read_csv(tmp_path / "out.csv"), pd.read_csv(tmp_path / "truth.csv"))
