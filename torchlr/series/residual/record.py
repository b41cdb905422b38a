"""The samples behind a fit, which its predictions draw on, and the models that were found for them."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.core.checks import as_tensor, working_dtype
from torchlr.series.residual.noise import Noise
from torchlr.series.residual.regression import Terms
from torchlr.structures import Hankel

_PREFIX = "series_"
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
        models: `Models.arrays`, once a prediction has needed them.
        joint: likewise, the arrays of the model in `series.multichannel`.
    """

    samples: Tensor
    weights: Tensor | None = None
    rank_chosen: Tensor
    learns_noise: Tensor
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
            joint={name: rest.pop(name) for name in list(rest) if name.startswith(_JOINT_NAMES)},
            models=rest,
        )

    def relative_weights(self) -> Tensor:
        """(B, C, N) in double precision: zero in the gaps, and 1 for the median sample of a channel."""
        seen = ~self.samples.isnan()
        if self.weights is None:
            return seen.double()
        weights = torch.where(seen & (self.weights > 0), self.weights.double(), torch.nan)
        return (weights / weights.nanmedian(-1, keepdim=True).values).nan_to_num(0.0)


@dataclass(frozen=True, kw_only=True)
class ChannelModel:
    """One account of a channel, and its `share` in their average. Its coefficients follow from the samples."""

    share: float
    terms: Terms
    noise: Noise


@dataclass(frozen=True, kw_only=True)
class Models:
    """The models of a batch. A channel that has none is its modes in white noise."""

    single: dict[Channel, list[ChannelModel]]

    def arrays(self) -> dict[str, Tensor]:
        """Flat tensors: a table with a row for each model, and all the models' parameters end to end."""
        singles = [model for models in self.single.values() for model in models]
        tables = {
            "channel_models": [
                (*channel, model.terms.slope, len(model.terms.damped), len(model.noise.partials))
                for channel, models in self.single.items()
                for model in models
            ],
        }
        lists: dict[str, list[Any]] = {
            "shares": [model.share for model in singles],
            "exponents": [model.terms.exponents for model in singles],
            "damped": [model.terms.damped for model in singles],
            "partials": [model.noise.partials for model in singles],
            "white": [model.noise.white for model in singles],
        }
        arrays = {name: np.array(rows, np.int64) for name, rows in tables.items()}
        arrays |= {name: np.concatenate(parts, axis=None) for name, parts in lists.items() if parts}
        return {name: torch.from_numpy(array) for name, array in arrays.items()}

    @classmethod
    def of_arrays(cls, arrays: dict[str, Tensor], samples: Tensor) -> "Models":
        """The inverse of `arrays`."""
        taken = dict.fromkeys(arrays, 0)

        def take(name: str, count: int) -> np.ndarray:
            taken[name] += count
            return arrays[name][taken[name] - count : taken[name]].numpy(force=True)

        single: dict[Channel, list[ChannelModel]] = {}
        for problem, channel, slope, modes, order in arrays["channel_models"].tolist():
            terms = Terms(
                exponents=take("exponents", modes),
                damped=take("damped", modes),
                slope=bool(slope),
                real=not samples.is_complex(),
                length=samples.shape[-1],
            )
            noise = Noise(partials=take("partials", order), white=take("white", 1).reshape(()))
            model = ChannelModel(share=take("shares", 1)[0], terms=terms, noise=noise)
            single.setdefault((problem, channel), []).append(model)
        return cls(single=single)
