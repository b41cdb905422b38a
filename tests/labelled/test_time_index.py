"""With a time index, time runs down the rows and absent dates are gaps."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import torchlr

WAVES = np.cos(np.arange(60) * np.array([[0.3], [0.5], [0.7]]))
KEPT = np.delete(np.arange(60), [7, 20, 21, 22])
FRAME = pd.DataFrame(WAVES.T, pd.date_range("2024-01-01", periods=60, name="day"), list("abc")).iloc[KEPT]
DATED = {
    "pandas": FRAME,
    "shuffled": FRAME.sample(frac=1, random_state=0),
    "date column": FRAME.reset_index(),
    "polars": pl.from_pandas(FRAME.reset_index()).cast({"day": pl.Date}),
    "xarray": xr.DataArray(FRAME),
    "dates across": FRAME.T,
}


@pytest.mark.parametrize("kind", DATED)
def test_time_runs_along_the_dates(kind):
    fit = torchlr.recover_signal(DATED[kind], 2)
    np.testing.assert_allclose(fit.signal, WAVES, atol=1e-8)
    assert fit.metadata["names"] == ["a", "b", "c"]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2020-01-31", periods=60, freq="ME"),
        pd.date_range("2024-03-01", periods=60, tz="Europe/Oslo"),
        pd.date_range("2024-03-30", periods=60, freq="h", tz="Europe/Oslo"),
        pd.period_range("2000Q1", periods=60, freq="Q"),
        pd.timedelta_range(0, periods=60, freq="250ns"),
        pd.Index(pd.date_range("2024-01-01", periods=60, freq="W").date),
    ],
    ids=["months", "local days", "local hours", "quarters", "durations", "date objects"],
)
def test_absent_times_are_gaps(index):
    fit = torchlr.recover_signal(pd.Series(WAVES[0], index).iloc[KEPT], 2)
    np.testing.assert_allclose(fit.signal, WAVES[0], atol=1e-8)


def test_an_index_of_working_days_has_no_gaps():
    fit = torchlr.recover_signal(pd.Series(WAVES[0], pd.bdate_range("2024-01-01", periods=60)), 2)
    np.testing.assert_allclose(fit.signal, WAVES[0], atol=1e-8)


def test_a_variance_follows_its_rows():
    spoiled, variance = FRAME.copy(), FRAME["a"] * 0 + 1
    spoiled.iloc[30], variance.iloc[30] = 2.0, 1e12
    np.testing.assert_allclose(torchlr.recover_signal(spoiled, 2, variance=variance).signal, WAVES, atol=1e-5)


def test_uneven_times_are_taken_as_given_with_a_warning():
    index = FRAME.index[:1].append(pd.date_range("2024-01-01", periods=59))
    with pytest.warns(torchlr.RecoveryWarning, match="2024-01-01 00:00:00 is repeated"):
        fit = torchlr.recover_signal(pd.Series(WAVES[0], index), 2)
    np.testing.assert_allclose(fit.signal, WAVES[0], atol=1e-8)


@pytest.mark.filterwarnings("ignore:(?!x looks)")
@pytest.mark.parametrize("x", [FRAME.reset_index(drop=True)[:5], WAVES.T[:15]], ids=["frame", "array"])
def test_without_dates_a_tall_table_is_read_across_with_a_warning(x):
    with pytest.warns(torchlr.RecoveryWarning, match=f"transposed: it is read as {len(x)} series of 3 samples"):
        assert torchlr.recover_signal(x, 1).signal.shape == x.shape


@pytest.mark.parametrize("kind", DATED)
def test_fill_returns_the_dates_that_it_was_given(kind):
    def dated(frame):
        return {
            "shuffled": frame[::-1],
            "date column": frame.reset_index(),
            "polars": pl.from_pandas(frame.reset_index()),
            "xarray": xr.DataArray(frame),
            "dates across": frame.T,
        }.get(kind, frame)

    fit = torchlr.recover_signal(DATED[kind], 2)
    wanted = FRAME.asfreq("D").iloc[15:25][["c", "a"]]
    truth = dated(pd.DataFrame(WAVES[[2, 0], 15:25].T, wanted.index, wanted.columns))
    for filled in (fit.fill(dated(wanted)), *fit.fill_interval(dated(wanted))):
        assert type(filled) is type(truth)
        pd.testing.assert_frame_equal(*(x.to_pandas() if kind in ("polars", "xarray") else x for x in (filled, truth)))


def test_a_series_is_filled_only_on_its_own_steps(tmp_path):
    series = FRAME["a"].asfreq("D")
    torchlr.recover_signal(series, 2).save(tmp_path / "fit.tlr")
    fit = torchlr.load(tmp_path / "fit.tlr")
    pd.testing.assert_series_equal(fit.fill(series), pd.Series(WAVES[0], series.index, name="a"))
    with pytest.raises(ValueError, match="2023-12-31 00:00:00 is not one of the fit's times"):
        fit.fill(series.shift(-1, freq="D"))


def on_days(*days):
    months = pd.date_range("2021-01-01", periods=40, freq="MS")
    return pd.DatetimeIndex([month.replace(day=min(day, month.days_in_month)) for month in months for day in days])


CALENDARS = {
    "working days": pd.bdate_range("2024-01-03", periods=90),
    "Sunday to Thursday": pd.bdate_range("2024-01-03", periods=90, freq="C", weekmask="Sun Mon Tue Wed Thu"),
    "three days a week": pd.bdate_range("2024-01-03", periods=90, freq="C", weekmask="Mon Wed Fri"),
    "working hours": pd.date_range("2024-01-03 11:00", periods=200, freq="bh"),
    "dekads": on_days(10, 20, 31)[1:],
    "twice a month": on_days(1, 16),
    "the 15th and the 30th": on_days(15, 30),
    "every 16th day of the year": pd.DatetimeIndex(
        [day for year in range(2015, 2021) for day in pd.date_range(str(year), periods=23, freq="16D")]
    ),
    "audio": pd.Timestamp("2024") + pd.to_timedelta(np.rint(np.arange(900) * 1e9 / 48000), "ns"),
    "radio": pd.Timestamp("2024") + pd.to_timedelta(np.arange(90) * 25, "ns"),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_times_that_keep_to_a_calendar_are_one_step_apart(calendar):
    truth = pd.Series(np.cos(0.3 * np.arange(len(CALENDARS[calendar]))), CALENDARS[calendar])
    given = truth[:-9].drop(truth.index[[7, 30, 31]])
    fit = torchlr.recover_signal(given, 2)
    np.testing.assert_allclose(fit.signal, truth[:-9], atol=1e-8)
    np.testing.assert_allclose(fit.fill(given.reindex(truth.index)), truth, atol=1e-8)


def test_days_that_are_absent_by_chance_are_gaps(rng):
    days = pd.date_range("2024", periods=30)
    for _ in range(20):
        seen = np.r_[True, rng.random(28) < 0.7, True]
        assert len(torchlr.recover_signal(pd.Series(1.0, days[seen]), 1).signal) == 30


def test_a_mistyped_year_is_refused():
    days = pd.date_range("2024", periods=60).insert(9, pd.Timestamp("2204-01-10")).delete(10)
    with pytest.raises(ValueError, match="the time 2204-01-10 00:00:00 lies 65,693 steps from the others"):
        torchlr.recover_signal(pd.Series(1.0, days))


@pytest.mark.parametrize("times", [pd.date_range("2024", periods=30, freq="MS"), 5 + np.arange(30)])
@pytest.mark.parametrize("form", ["pandas", "polars", "indexed", "named otherwise"])
def test_a_long_frame_is_many_series(times, form):
    truth = np.cos(np.outer([0.3, 0.5], np.arange(30)))
    whole = pd.DataFrame({"unique_id": np.repeat(["a", "b"], 30), "ds": np.tile(times, 2), "y": truth.ravel()})
    asked = whole.assign(y=whole["y"].mask((whole.index % 30 > 24) | (whole.index % 30 == 9)))

    def shaped(frame):
        if form == "named otherwise":
            return frame.set_axis(["ticker", "time", "close"], axis=1)
        if form == "indexed":
            return frame.set_index(["unique_id", "ds"])["y"]
        return pl.from_pandas(frame) if form == "polars" else frame

    given = asked.dropna().drop([30, 31])
    fit = torchlr.recover_signal(shaped(given), 2, variance=np.ones(len(given)))
    np.testing.assert_allclose(fit.signal, truth[:, :25], atol=1e-8)
    filled = fit.fill(shaped(asked[:29:-1]))
    assert type(filled) is type(shaped(asked))
    np.testing.assert_allclose(np.array(filled).reshape(30, -1)[:, -1].astype(float), truth[1, ::-1], atol=1e-8)
    with pytest.raises(ValueError, match="row 46 repeats a time of the series 'a'"):
        torchlr.recover_signal(shaped(pd.concat([given, given[:1]])))
