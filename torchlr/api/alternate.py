"""`torchlr.nn.alternate`: its arguments are checked by their types and shapes alone."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad, threshold

from torchlr.api.options import Gradient
from torchlr.api.routing import METHODS
from torchlr.api.warm_start import check_init, init_parts
from torchlr.backends.traced import TracedMisfit, TracedOperator, TracedTable
from torchlr.core.checks import as_count, as_number, as_shape, as_tensor, broadcast, check_choice, working_dtype
from torchlr.core.precision import traceable
from torchlr.gradients.traced import attach
from torchlr.linalg.batches import flatten
from torchlr.linalg.entries import is_sparse
from torchlr.linalg.factors import Factors, implicit, power
from torchlr.linalg.traced import leading_factors, scattered
from torchlr.operators.base import Operator
from torchlr.operators.convert import as_operator, placement
from torchlr.operators.masked import suits_table
from torchlr.operators.sampling import Sampling
from torchlr.operators.whitened import split_parts
from torchlr.solvers.adls import ADLS
from torchlr.solvers.ale import ALE
from torchlr.solvers.als import ALS
from torchlr.solvers.fixed_steps import fixed_steps
from torchlr.structures import Structure, as_structure


class _Units(NamedTuple):
    """The caller's batch shape; and (B, 1, 1) the factors from normalised X to the caller's, and from its ridge."""

    batch: tuple[int, ...]
    matrix: Tensor
    ridge: Tensor


@traceable
def alternate(
    A: Any,
    y: Any,
    rank: int,
    *,
    steps: int,
    ridge: float | Tensor = 0.0,
    method: str | ALS | ALE | ADLS = "als",
    structure: str | Structure | None = None,
    shape: tuple[int, int] | None = None,
    init: Any = None,
    gradient: Gradient = "auto",
) -> tuple[Tensor, Tensor]:
    """Take a fixed number of steps towards the minimum of ||y - A vec(L R)||^2 + ridge (||L||^2 + ||R||^2).

    This is a pure function for training loops. It reads no value, so it never waits for the device, and it works under
    `torch.compile(fullgraph=True)`, `torch.func` and CUDA graphs. For the same reason it cannot tell whether it has
    converged, and a NaN among the measurements makes its problem's factors NaN.

    Args:
        A: what `recover` takes, or a boolean mask of the entries of y that are observed.
        y: (..., m) measurements. With a mask, the matrix (..., n1, n2), or the signal of a Hankel or Toeplitz one.
        rank: the width of the factors.
        steps: how many times each factor is updated.
        ridge: a number, or a tensor that broadcasts against the batch and is not negative. It may require a gradient.
        method: "als", "ale", "adls", or a settings object such as `ALS(cg_steps=5)`.
        structure: None, "hankel", "toeplitz", "psd", a `Hankel`, a `LinearStructure` or a `Projection`.
        shape: (n1, n2), where neither A nor the structure knows it.
        init: a pair of factors, a `Result` or a matrix to start from.
        gradient: "implicit" is that of the minimum, which the steps must have come near; "unrolled" is that of the
            steps themselves. "auto" is implicit without a structure, and unrolled with one.

    Returns:
        (left, right) of shapes (..., n1, r) and (..., r, n2), with X = left @ right.

    Example:
        >>> X = torch.outer(torch.arange(1.0, 5), torch.arange(1.0, 4))
        >>> left, right = torchlr.nn.alternate(X != 12, X, 1, steps=40)
        >>> round(float((left @ right)[3, 2]), 2)
        12.0
    """
    rank, steps, method = as_count(rank, "rank"), as_count(steps, "steps"), checked_method(method)
    is_implicit, y = _is_implicit(gradient, structure), as_tensor(y, "y")
    shape = getattr(structure, "shape", None) if shape is None else as_shape(shape)
    A = as_tensor(A, "A") if isinstance(A, np.ndarray) else A
    if _is_mask(A, y, shape):
        misfit, units = _of_mask(A, y, shape, structure)
    elif shape is None and isinstance(A, Tensor) and A.shape == y.shape:
        raise ValueError(f"A has the shape of y, but is {A.dtype}; a mask must be boolean, and a matrix needs shape=")
    else:
        misfit, units = _of_operator(as_operator(A, shape, "C", traced=True), y, is_implicit)
    (n1, n2), like = misfit.shape, misfit.tensors[0]
    if rank > min(n1, n2):
        raise ValueError(f"rank {rank} cannot fit a {n1} x {n2} matrix; use at most {min(n1, n2)}")
    structure = as_structure(structure, (n1, n2), like.dtype, like.device)
    structure = None if structure is None else structure.traced()
    ridge = _ridge(ridge, units) * units.ridge

    with torch.set_grad_enabled(torch.is_grad_enabled() and not is_implicit):
        start = _start(init, misfit, rank, units)
        factors, damping = fixed_steps(method, misfit, structure, units.matrix, ridge, start, rank, steps)
    if is_implicit:
        factors = factors[0].detach(), factors[1].detach()
        if torch.is_grad_enabled():
            factors = attach(misfit, ridge + damping.detach(), factors, steps)
    root = units.matrix.sqrt()
    left, right = factors[0] * root, factors[1].mT * root
    return left.reshape(*units.batch, n1, rank), right.reshape(*units.batch, rank, n2)


def checked_method(method: Any) -> ALS | ALE | ADLS:
    """The settings of one of the paper's methods."""
    if isinstance(method, ALS | ALE | ADLS):
        return method
    check_choice(method, "with a fixed number of steps, method", ("als", "ale", "adls"))
    return METHODS[method]  # type: ignore[return-value]


def _is_implicit(gradient: Any, structure: Any) -> bool:
    check_choice(gradient, "gradient", ("auto", "implicit", "unrolled"))
    if gradient == "implicit" and structure is not None:
        raise ValueError(
            'gradient="implicit" needs steps that end at a minimum, and with a structure those of ALS, ALE and ADLS '
            'do not; use gradient="unrolled"'
        )
    if torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active():
        if gradient == "implicit":
            raise ValueError('PyTorch cannot compile an implicit gradient inside torch.func; use gradient="unrolled"')
        return False
    return gradient != "unrolled" and structure is None


def _is_mask(A: Any, y: Tensor, shape: tuple[int, int] | None) -> bool:
    """A boolean A may also be a sensing matrix of zeros and ones, whose shape then fits X and y."""
    if not isinstance(A, Tensor) or A.dtype != torch.bool or is_sparse(A):
        return False
    return shape is None or tuple(y.shape[-2:]) == shape or tuple(A.shape[-2:]) != (*y.shape[-1:], shape[0] * shape[1])


def _of_mask(mask: Tensor, y: Tensor, shape: tuple[int, int] | None, structure: Any) -> tuple[TracedMisfit, _Units]:
    whole, device = broadcast("the mask A and y", mask.shape, y.shape), mask.device if y.is_cpu else y.device
    mask, y = mask.to(device).expand(whole), y.to(device, working_dtype(y.dtype)).expand(whole)
    if shape is not None and whole[-2:] != shape:
        hankel: Any = as_structure(structure, shape, y.dtype, device)
        if hankel is None or hankel.kind != "sequence" or whole[-len(hankel.signal_shape) :] != hankel.signal_shape:
            raise ValueError(
                f"with a mask, y must be the matrix of shape {shape} or the signal of a Hankel structure, but it has "
                f"shape {whole}"
            )
        mask, y = hankel.embed(mask), hankel.embed(y)
    if y.ndim < 2:
        raise ValueError(f"with a mask, y must be a matrix, but has shape {whole}; for a signal, pass shape=(n1, n2)")
    batch, size = tuple(y.shape[:-2]), (math.prod(y.shape[:-2]), *y.shape[-2:])
    sums = torch.where(mask, y, 0).reshape(size)
    peak = _peak(sums)
    return TracedTable.of(mask.reshape(size).to(peak.dtype), sums / peak), _Units(batch, peak, peak.reciprocal())


def _of_operator(operator: Operator, y: Tensor, is_implicit: bool) -> tuple[TracedMisfit, _Units]:
    if y.ndim == 0:
        raise ValueError("y must have shape (..., m), but is a scalar")
    batch, device = placement(operator, y, ())
    y = flatten(y.to(device, working_dtype(y.dtype, operator.dtype)), batch, 1).expand(math.prod(batch), -1)
    operator = operator.for_tracing(batch, y)
    if operator.m != y.shape[-1]:
        raise ValueError(f"A makes {operator.m} measurements, but y has {y.shape[-1]}; it must have shape (..., m)")
    peak = _peak(y[..., None])
    y = y / peak[:, 0]
    if isinstance(operator, Sampling) and suits_table(operator.shape, operator.m):
        cells = (operator.rows.long() * operator.shape[1] + operator.cols).expand_as(y)
        counts, sums = (
            part.new_zeros(y.shape[0], math.prod(operator.shape)).scatter_add(1, cells, part)
            for part in (operator.weigh(operator.weigh(torch.ones_like(y.real))), operator.weigh(y))
        )
        table = TracedTable.of(counts.unflatten(1, operator.shape), sums.unflatten(1, operator.shape))
        return table, _Units(batch, peak, peak.reciprocal())
    # Unlike a minimum, an iterate depends on the operator's normalisation.
    misfit = TracedOperator.of(operator, split_parts(y) if operator.real and y.is_complex() else y, is_implicit)
    unit = misfit.unit[..., None]
    return misfit, _Units(batch, peak * unit, unit / peak)


def _peak(values: Tensor) -> Tensor:
    """(B, 1, 1): the largest modulus, or 1 for zeros. It is a constant, as the steps are alike at every scale."""
    return threshold(values.detach().abs().amax((1, 2), keepdim=True), 0, 1)


def _ridge(ridge: Any, units: _Units) -> Tensor | float:
    if not isinstance(ridge, Tensor | np.ndarray):
        return as_number(ridge, "with a fixed number of steps, ridge")
    ridge = as_tensor(ridge, "ridge")
    if ridge.is_complex() or broadcast("ridge and the batch", ridge.shape, units.batch) != units.batch:
        raise ValueError(
            f"ridge must be real and broadcast to the batch {units.batch}, but is {ridge.dtype} of shape "
            f"{tuple(ridge.shape)}"
        )
    return flatten(ridge.to(units.ridge), units.batch, 0)[:, None, None]


def _start(init: Any, misfit: TracedMisfit, rank: int, units: _Units) -> Factors | None:
    """The argument `init` as factors of the full width, in normalised units."""
    if init is None:
        return None
    (n1, n2), like, parts = misfit.shape, misfit.tensors[0], init_parts(init)
    check_init(parts, misfit.shape, units.batch, like)
    unit = units.matrix ** (1 / len(parts))
    parts = [flatten(part.to(like), units.batch, 2) / unit for part in parts]
    if len(parts) == 1:
        left, right = leading_factors(implicit(parts[0]), scattered(n2, rank, like))
    elif (missing := rank - parts[0].shape[-1]) >= 0:
        left, right = pad(parts[0], (0, missing)), pad(parts[1].mT, (0, missing))
    else:
        raise ValueError(f"init has rank {rank - missing}, more than the rank {rank} asked for; truncate it")
    is_dead = power(left).sum(1, keepdim=True) == 0  # no method would move such a column
    return torch.where(is_dead, scattered(n1, rank, like), left), torch.where(is_dead, 0, right)
