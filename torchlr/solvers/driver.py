"""The one loop that every method runs in: stopping, history, callbacks and the batch."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchlr.backends.misfit import Meter
from torchlr.core.status import Status
from torchlr.linalg.batches import Tree, choose, merge, select
from torchlr.linalg.factors import Factors
from torchlr.linalg.host import Watch, is_launch_bound
from torchlr.model.model import Model
from torchlr.model.priors.base import PriorState
from torchlr.model.problem import Problem
from torchlr.solvers.solution import Solution

_RESIDUAL_TOL = 1e-4  # of the residual: such steps are lost in the estimate's own error
_SINGLE_RESIDUAL_TOL = 1e-3  # for all the steps still to come; a single-precision gradient is no closer
_STEEPEST = 2  # a step is not trusted to be more than twice all that follow it
_PRECISION_FLOOR = {torch.float32: 2e-6, torch.float64: 1e-11}  # changes that rounding lets a sweep get below


@dataclass(kw_only=True)
class State:
    """What every method carries from step to step. Methods add fields; each tensor leads with the batch.

    Attributes:
        loss: (B,) ||y - A(X)||^2, as last seen.
        change: (B,) the relative change of X in the last step; infinite while that says nothing of convergence.
    """

    left: Tensor
    right: Tensor
    loss: Tensor
    change: Tensor
    prior: PriorState | None
    converges_linearly: ClassVar[bool] = False
    """Whether the ratio of two changes foretells the next."""

    @property
    def factors(self) -> Factors:
        return self.left, self.right


def unknown(problem: Problem) -> Tensor:
    """The `change` of a state that has taken no step."""
    return torch.full_like(problem.misfit.count, torch.inf)


class Monitor:
    """Sees each iteration. This one does nothing; the API's shows progress and calls the user back."""

    stopped = False

    def __call__(self, residual: Tensor, snapshot: Callable[[], Solution] | None) -> None:
        """`snapshot` builds the present fit, and is None where there is none. Set `stopped` to end the solve."""

    def agreed(self, tree: Tree) -> Tree:
        """The state as every process is to see it. Processes that share a solve may differ in their rounding."""
        return tree


@dataclass(frozen=True)
class Budget:
    """The runs that share a budget end once its `meter` has reached the `limit`."""

    meter: Meter
    limit: float

    @property
    def is_spent(self) -> bool:
        return self.meter.applications >= self.limit


@dataclass(frozen=True, kw_only=True)
class Control:
    """The caller's limits.

    A problem has converged when its relative change is at most `tol`. With `tol=None` that is a precision floor, or
    `residual_tol` times the relative residual if that is larger: steps far below the noise change nothing that matters.
    """

    tol: float | None = None
    max_iter: int | None = None
    monitor: Monitor = field(default_factory=Monitor)
    residual_tol: float = _RESIDUAL_TOL
    view: Callable[[Solution], Solution] | None = lambda solution: solution
    """Turns a run's solution into that of the whole solve; None for a run that the caller does not see."""
    spent: Tensor | None = None
    """(B,) iterations that earlier runs took from `max_iter`."""
    inner_view: Callable[[Solution], Solution] | None = None
    """The `view` of the `inner` runs."""
    budget: Budget | None = None

    @property
    def is_over(self) -> bool:
        """Whether the caller has asked to stop, or the budget is spent."""
        return self.monitor.stopped or (self.budget is not None and self.budget.is_spent)

    def inner(self, max_iter: int, tol: float | None = None, residual_tol: float = _RESIDUAL_TOL) -> "Control":
        """For a run that is part of a start or a search. It is not counted, but is no longer than the caller's."""
        max_iter = max_iter if self.max_iter is None else min(max_iter, max(self.max_iter, 1))
        return replace(self, tol=tol, max_iter=max_iter, residual_tol=residual_tol, view=self.inner_view, spent=None)

    def limited(self, meter: Meter, applications: float) -> "Control":
        """With at most so many more applications of the operator."""
        limit = meter.applications + applications
        return replace(self, budget=Budget(meter, limit if self.budget is None else min(limit, self.budget.limit)))

    def has_time(self, fit: Solution) -> Tensor:
        """(B,): whether `max_iter` leaves any iterations after those of this run."""
        used = fit.iterations if self.spent is None else fit.iterations + self.spent
        return used >= 0 if self.max_iter is None else used < self.max_iter

    def for_model(self, model: Model) -> "Control":
        """Looser where the prior is learned: it goes on drifting long after the fit has settled."""
        return replace(self, residual_tol=max(self.residual_tol, model.prior.drift)) if model.learns_prior else self

    def following(self, earlier: Solution, index: Tensor) -> "Control":
        """For a run that goes on with the problems at `index` of an earlier one. `view` then joins the two."""
        before, outer = select(earlier, index), self.view

        def view(part: Solution) -> Solution:
            assert outer is not None
            return outer(earlier.merged(index, part.after(before.iterations, before.history)))

        spent = before.iterations if self.spent is None else before.iterations + self.spent[index]
        return replace(self, view=outer and view, spent=spent)

    def threshold(self, residual: Tensor, dtype: torch.dtype) -> Tensor:
        """The change at which a problem with this relative residual has converged."""
        if self.tol is not None:
            return torch.full_like(residual, self.tol)
        return (self.residual_tol * residual).clamp(min=_PRECISION_FLOOR[dtype.to_real()])


class Method(ABC):
    """A solver's settings."""

    @abstractmethod
    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        """Fit the batch, from `init` or from the method's own start."""


class Batch(Protocol):
    """What the loop needs of a batch of problems: see `Problem`."""

    def relative(self, loss: Tensor) -> Tensor: ...
    def select(self, index: Tensor) -> Self: ...
    def reweighted(self, factors: Factors, prior: PriorState | None) -> Self: ...


S = TypeVar("S", bound=State)
P = TypeVar("P", bound=Batch)


@dataclass(kw_only=True)
class _Run:
    state: State
    status: Tensor
    iterations: Tensor
    allowed: Tensor
    active: Tensor
    residual: Tensor


def iterate(
    step: Callable[[P, S], S],
    problem: P,
    state: S,
    control: Control,
    max_iter: int,
    give_up: Callable[[S], Tensor] | None = None,
) -> tuple[Solution, S]:
    """Repeat `step` until each problem has converged, failed or used up its iterations or the budget.

    `max_iter` is the default. A finished problem is frozen, and dropped from the work once half of the batch has
    finished. Where `give_up` holds, a problem ends early with the status MAX_ITER, for another method to take over.
    """
    state = control.monitor.agreed(state)
    spent = None if control.max_iter is None else control.spent
    max_iter = max_iter if control.max_iter is None else control.max_iter
    zeros = torch.zeros_like(state.loss, dtype=torch.int64)
    allowed = max_iter - (zeros if spent is None else spent)
    run = _Run(
        state=state,
        status=zeros + int(Status.MAX_ITER),
        iterations=zeros,
        allowed=allowed,
        active=allowed > 0,
        residual=problem.relative(state.loss),
    )
    del state  # the start's factors may be large
    whole: _Run | None = None
    index: Tensor | None = None
    history: list[Tensor] = []
    waits = is_launch_bound(run.state.left)  # a step too many would then cost far more
    watch = Watch(waits)

    def gathered() -> _Run:
        return run if whole is None or index is None else merge(whole, index, run)

    def solution(final: _Run) -> Solution:
        past = torch.stack(history, -1) if history else final.residual.new_zeros(len(final.residual), 0)
        return Solution(
            left=final.state.left,
            right=final.state.right,
            status=final.status,
            iterations=final.iterations,
            history=past.detach(),
            prior=final.state.prior,
        )

    is_spent = spent is not None and not bool(run.active.any())
    for _ in range(0 if control.is_over or is_spent else max_iter):
        problem = problem.reweighted(run.state.factors, run.state.prior)
        run = _advance(run, step(problem, run.state), problem, control, give_up)  # type: ignore[arg-type]
        run = control.monitor.agreed(run)
        history.append(run.residual if index is None else (history[-1].index_copy(0, index, run.residual)))
        view = control.view
        control.monitor(history[-1], view and (lambda view=view: view(solution(gathered()))))  # type: ignore[misc]
        active = watch(run.active)
        if control.is_over or (active is not None and not active.any()):
            break
        if active is not None and 2 * active.sum() <= len(active):
            keep = torch.from_numpy(np.flatnonzero(active)).to(zeros.device, non_blocking=True)
            whole, index = gathered(), keep if index is None else index[keep]
            run, problem, watch = select(run, keep), problem.select(keep), Watch(waits)

    final = gathered()
    if control.monitor.stopped:
        final.status = torch.where(final.active, int(Status.STOPPED), final.status)
    return solution(final), final.state  # type: ignore[return-value]


def _advance(run: _Run, new: State, problem: Batch, control: Control, give_up: Callable | None) -> _Run:
    """Accept the step of each active problem unless it broke down, and decide who goes on."""
    loss = new.loss.detach()
    accepted = run.active & (loss < torch.inf) & (new.change == new.change)  # neither is NaN
    residual = torch.where(accepted, problem.relative(loss), run.residual)
    status = run.status.masked_fill(run.active ^ accepted, int(Status.DIVERGED))
    iterations = run.iterations + accepted
    active = accepted & (iterations < run.allowed)
    if control.tol != 0:
        # A change this small that has stopped falling is rounding noise, whatever the tolerance.
        rounding = (new.change <= 1e3 * torch.finfo(new.left.dtype).eps) & (new.change >= run.state.change)
        threshold = control.threshold(residual, new.left.dtype)
        if control.tol is None and new.converges_linearly and new.left.dtype.to_real() == torch.float32:
            # Steps that fall by a steady ratio add up to change^2 / (last change - change) from here on.
            fall = (run.state.change / new.change - 1).nan_to_num(0, 0).clamp(max=_STEEPEST)
            threshold = torch.maximum(threshold, _SINGLE_RESIDUAL_TOL * residual * fall)
        converged = accepted & ((new.change <= threshold) | rounding)
        status, active = status.masked_fill(converged, int(Status.CONVERGED)), active & ~converged
    if give_up is not None:
        active = active & ~give_up(new)
    state = choose(accepted, new, run.state)
    return replace(run, state=state, status=status, iterations=iterations, active=active, residual=residual)
