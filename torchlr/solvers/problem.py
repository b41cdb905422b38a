"""A batch of problems, whitened and normalised so that no solver depends on the caller's units."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchlr.linalg.factors import ratio
from torchlr.operators.base import Operator, ParameterMap
from torchlr.operators.misfit import Misfit, sum_of_squares
from torchlr.operators.noise import Diagonal, Whitener
from torchlr.operators.sampling import Reader
from torchlr.operators.whitened import RealParts, on_vectors, split_parts, whiten
from torchlr.structures import Linear, Structure


@dataclass(frozen=True)
class Problem:
    """Minimise ||y - A(L R^T)||^2 + ridge (||L||^2 + ||R||^2), where y and the rows of A have unit mean square.

    Attributes:
        ridge: (B,), or None where it is to be learned.
        scale: (B,); the caller's X is this times L R^T.
        noise_scale: (B,); the caller's whitened residual is this times the problem's.
    """

    misfit: Misfit
    rank: int
    structure: Structure | None
    ridge: Tensor | None
    scale: Tensor
    noise_scale: Tensor
    seed: int

    @property
    def operator(self) -> Operator:
        return self.misfit.operator

    @property
    def y(self) -> Tensor:
        return self.misfit.y

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    @property
    def gain(self) -> Tensor:
        """The mean eigenvalue of A^H A, (B,)."""
        return self.misfit.energy[0].mean(-1) / self.shape[1]

    @cached_property
    def parameter_map(self) -> ParameterMap:
        """The map from a linear structure's parameters to y."""
        assert isinstance(self.structure, Linear)
        return self.operator.restrict(self.structure)

    def freedom(self, rank: int | None = None) -> float:
        """The number of scalars that fix a solution; where the structure does not say, an upper bound."""
        rank = self.rank if rank is None else rank
        known = self.structure and self.structure.freedom(self.shape, rank, self.y.dtype)
        plain = rank * (sum(self.shape) - rank)
        return known or (min(plain, self.structure.size) if isinstance(self.structure, Linear) else plain)

    def relative(self, loss: Tensor) -> Tensor:
        """||y - A(X)|| / ||y||."""
        return ratio(loss, self.misfit.total_power).sqrt()

    def is_exact(self, residual: Tensor) -> Tensor:
        """Whether a `relative` residual is so small that no search could find a better fit."""
        return residual <= torch.finfo(self.y.dtype).eps ** 0.5

    def select(self, index: Tensor) -> "Problem":
        """The problems at `index`."""
        ridge = None if self.ridge is None else self.ridge[index]
        scales = {"scale": self.scale[index], "noise_scale": self.noise_scale[index]}
        return replace(self, misfit=self.misfit.select(index), ridge=ridge, **scales)  # type: ignore[arg-type]

    def conditioned(self) -> "Problem":
        """The problem as the factored solvers take it: see `Operator.conditioning`."""
        weights = self.operator.conditioning()
        if weights is None:
            return self
        misfit = whiten(self.operator, Diagonal(weights)).bind(self.y * weights)
        growth = ratio(misfit.energy[0].sum(-1), self.misfit.energy[0].sum(-1))
        return replace(self, misfit=misfit, ridge=None if self.ridge is None else self.ridge * growth)


def build_problem(
    operator: Operator,
    y: Tensor,
    whitener: Whitener | None,
    rank: int,
    structure: Structure | None,
    ridge: Tensor | None,
    seed: int,
) -> Problem:
    """Whiten and normalise. The operator and structure are prepared, y is (B, m) and ridge is (1 or B,) or None.

    The scales are constants to autograd: the answer does not depend on them.
    """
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

    with torch.no_grad():
        count = operator.count(y)
        peak = _positive(operator.total(_peak(y)))[:, None]
        squares = torch.stack([sum_of_squares(part / peak) for part in y.split(2**20, -1)]).sum(0)
        y_size = _positive(peak[:, 0] * ratio(operator.total(squares), count).sqrt())
        energy = None
        if not isinstance(operator, Reader):
            energy = operator.energy(y)
            size = ratio(energy[0].sum(-1), count).sqrt()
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
    misfit = operator.bind(y / y_size.to(real)[:, None])
    if energy is not None:
        rows, cols = ((part / size[:, None] ** 2).to(real) for part in energy)
        misfit.energy = rows, cols
    if ridge is not None:
        ridge = (ridge / (size * y_size * weight**2)).to(real)
    noise_scale = (y_size * weight).to(real)
    return Problem(misfit, rank, structure, ridge, (y_size / size).to(real), noise_scale, seed)


def _peak(y: Tensor) -> Tensor:
    """The largest modulus of each problem's measurements; a process of a sharded solve may hold none."""
    if not y.shape[-1]:
        return y.real.new_zeros(len(y))
    return torch.stack([part.abs().amax(-1) for part in y.split(2**20, -1)]).amax(0)


def _positive(scale: Tensor) -> Tensor:
    return torch.where(scale > 0, scale, 1)
