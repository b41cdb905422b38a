"""Signals with several channels or dimensions, against references that work on the modes' own parameters."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torchlr
from torchlr import RecoveryWarning, Status

pytestmark = pytest.mark.filterwarnings("error")
LAYOUTS = {"channels": (3, (40,)), "plane": (0, (11, 8)), "channels on a plane": (2, (7, 10)), "cube": (0, (6, 5, 7))}
each_layout = pytest.mark.parametrize("layout", LAYOUTS)
each_kind = pytest.mark.parametrize("real", [True, False], ids=["real", "complex"])


class Case:
    """Two modes, with parameters (frequency, damping) on each axis and (amplitude, phase) in each channel."""

    def __init__(self, layout, real, seed=0):
        channels, self.grid = LAYOUTS[layout]
        self.real, self.rank, self.random = real, 4 if real else 2, np.random.default_rng(seed)
        self.options, ndim = {"channels": channels > 0, "ndim": len(self.grid)}, len(self.grid)
        self.shape, self.channels = (channels,) * (channels > 0) + self.grid, max(channels, 1)
        self.structure = torchlr.Hankel(self.shape, channels=channels > 0)
        frequency = np.array([[0.12, 0.31], [-0.2, 0.27], [0.33, -0.1]])[:ndim]
        damping = np.array([[0.02, -0.06], [-0.05, 0.03], [0.04, 0.01]])[:ndim]
        amplitude, phase = self.random.uniform([[[1]], [[-2]]], 2, (2, self.channels, 2))
        self.parameters = np.concatenate([frequency, damping, amplitude, phase]).ravel()
        self.truth = self.signal(self.parameters)

    def signal(self, parameters):
        ndim = len(self.grid)
        frequency, damping, amplitude, phase = np.split(
            parameters.reshape(-1, 2), np.cumsum([ndim, ndim, self.channels])
        )
        modes = np.exp(np.indices(self.grid).reshape(ndim, -1).T @ (2j * np.pi * frequency - damping))
        signal = ((amplitude * np.exp(1j * phase)) @ modes.T).reshape(self.shape)
        return signal.real if self.real else signal

    def noise(self, shape):
        return self.random.standard_normal((*shape, 2)) @ np.array([1, 0 if self.real else 1j])

    def data(self, deviation, seen=0.7):
        return np.where(self.random.random(self.shape) < seen, self.truth + deviation * self.noise(self.shape), np.nan)

    def jacobian(self, parameters):
        steps = 1e-6 * np.eye(len(parameters))
        return np.stack([(self.signal(parameters + s) - self.signal(parameters - s)).ravel() / 2e-6 for s in steps], 1)

    def least_squares(self, matrix, y, start=None):
        def residual(parameters):
            return (matrix @ self.signal(parameters).ravel() - y).astype(complex).view(float)

        start = self.parameters if start is None else start
        return scipy.optimize.least_squares(residual, start, "3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x


def error(estimate, truth):
    return np.linalg.norm(estimate.numpy(force=True) - truth) / np.linalg.norm(truth)


def flat(parameters):
    parts = parameters.frequency, parameters.damping, parameters.amplitude, parameters.phase
    return torch.cat([part.flatten() for part in parts])


@each_layout
@each_kind
def test_rank_signal_matrix_and_paired_modes_are_exact(layout, real, device, tmp_path):
    case = Case(layout, real)
    fit = torchlr.recover_signal(torch.tensor(case.data(0, 0.5), device=device), **case.options)
    assert int(fit.rank) == case.rank and fit.signal.shape == case.shape
    assert error(fit.signal, case.truth) < 1e-10
    assert error(fit.matrix(), case.structure.embed(case.truth).numpy()) < 1e-9
    fit.save(tmp_path / "fit.tlr")
    assert error(flat(torchlr.load(tmp_path / "fit.tlr").modes()), case.parameters) < 1e-9


@each_layout
@each_kind
def test_the_fit_its_errors_and_its_bound_are_those_of_least_squares(layout, real):
    case = Case(layout, real)
    variance = case.random.uniform(0.3, 3, case.shape)
    x = case.data(0.2 * variance**0.5)
    seen = ~np.isnan(x)
    matrix = np.diag(variance.ravel() ** -0.5)[seen.ravel()]
    best = case.least_squares(matrix, (x / variance**0.5)[seen])
    fit = torchlr.recover_signal(x, case.rank, variance=variance, tol=1e-13, **case.options)
    assert error(fit.signal, case.signal(best)) < 1e-7 and int(fit.iterations) <= 5

    tangent = case.jacobian(best)
    covariance = np.linalg.inv(((matrix @ tangent).conj().T @ (matrix @ tangent)).real)
    level = np.nansum(abs(x - case.signal(best)) ** 2 / variance) / (seen.sum() * (2 - real) - len(best))
    np.testing.assert_allclose(flat(fit.modes().stderr), np.sqrt(level * covariance.diagonal()), rtol=1e-5)
    pointwise = np.einsum("ij,jk,ik->i", tangent, covariance, tangent.conj()).real.reshape(case.shape) / (2 - real)
    bound = torchlr.crb(seen, fit, variance=variance, samples=tuple(np.indices(case.shape)))
    np.testing.assert_allclose(bound.pointwise, pointwise, rtol=1e-5)
    assert float(bound.value) == pytest.approx(float(case.structure.embed(pointwise).sum()), rel=1e-5)


@each_kind
def test_channels_have_their_own_scales_and_noise(real):
    case, levels = Case("channels", real), np.array([[0.01], [0.2], [1.0]])
    x, best = case.data(levels, 0.9), case.parameters
    seen = ~np.isnan(x)
    for _ in range(12):  # the likelihood with unknown levels is at its maximum where reweighting stands still
        weights = np.nanmean(abs(x - case.signal(best)) ** 2, 1, keepdims=True) ** -0.5 * np.ones(x.shape)
        best = case.least_squares(np.diag(weights.ravel())[seen.ravel()], (x * weights)[seen], best)
    units = np.array([[1e-6], [1.0], [1e6]])
    fit = torchlr.recover_signal(x * units, case.rank, channels=True, tol=1e-12)
    assert error(fit.signal / torch.tensor(units), case.signal(best)) < 1e-6
    np.testing.assert_allclose(fit.noise, (levels * units)[:, 0] * (2 - real) ** 0.5, rtol=0.35)
    assert "noise" in repr(fit)
    fit = torchlr.recover_signal(x, case.rank, channels=True)
    stated = torchlr.crb(seen, fit, variance=fit.noise[:, None] ** 2)
    assert float(torchlr.crb(seen, fit).value) == pytest.approx(float(stated.value))


@pytest.mark.parametrize("dense", [True, False], ids=["as a matrix", "as a map"])
@pytest.mark.parametrize(("layout", "real"), [("channels", True), ("channels on a plane", False)])
def test_any_operator_gives_the_likelihood_maximum(layout, real, dense, monkeypatch):
    monkeypatch.setattr("torchlr.series.poles.observations._DENSE_LENGTH", 512 * dense)
    case = Case(layout, real)
    structure = torchlr.Hankel(case.shape, channels=True, window=5, toeplitz=not dense)
    embedding = structure.embed(np.eye(case.truth.size).reshape(-1, *case.shape)).flatten(1).T.numpy()
    A = case.noise((90, len(embedding)))
    y = A @ embedding @ case.truth.ravel() + 2 * case.noise((90,))
    fit = torchlr.recover(A, y, case.rank, shape=structure.shape, structure=structure, tol=1e-13)
    expected = case.signal(case.least_squares(A @ embedding, y))
    assert error(fit.signal, expected) < 1e-7 and error(fit.matrix().flatten(), embedding @ expected.ravel()) < 1e-7
    tangent = embedding @ case.jacobian(case.parameters)
    trace = np.trace(np.linalg.solve(((A @ tangent).conj().T @ (A @ tangent)).real, (tangent.conj().T @ tangent).real))
    bound = torchlr.crb(A, structure.embed(case.truth), structure=structure)
    assert float(bound.value) == pytest.approx(trace / (2 - real), rel=1e-5)


@pytest.mark.parametrize("method", ["als", "ale", "adls"])
@pytest.mark.parametrize(("layout", "real"), [("channels", False), ("plane", True)])
def test_the_factored_methods_find_the_signal_and_its_modes(method, layout, real):
    case = Case(layout, real)
    fit = torchlr.recover_signal(
        case.data(0, 1 if method == "ale" else 0.85), case.rank, method=method, tol=1e-8, **case.options
    )
    assert error(fit.signal, case.truth) < 1e-5 and error(flat(fit.modes()), case.parameters) < 1e-5


@pytest.mark.parametrize("stated", [False, True], ids=["learned noise", "stated noise"])
@pytest.mark.parametrize("layout", ["channels", "channels on a plane"])
@each_kind
def test_gradients_match_central_differences(layout, real, stated):
    case = Case(layout, real)
    x, direction = torch.tensor(case.data(0.5)), torch.tensor(case.noise(case.shape))
    start = torchlr.recover_signal(x, case.rank, **case.options)

    def outputs(step):
        noise = {"variance": 1 + step * direction.abs()} if stated else {}
        fit = torchlr.recover_signal(
            x + step * direction, case.rank, init=start, method="gauss_newton", tol=1e-13, **noise, **case.options
        )
        parts = (fit.signal * direction).real, fit.matrix().abs(), flat(fit.modes()), fit.noise
        return torch.stack([part.sum() for part in parts])

    zero = torch.zeros((), dtype=torch.float64)
    expected = (outputs(zero + 1e-5) - outputs(zero - 1e-5)) / 2e-5
    torch.testing.assert_close(torch.autograd.functional.jacobian(outputs, zero), expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("layout", ["channels", "plane"])
def test_each_problem_of_a_batch_gets_its_own_answer(layout):
    case = Case(layout, True)
    x = np.stack([case.data(0.1), 0 * case.data(0), case.data(0, 0.6), np.ones(case.shape)]).astype(np.float32)
    fit = torchlr.recover_signal(x.reshape(2, 2, *case.shape), **case.options)
    assert fit.rank.tolist() == [[4, 0], [4, 1]] and fit.modes().count.tolist() == [[2, 0], [2, 1]]
    for one, signal in zip(x, fit.signal.flatten(0, 1), strict=True):
        torch.testing.assert_close(signal, torchlr.recover_signal(one, **case.options).signal)


def test_modes_that_share_a_frequency_on_one_axis_are_told_apart():
    i, j = np.indices((12, 9))
    signal = np.cos(0.7 * i + 1.1 * j) + 0.8 * np.cos(0.7 * i - 2 * j) + 0.5 * np.cos(1.9 * j) + 0.9**i * (-1.0) ** j
    expected = np.array([[0, 0, 0.7, 0.7], [1.9, np.pi, -2, 1.1]]) / (2 * np.pi) / np.array([[0.5], [2]])
    for method in ("auto", "ale"):
        frequency = torchlr.recover_signal(signal, 7, ndim=2, method=method).modes((0.5, 2)).frequency.numpy()
        assert abs(abs(frequency)[:, :, None] - abs(expected)[:, None]).sum(0).min(0).max() < 1e-8


def test_a_channel_borrows_the_poles_of_the_others():
    case = Case("channels", True)
    x = case.truth.copy()
    x[1, 5:] = np.nan
    fit = torchlr.recover_signal(x, channels=True)
    assert error(fit.signal, case.truth) < 1e-9
    case.grid, case.shape = (45,), (3, 45)
    with pytest.warns(RecoveryWarning, match="growing mode"):
        assert error(fit.forecast(5), case.signal(case.parameters)[:, 40:]) < 1e-9


def test_constant_and_zero_channels_leave_the_others_at_their_optimum():
    case = Case("channels", True)
    x = case.data(0.1) + 3
    alone = torchlr.recover_signal(x, 5, channels=True)
    fit = torchlr.recover_signal(np.concatenate([x, np.zeros((1, 40))]), 5, channels=True)
    assert error(fit.signal[:3], alone.signal.numpy()) < 1e-4 and not fit.signal[3].any()
    fit = torchlr.recover_signal(np.concatenate([x, np.full((1, 40), 7.0)]), 5, channels=True)
    assert error(fit.signal[:3], case.truth + 3) < 0.02 and error(fit.signal[3], np.full(40, 7)) < 1e-8


@pytest.mark.parametrize(("kept", "flag"), [(0, Status.UNOBSERVED), (2, Status.UNDERDETERMINED)])
def test_a_channel_with_too_few_samples_is_named_and_harms_no_other(kept, flag):
    case = Case("channels", True)
    x = case.data(0.05, 1)
    x[1, kept:] = np.nan
    with pytest.warns(RecoveryWarning, match=r"1 channel \(1\)"):
        fit = torchlr.recover_signal(x, channels=True)
    assert (int(fit.status), int(fit.rank)) == (flag, 4) and error(fit.signal[::2], case.truth[::2]) < 0.02


def test_noise_that_the_channels_share_is_not_taken_for_modes():
    random = np.random.default_rng(0)
    x = np.cos(0.4 * np.arange(120) + random.uniform(0, 6, (5, 8, 1))) + random.normal(0, 0.5, (5, 1, 120))
    ranks = torchlr.recover_signal(x + random.normal(0, 0.1, x.shape), channels=True).rank
    assert ranks.median() == 2 and ranks.max() <= 4


@pytest.mark.parametrize(
    "pattern", [lambda i, j: j % 2 == 0, lambda i, j: (i + j) % 2 == 0], ids=["columns", "chessboard"]
)
def test_samples_on_a_coarser_grid_are_reported(pattern):
    case = Case("plane", False)
    with pytest.warns(RecoveryWarning, match="aliased"):
        torchlr.recover_signal(np.where(pattern(*np.indices(case.grid)), case.truth, np.nan), 2, ndim=2)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((30,), {"channels": True}, "at least 2 dimensions"),
        ((3, 30), {"channels": 3}, "True or False"),
        ((3, 30), {"ndim": 0}, "ndim"),
        ((1, 30), {"ndim": 2}, "axis of one sample"),
        ((6, 30), {"ndim": 2, "window": (2, 3, 4)}, "one for each of the 2"),
        ((6, 30), {"ndim": 2, "window": 7}, "longer than"),
        ((3, 4), {"ndim": 2, "rank": 5}, "at most 4"),
    ],
)
def test_bad_shapes_are_named(shape, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        torchlr.recover_signal(np.ones(shape), **options)


def test_a_structure_must_fit_the_matrix():
    with pytest.raises(ValueError, match=r"has shape \(5, 12\), but X has shape \(5, 6\)"):
        torchlr.complete(np.ones((5, 6)), 1, structure=torchlr.Hankel((2, 10), channels=True))
