"""The entry point: check the arguments once, then bound each problem of the batch."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchlr.bounds.exact import Estimate, exact
from torchlr.bounds.fisher import Fisher
from torchlr.bounds.linear import linear
from torchlr.bounds.matrices import Point, as_matrices, distance, is_fit, locate, tolerance
from torchlr.bounds.sensing import Sensing, as_sensing, is_series_mask
from torchlr.bounds.stochastic import stochastic
from torchlr.bounds.tangents import Semidefinite, Unstructured
from torchlr.core.checks import as_count, as_index, as_number, as_tensor, broadcast, check_choice
from torchlr.core.memory import check_memory
from torchlr.core.precision import check_double, eager
from torchlr.linalg.factors import Factors
from torchlr.model.noise import covariance_or_whitener
from torchlr.structures import Hankel, Structure, as_structure
from torchlr.structures.hankel import row_major

EXACT_UP_TO = 4096  # r (n1 + n2): the Fisher matrix then takes 134 MB, and a few seconds


@dataclass(frozen=True, eq=False, repr=False)
class Bound:
    """The least error that an unbiased estimate of X can have. Tensors are float64 and lead with the batch.

    Attributes:
        value: the bound on E ||X - X^||_F^2; infinite where the measurements do not fix X.
        stderr: the standard error of `value`; zero where it is exact.
        srer_db: ||X||_F^2 / value in decibels: the best SRER.
        reason: why `value` is infinite, or None.
        pointwise: the bound on the variance of each of the `entries` or `samples` asked for, or None.
        pointwise_stderr: its standard error.
    """

    value: Tensor
    stderr: Tensor
    srer_db: Tensor
    reason: str | None = None
    pointwise: Tensor | None = None
    pointwise_stderr: Tensor | None = None

    def __repr__(self) -> str:
        if self.value.ndim:
            span = f"SRER {float(self.srer_db.min()):.2f} to {float(self.srer_db.max()):.2f} dB"
            return f"Bound(batch {tuple(self.value.shape)}, {span}{f'; {self.reason}' if self.reason else ''})"
        if self.reason:
            return f"Bound(inf: {self.reason})"
        error = f" +- {float(self.stderr):.2g}" if self.stderr else ""
        return f"Bound({float(self.value):.6g}{error}, SRER {float(self.srer_db):.2f} dB)"


@eager
@torch.no_grad()
def crb(
    A: Any,
    X: Any,
    rank: int | None = None,
    *,
    variance: Any = None,
    covariance: Any = None,
    whitener: Any = None,
    order: Literal["C", "F"] = "C",
    structure: str | Structure | None = None,
    entries: tuple[Any, Any] | None = None,
    samples: Any = None,
    method: Literal["auto", "exact", "stochastic"] = "auto",
    tol: float = 0.01,
    seed: int = 0,
    progress: bool | None = None,
) -> Bound:
    """The Cramer-Rao bound for recovering X from y = A vec(X) + e, with Gaussian e, in double precision.

    It is the trace of (B^H A^H C^-1 A B)^-1, for an orthonormal basis B of the tangent space at X. Complex noise is
    circular. An X of real dtype is known to be real, whatever A is.

    Args:
        A: anything that `recover` takes. For the data of `complete` or `recover_signal`: a boolean mask,
            shaped like M or x, that is true where they are observed, or the sparse matrix itself.
        X: a matrix, a pair of factors (..., n1, r) and (..., r, n2), or a `Result`.
        rank: the rank of X, which is checked. By default, each problem's numerical rank.
        variance: the noise variance, broadcasting against y or the mask. With neither this nor `covariance`, it is
            the square of a `Result`'s `noise`, and otherwise 1.
        covariance: a dense or sparse (m, m) noise covariance C.
        whitener: instead, a matrix or an operator W with W^H W = C^-1.
        order: "C" for `A @ X.reshape(-1)`, "F" for the column-major vec.
        structure: None, "hankel", "toeplitz", "psd", a `Hankel` or a `LinearStructure`: what the estimator knows of
            X. It is not taken from a `Result`, except that a series' mask implies it.
        entries: (rows, cols), integer indices that broadcast together, for `Bound.pointwise`.
        samples: instead, positions in a linear structure's `signal`; those past a series' end are forecasts. With
            channels or several dimensions, a tuple of indices, one for each axis of the signal.
        method: "exact", "stochastic" (matrix-free), or "auto" by size. Linear structures are always exact.
        tol: the relative standard error at which the stochastic estimate stops.
        seed: seeds its probes. The global generator is not touched.
        progress: show a bar; by default only for long runs at a terminal.

    Raises:
        ValueError: X is not of this rank or structure.
    """
    covariance = covariance_or_whitener(covariance, whitener)
    matrices = as_matrices(X, "X")
    check_double(matrices.parts[0].device)
    shape, fit = matrices.shape, X if is_fit(X) else None
    if rank is not None and (rank := as_count(rank, "rank")) > min(shape):
        raise ValueError(f"rank {rank} cannot fit a {shape[0]} x {shape[1]} matrix; use at most {min(shape)}")
    check_choice(method, "method", ("auto", "exact", "stochastic"))
    check_choice(order, "order", ("C", "F"))
    tol, seed = as_number(tol, "tol", positive=True), as_count(seed, "seed", 0)
    if isinstance(A, list) or hasattr(A, "to_numpy"):  # such as frame.notna()
        A = as_tensor(A, "A")
    hankel = _hankel_of_mask(A, shape, structure, fit)
    structure, level = hankel or structure, None
    if variance is None and covariance is None and fit is not None:
        level, variance = _noise_level(fit, hankel)
    sensing = as_sensing(A, matrices, order, variance, covariance, hankel)
    batch, device = sensing.batch, sensing.like.device
    known = _structure(structure, shape, matrices.dtype, device)
    request = _Request(
        known,
        as_structure(structure, shape, sensing.like.dtype, device),
        *_chosen(entries, samples, known, shape, batch, device),
        method,
        tol,
        seed,
    )
    level = None if level is None else level.expand(batch).flatten()

    points, estimates = [], []
    hidden, delay = (None, 2) if progress is None else (not progress, 0)
    with tqdm(desc="torchlr.crb", unit=" steps", leave=False, disable=hidden, delay=delay) as bar:
        for number, parts in enumerate(matrices.flat(batch)):
            name = f"X{list(_place(number, batch))}" if batch else "X"
            point = locate(tuple(part.to(device, matrices.dtype) for part in parts), rank, matrices.eps, name)
            if known is not None:
                fitted = fit is not None and fit.structure == known.name
                point = _within(point, known, math.inf if fitted else tolerance(matrices.eps), name)
            points.append(point.values.square().sum())
            estimates.append(request.bound(sensing.one(number), point, bar.update))
            bar.update()
    return _assembled(estimates, torch.stack(points), level, batch, request.layout)


@dataclass(frozen=True)
class _Request:
    """What is asked of each problem.

    `measured` is the structure in the measurements' dtype; `layout` is the shape of the chosen entries or samples.
    """

    structure: Structure | None
    measured: Structure | None
    index: Factors | None
    samples: Tensor | None
    layout: tuple[int, ...] | None
    method: str
    tol: float
    seed: int

    def bound(self, sensing: Sensing, point: Point, tick: Callable[[], object]) -> Estimate:
        if self.structure and self.structure.linear and self.measured and self.measured.linear:
            return linear(sensing, point, self.structure.linear, self.measured.linear, self.index, self.samples)
        tangent = Unstructured(point) if self.structure is None else Semidefinite(point)
        fisher = Fisher(sensing, tangent, tick)
        reason = fisher.shortfall()
        if reason is not None and self.index is None:
            return Estimate(math.inf, 0.0, reason)
        if self.method == "exact" or (self.method == "auto" and point.rank * sum(point.shape) <= EXACT_UP_TO):
            return exact(fisher, reason, self.index)
        return stochastic(fisher, reason, self.index, self.tol, self.seed)


def _structure(value: Any, shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> Structure | None:
    structure = as_structure(value, shape, dtype, device)
    if structure and not (structure.linear or structure.symmetric):
        raise ValueError(
            "structure: a Projection has no known tangent space, and so no bound; use a LinearStructure, or None "
            "for the bound without structure"
        )
    return structure


def _within(point: Point, structure: Structure, allowed: float, name: str) -> Point:
    """The point, checked to lie in the structure. A fit under that structure is as near as its solver left it."""
    gap = distance(point, structure)
    if gap > allowed:
        raise ValueError(
            f"{name} does not have the structure {structure.name!r}: it is {gap:.1e} of its norm away from it; "
            f"leave structure out, or, for a fit with this structure, pass the Result itself"
        )
    return point._replace(error=max(point.error, gap))


def _positions(samples: Any, shape: tuple[int, ...], is_sequence: bool) -> Tensor:
    """The argument `samples` as positions in the flattened signal. Only a single series goes on past its end."""
    if len(shape) == 1:
        return as_index(samples, "samples", 2**40 if is_sequence else shape[0])
    if not isinstance(samples, tuple) or len(samples) != len(shape):
        raise TypeError(
            f"samples must be a tuple of {len(shape)} indices, one for each axis of a signal of shape {shape}"
        )
    index = [as_index(part, f"samples[{axis}]", shape[axis]).long() for axis, part in enumerate(samples)]
    broadcast("the indices of samples", *(part.shape for part in index))
    return row_major(index, shape)


def _chosen(
    entries: Any,
    samples: Any,
    structure: Structure | None,
    shape: tuple[int, int],
    batch: tuple[int, ...],
    device: torch.device,
) -> tuple[Factors | None, Tensor | None, tuple[int, ...] | None]:
    """The arguments `entries` and `samples`, flattened, and their shape."""
    if entries is not None and samples is not None:
        raise ValueError("entries and samples both choose what `pointwise` holds; pass only one")
    if samples is not None:
        if structure is None or structure.linear is None:
            raise ValueError('samples needs a linear structure such as "hankel"; use entries=(rows, cols)')
        samples = _positions(samples, structure.linear.signal_shape, structure.linear.is_sequence)
        return None, samples.to(device, torch.int64).flatten(), tuple(samples.shape)
    if entries is None:
        return None, None, None
    if not isinstance(entries, tuple | list) or len(entries) != 2:
        raise TypeError(f"entries must be the pair (rows, cols), but is a {type(entries).__name__}")
    index = [as_index(part, f"entries[{side}]", shape[side]) for side, part in enumerate(entries)]
    layout = broadcast("the rows and cols of entries", index[0].shape, index[1].shape)
    check_memory((8, *batch, *layout), torch.float64, device, "the work on entries", "ask for fewer at a time")
    rows, cols = (part.to(device, torch.int64).expand(layout).flatten() for part in index)
    return (rows, cols), None, layout


def _hankel_of_mask(A: Any, shape: tuple[int, int], structure: Any, fit: Any) -> Hankel | None:
    """The structure that A implies, if it is the mask of a signal's samples."""
    hankel = fit._series("crb").fit.structure if fit and fit.structure in ("hankel", "toeplitz") else None
    if getattr(structure, "grid", None):
        hankel = structure
    elif hankel is None or (structure is not None and hankel.signal_shape == (sum(shape) - 1,)):
        hankel = Hankel(sum(shape) - 1, window=shape[0], toeplitz=structure == "toeplitz")
    if not is_series_mask(A, shape, hankel.signal_shape):
        return None
    if structure is not None and structure is not hankel:
        check_choice(structure, "structure, for the mask of a series,", ("hankel", "toeplitz"))
    return hankel


def _noise_level(fit: Any, hankel: Hankel | None) -> tuple[Tensor, Tensor | None]:
    """The variance that a fit estimated for each problem and, for a mask with channels, each one's relative to it."""
    if fit._posterior.weighted is not None and fit._posterior.weighted.any():
        raise ValueError(
            "X was fitted with variance= or covariance=, so its noise level is relative to that; pass the same here"
        )
    variance = fit.noise.detach().double().square().reshape(*fit.status.shape, -1)
    level = variance.amax(-1)
    if hankel is None or hankel.channels == 1:
        return level, None
    relative = torch.where(variance > 0, variance / level[..., None], 1.0)
    return level, relative.view(*relative.shape, *[1] * len(hankel.grid))


def _place(number: int, batch: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(number, batch)))


def _assembled(
    estimates: list[Estimate],
    signal: Tensor,
    level: Tensor | None,
    batch: tuple[int, ...],
    layout: tuple[int, ...] | None,
) -> Bound:
    def scaled(values: Tensor, own: tuple[int, ...] = ()) -> Tensor:
        if level is not None:  # no noise does not make an unidentifiable problem identifiable
            values = torch.where(values.isinf(), values, (values.movedim(0, -1) * level.to(values)).movedim(-1, 0))
        return values.reshape((*batch, *own))

    value = scaled(signal.new_tensor([one.value for one in estimates]))
    stderr = scaled(signal.new_tensor([one.stderr for one in estimates]))
    failed = [number for number, one in enumerate(estimates) if one.reason]
    reason = estimates[failed[0]].reason if failed else None
    if failed and batch:
        reason = f"{len(failed)} of {len(estimates)} are infinite; in X{list(_place(failed[0], batch))}, {reason}"
    pointwise = errors = None
    if layout is not None:
        values = torch.stack([one.pointwise for one in estimates])  # type: ignore[misc]
        spreads = [one.pointwise_stderr for one in estimates]
        pointwise = scaled(values, layout)
        errors = scaled(torch.stack([torch.zeros_like(values[0]) if s is None else s for s in spreads]), layout)
    return Bound(value, stderr, 10 * (signal.reshape(batch) / value).log10(), reason, pointwise, errors)
