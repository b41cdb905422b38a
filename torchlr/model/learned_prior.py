"""A Gaussian prior on the rows of the factors, learned from the data (docs/methods.md)."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.factors import Factors
from torchlr.model.features import Features
from torchlr.model.learned_factor import SideState
from torchlr.model.learned_state import LearnedState
from torchlr.model.priors import Prior, PriorState

# A rough start's residual is mostly signal. Taken for noise, it would switch weak columns off, and few come back.
_FIRST_ANNEALING = 0.03
# Data with offsets are mostly noise, and a search adds the columns that it lacks.
_NOISY_ANNEALING = 0.3
# With so many measurements for each degree of freedom they come back by themselves, so one sweep of annealing will do.
_AMPLE_ANNEALING, _AMPLE = 0.6, 8
_FEW_OPERATIONS, _WELL_FILLED = 2**22, 0.1  # a few milliseconds; a share of the entries
_MOST_TABLE_ELEMENTS = 2**27  # of the rows' covariances: 1 GB in double precision
# A table that is fitted with columns to spare leaves no residual to tell its noise by, so EM starts from here:
# low enough for weak columns to live, and high enough that none fits one column's noise.
_TABLE_NOISE, _MOST_TABLE_NOISE = 0.01, 0.15  # of the variance of all the columns, and of one


@dataclass(kw_only=True)
class LearnedPrior(Prior):
    """Variational empirical Bayes: the rows of each factor share a Gaussian prior, and the noise level is unknown.

    Attributes:
        features: for each side, what the prior's mean is regressed on.
        learns_levels: whether each row and column may have a noise level of its own.
        has_units: for each side, (B,): whether its rows are a table's variables, whose noise levels are unrelated.
        searching: whether the factors have columns to spare, as in a search for the rank.
        earlier: the state of an earlier fit to go on from, at factors with its leading columns.
    """

    features: tuple[Features | None, Features | None] = None, None
    learns_levels: bool = False
    has_units: Factors | None = None
    searching: bool = False
    earlier: LearnedState | None = None

    @property
    def has_features(self) -> bool:
        return any(self.features)

    def keeps_row_covariances(self, misfit: Misfit, rank: int) -> bool:
        """Whether each row gets its own posterior covariance, at r^2 operations an entry and r^3 a row.

        A table's rows need it, as their entries hardly outnumber the factor's columns. On sparse data the prior
        dominates, and rows with equal sums of weights share one with almost no loss.
        """
        if not isinstance(misfit, SampledMisfit):
            return False
        (entries, rows), (n1, n2) = misfit.size, misfit.operator.shape
        if self.has_units is not None and bool((self.has_units[0] | self.has_units[1]).any()):
            return len(misfit.like) * rows * rank**2 <= _MOST_TABLE_ELEMENTS
        is_cheap = (entries + rows * rank) * rank**2 <= _FEW_OPERATIONS
        return misfit.affords_row_matrices(rank) and (is_cheap or entries >= _WELL_FILLED * n1 * n2)

    def start(
        self, misfit: Misfit, factors: Factors, *, symmetric: bool, rough: Tensor | bool, offsets: bool = False
    ) -> PriorState:
        rank, sums = factors[0].shape[-1], misfit.weight_sums
        exact = not symmetric and self.keeps_row_covariances(misfit, rank)
        sums = (sums[0] + sums[1],) * 2 if symmetric else sums
        zero = torch.zeros_like(misfit.count, dtype=sums[0].dtype)
        units = self.has_units or (zero > 0, zero > 0)
        left, right = (SideState.blank(factors[s], sums[s], exact, self.features[s], units[s]) for s in (0, 1))
        is_table = units[0] | units[1]
        by_em = is_table & self.searching
        ample = misfit.count >= _AMPLE * rank * (misfit.measured_rows[0] + misfit.measured_rows[1] - rank)
        first_annealing = zero + (_NOISY_ANNEALING if self.searching and offsets else _FIRST_ANNEALING)
        first_annealing = first_annealing.masked_fill(ample & offsets, _AMPLE_ANNEALING)
        state = LearnedState(
            noise_variance=min(_TABLE_NOISE * min(misfit.operator.shape), _MOST_TABLE_NOISE) * by_em + zero,
            annealing=torch.where(~by_em & rough, first_annealing, zero + 1),
            swept_noise=zero,
            by_em=by_em,
            loss=torch.full_like(misfit.count, torch.inf),
            sides=(left, right),
            examining=~is_table & (self.learns_levels and misfit.splits_by_row),
            symmetric=symmetric,
            offsets=offsets,
        )
        return state if self.earlier is None else state.continuing(self.earlier)
