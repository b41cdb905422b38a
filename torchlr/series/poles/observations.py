"""The data of a batch of series problems, in double precision, as the pole fit reads them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.linalg.batches import pad_by_problem
from torchlr.linalg.decompositions import triangle
from torchlr.linalg.factors import double, gaussian, power, ratio
from torchlr.model.problem import Problem
from torchlr.operators.base import ParameterMap
from torchlr.series.poles.space import Space, each_channel
from torchlr.structures import Hankel

_BLOCK = 1 << 14  # samples evaluated at a time, which bounds the memory of a step
_DENSE_LENGTH = 512  # up to here the map is worth forming as a matrix
_DENSE_ENTRIES = 1 << 27  # if that takes at most a gigabyte or two
_PROBES = 32  # estimate the energy that a map passes at each frequency to about a fifth
_LEAST_NOISE = 1e4  # times the rounding error: a channel trusted more would drown the others' steps in its rounding
_AMPLE = 5  # measurements for each parameter; the search misses most often below about three
_EPS = torch.finfo(torch.float64).eps


def share(tensor: Tensor, index: Tensor) -> Tensor:
    """The rows at `index` of a tensor that has one row for each problem, or one for all."""
    return tensor if len(tensor) == 1 else tensor[index]


def hankel_of(problem: Problem) -> Hankel:
    """The structure of a problem that was routed to the pole fit."""
    return cast(Hankel, problem.structure)


@dataclass(frozen=True, kw_only=True)
class Observations(ABC):
    """Measurements y = W h + white noise of signals h with C channels. Both y and the mean column of W have unit norm.

    The measurements fall into G groups that see K = C / G channels each: samples have a group for each channel, and
    an operator that may mix the channels has one group.

    Attributes:
        y: (B, G, m).
        counts: (B, G) the real numbers measured, so twice the measurements of a complex problem.
        precision: the relative rounding error in y and W.
        unit: (B, G); the problem's signal is this times h.
        energies: (B, G) the squared norms that y had, if each group has its own unknown noise level and unit norm.
    """

    y: Tensor
    grid: tuple[int, ...]
    channels: int
    counts: Tensor
    precision: float
    unit: Tensor
    energies: Tensor | None = None

    @property
    def real(self) -> bool:
        return not self.y.is_complex()

    @property
    def length(self) -> int:
        """The samples of one channel."""
        return math.prod(self.grid)

    @cached_property
    def count(self) -> Tensor:
        """(B,): the real numbers measured in all."""
        return self.counts.sum(1)

    @property
    def scalars(self) -> int:
        """The real numbers in one number."""
        return 1 if self.real else 2

    @property
    def unknowns(self) -> int:
        """The real parameters of one pole: its position on each axis and its amplitude in each channel."""
        return self.scalars * (len(self.grid) + self.channels)

    @property
    def resolution(self) -> float:
        """The smallest relative change of the fit that is not rounding: z^t has t times the error of z."""
        return max(2 * _EPS * max(sum(self.grid), 16), self.precision)

    @abstractmethod
    def blocks(self, space: Space, order: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Rows of W times the functions of this order in each channel, (B, G, rows, K, k), with the same rows of y."""

    @abstractmethod
    def adjoint(self, values: Tensor) -> Tensor:
        """W^H values: (B, G, m) to (B, C, N)."""

    @abstractmethod
    def gram(self) -> Tensor:
        """W^H W: as (1 or B, C, N) if it is diagonal, else as vectors v, (B, k, C, N), with sum v v^H near it."""

    def is_ample(self, rank: Tensor | int) -> Tensor:
        """(B,): whether the measurements are too many for wrong modes of this rank to stand in for the right ones."""
        return self.count > _AMPLE * self.unknowns * rank

    def spare(self, rank: int) -> Tensor:
        """(B, G): how many more real numbers each group has than a fit of this rank could match in it alone."""
        return self.counts - self.scalars * rank * (len(self.grid) + self.channels // self.y.shape[1])

    def floored(self, losses: Tensor, rank: int) -> Tensor:
        """The groups' losses (B, G), no lower than chance allows: each spare measurement earns a factor of ten."""
        return losses + 0.1 ** (1 + self.spare(rank).clamp(min=0)) + (_LEAST_NOISE * self.resolution) ** 2

    def pooled(self, losses: Tensor, rank: int) -> tuple[Tensor, Tensor]:
        """The loss (B,) whose logarithm the likelihood falls with, and its derivatives (B, G) by the groups' `losses`.

        With a noise level for each group, at its most likely value, that is their weighted geometric mean.
        """
        if self.energies is None:
            return losses.sum(1), torch.ones_like(losses)
        shares, losses = ratio(self.counts, self.count[:, None]), self.floored(losses, rank)
        loss = (shares * losses.log()).sum(1).exp()
        return loss, shares * loss[:, None] / losses

    def noise(self, loss: Tensor, rank: int) -> Tensor:
        """The variance of each real number measured, as a fit of this rank and pooled loss estimates it."""
        return loss / (self.count - self.unknowns * rank).clamp(min=1)

    def deviations(self, losses: Tensor, rank: int) -> Tensor:
        """(B, G): the standard deviation of each real number measured; infinite where none is to spare."""
        if self.energies is None:
            losses, freedom = losses.sum(1, keepdim=True), self.count[:, None] - self.unknowns * rank
        else:
            freedom = self.counts - self.scalars * rank * (1 + len(self.grid) * ratio(self.counts, self.count[:, None]))
        return torch.where(freedom > 0, (losses / freedom.clamp(min=1)).sqrt(), torch.inf).expand_as(self.counts)

    def relative(self, loss: Tensor) -> Tensor:
        """||y - W h|| / ||y||."""
        return loss.sqrt()

    def reweighted(self, factors: object, prior: object = None) -> Self:
        """The data for the driver's next step: their weights are fixed."""
        return self

    def select(self, index: Tensor) -> Self:
        """The problems at `index`, which may repeat."""
        energies = None if self.energies is None else self.energies[index]
        return replace(self, y=self.y[index], counts=self.counts[index], unit=self.unit[index], energies=energies)


@dataclass(frozen=True, kw_only=True)
class Samples(Observations):
    """W reads the samples at `positions`, with `weights`, both (1 or B, C, m). Nothing is evaluated elsewhere.

    `reaches` holds the longest stretch of the signal that each block of positions covers.
    """

    positions: Tensor
    weights: Tensor
    reaches: list[int]

    def blocks(self, space: Space, order: int) -> Iterator[tuple[Tensor, Tensor]]:
        parts = (_split(tensor) for tensor in (self.positions, self.weights, self.y))
        for positions, weights, y, reach in zip(*parts, self.reaches, strict=True):
            functions = space.evaluate(order, positions.flatten(1), reach)
            yield functions.unflatten(1, (self.channels, -1, 1)).mul_(weights[..., None, None]), y

    def adjoint(self, values: Tensor) -> Tensor:
        return _scatter(self.positions, values * self.weights, self.length)

    def gram(self) -> Tensor:
        return _scatter(self.positions, self.weights.square(), self.length)

    def select(self, index: Tensor) -> Self:
        positions, weights = share(self.positions, index), share(self.weights, index)
        return replace(super().select(index), positions=positions, weights=weights)

    def of_channels(self, kept: Tensor) -> Self:
        """The same problems with only these channels."""
        y, positions = self.y[:, kept], self.positions[:, kept]
        norm = _size(power(y).sum(-1) if self.energies is not None else power(y).sum((1, 2))[:, None])
        return replace(
            self,
            y=y / norm[..., None],
            channels=len(kept),
            counts=self.counts[:, kept],
            unit=self.unit[:, kept] * norm,
            energies=None if self.energies is None else self.energies[:, kept],
            positions=positions,
            weights=self.weights[:, kept],
            reaches=_reaches(positions),
        )


@dataclass(frozen=True, kw_only=True)
class Mixtures(Observations):
    """W is `matrices[owner]`, with at most C N + 1 rows. Candidate fits of one problem share its matrix."""

    matrices: Tensor
    owner: Tensor

    def _times(self, tensor: Tensor, product: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        size = max(1, 2**22 // self.matrices[0].numel())
        parts = zip(self.owner.split(size), tensor.split(size), strict=True)
        return torch.cat([product(share(self.matrices, owner), part) for owner, part in parts])

    def blocks(self, space: Space, order: int) -> Iterator[tuple[Tensor, Tensor]]:
        images = self._times(
            space.evaluate(order), lambda matrix, part: matrix.view(len(matrix), -1, self.length) @ part
        )
        yield images.unflatten(1, (1, -1, self.channels)), self.y

    def adjoint(self, values: Tensor) -> Tensor:
        return self._times(values.conj(), lambda matrix, row: row @ matrix).conj().view(len(values), self.channels, -1)

    def gram(self) -> Tensor:
        return self.matrices[self.owner].conj().unflatten(-1, (self.channels, -1))

    def select(self, index: Tensor) -> Self:
        return replace(super().select(index), owner=self.owner[index])


@dataclass(frozen=True, kw_only=True)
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

    def blocks(self, space: Space, order: int) -> Iterator[tuple[Tensor, Tensor]]:
        images = self._through(self.design.forward, each_channel(space.evaluate(order), self.channels).mT).mT
        yield images.unflatten(-1, (self.channels, -1))[:, None], self.y

    def adjoint(self, values: Tensor) -> Tensor:
        return self._through(self.design.adjoint, values)[:, 0].unflatten(-1, (self.channels, -1))

    def gram(self) -> Tensor:
        return self.sketch[self.owner].unflatten(-1, (self.channels, -1))

    def select(self, index: Tensor) -> Self:
        return replace(super().select(index), owner=self.owner[index])


def _split(tensor: Tensor) -> tuple[Tensor, ...]:
    return tensor.split(max(_BLOCK // tensor.shape[1], _BLOCK // 16), -1)


def _reaches(positions: Tensor) -> list[int]:
    return torch.stack([(part.amax((1, 2)) - part.amin((1, 2))).max() + 1 for part in _split(positions)]).tolist()


def _scatter(positions: Tensor, values: Tensor, length: int) -> Tensor:
    positions, values = torch.broadcast_tensors(positions, values)
    return values.new_zeros(*values.shape[:-1], length).scatter_add_(-1, positions, values)


def _size(squares: Tensor) -> Tensor:
    return torch.where(squares > 0, squares.sqrt(), 1.0)


def _merged(positions: Tensor, weights: Tensor, y: Tensor, length: int) -> tuple[Tensor, Tensor, Tensor]:
    """One weighted mean for each sample, and a last row that holds the scatter about those means."""
    total = _scatter(positions, weights.square(), length)
    mean = ratio(_scatter(positions, weights * y, length), total)
    scatter = (y - weights * mean.gather(-1, positions.expand_as(y))).norm(dim=-1, keepdim=True)
    places = torch.arange(length + 1, device=y.device).clamp(max=length - 1).expand(1, y.shape[1], -1)
    return places, pad(total.sqrt(), (0, 1)), torch.cat([mean * total.sqrt(), scatter], -1)


def _samples(problem: Problem, positions: Tensor, given: Tensor | None) -> Samples:
    structure, y, positions = hankel_of(problem), double(problem.y), positions.long()
    channels, length = structure.channels, math.prod(structure.grid)
    weights = torch.ones_like(positions, dtype=torch.float64) if given is None else given.double()
    if channels == 1:
        positions, weights, y, counts = (part[:, None] for part in (positions, weights, y, problem.misfit.count))
    else:
        positions, weights = positions.expand_as(y), weights.expand_as(y)
        group = positions // length + channels * torch.arange(len(y), device=y.device)[:, None]
        seen = (part[weights != 0] for part in (positions % length, weights, y))
        dealt = pad_by_problem(group[weights != 0], len(y) * channels, *seen)
        present, positions, weights, y = (part.unflatten(0, (-1, channels)) for part in dealt)
        counts = present.sum(-1)
    if y.shape[-1] > length:
        positions, weights, y = _merged(positions, weights, y, length)
    energies, own_noise = power(y).sum(-1), channels > 1 and problem.model.noise is None
    norm = _size(energies if own_noise else energies.sum(1, keepdim=True))
    size = _size(weights.square().sum(-1) / length)
    return Samples(
        y=y / norm[..., None],
        grid=structure.grid,
        channels=channels,
        counts=counts.double() * (1 + y.is_complex()),
        precision=torch.finfo(problem.y.dtype).eps / 2,
        unit=norm / size,
        energies=norm.square() if own_noise else None,
        positions=positions,
        weights=weights / size[..., None],
        reaches=_reaches(positions),
    )


def observe(problem: Problem) -> Observations:
    """The cheapest exact form of a Hankel or Toeplitz problem."""
    structure, design, dtype = hankel_of(problem), problem.parameter_map, problem.y.dtype
    if design.samples is not None:
        return _samples(problem, *design.samples)
    y, eps, length = double(problem.y), torch.finfo(dtype).eps, structure.size
    norm = _size(power(y).sum(1))
    y, counts = y / norm[:, None], problem.misfit.count.double()[:, None] * (1 + y.is_complex())
    owner = torch.arange(len(y), device=y.device)

    def made(kind: Callable[..., Observations], size: Tensor) -> Callable[..., Observations]:
        unit = (norm / size)[:, None]
        return partial(kind, grid=structure.grid, channels=structure.channels, counts=counts, unit=unit, owner=owner)

    if length <= _DENSE_LENGTH and y.numel() * length <= _DENSE_ENTRIES:
        impulses = torch.eye(length, dtype=dtype, device=y.device).expand(len(y), -1, -1)
        both = triangle(torch.cat([double(design.forward(impulses)).mT, y[..., None]], -1))
        size = _size(power(both[..., :-1]).sum((1, 2)) / length)
        matrices = (both[..., :-1] / size[:, None, None]).contiguous()
        return made(Mixtures, size)(y=both[:, None, :, -1], precision=eps, matrices=matrices)

    probes = gaussian((1, _PROBES, y.shape[1]), problem.y, problem.seed).expand(len(y), -1, -1)
    sketch = design.adjoint(probes) / _PROBES**0.5
    size = _size(power(sketch).sum((1, 2), dtype=torch.float64) / length)
    sketch = sketch / size.to(dtype.to_real())[:, None, None]
    return made(Mapped, size)(y=y[:, None], precision=2 * eps, design=design, dtype=dtype, size=size, sketch=sketch)
