"""A scikit-learn transformer that fills missing values from a low-rank fit. It needs scikit-learn 1.6 or later."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, Literal

import numpy as np

from torchlr.api.matrices import complete
from torchlr.core.extras import require
from torchlr.labelled.categories import Categories, cells_of, has_categories, warn_of_names, with_cells
from torchlr.labelled.containers import library_of
from torchlr.labelled.triplets import with_columns

require("sklearn", "torchlr.sklearn")

from sklearn import get_config  # noqa: E402
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils import Tags, check_array, check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["LowRankImputer"]


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill missing values from a low-rank model of the training table.

    `fit` runs `torchlr.complete`. `transform` folds each row into that fit by itself, so nothing is learned from the
    rows that it fills. Observed values and the number of columns never change: a column with no value in the training
    data is filled with 0, or with the limit nearest to 0.

    Columns of categories, text or booleans are filled with their likeliest category. One that `fit` has not seen is
    kept, and says nothing of its row.

    Args:
        rank: an integer, which is lowered to the table's smaller side if it is larger, or "auto".
        min_value: the least value to fill in, for all columns or for each.
        max_value: the greatest value to fill in, for all columns or for each.
        missing_values: the value that marks a hole. NaN, None and `pandas.NA` always do.
        ridge: as in `torchlr.complete`.
        tol: as in `torchlr.complete`.
        max_iter: as in `torchlr.complete`.
        sample_posterior: draw each fill from its predictive distribution. Each `transform` draws afresh, so several
            give the tables of a multiple imputation.
        random_state: seeds the start of the fit, and the draws.

    Attributes:
        result_: the `torchlr.Result` for the training table.
        n_iter_: the iterations that it took.
        n_features_in_: the number of columns.
        feature_names_in_: their names, if the training table was a frame with text for names.

    Example:
        >>> from numpy import nan
        >>> from torchlr.sklearn import LowRankImputer
        >>> imputer = LowRankImputer(rank=1).fit([[1, 2], [2, 4], [3, 6]])
        >>> imputer.transform([[5, nan]]).round(2).tolist()
        [[5.0, 10.0]]
    """

    _categories: dict[int, Categories]

    def __init__(
        self,
        rank: int | Literal["auto"] = "auto",
        *,
        min_value: Any = -np.inf,
        max_value: Any = np.inf,
        missing_values: Any = np.nan,
        ridge: float | Literal["auto"] = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
        sample_posterior: bool = False,
        random_state: Any = 0,
    ) -> None:
        self.rank = rank
        self.min_value = min_value
        self.max_value = max_value
        self.missing_values = missing_values
        self.ridge = ridge
        self.tol = tol
        self.max_iter = max_iter
        self.sample_posterior = sample_posterior
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> LowRankImputer:
        """Learn the model from the table X, of shape (samples, features). `y` is ignored."""
        X = self._table(X, reset=True)[0]
        low, high = self._limit("min_value", -np.inf), self._limit("max_value", np.inf)
        if (low >= high).any():
            raise ValueError(f"min_value must be less than max_value, but is not for column {np.argmax(low >= high)}")
        low[list(self._categories)], high[list(self._categories)] = -np.inf, np.inf
        self._limits = low[self._sources], high[self._sources]
        self._empty = np.isnan(X).all(0)
        X = X if self._empty.all() else X[:, ~self._empty]
        if self.sample_posterior and self.ridge != "auto":
            raise ValueError('sample_posterior=True needs ridge="auto", as a fit with a fixed ridge has no posterior')
        seed: Any = self.random_state
        self._generator = check_random_state(seed)
        self.result_ = complete(
            X,
            min(self.rank, *X.shape) if isinstance(self.rank, int | np.integer) else self.rank,
            ridge=self.ridge,
            tol=self.tol,
            max_iter=self.max_iter,
            seed=seed if isinstance(seed, int) else self._generator.randint(2**31 - 1),
            progress=False,
        )
        self.n_iter_ = max(int(self.result_.iterations), 1)
        return self

    def transform(self, X: Any) -> Any:
        """A copy of X with its holes filled. With text among them, an array holds objects."""
        check_is_fitted(self)
        table, cells = self._table(X, reset=False)
        holes = np.isnan(table)
        guesses = np.zeros_like(table)
        wanted = np.ix_(holes[:, ~self._empty].any(1), ~self._empty)
        if len(rows := table[wanted]):
            # `fold_in` refuses a table with no values at all, whose rows should still get the prior's mean.
            rows = np.vstack([rows, self.result_.left[:1].numpy() @ self.result_.right.numpy()])
            fit = self.result_.fold_in(rows=rows)
            seed = self._generator.randint(2**31 - 1) if self.sample_posterior else None
            guesses[wanted] = (fit.fill(rows) if seed is None else fit.sample(rows, 1, seed=seed)[0])[:-1]
        table = np.where(holes, guesses.clip(*self._limits), table).astype(table.dtype)
        return self._decoded(X, table, cells) if cells else table

    def _table(self, X: Any, reset: bool) -> tuple[np.ndarray, dict[int, list[Any]]]:
        """X as numbers, with columns of 0 and 1 for its categories; and the cells of the columns that have those."""
        columns = _columns_of_objects(X, self.missing_values, () if reset else self._categories)
        if reset:
            self._categories = {j: Categories.of(cells) for j, cells in columns.items() if _is_categorical(X, j, cells)}
            warn_of_names([j for j, categories in self._categories.items() if not categories.levels])
        if columns:
            validate_data(self, X, reset=reset, skip_check_array=True)
            numbers = np.array(X, object)
            for j, cells in columns.items():
                numbers[:, j] = np.nan if j in self._categories else cells
            X = check_array(numbers, dtype=np.float64, ensure_all_finite="allow-nan")
        else:
            X = validate_data(self, X, reset=reset, dtype=(np.float64, np.float32), ensure_all_finite="allow-nan")
        if isinstance(self.missing_values, int | float | np.number):
            X = np.where(self.missing_values == X, np.nan, X)
        if not self._categories:
            return X, {}
        blocks = [
            self._categories[j].encoded(columns[j]) if j in self._categories else X[:, [j]] for j in range(X.shape[1])
        ]
        return np.concatenate(blocks, 1), {j: columns[j] for j in self._categories}

    @property
    def _sources(self) -> np.ndarray:
        """The column of X that each column of the fit came from."""
        widths = [self._categories[j].width if j in self._categories else 1 for j in range(self.n_features_in_)]
        return np.repeat(np.arange(self.n_features_in_), widths)

    def _decoded(self, X: Any, table: np.ndarray, cells: dict[int, list[Any]]) -> Any:
        """The filled table in the columns of X: a frame, with its dtypes, where `set_output` asks for X's kind."""
        blocks = [table[:, self._sources == j] for j in range(self.n_features_in_)]
        columns: list[Any] = [
            self._categories[j].filled(cells[j], block) if j in cells else block[:, 0] for j, block in enumerate(blocks)
        ]
        output = getattr(self, "_sklearn_output_config", {}).get("transform", get_config()["transform_output"])
        if output == library_of(X):
            given = [_column(X, j) for j in range(len(columns))]
            return with_columns(
                X,
                {
                    old.name: with_cells(old, new, None if j in cells else float)
                    for j, (old, new) in enumerate(zip(given, columns, strict=True))
                },
            )
        array = np.array(columns, object).T
        return array if any(isinstance(cell, str) for cell in array.flat) else array.astype(float)

    def _limit(self, name: str, default: float) -> np.ndarray:
        limit = np.asarray(default if getattr(self, name) is None else getattr(self, name), np.float64)
        if limit.shape not in ((), (self.n_features_in_,)) or np.isnan(limit).any():
            raise ValueError(f"{name} must be a number, or one for each of the {self.n_features_in_} columns")
        return np.broadcast_to(limit, self.n_features_in_).copy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _column(frame: Any, j: int) -> Any:
    return frame.to_series(j) if library_of(frame) == "polars" else frame.iloc[:, j]


def _columns_of_objects(X: Any, marker: Any, also: Collection[int]) -> dict[int, list[Any]]:
    """The cells, with None in the holes, of the columns that are not plainly numbers, and of the columns `also`."""
    if library_of(X) and hasattr(X, "columns"):
        columns = {j: _column(X, j) for j in range(X.shape[1])}
        cells = {j: cells_of(c) for j, c in columns.items() if j in also or c.dtype == object or has_categories(c)}
    else:
        array = np.array(X, object) if isinstance(X, list) else X
        if not isinstance(array, np.ndarray) or array.ndim != 2:
            array = np.atleast_2d(np.array(X, object)) if also else np.empty((0, 0))
        cells = {j: column.tolist() for j, column in enumerate(array.T) if j in also or array.dtype.kind in "OU"}

    def is_hole(cell: Any) -> bool:
        return (
            type(cell).__name__ in ("NAType", "NaTType") or cell != cell or (type(cell) is not bool and cell in markers)
        )

    markers = [marker] if isinstance(marker, str | int | float | np.number) else []
    return {j: [None if is_hole(cell) else cell for cell in column] for j, column in cells.items()}


def _is_categorical(X: Any, j: int, cells: list[Any]) -> bool:
    """Text that spells numbers is numbers, as it is elsewhere in scikit-learn."""
    given = [cell for cell in cells if cell is not None]
    if library_of(X) and str(_column(X, j).dtype).casefold().startswith(("categor", "enum")):
        return True
    try:
        np.array([cell for cell in given if isinstance(cell, str)], float)
    except ValueError:
        return True
    return {*map(type, given)} in ({bool}, {np.bool_})
