"""The posterior variance of the entries of X."""

import torch
from torch import Tensor

from torchlr.linalg.factors import gram, outer, power, quadratic_forms
from torchlr.model.posterior import Posteriors

_CHUNK = 2**21  # elements of the covariances that are gathered at a time


def at(values: Tensor | None, positions: Tensor) -> Tensor:
    """A (B, 1 or n) tensor at these rows."""
    assert values is not None
    return values if values.shape[1] == 1 else values[:, positions]


def deviations(sides: Posteriors, rows: Tensor, cols: Tensor, with_noise: bool) -> Tensor:
    """The posterior standard deviation (B, q) of the entries at `rows` and `cols`, over `Posterior.scale`."""
    left, right = sides
    assert left.mean is not None and right.mean is not None and left.noise_variance is not None
    problems, _, width = left.mean.shape
    size, parts = max(1, _CHUNK // (problems * width**2)), []
    for i, j in zip(left.positions(rows).split(size), right.positions(cols).split(size), strict=True):
        of_row, of_column = left.covariances_at(i), right.covariances_at(j)
        terms = of_row * (outer(right.mean[:, j]) + of_column) + outer(left.mean[:, i]) * of_column
        variance = terms.real.sum((2, 3))
        if left.component is not None and right.component is not None:
            apart = left.component[:, i] != right.component[:, j]
            variance = variance + apart * _unaligned(left.mean, right.mean, i, j)
        if with_noise:
            weights = at(left.noise_weights, i) * at(right.noise_weights, j)
            variance = variance + left.noise_variance[:, None] / weights
        parts.append(variance.clamp(min=0).sqrt() * at(left.scale, i) * at(right.scale, j))
    return torch.cat(parts, 1)


def _unaligned(left: Tensor, right: Tensor, i: Tensor, j: Tensor) -> Tensor:
    """(B, q): the mean squared error between parts of X that share no entry, so that each has a basis of its own.

    To a row of one part, a column of the other is then as good as one drawn afresh.
    """
    rows, cols = left[:, i] - left.mean(1, keepdim=True), right - right.mean(1, keepdim=True)
    return power((rows * cols[:, j]).sum(-1)) + quadratic_forms(rows, gram(cols) / cols.shape[1])
