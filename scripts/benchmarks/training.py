"""A batch against a loop over its problems, and the cost of a backward pass through a large completion."""

import time

import harness
import torch

import torchlr


def small_problems(count, device):
    """For each kind of problem, a function that solves those in a slice: 32 x 32, rank 3, with noise."""
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(*shape, generator=generator).to(device)

    left = draw(count, 32, 3)
    X, A = left @ draw(count, 3, 32), draw(600, 1024) / 600**0.5
    y, squares = (matrices.flatten(1) @ A.mT + 0.1 * draw(count, 600) for matrices in (X, left @ left.mT))
    holed = torch.where(draw(*X.shape) > -0.25, X + 0.1 * draw(*X.shape), torch.nan)
    angles = torch.tensor([0.5, 1.5], device=device) + 0.1 * draw(count, 1, 2)
    waves = torch.cos(angles * torch.arange(63, device=device)[:, None] + draw(count, 1, 2)).sum(-1)
    series = torch.where(draw(count, 63) > -0.5, waves + 0.1 * draw(count, 63), torch.nan)
    return {
        "recover, shared dense A": lambda part: torchlr.recover(A, y[part], 3, shape=(32, 32)),
        "recover, p.s.d.": lambda part: torchlr.recover(A, squares[part], 3, shape=(32, 32), structure="psd"),
        "complete, 60% seen": lambda part: torchlr.complete(holed[part], 3),
        "recover_signal, rank 4": lambda part: torchlr.recover_signal(series[part], 4),
    }


def batch_against_loop(count, looped, device, repeats):
    print(f"{count} problems of 32 x 32: batch s, loop s, speed-up (by CPU time), largest relative difference")
    if looped < count:
        print(f"  (the loop is timed on the first {looped}, and scaled)")
    for name, solve in small_problems(count, device).items():
        solve(0)
        start = time.process_time()
        together, batch = harness.timed(lambda solve=solve: solve(slice(None)).matrix(), repeats)
        middle = time.process_time()
        apart, loop = harness.timed(lambda solve=solve: torch.stack([solve(k).matrix() for k in range(looped)]))
        by_cpu = (time.process_time() - middle) * count / looped * repeats / (middle - start)
        apart *= count / looped
        gap = ((batch[:looped] - loop).norm(dim=(1, 2)) / loop.norm(dim=(1, 2))).max()
        print(f"  {name:26} {together:6.2f} {apart:6.2f} {apart / together:5.1f}x ({by_cpu:.1f}x) {gap:.0e}")


def forward_and_backward(size, entries, rank, ridge, shuffled, device, repeats):
    """Wall and CPU seconds of each pass, the error of the fit, and the process's peak memory."""

    def passes(data):
        # Most of what shuffling costs is torch's own backward pass through the sparse tensor.
        order = slice(None) if shuffled else (data.rows * data.shape[1] + data.cols).argsort()
        values = data.values[order].clone().requires_grad_()
        sparse = torch.sparse_coo_tensor(data.sparse._indices()[:, order], values, data.shape, check_invariants=False)
        start = time.process_time()
        forward, fit = harness.timed(lambda: torchlr.complete(sparse, rank, ridge=ridge, progress=False))
        middle = time.process_time()
        loss = (fit.predict(data.test_rows, data.test_cols) - data.test_values).square().mean()
        backward, _ = harness.timed(loss.backward)
        assert values.grad.isfinite().all() and values.grad.any()
        return forward, backward, middle - start, time.process_time() - middle, loss.item() ** 0.5

    passes(harness.completion(3000, 300_000, rank, noise=0.1, device=device))  # loads the compiled kernels
    data = harness.completion(size, entries, rank, noise=0.1, device=device)
    medians = torch.tensor([passes(data) for _ in range(repeats)]).median(0).values
    return *medians.tolist(), harness.peak_gb()


def large_backward(size, entries, device, repeats):
    print(f"{size:,} x {size:,}, {entries:,} entries: forward s, backward s, ratio (by CPU time), RMSE, peak GB")
    for rank, ridge, shuffled in (10, "auto", False), (10, "auto", True), (10, 0.0, False), (5, "auto", False):
        forward, backward, cpu_forward, cpu_backward, error, peak = harness.in_fresh_process(
            forward_and_backward, size, entries, rank, ridge, shuffled, device, repeats
        )
        print(
            f"  rank {rank:2}, ridge {ridge!s:4}, {'shuffled' if shuffled else 'sorted':8} "
            f"{forward:6.2f} {backward:6.2f} {backward / forward:5.2f}x "
            f"({cpu_backward / cpu_forward:.2f}x) {error:.3f} {peak:.2f}"
        )


def main():
    options = harness.parser(__doc__)
    options.add_argument("--only", choices=["batch", "backward"])
    options.add_argument("--problems", type=int, default=200, help="in the batch (default: 200)")
    options.add_argument("--looped", type=int, help="time the loop on this many only (default: all)")
    options.add_argument("--size", type=int, default=100_000, help="of the large matrix (default: 100000)")
    options = options.parse_args()
    looped = min(options.looped or options.problems, options.problems)
    print(harness.machine())
    if options.only != "backward":
        batch_against_loop(options.problems, looped, options.device, options.repeats)
    if options.only != "batch":
        large_backward(options.size, 40 * options.size, options.device, options.repeats)


if __name__ == "__main__":
    main()
