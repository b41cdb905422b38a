"""Fills, forecasts and their variances from the fields of a batch, which its record keeps once they are fitted."""

from dataclasses import fields, is_dataclass
from typing import Any, get_type_hints

import torch
from torch import Tensor

from torchlr.linalg.factors import power, ratio
from torchlr.series.multichannel.field import DRAW, DRAWS, Field
from torchlr.series.multichannel.forecast import by_increments, continued, drifts, sources
from torchlr.series.multichannel.holdout import variance_inflation
from torchlr.series.multichannel.selection import Group, find_groups, inputs, less_modes, rounds_for, varies
from torchlr.series.residual.screening import FEWEST_SAMPLES, Screening
from torchlr.series.residual.whole import Predicted


def apply_fields(predicted: Predicted, screening: Screening, steps: int) -> None:
    """Replace what the modes alone predict wherever there is a field; on the record, if `steps` is 0."""
    stored = screening.record.joint
    if "field_count" not in stored:
        with torch.no_grad():
            groups = list(find_groups(screening))
        for number, group in enumerate(groups):
            stored.update(_arrays(group, f"field_{number}"))
        stored["field_count"] = torch.tensor(len(groups), device="cpu")
    _hold_constants(predicted, screening)

    for number in range(int(stored["field_count"])):
        group, name = _built(Group, stored, f"field_{number}"), f"field_{number}_variance"
        if predicted.variance is not None and name not in stored:
            stored[name] = _variance(group, screening)
        _apply_group(predicted, screening, group, stored.get(name), steps)


def _apply_group(predicted: Predicted, screening: Screening, group: Group, variance: Tensor | None, steps: int) -> None:
    """`variance` is that of the group's field, on its padded grid and in units of its scale."""
    field, at, grid = group.field, (group.problems[:, None], group.channels), screening.fit.structure.grid
    shape, parts = (*screening.count.shape, *grid), 1 + field.values.is_complex()
    on_record = tuple(map(slice, (*field.values.shape[:2], *grid)))
    samples, signals = (part.reshape(shape)[at] for part in (screening.record.samples, screening.fit.signals))
    values = field.following(less_modes(samples.nan_to_num(0.0), signals, group.about_modes))
    on_samples = field.level + field.scale * (field.envelope * values)[on_record]
    uses_modes = group.about_modes[:, None].expand(-1, len(group.channels))
    mean = continued(field, values, grid[0], steps) if steps else on_samples.flatten(2)
    spread = None
    if predicted.variance is not None and variance is not None:
        spread = variance[..., sources(field, grid[0], steps)] if steps else variance[on_record]
        spread = (spread * field.scale.square()).flatten(2)

    if predicted.scores is not None and predicted.rng is not None:
        deviation = (_field_variance(field) / parts).sqrt()
        for scores in predicted.scores:
            errors = field.solve(field.noise(field.values, int(predicted.rng.integers(2**31))), DRAW) / deviation
            errors = errors[..., sources(field, grid[0], steps)] if steps else errors[on_record]
            scores[at] = errors.flatten(2).to(scores.dtype).where(errors.flatten(2) != 0, scores[at])

    completed = less_modes(on_samples, -signals, group.about_modes)
    if steps and (drifting := drifts(field, completed.detach())).any():
        summed, growing = by_increments(completed, field.periods.tolist(), steps, spread is not None)
        mean, uses_modes = summed.where(drifting[..., None], mean), uses_modes & ~drifting
        if spread is not None and growing is not None and variance is not None:
            of_last = (variance * field.holes)[..., grid[0] - 1 : grid[0]] * field.scale.square()
            spread = (growing + of_last).where(drifting[..., None], spread)

    predicted.mean[at] = mean.to(predicted.mean.dtype) + predicted.mean[at].where(uses_modes[..., None], 0)
    predicted.growth[at] *= uses_modes
    if predicted.variance is not None and spread is not None:
        # The modes' own variance is that under white noise, so it is scaled down to what the field leaves of that.
        left = ratio(spread / parts, predicted.noise[at][..., None]).clamp(max=1)
        predicted.variance[at] = spread / parts + (left * predicted.variance[at]).where(uses_modes[..., None], 0)
        predicted.noise[at], predicted.degrees_of_freedom[at] = 0, 2.0 * DRAWS


def _hold_constants(predicted: Predicted, screening: Screening) -> None:
    """A channel whose samples are all the same stays there, whether or not the shared modes include a constant."""
    no_modes = (screening.fit.ranks[:, None] == 0) & (screening.count > 0)
    at = (~varies(screening) & (screening.has_residual | no_modes)).nonzero(as_tuple=True)
    level = (screening.samples * screening.weights)[at].sum(-1) / screening.weights[at].sum(-1)
    predicted.mean[at], predicted.growth[at] = level[:, None].to(predicted.mean.dtype), 0
    predicted.noise[at] = predicted.noise[at].where(screening.count[at] < FEWEST_SAMPLES, 0)
    if predicted.variance is not None:
        predicted.variance[at] = 0


@torch.no_grad()
def _field_variance(field: Field) -> Tensor:
    """That of the field's values, from draws. Each sample's own innovation is known exactly."""
    own = 1 / field.spectrum.precision_diagonal(field.bands).view(field.scale.shape)
    variance = own.expand(field.values.shape).clone()
    for seed in range(DRAWS):
        errors = field.solve(field.noise(field.values, -seed), DRAW)
        variance += power(errors - own * field.precision(errors)) / DRAWS
    return variance


@torch.no_grad()
def _variance(group: Group, screening: Screening) -> Tensor:
    """That of the field's values times the envelope, as held-out gaps bear it out."""
    field, variance = group.field, _field_variance(group.field)
    samples, signals, seen = inputs(screening, group.problems, group.channels)
    values = less_modes(samples, signals, group.about_modes)
    inflation = variance_inflation(values, seen, field.periods.tolist(), rounds_for(seen)).float()
    return variance * field.volatility() * field.envelope.square() * inflation.view(-1, *[1] * (variance.ndim - 1))


def _arrays(member: Any, name: str) -> dict[str, Tensor]:
    """The tensors of nested dataclasses, each named by its path."""
    if not is_dataclass(member):
        return {name: member}
    parts = (_arrays(getattr(member, field.name), f"{name}_{field.name}") for field in fields(member))
    return {path: tensor for part in parts for path, tensor in part.items()}


def _built(kind: Any, arrays: dict[str, Tensor], name: str) -> Any:
    """The inverse of `_arrays`."""
    if not is_dataclass(kind):
        return arrays[name]
    members = {key: _built(hint, arrays, f"{name}_{key}") for key, hint in get_type_hints(kind).items()}
    return kind(**members)  # type: ignore[operator]
