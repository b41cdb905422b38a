"""The samples behind a fit, which its predictions draw on, and the models that were found for them."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.core.checks import as_tensor, working_dtype
from torchlr.linalg.medians import median
from torchlr.series.residual.noise import Noise
from torchlr.series.residual.regression import Terms
from torchlr.series.residual.transforms import Transform
from torchlr.structures import Hankel

_PREFIX = "series_"
_LISTS = "shares", "forecast_shares", "exponents", "damped", "shifts", "partials", "white", "moving_average", "seasonal"
_JOINT_NAMES = ("field_", "joint_", "filters", "intercepts")  # how the names of the arrays in `Record.joint` start

Channel = tuple[int, int]
"""A problem of the flattened batch, and one of its channels."""


@dataclass(frozen=True, kw_only=True)
class Record:
    """What `recover_signal` was given, with the batch flattened to B and a channel dimension C even for one channel.

    Attributes:
        samples: (B, C, N), NaN in the gaps, with their gradient.
        weights: (B, C, N) inverse variances, zero for an outlier; None where all are alike.
        rank_chosen: (), whether the rank was "auto", so that the modes may stand in for wandering.
        learns_noise: (), false where the caller stated the noise's correlation, and in several dimensions.
        max_iter, progress: the caller's, for the search for the models. Only the first is saved.
        clock, day: where the time zone changes its offset, `Transform.clock`, and () the samples in a day.
        models: `Models.arrays`, once a prediction has needed them.
        joint: likewise, the arrays of the model in `series.multichannel`.
    """

    samples: Tensor
    weights: Tensor | None = None
    rank_chosen: Tensor
    learns_noise: Tensor
    max_iter: Tensor | None = None
    progress: bool | None = None
    clock: Tensor | None = None
    day: Tensor | None = None
    models: dict[str, Tensor] = field(default_factory=dict)
    joint: dict[str, Tensor] = field(default_factory=dict)

    @classmethod
    def of(
        cls, x: Tensor, variance: Any, outliers: Tensor | None, hankel: Hankel, *, rank_chosen: bool, noise_stated: bool
    ) -> "Record":
        """A copy of the checked input. `variance` broadcasts against x, and `outliers` is `Result.outliers`."""
        shape, weights = (-1, hankel.channels, math.prod(hankel.grid)), None
        if variance is not None:
            weights = 1 / as_tensor(variance, "variance").detach().real.to(x.device, torch.float64).expand(x.shape)
            weights = weights.reshape(shape)
        samples = x.reshape(shape).to(working_dtype(x.dtype), copy=True)
        if outliers is not None:
            seen, flags = ~samples.isnan(), outliers.reshape(len(samples), -1)
            listed = torch.arange(flags.shape[1], device=x.device) < seen.sum((1, 2))[:, None]
            kept = seen.masked_scatter(seen, ~flags[listed])
            weights = kept if weights is None else weights * kept
        return cls(
            samples=samples,
            weights=weights,
            rank_chosen=torch.tensor(rank_chosen, device=x.device),
            learns_noise=torch.tensor(not noise_stated and len(hankel.grid) == 1, device=x.device),
        )

    def arrays(self) -> dict[str, Tensor]:
        """The tensors, by their saved names."""
        own = {name: tensor for name, tensor in vars(self).items() if isinstance(tensor, Tensor)}
        return {_PREFIX + name: tensor for name, tensor in (own | self.models | self.joint).items()}

    @classmethod
    def of_arrays(cls, arrays: dict[str, Tensor]) -> "Record | None":
        """The inverse of `arrays`; None for a fit that was saved without its samples."""
        rest = {name.removeprefix(_PREFIX): tensor for name, tensor in arrays.items() if name.startswith(_PREFIX)}
        if not {"samples", "rank_chosen", "learns_noise"} <= rest.keys():
            return None
        return cls(
            samples=rest.pop("samples"),
            weights=rest.pop("weights", None),
            rank_chosen=rest.pop("rank_chosen"),
            learns_noise=rest.pop("learns_noise"),
            max_iter=rest.pop("max_iter", None),
            clock=rest.pop("clock", None),
            day=rest.pop("day", None),
            joint={name: rest.pop(name) for name in list(rest) if name.startswith(_JOINT_NAMES)},
            models=rest,
        )

    def relative_weights(self) -> Tensor:
        """(B, C, N) in double precision: zero in the gaps, and 1 for the median sample of a channel."""
        seen = ~self.samples.isnan()
        if self.weights is None:
            return seen.double()
        weights = torch.where(seen & (self.weights > 0), self.weights.double(), torch.nan)
        return (weights / median(weights)).nan_to_num(0.0)


@dataclass(frozen=True, kw_only=True)
class ChannelModel:
    """One model of a channel. Its coefficients follow from the samples.

    Attributes:
        share, forecast_share: its weight in the average of the channel's models, up to the last sample seen and after.
    """

    share: float
    forecast_share: float
    transform: Transform
    terms: Terms
    noise: Noise


@dataclass(frozen=True, kw_only=True)
class Models:
    """The models of a batch. A channel that has none is its modes in white noise."""

    single: dict[Channel, list[ChannelModel]]

    def arrays(self) -> dict[str, Tensor]:
        """Flat tensors: a table with a row for each model, and all the models' parameters end to end."""
        rows, lists = [], defaultdict[str, list[Any]](list)
        for channel, models in self.single.items():
            for model in models:
                terms, noise, transform = model.terms, model.noise, model.transform
                further = len(terms.shifts), len(noise.moving_average), noise.period
                forms = transform.logarithmic, transform.clock is not None
                rows.append((*channel, terms.slope, len(terms.damped), len(noise.partials), *further, *forms))
                parts = {"shares": model.share, "forecast_shares": model.forecast_share}
                for name, part in (parts | vars(terms) | vars(noise)).items():
                    lists[name].append(part)
        arrays = {name: np.concatenate(lists[name], axis=None) for name in _LISTS if rows}
        arrays["channel_models"] = np.array(rows, np.int64)
        return {name: torch.from_numpy(array) for name, array in arrays.items()}

    @classmethod
    def of(cls, record: Record) -> "Models":
        """The inverse of `arrays`. Release 0.2.0 wrote the table's first five columns, and no forecast shares."""
        arrays = {name: tensor.numpy(force=True) for name, tensor in record.models.items()}
        arrays.setdefault("forecast_shares", arrays.get("shares", np.zeros(0)))

        def take(name: str, count: int) -> np.ndarray:
            taken, arrays[name] = np.split(arrays.get(name, np.zeros(0)), [count])
            return taken

        single: dict[Channel, list[ChannelModel]] = {}
        for row in arrays["channel_models"].tolist():
            problem, channel, slope, modes, order, shifts, averaged, period, logarithmic, local = (row + [0] * 5)[:10]
            clock = record.clock.numpy(force=True) if local and record.clock is not None else None
            transform = Transform(logarithmic=bool(logarithmic), clock=clock)
            terms = Terms(
                exponents=take("exponents", modes),
                damped=take("damped", modes),
                slope=bool(slope),
                real=not record.samples.is_complex(),
                length=len(transform.sources(record.samples.shape[-1])),
                shifts=tuple(map(int, take("shifts", shifts))),
            )
            noise = Noise(
                partials=take("partials", order),
                white=take("white", 1).reshape(()),
                moving_average=take("moving_average", averaged),
                period=period,
                seasonal=take("seasonal", 2 * (period > 0)),
            )
            share, later = take("shares", 1)[0], take("forecast_shares", 1)[0]
            model = ChannelModel(share=share, forecast_share=later, transform=transform, terms=terms, noise=noise)
            single.setdefault((problem, channel), []).append(model)
        return cls(single=single)
