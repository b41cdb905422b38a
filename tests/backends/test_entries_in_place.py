"""CSR and CSC input is used where it lies, and gives the fit of any other layout."""

import numpy as np
import pytest
import scipy.sparse
import torch
from draws import error, low_rank, normal

import torchlr
from torchlr.backends.compiled.misfit import CompiledMisfit
from torchlr.backends.compiled.sorting import Runs, sort_by
from torchlr.operators.compressed import CompressedSampling


@pytest.fixture
def matrix(rng):
    """With an empty row, repeats, unsorted indices, and values far from unit size."""
    X = 300 * (low_rank(rng, 150, 90, 3) + 0.05 * normal(rng, 150, 90))
    rows, cols = np.sort(rng.integers(1, 150, 5000)), rng.integers(90, size=5000).astype(np.int32)
    return scipy.sparse.csr_array((X[rows, cols], cols, rows.searchsorted(np.arange(151)).astype(np.int32)), X.shape)


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning", "ignore:Sparse")
@pytest.mark.parametrize("options", [{}, {"rank": 3}, {"rank": 3, "ridge": 1.0}])
def test_compressed_input_is_neither_copied_nor_changed(matrix, compiled, monkeypatch, tmp_path, options):
    # A large matrix is never restarted.
    monkeypatch.setattr("torchlr.solvers.doubt._FEW_ROWS", 0)
    monkeypatch.setattr("torchlr.solvers.start._FEW_OPERATIONS", 0)
    expected = torchlr.complete(matrix.tocoo(), **options).matrix()
    arrays = {name: getattr(matrix, name) for name in ("data", "indices", "indptr")}
    for name, array in arrays.items():
        np.save(tmp_path / name, array)
    mapped = scipy.sparse.csr_array(tuple(np.load(tmp_path / f"{n}.npy", mmap_mode="r") for n in arrays), matrix.shape)
    tensor = torch.sparse_csr_tensor(*map(torch.tensor, reversed(arrays.values())), matrix.shape)
    monkeypatch.setattr(CompressedSampling, "_listed", None)
    monkeypatch.setattr(vars(CompiledMisfit)["y"], "func", None)
    assert error(torchlr.complete(mapped, **options).matrix(), expected) < 1e-9
    assert error(torchlr.complete(tensor, **options).matrix(), expected) < 1e-9
    assert error(torchlr.complete(mapped.T, **options).matrix().mT, expected) < 1e-2  # from another start


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
@pytest.mark.parametrize("scale", [1, 1e-150, 1e150])
def test_both_back_ends_read_compressed_input_alike_at_any_scale(matrix, monkeypatch, scale):
    fits = []
    for least in (10**9, 0):
        monkeypatch.setattr("torchlr.backends.choose.COMPILE_FROM", least)
        fits.append(torchlr.complete(matrix.tocsc() * scale, 3, ridge=scale, tol=1e-10).matrix() / scale)
    assert error(*fits) < 1e-7


def test_an_index_out_of_range_is_refused_before_a_kernel_reads_it(matrix, compiled):
    matrix.indices[7] = 90
    with pytest.raises(ValueError, match=r"index 90|exceeds"):
        torchlr.complete(matrix, 3)


def test_runs_are_transposed_across_chunks_and_threads(rng, monkeypatch):
    monkeypatch.setattr("torchlr.backends.compiled.sorting._CHUNK", 128)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    rows, cols, values = np.sort(rng.geometric(0.3, 2000) * 3), rng.integers(700, size=2000), normal(rng, 2000)
    found = sort_by(cols, 700, Runs(rows.searchsorted(np.arange(200))), 199, values, values[:0])
    order = np.argsort(cols, kind="stable")
    assert np.array_equal(found.others, rows[order])
    assert np.array_equal(found.values, values[order])
    assert np.array_equal(found.start, cols[order].searchsorted(np.arange(701)))


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
def test_the_bar_shows_the_sorting_and_the_start(matrix, compiled, monkeypatch, capsys):
    clock = iter(range(10**9))
    monkeypatch.setattr("torchlr.api.monitor.time.monotonic", lambda: next(clock))
    torchlr.complete(matrix, 3, progress=True, max_iter=2)
    shown = capsys.readouterr().err
    assert 0 < shown.index("sorting") < shown.rindex("finding a start") < shown.index("residual")
