"""The robust loss beside a fit that is told the outliers, and the default check (docs/benchmarks/outliers.md)."""

import time
import warnings
from pathlib import Path
from unittest import mock

import harness
import numpy as np
import torch
from scipy import io, sparse

import torchlr
from torchlr.api import run

CO2 = Path(__file__).parents[2] / "data" / "co2_weekly.csv"


def table(rng, shape=(500, 400), rank=5, seen=0.15, noise=0.1, batch=()):
    """X with standard normal factors, and its noisy entries with NaN in the holes."""
    X = rng.standard_normal((*batch, shape[0], rank)) @ rng.standard_normal((*batch, rank, shape[1]))
    return X, np.where(rng.random(X.shape) < seen, X + noise * rng.standard_normal(X.shape), np.nan)


def spoiled(rng, clean, share, low, high):
    """`clean` with a uniform draw added to a share of its values, and which."""
    bad = (rng.random(clean.shape) < share) & ~np.isnan(clean)
    return clean + bad * rng.uniform(low, high, clean.shape), bad


def spiked_co2(rng):
    """The record, its hidden weeks, the rest, and those with 2% spikes of 5 to 10 deviations, and which."""
    x = np.genfromtxt(CO2, delimiter=",", skip_header=1)[:, -1]
    hidden = np.isin(np.arange(len(x)), np.arange(400, 2200, 300)[:, None] + np.arange(26))
    clean = np.where(hidden, np.nan, x)
    bad = (rng.random(len(x)) < 0.02) & ~np.isnan(clean)
    spikes = bad * rng.choice([-1, 1], len(x)) * rng.uniform(5, 10, len(x)) * np.nanstd(x)
    return x, hidden, clean, clean + spikes, bad


def flagged(fit):
    return int((fit.status & torchlr.Status.OUTLIERS != 0).sum())


def cpu_seconds(function, repeats=1):
    """The median CPU time of `function()`, and its last value."""
    seconds = []
    for _ in range(repeats):
        start, value = time.process_time(), function()
        seconds.append(time.process_time() - start)
    return np.median(seconds), value


def accuracy(options):
    cases = [(0, 0, 0, 5), *((share, low, 30, 5) for share in (0.01, 0.1, 0.25) for low in (-30, 0))]
    for share, low, high, rank in [*cases, (0.25, 0, 30, "auto"), (0.25, 0.5, 1, 5)]:
        ratios = []
        for seed in range(options.draws):
            rng = np.random.default_rng(seed)
            X, clean = table(rng)
            M, bad = spoiled(rng, clean, share, low, high)
            fits = torchlr.complete(M, rank, loss="robust"), torchlr.complete(np.where(bad, np.nan, M), rank)
            robust, told = (np.linalg.norm(fit.matrix().numpy() - X) for fit in fits)
            ratios.append(robust / told)
        print(f"{share:.0%} in [{low}, {high}], rank {rank}: median {np.median(ratios):.3f}, worst {max(ratios):.3f}")


def series(options):
    for seed in range(options.repeats):
        rng, times = np.random.default_rng(seed), np.arange(2**16)[:, None]
        x = ((0.5 + rng.random(5)) * np.cos(np.pi * (rng.random(5) * times + 2 * rng.random(5)))).sum(1)
        y, _ = spoiled(rng, np.where(rng.random(len(x)) < 0.1, x, np.nan), 0.1, -5, 5)
        signal = torchlr.recover_signal(y, 10, loss="robust").signal.numpy()
        print(f"2^16 samples: error {np.linalg.norm(signal - x) / np.linalg.norm(x):.1e}")
    x, hidden, clean, *_ = spiked_co2(np.random.default_rng(0))

    def gaps(fit, data):
        errors = (np.asarray(values) - x for values in (fit.signal, fit.fill(data)))
        return "signal {:.3f}, fill {:.3f}".format(*(np.sqrt(np.nanmean(error[hidden] ** 2)) for error in errors))

    print("CO2, clean:", gaps(torchlr.recover_signal(clean, "auto"), clean))
    for seed in range(options.repeats):
        *_, y, bad = spiked_co2(np.random.default_rng(seed))
        fit = torchlr.recover_signal(y, "auto", loss="robust")
        found, bad = fit.outliers.numpy(), bad[~np.isnan(y)]
        print(f"CO2, spiked: {gaps(fit, y)}; {found[bad].sum()} of {bad.sum()} found, and {found[~bad].sum()} others")


def check(options):
    rng = np.random.default_rng(0)
    print("1% in [-30, 30]:", flagged(torchlr.complete(spoiled(rng, table(rng)[1], 0.01, -30, 30)[0], 5)))
    M = 20 + table(rng, (60, 20), 2, 0.85)[1]
    M[5, 7] = -999
    print("one cell of -999:", [flagged(torchlr.complete(M, rank)) for rank in (3, "auto")])
    print("CO2, spiked:", flagged(torchlr.recover_signal(spiked_co2(rng)[3], "auto")))
    for shape, rank, seen in [((16, 16), 2, 0.6), ((30, 20), 1, 0.5), ((60, 20), 3, 0.8), ((50, 40), 2, 0.3)]:
        fits = torchlr.complete(table(rng, shape, rank, seen, batch=(250,))[1], rank)
        print(f"250 clean {shape}, rank {rank}:", flagged(fits))
    if options.data is None:
        return
    from sklearn import datasets

    for name in ("douban", "flixster"):
        data = np.load(options.data / f"{name}.npz")
        print(f"{name}:", flagged(torchlr.complete(sparse.coo_array((data["values"], (data["rows"], data["cols"]))))))
    counts = io.loadmat(options.data / "hangzhou_tensor.mat")["tensor"].reshape(80, -1).astype(float)
    tables = {name: getattr(datasets, f"load_{name}")().data for name in ("iris", "wine", "breast_cancer", "digits")}
    for name, X in {**tables, "hangzhou": np.where(counts == 0, np.nan, counts)}.items():
        print(f"{name}:", flagged(torchlr.complete(np.where(rng.random(X.shape) < 0.2, np.nan, X))))


def speed(options):
    data, rank = harness.completion(100_000, 12_000_000, 10, noise=0.1), options.rank or "auto"
    generator = torch.Generator().manual_seed(1)
    bad, moves = torch.rand(2, len(data.values), generator=generator)
    values = data.values + (bad < 0.1) * (60 * moves - 30)
    M = torch.sparse_coo_tensor(data.sparse._indices(), values, data.shape, check_invariants=False)
    checks, suspected = [], run.suspected

    def timed_check(*arguments):
        seconds, finding = cpu_seconds(lambda: suspected(*arguments))
        checks.append(seconds)
        return finding

    def measured(matrix, **loss):
        """The median wall-clock and CPU seconds of a fit, and its error."""
        runs = [
            harness.timed(lambda: cpu_seconds(lambda: torchlr.complete(matrix, rank, **loss)))
            for _ in range(options.repeats + 1)
        ][1:]  # the first loads the kernels
        return np.median([(wall, cpu) for wall, (cpu, _) in runs], 0), data.score(runs[-1][1][1])

    with mock.patch.object(run, "suspected", timed_check):
        plain, error = measured(data.sparse)
    print(f"plain: wall and CPU {plain.round(2)} s, error {error:.4f}; the check {np.median(checks) / plain[1]:.1%}")
    robust, error = measured(M, loss="robust")
    print(f"robust: {robust.round(2)} s, {(robust / plain).round(2)} times the plain fit, error {error:.4f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, series, check, speed)}
    parser = harness.parser(__doc__, device=False)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--draws", type=int, default=5, help="problems in each line of `accuracy`")
    parser.add_argument("--rank", type=int, default=10, help='that of `speed`; 0 for "auto"')
    parser.add_argument("--data", type=Path, help="the folder of real data sets, for `check`")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", torchlr.RecoveryWarning)
    print(harness.machine())
    for name in arguments.parts:
        parts[name](arguments)
