"""Run an experiment's trials, and keep them on disk so that an interrupted run can go on."""

import json
import math
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from torchlr.api.matrices import recover
from torchlr.bounds import crb
from torchlr.core.checks import as_count
from torchlr.core.status import RecoveryWarning
from torchlr.core.storage import atomic_write
from torchlr.experiments import problems
from torchlr.experiments.config import BOUND, MATRICES, Config, ConfigError, Point, load
from torchlr.experiments.report import Outcome, Report, write_report
from torchlr.results.metrics import nmse

_SAVE_EVERY = 2.0  # seconds
Trial = list[list[Outcome]]
"""By point, then by curve."""


def run(
    config: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    trials: int | None = None,
    restart: bool = False,
    progress: bool | None = None,
) -> Report:
    """Run the experiment in a TOML file, and write its tables and figure.

    Trials already saved in `out` are reused, so a run that was interrupted, or is given more trials, goes on where
    it stopped and ends with the same numbers.

    Args:
        config: the file's path; docs/paper.md lists its keys.
        out: the folder to write to; by default results/NAME for the file NAME.toml.
        trials: overrides the file's number of trials.
        restart: discard the saved trials.
        progress: show a bar; by default only at a terminal.

    Raises:
        ConfigError: the file has an unknown, missing or mistyped key, or `out` holds another experiment's trials.
    """
    settings = load(config)
    if trials is not None:
        settings = replace(settings, trials=as_count(trials, "trials"))
    folder = Path("results", Path(config).stem) if out is None else Path(out)
    folder.mkdir(parents=True, exist_ok=True)
    path, identity = folder / "trials.json", json.loads(json.dumps(settings.identity()))
    done = [] if restart else _saved(path, identity, settings)

    def save() -> None:
        with atomic_write(path, "w") as stream:
            json.dump({"settings": identity, "trials": done}, stream)

    size, hidden = len(settings.points), None if progress is None else not progress
    total, initial = settings.trials * size, min(len(done), settings.trials) * size
    saved, saved_at = len(done), time.monotonic()
    with tqdm(desc=Path(config).stem, unit=" problems", total=total, initial=initial, disable=hidden) as bar:
        try:
            while len(done) < settings.trials:
                done.append(_trial(settings, len(done), bar.update))
                if time.monotonic() - saved_at >= _SAVE_EVERY:
                    save()
                    saved, saved_at = len(done), time.monotonic()
        finally:
            if len(done) > saved:
                save()
    return write_report(settings, np.array(done[: settings.trials], dtype=float), folder)


def _saved(path: Path, identity: dict[str, Any], config: Config) -> list[Trial]:
    if not path.exists():
        return []
    cure = "write to another folder, or restart to discard them"
    try:
        saved = json.loads(path.read_text(encoding="utf-8"))
        changed = [key for key, value in identity.items() if saved["settings"][key] != value]
        shape = np.array(saved["trials"], dtype=float).shape
    except (ValueError, KeyError, TypeError):
        changed, shape = [], ()
    if changed:
        raise ConfigError(f"{path} holds trials with another {changed[0]!r}; {cure}")
    if shape[1:] != (len(config.points), len(config.curves), len(Outcome._fields)):
        raise ConfigError(f"the saved trials in {path} are damaged; {cure}")
    return saved["trials"]


def _trial(config: Config, number: int, tick: Callable[[], object]) -> Trial:
    """Every curve at every point. They share their random draws, so differences are far steadier than the curves."""
    seed = int(np.random.SeedSequence([config.seed, number]).generate_state(1, np.uint64)[0])
    trial, drawn = [], None
    for point in config.points:
        if drawn != (drawn := replace(point, smnr_db=0)):  # else only the noise level differs
            X, A = _draw(point, seed)
            signal, bounds = float(X.norm()) ** 2, dict[str | None, float]()
        y, variance = problems.measure(A, X, point.smnr_db, seed=seed)
        outcomes = []
        for curve in config.curves:
            if curve.method == BOUND:
                if curve.structure not in bounds:
                    bound = crb(A, X, point.rank, structure=curve.structure, progress=False)
                    bounds[curve.structure] = float(bound.value)
                outcomes.append(Outcome(signal, variance * bounds[curve.structure], math.nan, math.nan))
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RecoveryWarning)  # the table counts the unconverged
                fit = recover(
                    A,
                    y.to(getattr(torch, point.dtype)),
                    point.rank,
                    shape=point.shape,
                    structure=curve.structure,
                    ridge=curve.ridge,  # type: ignore[arg-type]
                    method=curve.solver(),
                    tol=curve.tol,
                    max_iter=curve.max_iter,
                    progress=False,
                )
            outcomes.append(Outcome(signal, signal * float(nmse(X, fit)), int(fit.iterations), int(fit.converged)))
        trial.append(outcomes)
        tick()
    return trial


def _draw(point: Point, seed: int) -> tuple[torch.Tensor, Any]:
    dtype = getattr(torch, point.dtype)
    # X stays in double precision, where its weakest singular values are still above the rounding.
    X = MATRICES[point.matrix](point.shape, point.rank, seed=seed, dtype=torch.promote_types(dtype, torch.float64))
    if point.operator == "entries":
        return X, problems.random_entries(point.shape, point.m, seed=seed)
    return X, problems.gaussian_operator(point.shape, point.m, seed=seed, dtype=dtype)
