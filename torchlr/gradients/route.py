"""Whether a solve needs a gradient, and of which kind."""

import torch

from torchlr.gradients.guards import refuse_forward_mode
from torchlr.solvers.adls import ADLS
from torchlr.solvers.als import ALS
from torchlr.solvers.auto import Auto
from torchlr.solvers.driver import Method
from torchlr.solvers.gauss_newton import GaussNewton
from torchlr.solvers.poles.solver import MOST_POLES
from torchlr.solvers.problem import Problem
from torchlr.structures import Hankel, PositiveSemidefinite

GRADIENTS = ("auto", "implicit", "unrolled")


def is_traced(problem: Problem) -> bool:
    """Whether autograd follows any of the problem's tensors."""
    tensors = problem.y, problem.ridge, problem.noise_scale, problem.operator.witness(problem.y)
    refuse_forward_mode(*tensors)
    return torch.is_grad_enabled() and any(part is not None and part.requires_grad for part in tensors)


def minimises(method: Method, problem: Problem) -> bool:
    """Whether the method ends at a stationary point of the objective, over the matrices of the rank and structure."""
    structure, ridge = problem.structure, problem.ridge
    if structure is None:
        return True
    if not isinstance(method, Auto | GaussNewton):
        return False
    if isinstance(structure, Hankel):
        plain = ridge is None or not (ridge.requires_grad or bool(ridge.any()))
        return plain and (problem.rank <= MOST_POLES or isinstance(method, GaussNewton))
    return isinstance(structure, PositiveSemidefinite)


def unrolls(gradient: str, method: Method, problem: Problem) -> bool:
    """Whether the gradient is to come from the iterations."""
    if gradient == "unrolled" or minimises(method, problem):
        return gradient == "unrolled"
    if gradient == "implicit":
        raise ValueError(
            'gradient="implicit" needs a fit that minimises the objective. With a structure, that is method="auto" '
            f'or "gauss_newton" for "psd", or for "hankel" and "toeplitz" with no ridge and a rank of at most '
            f'{MOST_POLES}; use gradient="unrolled" otherwise'
        )
    return True


def unrollable(method: Method, problem: Problem) -> Method:
    """The method whose iterations are differentiated."""
    if isinstance(method, GaussNewton):
        raise ValueError(
            'method="gauss_newton" cannot be unrolled, as it searches and rejects steps; use method="als" or "adls", '
            'or leave gradient="auto" and give a Hankel or Toeplitz fit no ridge'
        )
    if isinstance(method, Auto):
        return ALS() if problem.structure is None else ADLS()
    return method
