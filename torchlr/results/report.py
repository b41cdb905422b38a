"""From a solver's solution to the caller's result: its units and its shape."""

import torch
from torch import Tensor

from torchlr.gradients.basis import balanced
from torchlr.linalg.batches import tree_map
from torchlr.linalg.factors import Factors, power, ratio, safe_sqrt
from torchlr.model.priors import NewRowPrior
from torchlr.model.problem import Problem
from torchlr.results.posterior import Posterior
from torchlr.results.result import Result
from torchlr.series.channels import channel_noise
from torchlr.series.poles.observations import hankel_of
from torchlr.solvers.solution import Solution


def report(
    problem: Problem, solution: Solution, batch: tuple[int, ...], *, final: bool = True, loss: Tensor | None = None
) -> Result:
    """A diagnosed solution in the caller's units. Unless `final`, the residual is the history's, which saves a pass."""
    structure, misfit = problem.structure, problem.misfit
    factors = solution.factors if structure is None else structure.finish(solution.factors)
    signal = solution.signal
    if signal is None and problem.model.linear is not None:
        signal = problem.model.linear.parameters(factors)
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
        noise = safe_sqrt(ratio(loss, (misfit.count - problem.degrees_of_freedom(solution.ranks)).clamp(min=1)))
    elif not noise.requires_grad:  # a learned level is held fixed
        noise_scale = noise_scale.detach()
    window = None
    if signal is not None and (linear := problem.model.linear) is not None:
        if linear.has_channels:
            noise, noise_scale = channel_noise(problem, signal, solution.ranks, noise), noise_scale[:, None]
        if len(linear.signal_shape) > 1:
            window = solution.status.new_tensor(hankel_of(problem).window).expand(len(signal), -1)
        signal = (signal * problem.scale[:, None]).unflatten(1, linear.signal_shape)

    # These conventions make the factors functions of X, whatever way the solver came, so each has a gradient of its
    # own. Only a learned prior keeps the basis that it chose, as `fold_in` needs them in that.
    rebased = final and (structure is not None or solution.prior is None or solution.prior.deviation is None)
    if rebased:
        factors = balanced(factors)
    turns = _phases(factors[0])
    within = torch.arange(factors[0].shape[-1], device=loss.device) < solution.ranks[:, None, None]
    scale = problem.scale[:, None, None]
    times = Tensor.mul_ if rebased and not torch.is_grad_enabled() else Tensor.mul  # the factors may be very long
    left, right = (times(factor, turn * within * scale.sqrt()) for factor, turn in zip(factors, turns, strict=True))
    if problem.model.symmetric:
        right = left.conj().resolve_conj()

    new_rows = None
    if structure is None and solution.prior is not None:
        new_rows, turn = solution.prior.for_new_rows(factors), torch.cat(turns, 1)
        unit = turn[..., None] * turn[..., None, :].conj() * scale[..., None]
        new_rows = NewRowPrior(
            precision=new_rows.precision * unit,
            mean_covariance=new_rows.mean_covariance * unit,
            linear=new_rows.linear * turn * scale**1.5,
        )
    posterior = Posterior(
        scale=problem.scale,
        noise_scale=problem.noise_scale,
        weighted=torch.full_like(solution.status, problem.model.noise is not None, dtype=torch.bool),
        new_rows=new_rows,
        poles=solution.poles,
        window=window,
    )

    def shaped(tensor: Tensor) -> Tensor:
        return tensor.reshape((*batch, *tensor.shape[1:]))

    return Result(
        left=shaped(left),
        right=shaped(right).mT,
        signal=None if signal is None else shaped(signal),
        rank=shaped(solution.ranks),
        status=shaped(solution.status),
        iterations=shaped(solution.iterations),
        history=shaped(solution.history[:, :iterations].to(scale.dtype)),
        residual=shaped(safe_sqrt(ratio(loss, total_power)).to(scale.dtype)),
        noise=shaped(noise.to(scale.dtype) * noise_scale),
        structure=None if structure is None else structure.name,
        _posterior=tree_map(Tensor.detach, posterior),
    )


def _phases(left: Tensor) -> Factors:
    """For each side, the (B, 1, r) phases that make the largest entry of each left column positive and keep X."""
    largest = left.gather(1, power(left.detach()).argmax(1, keepdim=True))
    largest = largest if largest.is_complex() else largest.detach()  # a sign has no derivative
    phase = torch.where(largest == 0, 1, largest).sgn()
    return phase.conj(), phase
