"""rank="auto": fit too many columns under a learned prior, and keep those that lower the expected error."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.linalg.batches import select
from torchlr.linalg.factors import Factors, ratio
from torchlr.linalg.host import peek
from torchlr.model.noise_edge import noise_share
from torchlr.model.offsets import OFFSETS
from torchlr.model.pattern import is_uneven
from torchlr.model.priors.base import Prior, PriorState
from torchlr.model.priors.learned import LearnedPrior
from torchlr.model.problem import Problem, principal_axes
from torchlr.solvers.als import SweepState
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.exact_fits import reconsidered
from torchlr.solvers.gauss_newton import GaussNewton
from torchlr.solvers.groups import Group, everyone, fit_groups, grouped, part_of
from torchlr.solvers.refinement import refined
from torchlr.solvers.solution import Solution
from torchlr.solvers.start import widened
from torchlr.solvers.sweeps import RelaxedSweeps

_FIRST_COLUMNS, _WIDEST = 8, 256
_REFINED_WIDTH = 16  # a prior's second stage finds use for columns that are too weak for its first
_TABLE_WIDTH = 32  # a table starts wide: with too few columns, its noise levels would hide the ones that it lacks
_WIDE_FROM = 0.25  # the share of its entries from which it starts that wide; a sparser one starts in proportion
_SWEEPS = 100  # at one width
_RESIDUAL_TOL = 0.04  # smaller steps only trade the weakest columns for noise, which hardly moves a prediction
_WARM_RESIDUAL_TOL = 0.1  # from a fit of nearly the same data, only the weakest column still has far to go
_FIRST_SWEEPS, _DEAD_SHARE, _SPARE = 3, 3e-3, 2  # then a table keeps the columns above this share, and so many more
# After a column this many times as strong as one that noise can make, the weaker ones are noise. Uneven sampling or
# noise lets weaker ones be real where they are best measured, as may any operator: that also takes the second factor.
_GAP, _DROP = 2.0, 20.0
_LARGE, _LEVELLED_OFF = 2**19, 0.9  # measurements; and the share of the loss that a sweep leaves
_EVIDENCE = 5.0  # standard deviations of a chi-square variable
_LEAST_SHARE = 1e-3  # of the noise's power; in a spectrum that falls slowly, weaker columns than noise's still predict
_MOST, _PROMISING_SHARE = 0.75, 3e-3  # more columns are tried if over so many of them have this share


def search_by_sweeps(method: Method, problem: Problem, init: Factors | None, control: Control) -> Solution:
    """Choose each problem's rank as if it had no structure, then fit it with `method` and its own model."""
    predicts = problem.structure is None and problem.model.learns_prior
    plain = problem if predicts else problem.with_model(prior=LearnedPrior(), structure=None)
    kinds, groups = _is_table(problem) + (0 if problem.model.offsets is None else 2 * problem.model.offsets), []
    for kind in kinds.unique().tolist():
        index = (kinds == kind).nonzero()[:, 0]
        start = Group(index, None if init is None else select(init, index))  # type: ignore[arg-type]
        groups += _search(
            RelaxedSweeps(until=_too_narrow), part_of(plain, index, plain.model.prior.earlier), start, control, predicts
        )
    return _fit_at_ranks(method, problem, groups, control, predicts)


def keep_rank(method: Method, problem: Problem, init: Factors | None, control: Control) -> Solution:
    """`search_by_sweeps`, for one fit that goes on from a fit whose search still holds.

    It drops the columns that have died. A regression on features needs a few sweeps to settle anyway, and lets weak
    columns pay, so with one it tries a further column.
    """
    state, extra = problem.model.prior.earlier, OFFSETS * problem.model.has_offsets
    assert init is not None and state is not None
    strengths = _strengths(state, problem.misfit)
    kept = max(int(_verdict(strengths, problem.misfit, state, True)[0]), 1) + extra
    init = init[0][..., :kept], init[1][..., :kept]
    if kept < min(*problem.shape, _WIDEST) and problem.model.prior.has_features:
        init = widened(replace(problem, rank=kept + 1), init)
    control = replace(control, residual_tol=_WARM_RESIDUAL_TOL)
    return _fit_at_ranks(method, problem, [Group(everyone(problem), init, state)], control, True)


def _fit_at_ranks(method: Method, problem: Problem, groups: list[Group], control: Control, predicts: bool) -> Solution:
    if predicts:
        groups = refined(problem, groups, _REFINED_WIDTH)
        control = replace(control, residual_tol=max(control.residual_tol, _RESIDUAL_TOL))
    if not (predicts and problem.model.has_offsets) or problem.model.needs_offsets:
        return fit_groups(method, problem, groups, control)
    order, outer = torch.cat([group.index for group in groups]).argsort(), control.view
    ranks = torch.cat([_rank_of_x(part_of(problem, group.index), group) for group in groups])[order]
    control = replace(control, view=outer and (lambda fit: outer(replace(fit, rank_of_x=ranks))))
    return replace(fit_groups(method, problem, groups, control), rank_of_x=ranks)


def search_by_newton(method: Method, problem: Problem, init: Factors | None, control: Control) -> Solution:
    """The same under a structure that Gauss-Newton steps keep to."""
    learned, start = problem.with_model(prior=LearnedPrior()), Group(everyone(problem), init)  # type: ignore[arg-type]
    return fit_groups(method, problem, _search(GaussNewton(), learned, start, control, False), control)


def _is_table(problem: Problem) -> Tensor:
    """(B,): one where the rows or columns were standardised."""
    if problem.standardisation is None:
        return torch.zeros_like(problem.scale, dtype=torch.int64)
    return torch.logical_or(*problem.standardisation.has_units).long()


def _next_columns(problem: Problem, prior: Prior, columns: int, extra: int) -> int:
    """How many columns to try after so many, besides the `extra` ones for offsets."""
    if columns >= _FIRST_COLUMNS:
        width = 3 * (columns + extra) // 2
        # A matrix for each row costs the cube of the width; without, the kernels are fastest at a power of two.
        return (width if prior.keeps_row_covariances(problem.misfit, width) else 1 << (width - 1).bit_length()) - extra
    if problem.model.symmetric:  # its Gauss-Newton steps are slow with many columns to spare
        return max(2 * columns, 2)
    if not _is_table(problem).any():
        return _FIRST_COLUMNS
    share = float(problem.misfit.count.max()) / math.prod(problem.shape)
    return max(round(_TABLE_WIDTH * min(share / _WIDE_FROM, 1)) - extra, _FIRST_COLUMNS)


def _search(method: Method, problem: Problem, start: Group, control: Control, predicts: bool) -> list[Group]:
    """Widen the fit for as long as more columns promise to help. Unless it `predicts`, only clear columns count."""
    extra, prior = OFFSETS * problem.model.has_offsets, problem.model.prior
    widest = min(min(problem.shape) - bool(extra), _WIDEST - extra)
    have = 0 if start.factors is None else start.factors[0].shape[-1] - extra
    columns = max(have, min(widest, _next_columns(problem, prior, have, extra)))
    problem = replace(problem.with_model(prior=prior.continuing(prior.earlier, searching=True)), rank=columns + extra)
    if have or not _is_table(problem).any():
        return _judged(method, problem, start, control, predicts, columns < widest)
    # Most of a table's spare columns die at once, and the sweeps cost less without them.
    fit = method.solve(problem, None, control.inner(_FIRST_SWEEPS))
    alive = (_shares(_strengths(fit.prior, problem.misfit), problem.misfit) > _DEAD_SHARE).sum(1).clamp(min=1)
    groups = []
    for group in grouped(everyone(problem), fit.factors, (alive + _SPARE).clamp(max=columns) + extra, fit.prior):
        part = replace(part_of(problem, group.index, group.state), rank=group.width)
        groups += _judged(
            method, part, replace(group, index=start.index[group.index]), control, predicts, columns < widest
        )
    return groups


def _judged(
    method: Method, problem: Problem, start: Group, control: Control, predicts: bool, may_widen: bool
) -> list[Group]:
    """Fit at the problem's width, and keep what survives or search on."""
    extra = OFFSETS * problem.model.has_offsets
    inner = control.inner(_SWEEPS, residual_tol=_RESIDUAL_TOL)
    fit = method.solve(problem, start.taken(), inner)
    assert fit.prior is not None
    strengths = _strengths(fit.prior, problem.misfit)
    kept, wider = _verdict(strengths, problem.misfit, fit.prior, predicts)
    if _is_table(problem).any():  # its sweeps cost the most, and new columns live only beside clear ones
        wider &= (strengths > 1).all(1)
    wider &= (problem.misfit.count > problem.degrees_of_freedom(problem.rank - extra)) & (
        may_widen and not control.monitor.stopped
    )
    widths = torch.where(wider, -1, kept.clamp(min=1) + extra)
    groups = grouped(everyone(problem), fit.factors, widths, fit.prior if predicts else None)
    if fit.history.shape[-1] and problem.misfit.count.max() < _LARGE:
        groups = reconsidered(method, problem, fit, groups, inner)
    groups = [replace(group, index=start.index[group.index]) for group in groups]
    if len(index := wider.nonzero()[:, 0]):
        onward = Group(start.index, fit.factors, fit.prior)
        onward = onward if len(index) == len(wider) else select(onward, index)
        del fit
        groups += _search(method, part_of(problem, index, onward.state), onward, control, predicts)
    return groups


def _too_narrow(problem: Problem, old: SweepState, new: SweepState) -> Tensor:
    """(B,): whether a large fit has levelled off with every column well clear of the noise, and so will be widened.

    More sweeps would only trade its columns for the ones that it lacks, and take those for uneven noise.
    """
    large = (problem.misfit.count >= _LARGE) & (problem.misfit.count > 2 * problem.degrees_of_freedom())
    if (seen := peek(large)) is not None and not seen.any():
        return large
    clear = (_strengths(new.prior, problem.misfit) > _GAP).all(1)
    return large & clear & (new.loss > _LEVELLED_OFF * old.loss) & (_is_table(problem) == 0)


def _strengths(state: PriorState | None, misfit: Misfit) -> Tensor:
    strengths = None if state is None else state.column_strengths(misfit)
    assert strengths is not None
    return strengths


def _shares(strengths: Tensor, misfit: Misfit) -> Tensor:
    """What each column explains, over the noise's power."""
    return strengths * ratio(noise_share(misfit), misfit.count)[:, None]


def _has_gap(strengths: Tensor, misfit: Misfit, state: PriorState) -> Tensor:
    """(B,): whether the columns that stand clear of the noise all stand far clear of it."""
    clear = strengths > 1
    weakest, following = strengths.where(clear, torch.inf).amin(1), strengths.where(~clear, 0).amax(1)
    uneven = is_uneven(misfit) | state.levels_differ | (not misfit.splits_by_row)
    return clear.any(1) & (weakest > (_DROP * following * uneven).clamp(min=_GAP))


def _verdict(strengths: Tensor, misfit: Misfit, state: PriorState, predicts: bool) -> tuple[Tensor, Tensor]:
    """How many of the leading columns to keep, and whether to try more: (B,) each."""
    columns, clear = strengths.shape[1], strengths > 1
    shares = _shares(strengths, misfit)
    promising = (clear | (shares > _PROMISING_SHARE)).sum(1) > _MOST * columns
    strict = _has_gap(strengths, misfit, state) | (not predicts)
    kept = torch.where(strict, clear.sum(1), (clear | (shares > _LEAST_SHARE)).sum(1))
    return kept, torch.where(strict, kept == columns, promising)


def _rank_of_x(problem: Problem, group: Group) -> Tensor:
    """Offsets take no columns of their own where the others span them, up to the noise."""
    width, state = torch.full_like(group.index, group.width), group.state
    if not problem.model.has_offsets or state is None:
        return width
    problem = problem.reweighted(group.factors, state)
    misfit, eps, sizes = problem.misfit, torch.finfo(problem.scale.dtype).eps, principal_axes(problem, group.factors)[1]
    strengths, deviation = _strengths(state, misfit), state.deviation
    assert deviation is not None
    has_gap = _has_gap(strengths, misfit, state)
    chance = (_LEAST_SHARE * misfit.count).clamp(min=1 + _EVIDENCE * 2**0.5)  # what the sample mean adds
    edge = torch.where(has_gap, noise_share(misfit), chance) * deviation.square()
    edge = (edge + eps * misfit.total_power)[:, None] + (4 * eps) ** 2 * sizes[:, :1]
    rank = (sizes > edge).sum(1).clamp((strengths > 1).sum(1).clamp(min=1), width)
    # Without a gap a table's weak columns are real, and which of them the offsets span would depend on its units.
    whole = rank.maximum(width.clamp(max=min(problem.shape) - 1))
    return torch.where((_is_table(problem) > 0) & ~has_gap, whole, rank)
