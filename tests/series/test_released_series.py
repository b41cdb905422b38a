"""A series fit that release 0.2.0 saved with the models of its residual opens whole, and predicts what it did."""

from pathlib import Path

import numpy as np
import pytest

import torchlr

STEM = Path(__file__).parents[1] / "fixtures" / "format1_series_residual"


@pytest.mark.parametrize("saved_again", [False, True])
def test_it_predicts_the_same(saved_again, tmp_path):
    fit, expected = torchlr.load(STEM.with_suffix(".tlr")), np.load(STEM.with_suffix(".npz"))
    if saved_again:
        fit.save(tmp_path / "fit.tlr")
        fit = torchlr.load(tmp_path / "fit.tlr")
    x = expected["x"]
    assert fit.rank.tolist() == [3, 2, 2]
    np.testing.assert_allclose(fit.fill(x), expected["fill"], atol=1e-6)
    np.testing.assert_allclose(fit.fill_interval(x), expected["fill_interval"], atol=1e-6)
    np.testing.assert_allclose(fit.forecast(8), expected["forecast"], atol=1e-6)
    np.testing.assert_allclose(np.stack(fit.forecast_interval(8)), expected["forecast_interval"], atol=1e-6)
    # No model is stored for these: the noise is estimated again.
    np.testing.assert_allclose(fit.modes().stderr.frequency, expected["frequency_error"], rtol=0.25)
