"""Other solvers on a `harness.Completion`, each set up as its documentation advises.

Each `prepare_*` converts the input outside the clock and returns `run(sweeps, ...)`, which returns the error on unseen
entries as a function, so that scoring is outside the clock too. Build cmfrec for this processor:
    CFLAGS="-O3 -march=native" pip install --no-binary cmfrec cmfrec
"""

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


def prepare_implicit(data, rank):
    """Implicit-feedback ALS by CG. It solves another problem, so only its time for a sweep means anything."""
    from implicit.cpu.als import AlternatingLeastSquares

    matrix = abs(_coo(data)).tocsr().astype(np.float32)

    def run(sweeps):
        with threadpool_limits(1, "blas"):
            model = AlternatingLeastSquares(rank, iterations=sweeps, num_threads=torch.get_num_threads())
            model.fit(matrix, show_progress=False)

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


def prepare_floor(data, rank):
    """One pass for each side that only gathers, and adds up, the factor rows that a sweep reads, in its order."""
    import numba

    from torchlr.backends.compiled import threads
    from torchlr.backends.compiled.arrays import stride_for, table_of
    from torchlr.backends.compiled.kernels.vectors import load, prefetch, store, zeros

    @numba.njit(nogil=True)
    def gather(first, last, lanes, index, table, stride, out):
        total = zeros(table, lanes)
        for entry in range(np.uint64(first), np.uint64(last)):
            prefetch(table, index[entry + np.uint64(24)] * stride, lanes)
            total = total + load(table, index[entry] * stride, lanes)
        store(out, 0, total)

    pairs = (data.rows.cpu(), data.cols.cpu()), (data.cols.cpu(), data.rows.cpu())
    orders = [np.pad(other[key.argsort(stable=True)].numpy().astype(np.int32), (0, 32)) for key, other in pairs]
    tables = [(table_of(torch.randn(1, n, rank, dtype=data.values.dtype)), stride_for(rank)) for n in data.shape[::-1]]
    cuts = np.linspace(0, len(data.values), 33).astype(int).tolist()

    def run(sweeps):
        for _ in range(sweeps):
            for index, (table, stride) in zip(orders, tables, strict=True):
                arguments = (0,) * stride, index, table, stride, np.empty(stride, table.dtype)
                threads.run(gather, [(first, last, *arguments) for first, last in itertools.pairwise(cuts)])

    return run
