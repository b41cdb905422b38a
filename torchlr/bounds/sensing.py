"""The arguments A, variance and covariance, in double precision."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.bounds.matrices import Matrices
from torchlr.core.checks import as_tensor, broadcast
from torchlr.linalg.entries import is_sparse
from torchlr.linalg.factors import gaussian, ratio
from torchlr.model.noise import as_whitener, noise_shape
from torchlr.operators.base import Operator
from torchlr.operators.convert import as_operator, verify_adjoint
from torchlr.operators.linear_operator import LinearOperator
from torchlr.operators.observations import Observed, observed_dense, observed_matrix
from torchlr.operators.opaque import Opaque
from torchlr.operators.series import Series
from torchlr.operators.whitened import Whitener, whiten
from torchlr.structures import Hankel
from torchlr.structures.hankel import row_major


@dataclass(frozen=True)
class Sensing:
    """A prepared operator and noise model.

    Attributes:
        like: an empty tensor with the measurements' dtype and device.
        eps: the precision that the operator works in.
    """

    operator: Operator
    whitener: Whitener | None
    batch: tuple[int, ...]
    like: Tensor
    eps: float

    @cached_property
    def whitened(self) -> Operator:
        """W A."""
        return self.operator if self.whitener is None else whiten(self.operator, self.whitener)

    def one(self, number: int) -> "Sensing":
        """That of one problem."""
        if not self.batch:
            return self
        index = torch.tensor([number], device=self.like.device)
        whitener = self.whitener and self.whitener.select(index)
        return replace(self, operator=self.operator.select(index), whitener=whitener, batch=())


def is_series_mask(A: Any, shape: tuple[int, int], signal_shape: tuple[int, ...]) -> bool:
    """Whether A marks the observed samples of a signal whose Hankel matrix has this shape."""
    size = tuple(getattr(A, "shape", ()))
    ambiguous = len(size) > 1 and size[-1] == shape[0] * shape[1]
    return _is_boolean(A) and size[-len(signal_shape) :] == signal_shape and size[-2:] != shape and not ambiguous


def _is_boolean(A: Any) -> bool:
    return str(getattr(A, "dtype", "")) in ("bool", "torch.bool") and not is_sparse(A)


def as_sensing(A: Any, X: Matrices, order: str, variance: Any, covariance: Any, hankel: Hankel | None) -> Sensing:
    """A is anything that `recover` takes, a mask of the observed entries or samples, or a sparse matrix like X.

    `hankel` is given if A is a mask of samples.
    """
    seen = _observed(A, X, variance, hankel)
    if seen is None:
        operator = as_operator(A, X.shape, order)
        own = broadcast("the batches of A and the noise", operator.batch_shape, noise_shape(variance, covariance))
    else:
        if covariance is not None and seen.weights is not None:
            raise ValueError("covariance needs the same number of observations in every problem; use variance")
        operator, variance = _reader(seen, X, hankel), seen.variance
        own = broadcast("the batches of A and the noise", seen.batch, noise_shape(variance, covariance))
    batch = broadcast("the batches of A, X and the noise", own, X.batch)
    device = X.parts[0].device
    device = device if device.type != "cpu" else operator.device or device
    dtype = torch.promote_types(X.dtype, operator.dtype or X.dtype)
    eps = torch.finfo(dtype).eps
    if isinstance(operator, Opaque):
        operator, dtype = _tried(operator, dtype, device)
        eps = max(eps, _rounding(operator, torch.empty(0, dtype=dtype, device=device)))
    else:
        operator = operator.prepared(batch, dtype, device)
    if not operator.complex_linear:
        raise ValueError("A is linear over the reals only, on a complex X, and has no bound; stack the parts of X")
    if operator.real and X.dtype.is_complex:
        raise TypeError("A acts on real matrices, but X is complex; pass X.real, or an operator on complex ones")
    if isinstance(covariance, LinearOperator) and not isinstance(covariance, Operator):
        covariance = _tried(Opaque(covariance, (operator.m, 1)), dtype, device)[0].inner
    whitener = as_whitener(variance, covariance, batch, operator.m, dtype, device)
    return Sensing(operator, whitener, batch, torch.empty(0, dtype=dtype, device=device), eps)


def _observed(A: Any, X: Matrices, variance: Any, hankel: Hankel | None) -> Observed | None:
    fits = tuple(getattr(A, "shape", ()))[-2:] == X.shape
    if fits and is_sparse(A) and X.shape[0] > 1:  # a sensing matrix would have n1 * n2 columns
        return observed_matrix(A, None, variance, "A")
    if not (fits and _is_boolean(A)) and hankel is None:
        size = tuple(A.shape) if isinstance(A, Tensor | np.ndarray) else ()
        if ((fits and size) or size[-1:] == (sum(X.shape) - 1,)) and size[-1] != X.shape[0] * X.shape[1]:
            raise ValueError(
                f"A has shape {size}, like the data and not like a sensing matrix, which has {X.shape[0]} * "
                f"{X.shape[1]} columns; pass a boolean mask of what is observed, such as ~M.isnan()"
            )
        return None
    mask = as_tensor(A, "A")
    dims = 2 if hankel is None else len(hankel.signal_shape)
    if variance is not None and len(getattr(variance, "shape", ())) > dims:
        leading = broadcast("the batches of A and variance", mask.shape[:-dims], variance.shape[:-dims])
        mask = mask.expand(*leading, *mask.shape[-dims:])
    return observed_dense(mask, mask, variance, "A", dims)


def _reader(seen: Observed, X: Matrices, hankel: Hankel | None) -> Operator:
    """The operator of these observations, with their batch unflattened so that it can broadcast."""
    index = [part.reshape(*seen.batch, -1) for part in seen.index]
    weights = None if seen.weights is None else seen.weights.reshape(*seen.batch, -1)
    if hankel is None:
        return seen.sampling().replace(rows=index[0], cols=index[1], weights=weights)
    return Series(row_major(index, seen.shape), hankel.prepared(X.shape, X.dtype, index[0].device)).replace(
        weights=weights
    )


class _Single(LinearOperator):
    """A user's operator that takes single precision only."""

    def __init__(self, inner: LinearOperator, shape: tuple[int, int]) -> None:
        self.inner, self.shape, self.batched = inner, shape, inner.batched

    def measure(self, left: Tensor, right: Tensor) -> Tensor:
        return self.inner.measure(_single(left), _single(right))

    def adjoint_right(self, v: Tensor, right: Tensor) -> Tensor:
        return self.inner.adjoint_right(_single(v), _single(right))

    def adjoint_left(self, v: Tensor, left: Tensor) -> Tensor:
        return self.inner.adjoint_left(_single(v), _single(left))


def _single(tensor: Tensor) -> Tensor:
    return tensor.to(torch.complex64 if tensor.is_complex() else torch.float32)


def _tried(operator: Opaque, dtype: torch.dtype, device: torch.device) -> tuple[Any, torch.dtype]:
    """Prepare an operator whose dtype is unknown: there is no y to tell whether it is complex or single."""
    errors: list[Exception] = []
    for inner in (operator.inner, _Single(operator.inner, operator.shape)):
        for kind in dict.fromkeys((dtype, dtype.to_complex())):
            try:
                ready = operator.replace(inner=inner).prepared((), kind, device)
            except (RuntimeError, TypeError) as error:
                errors.append(error)
            else:
                verify_adjoint(ready, torch.empty(0, dtype=kind, device=device), 1e-2)
                return ready, kind
    raise errors[0]


def _rounding(operator: Operator, like: Tensor) -> float:
    """The relative rounding error of the operator, seen as its departure from linearity."""
    left, right = (gaussian((1, n, 1), like, side) for side, n in enumerate(operator.shape))
    image = operator.apply(left, right)
    return float(ratio((operator.apply(left / 3, right) * 3 - image).norm(), image.norm()))
