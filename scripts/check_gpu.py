"""Check torchlr on this machine's GPU against the CPU, and time its Triton kernels (docs/gpu.md).

With --emulate no GPU is needed: calls run on a pretend device and kernels in Triton's interpreter, a sweep's work is
counted, and the kernels are compiled ahead of time. The exit status is 0 if everything holds.
"""

import argparse
import importlib.util
import itertools
import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import partial
from unittest import mock

import torch
from benchmarks import harness
from gpu_checks import counting, training
from gpu_checks.cases import CASES
from gpu_checks.pretend_cuda import PretendCuda

import torchlr
from torchlr.backends import choose
from torchlr.backends.triton import gate

MOST_BYTES = {"Triton": 200, "PyTorch": 1100}  # for each entry, in a sweep at rank 10 in float32
MOST_LAUNCHES = 60
ENTRIES_PER_ROW = 100
EMULATED_PIECE = 128  # the interpreter takes a second for 4,000 entries, so it splits shorter rows than a card does


def report(holds, text):
    print(f"{'ok  ' if holds else 'FAIL'}  {text}", flush=True)
    return holds


def without_triton():
    return mock.patch.dict(os.environ, {gate.SWITCH: "0"})


def check_cases(device, emulate):
    """Every entry point, loss and prior."""
    for name, case in CASES.items():
        with warnings.catch_warnings(action="ignore"):
            expected = case("cpu")
            with PretendCuda() if emulate else nullcontext():
                found = [part.cpu() for part in case(device)]
        holds = all(torch.allclose(*pair, rtol=2e-2, atol=2e-2) for pair in zip(found, expected, strict=True))
        yield report(holds, f"{name}, as on the CPU")


def check_kernels(device):
    """Each operation on empty, short and very long rows."""
    from torchlr.backends.triton import agreement, launch

    lengths = (0, 1, 32, 2 * launch.LONGEST_PIECE + 1)
    for dtype, tolerance in agreement.TOLERANCE.items():
        like, errors = torch.empty(0, dtype=dtype, device=device), {}
        yield report(gate.serves(like), f"the self-check in {dtype}, with weights, at ranks {agreement.RANKS}")
        ranks = (1, 64) if dtype == torch.float32 else (4, 16)
        for rank in ranks:
            for name, error in agreement.differences(like, rank, lengths, weighted=False):
                errors.setdefault(name, []).append(error)
        for name, found in errors.items():
            worst = float(torch.tensor(found).max())  # unlike Python's, this maximum keeps a NaN
            yield report(worst <= tolerance, f"{name} in {dtype} at ranks {ranks}: differs by {worst:.1e}")


def fit_and_gradient(device, dtype, **options):
    """A small noisy completion, some predictions, and their gradient by the data."""
    generator = torch.Generator().manual_seed(0)
    left, right, order = (torch.randn(shape, generator=generator) for shape in ((6, 2), (2, 5), (6, 5)))
    index = (order < 1.5).nonzero().T.repeat(1, 3)  # repeats add measurements, but no programs to interpret
    values = (left @ right)[*index] + 0.05 * torch.randn(index.shape[1], generator=generator)
    values = values.to(device, dtype).requires_grad_()
    M = torch.sparse_coo_tensor(index.to(device), values, order.shape, check_invariants=True)
    fit, places = torchlr.complete(M, 2, **options), ([0, 3, 5], [1, 4, 2])
    with torch.no_grad():
        predicted = fit.predict(*places)
    fit.predict(*places).square().sum().backward()
    return fit.matrix().detach(), predicted, values.grad


def difference(found, expected):
    return float(torch.stack([(a - b).norm() / b.norm() for a, b in zip(found, expected, strict=True)]).max())


def check_solves(device):
    """Whole calls of `complete` with their gradients. Each must launch the kernels."""
    from torchlr.backends.triton import launch, passes, rows

    cases = {
        "a ridge, float64": (torch.float64, 1e-5, {"ridge": 0.1, "tol": 1e-7}),
        "the learned prior, float32": (torch.float32, 1e-2, {}),
        "Gauss-Newton, float32": (torch.float32, 1e-2, {"ridge": 0.1, "method": "gauss_newton", "init": "fit"}),
    }
    for name, (dtype, tolerance, options) in cases.items():
        with without_triton():
            if "init" in options:  # its search from nothing would take minutes in the interpreter
                options["init"] = 1.1 * fit_and_gradient(device, dtype, ridge=0.1)[0]
            expected = fit_and_gradient(device, dtype, **options)
        with mock.patch.object(launch, "_launch", wraps=launch._launch) as spy:
            error = difference(fit_and_gradient(device, dtype, **options), expected)
        used = {call.args[0] for call in spy.call_args_list} >= {
            rows.multiply_rows,
            rows.sample_entries,
            passes.balance,
        }
        text = f"complete with {name}, and its gradient: {spy.call_count} kernel calls, differs by {error:.1e}"
        yield report(used and error <= tolerance, text)


def check_fallback(device):
    """Make a kernel wrong: the self-check must notice, warn once, and leave the answer right."""
    from torchlr.backends.triton import launch

    with without_triton():
        expected = fit_and_gradient(device, torch.float64, ridge=0.1)
    with (
        mock.patch.object(launch, "jitter_for", lambda factor: 0.5),
        mock.patch.multiple(gate, _passed=set(), _failed=set()),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        error = max(difference(fit_and_gradient(device, torch.float64, ridge=0.1), expected) for _ in range(2))
    yield report(len(caught) == 1 and error < 1e-6, f"a forced failure: {len(caught)} warning, differs by {error:.1e}")


def count_sweep(n, triton):
    """The bytes an entry, launches and waits of one sweep: the difference between runs of three sweeps and of one."""
    problem = harness.completion(n, ENTRIES_PER_ROW * n, 10, noise=0.1, power_law=True)
    generator = torch.Generator().manual_seed(0)
    init = torch.randn(n, 10, generator=generator), torch.randn(10, n, generator=generator)
    solve = partial(torchlr.complete, problem.sparse, 10, ridge=0.1, init=init, tol=0)
    with counting.as_on_an_accelerator():
        short, long = (counting.work_of(partial(solve, max_iter=sweeps), triton) for sweeps in (1, 3))
    del long.bytes["balance"]  # under a megabyte at any size, which would swamp the few entries interpreted here
    traffic = (long.bytes - short.bytes).total() / (2 * len(problem.values))
    return traffic, (long.launches - short.launches).total() / 2, (long.waits - short.waits).total() / 2


def check_counts():
    traffic, launches, waits = count_sweep(16, triton=True)
    holds = traffic <= MOST_BYTES["Triton"] and launches <= MOST_LAUNCHES and not waits
    yield report(holds, f"a sweep in Triton: {traffic:.0f} bytes an entry, {launches:g} launches, {waits:g} waits")
    with without_triton():
        traffic, launches, waits = count_sweep(30_000, triton=False)
    text = f"a sweep in PyTorch: {traffic:.0f} bytes an entry, {launches:g} launches, {waits:g} waits"
    yield report(traffic <= MOST_BYTES["PyTorch"], text)


def compile_all():
    """To be run in a process of its own: Triton either interprets or compiles, as it was told at its import."""
    os.environ.pop("TRITON_INTERPRET")
    from gpu_checks import binaries

    return binaries.check_all()


def benchmark(device, entries):
    """The time of a sweep, and of a whole default call, sorting included."""
    print(f"\n{torch.cuda.get_device_name(device)}, torch {torch.__version__}, {entries:,} entries, float32\n")
    print("| Sampling | Rank | Path | Sweep, ms | Whole call, s | Relative error |\n|---|---|---|---|---|---|")
    for power_law, rank in itertools.product((False, True), (10, 32, 64)):
        n = entries // (20 * rank)
        problem = harness.completion(n, entries, rank, noise=0.1, power_law=power_law, device=device)
        solve = partial(torchlr.complete, problem.sparse, rank)
        for path, switch in (("Triton", "1"), ("PyTorch", "0")):
            with mock.patch.dict(os.environ, {gate.SWITCH: switch}):
                whole, fit = harness.timed(solve, 3)
                sweeps = partial(solve, ridge=0.1, init=fit, tol=0)
                short, long = (harness.timed(partial(sweeps, max_iter=count), 3)[0] for count in (1, 11))
            cells = f"{100 * (long - short):.2f} | {whole:.3f} | {problem.score(fit):.4f}"
            print(f"| {'power law' if power_law else 'uniform'} | {rank} | {path} | {cells} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--emulate", action="store_true", help="check without a GPU")
    parser.add_argument("--device", default="cuda", help="the GPU to check (default: cuda)")
    parser.add_argument("--entries", type=int, default=20_000_000, help="of the timed problems (default: 20000000)")
    options = parser.parse_args()
    if not options.emulate and not torch.cuda.is_available():
        sys.exit("PyTorch sees no GPU here; use --emulate to check the kernels without one.")
    if importlib.util.find_spec("triton") is None:
        sys.exit("Triton is not installed; on Linux, run: pip install triton")
    os.environ.pop(gate.SWITCH, None)
    if options.emulate:
        os.environ["TRITON_INTERPRET"] = "1"  # before the compiler imports Triton
        torch.set_num_threads(1)

    device = torch.device("cpu" if options.emulate else options.device)
    outcomes = [*check_cases(options.device, options.emulate), *itertools.starmap(report, training.check_all(device))]

    # Small problems would be kept as dense tables, and large ones on the CPU would go to its own kernels.
    choose.suits_table, choose.COMPILE_FROM = lambda *_: False, float("inf")

    checks = itertools.chain(check_kernels(device), check_solves(device), check_fallback(device))
    if options.emulate:
        from torchlr.backends.triton import launch

        launch.LONGEST_PIECE = EMULATED_PIECE
        gate.DEVICE_TYPES.add("cpu")
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            compiling = pool.submit(compile_all)
            outcomes += [*checks, *check_counts(), *itertools.starmap(report, compiling.result())]
    else:
        outcomes += checks
        if all(outcomes):
            benchmark(device, options.entries)
    print(f"\n{sum(outcomes)} passed, {len(outcomes) - sum(outcomes)} failed")
    sys.exit(not all(outcomes))


if __name__ == "__main__":
    main()
