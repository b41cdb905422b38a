"""What the benchmarks share: options, clocks, peak memory and generated completion problems."""

import argparse
import contextlib
import multiprocessing
import platform
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

clock = time.perf_counter
"""What `timed` reads. On a busy machine, CPU time on one thread is steadier."""


def parser(description, device=True):
    """The options of every benchmark."""
    options = argparse.ArgumentParser(description=description)
    if device:
        options.add_argument("--device", default="cpu", help="where torchlr runs (default: cpu)")
    options.add_argument("--repeats", type=int, default=3, help="timings are medians of this many runs")
    return options


def chosen_parts(options, usual, *rare):
    """The functions that the command line names, or else the `usual` ones; and its arguments."""
    parts = {part.__name__: part for part in (*usual, *rare)}
    options.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    args = options.parse_args()
    if unknown := set(args.parts) - set(parts):
        options.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    return [parts[name] for name in args.parts] or usual, args


def run_parts(parts, args):
    """Call each part under a heading of its own."""
    print(machine())
    for part in parts:
        start = time.perf_counter()
        print(f"\n## {part.__name__}", flush=True)
        part(args)
        print(f"({time.perf_counter() - start:.0f} s)", flush=True)


def machine():
    """One line on the hardware."""
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    processor = names[0].split(":")[1].strip() if names else platform.processor()
    return f"{processor}, {torch.get_num_threads()} threads, torch {torch.__version__}"


def timed(function, repeats=1):
    """The median seconds of `function()`, and its last value."""
    seconds = []
    for _ in range(repeats):
        value = None  # the last run's memory must not count against this one
        start = clock()
        value = function()
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        seconds.append(clock() - start)
    return statistics.median(seconds), value


def in_turns(functions, repeats):
    """The seconds (repeats, functions) of rounds that call each, so that all see the same load; and the last values."""
    seconds, values = [], None
    for _ in range(repeats):
        own, values = zip(*map(timed, functions), strict=True)
        seconds.append(own)
    return np.array(seconds), values


def spread(ratios):
    """Their median and range, as text."""
    return f"{np.median(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f})"


def peak_gb():
    """The most host memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # unlike ru_maxrss, this does not inherit the parent's peak
        return next(int(line.split()[1]) for line in status.read_text().splitlines() if "VmHWM" in line) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def restart_peak():
    """Forget the peak so far, where Linux allows it, and return what the process holds now."""
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")
    return peak_gb()


def in_fresh_process(function, *args):
    """`function(*args)` in a process of its own, so that `peak_gb` there measures it alone."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


class Completion(NamedTuple):
    """Observed entries in random order, and others to score on."""

    shape: tuple[int, int]
    rows: torch.Tensor
    cols: torch.Tensor
    values: torch.Tensor
    sparse: torch.Tensor
    test_rows: torch.Tensor
    test_cols: torch.Tensor
    test_values: torch.Tensor

    def error(self, predicted):
        """The relative error of predictions for the test entries."""
        predicted = torch.as_tensor(predicted).to(self.test_values)
        return float((predicted - self.test_values).norm() / self.test_values.norm())

    def rmse(self, predicted):
        """The root mean square of their errors."""
        return float((torch.as_tensor(predicted).to(self.test_values) - self.test_values).square().mean().sqrt())

    def score(self, result):
        return self.error(result.predict(self.test_rows, self.test_cols))


def completion(n, entries, rank, *, dtype=torch.float32, noise=0.0, power_law=False, seed=0, device="cpu"):
    """An n x n matrix with Gaussian factors and entries of unit variance, sampled with replacement.

    Under `power_law`, half of the draws pick index k with probability proportional to k^-0.8, and half uniformly.
    """
    generator = torch.Generator().manual_seed(seed)
    left, right = (torch.randn(n, rank, generator=generator, dtype=dtype) / rank**0.25 for _ in range(2))
    labels = [torch.randperm(n, generator=generator) for _ in range(2)]

    def draw(count, noise):
        index, values = torch.empty(2, count, dtype=torch.int64), torch.empty(count, dtype=dtype)
        for first in range(0, count, 2**20):
            part = slice(first, min(first + 2**20, count))
            size = part.stop - first
            for side in (0, 1):
                place = torch.rand(size, generator=generator, dtype=torch.float64)
                if power_law:
                    place = torch.where(torch.rand(size, generator=generator) < 0.5, place**5, place)
                index[side, part] = labels[side][(place * n).long()]
            values[part] = (left[index[0, part]] * right[index[1, part]]).sum(-1)
            values[part] += noise * torch.randn(size, generator=generator, dtype=dtype)
        return index.to(device), values.to(device)

    index, values = draw(entries, noise)
    test_index, test_values = draw(200_000, 0.0)
    sparse = torch.sparse_coo_tensor(index, values, (n, n), check_invariants=False)
    return Completion((n, n), *index, values, sparse, *test_index, test_values)


def ratings(shape=(138_000, 27_000), draws=22_000_000, *, seed=0, device="cpu"):
    """Data like film ratings: 18 million entries by default, once repeats and 5% of test entries are taken out.

    Rows and columns are drawn with log-normal weights (sigma 1.1 and 2). A value is 3.5, plus offsets of deviation 0.4
    and 0.45, plus a rank-40 term of deviation 0.5 with singular values k^-0.7, plus noise of 0.75, also in the test.
    """
    rng = np.random.default_rng(seed)
    popularity = [rng.lognormal(0, sigma, n) for sigma, n in zip((1.1, 2), shape, strict=True)]
    rows, cols = (np.arange(len(p)).repeat(rng.multinomial(draws, p / p.sum())) for p in popularity)
    places = np.sort(rows * shape[1] + rng.permutation(cols))
    places = rng.permutation(places[np.append(True, places[1:] != places[:-1])])
    index = torch.from_numpy(np.stack(np.divmod(places, shape[1])))
    spectrum = np.arange(1, 41) ** -0.7
    left = np.c_[
        rng.normal(size=(shape[0], 40)) * 0.5 * spectrum / np.linalg.norm(spectrum),
        rng.normal(3.5, 0.4, shape[0]),
        np.ones(shape[0]),
    ]
    right = np.c_[rng.normal(size=(shape[1], 40)), np.ones(shape[1]), rng.normal(0, 0.45, shape[1])]
    left, right = (torch.from_numpy(factor).float() for factor in (left, right))
    values = torch.cat([(left.index_select(0, i) * right.index_select(0, j)).sum(-1) for i, j in index.split(2**13, 1)])
    values += 0.75 * torch.from_numpy(rng.standard_normal(len(values), np.float32))
    held = len(values) // 20
    train, test = index[:, held:].contiguous().to(device), index[:, :held].to(device)
    values = values.to(device)
    sparse = torch.sparse_coo_tensor(train, values[held:], shape, check_invariants=False)
    return Completion(shape, *train, values[held:], sparse, *test, values[:held])
