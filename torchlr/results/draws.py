"""Draws of the holes from the posterior predictive distribution."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, repeat
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchlr.backends.choose import entries_of
from torchlr.linalg.factors import cholesky, double, jitter_for, ratio
from torchlr.model.posterior import Posteriors
from torchlr.results.error_bars import at, deviations
from torchlr.results.prediction import filled, with_holes

Result: TypeAlias = Any  # its module imports this one


@torch.no_grad()
def sample(fit: Result, data: Any, draws: int, rng: np.random.Generator) -> list[Any]:
    """`Result.sample`."""
    placed = fit._placed(data)
    if placed and placed.holes:
        rows, cols = (torch.from_numpy(part).to(fit.left.device) for part in placed.holes)
        return [placed.filled(values.numpy(force=True)) for values in islice(_entries(fit, rows, cols, rng), draws)]
    given = placed.values if placed else data
    values = with_holes(given, fit.left, fit._shape_for(given))
    if fit._is_series(given):
        length = values.shape[-1]
        drawn = fit._series("sample()").draws(draws, placed.ahead if placed else 0, rng)
        copies = [(filled(given, values, one[..., :length]), one[..., length:]) for one in drawn]
        return [placed.completed(*copy) if placed else copy[0] for copy in copies]
    rows, cols = values.isnan().reshape(-1, *fit.shape).any(0).nonzero(as_tuple=True)
    estimate, tables = fit.matrix(), []
    for entries in islice(_entries(fit, rows, cols, rng), draws):
        estimate[..., rows, cols] = entries
        table = filled(given, values, estimate)
        tables.append(placed.filled(table) if placed else table)
    return tables


def _entries(fit: Result, rows: Tensor, cols: Tensor, rng: np.random.Generator) -> Iterator[Tensor]:
    """Joint draws (..., q) of new measurements of these entries."""
    fit._deviations(rows[:0], cols[:0], with_noise=True)  # says why a fit has no error bars
    sides, scale, centre = fit._posterior.sides, fit._posterior.scale, fit._entries(rows, cols)
    assert sides is not None and scale is not None
    if not len(rows):
        return repeat(centre)
    return (centre + (scale[:, None] * errors).view_as(centre) for errors in _errors(sides, rows, cols, rng))


def normal(rng: np.random.Generator, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Standard normal numbers, circular if `like` is complex. They are the same on every device."""
    values = rng.standard_normal(shape)
    values = (values + 1j * rng.standard_normal(shape)) / 2**0.5 if like.is_complex() else values
    return torch.from_numpy(values).to(like)


def _errors(sides: Posteriors, rows: Tensor, cols: Tensor, rng: np.random.Generator) -> Iterator[Tensor]:
    """Joint draws (B, q) of how new measurements at `rows` and `cols` differ from the fit, over `Posterior.scale`.

    Each is the product of two drawn factors, plus noise, so the entries of a row or a column err together. The
    posterior takes the factors as independent, and so the shorter one as if the longer were known. In a regression,
    though, the coefficients' variance follows the whole error of prediction, so the shorter's is scaled up to that.
    """
    total = deviations(sides, rows, cols, True).square()
    noise = (total - deviations((replace(sides[0], component=None), sides[1]), rows, cols, False).square()).clamp(min=0)
    means, roots, index, units = [], [], [], torch.ones_like(total)
    for side, wanted in zip(sides, (rows, cols), strict=True):
        assert side.mean is not None
        used, places = (positions := side.positions(wanted)).unique(return_inverse=True)
        covariances = side.covariances_at(used)
        means.append(side.mean[:, used])
        roots.append(cholesky(double(covariances), jitter_for(covariances)).to(covariances.dtype))
        index.append(places[None])
        units = units * at(side.scale, positions)
    shorter = int(sides[1].mean.shape[1] <= sides[0].mean.shape[1])  # type: ignore[union-attr]
    sums = (total.new_zeros(means[shorter].shape[:2]).index_add(1, index[shorter][0], part) for part in (total, noise))
    roots[shorter] = roots[shorter] * ratio(*sums).clamp(min=1).sqrt()[..., None, None]
    centre = entries_of(*means, *index)
    while True:
        drawn = (
            x + (root.conj() @ normal(rng, (*x.shape, 1), x))[..., 0] for x, root in zip(means, roots, strict=True)
        )
        yield units * (entries_of(*drawn, *index) - centre) + noise.sqrt() * normal(rng, centre.shape, centre)
