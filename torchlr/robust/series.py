"""Outliers of a series, judged by what its other samples predict for each under the series' whole model.

The modes alone are a poor judge of a real record: against them, weekends, daily peaks and a new level are outliers, and
a spike on a random walk is not. Where they leave a pattern, the verdict is therefore taken again from the smoothed
innovations, starting once from their list and once from none. The list with the lower criterion stands.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.factors import double, power, ratio
from torchlr.model.problem import Problem
from torchlr.operators.series import Series
from torchlr.series.poles.basis import TINY
from torchlr.series.poles.correlation import holds_lines
from torchlr.series.residual.estimation import Budget
from torchlr.series.residual.noise import Smoother
from torchlr.series.residual.prediction import Prediction, local_levels
from torchlr.series.residual.regression import Regression, Terms
from torchlr.series.residual.screening import FEWEST_SAMPLES, is_correlated
from torchlr.series.residual.search import searched
from torchlr.series.residual.selection import SLOW_CYCLES, price
from torchlr.series.residual.transforms import Transform
from torchlr.solvers.driver import Control
from torchlr.solvers.solution import Solution

_PARAMETERS = 3  # an outlier's: its size, and twice over its place, as the best of N
_FAST = 0.1  # decay or growth for each sample, of a mode that may stand for a spike near an end
_CLIP = 6  # deviations at which the listed samples count, in the test for a pattern
_MANY = 0.05  # of the samples
_ROUNDS = 4  # of choosing the model, and of listing outliers under each
_EFFORT = 0.3  # of a short series' budget, for each choice of the model: a rough one judges as well
_RUN = 4  # samples in a row: so many at a new level are no spike, and so many equal outliers are one fault


def is_series(problem: Problem) -> bool:
    """Whether the measurements are the samples of signals in one dimension."""
    operator = problem.operator.innermost
    return isinstance(operator, Series) and len(operator.hankel.grid) == 1


def rejudged(problem: Problem, fit: Solution, outliers: Tensor, rank_chosen: bool, control: Control) -> Tensor:
    """The outliers (B, m), given those that the modes show and the `fit` of the other samples."""
    if fit.poles is None or fit.signal is None or problem.parameter_map.samples is None:
        return outliers
    operator, (positions, given) = problem.operator.innermost, problem.parameter_map.samples
    assert isinstance(operator, Series)
    positions, roots = positions.long().expand_as(outliers), torch.ones_like(problem.y.real) if given is None else given
    channels, (length,) = operator.hankel.channels, operator.hankel.grid

    def on_grid(values: Tensor) -> Tensor:
        values = double(values * (roots != 0))
        return values.new_zeros(len(values), channels * length).scatter_add(1, positions, values).view(-1, length)

    grid_roots, listed = on_grid(roots.expand_as(outliers)), on_grid(outliers.to(roots.dtype)) > 0
    samples, seen = ratio(on_grid(problem.y), grid_roots), grid_roots > 0
    errors = (samples - fit.signal.reshape_as(samples)) * grid_roots
    used = torch.arange(fit.poles.poles.shape[-1], device=errors.device) < fit.ranks[:, None]
    exponents = torch.where(fit.poles.poles == 0, TINY, fit.poles.poles).log()
    slow = (used & (exponents.imag.abs() * length <= 2 * math.pi * SLOW_CYCLES)).sum(1)
    # The modes of a chosen rank may themselves have followed wandering, or a spike.
    pliant = ((slow > 1) | (used & (exponents.real.abs() > _FAST)).any(1)) & rank_chosen
    kept = seen & ~listed
    many = listed.sum(1) > _MANY * seen.sum(1)
    tied = samples.real.masked_fill(~kept, -math.inf).amax(1) == samples.real.masked_fill(~kept, math.inf).amin(1)
    doubtful = _shows_pattern(errors, seen, listed) | pliant.repeat_interleave(channels) | (many & tied)
    for row in (doubtful & (kept.sum(1) >= FEWEST_SAMPLES)).nonzero()[:, 0].tolist():
        values, weights = samples[row].numpy(force=True), grid_roots[row].square().numpy(force=True)
        modes = Terms.of_modes(exponents[row // channels][used[row // channels]].numpy(force=True), values)
        weights = (weights / np.median(weights[weights > 0])).round(12)
        lasting = modes.only(np.abs(modes.exponents.real) < _FAST)
        starts = [(modes, listed[row].numpy(force=True)), (lasting, np.zeros(length, bool))]
        # Where the list is long and only ties are left, it is of a series' events and not of its faults.
        starts = starts[int(many[row] & tied[row]) :]
        lists = [_settled(terms, values, weights, flags, control) for terms, flags in starts]
        listed[row] = torch.from_numpy(min(lists, key=lambda scored: scored[0])[1])
        control.monitor(fit.history.new_zeros(1) + fit.poles.loss.sqrt(), None)
        if control.is_over:
            break
    return listed.view(len(outliers), -1).gather(1, positions) & (roots != 0)


def _shows_pattern(errors: Tensor, seen: Tensor, listed: Tensor) -> Tensor:
    """Whether the errors (B, N) are correlated, with the `listed` ones left out or clipped, or those form a run."""
    kept = seen & ~listed
    limit = _CLIP * ratio(power(errors * kept).sum(1), kept.sum(1)).sqrt()[:, None]
    clipped = errors * ratio(limit, errors.abs()).clamp(max=1)
    has_run = (listed[:, 2:] & listed[:, 1:-1] & listed[:, :-2]).any(1)
    return has_run | is_correlated(errors * kept, kept) | is_correlated(clipped, seen) | holds_lines(clipped, seen)


def _settled(
    modes: Terms, samples: np.ndarray, weights: np.ndarray, flags: np.ndarray, control: Control
) -> tuple[float, np.ndarray]:
    """The criterion and the outliers (N,), after choosing the model and listing its outliers in turn."""
    found, resolution = [], 1e-6 * np.median(np.abs(samples[weights > 0])) + TINY
    for _ in range(_ROUNDS):
        kept, budget = weights * ~flags, Budget.of(0, control.max_iter, _EFFORT)
        transforms = [Transform(logarithmic=scale) for scale in Transform.scales(samples, kept)]
        transform, (best, *_) = searched(modes, samples, kept, transforms, budget)
        data = transform.apply(samples, kept)[0]
        values = np.log(samples.clip(TINY)) if transform.logarithmic else samples
        values = (values - data.mean) / data.deviation.clip(resolution * (not transform.logarithmic))
        of_kept, of_outliers = _rest_of_deviance(samples, weights, flags)
        exact = 2 * best.fit.smoother.count * math.log(resolution)  # two exact fits differ only by their rounding
        found.append((max(best.score + of_kept, exact) + of_outliers, flags))
        flags = _listed(best.fit, values, weights)
        for start, stop in itertools.pairwise(best.fit.terms.shifts):
            flags[start:stop] |= (weights[start:stop] > 0) & (stop - start < _RUN)
        if (flags == found[-1][1]).all() or np.count_nonzero(weights * ~flags) < FEWEST_SAMPLES:
            break
    return found[-1]


def _rest_of_deviance(samples: np.ndarray, weights: np.ndarray, flags: np.ndarray) -> tuple[float, float]:
    """What makes the criteria of two lists compare: constants of the kept samples, and the outliers' cost.

    An outlier may fall anywhere, and take any value within a few times its distance from the samples about it.
    """
    kept, parts = np.flatnonzero(weights * ~flags), 1 + np.iscomplexobj(samples)
    count = parts * (len(kept) - 1)
    of_kept = count * (1 + math.log(2 * math.pi / count)) - parts * np.log(weights[kept]).sum()
    stuck = np.logical_and.reduce([samples == np.roll(samples, lag) for lag in range(1, _RUN)])
    paid = np.flatnonzero(flags & ~stuck)
    distances = np.abs(samples[paid] - np.interp(paid, kept, samples[kept])) + samples[kept].std() / len(kept) + TINY
    return of_kept, 2 * np.sum(parts * np.log(4 * distances) + 1 + math.log(len(kept) / max(len(paid), 1)))


def _listed(fit: Regression, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The outliers under the model of `fit`, which has left out some of the samples that have `weights`."""
    seen, cutoff = weights > 0, _PARAMETERS * price(fit)

    def without(flags: np.ndarray) -> Regression:
        return Regression.of(fit.terms, Smoother(fit.smoother.noise, weights * ~flags), values * (seen & ~flags))

    flags = seen & (fit.smoother.weights == 0)
    predicted, scores, nearby = _deletion_scores(fit, values, weights)
    for _ in range(_ROUNDS):
        # An outlier raises the scores of its neighbours too, so only the highest among them is taken at a time.
        rest = np.pad((scores * ~flags)[seen], 1)
        peaks = np.flatnonzero(seen)[(rest[1:-1] >= np.maximum(rest[:-2], rest[2:])) & (rest[1:-1] > cutoff)]
        if not len(peaks):
            break
        misses = np.abs(values - predicted)[peaks]
        flags[peaks[5 * misses > misses.max()]] = True  # the gross ones first
        refit = without(flags)
        if 4 * refit.squares < fit.squares:  # these hid the rest from the choice of the model, a season too
            return flags
        predicted, scores, nearby = _deletion_scores(refit, values, weights)
    # Leaving out a sample explains no more than half of a jump or a turn, and all of a spike.
    return flags & (scores > cutoff) & (scores > 2 * nearby)


def _deletion_scores(fit: Regression, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """The smoothed series, and two measures of each sample in variances.

    They are its squared distance from what the other samples predict, and the squared innovations about it.
    """
    prediction, kept, energy = Prediction(fit, 0), fit.smoother.weights > 0, fit.energy()[0]
    own = fit.smoother.noise.white / np.where(weights > 0, weights, 1)
    spread = (own + np.where(kept, -1, 1) * prediction.unit_variance()).clip(1e-9 * own)
    squares = np.abs(values - prediction.mean) ** 2 / spread * (weights > 0)
    levels = local_levels(energy, fit.smoother.weights, len(values))
    # Ties say nothing of the size of the other values. Where outliers abound, the median undoes some of their masking.
    informative = kept & (fit.values.real > fit.values.real[kept].min()) if fit.intermittent else kept
    sizes = (squares / levels)[informative if informative.any() else kept] / fit.smoother.parts
    variance = np.clip(8 * np.median(sizes), sizes.mean() / 4, sizes.mean()) * levels + 1e-12 / (1 + own)
    return prediction.mean, squares / variance, np.convolve(energy, np.ones(3), "same") / variance
