"""The robust loss tells a spike from a transient, a season, a new level and a jump."""

import numpy as np
import pytest

import torchlr

T = np.arange(120)


def noisy(signal):
    """The noise is bounded, so that none of it is a spike itself."""
    noise = np.random.default_rng(0).uniform(-0.17, 0.17, (*signal.shape, 2))
    return signal + (noise @ [1, 1j] if np.iscomplexobj(signal) else noise[..., 0])


@pytest.mark.parametrize(("signal", "rank"), [(np.cos(1.1 * T) + 0.02 * T, 4), (np.exp(1.1j * T), 1)])
def test_spikes_near_the_ends_are_listed(signal, rank):
    spikes = np.stack([np.isin(T, places) for places in ([0], [1], [5], [116], [119], [0, 2], [1, 118])])
    x = noisy(np.tile(signal, (len(spikes), 1))) + 1.5 * spikes
    x[:, 40:45] = np.nan
    fit = torchlr.recover_signal(x, loss="robust")
    assert np.array_equal(fit.outliers, spikes[np.isfinite(x)].reshape(len(x), -1))
    assert (fit.rank == rank).all() and np.abs(fit.signal.numpy() - signal).max() < 0.15


def test_a_spike_at_the_start_of_one_channel_is_listed():
    x = noisy(np.cos(1.1 * T + np.arange(3)[:, None]))
    x[1, 0] += 1.5
    fit = torchlr.recover_signal(x, channels=True, loss="robust")
    assert int(fit.rank) == 2 and fit.outliers.flatten().nonzero().flatten().tolist() == [len(T)]


@pytest.mark.parametrize("transient", [3 * 0.7**T, 3 * 0.7 ** T[::-1], 3 * 0.8**T * np.cos(2.5 * T)])
def test_a_true_transient_is_kept(transient):
    signal = np.cos(1.1 * T) + transient
    fit = torchlr.recover_signal(noisy(signal), loss="robust")
    assert not fit.outliers.any() and np.abs(fit.signal.numpy() - signal).max() < 0.3


def listed(x, rank="auto"):
    return np.flatnonzero(torchlr.recover_signal(x, rank, loss="robust").outliers).tolist()


@pytest.mark.parametrize("pattern", [np.where(np.arange(7) < 5, 100, 40), 50 + 40 * (np.arange(24) == 18)])
def test_weekends_and_daily_peaks_are_kept_beside_a_bad_value(pattern, rng):
    x = np.resize(pattern, 12 * len(pattern)) + rng.uniform(-5, 5, 12 * len(pattern))
    x[31] = -999
    assert listed(x, 1) == [31]


@pytest.mark.parametrize(("lasting", "noise"), [(4, 1), (8, 0)])
def test_a_new_level_is_kept(lasting, noise, rng):
    assert listed(5 + noise * rng.uniform(-1, 1, 100) + 20 * (np.arange(100) >= 100 - lasting), 1) == []


def test_spikes_on_a_random_walk_are_listed_and_its_jumps_are_not(rng):
    x = 100 + (rng.uniform(-2, 2, 300) + 15 * (np.arange(300) == 120)).cumsum()
    x[[50, 200, 260, 261]] += [12, -12, 15, 15]
    assert listed(x, 1) == [50, 200, 260, 261]
