"""Alternating direction least squares (the paper's Algorithm 2)."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchlr.core.checks import as_number
from torchlr.linalg.factors import (
    Factors,
    column_power,
    diagonal,
    gaussian,
    ratio,
    rebased,
    relative_change,
    squared_norm,
)
from torchlr.model.problem import Problem
from torchlr.solvers.als import UsesCG
from torchlr.solvers.driver import Control, State, iterate, unknown
from torchlr.solvers.solution import Solution
from torchlr.solvers.start import first_iterate
from torchlr.solvers.steps import Projector, ProximalFit, Split, adls_step

FIRST_MU, MU_GROWTH = 2.0, 1.5  # a large mu slows the descent, so it starts here and rises by this factor
MU_SQUARED = 20  # for each direction outside the structure to one within: see `_derived_mu`
_RAISE_BELOW = 0.02  # of the residual: steps this small have nearly minimised the objective at the present mu


@dataclass(kw_only=True)
class _State(State):
    """`left` and `right` are the paper's S and Z; `fitted` is (L, R) and `dual` is (T, U).

    `mu` (B,) rises towards `goal`. `level` (B,) is the start's mean eigenvalue of S^H S.
    """

    fitted: Factors
    dual: Factors
    mu: Tensor
    goal: Tensor
    level: Tensor


@dataclass(frozen=True, kw_only=True)
class ADLS(UsesCG):
    """ADMM on each factor, between a copy that fits y and a copy that fits the projection of X.

    The weights are relative to g, the mean eigenvalue of A^H A, so they do not depend on the scale of A or y.

    Attributes:
        mu: the weight of the structure, in units of g. None derives it from the degrees of freedom.
        lam: the paper's lambda, in units of g times the mean eigenvalue of S^H S at the start. None gives each
            column its own, in step with its singular value and with mu.
        dual_step: the paper's lambda'.
    """

    mu: float | None = None
    lam: float | None = None
    dual_step: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mu is not None:
            as_number(self.mu, "mu")
        if self.lam is not None:
            as_number(self.lam, "lam", positive=True)
        as_number(self.dual_step, "dual_step")

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        problem = problem.conditioned()
        factors, loss, prior = first_iterate(problem, init)
        goal = _derived_mu(problem, factors) if self.mu is None else torch.full_like(problem.gain, self.mu)
        mu = goal.clamp(max=FIRST_MU) if self.mu is None else goal
        dual = torch.zeros_like(factors[0]), torch.zeros_like(factors[1])
        level = column_power(factors[0]).mean(-1)
        state = _State(
            left=factors[0],
            right=factors[1],
            loss=loss,
            change=unknown(problem),
            prior=prior,
            fitted=factors,
            dual=dual,
            mu=mu,
            goal=goal,
            level=level,
        )
        return iterate(self.step, problem, state, control, 1000)[0]

    def step(self, problem: Problem, state: _State) -> _State:
        misfit, gain, prior, loss = problem.misfit, problem.gain[:, None, None], state.prior, state.loss

        def fit(side: int, factors: Factors, weight: Tensor, centre: Tensor) -> Tensor:
            nonlocal prior, loss
            assert prior is not None
            penalty, prior = prior.penalty(misfit, side, factors[1 - side])
            new, loss = misfit.half_step(side, factors, penalty.plus(weight, centre), self.accuracy(0.1, 4))
            return new

        project = None if problem.structure is None else partial(problem.structure.project, scale=problem.scale)
        split = Split(state.factors, state.fitted, state.dual)
        factors, fitted, dual = self.sweep(split, fit, project, gain, state.mu, state.level)
        assert prior is not None

        # The dual and the primal residual, both as changes of X.
        change = torch.maximum(relative_change(state.factors, factors), relative_change(fitted, factors)).double()
        # A large mu slows the descent, so it is raised only once the steps are small beside the residual.
        residual = problem.relative(loss)
        rising = (change < _RAISE_BELOW * residual) & (state.mu < state.goal)
        new_mu = torch.where(rising, torch.minimum(MU_GROWTH * state.mu, state.goal), state.mu)
        if self.lam is None or problem.ridge is None:
            basis, prior = prior.update(misfit, factors, loss)
            factors, fitted, dual = (rebased(pair, basis) for pair in (factors, fitted, dual))
        change = torch.where(rising, torch.inf, change)
        return replace(
            state,
            left=factors[0],
            right=factors[1],
            loss=loss,
            change=change,
            prior=prior,
            fitted=fitted,
            dual=self.carried(dual, state.mu, new_mu),
            mu=new_mu,
        )

    def sweep(
        self, split: Split, fit: ProximalFit, project: Projector | None, gain: Tensor, mu: Tensor, level: Tensor
    ) -> Split:
        """`adls_step` with these settings. `gain` (B, 1, 1) is g, and `mu` and `level` are as in the state."""

        def lam(moments: Tensor) -> Tensor:
            sizes = diagonal(moments)[:, None]
            if self.lam is not None:
                return gain * (self.lam * level)[:, None, None].expand_as(sizes)
            # Without the floor, the two copies of a dead column drift apart and then blow up.
            floor = torch.finfo(sizes.dtype).eps * sizes.amax(-1, keepdim=True)
            return gain * _share(mu)[:, None, None] * (sizes + floor)

        return adls_step(split, fit, project, gain * mu[:, None, None], lam, self.dual_step)

    def carried(self, dual: Factors, mu: Tensor, new_mu: Tensor) -> Factors:
        """The dual variables for a new mu. The unscaled ones, lambda times these, are what must carry over."""
        if self.lam is not None:
            return dual
        shrink = ratio(_share(mu), _share(new_mu))[:, None, None]
        return dual[0] * shrink, dual[1] * shrink


def _share(mu: Tensor) -> Tensor:
    """ADMM is fastest with lambda at the geometric mean of the two curvatures, here 1 and mu."""
    return mu.sqrt().clamp(min=0.2)


def _derived_mu(problem: Problem, factors: Factors) -> Tensor:
    """The mu at which noise outside the structure adds 5% to the squared error.

    Each of the directions that keep the rank but leave the structure takes up noise in proportion to its gain over
    mu^2, and each direction within the structure takes up 1.
    """
    if problem.structure is None:
        return torch.zeros_like(problem.gain)
    outside = problem.rank * (sum(problem.shape) - problem.rank) / problem.degrees_of_freedom() - 1
    # The columns' phases are arbitrary and have no derivative, so the probe must not depend on them.
    left = factors[0] * factors[0].sum(1, keepdim=True).sgn().conj()
    probe = left, gaussian((1, *factors[1].shape[1:]), factors[1], problem.seed).expand_as(factors[1])
    gain = ratio(problem.misfit.squares(problem.operator.apply(*probe)), squared_norm(probe) * problem.gain)
    return (MU_SQUARED * outside * gain).clamp(min=1).sqrt().to(problem.gain.dtype)
