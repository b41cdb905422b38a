"""System identification, against SciPy's simulation."""

import numpy as np
import pandas as pd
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


def switched(rng, length, hold=15):
    return np.repeat(rng.choice([-1.0, 1.0], length // hold + 1), hold)[:length]


def in_loop(rng, pole, gain, noise, colour=0.0):
    """A first-order plant under proportional control, whose set point is switched."""
    u, y, x = switched(rng, 600), signal.lfilter([noise], [1, -colour], rng.standard_normal(600)), 0.0
    for t in range(600):
        y[t] += x
        u[t] -= gain * y[t]
        x = pole * x + 0.1 * u[t]
    return u, y


def test_dead_times_of_inputs_and_outputs_are_found_and_are_part_of_the_matrices(rng):
    def plant(u):
        fast, slow = signal.lfilter([0] * 41 + [1], [1, -0.5], u[0]), signal.lfilter([0, 1], [1, -0.8], u[1])
        return np.stack([fast + slow, np.pad(fast - 2 * slow, (12, 0))[:-12]])

    u, new = rng.standard_normal((2, 2, 500))
    u, y = u[:, 100:], plant(u)[:, 100:] + 0.01 * rng.standard_normal((2, 400))
    system = torchlr.identify(u, y, 2)
    assert system.dead_time.tolist() == [[40, 0], [52, 12]] and system.order == len(system.A) == 54
    assert error(system.simulate(new), plant(new)) < 0.003
    assert error(simulated(matrices_of(system), new), system.simulate(new)) < 1e-12
    assert error(system.simulate(u, system.initial_state), y) < 0.01
    assert (
        error(
            system.simulate(new[:, 99:], system.fit_initial_state(new[:, 99:], plant(new)[:, 99:])), plant(new)[:, 99:]
        )
        < 0.003
    )


def test_an_order_that_can_hold_the_delay_is_the_size_of_the_matrices(rng):
    u = rng.standard_normal(300)
    system = torchlr.identify(u, signal.lfilter([0, 0, 0, 1], [1, -0.7], u) + 0.05 * rng.standard_normal(300), 3)
    assert system.A.shape == (3, 3) and not system.dead_time.any()


@pytest.mark.parametrize(("noise", "missing"), [(0.1, 0), (0.01, 0.2)])
def test_an_unstable_plant_is_found_under_feedback(noise, missing, rng):
    u, y = in_loop(rng, 1.05, 3, noise)
    with pytest.warns(torchlr.RecoveryWarning, match="unstable"):
        system = torchlr.identify(u, np.where(rng.random(600) < missing, np.nan, y))
    assert system.order == 1 and abs(system.poles[0] - 1.05) < 4 * system.pole_stderr[0] < 0.03
    assert float(system.C @ system.B) == pytest.approx(0.1, rel=0.1)
    assert abs(system.A - system.K @ system.C) < 1 and float(system.noise) == pytest.approx(noise, rel=0.2)


def test_feedback_of_a_disturbance_does_not_bias_a_stable_plant(rng):
    system = torchlr.identify(*in_loop(rng, 0.9, 3, 0.1, colour=0.9))
    assert error(system.simulate(np.ones(40)), signal.lfilter([0, 0.1], [1, -0.9], np.ones(40))) < 0.2


@pytest.mark.parametrize(("u", "late"), [(np.ones(150), 0), (np.ones(150), 20), (np.eye(150)[0], 0)])
def test_a_step_or_an_impulse_from_rest_fixes_the_system(u, late, rng):
    clean = signal.lfilter([0] * (1 + late) + [0.2], [1, -1.6, 0.8], u)
    system = torchlr.identify(u, clean + 0.003 * rng.standard_normal(150), at_rest=True)
    assert abs(system.dead_time - late) <= 1 and not system.initial_state.any()
    assert error(np.poly(array(system.poles[:2])), np.array([1, -1.6, 0.8])) < 0.01


@pytest.mark.parametrize(("spoilt", "value"), [([100], -999), (range(50, 62), 1e30), (range(20, 300, 40), 15)])
def test_outliers_are_warned_of_or_left_out(spoilt, value, rng):
    u = rng.standard_normal(300)
    y = signal.lfilter([0, 1, 0.5], [1, -1.5, 0.7], u) + 0.1 * rng.standard_normal(300)
    y[list(spoilt)] = value
    with pytest.warns(torchlr.RecoveryWarning) as caught:
        torchlr.identify(u, y, 2)
    assert any('pass loss="robust"' in str(warning.message) for warning in caught)
    system = torchlr.identify(u, y, loss="robust")
    assert np.flatnonzero(system.outliers).tolist() == list(spoilt)
    assert error(np.poly(array(system.poles)), np.array([1, -1.5, 0.7])) < 0.005


def test_frames_have_time_down_their_rows_and_are_matched_by_label(rng):
    u, y = record(rng, random_system(rng, 2, 2, radii=()), 80)
    for times in (pd.date_range("2024", periods=80, freq="min"), pd.RangeIndex(80)):
        inputs, outputs = pd.DataFrame(u.T, times, ["fuel", "air"]), pd.DataFrame(y.T, times, ["heat", "smoke"])
        system = torchlr.identify(inputs, outputs.sample(70, random_state=0), 1)
        start = system.fit_initial_state(inputs, outputs[["smoke", "heat"]])
        assert error(system.simulate(inputs[["air", "fuel"]], start), y) < 1e-9
    assert error(torchlr.identify(pd.DataFrame(u), pd.DataFrame(y), 1).poles, system.poles) < 1e-9
    with pytest.raises(ValueError, match="u has no channel 'air'"):
        system.simulate(inputs.rename(columns={"air": "oil"}))
    skipping = inputs.set_axis(pd.date_range("2024", periods=81).delete(9))
    with pytest.raises(ValueError, match="skips the time after 2024-01-09"):
        torchlr.identify(skipping, y)


def test_the_system_is_on_the_device_of_the_data(rng, cuda):
    u = torch.from_numpy(rng.standard_normal(60))
    y = torch.from_numpy(signal.lfilter([0, 1], [1, -0.5], u))
    system = torchlr.identify(u.to("cuda"), y.to("cuda"), 1)
    again = system.simulate(u.to("cuda"), system.fit_initial_state(u.to("cuda"), y.to("cuda")))
    assert again.device.type == "cuda" and error(again.cpu(), y) < 1e-9
