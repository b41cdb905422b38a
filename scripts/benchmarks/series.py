"""Time and memory on long, sparsely seen series, against FIHT; and a batch of short ones against a loop."""

import math
import time

import harness
import torch
from fiht import fiht

import torchlr

TARGET = 1e-8


def sinusoids(length, rank, seen, seed=0, noise=0.0):
    """Complex sinusoids with random frequencies and phases and amplitudes in [1, 2], and the same with gaps."""
    generator = torch.Generator().manual_seed(seed)
    t, signal = torch.arange(length, dtype=torch.float64), torch.zeros(length, dtype=torch.complex128)
    for frequency, phase, size in torch.rand(rank, 3, generator=generator, dtype=torch.float64):
        signal += (1 + size) * torch.exp(2j * math.pi * (frequency * t + phase))
    x = signal + noise * torch.randn(length, generator=generator, dtype=signal.dtype)
    return signal, x.masked_fill(torch.rand(length, generator=generator) >= seen, math.nan)


def measure(method, power, options):
    """Seconds, CPU seconds, error and peak memory of one method, in a process of its own."""
    signal, x = (part.to(options.device) for part in sinusoids(2**power, options.rank, options.seen))

    def error(estimate):
        return float((estimate - signal).norm() / signal.norm())

    def solve():
        if method == "torchlr":
            return torchlr.recover_signal(x, options.rank).signal
        # FIHT is told the truth, so that it stops the moment it meets the target.
        return fiht(x, options.rank, stop=lambda estimate: error(estimate) <= TARGET)[0]

    torchlr.recover_signal(x.new_ones(8), 1)  # imports are not timed
    repeats, start = options.repeats if method == "torchlr" else 1, time.process_time()
    seconds, estimate = harness.timed(solve, repeats)
    return seconds, (time.process_time() - start) / repeats, error(estimate), harness.peak_gb()


def batch(options):
    x = torch.stack([sinusoids(128, 3, 0.6, seed, 0.2)[1] for seed in range(200)]).to(options.device)
    together, fit = harness.timed(lambda: torchlr.recover_signal(x, 3), options.repeats)
    looped, fits = harness.timed(lambda: [torchlr.recover_signal(one, 3).signal for one in x])
    apart = float((fit.signal - torch.stack(fits)).abs().max())
    print(f"200 series of 128 samples: batch {together:.2f} s, loop {looped:.2f} s, largest difference {apart:.0e}")


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--powers", type=int, nargs="+", default=[17, 18, 19, 20], help="lengths, as powers of two")
    parser.add_argument("--rank", type=int, default=10)
    parser.add_argument("--seen", type=float, default=0.01, help="the fraction of samples observed")
    parser.add_argument("--no-fiht", action="store_true", help="skip the baseline, which runs at the last length")
    options = parser.parse_args()
    print(harness.machine())
    print("| method | samples | seconds | CPU seconds | error | peak GB |\n|---|---|---|---|---|---|")
    runs = [("torchlr", power) for power in options.powers] + [("FIHT", options.powers[-1])] * (not options.no_fiht)
    for method, power in runs:
        seconds, cpu, error, peak = harness.in_fresh_process(measure, method, power, options)
        print(f"| {method} | 2^{power} | {seconds:.2f} | {cpu:.2f} | {error:.1e} | {peak:.2f} |", flush=True)
    batch(options)


if __name__ == "__main__":
    main()
