"""What the modes leave of a signal in several dimensions, carried into its holes as a stationary random field.

Curved wave fronts and textures are no short sum of exponentials, so their residual is still correlated. Its
covariance is estimated by the tapered autocorrelation, first with zeros in the holes and then with the last
prediction there. Each prediction is the conditional mean (kriging), by conjugate gradient and FFT.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchlr.linalg.cg import conjugate_gradient
from torchlr.linalg.factors import power, ratio

_ROUNDS = 3  # each sharpens a spectrum that the holes blurred, but takes less of the variance for white noise
_REACH = 10  # samples over which the taper falls by e: longer lags are estimated too poorly to help
_NUGGET = 0.02  # of the variance, taken as white: it bounds the number of CG steps
_TOLERANCE, _MOST_STEPS = 0.03, 50  # of CG; the prediction's own error is far larger
_TESTED_LAG = 2  # along each axis: a correlation that helps at all shows among the nearest neighbours
_SIGNIFICANCE = 4  # standard deviations of the test, which white noise passes in a few draws of a thousand


class _Grid:
    """Convolutions of signals (B, *grid) like `like`. The lags that wrap around are long enough to be tapered away."""

    def __init__(self, like: Tensor) -> None:
        self.shape, self.axes = like.shape[1:], tuple(range(1, like.ndim))
        sizes, fft = [size + min(size, 4 * _REACH) for size in self.shape], torch.fft
        pair = (fft.fftn, fft.ifftn) if like.is_complex() else (fft.rfftn, fft.irfftn)
        self.forward, self.back = (partial(transform, s=sizes, dim=self.axes) for transform in pair)
        steps = [torch.arange(size, dtype=like.real.dtype, device=like.device) for size in sizes]
        self.lags = torch.stack(torch.meshgrid([step.minimum(len(step) - step) for step in steps], indexing="ij"))

    def autocorrelation(self, values: Tensor) -> Tensor:
        spectrum = self.forward(values)
        return self.back(spectrum * spectrum.conj())

    def convolution(self, kernel: Tensor) -> Callable[[Tensor], Tensor]:
        """With the positive semidefinite part of a Hermitian kernel, plus the nugget."""
        spectrum = self.forward(kernel).real.clamp(min=0) + _NUGGET * kernel.real.amax(self.axes, keepdim=True)
        return lambda values: self.back(self.forward(values) * spectrum)[(..., *map(slice, self.shape))]


def _is_correlated(grid: _Grid, errors: Tensor) -> Tensor:
    """A portmanteau test of the nearest lags, (B,). Each of them appears twice, once with each sign."""
    near = (grid.lags.amax(0) <= _TESTED_LAG) & (grid.lags.amax(0) > 0)
    squares = grid.autocorrelation(power(errors)).real[:, near]
    seen = squares > 1e-9 * squares.amax(1, keepdim=True)  # no pair of samples has the other lags
    excess = (ratio(power(grid.autocorrelation(errors)[:, near]), squares, seen) - seen.double()).sum(1) / 2
    return excess > _SIGNIFICANCE * (seen.sum(1) / (1 + errors.is_complex())).sqrt()


def krige(errors: Tensor, seen: Tensor) -> Tensor:
    """The prediction in the holes of `errors` (B, *grid), which are zero where not `seen`. Zero for white noise."""
    grid, prediction = _Grid(errors), torch.zeros_like(errors)
    scale = errors.abs().amax(grid.axes, keepdim=True)
    errors = ratio(errors, scale)
    index = _is_correlated(grid, errors).nonzero()[:, 0]
    if len(index) == 0:
        return prediction
    errors, seen, taper = errors[index], seen[index], torch.exp(-grid.lags.sum(0) / _REACH)

    def conditional_mean(covariance: Callable[[Tensor], Tensor]) -> Tensor:
        weights = conjugate_gradient(
            lambda values: covariance(values) * seen,
            errors,
            lambda values: values,
            tol=_TOLERANCE,
            max_steps=_MOST_STEPS,
            dims=len(grid.shape),
        )
        return covariance(weights).masked_fill(seen, 0)

    holes = torch.zeros_like(errors)
    for _ in range(_ROUNDS):
        holes = conditional_mean(grid.convolution(grid.autocorrelation(errors + holes) * taper))
    return prediction.index_copy(0, index, holes * scale[index])
