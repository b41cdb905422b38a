"""The forms of QR, eigh and the sparse product that an accelerator can run."""

from functools import partial

import numpy as np
import pytest
import torch
from draws import error, normal
from gpu_checks.counting import as_on_an_accelerator, work_of

import torchlr
from torchlr.linalg import decompositions
from torchlr.linalg.entries import Pattern


@pytest.mark.parametrize("shape", [(9, 4), (4, 4), (3, 5), (6, 1)])
@as_on_an_accelerator()
def test_qr_of_a_batch_is_exact_and_never_loops_over_it(shape, is_complex, rng, put):
    matrices = normal(rng, 30, *shape, is_complex=is_complex)
    matrices[0] = 0
    matrices[1, :, 0] = 0
    matrices[2, :, -1] = matrices[2, :, 0]
    matrices[3] *= 1e-200
    matrices[4] *= 1e200
    work = work_of(partial(decompositions.qr, put(matrices)))
    assert not work.waits and "linalg_qr" not in work.launches

    q, r = decompositions.qr(put(matrices))
    size = np.abs(matrices).max((1, 2), keepdims=True).clip(1e-300)
    assert error((q @ r).cpu().numpy() / size, matrices / size) < 1e-14
    assert error(q.mH @ q, np.broadcast_to(np.eye(min(shape)), (30, min(shape), min(shape)))) < 1e-14
    assert r.tril(-1).abs().max() == 0
    assert error(decompositions.triangle(put(matrices[5:])).abs(), abs(np.linalg.qr(matrices[5:], "r"))) < 1e-13


@as_on_an_accelerator()
def test_the_batched_qr_has_the_right_gradient(is_complex, rng, put):
    matrices = put(normal(rng, 9, 3, 2, is_complex=is_complex)).requires_grad_()
    assert torch.autograd.gradcheck(decompositions.qr, matrices, fast_mode=True)


def test_eigh_goes_in_chunks(is_complex, rng, put, monkeypatch):
    roots = put(normal(rng, 3, 7, 4, 4, is_complex=is_complex))
    matrices = roots @ roots.mH
    monkeypatch.setattr(decompositions, "_MOST_EIGENPROBLEMS", 8)
    assert work_of(lambda: decompositions.eigh(matrices)).launches["_linalg_eigh"] == 3
    values, vectors = decompositions.eigh(matrices)
    assert error(values, np.linalg.eigvalsh(matrices.cpu().numpy())) < 1e-13
    assert error((vectors * values[..., None, :]) @ vectors.mH, matrices) < 1e-13


def test_a_pattern_with_more_entries_than_cells_is_a_valid_csr_matrix(is_complex, rng, put):
    rows, cols = rng.integers(3, size=(2, 50)), rng.integers(4, size=(2, 50))
    values, table = normal(rng, 2, 50, is_complex=is_complex), normal(rng, 2, 4, 5, is_complex=is_complex)
    dense = np.zeros((2, 3, 4), values.dtype)
    np.add.at(dense, (np.arange(2)[:, None], rows, cols), values)
    with torch.sparse.check_sparse_tensor_invariants():
        assert error(Pattern(put(rows), put(cols), (3, 4)).times(put(values), put(table)), dense @ table) < 1e-14


def test_sparse_sensing_and_padded_batches_keep_the_csr_invariants(rng, put, monkeypatch):
    made, build = [], torch.sparse_csr_tensor

    def checked(*arguments, **options):
        made.append(build(*arguments, **options | {"check_invariants": True}))
        return made[-1]

    monkeypatch.setattr(torch, "sparse_csr_tensor", checked)
    X = put(normal(rng, 30, 1) * normal(rng, 1, 30))
    A = put(normal(rng, 400, 900) * (rng.random((400, 900)) < 0.02))
    assert error(torchlr.recover(A.to_sparse(), A @ X.flatten(), 1, shape=(30, 30)).matrix(), X) < 1e-6
    padded = (X * put(rng.random((2, 30, 30)) < np.array([0.3, 0.5])[:, None, None])).to_sparse()
    assert error(torchlr.complete(padded, 1).matrix(), X.expand(2, -1, -1)) < 1e-6
    assert made and all(matrix._nnz() <= matrix.numel() for matrix in made)
