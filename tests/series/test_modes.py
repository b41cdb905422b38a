"""Modes, their standard errors, and forecasts."""

import numpy as np
import pytest
import torch

import torchlr
from torchlr import RecoveryWarning

pytestmark = pytest.mark.filterwarnings("error")
T = np.arange(100)
# Rows: frequency, damping, amplitude, phase. The last mode grows fast enough to be held from the far end.
REAL = np.array([[0, 0.11, 0.3, 0.5], [0.03, 0.01, -0.06, 0.02], [1.5, 2, 0.01, 1], [np.pi, 0.4, -2, 0]])
COMPLEX = np.array([[-0.2, 0.11, 0.3], [0.03, 0.01, -0.06], [1.5, 2, 0.01], [1, 0.4, -2]])


def synthesise(table, real, t=T):
    frequency, damping, amplitude, phase = table
    signal = (amplitude * np.exp(1j * phase + np.outer(t, 2j * np.pi * frequency - damping))).sum(1)
    return signal.real if real else signal


def tabulate(parameters):
    return torch.stack([parameters.frequency, parameters.damping, parameters.amplitude, parameters.phase], -2)


def noise(shape, real, seed=0):
    draws = np.random.default_rng(seed).standard_normal((*shape, 2)) @ np.array([1, 1j])
    return draws.real if real else draws


@pytest.mark.parametrize("method", ["gauss_newton", "als", "ale", "adls"])
@pytest.mark.parametrize(("table", "real", "rank"), [(REAL, True, 6), (COMPLEX, False, 3)], ids=["real", "complex"])
def test_modes_and_forecast_are_those_of_the_signal(table, real, rank, method, device):
    fit = torchlr.recover_signal(torch.tensor(synthesise(table, real), device=device), rank, method=method)
    modes = fit.modes(interval=0.5)
    np.testing.assert_allclose(tabulate(modes).cpu(), table * [[2], [2], [1], [1]], atol=1e-7)
    assert int(modes.count) == table.shape[1]
    assert (modes.stderr is None) == (method != "gauss_newton")
    with pytest.warns(RecoveryWarning, match="growing mode"):
        future = fit.forecast(20)
    np.testing.assert_allclose(future.cpu(), synthesise(table, real, np.arange(100, 120)), atol=1e-6)


@pytest.mark.parametrize("method", ["auto", "adls"])
def test_a_wide_toeplitz_fit_has_the_modes_of_its_sequence(method):
    signal = synthesise(COMPLEX, False, T[:40])
    matrix = signal[np.arange(10)[:, None] - np.arange(31) + 30]
    fit = torchlr.complete(matrix, 3, structure="toeplitz", ridge=0, method=method)
    np.testing.assert_allclose(tabulate(fit.modes()), COMPLEX, atol=1e-6)


@pytest.mark.parametrize(("table", "real", "rank"), [(REAL, True, 6), (COMPLEX, False, 3)], ids=["real", "complex"])
def test_standard_errors_match_a_dense_jacobian(table, real, rank):
    seen, variance = np.random.default_rng(1).random(100) < 0.7, np.linspace(1, 4, 100)
    x = 1e3 * (synthesise(table, real) + 0.02 * variance**0.5 * noise(T.shape, real))
    modes = torchlr.recover_signal(np.where(seen, x, np.nan), rank, variance=variance).modes()
    found = tabulate(modes).numpy()

    def residual(table):
        whitened = ((synthesise(table, real) - x) / variance**0.5)[seen]
        return whitened if real else whitened.view(float)

    free = np.ones(found.shape, bool)
    free[np.ix_([0, 3], [0, -1])] = not real  # a real pole has no frequency or phase to fit
    steps = 1e-7 * np.eye(free.size)[free.flatten()].reshape(-1, *free.shape)
    jacobian = np.stack([(residual(found + step) - residual(found - step)) / 2e-7 for step in steps], 1)
    scatter = (residual(found) ** 2).sum() / (len(jacobian) - len(steps))
    expected = np.zeros(found.shape)
    expected[free] = np.linalg.norm(np.linalg.pinv(jacobian), axis=1) * scatter**0.5
    np.testing.assert_allclose(tabulate(modes.stderr), expected, rtol=1e-4)


def test_standard_errors_match_the_scatter_of_many_draws():
    table = np.array([[0.11], [0.01], [2], [0.4]])
    modes = torchlr.recover_signal(synthesise(table, True) + 0.2 * noise((300, 100), True), 2).modes()
    scores = (tabulate(modes).numpy() - table) / tabulate(modes.stderr).numpy()
    np.testing.assert_allclose(scores.std(0), 1, atol=0.15)


def test_a_batch_is_padded_with_zeros_and_survives_saving(tmp_path):
    x = np.stack([np.cos(0.3 * T), 0.9**T + 0.5**T, 0.0 * T])
    torchlr.recover_signal(x, 2).save(tmp_path / "fit")
    fit = torchlr.load(tmp_path / "fit")
    modes = fit.modes()
    assert modes.count.tolist() == [1, 2, 0]
    np.testing.assert_allclose(modes.amplitude, [[1, 0], [1, 1], [0, 0]], atol=1e-9)
    assert modes.stderr.amplitude.max() < 1e-9
    np.testing.assert_allclose(fit.forecast(1), [[np.cos(30)], [0.9**100], [0]], atol=1e-10)
    assert fit.forecast(0).shape == (3, 0)


def test_a_polynomial_trend_is_forecast_and_its_amplitudes_are_warned_of():
    t = np.arange(130)
    signal = (t / 50) ** 2 + np.cos(0.6 * t)
    fit = torchlr.recover_signal(signal[:100], 5)
    np.testing.assert_allclose(fit.forecast(30), signal[100:], atol=1e-8)
    with pytest.warns(RecoveryWarning, match="repeated"):
        modes = fit.modes()
    np.testing.assert_allclose(tabulate(modes)[:, -1], [0.3 / np.pi, 0, 1, 0], atol=1e-7)


def test_steady_modes_in_noise_raise_no_alarm_and_overflow_does():
    fit = torchlr.recover_signal(np.cos(0.3 * T) + 0.1 * noise((20, 100), True), 2)
    assert (fit.modes().damping < 0).any()
    assert fit.forecast(20).isfinite().all()
    with pytest.warns(RecoveryWarning, match="overflows"):
        torchlr.recover_signal(1.5**T, 1).forecast(2000)


@pytest.mark.parametrize(("table", "real", "rank"), [(REAL, True, 6), (COMPLEX, False, 3)], ids=["real", "complex"])
def test_gradients_match_finite_differences(table, real, rank):
    x = torch.tensor(synthesise(table, real) + 0.02 * noise(T.shape, real), requires_grad=True)
    direction = torch.tensor(noise(T.shape, real, seed=1))

    def outputs(x):
        fit = torchlr.recover_signal(x, rank, tol=1e-14)
        with pytest.warns(RecoveryWarning, match="growing"):
            future = fit.forecast(5)
        return torch.cat([tabulate(fit.modes()).sum(1), future.real.sum()[None]])

    expected = (outputs(x.detach() + 1e-6 * direction) - outputs(x.detach() - 1e-6 * direction)) / 2e-6
    slopes = [torch.autograd.grad(output, x, retain_graph=True)[0] for output in outputs(x)]
    torch.testing.assert_close((torch.stack(slopes).conj() @ direction).real, expected, rtol=1e-4, atol=1e-8)


def test_bad_arguments_are_named():
    fit = torchlr.recover_signal(0.9**T, 1)
    with pytest.raises(ValueError, match="interval"):
        fit.modes(interval=0)
    with pytest.raises(ValueError, match="steps"):
        fit.forecast(-1)
    with pytest.raises(TypeError, match="steps"):
        fit.forecast(2.5)
    with pytest.raises(ValueError, match="Hankel or Toeplitz"):
        torchlr.complete(np.ones((4, 5)), 1).modes()
