"""What a fit keeps of its solve besides the estimate, and the names that it is saved under (docs/format.md)."""

from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, get_args, get_type_hints

from torch import Tensor

from torchlr.model.poles import PoleEstimate
from torchlr.model.priors import NewRowPrior
from torchlr.results.factor_posterior import SidePosterior
from torchlr.series.residual.record import Record

_FIRST_NAMES = {
    "new_rows/precision": "prior_shift",
    "new_rows/mean_covariance": "prior_blur",
    "new_rows/linear": "prior_pull",
    "poles/inflation": "spread",
}
"""A tensor is saved under its path of members, but for these, and the poles' own, which had names before."""


@dataclass(frozen=True, kw_only=True)
class Posterior:
    """Tensors lead with the batch, flattened to B. Every member is optional in a saved fit.

    Attributes:
        scale, noise_scale: (B,) those of the `Problem`.
        weighted: (B,) whether the caller stated the noise, so that `Result.noise` is relative to that.
        rows, cols: for error bars, and for `fold_in` where the fit's factors are not the solver's.
        new_rows: for `fold_in`: in the basis and units of `rows` and `cols`, or without those of the fit's factors.
        poles: for `modes` and `forecast`.
        record: the samples that `recover_signal` was given, and the models of their residual.
        window: (B, d) that of a Hankel matrix with channels or several dimensions.
        sketch, settings: what ties a checkpoint to its data, and to the settings that change the answer.
    """

    scale: Tensor | None = None
    noise_scale: Tensor | None = None
    weighted: Tensor | None = None
    rows: SidePosterior | None = None
    cols: SidePosterior | None = None
    new_rows: NewRowPrior | None = None
    poles: PoleEstimate | None = None
    record: Record | None = None
    window: Tensor | None = None
    sketch: Tensor | None = None
    settings: Tensor | None = None

    @property
    def sides(self) -> tuple[SidePosterior, SidePosterior] | None:
        return None if self.rows is None or self.cols is None else (self.rows, self.cols)

    def arrays(self) -> dict[str, Tensor]:
        """The tensors, by their saved names."""
        return _flattened(replace(self, record=None), "") | ({} if self.record is None else self.record.arrays())

    @classmethod
    def of_arrays(cls, arrays: dict[str, Tensor]) -> "Posterior":
        """The inverse of `arrays`. A group that lacks a tensor with no default is left out."""
        return replace(_built(cls, arrays, "") or cls(), record=Record.of_arrays(arrays))


def _name(path: str) -> str:
    return _FIRST_NAMES.get(path, path.removeprefix("poles/"))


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
