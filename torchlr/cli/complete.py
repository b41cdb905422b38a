"""`torchlr complete`: a table with holes, or triplets."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

import torchlr
from torchlr.cli.arguments import SAVED, check_outputs, limited, read_options
from torchlr.cli.fitting import Holdout, Task, fit_and_report, matrix_summary, some_of
from torchlr.cli.summary import outlier_list
from torchlr.files import Matrix, ReadOptions, read_matrix, write_matrix
from torchlr.files.data import check_cells, put_means
from torchlr.files.features import read_features
from torchlr.files.writers import check_writable
from torchlr.labelled.categories import Categories
from torchlr.labelled.labels import Axis

if TYPE_CHECKING:
    from torch import Tensor

    from torchlr.results.result import Result


def run(args: Namespace) -> None:
    check_outputs(args, args.file, args.mask, args.row_features, args.col_features)
    if args.init and args.holdout:
        raise ValueError("--init has seen the values that --holdout would hide, and so flatters it: pass only one")
    fit_and_report(Completion(read_matrix(args.file, read_options(args), args.mask), args), args)


class Completion(Task):
    def __init__(self, matrix: Matrix, args: Namespace) -> None:
        self.table, self.args = matrix, args
        # A structure and the columns' features describe the columns of numbers alone.
        coded = {} if args.structure or args.col_features else matrix.categorical
        self.categories = {k: Categories.of(cells) for k, cells in coded.items()}
        self.matrix = matrix = self._with_indicators() if coded else matrix
        # How one person saves files carries over to the features; what the data file holds does not.
        options = ReadOptions(encoding=args.encoding, decimal=args.decimal)
        self.features: dict[str, Any] = {
            name: read_features(getattr(args, name), matrix, side, options)
            for side, name in enumerate(("row_features", "col_features"))
            if getattr(args, name)
        }
        self.shape = height, width = matrix.values.shape
        self.rows, self.cols, self.values = matrix.entries()
        self.init = self._earlier_fit(args.init) if args.init else None
        for path in args.out:
            if path.suffix.lower() != SAVED:
                cure = "save the fit with -o FIT.tlr, and ask `torchlr predict` for the entries you need"
                check_cells(self.shape, f"-o {path}", cure)
                check_writable(path, (height, width * (3 if args.interval else 1) + len(matrix.extras)))

    def _with_indicators(self) -> Matrix:
        """The table, followed by the columns of 0 and 1 of its categories."""
        table, coded = self.table, self.categories.items()
        values = np.concatenate([table.values, *(levels.encoded(table.categorical[k]) for k, levels in coded)], 1)
        labels = [label for k, levels in coded for label in levels.labels(table.extras[k][1])]
        return replace(table, values=values, col_labels=None if table.col_labels is None else table.col_labels + labels)

    def _earlier_fit(self, path: str) -> Any:
        from torchlr.api.warm_start import matched_init
        from torchlr.labelled.matrices import MatrixInput

        axes = Axis("row", self.shape[0], self.matrix.row_labels), Axis("column", self.shape[1], self.matrix.col_labels)
        return matched_init(torchlr.load(path), MatrixInput(self.matrix.values, axes))

    def _entries(self, part: np.ndarray | slice = slice(None)) -> sparse.coo_array:
        return sparse.coo_array((self.values[part], (self.rows[part], self.cols[part])), shape=self.shape)

    def solve(self, part: np.ndarray | slice = slice(None), **options: Any) -> Result:
        offsets: Any = "auto" if self.args.offsets is None else self.args.offsets
        options |= {"row_grid": self.args.row_grid, "col_grid": self.args.col_grid}
        return torchlr.complete(
            self._entries(part),
            structure=self.args.structure,
            offsets=offsets,
            init=self.init,
            **self.features,
            **options,
        )

    def holdouts(self, fraction: float, rng: np.random.Generator) -> dict[str, Holdout]:
        # Repeats of an entry are hidden together, or one would give the other away.
        places, place = np.unique(self.rows.astype(np.int64) * self.shape[1] + self.cols, return_inverse=True)
        hidden = some_of(len(places), fraction, rng)[place]
        if self.categories:  # their errors have no units to share with the numbers
            hidden &= self.cols < self.table.values.shape[1]
        cols, values = self.cols[~hidden], self.values[~hidden]
        counts = np.bincount(cols, minlength=self.shape[1])
        sums = np.zeros(self.shape[1], np.result_type(values, np.float64))
        np.add.at(sums, cols, values)
        means = np.where(counts, sums / np.maximum(counts, 1), sums.sum() / max(len(values), 1))
        holdout = Holdout(
            solve=partial(self.solve, ~hidden),
            predict=lambda result: result.predict(self.rows[hidden], self.cols[hidden]).numpy(),
            truth=self.values[hidden],
            baseline="column means",
            guesses=means[self.cols[hidden]],
        )
        return {"holdout": holdout}

    def metadata(self) -> dict[str, Any]:
        return {"rows": self.matrix.row_labels, "columns": self.matrix.col_labels, "row_name": self.matrix.row_name}

    def summary(self, result: Result) -> dict[str, Any]:
        summary = matrix_summary(result, len(self.values))
        if result.outliers is None:
            return summary
        flagged = result.outliers.numpy()
        rows, cols = self.rows[flagged], self.cols[flagged]
        places = {"row": result.row_labels[rows].tolist(), "column": result.col_labels[cols].tolist()}
        return summary | {"outliers": outlier_list(places, self.values[flagged], result.predict(rows, cols).numpy())}

    def write(self, path: Path, result: Result) -> None:
        args = self.args
        kept = ~result.outliers.numpy() if args.replace_outliers and result.outliers is not None else slice(None)

        def table(predicted: Tensor) -> np.ndarray:
            values = limited(predicted.numpy(), args)
            if not args.denoise:
                put_means(values, self.rows[kept], self.cols[kept], self.values[kept])
            return values

        bounds = None
        if args.interval:
            rows, cols = np.indices(self.shape, sparse=True)
            low, high = result.interval(rows, cols, args.interval)
            bounds = table(low), table(high)
        width, extras = self.table.values.shape[1], list(self.table.extras)
        ends = np.cumsum([width, *(levels.width for levels in self.categories.values())])
        blocks = np.split((fitted := result.matrix()).numpy(), ends, 1)[1:]
        for (k, levels), block in zip(self.categories.items(), blocks, strict=False):
            cells = levels.filled(self.table.categorical[k], block)
            extras[k] = (*extras[k][:2], [cell or "" for cell in cells])
        if self.categories:
            bounds = bounds and (bounds[0][:, :width], bounds[1][:, :width])
        values = table(fitted)[:, :width] if self.categories else table(fitted)
        write_matrix(path, values, replace(self.table, extras=extras), bounds)

    def name_place(self, *index: int) -> str | None:
        sides = zip(index, (self.matrix.row_labels, self.matrix.col_labels), strict=False)
        return f"entry ({', '.join(labels[k] if labels else str(k) for k, labels in sides)})"

    def figure(self, result: Result) -> Any:
        return result.plot(self._entries())
