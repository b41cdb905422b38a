"""Sets that X is known to lie in."""

from typing import Any

import torch

from torchlr.core.checks import check_choice
from torchlr.structures.base import Linear, Structure
from torchlr.structures.basis import LinearStructure
from torchlr.structures.hankel import Hankel
from torchlr.structures.projection import Projection
from torchlr.structures.psd import PositiveSemidefinite

__all__ = [
    "Hankel",
    "Linear",
    "LinearStructure",
    "PositiveSemidefinite",
    "Projection",
    "Structure",
    "as_structure",
]

_NAMED = {"hankel": Hankel(), "toeplitz": Hankel(toeplitz=True), "psd": PositiveSemidefinite()}


def as_structure(value: Any, shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> Structure | None:
    """The `structure` argument, prepared for X."""
    if value is None:
        return None
    if isinstance(value, str):
        check_choice(value, "structure", tuple(_NAMED))
        value = _NAMED[value]
    if not isinstance(value, Structure):
        raise TypeError(
            f"structure must be None, a name, a torchlr.Hankel, a torchlr.LinearStructure or a torchlr.Projection, "
            f"but is a {type(value).__name__}"
        )
    return value.prepared(shape, dtype, device)
