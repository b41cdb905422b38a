"""The compiled sampling path against the PyTorch one and against dense algebra. It is for the CPU alone."""

import multiprocessing
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from draws import error, holed, low_rank, normal

import torchlr
from torchlr.backends.choose import accelerated, bind
from torchlr.backends.compiled.arrays import as_table, table_of
from torchlr.backends.compiled.factors import CompiledPasses
from torchlr.backends.compiled.kernels import direct, products
from torchlr.backends.compiled.kernels.arguments import Matrix, RowPenalty, Tables
from torchlr.backends.compiled.misfit import CompiledMisfit
from torchlr.backends.compiled.sorting import sort_by
from torchlr.backends.misfit import Accuracy
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import SampledMisfit
from torchlr.operators.convert import as_operator

N1, N2, M = 40, 25, 900


def both_paths(rng, is_complex, weighted, problems):
    """Skewed rows, an empty row, an empty column and repeated entries."""
    rows, cols = (rng.random((problems, M)) ** 3 * (N1 - 1)).astype(int), rng.integers(1, N2, (problems, M))
    operator = torchlr.Sampling(rows, cols, (N1, N2))
    y = torch.tensor(normal(rng, problems, M, is_complex=is_complex))
    if weighted:
        operator = operator.weighted(torch.tensor(rng.uniform(0.5, 2, (problems, M)) * (rng.random(M) < 0.9)))
        y = y * operator.weights
    return CompiledMisfit(operator, y), SampledMisfit(operator, y)


@pytest.mark.parametrize(
    ("rank", "is_complex", "weighted", "problems"),
    [(3, False, False, 1), (3, True, True, 2), (18, False, False, 2), (9, True, True, 1)],
)
def test_the_compiled_path_agrees_with_pytorch(rng, rank, is_complex, weighted, problems):
    compiled, plain = both_paths(rng, is_complex, weighted, problems)

    def pair():
        return tuple(torch.tensor(normal(rng, problems, n, rank, is_complex=is_complex)) for n in (N1, N2))

    factors, step, linear = pair(), pair(), pair()
    assert error(compiled.loss(factors), plain.loss(factors)) < 1e-12
    ours, theirs = compiled.linearise(factors), plain.linearise(factors)
    for side in (0, 1):
        other = step[1 - side]
        assert error(compiled.weight_sums[side], plain.weight_sums[side]) < 1e-12
        assert error(ours.descent[side], theirs.descent[side]) < 1e-12
        assert error(ours.normal(step)[side], theirs.normal(step)[side]) < 1e-12
        for given in (None, factors):
            assert error(compiled.residual(given)(side, other), plain.residual(given)(side, other)) < 1e-12
        precision, mean_covariance = ((part.mH @ part)[:, None] / N1 for part in pair())
        for penalty in (
            Penalty(precision=torch.tensor(rng.uniform(1, 2, (problems, 1, rank))), linear=linear[side]),
            Penalty(
                precision=precision,
                linear=linear[side][:, :1],
                mean_covariance=mean_covariance,
                weight_sums=plain.weight_sums[side][..., None],
            ),
        ):
            got, expected = (path.solve(side, factors, penalty, Accuracy(1e-14, 200)) for path in (compiled, plain))
            assert error(got[0], expected[0]) < 1e-9
            assert error(got[1], expected[1]) < 1e-12
    assert error(compiled.directions(None, rank, 0), plain.directions(None, rank, 0)) < 1e-7


@pytest.mark.parametrize(
    ("rank", "dtype"), [(3, torch.float64), *((rank, torch.float32) for rank in (4, 8, 9, 10, 11, 12, 13, 16))]
)
def test_a_row_is_solved_as_dense_least_squares_would(rng, rank, dtype):
    table, values = normal(rng, 60, rank), normal(rng, 60)
    misfit = CompiledMisfit(
        torchlr.Sampling([[1] * 60], [list(range(60))], (2, 60)), torch.tensor(values[None], dtype=dtype)
    )
    factors = torch.ones(1, 2, rank, dtype=dtype), torch.tensor(table[None], dtype=dtype)
    zero = torch.zeros(1, 1, rank)
    left = misfit.solve(0, factors, Penalty(precision=zero.to(dtype), linear=zero.to(dtype)), Accuracy(0, 3))[0][0]
    assert error(left[1], np.linalg.lstsq(table, values)[0]) < 1e3 * torch.finfo(dtype).eps
    assert left[0].tolist() == [1] * rank  # an empty row stays where it was


@pytest.mark.parametrize("noise", [0.3, 1e-5])
def test_a_rows_loss_and_step_are_accurate_at_any_noise_in_single_precision(rng, noise):
    """The normal matrix alone would give the loss of the close fit as a difference of squares, with no right digit."""
    left, right = normal(rng, N1, 3), normal(rng, 200, 3)
    X = left @ right.T + noise * normal(rng, N1, 200)
    rows, cols = np.indices(X.shape).reshape(2, 1, -1)
    misfit = CompiledMisfit(torchlr.Sampling(rows, cols, X.shape), torch.tensor(X.reshape(1, -1)).float())
    factors, zero = (torch.tensor(left[None]).float(), torch.tensor(right[None]).float()), torch.zeros(1, 1, 3)
    new, loss = misfit.solve(0, factors, Penalty(precision=zero, linear=zero), Accuracy(0, 3))
    assert error(new[0], np.linalg.lstsq(right, X.T)[0].T) < 1e-6
    assert float(loss) == pytest.approx(np.sum((X - left @ right.T) ** 2), rel=5e-3)


@pytest.mark.parametrize(("rank", "dtype"), [(3, torch.float64), (10, torch.float32), (18, torch.float64)])
def test_the_compiled_passes_agree_with_dense_algebra(rng, rank, dtype):
    old, new = normal(rng, 2, 2, 2**14 + 77, rank)
    weights, change, reach = rng.random(old.shape[:2]), normal(rng, 2, rank, rank), np.array([1, 1.3])
    moved = old + reach[:, None, None] * (new - old)
    expected = (
        old.swapaxes(1, 2) @ old,
        old.swapaxes(1, 2) @ (weights[..., None] * old),
        moved,
        ((moved - old) ** 2).sum(1),
    )
    expected += old @ change, ((old @ change) ** 2).sum(1)

    def plain(array):
        return torch.tensor(array, dtype=dtype)

    def padded(array):
        return as_table(plain(array))

    def by_columns(array):
        return plain(array).mT.contiguous().mT

    passes = CompiledPasses()
    for laid in (plain, padded, by_columns):
        got = passes.gram(laid(old)), passes.gram(laid(old), plain(weights))
        got += *passes.relaxed(laid(old), laid(new), plain(reach)), *passes.transformed(laid(old), plain(change))
        assert max(map(error, got, expected)) < 100 * torch.finfo(dtype).eps


def test_the_compiled_passes_leave_a_solve_and_its_start_as_they_were(rng, compiled, monkeypatch):
    M = holed(rng, low_rank(rng, 300, 200, 3) + 0.1 * normal(rng, 300, 200), 9000)
    init = torch.tensor(normal(rng, 300, 3)), torch.tensor(normal(rng, 3, 200))
    kept = [part.clone() for part in init]
    fits = []
    for rows in (10**9, 0):
        monkeypatch.setattr("torchlr.backends.compiled.factors._COMPILE_FROM", rows)
        fits.append([torchlr.complete(M, 3, init=start, tol=0, max_iter=4).matrix() for start in (None, init)])
    assert max(map(error, *fits)) < 1e-10
    assert all(map(torch.equal, init, kept))


@pytest.mark.filterwarnings("ignore:.*underdetermined")
@pytest.mark.parametrize(
    ("method", "ridge", "rank"), [("als", "auto", 2), ("als", 0.1, 2), ("als", 0.1, 18), ("gauss_newton", 0, 2)]
)
def test_a_compiled_batch_of_small_problems_gets_the_answers_they_get_alone(rng, monkeypatch, method, ridge, rank):
    M = np.stack([holed(rng, low_rank(rng, N1, N2, 2) + 0.1 * normal(rng, N1, N2), count) for count in (500, 600)])
    options = {"method": method, "ridge": ridge, "tol": 0, "max_iter": 5}
    alone = torch.stack([torchlr.complete(one, rank, **options).matrix() for one in M])
    monkeypatch.setattr("torchlr.backends.choose.COMPILE_FROM", 1000)
    assert isinstance(bind(torchlr.Sampling([0] * 600, [0] * 600, (1, 1)), torch.ones(2, 600)), CompiledMisfit)
    assert error(torchlr.complete(M, rank, **options).matrix(), alone) < 1e-7


@pytest.mark.parametrize("ridge", ["auto", 0.1])
def test_a_compiled_batch_of_small_problems_has_the_same_gradients(rng, monkeypatch, ridge):
    M = np.stack([holed(rng, low_rank(rng, N1, N2, 2) + 0.1 * normal(rng, N1, N2), count) for count in (500, 600)])
    gradients = []
    for least in (10**9, 1000):
        monkeypatch.setattr("torchlr.backends.choose.COMPILE_FROM", least)
        given = torch.tensor(M, requires_grad=True)
        X = torchlr.complete(given, 2, ridge=ridge, tol=1e-11).matrix()
        gradients += torch.autograd.grad(X.square().sum(), given)
    assert error(*gradients) < 1e-7


def test_a_compiled_sparse_operator_agrees_with_dense_algebra(rng, compiled):
    A = normal(rng, 70, N1, N2) * (rng.random((70, N1, N2)) < 0.01)
    A[3] = A[:, 5] = 0  # an empty measurement, and a row that none reads
    left, right, v = normal(rng, 2, N1, 3), normal(rng, 2, N2, 3), normal(rng, 2, 70)
    operator = as_operator(torch.tensor(A.reshape(70, -1)).to_sparse(), (N1, N2), "C", False)
    operator, back = accelerated(operator.prepared((2,), torch.float64, torch.device("cpu"))), np.tensordot(v, A, 1)
    with torch.no_grad():
        measured = operator.apply(torch.tensor(left), torch.tensor(right))
        matrix = operator.back_project(torch.tensor(v))
        assert error(measured, np.einsum("kij,bir,bjr->bk", A, left, right)) < 1e-13
        assert error(matrix(0, torch.tensor(right)), back @ right) < 1e-13
        assert error(matrix(1, torch.tensor(left)), back.swapaxes(1, 2) @ left) < 1e-13
    assert list(operator._cache) == ["layout"]


def test_a_compiled_sparse_operator_gives_the_same_fit_and_gradients(rng, monkeypatch):
    A = normal(rng, 300, 12 * 9) * (rng.random((300, 12 * 9)) < 0.05)
    y, outcomes = A @ low_rank(rng, 12, 9, 2).ravel() + 0.1 * normal(rng, 300), []
    for least in (10**9, 0):
        monkeypatch.setattr("torchlr.backends.choose.COMPILE_FROM", least)
        inputs = torch.tensor(A).to_sparse().requires_grad_(), torch.tensor(y, requires_grad=True)
        X = torchlr.recover(*inputs, 2, shape=(12, 9), tol=1e-11).matrix()
        outcomes.append([X.detach(), *(part.to_dense() for part in torch.autograd.grad(X.square().sum(), inputs))])
    assert max(map(error, *outcomes)) < 1e-7


@pytest.mark.parametrize("groups", [1, 200, 256, 5000, 2**24 + 3])
def test_entries_are_sorted_stably(rng, groups):
    keys, others, values = (rng.random(3000) ** 4 * groups).astype(int), rng.integers(99, size=3000), normal(rng, 3000)
    keys[0] = groups - 1
    start, index, first, second = sort_by(keys, groups, others, 99, values, -values)
    order = np.argsort(keys, kind="stable")
    assert np.array_equal(np.diff(start), np.bincount(keys, minlength=groups))
    assert np.array_equal(index[:3000], others[order])
    assert np.array_equal(np.stack([first, -second]), [values[order]] * 2)
    again = sort_by(keys[order], groups + 2, index, 99, first, second)
    assert np.array_equal(again.start, np.r_[start, 3000, 3000])
    assert again.values is first  # entries that are in order are not copied


def test_a_table_is_copied_only_where_its_layout_differs():
    table = as_table(torch.randn(2, 6, 4))
    assert table_of(table).ctypes.data == table.data_ptr()
    for view in (table[:1].expand(2, -1, -1), table[:, :4], table.clone(), table[..., :3], table[..., 1:]):
        assert np.array_equal(table_of(view).reshape(2, -1, 4), torch.nn.functional.pad(view, (0, 4 - view.shape[2])))


def test_offsets_past_two_to_the_31():
    try:
        table = np.zeros(2**32, np.float32)  # never touched, so never resident
    except MemoryError:
        pytest.skip("17 GB of address space are not to be had")
    table[-12:] = np.eye(3, 4)[::-1].ravel()
    values, zero, out = np.array([4, 5, 6], np.float32), np.zeros(24, np.float32), np.zeros(4, np.float32)
    matrix = Matrix(np.array([0, 3]), 2**30 - 1 - np.arange(3, dtype=np.int32), values, np.float32(1), None)
    tables, penalty = Tables(zero, table, out, 3, 1), RowPenalty(zero, zero, zero[:0], zero, True)
    width, places = products.width_for(3), products.places(3)
    work = direct.workspace(table.dtype, len(places), 4)
    direct.solve(0, 1, work, width, matrix, tables, zero.copy(), penalty, width, places, values, np.float32(0))
    assert out.tolist() == [4, 5, 6, 0]


def solve_with(threads):
    before, rng = torch.get_num_threads(), np.random.default_rng(1)
    X = low_rank(rng, 200, 150, 3)
    torch.set_num_threads(threads)
    try:
        fit = torchlr.complete(holed(rng, X, 5000), 3)
        assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    return error(fit.matrix(), X)


def test_threads_change_nothing(compiled):
    assert solve_with(1) < 1e-9
    assert solve_with(3) < 1e-9


def use_the_pool():
    from torchlr.backends.compiled import threads

    torch.set_num_threads(2)
    done = []
    threads.run(done.append, [(k,) for k in range(8)])
    assert sorted(done) == list(range(8))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_pool_works_after_a_fork():
    before = torch.get_num_threads()
    use_the_pool()
    torch.set_num_threads(before)
    child = multiprocessing.get_context("fork").Process(target=use_the_pool, daemon=True)
    child.start()
    child.join(30)
    assert child.exitcode == 0


def test_small_problems_skip_numba_and_large_ones_need_no_cache_folder():
    program = """
import sys, torch, torchlr
from torchlr.backends import choose
X = torch.arange(1.0, 9)[:, None] * torch.arange(1.0, 7)
torchlr.complete(X, 1)
assert "numba" not in sys.modules and "scipy" not in sys.modules
from numba.core import caching
def refuse(self):
    raise OSError("read-only")
caching._CacheLocator.ensure_cache_path = refuse
choose.COMPILE_FROM = 0
assert torch.allclose(torchlr.complete(X, 1).matrix(), X, rtol=1e-4)
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)
