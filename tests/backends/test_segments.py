"""The PyTorch half-step for sampled entries, against a dense solve of each row."""

import numpy as np
import pytest
from draws import error, normal
from gpu_checks.counting import work_of

from torchlr.backends import sampled, segments
from torchlr.backends.misfit import Accuracy
from torchlr.backends.penalty import Penalty
from torchlr.operators.sampling import Sampling

SHAPE, RANK, COUNT = (7, 9), 3, 150


@pytest.mark.parametrize("path", ["direct", "cg", "cg, gathering at each step"])
@pytest.mark.parametrize("side", [0, 1])
def test_a_half_step_solves_each_rows_regression(path, side, is_complex, rng, put, monkeypatch):
    if path != "direct":
        monkeypatch.setattr(sampled, "_MOST_OPERATIONS", 0)
        monkeypatch.setattr(sampled, "_LARGEST_DIRECT", 0)
    if "gathering" in path:
        monkeypatch.setattr(segments, "_MOST_KEPT", 0)
        monkeypatch.setattr("torchlr.linalg.entries._HOST_CHUNK", 200)
    index = [((n - 1) * rng.random((2, COUNT)) ** 3).astype(int) for n in SHAPE]  # long, short and empty rows
    weights = rng.random((2, COUNT)) * (rng.random((2, COUNT)) < 0.9)
    y = weights * normal(rng, 2, COUNT, is_complex=is_complex)
    factors = [normal(rng, 2, n, RANK, is_complex=is_complex) for n in SHAPE]
    ridge, linear = 1 + rng.random((2, 1, RANK)), normal(rng, 2, SHAPE[side], RANK, is_complex=is_complex)

    expected, loss = np.zeros_like(linear), np.zeros(2)
    for b, row in np.ndindex(2, SHAPE[side]):
        own = index[side][b] == row
        design = weights[b, own, None] * factors[1 - side][b, index[1 - side][b, own]]
        matrix = design.conj().T @ design + np.diag(ridge[b, 0])
        expected[b, row] = np.linalg.solve(matrix, design.conj().T @ y[b, own] + linear[b, row])
        loss[b] += np.linalg.norm(y[b, own] - design @ factors[side][b, row]) ** 2

    misfit = sampled.SampledMisfit(Sampling(*map(put, index), SHAPE).replace(weights=put(weights)), put(y))
    penalty = Penalty(precision=put(ridge), linear=put(linear))
    found = misfit.solve(side, tuple(map(put, factors)), penalty, Accuracy(tol=0, steps=10))
    assert error(found[0], expected) < 1e-10 and error(found[1], loss) < 1e-12


def test_new_weights_need_no_new_sort(rng, put):
    operator = Sampling(*(put(rng.integers(n, size=(1, COUNT))) for n in SHAPE), SHAPE)
    y, roots = put(normal(rng, 2, 1, COUNT))
    factors = tuple(put(normal(rng, 1, n, RANK)) for n in SHAPE)
    penalty = Penalty(precision=put(np.ones((1, 1, RANK))), linear=put(np.zeros((1, 1, RANK))))

    def solve(misfit):
        return misfit.solve(0, factors, penalty, Accuracy(tol=0, steps=1))[0]

    misfit = sampled.SampledMisfit(operator, y)
    assert "sort" in work_of(lambda: solve(misfit)).launches
    assert "sort" not in work_of(lambda: solve(misfit.weighted(roots))).launches
    fresh = sampled.SampledMisfit(operator.replace(weights=roots), y * roots)
    assert error(solve(misfit.weighted(roots)), solve(fresh)) < 1e-12
