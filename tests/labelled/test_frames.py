"""Frames and DataArrays give the fit of their numbers, and lend it their labels."""

import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import torchlr
from torchlr.cli import main

nan = np.nan
X = np.outer([1.0, 2, 3, 4], [1, 2, 5])
HOLED = np.where([[0, 0, 0], [0, 0, 1], [0, 1, 0], [0, 0, 0]], nan, X)
FRAME = pd.DataFrame(HOLED, pd.Index([30, 10, 20, 0], name="shop"), ["a", "b", "c"])
LONG = FRAME.reset_index().melt("shop", var_name="good", value_name="sold")
COLUMNS = ("shop", "good", "sold")
TABLES = {
    "pandas": FRAME,
    "nullable": FRAME.astype("Int64"),
    "arrow": FRAME.astype({"a": "int32[pyarrow]", "b": "int64[pyarrow]", "c": "float32[pyarrow]"}),
    "objects": FRAME.assign(b=[Decimal(2), Decimal(4), None, Decimal(8)]),
    "xarray": xr.DataArray(FRAME, attrs={"unit": "kg"}, name="sold"),
    "polars": pl.from_pandas(FRAME.astype("Int64")),
}


def exact(M, **options):
    return torchlr.complete(M, 1, ridge=0, **options)


@pytest.mark.parametrize("kind", TABLES)
def test_every_container_gives_the_same_fit(kind):
    fit = exact(TABLES[kind])
    np.testing.assert_allclose(fit.matrix(), X, atol=1e-5)
    assert fit.predict(2, col_labels="b") == pytest.approx(6, abs=1e-5)
    assert fit.row_labels.tolist() == ([0, 1, 2, 3] if kind == "polars" else [30, 10, 20, 0])


@pytest.mark.parametrize("library", [pd, pl])
def test_a_text_column_is_named(library):
    with pytest.warns(torchlr.RecoveryWarning, match="'town'"):
        exact(library.DataFrame({"town": ["x", "y"], "a": [1, 2], "b": [2, 4]}))


def test_labels_have_keywords_of_their_own_and_are_saved(tmp_path, capsys):
    exact(FRAME).save(tmp_path / "fit.tlr")
    fit = torchlr.load(tmp_path / "fit.tlr")
    np.testing.assert_allclose(fit.predict(0, [0, 2]), [1, 5], atol=1e-5)
    np.testing.assert_allclose(
        fit.predict(row_labels=[[0], [10]], col_labels=["a", "c"]), [[4, 20], [2, 10]], atol=1e-5
    )
    with pytest.raises(ValueError, match="row_labels: the fit has no row 1, only those such as 30"):
        fit.predict(row_labels=1, col_labels="a")
    with pytest.raises(TypeError, match="either rows, which are positions, or row_labels"):
        fit.predict(0, 0, row_labels=0)
    assert main(["predict", str(tmp_path / "fit.tlr"), "--at", "20", "b"]) == 0
    assert float(capsys.readouterr().out.split(",")[-1]) == pytest.approx(6, abs=1e-5)


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-01", periods=4),
        pd.date_range("2024-01-01", periods=4, freq="h", tz="Asia/Tokyo"),
        pd.period_range("2024-01", periods=4, freq="M"),
        pd.MultiIndex.from_product([["x", "y"], [1, 2]]),
        pd.Index([0.5, 1, nan, 2]),
    ],
    ids=lambda index: str(index.dtype),
)
def test_any_index_finds_its_rows(index):
    fit = exact(FRAME.set_axis(index))
    np.testing.assert_allclose(fit.predict(row_labels=index, cols=0), X[:, 0], atol=1e-5)
    assert fit.predict(row_labels=index[3], cols=0) == pytest.approx(4, abs=1e-5)


@pytest.mark.parametrize(
    ("data", "triplets"),
    [
        (LONG, COLUMNS),
        (LONG, True),
        (pl.from_pandas(LONG), COLUMNS),
        (LONG.set_index(["shop", "good"])["sold"], None),
        (LONG.astype({"shop": str, "good": "category"}), None),
        (LONG.set_axis(["userId", "item", "rating"], axis=1).assign(timestamp=7).iloc[:, ::-1], None),
    ],
)
def test_a_long_frame_needs_one_call(data, triplets):
    fit = exact(data, triplets=triplets)
    assert fit.shape == (4, 3)
    np.testing.assert_allclose(
        fit.predict(row_labels=FRAME.index.values[:, None], col_labels=list("abc")), X, atol=1e-5
    )


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
def test_a_long_frame_keeps_zeros_and_repeats_with_their_variances():
    frame = pd.DataFrame({"user": [7, 7, 7, 7], "item": [1, 1, 1, 2], "value": [nan, 0, 3, 4], "var": [9, 1, 2, 1]})
    np.testing.assert_allclose(exact(frame, variance=frame["var"]).matrix(), [[1, 4]], atol=1e-3)
    assert torchlr.complete(frame, 3, ridge=1, triplets=False).shape == (4, 4)
    with pytest.raises(ValueError, match="no label in its column 'user' on row 1"):
        exact(frame.assign(user=["x", None, "x", "x"]))
    with pytest.raises(ValueError, match="one column 'stars'"):
        exact(frame, triplets=("user", "item", "stars"))


def test_a_mask_and_new_rows_are_matched_by_label():
    fit = exact(FRAME.fillna(-99), mask=FRAME.notna().iloc[::-1, ::-1])
    np.testing.assert_allclose(fit.matrix(), X, atol=1e-5)
    new = fit.fold_in(rows=pd.DataFrame({"c": [50], "a": [None]}, ["new"], dtype="Int64"))
    assert new.predict(row_labels="new", col_labels="b") == pytest.approx(20, abs=1e-4)
    with pytest.raises(ValueError, match="no column 'd'"):
        fit.fold_in(rows=pd.DataFrame({"d": [1]}))
    new = exact(LONG, triplets=COLUMNS).fold_in(cols=pd.DataFrame({"shop": [10], "good": ["z"], "sold": [14]}))
    assert new.predict(row_labels=30, col_labels="z") == pytest.approx(7, abs=1e-4)


def test_plain_arrays_import_none_of_the_libraries():
    script = (
        "import sys, torchlr; torchlr.complete([[1., 2]], 1); print({'pandas', 'polars', 'xarray'} & {*sys.modules})"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.parametrize("kind", TABLES)
def test_fill_returns_what_it_was_given(kind):
    table = TABLES[kind]
    fit = torchlr.complete(table, 1)
    for filled in (fit.fill(table), *fit.fill_interval(table)):
        assert type(filled) is type(table)
        np.testing.assert_allclose(np.asarray(filled).astype(float), X, atol=0.02)
        if kind == "xarray":
            xr.testing.assert_identical(filled.where(table.notnull()), table)
        elif kind == "polars":
            assert filled.schema == {"a": pl.Int64, "b": pl.Float64, "c": pl.Float64}
        else:
            assert filled.index.identical(table.index) and filled.columns.identical(table.columns)
            pd.testing.assert_series_equal(filled["a"], table["a"])
    assert np.isnan(FRAME.values).sum() == 2


def test_fill_matches_a_part_by_its_labels():
    filled = exact(FRAME).fill(FRAME.loc[[20, 10], ["c", "b"]].astype("Int64"))
    assert filled.round(3).to_dict("list") == {"c": [15, 10], "b": [6, 4]}
    assert set(map(str, filled.dtypes)) == {"Float64"}
    with pytest.raises(ValueError, match="data: the fit has no row 11"):
        exact(FRAME).fill(FRAME.rename(index={10: 11}))


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_a_long_frame_is_filled_line_by_line(convert):
    fit = torchlr.complete(convert(LONG), 1, triplets=COLUMNS)
    for filled in (fit.fill(convert(LONG)), *fit.fill_interval(convert(LONG))):
        assert list(filled["shop"]) == list(LONG["shop"])
        np.testing.assert_allclose(filled["sold"], X.T.ravel(), atol=0.02)


@pytest.mark.parametrize(
    "exclude",
    [FRAME[::-1], FRAME.notna(), LONG, LONG.dropna()[["good", "shop"]]],
    ids=["table", "mask", "long", "pairs"],
)
def test_top_and_interval_take_labels(exclude):
    fit = torchlr.complete(LONG, 1, triplets=COLUMNS)
    values, columns = fit.top(row_labels=[20, 10], k=1, exclude=exclude)
    assert fit.col_labels[columns.numpy()].tolist() == [["b"], ["c"]]
    low, high = fit.interval(row_labels=20, col_labels="b")
    assert low <= values[0, 0] <= high


def test_features_are_matched_by_label_and_add_their_rows(rng):
    scores = pd.DataFrame(rng.normal(size=(30, 1)), [f"u{k}" for k in range(30)])
    table = scores @ rng.normal(size=(1, 10))
    long = (table + 0.01 * rng.normal(size=table.shape)).drop("u4").stack()
    fit = torchlr.complete(long, 1, row_features=scores[::-1])
    assert fit.row_labels[-1] == "u4"
    by_position = torchlr.complete(
        long.unstack().reindex(fit.row_labels).values, 1, row_features=scores.loc[fit.row_labels].values
    )
    np.testing.assert_allclose(fit.matrix(), by_position.matrix(), atol=0.01)
    assert np.corrcoef(fit.predict(row_labels="u4", col_labels=range(10)), table.loc["u4"])[0, 1] > 0.999
    keyed = torchlr.complete(
        pl.from_pandas(long.rename_axis(["user", "item"]).reset_index(name="value")),
        1,
        row_features=pl.DataFrame({"score": scores[0].values, "user": list(scores.index)}),
    )
    np.testing.assert_allclose(keyed.matrix(), fit.matrix(), atol=1e-8)


def test_a_default_index_follows_its_rows_through_a_shuffle():
    frame = FRAME.reset_index(drop=True)
    shuffled = frame.iloc[[2, 0, 3, 1]]
    np.testing.assert_allclose(exact(shuffled).fill(frame), X, atol=1e-5)
    np.testing.assert_allclose(exact(frame).fill(shuffled), X[[2, 0, 3, 1]], atol=1e-5)
    np.testing.assert_allclose(exact(FRAME).fill(frame), X, atol=1e-5)
