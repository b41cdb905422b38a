"""A Gaussian prior on each factor, learned from the data (docs/methods.md)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.linalg.factors import Factors
from torchlr.model.noise_levels import NoiseLevels
from torchlr.model.priors.base import Prior, PriorState
from torchlr.model.priors.factor import FactorPrior
from torchlr.model.priors.statistics import RowStatistics
from torchlr.model.priors.variational import VariationalState

# A rough start's residual is mostly signal. Taken for noise, it would switch weak columns off, and few come back.
_FIRST_ANNEALING = 0.03
# Data with offsets are mostly noise, and a search adds the columns that it lacks.
_NOISY_ANNEALING = 0.3
# With so many measurements for each degree of freedom they come back by themselves, so one sweep of annealing will do.
_AMPLE_ANNEALING, _AMPLE = 0.6, 8
_FEW_OPERATIONS = 2**22  # a few milliseconds
# Rows may share a covariance if each meets under this share of the other side, or has so many entries for each column.
_WELL_FILLED, _ENTRIES_A_COLUMN = 0.1, 8
_MOST_ELEMENTS = 2**27  # of one problem's covariances: 1 GB in double precision
_WIDEST = 32  # columns; more cost six times the time for 2% less error, which only a table repays
# A table that is fitted with columns to spare leaves no residual to tell its noise by, so EM starts from here:
# low enough for weak columns to live, and high enough that none fits one column's noise.
_TABLE_NOISE, _MOST_TABLE_NOISE = 0.01, 0.15  # of the variance of all the columns, and of one


@dataclass(kw_only=True)
class LearnedPrior(Prior):
    """Variational empirical Bayes: the parameters of each factor's prior are unknown, as is the noise level.

    Attributes:
        factors: the prior of each side.
        learns_levels: whether each row and column may have a noise level of its own.
        has_units: for each side, (B,): whether its rows are a table's variables, whose noise levels are unrelated.
    """

    factors: tuple[FactorPrior, FactorPrior] = field(default_factory=lambda: (FactorPrior(), FactorPrior()))
    learns_levels: bool = False
    has_units: Factors | None = None
    searching: bool = False
    earlier: VariationalState | None = None

    @property
    def drift(self) -> float:
        return max(prior.drift for prior in self.factors)

    @property
    def has_features(self) -> bool:
        return any(prior.features for prior in self.factors)

    def continuing(self, earlier: PriorState | None, *, searching: bool = False) -> Prior:
        return replace(self, earlier=earlier, searching=searching)  # type: ignore[arg-type]

    def keeps_row_covariances(self, misfit: Misfit, rank: int) -> bool:
        """It depends on the shape, the rank and the number of entries alone: not on the batch or the back end."""
        if not misfit.splits_by_row:
            return misfit.probed_weights is not None
        (n1, n2), rows = misfit.operator.shape, sum(misfit.operator.shape)
        if (n1 * n2 + rows * rank) * rank**2 <= _FEW_OPERATIONS:  # which spares an accelerator the wait for `count`
            return True
        entries = float(misfit.count.max())
        differ = _WELL_FILLED * n1 * n2 <= entries < _ENTRIES_A_COLUMN * rank * max(n1, n2)
        affordable = rows * rank**2 <= _MOST_ELEMENTS and (rank <= _WIDEST or self._has_tables())
        return (entries + rows * rank) * rank**2 <= _FEW_OPERATIONS or (differ and affordable)

    def _has_tables(self) -> bool:
        return self.has_units is not None and bool((self.has_units[0] | self.has_units[1]).any())

    def start(
        self,
        misfit: Misfit,
        factors: Factors,
        *,
        symmetric: bool,
        offsets: bool,
        rough: Tensor | bool,
        dispersion: float | None,
    ) -> PriorState:
        rank, sums, earlier = factors[0].shape[-1], misfit.weight_sums, self.earlier
        exact = not symmetric and self.keeps_row_covariances(misfit, rank)
        sums = (sums[0] + sums[1],) * 2 if symmetric else sums
        statistics, priors = [], []
        for side, factor in enumerate(factors):
            known = (None, None) if earlier is None else (earlier.statistics[side], earlier.priors[side])
            statistics.append(RowStatistics.started(factor, sums[side], exact, known[0]))
            ones = 1 - side if offsets else None
            priors.append((known[1] or self.factors[side]).started(factor, statistics[side].measured, ones, known[1]))

        zero = torch.zeros_like(misfit.count, dtype=sums[0].dtype)
        units = self.has_units or (zero > 0, zero > 0)
        levels = None
        if self.learns_levels and misfit.splits_by_row:
            levels = NoiseLevels.equal(sums[0], units[0]), NoiseLevels.equal(sums[1], units[1])
        is_table = units[0] | units[1]
        by_em = is_table & self.searching
        ample = misfit.count >= _AMPLE * rank * (misfit.measured_rows[0] + misfit.measured_rows[1] - rank)
        first_annealing = zero + (_NOISY_ANNEALING if self.searching and offsets else _FIRST_ANNEALING)
        first_annealing = first_annealing.masked_fill(ample & offsets, _AMPLE_ANNEALING)
        first_noise = min(_TABLE_NOISE * min(misfit.operator.shape), _MOST_TABLE_NOISE) * by_em + zero
        annealing = torch.where(~by_em & rough, first_annealing, zero + 1)
        if dispersion is not None:
            first_noise = dispersion * annealing
        return VariationalState(
            priors=(priors[0], priors[1]),
            statistics=(statistics[0], statistics[1]),
            levels=levels if earlier is None else earlier.levels,
            noise_variance=first_noise if earlier is None else earlier.deviation.square(),
            annealing=annealing,
            swept_noise=zero,
            loss=torch.full_like(misfit.count, torch.inf),
            examining=~is_table,
            by_em=by_em,
            keeps_noise=dispersion is not None or (earlier is not None and earlier.keeps_noise),
            symmetric=symmetric,
            offsets=offsets,
        )
