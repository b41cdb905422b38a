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


def test_a_series_is_filled_only_on_its_own_times(tmp_path):
    series = FRAME["a"].asfreq("D")
    torchlr.recover_signal(series, 2).save(tmp_path / "fit.tlr")
    fit = torchlr.load(tmp_path / "fit.tlr")
    pd.testing.assert_series_equal(fit.fill(series), pd.Series(WAVES[0], series.index, name="a"))
    with pytest.raises(ValueError, match="2024-03-01 00:00:00 is not one of the fit's times"):
        fit.fill(series.shift(freq="D"))
