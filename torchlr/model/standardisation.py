"""Taking the units out of a table: y_ij = scale_i scale_j z_ij + centre_i + centre_j, where z is what is fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.backends.choose import bind
from torchlr.backends.compiled.misfit import CompiledMisfit
from torchlr.core.memory import quick_empty
from torchlr.linalg.factors import Factors, power, ratio, safe_sqrt
from torchlr.linalg.medians import median
from torchlr.model.posterior import Posteriors
from torchlr.operators.sampling import Sampling

# Gaussian factors keep the columns' deviations within these multiples of their median, even at rank one.
_UPPER_DECILE, _LARGEST = 4.0, 30.0
_LEAST_ENTRIES = 8  # in the average column; fewer tell little of its deviation
_TABLE_ENTRIES, _TALL = 30, 2  # a matrix with columns this well filled, and this many times as many rows, is a table
_LEAST_DENSITY, _FEW_ENTRIES = 0.05, 2**20  # a large and sparser matrix is no table, and is spared the passes
_WELL_FILLED = 0.5  # with this share of the entries, offsets cost nothing even where there are none
_UNLUCKY = 16.0  # two draws are closer than their deviation over this once in 20
_EVIDENCE = 5.0  # standard deviations by which the means must differ from zero more than chance would make them


class _Moments(NamedTuple):
    """Of each row of one side, (B, n)."""

    entries: Tensor
    mean: Tensor
    deviation: Tensor


@dataclass(frozen=True, kw_only=True)
class Standardisation:
    """`centres` and `scales` hold a (B, 1 or n) tensor for each side. In each problem one side has zeros and ones.

    A row that is constant has the scale zero. Its z is zero, whatever value comes later.
    """

    centres: Factors
    scales: Factors

    @classmethod
    def of(cls, sides: Posteriors) -> Standardisation:
        """That which a fit's posterior has kept."""
        left, right = sides
        assert left.centre is not None and right.centre is not None
        assert left.scale is not None and right.scale is not None
        return cls(centres=(left.centre, right.centre), scales=(left.scale, right.scale))

    @property
    def has_units(self) -> Factors:
        """For each side, (B,): whether its rows are scaled."""
        return (self.scales[0] != 1).any(1), (self.scales[1] != 1).any(1)

    def over(self, scale: Tensor) -> Standardisation:
        """That of X / scale, for a (B,) scale."""
        return replace(self, centres=(self.centres[0] / scale[:, None], self.centres[1] / scale[:, None]))

    def applied(self, operator: Sampling, y: Tensor) -> Tensor:
        """z, for the entries y (B, m) of the operator."""
        centre, scale = ([_at(operator, side, pair[side]) for side in (0, 1)] for pair in (self.centres, self.scales))
        return quick_empty(y).copy_(y).sub_(operator.weigh(centre[0] + centre[1])).div_(_divisor(scale[0] * scale[1]))

    def scale_of(self, operator: Sampling) -> Tensor:
        """What each of the operator's entries was divided by, (B, 1 or m); for a constant row, the largest scale."""
        scales = _at(operator, 0, self.scales[0]) * _at(operator, 1, self.scales[1])
        return torch.where(scales > 0, scales, scales.amax(1, keepdim=True))

    def restored(self, side: int, factor: Tensor, offsets: bool) -> Tensor:
        """A factor of Z as one of X. With `offsets`, the centres join those."""
        factor = factor * self.scales[side][..., None]
        return factor + pad(self.centres[side][..., None], (side, factor.shape[-1] - side - 1)) if offsets else factor

    def removed(self, factors: Factors) -> Factors:
        """The factors of X as those of Z, which are two columns wider."""
        sides = []
        for side, factor in enumerate(factors):
            centre = self.centres[side][..., None].expand(*factor.shape[:2], 1).to(factor.dtype)
            extra = [-centre, torch.ones_like(centre)]
            sides.append(
                torch.cat([factor, *(extra[::-1] if side else extra)], -1) / _divisor(self.scales[side])[..., None]
            )
        return sides[0], sides[1]


def _divisor(scales: Tensor) -> Tensor:
    return scales.masked_fill(scales == 0, torch.inf)


def _at(operator: Sampling, side: int, values: Tensor) -> Tensor:
    return values if values.shape[1] == 1 else values.gather(1, operator.index(side).long().expand(len(values), -1))


def _moments(operator: Sampling, y: Tensor, side: int) -> _Moments:
    count = operator.tally(side, operator.weigh(y.real.new_ones(1, 1))).expand(len(y), -1)
    mean = ratio(operator.tally(side, y), count)
    mean = mean + ratio(operator.tally(side, y - operator.weigh(_at(operator, side, mean))), count)  # exact if constant
    errors = y - operator.weigh(_at(operator, side, mean))
    unit = operator.total(errors.detach().abs().sum(1, keepdim=True)) / count.sum(1, keepdim=True).clamp(min=1)
    unit = torch.where(unit > 0, unit, 1)  # so that the squares stay in range
    return _Moments(count, mean, unit * safe_sqrt(ratio(operator.tally(side, power(errors / unit)), count - 1)))


def _have_units(rows: _Moments) -> Tensor:
    """(B,): whether the rows' deviations differ more than those of any one Gaussian model would."""
    known = torch.where((rows.entries > 2) & (rows.deviation > 0), rows.deviation.detach(), torch.nan)
    median, upper, largest = known.nanquantile(known.new_tensor([0.5, 0.9, 1]), 1, interpolation="lower")
    filled = rows.entries.sum(1) >= _LEAST_ENTRIES * (rows.entries > 0).sum(1)
    return filled & ((upper > _UPPER_DECILE * median) | (largest > _LARGEST * median))


def _have_offsets(rows: _Moments, others: _Moments) -> Tensor:
    """(B,): whether the rows' means are further from zero than sampling leaves those of a matrix without offsets."""
    count, measured = rows.entries.sum(1), (rows.entries > 0).sum(1)
    density = ratio(count, (measured * (others.entries > 0).sum(1)).to(count.dtype))
    size = (rows.mean.abs() + rows.deviation).amax(1, keepdim=True)
    between = (rows.entries * power(ratio(rows.mean, size))).sum(1)
    total = between + ((rows.entries - 1).clamp(min=0) * ratio(rows.deviation, size).square()).sum(1)
    # The mean row of the other factor is not quite zero, which adds a term in proportion to the density.
    allowed = 1 + _EVIDENCE * ((2 / measured.clamp(min=1)).sqrt() + 2 * density)
    return (density >= _WELL_FILLED) | (between * count > allowed * measured * total)


def _scale(operator: Sampling, y: Tensor, side: int, rows: _Moments) -> Tensor:
    """The deviations. A row of one or two entries gets the typical one, or as much of it as those entries allow.

    A row with heavy tails gets the deviation of the Gaussian with its fourth moment. In its own, a rare value would be
    so large as to take a column of the factors, and predictions beside it would be extrapolated along that column.
    """
    eps, size = torch.finfo(rows.deviation.dtype).eps, rows.mean.abs()
    varies = (rows.entries > 2) & (rows.deviation > 16 * eps * size)
    typical = torch.where(varies.any(1, keepdim=True), median(rows.deviation.detach(), varies), 1)
    allowed = torch.where(rows.deviation > 16 * eps * size, _UNLUCKY * rows.deviation, size).detach()
    guess = torch.where(allowed > 0, allowed.minimum(typical), typical).maximum(rows.deviation.detach())
    scores = ratio(y - operator.weigh(_at(operator, side, rows.mean)), _at(operator, side, rows.deviation))
    kurtosis = ratio(operator.tally(side, power(scores).square()), rows.entries)
    deviation = rows.deviation * (kurtosis / 3).clamp(min=1) ** 0.25
    return torch.where(varies, deviation, guess * (rows.entries <= 2))


def _centred(operator: Sampling, y: Tensor) -> Standardisation:
    """By the overall mean alone."""
    weights = operator.weigh(y.real.new_ones(1, 1)).expand_as(y).sum(1, keepdim=True)
    mean = ratio(operator.total(y.sum(1, keepdim=True)), operator.total(weights))
    return Standardisation(centres=(torch.zeros_like(mean), mean), scales=(torch.ones_like(mean.real),) * 2)


def may_be_table(operator: Sampling) -> bool:
    """Whether it is worth looking for columns with units of their own."""
    (n1, n2), entries = operator.shape, getattr(operator, "entries", operator.m)
    return entries <= _FEW_ENTRIES or entries >= _LEAST_DENSITY * n1 * n2


def examine(
    operator: Sampling, y: Tensor, *, scales: bool, offsets: bool | None, tables: bool = True
) -> tuple[Standardisation | None, Tensor | None]:
    """How to standardise the entries y (B, m), or None for not at all; and which problems get offsets, (B,).

    Args:
        scales: whether the columns, or else the rows, may be scaled where they have units of their own.
        offsets: None leaves it to the data.
        tables: whether the shape of a table is evidence enough of such units.
    """
    if offsets and not scales:  # nothing is left to decide, which spares a pass over each side
        return _centred(operator, y), y.new_ones(len(y), dtype=torch.bool)
    misfit = bind(operator, y)
    compiled = misfit.moments() if isinstance(misfit, CompiledMisfit) else None
    rows, cols = (_moments(operator, y, side) if compiled is None else _Moments(*compiled[side]) for side in (0, 1))
    wanted = torch.full_like(cols.entries[:, 0], bool(offsets), dtype=torch.bool)
    if offsets is None:
        wanted = _have_offsets(rows, cols) | _have_offsets(cols, rows)
    height, width = (rows.entries > 0).sum(1), (cols.entries > 0).sum(1)
    is_filled = cols.entries.sum(1) >= (_LEAST_DENSITY * height).clamp(min=_TABLE_ENTRIES) * width
    is_table = tables & wanted & (height >= _TALL * width) & is_filled
    by_rows = by_columns = torch.zeros_like(wanted)
    if scales:
        by_columns = is_table | _have_units(cols)
        by_rows = _have_units(rows) & ~by_columns
    has_offsets, *scaled = torch.stack([wanted, by_rows, by_columns]).any(1).tolist()
    if not has_offsets and not any(scaled):
        return None, None

    overall = ratio((cols.entries * cols.mean).sum(1), cols.entries.sum(1))[:, None]
    centres, units = [torch.zeros_like(overall), overall * ~by_rows[:, None]], [torch.ones_like(overall.real)] * 2
    for side, (own, chosen) in enumerate(((rows, by_rows[:, None]), (cols, by_columns[:, None]))):
        if scaled[side]:
            scale = _scale(operator, y, side, own)
            # Without offsets the mean stays in, and a constant row must not be blown up beside the others.
            scale = torch.where(wanted[:, None], scale, torch.maximum(scale, 1e-3 * own.mean.abs()))
            centres[side] = torch.where(chosen, torch.where(own.entries > 0, own.mean, overall), centres[side])
            units[side] = torch.where(chosen, scale, 1)
    left, right = (centre * wanted[:, None] for centre in centres)
    return Standardisation(centres=(left, right), scales=(units[0], units[1])), wanted if has_offsets else None


def for_new_rows(parent: Standardisation, side: int, operator: Sampling, y: Tensor, centred: Tensor) -> Standardisation:
    """That of new rows on `side`: their own where the parent's had units of their own, else the parent's."""
    centre, scale = parent.centres[side][:, :1], parent.scales[side][:, :1]
    if parent.scales[side].shape[1] > 1:
        own, chosen = _moments(operator, y, side), parent.has_units[side][:, None]
        centre = torch.where(chosen, own.mean * centred[:, None], centre)
        scale = torch.where(chosen, _scale(operator, y, side, own), scale)
    pairs = (
        (pair[0], new) if side else (new, pair[1]) for pair, new in ((parent.centres, centre), (parent.scales, scale))
    )
    return Standardisation(**dict(zip(("centres", "scales"), pairs, strict=True)))
