"""The kinds of record that a few modes in white noise do not describe: seasons, scales, shifts, counts and clocks."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchlr

pytestmark = pytest.mark.filterwarnings("error")


def rms(errors):
    return float(np.sqrt(np.mean(np.abs(np.asarray(errors)) ** 2)))


def test_a_rough_season_is_filled_and_forecast(rng):
    pattern = 10 * rng.standard_normal(30)
    truth = np.tile(pattern, 6) + 0.05 * np.arange(180)
    x = truth[:150] + 0.1 * rng.standard_normal(150)
    x[70:82] = np.nan
    fit = torchlr.recover_signal(x, 2)
    assert rms((fit.fill(x) - truth[:150])[70:82]) < 0.15 and rms(fit.forecast(30).numpy() - truth[150:]) < 0.2


def test_a_season_that_changes_its_shape_is_followed(rng):
    truth = (5 * rng.standard_normal(7) + rng.standard_normal((31, 7)).cumsum(0)).ravel()
    future = torchlr.recover_signal(truth[:-7] + 0.1 * rng.standard_normal(210), 2).forecast(7).numpy()
    assert rms(future - truth[-14:-7]) < 0.4  # the best forecast of a seasonal random walk is its last season


def test_a_product_of_growth_and_season_is_modelled_by_its_logarithm(rng, tmp_path):
    t = np.arange(132)
    truth = np.exp(0.03 * t + 0.4 * np.sin(t * np.pi / 6) + 0.1 * rng.standard_normal(132))
    x = torch.tensor(np.where(t % 9 == 4, np.nan, truth)[:120], requires_grad=True)
    fit = torchlr.recover_signal(x)
    future, (low, high) = fit.forecast(12), (end.detach().numpy() for end in fit.forecast_interval(12))
    assert rms(np.log(future.detach().numpy() / truth[120:])) < 0.15
    assert np.mean((low < truth[120:]) & (truth[120:] < high)) > 0.8
    low, high = (end.detach()[4::9] for end in fit.fill_interval(x))
    np.testing.assert_allclose(high / low, np.exp(0.4), rtol=0.1)  # while the values grow thirtyfold

    (slope,) = torch.autograd.grad(future[0], x)
    assert float(slope @ x.detach().nan_to_num(0)) == pytest.approx(float(future[0].detach()))  # a unit passes through
    fit.save(tmp_path / "fit")
    assert torch.equal(torchlr.load(tmp_path / "fit").forecast(12), future.detach())


def test_a_level_shift_is_kept_and_may_happen_again(rng):
    x = rng.standard_normal(120) + 12 * (np.arange(120) >= 90)
    fit = torchlr.recover_signal(x, 1)
    low, high = fit.forecast_interval(60)
    assert (fit.forecast(60) - x[90:].mean()).abs().max() < 0.5
    assert high[0] - low[0] < 7 and high[-1] - low[-1] > 20


@pytest.mark.parametrize("lasting", [1, 2, 9])
def test_a_flat_price_that_has_changed_stays_at_its_new_level(lasting):
    x = np.r_[np.full(30, 4.5), np.full(lasting, 6.0), np.nan, np.nan]
    fit = torchlr.recover_signal(x)
    later = np.r_[fit.fill(x)[-2:], fit.forecast(20)]
    assert np.abs(later - 6).max() < 0.01


def test_a_first_price_is_not_run_back_into_a_gap_before_it():
    x = np.r_[np.nan, np.nan, 6.0, 6.0, np.full(30, 4.5)]
    assert np.abs(torchlr.recover_signal(x).fill(x)[:2] - 6).max() < 0.01


def test_intermittent_demand_is_forecast_near_its_mean(rng):
    x = (rng.random((6, 60)) < 0.25) * rng.integers(1, 20, (6, 60)).astype(float)
    future = torchlr.recover_signal(x).forecast(12).numpy()
    assert (future >= 0).all() and np.abs(future / x.mean(1, keepdims=True) - 1).max() < 0.5


def test_a_trend_that_has_ended_is_not_continued(rng):
    x = np.minimum(np.arange(120), 85) + 0.1 * rng.standard_normal(120).cumsum()
    assert (torchlr.recover_signal(x, 2).forecast(12) - x[-1]).abs().max() < 1


def load(hours, rng):
    return 30 * np.exp(-(((hours.hour.to_numpy() - 19) / 2) ** 2)), rng.standard_normal(len(hours))


@pytest.mark.parametrize(
    ("start", "days"), [("2023-03-15", 14), ("2023-10-18", 14), ("2023-03-14", 13)], ids=["forward", "back", "to come"]
)
def test_a_daily_pattern_follows_the_local_clock(start, days, rng, tmp_path):
    hours = pd.date_range(start, periods=24 * days, freq="h", tz="Europe/Paris")
    truth, noise = load(hours, rng)
    torchlr.recover_signal(pd.Series(truth + noise, hours)[:-48], 3).save(tmp_path / "fit")
    assert rms(torchlr.load(tmp_path / "fit").forecast(48).numpy() - truth[-48:]) < 0.6


@pytest.mark.parametrize("library", ["polars", "xarray"])
def test_other_containers_bring_their_clock_too(library, rng):
    module, hours = pytest.importorskip(library), pd.date_range("2023-03-03", periods=288, freq="h", tz="US/Eastern")
    truth, noise = load(hours, rng)
    values, known = (truth + noise)[:-48], hours[:-48]
    if library == "polars":
        times = module.Series(known.tz_convert(None).to_numpy()).dt.replace_time_zone("UTC")
        x = module.DataFrame({"time": times.dt.convert_time_zone("US/Eastern"), "load": values})
    else:
        x = module.DataArray(values, coords={"time": known}, dims="time")
    assert rms(torchlr.recover_signal(x, 3).forecast(48).numpy() - truth[-48:]) < 0.6


@pytest.mark.parametrize("start", ["2023-03-05", "2023-02-28"], ids=["past", "to come"])
def test_a_tide_ignores_the_clock(start, rng):
    hours, t = pd.date_range(start, periods=660, freq="h", tz="Europe/London"), np.arange(660)
    tide = np.cos(2 * np.pi * t / 12.42) + 0.3 * np.cos(2 * np.pi * t / 12)
    x = pd.Series(5 + tide + 0.05 * rng.standard_normal(660), hours)
    assert rms(torchlr.recover_signal(x[:600]).forecast(60).numpy() - 5 - tide[600:]) < 0.05


def test_max_iter_and_the_progress_bar_reach_the_search_for_a_model(rng, capsys):
    x = rng.standard_normal(100).cumsum() + rng.standard_normal(100)
    hasty, whole = (torchlr.recover_signal(x, 1, tol=0, max_iter=steps, progress=True) for steps in (1, 30))
    capsys.readouterr()
    assert 0 < (hasty.forecast(3) - whole.forecast(3)).abs().max() < 2
    assert "series" in capsys.readouterr().err
