"""Fills, forecasts and intervals of channels and grids that are more than their shared modes."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import torch
from scipy.signal import lfilter

import torchlr
from torchlr import RecoveryWarning
from torchlr.cli import main

pytestmark = pytest.mark.filterwarnings("error")
DAY, DAYS = 12, 35


def rms(errors):
    return float(np.sqrt(np.mean(np.abs(np.asarray(errors)) ** 2)))


def coverage(interval, truth, where=...):
    low, high = (np.asarray(end).real for end in interval)
    return ((low <= truth.real) & (truth.real <= high))[where].mean()


def panel(rng, channels=8, days=DAYS):
    """A rough daily profile that is lower at weekends, weather that all sensors feel, and noise of deviation 0.3."""
    t = np.arange(days * DAY)
    profile = (10 + 3 * rng.standard_normal((channels, 2)) @ rng.standard_normal((2, DAY)))[:, t % DAY]
    weather = rng.uniform(0.5, 1.5, (channels, 1)) * lfilter([0.6], [1, -0.8], rng.standard_normal(len(t)))
    return profile * np.where(t // DAY % 7 < 5, 1, 0.7) + weather + 0.3 * rng.standard_normal(profile.shape)


@pytest.mark.parametrize(("kind", "most"), [("scattered", 0.5), ("days", 0.5), ("blackout", 1.1)])
def test_gaps_of_each_kind_are_filled_within_their_intervals(kind, most, rng):
    truth = panel(rng)
    hidden = {
        "scattered": rng.random(truth.shape) < 0.3,
        "days": np.repeat(rng.random((8, DAYS)) < 0.2, DAY, 1),
        "blackout": np.tile(np.repeat(rng.random(DAYS * DAY // 4) < 0.2, 4), (8, 1)),
    }[kind]
    x = np.where(hidden, np.nan, truth)
    fit = torchlr.recover_signal(x, 3, channels=True)
    assert rms((fit.fill(x) - truth)[hidden]) < most  # the weather and the noise have 1.1 together
    assert (0.85 if kind == "blackout" else 0.9) < coverage(fit.fill_interval(x), truth, hidden) < 0.99


def test_a_week_is_forecast_as_well_as_by_its_profile_and_the_season_goes_on(rng):
    truth = np.stack([panel(rng, days=DAYS + 21) for _ in range(4)])
    x, future, week = truth[..., : DAYS * DAY], truth[..., DAYS * DAY :], 7 * DAY
    fit, profile = torchlr.recover_signal(x, 3, channels=True), np.tile(x.reshape(4, 8, -1, week).mean(2), 3)
    ahead = fit.forecast(3 * week)
    assert rms((ahead.numpy() - future)[..., :week]) < 1.05 * rms((profile - future)[..., :week])
    assert rms(ahead.numpy() - future) < 1.1 * rms(profile - future)
    assert coverage(fit.forecast_interval(3 * week), future) > 0.88
    torch.testing.assert_close(fit.forecast(3), ahead[..., :3])


def test_drifting_channels_are_forecast_from_where_they_are(rng):
    truth = rng.standard_normal((12, 440)).cumsum(1) + rng.normal(0, 0.3, (12, 1)) * np.arange(440)
    fit = torchlr.recover_signal(truth[:, :400], 1, channels=True)
    assert rms(fit.forecast(40).numpy() - truth[:, 400:]) < rms(truth[:, 399:400] - truth[:, 400:])
    low, high = fit.forecast_interval(40)
    assert coverage((low, high), truth[:, 400:]) > 0.85 and (high - low)[:, -1].mean() > 4 * (high - low)[:, 0].mean()


def test_short_random_walks_are_not_left_to_the_modes_that_follow_them(rng):
    truth = rng.standard_normal((3, 3, 60)).cumsum(-1)
    x = np.where(rng.random(truth.shape) < 0.2, np.nan, truth)
    with warnings.catch_warnings(action="ignore"):  # such modes may run away in a gap
        fit = torchlr.recover_signal(x, channels=True)
    assert rms((fit.fill(x) - truth)[np.isnan(x)]) < 0.8 * rms((fit.signal.numpy() - truth)[np.isnan(x)])


def test_units_and_offsets_change_no_fill(rng):
    x = np.where(rng.random((8, DAYS * DAY)) < 0.2, np.nan, panel(rng))
    units, offsets = 10.0 ** np.linspace(-9, 9, 8)[:, None], 1000 * np.arange(8)[:, None]
    plain, moved = (torchlr.recover_signal(one, 1, channels=True).fill(one) for one in (x, (x + offsets) * units))
    assert rms((moved / units - offsets - plain)[np.isnan(x)]) < 0.05


def test_empty_constant_and_late_channels_each_get_a_fill_or_a_warning(rng):
    truth = panel(rng)
    truth[1] = 7.0
    x = np.where(rng.random(truth.shape) < 0.1, np.nan, truth)
    x[0], x[2, : 21 * DAY], x[3, 8:] = np.nan, np.nan, np.nan
    with pytest.warns(RecoveryWarning, match=r"1 channel \(0\) unobserved"):
        fit = torchlr.recover_signal(x, 2, channels=True)
    filled, (low, high) = fit.fill(x), fit.fill_interval(x)
    assert not filled[0].any() and np.isinf(high[0]).all()
    np.testing.assert_allclose([filled[1], low[1], high[1]], 7)
    np.testing.assert_allclose(fit.forecast(3)[1], 7)
    assert rms((filled - truth)[2, : 21 * DAY]) < 0.7 and rms((filled - truth)[4:][np.isnan(x[4:])]) < 0.6
    assert rms((filled - truth)[3]) < 1.5 * truth[3].std()


def test_a_wide_frame_with_absent_rows_is_filled_like_its_array(rng):
    truth = panel(rng, 4, 21)
    frame = pd.DataFrame(truth.T, pd.date_range("2024-01-01", periods=21 * DAY, freq="2h"), list("abcd"))
    frame.iloc[100:108] = np.nan
    filled = torchlr.recover_signal(frame.dropna(), 3, channels=True).fill(frame)
    x = frame.to_numpy().T
    np.testing.assert_allclose(filled.to_numpy().T, torchlr.recover_signal(x, 3, channels=True).fill(x), rtol=1e-4)
    assert rms((filled.to_numpy().T - truth)[:, 100:108]) < 1.5


def test_an_empty_column_is_named_in_a_frame_and_by_the_command(rng, tmp_path, capsys):
    frame = pd.DataFrame(panel(rng, 3, 7).T, pd.date_range("2024-01-01", periods=7 * DAY, freq="2h"), list("abc"))
    frame["b"], frame.iloc[30:33] = np.nan, np.nan
    with pytest.warns(RecoveryWarning, match="unobserved"), pytest.warns(RecoveryWarning, match="no value in 'b'"):
        filled = torchlr.recover_signal(frame, 3, channels=True).fill(frame)
    frame.to_csv(tmp_path / "in.csv")
    assert not main(["signal", str(tmp_path / "in.csv"), "--channels", "--rank", "3", "-o", str(tmp_path / "out.csv")])
    assert "(b) holds no values" in capsys.readouterr().err
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv", index_col=0), filled, rtol=1e-3)


def test_complete_points_here_from_evenly_spaced_times_without_a_value(rng):
    frame = pd.DataFrame(panel(rng, 6, 3).T, pd.date_range("2024-01-01", periods=3 * DAY, freq="2h"))
    frame.iloc[10:13] = np.nan
    uneven = frame.set_axis(frame.index + pd.to_timedelta(rng.uniform(0, 100, len(frame)), "min"))
    for table, points in (frame, True), (frame.T, True), (uneven, False), (frame.reset_index(drop=True), False):
        with pytest.warns(RecoveryWarning) as caught:
            torchlr.complete(table, 1)
        assert any("recover_signal(M, channels=True)" in str(one.message) for one in caught) == points


def test_samples_of_a_large_stated_variance_stay_out_of_the_fill(rng):
    truth, times = panel(rng), np.arange(DAYS * DAY)
    bad, hidden = (times + np.arange(8)[:, None]) % 11 == 1, (times + np.arange(8)[:, None]) % 11 == 2
    x = np.where(hidden, np.nan, truth + 30 * bad * rng.standard_normal(truth.shape))
    fit = torchlr.recover_signal(x, 3, channels=True, variance=np.where(bad, 900, 0.1))
    assert rms((fit.fill(x) - truth)[hidden]) < 0.5


def test_channels_in_white_noise_are_filled_by_their_modes(is_complex, rng):
    waves = np.exp(1j * (0.4 * np.arange(150) + rng.uniform(0, 6, (10, 4, 1))))
    x = waves + 0.3 * rng.standard_normal((*waves.shape, 2)) @ [1, 1j]
    x = np.where(rng.random(x.shape) < 0.3, np.nan, x if is_complex else x.real)
    fit = torchlr.recover_signal(x, 2 - is_complex, channels=True)
    assert np.array_equal(fit.fill(x)[np.isnan(x)], fit.signal.numpy()[np.isnan(x)])


@pytest.mark.parametrize("shape", [(24, 17), (9, 8, 11)])
def test_a_smooth_field_is_predicted_in_a_batch_as_it_is_alone(shape, is_complex, rng):
    white = rng.standard_normal((2, *shape, 2)) @ [1, 1j if is_complex else 0]
    truth = (
        1e-30 * scipy.ndimage.gaussian_filter(white, 2, axes=range(1, 1 + len(shape))) * np.cos(np.indices(shape)[0])
    )
    x = np.where(rng.random(truth.shape) < 0.5, np.nan, truth)
    filled = torchlr.recover_signal(x, 1, ndim=len(shape)).fill(x)
    assert rms((filled - truth)[np.isnan(x)]) < 0.35 * rms(truth)
    assert rms(torchlr.recover_signal(x[1], 1, ndim=len(shape)).fill(x[1]) - filled[1]) < 1e-3 * rms(truth)


def test_coils_fill_each_others_k_space(rng):
    i, j = np.indices((32, 28)) / np.array([16, 14])[:, None, None] - 1
    image = (i**2 + j**2 < 0.5) * (1 + 0.3 * rng.standard_normal(i.shape))
    coils = 1 / (i + 1j * j - 1.5 * np.exp(2j * np.pi * np.arange(6) / 6)[:, None, None])
    truth = np.fft.fftshift(np.fft.fft2(coils * image), (1, 2))
    hidden = (rng.random(i.shape) < 0.5) & (i**2 + j**2 > 0.04)
    x = np.where(hidden, np.nan, truth)
    assert rms((torchlr.recover_signal(x, channels=True, ndim=2).fill(x) - truth)[:, hidden]) < 0.4 * rms(
        truth[:, hidden]
    )


def test_a_forecast_has_the_gradient_of_its_linear_predictor(rng):
    common = lfilter([1], [1, -0.6], rng.standard_normal(300))
    x = torch.tensor(np.stack([common, rng.standard_normal(300).cumsum()]), requires_grad=True)
    future = torchlr.recover_signal(x, 1, channels=True).forecast(1)
    slopes = [torch.autograd.grad(future[k, 0], x, retain_graph=True)[0][k, -1] for k in (0, 1)]
    np.testing.assert_allclose(slopes, [0.6, 1], atol=0.15)


@pytest.mark.parametrize("channels", [5, 60])
def test_the_rank_counts_the_shared_modes_and_not_the_wandering(channels, rng):
    x = 4 * np.sin(2 * np.pi * np.arange(300) / 24 + rng.uniform(0, 6, (channels, 1)))
    x += lfilter([0.4], [1, -0.9], rng.standard_normal(x.shape)) + 0.3 * rng.standard_normal(x.shape)
    assert torchlr.recover_signal(np.where(rng.random(x.shape) < 0.1, np.nan, x), channels=True).rank == 2


@pytest.mark.parametrize("noise", [0, 0.1])
def test_in_white_noise_a_mode_of_one_channel_among_many_counts(noise, rng):
    truth = np.cos(0.4 * np.arange(80) + rng.uniform(0, 6, (30, 1)))
    truth[1] += 2 * np.cos(1.3 * np.arange(80))
    fit = torchlr.recover_signal(truth + noise * rng.standard_normal(truth.shape), channels=True)
    assert fit.rank == 4 and rms(fit.signal.numpy() - truth) < 0.3 * noise + 1e-9


def test_many_shared_tones_are_not_taken_for_correlated_noise(rng):
    tones = np.exp(1j * rng.uniform(0.05, 3, (14, 1)) * np.arange(200))
    truth = (rng.standard_normal((6, 14, 2)) @ [1, 1j] @ tones).real
    fit = torchlr.recover_signal(np.where(rng.random(truth.shape) < 0.5, np.nan, truth), channels=True)
    assert fit.rank == 28 and rms(fit.signal.numpy() - truth) < 1e-9


def test_a_saved_field_predicts_on_an_accelerator_as_on_the_host(cuda, rng, tmp_path):
    x = torch.tensor(np.where(rng.random((3, 5 * DAY)) < 0.1, np.nan, panel(rng, 3, 5)))
    fit = torchlr.recover_signal(x, 1, channels=True)
    on_host = fit.fill(x), fit.forecast(3)
    fit.save(tmp_path / "fit.tlr")
    fit = torchlr.load(tmp_path / "fit.tlr", device="cuda")
    torch.testing.assert_close((fit.fill(x.to("cuda")).cpu(), fit.forecast(3).cpu()), on_host, rtol=1e-3, atol=1e-2)
