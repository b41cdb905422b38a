"""What the compiled back end does for learned priors and robust losses, against dense algebra."""

import numpy as np
import pytest
import torch
from draws import error, normal

import torchlr
from torchlr.backends.compiled.arrays import stride_for
from torchlr.backends.compiled.kernels import direct, products
from torchlr.backends.compiled.misfit import CompiledMisfit
from torchlr.backends.misfit import Accuracy
from torchlr.backends.penalty import Penalty

N1, N2, M = 37, 25, 1500


def drawn(rng, rank, is_complex, problems=2):
    """A weighted misfit with skewed rows and repeats, its weights, and factors."""
    rows, cols = (rng.random((problems, M)) ** 2 * N1).astype(int), rng.integers(N2, size=(problems, M))
    roots = torch.tensor(rng.uniform(0.5, 2, (problems, M)) * (rng.random(M) < 0.9))
    y = torch.tensor(normal(rng, problems, M, is_complex=is_complex)) * roots
    factors = tuple(torch.tensor(normal(rng, problems, n, rank, is_complex=is_complex)) for n in (N1, N2))
    return CompiledMisfit(torchlr.Sampling(rows, cols, (N1, N2)).weighted(roots), y), factors


def designs(misfit, right):
    """For each row, the (B, n1, m, r) matrix from it to the measurements."""
    operator = misfit.operator
    met = right[torch.arange(len(right))[:, None], operator.cols] * operator.weights[..., None]
    return met[:, None] * (operator.rows[:, None] == torch.arange(N1)[:, None])[..., None]


@pytest.mark.parametrize(("rank", "is_complex"), [(3, True), (7, False), (9, True), (20, False)])
def test_rows_with_their_own_precisions_are_solved_exactly(rng, rank, is_complex):
    misfit, (left, right) = drawn(rng, rank, is_complex)
    root = torch.tensor(normal(rng, 2, N1, rank + 3, rank, is_complex=is_complex))
    penalty = Penalty(precision=root.mH @ root, linear=left.flip(1))
    design = designs(misfit, right)
    inverses = torch.linalg.inv(design.mH @ design + penalty.precision)
    expected = inverses @ (design.mH @ misfit.y[:, None, :, None] + penalty.linear[..., None])
    assert error(misfit.solve(0, (left, right), penalty, Accuracy(0.1, 1))[0], expected[..., 0]) < 1e-10
    moments = right.conj()[..., None] * right[..., None, :]
    assert error(misfit.row_sums(0, moments), design.mH @ design) < 1e-12


@pytest.mark.parametrize("is_complex", [False, True])
def test_new_weights_need_no_new_sort(rng, monkeypatch, is_complex):
    plain, factors = drawn(rng, 3 if is_complex else 7, is_complex)
    roots = torch.tensor(rng.random((2, M)) * (rng.random(M) < 0.8))
    levels = tuple(torch.tensor(rng.uniform(0.5, 2, (2, n))) for n in (N1, N2))
    rows, cols = plain.operator.rows, plain.operator.cols
    by_rows = (levels[0].gather(1, rows) * levels[1].gather(1, cols)).sqrt()
    errors = plain.y - plain.operator.weights * (factors[0] @ factors[1].mT)[torch.arange(2)[:, None], rows, cols]
    assert plain.weight_sums
    monkeypatch.delattr("torchlr.backends.compiled.layout.RowLayout.of")
    for misfit, factor in [
        (plain.weighted(roots), roots),
        (plain.weighted_by_rows(levels), by_rows),
        (plain.weighted_by_rows(levels).weighted(roots), by_rows * roots),
    ]:
        squares, weights = (errors * factor).abs().square(), plain.operator.weights * factor
        with torch.no_grad():
            assert error(misfit.error(factors), errors * factor) < 1e-12
        norms = squares.sqrt().sum(1), squares.sum(1), squares.amax(1).sqrt()
        assert max(map(error, misfit.error_norms(factors), norms)) < 1e-12
        for side, (index, n) in enumerate([(rows, N1), (cols, N2)]):
            member = (index[..., None] == torch.arange(n)).double()
            assert error(misfit.squared_errors(factors)[side], (squares[:, None] @ member)[:, 0]) < 1e-12
            assert error(misfit.weight_sums[side], (weights.square()[:, None] @ member)[:, 0]) < 1e-12
            assert error(misfit.entries_per_row(side), ((weights > 0).double()[:, None] @ member)[:, 0]) == 0


def test_a_pinned_column_costs_no_accuracy_in_single_precision(rng):
    left, right = normal(rng, N1, 3), normal(rng, 200, 3)
    left[:, 0] = 1
    X = left @ right.T + 0.3 * normal(rng, N1, 200)
    misfit = CompiledMisfit(
        torchlr.Sampling(*np.indices(X.shape).reshape(2, 1, -1), X.shape), torch.tensor(X.reshape(1, -1)).float()
    )
    pin, factors = torch.tensor([[[2.0**30, 0, 0]]]), tuple(torch.tensor(part[None]).float() for part in (left, right))
    new, loss = misfit.solve(0, factors, Penalty(precision=pin, linear=pin), Accuracy(0, 3))
    assert error(new[0, :, 1:], np.linalg.lstsq(right[:, 1:], (X - right[:, 0]).T, rcond=None)[0].T) < 1e-6
    assert float(loss) == pytest.approx(np.sum((X - left @ right.T) ** 2), rel=1e-5)


@pytest.mark.parametrize("rank", [*range(1, 19), 24, 25, 40])
def test_every_product_of_the_normal_equations_has_a_place(rank):
    count = rank * (rank + 3) // 2
    assert set(range(count)) <= set(products.places(rank)) <= set(range(count + 1))
    assert len(products.places(rank)) > count  # the block has room for the padding's place


@pytest.mark.parametrize("rank", [10, 12, 15, 27])
def test_long_rows_that_fit_closely_or_not_are_solved_side_by_side(rng, rank):
    """A row is longer than the entries that stay in the cache. Every other one has next to no noise."""
    left, right = normal(rng, N1, rank), normal(rng, 300, rank)
    noise = normal(rng, N1, 300) * np.where(np.arange(N1) % 2, 1e-7, 1)[:, None]
    X = torch.tensor(left @ right.T + noise)
    rows, cols = np.indices(X.shape).reshape(2, 1, -1)
    roots = torch.tensor(rng.uniform(0.5, 2, X.shape))
    operator = torchlr.Sampling(rows, cols, X.shape).weighted(roots.view(1, -1))
    misfit, factors = CompiledMisfit(operator, (roots * X).view(1, -1)), (torch.tensor(left), torch.tensor(right))
    zero = torch.zeros(1, N1, rank, rank, dtype=torch.float64)
    penalty = Penalty(precision=zero, linear=zero[..., 0])
    new, losses = misfit.layout(0).solve(factors[0][None], factors[1][None], penalty, None)
    expected = torch.linalg.lstsq(roots[..., None] * factors[1], (roots * X)[..., None]).solution[..., 0]
    assert error(new[0], expected) < 1e-12
    assert np.allclose(losses[0], (roots * torch.tensor(noise)).square().sum(1), rtol=1e-6, atol=0)


@pytest.mark.parametrize(("rank", "columns", "is_complex"), [(7, 18, False), (18, 1, False), (3, 9, True)])
def test_the_residual_multiplies_a_factor_of_any_width(rng, rank, columns, is_complex):
    misfit, (left, right) = drawn(rng, rank, is_complex)
    basis = torch.tensor(normal(rng, 2, N2, columns, is_complex=is_complex))
    errors = misfit.y - (designs(misfit, right) @ left[..., None]).sum(1)[..., 0]
    expected = (designs(misfit, basis).mH @ errors[:, None, :, None])[..., 0]
    assert error(misfit.residual((left, right))(0, basis), expected) < 1e-12


@pytest.mark.parametrize("tol", [0.25, 1e-2, 1e-5])
def test_cg_on_wide_rows_ends_near_its_tolerance(rng, tol):
    """Its last step is foreseen, not tested for."""
    right, X = normal(rng, 150, 24), normal(rng, N1, 150)
    misfit = CompiledMisfit(
        torchlr.Sampling(*np.indices(X.shape).reshape(2, 1, -1), X.shape), torch.tensor(X).view(1, -1)
    )
    zero = torch.zeros(1, N1, 24, dtype=torch.float64)
    penalty = Penalty(precision=zero[:, :1], linear=zero)
    new = misfit.solve(0, (zero, torch.tensor(right[None])), penalty, Accuracy(tol, 50))[0][0].numpy()
    fall = np.linalg.norm((X - new @ right.T) @ right, axis=1) / np.linalg.norm(X @ right, axis=1)
    assert tol / 5 < fall.min() and fall.max() < 1.5 * tol


def test_moments_lose_no_digits_to_a_large_mean(rng):
    rows, cols, y = rng.integers(1, N1, M), rng.integers(N2, size=M), 1e9 + normal(rng, M)
    found = CompiledMisfit(torchlr.Sampling(rows[None], cols[None], (N1, N2)), torch.tensor(y[None])).moments()
    assert [float(part[0, 0]) for part in found[0]] == [0, 0, 0]
    expected = [[len(own := y[cols == j]), own.mean(), own.std(ddof=1)] for j in range(N2)]
    assert np.allclose(torch.cat(found[1]).T, expected, rtol=1e-6)


def test_ranks_share_a_few_compiled_widths(rng):
    assert sorted(set(map(stride_for, range(1, 257)))) == [4, 8, 16, 32, 48, 64, 96, 128, 192, 256]
    counts = []
    for rank in (5, 6, 7, 8):
        misfit, factors = drawn(rng, rank, False)
        one = torch.ones(2, 1, rank, dtype=torch.float64)
        misfit.solve(0, factors, Penalty(precision=one, linear=one), Accuracy(0, 1))
        counts.append(len(direct.solve.signatures))
    assert len(set(counts)) == 1
