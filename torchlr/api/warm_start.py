"""The argument `init`, as factors that a method can start from."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.api.compaction import Compaction
from torchlr.api.options import Options
from torchlr.core.checks import as_tensor, broadcast, check_finite
from torchlr.gradients.guards import refuse_forward_mode
from torchlr.labelled.containers import library_of
from torchlr.labelled.matrices import MatrixInput
from torchlr.linalg.batches import flatten
from torchlr.linalg.factors import Factors, implicit
from torchlr.linalg.grids import transformed
from torchlr.linalg.svd import truncated_svd
from torchlr.model.offsets import OFFSETS, with_offsets
from torchlr.model.problem import Problem
from torchlr.results.posterior import Posterior
from torchlr.results.result import Result
from torchlr.solvers.start import extended


@dataclass(frozen=True)
class MatchedFit:
    """An earlier fit, and for each side where the new problem's rows are in it: -1 for a new row, None for in place."""

    fit: Result
    places: list[Tensor | None]

    def taken(self, side: int, factor: Tensor) -> Tensor:
        """The rows of a factor (..., n, r) of the fit. A new one is their mean."""
        places = self.places[side]
        return factor if places is None else torch.cat([factor, factor.mean(-2, keepdim=True)], -2)[..., places, :]


def matched_init(init: Any, given: MatrixInput) -> Any:
    """The `init` of `complete`, on the rows and columns of its matrix."""
    if isinstance(init, tuple | list) and len(init) == 2 and any(map(library_of, init)):
        return given.features(init[0], 0, "init"), given.features(init[1].T, 1, "init").T
    if not isinstance(init, Result):
        return given.as_table(init, "init")
    places, transpose = given.places_in(init._axes, init.metadata)
    if transpose:
        init = replace(init, left=init.right.mT, right=init.left.mT, _posterior=Posterior())
    if "batch" in init.metadata and "batch" in given.metadata and init.metadata["batch"] != given.metadata["batch"]:
        raise ValueError("init differs from M in the names or labels of its batch dimensions: put M in its order")
    return MatchedFit(init, [None if part is None else torch.from_numpy(part).to(init.left.device) for part in places])


def init_parts(init: Any) -> list[Tensor]:
    """The argument `init` as nothing, a matrix or two factors."""
    if isinstance(init, MatchedFit):
        return [init.taken(0, init.fit.left), init.taken(1, init.fit.right.mT).mT]
    if isinstance(init, Result):
        return [init.left, init.right]
    is_pair = isinstance(init, tuple | list) and len(init) == 2 and all(hasattr(part, "shape") for part in init)
    return [] if init is None else [as_tensor(part, "init") for part in (init if is_pair else [init])]


def check_init(parts: list[Tensor], shape: tuple[int, int], batch: tuple[int, ...], like: Tensor) -> None:
    """Refuse `init_parts` whose shapes or dtypes do not fit X."""
    (n1, n2), is_pair = shape, len(parts) == 2
    shapes = [tuple(part.shape) for part in parts]
    inner = shapes[0][-1:]
    if [shape[-2:] for shape in shapes] != ([(n1, *inner), (*inner, n2)] if is_pair else [(n1, n2)]):
        raise ValueError(
            f"init must be a Result, a ({n1}, {n2}) matrix or factors ({n1}, r) and (r, {n2}), but has shape "
            + " and ".join(map(str, shapes))
        )
    if broadcast("init and the batch", batch, *(shape[:-2] for shape in shapes)) != batch:
        raise ValueError(f"init has shape {shapes[0]}, which does not broadcast to the batch {batch}")
    if any(part.is_complex() for part in parts) and not like.is_complex():
        raise TypeError("init is complex, but X is real")


def initial_factors(
    init: Any, problem: Problem, batch: tuple[int, ...], options: Options, compaction: Compaction
) -> Factors | None:
    """The argument `init` as factors in the problem's units. Columns that it lacks come from its residual."""
    if init is None:
        return None
    y, rank = problem.like, options.rank
    # A warm start often comes from the last training step, whose graph is gone: follow it only when asked.
    parts = [part if options.gradient == "unrolled" else part.detach() for part in init_parts(init)]
    refuse_forward_mode(*parts)
    is_pair = len(parts) == 2
    check_init(parts, compaction.shape, batch, y)
    for part in parts:
        check_finite(part, "init")
    unit = problem.scale[:, None, None] ** (1 / len(parts))
    parts = [flatten(part.to(y), batch, 2).expand(math.prod(batch), -1, -1) / unit for part in parts]
    parts[0] = compaction.restricted(0, parts[0])
    parts[-1] = compaction.restricted(1, parts[-1], 2)
    if not is_pair:
        factors = truncated_svd(implicit(parts[0]), problem.shape, rank or min(*problem.shape, 8), y, problem.seed)
    else:
        factors = parts[0].contiguous(), parts[1].mT.contiguous()
    factors = transformed(factors[0], problem.model.grids[0]), transformed(factors[1], problem.model.grids[1])
    width, extra = factors[0].shape[-1], OFFSETS * problem.model.has_offsets
    if rank is not None and width > rank + extra:
        raise ValueError(f"init has rank {width}, more than the rank {rank} asked for; truncate it")
    if not bool(factors[0].any() & factors[1].any()):
        return None  # zero is a saddle point that no method leaves
    if problem.standardisation is not None:
        factors = problem.units.removed(factors)
    if problem.standardisation is not None or extra:
        width = width + extra if rank is None else min(width + extra, problem.rank)
        left, right = (pad(factor, (0, max(0, width - factor.shape[-1]))) for factor in factors)
        factors = (
            with_offsets((left, right), problem.misfit, width) if extra else (left[..., :width], right[..., :width])
        )
    return (
        factors
        if rank is None or width == problem.rank
        else extended(problem.conditioned(), factors, problem.rank - width)
    )
