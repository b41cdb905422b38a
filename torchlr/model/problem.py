"""A batch of problems, whitened and normalised so that no solver depends on the caller's units."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import torch
from torch import Tensor

from torchlr.backends.choose import bind
from torchlr.backends.misfit import Meter, Misfit, largest_modulus, sum_of_squares
from torchlr.linalg.batches import select, tree_map
from torchlr.linalg.factors import (
    Factors,
    balancing,
    column_power,
    double,
    gram,
    identity,
    jitter_for,
    pieces,
    ratio,
    rebased,
)
from torchlr.model.model import Model
from torchlr.model.offsets import OFFSETS, holds_offsets, with_offsets
from torchlr.model.priors.base import PriorState, Ridge
from torchlr.model.standardisation import Standardisation
from torchlr.operators.base import Operator, ParameterMap
from torchlr.operators.sampling import Reader
from torchlr.operators.spectral import Spectral
from torchlr.operators.whitened import Diagonal, RealParts, on_vectors, split_parts, whiten
from torchlr.structures import Structure


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A model and its data, in units where y and the rows of A have unit mean square.

    Attributes:
        misfit: the whitened data, under the present working weights.
        unweighted: the misfit before `reweighted`, or None.
        mean_level: (B,) the mean of the learned noise levels by which `misfit` is weighted, or None.
        standardisation: what was done to the caller's entries before anything else, or None.
        scale: (B,); the caller's X is this times L R^T.
        noise_scale: (B,); the caller's whitened residual is this times the problem's.
        meter: is shared by all the problems that are derived from one.
    """

    model: Model
    misfit: Misfit
    rank: int
    scale: Tensor
    noise_scale: Tensor
    seed: int
    unweighted: Misfit | None = None
    mean_level: Tensor | None = None
    standardisation: Standardisation | None = None
    meter: Meter = field(default_factory=Meter)

    @property
    def structure(self) -> Structure | None:
        return self.model.structure

    @property
    def ridge(self) -> Tensor | None:
        """(B,), or None where the prior is learned."""
        return self.model.prior.ridge

    @property
    def operator(self) -> Operator:
        return self.misfit.operator

    @property
    def y(self) -> Tensor:
        return self.misfit.y

    @property
    def like(self) -> Tensor:
        return self.misfit.like

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def gain(self) -> Tensor:
        """The mean eigenvalue of A^H A, (B,)."""
        return self.misfit.weight_sums[0].mean(-1) / self.shape[1]

    @property
    def units(self) -> Standardisation:
        """The standardisation in the problem's own units; where there is none, zeros and ones."""
        if self.standardisation is None:
            zero, one = self.like.new_zeros(len(self.scale), 1), torch.ones_like(self.scale[:, None])
            return Standardisation(centres=(zero, zero), scales=(one, one))
        return self.standardisation.over(self.scale)

    @cached_property
    def parameter_map(self) -> ParameterMap:
        """The map from a linear structure's parameters to y."""
        assert self.model.linear is not None
        return self.operator.restrict(self.model.linear)

    def degrees_of_freedom(self, rank: Tensor | int | None = None) -> Tensor:
        """The number of measurements that fix a solution, (B,); where the structure does not say, an upper bound."""
        rows, cols = self.misfit.measured_rows
        rank = torch.zeros_like(rows) + (self.rank if rank is None else rank)
        if self.structure is None:
            rank = torch.minimum(rank, torch.minimum(rows, cols))
            count = rank * (rows + cols - rank)
            if self.model.offsets is not None:  # each column of ones is known
                count = count - (self.model.offsets & (rank > OFFSETS)) * (rows + cols - 2 * rank).clamp(min=0)
        else:
            count = self.structure.degrees_of_freedom(self.shape, rank, self.like.dtype)
        return 2 * count if self.operator.innermost.real_output else count

    def unmeasured_parameters(self) -> Tensor:
        """(B, p): the parameters of a linear structure that no measurement touches."""
        assert self.model.linear is not None
        ones = self.like.new_ones(len(self.like), 1, self.model.linear.size)
        return self.parameter_map.adjoint(self.parameter_map.forward(ones))[:, 0] == 0

    def relative(self, loss: Tensor) -> Tensor:
        """||y - A(X)|| / ||y||, without the weights of learned noise levels, as far as their mean tells."""
        if self.mean_level is None or self.unweighted is None:
            return ratio(loss, self.misfit.total_power).sqrt()
        return ratio(loss * self.mean_level, self.unweighted.total_power).sqrt()

    def signal_error(self, signal: Tensor) -> Tensor:
        """y - A(S(h)), (B, m), for the parameters h of a linear structure."""
        return self.y - self.parameter_map.forward(signal[:, None])[:, 0]

    def is_exact(self, residual: Tensor) -> Tensor:
        """Whether a `relative` residual is so small that no search could find a better fit."""
        return residual <= torch.finfo(self.like.dtype).eps ** 0.5

    def select(self, index: Tensor) -> "Problem":
        """The problems at `index`, which ascends."""
        if len(index) == len(self.scale):  # the whole batch keeps the tables that were built for it
            return self
        return replace(
            self.with_model(prior=select(self.model.prior, index), offsets=select(self.model.offsets, index)),
            misfit=self.misfit.select(index),
            unweighted=self.unweighted and self.unweighted.select(index),
            standardisation=select(self.standardisation, index),
            mean_level=select(self.mean_level, index),
            scale=self.scale[index],
            noise_scale=self.noise_scale[index],
        )

    def with_model(self, **parts: Any) -> "Problem":
        """The same data, with these parts of the model replaced."""
        return replace(self, model=replace(self.model, **parts))

    def unpenalised(self, **parts: Any) -> "Problem":
        """`with_model`, and with a ridge of zero for the prior."""
        return self.with_model(prior=Ridge(torch.zeros_like(self.scale)), **parts)

    def objective(self, factors: Factors, prior: PriorState | None) -> Tensor:
        """`Model.objective` on these data, (B,)."""
        assert prior is not None
        return self.model.objective(self.unweighted or self.misfit, factors, prior)

    def reweighted(self, factors: Factors, prior: PriorState | None = None) -> "Problem":
        """The least-squares problem of a sweep from `factors`: see `Model.working`."""
        unweighted, mean_level = self.unweighted or self.misfit, None
        misfit = self.model.working(unweighted, factors, prior)
        if misfit is self.misfit:
            return self
        if prior is not None and (levels := prior.noise_weights) is not None:
            pairs = zip(unweighted.weight_sums, levels, strict=True)
            rows, cols = (ratio((sums / weights).sum(1), sums.sum(1)) for sums, weights in pairs)
            mean_level = rows * cols
        return replace(
            self, misfit=misfit, unweighted=None if misfit is unweighted else unweighted, mean_level=mean_level
        )

    def conditioned(self) -> "Problem":
        """The problem as the factored solvers take it: see `Operator.conditioning`."""
        weights = self.operator.conditioning()
        if weights is None:
            return self
        misfit = self.misfit.weighted(weights)
        growth = ratio(misfit.weight_sums[0].sum(-1), self.misfit.weight_sums[0].sum(-1))
        return replace(self.with_model(prior=self.model.prior.scaled(growth)), misfit=misfit)

    def with_offsets(self, factors: Factors) -> Factors:
        """The factors with their columns of offsets and of ones, if the model has those and they do not."""
        lacks = self.model.has_offsets and self.rank > OFFSETS and not holds_offsets(factors)
        return with_offsets(factors, self.misfit, self.rank) if lacks else factors

    def start_prior(
        self, factors: Factors, loss: Tensor, *, symmetric: bool = False, rough: Tensor | bool = False
    ) -> tuple[Factors, PriorState]:
        """The prior's first state, and the factors in its basis. See `Prior.start`."""
        prior = self.model.prior
        if prior.ridge is None and self.structure is not None and not symmetric:
            prior = Ridge(torch.zeros_like(self.scale))  # projecting on the structure leaves no posterior to learn from
        offsets, misfit = self.model.has_offsets and self.rank > OFFSETS, self.misfit
        if (converted := self.with_offsets(factors)) is not factors:
            factors, loss = converted, misfit.loss(converted)
        dispersion = self.model.likelihood.dispersion
        state = prior.start(misfit, factors, symmetric=symmetric, offsets=offsets, rough=rough, dispersion=dispersion)
        if (working := self.reweighted(factors, state).misfit) is not misfit:
            misfit, loss = working, working.loss(factors)
        change, state = state.update(misfit, factors, loss)
        return rebased(factors, change), state


def build_problem(operator: Operator, y: Tensor, model: Model, *, rank: int, seed: int) -> Problem:
    """Whiten and normalise. The operator and the model are prepared for y, which is (B, m).

    The scales are constants to autograd: the answer does not depend on them.
    """
    whitener = model.noise
    real = y.real.dtype
    on_parts = operator.real and y.is_complex()
    weight = torch.ones(len(y), dtype=torch.float64, device=y.device)
    if isinstance(whitener, Diagonal):  # the common factor only weighs the data against the ridge
        peak = whitener.weights.detach().amax(-1)
        common = peak * (whitener.weights / peak[:, None]).square().mean(-1).sqrt()
        weight = weight * common
        whitener = Diagonal(whitener.weights / common[:, None]) if whitener.weights.shape[-1] > 1 else None
    if whitener is not None:
        operator, y = whiten(operator, whitener), on_vectors(whitener.forward, y)
    if on_parts:
        operator, y = RealParts(operator), split_parts(y)
    if any(model.grids):
        operator = Spectral(operator, model.grids, y)

    with torch.no_grad():
        count = operator.count(y)
        peak = _positive(operator.total(largest_modulus(y)))[:, None]
        squares = torch.stack([sum_of_squares(part / peak) for part in y.split(2**20, -1)]).sum(0)
        y_size = _positive(peak[:, 0] * ratio(operator.total(squares), count).sqrt())
        if not model.likelihood.is_quadratic:  # y has no units to take out
            y_size = torch.ones_like(y_size)
        weight_sums = None
        if not isinstance(operator, Reader):
            weight_sums = operator.weight_sums(y)
            size = ratio(weight_sums[0].sum(-1), count).sqrt()
        elif operator.weights is not None:
            size = ratio(operator.total(sum_of_squares(operator.weights)), count).sqrt()
        else:
            size = None
    if size is None:
        size = torch.ones_like(y_size)
    else:
        if not size.isfinite().all() or not (size > 0).any():
            raise ValueError(f"A is zero, or its scale is out of the range of {real}; check it, or rescale it")
        size = _positive(size)
        operator = whiten(operator, Diagonal((1 / size).to(real)[:, None]))
    misfit = bind(operator, y).divided(y_size.to(real))
    if weight_sums is not None:
        rows, cols = ((part / size[:, None] ** 2).to(real) for part in weight_sums)
        misfit.weight_sums = rows, cols
    prior = model.prior.scaled(1 / (size * y_size * weight**2))
    # A zero ridge has no gradient, whatever the noise weights have.
    prior = tree_map(lambda part: (part.detach() if model.prior.is_flat else part).to(real), prior)
    return Problem(
        model=replace(model, prior=prior),
        misfit=misfit,
        rank=rank,
        scale=(y_size / size).to(real),
        noise_scale=(y_size * weight).to(real),
        seed=seed,
    )


def _positive(scale: Tensor) -> Tensor:
    return torch.nn.functional.threshold(scale, 0, 1)


def principal_axes(problem: Problem, factors: Factors) -> tuple[Factors, Tensor]:
    """The basis in which the standardised X, with its centres put back, has orthogonal columns over the measurements.

    Also the sum of squares (B, r) that each of them then has there, in falling order. All is in double precision.
    """
    units, sums = problem.units, problem.misfit.weight_sums

    def weighted(side: int) -> Iterator[Tensor]:
        factor = factors[side]
        centres, scales = units.centres[side], units.scales[side]
        # A constant row's centre outweighs all else, as far as the precision allows.
        scales = torch.where(scales > 0, scales, 1e4 * torch.finfo(scales.dtype).eps * centres.abs())
        shifts = ratio(centres, scales).expand(factor.shape[:2])
        column = identity(factor)[side]
        for part, shift, weights in pieces(factor, shifts, sums[side]):
            yield double(torch.addcmul(part, shift[..., None], column)) * double(weights).sqrt()[..., None]

    left, right = (reduce(torch.add, map(gram, weighted(side))) for side in (0, 1))
    change = balancing((left, right), jitter_for(left))[0]
    rows, cols = (reduce(torch.add, (column_power(part @ change[s]) for part in weighted(s))) for s in (0, 1))
    return change, ratio(rows * cols, double(sums[0]).sum(1, keepdim=True))
