import math

import pytest
import torch

from torchlr.results.metrics import nmse, smnr, srer


def randn(*shape, dtype=torch.float64, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_factors_and_matrices_agree_with_the_definition(dtype, device):
    truth = randn(3, 7, 2, dtype=dtype).to(device), randn(2, 9, dtype=dtype, seed=1).to(device)
    guess = randn(7, 3, seed=2).to(device), randn(3, 3, 9, seed=3).to(device)
    X, estimate, noise = truth[0] @ truth[1], guess[0] @ guess[1], randn(3, 20, dtype=dtype).to(device)
    error, signal = (X - estimate).norm(dim=(1, 2)) ** 2, X.norm(dim=(1, 2)) ** 2
    for first in (truth, X):
        for second in (guess, estimate):
            torch.testing.assert_close(nmse(first, second), error / signal)
            torch.testing.assert_close(srer(first, second), 10 * (signal / error).log10())
            torch.testing.assert_close(nmse(first, second, pooled=True), error.sum() / signal.sum())
        torch.testing.assert_close(smnr(first, noise), 10 * (signal / noise.norm(dim=1) ** 2).log10())
        torch.testing.assert_close(smnr(first, noise, pooled=True), 10 * (signal.sum() / noise.norm() ** 2).log10())


def test_a_tiny_error_of_a_huge_matrix_keeps_its_digits():
    left, right, mixing = randn(100_000, 3), randn(3, 100_000, seed=1), randn(3, 3, seed=2)
    estimate = left @ mixing * (1 + 1e-11), torch.linalg.solve(mixing, right)
    assert float(srer((left, right), estimate)) == pytest.approx(220, abs=0.01)


def test_single_precision_and_arrays():
    X = randn(4, 5).float() * 1e25
    assert nmse(X.numpy(), 0.5 * X).item() == 0.25 and nmse(X, X).dtype == torch.float64
    assert srer(X, X) == math.inf


def test_gradient():
    parts = [randn(*shape, seed=seed).requires_grad_() for seed, shape in enumerate([(8, 2), (2, 6)] * 2)]
    assert torch.autograd.gradcheck(lambda a, b, c, d: nmse((a, b), (c, d)), parts)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: nmse(X, X.mT), "estimate has shape"),
        (lambda X: nmse(X.expand(2, 4, 5), X.expand(3, 4, 5)), "batches"),
        (lambda X: nmse(0 * X, X), "X is zero"),
        (lambda X: srer(X, X * math.nan), "estimate must be finite"),
        (lambda X: srer(X[0], X[0]), "X must be a Result, a matrix"),
        (lambda X: smnr(X, 0.1), "noise must be the vector"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call(randn(4, 5))
