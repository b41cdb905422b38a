"""The signals with given poles: what the fit, its gradient and its bound need of a basis."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlr.linalg.decompositions import qr
from torchlr.linalg.factors import identity


@dataclass(kw_only=True)
class Space(ABC):
    """A batch of sets of r poles on a grid of d dimensions, and a basis Phi of the signals that have them.

    Channel c is Phi a_c, for coefficients (B, C, r). A move g of the poles has P = d r coordinates, and changes the
    channel by Psi V_c g, to first order and apart from a change of a_c. The functions of `order` 0 are Phi; order 1
    adds Psi, and order 2 those that the second derivatives need. For a real signal they are all real.

    Attributes:
        poles: (B, d, r), in complex128. For a real signal, conjugates are adjacent.
    """

    poles: Tensor
    grid: tuple[int, ...]

    @property
    def rank(self) -> int:
        return self.poles.shape[-1]

    @property
    def moves(self) -> int:
        """P."""
        return len(self.grid) * self.rank

    @property
    @abstractmethod
    def backward(self) -> Tensor:
        """(B, d, r): where a mode grows, so that its time is counted from the last sample."""

    @abstractmethod
    def evaluate(self, order: int, positions: Tensor | None = None, reach: int | None = None) -> Tensor:
        """The functions (B, m, k) at row-major `positions` (1 or B, m) that lie within `reach`, or at every sample."""

    @abstractmethod
    def gramian(self, order: int) -> Tensor:
        """(B, k, k): the inner products over all samples of the functions of order 0 or 1."""

    @abstractmethod
    def modal(self, order: int) -> Tensor:
        """(B, k, k), complex: the coordinates of each z^t and, at order 1, of each t z^t, axis by axis."""

    @abstractmethod
    def velocity(self, coefficients: Tensor) -> Tensor:
        """V, (B, C, P, P)."""

    @abstractmethod
    def curvature(self, first: Tensor | None, second: Tensor) -> tuple[Tensor | None, Tensor]:
        """X (B, C, P, r) and Y (B, C, P, P), with g^T (X da + Y V g) the second-order change of e^H (Phi a).

        `first` is e^H Psi, or None where that is zero, and `second` is e^H times the further functions of order 2.
        """

    @abstractmethod
    def line_widths(self) -> Tensor:
        """(B, P): the moves that shift each pole by its own line width, which is where linearity ends."""

    @abstractmethod
    def moved(self, move: Tensor) -> Tensor:
        """The poles after the move (B, P)."""

    @abstractmethod
    def hankel(self, coefficients: Tensor, window: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
        """The channels h (B, C, N), and factors (B, n, r) and (B, C, n', r) of their matrices h[i + j]."""

    def coordinates(self, order: int, signals: Tensor) -> Tensor:
        """The least-squares coefficients (B, C, k) of whole `signals` (B, C, N), with their gradient."""
        orthonormal, upper = qr(self.evaluate(order))
        # These rows keep the solution finite where the functions outnumber the samples.
        floor = identity(upper[:, :1].mT @ upper[:, :1]) * 1e-14 * upper.abs().amax((1, 2), keepdim=True)
        inner, upper = qr(torch.cat([upper, floor], 1))
        projected = inner[:, : orthonormal.shape[-1]].mH @ (orthonormal.mH @ signals.mT)
        return torch.linalg.solve_triangular(upper, projected, upper=True).mT

    def tangent(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """A basis (B, C N, C r + P) of the tangent space at these channels, and a matrix T (B, P, P).

        Its coordinates are the changes of each channel's coefficients, and then T g.
        """
        functions, velocity = self.evaluate(1), self.velocity(coefficients)
        channels = coefficients.shape[1]
        if channels == 1:
            return functions, velocity[:, 0]
        directions, upper = qr(velocity.flatten(1, 2))
        shared = functions[:, None, :, self.rank :] @ directions.unflatten(1, (channels, -1))
        return torch.cat([each_channel(functions[..., : self.rank], channels), shared.flatten(1, 2)], -1), upper


def each_channel(functions: Tensor, channels: int) -> Tensor:
    """(B, C N, C k): the functions (B, N, k) in each channel alone."""
    if channels == 1:
        return functions
    eye = torch.eye(channels, dtype=functions.dtype, device=functions.device)
    return torch.kron(eye[None], functions.contiguous())
