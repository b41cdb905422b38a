"""Alternating least squares, plain and lift-and-project (the paper's section II)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from torchlr.backends.misfit import Accuracy, Meter
from torchlr.core.checks import as_count, as_number
from torchlr.linalg.factors import Factors, column_power, relative_change, vanishing, with_side
from torchlr.linalg.host import peek
from torchlr.model.problem import Problem
from torchlr.solvers.driver import Control, Method, State, iterate, unknown
from torchlr.solvers.solution import Solution
from torchlr.solvers.start import first_iterate
from torchlr.solvers.steps import SIDES, als_update

MAX_ITER = 500


@dataclass(frozen=True, kw_only=True)
class UsesCG(Method):
    """The settings of a method whose updates are solved by CG.

    Attributes:
        cg_tol: CG stops once its preconditioned residual has fallen by this factor from the warm start.
        cg_steps: the most steps in one update. None leaves either to the method.
    """

    cg_tol: float | None = None
    cg_steps: int | None = None

    def __post_init__(self) -> None:
        if self.cg_tol is not None:
            as_number(self.cg_tol, "cg_tol")
        if self.cg_steps is not None:
            as_count(self.cg_steps, "cg_steps")

    def accuracy(self, tol: float, steps: int, meter: Meter | None = None) -> Accuracy:
        """The caller's settings, or else these."""
        return Accuracy(tol if self.cg_tol is None else self.cg_tol, self.cg_steps or steps, meter)


@dataclass(kw_only=True)
class SweepState(State):
    """The state between sweeps.

    Attributes:
        sizes: (B, r) the squared norms of each factor's columns.
        moved: (B,) the last sweep's relative change, whatever `change` says.
    """

    sizes: Factors
    moved: Tensor
    converges_linearly: ClassVar[bool] = True


@dataclass(frozen=True, kw_only=True)
class ALS(UsesCG):
    """Minimise over the right factor, then the left. With a structure, each is then refitted to the projection of X."""

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        problem = problem.conditioned()
        return iterate(self.step, problem, self.start(problem, init), control.for_model(problem.model), MAX_ITER)[0]

    def start(self, problem: Problem, init: Factors | None) -> SweepState:
        (left, right), loss, prior = first_iterate(problem, init)
        sizes = column_power(left), column_power(right)
        left = problem.misfit.passes.arranged(left)
        return SweepState(
            left=left,
            right=problem.misfit.passes.arranged(right),
            loss=loss,
            change=unknown(problem),
            prior=prior,
            sizes=sizes,
            moved=unknown(problem),
        )

    def step(self, problem: Problem, state: SweepState, relaxation: Tensor | None = None) -> SweepState:
        """One sweep. Each half-step goes `relaxation` (B,) times as far as least squares asks.

        The driver keeps `state` in case the sweep breaks down. A single large problem moves it on to each sound
        half-step, so that three factors are held at a time and not four.
        """
        misfit, structure, factors, prior = problem.misfit, problem.structure, state.factors, state.prior
        assert prior is not None
        accuracy = self.accuracy(misfit.sweep_accuracy.tol, misfit.sweep_accuracy.steps, problem.meter)
        if structure is not None:  # each solve starts afresh from the projection, so its errors never die away
            accuracy = self.accuracy(1e-3, 8, problem.meter)
        steps, is_single = {}, structure is None and misfit.fused and len(state.loss) == 1
        moves_on = is_single and peek(state.loss) is not None  # it reads flags, which would stall an accelerator
        project = None if structure is None else partial(structure.project, scale=problem.scale)
        for side in SIDES:
            penalty, prior = prior.penalty(misfit, side, factors[1 - side])
            new, loss = misfit.half_step(side, factors, penalty, accuracy)
            problem.meter.applications += 1
            new = als_update(side, factors, new, project)
            new, steps[side] = misfit.passes.relaxed(factors[side], new, relaxation)
            factors = with_side(factors, side, new)
            if moves_on and not (loss + steps[side].sum()).isfinite():
                return replace(state, loss=loss * torch.nan)
            if moves_on:
                state.left, state.right = factors

        exact = None if structure is None else relative_change(state.factors, factors).double()
        basis, prior = prior.update(misfit, factors, loss)
        if moves_on and not torch.stack(basis).isfinite().all():
            return replace(state, loss=loss * torch.nan)
        factors, sizes = zip(*map(misfit.passes.transformed, factors, basis), strict=True)
        moved, change = misfit.passes.progress(state.sizes, sizes, (steps[0], steps[1]), vanishing(factors))
        if problem.model.learns_prior:  # what the first sweep taught the prior shows only in the second
            change = change.masked_fill(state.moved.isinf() & (change >= 0), torch.inf)
        if exact is not None:  # a projection turns the columns, which then do not stay orthogonal
            moved, change = exact, torch.where(change.isinf(), change, exact)
        if (annealing := prior.is_annealing) is not None:
            change = change.masked_fill(annealing & (change >= 0), torch.inf)
        return SweepState(
            left=factors[0], right=factors[1], loss=loss, change=change, prior=prior, sizes=sizes, moved=moved
        )
