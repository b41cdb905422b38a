"""What implicit differentiation needs to know of a minimum."""

from abc import ABC, abstractmethod

from torch import Tensor

from torchlr.model.problem import Problem
from torchlr.solvers.solution import Solution


class Minimum(ABC):
    """A batch of fits, in coordinates `point` (B, ...). J is the derivative of A(X) by these coordinates."""

    point: Tensor

    def __init__(self, problem: Problem, solution: Solution) -> None:
        self.problem, self.solution = problem, solution

    @abstractmethod
    def fit(self) -> Tensor:
        """A(X), with the graph to the operator's tensors if autograd is on."""

    @abstractmethod
    def descent(self, error: Tensor) -> Tensor:
        """J^H error, likewise."""

    @abstractmethod
    def image(self, step: Tensor) -> Tensor:
        """J step."""

    @abstractmethod
    def solve(self, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """H^-1 gradient, for half the objective's Hessian H; and (B,) whether H served as it is."""

    @abstractmethod
    def moved(self, point: Tensor) -> Solution:
        """The solution, as a function of a tensor that equals `self.point`."""

    def loss(self) -> Tensor:
        """||y - A(X)||^2."""
        return self.problem.misfit.squares(self.problem.y - self.fit())
