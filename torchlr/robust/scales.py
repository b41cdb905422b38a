"""How far a measurement or its error lies from the rest, in standard deviations that outliers do not inflate."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlr.backends.choose import bind
from torchlr.linalg.factors import ratio
from torchlr.linalg.medians import group_medians, median, quantile, running_median
from torchlr.operators.sampling import Sampling
from torchlr.operators.series import Series
from torchlr.robust.sample import Grouping, Sample, at

_MEDIAN_SIZE = {False: 0.6745, True: 1.1774}  # of real and of complex Gaussian noise, in deviations of one part
_TRIM, _TRIMMINGS = 2.7, 3  # a median is inflated by 43% where a quarter are outliers, so it is taken again without
_MOST_ABOVE_LIMIT = 3  # a group's median counts up to this many times its lower limit: it may be an outlier itself
_MOST_OUTLIERS = 0.3  # if fewer values than this share differ from their median, they may all be outliers
_MOST_SECOND = 2.0  # of two factors that are both large, the lesser counts up to this
_EVIDENCE = 6.0  # standard deviations
_RARE = 0.05  # of the measurements
_WILD = 6  # deviations; a skewed column's tail belongs to its scale
_WINDOW = 21  # samples; where a quarter are outliers, they are the majority in one window of 150


@dataclass(frozen=True, kw_only=True)
class Scale:
    """The standard deviation of each measurement: `overall` (B, 1), times a factor (B, groups) for each grouping."""

    sample: Sample
    overall: Tensor
    factors: list[Tensor]

    @classmethod
    def of(
        cls, sample: Sample, sizes: Tensor, floor: Tensor, informative: Tensor | None = None, *, uneven: bool = False
    ) -> "Scale":
        """The scale of the sampled moduli `sizes` (B, k), at least `floor` (B, 1).

        Only the `informative` ones count, as `scale_sample` picks them. A group has a factor other than one only
        where its members leave no doubt of that, or may be larger and the groups are known to be `uneven`.
        """
        unit, factors = _MEDIAN_SIZE[sample.misfit.y.is_complex()], []
        counted, even = sample.present, sample.even
        if informative is not None:
            counted, even = counted & informative, scale_sample(sample, informative)
        for groups in sample.groupings:
            typical = torch.maximum(median(sizes, even), unit * floor)
            low, middle, high = group_medians(sizes / typical, counted, groups.sampled, groups.size)
            larger, smaller = middle.minimum(_MOST_ABOVE_LIMIT * low), high.maximum(unit * floor / typical)
            factors.append(
                torch.where(middle > 1, middle if uneven else torch.where(low > 1, larger, 1), smaller.clamp(max=1))
            )
            own = factors[-1]
            if isinstance(sample.misfit.operator, Series):  # a channel below the floor must not drag the others down
                own = torch.where(high > 0, own.minimum(high), own)
            sizes = sizes / at(own, groups.sampled)
        return cls(sample=sample, overall=overall_scale(sample, sizes, even).maximum(floor), factors=factors)

    def of_each(self, *, swamping: bool = False) -> Tensor:
        """The deviation of every measurement, (B, 1 or m).

        Under `swamping`, least squares has spread an outlier's error over its row and its column. Where the two cross,
        the product of their factors would hide it, so the lesser factor is limited.
        """
        scale, largest = self.overall, None
        for factor, groups in zip(self.factors, self.sample.groupings, strict=True):
            if (factor != 1).any():
                each = at(factor, groups.index)
                if swamping:
                    largest = each.clone() if largest is None else largest.maximum(each)
                scale = each.mul_(scale)
        return scale if largest is None else scale.minimum(largest.clamp_(min=1).mul_(_MOST_SECOND * self.overall))


def scale_sample(sample: Sample, informative: Tensor) -> Tensor:
    """(B, k): the measurements to take an overall scale from.

    They are the `informative` ones, unless those may all be outliers: few, and in a matrix scattered as by chance.
    """
    share = ratio((sample.present & informative).sum(1), sample.present.sum(1))[:, None]
    suspect = share < _MOST_OUTLIERS
    if len(sample.places) == 2 and suspect.any():
        for groups in sample.places:
            suspect &= ~_is_overdispersed(informative, sample.present, groups, share)
    return sample.even & (informative | suspect)


def _is_overdispersed(flags: Tensor, present: Tensor, groups: Grouping, share: Tensor) -> Tensor:
    """(B, 1): whether the groups differ in their `share` (B, 1) of the `flags` (B, k) by more than chance."""
    index, zeros = groups.sampled.long().expand_as(flags), share.new_zeros(len(flags), groups.size)
    errors = (flags.to(share) - share) * present
    sums, squares = (zeros.scatter_add(1, index, part) for part in (errors, errors.square()))
    counts = zeros.scatter_add(1, index, present.to(share))
    # Over the pairs of members of a group, the products of their errors have mean zero if they are independent.
    deviation = share * (1 - share) * (2 * counts * (counts - 1)).sum(1, keepdim=True).sqrt()
    return (sums.square() - squares).sum(1, keepdim=True) > _EVIDENCE * deviation


def overall_scale(sample: Sample, sizes: Tensor, counted: Tensor) -> Tensor:
    """(B, 1): the deviation of the Gaussian noise that has the same median as the `counted` moduli `sizes` (B, k)."""
    unit = _MEDIAN_SIZE[sample.misfit.y.is_complex()]
    scale = median(sizes, counted) / unit
    for _ in range(_TRIMMINGS):
        scale = median(sizes, counted & (sizes <= _TRIM * scale)) / unit
    return scale


def resolution(sample: Sample, kept: Tensor) -> Tensor:
    """(B, 1): the error that rounding and a solver's tolerance leave in a fit of the measurements `kept` (B, m)."""
    kept, precision = sample.even & sample.of(kept), torch.finfo(sample.misfit.y.dtype)
    y, count = sample.of(sample.misfit.y) * kept, kept.sum(1, keepdim=True).clamp(min=1)
    centred = (y - y.sum(1, keepdim=True) / count) * kept
    size, spread = (part.abs().sum(1, keepdim=True) / count for part in (y, centred))
    return (precision.eps**0.5 * spread + 10 * precision.eps * size).clamp(min=precision.tiny)


def marginal_sizes(sample: Sample) -> tuple[Tensor, Tensor]:
    """How many deviations each measurement lies from those like it, with no fit, (B, m); and those, (B, 1 or m).

    An entry is compared with the medians of its row and column, and a sample of a series with its neighbours.
    """
    weights, y = sample.weights, sample.misfit.y
    values = y if weights is None else ratio(y, weights)
    parts = (values.real, values.imag) if values.is_complex() else (values,)
    sizes, scale = _departures(sample, values, [_centres(sample, part) for part in parts])
    if isinstance(sample.misfit.operator, Series):
        centres, deviations = zip(*(running_median(part, _measured(sample), _WINDOW) for part in parts), strict=True)
        local = torch.stack(deviations).amax(0) / _MEDIAN_SIZE[False]
        nearby, typical = _departures(sample, values, centres)
        # A dead sensor fills whole windows with one value, which only the rest of the series can judge.
        sizes, scale = torch.where(local > 0, nearby, sizes), torch.where(local > 0, local.maximum(typical), scale)
    if weights is None:
        return sizes.div_(scale), scale
    # The few that are stated to be the least precise are too few to show their scale, which may grow in proportion.
    rare = quantile(sample.of(weights.expand_as(sizes)), sample.even, torch.full_like(sizes[:, :1], _RARE))
    scale = scale * weights.maximum(rare.nan_to_num(posinf=0))
    return sizes.mul_(weights).div_(scale).masked_fill_(weights == 0, 0), scale


def screened(operator: Sampling, y: Tensor) -> tuple[Sampling, Tensor]:
    """The entries y (B, m) less those far from the rest, which would ruin the columns' means and deviations."""
    with torch.no_grad():
        kept = (marginal_sizes(Sample(bind(operator, y)))[0] <= _WILD).to(y.real.dtype)
    return operator.replace(weights=operator.weigh(kept)), y * kept


def _departures(sample: Sample, values: Tensor, centres: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The distances (B, m) of `values` from the `centres` of their one or two parts, and the scale of those."""
    sizes = (values - (torch.complex(*centres) if values.is_complex() else centres[0])).abs()
    sampled, precision = sample.of(sizes), torch.finfo(sizes.dtype)
    floor = (10 * precision.eps * median(sample.of(values).abs(), sample.even)).clamp(min=precision.tiny)
    # Ties up to rounding, as in a column that is mostly zero, say nothing of how far its other values may stray.
    scale = Scale.of(sample, sampled, floor, informative=sampled > floor).of_each()
    return sizes.masked_fill_(sizes <= floor, 0), scale


def running_scale(sample: Sample, sizes: Tensor) -> Tensor:
    """(B, m): the deviation that the moduli `sizes` (B, m) of a series show near each sample."""
    return running_median(sizes, _measured(sample), _WINDOW)[0] / _MEDIAN_SIZE[sample.misfit.y.is_complex()]


def _measured(sample: Sample) -> Tensor:
    y = sample.misfit.y
    return torch.ones_like(y, dtype=torch.bool) if sample.weights is None else (sample.weights > 0).expand_as(y)


def _centres(sample: Sample, values: Tensor) -> Tensor:
    """The overall median, plus that of each group which clearly has its own: one pass of Tukey's median polish."""
    sampled = sample.of(values)
    centres = median(sampled, sample.even)
    if sample.places:
        columns, *rows = sample.places
        low, middle, high = group_medians(sampled, sample.present, columns.sampled, columns.size)
        if (differs := (low > centres) | (high < centres)).any():
            centres = at(torch.where(differs, middle, centres), columns.index)
        for groups in rows:
            low, middle, high = group_medians(sample.of(values - centres), sample.present, groups.sampled, groups.size)
            if (shifts := middle * ((low > 0) | (high < 0))).any():
                centres = centres + at(shifts, groups.index) * (values != centres)  # a tie stays one
    return centres
