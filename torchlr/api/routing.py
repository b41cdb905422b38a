"""The one table from a model to the method that fits it, its rank search and its gradient."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from torchlr.gradients.factored import FactoredMinimum
from torchlr.gradients.minimum import Minimum
from torchlr.gradients.sequences import SequenceMinimum
from torchlr.linalg.factors import Factors
from torchlr.model.problem import Problem
from torchlr.series.poles.solver import MOST_POLES, PoleFit, search_by_poles
from torchlr.solvers.adls import ADLS
from torchlr.solvers.ale import ALE
from torchlr.solvers.als import ALS
from torchlr.solvers.auto import SweepsThenADLS
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.gauss_newton import GaussNewton
from torchlr.solvers.quasi_newton import QuasiNewtonFirst
from torchlr.solvers.rank import search_by_newton, search_by_sweeps
from torchlr.solvers.refinement import InTwoStages
from torchlr.solvers.restarts import Restarts
from torchlr.solvers.solution import Solution

METHODS: dict[str, Method | None] = {
    "auto": None,
    "als": ALS(),
    "ale": ALE(),
    "adls": ADLS(),
    "gauss_newton": GaussNewton(),
}
RankSearch = Callable[[Method, Problem, Factors | None, Control], Solution]


@dataclass(frozen=True, kw_only=True)
class Route:
    """How one kind of model is fitted.

    Attributes:
        auto: what method="auto" means.
        newton: what "gauss_newton" means: None for `GaussNewton` with restarts, or why there is no such method.
        rank_search: what rank="auto" means; or why there is none.
        minimum: how a minimum of the objective is differentiated, if `auto` and `newton` end at one.
        any_method_minimises: whether ALS and ADLS end there too.
        unrolled: what method="auto" means where the iterations are differentiated.
    """

    auto: Method
    newton: Method | str | None = None
    rank_search: RankSearch | str = search_by_sweeps
    minimum: type[Minimum] | None = None
    any_method_minimises: bool = False
    unrolled: Method = METHODS["adls"]  # type: ignore[assignment]


_NOT_YOUR_OWN = 'method="gauss_newton" does not handle a structure of your own; use "adls"'
_NO_RIDGE = (
    'method="gauss_newton" fits a Hankel or Toeplitz matrix without a ridge; use ridge=0, or method="auto", "als" or '
    '"adls"'
)
_NOT_SHARDED = (
    'a distributed Hankel or Toeplitz fit needs an integer rank and method "auto", "als", "ale" or "adls"; '
    'for rank="auto" or "gauss_newton", use torchlr.recover in a single process'
)
_POLES = Route(
    auto=PoleFit(checked=True), newton=PoleFit(checked=False), rank_search=search_by_poles, minimum=SequenceMinimum
)
_PLAIN = Route(auto=Restarts(), minimum=FactoredMinimum, any_method_minimises=True, unrolled=ALS())
ROUTES = {
    "none": _PLAIN,
    "large sparse A": replace(_PLAIN, auto=QuasiNewtonFirst(then=_PLAIN.auto)),
    "psd": Route(auto=Restarts(sweeps_first=False), rank_search=search_by_newton, minimum=FactoredMinimum),
    "linear": Route(auto=ADLS(), newton=_NOT_YOUR_OWN),
    "projection": Route(auto=SweepsThenADLS(), newton=_NOT_YOUR_OWN),
    "sequence": _POLES,
    "sequence of many poles": replace(_POLES, auto=ADLS()),
    "sequence with a ridge": Route(auto=ADLS(), newton=_NO_RIDGE, rank_search=search_by_poles),
    # The pole fit reads the measurements whole.
    "sharded sequence": Route(auto=ADLS(), newton=_NOT_SHARDED, rank_search=_NOT_SHARDED),
}


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What one solve runs. `minimum` is None where a gradient must come from the iterations."""

    method: Method
    rank_search: RankSearch | None
    minimum: type[Minimum] | None


def _route(problem: Problem) -> Route:
    kind = "none" if problem.structure is None else problem.structure.kind
    if problem.model.linear is not None and not problem.operator.innermost.complex_linear:
        raise ValueError("A is linear over the reals only, so a linear structure needs a real X; pass real=True")
    if kind == "sequence" and problem.operator.is_sharded:
        kind = "sharded sequence"
    elif kind == "sequence" and not problem.model.prior.is_flat:
        kind = "sequence with a ridge"
    elif kind == "sequence" and problem.rank > MOST_POLES:
        kind = "sequence of many poles"
    elif kind == "none" and QuasiNewtonFirst.suits(problem):
        kind = "large sparse A"
    return ROUTES[kind]


def plan(problem: Problem, asked: Method | None, *, any_rank: bool, gradient: str | None) -> Plan:
    """The plan for the method `asked` (None is "auto"), and the kind of `gradient` (None where none is needed)."""
    route, is_newton = _route(problem), isinstance(asked, GaussNewton)
    method: Method | str = asked or route.auto
    if isinstance(asked, GaussNewton):
        method = route.newton or Restarts(newton=asked, sweeps_first=False)
    search = route.rank_search if any_rank else None
    if isinstance(method, str) or isinstance(search, str):
        raise ValueError(method if isinstance(method, str) else search)
    if any(problem.model.grids):
        method = InTwoStages(method)
    minimises = route.any_method_minimises or isinstance(method, Restarts | PoleFit)
    minimum = route.minimum if minimises and gradient != "unrolled" else None
    if gradient is None or minimum is not None:
        return Plan(method=method, rank_search=search, minimum=minimum)
    if gradient == "implicit":
        raise ValueError(
            'gradient="implicit" needs a fit that minimises the objective. With a structure, that is method="auto" '
            f'or "gauss_newton" for "psd", or for "hankel" and "toeplitz" with no ridge and a rank of at most '
            f'{MOST_POLES}; use gradient="unrolled" otherwise'
        )
    if is_newton:
        raise ValueError(
            'method="gauss_newton" cannot be unrolled, as it searches and rejects steps; use method="als" or "adls", '
            'or leave gradient="auto" and give a Hankel or Toeplitz fit no ridge'
        )
    return Plan(method=asked or route.unrolled, rank_search=search, minimum=None)
