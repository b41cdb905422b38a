"""What the solvers need to know of an operator."""

import copy
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from torchlr.core.checks import as_tensor, broadcast, working_dtype
from torchlr.core.memory import check_memory
from torchlr.linalg.batches import flatten
from torchlr.linalg.factors import Factors, Implicit, gaussian, power, with_side
from torchlr.operators.linear_operator import LinearOperator
from torchlr.structures.base import Linear


class LinearMap(NamedTuple):
    """A map and its adjoint."""

    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]


class ParameterMap(NamedTuple):
    """The map from a linear structure's parameters (B, k, p) to measurements (B, k, m), and its adjoint.

    Where it only reads elements, `samples` holds their positions (1 or B, m) and weights (1 or B, m) or None.
    """

    forward: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    samples: tuple[Tensor, Tensor | None] | None = None

    @classmethod
    def of_matrix(cls, matrix: Tensor) -> "ParameterMap":
        """From its (1 or B, m, p) matrix."""
        return cls(lambda h: h @ matrix.mT, lambda v: (v.conj() @ matrix).conj())

    @classmethod
    def of_samples(cls, positions: Tensor, weights: Tensor | None, size: int) -> "ParameterMap":
        """From the elements that it reads, and their real weights."""

        def forward(h: Tensor) -> Tensor:
            read = h.gather(-1, positions[:, None].expand(*h.shape[:2], -1))
            return read if weights is None else read * weights[:, None]

        def adjoint(v: Tensor) -> Tensor:
            v = v if weights is None else v * weights[:, None]
            return v.new_zeros(*v.shape[:2], size).scatter_add(-1, positions[:, None].expand_as(v), v)

        return cls(forward, adjoint, (positions, weights))


class Operator(LinearOperator):
    """An operator in the solvers' terms: X = left @ right.mT, and one batch dimension on every tensor.

    A subclass gives `apply` and `back_project`; the rest are short cuts with general defaults. They are called on the
    result of `prepared`, whose own tensors lead with the batch size, or with 1 where the problems share them.
    """

    m: int
    batched = True
    real = False
    """Whether X is known to be real, whatever the measurements are."""
    complex_linear = True
    """False where A(iX) is not i A(X), as when real parts are measured."""
    real_output = False
    """Whether a complex X gives real measurements, which carry half as much."""
    reads_entries = False
    """Whether the attributes `rows` and `cols` list all the entries of X that are measured."""
    of_entries = False
    """Whether it is such an operator, but on a transform of X."""
    reusable = False
    """Whether the tensors are known not to change, so that `prepared` and its tables may serve many solves."""
    traced = False
    """Whether its products must read no value, so that a tracer can follow them. They may be slower for it."""
    tensors: ClassVar[dict[str, int]] = {}
    """The attributes that may hold a batch of tensors, each with its number of dimensions besides the batch."""
    indices: ClassVar[tuple[str, ...]] = ()
    """The attributes that may hold a batch of index vectors."""

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        """A(left @ right.mT), of shape (B, m)."""
        raise NotImplementedError

    def back_project(self, v: Tensor) -> Implicit:
        """A*(v)."""
        raise NotImplementedError

    @property
    def has_normal(self) -> bool:
        """Whether `normal_product` is faster than the two products that it stands for."""
        return False

    def normal_product(self, left: Tensor, right: Tensor) -> Implicit:
        """A*(A(left @ right.mT))."""
        return self.back_project(self.apply(left, right))

    def half(self, side: int, fixed: Tensor) -> LinearMap:
        """The map from the factor of `side` to the measurements, with the other one fixed: the paper's Q and P."""
        return LinearMap(
            lambda x: self.apply(*with_side((fixed, fixed), side, x)),
            lambda v: self.back_project(v)(side, fixed),
        )

    def restrict(self, structure: Linear) -> ParameterMap:
        """A composed with the structure's S. By default it goes through X, a strip of columns at a time."""
        width = max(1, 2**22 // max(*self.shape, self.m))

        def strips(like: Tensor) -> Any:
            columns = torch.arange(self.shape[1], device=like.device)
            return (
                (columns[:, None] == part).to(like.dtype).expand(len(like), -1, -1) for part in columns.split(width)
            )

        def forward(h: Tensor) -> Any:
            matrix = structure.matrix(h)
            return sum(self.apply(matrix(0, strip), strip) for strip in strips(h))

        def adjoint(v: Tensor) -> Any:
            matrix = self.back_project(v)
            return sum(structure.sums((matrix(0, strip), strip)) for strip in strips(v))

        return ParameterMap(
            lambda h: torch.stack([forward(one) for one in h.unbind(1)], 1),
            lambda v: torch.stack([adjoint(one) for one in v.unbind(1)], 1),
        )

    def weight_matrix(self, like: Tensor) -> Tensor | None:
        """The diagonal of A* A, (B, n1, n2), where the operator has probed it. `like` is a (B, m) tensor."""
        return None

    def weight_sums(self, like: Tensor) -> Factors:
        """The sums of |A|^2 over each row of X, (1 or B, n1), and over each column. `like` is a (B, m) tensor.

        By default they are taken as equal, and their total is estimated from a random matrix.
        """
        probe = [gaussian((1, n, 4), like, side).sgn().expand(len(like), -1, -1) for side, n in enumerate(self.shape)]
        total = self.total(power(self.apply(*probe)).sum(-1, keepdim=True)) / 4
        return (total / self.shape[0]).expand(-1, self.shape[0]), (total / self.shape[1]).expand(-1, self.shape[1])

    @property
    def innermost(self) -> "Operator":
        """The operator that touches X, without the whitening and sharding around it."""
        return self

    @property
    def is_sharded(self) -> bool:
        """Whether other processes hold some of the measurements."""
        return False

    def with_innermost(self, innermost: "Operator") -> "Operator":
        """The same wrappers around another operator."""
        return innermost

    def gradient_probe(self, like: Tensor) -> Tensor | None:
        """A tensor that depends on all of the operator's, even on those that only a user's function knows of.

        It broadcasts against the measurements `like`, and is None where nothing could carry a gradient.
        """
        return self.apply(*(like.new_zeros(len(like), n, 1) for n in self.shape))

    def conditioning(self) -> Tensor | None:
        """Weights (1 or B, m) on the measurements without which the factored solvers converge slowly."""
        return None

    def count(self, like: Tensor) -> Tensor:
        """How many measurements each problem has, padding aside: (B,), in double precision."""
        return self.total(torch.full((len(like),), self.m, dtype=torch.float64, device=like.device))

    def total(self, partial: Tensor) -> Tensor:
        """Complete a sum over measurements. An operator that holds only a share of them adds the other shares."""
        return partial

    def pooled(self, values: Tensor) -> Tensor:
        """Every process's `values` (B, k), side by side."""
        return values

    def held(self) -> dict[str, Tensor]:
        """The operator's `tensors` and `indices`, by name."""
        return {name: tensor for name in (*self.tensors, *self.indices) if (tensor := getattr(self, name)) is not None}

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading dimensions of the operator's tensors."""
        shapes = [tensor.shape[: tensor.ndim - self.tensors.get(name, 1)] for name, tensor in self.held().items()]
        return broadcast("the operator's tensors", *shapes)

    @property
    def dtype(self) -> torch.dtype | None:
        """The dtype that the operator imposes, if any."""
        inexact = [tensor.dtype for tensor in self.held().values() if tensor.is_floating_point() or tensor.is_complex()]
        return working_dtype(*inexact) if inexact else None

    @property
    def device(self) -> torch.device | None:
        """Where the operator's tensors are, if it has any."""
        return next((tensor.device for tensor in self.held().values()), None)

    def replace(self, **attributes: Any) -> Self:
        """A copy with other attributes and no cached tables."""
        other = copy.copy(self)
        other.__dict__.pop("_cache", None)
        other.__dict__.update(attributes)
        return other

    def cached(self, key: Any, make: Callable[[], Any]) -> Any:
        """A table that is built once for this operator."""
        cache = self.__dict__.setdefault("_cache", {})
        if key not in cache:
            cache[key] = make()
        return cache[key]

    def domain(self, dtype: torch.dtype, device: torch.device) -> torch.dtype:
        """The dtype to solve in, for measurements of this one."""
        return dtype

    def prepared(self, batch: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Self:
        """The operator for a batch of this shape, flattened, and for factors of this dtype and device."""
        if not self.reusable:
            return self._flattened(batch, dtype, device)
        key = batch if self.batch_shape else (), dtype, device
        return self.cached(key, lambda: self._flattened(*key))

    def for_tracing(self, batch: tuple[int, ...], y: Tensor) -> "Operator":
        """`prepared` for the measurements y (B, m), and `traced`."""
        return self.replace(traced=True, reusable=False).prepared(batch, y.dtype, y.device)

    def _flattened(self, batch: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Self:
        ready = {}
        for name, tensor in self.held().items():
            kind = dtype if name in self.tensors else tensor.dtype
            ready[name] = flatten(tensor.to(device, kind), batch, self.tensors.get(name, 1))
        return self.replace(**ready)

    def select(self, index: Tensor) -> "Operator":
        """The operator of the problems at `index`."""
        return self.replace(**{name: part[index] for name, part in self.held().items() if len(part) > 1})

    def _broadcast_call(self, call: Callable[..., Tensor], *inputs: tuple[Any, str, tuple[int | None, ...]]) -> Tensor:
        """Run `call(operator, *tensors)` on a user's inputs, given as (value, name, shape besides the batch)."""
        tensors = [as_tensor(value, name) for value, name, _ in inputs]
        for tensor, (_, name, shape) in zip(tensors, inputs, strict=True):
            own = tensor.shape[-len(shape) :]
            if len(own) < len(shape) or any(want not in (None, got) for want, got in zip(shape, own, strict=True)):
                wanted = ", ".join("r" if size is None else str(size) for size in shape)
                raise ValueError(f"{name} must have shape (..., {wanted}), but has shape {tuple(tensor.shape)}")
        dims = [len(shape) for _, _, shape in inputs]
        leading = [tensor.shape[:-n] for tensor, n in zip(tensors, dims, strict=True)]
        batch = broadcast("the operator's batch and its input", self.batch_shape, *leading)
        dtype, device = working_dtype(self.dtype, *(tensor.dtype for tensor in tensors)), tensors[0].device
        flat = [flatten(tensor.to(dtype), batch, n) for tensor, n in zip(tensors, dims, strict=True)]
        out = call(self.prepared(batch, dtype, device), *(t.expand(math.prod(batch), *t.shape[1:]) for t in flat))
        return out.reshape(*batch, *out.shape[1:])

    def dense_apply(self, matrix: Tensor) -> Tensor:
        """A(X) for a dense (B, n1, n2) X."""
        return self.apply(matrix, self._columns(matrix))

    def _columns(self, like: Tensor) -> Tensor:
        check_memory((len(like), max(self.shape), self.shape[1]), like.dtype, like.device, "X", "work on its factors")
        return torch.eye(self.shape[1], dtype=like.dtype, device=like.device).expand(len(like), -1, -1)

    def forward(self, X: Tensor) -> Tensor:
        return self._broadcast_call(lambda op, X: op.dense_apply(X), (X, "X", self.shape))

    def adjoint(self, v: Tensor) -> Tensor:
        return self._broadcast_call(lambda op, v: op.back_project(v)(0, op._columns(v)), (v, "v", (self.m,)))

    def measure(self, left: Tensor, right: Tensor) -> Tensor:
        inputs = (left, "left", (self.shape[0], None)), (right, "right", (None, self.shape[1]))
        return self._broadcast_call(lambda op, left, right: op.apply(left, right.mT), *inputs)

    def adjoint_right(self, v: Tensor, right: Tensor) -> Tensor:
        inputs = (v, "v", (self.m,)), (right, "right", (None, self.shape[1]))
        return self._broadcast_call(lambda op, v, right: op.back_project(v)(0, right.mT), *inputs)

    def adjoint_left(self, v: Tensor, left: Tensor) -> Tensor:
        inputs = (v, "v", (self.m,)), (left, "left", (self.shape[0], None))
        return self._broadcast_call(lambda op, v, left: op.back_project(v)(1, left).mT, *inputs)


class Wrapper(Operator):
    """An operator that changes the measurements of an `inner` one."""

    inner: Operator

    @property
    def innermost(self) -> Operator:
        return self.inner.innermost

    @property
    def is_sharded(self) -> bool:
        return self.inner.is_sharded

    def with_innermost(self, innermost: Operator) -> Operator:
        return self.replace(inner=self.inner.with_innermost(innermost), shape=innermost.shape)

    def total(self, partial: Tensor) -> Tensor:
        return self.inner.total(partial)

    def pooled(self, values: Tensor) -> Tensor:
        return self.inner.pooled(values)
