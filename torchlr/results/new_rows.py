"""Rows and columns that a fit has not seen: folded in from their entries, or predicted from its prior."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import torch
from torch import Tensor

from torchlr.core.checks import broadcast
from torchlr.core.status import UNFINISHED
from torchlr.labelled.matrices import new_input
from torchlr.model.features import Features, as_features
from torchlr.operators.observations import Observed, observed_matrix
from torchlr.results.diagnosis import Finding, status_of, warn_of
from torchlr.results.fold_in import fold_in

Result: TypeAlias = Any  # its module imports this one
UNSEEN = -1


def folded_in(fit: Result, rows: Any, cols: Any, mask: Any, features: Any) -> Result:
    """`Result.fold_in`."""
    if (rows is None) == (cols is None):
        raise TypeError("fold_in takes either rows= or cols=")
    if fit.structure is not None:
        raise ValueError(f"fold_in is for fits without structure, but this one is {fit.structure}")
    side, name = (0, "rows") if cols is None else (1, "cols")
    given = new_input(cols if side else rows, side, fit._axes, fit.metadata, fit.status.shape)
    seen = observed_matrix(given.values, given.alike(mask, "mask"), None, name, may_be_empty=features is not None)
    if seen.batch != fit.status.shape or seen.shape[1 - side] != fit.shape[1 - side]:
        wanted = (*fit.status.shape, *((fit.shape[0], "k") if side else ("k", fit.shape[1])))
        raise ValueError(f"{name} must have shape {wanted}, but has shape {(*seen.batch, *seen.shape)}")
    if seen.values.is_complex() and not fit.left.is_complex():
        raise TypeError(f"{name} is complex, but the fit is real")
    if features is not None:
        known = None if fit._posterior.sides is None else fit._posterior.sides[side].slopes
        features = as_features(
            given.features(features, side), "features", seen.shape[side], seen.batch, seen.values.to(fit.left)
        )
        if known is None or known.shape[1] != features.width:
            had = "none" if known is None else known.shape[1]
            raise ValueError(f"features has {features.width} columns, but the fit had {had} for its {name}")
    new, findings = _folded(fit, side, seen, features, given.metadata)
    warn_of(findings)
    return new


def _folded(
    fit: Result, side: int, seen: Observed, features: Features | None, metadata: dict[str, Any]
) -> tuple[Result, list[Finding]]:
    fixed, values, batch = fit._factors()[1 - side], seen.values.to(fit.left), seen.batch
    operator = seen.sampling().prepared((len(fixed),), fixed.dtype, fixed.device)
    folded = fold_in(fit._posterior, side, fixed, fit.rank.flatten(), operator, values, features)
    new, residual = folded.factor.reshape(*batch, *folded.factor.shape[1:]), folded.residual.reshape(batch)
    return replace(
        fit,
        left=fit.left if side else new,
        right=new.mT if side else fit.right,
        status=status_of(fit.status.flatten() & UNFINISHED, folded.findings).reshape(batch),
        iterations=torch.ones_like(fit.iterations),
        history=residual.detach().to(fit.history.dtype)[..., None],
        residual=residual.to(fit.residual.dtype),
        noise=folded.noise.to(fit.noise.dtype).reshape(batch),
        metadata=metadata,
        outliers=None,
        _posterior=folded.posterior,
    ), folded.findings


def with_unseen(fit: Result, rows: Tensor, cols: Tensor, at: Callable[[Result, Tensor, Tensor], Tensor]) -> Tensor:
    """`at(fit, rows, cols)`, where a row or column that is `UNSEEN` is one folded in with no entries."""
    if not (rows == UNSEEN).any() and not (cols == UNSEEN).any():
        return at(fit, rows, cols)
    shape = broadcast("rows and cols", rows.shape, cols.shape)
    rows, cols = (part.to(fit.left.device).expand(shape).flatten() for part in (rows, cols))
    kinds = (rows == UNSEEN) + 2 * (cols == UNSEEN)
    places, parts = [], []
    for kind in kinds.unique().tolist():
        of_rows = _of_prior(fit, 0) if kind % 2 else fit
        places.append(index := (kinds == kind).nonzero()[:, 0])
        parts.append(at(_of_prior(of_rows, 1) if kind // 2 else of_rows, rows[index].clamp(0), cols[index].clamp(0)))
    return torch.cat(parts, -1)[..., torch.cat(places).argsort()].reshape(*fit.status.shape, *shape)


def _of_prior(fit: Result, side: int) -> Result:
    """The fit of one row (`side` 0) or column without entries."""
    name, sides = ("row", "column")[side], fit._posterior.sides
    if fit.structure is not None:
        raise ValueError(f'unknown="prior" is for fits without structure, but this one is {fit.structure}')
    if sides and (scale := sides[side].scale) is not None and (scale != 1).any():
        raise ValueError(f"each {name} of this fit has units of its own, so nothing is known of a new one: fold it in")
    empty = fit.left.new_full((*fit.status.shape, *((fit.shape[0], 1) if side else (1, fit.shape[1]))), torch.nan)
    return _folded(fit, side, observed_matrix(empty, None, None, name, may_be_empty=True), None, {})[0]
