"""Complete a matrix whose entries lie in many files, on all the processes that torchrun starts.

    torchrun --standalone --nproc-per-node 4 scripts/complete_shards.py shards/*.npz --rank 10 --output fit.tlr

Process p of P reads files p, p + P, ... of the list. A shard is an .npz file with the arrays rows, cols and values,
a table with those three columns (.csv, .tsv, .npy), or a sparse matrix (.mtx, .mat, SciPy's .npz). Indices are those
of the whole matrix, and count from 0 except in formats that define otherwise.
"""

import argparse
import os
import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist

import torchlr
from torchlr import files
from torchlr.core import storage

NAMES = ("rows", "cols", "values")


def auto_or(kind):
    def number(text):
        return text if text == "auto" else kind(text)

    return number


def arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("shards", nargs="+", type=Path, help="the same list, in the same order, on every process")
    parser.add_argument("--rank", required=True, type=auto_or(int), help='an integer, or "auto"')
    parser.add_argument("--output", required=True, type=Path, help="where process 0 saves the fit")
    parser.add_argument("--shape", nargs=2, type=int, metavar=("N1", "N2"), help="default: as large as the shards need")
    parser.add_argument("--ridge", type=auto_or(float), default="auto")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--tol", type=float)
    parser.add_argument("--max-iter", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dtype", choices=("float32", "float64"), help="default: that of the files")
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--checkpoint", help="a file that process 0 saves to, and resumes from")
    parser.add_argument("--every", type=float, default=60, help="seconds between checkpoints (default: 60)")
    parser.add_argument("--timeout", type=float, default=600, help="seconds to wait for a process (default: 600)")
    parser.add_argument("--rendezvous", default="env://", help="init_process_group's init_method (default: env://)")
    options = parser.parse_args()
    if not {"RANK", "WORLD_SIZE"} <= set(os.environ):
        parser.error("start this script with torchrun, or set RANK and WORLD_SIZE")
    if len({path.resolve() for path in options.shards}) < len(options.shards):
        parser.error("a shard is listed twice, and its entries would count twice")
    if options.output.resolve() in {path.resolve() for path in options.shards}:
        parser.error(f"--output {options.output} would overwrite a shard")
    return options


def read_shard(path):
    """The rows, columns and values in a file, and the least shape that holds them."""
    columns = None
    if path.suffix.lower() == ".npz":
        with storage.open_archive(path, "an .npz file") as archive:
            if {f"{name}.npy" for name in NAMES} <= set(archive.namelist()):
                columns = [storage.read_member(archive, name) for name in NAMES]
    if columns is None:
        array = files.read_array(path)
        if not isinstance(array, np.ndarray):
            return array.row, array.col, array.data, array.shape
        if array.ndim != 2 or array.shape[1] != 3:
            raise ValueError(f"{path} must hold three columns of numbers (row, column, value), but has {array.shape}")
        columns = array[:, 0].real, array[:, 1].real, array[:, 2].copy()
    *indices, values = columns
    if values.ndim != 1 or any(index.shape != values.shape for index in indices):
        raise ValueError(f"{path}: rows, cols and values must be vectors of one length")
    for name, index in zip(NAMES, indices, strict=False):
        if index.dtype.kind not in "iuf" or not ((index >= 0) & (index % 1 == 0)).all():
            raise ValueError(f"{path}: {name} must be whole numbers from 0; number any labels before sharding")
    shape = [int(index.max()) + 1 if len(index) else 0 for index in indices]
    kind = np.int32 if max(shape) < 2**31 else np.int64
    return *(index.astype(kind, copy=False) for index in indices), values, shape


def read_entries(paths, dtype):
    """The same for several files, or none."""
    if not paths:
        return np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0), (0, 0)
    *columns, shapes = zip(*map(read_shard, paths), strict=True)
    rows, cols, values = map(np.concatenate, columns)
    if dtype:
        values = values.astype(np.result_type(dtype, np.complex64) if np.iscomplexobj(values) else dtype, copy=False)
    return rows, cols, values, np.max(shapes, 0).tolist()


def fit(options, index, size):
    checkpoint = None
    if index == 0:
        if not options.output.parent.is_dir():
            raise ValueError(f"the folder of --output {options.output} does not exist; create it")
        checkpoint = options.checkpoint and torchlr.Checkpoint(options.checkpoint, options.every)
    *entries, needed = read_entries(options.shards[index::size], options.dtype)
    if options.device == "cuda":
        entries = [torch.from_numpy(column).cuda() for column in entries]
    needed = torch.tensor(needed, device=options.device)
    dist.all_reduce(needed, dist.ReduceOp.MAX)
    settings = {name: getattr(options, name) for name in ("ridge", "method", "tol", "max_iter", "seed")}
    shape = options.shape or needed.tolist()
    return torchlr.distributed.complete(*entries, shape, options.rank, checkpoint=checkpoint, **settings)


def main():
    options = arguments()
    index, size = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    if options.device == "cuda":
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
    backend = "nccl" if options.device == "cuda" else "gloo"
    dist.init_process_group(backend, options.rendezvous, timedelta(seconds=options.timeout), size, index)
    try:
        result = fit(options, index, size)
        if index == 0:
            result.save(options.output)
            print(f"{result}\nsaved to {options.output}")
    except (ValueError, TypeError, OSError) as error:
        sys.exit(f"process {index}: {error}")
    finally:
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
