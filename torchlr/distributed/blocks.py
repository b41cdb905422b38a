"""The one exchange of sampled entries, into blocks of whole rows."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.distributed.group import Group
from torchlr.operators.sampling import Sampling

_ROUND = 2**18  # entries that a process sends at a time, which bounds the buffers
_ROW_COST = 4  # solving a row takes about as long as reading this many entries


@dataclass(frozen=True)
class Partition:
    """Process p owns rows `cuts[p] : cuts[p + 1]` of one factor."""

    group: Group
    cuts: list[int]

    @property
    def rows(self) -> range:
        """This process's rows."""
        return range(self.cuts[self.group.index], self.cuts[self.group.index + 1])

    def mine(self, tensor: Tensor) -> Tensor:
        """This process's part of a (1, n, ...) tensor. One that all rows share, (1, 1, ...), stays whole.

        A process that owns no row works on a dummy one without entries, which `joined` drops.
        """
        if tensor.shape[1] == 1 or not self.rows:
            return tensor[:, :1]
        return tensor[:, self.rows.start : self.rows.stop]

    def joined(self, block: Tensor, loss: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Every process's rows in one tensor, and the total of their losses."""
        return self.group.joined(block[:, : len(self.rows)], self.cuts, loss)


class Block(NamedTuple):
    """All the entries of a process's rows, as a matrix of their own: `values` is (1, m)."""

    partition: Partition
    operator: Sampling
    values: Tensor


def balanced_cuts(counts: Tensor, parts: int) -> list[int]:
    """Cuts between rows with these numbers of entries that give each part about the same work."""
    work = counts + _ROW_COST
    ends = work.cumsum(0)
    goals = ends[-1] * torch.arange(1, parts, device=counts.device) // parts
    return [0, *torch.searchsorted(ends - work // 2, goals).tolist(), len(counts)]


def exchange(group: Group, operator: Sampling, y: Tensor, side: int) -> Block:
    """Send each of this process's entries to the owner of its row (side 0) or column."""
    keys, shape = operator.index(side)[0], (operator.shape[side], operator.shape[1 - side])
    counts = group.total(torch.bincount(keys, minlength=shape[0]))
    partition = Partition(group, balanced_cuts(counts, group.size))
    rows = partition.rows
    cuts = torch.tensor(partition.cuts, device=keys.device)
    owners = torch.repeat_interleave(torch.arange(group.size, dtype=torch.int32, device=keys.device), cuts.diff())

    index = torch.int32 if max(shape) < 2**31 else torch.int64
    sources = [keys, operator.index(1 - side)[0], y[0], *(() if operator.weights is None else operator.weights)]
    dtypes = [index, index, *(source.dtype for source in sources[2:])]
    size, filled = int(counts[rows.start : rows.stop].sum()), 0
    block = [keys.new_empty((1, size), dtype=dtype) for dtype in dtypes]
    for first in range(0, max(group.share(len(keys))), _ROUND):
        chunk = [source[first : first + _ROUND].to(dtype) for source, dtype in zip(sources, dtypes, strict=True)]
        owner, order = owners.index_select(0, chunk[0]).sort(stable=True)
        sending = [column.index_select(0, order) for column in chunk]
        received = group.deal(sending, torch.bincount(owner, minlength=group.size))
        for column, part in zip(block, received, strict=True):
            column[0, filled : filled + len(part)] = part
        filled += len(received[0])

    own, other, values, *weights = block
    local = Sampling.of_checked(own.sub_(rows.start), other, (max(len(rows), 1), shape[1]))
    return Block(partition, local.replace(weights=weights[0] if weights else None), values)
