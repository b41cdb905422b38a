"""A Gauss-Newton step by variable projection: Ruhe and Wedin's second algorithm, for sampled entries.

Nearly undamped steps of this kind leave the shallow valleys of banded sampling patterns, where ALS and joint steps
crawl. Their systems are too ill-conditioned for CG, so the Schur complement is formed and factorised.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchlr.backends.misfit import Accuracy, Linearised, Misfit
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.batches import choose, select, tree_map
from torchlr.linalg.factors import Factors, diagonal, double, negligible, outer, ratio, with_side
from torchlr.linalg.host import peek
from torchlr.linalg.rows import invert_each, times_rows
from torchlr.linalg.tiles import Tiling
from torchlr.operators.masked import every_cell
from torchlr.solvers.trials import Penalties, Trial, descents, mean_curvature, penalised

# Unknowns of the reduced system. The first takes as long to factorise as a joint step by CG; the second takes
# seconds, which only a banded pattern repays.
_FEW_UNKNOWNS, _MOST_UNKNOWNS = 1500, 6000
_BANDED_DEPTH = 8  # of `Tiling.depth`; scattered entries that fix a solution give at most 4
_FEW_PAIRS, _PAIRS_AN_ENTRY = 2**24, 2**10  # forming the system costs either little, or in proportion to the entries
_MEMORY = 2**26  # elements of the reduced systems, and of the longer factor's normal matrices, that are held at a time
_STRIP = 2**17  # pairs that are formed at a time, so that they stay in the cache
_SHORTER = 0.5, 0.25  # lengths for a step that fails: each costs far less to try than a new factorisation
_REUSES = 2  # further steps with the same factorisation after one that succeeds; the matrix soon goes stale
_JITTER = 1e-14  # of the diagonal, which covers the rounding in the Schur complement


def _kept_side(misfit: Misfit) -> int:
    return int(misfit.operator.shape[1] < misfit.operator.shape[0])


def _tiling(misfit: SampledMisfit) -> Tiling:
    """The squared weights, with a row for each row of the longer factor."""

    def build() -> Tiling:
        operator, kept = misfit.operator, _kept_side(misfit)
        index: Sequence[Tensor] = operator.rows, operator.cols
        weights = misfit.like.real.new_ones(1, 1) if operator.weights is None else operator.weights.square()
        if operator.is_sharded:  # this process holds only some of the entries
            index, weights = every_cell(operator.shape, weights.device), misfit.weight_matrix.real.flatten(1)
        return Tiling(index[1 - kept], index[kept], weights, (operator.shape[1 - kept], operator.shape[kept]))

    return misfit.operator.cached("tiling", build)


def problems_at_a_time(misfit: Misfit, rank: int) -> int:
    """How many problems' reduced systems the memory may hold."""
    short, long = sorted(misfit.operator.shape)
    return _MEMORY // max((short * rank) ** 2, long * rank**2, long * short * misfit.operator.is_sharded)


def affords_projection(misfit: Misfit, rank: int) -> bool:
    """Whether the entries are sampled, and the shorter factor's reduced system is worth forming and factorising."""
    unknowns = min(misfit.operator.shape) * rank
    if not isinstance(misfit, SampledMisfit) or unknowns > _MOST_UNKNOWNS or not problems_at_a_time(misfit, rank):
        return False
    tiling = _tiling(misfit)
    cheap_to_form = tiling.pairs <= max(_FEW_PAIRS, _PAIRS_AN_ENTRY * misfit.size.entries)
    return cheap_to_form and (unknowns <= _FEW_UNKNOWNS or tiling.depth >= _BANDED_DEPTH)


def projected(
    misfit: Misfit, near: Linearised, factors: Factors, penalties: Penalties, damping: Tensor, accuracy: Accuracy
) -> Trial:
    """Eliminate the longer factor exactly and damp only the other. A step that fails is shortened."""
    assert isinstance(misfit, SampledMisfit)
    if len(damping) > (size := problems_at_a_time(misfit, factors[0].shape[-1])):
        parts = []
        for index in torch.arange(len(damping), device=damping.device).split(size):
            part, (at, terms, damped) = misfit.select(index), select((factors, penalties, damping), index)
            parts.append(projected(part, part.linearise(at), at, terms, damped, accuracy))
        return tree_map(lambda *tensors: torch.cat(tensors), *parts)
    kept = _kept_side(misfit)
    gone, rank = 1 - kept, factors[0].shape[-1]
    matrix, descent = reduced_system(misfit, factors, penalties, descents(near, factors, penalties))

    # The damping is that of an orthonormal factor, so it is strongest on the weakest columns.
    curvature = mean_curvature(misfit, kept, factors)
    top = curvature.amax(-1, keepdim=True)
    extra = damping * ratio(top.square(), curvature + torch.finfo(top.dtype).eps * top)
    scale = diagonal(matrix).unflatten(1, (-1, rank))
    scale += extra + _JITTER * scale.abs().amax(1, keepdim=True) + negligible(scale)
    root, failed = torch.linalg.cholesky_ex(matrix)
    exact = Accuracy(torch.finfo(factors[0].dtype).eps, 2 * rank)

    def solved(target: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(root, double(target).flatten(1)[..., None], upper=False)
        step = torch.linalg.solve_triangular(root.mH, half, upper=True).reshape(target.shape)
        return torch.where(failed[:, None, None] > 0, 0, step)

    def tried(start: Factors, step: Tensor, length: float) -> tuple[Trial, Tensor]:
        pair = with_side(start, kept, start[kept] + length * step.to(start[kept].dtype))
        pair = with_side(pair, gone, misfit.solve(gone, pair, replace(penalties[gone], inverse=None), exact)[0])
        loss = misfit.loss(pair)
        trial = Trial(factors=pair, loss=loss, expected_fall=expected, length=torch.full_like(loss, length))
        return trial, penalised(loss, pair, penalties)

    def known_none(flags: Tensor) -> bool:
        return not misfit.operator.is_sharded and (seen := peek(flags)) is not None and not seen.any()

    # Where rounding has left the system indefinite, the trial is refused and the damping rises.
    step, before = solved(descent), penalised(near.loss, factors, penalties)
    expected = torch.where(failed > 0, torch.nan, (step.conj() * descent).real.sum((1, 2)))
    best, lowest = tried(factors, step, 1)
    going = lowest < before
    for length in _SHORTER:
        if known_none(failing := ~(lowest < before)):
            break
        trial, value = tried(factors, step, length)
        best, lowest = choose(failing & (value < before), (trial, value), (best, lowest))
    for _ in range(_REUSES):
        if known_none(going):
            break
        slope = misfit.gradient(kept, best.factors)[0] + penalties[kept].descent(best.factors[kept])
        trial, value = tried(best.factors, solved(slope), 1)
        going = going & (value < lowest)
        best, lowest = choose(going, (trial, value), (best, lowest))
    return best


def reduced_system(
    misfit: SampledMisfit, factors: Factors, penalties: Penalties, descent: Factors
) -> tuple[Tensor, Tensor]:
    """The Gauss-Newton system in the shorter factor (B, n, r), with the longer eliminated, in double precision.

    Returns its matrix (B, n r, n r), of which only the lower triangle is filled, and its right-hand side (B, n, r).
    Two rows of the shorter factor are coupled by each row of the longer that meets both.
    """
    kept = _kept_side(misfit)
    gone, tiles = 1 - kept, _tiling(misfit).tiles
    own, other = double(factors[kept]), double(factors[gone])
    problems, n, rank = own.shape
    own_moments, moments = outer(own).flatten(2), outer(other).flatten(2)

    # Each side's own normal matrices, as in ALS.
    own_normal, normal = torch.zeros_like(own_moments), torch.zeros_like(moments)
    for rows, cols, weights in tiles:
        own_normal.index_add_(1, cols, weights.to(own.dtype).mT @ moments.index_select(1, rows))
        normal.index_copy_(1, rows, weights.to(own.dtype) @ own_moments.index_select(1, cols))
    inverses = invert_each(normal.unflatten(2, (rank, rank)) + penalties[gone].matrices).contiguous()
    alone = times_rows(inverses, double(descent[gone]))  # the longer factor's step, if the shorter stood still

    blocks, target = own.new_zeros(problems, n * n, rank * rank), double(descent[kept]).clone()
    blocks[:, :: n + 1] = own_normal + penalties[kept].matrices.flatten(2)
    for rows, cols, weights in tiles:
        met = weights[..., None] * own.index_select(1, cols)[:, None]  # (B, rows, cols, r)
        solved, tile_moments = met @ inverses.index_select(1, rows), moments.index_select(1, rows)
        moved = (met @ alone.index_select(1, rows)[..., None])[..., 0]
        target.index_add_(1, cols, moved.mT @ other.index_select(1, rows).conj(), alpha=-1)
        height = max(1, _STRIP // weights[0].numel())
        for begin in range(0, len(cols), height):
            end = begin + height
            coupling = (solved[:, :, begin:end] @ met[:, :, :end].mH).flatten(2)
            places = (cols[begin:end, None] * n + cols[:end]).flatten()
            blocks.index_add_(1, places, coupling.mT @ tile_moments, alpha=-1)
    return blocks.view(problems, n, n, rank, rank).transpose(2, 3).reshape(problems, n * rank, n * rank), target
