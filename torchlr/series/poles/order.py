"""The best fit at each rank, and the choice among the ranks."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.linalg.batches import merge
from torchlr.linalg.factors import ratio
from torchlr.series.multichannel.rank import correlation_shown, sharing_prices, some_channels
from torchlr.series.poles.correlation import correlation_gain, holds_lines
from torchlr.series.poles.newton import CLOSE_FIT
from torchlr.series.poles.observations import Observations, Samples
from torchlr.series.poles.peaks import Scanner
from torchlr.series.poles.rescue import is_well_seen, rescue
from torchlr.series.poles.search import Beam, PoleSet, Search, join, occupied, weighted_residual

_LOOK_AHEAD = {True: 6, False: 4}  # poles past the best rank, real and complex: equal modes only pay together
_SHORT_COUNT, _SHORT_PARAMETERS = 64, 28  # in so short a record no mode stands out until nearly all are in
# The climb to an unknown rank takes at most this many Gauss-Newton steps, and so many more for each pole. True modes
# take a few each. Poles that only approximate a curve take dozens, and there is no end to them.
_SPARE_STEPS, _STEPS_PER_POLE = 80, 4
_COSTLY_RANK = 16  # at which a step's arithmetic costs as much as its fixed part
_PROGRESS = 0.03  # of the loss: smaller steps can wait, as each change of rank moves all the poles again
_CHANNEL_PRICE = 3  # at Akaike's 2, noise passes for a mode in one draw of twenty
_TUNING_GAIN = 7  # about what tuning a mode's damping gains on noise


def order_penalty(data: Observations, rank: int) -> Tensor:
    """What a fit of this rank adds to its score, (B,).

    A mode must beat the highest of N noise peaks, and pay the usual log(m) for its amplitude, or what tuning it
    gains on noise if that is more. Each further axis pays for its tuning too, and each further channel for its
    amplitude. The penalty has no limit as the parameters approach the measurements in number.
    """
    further = _TUNING_GAIN * (len(data.grid) - 1) + _CHANNEL_PRICE * (data.channels - 1)
    price = (math.log(data.length) + data.count.log().clamp(min=_TUNING_GAIN) + further) * data.scalars / data.unknowns
    return price * -data.count * (-(data.unknowns * rank / data.count).clamp(max=1)).log1p()


class Path:
    """The best fit found so far at each rank from zero up; empty for a problem that stopped below it.

    If `coloured`, the noise of samples may be correlated, and the ranks are judged accordingly.
    """

    def __init__(self, search: Search, coloured: bool) -> None:
        self.search, self.coloured = search, coloured and isinstance(search.data, Samples)
        self.fits: list[Beam] = []
        self.criteria: list[Tensor] = []
        self._steps = torch.zeros_like(search.data.count)
        self._residual: Tensor | None = None
        """If `coloured`, that of the fit that was recorded last."""
        self.last_gain = torch.zeros_like(search.data.count)
        """The `correlation_gain` at the highest rank tried."""
        self.record(search.empty())

    def record(self, beam: Beam) -> None:
        """Keep this fit where it is the best of its rank."""
        data, rank = self.search.data, beam.rank
        if rank < len(self.fits):
            if not (beam.score < self.fits[rank].score).any():
                return
            beam = join(self.fits[rank], beam).best()
        criterion = beam.score[:, 0] + order_penalty(data, rank)
        if self.coloured:
            index = occupied(beam)[0]
            part = data.select(index)
            residual = weighted_residual(part, beam.poles[index, 0])
            gain = torch.zeros_like(criterion).index_copy(0, index, correlation_gain(part, residual))
            criterion, self._residual = criterion + gain, torch.zeros_like(data.y).index_copy_(0, index, residual)
            if rank == len(self.fits):
                self.last_gain = torch.where(criterion.isfinite(), gain, self.last_gain)
        self.fits[rank : rank + 1], self.criteria[rank : rank + 1] = [beam], [criterion]

    def scores(self) -> Tensor:
        """(B, ranks)."""
        return torch.cat([fit.score for fit in self.fits], 1)

    def exact(self) -> tuple[Tensor, Tensor]:
        """Whether any fit leaves nothing but rounding, and the lowest rank that does."""
        return (torch.cat([fit.exact for fit in self.fits], 1) & self.scores().isfinite()).max(1)

    def preferred(self, final: bool = True) -> Tensor:
        """The rank that the data support; unless `final`, the one that the climb should look past."""
        exact, lowest = self.exact()
        criteria = torch.stack(self.criteria, 1)
        if self.search.data.channels > 1:
            criteria = criteria + sharing_prices(self.search.data, len(self.fits), self.last_gain, final)
        return torch.where(exact, lowest, criteria.nan_to_num(math.inf).argmin(1))

    def is_costly(self) -> Tensor:
        """Whether the climb has taken more steps than a sum of so many modes would."""
        return self._steps > _SPARE_STEPS + _STEPS_PER_POLE * (self.scores().isfinite().sum(1) - 1)

    def _rough(self, rank: int) -> Search:
        """The search for fits of this rank, which stops refining early where that cannot mislead it."""
        return replace(self.search, progress=_PROGRESS * self.search.data.is_ample(rank).double())

    def climb(self, top: Tensor, patient: bool) -> None:
        """Add modes up to rank `top` (B,), or an exact fit; unless `patient`, only while they may pay."""
        search, carried = self.search, list[Beam]()
        while not search.control.is_over:
            beam = self.fits[-1]
            going = beam.score[:, 0].isfinite() & (beam.rank < top) & ~self.exact()[0]
            if not patient:
                going &= self._is_promising(beam.rank, going) & ~self.is_costly()
            if not going.any():
                return
            carried = [starts.only(going) for starts in carried]
            additions = partial(search.additions, residual=self._residual)
            beam, carried = self._rough(beam.rank + 1).advance(additions, beam.only(going), carried)
            # Once the fit is close, more poles are worth less than their steps, whose cost grows with the rank.
            cost = 1 + (beam.rank / _COSTLY_RANK) ** 2 * (beam.loss[:, 0] < CLOSE_FIT)
            self._steps = self._steps + beam.steps[:, 0] * cost * going
            self.record(beam)
            if search.show is not None:
                losses = torch.cat([fit.loss for fit in self.fits], 1)
                search.show(self.at(self.scores().argmin(1), beam.rank), losses.amin(1))

    def _is_promising(self, rank: int, going: Tensor) -> Tensor:
        """Whether a higher rank may yet beat the best: that is near, or the residual of a series holds more modes."""
        data = self.search.data
        # A residual that is correlated may hold many modes that pass for such noise.
        ahead = torch.where((self.last_gain < 0) & (len(data.grid) == 1), _LOOK_AHEAD[True], _LOOK_AHEAD[data.real])
        near = rank < self.preferred(final=False) + ahead
        near |= (data.count <= _SHORT_COUNT) & (rank * data.unknowns < _SHORT_PARAMETERS)
        if self._residual is None or data.channels > 1 or len(data.grid) > 1 or not (going & ~near).any():
            return near
        roots = data.gram()[:, 0].sqrt()
        return near | holds_lines(ratio(data.adjoint(self._residual)[:, 0], roots), roots > 0)

    def prune(self, problems: Tensor) -> None:
        """Walk back down, dropping the weakest modes: an early stand-in is idle once the true modes are in.

        A problem stops once the way down only finds the fits of the way up again.
        """
        search, carried = self.search, list[Beam]()
        retraced = torch.zeros_like(problems, dtype=torch.int64)
        for rank in range(len(self.fits) - 1, 1, -1):
            going = problems & (rank + search.data.real >= self.preferred()) & (retraced <= search.data.real)
            going &= self.fits[rank].score[:, 0].isfinite()
            if not going.any():
                carried = []
                continue
            carried = [starts.only(going) for starts in carried]
            beam, carried = self._rough(rank - 1).advance(search.removals, self.fits[rank].only(going), carried)
            retraced = torch.where(beam.score[:, 0] < self.fits[rank - 1].score[:, 0] - 1, 0, retraced + going)
            self.record(beam)

    def rescue(self, ranks: Tensor, thorough: bool) -> None:
        """Check each problem's fit at its rank, and search harder where it may be a local minimum."""
        for rank in ranks.unique().tolist():
            if 0 < rank < len(self.fits):
                self.record(rescue(self.search, self.fits[rank].only(ranks == rank), thorough))

    def at(self, ranks: Tensor, width: int) -> PoleSet:
        """The fits of these ranks."""
        poles = torch.stack([pad(fit.poles[:, 0], (0, width - fit.rank)) for fit in self.fits[: width + 1]], 1)
        return PoleSet(poles=poles[torch.arange(len(ranks), device=ranks.device), ranks], rank=ranks)


def _fast(data: Observations) -> AbstractContextManager:
    """Inference mode, which takes a fifth off a short series' search. An operator of the user's may need autograd."""
    return torch.inference_mode() if isinstance(data, Samples) else nullcontext()


def at_rank(search: Search, rank: int) -> Path:
    """Search for the fit of this rank. It ends lower where fewer poles fit exactly."""
    path = Path(search, coloured=False)
    ranks = torch.full_like(search.data.count, rank, dtype=torch.int64)
    with _fast(search.data):
        path.climb(ranks, patient=True)
        path.rescue(ranks, thorough=True)
        path.prune(path.exact()[0])
    return path


def at_best_rank(search: Search, most: int) -> PoleSet:
    """Search for the fit whose rank, at most `most`, the data support best."""
    some = some_channels(search.data)
    path = _best_path(search if some is None else replace(search, data=some, scanner=Scanner.of(some)), most)
    chosen = path.at(path.preferred(), most)
    if some is None:
        return chosen
    # In white noise, or none, even a mode of one channel counts, so there the search goes on to all of them.
    white = ((correlation_shown(some, path.last_gain) < 1) | path.exact()[0]).nonzero()[:, 0]
    if len(white) == 0 or search.control.monitor.stopped:
        return chosen
    path = _best_path(search.select(white), most)
    return merge(chosen, white, path.at(path.preferred(), most))


def _best_path(search: Search, most: int) -> Path:
    data = search.data
    path = Path(search, coloured=True)
    with _fast(search.data):
        path.climb(((data.count - 1) // data.unknowns).clamp(1, most), patient=False)
        # A costly record is no sum of modes, so there is no true one to search harder for.
        hopeful = ~path.is_costly()
        path.prune((hopeful & ~is_well_seen(data)) | path.exact()[0])
        scores = torch.stack(path.criteria).amin(0)
        path.rescue(path.preferred() * hopeful, thorough=False)
        path.prune(torch.stack(path.criteria).amin(0) < scores - 1)
    return path
