"""The pole fit as a method: search, polish, check, and fall back."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.core.status import Cause, Status
from torchlr.linalg.batches import Tree, merge, select, tree_map
from torchlr.linalg.factors import Factors
from torchlr.model.problem import Problem
from torchlr.series.poles.esprit import factor_poles
from torchlr.series.poles.finish import finish
from torchlr.series.poles.newton import amplitudes, polish
from torchlr.series.poles.observations import Observations, Samples, hankel_of, observe
from torchlr.series.poles.order import Path, at_best_rank, at_rank, order_penalty
from torchlr.series.poles.peaks import Scanner
from torchlr.series.poles.rescue import residual_tests
from torchlr.series.poles.search import GAP_PENALTY, Beam, PoleSet, Search, lies_in_gap, score_of
from torchlr.series.poles.uncertainty import runs_away, variance_inflation
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.rank import everyone, fit_groups, grouped
from torchlr.solvers.solution import Solution

MOST_POLES = 64
"""The search costs O(m r^3): past this rank `method="auto"` takes ADLS, and `rank="auto"` stops."""
# A search takes a hundred small steps, each of which waits for the host's eigenvalues. Up to this many samples in a
# batch, the host does all their arithmetic in about the time that it would take to launch them on an accelerator.
_MOST_ON_HOST = 2**16


@dataclass(frozen=True)
class PoleFit(Method):
    """The maximum-likelihood fit of a Hankel or Toeplitz matrix; if `checked`, with the cures of `solve_checked`."""

    checked: bool

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        if self.checked:
            return solve_checked(problem, init, control)
        data, rank, poles = observe(problem), problem.rank, _poles_of(problem, init)
        chosen = _found(at_rank(_search(problem, data, control), rank), rank) if poles is None else _full(poles)
        return finish(problem, data, _beside(data, chosen), control, rank)


def search_by_poles(method: Method, problem: Problem, init: Factors | None, control: Control) -> Solution:
    """Choose each problem's rank by the pole fit, then fit it with `method` and its own model."""
    if isinstance(method, PoleFit):
        return select_rank(problem, init, control)
    fit = select_rank(problem, init, control.inner(100))
    assert fit.rank is not None
    return fit_groups(method, problem, grouped(everyone(problem), fit.factors, fit.rank), control)


def solve_checked(problem: Problem, init: Factors | None, control: Control) -> Solution:
    """The fit, with a cure for each way in which it can be a poor answer."""
    data, rank = observe(problem), problem.rank
    search = _search(problem, data, control)
    poles = _poles_of(problem, init)
    if poles is not None:
        # A warm start stands if the caller counts its iterations, or if it leaves no mode in the residual.
        warm = None if control.max_iter is not None else search.settle(Beam.of(_beside(search.data, poles)[:, None]))
        if warm is None or not residual_tests(search, warm)[0].any():
            return finish(problem, data, _full(poles), control, rank)
    path = at_rank(search, rank)
    if poles is not None and warm is not None and rank < len(path.fits):
        path.record(warm)
    chosen = _without_runaway_modes(search, _found(path, rank), lambda again: _best_scored(at_rank(again, rank), rank))
    solution = finish(problem, data, _beside(data, chosen), control, rank)
    if control.monitor.stopped or control.max_iter is not None:
        return solution
    return _without_surplus_modes(problem, data, path, solution, control)


def select_rank(problem: Problem, init: Factors | None, control: Control) -> Solution:
    """The fit at the rank that the data support. Every rank is searched afresh, with no `init` and no ridge."""
    data, most = observe(problem), min(*problem.shape, MOST_POLES)
    search = _search(problem, data, control)
    chosen = _without_runaway_modes(search, at_best_rank(search, most), lambda again: at_best_rank(again, most))
    width = max(1, int(chosen.rank.max()))
    return finish(problem, data, _beside(data, replace(chosen, poles=chosen.poles[..., :width])), control, 1)


def _search(problem: Problem, data: Observations, control: Control) -> Search:
    view = None if control.tol == 0 else control.inner_view or control.view  # tol=0 asks for the Newton steps alone

    def snapshot(chosen: PoleSet) -> Solution:
        assert view is not None
        wide = replace(chosen, poles=pad(chosen.poles, (0, max(problem.rank - chosen.poles.shape[-1], 0))))
        fit = finish(problem, data, _beside(data, wide), Control(max_iter=0, view=None), 1)
        assert fit.poles is not None
        return view(fit.after(fit.iterations + 1, data.relative(fit.poles.loss)[:, None]))

    @torch.inference_mode(False)  # the callback is the caller's code
    def show(chosen: PoleSet, loss: Tensor) -> None:
        control.monitor(data.relative(loss), lambda: snapshot(tree_map(Tensor.clone, chosen)))

    is_small = isinstance(data, Samples) and data.y.numel() <= _MOST_ON_HOST
    searched = replace(tree_map(lambda part: part.cpu(), data)) if is_small else data  # `replace` drops what was cached
    return Search(data=searched, scanner=Scanner.of(searched), control=control, show=view and show)


def _beside(data: Observations, tree: Tree) -> Tree:
    """Tensors on the device of `data`."""
    return tree_map(lambda part: part.to(data.y.device), tree)


def _full(poles: Tensor) -> PoleSet:
    return PoleSet(poles=poles, rank=torch.full((len(poles),), poles.shape[-1], device=poles.device))


def _found(path: Path, rank: int) -> PoleSet:
    exact, lowest = path.exact()
    return path.at(torch.where(exact, lowest, len(path.fits) - 1), rank)


def _best_scored(path: Path, rank: int) -> PoleSet:
    """With gaps penalised, the search may find nothing steady at the top: the highest rank at which it did."""
    return path.at(path.scores().argmin(1), rank)


def _poles_of(problem: Problem, factors: Factors | None) -> Tensor | None:
    """The poles of a start; None where no factor is longer than the rank."""
    return None if factors is None else factor_poles(factors, hankel_of(problem))


def _without_runaway_modes(search: Search, chosen: PoleSet, find: Callable[[Search], PoleSet]) -> PoleSet:
    """Where the fit runs away in a gap, as through an outlier at its edge, search again with a penalty."""
    runaway = torch.zeros_like(chosen.rank, dtype=torch.bool)
    for rank in filter(None, chosen.rank.unique().tolist()):
        index = (chosen.rank == rank).nonzero()[:, 0]
        data = search.data.select(index)
        in_gap = lies_in_gap(variance_inflation(data, amplitudes(data, chosen.poles[index, :, :rank])), rank).nonzero()[
            :, 0
        ]
        if len(in_gap):  # the last steps gain almost nothing, yet it is in them that a mode runs off
            index, data = index[in_gap], data.select(in_gap)
            runaway[index] = runs_away(
                data, polish(data, chosen.poles[index, :, :rank], replace(search.control.inner(40), view=None))[1]
            )
    index = runaway.nonzero()[:, 0]
    return merge(chosen, index, find(replace(search.select(index), penalise_gaps=True))) if len(index) else chosen


def _without_surplus_modes(
    problem: Problem, data: Observations, path: Path, solution: Solution, control: Control
) -> Solution:
    """Where modes that only fit noise are far larger in the gaps than on the data, or ran away, do without them."""
    searched, rank, poles = path.search.data, problem.rank, solution.poles
    assert poles is not None
    status, ranks, loss, inflation = _beside(searched, (solution.status, solution.rank, poles.loss, poles.inflation))
    runaway = (status & (Cause.RUNAWAY | Cause.ALIASED) != 0) & lies_in_gap(inflation, rank)
    inflations = torch.cat([fit.inflation for fit in path.fits[:rank]], 1)
    criteria = torch.stack(path.criteria[:rank], 1).masked_fill(
        runaway[:, None] & lies_in_gap(inflations, rank), torch.inf
    )
    their_criterion, lower = criteria.min(1)
    their_inflation = inflations.gather(1, lower[:, None])[:, 0]
    criterion = score_of(searched, loss + GAP_PENALTY * runaway, inflation) + order_penalty(searched, rank)
    surplus = (inflation > 2 * their_inflation + 4 * rank) | (status & Status.MAX_ITER != 0)
    surplus &= (criterion > their_criterion) & (ranks == rank) & ~path.exact()[0]
    if not len(index := surplus.nonzero()[:, 0]):
        return solution
    index, chosen = _beside(data, (index, select(path.at(lower, rank), index)))
    onward = replace(control.following(solution, index), spent=None)
    part = finish(problem.select(index), data.select(index), chosen, onward, rank)
    return solution.merged(index, part.after(solution.iterations[index], solution.history[index]))
