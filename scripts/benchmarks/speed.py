"""torchlr beside its peers, on the same data and threads in one run. With no part named, all run."""

import bisect
import functools
import itertools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest import mock

import harness
import numpy as np
import peers
import torch

import torchlr
from torchlr import experiments
from torchlr.api.monitor import Bar

sys.path.append(str(Path(__file__).parents[2] / "tests"))
import paper as transcription

SWEEPS, PAPER_ITERATIONS = 15, 100
COUNTS = (8, 10, 12, 14, 17, 20, 24, 30, 36, 44, 52, 62, 75, 90, 110, 130)
SAME_ERROR = 1.05  # a peer whose error is within this factor has solved the problem too
warnings.simplefilter("ignore", torchlr.RecoveryWarning)  # errors are measured instead


def als(data, rank, sweeps=SWEEPS, ridge=0.1, **options):
    return torchlr.complete(data.sparse, rank, method="als", ridge=ridge, tol=0, max_iter=sweeps, **options)


def problem(args, rank, entries=None, **options):
    """Three entries for each degree of freedom."""
    entries = entries or args.entries
    return harness.completion(entries // (6 * rank), entries, rank, device=args.device, **options)


def fewest(run, counts=COUNTS, level=1e-3):
    """The seconds and the least of `counts` with which `run(count)` reaches this error; None if none does."""
    seconds = {}

    def reaches(count):
        seconds[count], error = harness.timed(lambda: run(count))
        return error() <= level

    if not reaches(counts[-1]):
        return None
    count = counts[bisect.bisect_left(counts, True, hi=len(counts) - 1, key=reaches)]
    return seconds[count], count


def sweeps(args):
    """Whole calls with 20 dB of noise: of 15 sweeps, and of each side's fewest that come within 5% of our error."""
    print("| Rank | Sweeps | Seconds | Error | cmfrec's sweeps | Seconds | Error | Ratio |")
    for rank in args.ranks:
        small = problem(args, rank, 600_000, noise=0.1)
        als(problem(args, 1, 400_000), rank, 1)  # loads the kernels
        tried = peers.prepare_cmfrec(small, rank)
        ridge = args.peer_ridge or min((0.1, 0.5, 2.5), key=lambda ridge: tried(SWEEPS, ridge)())
        data = problem(args, rank, noise=0.1)
        cmfrec = functools.partial(peers.prepare_cmfrec(data, rank), ridge=ridge)

        def ours(count, data=data, rank=rank):
            return functools.partial(data.score, als(data, rank, count))

        level = SAME_ERROR * ours(SWEEPS)()
        found = [fewest(run, range(1, SWEEPS + 1), level) for run in (ours, cmfrec)]
        for few, many in [(SWEEPS, SWEEPS)] + ([(found[0][1], found[1][1])] if found[1] else []):
            calls = functools.partial(ours, few), functools.partial(cmfrec, many)
            seconds, scores = harness.in_turns(calls, args.peer_repeats)
            (soon, late), ratio = np.median(seconds, 0), harness.spread(seconds[:, 1] / seconds[:, 0])
            print(
                f"| {rank} | {few} | {soon:.2f} | {scores[0]():.4f} | {many} (ridge {ridge}) | {late:.1f} "
                f"| {scores[1]():.4f} | {ratio if found[1] else 'did not get there'} |",
                flush=True,
            )


def sweep_seconds(data, rank):
    """The median time from one sweep of a solve to the next, with all of its bookkeeping."""
    clock = []
    with mock.patch.object(Bar, "count", lambda *_: clock.append(harness.clock())):
        als(data, rank, 7)
    return np.median(np.diff(clock))


def floor(args):
    """A rank-10 sweep beside three bare gathers."""
    for power_law in (False, True):
        data = problem(args, 10, power_law=power_law, noise=0.1)
        gathers = peers.prepare_floors(data, 10)
        rounds = [  # in turns, since the floor follows the share of the cache that we get
            [*(harness.timed(lambda run=run: run(1), 5)[0] for run in gathers), sweep_seconds(data, 10)]
            for _ in range(args.repeats)
        ]
        *floors, sweep = np.median(rounds, 0)
        print(
            f"{'power law' if power_law else 'uniform'}: sweep {sweep:.3f} s, floors {np.round(floors, 3)} s, "
            f"ratios {np.round(sweep / np.array(floors), 2)}"
        )


# Rank, ridge and rate: the best of a dozen settings, for the RMSE and for the time to it.
LIBMF = 16, 0.03, 0.15
LEVEL, NEARLY = 0.8135, 0.8145  # it levels off at an RMSE of 0.813, and comes within 0.001 of that a little sooner
RATING_SETTINGS = {"rank": 6, "offsets": True}, {"rank": 10, "offsets": True}


def ratings(args):
    """Rating-like data: whole calls with the fewest epochs or sweeps that reach the RMSE at which LibMF levels off."""
    data = harness.ratings(device=args.device)
    libmf = peers.prepare_libmf(data)
    errors = {epochs: libmf(epochs, *LIBMF)() for epochs in args.epochs}
    print("LibMF's RMSE by epochs:", {epochs: round(error, 4) for epochs, error in errors.items()}, flush=True)
    counts = [min((n for n in errors if errors[n] <= level), default=max(errors)) for level in (LEVEL, NEARLY)]

    def rmse(fit):
        return data.rmse(fit.predict(data.test_rows, data.test_cols))

    def ours(**options):
        fit = torchlr.complete(data.sparse, **options)
        return functools.partial(rmse, fit)

    calls = {f"LibMF, {epochs} epochs": functools.partial(libmf, epochs, *LIBMF) for epochs in counts}
    peers_end = len(calls)
    for options in RATING_SETTINGS:
        needed = int(torchlr.complete(data.sparse, callback=lambda fit: rmse(fit) <= LEVEL, **options).iterations)
        calls[f"{options}, {needed} sweeps"] = functools.partial(ours, max_iter=needed, **options)
    ours()  # loads the kernels
    calls["defaults, to their own end"] = ours
    seconds, scores = harness.in_turns(calls.values(), args.repeats)
    for name, own, score in zip(calls, seconds.T, scores, strict=True):
        ratios = " and ".join(harness.spread(theirs / own) for theirs in seconds.T[:peers_end])
        print(f"{name}: RMSE {score():.4f}, {np.median(own):.2f} s, {ratios} times sooner")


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


def sensing(args, n):
    """A sparse A that is no sampling: n x n, rank 5, 40 n measurements of 10 entries each."""
    m = 40 * n
    data = harness.completion(n, 10 * m, 5, device=args.device)
    owner = torch.arange(m, device=args.device).repeat_interleave(10)
    signs = torch.randn(10 * m, generator=torch.Generator().manual_seed(1)).to(args.device)
    A = torch.sparse_coo_tensor(
        torch.stack([owner, data.rows * n + data.cols]), signs, (m, n * n), check_invariants=False
    )
    y = (signs * data.values).view(m, 10).sum(-1)
    return (
        data,
        functools.partial(torchlr.recover, A, y, 5, shape=(n, n)),
        peers.prepare_adam(data, 5, signs.view(m, 10)),
    )


# Rate and steps in an epoch: the best of a grid of rates from 0.02 to 0.06 and 25 to 100 steps, at n = 1000.
ADAM = 0.04, 50


def general(args):
    """Time to error 1e-3 with a general sparse A, beside Adam with the fewest epochs that get there."""
    epochs = 8  # too few; the larger problem starts from what the smaller one needed
    sensing(args, 100)[2](1, *ADAM)  # PyTorch loads its optimisers
    for n in (5000, 50_000):
        data, recover, adam = sensing(args, n)
        needed = int(recover(callback=lambda fit, data=data: data.score(fit) <= 1e-3).iterations)
        while adam(epochs, *ADAM)() > 1e-3 and epochs < COUNTS[-1]:
            epochs += 1
        calls = functools.partial(recover, max_iter=needed), functools.partial(adam, epochs, *ADAM), recover
        seconds, (fit, error, final) = harness.in_turns(calls, args.repeats)
        ours, theirs, whole = np.median(seconds, 0)
        print(
            f"n = {n}: {data.score(fit):.1e} in {ours:.2f} s; Adam, {epochs} epochs: {error():.1e} in {theirs:.1f} s, "
            f"{harness.spread(seconds[:, 1] / seconds[:, 0])} times; "
            f"to its own end {data.score(final):.1e}, {whole:.2f} s",
            flush=True,
        )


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
    parser = harness.parser(__doc__)
    parser.add_argument("--peer-repeats", type=int, default=1, help="the same for cmfrec, which is slow")
    parser.add_argument("--peer-ridge", type=float, help="for cmfrec; by default the best of three on a small problem")
    parser.add_argument("--entries", type=int, default=12_000_000, help="for `sweeps`, `floor` and `target`")
    parser.add_argument("--epochs", type=int, nargs="+", default=(5, 6, 7, 8, 10, 14), help="of LibMF, for `ratings`")
    parser.add_argument("--ranks", type=int, nargs="+", default=(10, 32, 64), help="for `sweeps`")
    parser.add_argument("--cpu-time", action="store_true", help="use one thread and its CPU time, on a busy machine")
    usual = sweeps, floor, ratings, target, paper, general, batch, startup, series, training
    parts, args = harness.chosen_parts(parser, usual)
    if args.cpu_time:
        torch.set_num_threads(1)
        harness.clock = time.process_time
    harness.run_parts(parts, args)


if __name__ == "__main__":
    main()
