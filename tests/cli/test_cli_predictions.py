"""Intervals, limits, features, outliers, channels and grids at the command line."""

import numpy as np
import pandas as pd
import pytest
import running

import torchlr
from torchlr.cli import main

run = running.run

RNG = np.random.default_rng(0)
SCORES, LOADINGS = RNG.normal(size=(40, 2)), RNG.normal(size=(2, 20))
X = pd.DataFrame(SCORES @ LOADINGS, [f"r{i}" for i in range(40)], [f"c{j}" for j in range(20)]).rename_axis("user")
SEEN = RNG.random(X.shape) < 0.7
TABLE = (X + 0.05 * RNG.normal(size=X.shape)).where(SEEN).round(6)
LONG = TABLE.rename_axis(columns="item").stack().dropna().rename("rating")
WAVE = 3 * np.cos(np.arange(170) / 2)
SERIES = pd.Series(WAVE[:150] + 0.05 * RNG.normal(size=150), pd.date_range("2024-01-01", periods=150), name="x").round(
    6
)
SERIES.iloc[60:70] = np.nan


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("table.csv"), LONG.to_csv("long.csv"), SERIES.to_csv("series.csv")


def read(path):
    return pd.read_csv(path, index_col=0)


def test_a_table_is_written_with_intervals_and_within_limits(run):
    run("complete table.csv -r 2 --interval --min-value 0 -o out.csv -o out.npz -o fit.tlr")
    out = read("out.csv")
    filled, low, high = out[X.columns].values, out.filter(like="_low").values, out.filter(like="_high").values
    np.testing.assert_allclose(filled, np.where(SEEN, TABLE, X.clip(0)), atol=0.15)
    np.testing.assert_array_equal(filled[SEEN], TABLE.values[SEEN])
    np.testing.assert_allclose(np.load("out.npz")["high"], high)
    assert low[~SEEN].min() == filled[~SEEN].min() == 0
    assert np.median((high - low)[~SEEN & (X.values > 1)]) == pytest.approx(2 * 1.96 * 0.05, rel=0.25)

    i, j = np.argwhere(~SEEN & (X.values < -1))[0]
    assert run(f"predict fit.tlr --at r{i} c{j} --json")["values"] == [0]
    entry = run(f"predict fit.tlr --at r{i} c{j} --interval 0.9999 --min-value=-inf --json")
    assert entry["low"][0] < X.iloc[i, j] < entry["high"][0] < -0.5


def test_top_lists_the_best_columns_that_a_row_has_not_had(run):
    run("complete long.csv -r 2 -o fit.tlr")
    best = run("predict fit.tlr --top 2 --row r5 --exclude table.csv --json")
    assert (best["rows"], best["columns"]) == (["r5", "r5"], X.loc["r5"][~SEEN[5]].nlargest(2).index.tolist())
    assert len(run("predict fit.tlr --top 99 --exclude long.csv --json")["values"]) == (~SEEN).sum()


def test_offsets_add_columns_to_a_rank(run):
    (TABLE + 50 + np.arange(40)[:, None] + np.arange(20)).to_csv("offset.csv")
    summary = run("complete offset.csv -r 2 --offsets --json")
    assert (summary["rank"], summary["noise"]) == (4, pytest.approx(0.05, rel=0.3))


def test_a_row_with_only_features_is_predicted(run, tmp_path):
    LONG.drop("r7").to_csv("long.csv")
    features = pd.DataFrame(SCORES, X.index, ["p", "q"]).assign(kind=["big", "small"] * 20)[::-1]
    features.to_csv("users.csv")
    run("complete long.csv -r 2 --row-features users.csv -o out.csv")
    np.testing.assert_allclose(read("out.csv").loc["r7", X.columns], X.loc["r7"], atol=0.3)
    features.drop("r3").to_csv("users.csv")
    assert "users.csv has no row 'r3'" in run("complete long.csv --row-features users.csv", 2)
    features.assign(p=features["p"].mask(features.index == "r38")).to_csv("users.csv")
    assert "line 3, column 'p': a feature may not be missing" in run("complete long.csv --row-features users.csv", 2)


def test_the_outliers_of_a_table_are_listed_marked_and_replaced(run, tmp_path):
    spoiled = TABLE.copy()
    spoiled.loc["r3", "c4"] = -999
    spoiled.to_csv("table.csv")
    assert "r3, c4: -999, where the fit has" in run("complete table.csv -r 2 --robust -o kept.csv --plot fit.svg")
    worst = run("complete table.csv -r 2 --replace-outliers -o out.csv --json")["outliers"][0]
    assert (worst["row"], worst["column"], read("kept.csv").loc["r3", "c4"]) == ("r3", "c4", -999)
    np.testing.assert_allclose(read("out.csv"), X, atol=0.3)
    assert "outlier" in (tmp_path / "fit.svg").read_text()


def test_the_outliers_of_a_series_are_listed_marked_and_replaced(run, tmp_path):
    SERIES.mask(SERIES.index == "2024-04-01", 50).to_csv("series.csv")
    worst = run("signal series.csv -r 2 --replace-outliers -o out.csv --plot fit.svg --json")["outliers"][0]
    assert (worst["series"], worst["time"], worst["value"]) == ("x", "2024-04-01", 50)
    np.testing.assert_allclose(read("out.csv")["x"], WAVE[:150], atol=0.2)
    assert "outlier" in (tmp_path / "fit.svg").read_text()


def test_the_outliers_among_measurements_keep_their_numbers(run):
    A = np.random.default_rng(1).normal(size=(120, 20))
    y = A @ X.values[:4, :5].ravel() + 0.01 * np.random.default_rng(2).normal(size=120)
    y[3], y[9] = np.nan, 500
    np.savez("a.npz", A=A, y=y)
    assert run("recover a.npz a.npz --shape 4 5 -r 2 --robust --json")["outliers"][0]["index"] == 9


def test_a_forecast_is_scored_and_written_with_its_interval(run):
    summary = run("signal series.csv -r 2 --forecast 20 --interval --holdout 0.1 -o out.csv -o fit.tlr --json")
    assert summary["forecast"]["count"] == 20
    assert 0.03 < summary["forecast"]["rmse"] < 0.1 < summary["forecast"]["baseline_rmse"]
    out = read("out.csv")
    unseen = np.r_[60:70, 150:170]
    assert list(out) == ["x", "x_low", "x_high"]
    assert ((out["x_low"] < WAVE) & (out["x_high"] > WAVE)).iloc[unseen].all()
    np.testing.assert_allclose((out["x_high"] - out["x_low"]).iloc[unseen], 2 * 1.96 * 0.05, rtol=0.3)
    run("predict fit.tlr --forecast 20 --interval -o again.csv")
    pd.testing.assert_frame_equal(read("again.csv"), out[150:])


def test_channels_share_their_modes(run):
    truth = np.stack([WAVE, 100 * np.sin(np.arange(170) / 2)], 1)
    frame = pd.DataFrame(truth[:150], SERIES.index, ["a", "b"])
    frame.iloc[3:, 1] = np.nan
    frame.to_csv("two.csv")
    summary = run("signal two.csv --channels --forecast 20 -o out.csv --plot fit.png --json")
    assert (summary["channels"], summary["modes"][0]["amplitude"]) == (["a", "b"], pytest.approx([3, 100]))
    np.testing.assert_allclose(read("out.csv"), truth, atol=1e-5)
    assert "max ampl." in run("signal two.csv --channels -r 2")


def test_an_array_is_a_signal_of_several_dimensions(run):
    truth = np.exp(2j * np.pi * (0.1 * np.arange(12)[:, None] + 0.3 * np.arange(15)))
    np.save("grid.npy", np.where(np.random.default_rng(1).random(truth.shape) < 0.5, truth, np.nan))
    summary = run("signal grid.npy --ndim 2 -o out.npy -o fit.tlr --holdout 0.1 --plot fit.png --json")
    assert (summary["shape"], summary["modes"][0]["frequency"]) == ([12, 15], pytest.approx([0.1, 0.3]))
    assert summary["holdout"]["rmse"] < 1e-6
    run("predict fit.tlr -o again.npy")
    np.testing.assert_allclose([np.load("out.npy"), np.load("again.npy")], [truth, truth], atol=1e-6)
    # One damped mode has three complex parameters, which share the noise of the samples seen.
    seen = summary["observed"]
    assert run("crb grid.npy fit.tlr --variance 1 --json")["rmse"] == pytest.approx((3 / seen) ** 0.5, rel=0.3)
    assert "frequency 1" in run("signal grid.npy --ndim 2 -r 1")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("complete table.csv --min-value 1 --max-value 0", "must be less than"),
        ("complete table.csv --interval -o out.npy", "no room for --interval"),
        ("complete table.csv --col-features cube.npy", "a line for each of the 20 columns"),
        ("signal series.csv --ndim 2", "needs an array file"),
        ("signal cube.npy --ndim 3 -o out.csv", "write .npy"),
        ("signal cube.npy --ndim 3 --forecast 2", "needs --ndim 1"),
        ("signal cube.npy --ndim 3 --min-value 0", "need real data"),
        ("predict fit.tlr --row r1", "go with --top"),
    ],
)
def test_flags_that_cannot_be_met_are_refused_before_the_solve(run, monkeypatch, line, message):
    np.save("cube.npy", np.ones((4, 4, 4), complex))
    monkeypatch.setattr(torchlr, "complete", None)
    monkeypatch.setattr(torchlr, "recover_signal", None)
    assert message in run(line, 2)


def test_a_plain_fit_warns_of_an_outlier_by_its_labels(capsys):
    spoiled = TABLE.copy()
    spoiled.loc["r3", "c4"] = -999
    spoiled.to_csv("table.csv")
    assert main(["complete", "table.csv", "-r", "2"]) == 0
    warning = capsys.readouterr().err
    assert "entry (r3, c4)" in warning and "pass --robust" in warning


def test_a_long_file_is_forecast_in_its_own_layout_to_every_output(run):
    days = pd.bdate_range("2024-01-02", periods=43)
    truth = np.cos(np.outer([0.3, 0.5], np.arange(43)))
    whole = pd.DataFrame(
        {"unique_id": np.repeat(["a", "b"], 43), "ds": np.tile(days.astype(str), 2), "y": truth.ravel()}
    )
    whole[whole.index % 43 < 40].drop([5, 50]).to_csv("long.csv", index=False)
    run("signal long.csv --forecast 3 -o filled.csv -o fit.tlr")
    pd.testing.assert_frame_equal(pd.read_csv("filled.csv"), whole, atol=1e-6)
    run("predict fit.tlr --forecast 3 --interval -o a.csv -o b.csv")
    for name in ("a.csv", "b.csv"):
        written = pd.read_csv(name).drop(columns=["y_low", "y_high"])
        pd.testing.assert_frame_equal(written, whole[whole.index % 43 >= 40].reset_index(drop=True), atol=1e-6)
