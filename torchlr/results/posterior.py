"""What a fit keeps of its solve besides the estimate, and the names that it is saved under (docs/format.md)."""

from dataclasses import dataclass, fields
from typing import Any

from torch import Tensor

from torchlr.model.poles import PoleEstimate
from torchlr.model.priors import NewRowPrior
from torchlr.series.residual.record import Record

_PARTS: dict[str, tuple[type, dict[str, str]]] = {
    "new_rows": (NewRowPrior, {"precision": "prior_shift", "mean_covariance": "prior_blur", "linear": "prior_pull"}),
    "poles": (PoleEstimate, {"inflation": "spread"}),
}
"""The members that are groups of tensors: each one's type, and the saved names that differ from its fields'."""


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """Tensors lead with the batch, flattened to B. Every member is optional in a saved fit.

    Attributes:
        scale, noise_scale: (B,) those of the `Problem`.
        weighted: (B,) whether the caller stated the noise, so that `Result.noise` is relative to that.
        new_rows: for `fold_in`, in the caller's units.
        poles: for `modes` and `forecast`.
        record: the samples that `recover_signal` was given, and the models of their residual.
        window: (B, d) that of a Hankel matrix with channels or several dimensions.
        sketch, settings: what ties a checkpoint to its data, and to the settings that change the answer.
    """

    scale: Tensor | None = None
    noise_scale: Tensor | None = None
    weighted: Tensor | None = None
    new_rows: NewRowPrior | None = None
    poles: PoleEstimate | None = None
    record: Record | None = None
    window: Tensor | None = None
    sketch: Tensor | None = None
    settings: Tensor | None = None

    def arrays(self) -> dict[str, Tensor]:
        """The tensors, by their saved names."""
        arrays = dict(vars(self))
        if (record := arrays.pop("record")) is not None:
            arrays |= record.arrays()
        for name, (_, keys) in _PARTS.items():
            if (part := arrays.pop(name)) is not None:
                arrays |= {keys.get(field.name, field.name): getattr(part, field.name) for field in fields(part)}
        return {name: tensor for name, tensor in arrays.items() if tensor is not None}

    @classmethod
    def of_arrays(cls, arrays: dict[str, Tensor]) -> "Posterior":
        """The inverse of `arrays`. A group that lacks a tensor with no default is left out."""
        members: dict[str, Any] = {field.name: arrays.get(field.name) for field in fields(cls)}
        for name, (kind, keys) in _PARTS.items():
            found = {field.name: arrays.get(keys.get(field.name, field.name)) for field in fields(kind)}
            whole = all(found[field.name] is not None or field.default is None for field in fields(kind))
            members[name] = kind(**found) if whole else None
        return cls(**members | {"record": Record.of_arrays(arrays)})
