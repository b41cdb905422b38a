"""What is known of each row besides its entries, and the regression of the prior's mean on it."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.core.checks import as_tensor, broadcast, check_finite
from torchlr.linalg.batches import flatten
from torchlr.linalg.cg import conjugate_gradient
from torchlr.linalg.entries import Entries, Pattern, is_sparse, stored_entries
from torchlr.linalg.factors import diagonal, gram, inverse, ratio

_FIRST_SHRINKAGE = 10.0  # rows: a slope counts only once more than this many support it
_SETTLING_REFITS = 6  # take the shrinkage near its own value, which well-measured rows would not wait for
_LARGEST_DIRECT = 512  # features; the regression on more is solved by CG
_MOST_DENSE = 2**24  # elements up to which sparse features are faster as dense ones
_CG_STEPS = 10  # each sweep carries on from the last one's slopes


class SparseFeatures:
    """A sparse (n, k) matrix that the batch shares."""

    def __init__(self, entries: Entries) -> None:
        self.entries, (n, k) = entries, entries.shape
        rows, cols = entries.rows[None], entries.cols[None]
        self._patterns = Pattern(rows, cols, (n, k)), Pattern(cols, rows, (k, n))

    def times(self, table: Tensor, transposed: bool = False, squared: bool = False) -> Tensor:
        """The matrix, perhaps transposed or with its elements squared, times each problem's table."""
        values = self.entries.values[None].square() if squared else self.entries.values[None]
        wide = self._patterns[transposed].times(values, table.transpose(0, 1).flatten(1)[None])
        return wide[0].unflatten(1, (len(table), -1)).transpose(0, 1)


@dataclass(kw_only=True)
class Features:
    """The real matrix F = [dense, sparse] with a row for each of a factor's. `dense` is (B, n, k), and k may be 0.

    Its first `derived` columns come from the sampling pattern, and the rest from the caller.
    """

    dense: Tensor
    sparse: SparseFeatures | None = None
    derived: int = 0

    @staticmethod
    def joined(derived: Tensor | None, given: Features | None) -> Features | None:
        if derived is None:
            return given
        dense = derived if given is None else torch.cat([derived, given.dense], -1)
        return Features(dense=dense, sparse=None if given is None else given.sparse, derived=derived.shape[-1])

    @property
    def width(self) -> int:
        return self.dense.shape[-1] + (0 if self.sparse is None else self.sparse.entries.shape[1])

    def checksum(self) -> int:
        """Of the caller's columns, whatever the order of their stored entries; zero if there are none."""
        parts = [self.dense[..., self.derived :]]
        if self.sparse is not None:
            entries = self.sparse.entries
            places, order = (entries.rows.long() * entries.shape[1] + entries.cols).sort(stable=True)
            parts += [places, entries.values[order]]
        return zlib.crc32(b"".join(part.numpy(force=True).tobytes() for part in parts))

    def times(self, slopes: Tensor) -> Tensor:
        """F slopes."""
        width = self.dense.shape[-1]
        product = self.dense.to(slopes.dtype) @ slopes[:, :width]
        return product if self.sparse is None else product + self.sparse.times(slopes[:, width:])

    def sums(self, table: Tensor, squared: bool = False) -> Tensor:
        """F^T table, or that of the squares of F's elements."""
        product = (self.dense.square() if squared else self.dense).mT.to(table.dtype) @ table
        return product if self.sparse is None else torch.cat([product, self.sparse.times(table, True, squared)], 1)


def as_features(value: Any, name: str, rows: int, batch: tuple[int, ...], like: Tensor) -> Features:
    """The argument `row_features` or `col_features`, checked, for a batch of measurements `like` (B, m)."""
    entries = stored_entries(value, name) if is_sparse(value) else None
    values = (as_tensor(value, name) if entries is None else entries.values).detach()
    values = values[:, None] if entries is None and values.ndim == 1 else values
    shape, kind = tuple(values.shape) if entries is None else entries.shape, name[:3].replace("col", "column")
    if len(shape) < 2 or shape[-2] != rows or not shape[-1]:
        raise ValueError(
            f"{name} must have shape ({rows}, k), a row for each {kind} of the matrix, but has shape {shape}"
        )
    if broadcast(f"{name} and the batch", shape[:-2], batch) != batch or (entries is not None and len(shape) > 2):
        raise ValueError(
            f"{name} has shape {shape}; it must be shared by the batch {batch}, or be dense and lead with it"
        )
    if values.is_complex():
        raise TypeError(f"{name} must be real; give the real and imaginary parts as separate features")
    check_finite(values, name, "put a typical value in its holes, and add a feature that marks them")
    values = values.to(like.device, like.real.dtype)
    if entries is None:
        return Features(dense=flatten(values, batch, 2).expand(len(like), -1, -1))
    entries = entries._replace(rows=entries.rows.to(like.device), cols=entries.cols.to(like.device), values=values)
    if shape[1] > _LARGEST_DIRECT or rows * shape[1] > _MOST_DENSE:
        return Features(dense=values.new_zeros(len(like), rows, 0), sparse=SparseFeatures(entries))
    dense = values.new_zeros(shape).index_put((entries.rows.long(), entries.cols.long()), values, accumulate=True)
    return Features(dense=dense.expand(len(like), -1, -1))


@dataclass(kw_only=True)
class Regression:
    """Bayesian linear regression of a factor's rows on centred features, with a learned shrinkage for each feature.

    Attributes:
        measured: (B, n, 1) one for the rows that take part, else zero.
        means, squares: (B, k, 1) each feature's mean, and its sum of squares about that.
        gram: (B, k, k) of the centred features, where there are few enough.
        slopes: (B, k, r).
        shrinkage: (B, k, 1) the precision of each feature's slopes, relative to that of a row.
        refits: (B,) how many there have been.
    """

    features: Features
    measured: Tensor
    means: Tensor
    squares: Tensor
    gram: Tensor | None
    slopes: Tensor
    shrinkage: Tensor
    refits: Tensor

    @property
    def is_young(self) -> Tensor:
        """(B,): whether the shrinkage still shows its first guess."""
        return (self.refits < _SETTLING_REFITS) & (self.squares > 0).flatten(1).any(1)

    @classmethod
    def of(cls, features: Features, measured: Tensor, factor: Tensor) -> Regression:
        measured = measured[..., None]
        count = measured.sum(1, keepdim=True)
        means = ratio(features.sums(measured), count)
        # Dense features are centred once, since a large mean, as of a year, would cancel the digits of every product.
        width = features.dense.shape[-1]
        features = replace(features, dense=features.dense - means[:, :width].mT)
        remaining = pad(means[:, width:], (0, 0, width, 0))
        squares = (features.sums(measured, squared=True) - count * remaining.square()).clamp(min=0)
        squares = squares * (squares > count * (16 * torch.finfo(means.dtype).eps * means).square())
        moments = gram(features.dense * measured) if features.sparse is None and width <= _LARGEST_DIRECT else None
        # The first shrinkage is that of features of unit variance, so that their units do not matter.
        shrinkage = _FIRST_SHRINKAGE * torch.where(squares > 0, ratio(squares, count), 1)
        slopes = factor.new_zeros(len(factor), means.shape[1], factor.shape[-1])
        return cls(
            features=features,
            measured=measured,
            means=means,
            squares=squares,
            gram=moments,
            slopes=slopes,
            shrinkage=shrinkage,
            refits=torch.zeros_like(count[:, 0, 0]),
        )

    def predicted(self, slopes: Tensor) -> Tensor:
        """The centred features times `slopes`, (B, n, r)."""
        return self.features.times(slopes) - self._sparse_means.mT.to(slopes.dtype) @ slopes

    @property
    def _sparse_means(self) -> Tensor:
        width = self.features.dense.shape[-1]
        return pad(self.means[:, width:], (0, 0, width, 0))

    def covariance(self, slopes: Tensor) -> Tensor:
        """That of the `predicted` rows, (B, r, r)."""
        return ratio(gram(self.predicted(slopes) * self.measured), self.measured.sum(1, keepdim=True))

    def _sums(self, table: Tensor) -> Tensor:
        table = table * self.measured
        return self.features.sums(table) - self._sparse_means * table.sum(1, keepdim=True)

    def refitted(self, factor: Tensor, precision: Tensor, varying: int) -> tuple[Regression, Tensor]:
        """The regression of `factor`, and the part (B, r, r) of its Gram matrix that this explains.

        `precision` (B, r, r) is that of a row about its prediction, in the `varying` columns that are not constant.
        """
        target = self._sums(factor)
        if self.gram is not None:
            kernel = inverse(self.gram + torch.diag_embed(self.shrinkage[..., 0]))
            slopes, variances = kernel.to(factor.dtype) @ target, diagonal(kernel)[..., None]
        else:
            variances = 1 / (self.squares + self.shrinkage)

            def normal(slopes: Tensor) -> Tensor:
                return self._sums(self.predicted(slopes)) + self.shrinkage * slopes

            rest = target - normal(self.slopes)
            slopes = self.slopes + conjugate_gradient(normal, rest, variances.mul, tol=1e-3, max_steps=_CG_STEPS)
        # MacKay's update, with each feature's evidence averaged with that of the typical one.
        unit = torch.where(self.squares > 0, ratio(self.squares, self.measured.sum(1, keepdim=True)), 1)
        determined = (1 - self.shrinkage * variances).clamp(min=0)
        size = unit * (slopes.conj() * (slopes @ precision.mT)).real.sum(-1, keepdim=True) / varying
        determined, size = (part + part.quantile(0.5, 1, keepdim=True) for part in (determined, size))
        shrinkage = torch.where(size > 0, unit * ratio(determined, size).clamp(1e-3, 1e8), self.shrinkage)
        explained = slopes.mH @ target
        return replace(self, slopes=slopes, shrinkage=shrinkage, refits=self.refits + 1), (explained + explained.mH) / 2
