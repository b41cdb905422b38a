"""The backward pass's short cuts give the gradient of the full Hessian."""

import pytest
import torch
from draws import error, normal

import torchlr
from torchlr.gradients import rows
from torchlr.gradients.basis import balanced
from torchlr.linalg.factors import balance

pytestmark = pytest.mark.filterwarnings("error::torchlr.RecoveryWarning")


@pytest.mark.parametrize("ridge", [0.0, 0.1, "auto"])
@pytest.mark.parametrize("direct", [True, False])
def test_default_gradients_match_cg_on_the_whole_hessian(rng, put, monkeypatch, is_complex, ridge, direct):
    X = normal(rng, 3, 20, 2, is_complex=is_complex) @ normal(rng, 3, 2, 15, is_complex=is_complex)
    data, mask = put(X + 0.1 * normal(rng, *X.shape)), put(rng.random(X.shape) < 0.65)
    weights = put(normal(rng, *X.shape))

    def gradient(data, **options):
        data = data.clone().requires_grad_()
        fit = torchlr.complete(data, 2, mask=mask, ridge=ridge, **options)
        return torch.autograd.grad((fit.matrix().real * weights).sum(), data)[0]

    monkeypatch.setattr(rows, "_MOST_DIRECT", {True: 2**40 * direct})
    double, single = gradient(data), gradient(data.to(torch.complex64 if is_complex else torch.float32))
    monkeypatch.setattr(rows.RowBlocks, "solve", lambda self, force, *_: 0 * torch.cat(force, 1))
    exact = gradient(data) if ridge == "auto" else gradient(data, tol=1e-12)
    assert error(double, exact) < 3e-5
    assert error(single, exact) < 3e-3


def test_balanced_factors_have_the_derivative_of_the_svd(rng, put, is_complex):
    factors = tuple(put(normal(rng, 2, n, 3, is_complex=is_complex)).requires_grad_() for n in (7, 5))

    def gradient(left, right):
        phases = left[:, :1].sgn()  # a column's phase is a convention
        return torch.autograd.grad((left / phases).real.sin().sum() + (right * phases).real.exp().sum(), factors)

    torch.testing.assert_close(gradient(*balanced(factors)), gradient(*balance(factors)[0]))
