"""The signals with given poles in several dimensions, in the basis of the exponentials themselves.

A mode is a product of powers, z1^t1 ... zd^td, so its poles along the axes are paired by construction. A move changes
their logarithms. For a real signal a unitary matrix turns each conjugate pair into its cosine and its sine.
"""

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchlr.linalg.factors import power
from torchlr.series.poles.basis import TINY, first_of_pair, rows_at
from torchlr.series.poles.space import Space
from torchlr.structures.hankel import coordinates

_LEAST_EXTENT = 0.5  # samples: a step then changes even a spike's pole by a bounded factor


def _powers(poles: Tensor, count: int) -> Tensor:
    """(B, count, r): the powers of poles (B, r), scaled so that the largest is 1."""
    logs = torch.where(poles.abs() < TINY, TINY, poles).log()[:, None]
    times = torch.arange(count, dtype=torch.float64, device=poles.device)[:, None]
    times = times - (count - 1) * (logs.real > 0)
    size, angle = (times * logs.real).exp(), times * logs.imag
    return torch.complex(size * angle.cos(), size * angle.sin())


def _outer(tables: list[Tensor]) -> Tensor:
    """The products (B, N1 ... Nd, r) of one row of each table (B, N, r), in row-major order."""
    return reduce(lambda first, second: (first[:, :, None] * second[:, None]).flatten(1, 2), tables)


@dataclass(kw_only=True)
class Exponentials(Space):
    """Phi holds the modes at unit norm, and Psi multiplies them by each axis's time, centred and scaled to the mode.

    Attributes:
        tables, ramps: for each axis, (B, N, r): the powers and that time.
        norm: (B, r) that of the product of the tables.
        centre, extent: (B, d, r) the mean and the standard deviation of time under the mode's energy.
        phase: (B, r); a real basis function is the real part of this times its mode.
        unitary: (B, r, r); the basis is the modes times this.
    """

    real: bool
    tables: tuple[Tensor, ...]
    ramps: tuple[Tensor, ...]
    norm: Tensor
    centre: Tensor
    extent: Tensor
    phase: Tensor
    unitary: Tensor

    @classmethod
    def of(cls, poles: Tensor, grid: tuple[int, ...], real: bool) -> "Exponentials":
        tables = tuple(_powers(poles[:, axis], size) for axis, size in enumerate(grid))
        ramps, totals, centres, extents = [], [], [], []
        for table in tables:
            energy = power(table)
            times = torch.arange(table.shape[1], dtype=energy.dtype, device=energy.device)[:, None]
            totals.append(energy.sum(1, keepdim=True))
            centres.append((energy * times).sum(1, keepdim=True) / totals[-1])
            variance = (energy * (times - centres[-1]).square()).sum(1, keepdim=True) / totals[-1]
            extents.append(variance.sqrt().clamp(min=_LEAST_EXTENT))
            ramps.append((times - centres[-1]) / extents[-1])
        first = first_of_pair(poles) & real
        second = first.roll(1, -1)
        phase = torch.ones_like(poles[:, 0]).masked_fill(first, math.sqrt(2)).masked_fill(second, 1j * math.sqrt(2))
        slots = torch.arange(poles.shape[-1], device=poles.device)
        partners = slots[:, None] == (slots + first.long() - second.long())[:, None]
        return cls(
            poles=poles,
            grid=grid,
            real=real,
            tables=tables,
            ramps=tuple(ramps),
            norm=torch.cat(totals, 1).prod(1).sqrt(),
            centre=torch.cat(centres, 1),
            extent=torch.cat(extents, 1),
            phase=phase,
            unitary=(torch.diag_embed(phase) + partners * phase.conj()[:, None]) / 2,
        )

    @property
    def backward(self) -> Tensor:
        return self.poles.log().real > 0

    def _typed(self, values: Tensor) -> Tensor:
        """Values that are real but for rounding if the signal is."""
        return values.real if self.real else values

    def _mixing(self, blocks: int) -> Tensor:
        """`unitary` for several blocks of functions."""
        eye = torch.eye(blocks, dtype=self.unitary.dtype, device=self.unitary.device)
        return torch.kron(eye[None], self.unitary.contiguous())

    def _of_modes(self, coefficients: Tensor) -> Tensor:
        """Coefficients (B, k, r) in the basis, as those of the modes at unit norm."""
        return coefficients.to(self.unitary.dtype) @ self.unitary.mT

    def evaluate(self, order: int, positions: Tensor | None = None, reach: int | None = None) -> Tensor:
        if positions is None:
            positions = torch.arange(math.prod(self.grid), device=self.poles.device)[None]
        times, ndim = coordinates(positions, self.grid), len(self.grid)
        tables = self.tables[0] * (self.phase / self.norm)[:, None], *self.tables[1:]
        modes = self._typed(reduce(Tensor.mul_, map(rows_at, tables, times)))
        if order == 0:
            return modes
        ramps = list(map(rows_at, self.ramps, times))
        ramps += [first * second for first in ramps for second in ramps] if order == 2 else []
        functions = modes.new_empty(*modes.shape[:2], 1 + ndim + ndim**2 * (order == 2), self.rank)
        functions[:, :, 0] = modes
        for block, ramp in enumerate(ramps, 1):
            torch.mul(modes, ramp, out=functions[:, :, block])
        return functions.flatten(2)

    def gramian(self, order: int) -> Tensor:
        blocks = 1 + order * len(self.grid)
        total = self._mixing(blocks) / self.norm.repeat(1, blocks)[..., None]
        columns = (
            torch.cat([table * ramp if block == axis else table for block in range(blocks)], -1)
            for axis, (table, ramp) in enumerate(zip(self.tables, self.ramps, strict=True), 1)
        )
        return self._typed(total.mH @ reduce(torch.mul, (part.mH @ part for part in columns)) @ total)

    def modal(self, order: int) -> Tensor:
        blocks = 1 + order * len(self.grid)
        entries = self.norm.new_zeros(len(self.norm), blocks, blocks, self.rank)
        entries[:, 0, 0] = 1
        for axis in range(blocks - 1):
            backward, centre, extent = self.backward[:, axis], self.centre[:, axis], self.extent[:, axis]
            entries[:, 0, axis + 1] = torch.where(backward, self.grid[axis] - 1 - centre, centre)
            entries[:, axis + 1, axis + 1] = torch.where(backward, -extent, extent)
        return self._mixing(blocks).mH @ _diagonal_blocks(entries * self.norm[:, None, None]).to(self.unitary.dtype)

    def velocity(self, coefficients: Tensor) -> Tensor:
        mixing = self._mixing(len(self.grid))[:, None]
        amplitudes = self._of_modes(coefficients).repeat(1, 1, len(self.grid))
        return self._typed(mixing.mH @ (amplitudes[..., None] * mixing))

    def curvature(self, first: Tensor | None, second: Tensor) -> tuple[Tensor | None, Tensor]:
        ndim, unitary = len(self.grid), self.unitary[:, None]

        def form(products: Tensor, columns: int) -> Tensor:
            of_modes = products.unflatten(-1, (-1, self.rank)).to(unitary.dtype) @ unitary.mH
            matrix = _diagonal_blocks(of_modes.unflatten(2, (ndim, columns)))
            return self._typed(self._mixing(ndim)[:, None].mT @ matrix @ self._mixing(columns)[:, None])

        return None if first is None else form(first, 1), form(second, ndim) / 2

    def line_widths(self) -> Tensor:
        return torch.ones_like(self.extent).flatten(1)

    def moved(self, move: Tensor) -> Tensor:
        return self.poles * (self._of_modes(move.view_as(self.extent)) / self.extent).exp()

    def hankel(self, coefficients: Tensor, window: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
        left = _outer([_powers(self.poles[:, axis], rows) for axis, rows in enumerate(window)])
        right = _outer([_powers(self.poles[:, axis], self.grid[axis] - rows + 1) for axis, rows in enumerate(window)])
        amplitudes = self._of_modes(coefficients) / self.norm[:, None]
        right = (amplitudes[:, :, None] * right[:, None]) @ self.unitary.conj()[:, None]
        signal = (amplitudes[:, :, None] * _outer(list(self.tables[:-1]))[:, None]) @ self.tables[-1].mT[:, None]
        return self._typed(signal.flatten(2)), self._typed(left @ self.unitary), self._typed(right)


def _diagonal_blocks(entries: Tensor) -> Tensor:
    """The matrix (..., p r, q r) of diagonal blocks with these entries (..., p, q, r)."""
    return torch.diag_embed(entries).transpose(-3, -2).flatten(-2).flatten(-3, -2)
