"""Time and peak memory of large problems, each in a fresh process. With no part named, all but `billion` run."""

import tempfile
import time
import warnings
from pathlib import Path

import harness
import numpy as np
import scipy.sparse
import torch

import torchlr
from torchlr.backends.compiled.arrays import as_table
from torchlr.backends.compiled.layout import predictions

warnings.simplefilter("ignore", torchlr.RecoveryWarning)  # errors are measured instead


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


def written(folder, n, per_row):
    """Write an n x n float32 CSR matrix of rank 10 as three arrays, and its factors; unless they are there."""
    if (folder / "factors.npy").exists():
        return
    rng, factors = np.random.default_rng(0), torch.randn(2, 1, n, 10, generator=torch.Generator().manual_seed(0))
    left, right = map(as_table, factors)
    indices, values = (
        np.lib.format.open_memmap(folder / f"{name}.npy", "w+", dtype, (n * per_row,))
        for name, dtype in (("indices", np.int32), ("data", np.float32))
    )
    for rows in torch.arange(n, dtype=torch.int32).split(2**14):
        span = slice(int(rows[0]) * per_row, (int(rows[-1]) + 1) * per_row)
        cols = torch.from_numpy(rng.integers(n, size=span.stop - span.start, dtype=np.int32))
        indices[span], values[span] = (
            cols,
            predictions(left, right, rows.repeat_interleave(per_row)[None], cols[None])[0],
        )
    np.save(folder / "indptr.npy", np.arange(n + 1, dtype=np.int32) * per_row)
    np.save(folder / "factors.npy", factors[:, 0])


def measured_file(folder, options):
    torchlr.complete(harness.completion(17_000, 1_000_000, 10).sparse, 10, max_iter=1)  # loads the kernels
    idle = harness.restart_peak()
    arrays = [np.load(folder / f"{name}.npy", mmap_mode="r") for name in ("data", "indices", "indptr")]
    matrix = scipy.sparse.csr_array(tuple(arrays), (len(arrays[2]) - 1,) * 2)
    start, (seconds, fit) = time.process_time(), harness.timed(lambda: torchlr.complete(matrix, **options))
    cpu = time.process_time() - start
    peak, (left, right) = harness.peak_gb(), np.load(folder / "factors.npy", mmap_mode="r")
    rows, cols = np.random.default_rng(1).integers(len(left), size=(2, 20_000))
    truth = (left[rows] * right[cols]).sum(-1)
    error = np.linalg.norm(fit.predict(rows, cols).numpy() - truth) / np.linalg.norm(truth)
    print(
        f"{matrix.nnz:,} entries, {options}: {seconds:.1f} s ({cpu:.1f} CPU s), {fit}, error {error:.1e}, "
        f"peak {peak:.2f} GB with the input, {(peak - idle) * 1e9 / matrix.nnz:.1f} bytes an entry above {idle:.2f} GB",
        flush=True,
    )


def from_file(args, n, per_row, *settings):
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(args.scratch or temporary, f"csr-{n}-{per_row}")
        folder.mkdir(parents=True, exist_ok=True)
        written(folder, n, per_row)
        for options in settings:
            harness.in_fresh_process(measured_file, folder, options)


def memory(args):
    """The peak for a memory-mapped CSR matrix, all of whose pages count. The factors' share follows the rows."""
    from_file(args, 400_000, 100, {"rank": 10}, {})
    from_file(args, 10**6, 60, {"rank": 10}, {})


def billion(args):
    """A billion entries. It takes 8 GB of disk and 18 GB of memory."""
    from_file(args, 5 * 10**6, 200, {"rank": 10, "progress": True})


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


def main():
    parser = harness.parser(__doc__)
    parser.add_argument("--scratch", help="a folder that keeps the inputs of `memory` and `billion` between runs")
    harness.run_parts(*harness.chosen_parts(parser, (large, memory, adls), billion))


if __name__ == "__main__":
    main()
