"""The fit that the caller gets."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchlr import storage
from torchlr.checks import as_index, broadcast, check_memory
from torchlr.linalg.entries import sample
from torchlr.observations import observed_matrix
from torchlr.solvers.fold_in import fold_in
from torchlr.solvers.solution import UNFINISHED, Status, warn_of

if TYPE_CHECKING:
    from torchlr.modes import Modes


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A fit X = left @ right. Every tensor leads with the batch dimensions (...) of the input.

    Attributes:
        left, right: (..., n1, r) and (..., r, n2).
        signal: (..., p) the sequence of a Hankel or Toeplitz fit, or the coefficients in a basis; else None.
        rank: the rank asked for or chosen, or less where a series needs no more. Columns past it are zero.
        status: `torchlr.Status` flags.
        iterations: how many were run.
        history: (..., iterations) the relative residual in each; a problem that finished early repeats its last.
        residual: ||y - A(X)|| / ||y||, after whitening.
        noise: the estimated standard deviation of the noise; with `variance` or `covariance`, relative to that.
        structure: its name, or None.
        metadata: anything that JSON can hold, saved with the fit.
    """

    left: Tensor
    right: Tensor
    signal: Tensor | None
    rank: Tensor
    status: Tensor
    iterations: Tensor
    history: Tensor
    residual: Tensor
    noise: Tensor
    structure: str | None
    metadata: dict[str, Any] = field(default_factory=dict)
    _extras: dict[str, Tensor] = field(default_factory=dict)
    """What the methods below need of the solver, with the batch flattened to one dimension."""

    @property
    def shape(self) -> tuple[int, int]:
        """(n1, n2)."""
        return self.left.shape[-2], self.right.shape[-1]

    @property
    def converged(self) -> Tensor:
        """Whether the iterations met their stopping rule. `status` also says whether the data fix the answer."""
        return (self.status & UNFINISHED) == 0

    def matrix(self) -> Tensor:
        """X as a dense (..., n1, n2) tensor."""
        shape = (*self.status.shape, *self.shape)
        check_memory(shape, self.left.dtype, self.left.device, "the dense matrix", "use predict(rows, cols)")
        return self.left @ self.right

    def predict(self, rows: Any, cols: Any) -> Tensor:
        """X[..., rows, cols], for integer indices that broadcast together, without forming X."""
        rows, cols = as_index(rows, "rows", self.shape[0]), as_index(cols, "cols", self.shape[1])
        shape = broadcast("rows and cols", rows.shape, cols.shape)
        whole = (*self.status.shape, *shape)
        check_memory(whole, self.left.dtype, self.left.device, "the prediction", "ask for fewer entries at a time")
        index = (part.to(self.left.device).expand(shape).reshape(1, -1) for part in (rows, cols))
        return sample(*self._factors(), *index).reshape(whole)

    def _factors(self) -> tuple[Tensor, Tensor]:
        """The factors as the solvers hold them: (B, n1, r) and (B, n2, r)."""
        problems = math.prod(self.status.shape)
        return self.left.reshape(problems, *self.left.shape[-2:]), self.right.reshape(
            problems, *self.right.shape[-2:]
        ).mT

    def fold_in(self, *, rows: Any = None, cols: Any = None, mask: Any = None) -> Result:
        """Fit new `rows` (..., k, n2) or new `cols` (..., n1, k), holding the other factor and the ridge as they are.

        They are given as to `torchlr.complete`. The result is the fit of the new rows or columns alone.
        """
        if (rows is None) == (cols is None):
            raise TypeError("fold_in takes either rows= or cols=")
        if self.structure is not None:
            raise ValueError(f"fold_in is for fits without structure, but this one is {self.structure}")
        side, name = (0, "rows") if cols is None else (1, "cols")
        seen = observed_matrix(cols if side else rows, mask, None, name)
        if seen.batch != self.status.shape or seen.shape[1 - side] != self.shape[1 - side]:
            wanted = (*self.status.shape, *((self.shape[0], "k") if side else ("k", self.shape[1])))
            raise ValueError(f"{name} must have shape {wanted}, but has shape {(*seen.batch, *seen.shape)}")
        if seen.values.is_complex() and not self.left.is_complex():
            raise TypeError(f"{name} is complex, but the fit is real")
        fixed = self._factors()[1 - side]
        operator = seen.sampling().prepared((len(fixed),), fixed.dtype, fixed.device)
        prior = [self._extras[f"prior_{part}"][:, side] for part in ("shift", "blur", "pull")]
        values = seen.values.to(fixed)
        if fixed.requires_grad and not values.requires_grad:  # traced data stay off the compiled kernels
            values = values.detach().requires_grad_()
        new, status, residual = fold_in(operator.bind(values), side, fixed, *prior)
        warn_of(status)
        new, status, residual = (part.reshape((*seen.batch, *part.shape[1:])) for part in (new, status, residual))
        return replace(
            self,
            left=self.left if side else new,
            right=new.mT if side else self.right,
            status=status | (self.status & UNFINISHED),
            residual=residual.to(self.residual.dtype),
            metadata={},
        )

    def modes(self, interval: float = 1.0) -> Modes:
        """The damped sinusoids of a Hankel or Toeplitz fit, for samples that are `interval` apart."""
        from torchlr import modes

        return modes.modes(self, interval)

    def forecast(self, steps: int) -> Tensor:
        """The next `steps` samples of `signal`, (..., steps)."""
        from torchlr import modes

        return modes.forecast(self, steps)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file, atomically (docs/format.md)."""
        tensors = {item.name: getattr(self, item.name) for item in fields(self)}
        tensors |= {f"extras/{name}": tensor for name, tensor in self._extras.items()}
        arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items() if isinstance(tensor, Tensor)}
        storage.write(path, arrays, {"structure": self.structure, "metadata": self.metadata})

    def __repr__(self) -> str:
        size = f"{self.shape[0]} x {self.shape[1]}" + (f" {self.structure}" if self.structure else "")
        if self.status.ndim:
            tally = f"{int(self.converged.sum())} of {self.status.numel()} converged"
            return f"Result(batch {tuple(self.status.shape)} of {size}, rank {self.left.shape[-1]}, {tally})"
        return (
            f"Result({size}, rank {int(self.rank)}, {Status(int(self.status)).name} after {int(self.iterations)} "
            f"iterations, residual {self.residual.item():.3g}, noise {self.noise.item():.3g})"
        )


def load(path: str | os.PathLike[str], *, device: torch.device | str = "cpu") -> Result:
    """Read what `Result.save` wrote."""
    arrays, meta = storage.read(path)
    tensors = {name: torch.from_numpy(array).to(device) for name, array in arrays.items()}
    required = ("left", "right", "rank", "status", "iterations", "history", "residual", "noise")
    if missing := [name for name in required if name not in tensors]:
        raise storage.FormatError(f"{path} is damaged: it lacks {', '.join(missing)}")
    left, right, batch = tensors["left"].shape, tensors["right"].shape, tensors["status"].shape
    if len(left) != len(batch) + 2 or left[:-2] != batch or right[:-1] != (*batch, left[-1]):
        raise storage.FormatError(f"{path} is damaged: its factors have shapes {tuple(left)} and {tuple(right)}")
    return Result(
        **{name: tensors[name] for name in required},  # type: ignore[arg-type]
        signal=tensors.get("signal"),
        structure=meta.get("structure"),
        metadata=meta.get("metadata", {}),
        _extras={name.removeprefix("extras/"): part for name, part in tensors.items() if name.startswith("extras/")},
    )
