"""method="auto" under a structure that the caller projects on."""

from dataclasses import dataclass

from torchlr.linalg.factors import Factors
from torchlr.model.problem import Problem
from torchlr.solvers.adls import ADLS
from torchlr.solvers.als import MAX_ITER
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.restarts import Restarts
from torchlr.solvers.solution import Solution


@dataclass(frozen=True)
class SweepsThenADLS(Method):
    """ADLS from a fit without the structure: a projection that is not convex locks in a rough start's mistakes."""

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        if init is None:
            init = Restarts().solve(problem.with_model(structure=None), None, control.inner(MAX_ITER)).factors
        return ADLS().solve(problem, init, control)
