"""Outliers as the caller sees them: the list of a robust fit, and the check of a least-squares one."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.backends.misfit import Misfit, largest_modulus
from torchlr.core.memory import is_free
from torchlr.core.status import UNFINISHED, Status, warn
from torchlr.linalg.batches import select
from torchlr.linalg.factors import column_power, largest_entries, power, ratio
from torchlr.linalg.medians import median
from torchlr.model.problem import Problem
from torchlr.operators.sampling import Reader, Sampling
from torchlr.operators.series import Series
from torchlr.operators.whitened import RealParts
from torchlr.results.diagnosis import Finding, Renumber
from torchlr.robust.leverage import has_units, leverages, parameters, prediction_variance, shrinkage
from torchlr.robust.sample import Sample, at, layers, places_of
from torchlr.robust.scales import Scale, marginal_sizes, resolution, running_scale
from torchlr.solvers.solution import Solution

# Real tables and counts have longer tails than Gaussian noise: errors of up to 18 deviations, which carry up to a fifth
# of the loss, and values of up to 20. So an outlier is _GROSS by itself, or _FAR where such errors are half the loss.
_FAR, _GROSS = 8, 25
_COMMON = 0.02  # this share of values _FAR from the rest inflates every error, so that none stands out
_MASKED = 40  # deviations of a value that the fit follows and the other measurements do not predict
_UNUSUAL, _OWNED = 5, 0.9  # fewer deviations will do if its row and its column each have this leverage in their factor
_FEWEST_ROWS = 12  # among fewer, that leverage comes by chance
_FEWEST_SPARE = 10  # measurements beyond the parameters, below which a residual has no scale
_MODEL_ERROR = 0.1  # of a fitted value
_FINEST = 2e-3  # of the measurements' spread: a smaller scale may be that of the solver's tolerance
_LARGE, _SPREAD_SAMPLE = 2**20, 2**12  # measurements; a close look at more doubles a fit's memory
_COPIES = 10  # of the measurements, which that look takes
_GAUSSIAN_SHAPE = 1.33  # the root mean square over the mean modulus: 1.25, and a little for uneven leverage
_UNTIED, _RARE = 0.3, 0.005  # shares of the values that differ from their median: enough to judge by, and hardly any
_PEAK = 12  # root mean squares; a value of _MASKED deviations reaches it among 160 or more
_BREAKDOWN = 0.4  # of the measurements; a robust fit that rejects more may have kept the wrong ones
_LISTED = 3  # outliers that the warning names


def by_measurement(misfit: Misfit, flags: Tensor) -> Tensor:
    """The `flags` (B, m) of the caller's measurements alone. False pads a problem that has fewer than the others."""
    if any(isinstance(layer, RealParts) for layer in layers(misfit.operator)):
        return flags.unflatten(1, (2, -1)).any(1)
    if (weights := Sample(misfit).weights) is None:
        return flags
    filled, index = places_of(weights > 0)
    return at(flags, index) & filled


def overwhelmed(problem: Problem, outliers: Tensor) -> Finding:
    """Whether a robust fit has left out too many `outliers` (B, m). The `problem` is that of the other measurements."""
    count = problem.operator.total(outliers.sum(1))
    share = ratio(count, count + problem.misfit.count)
    return Finding(
        Status.OUTLIERS,
        share > _BREAKDOWN,
        lambda number: (
            f'has left out {float(share[number]):.0%} of its measurements as outliers, more than loss="robust" can '
            'tell from the rest; replace known bad values with NaN, check the rank, or pass loss="squares"'
        ),
    )


@torch.no_grad()
def suspected(problem: Problem, solution: Solution, renumber: Renumber) -> Finding:
    """Whether gross outliers have spoiled a least-squares fit. Most fits are cleared by a few sums."""
    where, worst = _doubtful(problem, solution), {}
    index = where.nonzero()[:, 0]
    if len(index) and not _has_room(problem, len(index)):
        warn(
            "The errors of this fit have long tails, but there is too little memory to look for outliers among them; "
            "to check the data, fit a part of them."
        )
        where = torch.zeros_like(where)
    elif len(index):
        part = problem if len(index) == len(where) else problem.select(index)
        sizes = _outlying(part, solution if part is problem else select(solution, index))
        where = where.index_copy(0, index, part.operator.total((sizes > 0).sum(1)) > 0)
        worst = dict(zip(index.tolist(), sizes, strict=True))

    def describe(number: int) -> str:
        sizes = worst[number]
        count = int(sizes.count_nonzero())
        top = sizes.topk(min(count, _LISTED))
        places = _named(problem, number, top.indices, renumber)
        listed = ", ".join(
            f"{place} is {size:,.0f} deviations off" for place, size in zip(places, top.values.tolist(), strict=True)
        )
        return (
            f"has {count:,} gross outlier{'s' * (count != 1)}{' on this process' * problem.operator.is_sharded}, which "
            f"least squares cannot resist ({listed}{', ...' * (count > _LISTED)}); correct the data, or pass "
            'loss="robust" to find the outliers and leave them out'
        )

    return Finding(Status.OUTLIERS, where, describe)


def _has_room(problem: Problem, count: int) -> bool:
    """Whether every process has the memory for `_outlying` on so many problems. A finished fit must not be lost."""
    y = problem.like
    has_room = is_free(_COPIES * count * y.shape[1] * y.dtype.itemsize, y.device)
    return bool(problem.operator.pooled(y.new_full((1, 1), has_room, dtype=torch.bool)).all())


def _error_norms(problem: Problem, fit: Solution) -> tuple[Tensor, Tensor, Tensor]:
    """Those of `Misfit.error_norms`. A pole fit has its signal at hand, which the factors would give by 2r FFTs."""
    if fit.poles is None or fit.signal is None or problem.parameter_map.samples is None or not problem.like.shape[1]:
        return problem.misfit.error_norms(fit.factors)
    sizes = problem.signal_error(fit.signal).abs()
    return sizes.sum(1), sizes.square().sum(1), sizes.amax(1)


def _harmless_error(problem: Problem, fit: Solution) -> Tensor | float:
    """What a fit of exact data may leave: rounding, and in a large matrix the error of its slowest rows.

    That is what the tolerance allows, unless the fit is unfinished. Then only values `_FAR` from the rest can count.
    """
    y, rounding = problem.like, torch.finfo(problem.like.dtype).eps ** 0.5 / 3
    if y.shape[1] < _LARGE or problem.structure is not None:
        return rounding
    some = y[:, :: y.shape[1] // _SPREAD_SAMPLE].real
    spread = median((some - median(some)).abs())[:, 0] * problem.misfit.scale
    return (torch.where(fit.status & UNFINISHED == 0, _FINEST, _FAR) * spread).clamp(min=rounding)


def _doubtful(problem: Problem, fit: Solution) -> Tensor:
    """(B,): whether the errors, the measurements or the factors have longer tails than those of clean data."""
    y, operator, root = problem.like, problem.operator, problem.misfit.count.clamp(min=1).sqrt()
    moduli, squares, largest = _error_norms(problem, fit)
    norm = squares.sqrt()
    heavy = (norm * root > (_GAUSSIAN_SHAPE + 3 / root.clamp(min=8)) * moduli) | (largest * root > _FAR * norm)
    doubtful = heavy & (largest > _harmless_error(problem, fit))
    # Products of Gaussian factors have exponential tails. Among few values none can stand out by that much.
    limit = torch.minimum((2.5 * root.log()).clamp(min=_PEAK), root * 0.5**0.5)
    doubtful |= largest_modulus(y) * problem.misfit.scale > limit
    if isinstance(operator, Series) and len(operator.hankel.grid) > 1:
        doubtful &= fit.ranks > 0  # with no modes there is nothing to spoil, and the centre of k-space is no outlier
    if problem.structure is None and min(problem.shape) >= _FEWEST_ROWS:
        left, right = (power(largest_entries(part)[:, 0]) > _OWNED**2 * column_power(part) for part in fit.factors)
        doubtful |= (left | right).any(1)
    return operator.pooled(doubtful[:, None]).any(1)


def _outlying(problem: Problem, fit: Solution) -> Tensor:
    """(B, m): how many deviations each gross outlier lies off, and zero for the other measurements."""
    sample, errors = Sample(problem.misfit), problem.misfit.error_sizes(fit.factors)
    marginal, spread = marginal_sizes(sample)
    count, used = problem.misfit.count, parameters(problem, fit)
    untied = sample.of(marginal) > 0
    floor, uneven = resolution(sample, marginal < _FAR), bool(has_units(problem).any())
    scale = Scale.of(sample, sample.of(errors), floor, informative=untied, uneven=uneven).of_each(swamping=True)
    scale = torch.maximum(scale * shrinkage(count, used).to(scale)[:, None], _FINEST * spread)
    is_mixing = not isinstance(problem.operator.innermost, Reader)
    if isinstance(problem.operator, Series) or is_mixing:  # a missing mode leaves large errors too, but side by side
        scale = torch.maximum(scale, running_scale(sample, errors))
    if is_mixing:  # such measurements may span decades, and what a model misses of a large one is large too
        scale = torch.maximum(scale, _MODEL_ERROR * problem.operator.apply(*fit.factors).abs())
    sizes = ratio(errors, scale) * (count >= _FEWEST_SPARE + 1.5 * used)[:, None]
    varied = _varied(sample, untied)
    sizes, marginal = sizes * varied, marginal * varied

    # An unfinished fit has large errors of its own, so there a measurement must also stand out among the others.
    sizes = sizes * ((fit.status & UNFINISHED == 0)[:, None] | (marginal > _FAR))
    far, wild = sizes > _FAR, (marginal > _FAR) & (sizes > 2)
    squares, total = sizes.double().square(), problem.operator.total
    dominant = 2 * total((squares * far).sum(1)) > total(squares.sum(1)).maximum(count)
    if not uneven:  # an outlier raises the scale of its own row and column, and the loss itself does not depend on that
        squares = errors.double().square_()
        dominant |= 2 * total((squares * far).sum(1)) > total(squares.sum(1))
    common = total(wild.sum(1)) > (_COMMON * count).clamp(min=_FEWEST_SPARE)
    by_error = (sizes > _GROSS) | (far & dominant[:, None])
    by_value = (wild & common[:, None] & (not is_mixing)) | _masked(problem, fit, sample, marginal)
    return torch.maximum(sizes * by_error, marginal * by_value)


def _varied(sample: Sample, untied: Tensor) -> Tensor:
    """(B, 1 or m): false in a column or series that mostly holds one value, which says nothing of its other values.

    Where nearly all the data are ties, though, the few others do stand out.
    """
    share = ratio((untied & sample.present).sum(1, keepdim=True), sample.present.sum(1, keepdim=True))
    if not sample.places:
        return (share >= _UNTIED) | (share < _RARE)
    columns, votes = sample.places[0], torch.where(untied, 1 - _UNTIED, -_UNTIED) * sample.present
    tally = votes.new_zeros(len(votes), columns.size).scatter_add(1, columns.sampled.long().expand_as(votes), votes)
    return at((tally >= -1) | (share < _RARE), columns.index)


def _masked(problem: Problem, fit: Solution, sample: Sample, marginal: Tensor) -> Tensor:
    """(B, m): the measurements of unusual `marginal` size that the fit follows though no others bear them out."""
    if isinstance(problem.operator, Series):  # a mode can die at once, and so fit a first or last sample alone
        beside = pad(marginal, (1, 1))
        return marginal > _MASKED * torch.maximum(beside[:, :-2], beside[:, 2:]).clamp(min=1)
    masked = torch.zeros_like(marginal, dtype=torch.bool)
    if problem.structure is not None or not sample.places:
        return masked
    unusual = marginal > _UNUSUAL
    filled, index = places_of(unusual)
    found = at(marginal, index) * prediction_variance(problem, fit, sample, index).clamp(max=1) > _MASKED
    if min(problem.shape) >= _FEWEST_ROWS:
        cols, rows = (
            at(leverages(factor), at(groups.index, index)) > _OWNED
            for factor, groups in zip(fit.factors[::-1], sample.places, strict=True)
        )
        found |= rows & cols & (4 * fit.ranks <= min(problem.shape))[:, None]
    return masked.masked_scatter(unusual, found[filled])


def _named(problem: Problem, number: int, index: Tensor, renumber: Renumber) -> list[str]:
    """The measurements `index` of one problem, as the caller numbers them."""
    operator = problem.operator.innermost
    index = index % operator.m  # past m come the imaginary parts, where X is real
    if isinstance(operator, Series):
        positions = operator.positions.expand(len(problem.y), -1)[number, index]
        places = torch.stack(torch.unravel_index(positions, operator.hankel.signal_shape), 1).tolist()
        return [f"sample {place[0] if len(place) == 1 else tuple(place)}" for place in places]
    if not isinstance(operator, Sampling):
        return [f"measurement {place}" for place in index.tolist()]
    sides = []
    for side, n in enumerate(operator.shape):
        numbers = renumber(side, torch.ones(1, n, dtype=torch.bool, device=index.device))[0].nonzero()[:, 0]
        sides.append(numbers[operator.index(side).expand(len(problem.y), -1)[number, index].long()].tolist())
    return [f"entry {place}" for place in zip(*sides, strict=True)]
