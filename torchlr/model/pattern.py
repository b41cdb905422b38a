"""What the choice of observed entries says of the rows and columns, as features for the prior's mean."""

import torch
from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.factors import gaussian, ratio
from torchlr.linalg.svd import orthonormalising

_WIDTH, _ROWS_A_DIRECTION = 32, 16  # singular vectors of the pattern; more than one for so many rows overfit
_PROBE_WIDTH, _PROBE_SWEEPS, _SWEEPS = 8, 3, 4
_OVERDISPERSED = 2.0  # variance over mean of the rows' counts; uniform sampling gives at most 1
# Of the mean count, added to each: else a few rows of one or two entries make the leading singular vectors their own
# (Qin and Rohe, 2013).
_REGULARISATION = 0.3
_TRENDS = 3  # powers of the log count


def is_uneven(misfit: Misfit) -> Tensor:
    """(B,): whether the rows or the columns differ more in their numbers of entries than uniform sampling allows."""
    if not isinstance(misfit, SampledMisfit):
        return misfit.count < 0
    entries = [misfit.entries_per_row(side).double() for side in (0, 1)]
    rows, cols = (
        ratio(part.square().sum(1), misfit.count) - ratio(misfit.count, n)
        for part, n in zip(entries, misfit.measured_rows, strict=True)
    )
    return torch.maximum(rows, cols) > _OVERDISPERSED


def pattern_features(misfit: Misfit, seed: int) -> tuple[Tensor, Tensor] | None:
    """For each side, (B, n, k): where a row sits in the graph of the observed entries, and its log count.

    People choose what to rate, so who rated what says much of their tastes. A problem whose pattern could be random
    gets zeros, and None stands for a batch of such.
    """
    if not isinstance(misfit, SampledMisfit) or min(misfit.operator.shape) < 2 * _ROWS_A_DIRECTION:
        return None
    informative = is_uneven(misfit)
    if not informative.any():
        return None
    pattern, width = _ScaledPattern(misfit), min(_WIDTH, min(misfit.operator.shape) // _ROWS_A_DIRECTION)
    probe = pattern.leading(min(width, _PROBE_WIDTH), _PROBE_SWEEPS, _TRENDS, seed)
    informative &= probe.square().sum(1).amax(1).sqrt() > pattern.random_edge()  # a short probe errs low
    if not informative.any():
        return None
    left = pattern.leading(width, _SWEEPS, 1, seed)
    right = pattern.times(1, left / left.norm(dim=1, keepdim=True).clamp(min=1e-12), 1)

    def features(vectors: Tensor, count: Tensor) -> Tensor:
        directions = ratio(vectors, vectors.norm(dim=-1, keepdim=True))
        return (torch.cat([directions, _log(count)], -1) * informative[:, None, None]).detach()

    return features(left, pattern.counts[0]), features(right, pattern.counts[1])


class _ScaledPattern:
    """The 0/1 matrix of observed entries, with each row and column divided by the root of its count.

    Its products leave out the first few `trends`: directions that follow from the counts alone. The first is the
    leading singular vector. The others arise even in a random pattern, because a full row can get no fuller.
    """

    def __init__(self, misfit: SampledMisfit) -> None:
        self._misfit, self.counts = misfit, [sums[..., None] for sums in misfit.weight_sums]
        self._scales, self._trends = [], []
        for counts, rows in zip(self.counts, misfit.measured_rows, strict=True):
            total = counts.sum(1, keepdim=True)
            mean = ratio(total, rows[:, None, None].to(total.dtype))
            self._scales.append(ratio(torch.ones_like(counts), (counts + _REGULARISATION * mean).sqrt()))
            logs = _log(counts) - ratio((counts * _log(counts)).sum(1, keepdim=True), total)
            powers = logs ** torch.arange(_TRENDS, device=counts.device)
            self._trends.append(_orthonormal(counts * self._scales[-1] * powers))

    def times(self, side: int, other: Tensor, trends: int) -> Tensor:
        """The matrix, or for `side` 1 its transpose, times `other`."""
        scaled = (self._scales[1 - side] * other).to(self._misfit.like.dtype)
        image, known = self._scales[side] * self._misfit.row_sums(side, scaled).real, self._trends[side][..., :trends]
        return image - known @ (known.mT @ image)

    def leading(self, width: int, sweeps: int, trends: int, seed: int) -> Tensor:
        """The leading left singular vectors times their singular values, by subspace iteration."""
        like = self.counts[1]
        basis = gaussian((1, like.shape[1], width), like, seed).expand(len(like), -1, -1)
        for _ in range(sweeps):
            basis = _orthonormal(self.times(1, self.times(0, basis, trends), trends))
        return self.times(0, basis, trends)

    def random_edge(self) -> Tensor:
        """(B,): about the largest singular value that is left in a random pattern with these counts."""
        shares = [counts * scales.square() for counts, scales in zip(self.counts, self._scales, strict=True)]
        rows, cols = (share.sum((1, 2)) for share in shares)
        row, col = (ratio(share.square().sum((1, 2)), share.sum((1, 2))) for share in shares)
        return ratio((rows * col).sqrt() + (cols * row).sqrt(), self.counts[0].sum((1, 2)).sqrt())


def _log(counts: Tensor) -> Tensor:
    return torch.where(counts > 0, counts, 1).log()


def _orthonormal(basis: Tensor) -> Tensor:
    return basis @ orthonormalising(basis.mT @ basis)
