"""Batches of small problems beside hand-written ALS: how often a fit is wrong, and what a training step costs."""

import resource
import statistics
import sys
import time
import warnings
from collections import Counter
from functools import partial
from itertools import product
from pathlib import Path

import by_hand
import harness
import torch

import torchlr

NOISE, RIDGE = 0.1, 0.1
SIDES, RANKS, OVERSAMPLING = (12, 32, 64, 128), (1, 2, 4, 8), (2.4, 5)
COMPLETIONS = (1, 32, 3), (64, 32, 3), (32, 128, 8)  # batch, side, rank
RECOVERIES = (1, 32, 3), (16, 32, 3), (64, 16, 2)


def drawn(problems, side, rank, dtype, device, seed=0):
    """Gaussian factors, and a function that draws further Gaussians."""
    generator = torch.Generator().manual_seed(seed)

    def draw(*shape, dtype=dtype):
        return torch.randn(*shape, dtype=dtype, generator=generator).to(device)

    return draw(problems, side, rank), draw(problems, rank, side), draw


def misses(problems, side, rank, share, dtype, ridge, device):
    """How many fits end with over twice the error of one that starts at the truth, flagged ones aside."""
    left, right, draw = drawn(problems, side, rank, dtype, device, seed=1000 * side + rank)
    X = left @ right
    data, mask = X + NOISE * draw(*X.shape), torch.special.ndtr(draw(*X.shape, dtype=torch.float32)) < share
    solve = partial(torchlr.complete, data, rank, mask=mask, ridge=ridge)
    limit = 2 * (solve(init=(left, right)).matrix() - X).norm(dim=(1, 2))
    fit, als = solve(), solve(method="als")
    flagged = fit.status & torchlr.Status.UNDERDETERMINED != 0
    plain = by_hand.complete(data, mask, rank, RIDGE if ridge == "auto" else max(ridge, 1e-4))  # 0 is singular
    found = {"auto": fit.matrix(), "als": als.matrix(), "by hand": plain}
    wrong = {name: ~((matrices - X).norm(dim=(1, 2)) <= limit) & ~flagged for name, matrices in found.items()}
    return Counter(problems=problems, flagged=int(flagged.sum()), **{name: int(w.sum()) for name, w in wrong.items()})


def minima(problems, sides, ranks, ridges, device):
    print("Fits with over twice the error of one started at the truth")
    for ridge in ridges:
        totals = {rank: Counter() for rank in ranks}
        for side, rank, oversampling, dtype in product(sides, ranks, OVERSAMPLING, (torch.float32, torch.complex64)):
            if (share := oversampling * rank * (2 * side - rank) / side**2) < 1:
                counts = misses(problems * 32 // max(side, 32), side, rank, share, dtype, ridge, device)
                totals[rank].update(counts)
                if counts["auto"]:
                    print(f"    {counts['auto']} of {counts['problems']} at {side=}, {rank=}, {oversampling=}, {dtype}")
        for name, counts in [*totals.items(), ("all", sum(totals.values(), Counter()))]:
            listed = ", ".join(f"{key} {counts[key]}" for key in ("problems", "flagged", "auto", "als", "by hand"))
            print(f"  ridge {ridge}, rank {name}: {listed}", flush=True)


def compare(label, solvers, X, repeats):
    """Time each solver's forward and backward pass in turn, so that a change of the machine's speed meets them all."""
    seconds, errors = {name: [] for name in solvers}, {}

    def step(solve):
        found = solve()
        (found - X).square().mean().backward()
        return found.detach()

    for _ in range(repeats + 1):
        for name, solve in solvers.items():
            start = time.process_time()
            taken, found = harness.timed(partial(step, solve))
            taken = time.process_time() - start if X.is_cpu and torch.get_num_threads() == 1 else taken
            seconds[name].append(taken)
            errors[name] = float(((found - X).norm(dim=(1, 2)) / X.norm(dim=(1, 2))).mean())
    medians = {name: statistics.median(times[1:]) for name, times in seconds.items()}
    cells = (
        f"{name} {1e3 * t:.1f} ms ({t / medians['by hand']:.2f}x), {errors[name]:.4f}" for name, t in medians.items()
    )
    print(f"  {label}: " + " | ".join(cells), flush=True)


def completion_step(problems, side, rank, device, repeats):
    left, right, draw = drawn(problems, side, rank, torch.float32, device)
    X = left @ right
    data, mask = (X + NOISE * draw(*X.shape)).requires_grad_(), draw(*X.shape) > 0
    solvers = {
        "by hand": lambda: by_hand.complete(data, mask, rank, RIDGE),
        "ridge": lambda: torchlr.complete(data, rank, mask=mask, ridge=RIDGE).matrix(),
        "defaults": lambda: torchlr.complete(data, rank, mask=mask).matrix(),
    }
    compare(f"complete {problems, side, rank}", solvers, X, repeats)


def recovery_step(problems, side, rank, device, repeats):
    left, right, draw = drawn(problems, side, rank, torch.float32, device)
    X, count, shape = left @ right, 3 * rank * (2 * side - rank), (side, side)
    A = draw(count, side**2) / count**0.5
    y = (X.flatten(1) @ A.mT + NOISE * draw(problems, count)).requires_grad_()
    layer = torchlr.nn.LowRankRecovery(A, rank, shape=shape, ridge=RIDGE)
    solvers = {
        "by hand": lambda: by_hand.recover(A, y, shape, rank, RIDGE),
        "ridge": lambda: torchlr.recover(A, y, rank, shape=shape, ridge=RIDGE).matrix(),
        "defaults": lambda: torchlr.recover(A, y, rank, shape=shape).matrix(),
        "layer": lambda: layer(y),
    }
    compare(f"recover {problems, side, rank}", solvers, X, repeats)


def steps(device, repeats):
    print("A training step for (batch, side, rank): time, its ratio to the hand-written one's, and mean relative error")
    for step, sizes in (completion_step, COMPLETIONS), (recovery_step, RECOVERIES):
        for size in sizes:
            step(*size, device, repeats * (5 if size[0] == 1 else 1))


def small_batch(device):
    """48 matrices of 36 x 28 and rank 3, their noisy copies, masks that keep half, and the generator's `draw`."""
    left, right, draw = drawn(48, 36, 3, torch.float32, device)
    X = left @ right[..., :28]
    return X, (X + NOISE * draw(*X.shape)).requires_grad_(), draw(*X.shape) > 0, draw


def alternated(data, mask):
    left, right = torchlr.nn.alternate(mask, data, 3, steps=12, ridge=RIDGE)
    return left @ right


def alternate_step(device, repeats):
    X, data, mask, _ = small_batch(device)
    compiled = torch.compile(alternated, fullgraph=True)
    seconds = harness.timed(lambda: compiled(data, mask).sum().backward())[0]
    cpu = sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    print(f"alternate, 12 steps: compiled in {seconds:.0f} s; {cpu:.0f} CPU seconds so far, the C++ compiler's too")
    solvers = {
        "by hand": lambda: by_hand.complete(data, mask, 3, RIDGE),
        "eager": lambda: alternated(data, mask),
        "compiled": lambda: compiled(data, mask),
    }
    compare("48 x 36 x 28", solvers, X, repeats)


def launches():
    sys.path.append(str(Path(__file__).parents[1]))
    from gpu_checks.pretend_cuda import PretendCuda

    print("Launches and waits of a forward and a backward pass, on the pretend device")
    with PretendCuda() as cuda:
        X, data, mask, draw = small_batch("cuda")
        A = draw(550, 36 * 28) / 550**0.5
        y = (X.flatten(1) @ A.mT + NOISE * draw(48, 550)).requires_grad_()
        angles = 0.15 + 2.8 * torch.special.ndtr(draw(64, 2, 1))
        x = (angles * torch.arange(128, device="cuda") + 3 * draw(64, 2, 1)).cos().sum(1) + NOISE * draw(64, 128)
        calls = {
            "by hand": lambda: by_hand.complete(data, mask, 3, RIDGE),
            "alternate": lambda: alternated(data, mask),
            "complete with a ridge": lambda: torchlr.complete(data, 3, mask=mask, ridge=RIDGE).matrix(),
            "complete with defaults": lambda: torchlr.complete(data, 3, mask=mask).matrix(),
            "complete, automatic rank": lambda: torchlr.complete(data, mask=mask).matrix(),
            "recover, dense A": lambda: torchlr.recover(A, y, 3, shape=(36, 28)).matrix(),
            "64 series at rank 4": lambda: torchlr.recover_signal(x.requires_grad_(), 4).signal,
            "64 series, automatic rank": lambda: torchlr.recover_signal(x.requires_grad_()).signal,
        }
        for name, call in calls.items():
            cuda.reset()
            call().sum().backward()
            print(f"  {name}: {cuda.launches.total():,} launches, {cuda.waits.total()} waits", flush=True)


def main():
    options = harness.parser(__doc__)
    options.add_argument("--only", choices=["minima", "steps", "alternate", "launches"])
    options.add_argument("--problems", type=int, default=200, help="of each kind; fewer above side 32 (default: 200)")
    options.add_argument("--sides", type=int, nargs="+", default=SIDES)
    options.add_argument("--ranks", type=int, nargs="+", default=RANKS)
    options.add_argument(
        "--ridges", type=lambda text: text if text == "auto" else float(text), nargs="+", default=("auto", RIDGE, 0.0)
    )
    options = options.parse_args()
    torch.manual_seed(0)  # for the hand-written start
    print(harness.machine())
    if options.only in (None, "steps"):
        steps(options.device, options.repeats)
    if options.only in (None, "alternate"):
        alternate_step(options.device, 15 * options.repeats)
    if options.only in (None, "launches"):
        launches()
    if options.only in (None, "minima"):
        warnings.simplefilter("ignore", torchlr.RecoveryWarning)
        minima(options.problems, options.sides, options.ranks, options.ridges, options.device)


if __name__ == "__main__":
    main()
