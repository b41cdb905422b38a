"""A system's outputs as measurements of its impulse responses, for the pole fit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.linalg.decompositions import qr
from torchlr.linalg.factors import gaussian
from torchlr.series.poles.observations import Observations
from torchlr.series.poles.space import Space

_PROBES = 32  # estimate the energy that the inputs have at each frequency to about a fifth


@dataclass(frozen=True, kw_only=True)
class Responses(Observations):
    """Each of G outputs is the sum of K = inputs + 1 channels, convolved with the delayed inputs and with an impulse.

    A channel is C A^t B for an input, and C A^t x0 for the impulse: the initial state is one more column of B. The
    direct term D u is linear and has no poles, so it is projected out of y and of W.

    Attributes:
        spectra: (B, K, N + 1) those of the K sources, which have unit norm, padded to 2N samples.
        seen: (B, G, N) 1 where y is observed, else 0.
        direct: (B, G, N, inputs) an orthonormal basis of the inputs at those samples.
        largest: the modulus past which a pole explains nothing, so that no search or step goes there.
    """

    spectra: Tensor
    seen: Tensor
    direct: Tensor
    largest: float = math.inf

    @classmethod
    def of(cls, u: Tensor, y: Tensor, precision: float) -> "Responses":
        """From float64 inputs (B, inputs, N) of unit norm, and outputs (B, G, N) with NaN in their gaps."""
        (problems, inputs, length), seen, y = u.shape, y.isfinite().double(), y.nan_to_num(0.0)
        impulse = pad(u.new_ones(problems, 1, 1), (0, length - 1))
        norms = y.norm(dim=-1)
        unit = torch.where(norms > 0, norms, 1.0)
        data = cls(
            y=y,
            grid=(length,),
            channels=y.shape[1] * (inputs + 1),
            counts=seen.sum(-1) - inputs,
            precision=precision,
            unit=unit,
            energies=unit.square() if y.shape[1] > 1 else None,
            spectra=torch.fft.rfft(torch.cat([pad(u, (1, -1)), impulse], 1), 2 * length),
            seen=seen,
            direct=qr(u.mT[:, None] * seen[..., None])[0] * seen[..., None],
        )
        dynamic = data.measured((y / unit[..., None])[..., None])[..., 0]
        return replace(data, y=dynamic * (dynamic.norm(dim=-1, keepdim=True) > 4 * precision))  # D u leaves rounding

    def measured(self, signals: Tensor) -> Tensor:
        """Signals (B, 1 or G, N, k) at each output's observed samples, less what D u could explain: (B, G, N, k)."""
        signals = signals * self.seen[..., None]
        return signals - self.direct @ (self.direct.mT @ signals)

    def convolved(self, functions: Tensor) -> Tensor:
        """Functions (B, 1 or G, N, k), each convolved with each source, and `measured`: (B, G, N, K k)."""
        spectrum = torch.fft.rfft(functions.mT, 2 * self.length)[:, :, None] * self.spectra[:, None, :, None]
        return self.measured(torch.fft.irfft(spectrum)[..., : self.length].flatten(2, 3).mT)

    def blocks(self, space: Space, order: int) -> Iterator[tuple[Tensor, Tensor]]:
        functions = space.evaluate(order) * (space.poles.abs() <= self.largest).repeat(1, 1, order + 1)
        yield self.convolved(functions[:, None]).unflatten(-1, (self.spectra.shape[1], -1)), self.y

    def _correlated(self, signals: Tensor) -> Tensor:
        """W^T of signals (B, G, N, k), as (B, k, C, N)."""
        spectrum = torch.fft.rfft(self.measured(signals).movedim(3, 1), 2 * self.length)
        products = spectrum[:, :, :, None] * self.spectra.conj()[:, None, None]
        return torch.fft.irfft(products)[..., : self.length].flatten(2, 3)

    def adjoint(self, values: Tensor) -> Tensor:
        return self._correlated(values[..., None])[:, 0]

    def gram(self) -> Tensor:
        return self._correlated(gaussian((1, 1, self.length, _PROBES), self.y, 0)) / _PROBES**0.5

    def select(self, index: Tensor) -> Self:
        return replace(
            super().select(index), spectra=self.spectra[index], seen=self.seen[index], direct=self.direct[index]
        )
