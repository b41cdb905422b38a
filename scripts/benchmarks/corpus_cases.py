"""The problems of the corpus. Each part yields cases, and uses only public calls that every release has."""

import runpy
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import accuracy
import batches
import harness
import numpy as np
import outliers
import real_data
import scipy.io
import torch

import torchlr


class Case(NamedTuple):
    """`fit()` is timed, and `error` takes what it returns to one figure, of which less is better."""

    name: str
    fit: Callable
    error: Callable


def relative(X):
    return lambda fit: float(np.linalg.norm(fit.matrix().numpy() - np.asarray(X)) / np.linalg.norm(X))


def missed(X, level=1e-6):
    """For a batch of exact problems: how many fits are further than `level` from X."""
    return lambda fit: int(
        (np.linalg.norm(fit.matrix().numpy() - X, axis=(-2, -1)) > level * np.linalg.norm(X, axis=(-2, -1))).sum()
    )


def held_out(name, split, *arguments, **options):
    fit = partial(torchlr.complete, split.M, *arguments, **options)
    return Case(name, fit, lambda fit: split.rmse(fit.predict(split.rows, split.cols)))


def a_fifth_hidden(X, by_column=False):
    hide = (np.random.default_rng(0).random(X.shape) < 0.2) & ~np.isnan(X)
    return real_data.hidden(X, hide, np.nanstd(X, 0) if by_column else None)


def ratings(folder):
    for name in ("douban", "flixster"):
        for rank in ("auto", 10, 64):
            yield held_out(f"{name}, rank {rank}", real_data.ratings(folder, name), rank)


def tables(folder):
    for name, seed in [*product(("wine", "breast_cancer", "iris", "diabetes"), range(3)), ("digits", 0), ("digits", 1)]:
        yield held_out(f"{name}, draw {seed}", real_data.table(name, seed))
    for name in ("senate109", "ability", "scrna", "poliblog"):
        yield held_out(name, a_fifth_hidden(np.load(folder / f"{name}.npz")["X"].astype(float)))
    for name in ("german", "adult"):
        yield held_out(f"{name}, one-hot", real_data.one_hot(folder, name))


def panels(folder):
    split, features = real_data.metro(folder)
    yield held_out("hangzhou", split)
    yield held_out("hangzhou, features", split, col_features=features)
    for name in ("nyc_pickups", "pm10_germany"):
        split = a_fifth_hidden(np.load(folder / f"{name}.npz")["X"].astype(float))
        yield held_out(name, split)
        yield held_out(f"{name}, rank 5", split, 5)
    for name, part in (("jasper", np.s_[::2, ::2, ::2]), ("carphone", np.s_[::2, ::2, :60])):
        cube = np.load(folder / f"{name}.npz")["x"][part].astype(np.float32)
        X = cube.reshape(-1, cube.shape[-1])
        yield held_out(f"{name}, 30% seen", real_data.hidden(X, np.random.default_rng(0).random(X.shape) < 0.7))


def tracks(folder):
    for name, rank, seeds in (("dino_trimmed", 4, 4), ("giraffe", 6, 2)):
        data = scipy.io.loadmat(folder / f"{name}.mat")
        M, seen = data["M"], data["W"] > 0
        for seed in range(seeds):
            yield Case(
                f"{name}, seed {seed}",
                partial(torchlr.complete, M, rank, mask=seen, ridge=0, seed=seed),
                lambda fit, M=M, seen=seen: float(np.sqrt(np.mean((fit.matrix().numpy() - M)[seen] ** 2))),
            )


def instruments(folder):
    """Real images under simulated instruments, from the `problems.py` that comes with the data."""
    for name, make in list(runpy.run_path(folder.parent / "prototypes" / "problems.py")["PROBLEMS"].items())[:8]:
        problem = make()
        A = torchlr.LinearOperator(problem.forward, problem.adjoint, problem.shape)
        calls = {"defaults": {}, "rank 4": {"rank": 4}, "rank 4, learned": {"rank": 4, "ridge": "auto"}}
        calls["rank 4, learned, als"] = {**calls["rank 4, learned"], "method": "als"}
        for label, options in calls.items():
            yield Case(f"{name}, {label}", partial(torchlr.recover, A, problem.y, **options), relative(problem.X))


def grids(_):
    """Gaussian factors over shapes, ranks, noise levels, spectra and numbers of samples."""
    sizes = (60, 50, 1), (100, 100, 3), (60, 400, 5), (400, 30, 3), (300, 300, 10)
    for (n1, n2, rank), noise, ratio in product(sizes, (0, 0.05, 0.5), (2.5, 5)):
        rng = np.random.default_rng(n1 + n2)
        X = rng.standard_normal((n1, rank)) * np.geomspace(1, 0.2, rank) @ rng.standard_normal((rank, n2))
        M = accuracy.sampled(rng, X + noise * rng.standard_normal(X.shape), int(ratio * rank * (n1 + n2 - rank)))
        for given in ("auto", rank):
            name = f"{n1} x {n2}, rank {rank}, noise {noise}, ratio {ratio}, asked {given}"
            yield Case(name, partial(torchlr.complete, M, given), relative(X))


def minima(_):
    """Batches of small completions. The figure counts the fits with over twice the error of one from the truth."""
    for ridge, (side, rank), dtype in product(
        ("auto", 0.1, 0.0), ((12, 1), (32, 1), (64, 1), (12, 2), (32, 2), (32, 4)), (torch.float32, torch.complex64)
    ):
        left, right, draw = batches.drawn(6400 // max(side, 32), side, rank, dtype, "cpu", seed=1000 * side + rank)
        X, share = left @ right, 2.4 * rank * (2 * side - rank) / side**2
        data, mask = X + 0.1 * draw(*X.shape), torch.special.ndtr(draw(*X.shape, dtype=torch.float32)) < share
        solve = partial(torchlr.complete, data, rank, mask=mask, ridge=ridge)

        def misses(fit, X=X, truth=(left, right), solve=solve):
            limit = 2 * (solve(init=truth, method="als", max_iter=30).matrix() - X).norm(dim=(1, 2))
            flagged = fit.status & torchlr.Status.UNDERDETERMINED != 0
            return int((~((fit.matrix() - X).norm(dim=(1, 2)) <= limit) & ~flagged).sum())

        yield Case(f"ridge {ridge}, side {side}, rank {rank}, {dtype}", solve, misses)


def scarce(_):
    """Exact data, barely enough. The figure counts the misses in a batch."""

    def matrices(rng, count, n1, n2, rank, condition):
        U, V = (np.linalg.qr(rng.standard_normal((count, n, rank)))[0] for n in (n1, n2))
        return U * np.geomspace(condition, 1, rank) @ V.transpose(0, 2, 1)

    def sampled(rng, X, count, least):
        while True:
            M = accuracy.sampled(rng, X, count)
            if min(np.isfinite(M).sum(axis).min() for axis in (0, 1)) >= least:
                return M

    for ridge, (n, rank, ratio, condition) in product(
        ("auto", 0), ((200, 5, 1.35, 10), (200, 5, 1.5, 1e5), (40, 3, 1.6, 10), (10, 2, 2, 1e4))
    ):
        rng = np.random.default_rng(n)
        X = matrices(rng, 6 if n > 100 else 30, n, n, rank, condition)
        M = np.stack([sampled(rng, one, int(ratio * rank * (2 * n - rank)), rank) for one in X])
        name = f"entries, {n} x {n}, ratio {ratio}, condition {condition:g}, ridge {ridge}"
        yield Case(name, partial(torchlr.complete, M, rank, ridge=ridge), missed(X))
    for ridge, (ratio, condition) in product(("auto", 0), ((1.15, 3), (1.3, 1e3), (1.8, 1e5))):
        rng = np.random.default_rng(1)
        X, A = matrices(rng, 12, 24, 18, 3, condition), rng.standard_normal((int(ratio * 117), 24 * 18))
        fit = partial(torchlr.recover, A, X.reshape(12, -1) @ A.T, 3, shape=(24, 18), ridge=ridge)
        yield Case(f"Gaussian A, ratio {ratio}, condition {condition:g}, ridge {ridge}", fit, missed(X))
    for rank, count in ((1, 72), (1, 100), (3, 150)):
        rng = np.random.default_rng(2)
        root, a = rng.standard_normal((20, 30, rank)) * np.geomspace(1, 0.1, rank), rng.standard_normal((count, 30))
        fit = partial(torchlr.recover, torchlr.RankOne(a), np.square(a @ root).sum(-1), rank, structure="psd")
        yield Case(f"p.s.d., rank {rank}, {count} intensities", fit, missed(root @ root.transpose(0, 2, 1)))


def robust(_):
    for share, low, rank in ((0, 0, 5), (0.1, -30, 5), (0.25, 0, 5), (0.25, 0, "auto")):
        rng = np.random.default_rng(0)
        X, clean = outliers.table(rng)
        M = outliers.spoiled(rng, clean, share, low, 30)[0]
        name = f"{share:.0%} outliers from {low}, rank {rank}"
        yield Case(name, partial(torchlr.complete, M, rank, loss="robust"), relative(X))
    yield held_out("wine, robust", real_data.table("wine", 0), loss="robust")


def series(folder):
    for name, x in np.load(folder / "series.npz").items():
        hide = (np.random.default_rng(0).random(len(x)) < 0.2) & ~np.isnan(x)
        hide[[0, -1]] = False
        seen = np.where(hide, np.nan, x)

        def filled(seen=seen):
            fit = torchlr.recover_signal(seen)
            fit.fill(seen)
            return fit

        yield Case(name, filled, lambda fit, s=seen, x=x, h=hide: float(np.sqrt(np.mean((fit.fill(s) - x)[h] ** 2))))


def sizes(_):
    """Training steps, and problems that the compiled kernels solve."""
    for (problems, side, rank), ridge in product(batches.COMPLETIONS, ("auto", 0.1)):
        left, right, draw = batches.drawn(problems, side, rank, torch.float32, "cpu")
        data, mask = left @ right + 0.1 * draw(problems, side, side), draw(problems, side, side) > 0
        fit = partial(torchlr.complete, data, rank, mask=mask, ridge=ridge)
        yield Case(f"batch of {problems}, side {side}, ridge {ridge}", fit, relative(left @ right))
    for ratio, options in ((3, {"rank": 10}), (3, {}), (2, {"rank": 10}), (2, {"rank": 10, "ridge": 0})):
        data = harness.completion(30_000, ratio * 600_000, 10, noise=0.1)
        yield Case(
            f"30,000 rows, ratio {ratio}, {options}", partial(torchlr.complete, data.sparse, **options), data.score
        )
    data = harness.ratings((20_000, 4_000), 2_000_000)
    for options in ({}, {"rank": 10, "offsets": True}, {"rank": 64}):
        fit = partial(torchlr.complete, data.sparse, **options)
        yield Case(f"rating-like, {options}", fit, lambda fit: data.rmse(fit.predict(data.test_rows, data.test_cols)))
    for share in (0.047, 0.053):
        rng = np.random.default_rng(0)
        X = 3 + rng.standard_normal(800) + rng.standard_normal((5000, 6)) @ rng.standard_normal((6, 800))
        M = np.where(rng.random(X.shape) < share, X + 0.5 * rng.standard_normal(X.shape), np.nan)
        yield Case(f"5000 x 800, {share:.1%} seen", partial(torchlr.complete, M), relative(X))


REAL = ratings, tables, panels, tracks, series, instruments
SYNTHETIC = grids, minima, scarce, robust, sizes
PARTS = {part.__name__: part for part in (*REAL, *SYNTHETIC)}
