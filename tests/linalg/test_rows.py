"""The rows' small systems, by LAPACK (few) and by elimination (many, and in chunks), and the sampled subspace."""

import numpy as np
import pytest
import torch
from draws import array, error, low_rank, normal

import torchlr
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg import rows
from torchlr.linalg.factors import implicit
from torchlr.linalg.passes import FactorPasses
from torchlr.linalg.svd import sampled_subspace


@pytest.mark.parametrize("batch", [(2, 3), (5, 70), (1, 300)])
@pytest.mark.parametrize("rank", [1, 5])
def test_graded_and_zero_matrices(rng, put, monkeypatch, is_complex, batch, rank):
    monkeypatch.setattr(rows, "_CHUNK", 5000)
    scales = np.logspace(0, -5, rank)
    roots = normal(rng, *batch, rank + 3, rank, is_complex=is_complex) * scales
    matrices, wanted = roots.conj().swapaxes(2, 3) @ roots, normal(rng, *batch, rank, is_complex=is_complex)
    matrices[0, 1] = wanted[0, 1] = 0
    vectors = put((matrices @ (wanted / scales)[..., None])[..., 0])
    for found in rows.solve_each(put(matrices), vectors), rows.times_rows(rows.invert_each(put(matrices)), vectors):
        assert error(array(found) * scales, wanted) < 1e-10


def test_the_sampled_subspace_ignores_negative_eigenvalues(rng, put, is_complex):
    X = np.stack([low_rank(rng, 14, 12, 1, is_complex) for _ in range(200)])
    seen = rng.random(X.shape) < 0.5
    M, counts = put(X * seen), (put(seen.sum(2) * 1.0), put(seen.sum(1) * 1.0))
    first = put(normal(rng, 1, 12, 1, is_complex=is_complex))
    found = array(sampled_subspace(implicit(M), implicit(M.abs().square()), counts, first, FactorPasses()))
    overlaps = abs((np.linalg.svd(X)[2][:, 0].conj() * found[..., 0]).sum(1))
    assert np.quantile(overlaps, 0.02) > 0.6


@pytest.mark.parametrize("traced", [False, True])
def test_the_start_of_a_large_sparse_matrix_misses_no_direction(rng, is_complex, traced):
    n, rank = 20_000, 4
    left, right = (normal(rng, n, rank, is_complex=is_complex) for _ in range(2))
    i, j = rng.integers(n, size=(2, 1, 20 * n))
    y = torch.tensor((left[i] * right[j]).sum(-1), requires_grad=traced)
    with torch.set_grad_enabled(traced):
        found = SampledMisfit(torchlr.Sampling(i, j, (n, n)), y).directions(None, rank, 0)[0]
    assert error(found.mH @ found, np.eye(rank)) < 1e-8
    cosines = torch.linalg.svdvals(torch.tensor(np.linalg.qr(right)[0]).mH @ found)
    assert cosines.min() > 0.7
    if traced:
        assert torch.autograd.grad(cosines.sum(), y)[0].isfinite().all()
