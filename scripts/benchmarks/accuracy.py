"""How few samples a matrix needs, and how well the defaults do on real data."""

import time
import warnings
from pathlib import Path

import harness
import numpy as np
import scipy.io

import torchlr


def relative_error(fit, X):
    return np.linalg.norm(fit.matrix().numpy(force=True) - X) / np.linalg.norm(X)


def sampled(rng, X, count, least=0):
    """X with NaN outside `count` random entries, redrawn until every row and column holds `least`."""
    while True:
        seen = rng.choice(X.size, count, replace=False)
        counts = (
            np.bincount(index, minlength=n) for index, n in zip(np.divmod(seen, X.shape[1]), X.shape, strict=True)
        )
        if min(count.min() for count in counts) >= least:
            M = np.full_like(X, np.nan)
            M.flat[seen] = X.flat[seen]
            return M


def scarce_errors(ratio, condition, draws, **options):
    """1000 x 1000, rank 5, noiseless, with log-spaced singular values."""
    errors = []
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        U, V = (np.linalg.qr(rng.standard_normal((1000, 5)))[0] for _ in range(2))
        X = (U * np.geomspace(condition, 1, 5)) @ V.T
        errors.append(relative_error(torchlr.complete(sampled(rng, X, int(ratio * 5 * 1995), 5), 5, **options), X))
    return np.array(errors)


def scarce(args):
    for ratio, condition in ((1.35, 10), (1.5, 1e5)):
        start = time.perf_counter()
        errors = scarce_errors(ratio, condition, 20)
        print(
            f"{ratio} samples a degree of freedom, condition {condition:g}: median error {np.median(errors):.1e}, "
            f"{(errors <= 1e-6).sum()} of 20 within 1e-6, {(time.perf_counter() - start) / 20:.1f} s a draw"
        )


def curves(args):
    ratios = (1.35, 1.5, 2, 3)
    print(f"Draws of {args.draws} within 1e-6\n| Method | Condition | " + " | ".join(map(str, ratios)) + " |")
    for condition in (10, 1e5):
        for method, ridge in (("auto", "auto"), ("gauss_newton", "auto"), ("als", "auto"), ("als", 0), ("adls", 0)):
            if args.methods and method not in args.methods:
                continue
            options = {"method": method, "ridge": ridge, "max_iter": 300}
            wins = [(scarce_errors(ratio, condition, args.draws, **options) <= 1e-6).sum() for ratio in ratios]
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
        data, start = scipy.io.loadmat(args.data / f"{name}.mat"), time.perf_counter()
        M, seen = data["M"], data["W"] > 0
        fits = (torchlr.complete(M, true, mask=seen, ridge=0, seed=seed) for seed in range(10))
        rms = np.array([np.sqrt(np.mean((fit.matrix().numpy() - M)[seen] ** 2)) for fit in fits])
        print(
            f"{name}: {(rms <= 1.001 * best).sum()} of 10 seeds within 0.1% of {best}, worst {rms.max():.6f}, "
            f"{(time.perf_counter() - start) / 10:.1f} s a seed"
        )


def metro(args):
    M = scipy.io.loadmat(args.data / "hangzhou_tensor.mat")["tensor"].reshape(80, -1).astype(float)
    keep = np.round(np.random.RandomState(1000).rand(80, 25, 108) + 0.1).reshape(80, -1) > 0
    for seed in range(args.repeats):
        seconds, fit = harness.timed(lambda seed=seed: torchlr.complete(M, 30, mask=keep & (M > 0), seed=seed))
        rmse = np.sqrt(np.mean((fit.matrix().numpy() - M)[~keep & (M > 0)] ** 2))
        print(f"Hangzhou, seed {seed}: RMSE {rmse:.2f} in {seconds:.0f} s; {fit}")


def main():
    parts = {part.__name__: part for part in (scarce, curves, rank, tracks, metro)}
    parser = harness.parser(__doc__, device=False)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--draws", type=int, default=10, help="for each point of the curves; twice as many for rank")
    parser.add_argument("--methods", nargs="+", help="limits the curves to these")
    parser.add_argument("--data", type=Path, help="the folder of the real data sets, for tracks and metro")
    args = parser.parse_args()
    if args.data is None and {"tracks", "metro"} & set(args.parts):
        parser.error("tracks and metro need --data")
    warnings.simplefilter("ignore", torchlr.RecoveryWarning)  # failures are counted instead
    print(harness.machine())
    for name in args.parts:
        parts[name](args)


if __name__ == "__main__":
    main()
