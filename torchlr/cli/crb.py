"""`torchlr crb`: the bound for a sensing matrix, or for the entries or samples that a file holds."""

from __future__ import annotations

import math
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

import torchlr
from torchlr.cli.arguments import SAVED, noise_model, read_options, vec_order
from torchlr.cli.summary import show
from torchlr.files import read_array, read_matrix, read_series
from torchlr.files.readers import dense, read_grid

if TYPE_CHECKING:
    from torchlr.results.result import Result


def run(args: Namespace) -> None:
    noise = noise_model(args)
    if Path(args.X).suffix.lower() == SAVED:
        X: Any = torchlr.load(args.X)
        if X.metadata.get("weighted") and not noise:
            raise ValueError(f"{args.X} was fitted with --variance or --covariance: pass the same here")
        made_by, structure = X.metadata.get("command"), args.structure or X.structure
        args.order = args.order or X.metadata.get("order")
    else:
        X = dense(read_array(args.X, usual=("X", "matrix")), args.X)
        made_by, structure = None, args.structure
        if X.ndim != 2:
            raise ValueError(f"{args.X} has shape {X.shape}, and X must be a matrix")
    if made_by == "signal":
        return show(_series_bound(args, X, noise), args.json)
    A = _sampled(args, X) if made_by == "complete" else read_array(args.A, read_options(args), ("A",))
    if made_by is None and A.shape == X.shape and X.shape[0] > 1:
        A = _sampled(args, X)
    if (
        np.iscomplexobj(noise.get("covariance", 0))
        and not np.iscomplexobj(A)
        and not np.iscomplexobj(getattr(X, "left", X))
    ):
        raise ValueError("--covariance is complex, but the measurements are real")
    order = "C" if A.shape == X.shape else vec_order(args)
    bound = torchlr.crb(A, X, args.rank, order=order, structure=structure, **noise)
    if bound.value.ndim:
        raise ValueError(f"{args.X} holds a batch of fits: use torchlr.crb")
    summary = {"bound": float(bound.value), "stderr": float(bound.stderr)}
    summary |= {"rmse": math.sqrt(summary["bound"] / math.prod(X.shape)), "srer_db": float(bound.srer_db)}
    show(summary | ({"reason": bound.reason} if bound.reason else {}), args.json)


def _sampled(args: Namespace, X: Any) -> sparse.coo_array:
    """The observed entries of the data file A."""
    matrix = read_matrix(args.A, read_options(args), args.mask)
    labels = getattr(X, "metadata", {})
    mine = {"rows": matrix.row_labels, "columns": matrix.col_labels}
    if matrix.values.shape != X.shape or any(labels.get(side, own) != own for side, own in mine.items()):
        raise ValueError(f"{args.A} does not have the rows and columns of {args.X}: give the file that was fitted")
    rows, cols, values = matrix.entries()
    return sparse.coo_array((values, (rows, cols)), shape=X.shape)


def _series_bound(args: Namespace, fit: Result, noise: dict[str, Any]) -> dict[str, Any]:
    """The bound on the series itself, rather than on its Hankel matrix, which counts a sample many times."""
    assert fit.signal is not None
    options, ndim = read_options(args), fit.metadata.get("ndim", 1)
    seen = ~np.isnan(read_series(args.A, options).values if ndim == 1 else read_grid(args.A, options, ndim))
    if seen.shape != fit.signal.reshape(-1, *fit.signal.shape[-ndim:]).shape:
        raise ValueError(f"{args.A} does not have the samples of {args.X}: give the file that was fitted")
    index = np.indices(fit.signal.shape[fit.status.ndim :], sparse=True)
    samples = index[0] if len(index) == 1 else index
    bound = torchlr.crb(seen.reshape(fit.signal.shape), fit, args.rank, samples=samples, **noise)
    assert bound.pointwise is not None
    total = bound.pointwise.sum()
    summary = {"bound": float(total), "stderr": 0.0, "rmse": math.sqrt(total / seen.size)}
    summary["srer_db"] = float(10 * (fit.signal.abs().square().sum() / total).log10())
    return summary | ({"reason": bound.reason} if bound.reason else {})
