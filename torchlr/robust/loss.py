"""The truncated sum of squares, of min(|e| / s, c)^2, with the deviation s and the cutoff c taken from the residual e.

Its minimum is the least-squares fit of the measurements within the cutoff. So the noise level, the posterior and the
gradient of a robust fit are those of least squares, once the outliers have been found.
"""

import math

import torch
from torch import Tensor

_DECAY = 0.35  # at 0.25 an outlier pulls as hard at any distance; from 0.5 on, a poor row may never recover
_LOWEST_CUTOFF, _HIGHEST_CUTOFF = 3, 7  # deviations; Gaussian noise passes the first 3 times in 1000, the last never
_CUTOFFS = 41
_FALSE_REJECTION = 20  # the cost of rejecting a good measurement, against 1 for keeping an outlier of the same size


def smooth_weights(errors: Tensor, deviation: Tensor) -> Tensor:
    """What `errors` of these moduli are multiplied by on the way to the minimum: nearly Huber's loss.

    Unlike rejection, this moves a fit that is still so poor that no error stands out.
    """
    return (errors / deviation).square_().add_(1).log2_().mul_(-_DECAY).exp2_()  # faster than pow


def best_cutoff(sizes: Tensor, present: Tensor, is_complex: bool) -> Tensor:
    """The c, (B, 1), that misjudges the fewest of these `sizes` (B, k), if the good measurements are Gaussian.

    It is high on clean data, where nothing is then rejected, and falls where many outliers lie near the noise.
    """
    cutoffs = torch.linspace(_LOWEST_CUTOFF, _HIGHEST_CUTOFF, _CUTOFFS, dtype=sizes.dtype, device=sizes.device)
    tails = (-cutoffs.square() / 2).exp() if is_complex else torch.erfc(cutoffs / math.sqrt(2))
    passed = torch.bucketize(sizes, cutoffs)
    counts = passed.new_zeros(len(sizes), _CUTOFFS + 1).scatter_add(1, passed, present.long())
    kept = counts.cumsum(1)[:, :-1].double()
    return cutoffs[(kept + _FALSE_REJECTION * kept[:, -1:] * tails).argmin(1, keepdim=True)]
