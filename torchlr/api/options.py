"""The arguments that every entry point shares."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np
import torch

from torchlr.api.routing import METHODS
from torchlr.core.checks import as_count, as_number, as_tensor, check_choice
from torchlr.model.likelihoods import LIKELIHOODS
from torchlr.results.result import Result
from torchlr.solvers.driver import Method


@dataclass(frozen=True)
class Checkpoint:
    """Save the fit to `path` at most `every` so many seconds, and at the end; resume from it if it exists."""

    path: str | os.PathLike[str]
    every: float = 60.0

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path or a torchlr.Checkpoint, but is {self.path!r}")
        as_number(self.every, "every")
        if not os.path.isdir(os.path.dirname(os.path.abspath(self.path))):
            raise ValueError(f"the folder of the checkpoint {self.path} does not exist; create it")


Rank = int | Literal["auto"]
Ridge = float | torch.Tensor | Literal["auto"]
GridSizes = int | Sequence[int] | None
LossName = Literal["squares", "robust"]
Callback = Callable[[Result], Any]
Gradient = Literal["auto", "implicit", "unrolled"]
CheckpointPath = str | os.PathLike[str] | Checkpoint


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments that every entry point shares, as the caller gave them (docs/reference.md)."""

    rank: Any
    ridge: Any
    loss: Any = "squares"
    method: Any = "auto"
    init: Any = None
    tol: Any = None
    max_iter: Any = None
    seed: Any = 0
    progress: bool | None = None
    callback: Callable[[Result], Any] | None = None
    checkpoint: Any = None
    gradient: Any = "auto"
    offsets: Any = False
    row_features: Any = None
    col_features: Any = None
    row_grid: Any = None
    col_grid: Any = None
    ridge_is_default: bool = False

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        """Those among an entry point's `locals()`."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})

    def checked(self, shape: tuple[int, int], has_structure: bool = False) -> "Options":
        """With `rank`, `ridge` and `method` None where they are "auto"; any other method is a settings object."""
        rank, ridge, method = self.rank, self.ridge, self.method
        if isinstance(rank, str):
            check_choice(rank, "rank, unless it is an integer,", ("auto",))
            rank = None
        elif (rank := as_count(rank, "rank")) > min(shape):
            raise ValueError(f"rank {rank} cannot fit a {shape[0]} x {shape[1]} matrix; use at most {min(shape)}")
        if ridge is None:  # the paper's least squares, unless nothing has been said of X
            gridded = self.row_grid is not None or self.col_grid is not None
            ridge = "auto" if (rank is None or gridded) and not has_structure else 0.0
        if isinstance(ridge, str):
            check_choice(ridge, "ridge, unless it is a number,", ("auto",))
            ridge = None
        else:
            ridge = as_tensor(ridge, "ridge")
            if ridge.is_complex() or not bool((ridge.isfinite() & (ridge >= 0)).all()):
                raise ValueError(f'ridge must be "auto", or finite and not negative, but is {self.ridge}')
        if not isinstance(method, Method):
            check_choice(method, "method, unless it is a settings object such as torchlr.ADLS(),", tuple(METHODS))
            method = METHODS[method]
        check_choice(self.loss, "loss", tuple(LIKELIHOODS))
        check_choice(self.gradient, "gradient", ("auto", "implicit", "unrolled"))
        if not isinstance(self.offsets, bool):
            check_choice(self.offsets, "offsets, unless it is True or False,", ("auto",))
        plain = self.checkpoint is None or isinstance(self.checkpoint, Checkpoint)
        return replace(
            self,
            rank=rank,
            ridge=ridge,
            ridge_is_default=self.ridge is None,
            row_grid=_as_grid(self.row_grid, "row_grid", shape[0]),
            col_grid=_as_grid(self.col_grid, "col_grid", shape[1]),
            loss=LIKELIHOODS[self.loss],
            method=method,
            tol=None if self.tol is None else as_number(self.tol, "tol"),
            max_iter=None if self.max_iter is None else as_count(self.max_iter, "max_iter", 0),
            seed=as_count(self.seed, "seed", 0),
            checkpoint=self.checkpoint if plain else Checkpoint(self.checkpoint),
        )


def _as_grid(sizes: Any, name: str, count: int) -> tuple[int, ...] | None:
    if sizes is None:
        return None
    grid = tuple(as_count(size, f"each size of {name}") for size in (sizes if np.ndim(sizes) == 1 else [sizes]))
    if not 1 <= len(grid) <= 3:
        raise ValueError(f"{name} must have one to three sizes, such as (height, width), but is {sizes!r}")
    if math.prod(grid) != count:
        kind = "rows" if name == "row_grid" else "columns"
        raise ValueError(
            f"{name}={grid} has {math.prod(grid):,} points, but X has {count:,} {kind}, one for each point"
        )
    return grid
