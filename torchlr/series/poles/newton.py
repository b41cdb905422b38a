"""Damped Gauss-Newton steps on the poles, with the amplitudes eliminated (variable projection).

Each channel is Phi a, where Phi is the basis of the poles. One QR factorisation of W [Phi, Psi] beside y for each group
of measurements, where Psi completes the tangent space, gives the amplitudes, the loss and the next step.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.linalg.batches import choose, select
from torchlr.linalg.decompositions import triangle
from torchlr.linalg.factors import diagonal, identity, power, ratio
from torchlr.linalg.host import peek
from torchlr.series.poles.esprit import space_of
from torchlr.series.poles.observations import Observations
from torchlr.series.poles.space import Space
from torchlr.solvers.driver import Control, State, iterate
from torchlr.solvers.solution import Solution

_EPS = torch.finfo(torch.float64).eps
_FIRST_DAMPING = 0.05  # times the loss: a start from a periodogram is already within a line width
_SEARCH_ERROR, _NEWTON_ERROR = 1e-6, 1e-11  # relative errors in the loss that no step of either kind can notice
_SEARCH_GAIN = 0.1  # of one measurement's noise variance: less than this changes no choice of the search
# A fit that leaves this share of the data's energy is finished once so many steps have not halved it. Poles that
# approximate a smooth curve would creep on for thousands.
CLOSE_FIT, _CREEPING_STEPS = 1e-6, 12

solve_upper = partial(torch.linalg.solve_triangular, upper=True)


@dataclass(kw_only=True)
class Amplitudes:
    """The best signal with given poles.

    Attributes:
        coefficients: (B, C, r).
        triangle: (B, G, k + 1, k + 1) the R factor of [W Phi, y], or of [W Phi, W Psi, y].
        losses: (B, G) each group's ||y - W h||^2.
        loss, weights: those of `Observations.pooled`.
    """

    space: Space
    coefficients: Tensor
    triangle: Tensor
    losses: Tensor
    loss: Tensor
    weights: Tensor

    @property
    def width(self) -> int:
        """The columns of W Phi."""
        return self.coefficients[0].numel() // self.triangle.shape[1]


@dataclass(kw_only=True)
class Fit(Amplitudes):
    """The same, with what a step needs. Moves are in line widths.

    Attributes:
        linear: (B, P or P + 1, P + 1) the weighted Jacobian beside the residual, reduced by a unitary matrix.
        gain: (B,) the part of the loss that lies in the tangent space: zero at a minimum.
        second_order: H and S, (B, P, P): half the Hessian takes g to J^H J g - H g - conj(S g). None for Gauss-Newton.
        damping: (B,) relative to the loss, so that it fades as an exact fit is approached.
    """

    linear: Tensor
    gain: Tensor
    second_order: tuple[Tensor, Tensor] | None
    damping: Tensor


def _designs(data: Observations, space: Space, order: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Blocks of rows of [W Phi, y] or, from order 1, of [W Phi, W Psi, y]; each with W times the further functions."""
    rank, end = space.rank, space.rank + space.moves * (order > 0)
    for functions, y in data.blocks(space, order):
        columns = functions[..., :rank].flatten(-2), functions[..., rank:end].flatten(-2), y[..., None]
        yield torch.cat(columns, -1), functions[..., end:].flatten(-2)


def _by_reflections(designs: Iterable[Tensor]) -> Tensor:
    """The R factor of blocks of rows."""
    upper = None
    for design in designs:
        if upper is None:  # these rows keep the triangle invertible when a mode is not observed at all
            upper = torch.diag_embed(torch.full_like(design[:, :, 0], 0.1 * _EPS))
        upper = triangle(torch.cat([design, upper], -2))
    assert upper is not None
    return upper


def _factorised(gram: Tensor, tolerance: float, designs: Callable[[Tensor], Iterable[Tensor]]) -> Tensor:
    """The same from their Gram matrix, in a third of the time, but for the problems where that loses the residual."""
    lower, failed = torch.linalg.cholesky_ex(gram)
    pivots, upper = diagonal(lower).square(), lower.mH.resolve_conj()
    error = _EPS * diagonal(gram)[..., :-1].amax(-1) / (pivots[..., :-1].amin(-1) * pivots[..., -1])
    inexact = ((failed != 0) | ~(error < tolerance)).any(1)
    if peek(inexact) is None:  # to learn which they are would be to wait for the device
        return _by_reflections(designs(torch.arange(len(gram), device=gram.device)))
    if len(index := inexact.nonzero()[:, 0]):
        upper[index] = _by_reflections(designs(index))
    return upper


def _reduce(data: Observations, poles: Tensor, order: int) -> tuple[Amplitudes, Tensor | None]:
    """The amplitudes and, at order 2, the residual's products (B, C, k) with the further functions."""
    space = space_of(poles, data.grid, data.real)
    rank, width = space.rank, space.rank * data.channels // data.y.shape[1]
    grams, overlaps = [], []
    for design, further in _designs(data, space, order):
        grams.append(design.mH @ design)
        if order == 2:
            overlaps.append(torch.cat([design[..., :width], design[..., -1:]], -1).mH @ further)

    def designs(index: Tensor) -> Iterable[Tensor]:
        if len(grams) == 1:  # the only block is still at hand
            return [design[index]]
        return (rows for rows, _ in _designs(data.select(index), select(space, index), min(order, 1)))

    upper = _factorised(reduce(torch.add, grams), _NEWTON_ERROR if order == 2 else _SEARCH_ERROR, designs)
    solution = solve_upper(upper[..., :width, :width], upper[..., :width, -1:])
    losses = power(upper[..., width:, -1]).sum(-1).nan_to_num(math.inf)
    loss, weights = data.pooled(losses, rank)
    coefficients = solution.reshape(-1, data.channels, rank)
    fit = Amplitudes(space=space, coefficients=coefficients, triangle=upper, losses=losses, loss=loss, weights=weights)
    if order < 2:
        return fit, None
    overlap = reduce(torch.add, overlaps)
    return fit, (overlap[:, :, -1:] - solution.mH @ overlap[:, :, :width]).reshape(len(loss), data.channels, -1)


def amplitudes(data: Observations, poles: Tensor) -> Amplitudes:
    """Fit the amplitudes of `poles` (B, d, r)."""
    return _reduce(data, poles, 0)[0]


def project(data: Observations, poles: Tensor, curved: bool = False) -> Fit:
    """Fit the amplitudes, and prepare a step from there: with `curved`, a full Newton step."""
    fit, second = _reduce(data, poles, 1 + curved)
    space, upper, width = fit.space, fit.triangle, fit.width
    velocity, widths = space.velocity(fit.coefficients), space.line_widths()[:, None]
    grouped = velocity.reshape(*upper.shape[:2], -1, space.moves)
    jacobian = upper[..., width:-1, width:-1] @ grouped * widths[:, None]
    linear = torch.cat([jacobian, upper[..., width:-1, -1:]], -1)
    linear = (
        linear[:, 0] if data.channels == 1 else triangle((linear * fit.weights.sqrt()[..., None, None]).flatten(1, 2))
    )
    second_order = None
    if second is not None:
        hermitian, symmetric = _second_order_terms(fit, velocity, second)
        second_order = hermitian * widths * widths.mT, symmetric * widths * widths.mT
    gain, damping = power(linear[:, : space.moves, -1]).sum(-1), torch.full_like(fit.loss, _FIRST_DAMPING)
    return Fit(**vars(fit), linear=linear, gain=gain, second_order=second_order, damping=damping)


def _second_order_terms(fit: Amplitudes, velocity: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """What the residual adds to the Hessian, with the amplitudes eliminated."""
    upper, width, (size, channels, moves, _) = fit.triangle, fit.width, velocity.shape
    first = None  # a single channel's residual is orthogonal to Psi at the minimum
    if channels > 1:
        first = (upper[..., width:-1, -1:].mH @ upper[..., width:-1, width:-1]).reshape(size, channels, moves)
    cross, along = fit.space.curvature(first, second)
    groups, weights = upper.shape[:2], fit.weights[..., None, None]
    form = (along @ velocity).unflatten(1, (groups[1], -1)).sum(2)
    hermitian = torch.zeros_like(form)
    if cross is not None:
        cross = solve_upper(upper[..., :width, :width], cross.mT.reshape(*groups, width, moves).mT, left=False)
        form = form - cross @ upper[..., :width, width:-1] @ velocity.reshape(*groups, -1, moves)
        hermitian = cross.conj() @ cross.mT
    return (hermitian * weights).sum(1), ((form + form.mT) * weights).sum(1)


def residual(data: Observations, fit: Amplitudes) -> Tensor:
    """y - W h: (B, G, m)."""
    column = fit.coefficients.reshape(*data.y.shape[:2], -1, 1)
    return torch.cat([y - (basis.flatten(-2) @ column)[..., 0] for basis, y in data.blocks(fit.space, 0)], -1)


def real_form(hermitian: Tensor, symmetric: Tensor) -> Tensor:
    """The real symmetric matrix of the map from q to `hermitian` q - conj(`symmetric` q), on `real_parts` of q."""
    if not hermitian.is_complex():
        return hermitian - symmetric
    plus, minus = hermitian + symmetric.conj(), hermitian - symmetric.conj()
    return torch.cat([torch.cat([minus.real, -plus.imag], -1), torch.cat([minus.imag, plus.real], -1)], 1)


def real_parts(column: Tensor) -> Tensor:
    """The real parts of columns (B, n, 1), above the imaginary ones if there are any."""
    return torch.cat([column.real, column.imag], 1) if column.is_complex() else column


def from_real_parts(parts: Tensor, like: Tensor) -> Tensor:
    """The inverse of `real_parts`."""
    return torch.complex(*parts.chunk(2, 1)) if like.is_complex() else parts


def _newton(factor: Tensor, target: Tensor, hermitian: Tensor, symmetric: Tensor) -> Tensor:
    """The Newton step g as `factor` g, where Gauss-Newton's is `target`; that one if the Hessian is indefinite."""
    inverse = solve_upper(factor, identity(factor))
    matrix = real_form(identity(factor) - inverse.mH @ hermitian @ inverse, inverse.mT @ symmetric @ inverse)
    lower, failed = torch.linalg.cholesky_ex(matrix)
    step = solve_upper(lower.mT, torch.linalg.solve_triangular(lower, real_parts(target), upper=False))
    return choose(failed == 0, from_real_parts(step, target), target)


def _rounding(data: Observations, fit: Fit) -> Tensor:
    """The norm of the rounding errors in the weighted residual, (B,)."""
    return data.resolution * fit.weights.sum(1).sqrt()


def _step(data: Observations, fit: Fit) -> tuple[Fit, Tensor]:
    """One Levenberg-Marquardt step, kept only where it helps, and the fall in loss that it predicted."""
    moves = fit.space.moves
    ridge = pad(torch.diag_embed((fit.damping * fit.loss).sqrt()[:, None].expand(-1, moves)), (0, 1))
    reduced = triangle(torch.cat([fit.linear, ridge], 1))
    factor, side = reduced[:, :moves, :moves], reduced[:, :moves, -1:]
    aim = side if fit.second_order is None else _newton(factor, side, *fit.second_order)
    move = solve_upper(factor, aim).nan_to_num(0.0, 0.0, 0.0)
    stride = move.abs().amax(1, keepdim=True).clamp_min(1.0).reciprocal()
    predicted = ((aim.conj() * side).real * stride * (2 - stride)).sum((1, 2)).nan_to_num(0.0)

    poles = fit.space.moved((move * stride)[..., 0] * fit.space.line_widths())
    trial = project(data, poles, fit.second_order is not None)
    fall = fit.loss - trial.loss
    # Near the minimum the loss is flat to rounding, and the gradient is the better judge.
    flat = fall.abs() <= _rounding(data, fit) * fit.loss.sqrt() + 10 * _NEWTON_ERROR * fit.loss
    better = torch.where(flat, trial.gain < fit.gain, fall > 0)
    quality = torch.where(flat, 1.0, fall / predicted).nan_to_num(0.0)
    change = torch.where(better, (1 - (2 * quality - 1) ** 3).clamp(0.2, 2.0), 6.0)
    damping = (fit.damping * change).clamp(1e-9, 1e30)
    return replace(choose(better, trial, fit), damping=damping), predicted


@dataclass(kw_only=True)
class _State(State):
    """Factors would cost O(N r) a step, so `left` holds the poles in their place and `right` the coefficients."""

    fit: Fit


@dataclass(kw_only=True)
class _RoughState(_State):
    """With the `progress` of `refine`."""

    progress: Tensor


@dataclass(kw_only=True)
class _ExactState(_State):
    """With the loss when it last halved, and the steps since."""

    halved: Tensor
    since: Tensor


def _state(data: Observations, fit: Fit, change: Tensor) -> _State:
    loss = fit.loss
    if data.energies is not None:  # the history shows the plain residual, and the change stays in proportion to it
        loss = (fit.losses * data.energies).sum(1) / data.energies.sum(1)
    return _State(left=fit.space.poles, right=fit.coefficients, loss=loss, change=change, prior=None, fit=fit)


def _rough_step(data: Observations, state: _RoughState) -> _RoughState:
    fit, predicted = _step(data, state.fit)
    loss = fit.losses.mul(fit.weights).sum(1)
    small = _SEARCH_GAIN * loss / data.count + _rounding(data, fit).square()
    slow = state.progress * loss
    going = (fit.gain > small + slow) & (predicted > 0.1 * small + slow)
    return _RoughState(**vars(_state(data, fit, going.double())), progress=state.progress)


def _exact_step(data: Observations, state: _ExactState, patience: float) -> _ExactState:
    fit, predicted = _step(data, state.fit)
    rounding = _rounding(data, fit)
    settled = (fit.gain <= rounding.square()) & (4 * fit.gain >= state.fit.gain)
    # Where an amplitude is zero or a mode is unseen, part of the tangent space is out of any step's reach.
    stuck = (predicted <= 1e-10 * fit.gain) & (predicted <= rounding * fit.loss.sqrt())
    halves = 2 * fit.loss < state.halved
    halved, since = torch.where(halves, fit.loss, state.halved), (state.since + 1) * ~halves
    stuck |= (since >= patience) & (fit.loss < CLOSE_FIT)
    new = _ExactState(**vars(_state(data, fit, fit.gain)), halved=halved, since=since)
    # The first step is judged by its own size. From a rough start it may just meet the tolerance, and one more doubles
    # the correct digits.
    share = ratio(torch.where(state.change.isinf(), state.fit.gain, fit.gain), fit.losses.mul(fit.weights).sum(1))
    return replace(new, change=torch.where(settled | stuck, 0.0, (share * new.loss).sqrt()))


def refine(data: Observations, poles: Tensor, control: Control, steps: int, progress: Tensor) -> tuple[Fit, Tensor]:
    """Gauss-Newton steps until the gain left is far below the noise or `progress` (B,) times the loss; and how many."""
    fit = project(data, poles)
    state = _RoughState(**vars(_state(data, fit, torch.ones_like(fit.loss))), progress=progress)
    run, state = iterate(_rough_step, data, state, replace(control.inner(steps, 0.5), view=None), steps)
    return state.fit, run.iterations


def polish(data: Observations, poles: Tensor, control: Control) -> tuple[Solution, Fit]:
    """Newton steps until the next would change W h by the tolerance. The solution's `left` holds the poles."""
    fit = project(data, poles, curved=True)
    start = _state(data, fit, torch.full_like(fit.loss, math.inf))
    state = _ExactState(**vars(start), halved=fit.loss, since=torch.zeros_like(fit.loss))
    step = partial(_exact_step, patience=_CREEPING_STEPS if control.tol is None else math.inf)
    solution, state = iterate(step, data, state, control, 200)
    return solution, state.fit
