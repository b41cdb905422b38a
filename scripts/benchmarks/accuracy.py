"""How few samples a matrix needs, banded patterns, and ALS beside the paper's dense algorithm."""

import time
import warnings
from pathlib import Path

import harness
import numpy as np
import scipy.io
import torch

import torchlr
from torchlr import experiments
from torchlr.experiments.report import decibels


def relative_error(fit, X):
    return np.linalg.norm(fit.matrix().numpy(force=True) - X) / np.linalg.norm(X)


def sampled(rng, X, count, least=0):
    """X with NaN outside `count` random entries, of which every row and column holds at least `least`.

    The rows' counts and the columns' are each redrawn until they qualify, and are then paired at random.
    """

    def index(n):
        while (counts := rng.multinomial(count, np.full(n, 1 / n))).min() < least:
            pass
        return np.repeat(np.arange(n), counts)

    if least:
        rows, cols = index(X.shape[0]), rng.permutation(index(X.shape[1]))
        while len(first := np.unique(rows * X.shape[1] + cols, return_index=True)[1]) < count:
            for repeat in np.setdiff1d(np.arange(count), first):
                pair = [repeat, rng.integers(count)]
                cols[pair] = cols[pair[::-1]]
    else:
        rows, cols = np.divmod(rng.choice(X.size, count, replace=False), X.shape[1])
    M = np.full_like(X, np.nan)
    M[rows, cols] = X[rows, cols]
    return M


def scarce_fits(ratio, condition, draws, **options):
    """The errors, and which fits are flagged: 1000 x 1000, rank 5, noiseless, with log-spaced singular values."""
    errors, flagged = [], []
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        U, V = (np.linalg.qr(rng.standard_normal((1000, 5)))[0] for _ in range(2))
        X = (U * np.geomspace(condition, 1, 5)) @ V.T
        fit = torchlr.complete(sampled(rng, X, int(ratio * 5 * 1995), 5), 5, **options)
        errors.append(relative_error(fit, X))
        flagged.append(bool(fit.status))
    return np.array(errors), np.array(flagged)


def scarce(args):
    for ratio, condition in ((1.35, 10), (1.25, 10), (1.5, 1e5)):
        start = time.process_time()
        errors, flagged = scarce_fits(ratio, condition, 20)
        missed = errors > 1e-6
        print(
            f"{ratio} samples a degree of freedom, condition {condition:g}: {(~missed).sum()} of 20 within 1e-6, "
            f"median error {np.median(errors):.0e}, worst {errors.max():.0e}; flagged: {flagged[missed].sum()} of the "
            f"misses and {flagged[~missed].sum()} of the others; {(time.process_time() - start) / 20:.1f} CPU s a draw"
        )


def curves(args):
    ratios = (1.35, 1.5, 2, 3)
    print(f"Draws of {args.draws} within 1e-6\n| Method | Condition | " + " | ".join(map(str, ratios)) + " |")
    for condition in (10, 1e5):
        for method, ridge in (("auto", "auto"), ("gauss_newton", "auto"), ("als", "auto"), ("als", 0), ("adls", 0)):
            if args.methods and method not in args.methods:
                continue
            options = {"method": method, "ridge": ridge, "max_iter": 300}
            wins = [(scarce_fits(ratio, condition, args.draws, **options)[0] <= 1e-6).sum() for ratio in ratios]
            print(f"| {method}, ridge {ridge} | {condition:g} | " + " | ".join(map(str, wins)) + " |")


def rank(args):
    for n1, n2, true in ((60, 50, 1), (100, 100, 3), (60, 400, 5), (500, 300, 2), (300, 300, 10), (250, 200, 18)):
        found, squares = 0, np.zeros(2)
        for seed in range(2 * args.draws):
            rng = np.random.default_rng(seed)
            X = rng.standard_normal((n1, true)) @ rng.standard_normal((true, n2))
            noise = 0.1 * np.sqrt(np.mean(X**2)) * rng.standard_normal(X.shape)
            M = sampled(rng, X + noise, 4 * true * (n1 + n2 - true))
            found += int(torchlr.complete(M, "auto").rank) == true
            squares += [relative_error(torchlr.complete(M, k * true), X) ** 2 for k in (1, 2)]
        cost = 10 * np.log10(squares[1] / squares[0])
        print(f"{n1} x {n2}, rank {true}: found in {found} of {2 * args.draws}; twice the rank costs {cost:.2f} dB")


def tracks(args):
    for name, true, best in (("dino_trimmed", 4, 1.084673), ("giraffe", 6, 0.322795)):
        data, start = scipy.io.loadmat(args.data / f"{name}.mat"), time.process_time()
        M, seen = data["M"], data["W"] > 0
        fits = (torchlr.complete(M, true, mask=seen, ridge=0, seed=seed) for seed in range(args.draws))
        rms = np.array([np.sqrt(np.mean((fit.matrix().numpy() - M)[seen] ** 2)) for fit in fits])
        print(
            f"{name}: {(rms <= 1.001 * best).sum()} of {args.draws} within 0.1% of {best}, worst {rms.max():.6f}, "
            f"{(time.process_time() - start) / args.draws:.1f} CPU s a seed"
        )


def banded(args):
    """100 x 8000, rank 4, 1% noise; each column is seen in one run of 4 to 12 rows."""
    for seed in range(args.draws):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((100, 4)) @ rng.standard_normal((4, 8000)) / 2
        lengths = rng.integers(4, 13, 8000)
        place = np.arange(100)[:, None] - rng.integers(0, 101 - lengths)
        M = np.where((place >= 0) & (place < lengths), X + 0.01 * rng.standard_normal(X.shape), np.nan)
        best, start = torchlr.complete(M, 4, ridge=0, method="gauss_newton", init=X), time.process_time()
        fit = torchlr.complete(M, 4, ridge=0)
        print(
            f"banded, draw {seed}: residual {fit.residual:.7f} in {time.process_time() - start:.1f} CPU s; "
            f"from the truth {best.residual:.7f}"
        )


def unpenalised(args):
    """100,000 x 100,000, rank 10, 4 million noisy entries: two for each degree of freedom."""
    torchlr.complete(harness.completion(3000, 300_000, 10, noise=0.1).sparse, 10, ridge=0)  # loads the kernels
    data = harness.completion(100_000, 4_000_000, 10, noise=0.1)
    for ridge in ("auto", 0):
        start, fit = time.process_time(), torchlr.complete(data.sparse, 10, ridge=ridge)
        print(f"ridge {ridge}: error {data.score(fit):.4f} in {time.process_time() - start:.1f} CPU s; {fit}")


def exact_als(A, y, rank=4, n=80):
    """The paper's ALS with exact solves: the iterates of `tests/paper.py`, without its Kronecker products."""

    def least_squares(design):
        return torch.cholesky_solve((design.T @ y)[:, None], torch.linalg.cholesky(design.T @ design))

    left, old = torch.linalg.svd((A.T @ y).view(n, n).T).U[:, :rank], 0
    for _ in range(100):
        right = torch.linalg.qr(least_squares((A.view(-1, n) @ left).view(len(y), -1)).view(n, rank)).Q
        left = least_squares((right.T @ A.view(-1, n, n)).view(len(y), -1)).view(rank, n).T
        X, left = left @ right.T, torch.linalg.qr(left).Q
        if (X - old).norm() <= 1e-4 * 10 ** (-15 / 20) * X.norm():
            break
        old = X
    return X


def als(args):
    """The paper's problem without structure: 80 x 80, rank 4, 1280 measurements at 15 dB, at most 100 iterations."""
    squares = []
    for seed in range(30):
        X = experiments.prony_hankel((80, 80), 4, seed=seed)
        X, A = X / X.norm(), experiments.gaussian_operator((80, 80), 1280, seed=seed)
        A, y = A.float(), experiments.measure(A, X.mT, 15, seed=seed)[0].float()
        fit = torchlr.recover(A, y, 4, shape=(80, 80), order="F", method="als", max_iter=100)
        squares.append([float((estimate - X).square().sum()) for estimate in (fit.matrix(), exact_als(A, y))])
    ours, theirs = np.transpose(squares)
    gain, stderr = decibels(theirs, ours)
    srer = -10 * np.log10(np.mean(squares, 0))
    print(f"SRER {srer[0]:.2f} dB, with exact solves {srer[1]:.2f} dB; difference {gain:.2f} +- {stderr:.2f} dB")


def main():
    parts = {part.__name__: part for part in (scarce, curves, rank, tracks, banded, unpenalised, als)}
    parser = harness.parser(__doc__, device=False)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--draws", type=int, default=10, help="for curves, tracks and banded; twice as many for rank")
    parser.add_argument("--methods", nargs="+", help="limits the curves to these")
    parser.add_argument("--data", type=Path, help="the folder of the real data sets, for tracks")
    args = parser.parse_args()
    if args.data is None and "tracks" in args.parts:
        parser.error("tracks needs --data")
    warnings.simplefilter("ignore", torchlr.RecoveryWarning)  # failures are counted instead
    print(harness.machine())
    for name in args.parts:
        parts[name](args)


if __name__ == "__main__":
    main()
