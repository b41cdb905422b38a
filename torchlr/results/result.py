"""The fit that the caller gets."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchlr.backends.choose import entries_of
from torchlr.core import storage
from torchlr.core.checks import as_count, as_index, as_tensor, broadcast, check_choice
from torchlr.core.memory import check_memory
from torchlr.core.precision import eager_methods
from torchlr.core.status import UNFINISHED, Status
from torchlr.labelled.containers import library_of
from torchlr.labelled.labels import Axis
from torchlr.labelled.matrices import Placed, excluded_entries, place_matrix
from torchlr.labelled.series import place_series
from torchlr.results import prediction
from torchlr.results.draws import sample
from torchlr.results.error_bars import deviations
from torchlr.results.new_rows import UNSEEN, folded_in, with_unseen
from torchlr.results.pictures import picture
from torchlr.results.posterior import Posterior
from torchlr.results.series import SeriesResult
from torchlr.series.modes import Modes, SeriesFit

Unknown = Literal["raise", "prior"]


@eager_methods
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A fit X = left @ right. Every tensor leads with the batch dimensions (...) of the input.

    Attributes:
        left, right: (..., n1, r) and (..., r, n2), with orthogonal columns and rows in falling order of size.
        signal: (..., [C,] N1, ...) the samples of a Hankel or Toeplitz fit, or the coefficients in a basis; else None.
        rank: the rank asked for or chosen, or less where a series needs no more. Columns past it are zero.
        status: `torchlr.Status` flags.
        iterations: how many were run.
        history: (..., iterations) the relative residual in each; a problem that finished early repeats its last.
        residual: ||y - A(X)|| / ||y||, after whitening.
        noise: the estimated standard deviation of the noise; with `variance` or `covariance`, relative to that.
            A signal with channels has one for each, (..., C).
        structure: its name, or None.
        metadata: anything that JSON can hold, saved with the fit.
        outliers: (..., m) with `loss="robust"`, true for each measurement that the fit left out; else None. Those of a
            table or series come in the order of its observed values, and false pads a problem that has fewer.
    """

    left: Tensor
    right: Tensor
    signal: Tensor | None
    rank: Tensor
    status: Tensor
    iterations: Tensor
    history: Tensor
    residual: Tensor
    noise: Tensor
    structure: str | None
    metadata: dict[str, Any] = field(default_factory=dict)
    outliers: Tensor | None = None
    _posterior: Posterior = field(default_factory=Posterior)

    @property
    def shape(self) -> tuple[int, int]:
        """(n1, n2)."""
        return self.left.shape[-2], self.right.shape[-1]

    @property
    def converged(self) -> Tensor:
        """Whether the iterations met their stopping rule. `status` also says whether the data fix the answer."""
        return (self.status & UNFINISHED) == 0

    def matrix(self) -> Tensor:
        """X as a dense (..., n1, n2) tensor. One that would take over half of the memory is refused."""
        shape = (*self.status.shape, *self.shape)
        check_memory(shape, self.left.dtype, self.left.device, "the dense matrix", "use predict(rows, cols)")
        return self.left @ self.right

    @property
    def row_labels(self) -> np.ndarray:
        """The label of each row, as an array of objects. A fit without labels has the positions for them."""
        return self._axes[0].array()

    @property
    def col_labels(self) -> np.ndarray:
        """The label of each column. `fit.col_labels[columns]` names positions, such as those from `top`."""
        return self._axes[1].array()

    @cached_property
    def _axes(self) -> tuple[Axis, Axis]:
        return Axis.of_fit(self.metadata, "row", self.shape[0]), Axis.of_fit(self.metadata, "column", self.shape[1])

    def _index(self, side: int, positions: Any, labels: Any, unknown: str = "raise") -> Tensor:
        """Checked rows (`side` 0) or columns, which the caller gave by position or by label."""
        check_choice(unknown, "unknown", ("raise", "prior"))
        keywords, size = ("cols", "col_labels") if side else ("rows", "row_labels"), self.shape[side]
        positions = self._axes[side].positions(positions, labels, keywords, or_new=unknown == "prior")
        if unknown == "raise":
            return as_index(positions, keywords[0], size)
        index = as_index(positions, keywords[0], sys.maxsize) if labels is None else as_tensor(positions, keywords[1])
        return index.long().masked_fill(index >= size, UNSEEN)

    def predict(
        self,
        rows: Any = None,
        cols: Any = None,
        *,
        row_labels: Any = None,
        col_labels: Any = None,
        unknown: Unknown = "raise",
    ) -> Tensor:
        """X[..., rows, cols], without forming X.

        Args:
            rows: integer positions, which broadcast against `cols`.
            cols: integer positions.
            row_labels: in place of `rows`, labels from the frame or the file that was fitted.
            col_labels: in place of `cols`, likewise.
            unknown: "prior" gives a label that the fit has not seen, or a position past its end, the prior's mean.
        """
        index = self._index(0, rows, row_labels, unknown), self._index(1, cols, col_labels, unknown)
        return with_unseen(self, *index, Result._entries)

    def _entries(self, rows: Tensor, cols: Tensor) -> Tensor:
        shape = broadcast("rows and cols", rows.shape, cols.shape)
        whole = (*self.status.shape, *shape)
        check_memory(whole, self.left.dtype, self.left.device, "the prediction", "ask for fewer entries at a time")
        index = (part.to(self.left.device).expand(shape).reshape(1, -1) for part in (rows, cols))
        return entries_of(*self._factors(), *index).reshape(whole)

    def stderr(
        self,
        rows: Any = None,
        cols: Any = None,
        *,
        row_labels: Any = None,
        col_labels: Any = None,
        unknown: Unknown = "raise",
    ) -> Tensor:
        """The posterior standard deviation of X[..., rows, cols]. The arguments are those of `predict`.

        Raises:
            ValueError: the fit has no posterior, which takes `ridge="auto"` and no structure.
        """
        index = self._index(0, rows, row_labels, unknown), self._index(1, cols, col_labels, unknown)
        return with_unseen(self, *index, partial(Result._deviations, with_noise=False))

    def interval(
        self,
        rows: Any = None,
        cols: Any = None,
        level: float = 0.95,
        *,
        row_labels: Any = None,
        col_labels: Any = None,
        unknown: Unknown = "raise",
    ) -> tuple[Tensor, Tensor]:
        """(low, high), which hold a new measurement of X[..., rows, cols] with probability `level`.

        They allow for the noise as well as for `stderr`. Complex ones bound the real and the imaginary part, each by
        itself.
        """
        index = self._index(0, rows, row_labels, unknown), self._index(1, cols, col_labels, unknown)
        deviation = with_unseen(self, *index, partial(Result._deviations, with_noise=True))
        return prediction.interval(with_unseen(self, *index, Result._entries), deviation, level)

    def _deviations(self, rows: Tensor, cols: Tensor, with_noise: bool) -> Tensor:
        sides, scale = self._posterior.sides, self._posterior.scale
        if sides is None or scale is None or not sides[0].has_error_bars:
            raise ValueError(
                'this fit has no error bars, which come from the posterior of a fit with ridge="auto" and no '
                "structure; for any other, torchlr.crb(A, fit, entries=(rows, cols)).pointwise bounds the variances"
            )
        if with_noise and sides[0].noise_weights is None:
            raise ValueError(
                "this fit was given a variance for each entry, so that of a new measurement is unknown; add it, "
                "times fit.noise ** 2, to fit.stderr(rows, cols) ** 2"
            )
        shape = broadcast("rows and cols", rows.shape, cols.shape)
        whole = (*self.status.shape, *shape)
        check_memory(whole, self.left.dtype, self.left.device, "the error bars", "ask for fewer entries at a time")
        rows, cols = (part.to(self.left.device).expand(shape).flatten() for part in (rows, cols))
        return (deviations(sides, rows, cols, with_noise) * scale[:, None]).reshape(whole)

    def fill(self, data: Any) -> Any:
        """The data that were fitted, with their holes filled and their observed values as they are.

        Args:
            data: the M or x that was fitted, or any other of its shape. A sparse one comes back dense. A frame
                or a DataArray is matched by its labels, and may hold only some of the fit's rows, columns or times.
                Times after the end of a series are filled with its forecast.

        Returns:
            The kind of container that `data` is.
        """
        if placed := self._placed(data):
            if placed.holes:
                return placed.filled(self.predict(*placed.holes).numpy(force=True))
            return placed.completed(self.fill(placed.values), self.forecast(placed.ahead) if placed.ahead else None)
        estimate = self._series("fill()").values() if self._is_series(data) else self.matrix()
        return prediction.filled(data, prediction.with_holes(data, self.left, self._shape_for(data)), estimate)

    def fill_interval(self, data: Any, level: float = 0.95) -> tuple[Any, Any]:
        """(low, high) like `fill(data)`: an interval for the value in each hole, and each observed value in both."""
        if placed := self._placed(data, fills_categories=False):
            if placed.holes:
                low, high = self.interval(*placed.holes, level)
                return placed.filled(low.numpy(force=True)), placed.filled(high.numpy(force=True))
            ends = self.fill_interval(placed.values, level)
            later = self.forecast_interval(placed.ahead, level) if placed.ahead else (None, None)
            return placed.completed(ends[0], later[0]), placed.completed(ends[1], later[1])
        values = prediction.with_holes(data, self.left, self._shape_for(data))
        if self._is_series(data):
            low, high = self._series("fill_interval()").value_interval(level)
        else:
            estimate, holes = self.matrix(), values.isnan().reshape(-1, *self.shape).any(0).nonzero(as_tuple=True)
            deviation = torch.zeros_like(estimate.real)
            deviation[..., holes[0], holes[1]] = self._deviations(holes[0], holes[1], with_noise=True)
            low, high = prediction.interval(estimate, deviation, level)
        return prediction.filled(data, values, low), prediction.filled(data, values, high)

    def sample(self, data: Any, draws: int, *, seed: int = 0) -> list[Any]:
        """Copies of the data with their holes drawn from the predictive distribution, for multiple imputation.

        Args:
            data: as for `fill`. A matrix needs a fit with error bars.
            draws: how many copies.
            seed: the same one gives the same draws. The global generator is not touched.
        """
        return sample(self, data, as_count(draws, "draws"), np.random.default_rng(as_count(seed, "seed", 0)))

    def plot(self, data: Any = None, *, forecast: int = 0) -> Any:
        """Draw the fit, as the command's `--plot` does. This needs matplotlib.

        A series is drawn with its gaps filled and their 95% band, and a matrix as an image beside its convergence.
        Outliers are marked. Of a batch, it shows the first six series or the first matrix.

        Args:
            data: the M or x that was fitted, to draw with the fit.
            forecast: how many samples to continue a series for.

        Returns:
            A matplotlib figure, which a notebook shows and `savefig` writes to a file.
        """
        placed = self._placed(data)
        return picture(self, placed.values if placed else data, forecast)

    def _placed(self, data: Any, fills_categories: bool = True) -> Placed | None:
        """Labelled `data` on the rows and columns, or the times, of the fit."""
        if not library_of(data):
            return None
        if self._is_series(data):
            return place_series(data, self._shape_for(data), self.metadata, "data")
        return place_matrix(data, self._axes, self.metadata, "data", self.status.shape, fills_categories)

    def _is_series(self, data: Any) -> bool:
        """Whether `data` stand for the signal of a Hankel or Toeplitz fit, and not for its matrix."""
        is_sequence = self.signal is not None and self.structure in ("hankel", "toeplitz")
        return is_sequence and (
            self._posterior.record is not None
            or tuple(getattr(data, "shape", np.shape(data) if isinstance(data, list) else ())[-2:]) != self.shape
        )

    def _shape_for(self, data: Any) -> tuple[int, ...]:
        if self.signal is not None and self._is_series(data):
            return tuple(self.signal.shape)
        return *self.status.shape, *self.shape

    def top(
        self, rows: Any = None, k: int = 10, exclude: Any = None, *, row_labels: Any = None
    ) -> tuple[Tensor, Tensor]:
        """The largest entries of some rows of X, found a block at a time.

        Args:
            rows: integer positions, of any shape; by default every row.
            k: how many for each row; at most n2 are returned.
            exclude: entries to pass over: a matrix such as M, whose observed entries they are, or a boolean mask.
            row_labels: in place of `rows`, labels from the frame or the file that was fitted.

        Returns:
            The values in falling order and their columns, each (..., *rows.shape, k). Where a row runs out of
            entries, they are -inf and -1.
        """
        if self.left.is_complex():
            raise TypeError("top needs a real fit, as complex entries have no order")
        rows = np.arange(self.shape[0]) if rows is None and row_labels is None else rows
        rows, k = self._index(0, rows, row_labels), min(as_count(k, "k"), self.shape[1])
        batch, exclude = (
            tuple(self.status.shape),
            excluded_entries(exclude, self._axes, self.metadata, self.status.shape),
        )
        values, columns = prediction.top(self._factors(), rows.to(self.left.device).flatten(), k, exclude, batch)
        return values.reshape(*batch, *rows.shape, k), columns.reshape(*batch, *rows.shape, k)

    def _factors(self) -> tuple[Tensor, Tensor]:
        """The factors as the solvers hold them: (B, n1, r) and (B, n2, r)."""
        problems = math.prod(self.status.shape)
        return self.left.reshape(problems, *self.left.shape[-2:]), self.right.reshape(
            problems, *self.right.shape[-2:]
        ).mT

    def fold_in(self, *, rows: Any = None, cols: Any = None, mask: Any = None, features: Any = None) -> Result:
        """Fit new `rows` (..., k, n2) or new `cols` (..., n1, k), holding the other factor and the ridge as they are.

        They are given as to `torchlr.complete`. The result is the fit of the new rows or columns alone.
        Where the fit had features for that side, `features` (k, ...) are those of the new ones.
        """
        return folded_in(self, rows, cols, mask, features)

    def modes(self, interval: float | Sequence[float] = 1.0) -> Modes:
        """The damped sinusoids of a Hankel or Toeplitz fit, for samples that are `interval` apart."""
        return self._series("modes()").modes(interval)

    def forecast(self, steps: int) -> Tensor:
        """Predict the samples that follow a series, from its modes, its trend and what its residual remembers.

        Where the residual is white, this continues `signal`.

        Args:
            steps: how many samples.

        Returns:
            A tensor (..., steps), or (..., C, steps) with channels. It has a gradient if the series had one.

        Warns:
            RecoveryWarning: the forecast follows a mode that grows.

        Example:
            >>> fit = torchlr.recover_signal(100 - 2 * torch.arange(20.0, dtype=torch.float64))
            >>> fit.forecast(3).round().tolist()
            [60.0, 58.0, 56.0]
        """
        return self._series("forecast()").forecast(steps)

    def forecast_interval(self, steps: int, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """The interval about `forecast(steps)`, which allows for the noise and for the errors of the fit.

        Args:
            steps: how many samples.
            level: the probability that it holds any one of them.

        Returns:
            (low, high), shaped like the forecast. Complex ones bound the real and the imaginary part, each by itself.
        """
        return self._series("forecast_interval()").forecast_interval(steps, level)

    def _series(self, caller: str) -> SeriesResult:
        if self.structure not in ("hankel", "toeplitz") or self.signal is None:
            raise ValueError(
                f"{caller} needs a Hankel or Toeplitz fit, but this one has structure={self.structure!r}; "
                'use recover_signal, or structure="hankel"'
            )
        fit = SeriesFit(
            signals=self.signal.reshape(-1, *self.signal.shape[self.status.ndim :]),
            window=None if self._posterior.window is None else tuple(self._posterior.window[0].tolist()),
            ranks=self.rank.flatten(),
            factors=self._factors(),
            toeplitz=self.structure == "toeplitz",
            batch=tuple(self.status.shape),
            estimate=self._posterior.poles,
            scale=self._posterior.scale,
        )
        return SeriesResult(fit=fit, posterior=self._posterior, noise=self.noise)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file, atomically (docs/format.md)."""
        tensors = {item.name: getattr(self, item.name) for item in fields(self)}
        tensors |= {f"extras/{name}": tensor for name, tensor in self._posterior.arrays().items()}
        arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items() if isinstance(tensor, Tensor)}
        storage.write(path, arrays, {"structure": self.structure, "metadata": self.metadata})

    def __repr__(self) -> str:
        size = f"{self.shape[0]} x {self.shape[1]}" + (f" {self.structure}" if self.structure else "")
        if self.status.ndim:
            tally = f"{int(self.converged.sum())} of {self.status.numel()} converged"
            return f"Result(batch {tuple(self.status.shape)} of {size}, rank {self.left.shape[-1]}, {tally})"
        noise = " to ".join(dict.fromkeys(f"{level.item():.3g}" for level in (self.noise.min(), self.noise.max())))
        return (
            f"Result({size}, rank {int(self.rank)}, {Status(int(self.status)).name} after {int(self.iterations)} "
            f"iterations, residual {self.residual.item():.3g}, noise {noise})"
        )
