"""A noise level for each row and column: the variance of entry (i, j) is the common one over weight_i weight_j.

The levels of one side share an inverse gamma prior. Its strength is a pseudo-count of residuals at the common level,
so a row with few residuals stays near that, and all do if the data show little difference.
"""

from torch import Tensor

from torchlr.linalg.factors import ratio

_EVIDENCE = 6.0  # standard deviations by which the rows' residuals must differ more than equal noise would make them
LEAST_PSEUDO_COUNT = 1.0  # a row that its factor fits exactly must not get an infinite weight


def dispersion(squares: Tensor, spare: Tensor) -> tuple[Tensor, Tensor]:
    """Whether the levels clearly differ, (B,); and the prior's pseudo-count by the method of moments, or zero for none.

    Args:
        squares: (B, n) each row's sum of squared residuals, without its own weight.
        spare: (B, n) their real degrees of freedom.
    """
    squares = ratio(squares * spare.sum(1, keepdim=True), squares.sum(1, keepdim=True))  # in units of the mean level
    share = spare / (spare + 2)
    excess = ((squares - spare).square() / (2 * (spare + 2)) - share).sum(1)
    variance_if_equal = (share * (2 * spare + 12) / (spare + 2)).sum(1)
    return excess > _EVIDENCE * variance_if_equal.sqrt(), ratio(spare.sum(1), excess)


def noise_weights(expected: Tensor, entries: Tensor, pseudo_count: Tensor) -> Tensor:
    """EM's inverse levels (B, n), of mean one over the measurements, from each row's expected sum of squared errors."""
    total = entries.sum(1, keepdim=True)
    expected = ratio(expected * total, expected.sum(1, keepdim=True))
    # The common level is the geometric mean: the plain one is that of the few noisiest rows.
    levels = (pseudo_count + expected) / (pseudo_count + entries)
    common = ratio((entries * levels.log()).sum(1, keepdim=True), total).exp()
    weights = (pseudo_count + entries) / (pseudo_count * common + expected)
    return weights * ratio(total, (weights * entries).sum(1, keepdim=True))
