"""From a solver's solution to the caller's result: its basis, its units and its shape."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlr.backends.sampled import SampledMisfit
from torchlr.gradients.basis import balanced
from torchlr.linalg.batches import tree_map
from torchlr.linalg.factors import (
    Factors,
    balancing,
    double,
    gram,
    identity,
    inverse,
    jitter_for,
    largest_entries,
    pieces,
    ratio,
    rebased,
    safe_sqrt,
)
from torchlr.linalg.grids import transformed
from torchlr.model.posterior import FactorPosterior
from torchlr.model.problem import Problem, principal_axes
from torchlr.model.standardisation import Standardisation
from torchlr.operators.spectral import Grids
from torchlr.results.posterior import Posterior
from torchlr.results.probing import calibrated
from torchlr.results.result import Result
from torchlr.series.channels import channel_noise
from torchlr.series.poles.observations import hankel_of
from torchlr.solvers.solution import Solution


def report(
    problem: Problem, solution: Solution, batch: tuple[int, ...], *, final: bool = True, loss: Tensor | None = None
) -> Result:
    """A diagnosed solution in the caller's units. Unless `final`, the residual is the history's, which saves a pass."""
    model, prior, scale = problem.model, solution.prior, problem.scale[:, None, None]
    factors = solution.factors if model.structure is None else model.structure.finish(solution.factors)
    signal = solution.signal
    if signal is None and model.linear is not None:
        signal = model.linear.parameters(factors)
    units = problem.units

    # Balanced, with fixed phases, the factors are functions of X, whatever way the solver came, so each has a gradient
    # of its own.
    ranks, basis, is_learned = (
        solution.ranks,
        (identity(factors[0]),) * 2,
        prior is not None and prior.deviation is not None,
    )
    converted = model.has_offsets or problem.standardisation is not None
    if converted:
        factors, basis, ranks = _converted(problem, solution, units)
    residual, noise = _residual_and_noise(problem, replace(solution, signal=signal), factors, units, final, loss)
    keeps_basis = model.structure is None and (converted or is_learned)
    factors = _in_space(factors, model.grids)
    traced = torch.is_grad_enabled() and factors[0].requires_grad
    if converted or final:
        with torch.no_grad():
            if not traced or is_learned or keeps_basis:
                change = balancing((gram(factors[0]), gram(factors[1])), jitter_for(factors[0]))[0]
                basis = rebased(basis, change) if is_learned or keeps_basis else basis  # a ridge is the same in both
        factors = balanced(factors) if traced else rebased(factors, change)
    within = torch.arange(factors[0].shape[-1], device=scale.device) < ranks[:, None, None]
    turns = [phase * within * scale.sqrt() for phase in _phases(factors[0])]
    times = (
        Tensor.mul_ if (converted or final) and not torch.is_grad_enabled() else Tensor.mul
    )  # the factors may be very long
    left, right = map(times, factors, turns)
    if model.symmetric:
        right = left.conj().resolve_conj()

    weighted = torch.full_like(solution.status, model.noise is not None, dtype=torch.bool)
    posterior = Posterior(scale=problem.scale, noise_scale=problem.noise_scale, weighted=weighted, poles=solution.poles)
    if signal is not None and model.linear is not None:
        if len(model.linear.signal_shape) > 1:
            posterior = replace(posterior, window=ranks.new_tensor(hankel_of(problem).window).expand(len(signal), -1))
        signal = (signal * scale[:, 0]).unflatten(1, model.linear.signal_shape)
    if model.structure is None and prior is not None:
        sides = [prior.posterior(problem.misfit, side, solution.factors) for side in (0, 1)]
        if final and is_learned and not problem.misfit.splits_by_row:
            sides = calibrated(problem, solution, sides)
        for side in (0, 1):
            if keeps_basis:
                sides[side] = _in_solvers_units(sides[side], problem, solution, units, side, basis[side] * turns[side])
            else:
                sides[side] = _in_callers_units(sides[side], basis[1 - side] * turns[1 - side], scale)
        posterior = replace(posterior, rows=sides[0], cols=sides[1])

    def shaped(tensor: Tensor) -> Tensor:
        return tensor.reshape((*batch, *tensor.shape[1:]))

    return Result(
        left=shaped(left),
        right=shaped(right).mT,
        signal=None if signal is None else shaped(signal),
        rank=shaped(ranks),
        status=shaped(solution.status),
        iterations=shaped(solution.iterations),
        history=shaped(solution.history[:, : int(solution.iterations.max())].to(scale.dtype)),
        residual=shaped(residual.to(scale.dtype)),
        noise=shaped(noise.to(scale.dtype)),
        structure=None if model.structure is None else model.structure.name,
        _posterior=tree_map(Tensor.detach, posterior),
    )


def _in_space(factors: Factors, grids: Grids) -> Factors:
    return transformed(factors[0], grids[0], inverse=True), transformed(factors[1], grids[1], inverse=True)


def _residual_and_noise(
    problem: Problem, solution: Solution, factors: Factors, units: Standardisation, final: bool, loss: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Those of the `Result`. `loss` is the misfit's, where it is known already."""
    misfit, iterations = problem.unweighted or problem.misfit, int(solution.iterations.max())
    levels = None if solution.prior is None else solution.prior.noise_weights
    last = solution.history[:, iterations - 1].square() * misfit.total_power if iterations else misfit.total_power
    rescaled = problem.standardisation is not None or problem.model.has_offsets or levels is not None
    if loss is None and not final and iterations:
        loss = last
    elif loss is None and rescaled:
        loss = misfit.loss(solution.factors) if solution.prior is None or solution.prior.deviation is None else last
    elif loss is None and solution.signal is not None and problem.parameter_map.samples is not None:
        loss = misfit.squares(problem.signal_error(solution.signal))
    elif loss is None:
        loss = misfit.loss(factors)
    loss = torch.where(loss.isfinite(), loss, last)  # a user's operator may have broken down
    total_power = misfit.squares(misfit.y) if loss.requires_grad else misfit.total_power

    noise = None if solution.prior is None else solution.prior.deviation
    noise_scale = problem.noise_scale
    if noise is None:
        noise = safe_sqrt(ratio(loss, (problem.misfit.count - problem.degrees_of_freedom(solution.ranks)).clamp(min=1)))
    else:
        noise_scale = noise_scale if noise.requires_grad else noise_scale.detach()  # a learned level is held fixed
        if misfit.like.is_complex():  # it is that of a complex measurement, which two real ones make up
            noise = noise * misfit.real_share(problem.model.symmetric).sqrt()
    if solution.signal is not None and problem.model.linear is not None and problem.model.linear.has_channels:
        noise, noise_scale = channel_noise(problem, solution.signal, solution.ranks, noise), noise_scale[:, None]
    stated = problem.model.noise is not None  # the whitened residual is then the same in any units
    if rescaled and not stated:  # to the root mean square over the measurements
        for side, sums in enumerate(misfit.weight_sums):
            scales, largest = _over_largest(units.scales[side].detach())
            variances = scales.square() / (1 if levels is None else levels[side])
            noise = noise * largest * safe_sqrt(ratio((sums * variances).sum(1), sums.sum(1)))
    if final and problem.standardisation is not None and isinstance(misfit, SampledMisfit):
        nothing = factors[0][..., :0], factors[1][..., :0]
        loss, total_power = (_restored_loss(misfit, pair, units, stated) for pair in (factors, nothing))
    elif rescaled and final:
        loss = misfit.loss(factors)
    return safe_sqrt(ratio(loss, total_power)), noise * noise_scale


def _over_largest(scales: Tensor) -> tuple[Tensor, Tensor]:
    """The scales (B, n) as shares of their largest, so that their squares stay in range; and that largest, (B,)."""
    largest = double(scales.detach().amax(1))
    return ratio(double(scales), largest[:, None]), largest


def _restored_loss(misfit: SampledMisfit, factors: Factors, units: Standardisation, stated: bool) -> Tensor:
    """The loss of the caller's data at factors of X itself, in units of the largest scale or the `stated` noise."""
    factors = units.removed(factors)
    if stated or (units.scales[0].shape[1] == units.scales[1].shape[1] == 1 and not torch.is_grad_enabled()):
        return misfit.loss(factors)
    squares = (SampledMisfit if torch.is_grad_enabled() else type(misfit)).squared_errors(misfit, factors)
    rows, cols = (
        (double(part) * _over_largest(scale)[0].square()).sum(1)
        for part, scale in zip(squares, units.scales, strict=True)
    )
    return torch.where(units.has_units[0], rows, cols)


def _converted(problem: Problem, solution: Solution, units: Standardisation) -> tuple[Factors, Factors, Tensor]:
    """The factors of X itself with no more columns than it needs; their basis in the solver's; and the ranks."""
    left, right = (units.restored(s, factor, problem.model.has_offsets) for s, factor in enumerate(solution.factors))
    if not problem.model.has_offsets:
        return (left, right), (identity(left),) * 2, solution.ranks
    ranks = (solution.ranks if solution.rank_of_x is None else solution.rank_of_x).clamp(max=min(problem.shape))
    within = torch.arange(int(ranks.max()), device=ranks.device) < ranks[:, None, None]
    to_left, to_right = (
        part[..., : within.shape[-1]] * within for part in principal_axes(problem, solution.factors)[0]
    )
    left, right = (
        torch.cat([(double(part) @ change).to(part.dtype) for (part,) in pieces(factor)], 1)
        for factor, change in ((left, to_left), (right, to_right))
    )
    return (left, right), (to_left.to(left.dtype), to_right.to(left.dtype)), ranks


def _in_solvers_units(
    posterior: FactorPosterior, problem: Problem, solution: Solution, units: Standardisation, side: int, basis: Tensor
) -> FactorPosterior:
    """With the factor itself, and the way from it to the caller's."""
    model = problem.model
    if model.grids[side] is not None and posterior.covariances is not None:
        posterior = _at_grid_points(posterior)
    weights = posterior.noise_weights if model.noise is None or model.noise_is_uniform else None
    if not (problem.misfit.splits_by_row or problem.operator.innermost.of_entries):  # no entry is measured by itself
        weights = torch.full_like(problem.scale[:, None], torch.inf)
    return replace(
        posterior,
        mean=transformed(solution.factors[side], model.grids[side], inverse=True),
        centre=units.centres[side],
        scale=units.scales[side],
        basis=basis,
        has_offsets=solution.status < 0 if model.offsets is None else model.offsets,
        noise_weights=weights,
        component=None if solution.components is None else solution.components[side],
    )


def _at_grid_points(posterior: FactorPosterior) -> FactorPosterior:
    """From the posterior of the frequencies. Each point has a like share of all, and so their mean covariance."""
    assert posterior.covariances is not None and posterior.noise_variance is not None
    assert posterior.weight_sums is not None
    precision = posterior.noise_variance[:, None, None] * inverse(posterior.covariances.mean(1)).conj()
    return replace(posterior, covariances=None, weight_sums=0 * posterior.weight_sums, fitted_precision=precision)


def _in_callers_units(posterior: FactorPosterior, other: Tensor, scale: Tensor) -> FactorPosterior:
    """The prior on a new row, where the caller's other factor is the solver's times `other` (B, r, r)."""
    return FactorPosterior(
        precision=other.mH @ posterior.precision @ other,
        other_covariance=other.mH @ posterior.other_covariance @ other,
        linear=(other.mH @ posterior.linear[..., None])[..., 0] * scale[:, 0],
    )


def _phases(left: Tensor) -> Factors:
    """For each side, the (B, 1, r) phases that make the largest entry of each left column positive and keep X."""
    largest = largest_entries(left)
    phase = torch.where(largest == 0, 1, largest).sgn()
    return phase.conj(), phase
