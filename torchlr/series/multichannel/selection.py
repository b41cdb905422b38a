"""Which signals of a batch need a field, and whether it lies about their modes or takes their place."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.linalg.decompositions import invert
from torchlr.linalg.factors import identity, power, ratio
from torchlr.series.forecast import last_modes
from torchlr.series.modes import SeriesFit, mode_groups
from torchlr.series.multichannel.bands import is_real_series
from torchlr.series.multichannel.field import FINE, ROUGH, Field, fit_field, padded, standardised
from torchlr.series.multichannel.holdout import hidden_samples, trial
from torchlr.series.multichannel.periods import find_periods
from torchlr.series.residual.screening import FEWEST_SAMPLES, Screening
from torchlr.series.residual.selection import SLOW_CYCLES

# A sample whose stated variance is this many times its channel's median tells less than its neighbours do.
_MOST_VARIANCE = 10
_SERIES_LAGS, _GRID_LAGS, _PARTNERS = 14, 2, 32  # how far the test for correlation looks, and at how many channels
_SIGNIFICANCE = 4.0  # standard deviations of its sum, which white noise passes in a few draws of a thousand
_MARGIN = 10.0  # by which a single squared correlation, in standard errors, must beat the largest expected by chance
_TRIED_CHANNELS, _TRIAL_SHORTENING = 20, 4  # so many channels, and a quarter of the rounds, tell if the modes help
# The squared error that the modes may have, over that without them. They win a near tie if they leave white noise
# or hold the whole of a season. Otherwise they must lead clearly, as modes that follow chance forecast badly.
_NEAR_TIE, _CLEAR_LEAD = 1.02, 0.85
_LEVERAGE_PRICE = 3  # the poles saw the hidden samples, and correlated noise moves amplitudes more than white noise
_RIDGE = 1e-9  # on the amplitudes of modes of unit norm, so that one that is not seen gets none
# EM slows as the share of samples seen falls: it gets this many rounds over that share to the power 1.5.
_ROUNDS, _FEWEST_ROUNDS, _MOST_ROUNDS, _GRID_ROUNDS = 5, 12, 48, 8


@dataclass(frozen=True, kw_only=True)
class Group:
    """The `problems` (G,) of a batch whose fields have one shape, and the `channels` that those cover.

    Attributes:
        about_modes: (G,) whether the field is of the samples less the fitted signal, or of the samples themselves.
    """

    problems: Tensor
    channels: Tensor
    about_modes: Tensor
    field: Field


def inputs(screening: Screening, problems: Tensor, channels: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The samples, the fitted signals and the mask of the samples to use, each (G, C, *grid)."""
    shape = (*screening.count.shape, *screening.fit.structure.grid)
    parts = screening.samples, screening.fit.signals.detach(), screening.weights * _MOST_VARIANCE >= 1
    samples, signals, seen = (part.reshape(shape)[problems[:, None], channels] for part in parts)
    return samples, signals, seen


def rounds_for(seen: Tensor) -> int:
    """The rounds of EM for problems (G, C, *grid) with this mask."""
    if seen.ndim > 3:
        return _GRID_ROUNDS
    return min(max(4 * round(_ROUNDS / 4 / float(seen[0].double().mean()) ** 1.5), _FEWEST_ROUNDS), _MOST_ROUNDS)


def varies(screening: Screening) -> Tensor:
    """(B, C): whether a channel's samples differ at all."""
    seen = screening.weights > 0
    first = screening.samples.gather(2, seen.byte().argmax(2, keepdim=True))
    return ((screening.samples != first) & seen).any(2)


def find_groups(screening: Screening) -> Iterator[Group]:
    """The fields of the problems whose residual is correlated. The others are their modes in white noise."""
    grid, record = screening.fit.structure.grid, screening.record
    if len(grid) > 1:  # `learns_noise` speaks for series alone
        screening = Screening(screening.fit, replace(record, learns_noise=torch.ones_like(record.learns_noise)))
    varied = varies(screening)
    judged = screening.has_residual & varied
    usable = judged | (varied & (screening.count < FEWEST_SAMPLES))
    correlated = _is_correlated((screening.errors * judged[..., None]).nan_to_num(0.0).unflatten(2, grid))
    alike: dict[tuple[tuple[int, ...], tuple[int, ...], tuple[int, ...], int], list[int]] = {}
    for problem in ((correlated | _may_follow_drift(screening)) & judged.any(1)).nonzero():
        covered, tried = (mask[problem][0].nonzero()[:, 0] for mask in (usable, judged))
        samples, _, seen = inputs(screening, problem, tried)
        periods = find_periods(standardised(samples, seen)[0][0], seen[0]) if is_real_series(samples) else []
        key = tuple(covered.tolist()), tuple(tried.tolist()), tuple(periods), rounds_for(seen)
        alike.setdefault(key, []).append(int(problem))

    for (*lists, cycle, rounds), members in alike.items():
        problems, channels, tried = (torch.tensor(part, device=usable.device) for part in (members, *lists))
        about_modes = _modes_help(screening, problems, tried, list(cycle), rounds, correlated[problems])
        needed = correlated[problems] | ~about_modes
        if needed.any():
            problems, about_modes = problems[needed], about_modes[needed]
            samples, signals, seen = inputs(screening, problems, channels)
            effort = FINE if len(grid) == 1 else ROUGH
            field = fit_field(less_modes(samples, signals, about_modes), seen, list(cycle), rounds, effort)
            yield Group(problems=problems, channels=channels, about_modes=about_modes, field=field)


def _may_follow_drift(screening: Screening) -> Tensor:
    """(B,): whether a chosen rank has slow modes. Enough of those leave a white residual of a short random walk too."""
    fit = screening.fit
    if len(fit.structure.grid) > 1 or not screening.record.rank_chosen:
        return torch.zeros_like(fit.ranks, dtype=torch.bool)
    cycles = last_modes(fit)[0].imag.abs() * fit.signals.shape[-1] / (2 * math.pi)
    return (cycles <= SLOW_CYCLES).sum(1) > cycles.shape[1] - fit.ranks


def less_modes(samples: Tensor, signals: Tensor, about_modes: Tensor) -> Tensor:
    """What a field describes."""
    return samples - signals * about_modes.view(-1, *[1] * (samples.ndim - 1))


def _modes_help(
    screening: Screening, problems: Tensor, channels: Tensor, periods: list[int], rounds: int, correlated: Tensor
) -> Tensor:
    """(G,): whether hidden samples are predicted better with the modes than by a field that holds their lines too.

    The modes' leverage on the real gaps counts against them, as where a channel's few samples do not fix them.
    """
    has_modes = screening.fit.ranks[problems] > 0
    if not has_modes.any():
        return has_modes
    samples, _, seen = inputs(screening, problems, channels[:: math.ceil(len(channels) / _TRIED_CHANNELS)])
    hidden, scale = hidden_samples(seen), standardised(samples, seen)[2]
    signals, leverage = _refitted_modes(screening.fit, problems, samples, seen & ~hidden, ~seen)
    residuals = standardised(samples - signals, seen)[0]
    whole_season = [bool(periods) and not find_periods(*pair) for pair in zip(residuals, seen, strict=True)]
    allowed = torch.where(correlated.new_tensor(whole_season) | ~correlated, _NEAR_TIE, _CLEAR_LEAD)
    with_modes, without = (
        power(trial(values, seen, hidden, periods, max(rounds // _TRIAL_SHORTENING, 3), ROUGH)[1] / scale)
        .flatten(1)
        .sum(1)
        for values in (samples - signals, samples)
    )
    return has_modes & (with_modes * (1 + _LEVERAGE_PRICE * leverage) <= without * allowed)


def _refitted_modes(
    fit: SeriesFit, problems: Tensor, samples: Tensor, kept: Tensor, gaps: Tensor
) -> tuple[Tensor, Tensor]:
    """The signals with their amplitudes fitted to the `kept` samples alone, and their mean leverage (G,) on `gaps`."""
    signals, leverage = torch.zeros_like(samples).flatten(2), samples.real.new_zeros(len(samples))
    for group in mode_groups(fit, fit.signals.detach()):
        rows, members = (problems[:, None] == group.index).nonzero().unbind(1)
        basis = group.space.evaluate(0)[members].to(samples.dtype)
        products = (basis.conj()[..., None] * basis[:, :, None]).flatten(2)
        on_kept, on_gaps = (
            (mask[rows].flatten(2).to(basis.dtype) @ products).unflatten(2, (-1, basis.shape[2]))
            for mask in (kept, gaps)
        )
        inverse = invert(on_kept + _RIDGE * identity(on_kept))
        signals[rows] = (inverse @ ((samples * kept)[rows].flatten(2) @ basis.conj())[..., None])[..., 0] @ basis.mT
        leverage[rows] = ratio((inverse * on_gaps.mT).real.sum((1, 2, 3)), gaps[rows].flatten(1).sum(1).double())
    return signals.view_as(samples), leverage


def _is_correlated(errors: Tensor) -> Tensor:
    """(B,): a portmanteau test of `errors` (B, C, *grid) at the nearest lags, within and between the channels."""
    channels, grid, axes = errors.shape[1], errors.shape[2:], tuple(range(2, errors.ndim))
    reach = _SERIES_LAGS if len(grid) == 1 else _GRID_LAGS
    errors = ratio(errors, errors.abs().amax(axes, keepdim=True))
    errors = padded(errors, tuple(size + reach for size in grid))
    partners = torch.arange(0, channels, math.ceil(channels / _PARTNERS), device=errors.device)
    is_own = torch.arange(channels, device=errors.device)[:, None] == partners
    flat, squares, scores = errors.flatten(2), power(errors).flatten(2), []
    for lag in itertools.product(range(-reach, reach + 1), repeat=len(grid)):
        if lag >= (0,) * len(grid):
            shifted = errors[:, partners].roll(lag, axes).flatten(2)
            scores.append(ratio(power(flat @ shifted.mH), squares @ power(shifted).mT) * (any(lag) | ~is_own))
    score, parts = torch.stack(scores, 1), 1 + errors.is_complex()
    own = (score * is_own).flatten(1)
    tested = (own > 0).sum(1)
    in_sum = own.sum(1) - tested > _SIGNIFICANCE * (2 * tested / parts).sqrt()
    return in_sum | (parts * score.flatten(1).amax(1) > 2 * math.log(score[0].numel()) + _MARGIN)
