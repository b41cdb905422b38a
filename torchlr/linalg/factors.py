"""Algebra on X = left @ right.mT, with left (B, n1, r) and right (B, n2, r), that never forms X.

The transpose is plain, not conjugate, so the two sides are alike: side 0 is `left`, side 1 is `right`.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.functional import threshold

from torchlr.linalg.decompositions import svd
from torchlr.linalg.host import is_host

T = TypeVar("T")
Factors = tuple[Tensor, Tensor]
Implicit = Callable[[int, Tensor], Tensor]
"""A matrix M known by its products: (0, right) gives M conj(right), and (1, left) gives M^T conj(left)."""
_PIECE = 2**14  # rows
_MOST_ON_HOST = 2**11  # elements of a batch's r x r matrices, whose balancing takes the host less than its launches


def with_side(factors: tuple[T, T], side: int, new: T) -> tuple[T, T]:
    """The pair with one side replaced."""
    return (factors[0], new) if side else (new, factors[1])


def implicit(matrix: Tensor) -> Implicit:
    """The products of a dense matrix."""
    return lambda side, other: (matrix.mT if side else matrix) @ other.conj()


def factored(factors: Factors) -> Implicit:
    """The products of left @ right.mT."""
    return lambda side, other: factors[side] @ (factors[1 - side].mT @ other.conj())


def ratio(top: Tensor, bottom: Tensor, valid: Tensor | None = None) -> Tensor:
    """`top / bottom` where `valid` (by default, where `bottom` is positive) and zero elsewhere, gradients included."""
    if valid is None and bottom.is_floating_point():
        return top / threshold(bottom, 0, torch.inf)  # in half of the launches
    return top / torch.where(bottom > 0 if valid is None else valid, bottom, torch.inf)


def power(tensor: Tensor) -> Tensor:
    """The squared modulus of each element."""
    return tensor.real.square() + tensor.imag.square() if tensor.is_complex() else tensor.square()


def double(tensor: Tensor) -> Tensor:
    """The tensor in double precision."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float64))


def identity(like: Tensor) -> Tensor:
    """The identity matrix as wide as `like`."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    """The real diagonal of Hermitian matrices."""
    return matrix.diagonal(dim1=-2, dim2=-1).real


def transposed(matrices: Tensor) -> Tensor:
    """The transposes. On the host they are copied, as its products are several times faster for it."""
    return matrices.mT.contiguous() if is_host(matrices) else matrices.mT


def gram(factor: Tensor) -> Tensor:
    """factor^H factor."""
    if factor.is_complex() and factor.device.type == "cpu" and factor.shape[-2] > 2**15:
        # The product copies the conjugate, which is three times as fast in pieces that fit the cache.
        return torch.stack([part.mH @ part for part in factor.split(4096, -2)]).sum(0)
    return factor.mH @ factor


def outer(factor: Tensor) -> Tensor:
    """conj(f) f^T for each row f, of shape (B, n, r, r)."""
    return factor.conj()[..., :, None] * factor[..., None, :]


def negligible(like: Tensor) -> float:
    """A size in normalised units below which a curvature counts as zero, since dividing by it could overflow."""
    return torch.finfo(like.dtype).tiny ** 0.6


def cholesky(matrix: Tensor, jitter: float) -> Tensor:
    """A lower factor of a semidefinite matrix whose diagonal is inflated by `jitter`; always invertible."""
    scale = diagonal(matrix).abs()  # rounding may have left an element below zero
    floor = torch.finfo(scale.dtype).eps ** 2
    least = floor * threshold(scale.amax(-1, keepdim=True), negligible(scale), 1 / floor)  # 1 for a zero matrix
    extra = torch.add(least, scale, alpha=jitter)
    factor, failed = torch.linalg.cholesky_ex(matrix + torch.diag_embed(extra))
    return torch.where((failed > 0)[..., None, None], torch.diag_embed((scale + extra).sqrt()).to(factor), factor)


def jitter_for(factor: Tensor) -> float:
    """The relative rounding error to expect in the Gram matrix of `factor`."""
    return 4 * factor.shape[-1] * torch.finfo(factor.dtype).eps


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of semidefinite matrices, damped at rounding level."""
    root = torch.linalg.solve_triangular(cholesky(matrix, jitter_for(matrix)), identity(matrix), upper=False)
    return gram(root)


def best_fit(matrix: Implicit, side: int, other: Tensor) -> Tensor:
    """The factor of `side` that brings its product with `other` closest to `matrix`."""
    return matrix(side, other) @ inverse(gram(other)).mT


def square_svd(matrix: Tensor, tie: float) -> tuple[Tensor, Tensor, Tensor]:
    """The SVD, with a finite first derivative: vectors whose values are within `tie` (relative) do not turn."""
    u, s, vh = svd(matrix.detach().nan_to_num(0, 0, 0))
    if not matrix.requires_grad:
        return u, s, vh
    matrix = torch.where(matrix.isfinite(), matrix, 0)
    change = u.mH @ (matrix - matrix.detach()) @ vh.mH  # zero, but it carries the graph
    gaps, sums = s[..., None, :] - s[..., None], s[..., None, :] + s[..., None]
    together = ratio(change + change.mH, 2 * gaps, gaps.abs() > tie * sums)
    apart = ratio(change - change.mH, 2 * sums)
    return u + u @ (together + apart), s + diagonal(change), vh + (together - apart).mH @ vh


def balancing(moments: Factors, jitter: float) -> tuple[Factors, Tensor]:
    """The change of basis (T0, T1), T0 T1^T = I, that turns both Gram matrices into diag(s); and s, descending.

    A Gram matrix that is zero counts as the identity.
    """
    both = torch.stack(moments)
    if not is_host(both) and moments[0].numel() <= _MOST_ON_HOST and not both.requires_grad:  # the SVD waits anyway
        (to_left, to_right), s = _balancing(both.cpu(), jitter)
        packed = torch.cat([to_left, to_right, s[..., None]], -1).to(both.device, non_blocking=True)
        to_left, to_right, s = packed.split(s.shape[-1], -1)
        return (to_left, to_right), s[..., 0].real
    return _balancing(both, jitter)


def _balancing(moments: Tensor, jitter: float) -> tuple[Factors, Tensor]:
    first, second = cholesky(double(moments), jitter).mH.unbind()
    u, s, _ = square_svd(first @ second.mT, jitter**0.5)
    # The second is the exact inverse of the first, however inexact the smallest singular values are.
    floor = torch.finfo(s.dtype).eps ** 2 * s[..., :1]
    root = torch.maximum(s, floor).sqrt()[..., None, :]
    to_left = torch.linalg.solve_triangular(first, u * root, upper=True)
    to_right = first.mT @ (u.conj() / root)
    dtype = moments[0].dtype
    return (to_left.to(dtype), to_right.to(dtype)), s.to(dtype.to_real())


def balance(factors: Factors) -> tuple[Factors, Tensor]:
    """The same matrix as (U sqrt(s), conj(V) sqrt(s)), and its singular values s."""
    moments = gram(factors[0]), gram(factors[1])
    (to_left, to_right), s = balancing(moments, jitter_for(factors[0]))
    live = diagonal(torch.stack(moments)).amax(-1).amin(0) > 0
    return (factors[0] @ to_left, factors[1] @ to_right), s * live[..., None]


def squared_norm(factors: Factors) -> Tensor:
    """||X||_F^2."""
    return (gram(factors[0]) * gram(factors[1])).real.sum((-2, -1)).clamp(min=0)


def vanishing(factors: Factors) -> float:
    """The ||X||_F^2 of rounding errors in normalised units. A strong ridge takes X to zero by a steady ratio."""
    return torch.finfo(factors[0].dtype).eps ** 2 * factors[0].shape[1] * factors[1].shape[1]


def relative_change(old: Factors, new: Factors) -> Tensor:
    """||X_new - X_old||_F / ||X_new||_F for pairs in nearly the same basis.

    It is taken from the differences of the factors, as a difference of squares would cancel at sqrt(eps).
    """
    moved = torch.cat([new[0] - old[0], old[0]], -1), torch.cat([new[1], new[1] - old[1]], -1)
    return (squared_norm(moved) / (squared_norm(new) + vanishing(new))).sqrt()


def gaussian(shape: tuple[int, ...], like: Tensor, seed: int) -> Tensor:
    """Standard normal draws that depend on the seed alone: not on the device, the batch or the global generator."""
    generator = torch.Generator().manual_seed(seed % 2**64)
    dtype = torch.complex64 if like.is_complex() else torch.float32
    return torch.randn(shape, generator=generator, dtype=dtype, device="cpu").to(like.device, like.dtype)


def pieces(*tensors: Tensor) -> Iterator[tuple[Tensor, ...]]:
    """Tensors (B, n, ...) a few rows at a time. A temporary as tall as they are costs memory, and time to map it."""
    rows = _PIECE if tensors[0].device.type == "cpu" else 128 * _PIECE  # an accelerator pays for each launch
    return zip(*(tensor.split(rows, 1) for tensor in tensors), strict=True)


def column_power(factor: Tensor) -> Tensor:
    """The squared norm of each column, (B, r)."""
    if factor.shape[-2] <= _PIECE:
        return power(factor).sum(-2)
    return torch.stack([power(part).sum(1) for (part,) in pieces(factor)]).sum(0)


def quadratic_forms(factor: Tensor, matrix: Tensor) -> Tensor:
    """x^H matrix x for each row x, (B, n)."""
    forms = [torch.linalg.vecdot(part, part @ matrix.mT).real for (part,) in pieces(factor)]
    return forms[0] if len(forms) == 1 else torch.cat(forms, -1)


def largest_entries(factor: Tensor) -> Tensor:
    """The first entry of largest modulus in each column, (B, 1, r)."""

    def largest(part: Tensor) -> Tensor:
        return part.gather(1, power(part.detach()).argmax(1, keepdim=True))

    return largest(factor if factor.shape[1] <= _PIECE else torch.cat([largest(part) for (part,) in pieces(factor)], 1))


def rebased(factors: Factors, change: Factors) -> Factors:
    """Each factor times its r x r matrix."""
    return factors[0] @ change[0], factors[1] @ change[1]


def safe_sqrt(square: Tensor) -> Tensor:
    """The square root, with a zero derivative at an exact fit."""
    return threshold(square, 0, 0).sqrt()
