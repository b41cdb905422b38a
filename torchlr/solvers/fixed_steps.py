"""ALS, ALE and ADLS for a given number of steps, from a start of fixed cost. No value is ever read."""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchlr.backends.traced import TracedMisfit
from torchlr.linalg.cg import inner
from torchlr.linalg.factors import (
    Factors,
    Implicit,
    best_fit,
    factored,
    identity,
    jitter_for,
    power,
    rebased,
    with_side,
)
from torchlr.linalg.traced import leading_factors, scattered, towards_balance
from torchlr.solvers.adls import ADLS, FIRST_MU, MU_GROWTH, MU_SQUARED
from torchlr.solvers.ale import ALE, linear_part
from torchlr.solvers.als import ALS
from torchlr.solvers.steps import SIDES, Projector, Split, ale_step, als_update, first_columns
from torchlr.structures import Linear, Structure

_CG_STEPS, _STRUCTURED_CG_STEPS = 3, 6  # a projection throws a half-step's warm start off
_STRUCTURED_SWEEPS = 4  # of subspace iteration; S(h0) is near X, so its singular vectors are worth finding
# Against wrong minima, the first half of plain ALS's steps have a further ridge, which halves in each, and the first
# third have spare columns. The ridge keeps a row with few entries from running away. A spare column lets two parts of
# the matrix that disagree on the basis turn to each other.
_FIRST_RIDGE, _MOST_FALLS = 0.3, 8  # of the mean eigenvalue of a row's normal matrix; steps
_SPARE, _MOST_WIDE_STEPS = 2, 6
_BALANCE_EVERY = 4  # steps; a weak ridge is all that balances the factors otherwise, and it takes thousands


def fixed_steps(
    method: ALS | ALE | ADLS,
    misfit: TracedMisfit,
    structure: Structure | None,
    scale: Tensor,
    ridge: Tensor,
    init: Factors | None,
    rank: int,
    steps: int,
) -> tuple[Factors, Tensor]:
    """The factors after `steps`, and what was added to the ridge so that rounding leaves no half-step singular.

    That, `ridge` and `scale` are (B, 1, 1). The caller's X is `scale` times the factors' product.
    """
    is_cold = init is None and structure is None and isinstance(method, ALS) and steps >= 3
    probe = scattered(misfit.shape[1], min(rank + _SPARE * is_cold, *misfit.shape), misfit.tensors[0])
    if isinstance(method, ALE):
        return _ale(method, misfit, linear_part(structure), ridge, init, probe, steps), torch.zeros_like(ridge)
    factors = _spectral(misfit, structure, probe) if init is None else init
    curvature = misfit.gain * (_squares(factors[0]) + _squares(factors[1])) / (2 * rank)
    damping = jitter_for(probe) * (curvature + torch.finfo(ridge.dtype).eps)
    loop = _Loop(misfit, structure, scale[:, 0, 0], ridge + damping, steps)
    if isinstance(method, ADLS):
        factors = loop.adls(method, factors)
    else:
        factors = loop.als(method, factors, rank, _FIRST_RIDGE * curvature if is_cold else None)
    return (_symmetric_mean(factors) if loop.is_symmetric else factors), damping


def _spectral(misfit: TracedMisfit, structure: Structure | None, probe: Tensor) -> Factors:
    """The leading factors of S(h0) for a linear structure, else of A*(y), at the multiple that fits y best."""
    data = misfit.residual(None)
    if structure is not None and structure.linear is not None:
        matrix = structure.linear.matrix(misfit.parameters(structure.linear))
        left, right = leading_factors(matrix, probe, _STRUCTURED_SWEEPS)
    elif structure is not None and structure.symmetric:
        left, right = _most_positive(data, probe)
    else:
        left, right = leading_factors(data, probe)
    floor = torch.finfo(left.dtype).eps ** 2
    along, size = (inner(left, part(0, right)).abs() + floor for part in (data, misfit.normal((left, right))))
    root = (along / size).sqrt()
    return left * root, right * root


def _most_positive(matrix: Implicit, probe: Tensor) -> Factors:
    """Factors (F, conj(F)) for the Hermitian part's highest eigenvalues. A negative one would leave a dead column."""

    def hermitian(side: int, other: Tensor) -> Tensor:
        return (matrix(side, other) + matrix(1 - side, other.conj()).conj()) / 2

    # Shifted by the least of the leading moduli, a negative eigenvalue of about that size falls behind.
    shift = power(leading_factors(hermitian, probe)[1]).sum(1).amin(1)[:, None, None]
    left = leading_factors(lambda side, x: hermitian(side, x) + shift * x.conj(), probe, _STRUCTURED_SWEEPS)[0]
    return left, left.conj().resolve_conj()


def _ale(
    method: ALE, misfit: TracedMisfit, structure: Linear, ridge: Tensor, init: Factors | None, probe: Tensor, steps: int
) -> Factors:
    h = misfit.parameters(structure)
    matrix = structure.matrix(h)
    if init is None and method.start == "columns":
        left = first_columns(matrix, probe)
        init = left, best_fit(matrix, 1, left)
    factors = leading_factors(matrix, probe, _STRUCTURED_SWEEPS) if init is None else init
    for _ in range(steps):
        factors, h = ale_step(structure, h, factors[1], method.update == "columns")
    # The ridge shrinks the last X by the best factor; inside the loop it would compound.
    left, right = factors = rebased(factors, towards_balance(factors))
    image = inner(left, misfit.normal(factors)(0, right)) + torch.finfo(left.dtype).eps ** 2
    return left * (1 - ridge * (_squares(left) + _squares(right)) / (2 * image)).clamp(min=0), right


@dataclass(frozen=True)
class _Loop:
    """The steps of ALS and of ADLS."""

    misfit: TracedMisfit
    structure: Structure | None
    scale: Tensor
    ridge: Tensor
    steps: int

    @property
    def is_symmetric(self) -> bool:
        return self.structure is not None and self.structure.symmetric

    def als(self, method: ALS, factors: Factors, rank: int, extra_ridge: Tensor | None) -> Factors:
        """A start of our own comes with spare columns, and with an `extra_ridge` for the first step."""
        project, eye = self._projector(), identity(factors[0])
        cg_steps = method.cg_steps or (_CG_STEPS if project is None else _STRUCTURED_CG_STEPS)
        precision = final = self.ridge * eye
        falls = wide_steps = 0
        if extra_ridge is not None:
            precision = torch.addcmul(final, extra_ridge, eye)
            falls, wide_steps = min(self.steps // 2, _MOST_FALLS), min(self.steps // 3, _MOST_WIDE_STEPS)
        for step in range(self.steps):
            if step == wide_steps > 0:
                factors = leading_factors(factored(factors), factors[1][..., :rank])
                precision, final = precision[:, :rank, :rank], final[:, :rank, :rank].contiguous()
            elif step >= wide_steps and self._balances(step):
                factors = rebased(factors, towards_balance(factors))
            if step:
                precision = torch.lerp(final, precision, 0.5) if step < falls else final
            for side in SIDES:
                solved = self.misfit.solve(side, factors, precision, None, cg_steps)
                factors = with_side(factors, side, als_update(side, factors, solved, project))
        return factors

    def adls(self, method: ADLS, factors: Factors) -> Factors:
        """The first half of the steps descends at a small mu, which then rises."""
        misfit, rank, eye = self.misfit, factors[0].shape[-1], identity(factors[0])

        def fit(side: int, factors: Factors, weight: Tensor, centre: Tensor) -> Tensor:
            precision = (self.ridge + weight) * eye
            return misfit.solve(side, factors, precision, weight * centre, method.cg_steps or _CG_STEPS)

        level = _squares(factors[0])[:, 0, 0] / rank
        mu = goal = torch.full_like(level, method.mu or 0.0)
        if method.mu is None and self.structure is not None:
            within = self.structure.degrees_of_freedom(misfit.shape, torch.full_like(level, rank), eye.dtype)
            goal = (MU_SQUARED * (rank * (sum(misfit.shape) - rank) / within - 1)).clamp(min=1).sqrt()
            mu = goal.clamp(max=FIRST_MU)
        split = Split(factors, factors, (torch.zeros_like(factors[0]), torch.zeros_like(factors[1])))
        for step in range(self.steps):
            if method.lam is None and self._balances(step):
                basis = towards_balance(split.structured)
                split = Split(*[rebased(pair, basis) for pair in split])
            if 2 * step > self.steps:
                mu, last = torch.minimum(MU_GROWTH * mu, goal), mu
                split = Split(split.structured, split.fitted, method.carried(split.dual, last, mu))
            split = method.sweep(split, fit, self._projector(), misfit.gain, mu, level)
        return split.structured

    def _balances(self, step: int) -> bool:
        return self.is_symmetric or (step > 0 and step % _BALANCE_EVERY == 0)

    def _projector(self) -> Projector | None:
        if self.structure is None:
            return None
        if self.structure.symmetric:
            return lambda factors: factored(_symmetric_mean(factors))
        return partial(self.structure.project, scale=self.scale)


def _symmetric_mean(factors: Factors) -> Factors:
    """The projection on the semidefinite matrices, with no eigendecomposition, for balanced factors.

    It is exact for a Hermitian X, and for any other to first order in the difference of the factors.
    """
    root = (factors[0] + factors[1].conj()) / 2
    return root, root.conj().resolve_conj()


def _squares(factor: Tensor) -> Tensor:
    return power(factor).sum((1, 2), keepdim=True)
