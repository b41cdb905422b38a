"""The alternating linear estimator (the paper's Algorithm 1)."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchlr.core.checks import check_choice
from torchlr.core.status import Cause
from torchlr.linalg.batches import per_problem
from torchlr.linalg.factors import Factors, balance, best_fit, power, ratio
from torchlr.linalg.svd import truncated_svd
from torchlr.model.problem import Problem
from torchlr.solvers.driver import Control, Method, State, iterate, unknown
from torchlr.solvers.solution import Solution
from torchlr.solvers.start import least_squares_parameters
from torchlr.solvers.steps import ale_step, first_columns
from torchlr.structures import Linear, Structure


@dataclass(kw_only=True)
class _State(State):
    parameters: Tensor


@dataclass(frozen=True, kw_only=True)
class ALE(Method):
    """Fit a linear structure to y once, then alternate between its matrices and those of rank r.

    Attributes:
        update: how L follows S(h): by "least_squares" on the last R, or as its first r "columns".
        start: the first L: from the "svd" of S(h0), or its first r "columns".
    """

    update: str = "least_squares"
    start: str = "svd"

    def __post_init__(self) -> None:
        check_choice(self.update, "update", ("least_squares", "columns"))
        check_choice(self.start, "start", ("svd", "columns"))

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        structure = linear_part(problem.structure)
        h = least_squares_parameters(problem)
        matrix = structure.matrix(h)
        if init is None and self.start == "svd":
            init = truncated_svd(matrix, problem.shape, problem.rank, h, problem.seed)
        elif init is None:
            left = first_columns(matrix, h.new_empty(len(h), problem.shape[1], problem.rank))
            init = left, best_fit(matrix, 1, left)
        state = _State(
            left=init[0], right=init[1], loss=_loss(problem, h), change=unknown(problem), prior=None, parameters=h
        )
        solution = iterate(self.step, problem, state, control, 1000)[0]
        status = solution.status | _has_gaps(problem, h) * int(Cause.GAPS_TAKEN_FOR_ZEROS)
        return replace(solution, left=_shrunk(problem, solution.factors), status=status)

    def step(self, problem: Problem, state: _State) -> _State:
        structure = problem.model.linear
        assert structure is not None
        (left, right), h = ale_step(structure, state.parameters, state.right, self.update == "columns")
        change = ratio(power(h - state.parameters).sum(-1), power(h).sum(-1)).sqrt().double()
        return replace(state, left=left, right=right, loss=_loss(problem, h), change=change, parameters=h)


def linear_part(structure: Structure | None) -> Linear:
    """The structure, which ALE needs to be linear."""
    if structure is None or structure.linear is None:
        raise ValueError(
            'method="ale" needs a linear structure ("hankel", "toeplitz" or a torchlr.LinearStructure); '
            'use "als" or "adls" without one'
        )
    return structure.linear


def _loss(problem: Problem, h: Tensor) -> Tensor:
    return problem.misfit.squares(problem.signal_error(h))


def _has_gaps(problem: Problem, h: Tensor) -> Tensor:
    """Whether y leaves part of h0 open. ALE never looks at y again, so it takes the zeros there for data."""
    return problem.unmeasured_parameters().any(-1) | (problem.misfit.count < h.shape[-1])


def _shrunk(problem: Problem, factors: Factors) -> Tensor:
    """The left factor of the multiple of X that the ridge asks for; inside the loop it would compound."""
    if problem.ridge is None or problem.model.prior.is_flat:
        return factors[0]
    excess = ratio(
        problem.ridge * balance(factors)[1].sum(-1), problem.misfit.squares(problem.operator.apply(*factors))
    )
    return factors[0] * per_problem((1 - excess).clamp(min=0).to(problem.ridge.dtype), factors[0])
