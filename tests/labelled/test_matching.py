"""Wherever two labelled inputs meet, the order of their labels and dimensions makes no difference."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from draws import error

import torchlr

SEEDS = range(4)


def shuffled(data, rng):
    """The same data, with their labels and their dimensions in another order."""
    if isinstance(data, xr.DataArray):
        return data.isel({dim: rng.permutation(data.sizes[dim]) for dim in data.indexes}).transpose(
            *rng.permutation(data.dims)
        )
    data = data.sample(frac=1, random_state=rng)
    if data.ndim == 1:
        return data
    data = data.sample(frac=1, axis=1, random_state=rng)
    return data.T if rng.random() < 0.5 else data


def labelled(values, *dims):
    return xr.DataArray(
        values, {dim: [f"{dim}{k}" for k in range(n)] for dim, n in zip(dims, values.shape, strict=True)}
    )


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", ["frame", "array", "batch"])
def test_a_matrix_meets_its_other_arguments_by_label(kind, seed):
    rng = np.random.default_rng(seed)
    dims, shape = (("day", "shop", "item"), (6, 6, 6)) if kind == "batch" else (("shop", "item"), (6, 6))
    plain = {"mask": rng.random(shape) < 0.8, "variance": rng.uniform(0.1, 1, shape)}
    values = rng.standard_normal(shape)

    def wrapped(values):
        return labelled(values, *dims).to_pandas() if kind == "frame" else labelled(values, *dims)

    options = {"rank": 1, "ridge": 0.1, "max_iter": 3, "tol": 0}
    wanted = torchlr.complete(values, **plain, **options)
    fit = torchlr.complete(wrapped(values), **{k: shuffled(wrapped(v), rng) for k, v in plain.items()}, **options)
    assert error(fit.matrix(), wanted.matrix()) < 1e-12

    holes = np.where(plain["mask"], values, np.nan)
    filled = fit.fill(given := shuffled(wrapped(holes), rng))
    assert filled.shape == given.shape
    assert float(abs(xr.DataArray(filled) - labelled(wanted.fill(holes), *dims)).max()) < 1e-12
    best = fit.top(k=2, exclude=shuffled(wrapped(plain["mask"]), rng))[1]
    assert best.equal(wanted.top(range(6), 2, plain["mask"])[1])


@pytest.mark.parametrize("seed", SEEDS)
def test_features_and_one_variance_for_each_row_are_matched(seed):
    rng = np.random.default_rng(seed)
    values, features, variance = rng.standard_normal((3, 8, 8))
    variance = np.exp(variance[0])
    options = {"rank": 1, "max_iter": 3, "tol": 0}
    wanted = torchlr.complete(values, row_features=features, variance=variance[:, None], **options)
    by_row = shuffled(labelled(variance, "shop"), rng)
    features = labelled(features, "shop", "fact").isel(shop=rng.permutation(8)).T
    for given in (by_row, by_row.to_pandas().rename_axis(None)):
        fit = torchlr.complete(labelled(values, "shop", "item"), row_features=features, variance=given, **options)
        assert error(fit.matrix(), wanted.matrix()) < 1e-9


@pytest.mark.parametrize("seed", SEEDS)
def test_the_variances_of_a_long_frame_are_matched(seed):
    rng = np.random.default_rng(seed)
    values, variance = rng.standard_normal((6, 5)), labelled(rng.uniform(0.1, 1, (6, 5)), "user", "item")
    long = variance.to_dataframe("noise").assign(rating=values.ravel()).reset_index()
    options = {"rank": 1, "ridge": 0.1, "max_iter": 3, "tol": 0}
    wanted = torchlr.complete(long, variance=long["noise"].to_numpy(), **options)
    lines = long.sample(frac=1, random_state=seed)
    for given in (lines["noise"], lines[["item", "noise", "user"]], shuffled(variance, rng)):
        assert error(torchlr.complete(long, variance=given, **options).matrix(), wanted.matrix()) < 1e-12


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("times", [pd.date_range("2024", periods=12), np.arange(12) * 3])
def test_series_meet_their_variances_and_fills_by_label(times, seed):
    rng = np.random.default_rng(seed)
    values = np.cos(0.5 * np.arange(12) + rng.random((2, 1))) + 0.05 * rng.standard_normal((2, 12))
    values[:, 5], variance = np.nan, rng.uniform(0.1, 1, (2, 12))
    x, noise = (xr.DataArray(part, {"site": ["a", "b"], "when": times}) for part in (values, variance))
    wanted = torchlr.recover_signal(values, 2, variance=variance)
    fit = torchlr.recover_signal(x, 2, variance=shuffled(noise, rng))
    assert error(fit.signal, wanted.signal) < 1e-12
    assert float(abs(fit.fill(shuffled(x, rng)) - x.copy(data=wanted.fill(values))).max()) < 1e-12


def test_inputs_that_cannot_be_matched_are_refused():
    M = xr.DataArray(np.ones((3, 3)), dims=("x", "y"))
    with pytest.raises(ValueError, match=r"mask has the dimensions \['z', 'y'\], but M has \['x', 'y'\]"):
        torchlr.complete(M, 1, mask=M.rename(x="z") > 0)
    x = pd.Series(np.arange(9.0), pd.date_range("2024", periods=9))
    with pytest.raises(ValueError, match="variance has no row '2024-01-01'"):
        torchlr.recover_signal(x, variance=x.shift(1, "D") + 1)


@pytest.mark.parametrize(
    "index",
    [
        pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(3), "ns"),
        pd.Timestamp("2024-01-01", tz="Asia/Tokyo") + pd.to_timedelta(np.arange(3), "ns"),
        pd.to_timedelta([0, 1, 10**15 + 1001], "ns"),
        pd.to_timedelta([-1, 0, 90000], "s"),
    ],
)
def test_every_spelling_of_a_time_finds_its_row(index):
    table = pd.DataFrame(np.outer([1.0, 2, 3], [1, 2]), index.rename("at"), ["a", "b"])
    long = table.reset_index().melt("at", var_name="item")
    spellings = [index, list(index), index.to_numpy(), index.to_series(), pl.from_pandas(index.to_series())]
    for M, triplets in ((table, False), (pl.from_pandas(table.reset_index()), False), (pl.from_pandas(long), True)):
        fit = torchlr.complete(M, 1, ridge=0, triplets=triplets)
        for labels in (*spellings, fit.row_labels):
            assert fit.predict(row_labels=labels, col_labels="a").tolist() == pytest.approx([1, 2, 3])


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_ids_that_are_floats_are_labels(frame):
    fit = torchlr.complete(frame({"user": [7.0, 7, 9, 9], "item": [1.0, 2, 1, 2], "rating": [1.0, 2, 2, 4]}), 1)
    assert fit.row_labels.tolist() == [7, 9] and fit.shape == (2, 2)
