"""The argument `A` as an operator, and the check of its adjoint."""

import math
from typing import Any

import torch
from torch import Tensor

from torchlr.core.checks import as_shape, as_tensor, broadcast, check_choice, check_finite, working_dtype
from torchlr.linalg.batches import flatten
from torchlr.linalg.entries import is_sparse, stored_entries
from torchlr.linalg.factors import gaussian, ratio
from torchlr.operators.base import Operator
from torchlr.operators.dense import Dense
from torchlr.operators.linear_operator import LinearOperator
from torchlr.operators.opaque import Foreign, Opaque, is_foreign
from torchlr.operators.sparse import Sparse


def as_operator(A: Any, shape: Any, order: str, real: bool = False, *, traced: bool = False) -> Operator:
    """Any accepted form of `A`, with its values checked unless it is to be `traced`.

    `order` says how a matrix or a foreign operator flattens X.
    """
    check_choice(order, "order", ("C", "F"))
    operator = _convert(A, None if shape is None else as_shape(shape), order == "F", not traced)
    return operator.replace(real=True, complex_linear=True, real_output=False) if real else operator


def _convert(A: Any, shape: tuple[int, int] | None, transposed: bool, checked: bool) -> Operator:
    if isinstance(A, LinearOperator):
        own = as_shape(A.shape) if getattr(A, "shape", None) is not None else shape
        if own is None:
            raise ValueError("the operator does not know the shape of X; pass shape=(n1, n2)")
        if shape not in (None, own):
            raise ValueError(f"shape is {shape}, but the operator acts on matrices of shape {own}; leave shape out")
        return A if isinstance(A, Operator) else Opaque(A, own)
    if is_foreign(A):
        dims = tuple(getattr(A, "dims", ()))
        if shape is None and len(dims) == 2:
            shape = as_shape(dims[::-1] if transposed else dims)
        if len(A.shape) != 2:
            raise ValueError(f"an operator from another library must be one matrix, but A has shape {tuple(A.shape)}")
        shape = _fitting(shape, A.shape)
        foreign = Foreign(A, shape, transposed)
        return Opaque(foreign, shape).replace(
            real=foreign.real, complex_linear=foreign.complex_linear, real_output=foreign.real_output
        )
    if is_sparse(A):
        entries = stored_entries(A, "A", checked)
        if checked:
            check_finite(entries.values, "A")
        return Sparse(entries, _fitting(shape, entries.shape), transposed)
    if callable(A):
        raise TypeError("A is a bare function; wrap it with its adjoint in torchlr.LinearOperator")
    matrix = as_tensor(A, "A")
    shape = _fitting(shape, matrix.shape)
    if checked:
        check_finite(matrix, "A")
    return Dense(matrix, shape, transposed)


def _fitting(shape: tuple[int, int] | None, size: tuple[int, ...]) -> tuple[int, int]:
    if len(size) < 2:
        raise ValueError(f"A must have shape (..., m, n1 * n2), but has shape {tuple(size)}")
    if shape is None:
        raise ValueError(f"A has {size[-1]} columns, but does not know the shape of X; pass shape=(n1, n2)")
    if math.prod(shape) != size[-1]:
        raise ValueError(f"A has {size[-1]} columns, but shape {shape} has {math.prod(shape)} entries")
    return shape


def placement(operator: Operator, y: Tensor, noise_batch: tuple[int, ...]) -> tuple[tuple[int, ...], torch.device]:
    """The batch shape of a problem, and its device: an accelerator, if A or y is on one."""
    batch = broadcast("the batches of A and y", operator.batch_shape, y.shape[:-1], noise_batch)
    return batch, y.device if y.device.type != "cpu" else operator.device or y.device


def paired(
    operator: Operator, y: Tensor, batch: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> tuple[Operator, Tensor]:
    """The prepared operator and y (B, m), checked against each other."""
    operator = operator.prepared(batch, dtype, device)
    if operator.m != y.shape[-1]:
        raise ValueError(f"A makes {operator.m} measurements, but y has shape {tuple(y.shape)}; it must be (..., m)")
    y = flatten(y.to(device, dtype), batch, 1).expand(math.prod(batch), -1)
    if isinstance(operator, Opaque):
        verify_adjoint(operator, y, 1e-2)
        operator.check_traced_alike(y)
    return operator, y


@torch.no_grad()
def verify_adjoint(operator: Operator, like: Tensor, tol: float, seed: int = 0) -> float:
    """The largest relative gap between <A(X), v> and <X, A*(v)> on random input; an error above `tol`."""
    problems = max(1, math.prod(operator.batch_shape))
    domain = like.real if operator.real else like
    left, right = (gaussian((problems, n, 2), domain, seed + s).to(like.dtype) for s, n in enumerate(operator.shape))
    image = operator.apply(left, right)
    check_finite(image, "what the operator returns")
    scale = image.abs().amax(-1, keepdim=True)
    # Half of v lies along A(X), so that the product is not small, and half is noise, so that a lost conjugate shows.
    v = ratio(image, scale) * (1 + gaussian(image.shape, like, seed + 2))
    back = operator.back_project(v)
    adjoints = torch.stack([(left * back(0, right).conj()).sum((1, 2)), (right * back(1, left).conj()).sum((1, 2))])
    gaps, size = adjoints - (image * v.conj()).sum(-1), (image.abs() * v.abs()).sum(-1)
    gap = float(ratio((gaps.real if operator.real or not operator.complex_linear else gaps).abs(), size).max())
    if not gap <= tol:
        raise ValueError(
            f"the operator's adjoint does not match its forward map: <A(X), v> and <X, A*(v)> differ by {gap:.1e} "
            f"of their size; look for a missing scale, transpose or conjugate"
        )
    if operator.has_normal:
        given, composed = (m(0, right) for m in (operator.normal_product(left, right), operator.back_project(image)))
        given, composed = (given.real, composed.real) if operator.real else (given, composed)
        if not (mismatch := float(ratio((given - composed).norm(), composed.norm()))) <= tol:
            raise ValueError(
                f"the operator's normal does not match its other maps: normal(X) and adjoint(forward(X)) differ by "
                f"{mismatch:.1e} of their size; look for a missing scale or weight, or leave normal out"
            )
    return gap


def check_adjoint(
    A: Any,
    *,
    shape: tuple[int, int] | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    tol: float | None = None,
    seed: int = 0,
) -> float:
    """Test that <A(X), v> = <X, A*(v)> for random X and v, and return the relative gap.

    `dtype` is that of the measurements: by default the operator's own, or float64.

    Raises:
        ValueError: the gap exceeds `tol`, which defaults to the square root of the dtype's precision.
    """
    operator = as_operator(A, shape, "C")
    like = torch.empty(0, dtype=working_dtype(dtype, operator.dtype), device=device or operator.device or "cpu")
    like = like.to(operator.domain(like.dtype, like.device))
    operator = operator.prepared(operator.batch_shape, like.dtype, like.device)
    return verify_adjoint(operator, like, torch.finfo(like.dtype).eps ** 0.5 if tol is None else tol, seed)
