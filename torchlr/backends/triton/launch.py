"""From tensors to launches of the Triton kernels. Importing this imports Triton."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlr.backends.penalty import Penalty
from torchlr.backends.triton import passes, rows
from torchlr.linalg.entries import sort_by_row
from torchlr.linalg.factors import Factors, jitter_for, negligible
from torchlr.linalg.passes import GROWTH, VISIBLE

WIDTHS = (16, 32, 64)  # ranks are padded to these; `tl.dot` takes nothing narrower, and nothing wider fits in registers
_WARPS = {16: 2, 32: 4, 64: 8}  # enough that no float32 kernel spills registers
_BALANCE_WARPS = {16: 2, 32: 8, 64: 16}  # it holds several tiles, in float64
_BLOCK = 32  # entries gathered at a time
_MOST_PRODUCTS = 4096  # of a block's outer products, held at once in float64
LONGEST_PIECE = 2048  # entries; a longer row is cut into pieces, so that no program outlasts the rest by much


def settings(kernel: Any, rank: int, dtype: torch.dtype) -> dict[str, Any]:
    """The constants and options with which a kernel is compiled for this rank."""
    width = next((width for width in WIDTHS if rank <= width), WIDTHS[-1])
    options = {"WIDTH": width, "num_warps": _WARPS[width], "enable_fp_fusion": True}
    if kernel is passes.balance:
        return options | {"num_warps": _BALANCE_WARPS[width]}
    if kernel is passes.progress:
        return options
    if kernel is rows.solve_rows and dtype == torch.float64:
        return options | {"BLOCK": _MOST_PRODUCTS // width**2}
    return options | {"BLOCK": _BLOCK}


def _launch(kernel: Any, grid: tuple[int, ...], padded: int, like: Tensor, /, **arguments: Any) -> None:
    """Run a kernel that is wide enough for `padded` columns, on the device of `like`."""
    if all(grid):
        with torch.cuda.device_of(like):
            kernel[grid](**arguments, **settings(kernel, padded, like.dtype))


def _plain(tensor: Tensor, like: Tensor) -> Tensor:
    """The tensor as a kernel reads it: contiguous, in the dtype of `like`, and repeated for each of its problems."""
    return tensor.to(like.dtype).expand(len(like), *tensor.shape[1:]).resolve_neg().contiguous()


class Tasks(NamedTuple):
    """The entries (rows, cols), each (B, m), sorted by row and dealt out to programs (see `rows.py`).

    Attributes:
        order: (B m,) where each sorted entry came from.
        column: (B m,) its column.
        whole: (B n, 5) one task for each row.
        pieces: (P, 5) one for each piece of a long row.
    """

    shape: tuple[int, int]
    order: Tensor
    column: Tensor
    whole: Tensor
    pieces: Tensor

    @classmethod
    def of(cls, rows: Tensor, cols: Tensor, shape: tuple[int, int]) -> "Tasks":
        order, start = sort_by_row(rows, shape[0])
        begin, end, length = start[:-1], start[1:], start.diff()
        # A program adds up a row's pieces one by one, so the longest rows get about as many pieces as blocks in each.
        count = torch.minimum(-(-length // LONGEST_PIECE), (length / _BLOCK).sqrt().ceil().long())
        count = torch.where(count > 1, count, 0)
        last = count.cumsum(0)
        first, row = last - count, torch.repeat_interleave(count)
        number = torch.arange(len(row), device=row.device) - first[row]
        cuts = [begin[row] + length[row] * k // count[row] for k in (number, number + 1)]
        every, none = torch.arange(len(begin), device=row.device), torch.zeros_like(row)
        return cls(
            shape=shape,
            order=order,
            column=cols.flatten()[order].int(),
            whole=torch.stack([every, begin, torch.where(count > 0, begin, end), first, last], 1),
            pieces=torch.stack([row, *cuts, none, none], 1),
        )


class SortedRows:
    """The measurements y (B, m) of entries times their weights (1 or B, m), in the order of their `tasks`."""

    def __init__(self, tasks: Tasks, y: Tensor, weights: Tensor | None) -> None:
        self._tasks, self._like = tasks, y
        ordered = y.detach().flatten()[tasks.order]
        self._entries = {
            "index": tasks.column,
            "y": ordered,
            "weights": ordered if weights is None else _plain(weights.detach().expand_as(y), y).flatten()[tasks.order],
            "weighted": int(weights is not None),
            "rows": tasks.shape[0],
            "cols": tasks.shape[1],
        }

    def _outputs(self, width: int, size: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Room for `width` numbers and a loss for each row, and `size` numbers and a loss for each piece."""
        like, pieces = self._like, len(self._tasks.pieces)
        shape = len(like), self._tasks.shape[0]
        losses = like.new_empty(shape, dtype=torch.float64), like.new_empty(pieces, dtype=torch.float64)
        return like.new_empty(*shape, width), losses[0], like.new_empty(pieces, size), losses[1]

    def solve(self, own: Tensor, fixed: Tensor, penalty: Penalty) -> tuple[Tensor, Tensor]:
        """Each row's exact regression on `fixed` under the penalty; and the loss of `own`, (B,)."""
        like, rank = self._like, own.shape[-1]
        out, loss, partial, partial_loss = self._outputs(rank, (rank + 1) * rank)
        diagonal = penalty.precision.ndim == 3
        precision = (penalty.precision[..., None] if diagonal else penalty.precision).to(like.dtype)
        precision, linear = precision.expand(*out.shape, rank), penalty.linear.to(like.dtype).expand_as(out)
        covariance, weight_sums = penalty.mean_covariance, penalty.weight_sums
        arguments = {
            **self._entries,
            **dict(zip(_PRECISION_STRIDES, precision.stride(), strict=True)),
            **dict(zip(_LINEAR_STRIDES, linear.stride(), strict=True)),
            "own": _plain(own, like),
            "fixed": _plain(fixed, like),
            "rank": rank,
            "precision": precision,
            "diagonal": int(diagonal),
            "covariance": like if covariance is None else _plain(covariance, like),
            "weight_sums": like if weight_sums is None else _plain(weight_sums, like),
            "has_covariance": int(covariance is not None),
            "linear": linear,
            "partial": partial,
            "partial_loss": partial_loss,
            "out": out,
            "loss": loss,
            "inflation": jitter_for(own),
            "tiny": negligible(like.new_empty(0, dtype=torch.float32)),
        }
        for tasks, on_pieces in ((self._tasks.pieces, 1), (self._tasks.whole, 0)):
            _launch(rows.solve_rows, (len(tasks),), rank, like, tasks=tasks, on_pieces=on_pieces, **arguments)
        return out, loss.sum(1)

    def multiply(
        self,
        factors: Factors | None,
        table: Tensor | None,
        target: str = "y",
        limit: Tensor | None = None,
        squared: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """E @ table, where E holds the weights times the errors; and the errors' sum of squares, (B,).

        Args:
            factors: those of these rows and of the columns. None is X = 0.
            table: (B, n2, k), or None for the sum of squares alone.
            target: what the errors are taken from: "y", "weights" or "zero".
            limit: (B,), at which the elements of E are clipped.
            squared: whether they are then squared.
        """
        like = self._like
        rank, width = 0 if factors is None else factors[0].shape[-1], 0 if table is None else table.shape[-1]
        out, loss, partial, partial_loss = self._outputs(width, width)
        arguments = {
            **self._entries,
            "own": like if factors is None else _plain(factors[0], like),
            "fixed": like if factors is None else _plain(factors[1], like),
            "rank": rank,
            "table": like if table is None else _plain(table, like),
            "width": width,
            "of_y": int(target == "y"),
            "of_weights": int(target == "weights"),
            "limits": like if limit is None else _plain(limit, like),
            "clipped": int(limit is not None),
            "squared": int(squared),
            "partial": partial,
            "partial_loss": partial_loss,
        }
        strips = max(1, -(-width // WIDTHS[-1]))
        for tasks, sums, losses in ((self._tasks.pieces, partial, partial_loss), (self._tasks.whole, out, loss)):
            grid = len(tasks), strips
            _launch(rows.multiply_rows, grid, width or rank, like, tasks=tasks, out=sums, loss=losses, **arguments)
        return out, loss.sum(1)


_PRECISION_STRIDES = "precision_by_problem", "precision_by_row", "precision_down", "precision_across"
_LINEAR_STRIDES = "linear_by_problem", "linear_by_row", "linear_across"


def sample(left: Tensor, right: Tensor, i: Tensor, j: Tensor) -> Tensor:
    """`linalg.entries.sample`."""
    i, j = (index.long().contiguous() for index in torch.broadcast_tensors(i, j))
    out, rank = left.new_empty(len(left), i.shape[1]), left.shape[-1]
    _launch(
        rows.sample_entries,
        (-(-out.numel() // _BLOCK),),
        rank,
        left,
        left=_plain(left, left),
        right=_plain(right, left),
        n1=left.shape[1],
        n2=right.shape[1],
        rank=rank,
        rows=i,
        cols=j,
        index_by_problem=i.shape[1] if len(i) > 1 else 0,
        count=i.shape[1],
        total=out.numel(),
        out=out,
    )
    return out


def balancing(moments: Factors, jitter: float) -> tuple[Factors, Tensor]:
    """`linalg.factors.balancing`, up to the signs of the columns."""
    like = moments[0]
    problems, rank = like.shape[:2]
    width = settings(passes.balance, rank, like.dtype)["WIDTH"]
    to_left, to_right, values = like.new_empty(like.shape), like.new_empty(like.shape), like.new_empty(problems, rank)
    _launch(
        passes.balance,
        (problems,),
        rank,
        like,
        left_gram=_plain(moments[0], like),
        right_gram=_plain(moments[1], like),
        rank=rank,
        jitter=jitter,
        scratch=like.new_empty(problems, 2, width, width, dtype=torch.float64),
        to_left=to_left,
        to_right=to_right,
        values=values,
    )
    return (to_left, to_right), values


def progress(old: Factors, new: Factors, steps: Factors, floor: float) -> tuple[Tensor, Tensor]:
    """`FactorPasses.progress`."""
    like = old[0]
    problems, rank = like.shape
    moved, change = (like.new_empty(problems, dtype=torch.float64) for _ in range(2))
    names = "old_left", "old_right", "new_left", "new_right", "left_step", "right_step"
    _launch(
        passes.progress,
        (problems,),
        rank,
        like,
        **{name: _plain(sizes, like) for name, sizes in zip(names, (*old, *new, *steps), strict=True)},
        rank=rank,
        floor=floor,
        growth=float(GROWTH),
        visible=(VISIBLE * torch.finfo(like.dtype).eps) ** 2,
        moved=moved,
        change=change,
    )
    return moved, change
