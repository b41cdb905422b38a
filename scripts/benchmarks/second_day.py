"""A warm start after more ratings, multiple imputation, and tables with categories (docs/benchmarks/matrices.md)."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import torchlr

TABLES, DRAWS, MISSING = 400, 10, 0.3


def ratings(folder):
    """Each set's name, training frame and test frame."""
    for name in ("douban", "flixster"):
        data = np.load(folder / f"{name}.npz")
        frames = (
            pd.DataFrame({"user": data[f"{part}rows"], "item": data[f"{part}cols"], "rating": data[f"{part}values"]})
            for part in ("", "test_")
        )
        yield name, *frames
    rng = np.random.default_rng(0)
    user, item = rng.integers(0, 20_000, 10**6), (5000 * rng.random(10**6) ** 2).astype(int)
    tastes, traits = rng.normal(size=(20_000, 12)), rng.normal(size=(5000, 12)) / np.arange(2, 14)
    rating = 3 + (tastes[user] * traits[item]).sum(1) + 0.6 * rng.normal(size=10**6)
    frame = pd.DataFrame({"user": user, "item": item, "rating": rating})
    yield "synthetic", frame[50_000:], frame[:50_000]


def timed(*arguments, **options):
    runs = []
    for _ in range(3):
        start = time.process_time()
        fit = torchlr.complete(*arguments, **options)
        runs.append(time.process_time() - start)
    return fit, min(runs)


def warm_starts(folder):
    print("| Ratings | Cold RMSE | Warm RMSE | Cold, s | Warm, s |\n|---|---|---|---|---|")
    for name, today, test in ratings(folder):
        rng = np.random.default_rng(0)
        new = (today["user"] % 100 == 7) | (today["item"] % 100 == 7) | (rng.random(len(today)) < 0.03)
        cold, cold_time = timed(today)
        warm, warm_time = timed(today, init=torchlr.complete(today[~new]))
        asked = {"row_labels": test["user"], "col_labels": test["item"], "unknown": "prior"}
        errors = (np.sqrt(np.mean((fit.predict(**asked).numpy() - test["rating"]) ** 2)) for fit in (cold, warm))
        print("| {} | {:.4f} | {:.4f} | {:.2f} | {:.2f} |".format(name, *errors, cold_time, warm_time), flush=True)


def rubin_interval(tables):
    """The pooled slope of column 0 on column 1, and the half-width of its 95% interval."""
    fits = [stats.linregress(table[:, 1], table[:, 0]) for table in tables]
    within = np.mean([fit.stderr**2 for fit in fits])
    between = (1 + 1 / len(fits)) * np.var([fit.slope for fit in fits], ddof=1)
    freedom = (len(fits) - 1) * (1 + within / between) ** 2
    return np.mean([fit.slope for fit in fits]), stats.t.ppf(0.975, freedom) * np.sqrt(within + between)


def imputations():
    loadings = np.random.default_rng(0).normal(size=(10, 3))
    covariances = {
        "300 x 10, three factors": loadings @ loadings.T + 0.5 * np.eye(10),
        "300 x 6, correlations 0.6^lag": 0.6 ** abs(np.subtract.outer(np.arange(6), np.arange(6))),
        "300 x 3, correlations 0.5": 0.5 + 0.5 * np.eye(3),
    }
    print("| Tables | Coverage, % | Error of the mean covariance, % |\n|---|---|---|")
    for name, covariance in covariances.items():
        rng, covered, total = np.random.default_rng(1), 0, 0
        for seed in range(TABLES):
            X = rng.multivariate_normal(np.arange(len(covariance)), covariance, 300)
            M = np.where(rng.random(X.shape) < MISSING, np.nan, X)
            tables = torchlr.complete(M).sample(M, DRAWS, seed=seed)
            slope, half = rubin_interval(tables)
            covered += abs(slope - covariance[0, 1] / covariance[1, 1]) <= half
            total += np.mean([np.cov(table.T) for table in tables], 0) / TABLES
        error = np.linalg.norm(total - covariance) / np.linalg.norm(covariance)
        print(f"| {name} | {100 * covered / TABLES:.1f} | {100 * error:.1f} |", flush=True)


def mixed_tables(folder):
    print("| Table | RMSE | Wrong categories | Mean and mode | Seconds |\n|---|---|---|---|---|")
    for name in ("german", "adult"):
        data = np.load(folder / f"{name}.npz")
        X, categorical = data["X"].astype(float), data["cat"]
        hidden = (np.random.default_rng(0).random(X.shape) < 0.2) & ~np.isnan(X)
        M = pd.DataFrame(np.where(hidden, np.nan, X)).astype(dict.fromkeys(np.flatnonzero(categorical), "category"))
        fit, seconds = timed(M)
        simple = np.where(categorical, M.astype(float).mode().iloc[0], M.astype(float).mean())
        scores = []
        for filled in (fit.fill(M).to_numpy(float), simple):
            errors = (filled - X) / np.nanstd(X, 0)
            scores += [np.sqrt(np.mean(errors[hidden & ~categorical] ** 2)), np.mean(errors[hidden & categorical] != 0)]
        print("| {} | {:.3f} | {:.3f} | {:.3f}, {:.3f} | {:.1f} |".format(name, *scores, seconds), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("warm", "draws", "categories"))
    parser.add_argument("--data", type=Path, help="the folder with douban.npz, flixster.npz, german.npz and adult.npz")
    args = parser.parse_args()
    warnings.simplefilter("ignore", torchlr.RecoveryWarning)
    if args.part == "draws":
        return imputations()
    (warm_starts if args.part == "warm" else mixed_tables)(args.data)


if __name__ == "__main__":
    main()
