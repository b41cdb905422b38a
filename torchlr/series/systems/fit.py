"""From the pole fit of a system's impulse responses to its state-space form."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.linalg.batches import choose, merge, select
from torchlr.linalg.factors import identity, power
from torchlr.series.poles.basis import radius
from torchlr.series.poles.newton import Fit, polish
from torchlr.series.poles.order import at_best_rank, at_rank
from torchlr.series.poles.peaks import Scanner
from torchlr.series.poles.search import Search
from torchlr.series.poles.sequences import Sequences
from torchlr.series.systems.responses import Responses
from torchlr.series.systems.states import least_squares, observability, trajectory
from torchlr.solvers.driver import Control

MOST_STATES = 24  # where order="auto" stops: real records go on paying for poles that only fit their disturbances
_PRICE_OF_STABILITY = 2  # in loss; a pole that is truly unstable costs far more to reflect
_MILD_GROWTH = 2  # the logarithm of the growth over the record that the first search allows
_PRICE_OF_GROWTH = 10  # in loss; a record that truly grows fast is fitted by nothing else
_MOST_SWEEPS, _SETTLED = 50, 1e-6  # of the alternation between B and C, and the relative fall in loss that ends it


@dataclass(kw_only=True)
class Realisation:
    """A batch of systems of one order n, for the normalised inputs and outputs, without D.

    Attributes:
        B: (B, n, inputs + 1); the last column is the initial state.
        loss: (B,) weighted as that of the pole fit, which it cannot be below.
    """

    A: Tensor
    B: Tensor
    C: Tensor
    loss: Tensor
    poles: Tensor
    pole_stderr: Tensor


@dataclass(kw_only=True)
class FittedPoles:
    """Poles (B, 1, width), of which the first `order` (B,) count; with the loss and status of their fit."""

    poles: Tensor
    order: Tensor
    loss: Tensor
    status: Tensor

    def groups(self) -> Iterator[tuple[int, Tensor]]:
        """Each order above zero, with the problems that have it."""
        return ((k, (self.order == k).nonzero()[:, 0]) for k in self.order.unique().tolist() if k)


def fit_poles(data: Responses, order: int | None, control: Control) -> FittedPoles:
    """The poles that the responses share: `order` of them unless fewer are exact, or as many as the data support.

    A fast-growing mode whose growth the initial state cancels can fit a bounded record, but cannot be simulated. So
    such modes are tried only where the fit without them presses outside the unit circle.
    """
    found = _searched(replace(data, largest=math.exp(_MILD_GROWTH / data.length)), order, control)
    index = (found.poles.abs() > 1).any(-1).nonzero()[:, 0]
    if not len(index):
        return found
    free, bounded = _searched(data.select(index), order, control), select(found, index)
    return merge(found, index, choose(_PRICE_OF_GROWTH * free.loss < bounded.loss, free, bounded))


def _searched(data: Responses, order: int | None, control: Control) -> FittedPoles:
    search = Search(data=data, scanner=Scanner.of(data), control=control)
    if order is None:
        chosen = at_best_rank(search, MOST_STATES)
    else:
        path = at_rank(search, order)
        exact, lowest = path.exact()
        chosen = path.at(torch.where(exact, lowest, len(path.fits) - 1), order)
    loss, status = torch.ones_like(data.count), torch.zeros_like(chosen.rank)
    found = FittedPoles(poles=chosen.poles, order=chosen.rank, loss=loss, status=status)
    for k, index in found.groups():
        fit, found.status[index] = _polished(data.select(index), found.poles[index, :, :k], control)
        found.poles[index, :, :k], found.loss[index] = fit.space.poles, fit.loss
    return found


def _polished(data: Responses, poles: Tensor, control: Control) -> tuple[Fit, Tensor]:
    """The output-error fit from these poles, and its status. A stable fit that is almost as good is preferred."""
    solution, fit = polish(data, poles, control)
    poles = fit.space.poles
    outside = poles.abs() > 1
    if outside.any():
        rival = polish(replace(data, largest=1.0), torch.where(outside, 1 / poles.conj(), poles), control)[1]
        takes = outside.any(-1)[:, 0] & (rival.loss <= _PRICE_OF_STABILITY * fit.loss + (4 * data.resolution) ** 2)
        fit = choose(takes, rival, fit)
    return fit, solution.status


def realised(data: Responses, u: Tensor, fit: Fit) -> Realisation:
    """The system with the fit's poles whose output is closest to y.

    With several outputs, the pole fit lets each mode reach each output from each input freely. In a system of that
    order it goes by one column of C and one row of B, which are found by alternating least squares.
    """
    assert isinstance(fit.space, Sequences)
    cascade = fit.space.system
    step, backward = cascade.transition * radius(data.length), cascade.backward[:, None]
    A = torch.where(backward, torch.linalg.inv_ex(torch.where(backward, step, identity(step))).inverse, step)
    poles, pole_stderr = _poles(data, fit, A)
    outputs, roots = data.y.shape[1], fit.weights.sqrt()[..., None]
    C = cascade.entry[:, None]
    if outputs > 1:  # transposed, each output's coefficients for any one mixture of the sources are its row of C
        A, C = A.mT, fit.coefficients.unflatten(1, (outputs, -1)).sum(2)

    loss = torch.full_like(fit.loss, torch.inf)
    for _ in range(_MOST_SWEEPS if outputs > 1 else 1):
        design = data.convolved(observability(A, C, data.length)) * roots[..., None]
        B = least_squares(design.flatten(1, 2), (data.y * roots).flatten(1)).unflatten(1, (-1, A.shape[-1])).mT
        states = data.measured(trajectory(A, B[..., -1], (B[..., :-1] @ u).mT)[:, None])
        C = least_squares(states, data.y)
        previous, loss = loss, power((data.y - (states @ C[..., None])[..., 0]) * roots).sum((1, 2))
        if not (loss < (1 - _SETTLED) * previous).any():
            break
    return Realisation(A=A, B=B, C=C, loss=loss, poles=poles, pole_stderr=pole_stderr)


def _poles(data: Responses, fit: Fit, A: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of A, largest first, and the root mean square of their errors under white noise.

    A move g of the pole fit adds `exit g^T` to the cascade's transition matrix, which first-order perturbation carries
    to each eigenvalue.
    """
    assert isinstance(fit.space, Sequences)
    cascade, order = fit.space.system, A.shape[-1]
    poles, vectors = (part.to(A.device) for part in torch.linalg.eig(A.nan_to_num(0, 0, 0).to("cpu")))
    moves = torch.linalg.solve_triangular(fit.linear[:, :order, :order], identity(A), upper=True)
    moves = moves * fit.space.line_widths()[..., None] * data.noise(fit.loss, order).sqrt()[:, None, None]
    gains = torch.linalg.solve_ex(vectors, cascade.exit[..., None].to(vectors.dtype))[0][..., 0].abs()
    inverted = (power(vectors) * cascade.backward[..., None]).sum(1) > 0.5
    gains = gains * radius(data.length) * torch.where(inverted, power(poles), 1.0)
    errors = (gains * (vectors.mT @ moves.to(vectors.dtype)).norm(dim=-1)).nan_to_num(torch.inf, torch.inf)
    ranking = poles.abs().argsort(dim=-1, descending=True, stable=True)
    return poles.gather(1, ranking), errors.gather(1, ranking)
