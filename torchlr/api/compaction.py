"""Leaving the rows and columns that nothing measures out of a solve, as when raw ids serve as indices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.model.model import Model
from torchlr.operators.base import Operator
from torchlr.operators.sampling import Sampling
from torchlr.results.result import Result

_MOSTLY_USED = 0.8  # above this share, renumbering would cost more memory than it saves time
_CHUNK = 2**20  # indices read at a time, until that share is passed


@dataclass(frozen=True)
class Compaction:
    """For each side of a matrix of this `shape`, the rows that the solve keeps; None for all."""

    shape: tuple[int, int]
    kept: tuple[Tensor | None, Tensor | None] = None, None

    @classmethod
    def of(cls, operator: Operator, model: Model, rank: int, keep: Sequence[bool]) -> "Compaction":
        """A structure other than symmetry gives every row a meaning of its own, so it keeps them all.

        So does a side that is to `keep` its rows, since it has features for them.
        """
        if not operator.innermost.reads_entries or not (model.structure is None or model.symmetric):
            return cls(operator.shape)
        used = [_used(operator, side) for side in (0, 1)]
        rows, cols = (_kept(mask, rank) for mask in ([used[0] | used[1]] * 2 if model.symmetric else used))
        return cls(operator.shape, (None if keep[0] else rows, None if keep[1] else cols))

    def operator(self, operator: Operator) -> Operator:
        """The operator on the kept rows and columns."""
        inner = operator.innermost
        for side, (name, kept) in enumerate(zip(("rows", "cols"), self.kept, strict=True)):
            if kept is not None:
                index, shape = getattr(inner, name), list(inner.shape)
                shape[side] = len(kept)
                renumbered = torch.searchsorted(kept, index.contiguous()).clamp_(max=len(kept) - 1).to(index.dtype)
                inner = inner.replace(**{name: renumbered}, shape=tuple(shape))
        return operator.with_innermost(inner)

    def restricted(self, side: int, rows: Tensor, dim: int = 1) -> Tensor:
        """The kept ones of the caller's `rows`, which lie along `dim`."""
        kept = self.kept[side]
        return rows if kept is None else rows.index_select(dim, kept)

    def expanded(self, side: int, rows: Tensor, filler: Tensor | None = None, dim: int = 1) -> Tensor:
        """The inverse of `restricted`: the other rows hold `filler`, or zero."""
        kept = self.kept[side]
        if kept is None:
            return rows
        shape = list(rows.shape)
        shape[dim] = self.shape[side]
        return (rows.new_zeros(()) if filler is None else filler).expand(shape).index_copy(dim, kept, rows)

    def result(self, fit: Result, learned: bool) -> Result:
        """The fit of the whole matrix. A row that was left out gets the mean of its prior."""
        if self.kept[0] is None and self.kept[1] is None:
            return fit
        left, right = (
            self.expanded(side, factor, factor.detach().mean(-2, keepdim=True) if learned else None, -2)
            for side, factor in enumerate((fit.left, fit.right.mT))
        )
        posterior = fit._posterior
        if posterior.sides is not None and posterior.sides[0].mean is not None:
            rows, cols = (
                side if kept is None else side.with_unmeasured_rows(kept)
                for side, kept in zip(posterior.sides, self.kept, strict=True)
            )
            posterior = replace(posterior, rows=rows, cols=cols)
        return replace(fit, left=left, right=right.mT, _posterior=posterior)


def _used(operator: Operator, side: int) -> Tensor:
    """Which rows of `side` any problem measures; once most are known to be, not every one is found."""
    if isinstance(operator, Sampling) and (start := operator.starts[side]) is not None:
        return start.diff() > 0
    index = getattr(operator.innermost, "cols" if side else "rows")
    used = torch.zeros(operator.shape[side], dtype=torch.int32, device=index.device)
    for part in index.split(max(_CHUNK, len(used)), -1):
        if used.index_fill_(0, part.flatten().long(), 1).count_nonzero() > _MOSTLY_USED * len(used):
            break
    return operator.total(used) > 0


def _kept(used: Tensor, rank: int) -> Tensor | None:
    count = int(used.count_nonzero())
    if count > _MOSTLY_USED * len(used):
        return None
    if count < rank:  # a factor needs as many rows as it has columns
        used = used | ((~used).cumsum(0) <= rank - count)
    return used.nonzero()[:, 0]
