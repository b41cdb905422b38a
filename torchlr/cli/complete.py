"""`torchlr complete`: a table with holes, or triplets."""

from __future__ import annotations

from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

import torchlr
from torchlr.cli.arguments import SAVED, check_outputs, read_options
from torchlr.cli.fitting import fit_and_report, matrix_summary, some_of
from torchlr.files import Matrix, read_matrix, write_matrix
from torchlr.files.data import check_cells, put_means
from torchlr.files.writers import check_writable

if TYPE_CHECKING:
    from torchlr.results.result import Result

_DRAWN_SIDE = 500


def run(args: Namespace) -> None:
    check_outputs(args, args.file, args.mask)
    matrix = read_matrix(args.file, read_options(args), args.mask)
    for path in args.out:
        if path.suffix.lower() != SAVED:
            cure = "save the fit with -o FIT.tlr, and ask `torchlr predict` for the entries you need"
            check_cells(matrix.values.shape, f"-o {path}", cure)
            check_writable(path, (matrix.values.shape[0], matrix.values.shape[1] + len(matrix.extras)))
    fit_and_report(Completion(matrix, args), args)


class Completion:
    baseline = "column means"

    def __init__(self, matrix: Matrix, args: Namespace) -> None:
        self.matrix, self.args = matrix, args
        self.shape = matrix.values.shape
        self.rows, self.cols, self.values = matrix.entries()

    def solve(self, keep: np.ndarray | None, **options: Any) -> Result:
        part = slice(None) if keep is None else keep
        entries = sparse.coo_array((self.values[part], (self.rows[part], self.cols[part])), shape=self.shape)
        return torchlr.complete(entries, structure=self.args.structure, **options)

    def hide(self, fraction: float, rng: np.random.Generator) -> np.ndarray:
        # Repeats of an entry are hidden together, or one would give the other away.
        places, place = np.unique(self.rows.astype(np.int64) * self.shape[1] + self.cols, return_inverse=True)
        return some_of(len(places), fraction, rng)[place]

    def guesses(self, result: Result, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cols, values = self.cols[~hidden], self.values[~hidden]
        counts = np.bincount(cols, minlength=self.shape[1])
        sums = np.zeros(self.shape[1], np.result_type(values, np.float64))
        np.add.at(sums, cols, values)
        means = np.where(counts, sums / np.maximum(counts, 1), values.mean())
        return result.predict(self.rows[hidden], self.cols[hidden]).numpy(), means[self.cols[hidden]]

    def metadata(self) -> dict[str, Any]:
        return {"rows": self.matrix.row_labels, "columns": self.matrix.col_labels, "row_name": self.matrix.row_name}

    def summary(self, result: Result) -> dict[str, Any]:
        return matrix_summary(result, len(self.values))

    def write(self, path: Path, result: Result) -> None:
        filled = result.matrix().numpy()
        if not self.args.denoise:
            put_means(filled, self.rows, self.cols, self.values)
        write_matrix(path, filled, self.matrix)

    def plot(self, path: Path, result: Result) -> None:
        from torchlr import plots

        height, width = (min(side, _DRAWN_SIDE) for side in self.shape)
        shown = (self.rows < height) & (self.cols < width)
        observed = np.full((height, width), np.nan, self.values.dtype)
        put_means(observed, self.rows[shown], self.cols[shown], self.values[shown])
        fit = (result.left[:height] @ result.right[:, :width]).numpy()
        corner = "" if fit.shape == self.shape else f" (first {height} x {width})"
        images = {f"Observed{corner}": observed, f"Fit of rank {int(result.rank)}": fit}
        plots.save(plots.matrix_figure(images, result.history.numpy()), path)
