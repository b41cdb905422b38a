"""`Result.plot` draws the numbers of the fit."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import torchlr


def test_a_series_is_drawn_on_its_dates_with_its_fills_and_forecast():
    wave, days = np.cos(np.arange(70) / 3), pd.date_range("2024-01-01", periods=70)
    series = pd.Series(wave, days, name="level")[:60].drop(days[20:25])
    fit = torchlr.recover_signal(series, 2)
    figure = fit.plot(series, forecast=10)
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    np.testing.assert_array_equal(lines["observed"].get_xdata(), series.index)
    drawn = np.isin(np.arange(70), np.r_[19:26, 59:70])
    np.testing.assert_allclose(lines["fill and forecast"].get_ydata(), np.where(drawn, wave, np.nan), atol=1e-6)
    assert figure.axes[0].get_title("left") == "level"
    assert figure._repr_png_().startswith(b"\x89PNG")
    np.testing.assert_allclose(fit.plot().axes[0].lines[0].get_ydata(), wave[:60], atol=1e-6)
    with pytest.raises(ValueError, match="the fit's signal has"):
        fit.plot(wave)


@pytest.mark.parametrize("layout", [np.asarray, sparse.coo_array, pd.DataFrame])
def test_a_matrix_is_drawn_beside_its_data(layout):
    X = np.outer([1.0, 2, 3], [1, 2, 4, 8])
    M = np.where(np.eye(3, 4), np.nan, X)
    data = layout(np.nan_to_num(M) if layout is sparse.coo_array else M)
    observed, fitted = (axes.images[0].get_array() for axes in torchlr.complete(data, 1, ridge=0).plot(data).axes[:2])
    np.testing.assert_array_equal(observed.filled(np.nan), M)
    np.testing.assert_allclose(fitted, X, atol=1e-4)
