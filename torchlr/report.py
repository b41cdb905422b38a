"""From a solver's solution to the caller's result: units, diagnosis and shape."""

import torch
from torch import Tensor

from torchlr.linalg.factors import ratio
from torchlr.result import Result
from torchlr.solvers.fold_in import coverage
from torchlr.solvers.problem import Problem
from torchlr.solvers.solution import Solution, Status
from torchlr.structures import Linear


def report(problem: Problem, solution: Solution, batch: tuple[int, ...], final: bool = True) -> Result:
    """The result in the caller's units. Unless `final`, the residual is the history's, which saves a pass."""
    structure, misfit = problem.structure, problem.misfit
    left, right = solution.factors if structure is None else structure.finish(solution.factors)
    signal = solution.signal
    if signal is None and isinstance(structure, Linear):
        signal = structure.parameters((left, right))
    rank = torch.full_like(solution.status, left.shape[-1]) if solution.rank is None else solution.rank
    iterations = int(solution.iterations.max())

    with torch.no_grad():
        if not final and iterations:
            loss = solution.history[:, iterations - 1].square() * misfit.total_power
        elif signal is not None and problem.parameter_map.samples is not None:
            loss = misfit.squares(problem.y - problem.parameter_map.forward(signal[:, None])[:, 0])
        else:
            loss = misfit.loss((left, right))
        freedom = loss.new_tensor([problem.freedom(k) if k else 0 for k in range(left.shape[-1] + 1)])[rank]
        noise = solution.noise
        if noise is None:
            noise = None if solution.prior is None else solution.prior.deviation
        if noise is None:
            noise = ratio(loss, (misfit.count - freedom).clamp(min=1)).sqrt()
        status = solution.status | _diagnosis(problem, rank, freedom)

    scale = problem.scale[:, None, None]
    extras = {**solution.extras, "scale": problem.scale, "noise_scale": problem.noise_scale}
    if structure is None and solution.prior is not None:
        sides = zip(*(solution.prior.for_new_rows(side) for side in (0, 1)), strict=True)
        shift, blur, pull = (torch.stack(pair, 1).detach() for pair in sides)
        extras |= {"prior_shift": shift * scale[..., None], "prior_blur": blur * scale[..., None]}
        extras["prior_pull"] = pull * scale**1.5

    def shaped(tensor: Tensor) -> Tensor:
        return tensor.reshape((*batch, *tensor.shape[1:]))

    return Result(
        left=shaped(left * scale.sqrt()),
        right=shaped(right * scale.sqrt()).mT,
        signal=None if signal is None else shaped(signal * scale[:, 0]),
        rank=shaped(rank),
        status=shaped(status),
        iterations=shaped(solution.iterations),
        history=shaped(solution.history[:, :iterations].to(scale.dtype)),
        residual=shaped(problem.relative(loss).to(scale.dtype)),
        noise=shaped(noise.to(scale.dtype) * problem.noise_scale),
        structure=None if structure is None else structure.name,
        _extras=extras,
    )


def _diagnosis(problem: Problem, rank: Tensor, freedom: Tensor) -> Tensor:
    """The flags for data that cannot fix the answer, whatever the solver did."""
    misfit, structure = problem.misfit, problem.structure
    status = (misfit.count == 0) * int(Status.UNOBSERVED)
    if structure is None or structure.freedom(problem.shape, problem.rank, problem.y.dtype) is not None:
        status |= (misfit.count < freedom) * int(Status.UNDERDETERMINED)
    if structure is None:
        unpenalised = (
            torch.zeros_like(rank, dtype=torch.bool) if problem.ridge is None else problem.ridge == 0
        )
        status |= coverage(misfit, (0, 1), rank, unpenalised)
    elif structure.name == "psd":
        status |= (misfit.energy[0] + misfit.energy[1] == 0).any(-1) * int(Status.UNOBSERVED)
    return status
