"""The Fisher information on a `Tangent`: its products, its matrix, and what is plainly missing from it."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlr.backends.choose import COMPILE_FROM, accelerated, bind
from torchlr.bounds.sensing import Sensing
from torchlr.bounds.tangents import Tangent, Unstructured
from torchlr.core.memory import check_memory
from torchlr.linalg.entries import sample
from torchlr.linalg.factors import Factors, gram, outer
from torchlr.operators.dense import Dense
from torchlr.operators.sampling import Sampling

_WORKSPACE = 2**21  # elements that the products of one chunk of vectors may hold
_LARGEST_BLOCKS = 2**26


class Fisher:
    """F = B^H J^H J B, where B lifts coordinates to a step and J takes a step to whitened measurements.

    Real coordinates under circular complex noise have twice the real part of that. `tick` is called at each product.
    """

    def __init__(self, sensing: Sensing, tangent: Tangent, tick: Callable[[], object]) -> None:
        self.sensing, self.tangent, self.tick = sensing, tangent, tick
        self.operator = operator = accelerated(sensing.whitened)
        self.factors = tangent.left.to(sensing.like), tangent.right.to(sensing.like)
        self.gain = 2 if sensing.like.is_complex() and not tangent.dtype.is_complex else 1
        self.sampling = operator if isinstance(operator, Sampling) else None
        n1, n2 = tangent.shape
        work = (operator.m + n1 + n2) * tangent.rank + (0 if self.sampling else n1 * n2)
        self.chunk = 1 if self.sampling and operator.m >= COMPILE_FROM else max(1, _WORKSPACE // work)
        self._normals: dict[int, Callable[[Factors], Factors]] = {}

    def _repeated(self, times: int) -> Factors:
        return self.factors[0].expand(times, -1, -1), self.factors[1].expand(times, -1, -1)

    def times(self, coordinates: Tensor) -> Tensor:
        """F times each row of (k, size)."""
        return torch.cat([self._times(part) for part in coordinates.split(self.chunk)])

    def _times(self, coordinates: Tensor) -> Tensor:
        self.tick()
        count = len(coordinates)
        if count not in self._normals:
            misfit = bind(self.operator, self.sensing.like.new_zeros(count, self.operator.m))
            self._normals[count] = misfit.linearise(self._repeated(count)).normal
        left, right = self.tangent.halves(self.tangent.lift(coordinates).to(self.sensing.like))
        image = self._normals[count]((left.contiguous(), right.contiguous()))
        return self.gain * self.tangent.lower(torch.cat(image, 1))

    def score(self, noise: Tensor) -> Tensor:
        """J^H of measurements (k, m), as a step. For unit noise, `lower` of it has covariance F."""
        matrix, (left, right) = self.operator.back_project(noise), self._repeated(len(noise))
        return self.gain * torch.cat([matrix(0, right), matrix(1, left)], 1)

    def entries(self, step: Tensor, index: Factors) -> Tensor:
        """The entries at `index`, two of (q,), of the tangent matrices: (k, q)."""
        left, right = self.tangent.halves(step)
        u, v = (part.expand(len(step), -1, -1) for part in (self.tangent.left, self.tangent.right))
        return sample(torch.cat([left, u], -1), torch.cat([v, right], -1), index[0][None], index[1][None])

    def squared_weights(self) -> Tensor:
        """The inverse variance of each sampled entry, (m,)."""
        assert self.sampling is not None
        ones = self.sensing.like.real.new_ones(1, self.sampling.m)
        return self.sampling.weigh(self.sampling.weigh(ones))[0]

    def blocks(self) -> Tensor:
        """The diagonal blocks of J^H J, (n1 + n2, r, r), for sampled entries; else their typical size, (..., 1, 1)."""
        shape, rank = self.tangent.shape, self.tangent.rank
        if self.sampling is None or sum(shape) * rank**2 > _LARGEST_BLOCKS:
            rows, cols = self.operator.weight_sums(self.sensing.like.new_zeros(1, self.operator.m))
            return torch.cat([rows[0] / shape[1], cols[0] / shape[0]])[:, None, None]
        weights = self.squared_weights()[None]
        sums = [
            self.sampling.pattern(side, 1).times(weights, outer(self.factors[1 - side]).flatten(1)[None])[0]
            for side in (0, 1)
        ]
        return torch.cat(sums).unflatten(1, (rank, rank))

    def matrix(self) -> Tensor:
        """F, (size, size)."""
        tangent, like = self.tangent, self.sensing.like
        width = sum(tangent.shape) * tangent.rank
        check_memory((5, width, width), like.dtype, like.device, "the Fisher matrix", 'use method="auto"')
        if self.sampling is not None and width * tangent.rank <= _LARGEST_BLOCKS:
            normal = self._sampled_normal()
        elif isinstance(self.sensing.operator, Dense):
            normal = self._dense_normal(self.sensing.operator)
        else:
            return self.times(torch.eye(tangent.size, dtype=tangent.dtype, device=like.device)).mT

        def lowered(rows: Tensor) -> Tensor:
            return tangent.lower(rows.unflatten(1, (-1, tangent.rank)))

        half = lowered(normal.mT)
        if self.gain == 2:  # `lower` keeps only the real part, which is right for the second product alone
            half = torch.complex(half, lowered(-1j * normal.mT))
        return self.gain * lowered(half.mH).mT

    def _dense_normal(self, operator: Dense) -> Tensor:
        stored = operator.matrix[0]
        first, second = self.factors[::-1] if operator.transposed else self.factors
        sides = [stored @ second, (first.mT @ stored).mT]
        design = torch.cat(sides[::-1] if operator.transposed else sides, 1).flatten(1)
        whitener = self.sensing.whitener
        return gram(design if whitener is None else whitener.forward(design.mT[None])[0].mT)

    def _sampled_normal(self) -> Tensor:
        assert self.sampling is not None
        (n1, n2), rank, (left, right) = self.tangent.shape, self.tangent.rank, self.factors
        index = self.sampling.rows[0].long(), self.sampling.cols[0].long()
        weights = left.real.new_zeros(n1, n2).index_put(index, self.squared_weights(), accumulate=True)
        normal = left.new_zeros(n1 + n2, rank, n1 + n2, rank)
        normal.diagonal(0, 0, 2).copy_(self.blocks().permute(1, 2, 0))
        normal[:n1, :, n1:] = weights[:, None, :, None] * right.mH[:, :, None] * left[:, None, None]
        normal[n1:, :, :n1] = normal[:n1, :, n1:].permute(2, 3, 0, 1).conj()
        return normal.flatten(2).flatten(0, 1)

    def shortfall(self) -> str | None:
        """Why F is singular, where counting shows it."""
        reason = too_few(self.sensing, self.tangent.size, self.gain)
        if reason is not None or self.sampling is None:
            return reason
        seen, rank = (self.squared_weights() > 0).double()[None], self.tangent.rank
        counts = [self.sampling.tally(side, seen)[0] for side in (0, 1)]
        sides = {"row": counts[0], "column": counts[1]}
        if not isinstance(self.tangent, Unstructured):
            sides = {"row and column": counts[0] + counts[1]}
        for name, count in sides.items():
            if len(short := (count < rank).nonzero()[:, 0]):
                others = f" (and {len(short) - 1} more have too few)" if len(short) > 1 else ""
                return (
                    f"{name} {int(short[0])} has {int(count[short[0]])} observed entries, and rank {rank} needs "
                    f"at least {rank}{others}"
                )
        return self._islands()

    def _islands(self) -> str | None:
        from scipy.sparse import coo_array, csgraph

        assert self.sampling is not None
        (n1, n2), seen = self.tangent.shape, self.squared_weights() > 0
        if not isinstance(self.tangent, Unstructured):
            return None
        rows, cols = (self.sampling.index(side)[0][seen].cpu().numpy() for side in (0, 1))
        graph = coo_array((seen[seen].cpu().numpy(), (rows, cols + n1)), shape=(n1 + n2, n1 + n2))
        groups = csgraph.connected_components(graph, directed=False, return_labels=False)
        return None if groups == 1 else f"the observed entries form {groups} groups that share no row or column"


def too_few(sensing: Sensing, size: int, gain: int) -> str | None:
    """Why the bound is infinite, if there are fewer measurements than unknowns."""
    count = int(sensing.operator.count(sensing.like.new_zeros(1)))
    if gain * count >= size:
        return None
    measurements, kind = ("complex measurements", "real ") if gain == 2 else ("measurements", "")
    return f"{count} {measurements} cannot fix the {size} {kind}degrees of freedom of X"
