"""`torchlr recover`: a sensing matrix and its measurements."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

import torchlr
from torchlr.cli.arguments import check_outputs, noise_model, read_options, vec_order
from torchlr.cli.fitting import Holdout, Task, fit_and_report, matrix_summary, some_of
from torchlr.cli.summary import outlier_list
from torchlr.files import Matrix, read_array, write_matrix
from torchlr.files.readers import dense

if TYPE_CHECKING:
    from torchlr.results.result import Result


def run(args: Namespace) -> None:
    check_outputs(args, args.A, args.y, args.variance, args.covariance)
    fit_and_report(Recovery(args), args)


class Recovery(Task):
    def __init__(self, args: Namespace) -> None:
        self.args = args
        A = read_array(args.A, replace(read_options(args), missing=()), ("A",))
        y = dense(read_array(args.y, read_options(args), ("y", "Problem.b")), args.y)
        n1, n2 = args.shape
        if A.ndim != 2 or A.shape[1] != n1 * n2:
            raise ValueError(f"{args.A} has shape {A.shape}, but --shape {n1} {n2} needs {n1 * n2} columns")
        if y.size != A.shape[0] or y.size != max(y.shape, default=1):
            raise ValueError(f"{args.y} has shape {y.shape}, but must hold one value for each of A's {A.shape[0]} rows")
        self.A = sparse.csr_array(A) if sparse.issparse(A) else A
        self.values, self.noise, self.order = y.ravel(), noise_model(args), vec_order(args)
        for name, part in self.noise.items():
            wanted = (y.size,) * (2 if name == "covariance" else 1)
            if getattr(part, "shape", ()) not in ((), wanted):
                raise ValueError(f"--{name} has shape {part.shape}, but {y.size} measurements need {wanted}")
            if np.iscomplexobj(part) and not (np.iscomplexobj(y) or np.iscomplexobj(A)):
                raise ValueError(f"--{name} is complex, but the measurements are real")

    def solve(self, keep: np.ndarray | None = None, **options: Any) -> Result:
        # A missing measurement is a row of A that was never taken.
        seen = ~np.isnan(self.values) if keep is None else keep & ~np.isnan(self.values)
        A, y, noise = self.A, self.values, self.noise
        if not seen.all():
            A, y = A[seen], y[seen]
            noise = {name: _restrict(part, seen) for name, part in noise.items()}
        args = self.args
        return torchlr.recover(
            A, y, shape=tuple(args.shape), order=self.order, structure=args.structure, real=args.real,
            row_grid=args.row_grid, col_grid=args.col_grid, **noise, **options,
        )  # fmt: skip

    def holdouts(self, fraction: float, rng: np.random.Generator) -> dict[str, Holdout]:
        hidden = some_of(len(self.values), fraction, rng) & ~np.isnan(self.values)
        holdout = Holdout(
            solve=partial(self.solve, ~hidden),
            predict=lambda result: self._measured(result, hidden),
            truth=self.values[hidden],
            baseline="zero",
            guesses=np.zeros(hidden.sum()),
        )
        return {"holdout": holdout}

    def _measured(self, result: Result, which: np.ndarray) -> np.ndarray:
        return self.A[which] @ result.matrix().numpy().ravel(self.order)

    def metadata(self) -> dict[str, Any]:
        return {"order": self.order, "weighted": bool(self.noise)}

    def summary(self, result: Result) -> dict[str, Any]:
        seen = np.flatnonzero(~np.isnan(self.values))
        summary = matrix_summary(result, len(seen))
        if result.outliers is None:
            return summary
        flagged = seen[result.outliers.numpy()]
        outliers = outlier_list({"index": flagged.tolist()}, self.values[flagged], self._measured(result, flagged))
        return summary | {"outliers": outliers}

    def write(self, path: Path, result: Result) -> None:
        X = result.matrix().numpy()
        write_matrix(path, X, Matrix(X))

    def figure(self, result: Result) -> Any:
        return result.plot()


def _restrict(noise: Any, seen: np.ndarray) -> Any:
    """A variance or a covariance, for some of the measurements."""
    axes = getattr(noise, "ndim", 0)
    if axes < 2:
        return noise[seen] if axes else noise
    return (sparse.csr_array(noise) if sparse.issparse(noise) else noise)[seen][:, seen]
