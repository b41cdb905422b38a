"""The signals with given poles in one dimension, in the basis of their all-pass cascade.

A move g adds `exit g^T` to the transition matrix, and the new poles are the eigenvalues. That chart is regular where
poles meet, so two real poles can merge and leave the axis as a pair.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlr.linalg.decompositions import eigvals
from torchlr.linalg.factors import power
from torchlr.series.poles.basis import Cascade, evaluate, gramian, invert, mode_coordinates, radius, sweep
from torchlr.series.poles.space import Space


@dataclass(kw_only=True)
class Sequences(Space):
    """The functions of order k are the states of k + 1 copies of the cascade in series."""

    system: Cascade

    @property
    def backward(self) -> Tensor:
        return self.system.backward[:, None]

    def evaluate(self, order: int, positions: Tensor | None = None, reach: int | None = None) -> Tensor:
        return evaluate(self.system.repeated(order + 1), self.grid[0], positions, reach)

    def gramian(self, order: int) -> Tensor:
        return gramian(self.system.repeated(order + 1), self.grid[0])

    def modal(self, order: int) -> Tensor:
        system = self.system
        return torch.cat(mode_coordinates(system.repeated(order + 1), system.nodes, system.backward)[: order + 1], -1)

    def _stein(self, column: Tensor, rows: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """The sum over t of left^t (column row^T) right^t for each of the rows (B, C, r), by doubling."""
        channels = rows.shape[1]
        total = (column[:, None, :, None] * rows[:, :, None] * self.system.coupled[:, None]).flatten(0, 1)
        if channels > 1:
            left, right = left.repeat_interleave(channels, 0), right.repeat_interleave(channels, 0)
        for _ in range(self.grid[0].bit_length() + 3):
            total = torch.baddbmm(total, left.bmm(total), right)
            left, right = left.bmm(left), right.bmm(right)
        return total.unflatten(0, (-1, channels))

    def velocity(self, coefficients: Tensor) -> Tensor:
        # This is the Hankel operator of each channel, in the basis Phi.
        step = self.system.transition
        return self._stein(self.system.entry.conj(), coefficients, step.mH.resolve_conj(), step.mT)

    def curvature(self, first: Tensor | None, second: Tensor) -> tuple[Tensor | None, Tensor]:
        entry, step = self.system.entry.conj(), self.system.transition
        adjoint = step.mH.resolve_conj()
        along = self._stein(entry, second, adjoint, step)
        if first is None:
            return None, along
        along = along + self._stein(self.system.exit, first, step, adjoint) @ adjoint[:, None]
        return self._stein(entry, first, adjoint, step), along

    def line_widths(self) -> Tensor:
        return (1 - power(self.system.nodes)).sqrt()

    def moved(self, move: Tensor) -> Tensor:
        system, scale = self.system, radius(self.grid[0])
        moved = system.transition + system.exit[:, :, None] * move[:, None, :] * system.coupled
        # One eigenvalue call serves both directions: the backward block is shifted clear of the forward one.
        shift = 2 * math.sqrt(self.rank) + 3
        nodes = eigvals(moved.nan_to_num(0.0, 0.0, 0.0) + torch.diag_embed(system.backward.double() * shift))
        return torch.where(nodes.real > shift / 2, invert((nodes - shift) * scale), nodes * scale)[:, None]

    def hankel(self, coefficients: Tensor, window: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
        system, (length,), channels = self.system, self.grid, coefficients.shape[1]
        step = system.transition * radius(length)
        left = sweep(system.entry, step, system.backward, window[0])
        step, backward = (part.repeat_interleave(channels, 0) for part in (step.mT, system.backward))
        right = sweep(coefficients.flatten(0, 1), step, backward, length - window[0] + 1).unflatten(0, (-1, channels))
        head, tail = (left[:, :-1] @ right[:, :, 0].mT).mT, (right @ left[:, None, -1, :, None])[..., 0]
        return torch.cat([head, tail], -1), left, right
