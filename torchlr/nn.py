"""The solver as a layer."""

from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlr.api.alternate import alternate, checked_method
from torchlr.api.matrices import recover
from torchlr.api.options import Gradient, LossName, Rank, Ridge
from torchlr.core.checks import as_count, as_tensor
from torchlr.core.precision import eager, traceable
from torchlr.linalg.entries import is_sparse, stored_entries
from torchlr.operators.base import Operator
from torchlr.operators.convert import as_operator
from torchlr.operators.linear_operator import LinearOperator
from torchlr.results.result import Result
from torchlr.solvers.driver import Method
from torchlr.structures import Structure

__all__ = ["LowRankRecovery", "alternate"]


class _Converted(NamedTuple):
    """An operator, and what it was made from. `key` holds the ids of the `sources`, which must so stay alive."""

    key: tuple[Any, ...]
    sources: list[Tensor]
    operator: Operator


class LowRankRecovery(torch.nn.Module):
    """Maps measurements y (..., m) to the low-rank X (..., n1, n2) that `torchlr.recover` finds.

    The arguments are those of `recover`. Of `A`, `ridge` and the noise's arguments, a `torch.nn.Parameter` or a
    module is trained with the model, and any other tensor or array becomes a buffer; so do the tensors of a built-in
    operator. A module serves as `A` if it has an `adjoint` method. With `A=None`, each call passes its own.

    With `steps`, the layer calls `alternate`, and can be compiled whole. `A` may then be a mask, `method="auto"` is
    ALS, and the options that need a look at the values are refused.
    """

    A: Any
    ridge: Any
    variance: Any
    covariance: Any
    steps: int | None = None
    _converted: _Converted | None = None

    def __init__(
        self,
        A: Any,
        rank: Rank,
        *,
        shape: tuple[int, int] | None = None,
        order: Literal["C", "F"] = "C",
        real: bool = False,
        structure: str | Structure | None = None,
        ridge: Ridge = 0.0,
        loss: LossName = "squares",
        method: str | Method = "auto",
        variance: Any = None,
        covariance: Any = None,
        whitener: Any = None,
        tol: float | None = None,
        max_iter: int | None = None,
        seed: int = 0,
        gradient: Gradient = "auto",
        steps: int | None = None,
    ) -> None:
        super().__init__()
        if steps is not None:
            self.steps, method = as_count(steps, "steps"), "als" if method == "auto" else method
            checked_method(method)
            as_count(rank, "with steps, rank")
            _refuse_with_steps(variance=variance, covariance=covariance, whitener=whitener, tol=tol, max_iter=max_iter)
            _refuse_with_steps(loss=None if loss == "squares" else loss)
            if is_sparse(A) and not getattr(A, "requires_grad", False):  # the compiler takes no sparse tensor
                A = as_operator(A, shape, order)
        self.rank, self.shape, self.order, self.real, self.structure = rank, shape, order, real, structure
        self.method, self.tol, self.max_iter, self.seed, self.gradient = method, tol, max_iter, seed, gradient
        self.loss = loss
        for name, value in {
            "A": A,
            "ridge": ridge,
            "variance": variance,
            "covariance": covariance,
            "whitener": whitener,
        }.items():
            _hold(self, name, _Tensors(value) if isinstance(value, Operator) else value)

    @eager
    def solve(
        self,
        y: Any,
        A: Any = None,
        *,
        ridge: Ridge | None = None,
        variance: Any = None,
        covariance: Any = None,
        whitener: Any = None,
        init: Any = None,
    ) -> Result:
        """The whole fit, with its factors and status. Arguments given here take the place of the layer's own."""
        if self.steps is not None:
            raise TypeError("a layer with steps= makes no Result; call it for X, or torchlr.nn.alternate for factors")
        if variance is None and covariance is None and whitener is None:
            variance, covariance, whitener = self.variance, self.covariance, getattr(self, "whitener", None)
        constant = self._constant_operator() if A is None else None
        return recover(
            constant or self._operator(A),
            y,
            self.rank,
            shape=self.shape,
            order=self.order,
            real=self.real and constant is None,
            structure=self.structure,
            ridge=self.ridge if ridge is None else ridge,
            loss=getattr(self, "loss", "squares"),  # a layer pickled by an earlier version has none
            method=self.method,
            variance=variance,
            covariance=_operator(covariance, "covariance"),
            whitener=_operator(whitener, "whitener"),
            init=init,
            tol=self.tol,
            max_iter=self.max_iter,
            seed=self.seed,
            progress=False,
            gradient=self.gradient,
        )

    def forward(
        self,
        y: Any,
        A: Any = None,
        *,
        ridge: Ridge | None = None,
        variance: Any = None,
        covariance: Any = None,
        whitener: Any = None,
        init: Any = None,
    ) -> Tensor:
        """The matrix of `solve`, or with `steps`, of `alternate`."""
        noise = {"variance": variance, "covariance": covariance, "whitener": whitener}
        if self.steps is None:
            return self._solved(y, A, ridge=ridge, init=init, **noise)
        _refuse_with_steps(**noise)
        return self._alternated(y, self._operator(A), self.ridge if ridge is None else ridge, init)

    @eager
    def _solved(self, y: Any, A: Any, **options: Any) -> Tensor:
        return self.solve(y, A, **options).matrix()

    @traceable
    def _alternated(self, y: Any, A: Any, ridge: Any, init: Any) -> Tensor:
        if self.order != "C" or self.real:
            A = as_operator(A, self.shape, self.order, self.real, traced=True)
        names = "rank", "steps", "method", "structure", "shape", "gradient"
        left, right = alternate(A, y, ridge=ridge, init=init, **{name: getattr(self, name) for name in names})
        return left @ right

    def _operator(self, A: Any) -> Any:
        if A is None and self.A is None:
            raise TypeError("this layer was built with A=None, so each call must pass A")
        return _operator(self.A if A is None else A, "A")

    def _constant_operator(self) -> Operator | None:
        """The layer's own A, checked and converted once, if it is made of buffers. It is redone when they change."""
        held = self.A.held().values() if isinstance(self.A, _Tensors) else [self.A]
        tensors = [part for part in held if part is not None]
        if not tensors or not all(isinstance(part, Tensor) and _is_constant(part) for part in tensors):
            return None
        stamps = [(id(part), part._version, part.dtype, part.device) for part in tensors]
        key = stamps, self.shape, self.order, self.real, torch.is_inference_mode_enabled()
        if self._converted is None or self._converted.key != key:
            operator = as_operator(_operator(self.A, "A"), self.shape, self.order, self.real).replace(reusable=True)
            self._converted = _Converted(key=key, sources=tensors, operator=operator)
        return self._converted.operator

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_converted": None}

    def extra_repr(self) -> str:
        shown = {name: getattr(self, name) for name in ("rank", "shape", "structure", "method", "steps")}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items() if value is not None)


class _Tensors(torch.nn.Module):
    """A built-in operator whose tensors move, save and train with a model."""

    def __init__(self, operator: Operator) -> None:
        super().__init__()
        self.names = (*operator.tensors, *operator.indices)
        self.bare = operator.replace(**dict.fromkeys(self.names))
        for name in self.names:
            _hold(self, name, getattr(operator, name))

    def held(self) -> dict[str, Tensor | None]:
        return {name: getattr(self, name) for name in self.names}

    def operator(self) -> Operator:
        return self.bare.replace(**self.held())


def _refuse_with_steps(**options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"a layer with steps= does not take {name}; leave out one of the two")


def _is_constant(tensor: Tensor) -> bool:
    """Whether no optimiser will write to the tensor, and it counts the writes of anything else."""
    return not (isinstance(tensor, torch.nn.Parameter) or tensor.requires_grad or tensor.is_inference())


def _hold(module: torch.nn.Module, name: str, value: Any) -> None:
    """Make `value` a parameter, a submodule, a buffer or a plain attribute, whichever it can be."""
    if isinstance(value, torch.nn.Parameter) or not (isinstance(value, Tensor | np.ndarray) or is_sparse(value)):
        setattr(module, name, value)
        return
    if is_sparse(value) and getattr(value, "layout", None) != torch.sparse_coo:
        value = _coordinate_form(value, name)
    elif isinstance(value, np.ndarray):
        value = as_tensor(value, name)
    # Loading a state writes into buffers, and the caller's own array must stay as it is.
    module.register_buffer(name, value if value.requires_grad else value.clone())


def _coordinate_form(matrix: Any, name: str) -> Tensor:
    """The sparse layout that can be copied, saved and loaded."""
    entries = stored_entries(matrix, name)
    leading = () if entries.owner is None else torch.unravel_index(entries.owner, entries.shape[:-2])
    index = torch.stack([part.long() for part in (*leading, entries.rows, entries.cols)])
    return torch.sparse_coo_tensor(index, entries.values, entries.shape, device=index.device, check_invariants=False)


def _operator(value: Any, name: str) -> Any:
    """What the layer holds, as `recover` takes it."""
    if isinstance(value, _Tensors):
        return value.operator()
    if not isinstance(value, torch.nn.Module) or isinstance(value, LinearOperator):
        return value
    adjoint = getattr(value, "adjoint", None)
    if adjoint is None:
        raise TypeError(f"{name} is a {type(value).__name__} with no adjoint; give the module an adjoint method")
    return LinearOperator(value, adjoint, getattr(value, "shape", None), batched=getattr(value, "batched", False))
