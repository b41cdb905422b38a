"""The forms in which a series is modelled: its values or their logarithms, in elapsed time or by the local clock."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Standardised:
    """Rows `values * deviation + mean`, whose `values` are zero in the gaps and have zero mean and unit power."""

    values: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, weights: np.ndarray) -> "Standardised":
        """Standardise along the last dimension."""
        shares = weights / weights.sum(-1, keepdims=True)
        mean = (shares * rows).sum(-1, keepdims=True)
        centred = (rows - mean) * (weights > 0)
        deviation = np.sqrt((shares * np.abs(centred) ** 2).sum(-1, keepdims=True)).clip(1e-300)
        return cls(values=centred / deviation, mean=mean, deviation=deviation)


@dataclass(frozen=True, kw_only=True)
class Transform:
    """One form of a series.

    Attributes:
        clock: (k, 2), if the model runs on the local clock: from each sample listed on, that is so many samples ahead.
            Where it is put forward the model sees a gap, and where it is put back, the later of two samples.
    """

    logarithmic: bool = False
    clock: np.ndarray | None = None

    def times(self, count: int) -> np.ndarray:
        """The model's time at each of the first `count` samples."""
        samples = np.arange(count)
        if self.clock is None:
            return samples
        starts, ahead = self.clock.T
        return samples + ahead[np.searchsorted(starts, samples, "right") - 1] - (starts + ahead).min()

    def sources(self, length: int) -> np.ndarray:
        """The sample of a record of this length at each of the model's times, or -1."""
        times = self.times(length)
        sources = np.full(times.max() + 1, -1)
        np.maximum.at(sources, times, np.arange(length))
        return sources

    def apply(self, samples: np.ndarray, weights: np.ndarray) -> tuple[Standardised, np.ndarray]:
        """The series (N,) as its model sees it, and the weights there."""
        sources = self.sources(len(samples))
        samples, weights = samples[sources], weights[sources] * (sources >= 0)
        values = np.log(np.where(weights > 0, samples, 1)) if self.logarithmic else samples
        return Standardised.of(values, weights), weights

    @staticmethod
    def scales(samples: np.ndarray, weights: np.ndarray) -> tuple[bool, ...]:
        """The values that `logarithmic` may take. Stated variances are those of the samples, not of their logs."""
        seen = samples[weights > 0]
        varied = not np.iscomplexobj(seen) and 0 < 2 * seen.min() < seen.max()  # or the logarithm is nearly a line
        return (False, True) if varied and np.isin(weights, (0, 1)).all() else (False,)

    def log_jacobian(self, data: Standardised) -> float:
        """What each real number adds to a deviance of the standardised values, to make it one of the samples."""
        return 2 * (np.log(data.deviation[0]) + (data.mean[0] if self.logarithmic else 0))
