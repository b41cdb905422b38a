"""The choice of a method."""

from dataclasses import dataclass

from torchlr.linalg.factors import Factors
from torchlr.solvers.adls import ADLS
from torchlr.solvers.ale import ALE
from torchlr.solvers.als import ALS
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.problem import Problem
from torchlr.solvers.solution import Solution


@dataclass(frozen=True)
class Auto(Method):
    """The best method for the problem."""

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        return (ALS() if problem.structure is None else ADLS()).solve(problem, init, control)


METHODS: dict[str, Method] = {"auto": Auto(), "als": ALS(), "ale": ALE(), "adls": ADLS()}


def solve_any_rank(method: Method, problem: Problem, init: Factors | None, control: Control) -> Solution:
    raise ValueError("rank must be an integer")
