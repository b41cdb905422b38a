"""The two entry points, which every process of a group calls."""

import os
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import torch
import torch.distributed as dist
from torch import Tensor

from torchlr.api.modelling import FEATURES
from torchlr.api.options import Callback, CheckpointPath, LossName, Options, Rank, Ridge
from torchlr.api.run import run
from torchlr.core.checks import as_tensor, check_finite
from torchlr.core.precision import eager
from torchlr.distributed.group import Group
from torchlr.distributed.monitor import SharedCheckpointer, SharedObserver
from torchlr.distributed.shares import common, described, share_of
from torchlr.model.noise import covariance_or_whitener
from torchlr.operators.base import Operator
from torchlr.operators.convert import as_operator
from torchlr.operators.sampling import Sampling
from torchlr.results.result import Result
from torchlr.solvers.driver import Method
from torchlr.structures import Structure, as_structure


@eager
def complete(
    rows: Any,
    cols: Any,
    values: Any,
    shape: tuple[int, int],
    rank: Rank = "auto",
    *,
    offsets: bool | Literal["auto"] = "auto",
    row_features: Any = None,
    col_features: Any = None,
    structure: str | Structure | None = None,
    ridge: Ridge = "auto",
    loss: LossName = "squares",
    method: str | Method = "auto",
    variance: Any = None,
    covariance: Any = None,
    whitener: Any = None,
    init: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: CheckpointPath | None = None,
    group: "dist.ProcessGroup | None" = None,
) -> Result:
    """Complete a low-rank matrix whose observed entries are spread over the processes. Each gets the same result.

    The other arguments are those of `torchlr.distributed.recover`.

    Args:
        rows, cols, values: this process's entries, each of shape (m,): any of them, in any order, or none.
            A repeated index is a repeated measurement, whichever processes hold it.
        shape: (n1, n2), of the whole matrix.
        variance: a number, or one for each of this process's entries.
    """
    team = Group(group)
    with team.together():
        operator, values = Sampling(rows, cols, shape), as_tensor(values, "values")
        if values.ndim != 1 or values.shape != operator.rows.shape:
            raise ValueError(
                f"rows, cols and values must all have shape (m,), but rows has shape {tuple(operator.rows.shape)} "
                f"and values {tuple(values.shape)}"
            )
        check_finite(values, "values", "leave missing entries out")
        if variance is not None and as_tensor(variance, "variance").ndim > 1:
            raise ValueError("variance must be a number, or hold one value for each of this process's entries")
        _refuse_gradient(values=values)
        options = Options.among(locals())
        return _solve(
            team, operator, values, variance, covariance_or_whitener(covariance, whitener), structure, options
        )


@eager
def recover(
    A: Any,
    y: Any,
    rank: Rank = "auto",
    *,
    shape: tuple[int, int] | None = None,
    order: Literal["C", "F"] = "C",
    real: bool = False,
    structure: str | Structure | None = None,
    ridge: Ridge | None = None,
    loss: LossName = "squares",
    method: str | Method = "auto",
    variance: Any = None,
    covariance: Any = None,
    whitener: Any = None,
    init: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: CheckpointPath | None = None,
    group: "dist.ProcessGroup | None" = None,
) -> Result:
    """Recover a low-rank X from measurements that are spread over the processes. Each gets the same result.

    Arguments not listed here are those of `torchlr.recover`, and must be the same on every process. The result has no
    gradient. A Hankel or Toeplitz X takes "als", "ale" or "adls" (which is what "auto" means) and an integer rank.

    Args:
        A, y: this process's rows of A and its measurements (..., m). Where y is empty, A may be None.
        variance, covariance: of this process's measurements. The noise is independent between processes.
        progress: process 0 shows the bar.
        callback: may be given on any of the processes. If one returns true, all stop.
        checkpoint: the first process that names one reads and writes it. Any number of processes can resume from it.
        group: the process group; by default the world.

    Raises:
        ValueError, TypeError: on every process, if any has bad input. Other exceptions reach all of them too.
        RuntimeError: a process has died, or has not answered within the group's timeout.
    """
    team = Group(group)
    with team.together():
        y = as_tensor(y, "y")
        if y.ndim == 0 or 0 in y.shape[:-1]:
            raise ValueError(f"y must have shape (..., m), with a batch that is not empty, but has {tuple(y.shape)}")
        check_finite(y, "y", "leave out those measurements")
        _refuse_gradient(A=A, y=y)
        operator = None if A is None and y.shape[-1] == 0 else as_operator(A, shape, order, real)
        options = Options.among(locals())
        return _solve(team, operator, y, variance, covariance_or_whitener(covariance, whitener), structure, options)


def _refuse_gradient(**arguments: Any) -> None:
    for name, value in arguments.items():
        if torch.is_grad_enabled() and isinstance(value, Tensor) and value.requires_grad:
            raise ValueError(f"{name} requires a gradient, but a distributed fit has none; detach it")


def _solve(
    group: Group, local: Operator | None, y: Tensor, variance: Any, covariance: Any, structure: Any, options: Options
) -> Result:
    _refuse_gradient(variance=variance, covariance=covariance, ridge=options.ridge)
    with torch.no_grad():
        operator, y, whitener, batch = share_of(group, local, y, variance, covariance)
        structure = as_structure(structure, operator.shape, y.dtype.to_real() if operator.real else y.dtype, y.device)
        keepers = group.share(options.checkpoint is not None)
        keeper = keepers.index(True) if any(keepers) else 0
        if any(keepers) and group.index != keeper:  # its folder need not exist on this machine
            options = replace(options, checkpoint=os.devnull)

        checked = options.checked(operator.shape)
        settings = {name: getattr(checked, name) for name in ("tol", "max_iter", "seed")}
        settings |= {
            "rank": checked.rank or "auto",
            "ridge": "auto" if checked.ridge is None else described(checked.ridge, "ridge"),
            "loss": checked.loss.name,
            "method": repr(checked.method),
            "structure": structure and structure.name,
            "offsets": checked.offsets,
            **{name: str(getattr(getattr(checked, name), "shape", None)) for name in FEATURES},
            "init": described(checked.init, "init"),
        }
        common(group, settings)

        options = replace(options, progress=options.progress if group.index == 0 else False)
        monitors = partial(SharedCheckpointer, group, keeper), partial(SharedObserver, group)
        result = run(operator, y, whitener, structure, batch, options, *monitors)
        shared = Result(**group.agreed(vars(replace(result, outliers=None)), exact=True))
        return replace(shared, outliers=result.outliers)  # each process has those of its own measurements
