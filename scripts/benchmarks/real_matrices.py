"""`complete(M)` with nothing set, on real matrices, beside what a user would run instead."""

import warnings

import numpy as np
import real_data
from harness import machine, parser, ratings, timed
from scipy import sparse

import torchlr


def measured(split, repeats, *arguments, **options):
    """The fit, and a line on its error, time and intervals. The first call loads the kernels, and is not timed."""
    fit = torchlr.complete(split.M, *arguments, **options)
    seconds = timed(lambda: torchlr.complete(split.M, *arguments, **options), repeats)[0]
    low, high = (bound.numpy() for bound in fit.interval(split.rows, split.cols))
    held = np.mean((low <= split.values) & (split.values <= high))
    error = split.rmse(fit.predict(split.rows, split.cols))
    state = "converged" if fit.converged else "NOT converged"
    return (
        error,
        seconds,
        f"RMSE {error:.4f} in {seconds:.3f} s, rank {int(fit.rank)}, {state}, intervals hold {held:.1%}",
    )


def cmfrec_seconds(split, repeats):
    import cmfrec

    M = sparse.coo_matrix(split.M) if sparse.issparse(split.M) else split.M
    seconds, model = timed(lambda: cmfrec.CMF(k=10, verbose=False).fit(M), repeats)
    print(f"  cmfrec.CMF(k=10): RMSE {split.rmse(model.predict(split.rows, split.cols)):.4f} in {seconds:.3f} s")
    return seconds


def beside_cmfrec(name, split, repeats, **settings):
    print(name)
    peer = cmfrec_seconds(split, repeats)
    for label, options in {"defaults": {}, **settings}.items():
        _, seconds, line = measured(split, repeats, **options)
        print(f"  {label}: {line}; {seconds / peer:.1f} times cmfrec's time")


def rating_sets(args):
    for name in ("douban", "flixster"):
        beside_cmfrec(name, real_data.ratings(args.data, name), args.repeats, rank_10={"rank": 10})


def metro(args):
    split, features = real_data.metro(args.data)
    beside_cmfrec("Hangzhou", split, args.repeats, features={"col_features": features})


def tables(args):
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    for name in ("wine", "breast_cancer", "digits"):
        for seed in range(args.draws):
            split, rng = real_data.table(name, seed), np.random.default_rng(seed)
            peer_seconds, filled = timed(lambda split=split: IterativeImputer().fit_transform(split.M), args.repeats)
            peer = split.rmse(filled[split.rows, split.cols])
            error, seconds, line = measured(split, args.repeats)
            offsets, scales = rng.uniform(-1e5, 1e5, split.M.shape[1]), 10 ** rng.uniform(-3, 3, split.M.shape[1])
            plain, other = (torchlr.complete(M).fill(M) for M in (split.M, split.M * scales + offsets))
            moved = np.abs(((other - offsets) / scales - plain)[split.rows, split.cols] / split.units).max()
            print(
                f"{name}, draw {seed}: {line}; IterativeImputer {peer:.4f} in {peer_seconds:.3f} s; ratios "
                f"{error / peer:.3f} and {seconds / peer_seconds:.2f}; other units move a fill by at most {moved:.0e}"
            )


def large(args):
    data = ratings()
    torchlr.complete(ratings((13_800, 2_700), 1_000_000).sparse)  # loads the kernels
    for rank in (32, "auto"):
        seconds, fit = timed(lambda rank=rank: torchlr.complete(data.sparse, rank))
        error = data.rmse(fit.predict(data.test_rows, data.test_cols))
        print(f"18 million ratings, rank={rank!r}: RMSE {error:.4f} in {seconds:.1f} s, {fit}")


PARTS = {"ratings": rating_sets, "metro": metro, "tables": tables, "large": large}


def main():
    options = parser(__doc__, device=False)
    options.add_argument("parts", nargs="*", default=list(PARTS), help=f"any of {', '.join(PARTS)}")
    options.add_argument("--data", help="the folder of the real data sets, for ratings and metro")
    options.add_argument("--draws", type=int, default=3, help="of the hidden cells of each table")
    args = options.parse_args()
    if args.data is None and {"ratings", "metro"} & set(args.parts):
        options.error("ratings and metro need --data")
    warnings.simplefilter("ignore")  # the rating sets have empty rows, and IterativeImputer does not converge
    print(machine())
    for part in args.parts:
        PARTS[part](args)


if __name__ == "__main__":
    main()
