"""A saved fit, from its file (docs/format.md)."""

import os

import torch

from torchlr.core import storage
from torchlr.results.posterior import Posterior
from torchlr.results.result import Result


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
    extras = {name.removeprefix("extras/"): part for name, part in tensors.items() if name.startswith("extras/")}
    return Result(
        **{name: tensors[name] for name in required},  # type: ignore[arg-type]
        signal=tensors.get("signal"),
        outliers=tensors.get("outliers"),
        structure=meta.get("structure"),
        metadata=meta.get("metadata", {}),
        _posterior=Posterior.of_arrays(extras),
    )
