"""From the caller's data and options to the model that they mean, and its normalised problem."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchlr.api.compaction import Compaction
from torchlr.api.options import Options
from torchlr.core.checks import broadcast
from torchlr.linalg.batches import flatten
from torchlr.model.features import Features, as_features
from torchlr.model.model import Model
from torchlr.model.offsets import OFFSETS
from torchlr.model.pattern import pattern_features
from torchlr.model.priors.base import Prior, Ridge
from torchlr.model.priors.factor import FactorPrior
from torchlr.model.priors.grid import StationaryPrior
from torchlr.model.priors.learned import LearnedPrior
from torchlr.model.problem import Problem, build_problem
from torchlr.model.standardisation import examine, may_be_table
from torchlr.operators.base import Operator
from torchlr.operators.sampling import Sampling
from torchlr.operators.whitened import Diagonal, Whitener
from torchlr.robust.scales import screened
from torchlr.structures import Structure

FEATURES = "row_features", "col_features"


@dataclass(frozen=True, kw_only=True)
class Setup:
    """A `problem` on the rows that `compaction` keeps, whose measurements were `y` before they were standardised."""

    problem: Problem
    compaction: Compaction
    operator: Operator
    y: Tensor
    model: Model

    def as_given(self) -> Problem:
        """The problem without its standardisation."""
        if self.problem.standardisation is None:
            return self.problem
        plain = build_problem(self.operator, self.y, self.model, rank=self.problem.rank, seed=self.problem.seed)
        return plain.with_model(prior=self.problem.model.prior) if self.model.learns_prior else plain


def set_up(
    operator: Operator,
    y: Tensor,
    whitener: Whitener | None,
    structure: Structure | None,
    batch: tuple[int, ...],
    options: Options,
) -> Setup:
    """For a prepared operator and structure, measurements y (B, m) and checked options."""
    model = Model(
        prior=_prior(options.ridge, batch, y.device), likelihood=options.loss, noise=whitener, structure=structure
    )
    # Offsets, units and features belong to the rows of a plain matrix whose entries are measured one by one.
    is_plain = isinstance(operator, Sampling) and structure is None and isinstance(whitener, Diagonal | None)
    if options.row_grid or options.col_grid:
        return _on_grids(operator, y, model, options)
    learns = is_plain and options.ridge is None
    given = _given_features(options, operator.shape, batch, y, learns)
    if options.offsets is True and structure is not None:
        raise ValueError("offsets=True is for a matrix without structure; leave out one of the two")
    offsets = options.offsets
    if offsets == "auto":
        offsets = None if learns and options.rank is None and min(operator.shape) > OFFSETS else False

    compaction = Compaction.of(operator, model, options.rank or 1, keep=[part is not None for part in given])
    operator = compaction.operator(operator)
    standardisation, wanted = None, y.new_ones(len(y), dtype=torch.bool) if offsets else None
    if is_plain:
        assert isinstance(operator, Sampling)
        scales = learns and not model.noise_is_uniform and may_be_table(operator)
        if scales or offsets is not False:
            # Scaled columns would bend the row offsets, which only a search for the rank can make up for.
            tables = options.rank is None and whitener is None
            may_be_wild = model.likelihood.rejects or (scales and whitener is not None)  # a variance may allow for it
            typical = screened(operator, y) if may_be_wild else (operator, y)
            standardisation, wanted = examine(*typical, scales=scales, offsets=offsets, tables=tables)
    model = replace(model, offsets=wanted, needs_offsets=bool(offsets))
    values = y if standardisation is None else standardisation.applied(operator, y)  # type: ignore[arg-type]
    if model.likelihood.rejects and standardisation is not None:  # an outlier may overflow in its column's units
        values = torch.where(values.isfinite(), values, torch.finfo(values.dtype).max)
    standardised = model
    if isinstance(whitener, Diagonal) and standardisation is not None and not model.noise_is_uniform:
        standardised = replace(model, noise=Diagonal(whitener.weights * standardisation.scale_of(operator)))  # type: ignore[arg-type]
    rank = (options.rank or 1) + OFFSETS * model.has_offsets
    problem = build_problem(operator, values, standardised, rank=rank, seed=options.seed)
    problem = replace(problem, standardisation=standardisation)
    if learns:
        with torch.no_grad():
            pattern = pattern_features(problem.misfit, options.seed) or (None, None)
        rows, cols = (FactorPrior(features=Features.joined(*pair)) for pair in zip(pattern, given, strict=True))
        units = None if standardisation is None or whitener is not None else standardisation.has_units
        problem = problem.with_model(
            prior=LearnedPrior(factors=(rows, cols), learns_levels=whitener is None, has_units=units)
        )
    return Setup(problem=problem, compaction=compaction, operator=operator, y=y, model=model)


def _on_grids(operator: Operator, y: Tensor, model: Model, options: Options) -> Setup:
    """Every row stays in, as its neighbours fill it, and the lowest frequency stands for the offsets."""
    if options.ridge is not None or model.structure is not None:
        raise ValueError('row_grid and col_grid shape the learned prior, so they need ridge="auto" and no structure')
    if options.offsets is True or any(getattr(options, name) is not None for name in FEATURES):
        raise ValueError("row_grid and col_grid cannot be combined with offsets=True or with features; leave one out")
    grids = options.row_grid, options.col_grid
    rows, cols = (FactorPrior() if grid is None else StationaryPrior(grid=grid) for grid in grids)
    model = replace(model, prior=LearnedPrior(factors=(rows, cols)), grids=grids)
    problem = build_problem(operator, y, model, rank=options.rank or 1, seed=options.seed)
    return Setup(problem=problem, compaction=Compaction(operator.shape), operator=operator, y=y, model=model)


def _prior(ridge: Tensor | None, batch: tuple[int, ...], device: torch.device) -> Prior:
    if ridge is None:
        return LearnedPrior()
    if broadcast("ridge and the batch", ridge.shape, batch) != batch:
        raise ValueError(f"ridge has shape {tuple(ridge.shape)}, which does not broadcast to the batch {batch}")
    return Ridge(flatten(ridge.to(device), batch, 0))


def _given_features(
    options: Options, shape: tuple[int, int], batch: tuple[int, ...], y: Tensor, learns: bool
) -> list[Features | None]:
    given: list[Any] = [getattr(options, name) for name in FEATURES]
    if not learns and any(part is not None for part in given):
        raise ValueError(
            'row_features and col_features set the mean of the learned prior, so they need ridge="auto", no structure '
            "and no full covariance"
        )
    return [
        None if part is None else as_features(part, name, n, batch, y)
        for part, name, n in zip(given, FEATURES, shape, strict=True)
    ]
