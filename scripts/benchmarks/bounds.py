"""Bounds at scale: a 100,000 x 100,000 rank-5 completion to 1%, and a series of 2^20 samples, each within 4 GB."""

import math
import sys
import time

import harness
import torch

import torchlr


def completion(n, entries, device, repeats):
    generator = torch.Generator().manual_seed(0)
    left, right = torch.randn(n, 5, generator=generator), torch.randn(5, n, generator=generator)
    A = torchlr.Sampling(*torch.randint(n, (2, entries), generator=generator).to(device), (n, n))
    return measured(lambda: torchlr.crb(A, (left.to(device), right.to(device)), 5, variance=0.01), repeats)


def series(length, seen, device, repeats):
    """Ten lightly damped complex exponentials, with an error bar on every sample."""
    generator = torch.Generator().manual_seed(0)
    frequency, damping = torch.rand(2, 10, generator=generator, dtype=torch.float64)
    t = torch.arange(length // 2 + 1, dtype=torch.float64)[:, None]
    powers = torch.polar(torch.exp(-damping * t / length), 2 * math.pi * frequency * t).to(device)
    mask = (torch.rand(length, generator=generator) < seen).to(device)
    X, samples = (powers[:-1], powers.mT), torch.arange(length)
    return measured(lambda: torchlr.crb(mask, X, 10, variance=0.01, samples=samples), repeats)


def measured(call, repeats):
    start = time.process_time()
    seconds, bound = harness.timed(call, repeats)
    return seconds, (time.process_time() - start) / repeats, harness.peak_gb(), *map(float, (bound.value, bound.stderr))


def main():
    options = harness.parser(__doc__).parse_args()
    cases = {
        "100,000 x 100,000, rank 5, 4M entries": (completion, 100_000, 4_000_000),
        "2^20 samples, rank 10, 1% seen": (series, 2**20, 0.01),
        "2^20 samples, rank 10, all seen": (series, 2**20, 1.0),
    }
    print(harness.machine())
    print(f"{'':40}{'seconds':>9}{'CPU s':>9}{'peak GB':>9}{'bound':>13}{'stderr':>9}")
    met = True
    for name, case in cases.items():
        seconds, cpu, peak, value, stderr = harness.in_fresh_process(*case, options.device, options.repeats)
        print(f"{name:40}{seconds:9.1f}{cpu:9.1f}{peak:9.2f}{value:13.6g}{stderr / value:9.3%}", flush=True)
        met &= peak < 4 and math.isfinite(value) and 3 * stderr <= 0.01 * value
    return 0 if met else "A target was missed: three standard errors within 1%, and 4 GB."


if __name__ == "__main__":
    sys.exit(main())
