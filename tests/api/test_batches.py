"""A batch gives each problem the answer that it gets alone."""

import pytest
import torch

import torchlr
from torchlr import Status

pytestmark = pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")

CASES = [
    *((None, method) for method in ("auto", "als", "adls", "gauss_newton")),
    *(("hankel", method) for method in ("auto", "als", "ale", "adls")),
    ("toeplitz", "gauss_newton"),
    *(("psd", method) for method in ("auto", "als", "adls")),
]


@pytest.fixture
def draw(device):
    generator = torch.Generator().manual_seed(0)
    return lambda *shape, dtype=torch.float64: torch.randn(*shape, dtype=dtype, generator=generator).to(device)


def truths(draw, structure, count):
    """Matrices of rank 2."""
    if structure in ("hankel", "toeplitz"):
        angles = 1 + 0.3 * draw(count, 1)
        matrices = torch.cos(angles * torch.arange(14, device=angles.device) + draw(count, 1)).unfold(-1, 7, 1)
        return matrices.flip(-1) if structure == "toeplitz" else matrices
    left = draw(count, 8, 2)
    return left @ (left.mT if structure == "psd" else draw(count, 2, 7))


def assert_as_alone(solve, problems):
    batch = solve(slice(None))
    for k in problems:
        alone = solve(k)
        assert (batch.matrix()[k] - alone.matrix()).norm() <= 1e-7 * alone.matrix().norm()
        for name in ("status", "iterations", "rank"):
            assert getattr(batch, name)[k] == getattr(alone, name), name
        torch.testing.assert_close(batch.residual[k], alone.residual, rtol=1e-6, atol=1e-9)
    assert batch.matrix().isfinite().all() and batch.residual.isfinite().all()
    return batch


@pytest.mark.parametrize("shared", [True, False], ids=["shared", "own"])
@pytest.mark.parametrize(("structure", "method"), CASES)
def test_measurements_of_all_scales_beside_none(draw, structure, method, shared):
    X = truths(draw, structure, 3)
    A = draw(1 if shared else 3, 90, X[0].numel())
    y = (A @ X.flatten(1)[..., None])[..., 0] + draw(3, 90) * X.new_tensor([[0.01], [0.0], [1.0]])
    y = y * y.new_tensor([[1e-8], [0.0], [1e8]])
    options = {"shape": X.shape[1:], "structure": structure, "method": method, "max_iter": 25}
    batch = assert_as_alone(lambda k: torchlr.recover(A[0 if shared else k], y[k], 2, **options), [0, 2])
    assert not batch.matrix()[1].any()


@pytest.mark.parametrize(("structure", "method"), CASES)
def test_masks_of_different_counts_beside_an_empty_one(draw, structure, method):
    X = truths(draw, structure, 3)
    X, variance = X + 0.05 * draw(*X.shape), 1 + draw(*X.shape).square()
    mask = draw(*X.shape) > X.new_tensor([-2, torch.inf, -1])[:, None, None]
    options = {"structure": structure, "method": method, "max_iter": 25}
    batch = assert_as_alone(lambda k: torchlr.complete(X[k], 2, mask=mask[k], variance=variance[k], **options), [0, 2])
    assert batch.status[1] & Status.UNOBSERVED


def test_series_choose_their_own_ranks(draw):
    noise = 0.05 * draw(3, 40, dtype=torch.complex128)
    t = torch.arange(40, device=noise.device)
    x = noise + torch.stack([torch.exp(0.4j * t), torch.exp(0.7j * t) + torch.exp(2j * t), 0 * t])
    x[0, 3:9] = torch.nan
    batch = assert_as_alone(lambda k: torchlr.recover_signal(x[k], "auto"), range(3))
    assert batch.rank[:2].tolist() == [1, 2]


def test_matrices_choose_their_own_ranks(draw):
    left = draw(2, 20, 3)
    left[0, :, 1:] = 0
    X = left @ draw(2, 3, 16) + 0.05 * draw(2, 20, 16)
    assert assert_as_alone(lambda k: torchlr.complete(X[k], "auto"), range(2)).rank.tolist() == [1, 3]


def test_batch_dimensions_broadcast(draw):
    X, A = truths(draw, None, 3), draw(2, 1, 90, 56)
    y, ridge = (A @ X.flatten(1)[..., None])[..., 0], 0.1 + draw(3).abs()
    batch = torchlr.recover(A, y, 2, shape=(8, 7), ridge=ridge)
    assert batch.status.shape == batch.iterations.shape == (2, 3)
    alone = torchlr.recover(A[1, 0], y[1, 2], 2, shape=(8, 7), ridge=ridge[2])
    torch.testing.assert_close((batch.left[1, 2], batch.right[1, 2]), (alone.left, alone.right))


def test_a_hard_problem_does_not_keep_the_others_at_work(draw):
    A, sizes = torch.linalg.qr(draw(90, 56)).Q, []

    def forward(X):
        sizes.append(len(X))
        return X.flatten(1) @ A.mT

    operator = torchlr.LinearOperator(forward, lambda v: v @ A, (8, 7), batched=True)
    y = truths(draw, None, 8).flatten(1) @ A.mT
    # Its second and third singular values nearly tie, so the sweeps creep.
    left, right = (torch.linalg.qr(draw(n, 3)).Q for n in (8, 7))
    y[3] = A @ (left * y.new_tensor([2, 1, 0.99]) @ right.mT).flatten()
    fit = torchlr.recover(operator, y, 2, method="als", init=(draw(8, 2), draw(2, 7)), tol=1e-6, max_iter=60)
    easy = torch.arange(8, device=y.device) != 3
    assert fit.converged[easy].all() and fit.iterations[3] > 2 * fit.iterations[easy].max()
    assert sum(sizes) < 0.5 * 8 * len(sizes)
