"""Any operator, with its measurements split between processes: every adjoint is a sum over them."""

import torch
from torch import Tensor

from torchlr.backends.choose import accelerated
from torchlr.distributed.group import Group
from torchlr.linalg.factors import Factors, Implicit
from torchlr.operators.base import LinearMap, Operator, ParameterMap, Wrapper
from torchlr.structures.base import Linear


def summed(matrix: Implicit, group: Group) -> Implicit:
    """The sum of the processes' matrices."""
    return lambda side, other: group.total(matrix(side, other))


def summed_parameters(local: ParameterMap, group: Group) -> ParameterMap:
    """The map of which each process has some rows."""
    return local._replace(adjoint=lambda v: group.total(local.adjoint(v)))


def pooled(values: Tensor, group: Group) -> Tensor:
    """The processes' (1 or B, k) values, side by side."""
    parts = group.share(values.cpu().clone())
    problems = max(map(len, parts))
    return torch.cat([part.expand(problems, -1) for part in parts], 1).to(values.device)


class Sharded(Wrapper):
    """The stack of the processes' prepared operators. Measurements, and so `m`, are this process's alone."""

    is_sharded = True

    @property
    def innermost(self) -> Operator:
        return self  # the processes' own operators may differ in kind, and all must choose alike

    def with_innermost(self, innermost: Operator) -> Operator:
        return innermost

    def __init__(self, local: Operator, group: Group) -> None:
        self.group, self.shape, self.m, self.real = group, local.shape, local.m, local.real
        self.inner = accelerated(local)

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        return self.inner.apply(left, right)

    def back_project(self, v: Tensor) -> Implicit:
        return summed(self.inner.back_project(v), self.group)

    def half(self, side: int, fixed: Tensor) -> LinearMap:
        local = self.inner.half(side, fixed)
        return local._replace(adjoint=lambda v: self.total(local.adjoint(v)))

    def restrict(self, structure: Linear) -> ParameterMap:
        # Solvers take a short cut where there are `samples`, which another process's operator may lack.
        return summed_parameters(self.inner.restrict(structure), self.group)._replace(samples=None)

    def weight_sums(self, like: Tensor) -> Factors:
        rows, cols = (self.total(part.expand(len(like), -1)) for part in self.inner.weight_sums(like))
        return rows, cols

    def total(self, partial: Tensor) -> Tensor:
        return self.group.total(partial)

    def pooled(self, values: Tensor) -> Tensor:
        return pooled(values, self.group)

    def select(self, index: Tensor) -> Operator:
        return Sharded(self.inner.select(index), self.group)


class Idle(Operator):
    """The operator of a process that has no measurements."""

    m = 0

    def __init__(self, shape: tuple[int, int], real: bool) -> None:
        self.shape, self.real = shape, real

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        return left.new_zeros(len(left), 0)

    def back_project(self, v: Tensor) -> Implicit:
        return lambda side, other: v.new_zeros(len(v), self.shape[side], other.shape[-1])

    def restrict(self, structure: Linear) -> ParameterMap:
        return ParameterMap(lambda h: h[..., :0], lambda v: v.new_zeros(*v.shape[:2], structure.size))

    def weight_sums(self, like: Tensor) -> Factors:
        rows, cols = (torch.zeros(1, n, dtype=like.real.dtype, device=like.device) for n in self.shape)
        return rows, cols
