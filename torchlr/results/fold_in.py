"""New rows against a fitted factor, under the prior of the fit."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.backends.choose import bind_entries
from torchlr.backends.misfit import Accuracy
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.batches import tree_map
from torchlr.linalg.factors import Factors, diagonal, outer, power, ratio, safe_sqrt, with_side
from torchlr.linalg.rows import invert_each
from torchlr.model.features import Features
from torchlr.model.posterior import FactorPosterior, Posteriors
from torchlr.model.standardisation import Standardisation, for_new_rows
from torchlr.operators.sampling import Sampling
from torchlr.results.diagnosis import Finding, coverage
from torchlr.results.posterior import Posterior


class Folded(NamedTuple):
    """The new rows' factor (B, n, r), beside the fit's other one; and what the `Result` says of them."""

    factor: Tensor
    residual: Tensor
    noise: Tensor
    findings: list[Finding]
    posterior: Posterior


class _Rows(NamedTuple):
    """New rows, their effective number of parameters (B,), and the inverses of their matrices if those are known."""

    factor: Tensor
    parameters: Tensor
    inverses: Tensor | None


def fold_in(
    posterior: Posterior,
    side: int,
    fixed: Tensor,
    rank: Tensor,
    operator: Sampling,
    y: Tensor,
    features: Features | None,
) -> Folded:
    """Fit the entries y (B, m) by new rows on `side`, where `fixed` is the other factor of the fit."""
    if fixed.requires_grad and not y.requires_grad:  # traced data stay off the compiled kernels
        y = y.detach().requires_grad_()
    misfit = bind_entries(operator, y)
    flat = fixed.new_zeros(len(fixed), fixed.shape[-1], fixed.shape[-1])
    sides = posterior.sides or (FactorPosterior.of_penalty(flat, flat[:, 0]),) * 2
    if sides[side].mean is None or posterior.scale is None:
        rows = _solved(misfit, side, fixed, sides[side].new_row_penalty(misfit.weight_sums[side]))
    else:
        rows, sides = _in_solvers_basis(sides, posterior.scale, side, fixed, misfit, features)
    loss = misfit.squares(y - operator.apply(*with_side((fixed, fixed), side, rows.factor)))
    unpenalised = diagonal(sides[side].precision)[:, -1] == 0
    return Folded(
        factor=rows.factor,
        residual=safe_sqrt(ratio(loss, misfit.total_power)),
        noise=safe_sqrt(loss / (misfit.count - rows.parameters).clamp(min=1)),
        findings=list(coverage(misfit, side, rank, unpenalised, described=features is not None)),
        posterior=tree_map(Tensor.detach, Posterior(scale=posterior.scale, rows=sides[0], cols=sides[1])),
    )


def _solved(misfit: SampledMisfit, side: int, fixed: Tensor, penalty: Penalty) -> _Rows:
    rank = fixed.shape[-1]
    start = ratio(penalty.linear, penalty.diagonal).expand(*misfit.weight_sums[side].shape, rank)
    factors: Factors = with_side((fixed, fixed), side, start.contiguous())
    accuracy = Accuracy(tol=torch.finfo(fixed.dtype).eps ** 0.5, steps=4 * rank)
    for _ in range(2):  # the second pass refines away the damping of the first
        factors = with_side(factors, side, misfit.solve(side, factors, penalty, accuracy)[0])
    with torch.no_grad():
        if not misfit.affords_row_matrices(rank):
            return _Rows(factors[side], misfit.entries_per_row(side).clamp(max=rank).sum(-1), None)
        data = misfit.row_sums(side, outer(fixed))
        inverses = invert_each(data + penalty.matrices)
    return _Rows(factors[side], (inverses.conj() * data).real.sum((1, 2, 3)), inverses)


def _in_solvers_basis(
    sides: Posteriors,
    scale: Tensor,
    side: int,
    fixed: Tensor,
    given: SampledMisfit,
    features: Features | None,
) -> tuple[_Rows, Posteriors]:
    """Standardise and weigh the new entries as the fit's were, solve there, and come back to the fit's factors."""
    known, other = sides[side], sides[1 - side]
    assert other.mean is not None and other.scale is not None
    assert known.basis is not None and known.has_offsets is not None
    positions = other.positions(given.operator.index(1 - side))
    index = with_side((given.operator.rows, given.operator.cols), 1 - side, positions)
    shape = with_side(given.operator.shape, 1 - side, other.mean.shape[1])
    operator = Sampling.of_checked(*index, shape).replace(weights=given.operator.weights)
    y = given.y / scale[:, None]
    units = for_new_rows(Standardisation.of(sides), side, operator, y, known.has_offsets)
    misfit = bind_entries(operator, units.applied(operator, y))
    if other.noise_weights is not None and other.noise_weights.shape[1] > 1:
        ones = other.noise_weights.new_ones(len(y), shape[side])
        misfit = misfit.weighted_by_rows(with_side((ones, ones), 1 - side, other.noise_weights))  # type: ignore[assignment]

    table = other.mean
    if fixed.requires_grad and other.kept is None:  # zero, but it carries the graph of the fit
        table = table + ratio((fixed - fixed.detach()) @ known.basis.mT, scale[:, None, None] * other.scale[..., None])
    penalty = known.new_row_penalty(misfit.weight_sums[side])
    if features is not None:
        assert known.slopes is not None and known.intercept is not None and known.feature_precision is not None
        mean = known.intercept + features.times(known.slopes)
        penalty = replace(penalty, precision=known.feature_precision[:, None], linear=mean @ known.feature_precision.mT)
    if other.covariances is not None and misfit.affords_row_matrices(table.shape[-1]):
        penalty = Penalty(precision=penalty.precision + misfit.row_sums(side, other.covariances), linear=penalty.linear)
    rows = _solved(misfit, side, table, penalty)

    new = replace(known, mean=rows.factor, centre=units.centres[side], scale=units.scales[side], kept=None)
    if known.noise_variance is not None:
        variance = known.noise_variance[:, None, None, None]
        new = replace(
            new,
            noise_weights=None if known.noise_weights is None else torch.ones_like(power(scale[:, None])),
            covariances=None if rows.inverses is None else variance * rows.inverses.conj(),
            weight_sums=misfit.weight_sums[side],
            fitted_precision=known.precision,
        )
    if other.component is not None:  # a new row lies in one of the parts that it meets
        met, own = (part.long().expand(len(y), -1) for part in (positions, operator.index(side)))
        parts = other.component.gather(1, met).masked_fill(operator.weigh(torch.ones_like(y.real)) == 0, -1)
        new = replace(new, component=parts.new_zeros(len(y), shape[side]).scatter_reduce(1, own, parts, "amax"))
    factor = units.restored(side, rows.factor, bool(known.has_offsets.any())) @ known.basis
    return rows._replace(factor=factor), with_side(sides, side, new)
