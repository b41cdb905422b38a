"""The bound from products with the Fisher matrix alone: random probes, each solved by CG."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlr.bounds.exact import Estimate
from torchlr.bounds.fisher import Fisher
from torchlr.bounds.tangents import Unstructured, inverted, times_blocks
from torchlr.core.status import warn
from torchlr.linalg.cg import conjugate_gradient
from torchlr.linalg.factors import Factors, power

_MAX_STEPS = 2000
_MAX_PROBES = 512
_COSTLY = 2**22  # measurements times rank; past this, the standard error is taken from fewer probes
_SOLVED_ENTRIES = 32  # up to this many entries get a solve each; more share random draws
_SINGULAR = "the Fisher matrix is singular, or too ill-conditioned for CG: X can move without changing the measurements"


def stochastic(fisher: Fisher, reason: str | None, index: Factors | None, tol: float, seed: int) -> Estimate:
    """Hutchinson's estimate of the trace of F^-1, to a relative standard error of `tol`."""
    solver = _Solver(fisher, seed)
    null = solver.null_directions()
    reason = reason or (None if null is None else _SINGULAR)
    value, stderr = math.inf, 0.0
    if reason is None:
        value, stderr = map(float, _trace(solver, tol))
    pointwise = errors = None
    if index is not None:
        pointwise, errors = _entries(solver, index, null, tol)
    if solver.unconverged:
        warn(
            f"CG did not converge in {_MAX_STEPS} steps, so the bound is too low: the problem is nearly "
            'unidentifiable. Use method="exact" if it fits in memory.'
        )
    return Estimate(value, stderr, reason, pointwise, errors)


class _Solver:
    """Solves with F, and the random vectors to solve for."""

    def __init__(self, fisher: Fisher, seed: int) -> None:
        self.fisher, self.tangent, self.unconverged = fisher, fisher.tangent, False
        self.blocks = fisher.blocks()
        self.precondition = self.tangent.preconditioner(self.blocks)
        self.generator = torch.Generator().manual_seed(seed % 2**64)
        self.costly = fisher.operator.m * self.tangent.rank > _COSTLY
        self.least = 12 if self.costly else 32
        self.finest = max(1e-10, 10 * fisher.sensing.eps)

    def normal(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        draws = torch.randn(shape, generator=self.generator, dtype=dtype, device="cpu")
        return draws.to(self.fisher.sensing.like.device)

    def _cg(self, b: Tensor, tol: float) -> tuple[Tensor, bool]:
        steps = 0

        def times(x: Tensor) -> Tensor:
            nonlocal steps
            steps += 1
            return self.fisher.times(x)

        x = conjugate_gradient(times, b, self.precondition, tol=max(tol, self.finest), max_steps=_MAX_STEPS, dims=1)
        return x, steps < _MAX_STEPS

    def solve(self, b: Tensor, tol: float) -> Tensor:
        x, converged = self._cg(b, tol)
        self.unconverged |= not converged
        return x

    def null_directions(self) -> Tensor | None:
        """A random vector that F sends to zero, if there is one: the part of z that F z does not give back."""
        z = self.normal((1, self.tangent.size), self.tangent.dtype)
        lost = z - self._cg(self.fisher.times(z), 0)[0]
        return lost if lost.norm() > 10 * self.finest**0.5 else None

    def average(
        self, draw: Callable[[int], Tensor], tol: float, known: Tensor | float = 0.0, most: int = _MAX_PROBES
    ) -> tuple[Tensor, Tensor]:
        """`known` plus the mean of `draw(count)`, and its standard error, once that is typically within `tol`."""
        count, size = 0, min(self.fisher.chunk, self.least, most)
        mean = squares = self.fisher.sensing.like.real.new_zeros(())
        while True:
            for value in draw(size):
                count += 1
                change = value - mean
                mean = mean + change / count
                squares = squares + change * (value - mean)
            if count >= self.least:
                stderr = (squares / (count * (count - 1))).sqrt()
                if count >= _MAX_PROBES or (stderr - tol * (known + mean)).median() <= 0:
                    return known + mean, stderr


def _trace(solver: _Solver, tol: float) -> tuple[Tensor, Tensor]:
    """The mean of z^H F^-1 z over random signs or phases z, and its standard error.

    A few weak directions make these terms skewed, and their standard error both large and unreliable. So the first
    solves only find those directions, whose share of the trace is then exact (as in Hutch++).
    """
    size, dtype = solver.tangent.size, solver.tangent.dtype

    def forms(z: Tensor) -> tuple[Tensor, Tensor]:
        # The error of a form is the square of the solve's.
        x = torch.cat([solver.solve(part, 1e-4) for part in z.split(solver.fisher.chunk)])
        return (z.conj() * x).real.sum(-1), x

    values, images = forms(solver.normal((min(solver.least, size // 3 + 1), size), dtype).sgn())
    if solver.costly and len(values) == solver.least:
        stderr = values.std() / len(values) ** 0.5
        if stderr <= tol / 3 * values.mean():
            return values.mean(), stderr
    weak = torch.linalg.qr(images.mT).Q.mT

    def draw(count: int) -> Tensor:
        z = solver.normal((count, size), dtype).sgn()
        return forms(z - (z @ weak.mH) @ weak)[0]

    return solver.average(draw, tol, forms(weak)[0].sum())


def _entries(solver: _Solver, index: Factors, null: Tensor | None, tol: float) -> tuple[Tensor, Tensor]:
    """The variance of each entry, and its standard error. An entry that moves along `null` is not identifiable."""
    fisher, tangent = solver.fisher, solver.tangent
    values = fisher.sensing.like.real.new_full(index[0].shape, math.inf)
    errors, fixed = torch.zeros_like(values), torch.ones_like(values, dtype=torch.bool)
    if null is not None:
        reach = power(tangent.left).sum(-1)[index[0]] + power(tangent.right).sum(-1)[index[1]]
        fixed = power(fisher.entries(tangent.lift(null), index))[0] <= solver.finest * reach
        index = index[0][fixed], index[1][fixed]
    if len(index[0]) > _SOLVED_ENTRIES:
        values[fixed], errors[fixed] = _drawn(solver, index, tol)
    elif len(index[0]):
        parts = zip(index[0].split(fisher.chunk), index[1].split(fisher.chunk), strict=True)
        values[fixed] = torch.cat([_solved(solver, rows, cols) for rows, cols in parts])
    return values, errors


def _solved(solver: _Solver, rows: Tensor, cols: Tensor) -> Tensor:
    """g^H F^-1 g for the gradient g of each entry."""
    tangent, each = solver.tangent, torch.arange(len(rows), device=rows.device)
    step = tangent.left.new_zeros(len(rows), sum(tangent.shape), tangent.rank)
    step[each, rows], step[each, tangent.shape[0] + cols] = tangent.right[cols].conj(), tangent.left[rows].conj()
    # With real coordinates, a complex entry's two parts have gradients of their own.
    phases = (1, 1j) if step.is_complex() and not tangent.dtype.is_complex else (1,)
    gradients = (tangent.lower(phase * step) for phase in phases)
    return torch.stack([(g.conj() * solver.solve(g, 1e-6)).real.sum(-1) for g in gradients]).sum(0)


def _drawn(solver: _Solver, index: Factors, tol: float) -> tuple[Tensor, Tensor]:
    """The mean square error of the linearised estimate, under random noise."""
    fisher, tangent = solver.fisher, solver.tangent
    by_blocks = solver.blocks.shape[-1] == tangent.rank and fisher.sampling and isinstance(tangent, Unstructured)
    known, local = _local(solver, index) if by_blocks else (0.0, lambda score: 0.0)

    def draw(count: int) -> Tensor:
        score = fisher.score(solver.normal((count, fisher.operator.m), fisher.sensing.like.dtype))
        error = tangent.lift(solver.solve(tangent.lower(score), 1e-4))
        return power(fisher.entries(error, index) - local(score))

    # A twentieth of a variance is a fortieth of an error bar.
    return solver.average(draw, 5 * tol, known, most=max(1, 2**22 // len(index[0])))


def _local(solver: _Solver, index: Factors) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Each entry's variance if all but its own row and column were known, and its error then, given the score.

    The rest of the error is independent of this part and much smaller, and only the rest is left to chance.
    """
    fisher, tangent = solver.fisher, solver.tangent
    inverses, (rows, cols), n1 = inverted(solver.blocks), index, tangent.shape[0]

    def own(blocks: Tensor, place: Tensor, vectors: Tensor) -> Tensor:
        size = max(1, 2**22 // tangent.rank**2)
        parts = zip(place.split(size), vectors.split(size), strict=True)
        return torch.cat([torch.einsum("qa,qab,qb->q", x, blocks[i], x.conj()).real for i, x in parts])

    u, v = tangent.left[rows], tangent.right[cols]
    of_row, of_col, weight = own(inverses[:n1], rows, v), own(inverses[n1:], cols, u), _weights(fisher, index)
    # An observed entry ties its row to its column. Where it alone completes both, condition on the row only.
    apart = weight**2 * of_row * of_col < 1 - 1e-6
    of_col = of_col * apart
    scale = 1 - weight**2 * of_row * of_col
    row_share, col_share = (1 - weight * of_col) / scale, apart * (1 - weight * of_row) / scale

    def error(score: Tensor) -> Tensor:
        left, right = tangent.halves(times_blocks(inverses, score))
        return row_share * (left[:, rows] * v).sum(-1) + col_share * (right[:, cols] * u).sum(-1)

    return row_share * of_row + col_share * of_col, error


def _weights(fisher: Fisher, index: Factors) -> Tensor:
    """The summed inverse variance of the measurements of each entry."""
    assert fisher.sampling is not None
    width, weights = fisher.tangent.shape[1], fisher.squared_weights()
    keys = torch.cat([fisher.sampling.rows[0].long() * width + fisher.sampling.cols[0], index[0] * width + index[1]])
    distinct, place = keys.unique(return_inverse=True)
    return weights.new_zeros(len(distinct)).index_add(0, place[: len(weights)], weights)[place[len(weights) :]]
