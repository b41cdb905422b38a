"""torchlr beside its peers, on the same data and threads in one run. With no part named, all but `huge` run."""

import bisect
import itertools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import harness
import numpy as np
import peers
import torch

import torchlr
from torchlr import experiments

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import paper as transcription

SWEEPS, PAPER_ITERATIONS = 15, 100
warnings.simplefilter("ignore", torchlr.RecoveryWarning)  # errors are measured instead


def als(data, rank, sweeps=SWEEPS, ridge=0.1, **options):
    return torchlr.complete(data.sparse, rank, method="als", ridge=ridge, tol=0, max_iter=sweeps, **options)


def per_sweep(run, repeats, sweeps=SWEEPS):
    """The seconds of a whole call, the seconds that each further sweep adds, and the call's value."""
    (short, _), (whole, value) = (harness.timed(lambda n=n: run(n), repeats) for n in (1, sweeps))
    return whole, (whole - short) / (sweeps - 1), value


def problem(args, rank, entries=12_000_000, **options):
    """Three entries for each degree of freedom."""
    return harness.completion(entries // (6 * rank), entries, rank, device=args.device, **options)


def sweeps(args):
    """A whole 15-sweep call with 20 dB of noise. cmfrec gets the best of three ridges, found on a smaller problem."""
    print("| Rank | Dtype | Sampling | Call s | Sweep s | Error | cmfrec call | sweep | error | Ratio | implicit |")
    cases = [(rank, torch.float32, False) for rank in args.ranks or (5, 10, 32, 64)]
    others = [] if args.ranks else [(10, torch.float32, True), (10, torch.float64, False)]
    for rank, dtype, power_law in cases + others:
        options = {"dtype": dtype, "power_law": power_law, "noise": 0.1}
        small = peers.prepare_cmfrec(problem(args, rank, 600_000, **options), rank)
        ridge = min((0.1, 0.5, 2.5), key=lambda ridge: small(SWEEPS, ridge)())
        data = problem(args, rank, **options)
        als(data, rank, 1)  # compiles
        call, sweep, fit = per_sweep(lambda n, data=data, rank=rank: als(data, rank, n), args.repeats)
        cmfrec = peers.prepare_cmfrec(data, rank)
        theirs, their_sweep, error = per_sweep(lambda n, run=cmfrec, ridge=ridge: run(n, ridge), args.peer_repeats)
        other = per_sweep(peers.prepare_implicit(data, rank), args.peer_repeats, 3)[1]
        print(
            f"| {rank} | {dtype} | {'power law' if power_law else 'uniform'} | {call:.2f} | {sweep:.3f} "
            f"| {data.score(fit):.4f} | {theirs:.1f} | {their_sweep:.2f} | {error():.4f} (ridge {ridge}) "
            f"| {theirs / call:.1f} | {other:.2f} |"
        )


def floor(args):
    """A rank-10 sweep beside the bare gather, and on one thread."""
    threads = torch.get_num_threads()
    for power_law in (False, True):
        data = problem(args, 10, power_law=power_law, noise=0.1)
        gather = peers.prepare_floor(data, 10)
        gather(1), als(data, 10, 1)
        rounds = []
        for _ in range(3 * args.repeats):  # in turns, since the floor follows the share of the cache that we get
            times = [harness.timed(lambda gather=gather: gather(10))[0] / 10]
            for count in (1, threads):
                torch.set_num_threads(count)
                times.append(per_sweep(lambda n, data=data: als(data, 10, n), 1)[1])
            rounds.append(times)
        least, one, many = np.median(rounds, 0)
        print(
            f"{'power law' if power_law else 'uniform'}: sweep {many:.3f} s, floor {least:.3f} s, ratio "
            f"{many / least:.2f}; one thread {one:.3f} s, speed-up {one / many:.2f}"
        )


COUNTS = (8, 10, 12, 14, 17, 20, 24, 30, 36, 44, 52, 62, 75, 90, 110, 130)


def fewest(run):
    """The seconds and the least of `COUNTS` with which `run(count)` reaches 1e-3; None if none does."""
    seconds = {}

    def reaches(count):
        seconds[count], error = harness.timed(lambda: run(count))
        return error() <= 1e-3

    if not reaches(COUNTS[-1]):
        return None
    count = COUNTS[bisect.bisect_left(COUNTS, True, hi=len(COUNTS) - 1, key=reaches)]
    return seconds[count], count


def target(args):
    """Time to error 1e-3 without noise. Each peer's best setting is found on a problem a twentieth of the size."""
    data, small = problem(args, 10), problem(args, 10, 600_000)
    needed = int(torchlr.complete(data.sparse, 10, callback=lambda fit: data.score(fit) <= 1e-3).iterations)
    ours, fit = harness.timed(lambda: torchlr.complete(data.sparse, 10, max_iter=needed), args.repeats)
    whole, final = harness.timed(lambda: torchlr.complete(data.sparse, 10), args.repeats)
    print(
        f"torchlr: {data.score(fit):.1e} after {needed} sweeps, {ours:.2f} s; "
        f"to its own end {whole:.2f} s, {data.score(final):.1e}"
    )
    grids = {
        peers.prepare_cmfrec: list(itertools.product((1e-4, 1e-3, 5e-3), ("als", "lbfgs"))),
        peers.prepare_adam: [(0.05, 48), (0.03, 72), (0.05, 72), (0.03, 100)],
    }
    for prepare, grid in grids.items():
        name, run = prepare.__name__.removeprefix("prepare_"), prepare(small, 10)
        tried = {setting: fewest(lambda n, run=run, s=setting: run(n, *s)) for setting in grid}
        print(f"{name} on the small problem (seconds, passes): {tried}")
        if not any(tried.values()):
            continue
        (_, least), best = min((found, setting) for setting, found in tried.items() if found)
        run = prepare(data, 10)
        for count in COUNTS[COUNTS.index(least) :]:
            seconds, error = harness.timed(lambda run=run, count=count, best=best: run(count, *best))
            print(f"{name} at {best}: {error():.1e} after {count} passes, {seconds:.1f} s, {seconds / ours:.1f} times")
            if error() <= 1e-3 or seconds > 100 * ours:
                break


def paper(args):
    """80 x 80, rank 4, 1280 dense measurements at 15 dB. Both sides have the same stopping rule and cap."""
    print("| Structure | Method | torchlr s | SRER dB | Transcription s | SRER dB | Ratio |")
    S = transcription.hankel_basis(80, 80)
    project = transcription.linear_projection(S, 80)

    def dense(A, y, structure, method):
        back = transcription.mat(A.T @ y, 80)
        start = transcription.svd_factors(transcription.first_estimate(A, y, S, 80) if structure else back, 4)
        if method == "ale":
            iterates = transcription.ale(A, y, S, 80, 4, "least_squares", "svd")
        elif method == "als":
            iterates = transcription.als(A, y, *start, structure and project)
        else:
            mu, level = 30 if structure else 0.1, np.sum(start[0] ** 2) / 4
            iterates = transcription.adls(A, y, *start, mu, 0.5 * level, 1.0, structure and project)
        for old, new in itertools.pairwise(itertools.islice(iterates, PAPER_ITERATIONS)):
            if np.linalg.norm(new - old) <= 1e-4 * 10 ** (-15 / 20) * np.linalg.norm(new):
                break
        return new

    for structure, method in [(None, "als"), (None, "adls"), ("hankel", "als"), ("hankel", "ale"), ("hankel", "adls")]:
        seconds, squares = [], np.zeros(2)
        for seed in range(args.repeats):
            X = experiments.prony_hankel((80, 80), 4, seed=seed)
            X, A = X / X.norm(), experiments.gaussian_operator((80, 80), 1280, seed=seed)
            y = experiments.measure(A, X.mT, 15, seed=seed)[0]
            options = {"shape": (80, 80), "order": "F", "structure": structure, "method": method}
            options["max_iter"] = PAPER_ITERATIONS
            on_device = A.to(args.device), y.to(args.device)
            ours, fit = harness.timed(lambda data=on_device, o=options: torchlr.recover(*data, 4, **o), 3)
            theirs, estimate = harness.timed(lambda A=A, y=y, s=structure, m=method: dense(A.numpy(), y.numpy(), s, m))
            seconds.append((ours, theirs))
            squares += [np.sum((Z - X.numpy()) ** 2) for Z in (fit.matrix().numpy(force=True), estimate)]
        (ours, theirs), srer = np.median(seconds, 0), -10 * np.log10(squares / args.repeats)
        print(
            f"| {structure} | {method} | {ours:.3f} | {srer[0]:.1f} "
            f"| {theirs:.2f} | {srer[1]:.1f} | {theirs / ours:.1f} |"
        )


def general(args):
    """A sparse A that is no sampling: 5,000 x 5,000, rank 5, 200,000 measurements of 10 entries each."""
    n, m, rank = 5000, 200_000, 5
    data = harness.completion(n, 10 * m, rank, device=args.device)
    owner = torch.arange(m, device=args.device).repeat_interleave(10)
    signs = torch.randn(10 * m, generator=torch.Generator().manual_seed(1)).to(args.device)
    A = torch.sparse_coo_tensor(
        torch.stack([owner, data.rows * n + data.cols]), signs, (m, n * n), check_invariants=False
    )
    y = (signs * data.values).view(m, 10).sum(-1)
    seconds, fit = harness.timed(lambda: torchlr.recover(A, y, rank, shape=(n, n)), args.repeats)
    print(f"general sparse A: {seconds:.2f} s, error {data.score(fit):.1e}; {fit}")
    adam = peers.prepare_adam(data, rank, signs.view(m, 10))
    for setting in ((0.02, 50), (0.03, 50), (0.05, 50)):
        print(f"Adam at {setting}, to 1e-3 (seconds, passes): {fewest(lambda n, s=setting: adam(n, *s))}")


def batch(args):
    """100 noisy completions of 500 x 500, rank 5, from 20,000 entries each: one call beside a loop over cmfrec."""
    each = [harness.completion(500, 20_000, 5, noise=0.1, seed=seed, device=args.device) for seed in range(100)]
    rows, cols, y = (torch.stack([getattr(data, name) for data in each]) for name in ("rows", "cols", "values"))
    A, runs = torchlr.Sampling(rows, cols, (500, 500)), [peers.prepare_cmfrec(data, 5) for data in each]
    ours, fit = harness.timed(
        lambda: torchlr.recover(A, y, 5, method="als", ridge=0.1, tol=0, max_iter=SWEEPS), args.repeats
    )
    errors = [data.error(X[data.test_rows, data.test_cols]) for data, X in zip(each, fit.matrix(), strict=True)]
    theirs, scores = harness.timed(lambda: [run(SWEEPS, 0.1) for run in runs], args.peer_repeats)
    print(
        f"torchlr {ours:.2f} s, median error {np.median(errors):.4f}; cmfrec {theirs:.2f} s, "
        f"{np.median([score() for score in scores]):.4f}; ratio {theirs / ours:.1f}"
    )


def measured_completion(n, entries, device, options):
    torchlr.complete(harness.completion(5000, 300_000, 10).sparse, 10, max_iter=1)  # loads the kernels
    idle = harness.peak_gb()
    data = harness.completion(n, entries, 10, device=device)
    seconds, fit = harness.timed(lambda: torchlr.complete(data.sparse, 10, **options))
    return seconds, int(fit.iterations), data.score(fit), harness.peak_gb(), idle


def sized(args, n, entries, repeats, **options):
    runs = [harness.in_fresh_process(measured_completion, n, entries, args.device, options) for _ in range(repeats)]
    seconds, iterations, error, peak, idle = sorted(runs)[len(runs) // 2]
    print(
        f"{n:,}^2, {entries:,} entries, {options or 'defaults'}: {seconds:.2f} s, {iterations} sweeps, "
        f"error {error:.1e}, peak {peak:.2f} GB with the input, "
        f"{(peak - idle) * 1e9 / entries:.0f} bytes an entry above {idle:.2f} GB"
    )
    return np.array([seconds, peak - idle])


def large(args):
    """A million rows, rank 10, float32: the defaults, plain ALS, and a tenth of the size."""
    whole, plain = (sized(args, 10**6, 60 * 10**6, args.repeats, **o) for o in ({}, {"method": "als", "ridge": 0}))
    tenth = sized(args, 10**5, 6 * 10**6, args.repeats)
    print(f"defaults over plain ALS: {whole[0] / plain[0]:.2f}; over a tenth: time, memory {(whole / tenth).round(1)}")


def huge(args):
    sized(args, 3_333_333, 200 * 10**6, 1)


def measured_series(device):
    generator, length = torch.Generator().manual_seed(0), 2**18
    frequency, phase, decay = torch.rand(3, 10, 1, generator=generator, dtype=torch.float64)
    t = torch.arange(length, dtype=torch.float64)
    h = torch.exp(2j * torch.pi * (frequency * t + phase) - decay * t / length).sum(0).to(device)
    x = torch.where(torch.rand(length, generator=generator).to(device) < 0.05, h, torch.nan)
    seconds, fit = harness.timed(lambda: torchlr.recover_signal(x, 10, method="adls", tol=1e-6))
    return seconds, int(fit.iterations), float((fit.signal - h).norm() / h.norm()), harness.peak_gb()


def adls(args):
    """ADLS on 2^18 complex samples of rank 10, 5% seen."""
    seconds, iterations, error, peak = harness.in_fresh_process(measured_series, args.device)
    print(f"ADLS: error {error:.1e} in {iterations} iterations, {seconds:.0f} s, peak {peak:.2f} GB")


def startup(args):
    """What a fresh process pays: a small solve beyond `import torch`, and compiling for a large one."""
    small = """
import time, torch
X = torch.randn(100, 3) @ torch.randn(3, 100)
X[torch.rand(100, 100) > 0.3] = torch.nan
start = time.perf_counter()
import torchlr
torchlr.complete(X, 3)
print(time.perf_counter() - start)
"""
    first = """
import time, harness, torchlr
data = harness.completion(5000, 400_000, 10)
first, second = (harness.timed(lambda: torchlr.complete(data.sparse, 10))[0] for _ in range(2))
print(first - second)
"""

    def fresh(program, **variables):
        command = [sys.executable, "-c", program]
        return float(subprocess.check_output(command, cwd=Path(__file__).parent, env=os.environ | variables))

    print(f"100 x 100: {np.median([fresh(small) for _ in range(args.repeats)]):.2f} s more than import torch")
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (fresh(first, NUMBA_CACHE_DIR=cache) for _ in range(2))
    print(f"a large first call: {cold:.1f} s more with an empty cache, {warm:.1f} s more with a filled one")


def sibling(name, args):
    command = [sys.executable, Path(__file__).with_name(name), "--device", args.device, "--repeats", str(args.repeats)]
    subprocess.run(command, check=True)


def series(args):
    """Long series beside FIHT."""
    sibling("series.py", args)


def training(args):
    """Batches beside a loop, and the backward pass."""
    sibling("training.py", args)


def main():
    usual = (sweeps, floor, target, paper, general, batch, large, adls, startup, series, training)
    parts = {part.__name__: part for part in (*usual, huge)}
    parser = harness.parser(__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--peer-repeats", type=int, default=3, help="the same for cmfrec and implicit, which are slow")
    parser.add_argument("--ranks", type=int, nargs="+", help="limits `sweeps` to these ranks, uniform and in float32")
    args = parser.parse_args()
    if unknown := set(args.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    print(harness.machine())
    for part in [parts[name] for name in args.parts] or usual:
        start = time.perf_counter()
        print(f"\n## {part.__name__}", flush=True)
        part(args)
        print(f"({time.perf_counter() - start:.0f} s)", flush=True)


if __name__ == "__main__":
    main()
