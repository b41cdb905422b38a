"""The bound under a linear structure, whose tangent space is small enough to hold as parameter vectors."""

import math
from typing import cast

import torch
from torch import Tensor

from torchlr.bounds.exact import Estimate, invert
from torchlr.bounds.fisher import too_few
from torchlr.bounds.matrices import Point
from torchlr.bounds.sensing import Sensing
from torchlr.bounds.tangents import Unstructured
from torchlr.core.memory import check_memory
from torchlr.linalg.factors import Factors, gaussian, gram, power
from torchlr.operators.base import Operator
from torchlr.operators.sampling import Sampling
from torchlr.series.poles.esprit import factor_poles, space_of
from torchlr.structures import Hankel, Linear

_ROWS = 2**16  # of a long basis at a time, so that it is never copied whole


def linear(
    sensing: Sensing, point: Point, structure: Linear, measured: Linear, index: Factors | None, samples: Tensor | None
) -> Estimate:
    """The bound, and that of the entries at `index` or of the parameters at `samples`.

    `structure` is prepared for the dtype of X, and `measured` is the same for that of the measurements.
    """
    basis = (_hankel_basis if structure.is_sequence else _intersection)(point, structure)
    size, like = basis.shape[1], sensing.like
    design = _design(sensing, measured, basis.mT.to(like.dtype))
    gain = 2 if like.is_complex() and not basis.is_complex() else 1
    fisher = 2 * gram(design).real if gain == 2 else gram(design)
    del design
    reason = too_few(sensing, size, gain)
    if index is not None:
        reader = Sampling.of_checked(index[0][None], index[1][None], point.shape)
        chosen = reader.restrict(measured).forward(basis.mT[None].to(like.dtype))[0].mT
    elif samples is not None:
        chosen = _continued(basis, point, structure, samples)
    else:
        return invert(fisher, sensing.eps, reason, None)

    def spread(directions: Tensor) -> Tensor:
        return torch.cat([power(part @ directions.mT.to(part)).sum(-1) for part in chosen.split(_ROWS)])

    estimate = invert(fisher, sensing.eps, reason, spread)
    assert estimate.pointwise is not None
    return estimate._replace(pointwise=estimate.pointwise.nan_to_num(math.inf, math.inf))


def _design(sensing: Sensing, structure: Linear, directions: Tensor) -> Tensor:
    """The whitened measurements (m, size) of the matrices with the parameters `directions` (size, p)."""
    operator = sensing.whitened
    if not structure.is_sequence or type(sensing.operator).restrict is not Operator.restrict:
        return operator.restrict(structure).forward(directions[None])[0].mT
    # This operator would go through every entry. A tangent matrix has rank 2r at most, so hand it factors.
    probe = gaussian((1, operator.shape[1], min(len(directions) + 4, operator.shape[1])), directions, 0)
    columns = []
    for direction in directions:
        matrix = structure.matrix(direction[None])
        left = torch.linalg.qr(matrix(0, probe)).Q
        columns.append(operator.apply(left, matrix(1, left))[0])
    return torch.stack(columns, 1)


def _tangent(point: Point, structure: Linear, grid: tuple[int, ...] | None = None) -> Tensor:
    """A basis (C N, size) of the tangent space to the signals of this rank, or of its continuation to a longer grid."""
    hankel, factors = cast(Hankel, structure), (point.left[None], point.right[None])
    poles = factor_poles(factors, hankel)
    if poles is None:
        raise ValueError(f"window {hankel.window} is too small to fix {point.rank} modes; use a larger one")
    space = space_of(poles, grid or hankel.grid, not point.left.is_complex())
    if hankel.channels == 1:
        return space.evaluate(1)[0]
    signal = hankel.parameters((factors[0] * point.values, factors[1])).view(1, hankel.channels, -1)
    return space.tangent(space.coordinates(0, signal))[0][0]


def _hankel_basis(point: Point, structure: Linear) -> Tensor:
    """Signals (C N, size) whose matrices are an orthonormal basis of the tangent space."""
    length, like = structure.size, point.left
    weights = structure.normalise(like.real.new_ones(length)).rsqrt()[:, None]
    size = int(structure.degrees_of_freedom(point.shape, torch.tensor(point.rank, device="cpu"), like.dtype))
    full = size == length or point.rank == min(point.shape)  # then the rank constrains nothing
    size = length if full else size
    check_memory((3, length, size), like.dtype, like.device, "the tangent space", "use a longer window")
    if full:
        return torch.diag(1 / weights[:, 0]).to(like.dtype)
    basis = _tangent(point, structure)
    parts = zip(basis.split(_ROWS), weights.split(_ROWS), strict=True)
    triangle = _triangle(torch.cat([_triangle(part * weight) for part, weight in parts]))
    for part in basis.split(_ROWS):
        part.copy_(torch.linalg.solve_triangular(triangle, part, upper=True, left=False))
    return basis


def _triangle(matrix: Tensor) -> Tensor:
    return torch.linalg.qr(matrix, mode="r").R


def _continued(basis: Tensor, point: Point, structure: Linear, samples: Tensor) -> Tensor:
    """The rows of a Hankel basis at `samples`, which may lie past its end; NaN where nothing fixes them."""
    length, size = basis.shape
    ahead = samples >= length
    rows = basis[samples.clamp(max=length - 1)]
    if not ahead.any():
        return rows
    if point.rank == min(point.shape):
        return rows.masked_fill(ahead[:, None], math.nan)
    # The tangent sequences all obey one recurrence, so a longer basis is the same one in other coordinates.
    total = int(samples.max()) + 1
    check_memory((3, total, size), basis.dtype, basis.device, "the forecast's basis", "ask for nearer samples")
    longer = _tangent(point, structure, (total,))
    parts = zip(longer[:length].split(_ROWS), basis.split(_ROWS), strict=True)
    triangle = _triangle(torch.cat([_triangle(torch.cat(pair, 1)) for pair in parts]))[:size]
    change = torch.linalg.solve_triangular(triangle[:, :size], triangle[:, size:], upper=True)
    rows[ahead] = longer[samples[ahead]] @ change
    return rows


def _intersection(point: Point, structure: Linear) -> Tensor:
    """Parameters (p, size) whose matrices are an orthonormal basis of the structure's matrices that keep the rank."""
    tangent, like = Unstructured(point), point.left
    check_memory((2, structure.size, tangent.size), like.dtype, like.device, "the tangent space", "use fewer")
    eye = torch.eye(structure.size, dtype=like.dtype, device=like.device)
    whole = torch.linalg.cholesky(structure.normalise(eye).mT)

    def coordinates(parameters: Tensor) -> Tensor:
        matrix = structure.matrix(parameters)
        left, right = (part.expand(len(parameters), -1, -1) for part in (tangent.left, tangent.right))
        return tangent.lower(torch.cat([matrix(0, right), matrix(1, left)], 1))

    inside = torch.cat([coordinates(part) for part in whole.mT.split(max(1, 2**20 // math.prod(point.shape)))])
    # The eigenvalues are the squared sines of the angles between the two spaces; X's own error blurs the zeros.
    sines, vectors = torch.linalg.eigh(eye - gram(inside.mT))
    blur = 10 * point.error * float(point.values[0] / point.values[-1])
    size = max(1, int((sines < min(max(1e-11, blur**2), 1e-2)).sum()))
    return whole @ vectors[:, :size]
