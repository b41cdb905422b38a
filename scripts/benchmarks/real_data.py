"""The real matrices of the benchmarks, each as what is fitted and what is held out."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import io, sparse


class Split(NamedTuple):
    """`M` is given to the solver. Errors on the held-out entries are in `units`, one for each entry or for all."""

    M: object
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    units: object = 1.0

    def rmse(self, predictions):
        return float(np.sqrt(np.mean(((np.asarray(predictions) - self.values) / self.units) ** 2)))


def ratings(folder, name):
    """Douban or Flixster, in the splits of Monti, Bronstein and Bresson."""
    data = np.load(Path(folder) / f"{name}.npz")
    M = sparse.coo_array((data["values"].astype(np.float32), (data["rows"], data["cols"])), (3000, 3000))
    return Split(M, data["test_rows"].astype(int), data["test_cols"].astype(int), data["test_values"])


def hidden(X, hide, units=None):
    rows, cols = np.nonzero(hide)
    return Split(np.where(hide, np.nan, X), rows, cols, X[hide], 1.0 if units is None else units[cols])


def metro(folder):
    """Hangzhou's passenger counts, 40% hidden as in xinychen/transdim; and one-hot time of day and day."""
    counts = io.loadmat(Path(folder) / "hangzhou_tensor.mat")["tensor"].astype(float)
    keep = np.round(np.random.RandomState(1000).rand(*counts.shape) + 0.1).reshape(80, -1) > 0
    X = np.where(counts == 0, np.nan, counts).reshape(80, -1)
    day, time = np.divmod(np.arange(X.shape[1]), counts.shape[2])
    return hidden(X, ~keep & ~np.isnan(X)), np.c_[np.eye(counts.shape[2])[time], np.eye(counts.shape[1])[day]]


def table(name, seed, share=0.2):
    """One of scikit-learn's tables with a share of its cells hidden. Errors are in each column's deviations."""
    from sklearn import datasets

    X = getattr(datasets, f"load_{name}")().data.astype(float)
    deviations = X.std(0)
    return hidden(X, np.random.default_rng(seed).random(X.shape) < share, np.where(deviations > 0, deviations, 1))


def one_hot(folder, name):
    """A mixed table with a fifth of its cells hidden, and then a 0/1 column for each category. Numbers are scored."""
    data = np.load(Path(folder) / f"{name}.npz")
    X, is_code = data["X"].astype(float), data["cat"].astype(bool)
    hide = np.random.default_rng(0).random(X.shape) < 0.2
    split = hidden(X[:, ~is_code], (hide & ~np.isnan(X))[:, ~is_code], np.nanstd(X[:, ~is_code], 0))
    indicators = [
        np.where((hole | np.isnan(codes))[:, None], np.nan, codes[:, None] == np.unique(codes[~np.isnan(codes)]))
        for codes, hole in zip(X[:, is_code].T, hide[:, is_code].T, strict=True)
    ]
    return split._replace(M=np.hstack([split.M, *indicators]))
