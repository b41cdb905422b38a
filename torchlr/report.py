"""From a solver's solution to the caller's result: units, diagnosis and shape."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlr.gradients.semidefinite import TracedSemidefinite
from torchlr.linalg.factors import Factors, balance, power, ratio
from torchlr.result import Result
from torchlr.solvers.fold_in import coverage
from torchlr.solvers.problem import Problem
from torchlr.solvers.solution import Solution, Status
from torchlr.structures import Linear, PositiveSemidefinite


def report(
    problem: Problem,
    solution: Solution,
    batch: tuple[int, ...],
    final: bool = True,
    loss: Tensor | None = None,
) -> Result:
    """The result in the caller's units. Unless `final`, the residual is the history's, which saves a pass."""
    structure, misfit, solution = problem.structure, problem.misfit, diagnosed(problem, solution)
    assert solution.rank is not None
    if isinstance(structure, PositiveSemidefinite) and solution.left.requires_grad:
        structure = TracedSemidefinite()
    factors = solution.factors if structure is None else structure.finish(solution.factors)
    signal = solution.signal
    if signal is None and isinstance(structure, Linear):
        signal = structure.parameters(factors)
    iterations = int(solution.iterations.max())

    last = solution.history[:, iterations - 1].square() * misfit.total_power if iterations else misfit.total_power
    if loss is None and not final and iterations:
        loss = last
    elif loss is None and signal is not None and problem.parameter_map.samples is not None:
        loss = misfit.squares(problem.y - problem.parameter_map.forward(signal[:, None])[:, 0])
    elif loss is None:
        loss = misfit.loss(factors)
    loss = torch.where(loss.isfinite(), loss, last)  # a user's operator may have broken down
    total_power = misfit.squares(problem.y) if loss.requires_grad else misfit.total_power
    noise, noise_scale = solution.noise, problem.noise_scale
    if noise is None and solution.prior is not None:
        noise = solution.prior.deviation
    if noise is None:
        noise = _root(ratio(loss, (misfit.count - _freedom(problem, solution)).clamp(min=1)))
    elif not noise.requires_grad:  # a learned level is held fixed
        noise_scale = noise_scale.detach()

    # These conventions make the factors functions of X, whatever way the solver came, so each has a gradient of its
    # own. Only a learned prior keeps the basis that it chose, as `fold_in` needs them in that.
    rebased = final and (structure is not None or solution.prior is None or solution.prior.deviation is None)
    if rebased:
        factors = balance(factors)[0]
    turns = _phases(factors[0])
    within = torch.arange(factors[0].shape[-1], device=loss.device) < solution.rank[:, None, None]
    scale = problem.scale[:, None, None]
    times = Tensor.mul_ if rebased and not torch.is_grad_enabled() else Tensor.mul  # the factors may be very long
    left, right = (times(factor, turn * within * scale.sqrt()) for factor, turn in zip(factors, turns, strict=True))
    if isinstance(structure, PositiveSemidefinite):
        right = left.conj().resolve_conj()

    extras = {**solution.extras, "scale": problem.scale, "noise_scale": problem.noise_scale}
    if structure is None and solution.prior is not None:
        sides = zip(*(solution.prior.for_new_rows(side) for side in (0, 1)), strict=True)
        shift, blur, pull = (torch.stack(pair, 1) for pair in sides)
        turn = torch.cat(turns, 1)
        unit = turn[..., None] * turn[..., None, :].conj() * scale[..., None]
        extras |= {"prior_shift": shift * unit, "prior_blur": blur * unit, "prior_pull": pull * turn * scale**1.5}

    def shaped(tensor: Tensor) -> Tensor:
        return tensor.reshape((*batch, *tensor.shape[1:]))

    return Result(
        left=shaped(left),
        right=shaped(right).mT,
        signal=None if signal is None else shaped(signal * scale[:, 0]),
        rank=shaped(solution.rank),
        status=shaped(solution.status),
        iterations=shaped(solution.iterations),
        history=shaped(solution.history[:, :iterations].to(scale.dtype)),
        residual=shaped(_root(ratio(loss, total_power)).to(scale.dtype)),
        noise=shaped(noise.to(scale.dtype) * noise_scale),
        structure=None if structure is None else structure.name,
        _extras={name: tensor.detach() for name, tensor in extras.items()},
    )


def _root(square: Tensor) -> Tensor:
    """The square root, with a zero derivative at an exact fit."""
    return torch.where(square == 0, 0, torch.where(square == 0, 1, square).sqrt())


def _phases(left: Tensor) -> Factors:
    """For each side, the (B, 1, r) phases that make the largest entry of each left column positive and keep X."""
    largest = left.gather(1, power(left.detach()).argmax(1, keepdim=True))
    phase = torch.where(largest == 0, 1, largest).sgn()
    return phase.conj(), phase


def _freedom(problem: Problem, solution: Solution) -> Tensor:
    """How many scalars each fit has."""
    table = [problem.freedom(rank) if rank else 0 for rank in range(solution.left.shape[-1] + 1)]
    return problem.misfit.count.new_tensor(table)[solution.rank]


@torch.no_grad()
def diagnosed(problem: Problem, solution: Solution) -> Solution:
    """The solution with its ranks, and with the flags for data that cannot fix the answer whatever the solver did."""
    misfit, structure = problem.misfit, problem.structure
    rank = torch.full_like(solution.status, solution.left.shape[-1]) if solution.rank is None else solution.rank
    solution = replace(solution, rank=rank)
    status = solution.status | (misfit.count == 0) * int(Status.UNOBSERVED)
    if structure is None or structure.freedom(problem.shape, problem.rank, problem.y.dtype) is not None:
        status |= (misfit.count < _freedom(problem, solution)) * int(Status.UNDERDETERMINED)
    if structure is None:
        unpenalised = torch.zeros_like(rank, dtype=torch.bool) if problem.ridge is None else problem.ridge == 0
        status |= coverage(misfit, (0, 1), rank, unpenalised)
    elif structure.name == "psd":
        status |= (misfit.energy[0] + misfit.energy[1] == 0).any(-1) * int(Status.UNOBSERVED)
    return replace(solution, status=status)
