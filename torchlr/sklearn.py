"""A scikit-learn transformer that fills missing values from a low-rank fit. It needs scikit-learn 1.6 or later."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from torchlr.api.matrices import complete
from torchlr.core.extras import require

require("sklearn", "torchlr.sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils import Tags, check_random_state  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["LowRankImputer"]


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill missing values from a low-rank model of the training table.

    `fit` runs `torchlr.complete`. `transform` folds each row into that fit by itself, so nothing is learned from the
    rows that it fills. Observed values and the number of columns never change: a column with no value in the training
    data is filled with 0, or with the limit nearest to 0.

    Args:
        rank: an integer, which is lowered to the table's smaller side if it is larger, or "auto".
        min_value: the least value to fill in, for all columns or for each.
        max_value: the greatest value to fill in, for all columns or for each.
        missing_values: the value that marks a hole. NaN, None and `pandas.NA` always do.
        ridge: as in `torchlr.complete`.
        tol: as in `torchlr.complete`.
        max_iter: as in `torchlr.complete`.
        random_state: seeds the start of the fit.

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
        random_state: Any = 0,
    ) -> None:
        self.rank = rank
        self.min_value = min_value
        self.max_value = max_value
        self.missing_values = missing_values
        self.ridge = ridge
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> LowRankImputer:
        """Learn the model from the table X, of shape (samples, features). `y` is ignored."""
        X = self._table(X, reset=True)
        self._limits = low, high = self._limit("min_value", -np.inf), self._limit("max_value", np.inf)
        if (low >= high).any():
            raise ValueError(f"min_value must be less than max_value, but is not for column {np.argmax(low >= high)}")
        self._empty = np.isnan(X).all(0)
        X = X if self._empty.all() else X[:, ~self._empty]
        seed: Any = self.random_state
        self.result_ = complete(
            X,
            min(self.rank, *X.shape) if isinstance(self.rank, int | np.integer) else self.rank,
            ridge=self.ridge,
            tol=self.tol,
            max_iter=self.max_iter,
            seed=seed if isinstance(seed, int) else check_random_state(seed).randint(2**31 - 1),
            progress=False,
        )
        self.n_iter_ = max(int(self.result_.iterations), 1)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """A copy of X with its holes filled."""
        check_is_fitted(self)
        X = self._table(X, reset=False)
        holes = np.isnan(X)
        guesses = np.zeros_like(X)
        wanted = np.ix_(holes[:, ~self._empty].any(1), ~self._empty)
        if len(rows := X[wanted]):
            # `fold_in` refuses a table with no values at all, whose rows should still get the prior's mean.
            rows = np.vstack([rows, self.result_.left[:1].numpy() @ self.result_.right.numpy()])
            guesses[wanted] = self.result_.fold_in(rows=rows).matrix().numpy()[:-1]
        return np.where(holes, guesses.clip(*self._limits), X).astype(X.dtype)

    def _table(self, X: Any, reset: bool) -> np.ndarray:
        X = validate_data(self, X, reset=reset, dtype=(np.float64, np.float32), ensure_all_finite="allow-nan")
        marked = isinstance(self.missing_values, int | float | np.number)
        return np.where(self.missing_values == X, np.nan, X) if marked else X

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
