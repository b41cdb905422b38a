"""The calls that wrote the fixtures of release 0.1.0, which later releases must go on from."""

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
