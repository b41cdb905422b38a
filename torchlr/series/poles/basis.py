"""Well-conditioned bases for the sequences with given poles, and for their tangent space.

The powers z^t are a poor basis: they collapse as poles meet and overflow when they grow. Here the same space
is spanned by the states of a cascade of all-pass sections, one for each pole (the Takenaka-Malmquist basis).
Far-apart poles give nearly z^t, a repeated pole gives Laguerre functions, and poles at zero give delays, with
no threshold in between. Growing poles form a second cascade that runs backward from the last sample.
"""

import math
from dataclasses import dataclass
from itertools import accumulate

import torch
from torch import Tensor

from torchlr.linalg.factors import identity, power
from torchlr.linalg.host import peek

# Poles are divided by exp(_MARGIN / N), which brings undamped and slowly growing ones inside the unit circle.
_MARGIN = 6.0
# Stands for the inverse of a pole at infinity (a spike in the last sample); its square is still finite.
TINY = 1e-100


@dataclass
class Cascade:
    """Basis function k is `(entry @ (radius * transition)^t)[k]`, with t reversed where `backward[k]`.

    In each direction `[[transition, exit], [entry, through]]` is unitary, so the functions are orthonormal
    under the weight radius^(-2t). `transition` is (B, r, r) and the rest are (B, r).
    """

    transition: Tensor
    entry: Tensor
    exit: Tensor
    through: Tensor
    backward: Tensor
    nodes: Tensor  # the eigenvalues of `transition`, in the order of the poles

    @property
    def coupled(self) -> Tensor:
        """(B, r, r): whether two functions run in the same direction."""
        return self.backward[:, :, None] == self.backward[:, None, :]

    def repeated(self, times: int) -> "Cascade":
        """Copies of the cascade in series. Two span the tangent space, and three its curvature."""
        if times == 1:
            return self
        size = self.entry.shape[-1]
        link = self.exit[:, :, None] * self.entry[:, None, :] * self.coupled
        transition = link.new_zeros(len(link), times, size, times, size)
        gains = list(accumulate([self.through] * times, torch.mul))  # through one copy, two, ...
        for lag, block in enumerate([self.transition, link, *(link * gain[:, :, None] for gain in gains[:-2])]):
            transition.diagonal(lag, 1, 3).copy_(block[..., None])
        return Cascade(
            transition=transition.view(-1, times * size, times * size),
            entry=torch.cat([self.entry, *(gain * self.entry for gain in gains[:-1])], -1),
            exit=torch.cat([*(gain * self.exit for gain in reversed(gains[:-1])), self.exit], -1),
            through=torch.cat(gains[-1:] * times, -1),
            backward=torch.cat([self.backward] * times, -1),
            nodes=torch.cat([self.nodes] * times, -1),
        )


def radius(length: int) -> float:
    """The factor by which the poles of a sequence of this length are shrunk."""
    return math.exp(_MARGIN / length)


def invert(poles: Tensor) -> Tensor:
    """1 / poles, finite at zero."""
    return torch.where(poles.abs() < TINY, TINY, poles).reciprocal()


def first_of_pair(poles: Tensor) -> Tensor:
    """Marks the first pole of each adjacent conjugate pair: (B, r), for poles (B, r) or (B, d, r)."""
    paired = (poles.imag != 0).any(1) if poles.ndim == 3 else poles.imag != 0
    return paired & (paired.cumsum(-1) % 2 == 1)


def _runs_backward(poles: Tensor, length: int) -> Tensor:
    # The cut sits as far from every pole as it can, so that it never splits a tight cluster.
    growth = length * poles.abs().clamp_min(TINY).log()
    cuts = torch.linspace(1.5, 4.0, 6, dtype=growth.dtype, device=growth.device)
    clearance = (growth[:, :, None] - cuts).abs().amin(1)
    return growth > cuts[clearance.argmax(-1)][:, None]


def cascade(poles: Tensor, length: int, real: bool) -> Cascade:
    """Realise complex128 `poles` (B, r). With `real`, conjugates must be adjacent and all is real."""
    rank = poles.shape[-1]
    backward = _runs_backward(poles, length)
    nodes = torch.where(backward, invert(poles), poles) / radius(length)
    square = power(nodes)
    diagonal, gain = nodes, -nodes.conj()
    if real:
        # A conjugate pair is a lossless state and a first-order section, mixed by a reflection.
        first = first_of_pair(poles)
        second = first.roll(1, -1)
        diagonal = torch.where(first, 1.0, torch.where(second, -square, nodes.real))
        gain = torch.where(first, 1.0, -diagonal)
    leak = (1 - power(diagonal)).sqrt()

    coupled = backward[:, :, None] == backward[:, None, :]
    later = torch.ones(rank, rank, dtype=torch.bool, device=poles.device).triu(1) & coupled
    onward = torch.where(later, gain[:, None, :], 1.0).cumprod(-1)
    between = onward.roll(1, -1) * later
    before = torch.where(later.mT, gain[:, None, :], 1.0).prod(-1)
    transition = torch.diag_embed(diagonal) + leak[:, :, None] * between * leak[:, None, :]
    exit = leak * onward[:, :, -1]
    if real:
        cosine = 2 * nodes.real / (1 + square)
        sine = ((1 - nodes) * (1 + nodes)).abs() / (1 + square)
        upper = torch.diag_embed((sine * first)[:, :-1], 1)
        mix = torch.diag_embed(torch.where(first, cosine, torch.where(second, -cosine, 1.0)))
        mix = mix + upper + upper.mT
        transition, exit = mix.bmm(transition), mix.bmm(exit[:, :, None])[:, :, 0]
    entry, through = leak * before, before * gain * onward[:, :, -1]
    return Cascade(transition=transition, entry=entry, exit=exit, through=through, backward=backward, nodes=nodes)


def orbit(start: Tensor, step: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Rows `start @ step^t` for t < count, by doubling, and step^count when count is a power of two."""
    rows = start.new_empty(len(start), count, start.shape[-1])
    rows[:, 0] = start
    done = 1
    while done < count:
        more = min(done, count - done)
        torch.bmm(rows.narrow(1, 0, more), step, out=rows.narrow(1, done, more))
        step, done = step.bmm(step), done + more
    return rows, step


def _all_forward(backward: Tensor) -> bool:
    seen = peek(backward)
    return seen is not None and not seen.any()


def rows_at(table: Tensor, times: Tensor) -> Tensor:
    """The rows (B, m, r) of a table (B, n, r) at `times` (1 or B, m)."""
    starts = torch.arange(0, len(table) * table.shape[1], table.shape[1], device=table.device)[:, None]
    return table.flatten(0, 1).index_select(0, (times + starts).flatten()).unflatten(0, (len(table), -1))


def _jump(rows: Tensor, step: Tensor, times: Tensor, low: int, high: int) -> Tensor:
    """Advance rows by the bits of `times` worth `low` and more, below `high`. `step` advances by `low`."""
    while low < high:
        rows = torch.where((times & low).bool(), rows @ step, rows)
        step, low = step @ step, 2 * low
    return rows


def sweep(start: Tensor, step: Tensor, backward: Tensor, count: int) -> Tensor:
    """(B, count, r): the orbit of `start`, with the backward columns in reverse."""
    rows = orbit(start, step, count)[0]
    return rows if _all_forward(backward) else torch.where(backward[:, None, :], rows.flip(1), rows)


def evaluate(system: Cascade, length: int, positions: Tensor | None = None, reach: int | None = None) -> Tensor:
    """The basis functions (B, m, r) at `positions` (1 or B, m), or at every sample.

    It saves work to know that each problem's positions lie within a stretch of `reach` samples.
    """
    start, step = system.entry, system.transition * radius(length)
    if positions is None:
        return sweep(start, step, system.backward, length)
    times, count = positions[..., None], positions.shape[-1]
    if not _all_forward(system.backward):
        times = torch.where(system.backward[:, None, :], length - 1 - times, times)
    if reach is None or 2 * reach > length:
        reach = length
    else:
        first = times.amin(1, keepdim=True)
        start, times = _jump(start[:, None], step, first, 1, length)[:, 0], times - first

    def look_up(table: Tensor, index: Tensor) -> Tensor:
        return rows_at(table, index[..., 0]) if index.shape[-1] == 1 else table.gather(1, index)

    if reach <= 8 * count:
        return look_up(orbit(start, step, reach)[0], times)
    # Few samples of a long sequence: look up the low bits of t and multiply in the others.
    span = 2 << count.bit_length()
    table, step = orbit(start, step, span)
    return _jump(look_up(table, times & (span - 1)), step, times, span, reach)


def gramian(system: Cascade, length: int) -> Tensor:
    """The inner products (B, r, r) of the basis over all samples, but for those between the two directions."""
    step = system.transition * radius(length)
    total = first = system.entry.conj()[:, :, None] * system.entry[:, None, :] * system.coupled
    jump = step
    for bit in f"{length:b}"[1:]:
        total, jump = torch.baddbmm(total, jump.mH.bmm(total), jump), jump.bmm(jump)
        if bit == "1":
            total, jump = torch.baddbmm(first, step.mH.bmm(total), step), jump.bmm(step)
    return total


def mode_coordinates(system: Cascade, nodes: Tensor, backward: Tensor) -> tuple[Tensor, Tensor]:
    """Coordinates of z^t and t z^t in the basis, one column for each node: two of (B, r, k).

    For a backward node, t counts from the last sample and z is the inverse of the pole.
    """
    adjoint = system.transition.mH.to(nodes.dtype)[:, None] * nodes[:, :, None, None]
    pencil = identity(adjoint) - adjoint
    entry = system.entry.conj()[:, None, :] * (backward[:, :, None] == system.backward[:, None, :])
    factors, pivots, _ = torch.linalg.lu_factor_ex(pencil)
    plain = torch.linalg.lu_solve(factors, pivots, entry.to(nodes.dtype)[..., None])
    ramped = torch.linalg.lu_solve(factors, pivots, adjoint @ plain)
    return plain[..., 0].mT, ramped[..., 0].mT
