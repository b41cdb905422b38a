"""The maximum-likelihood fit of a series, through the public interface."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
import torch
from benchmarks import series_accuracy
from benchmarks.fiht import fiht

import torchlr
from torchlr import RecoveryWarning, Status
from torchlr.series.poles import observations

pytestmark = pytest.mark.filterwarnings("error")
T = np.arange(120)


def hide(signal, seen, seed=0, keep=()):
    mask = np.random.default_rng(seed).random(signal.shape) < seen
    mask[..., list(keep)] = True
    return np.where(mask, signal, np.nan)


def noisy(signal, deviation, seed=0):
    noise = np.random.default_rng(seed).standard_normal((*signal.shape, 2)) @ np.array([1, 1j])
    return signal + deviation * (noise if np.iscomplexobj(signal) else noise.real)


def error(estimate, truth):
    return np.linalg.norm(estimate.numpy(force=True) - truth) / np.linalg.norm(truth)


def two_modes(real, t=T):
    signal = np.exp((-0.01 + 0.5j) * t) + 0.7 * np.exp((-0.002 + 1.7j) * t + 1j)
    return signal.real if real else signal


def reference_fit(matrix, y, real, length):
    """Least squares on the parameters of `two_modes`, by SciPy, from the truth."""
    t = np.arange(length)[:, None]

    def signal(p):
        modes = np.exp(p[0:2] + 1j * p[2:4] + (p[4:6] + 1j * p[6:8]) * t).sum(1)
        return modes.real if real else modes

    def residual(p):
        return (matrix @ signal(p) - y).astype(complex).view(float)

    start = np.array([0, np.log(0.7), 0, 1, -0.01, -0.002, 0.5, 1.7])
    return signal(scipy.optimize.least_squares(residual, start, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x)


EXACT = {
    "zero poles": (np.r_[3.0, -1, 2, np.zeros(117)] + np.cos(0.3 * T), 5),
    "infinite poles": (np.r_[np.zeros(118), 2.0, 1] + np.cos(0.3 * T), 4),
    "growing and decaying": (1.08**T * np.cos(0.4 * T) + 100 * 0.9**T, 3),
    "steep growth": (1.5**T, 1),
    "double pair": (T * 0.95**T * np.cos(0.4 * T), 4),
    "double at -1": ((-1.0) ** T * T, 2),
    "complex triple": ((T / 50) ** 2 * np.exp(1j * T) + (1.06j) ** (T - 119), 4),
}


@pytest.mark.parametrize("name", EXACT)
def test_awkward_poles_are_recovered_exactly(name, device):
    signal, rank = EXACT[name]
    x = torch.tensor(hide(signal, 0.6, keep=range(-6, 7)), device=device)
    fit = torchlr.recover_signal(x, rank, method="gauss_newton")
    assert (fit.signal.dtype, fit.signal.device, int(fit.rank)) == (x.dtype, x.device, rank)
    assert error(fit.signal, signal) < 1e-10
    assert error(fit.matrix(), scipy.linalg.hankel(signal[:60], signal[59:])) < 1e-9


def test_trend_and_two_sinusoids_within_a_bin():
    t = np.arange(400)
    signal = 2 + t / 100 - (t / 200) ** 2 + np.cos(0.7 * t) + 0.8 * np.cos((0.7 + np.pi / 400) * t + 1)
    assert error(torchlr.recover_signal(hide(signal, 0.3), 7).signal, signal) < 1e-9


@pytest.mark.parametrize("gap", [slice(0, 200), slice(150, 400), slice(45, 355)], ids=["head", "tail", "middle"])
def test_long_gaps(gap):
    signal = two_modes(True, np.arange(400))
    x = signal.copy()
    x[gap] = np.nan
    assert error(torchlr.recover_signal(x, 4).signal, signal) < 1e-9


@pytest.mark.parametrize("window", [4, 17, 117])
def test_the_window_shapes_the_matrix_and_leaves_the_signal(window):
    fit = torchlr.recover_signal(hide(two_modes(True), 0.5), 4, window=window)
    signal = two_modes(True)
    assert error(fit.matrix(), scipy.linalg.hankel(signal[:window], signal[window - 1 :])) < 1e-10


@pytest.mark.parametrize("real", [True, False])
def test_weighted_samples_give_the_likelihood_maximum(real):
    variance = np.random.default_rng(1).uniform(0.2, 5, len(T))
    x = hide(noisy(two_modes(real), 0.1 * variance**0.5), 0.6)
    seen = ~np.isnan(x)
    expected = reference_fit(np.diag(variance**-0.5)[seen], (x / variance**0.5)[seen], real, len(T))
    fit = torchlr.recover_signal(x, 4 if real else 2, variance=variance, tol=1e-13)
    assert error(fit.signal, expected) < 1e-7


@pytest.mark.parametrize("dense", [True, False], ids=["as a matrix", "as a map"])
@pytest.mark.parametrize(("structure", "real"), [("hankel", True), ("toeplitz", False)])
def test_any_operator_and_covariance_give_the_likelihood_maximum(structure, real, dense, monkeypatch):
    monkeypatch.setattr(observations, "_DENSE_LENGTH", 512 * dense)
    random, (n1, n2), m = np.random.default_rng(0), (13, 18), 50
    rows, cols = np.divmod(np.arange(n1 * n2), n2)
    spread = np.eye(30)[rows + (cols if structure == "hankel" else n2 - 1 - cols)]
    A = noisy(np.zeros((m, n1 * n2), float if real else complex), 1)
    root = np.eye(m) + 0.3 * np.tril(random.standard_normal((m, m))) / m**0.5
    y = A @ spread @ two_modes(real, T[:30]) + noisy(np.zeros((2, m), A.dtype), 0.5, seed=1) @ root.T
    fit = torchlr.recover(
        A, y, 4 if real else 2, shape=(n1, n2), structure=structure, covariance=root @ root.T, tol=1e-13
    )
    for one, signal, matrix in zip(y, fit.signal, fit.matrix(), strict=True):
        expected = reference_fit(np.linalg.solve(root, A @ spread), np.linalg.solve(root, one), real, 30)
        assert error(signal, expected) < 1e-7
        assert error(matrix.flatten(), spread @ expected) < 1e-7


def test_entries_on_one_diagonal_are_repeated_measurements():
    rows, cols = np.divmod(np.arange(20 * 31), 31)
    values = hide(noisy(two_modes(True, rows + cols), 0.2), 0.5)
    seen = ~np.isnan(values)
    expected = reference_fit(np.eye(50)[rows + cols][seen], values[seen], True, 50)
    fit = torchlr.complete(values.reshape(20, 31), 4, structure="hankel", tol=1e-13)
    assert error(fit.signal, expected) < 1e-7
    assert float(fit.noise) == pytest.approx(0.2, rel=0.15)


def test_a_tight_tolerance_reaches_rounding_with_surplus_modes():
    x = noisy(two_modes(False), 0.3)
    fit = torchlr.recover_signal(x, 4, method="gauss_newton", tol=1e-15)
    modes = fit.modes()
    powers = np.exp(np.outer(T, 2j * np.pi * modes.frequency.numpy() - modes.damping.numpy()))
    tangent = scipy.linalg.orth(np.hstack([powers, powers * T[:, None] / 120]) / np.tile(abs(powers).max(0), 2))
    assert np.linalg.norm(tangent.conj().T @ (x - fit.signal.numpy())) < 1e-11 * np.linalg.norm(x)
    assert int(fit.iterations) < 15


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_single_precision(dtype):
    signal = two_modes(dtype == np.float32).astype(dtype)
    fit = torchlr.recover_signal(hide(signal, 0.5), "auto")
    assert fit.signal.numpy().dtype == fit.left.numpy().dtype == fit.forecast(1).numpy().dtype == dtype
    assert int(fit.rank) == (4 if dtype == np.float32 else 2)
    assert error(fit.signal, signal) < 1e-6


@pytest.mark.parametrize("seen", [0.02, 0.6])
def test_a_long_series(seen):
    t = np.arange(70_000)
    signal = np.exp((0.9j - 2e-5) * t) + np.exp((2e-4 - 2j) * (t - t[-1]))
    assert error(torchlr.recover_signal(hide(signal, seen), 2).signal, signal) < 1e-9


@pytest.mark.parametrize("rank", [4, "auto"])
def test_each_problem_of_a_batch_gets_its_own_answer(rank):
    rows = [noisy(two_modes(True), 0.1), 1e9 * 0.9**T, 0.0 * T, noisy(1e-9 * two_modes(True), 1e-10, seed=2)]
    x = np.stack([hide(row, seen, seed) for seed, (row, seen) in enumerate(zip(rows, [0.5, 0.8, 1, 0.7], strict=True))])
    fit = torchlr.recover_signal(x.reshape(2, 2, -1), rank)
    assert fit.rank.tolist() == [[4, 1], [0, 4]]
    for one, signal in zip(x, fit.signal.flatten(0, 1), strict=True):
        alone = torchlr.recover_signal(one, rank).signal
        assert (signal - alone).norm() <= 1e-9 * alone.norm()


def test_the_search_escapes_the_greedy_minimum():
    # Strongly damped, overlapping modes: adding them one by one finds about half of such signals.
    random, t = np.random.default_rng(0), np.arange(127)
    exponents = -random.uniform(0, 0.15, (8, 6, 1)) + 2j * np.pi * random.random((8, 6, 1))
    signal = (10 ** -random.random((8, 6, 1)) * np.exp(exponents * t)).sum(1)
    assert error(torchlr.recover_signal(hide(signal, 0.6), 6).signal, signal) < 1e-7


def test_the_error_is_near_the_bound():
    excess, paired = (float(part.split()[0]) for part in series_accuracy.lightly_damped(100, 0, real=False).split(","))
    assert abs(excess) < 0.7  # three standard errors of so few draws
    assert abs(paired) < 0.1


def test_auto_finds_no_mode_in_noise_and_few_in_coloured_noise():
    white = noisy(np.zeros(400), 1)
    assert int(torchlr.recover_signal(white, "auto").rank) == 0
    wandering = scipy.signal.lfilter([0.3], [1, -0.8], white)
    assert int(torchlr.recover_signal(wandering + np.cos(0.9 * np.arange(400)), "auto").rank) == 2


@pytest.mark.parametrize(("count", "length", "seen"), [(10, 120, 1), (12, 200, 0.8)])
def test_auto_finds_many_tones_of_one_size(count, length, seen, is_complex):
    random = np.random.default_rng(count)
    signal = np.exp(
        1j * (np.outer(np.arange(length), random.uniform(0.05, 3.1, count)) + 6 * random.random(count))
    ).sum(1)
    signal = signal if is_complex else signal.real
    assert error(torchlr.recover_signal(hide(noisy(signal, 0.05), seen)).signal, signal) < 0.03


def test_a_smooth_curve_is_approximated_by_few_poles():
    curve = 1 / (1 + np.exp(-(np.arange(320) - 150) / 20))
    fit = torchlr.recover_signal(curve[:300])
    assert fit.converged and int(fit.rank) < 20 and error(fit.signal, curve[:300]) < 1e-4
    assert error(fit.forecast(20), curve[300:]) < 1e-3


def test_auto_does_not_run_away_through_an_outlier_at_the_edge_of_a_gap():
    signal = np.cos(0.5 * T)
    x = noisy(signal, 0.1)
    x[:30], x[30] = np.nan, x[30] + 1.5
    with pytest.warns(RecoveryWarning):
        plain = torchlr.recover_signal(x, 3, method="gauss_newton")
    assert int(plain.status) & Status.UNOBSERVED and error(plain.signal, signal) > 10
    with pytest.warns(RecoveryWarning, match="1 gross outlier.*sample 30 "):
        fit = torchlr.recover_signal(x, 3)
    assert error(fit.signal, signal) < 0.3


def test_a_decay_that_the_data_fix_is_followed_back_into_a_gap():
    signal = np.exp(-0.1 * T) * np.cos(0.5 * T)
    x = np.where(T < 40, np.nan, noisy(signal, 1e-4))
    assert error(torchlr.recover_signal(x, 2).signal, signal) < 0.1


def test_a_ridge_is_left_to_adls():
    x = hide(noisy(two_modes(True), 0.1), 0.7)
    assert torch.equal(*(torchlr.recover_signal(x, 4, ridge=0.01, method=name).signal for name in ("auto", "adls")))
    with pytest.raises(ValueError, match="without a ridge"):
        torchlr.recover_signal(x, 4, ridge=0.01, method="gauss_newton")


def test_warm_starts():
    x = hide(noisy(two_modes(True), 0.1), 0.7)
    best = torchlr.recover_signal(x, 4, tol=1e-12)
    again = torchlr.recover_signal(x, 4, init=best, method="gauss_newton")
    assert int(again.iterations) == 1 and error(again.signal, best.signal.numpy()) < 1e-9
    misled = torchlr.recover_signal(x, 4, init=torchlr.recover_signal(np.cos(2.5 * T) + np.cos(3 * T), 4))
    assert error(misled.signal, best.signal.numpy()) < 1e-4


def test_iteration_limits_and_the_callback():
    x, seen = np.stack([noisy(two_modes(True), 0.1), 0.9**T]), []
    assert torchlr.recover_signal(x, 4, tol=0, max_iter=5).iterations.tolist() == [5, 5]
    torchlr.recover_signal(x, 4, callback=seen.append)
    assert error(seen[-1].signal, x) < 0.2
    assert [fit.rank.tolist() for fit in seen[:4]] == [[1, 1], [2, 1], [3, 1], [4, 1]]  # the search climbs
    early = torchlr.recover_signal(x[0], callback=lambda fit: int(fit.rank) == 2)
    assert (int(early.status), int(early.rank)) == (Status.STOPPED, 2)
    stopped = torchlr.recover_signal(x[0], 4, tol=1e-14, callback=lambda fit: True)
    assert (int(stopped.status), int(stopped.iterations)) == (Status.STOPPED, 1)
    with pytest.warns(RecoveryWarning, match="did not converge"):
        torchlr.recover_signal(x[0], 4, tol=1e-14, max_iter=1)


@pytest.mark.parametrize(
    ("seen", "flag"), [(T % 3 == 1, Status.UNOBSERVED), (np.isin(T, [1, 5, 6, 20, 50]), Status.UNDERDETERMINED)]
)
def test_samples_that_cannot_fix_the_signal_are_reported(seen, flag):
    with pytest.warns(RecoveryWarning):
        fit = torchlr.recover_signal(np.where(seen, two_modes(True), np.nan), 4)
    assert int(fit.status) & flag and fit.signal.isfinite().all()


def test_the_fiht_baseline_converges():
    signal = two_modes(False, np.arange(256))
    assert error(fiht(torch.tensor(hide(signal, 0.5)), 2)[0], signal) < 1e-8


@pytest.mark.parametrize(("rank", "limit"), [(12, 0.55), ("auto", 0.40)])
def test_co2(rank, limit):
    assert series_accuracy.co2(rank)[1] <= limit


def test_mr_scan(shared_data):
    assert series_accuracy.mr_scan(shared_data, "auto")[1] <= 0.064


def test_the_whole_mr_scan_keeps_its_weak_lines(shared_data):
    x = np.load(shared_data / "mrs_press_1h.npz")["fid"]
    assert error(torchlr.recover_signal(x).signal, x) < 0.052  # HSVD leaves 0.0495 at rank 20


def test_tides(shared_data):
    assert max(series_accuracy.tides(shared_data, 9)[1].values()) <= 5e-4


def test_lanczos(shared_data):
    assert max(series_accuracy.lanczos(shared_data)) <= 1e-9
