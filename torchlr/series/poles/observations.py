"""The data of a batch of series problems, in double precision, as the pole fit reads them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchlr.linalg.batches import pad_by_problem
from torchlr.linalg.factors import double, gaussian, power, ratio
from torchlr.model.problem import Problem
from torchlr.operators.base import ParameterMap
from torchlr.series.poles.basis import Cascade, evaluate

_BLOCK = 1 << 14  # samples evaluated at a time, which bounds the memory of a step
_DENSE_LENGTH = 512  # up to here the map is worth forming as a matrix
_DENSE_ENTRIES = 1 << 27
_PROBES = 32


def share(tensor: Tensor, index: Tensor) -> Tensor:
    """The rows at `index` of a tensor that has one row for each problem, or one for all."""
    return tensor if len(tensor) == 1 else tensor[index]


@dataclass(frozen=True)
class Observations(ABC):
    """Measurements y = W h + white noise of sequences h. Both y and the mean column of W have unit norm.

    Attributes:
        count: (B,) the real numbers measured, so twice the measurements of a complex problem.
        precision: the relative rounding error in y and W.
        unit: (B,); the problem's sequence is this times h.
    """

    y: Tensor
    length: int
    count: Tensor
    precision: float
    unit: Tensor

    @property
    def real(self) -> bool:
        return not self.y.is_complex()

    @property
    def unknowns(self) -> int:
        """The real parameters of one pole: its position and its amplitude."""
        return 2 if self.real else 4

    @abstractmethod
    def blocks(self, system: Cascade) -> Iterator[tuple[Tensor, Tensor]]:
        """Rows of W times the basis, (B, rows, k), each with the same rows of y."""

    @abstractmethod
    def adjoint(self, values: Tensor) -> Tensor:
        """W^H values: (B, m) to (B, N)."""

    @abstractmethod
    def gram(self) -> Tensor:
        """W^H W: as (1 or B, N) if it is diagonal, else as vectors v, (B, k, N), with sum v v^H near it."""

    def noise(self, loss: Tensor, rank: int) -> Tensor:
        """The variance of each real number measured, as a fit of this rank and loss estimates it."""
        return loss / (self.count - self.unknowns * rank).clamp(min=1)

    def reweighted(self, factors: object) -> Self:
        """The data for the driver's next step: their weights are fixed."""
        return self

    def relative(self, loss: Tensor) -> Tensor:
        """||y - W h|| / ||y||."""
        return loss.sqrt()

    def select(self, index: Tensor) -> Self:
        """The problems at `index`, which may repeat."""
        return replace(self, y=self.y[index], count=self.count[index], unit=self.unit[index])


@dataclass(frozen=True)
class Samples(Observations):
    """W reads the samples at `positions`, with `weights`, both (1 or B, m). Nothing is evaluated elsewhere.

    `reaches` holds the longest stretch of the sequence that each block of positions covers.
    """

    positions: Tensor
    weights: Tensor
    reaches: list[int]

    def blocks(self, system: Cascade) -> Iterator[tuple[Tensor, Tensor]]:
        parts = (tensor.split(_BLOCK, 1) for tensor in (self.positions, self.weights, self.y))
        for positions, weights, y, reach in zip(*parts, self.reaches, strict=True):
            yield evaluate(system, self.length, positions, reach).mul_(weights[..., None]), y

    def adjoint(self, values: Tensor) -> Tensor:
        return _scatter(self.positions, values * self.weights, self.length)

    def gram(self) -> Tensor:
        return _scatter(self.positions, self.weights.square(), self.length)

    def select(self, index: Tensor) -> Self:
        positions, weights = share(self.positions, index), share(self.weights, index)
        return replace(super().select(index), positions=positions, weights=weights)


@dataclass(frozen=True)
class Mixtures(Observations):
    """W is `matrices[owner]`, with at most N + 1 rows. Candidate fits of one problem share its matrix."""

    matrices: Tensor
    owner: Tensor

    def _times(self, tensor: Tensor, product: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        size = max(1, 2**22 // self.matrices[0].numel())
        parts = zip(self.owner.split(size), tensor.split(size), strict=True)
        return torch.cat([product(share(self.matrices, owner), part) for owner, part in parts])

    def blocks(self, system: Cascade) -> Iterator[tuple[Tensor, Tensor]]:
        yield self._times(evaluate(system, self.length), torch.matmul), self.y

    def adjoint(self, values: Tensor) -> Tensor:
        return self._times(values[:, None].conj(), lambda matrix, row: row @ matrix)[:, 0].conj()

    def gram(self) -> Tensor:
        return self.matrices[self.owner].conj()

    def select(self, index: Tensor) -> Self:
        return replace(super().select(index), owner=self.owner[index])


@dataclass(frozen=True)
class Mapped(Observations):
    """W is the map of problem `owner` divided by `size`; the map works in `dtype`, on its whole batch."""

    design: ParameterMap
    dtype: torch.dtype
    size: Tensor
    sketch: Tensor
    owner: Tensor

    def _through(self, function: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """Apply one of the maps to rows (B, k, n), dealt out to the problems that own them."""
        order = torch.arange(len(rows), device=rows.device)
        present, source = pad_by_problem(self.owner, len(self.size), order)
        image = function(rows.to(self.dtype)[source].flatten(1, 2)).unflatten(1, (source.shape[1], -1))
        return double(image[present][source[present].argsort()]) / self.size[self.owner, None, None]

    def blocks(self, system: Cascade) -> Iterator[tuple[Tensor, Tensor]]:
        yield self._through(self.design.forward, evaluate(system, self.length).mT).mT, self.y

    def adjoint(self, values: Tensor) -> Tensor:
        return self._through(self.design.adjoint, values[:, None])[:, 0]

    def gram(self) -> Tensor:
        return self.sketch[self.owner]

    def select(self, index: Tensor) -> Self:
        return replace(super().select(index), owner=self.owner[index])


def _scatter(positions: Tensor, values: Tensor, length: int) -> Tensor:
    positions, values = torch.broadcast_tensors(positions, values)
    return values.new_zeros(len(values), length).scatter_add_(1, positions, values)


def _size(squares: Tensor) -> Tensor:
    return torch.where(squares > 0, squares.sqrt(), 1.0)


def _merged(positions: Tensor, weights: Tensor, y: Tensor, length: int) -> tuple[Tensor, Tensor, Tensor]:
    """One weighted mean for each sample, and a last row that holds the scatter about those means."""
    total = _scatter(positions, weights.square(), length)
    mean = ratio(_scatter(positions, weights * y, length), total)
    scatter = (y - weights * mean.gather(1, positions.expand_as(y))).norm(dim=1, keepdim=True)
    places = torch.arange(length + 1, device=y.device).clamp(max=length - 1)[None]
    return places, torch.nn.functional.pad(total.sqrt(), (0, 1)), torch.cat([mean * total.sqrt(), scatter], 1)


def observe(problem: Problem) -> Observations:
    """The cheapest exact form of a Hankel or Toeplitz problem."""
    design, length, dtype = problem.parameter_map, sum(problem.shape) - 1, problem.y.dtype
    y, eps = double(problem.y), torch.finfo(dtype).eps
    norm = _size(power(y).sum(1))
    y, count = y / norm[:, None], problem.misfit.count.double() * (1 + y.is_complex())
    owner = torch.arange(len(y), device=y.device)

    if design.samples is not None:
        positions, given = design.samples[0].long(), design.samples[1]
        weights = torch.ones_like(positions, dtype=torch.float64) if given is None else given.double()
        if y.shape[1] > length:
            positions, weights, y = _merged(positions, weights, y, length)
        size = _size(weights.square().sum(1) / length)
        reaches = torch.stack([(part.amax(1) - part.amin(1)).max() + 1 for part in positions.split(_BLOCK, 1)])
        return Samples(
            length=length,
            count=count,
            y=y,
            precision=eps / 2,
            unit=norm / size,
            positions=positions,
            weights=weights / size[:, None],
            reaches=reaches.tolist(),
        )

    if length <= _DENSE_LENGTH and y.numel() * length <= _DENSE_ENTRIES:
        impulses = torch.eye(length, dtype=dtype, device=y.device).expand(len(y), -1, -1)
        both = torch.cat([double(design.forward(impulses)).mT, y[..., None]], -1)
        both = torch.linalg.qr(both, mode="r").R
        size = _size(power(both[..., :-1]).sum((1, 2)) / length)
        matrices = both[..., :-1] / size[:, None, None]
        return Mixtures(
            length=length, count=count, y=both[..., -1], precision=eps, unit=norm / size, matrices=matrices, owner=owner
        )

    probes = gaussian((1, _PROBES, y.shape[1]), problem.y, problem.seed).expand(len(y), -1, -1)
    sketch = design.adjoint(probes) / _PROBES**0.5
    size = _size(power(sketch).sum((1, 2), dtype=torch.float64) / length)
    sketch = sketch / size.to(dtype.to_real())[:, None, None]
    return Mapped(
        length=length,
        count=count,
        y=y,
        precision=2 * eps,
        unit=norm / size,
        design=design,
        dtype=dtype,
        size=size,
        sketch=sketch,
        owner=owner,
    )
