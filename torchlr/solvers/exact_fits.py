"""The rank of data without noise, which leave no noise edge to judge a column by."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlr.linalg.batches import select
from torchlr.linalg.decompositions import eigh
from torchlr.linalg.factors import Factors, diagonal, double, gram, identity, ratio, with_side
from torchlr.model.offsets import OFFSETS
from torchlr.model.problem import Problem
from torchlr.solvers.doubt import AMPLE
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.groups import Group, everyone, grouped, part_of
from torchlr.solvers.solution import Solution

_NARROW = 32  # columns of a table; in a wider one hardly a row is complete
_AS_EXACT = 3.0  # nats a measurement; two exact fits differ by so much through where their iterations stopped


def reconsidered(method: Method, problem: Problem, fit: Solution, groups: list[Group], control: Control) -> list[Group]:
    """The `groups` that were cut from a fit of the whole batch, or exact fits that have a lower objective.

    Measurements that repeat each other make the noise seem to vanish early, and spare columns then stay in. Conversely,
    in a small table the prior switches off the columns that an exact relation between its variables needs.
    """
    is_exact, found = control.monitor.agreed(problem.is_exact(fit.history[:, -1])), []
    for group in groups:
        for exact in is_exact[group.index].unique().tolist():
            part = select(group, (is_exact[group.index] == exact).nonzero()[:, 0])
            found += (_narrowed if exact else _with_relations)(method, problem, part, control)
    return found


def _narrowed(method: Method, problem: Problem, group: Group, control: Control) -> list[Group]:
    """Without the weakest columns, for as long as the fit stays exact."""
    part, width = part_of(problem, group.index), group.factors[0].shape[-1]
    is_ample = (part.misfit.count > AMPLE * part.degrees_of_freedom(width)).all()
    if width <= 1 + OFFSETS * part.model.has_offsets or is_ample:
        return [group]
    start = group.factors[0][..., :-1], group.factors[1][..., :-1]
    kept, won = _contest(method, part, group, start, control, _AS_EXACT)
    return kept + [narrower for each in won for narrower in _narrowed(method, problem, each, control)]


def _with_relations(method: Method, problem: Problem, group: Group, control: Control) -> list[Group]:
    """From the span of a table's complete rows, where they meet a linear relation, as parts do with their total."""
    part, side = part_of(problem, group.index), int(problem.shape[1] > problem.shape[0])
    misfit, variables = part.misfit, min(problem.shape)
    if variables > _NARROW or not part.model.has_offsets or (entries := misfit.entries_per_row(side)) is None:
        return [group]
    complete = (entries == variables)[..., None]
    count = complete.sum(1, keepdim=True)
    eye = identity(misfit.like.new_empty(variables)).expand(len(entries), -1, -1)
    table = misfit.residual(None)(side, eye)
    mean = ratio((table * complete).sum(1, keepdim=True), count)
    scatter = gram(double(table - mean) * complete)
    squares, directions = eigh(scatter)
    least = torch.finfo(table.dtype).eps * variables * squares[:, -1:]
    ranks, varying = (squares > least).sum(1), (diagonal(scatter) > least).sum(1)
    ranks = control.monitor.agreed(torch.where((ranks < varying) & (ranks < count.flatten() - 1), ranks, -1))
    if (ranks < 0).all():
        return [group]

    found = [select(group, (ranks < 0).nonzero()[:, 0])] if (ranks < 0).any() else []
    span = directions.flip(-1).conj().to(table.dtype)
    for each in grouped(everyone(part), (span, mean.mT.expand_as(span)), ranks):
        chosen, (loadings, centres) = part_of(part, each.index), each.factors
        start = _fitted_rows(chosen, side, loadings, centres[..., :1])
        kept, won = _contest(method, chosen, select(group, each.index), start, control, 0)
        found += kept + won
    return found


def _fitted_rows(problem: Problem, side: int, loadings: Tensor, centres: Tensor) -> Factors:
    """Factors with offsets, whose rows on `side` are fitted to these `loadings` and `centres` of the other side."""
    misfit, ones = problem.misfit, problem.like.new_ones(len(centres), problem.shape[side], 1)
    rest = misfit.rebound(misfit.operator, misfit.error(with_side((centres, centres), side, ones)))
    scores = ones.new_zeros(*ones.shape[:2], loadings.shape[-1])
    rounding = torch.full_like(problem.scale[:, None, None], torch.finfo(scores.dtype).eps)
    scores = rest.ridge_fit(side, with_side((loadings, loadings), side, scores), rounding)
    order = -1 if side else 1
    long = torch.cat([*[0 * ones, ones][::order], scores], -1)
    short = torch.cat([*[torch.ones_like(centres), centres][::order], loadings], -1)
    return with_side((short, short), side, long)


def _contest(
    method: Method, problem: Problem, group: Group, start: Factors, control: Control, allowance: float
) -> tuple[list[Group], list[Group]]:
    """The part of the `group` that keeps its fit, and the part for which a fit from `start` is exact and as good."""
    problem = replace(problem, rank=start[0].shape[-1])
    fit = method.solve(problem, start, control)
    if not fit.history.shape[-1] or not (wins := problem.is_exact(fit.history[:, -1])).any():
        return [group], []
    former = replace(part_of(problem, everyone(problem), group.state), rank=group.width)
    started = former.start_prior(group.factors, problem.misfit.loss(group.factors), symmetric=problem.model.symmetric)
    limit = former.objective(*started) + allowance * problem.misfit.count
    wins = control.monitor.agreed(wins & (problem.objective(fit.factors, fit.prior) < limit))
    new = Group(group.index, fit.factors, fit.prior if group.state else None)
    kept, won = (
        [select(each, flags.nonzero()[:, 0])] if flags.any() else [] for each, flags in ((group, ~wins), (new, wins))
    )
    return kept, won
