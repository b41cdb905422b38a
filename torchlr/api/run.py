"""One solve, from checked data and the caller's options to a result."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchlr.api import routing
from torchlr.api.carried_prior import carried_over
from torchlr.api.checkpoints import Checkpointer
from torchlr.api.compaction import Compaction
from torchlr.api.modelling import FEATURES, set_up
from torchlr.api.monitor import Bar, Observer, search_view
from torchlr.api.options import Options
from torchlr.api.robust import without_outliers
from torchlr.api.warm_start import init_parts, initial_factors
from torchlr.backends.choose import bind
from torchlr.backends.sampled import SampledMisfit
from torchlr.core.memory import check_memory
from torchlr.core.precision import check_double
from torchlr.core.status import Status
from torchlr.gradients import unrolled
from torchlr.gradients.guards import refuse_forward_mode
from torchlr.gradients.implicit import attach
from torchlr.linalg.factors import Factors
from torchlr.model.problem import Problem
from torchlr.operators.base import Operator
from torchlr.operators.whitened import Whitener
from torchlr.results.connectivity import components
from torchlr.results.diagnosis import Finding, diagnose, status_of, warn_of
from torchlr.results.report import report
from torchlr.results.result import Result
from torchlr.robust.check import overwhelmed, suspected
from torchlr.solvers.driver import Control
from torchlr.solvers.rank import keep_rank
from torchlr.solvers.refinement import is_idle
from torchlr.solvers.solution import Solution
from torchlr.structures import Structure


def run(
    operator: Operator,
    y: Tensor,
    whitener: Whitener | None,
    structure: Structure | None,
    batch: tuple[int, ...],
    options: Options,
    checkpointer: Callable[[Options, Problem, Compaction], Checkpointer] = Checkpointer,
    observing: Callable[..., Observer] = Observer,
) -> Result:
    """Solve for measurements y (B, m) of a prepared operator and structure."""
    given, options = options, options.checked(operator.shape, structure is not None)
    check_double(y.device)
    size = (len(y), sum(operator.shape), 4 * (options.rank or 1))
    check_memory(size, y.dtype, y.device, "the working copy of the factors", "check the shape, or lower the rank")
    bar = Bar(options.progress)
    with bar:
        setup = set_up(operator, y, whitener, structure, batch, options)
    problem, compaction = setup.problem, setup.compaction

    traced = _is_traced(problem)
    gradient = options.gradient if traced or options.gradient != "auto" else None
    plan = routing.plan(problem, options.method, any_rank=options.rank is None, gradient=gradient)
    unrolling = gradient is not None and plan.minimum is None
    if unrolling:
        _check_unrollable(options)
        traced = traced or (torch.is_grad_enabled() and any(part.requires_grad for part in init_parts(options.init)))
    if traced:
        problem = unrolled.recorded(problem) if unrolling else _unrecorded(problem)

    outliers: Tensor | None = None

    def present(fit: Solution, final: bool = False, loss: Tensor | None = None) -> Result:
        result = compaction.result(report(problem, fit, batch, final=final, loss=loss), problem.model.learns_prior)
        return result if outliers is None else replace(result, outliers=outliers.reshape(*batch, outliers.shape[1]))

    def diagnosed(fit: Solution, final: bool = False) -> tuple[Solution, list[Finding]]:
        if final and problem.structure is None and isinstance(problem.misfit, SampledMisfit):
            with torch.no_grad():
                fit = replace(fit, components=components(problem.misfit, fit.ranks))
        findings = diagnose(
            problem,
            fit,
            compaction.expanded,
            [getattr(options, name) is not None for name in FEATURES],
            options.rank is None,
            final and options.tol != 0,
        )
        if final:
            findings.append(
                suspected(problem, fit, compaction.expanded) if outliers is None else overwhelmed(problem, outliers)
            )
        return replace(fit, rank=fit.ranks, status=status_of(fit.status, findings)), findings

    with bar:
        saver = None if options.checkpoint is None else checkpointer(options, setup.as_given(), compaction)
    saved = None if saver is None else saver.resume()
    snapshot = torch.no_grad()(lambda fit: present(diagnosed(fit)[0]))
    observer = observing(snapshot, bar, options.callback, saver)
    control = _resumed(Control(tol=options.tol, max_iter=options.max_iter, monitor=observer), saved)
    if problem.model.linear is None and options.tol != 0:
        control = replace(control, inner_view=search_view(problem))
    with bar:
        init: Factors | None
        if carried := carried_over(saved or options.init, problem, options, compaction):
            problem, init = carried.problem, carried.factors
            plan = (
                replace(plan, rank_search=keep_rank) if plan.rank_search and carried.searched_at is not None else plan
            )
        else:
            with torch.set_grad_enabled(traced and unrolling):
                init = initial_factors(saved or options.init, problem, batch, options, compaction)
        if problem.model.likelihood.rejects:
            problem, init, outliers = without_outliers(problem, plan, init, control, unrolling=unrolling)
        with torch.set_grad_enabled(traced and unrolling):
            solution = _solve(plan, problem, init, control)

    if any(problem.model.grids) and not observer.stopped and is_idle(problem, solution, control):
        plain = replace(given, row_grid=None, col_grid=None, ridge="auto", checkpoint=None)
        return _kept(run(operator, y, whitener, structure, batch, plain), options, saver)
    if observer.last is not None and not solution.history.shape[-1]:  # it was stopped in a search
        solution = solution.after(*observer.last)
    assert control.view is not None
    (solution, findings), loss = diagnosed(control.view(solution), final=True), None
    problem = problem.reweighted(solution.factors, solution.prior)
    if traced and plan.minimum is not None:
        solution, loss = attach(plan.minimum, problem, solution)
    with torch.set_grad_enabled(traced):
        result = present(solution, final=True, loss=loss)
    if carried:
        result = replace(result, _posterior=replace(result._posterior, searched_at=carried.searched_at))
    result = _kept(result, options, saver)
    # With tol=0 the caller asked for exactly max_iter iterations.
    warn_of([finding for finding in findings if options.tol != 0 or finding.flag != Status.MAX_ITER])
    return result


def _kept(result: Result, options: Options, saver: Checkpointer | None) -> Result:
    """The result with its grids noted, once any checkpoint holds it."""
    for name in ("row_grid", "col_grid"):
        if grid := getattr(options, name):
            result.metadata[name] = list(grid)
    if saver is not None:
        saver.save(result)
    return result


def _solve(plan: routing.Plan, problem: Problem, init: Factors | None, control: Control) -> Solution:
    if plan.rank_search is not None:
        return plan.rank_search(plan.method, problem, init, control)
    if torch.is_grad_enabled():
        return unrolled.solve(plan.method, problem, init, control)
    return plan.method.solve(problem, init, control)


def _resumed(control: Control, saved: Result | None) -> Control:
    """The control that counts a checkpoint's iterations as spent."""
    if saved is None:
        return control
    spent = saved.iterations.flatten()
    history = saved.history.reshape(len(spent), saved.history.shape[-1]).double()
    return replace(control, spent=spent, view=lambda fit: fit.after(spent, history))


def _is_traced(problem: Problem) -> bool:
    """Whether autograd follows any of the problem's tensors."""
    tensors = problem.like, problem.ridge, problem.noise_scale, problem.operator.gradient_probe(problem.like)
    refuse_forward_mode(*tensors)
    return torch.is_grad_enabled() and any(part is not None and part.requires_grad for part in tensors)


def _check_unrollable(options: Options) -> None:
    if options.rank is None or options.checkpoint is not None:
        raise ValueError(
            'this solve is differentiated by unrolling, which cannot follow rank="auto" or resume from a checkpoint; '
            "give an integer rank and no checkpoint, or solve under torch.no_grad()"
        )


def _unrecorded(problem: Problem) -> Problem:
    """The problem with the steps of a solve that autograd does not see, which may be compiled."""
    with torch.no_grad():
        misfit = bind(problem.operator, problem.y)
    if "weight_sums" in vars(problem.misfit):
        misfit.weight_sums = problem.misfit.weight_sums
    return replace(problem, misfit=misfit)
