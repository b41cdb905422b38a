"""Distributed completion on one machine: time, bytes and memory against the cost model, and a killed worker.

Every process has one thread. They meet through a file and talk over loopback. Linux only, as it reads /proc.
"""

import multiprocessing
import os
import signal
import socket
import statistics
import tempfile
import time
from datetime import timedelta
from pathlib import Path

import harness
import torch
import torch.distributed as dist

import torchlr

PIECE = 100_000  # entries drawn from one seed, so that the matrix does not depend on the number of processes
NOISE = 0.1
DEADLINE = 1800


def draw(options, pieces, noise=NOISE):
    """Rows, columns and values of an n x n matrix with entries of unit variance."""
    generator = torch.Generator().manual_seed(0)
    left, right = (torch.randn(options.n, options.rank, generator=generator) / options.rank**0.25 for _ in range(2))
    index = torch.empty(2, len(pieces) * PIECE, dtype=torch.int64)
    values = torch.empty(index.shape[1])
    for piece, where, part in zip(pieces, index.split(PIECE, 1), values.split(PIECE), strict=True):
        generator.manual_seed(2 + piece)
        where.copy_(torch.randint(options.n, where.shape, generator=generator))
        part.copy_((left[where[0]] * right[where[1]]).sum(-1) + noise * torch.randn(PIECE, generator=generator))
    return index, values


def error(options, result):
    index, values = draw(options, [-1], noise=0)
    return float((result.predict(*index) - values).norm() / values.norm())


def solver(options, index, values, n):
    if dist.is_initialized():
        return lambda **more: torchlr.distributed.complete(*index, values, (n, n), options.rank, **more)
    matrix = torch.sparse_coo_tensor(index, values, (n, n), check_invariants=False)
    return lambda **more: torchlr.complete(matrix, options.rank, **more)


def own_solver(options):
    index, size = (dist.get_rank(), dist.get_world_size()) if dist.is_initialized() else (0, 1)
    return solver(options, *draw(options, range(index, options.entries // PIECE, size)), options.n)


def counter(name, key):
    return next(int(line.split()[1]) for line in Path(name).read_text().splitlines() if line.startswith(key))


def spent(function):
    """The wall-clock seconds, CPU seconds and bytes written to sockets that `function()` takes; and its value."""
    if dist.is_initialized():
        dist.barrier()
    before = time.perf_counter(), time.process_time(), counter("/proc/self/io", "wchar")
    value = function()
    after = time.perf_counter(), time.process_time(), counter("/proc/self/io", "wchar")
    return torch.tensor(after, dtype=torch.float64) - torch.tensor(before, dtype=torch.float64), value


def measure(options):
    solver(options, torch.randint(1000, (2, 300_000)), torch.randn(300_000), 1000)(tol=0, max_iter=1)  # loads Numba
    imports = counter("/proc/self/status", "VmRSS") * 1024 / 1e9
    solve = own_solver(options)
    whole, result = spent(lambda: solve(max_iter=options.max_iter))
    figures = {"solve": float(whole[0]), "memory": harness.peak_gb() - imports, "error": error(options, result)}
    sweeps = []
    for _ in range(options.repeats):
        setup, long = (spent(lambda k=k: solve(init=result, tol=0, max_iter=k))[0] for k in (0, options.sweeps))
        sweeps.append(((long - setup) / options.sweeps).tolist())
    figures["wall"], figures["cpu"], figures["sent"] = map(statistics.median, zip(*sweeps, strict=True))
    return figures | {"setup": float(setup[2])}


def fit(options, path, victim):
    def die(result):
        if dist.get_rank() == victim and result.iterations == 3:
            os.kill(os.getpid(), signal.SIGKILL)

    try:
        result = own_solver(options)(checkpoint=path and torchlr.Checkpoint(path, every=0), callback=die)
    except RuntimeError as failure:
        return str(failure).split(",")[0]
    return f"error {error(options, result):.5f} after {int(result.iterations)} sweeps"


def work(pipe, store, index, size, task, arguments):
    os.environ["GLOO_SOCKET_IFNAME"] = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    torch.set_num_threads(1)
    if size:
        dist.init_process_group("gloo", f"file://{store}", timedelta(seconds=300), size, index)
    pipe.send(task(*arguments))
    if size:
        dist.destroy_process_group()


def launch(size, task, *arguments):
    """What `task` returns on each of `size` processes, or None where one died. Size 0 is one process with no group."""
    context, pipes, workers, answers = multiprocessing.get_context("spawn"), [], [], []
    with tempfile.TemporaryDirectory() as folder:
        try:
            for index in range(max(size, 1)):
                ours, theirs = context.Pipe()
                worker = context.Process(
                    target=work, args=(theirs, Path(folder, "store"), index, size, task, arguments)
                )
                worker.start()
                theirs.close()
                pipes.append(ours)
                workers.append(worker)
            for pipe in pipes:
                if not pipe.poll(DEADLINE):
                    raise TimeoutError(f"no answer in {DEADLINE} s")
                try:
                    answers.append(pipe.recv())
                except EOFError:
                    answers.append(None)
        finally:
            for worker in workers:
                worker.join(5)
                worker.kill()
    return answers


def scaling(options):
    print("Per process: the most for time and memory, the mean for bytes. In brackets, the cost model.")
    print("| processes | solve, s | sweep, s | sweep, CPU s | peak, MB | sent a sweep, MB | exchange, MB | error |")
    print("|---|---|---|---|---|---|---|---|")
    factors = 2 * options.n * options.rank * 4 / 1e6
    for size in [0, *options.processes]:
        answers = launch(size, measure, options)
        most = {name: max(answer[name] for answer in answers) for name in answers[0]}
        mean = {name: statistics.mean(answer[name] for answer in answers) / 1e6 for name in ("sent", "setup")}
        row = [size or "torchlr.complete", *(f"{most[name]:.3f}" for name in ("solve", "wall", "cpu"))]
        if size:
            entries, away = options.entries / size / 1e6, (size - 1) / size
            row.append(f"{1e3 * most['memory']:.0f} ({52 * entries + 5 * factors:.0f})")
            row.append(f"{mean['sent']:.2f} ({away * factors:.2f})")
            row.append(f"{mean['setup']:.0f} ({away * (24 * entries + 40 * options.n / 1e6):.0f})")
        else:
            row += [f"{1e3 * most['memory']:.0f}", "", ""]
        print("|", " | ".join(map(str, [*row, f"{most['error']:.5f}"])), "|", flush=True)


def killing(options):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "fit.tlr")
        print("2 processes, undisturbed:", launch(2, fit, options, None, None)[0])
        print("process 1 killed after sweep 3:", launch(2, fit, options, path, 1)[0])
        print("resumed on 3 processes:", launch(3, fit, options, path, None)[0])


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--entries", type=int, default=20_000_000, help=f"a multiple of {PIECE}")
    parser.add_argument("--n", type=int, default=100_000)
    parser.add_argument("--rank", type=int, default=10)
    parser.add_argument("--sweeps", type=int, default=30, help="how many are timed")
    parser.add_argument("--max-iter", type=int, help="limits the solve whose memory and error are shown")
    parser.add_argument("--processes", type=int, nargs="+", default=[1, 2, 4])
    parser.add_argument("--only", choices=("scaling", "killing"))
    options = parser.parse_args()
    if options.device != "cpu":
        parser.error("this benchmark runs on the CPU")
    torch.set_num_threads(1)
    print(harness.machine())
    print(f"{options.n} x {options.n}, rank {options.rank}, {options.entries} entries, float32, noise {NOISE}")
    for part in (scaling, killing):
        if options.only in (None, part.__name__):
            part(options)


if __name__ == "__main__":
    main()
