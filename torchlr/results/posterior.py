"""What a fit keeps of its solve besides the estimate, and the names that it is saved under (docs/format.md)."""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, get_args, get_type_hints

import torch
from torch import Tensor

from torchlr.model.poles import PoleEstimate
from torchlr.model.posterior import FactorPosterior, Posteriors
from torchlr.series.residual.record import Record

_SIDES = "rows", "cols"
_SAVED_AS = {
    "poles/inflation": "spread",
    **{
        f"{side}/{member}": f"{side}/{name}"
        for side in _SIDES
        for member, name in {
            "covariances": "covariances/exact",
            "weight_sums": "covariances/weight_sums",
            "other_moment": "covariances/moment",
            "fitted_precision": "covariances/precision",
            "noise_variance": "covariances/noise_variance",
            "slopes": "features/slopes",
            "intercept": "features/intercept",
            "feature_precision": "features/precision",
        }.items()
    },
}
"""A tensor is saved under its path of members, but for these, the poles' own and the `_STACKED` ones."""
_STACKED = {"precision": "prior_shift", "other_covariance": "prior_blur", "linear": "prior_pull"}
"""These members of the two sides are saved together, as (B, 2, ...)."""


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """Tensors lead with the batch, flattened to B. Every member is optional in a saved fit.

    Attributes:
        scale, noise_scale: (B,) those of the `Problem`.
        weighted: (B,) whether the caller stated the noise, so that `Result.noise` is relative to that.
        rows, cols: for error bars and `fold_in`.
        poles: for `modes` and `forecast`.
        record: the samples that `recover_signal` was given, and the models of their residual.
        window: (B, d) that of a Hankel matrix with channels or several dimensions.
        searched_at: (B,) the measurements at the last search for the rank, if a warm start has since gone without one.
        sketch, settings: what ties a checkpoint to its data, and to the settings that change the answer.
    """

    scale: Tensor | None = None
    noise_scale: Tensor | None = None
    weighted: Tensor | None = None
    rows: FactorPosterior | None = None
    cols: FactorPosterior | None = None
    poles: PoleEstimate | None = None
    record: Record | None = None
    window: Tensor | None = None
    searched_at: Tensor | None = None
    sketch: Tensor | None = None
    settings: Tensor | None = None

    @property
    def sides(self) -> Posteriors | None:
        return None if self.rows is None or self.cols is None else (self.rows, self.cols)

    def arrays(self) -> dict[str, Tensor]:
        """The tensors, by their saved names."""
        arrays = _flattened(replace(self, record=None), "")
        for member, name in _STACKED.items() if self.sides else ():
            arrays[name] = torch.stack([arrays.pop(f"{side}/{member}") for side in _SIDES], 1)
        return arrays | ({} if self.record is None else self.record.arrays())

    @classmethod
    def of_arrays(cls, arrays: dict[str, Tensor]) -> "Posterior":
        """The inverse of `arrays`. A group that lacks a tensor with no default is left out."""
        for member, name in _STACKED.items():
            if name in arrays:
                arrays = arrays | {f"{side}/{member}": arrays[name][:, k] for k, side in enumerate(_SIDES)}
        return replace(_built(cls, arrays, "") or cls(), record=Record.of_arrays(arrays))


def _name(path: str) -> str:
    return _SAVED_AS.get(path, path.removeprefix("poles/"))


def _flattened(group: Any, prefix: str) -> dict[str, Tensor]:
    arrays: dict[str, Tensor] = {}
    for field in fields(group):
        if is_dataclass(member := getattr(group, field.name)):
            arrays |= _flattened(member, f"{prefix}{field.name}/")
        elif member is not None:
            arrays[_name(prefix + field.name)] = member
    return arrays


def _built(kind: Any, arrays: dict[str, Tensor], prefix: str) -> Any:
    members, hints = {}, get_type_hints(kind)
    for field in fields(kind):
        group = next(filter(is_dataclass, (hints[field.name], *get_args(hints[field.name]))), None)
        path = prefix + field.name
        members[field.name] = _built(group, arrays, path + "/") if group else arrays.get(_name(path))
        if members[field.name] is None and field.default is not None:
            return None
    return kind(**members) if any(member is not None for member in members.values()) else None
