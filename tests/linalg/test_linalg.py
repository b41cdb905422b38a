import numpy as np
import pytest
import torch
from draws import array, error, normal

from torchlr.linalg.cg import conjugate_gradient
from torchlr.linalg.factors import balance, implicit, relative_change
from torchlr.linalg.svd import krylov_svd, truncated_svd


def cg(matrices, targets, **options):
    def times(x):
        return (matrices @ x[..., None])[..., 0]

    return conjugate_gradient(times, targets, options.pop("precondition", lambda x: x), dims=1, **options)


def test_cg_stops_each_system_relative_to_its_own_scale(rng, put, is_complex):
    roots, b = normal(rng, 4, 12, 20, is_complex=is_complex), normal(rng, 4, 12, is_complex=is_complex)
    matrices = roots @ roots.conj().transpose(0, 2, 1) * np.array([1e-20, 1, 1e20, 1])[:, None, None]
    b[3] = 0
    x = array(cg(put(matrices), put(b), tol=1e-13, max_steps=100))
    assert max(error(x[k], np.linalg.solve(matrices[k], b[k])) for k in range(3)) < 1e-10
    assert not x[3].any()
    loose = cg(put(matrices), put(b), tol=0.1, max_steps=100)
    assert error(loose[1], cg(put(matrices[1]), put(b[1]), tol=0.1, max_steps=100)) < 1e-12


def test_cg_takes_one_step_with_the_exact_preconditioner(rng, put):
    scale, b = put(np.geomspace(1, 1e8, 9)), put(normal(rng, 9))
    assert error(cg(scale.diag(), b, precondition=lambda x: x / scale, tol=0, max_steps=1), b / scale) < 1e-14


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_cg_run_far_too_long_on_a_singular_system_still_solves_it(rng, put, dtype):
    root = put(normal(rng, 20, 12, 4)).to(dtype)
    matrices = root @ root.mT
    b = matrices.sum(-1)
    x = cg(matrices, b, tol=0, max_steps=200)
    assert error((matrices @ x[..., None])[..., 0], b) < 1e3 * torch.finfo(dtype).eps


@pytest.mark.parametrize("defect", ["none", "dependent", "dead column", "zero factor"])
def test_balancing_keeps_the_matrix_and_finds_its_singular_values(rng, put, is_complex, defect):
    L, R = 1e3 * normal(rng, 1, 9, 3, is_complex=is_complex), normal(rng, 1, 6, 3, is_complex=is_complex)
    L[..., 2] = {"none": L[..., 2], "dependent": L[..., 0]}.get(defect, 0)
    L *= defect != "zero factor"
    X = L[0] @ R[0].T
    (left, right), s = balance((put(L), put(R)))
    np.testing.assert_allclose(array(left[0] @ right[0].T), X, atol=1e-7)
    np.testing.assert_allclose(array(s[0]), np.linalg.svd(X)[1][:3], rtol=1e-9, atol=1e-2)
    if defect == "none":
        assert error(left[0].mH @ left[0], s[0].diag()) < 1e-12
        assert error(right[0].mH @ right[0], s[0].diag()) < 1e-12


def test_a_tiny_change_is_measured_without_cancellation(rng, put):
    L, R, step = normal(rng, 1, 9, 3), normal(rng, 1, 6, 3), 1e-12 * normal(rng, 1, 9, 3)
    expected = np.linalg.norm(step[0] @ R[0].T) / np.linalg.norm(L[0] @ R[0].T)
    assert float(relative_change((put(L), put(R)), (put(L + step), put(R)))) == pytest.approx(expected, rel=1e-3)


def test_truncated_svd(rng, put, is_complex):
    U, _, Vh = np.linalg.svd(normal(rng, 40, 30, is_complex=is_complex), full_matrices=False)
    s = 0.7 ** np.arange(30)
    X = put((U * s) @ Vh)[None]
    left, right = truncated_svd(implicit(X), (40, 30), 3, X, 0)
    assert error(left[0] @ right[0].T, (U[:, :3] * s[:3]) @ Vh[:3]) < 1e-9


@pytest.mark.parametrize("values", [0.7 ** np.arange(30), np.r_[2.0, 1.0, np.zeros(28)]], ids=["falling", "deficient"])
def test_krylov_svd_is_exact_once_its_blocks_fill_the_space(rng, put, is_complex, values):
    U, _, Vh = np.linalg.svd(normal(rng, 40, 30, is_complex=is_complex), full_matrices=False)
    X = put((U * values) @ Vh)[None]
    left, right = krylov_svd(implicit(X), (40, 30), 3, X, 0, blocks=9)
    assert error(left[0] @ right[0].T, (U[:, :3] * values[:3]) @ Vh[:3]) < 1e-9
