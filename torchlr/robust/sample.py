"""The measurements that robust statistics are taken from, and the groups that they fall into."""

from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.linalg.batches import pad_by_problem
from torchlr.operators.base import Operator, Wrapper
from torchlr.operators.sampling import Reader, Sampling
from torchlr.operators.series import Series
from torchlr.operators.whitened import Diagonal, Whitened

_SIZE = 2**16  # measurements; they give a median to half a percent, and sorting many more costs as much as a sweep
_CLASSES = 24  # of stated deviations, each within a factor of two


@dataclass(frozen=True, kw_only=True)
class Grouping:
    """The group, below `size`, of every measurement (1 or B, m) and of the sampled ones (1 or B, k)."""

    index: Tensor
    sampled: Tensor
    size: int


@dataclass(frozen=True)
class Sample:
    """All the measurements of a small problem, and an even spread of a large one's, as tensors of shape (B, k).

    Where processes share the measurements, each sees the samples of all.

    Attributes:
        extra: (B, m) true for more measurements to take, which count only towards their own groups; or None.
    """

    misfit: Misfit
    extra: Tensor | None = None

    @cached_property
    def stride(self) -> int:
        """One measurement in so many is taken."""
        return max(int(self.misfit.count.max()) // _SIZE, 1)

    @cached_property
    def weights(self) -> Tensor | None:
        """(1 or B, m): what the stated variances multiply each measurement by; zero in the padding."""
        weights = []
        for layer in layers(self.misfit.operator):
            if isinstance(layer, Whitened) and isinstance(layer.whitener, Diagonal):
                weights.append(layer.whitener.weights)
            elif isinstance(layer, Reader) and layer.weights is not None:
                weights.append(layer.weights)
        return reduce(torch.mul, map(self._for_each, weights)) if weights else None

    @cached_property
    def _spread(self) -> Tensor:
        """(1, m): one place in each stride, and not always the same, which might keep to one column of a table."""
        y = self.misfit.y
        steps = torch.arange(y.shape[1] // self.stride, device=y.device)
        places = steps * self.stride + (steps * 2654435761 >> 16) % self.stride
        return torch.zeros(1, y.shape[1], dtype=torch.bool, device=y.device).index_fill_(1, places, True)

    @cached_property
    def _taken(self) -> tuple[Tensor, Tensor]:
        """Which of this process's (1 or B, k) places are filled, and the measurements in them."""
        taken = self._spread if self.extra is None else self._spread | self.extra
        return places_of(taken if self.weights is None else taken & (self.weights > 0))

    def of(self, values: Tensor) -> Tensor:
        """The sample of `values` (1 or B, m)."""
        return self.misfit.operator.pooled(at(values, self._taken[1]))

    @cached_property
    def present(self) -> Tensor:
        """(B, k): false in the padding."""
        return self.misfit.operator.pooled(self._taken[0].expand(len(self.misfit.y), -1))

    @cached_property
    def even(self) -> Tensor:
        """(B, k): the measurements that stand for the whole problem."""
        return self.present if self.extra is None else self.present & self.of(self._spread)

    @cached_property
    def places(self) -> list[Grouping]:
        """The columns and the rows of entries, or the channels of a signal."""
        inner = self.misfit.operator.innermost
        if isinstance(inner, Series) and (channels := inner.hankel.channels) > 1:
            return [self._grouping(inner.positions // (inner.hankel.size // channels), channels)]
        if not isinstance(inner, Sampling):
            return []
        return [self._grouping(inner.index(side), inner.shape[side]) for side in (1, 0)]

    @cached_property
    def groupings(self) -> list[Grouping]:
        """The `places`, after classes of like variance: the error of a poor fit stands out in precise measurements."""
        if self.weights is None:
            return self.places
        sampled = self.of(self.weights) * self.present
        top = sampled.amax(1, keepdim=True)
        if not (self.present & (2 * sampled <= top)).any():
            return self.places
        octaves = (top / self.weights).log2_().nan_to_num_(0).clamp_(0, _CLASSES - 1).int()
        return [self._grouping(octaves, _CLASSES), *self.places]

    def _grouping(self, index: Tensor, size: int) -> Grouping:
        index = self._for_each(index)
        return Grouping(index=index, sampled=self.of(index), size=size)

    def _for_each(self, values: Tensor) -> Tensor:
        """`values` for all m. A complex measurement of a real X counts twice there, once for each part."""
        m = self.misfit.y.shape[1]
        return values.expand(-1, m) if values.shape[1] in (1, m) else values.repeat(1, 2)


def layers(operator: Operator) -> list[Operator]:
    """The operator and those that it wraps, down to the innermost."""
    wraps = isinstance(operator, Wrapper) and operator is not operator.innermost
    return [operator, *layers(operator.inner)] if wraps else [operator]  # type: ignore[attr-defined]


def at(values: Tensor, index: Tensor) -> Tensor:
    """Each problem's `values` (1 or B, n) at its `index` (1 or B, m)."""
    if values.stride(1) == 0 and values.shape[1]:  # one value for all, which must not be written out
        return values[:, :1].expand(max(len(values), len(index)), index.shape[1]).clone()
    if len(values) == len(index) == 1:  # several times faster, and takes 32-bit indices as they are
        return values[0].index_select(0, index[0])[None]
    problems = max(len(values), len(index))
    return values.expand(problems, -1).gather(1, index.long().expand(problems, -1))


def places_of(flags: Tensor) -> tuple[Tensor, Tensor]:
    """Where each problem's `flags` (B, m) are true, padded to one length: false in the padding, and the places."""
    owner, index = flags.nonzero(as_tuple=True)
    if len(flags) == 1:
        return torch.ones_like(index, dtype=torch.bool)[None], index[None]
    filled, index = pad_by_problem(owner, len(flags), index)
    return filled, index
