"""The back end of `torchlr.nn.alternate`: half-steps that read no value and keep nothing, so that they can be traced.

The implicit gradient must name every tensor that its backward pass uses, so a misfit can be taken apart into its
`tensors` and put together again.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchlr.core.precision import repeated
from torchlr.linalg.cg import fixed_conjugate_gradient
from torchlr.linalg.factors import Factors, Implicit, identity, power
from torchlr.linalg.traced import exact_gram, scattered, small_inverse, solve_columns
from torchlr.operators.base import Operator
from torchlr.operators.whitened import RealParts
from torchlr.structures import Linear

_PROBE_RANK = 4  # of the matrix whose image estimates the gain
_LEAST_SHARE = 0.01  # a row that nothing measures is not preconditioned as if it were infinitely flat
_NOISE = 10  # rounding errors of the largest measurement; CG leaves a residual of this size alone
_PARAMETER_STEPS = 20  # of CG for a linear structure's least squares, which are fewer unknowns than measurements


class TracedMisfit(ABC):
    """||y - A(X)||^2 for a batch. A `precision` (B, r, r) adds x^H precision x for each row x of a factor.

    Attributes:
        gain: (B, 1, 1) the mean eigenvalue of A^H A.
        tensors: all that it holds.
    """

    shape: tuple[int, int]
    gain: Tensor
    tensors: tuple[Tensor, ...]

    @abstractmethod
    def rebuilt(self, tensors: Sequence[Tensor]) -> "TracedMisfit":
        """The same misfit, on other `tensors`."""

    @abstractmethod
    def residual(self, factors: Factors | None) -> Implicit:
        """A*(y - A(X)), where None is X = 0."""

    @abstractmethod
    def normal(self, factors: Factors) -> Implicit:
        """A*(A(X))."""

    @abstractmethod
    def inverses(self, side: int, fixed: Tensor, precision: Tensor) -> Tensor:
        """(B, r, r, n): about the inverse of each row's block of a half-step's normal matrix."""

    @abstractmethod
    def solve(self, side: int, factors: Factors, precision: Tensor, linear: Tensor | None, cg_steps: int) -> Tensor:
        """The factor x of `side` that minimises the misfit and the `precision`'s term, less 2 Re <x, linear>."""

    @abstractmethod
    def parameters(self, structure: Linear) -> Tensor:
        """The paper's h0: the structure's best fit to y, with no rank constraint."""


class TracedTable(TracedMisfit):
    """Entries as dense tables (B, n1, n2): the sum of each one's measurements, and how many they are.

    Each comes with its transpose, as BLAS is twice as fast on a contiguous one.
    """

    def __init__(self, *tensors: Tensor) -> None:
        self.tensors, self.sums, self.counts, self.gain = tensors, tensors[0], tensors[1], tensors[4]
        self.shape = self.sums.shape[1], self.sums.shape[2]

    @staticmethod
    def of(counts: Tensor, sums: Tensor) -> "TracedTable":
        gain = counts.mean((1, 2), keepdim=True).clamp(min=1 / (sums.shape[1] * sums.shape[2]))
        counts = counts.to(sums.dtype)
        return TracedTable(sums, counts, sums.mT.contiguous(), counts.mT.contiguous(), gain)

    def rebuilt(self, tensors: Sequence[Tensor]) -> TracedMisfit:
        return TracedTable(*tensors)

    def _tables(self, side: int) -> tuple[Tensor, ...]:
        """The sums and the counts, with the rows of `side` along the last dimension."""
        return self.tensors[:2] if side else self.tensors[2:4]

    def residual(self, factors: Factors | None) -> Implicit:
        if factors is None:
            return lambda side, other: torch.bmm(other.mH, self._tables(side)[0]).mT
        return _products(torch.addcmul(self.sums, self.counts, factors[0] @ factors[1].mT, value=-1))

    def normal(self, factors: Factors) -> Implicit:
        return _products(self.counts * torch.bmm(factors[0], factors[1].mT))

    def inverses(self, side: int, fixed: Tensor, precision: Tensor) -> Tensor:
        matrices = _row_matrices(self._tables(side)[1], fixed.mT, precision)
        return solve_columns(matrices, identity(fixed)[..., None].expand_as(matrices))

    def solve(self, side: int, factors: Factors, precision: Tensor, linear: Tensor | None, cg_steps: int) -> Tensor:
        sums, counts = self._tables(side)
        return _solve_rows(sums, counts, factors[1 - side].mT, precision, linear).mT

    def parameters(self, structure: Linear) -> Tensor:
        if structure.is_sequence:
            return structure.dense_sums(self.sums) / structure.dense_sums(self.counts).real.clamp(min=1)
        eye = identity(self.sums).expand(self.sums.shape[0], -1, -1)

        def normal(h: Tensor) -> Tensor:
            return structure.dense_sums(self.counts * structure.matrix(h[:, 0])(0, eye))[:, None]

        return _least_squares(structure, normal, structure.dense_sums(self.sums)[:, None])


class TracedOperator(TracedMisfit):
    """Any prepared operator, times `unit` (B, 1) so that its gain is 1. Half-steps are solved by CG.

    `shares` (B, n1 + n2) say how heavily each row of the factors is measured, beside the mean of its side.
    """

    def __init__(self, operator: Operator, y: Tensor, unit: Tensor, shares: Tensor) -> None:
        self.inner, self.y, self.unit, self.shares, self.shape = operator, y, unit, shares, operator.shape
        self.operator = _as_measured(operator, y)
        self.gain, self.tensors = torch.ones_like(unit)[..., None], (y, unit, shares, *operator.held().values())

    @staticmethod
    def of(operator: Operator, y: Tensor, constant_unit: bool) -> "TracedOperator":
        """For a real X, y holds the real and then the imaginary parts of complex measurements."""
        (n1, n2), tiny = operator.shape, torch.finfo(y.dtype).tiny
        if operator.reads_entries:
            sums = [part.expand(y.shape[0], -1) + tiny for part in operator.weight_sums(y)]
            gain = sums[0].mean(1, keepdim=True) / n2
            shares = torch.cat([part / part.mean(1, keepdim=True) for part in sums], 1).clamp(min=_LEAST_SHARE)
        else:
            probe = scattered(n1 + n2, _PROBE_RANK, y) * (4 / (_PROBE_RANK * n1 * n2)) ** 0.25  # of an X of norm 1
            gain = power(_as_measured(operator, y).apply(probe[:, :n1], probe[:, n1:])).sum(1, keepdim=True) + tiny
            shares = gain.new_ones(y.shape[0], n1 + n2)
        return TracedOperator(operator, y, (gain.detach() if constant_unit else gain).rsqrt(), shares)

    def rebuilt(self, tensors: Sequence[Tensor]) -> TracedMisfit:
        own = dict(zip(self.inner.held(), tensors[3:], strict=True))
        return TracedOperator(self.inner.replace(**own), *tensors[:3])

    def residual(self, factors: Factors | None) -> Implicit:
        error = self.y if factors is None else self.y - self.unit * self.operator.apply(*factors)
        return self.operator.back_project(self.unit * error)

    def normal(self, factors: Factors) -> Implicit:
        return self.operator.back_project(self.unit * (self.unit * self.operator.apply(*factors)))

    def _shares(self, side: int) -> Tensor:
        return self.shares[:, self.shape[0] :] if side else self.shares[:, : self.shape[0]]

    def inverses(self, side: int, fixed: Tensor, precision: Tensor) -> Tensor:
        return small_inverse(exact_gram(fixed) + precision)[..., None] / self._shares(side)[:, None, None]

    def solve(self, side: int, factors: Factors, precision: Tensor, linear: Tensor | None, cg_steps: int) -> Tensor:
        x, fixed = factors[side], factors[1 - side]
        design = self.operator.half(side, fixed * self.unit[..., None])
        inverse, shares = small_inverse(exact_gram(fixed) + precision).mT, self._shares(side)[..., None]
        descent = design.adjoint(self.y - design.forward(x)) - x @ precision.mT
        return x + fixed_conjugate_gradient(
            lambda step: torch.baddbmm(design.adjoint(design.forward(step)), step, precision.mT),
            descent if linear is None else descent + linear,
            lambda rest: rest @ inverse / shares,
            steps=cg_steps,
            floor=(_NOISE * torch.finfo(x.dtype).eps) ** 2,
        )

    def parameters(self, structure: Linear) -> Tensor:
        design, unit = self.operator.restrict(structure), self.unit[..., None]
        target = design.adjoint(unit * self.y[:, None])
        return _least_squares(structure, lambda h: design.adjoint(unit * (unit * design.forward(h))), target)


def _row_matrices(counts: Tensor, columns: Tensor, precision: Tensor) -> Tensor:
    """Each row's normal matrix, (B, r, r, n), from the fixed factor's transpose."""
    outer = (columns.conj()[:, :, None] * columns[:, None]).flatten(1, 2)
    return torch.baddbmm(precision.flatten(1)[..., None], outer, counts).unflatten(1, precision.shape[1:])


@repeated
def _solve_rows(sums: Tensor, counts: Tensor, columns: Tensor, precision: Tensor, linear: Tensor | None) -> Tensor:
    target = torch.bmm(columns.conj(), sums) if linear is None else torch.baddbmm(linear.mT, columns.conj(), sums)
    return solve_columns(_row_matrices(counts, columns, precision), target[:, :, None])[:, :, 0]


def _as_measured(operator: Operator, y: Tensor) -> Operator:
    return RealParts(operator) if y.shape[1] > operator.m else operator


def _products(matrix: Tensor) -> Implicit:
    """Those of a dense matrix, with the thin factor first, so that the rows of the result are adjacent in memory."""
    return lambda side, other: torch.bmm(other.mH, matrix if side else matrix.mT).mT


def _least_squares(structure: Linear, normal: Callable[[Tensor], Tensor], target: Tensor) -> Tensor:
    floor = (_NOISE * torch.finfo(target.dtype).eps) ** 2 * structure.size
    return fixed_conjugate_gradient(normal, target, structure.normalise, steps=_PARAMETER_STEPS, floor=floor)[:, 0]
