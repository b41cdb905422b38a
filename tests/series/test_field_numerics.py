"""The stationary field's FFT products and solves, against its dense precision matrix."""

import numpy as np
import pytest
import torch

from torchlr.series.multichannel.field import fit_field
from torchlr.series.multichannel.periods import find_periods

TIGHT = 1e-6, 500
LAYOUTS = {"series": ((3, 30), [5]), "one channel on a plane": ((1, 6, 9), []), "channels on a plane": ((2, 7, 5), [])}


def fitted(rng, layout, is_complex):
    shape, periods = LAYOUTS[layout]
    white = rng.standard_normal((*shape, 2)) @ [1, 1j if is_complex else 0]
    samples, seen = white + np.roll(white, 1, -1) + white[:1], rng.random(shape) < 0.7
    return fit_field(torch.tensor(samples)[None], torch.tensor(seen)[None], [] if is_complex else periods, 4, TIGHT)


def dense_precision(field):
    """The sum over frequencies and their bands of the inverse covariance, each times its Fourier projection."""
    grid, bands, spectrum = field.values.shape[2:], field.bands, field.spectrum
    loadings, specific, gains = (part[0].numpy() for part in (spectrum.loadings, spectrum.specific, spectrum.gains))
    waves = np.fft.fftn(np.eye(np.prod(grid)).reshape(-1, *grid), axes=range(1, 1 + len(grid)), norm="ortho")
    waves, total = waves.reshape(len(waves), -1), 0
    for band, frequencies, weights in zip(bands.owner, bands.frequencies, bands.weights[..., 0].numpy(), strict=True):
        inverse = np.linalg.inv(loadings[band] @ loadings[band].conj().T + np.diag(specific[band]))
        for frequency, weight in zip(frequencies.tolist(), weights, strict=True):
            mirrored = len(gains) < len(waves) and 0 < 2 * frequency < len(waves)
            projection = np.outer(waves[frequency].conj(), waves[frequency])
            total = total + (1 + mirrored) * weight / gains[frequency] * np.kron(inverse, projection)
    return total if field.values.is_complex() else total.real


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_fill_and_the_draws_are_those_of_the_dense_gaussian(layout, is_complex, rng):
    field = fitted(rng, layout, is_complex)
    precision, holes, values = dense_precision(field), field.holes.numpy().ravel(), field.values.numpy().ravel()
    covariance = np.linalg.inv(precision[np.ix_(holes, holes)])
    np.testing.assert_allclose(
        values[holes], -covariance @ precision[np.ix_(holes, ~holes)] @ values[~holes], atol=2e-4
    )
    right_side = field.noise(field.values, 0)
    solved = field.solve(right_side, TIGHT).numpy().ravel()
    np.testing.assert_allclose(solved[holes], covariance @ right_side.numpy().ravel()[holes], atol=2e-4)

    draws = np.stack([field.noise(field.values, seed).numpy().ravel() for seed in range(300)])
    whitened = np.linalg.solve(np.linalg.cholesky(precision), draws.T)
    assert np.mean(abs(whitened) ** 2) == pytest.approx(1, abs=0.04)
    assert np.mean(abs(whitened @ whitened.conj().T / 300 - np.eye(len(values))) ** 2) < 1.2 / 300


@pytest.mark.parametrize(("periods", "length"), [([], 400), ([12], 150), ([24, 168], 900)])
def test_the_periods_of_wandering_channels_are_found_through_shared_gaps(periods, length, rng):
    x = 0.1 * rng.standard_normal((6, length)).cumsum(1) + 0.3 * rng.standard_normal((6, length))
    for size, period in zip((2, 0.5), periods, strict=False):
        x += size * rng.standard_normal((6, period))[:, np.arange(length) % period]
    seen = np.tile(np.repeat(rng.random(length) > 0.2, 4)[:length], (6, 1))
    values = (x - x.mean(1, keepdims=True)) / x.std(1, keepdims=True) * seen
    assert find_periods(torch.tensor(values), torch.tensor(seen)) == periods
