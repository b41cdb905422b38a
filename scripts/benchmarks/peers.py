"""Other solvers on a `harness.Completion`, each set up as its documentation advises.

Each `prepare_*` converts the input outside the clock and returns `run(sweeps, ...)`, which returns the error on unseen
entries as a function, so that scoring is outside the clock too. Build cmfrec for this processor:
    CFLAGS="-O3 -march=native" pip install --no-binary cmfrec cmfrec
LibMF is several times slower unless it is built with AVX and OpenMP:
    FLAGS="-O3 -march=native -DUSEAVX -DUSEOMP -fopenmp"
    CFLAGS=$FLAGS CXXFLAGS=$FLAGS LDFLAGS=-fopenmp pip install --no-binary libmf libmf
"""

import contextlib
import functools
import io
import itertools

import numpy as np
import scipy.sparse
import torch
from threadpoolctl import threadpool_limits


def _coo(data):
    index = data.rows.cpu().numpy().astype(np.int32), data.cols.cpu().numpy().astype(np.int32)
    return scipy.sparse.coo_matrix((data.values.cpu().numpy(), index), shape=data.shape)


def _scorer(data, left, right):
    return lambda: data.error((left[data.test_rows.cpu().numpy()] * right[data.test_cols.cpu().numpy()]).sum(-1))


def prepare_cmfrec(data, rank):
    """Explicit-feedback ALS by CG, or L-BFGS, with everything that this problem does not need switched off."""
    from cmfrec import CMF

    matrix = _coo(data)

    def run(sweeps, ridge, method="als"):
        model = CMF(
            k=rank,
            lambda_=ridge,
            method=method,
            niter=sweeps,
            maxiter=sweeps,
            use_cg=True,
            finalize_chol=False,
            user_bias=False,
            item_bias=False,
            center=False,
            precompute_for_predictions=False,
            use_float=matrix.dtype == np.float32,
            verbose=False,
            nthreads=torch.get_num_threads(),
        )
        with threadpool_limits(1, "blas"):
            model.fit(matrix)
        return _scorer(data, model.A_, model.B_)

    return run


def prepare_libmf(data):
    """LibMF's parallel SGD with an L2 penalty, on centred values, since it has no offsets. Its error is the RMSE."""
    with contextlib.redirect_stdout(io.StringIO()):  # it prints its library's path
        from libmf import mf

    mean = float(data.values.mean())
    triplets = torch.stack([data.rows, data.cols, data.values - mean], 1).cpu().numpy()
    rows, cols = data.test_rows.cpu().numpy(), data.test_cols.cpu().numpy()

    def run(epochs, rank, ridge, rate):
        penalties = {"lambda_p1": 0, "lambda_q1": 0, "lambda_p2": ridge, "lambda_q2": ridge}
        threads = torch.get_num_threads()
        model = mf.MF(k=rank, nr_iters=epochs, eta=rate, nr_threads=threads, quiet=True, copy_data=False, **penalties)
        model.fit(triplets)

        def error():
            left, right = model.p_factors(), model.q_factors()
            known = (rows < len(left)) & (cols < len(right))  # a row that it never saw is missing, or NaN
            products = (left[rows * known] * right[cols * known]).sum(-1)
            return data.rmse(mean + np.nan_to_num(products) * known)

        return error

    return run


def prepare_adam(data, rank, mixing=None):
    """Adam on both factors in plain PyTorch, in `steps` shuffled mini-batches an epoch, with a cosine schedule.

    With `mixing` (m, k), each measurement is that combination of k entries in a row.
    """

    def run(epochs, rate, steps):
        generator = torch.Generator().manual_seed(0)
        starts = (0.1 * torch.randn(n, rank, generator=generator).to(data.values) for n in data.shape)
        left, right = (start.requires_grad_() for start in starts)
        batches = list(zip(data.rows.chunk(steps), data.cols.chunk(steps), data.values.chunk(steps), strict=True))
        optimiser = torch.optim.Adam([left, right], rate, eps=1e-12, fused=True)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, epochs * len(batches))
        for _ in range(epochs):
            for step, (rows, cols, values) in enumerate(batches):
                optimiser.zero_grad()
                errors = (left.index_select(0, rows) * right.index_select(0, cols)).sum(-1) - values
                if mixing is not None:
                    errors = (errors.view(-1, mixing.shape[1]) * mixing.chunk(steps)[step]).sum(-1)
                errors.square().mean().backward()
                optimiser.step()
                schedule.step()
        return _scorer(data, left.numpy(force=True), right.numpy(force=True))

    return run


def prepare_floors(data, rank):
    """Passes that only gather, and add up, the factor rows that a sweep reads, in its order.

    The plain one prefetches 24 entries ahead. The other two prefetch far ahead as the kernels do, in two stages or one.
    """
    import numba

    from torchlr.backends.compiled import threads
    from torchlr.backends.compiled.arrays import lanes_for, table_of
    from torchlr.backends.compiled.kernels.vectors import load, prefetch, prefetch_far, store, zeros

    @numba.njit(nogil=True)
    def gather(first, last, lanes, index, table, near, far, out):
        total, stride = zeros(table, lanes), len(lanes)
        for entry in range(np.uint64(first), np.uint64(last)):
            if far:
                prefetch_far(table, index[entry + np.uint64(far)] * stride, lanes)
            prefetch(table, index[entry + np.uint64(near)] * stride, lanes)
            total = total + load(table, index[entry] * stride, lanes)
        store(out, 0, total)

    matrix = _coo(data)
    by_row = scipy.sparse.coo_matrix((matrix.data, (matrix.row, np.arange(matrix.nnz)))).tocsr().indices
    by_column = scipy.sparse.coo_matrix((matrix.data, (matrix.col, np.arange(matrix.nnz)))).tocsr().indices
    orders = np.pad(matrix.col[by_row], (0, 160)), np.pad(matrix.row[by_column], (0, 160))
    tables = [table_of(torch.randn(1, n, rank, dtype=data.values.dtype)) for n in data.shape[::-1]]
    cuts, lanes = np.linspace(0, len(data.values), 33).astype(int).tolist(), lanes_for(rank)

    def run(sweeps, near, far):
        for _ in range(sweeps):
            for index, table in zip(orders, tables, strict=True):
                arguments = lanes, index, table, near, far, np.empty(len(lanes), table.dtype)
                threads.run(gather, [(first, last, *arguments) for first, last in itertools.pairwise(cuts)])

    return [functools.partial(run, near=near, far=far) for near, far in ((24, 0), (8, 160), (160, 0))]
