"""Going on from an earlier fit of a learned prior: its factors, their uncertainty, its noise levels and its rank."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchlr.api.compaction import Compaction
from torchlr.api.options import Options
from torchlr.api.warm_start import MatchedFit
from torchlr.linalg.factors import Factors, rebased, with_side
from torchlr.model.posterior import Posteriors
from torchlr.model.priors.base import PriorState
from torchlr.model.priors.variational import VariationalState
from torchlr.model.problem import Problem
from torchlr.model.standardisation import Standardisation

# The rank is searched for again once the measurements have grown by the first factor, or the residual by the second.
_MORE_DATA, _WORSE_FIT = 1.25, 1.1
_SAMPLED_ROWS = 1024  # enough to average a covariance over


@dataclass(frozen=True)
class Carried:
    """A problem whose prior goes on from an earlier fit, and the factors to start from.

    Attributes:
        searched_at: (1,) the number of measurements at the last search for the rank, if that rank still serves.
    """

    problem: Problem
    factors: Factors
    searched_at: Tensor | None


@torch.no_grad()
def carried_over(init: Any, problem: Problem, options: Options, compaction: Compaction) -> Carried | None:
    """None unless `init` is a fit of one problem under the same model. Both work in units that the data set."""
    sides = init.fit._posterior.sides if isinstance(init, MatchedFit) else None
    if sides is None or not _is_same_model(init, sides, problem, options, compaction):
        return None
    positions, factors = [], []
    for side, known in enumerate(sides):
        assert known.mean is not None
        places = init.places[side]
        places = torch.arange(compaction.shape[side], device=known.mean.device) if places is None else places
        places = compaction.restricted(side, places, 0)
        positions.append(torch.where(places < 0, -1, known.positions(places.clamp(min=0))))
        factors.append(torch.cat([known.mean, known.mean.mean(1, keepdim=True)], 1)[:, positions[-1]])
    pair = factors[0], factors[1]
    problem = replace(problem, rank=pair[0].shape[-1])
    state = _earlier_state(problem, pair, sides, positions)

    misfit = problem.reweighted(pair, state).misfit
    change, state = state.update(misfit, pair, misfit.loss(pair))
    pair = rebased(pair, change)
    for side in (0, 1):  # new rows are fitted before they can sway the columns
        penalty, state = state.penalty(misfit, side, pair[1 - side])
        factor, loss = misfit.half_step(side, pair, penalty, misfit.sweep_accuracy)
        pair = with_side(pair, side, factor)
    searched_at, history = init.fit._posterior.searched_at, init.fit.history.flatten()
    searched_at = sides[0].weight_sums.sum(1) if searched_at is None else searched_at  # type: ignore[union-attr]
    serves = (
        len(history) and problem.relative(loss) <= _WORSE_FIT * history[-1] and misfit.count <= _MORE_DATA * searched_at
    )
    return Carried(
        problem.with_model(prior=problem.model.prior.continuing(state)), pair, searched_at if serves else None
    )


def _is_same_model(
    init: MatchedFit, sides: Posteriors, problem: Problem, options: Options, compaction: Compaction
) -> bool:
    model, like, mean = problem.model, problem.like, sides[0].mean
    if not (model.learns_prior and sides[0].has_error_bars and problem.misfit.splits_by_row) or mean is None:
        return False
    if model.structure or model.likelihood.rejects or options.gradient == "unrolled" or len(like) + len(mean) > 2:
        return False
    sizes = (size if places is None else len(places) for size, places in zip(init.fit.shape, init.places, strict=True))
    return (
        (mean.dtype, mean.device, tuple(sizes)) == (like.dtype, like.device, compaction.shape)
        and mean.shape[-1] <= (min(problem.shape) + model.has_offsets if options.rank is None else problem.rank)
        and (options.rank is None or mean.shape[-1] == problem.rank)
        and bool(sides[0].has_offsets) == model.has_offsets
        and torch.equal(torch.stack(Standardisation.of(sides).has_units), torch.stack(problem.units.has_units))
    )


def _earlier_state(problem: Problem, factors: Factors, sides: Posteriors, positions: list[Tensor]) -> PriorState:
    """What the earlier fit knew besides its factors. The prior's own parameters follow from that in one update."""
    model = problem.model
    state = model.prior.start(
        problem.misfit,
        factors,
        symmetric=False,
        offsets=model.has_offsets,
        rough=False,
        dispersion=model.likelihood.dispersion,
    )
    assert isinstance(state, VariationalState) and sides[0].noise_variance is not None
    statistics, levels = list(state.statistics), list(state.levels or ())
    for side, (known, places) in enumerate(zip(sides, positions, strict=True)):
        rows = known.mean.shape[1]  # type: ignore[union-attr]
        some = torch.arange(0, rows, 1 + rows // _SAMPLED_ROWS, device=places.device)
        statistics[side] = replace(
            statistics[side],
            covariance_by_row=known.covariances_at(some).mean(1),
            covariance_by_measurement=sides[1 - side].other_covariance,
            covariances=None if statistics[side].covariances is None else known.covariances_at(places.clamp(min=0)),
        )
        if levels and known.noise_weights is not None and known.noise_weights.shape[1] == rows > 1:
            weights = torch.where(places < 0, 1, known.noise_weights[:, places])
            levels[side] = replace(levels[side], weights=weights, differ=(weights != 1).any(1) | levels[side].differ)
    both = (levels[0], levels[1]) if levels else None
    return replace(
        state, statistics=(statistics[0], statistics[1]), levels=both, noise_variance=sides[0].noise_variance
    )
