"""Fits with several channels or dimensions that release 0.2.0 saved."""

from pathlib import Path

import numpy as np
import pytest

import torchlr

pytestmark = pytest.mark.filterwarnings("error")
FIXTURES = Path(__file__).parents[1] / "fixtures"


def released(name):
    with np.load(FIXTURES / "format1_channels_outputs.npz") as saved:
        outputs = {key.removeprefix(f"{name}_"): saved[key] for key in saved if key.startswith(name)}
    return torchlr.load(FIXTURES / f"format1_{name}.tlr"), outputs


@pytest.mark.parametrize("name", ["channels", "plane"])
def test_the_signal_and_the_modes_are_unchanged(name):
    fit, outputs = released(name)
    np.testing.assert_array_equal(fit.signal, outputs["signal"])
    np.testing.assert_allclose(fit.modes().frequency, outputs["frequency"], rtol=1e-10)


@pytest.mark.parametrize("saved_again", [False, True])
def test_a_stored_vector_autoregression_predicts_as_it_did(saved_again, tmp_path):
    fit, outputs = released("channels")
    if saved_again:
        fit.fill(outputs["data"])
        fit.save(tmp_path / "fit.tlr")
        fit = torchlr.load(tmp_path / "fit.tlr")
    np.testing.assert_allclose(fit.fill(outputs["data"]), outputs["fill"], atol=1e-8)
    np.testing.assert_allclose(fit.fill_interval(outputs["data"]), [outputs["low"], outputs["high"]], atol=1e-8)
    np.testing.assert_allclose(fit.forecast(6), outputs["forecast"], atol=1e-8)


def test_a_plane_is_still_filled_from_its_correlated_residual():
    """That release stored no model of a plane's residual, so one is fitted to the stored samples."""
    fit, outputs = released("plane")
    filled, holes = fit.fill(outputs["data"]), np.isnan(outputs["data"])
    np.testing.assert_array_equal(filled[~holes], outputs["data"][~holes])
    residual = (outputs["fill"] - outputs["signal"])[holes]
    assert np.linalg.norm((filled - outputs["fill"])[holes]) < 0.3 * np.linalg.norm(residual)
    low, high = fit.fill_interval(outputs["data"])
    assert ((low < filled) & (filled < high))[holes].all()
