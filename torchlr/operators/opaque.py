"""Adapters for operators that are known only through their methods: the user's own, and other libraries'."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchlr.core.checks import as_tensor, working_dtype
from torchlr.core.memory import check_memory
from torchlr.core.precision import eager
from torchlr.linalg.factors import Factors, Implicit, gaussian, implicit, with_side
from torchlr.operators.base import Operator
from torchlr.operators.linear_operator import LinearOperator
from torchlr.operators.probing import probed_diagonal

_LINEAR = 1e-2  # relative; a smaller departure may be an approximate transform's


class Opaque(Operator):
    """A `LinearOperator` in the solvers' terms. What it returns is checked, copied and cast."""

    takes_real = False
    """Whether the adjoint is to get real measurements, although X is complex."""

    def __init__(self, inner: LinearOperator, shape: tuple[int, int]) -> None:
        self.inner, self.shape = inner, shape

    def _overrides(self, name: str) -> bool:
        return getattr(getattr(self.inner, name), "__func__", None) is not getattr(LinearOperator, name)

    @property
    def dtype(self) -> torch.dtype | None:
        dtype = getattr(self.inner, "dtype", None)
        return dtype if isinstance(dtype, torch.dtype) else None

    def domain(self, dtype: torch.dtype, device: torch.device) -> torch.dtype:
        """Real measurements are of a complex X, if the adjoint has an imaginary part that the operator measures."""
        if dtype.is_complex or self.real:
            return dtype
        like = torch.empty(0, dtype=dtype.to_complex(), device=device)
        left, right = (gaussian((1, n, 1), like, side) for side, n in enumerate(self.shape))
        try:
            with torch.no_grad(), warnings.catch_warnings(action="ignore"):
                v, of_imaginary_part = self._measure(left, right), self._measure(1j * left.real, right.real + 0j)
                back = v if v.is_complex() else self._back(v.to(dtype), right)
        except (RuntimeError, TypeError, ValueError):  # it takes only real matrices
            return dtype
        if v.is_complex() or not back.is_complex() or back.imag.norm() <= _LINEAR * back.norm():
            return dtype
        return like.dtype if of_imaginary_part.norm() > _LINEAR * v.norm() else dtype

    def prepared(self, batch: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Self:
        """Find m, whether X is real and whether A is linear over the reals only, by trying the operator."""
        like = torch.empty(0, dtype=dtype.to_real() if self.real else dtype, device=device)
        left, right = (gaussian((1, n, 1), like, side) for side, n in enumerate(self.shape))
        with torch.no_grad():
            v = self._measure(left, right)
            _check_dtype(v, dtype)
            probe = v.to(dtype if v.is_complex() else dtype.to_real())
            real = self.real or (dtype.is_complex and not self._back(probe, right).is_complex())
            if real or not dtype.is_complex or not self.complex_linear:
                return self.replace(m=v.shape[-1], real=real)
            linear = not bool((self._measure(1j * left, right) - 1j * v).norm() > _LINEAR * v.norm())
            real_output = not linear and not (v.is_complex() and bool(v.imag.any()))
        return self.replace(
            m=v.shape[-1], complex_linear=linear, real_output=real_output, takes_real=not v.is_complex()
        )

    def for_tracing(self, batch: tuple[int, ...], y: Tensor) -> Operator:
        if getattr(self.inner, "on_arrays", False):  # NumPy code, which only its adjoint can differentiate
            return self.prepared(batch, y.dtype, y.device)
        right = y.new_zeros(1, self.shape[1], 1)
        real = self.real or (y.is_complex() and not self._back(y[:1], right).is_complex())
        left = right[:, :1].expand(-1, self.shape[0], -1)
        v = self.replace(real=real)._measure(left, right)
        _check_dtype(v, y.dtype)
        return self.replace(m=v.shape[-1], real=real, traced=True)

    def _call(self, name: str, *inputs: Tensor) -> Tensor:
        method, what = getattr(self.inner, name), f"what the operator's {name} returns"
        inputs = tuple(tensor.resolve_conj().contiguous() for tensor in inputs)
        if self.inner.batched:
            return as_tensor(method(*inputs), what).to(inputs[0].device).reshape(len(inputs[0]), -1).clone()
        outputs = [as_tensor(method(*one), what).flatten().clone() for one in zip(*inputs, strict=True)]
        return torch.stack(outputs).to(inputs[0].device)

    def _matrices(self, name: str, shape: tuple[int, int], *inputs: Tensor) -> Tensor:
        flat = self._call(name, *inputs)
        if flat.shape[1] != shape[0] * shape[1]:
            raise ValueError(f"the operator's {name} must return shape {shape}, but returned {flat.shape[1]} values")
        return flat.unflatten(1, shape)

    def _measure(self, left: Tensor, right: Tensor) -> Tensor:
        if not self._overrides("measure"):
            cure = "override measure, adjoint_right and adjoint_left so that it works on the factors"
            check_memory((len(left), *self.shape), left.dtype, left.device, "the X that this operator needs", cure)
        left, right = (left.real, right.real) if self.real else (left, right)
        return self._call("measure", left, right.mT)

    def _back(self, v: Tensor, right: Tensor) -> Tensor:
        if not self._overrides("adjoint_right"):
            return self._matrices("adjoint", self.shape, v)
        return self._matrices("adjoint_right", (self.shape[0], right.shape[-1]), v, right.mT)

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        if self.traced:
            return _followed(self._measure(left, right).to(left.dtype), left, right)
        image = self._measure(left.detach(), right.detach()).to(left.dtype)

        def pull_back(grad: Tensor) -> tuple[Tensor, Tensor]:
            matrix = self.back_project(grad)
            return matrix(0, right), matrix(1, left)

        return _bilinear(image, pull_back, left, right)

    def back_project(self, v: Tensor) -> Implicit:
        if self.traced:
            products = self._adjoint(v)
            return lambda side, other: _followed(products(side, other), v)
        matrix = self._adjoint(v.detach())

        def times(side: int, other: Tensor) -> Tensor:
            def pull_back(grad: Tensor) -> tuple[Tensor, Tensor]:
                return self.apply(*with_side((other, other), side, grad)), times(1 - side, grad)

            return _bilinear(matrix(side, other.detach()), pull_back, v, other)

        return times

    @property
    def has_normal(self) -> bool:
        return self._overrides("normal")

    def normal_product(self, left: Tensor, right: Tensor) -> Implicit:
        if not self.has_normal or torch.is_grad_enabled():  # autograd follows the other two
            return super().normal_product(left, right)
        matrix = left @ right.mT
        return implicit(self._matrices("normal", self.shape, matrix.real if self.real else matrix).to(left.dtype))

    def weight_sums(self, like: Tensor) -> Factors:
        if self._overrides("measure") or self.traced:  # X may be too large to form
            return super().weight_sums(like)
        diagonal = probed_diagonal(self, like)
        return diagonal.sum(2), diagonal.sum(1)

    def check_traced_alike(self, like: Tensor) -> None:
        """A gradient by the operator's own tensors takes a term from each direction. `like` is a (B, m) tensor."""
        left, right = (like.new_zeros(1, n, 1) for n in self.shape)
        matrix = self._adjoint(like.new_zeros(1, self.m))
        traced = [part.requires_grad for part in (self._measure(left, right), matrix(0, right), matrix(1, left))]
        if any(traced) and not all(traced):
            raise ValueError(
                f"the operator's {'adjoint' if traced[0] else 'forward map'} is cut off from tensors that require a "
                "gradient; remove its detach or no_grad, and take a vector-Jacobian product with create_graph=True"
            )

    def _adjoint(self, v: Tensor) -> Implicit:
        dtype, v = v.dtype, v.real if self.takes_real else v
        if not (self._overrides("adjoint_right") and self._overrides("adjoint_left")):
            return implicit(self._matrices("adjoint", self.shape, v).to(dtype))

        def times(side: int, other: Tensor) -> Tensor:
            other = other.real if self.real else other
            if side:
                return self._matrices("adjoint_left", (other.shape[-1], self.shape[1]), v, other).mT.to(dtype)
            return self._back(v, other).to(dtype)

        return times


def _check_dtype(measured: Tensor, dtype: torch.dtype) -> None:
    if measured.is_complex() and not dtype.is_complex:
        raise TypeError("A returns complex measurements, but y is real; pass y as a complex tensor")


def _followed(output: Tensor, *inputs: Tensor) -> Tensor:
    """What a traced operator returned, which autograd must have followed."""
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs) and not output.requires_grad:
        raise ValueError(
            "autograd cannot follow the operator A; write its forward map and adjoint in PyTorch with no detach, or "
            "pass NumPy code as a scipy.sparse.linalg.LinearOperator"
        )
    return output


class _Inputs(torch.autograd.Function):
    """Joins what an operator returned to its inputs. By linearity the adjoint does that, even for NumPy code."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, pull_back: Callable, *inputs: Tensor) -> Tensor:
        ctx.pull_back = pull_back
        return output.clone()

    @staticmethod
    @eager
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return grad, None, *ctx.pull_back(grad)


def _bilinear(output: Tensor, pull_back: Callable, *inputs: Tensor) -> Tensor:
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        return _Inputs.apply(output, pull_back, *inputs)
    return output


class Foreign(LinearOperator):
    """An operator on vec(X) from SciPy or PyLops (`matvec`, `rmatvec`) or from linear_operator (`@`, `mT`)."""

    def __init__(self, inner: Any, shape: tuple[int, int], transposed: bool) -> None:
        self.inner, self.shape, self.transposed = inner, shape, transposed
        self.on_arrays = hasattr(inner, "matvec")
        self.dtype = working_dtype(as_tensor(np.empty(0, inner.dtype), "A").dtype if self.on_arrays else inner.dtype)
        self.real, self.complex_linear, self.real_output = False, True, False
        if not getattr(inner, "clinear", True) and self.dtype.is_complex:
            # PyLops marks maps that are linear over the reals only. The transform of a real array has a real adjoint;
            # the real part of complex measurements has not.
            probe = gaussian((inner.shape[0],), torch.empty(0, dtype=self.dtype, device="cpu"), 0)
            back = self.adjoint(probe)
            self.real = not (back.is_complex() and bool(back.imag.any()))
            self.complex_linear = self.real
            self.real_output = not self.real and not self.forward(back).to(self.dtype).imag.any()

    def _run(self, method: Callable[[Any], Any], x: Tensor) -> Tensor:
        if x.is_complex() and not self.dtype.is_complex:  # a real operator may drop the imaginary part
            parts = self._run(method, x.real), self._run(method, x.imag)
            return parts[0] + 1j * parts[1]
        if self.on_arrays:
            x = x if self.real else x.to(torch.promote_types(x.dtype, self.dtype))
            return as_tensor(np.array(method(x.detach().cpu().numpy().copy())), "what A returns").flatten()
        return method(x.to(self.dtype)[..., None])[..., 0]

    def forward(self, X: Tensor) -> Tensor:
        method = self.inner.matvec if self.on_arrays else self.inner.__matmul__
        return self._run(method, (X.mT if self.transposed else X).flatten())

    def adjoint(self, v: Tensor) -> Tensor:
        try:
            flat = self._run(self.inner.rmatvec if self.on_arrays else lambda v: (self.inner.mT @ v.conj()).conj(), v)
        except NotImplementedError:
            raise TypeError("A has no adjoint; give the operator an rmatvec") from None
        return flat.reshape(self.shape[::-1]).mT if self.transposed else flat.reshape(self.shape)


def is_foreign(value: Any) -> bool:
    """Whether `Foreign` can drive this object."""
    if isinstance(value, Tensor | np.ndarray) or not hasattr(value, "shape"):
        return False
    return hasattr(value, "matvec") or (hasattr(value, "mT") and hasattr(value, "representation"))
