"""Random sample consensus (Fischler and Bolles, 1981) for the rows of a factor that outliers have led astray.

Where a quarter of the entries are outliers, chance gives some rows nearly half. Reweighting may then settle on a
compromise, which passes for a noisy row. With the other factor known, such a row is a small regression problem.
"""

import torch
from torch import Tensor

from torchlr.backends.choose import entries_of
from torchlr.linalg.batches import pad_by_problem
from torchlr.linalg.factors import Factors, column_power, gaussian, negligible, power, with_side
from torchlr.linalg.rows import solve_each
from torchlr.robust.rounds import LOST, SCREEN
from torchlr.robust.sample import Sample, at

_MOST_ROWS, _MOST_ENTRIES = 256, 128  # rows of one factor that are searched, and entries of each that are used
_DRAWS = 256  # of r entries each; at rank 5, one in 13 is free of outliers that make up 40% of a row
_FINALISTS, _REFITS = 8, 2  # the best draws are refitted to the entries that agree with them
_CLEARLY = 0.5  # of a row's median error; a search lowers that of a row that is merely noisy by less
_CHUNK = 64  # rows at a time
_SCRAMBLE = 2654435761  # orders a row's entries as if at random, and alike however they were stored


def with_consensus(sample: Sample, factors: Factors, deviation: Tensor) -> tuple[Factors, Tensor]:
    """`factors` of entries with better rows, and (B,) where any were found, for noise of `deviation` (B, 1)."""
    weights = sample.present if sample.weights is None else sample.of(sample.weights) * sample.present
    y, weights = sample.of(sample.misfit.y) / deviation, weights / deviation
    cols, rows = (groups.sampled.long().expand_as(y) for groups in sample.places)
    errors, changed = None, torch.zeros_like(sample.present[:, 0])
    for side, (own, other) in enumerate(((rows, cols), (cols, rows))):
        if errors is None:
            errors = y - weights * entries_of(*factors, rows, cols)
        lost = _lost_rows(sample, own, errors.abs() <= SCREEN, factors[side].shape[1:])
        if not lost.any():
            continue
        problem, row = lost.nonzero(as_tuple=True)
        owner, index = (at(lost, own) & sample.present).nonzero(as_tuple=True)
        order = (other[owner, index] * _SCRAMBLE % 2**32).argsort(stable=True)
        owner, index = owner[order], index[order]
        number = (lost.flatten().cumsum(0).view_as(lost) - 1)[owner, own[owner, index]]
        filled, index = (part[:, :_MOST_ENTRIES] for part in pad_by_problem(number, len(row), index))
        place = problem[:, None], index
        design = factors[1 - side][problem[:, None], other[place]] * (weights[place] * filled)[..., None]
        sizes = column_power(factors[side])[problem] / factors[side].shape[1]
        parts = (part.split(_CHUNK) for part in (design, errors[place] * filled, filled, sizes))
        steps = torch.cat([_best_step(*chunk) for chunk in zip(*parts, strict=True)])
        if steps.any():
            factors = with_side(factors, side, factors[side].index_put((problem, row), steps, accumulate=True))
            errors, changed = None, changed.index_fill(0, problem[steps.any(1)], True)
    return factors, changed


def _lost_rows(sample: Sample, own: Tensor, fitted: Tensor, shape: torch.Size) -> Tensor:
    """(B, n): the rows that have far fewer entries `fitted` (B, k) than is usual, and enough to tell good from bad."""
    (n, rank), present = shape, sample.present
    entries, kept = (
        own.new_zeros(len(own), n).scatter_add(1, own, part.long()) for part in (present, present & fitted)
    )
    usual = (fitted & sample.even).sum(1, keepdim=True) / sample.even.sum(1, keepdim=True).clamp(min=1)
    share = torch.where(entries > 2 * rank, kept / entries, 1)
    worst = share.argsort(dim=1, stable=True)[:, :_MOST_ROWS]
    return torch.zeros_like(share, dtype=torch.bool).scatter(1, worst, share.gather(1, worst) < LOST * usual)


def _best_step(design: Tensor, errors: Tensor, filled: Tensor, sizes: Tensor) -> Tensor:
    """For S regressions with `design` (S, k, r) and `errors` (S, k) in deviations, the step (S, r) to take, or zero.

    `filled` (S, k) is false in the padding, and `sizes` (S, r) are the variances of a weak prior on the step.
    """
    count, rank = filled.sum(1), design.shape[-1]
    prior = torch.diag_embed(1 / (sizes + negligible(sizes) ** 0.5))[:, None]

    def fitted(rows: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """The steps (S, D, r) that fit D sets of equations, and the squares (S, D, k) of all the errors after them."""
        steps = solve_each(rows.mH @ rows + prior, (rows.mH @ targets[..., None])[..., 0], definite=True)
        return steps, power(errors[:, None] - steps @ design.mT).nan_to_num(torch.inf)

    def best(squares: Tensor, number: int) -> Tensor:
        return squares.clamp(max=SCREEN**2).sum(-1).topk(number, largest=False).indices[..., None]

    shares = torch.special.ndtr(gaussian((_DRAWS, rank), sizes, seed=0))  # uniform
    drawn = torch.arange(len(count), device=count.device)[:, None, None], (shares * count[:, None, None]).long()
    squares = fitted(design[drawn], errors[drawn])[1]
    squares = squares.take_along_dim(best(squares, _FINALISTS), 1)
    for _ in range(_REFITS):
        agree = squares <= SCREEN**2
        steps, squares = fitted(design[:, None] * agree[..., None], errors[:, None] * agree)
    step, after = (part.take_along_dim(best(squares, 1), 1)[:, 0] for part in (steps, squares))

    # Any r entries can be fitted, so the median is that of the others (Rousseeuw, 1984).
    middle = ((count + rank - 1) // 2)[:, None]
    old, new = (
        part.masked_fill(~filled, torch.inf).sort(1).values.gather(1, middle) for part in (power(errors), after)
    )
    return torch.where((new < _CLEARLY**2 * old) & (new < SCREEN**2), step, 0)
