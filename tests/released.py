"""The calls that wrote the fixtures of earlier releases, which later releases must go on from."""

import numpy as np
import torch

import torchlr


def table():
    """A noisy 12 x 9 matrix of rank 2 with holes."""
    rng = np.random.default_rng(3)
    M = rng.standard_normal((12, 2)) @ rng.standard_normal((2, 9)) + 0.01 * rng.standard_normal((12, 9))
    return np.where(rng.random(M.shape) < 0.8, M, np.nan)


def layer(ridge):
    """A layer with a built-in operator, a trained ridge and a stated variance."""
    rows, cols = np.nonzero(~np.isnan(table()))
    variance, ridge = np.linspace(1, 2, len(rows)), torch.nn.Parameter(torch.tensor(ridge, dtype=torch.float64))
    return torchlr.nn.LowRankRecovery(torchlr.Sampling(rows, cols, (12, 9)), 2, ridge=ridge, variance=variance)


def labelled_table():
    """Forty samples of five variables in their own units, with holes."""
    import pandas as pd

    rng = np.random.default_rng(4)
    M = 3 + rng.standard_normal((40, 2)) @ rng.standard_normal((2, 5)) + 0.1 * rng.standard_normal((40, 5))
    M = np.where(rng.random(M.shape) < 0.9, M * np.geomspace(1, 1e4, 5), np.nan)
    return pd.DataFrame(M, [f"site {k}" for k in range(40)], list("abcde"))


def row_features():
    return np.random.default_rng(5).standard_normal((40, 2))


def spoiled_table():
    """A 30 x 20 matrix of rank 2 with three gross outliers."""
    rng = np.random.default_rng(6)
    M = rng.standard_normal((30, 2)) @ rng.standard_normal((2, 20)) + 0.01 * rng.standard_normal((30, 20))
    M[[2, 11, 25], [3, 7, 18]] += 40
    return M


def answers(fit, data, **features):
    """What a saved fit of a matrix says, beyond its factors."""
    every = np.arange(fit.shape[0])[:, None], np.arange(fit.shape[1])
    new = fit.fold_in(rows=data[:3], **features)
    return {
        "stderr": fit.stderr(*every),
        "high": fit.interval(*every)[1],
        "folded": new.matrix(),
        "folded_stderr": new.stderr(every[0][:3], every[1]),
    }
