"""Fills, forecasts and their intervals, for series that are more than their modes."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.linalg import toeplitz
from scipy.signal import lfilter

import torchlr
from torchlr import RecoveryWarning

pytestmark = pytest.mark.filterwarnings("error")
T = np.arange(300)


def rms(errors):
    return float(np.sqrt(np.mean(np.abs(np.asarray(errors)) ** 2)))


def autoregression(rng, pole, *shape):
    """Stationary, with innovations of unit variance in each real part; complex if the pole is."""
    shocks = rng.standard_normal((*shape[:-1], shape[-1] + 100, 2)) @ [1, 1j if isinstance(pole, complex) else 0]
    return lfilter([1], [1, -pole], shocks)[..., 100:]


def holds(interval, truth):
    low, high = (np.asarray(end).real for end in interval)
    return (low <= truth.real) & (truth.real <= high)


def test_a_random_walk_is_filled_as_well_as_by_a_straight_line(rng):
    walk = 100 + rng.standard_normal(300).cumsum()
    x = np.where(T % 10 == 5, np.nan, walk)
    filled = torchlr.recover_signal(x, "auto").fill(x)
    assert np.array_equal(filled[T % 10 != 5], walk[T % 10 != 5])
    assert rms((filled - walk)[5::10]) < 1.05 * rms((walk[4::10] + walk[6::10]) / 2 - walk[5::10])


@pytest.mark.parametrize("pole", [0.9, 0.9 * np.exp(1j)], ids=["real", "complex"])
def test_modes_in_correlated_noise_are_filled_and_forecast_within_their_intervals(pole, rng, put):
    is_complex = isinstance(pole, complex)
    truth = 5 * (np.exp(2j * T) if is_complex else np.cos(2 * T)) + autoregression(rng, pole, 6, 300)
    hidden = rng.random((6, 280)) < 0.2
    x = put(np.where(hidden, np.nan, truth[:, :280]))
    fit = torchlr.recover_signal(x, 2 - is_complex)
    assert rms((fit.fill(x).cpu().numpy() - truth[:, :280])[hidden]) < 0.9 * (1 + is_complex) ** 0.5
    assert 0.91 < holds([end.cpu() for end in fit.fill_interval(x)], truth[:, :280])[hidden].mean() < 0.98
    assert 0.4 < holds([end.cpu() for end in fit.fill_interval(x, 0.5)], truth[:, :280])[hidden].mean() < 0.6
    low, high = (end.cpu() for end in fit.forecast_interval(20))
    assert holds((low, high), truth[:, 280:]).mean() > 0.85
    assert ((high - low).real[:, -1] > 1.3 * (high - low).real[:, 0]).all()
    torch.testing.assert_close(fit.forecast(3), fit.forecast(20)[:, :3])


def test_white_noise_leaves_the_modes_to_predict_with_intervals_that_hold(is_complex, rng):
    clean = np.exp((0.4j - 0.004) * T) if is_complex else np.exp(-0.004 * T) * np.cos(0.4 * T)
    truth = clean + 0.1 * autoregression(rng, 0j if is_complex else 0, 20, 300)
    x = np.where(rng.random((20, 250)) < 0.5, np.nan, truth[:, :250])
    fit = torchlr.recover_signal(x, 2 - is_complex)
    assert ((fit.fill(x) == fit.signal.numpy()) | ~np.isnan(x)).all(1).sum() >= 18  # a test of whiteness errs at times
    assert 0.93 < holds(fit.fill_interval(x), truth[:, :250])[np.isnan(x)].mean() < 0.97
    assert 0.92 < holds(fit.forecast_interval(50), truth[:, 250:]).mean() < 0.98


@pytest.mark.parametrize("rank", ["auto", 2])
def test_a_spike_at_the_end_starts_no_runaway(rank, rng):
    x = np.r_[100 + 5 * rng.standard_normal(59), 500]
    future = torchlr.recover_signal(x, rank).forecast(12)
    assert ((future > 80) & (future < 140)).all()


@pytest.mark.parametrize("pole", [0, 0.8], ids=["white", "correlated"])
def test_growth_that_the_data_show_is_followed(pole, rng):
    clean = 50 * 1.06 ** (T[:160] - 150)
    fit = torchlr.recover_signal(clean[:150] + 0.3 * autoregression(rng, pole, 150), 1)
    with pytest.warns(RecoveryWarning, match="growing mode"):
        np.testing.assert_allclose(fit.forecast(10), clean[150:], rtol=0.06)


def test_an_offset_and_a_unit_change_no_forecast(rng):
    x = 0.05 * T[:200] + 2 * np.cos(0.52 * T[:200]) + 0.3 * rng.standard_normal(200).cumsum()
    moved = (torchlr.recover_signal(1e-6 * (x + 1000), "auto").forecast(20) * 1e6) - 1000
    torch.testing.assert_close(moved, torchlr.recover_signal(x, "auto").forecast(20), rtol=0, atol=0.01)


def test_co2_is_forecast_four_years_ahead():
    path = Path(__file__).parents[2] / "data" / "co2_weekly.csv"
    co2 = np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1]
    assert rms(torchlr.recover_signal(co2[:2056], 6).forecast(228).numpy() - co2[2056:]) < 2.3


def test_sunspots_stay_within_their_range(shared_data):
    sunspots = np.load(shared_data / "series.npz")["sunspots"][:248]
    assert torchlr.recover_signal(sunspots, "auto").forecast(27).abs().max() < 1.3 * sunspots.max()


def test_standard_errors_match_the_dense_sandwich(rng):
    t, seen = np.arange(1500), rng.random(1500) < 0.8
    x = np.where(seen, 5 * np.cos(0.15 * t + 1) + autoregression(rng, 0.8, 1500), np.nan)
    errors = torchlr.recover_signal(x, 2).modes().stderr
    cos, sin = np.cos(0.15 * t + 1), np.sin(0.15 * t + 1)
    inverse = np.linalg.pinv(np.c_[-10 * np.pi * t * sin, -5 * t * cos, cos, -5 * sin][seen])
    expected = (inverse @ toeplitz(0.8**t / 0.36)[np.ix_(seen, seen)] @ inverse.T).diagonal() ** 0.5
    found = torch.cat([errors.frequency, errors.damping, errors.amplitude, errors.phase])
    np.testing.assert_allclose(found, expected, rtol=0.15)


def test_a_stated_variance_keeps_bad_samples_out_of_the_fill(rng):
    truth, bad = autoregression(rng, 0.95, 300) + 5 * np.cos(T), T % 6 == 1
    x = np.where(T % 6 == 2, np.nan, truth + 30 * bad * rng.standard_normal(300))
    fit = torchlr.recover_signal(x, 2, variance=np.where(bad, 900, 0.01))
    assert rms((fit.fill(x) - truth)[2::6]) < 1.1


def test_a_robust_fit_keeps_its_outliers_out_of_the_fill(rng):
    truth = autoregression(rng, 0.7, 300) + 5 * np.cos(T)
    x = np.where(T % 30 == 2, np.nan, truth + 80 * (T % 30 == 1))
    assert rms((torchlr.recover_signal(x, 2, loss="robust").fill(x) - truth)[2::30]) < 1.5


def test_a_long_record_is_filled_as_the_true_model_would(rng):
    noise = autoregression(rng, 0.9, 34_000)
    truth = noise + 5 * np.cos(0.3 * np.arange(34_000))
    x = np.where(np.arange(34_000) % 4 == 1, np.nan, truth)
    best = rms((noise[::4] + noise[2::4]) * 0.9 / 1.81 - noise[1::4])
    assert rms((torchlr.recover_signal(x, 2).fill(x) - truth)[1::4]) < 1.005 * best


def test_the_forecast_has_the_gradient_of_a_linear_predictor(rng, device):
    x = torch.tensor(10 + 3 * np.cos(T) + autoregression(rng, 0.9, 300), device=device)
    x[rng.choice(280, 40)] = torch.nan
    x.requires_grad_()
    future = torchlr.recover_signal(x, 3).forecast(5)
    (slope,) = torch.autograd.grad(future[0], x)
    assert not slope[x.isnan()].any()
    assert float(slope.sum()) == pytest.approx(1)  # an offset passes through
    assert float((slope @ x.nan_to_num(0) - future[0]).detach()) == pytest.approx(0, abs=1e-6)
    step = 0.01 * (torch.arange(300, device=device) == 299)
    change = [torchlr.recover_signal(x.detach() + sign * step, 3).forecast(1) for sign in (1, -1)]
    assert float(slope[-1]) == pytest.approx(float(change[0] - change[1]) / 0.02, rel=0.1)


@pytest.mark.parametrize(("used", "is_complex"), [(False, False), (True, True)], ids=["fresh", "used"])
def test_a_saved_fit_predicts_the_same(used, is_complex, rng, tmp_path):
    noise = autoregression(rng, 0.9j if is_complex else 0.9, 2, 1, 120)
    x = np.cos(T[:120]) + np.concatenate([noise, 2 * noise + 0.1 * rng.standard_normal(120)], 1)
    x[1], x[:, 0, 50:60] = np.cos(T[:120]), np.nan
    given, fit = x.copy(), torchlr.recover_signal(x, 2, channels=True)
    x[:] = 0  # the fit has its own copy
    if used:
        fit.forecast(1)
    fit.save(tmp_path / "fit")
    again = torchlr.load(tmp_path / "fit")
    assert rms(again.fill(given)[0, 0, 50:60] - (np.cos(T[:120]) + noise[0, 0])[50:60]) < 0.5
    assert np.array_equal(again.fill_interval(given), fit.fill_interval(given))
    assert torch.equal(torch.stack(again.forecast_interval(4)), torch.stack(fit.forecast_interval(4)))


def test_a_channel_is_filled_from_another_that_leads_it(rng):
    source = autoregression(rng, 0.7, 303)
    truth = np.stack([1e3 * source[3:], 5 + source[:-3] + 0.1 * rng.standard_normal(300)])
    x = torch.tensor(truth)
    x[1, 100:160] = torch.nan
    fit = torchlr.recover_signal(x.requires_grad_(), "auto", channels=True)
    filled = fit.fill(x)
    assert rms((filled.detach().numpy() - truth)[1, 100:160]) < 0.15
    assert holds([end.detach() for end in fit.fill_interval(x)], truth)[1, 100:160].mean() > 0.85
    assert float(torch.autograd.grad(filled[1, 130], x)[0][0, 127]) == pytest.approx(1e-3, rel=0.1)


def test_the_gaps_of_the_foetal_ecg(shared_data):
    ecg = np.load(shared_data / "daisy.npz")["foetal_ecg"].T
    truth = (ecg - ecg.mean(1, keepdims=True)) / ecg.std(1, keepdims=True)
    hidden = np.abs(np.arange(1000) - 99.5 - 110 * np.arange(8)[:, None]) < 50
    x = np.where(hidden, np.nan, truth)
    assert rms((torchlr.recover_signal(x, "auto", channels=True).fill(x) - truth)[hidden]) < 0.25


def test_a_fit_without_samples_has_intervals_from_its_modes():
    old = torchlr.load(Path(__file__).parents[1] / "fixtures" / "format1_series.tlr")
    for end in old.forecast_interval(2):
        torch.testing.assert_close(end, old.forecast(2), rtol=0, atol=1e-5)


def test_bad_arguments_to_intervals_are_named():
    fit = torchlr.recover_signal(0.9 ** T[:30], 1)
    assert fit.forecast_interval(0)[0].shape == (0,)
    with pytest.raises(ValueError, match="level"):
        fit.forecast_interval(3, level=95)
    with pytest.raises(ValueError, match="shape"):
        fit.fill(np.ones(29))
    with pytest.raises(ValueError, match="Hankel or Toeplitz"):
        torchlr.complete(np.ones((4, 5)), 1).forecast_interval(1)
