"""System identification, against SciPy's simulation."""

import numpy as np
import pytest
import torch
from draws import array, error
from scipy import linalg, signal

import torchlr


def random_system(rng, inputs, outputs, radii=(0.9, 0.7), real_pole=-0.5):
    """(A, B, C, D) with a conjugate pair for each radius, and one real pole."""
    angles = rng.uniform(0.2, 2.8, len(radii))
    blocks = [
        r * np.array([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]]) for r, a in zip(radii, angles, strict=True)
    ]
    A = linalg.block_diag(*blocks, real_pole)
    return A, *(rng.standard_normal(shape) for shape in ((len(A), inputs), (outputs, len(A)), (outputs, inputs)))


def simulated(matrices, u, first=None):
    return signal.dlsim((*matrices, 1), u.T, x0=first)[1].T


def record(rng, matrices, length):
    u = rng.standard_normal((matrices[1].shape[1], length))
    return u, simulated(matrices, u, rng.standard_normal(len(matrices[0])))


def matrices_of(system):
    return tuple(part.cpu() for part in (system.A, system.B, system.C, system.D))


@pytest.mark.parametrize("order", [5, "auto"])
def test_a_noiseless_system_is_recovered_exactly(order, rng, put):
    truth = random_system(rng, 2, 3)
    u, y = record(rng, truth, 200)
    system = torchlr.identify(put(u), put(np.where(rng.random(y.shape) < 0.2, np.nan, y)), order)
    assert system.order == 5 and system.stable and system.A.shape == (5, 5)
    assert error(np.poly(array(system.poles)), np.poly(truth[0])) < 1e-9
    assert error(system.simulate(u, system.initial_state), y) < 1e-9
    u, y = record(rng, truth, 50)
    assert error(simulated(matrices_of(system), u), simulated(truth, u)) < 1e-9
    assert error(system.simulate(u, system.fit_initial_state(u, y)), y) < 1e-9


def test_error_bars_match_the_scatter_of_a_batch(rng, put):
    truth = random_system(rng, 1, 2, radii=(0.9,))
    u, y = record(rng, truth, 200)
    levels = np.array([[0.2], [1.0]])
    noisy = 1e3 * (y + levels * rng.standard_normal((40, *y.shape)))
    system = torchlr.identify(put(u), put(noisy), 3)
    misses = abs(array(system.poles)[..., None] - np.linalg.eigvals(truth[0])).min(-1)
    np.testing.assert_allclose(np.sqrt((misses**2).mean(0)), array(system.pole_stderr).mean(0), rtol=0.3)
    np.testing.assert_allclose(array(system.noise).mean(0), 1e3 * levels[:, 0], rtol=0.05)
    alone = torchlr.identify(put(u), put(noisy[7]), 3)
    assert error(system.simulate(u)[7], alone.simulate(u)) < 1e-3


def test_a_delay_and_a_plain_gain_need_no_special_case(rng, put):
    u = rng.standard_normal(100).astype(np.float32)
    system = torchlr.identify(put(u), put(np.stack([np.pad(u, (2, 0))[:-2], 3 * u])[:, None]))
    assert system.A.dtype == torch.float32 and system.order.tolist() == [2, 0]
    assert error(system.simulate([[1.0, 0, 0, 0]])[:, 0], np.array([[0, 0, 1, 0], [3, 0, 0, 0]])) < 1e-4


def test_an_unstable_system_is_recovered_and_warned_of(rng, put):
    truth = random_system(rng, 1, 1, radii=(0.8,), real_pole=1.05)
    u, y = record(rng, truth, 150)
    with pytest.warns(torchlr.RecoveryWarning, match=r"unstable, with a pole of modulus 1\.05"):
        system = torchlr.identify(put(u[0]), put(y[0]), 3)
    assert not system.stable and error(system.simulate(u[0], system.initial_state), y[0]) < 1e-8


def test_an_input_of_one_frequency_is_warned_of(rng, put):
    u = np.sin(0.4 * np.arange(150))[None]
    y = simulated(random_system(rng, 1, 1, radii=(0.8,)), u)
    with pytest.warns(torchlr.RecoveryWarning) as caught:
        torchlr.identify(put(u), put(y), 3)
    assert any("too few frequencies" in str(warning.message) for warning in caught)


RAMP = np.arange(50.0) ** 2 % 7


@pytest.mark.parametrize(
    ("u", "y", "order", "message"),
    [
        (RAMP, RAMP[:-1], 1, "same length, but u has 50 samples and y has 49"),
        (np.where(RAMP == 4, np.nan, RAMP), RAMP, 1, "u must be finite.*only y may have gaps"),
        (0 * RAMP, RAMP, 1, "excites nothing"),
        (0 * RAMP + 1, RAMP, "auto", "excites nothing"),
        (np.stack([RAMP, 2 * RAMP]), RAMP, 1, "repeats the others"),
        (RAMP[:, None], RAMP[:, None], 1, "time runs along the last dimension"),
        (RAMP, np.nan * RAMP, 1, "0 observed samples"),
        (RAMP, RAMP + np.inf, 1, "infinite"),
        (RAMP, RAMP, 20, "order 20 with 1 inputs needs 62"),
        (RAMP, RAMP, 0, "order must be at least 1"),
    ],
)
def test_bad_input_is_named(u, y, order, message):
    with pytest.raises(ValueError, match=message):
        torchlr.identify(u, y, order)
