"""Damped Gauss-Newton steps on the poles, with the amplitudes eliminated (variable projection).

The sequence is h = Phi c, where Phi is the basis of the poles. One QR factorisation of W [Phi, Psi] beside y,
where Psi completes the tangent space, gives the amplitudes, the loss and the next step. A step adds
`exit g^T` to the transition matrix. That chart is regular where poles meet, so two real poles can merge
and leave the axis as a pair. The new poles are the eigenvalues.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.linalg.batches import choose
from torchlr.linalg.factors import identity, power
from torchlr.series.poles.basis import Cascade, cascade, gramian, hankel_operator, invert, radius
from torchlr.series.poles.observations import Observations
from torchlr.solvers.driver import Control, State, iterate
from torchlr.solvers.solution import Solution

_EPS = torch.finfo(torch.float64).eps
_FIRST_DAMPING = 0.05  # times the loss: a start from a periodogram is already within a line width
_SEARCH_GAIN = 0.1  # of one measurement's noise variance: less than this changes no choice of the search


@dataclass
class Fit:
    """The best sequence with given poles, and what a step from there needs."""

    poles: Tensor  # (B, r)
    system: Cascade
    coefficients: Tensor  # (B, r): c
    loss: Tensor  # (B,) ||y - W h||^2
    gain: Tensor  # (B,) the part of the loss that lies in the tangent space: zero at a minimum
    triangle: Tensor  # (B, 2r + 1, 2r + 1): the R factor of [W Phi, W Psi, y]
    bend: Tensor  # (B, r) the residual against the second derivatives; zero if not asked for
    damping: Tensor  # (B,) relative to the loss, so that it fades as an exact fit is approached


def resolution(data: Observations) -> float:
    """The smallest relative change of the fit that is not rounding: z^t has t times the error of z."""
    return max(2 * _EPS * max(data.length, 16), data.precision)


def project(data: Observations, poles: Tensor, curved: bool = False) -> Fit:
    """Fit the amplitudes of `poles`. With `curved` the next step is a full Newton step."""
    rank = poles.shape[-1]
    system = cascade(poles, data.length, data.real)
    overlap = data.y.new_zeros(len(poles), rank, 2 * rank + 1)
    # These rows keep the triangle invertible when a mode is not observed at all.
    triangle = (identity(overlap) * (0.1 * _EPS)).expand(len(poles), -1, -1)
    for basis, y in data.blocks(system.repeated(3 if curved else 2)):
        design = torch.cat([basis[..., : 2 * rank], y[..., None]], -1)
        if curved:
            overlap = overlap + basis[..., 2 * rank :].mH @ design
        triangle = torch.linalg.qr(torch.cat([design, triangle], 1), mode="r").R
    solution = torch.linalg.solve_triangular(triangle[:, :rank, :rank], triangle[:, :rank, -1:], upper=True)
    bend = (overlap[..., -1:] - overlap[..., :rank] @ solution)[..., 0].conj()
    tail = power(triangle[:, rank:, -1])
    loss = tail.sum(-1).nan_to_num(math.inf)
    return Fit(
        poles=poles,
        system=system,
        coefficients=solution[..., 0],
        loss=loss,
        gain=tail[:, :-1].sum(-1),
        triangle=triangle,
        bend=bend,
        damping=torch.full_like(loss, _FIRST_DAMPING),
    )


def residual(data: Observations, fit: Fit) -> Tensor:
    """y - W h: (B, m)."""
    return torch.cat([y - (basis @ fit.coefficients[..., None])[..., 0] for basis, y in data.blocks(fit.system)], 1)


def _noise_energy(gram: Tensor, factor: Tensor) -> Tensor:
    """The energy over all samples that unit noise on the data gives to a fit with this R factor."""
    inverse = torch.linalg.solve_triangular(factor, identity(factor), upper=True)
    return ((gram @ inverse) * inverse.conj()).real.sum((1, 2)).abs()


def variance_inflation(data: Observations, fit: Fit) -> Tensor:
    """The noise that the amplitudes pass to the whole sequence, (B,): about 1 for each pole that is seen well."""
    rank = fit.poles.shape[-1]
    return _noise_energy(gramian(fit.system, data.length), fit.triangle[:, :rank, :rank])


def runs_away(data: Observations, fit: Fit) -> Tensor:
    """Whether the sequence is far larger in the gaps than on the data, and of unknown size there: (B,)."""
    rank, gram = fit.poles.shape[-1], gramian(fit.system.repeated(2), data.length)
    energy = (fit.coefficients.conj()[:, None] @ gram[:, :rank, :rank] @ fit.coefficients[..., None]).real[:, 0, 0]
    unsure = data.noise(fit.loss, rank) * _noise_energy(gram, fit.triangle[:, :-1, :-1]) > energy / 4
    # This large, it is rounding that holds the mode in check, and that would pass for information.
    return (energy > 4) & (unsure | (energy > 1e24))


def _curve(factor: Tensor, target: Tensor, curvature: Tensor) -> Tensor:
    """The w minimising |w - target|^2 - 2 Re(g^T curvature g), w = factor g; `target` if there is none."""
    half = torch.linalg.solve_triangular(factor, curvature, upper=True, left=False)
    twist = torch.linalg.solve_triangular(factor, half.mT, upper=True, left=False)
    twist = (twist + twist.mT).conj()
    eye = identity(twist)
    if twist.is_complex():
        matrix, side = eye - twist @ twist.mH, target + twist @ target.conj()
    else:
        matrix, side = eye - twist, target
    lower, failed = torch.linalg.cholesky_ex(matrix)
    forward = torch.linalg.solve_triangular(lower, side, upper=False)
    return choose(failed == 0, torch.linalg.solve_triangular(lower.mH, forward, upper=True), target)


def _moved_poles(system: Cascade, move: Tensor, length: int) -> Tensor:
    moved = system.transition + system.exit[:, :, None] * move[:, None, :] * system.coupled
    # One eigenvalue call serves both directions: the backward block is shifted clear of the forward one.
    shift = 2 * math.sqrt(move.shape[-1]) + 3
    nodes = torch.linalg.eigvals(moved.nan_to_num(0.0, 0.0, 0.0) + torch.diag_embed(system.backward.double() * shift))
    return torch.where(nodes.real > shift / 2, invert((nodes - shift) * radius(length)), nodes * radius(length))


def _step(data: Observations, fit: Fit, curved: bool) -> tuple[Fit, Tensor]:
    """One Levenberg-Marquardt step, kept only where it helps, and the fall in loss that it predicted."""
    rank, system = fit.poles.shape[-1], fit.system
    # In these units a move of 1 shifts a pole by its own line width, which is where linearity ends.
    width = (1 - power(system.nodes)).sqrt()[:, None, :]
    hankel = hankel_operator(system, fit.coefficients, data.length)
    jacobian = fit.triangle[:, rank:-1, rank:-1] @ hankel * width
    target = fit.triangle[:, rank:-1, -1:]
    ridge = torch.nn.functional.pad(identity(jacobian), (0, 1))
    ridge = ridge * (fit.damping * fit.loss).sqrt()[:, None, None]
    reduced = torch.linalg.qr(torch.cat([torch.cat([jacobian, target], -1), ridge], 1), mode="r").R
    factor, side = reduced[:, :rank, :rank], reduced[:, :rank, -1:]
    aim = side
    if curved:
        curvature = hankel_operator(system, (fit.bend[:, None] @ hankel)[:, 0], data.length)
        aim = _curve(factor, side, curvature * width * width.mT)
    move = torch.linalg.solve_triangular(factor, aim, upper=True).nan_to_num(0.0, 0.0, 0.0)
    stride = move.abs().amax(1, keepdim=True).clamp_min(1.0).reciprocal()
    predicted = ((aim.conj() * side).real * stride * (2 - stride)).sum((1, 2)).nan_to_num(0.0)

    trial = project(data, _moved_poles(system, (move.mT * stride * width)[:, 0], data.length), curved)
    fall = fit.loss - trial.loss
    # Near the minimum the loss is flat to rounding, and the gradient is the better judge.
    flat = fall.abs() <= resolution(data) * fit.loss.sqrt()
    better = torch.where(flat, trial.gain < fit.gain, fall > 0)
    quality = torch.where(flat, 1.0, fall / predicted).nan_to_num(0.0)
    change = torch.where(better, (1 - (2 * quality - 1) ** 3).clamp(0.2, 2.0), 6.0)
    damping = (fit.damping * change).clamp(1e-9, 1e30)
    return replace(choose(better, trial, fit), damping=damping), predicted


@dataclass(kw_only=True)
class _State(State):
    """Factors would cost O(N r) a step, so `left` holds the poles in their place and `right` is empty."""

    fit: Fit


def _state(fit: Fit, change: Tensor) -> _State:
    return _State(left=fit.poles, right=fit.poles[:, :0], loss=fit.loss, change=change, prior=None, fit=fit)


def _rough_step(data: Observations, state: _State) -> _State:
    fit, predicted = _step(data, state.fit, False)
    small = _SEARCH_GAIN * fit.loss / data.count + resolution(data) ** 2
    going = (fit.gain > small) & (predicted > 0.1 * small)
    return _state(fit, going.double())


def _exact_step(data: Observations, state: _State) -> _State:
    fit, predicted = _step(data, state.fit, True)
    floor = resolution(data) ** 2
    rounding = (fit.gain <= floor) & (4 * fit.gain >= state.fit.gain)
    # Where an amplitude is zero or a mode is unseen, part of the tangent space is out of any step's reach.
    stuck = (predicted <= 1e-10 * fit.gain) & (predicted <= resolution(data) * fit.loss.sqrt())
    return _state(fit, torch.where(rounding | stuck, 0.0, fit.gain.sqrt()))


def refine(data: Observations, poles: Tensor, control: Control, steps: int = 20) -> Fit:
    """Step until what is left to gain is a tenth of one measurement's noise variance. This serves the search."""
    fit = project(data, poles)
    state = _state(fit, torch.ones_like(fit.loss))
    return iterate(_rough_step, data, state, control.inner(steps, 0.5), steps)[1].fit


def polish(data: Observations, poles: Tensor, control: Control) -> tuple[Solution, Fit]:
    """Newton steps until the next would change W h by the tolerance. The solution's `left` holds the poles."""
    fit = project(data, poles, curved=True)
    state = _state(fit, torch.full_like(fit.loss, math.inf))
    solution, state = iterate(_exact_step, data, state, control, 200)
    return solution, state.fit
