"""The banded likelihoods and smoothers, against dense covariance matrices."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov, toeplitz

from torchlr.series.residual.noise import Noise, Smoother
from torchlr.series.residual.prediction import Prediction
from torchlr.series.residual.regression import Regression, Terms


def draw(rng, is_complex, *shape):
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape) if is_complex else rng.standard_normal(shape)


def random_noise(rng, is_complex, order):
    partials = draw(rng, is_complex, order)
    return Noise(partials=0.95 * partials / (1 + np.abs(partials)), white=np.asarray(0.3))


def autoregression_covariance(noise, size):
    """That of the autoregression, from the stationary state of its companion form."""
    order = len(noise.partials)
    if not order:
        return np.eye(size)
    companion = np.vstack([-noise.filters()[0, -1, 1:], np.eye(order)[:-1]])
    state = solve_discrete_lyapunov(companion, np.diag(np.arange(order) == 0).astype(companion.dtype))
    return toeplitz([(np.linalg.matrix_power(companion, lag) @ state)[0, 0] for lag in range(size)])


def covariance(noise, size):
    """That of the whole process: seasonally correlated innovations, through the autoregression and the averages."""
    period, (correlation, average) = noise.period, noise.seasonal if noise.period else (0, 0)
    early = period + len(noise.moving_average)
    lags, eye = np.arange(size + early), np.eye(size + early)
    innovations = toeplitz((lags % period == 0) * correlation ** (lags // period)) if period else eye
    averages = (eye - noise.moving_average.sum() * np.eye(len(eye), k=-1)) @ (
        eye - average * np.eye(len(eye), k=-period)
    )
    root = averages[early:] @ np.linalg.cholesky(autoregression_covariance(noise, size + early))
    return root @ innovations @ root.conj().T / (1 - correlation**2)


FURTHER = {
    "plain": {},
    "averaged": {"moving_average": np.array([0.6])},
    "seasonal": {"moving_average": np.array([-0.3]), "period": 4, "seasonal": np.array([0.9, 0.5])},
}


@pytest.mark.parametrize("further", FURTHER)
@pytest.mark.parametrize("order", [0, 1, 2, 5])
def test_the_smoother_matches_a_dense_covariance(order, further, is_complex, rng):
    noise, rows = replace(random_noise(rng, is_complex, order), **FURTHER[further]), draw(rng, is_complex, 3, 23)
    weights = rng.uniform(0.5, 2, 23) * (rng.random(23) < 0.7)
    smoother, seen, prior = Smoother(noise, weights), weights > 0, covariance(noise, 23)
    total = prior[np.ix_(seen, seen)] + np.diag(noise.white / weights[seen])
    gain, whitened = prior[:, seen] @ np.linalg.inv(total), smoother.whiten(rows)[0]

    np.testing.assert_allclose(smoother.smooth(rows)[0], rows[:, seen] @ gain.T, atol=1e-10)
    np.testing.assert_allclose(smoother.variance(), (prior - gain @ prior[seen]).diagonal(), rtol=1e-9)
    products = rows[:, seen].conj() @ np.linalg.solve(total, rows[:, seen].T)
    np.testing.assert_allclose(whitened @ whitened.T, products.real, atol=1e-9)
    expected = np.linalg.slogdet(total)[1] + np.log(weights[seen]).sum()
    assert smoother.log_determinant[0] == pytest.approx((1 + is_complex) * expected)


def test_a_stack_of_noises_gives_what_each_gives_alone(is_complex, rng):
    noises, weights, rows = (
        [random_noise(rng, is_complex, 3) for _ in range(4)],
        rng.random(15),
        draw(rng, is_complex, 2, 15),
    )
    stack = Smoother(Noise(partials=np.stack([one.partials for one in noises]), white=np.full(4, 0.3)), weights)
    for k, noise in enumerate(noises):
        np.testing.assert_allclose(stack.whiten(rows)[k], Smoother(noise, weights).whiten(rows)[0], atol=1e-12)
        assert stack.log_determinant[k] == pytest.approx(Smoother(noise, weights).log_determinant[0])


def test_the_prediction_is_universal_kriging_and_its_adjoint_agrees(is_complex, rng):
    noise, weights = random_noise(rng, is_complex, 2), 1.0 * (rng.random(40) < 0.8)
    values = (draw(rng, is_complex, 40) + 3 * np.cos(0.7 * np.arange(40))) * weights
    exponents, damped = np.array([0.7j, -0.05]), np.array([False, True])
    terms = Terms(exponents=exponents, damped=damped, slope=True, real=not is_complex, length=40)
    fit = Regression.of(terms, Smoother(noise, weights), values)
    prediction, design, prior, seen = (
        Prediction(fit, 7),
        fit.linearised(47).T,
        covariance(noise, 47),
        np.flatnonzero(weights),
    )

    inverse = np.linalg.inv(prior[np.ix_(seen, seen)] + noise.white * np.eye(len(seen)))
    gain, spread = prior[:, seen] @ inverse, np.linalg.inv((design[seen].conj().T @ inverse @ design[seen]).real)
    effects = design - gain @ design[seen]
    expected = gain @ values[seen] + effects @ spread @ (design[seen].conj().T @ inverse @ values[seen]).real
    np.testing.assert_allclose(prediction.mean, expected, atol=1e-7)
    of_terms = (effects @ spread @ effects.conj().T).diagonal() / (1 + is_complex)
    variance = fit.variance * ((prior - gain @ prior[seen]).diagonal() + noise.white + of_terms).real
    np.testing.assert_allclose(prediction.variance(), variance, rtol=1e-6)
    gradient = draw(rng, is_complex, 47)
    assert np.vdot(prediction.adjoint(gradient), values).real == pytest.approx(np.vdot(gradient, expected).real)
