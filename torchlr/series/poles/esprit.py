"""The poles of a low-rank Hankel matrix, from the shift invariance of its factors, and the space that they span."""

import torch
from torch import Tensor

from torchlr.linalg.decompositions import eigvals, qr, solve, svd, triangle
from torchlr.linalg.factors import Factors, double
from torchlr.series.poles.basis import cascade, first_of_pair, invert
from torchlr.series.poles.exponentials import Exponentials
from torchlr.series.poles.sequences import Sequences
from torchlr.series.poles.space import Space
from torchlr.structures import Hankel

_PIVOT = -1.3717  # a point that is no likelier a pole than any other


def space_of(poles: Tensor, grid: tuple[int, ...], real: bool) -> Space:
    """The signals with the poles (B, d, r). Only in one dimension is there a basis that stays regular as they meet."""
    if len(grid) > 1:
        return Exponentials.of(poles, grid, real)
    return Sequences(poles=poles, grid=grid, system=cascade(poles[:, 0], grid[0], real))


def _shifted(space: Tensor, axis: int) -> Tensor:
    """The R factor of a space (B, C, *grid, r) without its last slice along an axis, beside it without its first."""
    parts = (space.narrow(2 + axis, start, space.shape[2 + axis] - 1).flatten(1, -2) for start in (0, 1))
    return triangle(torch.cat(list(parts), -1))


def shift_poles(subspace: Tensor, grid: tuple[int, ...]) -> Tensor:
    """The poles (B, d, r) of a shift-invariant `subspace` (B, n, r), whose rows run over one or more such grids."""
    rank = subspace.shape[-1]
    space = qr(double(subspace).nan_to_num(0.0, 0.0, 0.0))[0].unflatten(1, (-1, *grid))
    if len(grid) == 1:
        # ESPRIT in its total-least-squares form treats zero and infinite poles alike. Either half may be singular.
        early, late = svd(_shifted(space, 0))[2][:, :rank].split(rank, -1)
        moved = solve(late - _PIVOT * early, early).nan_to_num(0.0, 0.0, 0.0)
        return (_PIVOT + invert(eigvals(moved)))[:, None]
    pairs = torch.stack([_shifted(space, axis)[:, :rank] for axis in range(len(grid))], 1)
    shifts = torch.linalg.solve_triangular(*pairs.split(rank, -1), upper=True).nan_to_num(0.0, 0.0, 0.0)
    # The shifts commute, so the eigenvectors of a generic combination pair the poles, even where an axis repeats one.
    combined = sum(shift * _PIVOT**-axis for axis, shift in enumerate(shifts.unbind(1)))
    values, vectors = (part.to(space.device) for part in torch.linalg.eig(combined.to("cpu")))  # type: ignore[union-attr]
    diagonalised = solve(vectors[:, None], shifts.to(vectors.dtype) @ vectors[:, None])
    poles = diagonalised.diagonal(0, -2, -1).nan_to_num(0.0, 0.0, 0.0)
    if space.is_complex():
        return poles
    first = first_of_pair(values)[:, None]
    poles = torch.where(first.roll(1, -1), poles.roll(1, -1).conj(), poles)
    return torch.where(values.imag[:, None] == 0, poles.real, poles)


def factor_poles(factors: Factors, structure: Hankel) -> Tensor | None:
    """The poles (B, d, r) of a matrix with the structure, from its longer factor; None if that is too short."""
    sides = zip(structure.shape, (structure.window, structure.lags), strict=True)
    rows = [size - size // min(grid) for size, grid in sides]
    if max(rows) < factors[0].shape[-1]:
        return None
    if rows[0] >= rows[1]:
        return shift_poles(factors[0], structure.window)
    return shift_poles(factors[1].flip(1) if structure.toeplitz else factors[1], structure.lags)
