"""Several processes give the answer of one. They meet through a file and talk over loopback."""

import multiprocessing
import os
import pickle
import socket
import warnings
from datetime import timedelta
from functools import cache
from itertools import pairwise
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import torchlr
from torchlr.backends import choose, sampled
from torchlr.distributed import blocks

LOOPBACK = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
DEADLINE = 120  # seconds; a hang fails the test
IO = Path("/proc/self/io")
SHAPE = (23, 17)
SPLITS = {"one": [1], "uneven": [0.85, 0.15], "empty": [0, 0.3, 0.7]}


def serve(pipe, store, index, size, timeout):
    """A worker: run each task in the group of the first so many processes."""
    os.environ["GLOO_SOCKET_IFNAME"] = LOOPBACK
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    timeout = timedelta(seconds=timeout)
    dist.init_process_group("gloo", f"file://{store}", timedelta(seconds=DEADLINE), size, index)
    groups = {count: dist.new_group(list(range(count)), timeout) for count in range(1, size + 1)}
    while True:
        count, (task, arguments, options) = pickle.loads(pipe.recv_bytes())
        try:
            answer = task(*arguments, **options, group=groups[count])
        except Exception as error:
            answer = error
        pipe.send_bytes(pickle.dumps(answer))


class Team:
    """Workers that outlive a test. A fork server saves each of them the import of torch."""

    def __init__(self, folder, size, timeout=DEADLINE):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(["torchlr.distributed", "pytest", "scipy.sparse.linalg"])
        self.pipes, self.workers = [], []
        for index in range(size):
            ours, theirs = context.Pipe()
            self.pipes.append(ours)
            self.workers.append(context.Process(target=serve, args=(theirs, folder / "store", index, size, timeout)))
            self.workers[-1].start()
            theirs.close()

    def start(self, calls):
        for pipe, one in zip(self.pipes, calls, strict=False):
            pipe.send_bytes(pickle.dumps((len(calls), one)))

    def answer(self, index):
        assert self.pipes[index].poll(DEADLINE), f"process {index} hangs"
        return pickle.loads(self.pipes[index].recv_bytes())

    def run(self, calls):
        """What each process returns or raises."""
        self.start(calls)
        return [self.answer(index) for index in range(len(calls))]

    def fit(self, calls):
        """The result, which must be the same to the bit on every process."""
        results = self.run(calls)
        for result in results:
            if isinstance(result, Exception):
                raise result
            for name in ("left", "right", "status", "iterations", "history", "residual", "noise"):
                assert torch.equal(getattr(result, name), getattr(results[0], name))
        return results[0]

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for worker in self.workers:
            worker.kill()
            worker.join()


@pytest.fixture(scope="module")
def team(tmp_path_factory):
    with Team(tmp_path_factory.mktemp("team"), 3) as workers:
        yield workers


def call(task, *arguments, **options):
    return task, arguments, options


def parts(m, shares):
    ends = (torch.tensor([0.0, *shares]).cumsum(0) * m).round().long().tolist()
    return [slice(*pair) for pair in pairwise(ends)]


@cache
def entries(dtype=torch.float64, shape=SHAPE, m=500, rank=2, noise=0.05):
    """Rows, columns and values, drawn with repeats; and the matrix."""
    generator = torch.Generator().manual_seed(0)
    left, right = (torch.randn(n, rank, generator=generator, dtype=dtype) for n in shape)
    rows, cols = (torch.randint(n, (m,), generator=generator) for n in shape)
    X = left @ right.mT
    return rows, cols, X[rows, cols] + noise * torch.randn(m, generator=generator, dtype=dtype), X


def completion(data, shares, rank=2, task=torchlr.distributed.complete, variance=None, **options):
    """One call for each process."""
    rows, cols, values, X = data
    calls = []
    for part in parts(len(rows), shares):
        own = variance[part] if isinstance(variance, torch.Tensor) else variance
        calls.append(call(task, rows[part], cols[part], values[part], X.shape, rank, variance=own, **options))
    return calls


def alone(data, rank=2, **options):
    rows, cols, values, X = data
    M = torch.sparse_coo_tensor(torch.stack([rows, cols]), values, X.shape, check_invariants=False)
    return torchlr.complete(M, rank, **options)


def gap(matrix, reference):
    return float((matrix - reference).norm() / reference.norm())


def assert_same(result, reference, tol=1e-7):
    assert result.left.dtype == reference.left.dtype
    assert torch.equal(result.status, reference.status) and torch.equal(result.rank, reference.rank)
    assert gap(result.matrix(), reference.matrix()) < tol
    assert torch.allclose(result.noise, reference.noise, rtol=100 * tol)


def compiled(*arguments, **options):
    """`complete` on the compiled path, with an exchange of several rounds."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(choose, "COMPILE_FROM", 0)
        patch.setattr(blocks, "_ROUND", 100)
        return torchlr.distributed.complete(*arguments, **options)


def without_blocks(*arguments, **options):
    """`complete` on the path that a large problem takes on a GPU."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampled.SampledMisfit, "affords_row_matrices", lambda self, rank: False)
        return torchlr.distributed.complete(*arguments, **options)


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("path", ["torch", "compiled", "without blocks"])
def test_complete_gives_the_single_process_answer(team, monkeypatch, split, path):
    task = {"torch": torchlr.distributed.complete, "compiled": compiled, "without blocks": without_blocks}[path]
    if path == "compiled":
        monkeypatch.setattr(choose, "COMPILE_FROM", 0)
    elif path == "without blocks":
        monkeypatch.setattr(sampled.SampledMisfit, "affords_row_matrices", lambda self, rank: False)
        monkeypatch.setattr(choose, "suits_table", lambda shape, entries: False)  # a table would then take CG steps
    result, reference = team.fit(completion(entries(), SPLITS[split], task=task)), alone(entries())
    assert_same(result, reference)
    assert result.converged and result.iterations == reference.iterations
    assert gap(result.matrix(), entries()[3]) < 0.03


VARIANCE = torch.linspace(0.1, 4, 500, dtype=torch.float64)
CASES = {
    "complex": (torch.complex128, {}),
    "single precision": (torch.float32, {"tol": 0, "max_iter": 8}),
    "ridge and variances": (torch.float64, {"ridge": 0.3, "variance": VARIANCE, "method": "als"}),
    "one variance": (torch.float64, {"ridge": 0.3, "variance": 4.0}),
    "gauss_newton": (torch.float64, {"method": "gauss_newton", "ridge": 0.0, "init": entries()[3]}),
    "gauss_newton with a prior": (
        torch.float64,
        {"method": "gauss_newton", "init": entries()[3], "max_iter": 3, "tol": 0},
    ),
    "adls": (torch.float64, {"method": "adls", "tol": 0, "max_iter": 5}),
}


@pytest.mark.parametrize("case", CASES)
def test_options_of_complete(team, case):
    dtype, options = CASES[case]
    result = team.fit(completion(entries(dtype), SPLITS["empty"], **options))
    assert_same(result, alone(entries(dtype), **options), 1e-4 if dtype == torch.float32 else 1e-7)


@pytest.mark.parametrize("case", ["ridge and variances", "gauss_newton"])
def test_options_on_the_compiled_path(team, monkeypatch, case):
    monkeypatch.setattr(choose, "COMPILE_FROM", 0)
    options = CASES[case][1]
    result = team.fit(completion(entries(), SPLITS["uneven"], task=compiled, **options))
    assert_same(result, alone(entries(), **options))


def test_automatic_rank(team):
    result = team.fit(completion(entries(m=300), SPLITS["uneven"], "auto"))
    assert result.rank == 2
    assert_same(result, alone(entries(m=300), "auto"), 1e-5)


@pytest.mark.parametrize("task", [torchlr.distributed.complete, compiled])
def test_more_processes_than_rows(team, task):
    data = entries(shape=(2, 9), m=120, rank=1, noise=0.0)
    result = team.fit(completion(data, [0.5, 0, 0.5], 1, task=task, ridge=0.0))
    assert gap(result.matrix(), data[3]) < 1e-8


def test_lists_arrays_and_mixed_dtypes(team):
    rows, cols, values, X = entries()
    complete, rounded = torchlr.distributed.complete, torch.cat([values[:200].float().double(), values[200:]])
    result = team.fit(
        [
            call(complete, rows[:200].int().numpy(), cols[:200].int().numpy(), values[:200].float().numpy(), SHAPE, 2),
            call(complete, [], [], [], SHAPE, 2),
            call(complete, rows[200:].tolist(), cols[200:].tolist(), values[200:].tolist(), SHAPE, 2),
        ]
    )
    assert_same(result, alone((rows, cols, rounded, X)))


def block_of(rows, cols, values, shape, rank, variance, group):
    operator = torchlr.Sampling(rows[None], cols[None], shape)
    block = blocks.exchange(torchlr.distributed.group.Group(group), operator, values[None], 0)
    return torch.stack([block.operator.rows[0] + block.partition.rows.start, block.operator.cols[0], block.values[0]])


def test_blocks_hold_whole_rows_and_equal_counts(team):
    generator = torch.Generator().manual_seed(1)
    rows = (300 * torch.rand(30_000, generator=generator) ** 2).long()  # the first rows are by far the fullest
    data = rows, torch.arange(30_000) % 70, torch.arange(30_000.0), torch.empty(300, 70)
    held = team.run(completion(data, [1, 0, 0], task=block_of))
    assert all(0.9 < part.shape[1] / 10_000 < 1.1 for part in held)
    assert held[0][0].max() < held[1][0].min() and held[1][0].max() < held[2][0].min()
    everything = torch.cat(held, 1)
    assert torch.equal(everything[:, everything[2].argsort()], torch.stack(data[:3]))


def sensing(dtype=torch.float64, hankel=False, batch=(), m=120, shape=(9, 7)):
    generator = torch.Generator().manual_seed(2)
    left, right = (torch.randn(*batch, n, 2, generator=generator, dtype=dtype) for n in shape)
    X = left @ right.mT
    if hankel:
        X = torch.cos(0.7 * (torch.arange(shape[0])[:, None] + torch.arange(shape[1]))).to(dtype)
    A = torch.randn(m, shape[0] * shape[1], generator=generator, dtype=dtype)
    y = X.flatten(-2) @ A.mT
    return A, y + 0.05 * torch.randn(y.shape, generator=generator, dtype=dtype), X


def recovery(A, y, shares, **options):
    recover = torchlr.distributed.recover
    return [call(recover, A[part], y[..., part], 2, shape=(9, 7), **options) for part in parts(len(A), shares)]


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("method", ["als", "ale", "adls"])
def test_recover_gives_the_single_process_answer(team, method, split):
    A, y, X = sensing(hankel=True)
    options = {"method": method, "structure": "hankel", "tol": 0, "max_iter": 6}
    result = team.fit(recovery(A, y, SPLITS[split], **options))
    assert_same(result, torchlr.recover(A, y, 2, shape=(9, 7), **options))
    assert gap(result.matrix(), X) < 0.02


def test_complex_batch_converges(team):
    A, y, X = sensing(torch.complex128, batch=(2,))
    y = y * torch.tensor([[1.0], [0.0]])  # the second problem finishes first, and leaves the batch
    result = team.fit(recovery(A, y, [0.6, 0, 0.4]))
    assert_same(result, torchlr.recover(A, y, 2, shape=(9, 7)), 1e-6)
    assert result.converged.all() and gap(result.matrix()[0], X[0]) < 0.02


def test_complex_measurements_of_a_real_matrix(team):
    A, X = sensing(torch.complex128)[0], sensing()[2]
    y, options = A @ X.flatten().to(A.dtype), {"real": True, "tol": 0, "max_iter": 4, "variance": 2.0}
    result = team.fit(recovery(A, y, [0, 1], **options))
    assert gap(result.matrix(), torchlr.recover(A, y, 2, shape=(9, 7), **options).matrix()) < 1e-7


def through_scipy(A, *arguments, **options):
    return torchlr.distributed.recover(aslinearoperator(A.numpy()), *arguments, **options)


def test_each_process_has_its_own_kind_of_operator_and_noise(team):
    A, y, _ = sensing()
    variance = torch.linspace(1, 3, 70, dtype=torch.float64)
    covariance = 0.5 ** (torch.arange(50.0)[:, None] - torch.arange(50.0)).abs().double()
    recover, options = torchlr.distributed.recover, {"shape": (9, 7), "ridge": 0.1, "tol": 1e-7}
    result = team.fit(
        [
            call(recover, sparse.csr_array(A[:70]), y[:70], 2, variance=variance, **options),
            call(recover, None, [], 2, **options),
            call(through_scipy, A[70:], y[70:], 2, covariance=covariance, **options),
        ]
    )
    whole = torch.block_diag(variance.diag(), covariance)
    assert_same(result, torchlr.recover(A, y, 2, covariance=whole, **options), 1e-5)


def test_sampled_hankel_matrix_takes_adls(team):
    X = sensing(hankel=True)[2]
    rows, cols = (index.flatten() for index in torch.meshgrid(torch.arange(9), torch.arange(7), indexing="ij"))
    data, options = (rows, cols, X.flatten() + 0.01 * rows, X), {"structure": "hankel", "tol": 0, "max_iter": 4}
    result = team.fit(completion(data, SPLITS["empty"], **options))
    assert_same(result, alone(data, method="adls", **options))


def bytes_sent(*arguments, **options):
    """What the system says this process wrote during a solve."""

    def written():
        return int(IO.read_text().split("wchar:")[1].split()[0])

    before = written()
    compiled(*arguments, **options)
    return written() - before


@pytest.mark.skipif(not IO.exists(), reason="only Linux counts the bytes that a process writes")
def test_a_sweep_sends_what_the_cost_model_says(team):
    data = entries(shape=(3000, 2000), m=9000, rank=2)  # enough that few rows are unused, and none is left out
    # After a single sweep the check for outliers still doubts the fit, and pools a sample of the entries.
    runs = (completion(data, SPLITS["empty"], task=bytes_sent, ridge=1.0, tol=0, max_iter=k) for k in (2, 2, 4))
    _, short, long = (sum(team.run(calls)) for calls in runs)  # the first may write the compiled kernels to disk
    assert (long - short) / 2 == pytest.approx((3 - 1) * (3000 + 2000) * 2 * 8, rel=0.1)


def with_flipped_basis(*arguments, **options):
    """As on a machine whose SVD picks other signs."""
    svd = torch.linalg.svd

    def flipped(matrix, **keywords):
        u, s, vh = svd(matrix, **keywords)
        return -u, s, -vh

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.linalg, "svd", flipped)
        return torchlr.distributed.complete(*arguments, **options)


def test_processes_that_round_differently_stay_in_step(team):
    calls = completion(entries(), SPLITS["uneven"])
    calls[1] = (with_flipped_basis, *calls[1][1:])
    assert_same(team.fit(calls), alone(entries()))
