"""The moves of the search for the global minimum: add a mode, remove a mode, and refine what results."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.linalg.batches import tree_map
from torchlr.linalg.decompositions import invert
from torchlr.linalg.factors import power
from torchlr.series.poles.basis import first_of_pair
from torchlr.series.poles.newton import Amplitudes, amplitudes, refine, residual
from torchlr.series.poles.observations import Observations
from torchlr.series.poles.peaks import Scanner
from torchlr.series.poles.space import each_channel
from torchlr.series.poles.uncertainty import variance_inflation
from torchlr.solvers.driver import Control

GAP_PENALTY = 0.1  # the share of the data's energy that is given up to avoid modes that lie mostly in a gap
_GAP_INFLATION = 10  # for each pole: one that is seen well has an inflation of about 1
_SAME_SCORE = 0.1  # two fits whose scores are this close have come to the same minimum
_GAP_BRANCHES = 4  # peaks to try where the highest is likely to lie in the gap again


@dataclass
class PoleSet:
    """The poles (B, d, width) chosen for each problem, of which the first `rank` (B,) count."""

    poles: Tensor
    rank: Tensor


@dataclass
class Beam:
    """Candidate sets of poles for each problem, all of one rank.

    Attributes:
        poles: (B, n, d, rank).
        score: (B, n) minus twice the log likelihood, once refined; infinite marks an empty place.
        loss, inflation: (B, n) those of the refined fit.
        exact: (B, n) whether it leaves nothing but rounding.
        steps: (B, n) the most Gauss-Newton steps that any of the starts took.
    """

    poles: Tensor
    score: Tensor
    loss: Tensor
    inflation: Tensor
    exact: Tensor
    steps: Tensor

    @classmethod
    def of(cls, poles: Tensor, present: Tensor | None = None) -> "Beam":
        """Starts that are yet to be refined."""
        zeros = poles.real.new_zeros(poles.shape[:2])
        score = zeros if present is None else zeros.masked_fill(~present, math.inf)
        return cls(poles=poles, score=score, loss=zeros + 1, inflation=zeros, exact=zeros.bool(), steps=zeros.long())

    @property
    def rank(self) -> int:
        return self.poles.shape[-1]

    def only(self, problems: Tensor) -> "Beam":
        """Emptied but for the problems where the mask holds."""
        return replace(self, score=self.score.masked_fill(~problems[:, None], math.inf))

    def best(self, width: int = 1) -> "Beam":
        """The best few, counting as one those that have come to the same minimum."""
        score, order = self.score.sort(dim=1, stable=True)
        repeated = score.diff(dim=1, prepend=score[:, :1] - 1) < _SAME_SCORE
        score, kept = score.masked_fill(repeated, math.inf).sort(dim=1, stable=True)
        rows = torch.arange(len(score), device=score.device)[:, None]
        index = order.gather(1, kept[:, :width])
        return replace(tree_map(lambda part: part[rows, index], self), score=score[:, :width])


def join(*beams: Beam) -> Beam:
    """All the candidates of several beams."""
    return tree_map(lambda *parts: torch.cat(parts, 1), *beams)


def _exact_loss(data: Observations) -> float:
    """A fit with a loss below this leaves nothing but rounding."""
    return (4 * data.resolution) ** 2


def score_of(data: Observations, loss: Tensor, inflation: Tensor) -> Tensor:
    """The variance inflation breaks near ties against modes that would be large where nothing is observed."""
    return (data.count * (loss + _exact_loss(data)).log() + 2 * inflation.log1p()).nan_to_num(math.inf, math.inf)


def lies_in_gap(inflation: Tensor, rank: int) -> Tensor:
    """Whether a fit with this inflation has a mode that lies mostly where nothing is observed."""
    return inflation > _GAP_INFLATION * rank


def removal_costs(fit: Amplitudes) -> Tensor:
    """The rise in loss from leaving out each pole and fitting the other amplitudes again: (B, r)."""
    modal, width = fit.space.modal(0), fit.width
    upper = fit.triangle[:, :, :width].to(modal.dtype)
    inverse = invert(upper[..., :width] @ each_channel(modal, width // fit.space.rank)[:, None])
    costs = (power(inverse @ upper[..., -1:])[..., 0] / power(inverse).sum(-1)).nan_to_num(0.0)
    return (costs * fit.weights[..., None]).view_as(fit.coefficients).sum(1)


def weighted_residual(data: Observations, poles: Tensor) -> Tensor:
    """What the best signal with these poles leaves of y, (B, G, m), with the same noise level in every group."""
    if poles.shape[-1] == 0:
        return data.y * data.pooled(power(data.y).sum(-1), 0)[1].sqrt()[..., None]
    fit = amplitudes(data, poles)
    return residual(data, fit) * fit.weights.sqrt()[..., None]


Move = Callable[[Beam, int], list[Beam]]
"""Starts that differ from a beam by one pole and, for real data, those that differ by a conjugate pair."""


@dataclass(frozen=True)
class Search:
    """A batch of problems, ready to be searched. Every choice for a problem rests on that problem alone.

    With `penalise_gaps` it avoids modes that lie mostly in a gap. `progress` (B,) is that of `refine`.
    `show` is given the closest fit so far and its loss, after each rank that the search climbs.
    """

    data: Observations
    scanner: Scanner
    control: Control
    penalise_gaps: bool = False
    progress: Tensor | None = None
    show: Callable[[PoleSet, Tensor], None] | None = None

    def select(self, index: Tensor) -> "Search":
        progress = None if self.progress is None else self.progress[index]
        data, scanner = self.data.select(index), self.scanner.select(index)
        return replace(self, data=data, scanner=scanner, progress=progress, show=None)

    def empty(self) -> Beam:
        """The fit of rank zero."""
        y = self.data.y
        beam = Beam.of(torch.zeros(len(y), 1, len(self.data.grid), 0, dtype=torch.complex128, device=y.device))
        losses = power(y).sum(-1)
        loss = self.data.pooled(losses, 0)[0]
        score = score_of(self.data, loss, beam.inflation[:, 0])
        return replace(beam, loss=loss[:, None], score=score[:, None], exact=losses.sum(1, keepdim=True) == 0)

    def settle(self, starts: Beam, width: int = 1, steps: int = 20) -> Beam:
        """Refine the starts of all problems as one batch, and keep the best."""
        places = occupied(starts)
        data = self.data.select(places[0])
        progress = torch.zeros_like(data.count) if self.progress is None else self.progress[places[0]]
        fit, taken = refine(data, starts.poles[places], self.control, steps, progress)
        inflation = variance_inflation(data, fit)
        loss = fit.loss + GAP_PENALTY * lies_in_gap(inflation, starts.rank) if self.penalise_gaps else fit.loss
        score = score_of(data, loss, inflation).masked_fill(starts.score[places].isinf(), math.inf)
        exact = fit.losses.amax(1) <= _exact_loss(data)
        refined = Beam(poles=fit.space.poles, score=score, loss=fit.loss, inflation=inflation, exact=exact, steps=taken)
        beam = tree_map(lambda old, new: old.index_put(places, new), starts, refined)
        return replace(beam, steps=beam.steps.amax(1, keepdim=True).expand_as(beam.steps)).best(width)

    def additions(self, beam: Beam, branches: int, residual: Tensor | None = None) -> list[Beam]:
        """Each fit with a mode at each of the highest peaks of its `weighted_residual`, which may be at hand."""
        places = occupied(beam)
        part, poles = self.select(places[0]), beam.poles[places]
        left = weighted_residual(part.data, poles) if residual is None else residual[places[0]]
        starts = []
        for added, peaks in enumerate(part.scanner.peaks(part.data, left, branches), 1):
            new = torch.stack([peaks, peaks.conj()][:added], -1)
            if self.data.real and added == 1:  # there are few places for a real pole
                new = new[:, : (branches + 1) // 2]
            grown = torch.cat([poles[:, None].expand(-1, new.shape[1], -1, -1), new], -1)
            starts.append(_offspring(beam, places, grown, torch.ones_like(new[:, :, 0, 0], dtype=torch.bool)))
        return starts

    def removals(self, beam: Beam, branches: int) -> list[Beam]:
        """Each fit without each of its weakest modes. A conjugate pair may also shrink to one real pole."""
        places = occupied(beam)
        poles = beam.poles[places]
        costs = removal_costs(amplitudes(self.data.select(places[0]), poles))
        first = first_of_pair(poles) & self.data.real
        starts = []
        for removed, eligible in enumerate([~first.roll(1, -1), first][: min(1 + self.data.real, beam.rank)], 1):
            cost, index = costs.masked_fill(~eligible, math.inf).topk(min(branches, beam.rank), largest=False)
            slots = torch.arange(beam.rank - removed, device=index.device)
            kept = poles[:, None].take_along_dim((slots + removed * (slots >= index[..., None]))[:, :, None], -1)
            if removed == 1:
                unpaired = first.gather(1, index)[..., None] & (slots == index[..., None])
                kept = torch.where(unpaired[:, :, None], kept.abs().copysign(kept.real), kept)
            starts.append(_offspring(beam, places, kept, cost.isfinite()))
        return starts

    def advance(
        self, move: Move, beam: Beam, carried: list[Beam], width: int = 1, branches: int = 1
    ) -> tuple[Beam, list[Beam]]:
        """Go one rank on. A move by a conjugate pair skips a rank, so it is carried to the next call."""
        singles, *pairs = move(beam, max(branches, _GAP_BRANCHES) if self.penalise_gaps else branches)
        return self.settle(join(singles, *carried), width), pairs


def occupied(beam: Beam) -> tuple[Tensor, ...]:
    """The problem and place of each fit in the beam; one empty place if there is none, to keep shapes regular."""
    places = beam.score.isfinite().nonzero()
    return (places if len(places) else places.new_zeros(1, 2)).unbind(1)


def _offspring(beam: Beam, places: tuple[Tensor, ...], poles: Tensor, present: Tensor) -> Beam:
    """The starts (fits, n, d, rank) that come from the fits at `places`, gathered by problem."""
    present = present & beam.score[places].isfinite()[:, None]
    whole = (part.new_zeros(*beam.score.shape, *part.shape[1:]) for part in (poles, present))
    filled = (zeros.index_put(places, part) for zeros, part in zip(whole, (poles, present), strict=True))
    return Beam.of(*(part.flatten(1, 2) for part in filled))
