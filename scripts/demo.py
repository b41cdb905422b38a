"""Complete a large matrix from few entries, and fill the gaps of the Mauna Loa CO2 series."""

import argparse
import time
from pathlib import Path

import numpy as np
import torch

import torchlr


def large_completion(n, rank=10, per_row=60):
    generator = torch.Generator().manual_seed(0)
    left, right = torch.randn(n, rank, generator=generator), torch.randn(rank, n, generator=generator)
    seen, unseen = (
        torchlr.Sampling(*torch.randint(n, (2, count), generator=generator), (n, n)) for count in (per_row * n, 100_000)
    )
    y = seen.measure(left, right)
    start = time.perf_counter()
    fit = torchlr.recover(seen, y, rank, ridge="auto")
    seconds, truth = time.perf_counter() - start, unseen.measure(left, right)
    error = (unseen.measure(fit.left, fit.right) - truth).norm() / truth.norm()
    print(f"{n:,} x {n:,}, rank {rank}, from {len(y):,} entries ({per_row / n:.2%}) in {seconds:.1f} s")
    print(f"  relative error on unseen entries: {error:.1e}")


def co2():
    path = Path(__file__).parents[1] / "data" / "co2_weekly.csv"
    series = np.genfromtxt(path, delimiter=",", skip_header=1, usecols=1)
    holed = series.copy()
    for first in range(400, 2200, 300):
        holed[first : first + 26] = np.nan
    weeks, gaps = np.arange(len(series)), np.isnan(holed)
    hidden = gaps & ~np.isnan(series)
    print(f"CO2: {len(series)} weeks, {np.isnan(series).sum()} missing, and six half-years hidden to score on")
    fills = {
        "torchlr": torchlr.recover_signal(holed, "auto").signal.numpy(),
        "linear interpolation": np.interp(weeks, weeks[~gaps], holed[~gaps]),
    }
    for name, filled in fills.items():
        print(f"  RMSE of {name}: {np.sqrt(np.mean((filled - series)[hidden] ** 2)):.2f} ppm")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000, help="the size of the square matrix")
    large_completion(parser.parse_args().rows)
    co2()
