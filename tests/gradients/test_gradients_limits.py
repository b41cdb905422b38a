"""Gradients where they are approximate, degenerate or refused, and on the compiled path."""

import warnings

import pytest
import torch
from test_gradients import TIGHT, check, draw, outputs, sensed, tight  # noqa: F401
from torch.autograd import forward_ad

import torchlr

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("error::torchlr.RecoveryWarning")
UNROLLED = {"gradient": "unrolled", "tol": 0, "max_iter": 3}


def gradient_of(solve, *inputs):
    leaves = [tensor.detach().requires_grad_() for tensor in inputs]
    X = solve(*leaves).matrix()
    return torch.autograd.grad((X.real * torch.arange(X.shape[-1], device=X.device).cos()).sum(), leaves)


def nodes(tensor):
    seen, queue = set(), [tensor.grad_fn]
    while queue:
        if (node := queue.pop()) is not None and node not in seen:
            seen.add(node)
            queue.extend(edge for edge, _ in node.next_functions)
    return len(seen)


def test_the_graph_does_not_grow_with_the_iterations(draw):
    A, y, shape = sensed(draw)
    fits = (torchlr.recover(A.requires_grad_(), y, 2, shape=shape, tol=0, max_iter=count) for count in (2, 20))
    assert len({nodes(fit.matrix()) for fit in fits}) == 1


@pytest.mark.parametrize("structure", [None, "hankel", "psd"])
def test_asking_for_a_gradient_does_not_change_the_fit(draw, structure):
    A, y, shape = sensed(draw, structure, batch=())
    plain, traced = (
        torchlr.recover(A, y.clone().requires_grad_(flag), 2, shape=shape, structure=structure)
        for flag in (False, True)
    )
    torch.testing.assert_close(outputs(traced), outputs(plain), rtol=0, atol=1e-12)


@pytest.mark.parametrize("structure", [None, "hankel"])
def test_single_precision_agrees_with_double(draw, structure):
    A, y, shape = sensed(draw, structure)
    double, single = (
        gradient_of(lambda A, y: torchlr.recover(A, y, 2, shape=shape, structure=structure), A.to(kind), y.to(kind))
        for kind in (torch.float64, torch.float32)
    )
    assert all((found - exact).norm() < 3e-3 * exact.norm() for found, exact in zip(single, double, strict=True))


@pytest.mark.parametrize("ridge", [0.0, "auto"])
def test_the_compiled_path_agrees(draw, monkeypatch, ridge):
    X = draw(2, 30, 2) @ draw(2, 2, 25) + 0.1 * draw(2, 30, 25)
    mask, variance = draw(*X.shape) > -0.3, 1 + draw(*X.shape).square()

    def solve(X, variance):
        return torchlr.complete(X, 2, mask=mask, variance=variance, ridge=ridge, tol=1e-4 if ridge else 1e-10)

    expected = gradient_of(solve, X, variance)
    monkeypatch.setattr("torchlr.backends.choose.COMPILE_FROM", 1)
    # A learned prior takes a coarser form on the compiled path.
    for found, exact in zip(gradient_of(solve, X, variance), expected, strict=True):
        assert (found - exact).norm() < (0.02 if ridge else 1e-7) * exact.norm()


def test_a_learned_prior_held_fixed_is_close_to_the_whole_derivative(draw):
    X, mask = draw(30, 2) @ draw(2, 25) + 0.1 * draw(30, 25), draw(30, 25) > -0.3
    check(lambda X: [torchlr.complete(X, 2, mask=mask, tol=1e-9).matrix()], X, rtol=0.02)


def test_chosen_ranks_of_matrices_are_held_fixed(draw):
    left = draw(2, 14, 2)
    left[0, :, 1] = 0
    X = left @ draw(2, 2, 12) + 0.05 * draw(2, 14, 12)
    for k, found in enumerate(gradient_of(lambda X: torchlr.complete(X, "auto", ridge=0.0, **TIGHT), X)[0]):
        alone = gradient_of(lambda X, k=k: tight(torchlr.complete, X, k + 1, ridge=0.0), X[k])[0]
        torch.testing.assert_close(found, alone)


def test_equal_singular_values(draw):
    left, right = (torch.linalg.qr(draw(n, 3)).Q for n in (6, 5))
    X = left * left.new_tensor([1, 1, 0.2]) @ right.mT
    check(lambda X: [tight(torchlr.complete, X, 2, ridge=0.0).matrix()], X)


def test_a_ridge_that_removes_a_column(draw):
    left, right = (torch.linalg.qr(draw(n, 2)).Q for n in (6, 5))
    X = left * left.new_tensor([2, 0.1]) @ right.mT
    check(lambda X: [tight(torchlr.complete, X, 2, ridge=0.5).matrix()], X)


def test_repeated_indices(draw):
    X = draw(4, 1) @ draw(1, 3)
    flat = torch.arange(15, device=X.device) % 12

    def solve(values):
        data = torch.sparse_coo_tensor(torch.stack([flat // 3, flat % 3]), values, (4, 3), check_invariants=True)
        return [tight(torchlr.complete, data, 1, ridge=0.0).matrix()]

    check(solve, X.flatten()[flat] + 0.05 * draw(15))


@pytest.mark.parametrize(
    ("structure", "options"),
    [(None, {}), ("hankel", {}), ("psd", {}), (None, UNROLLED), ("hankel", {"method": "ale", **UNROLLED})],
)
def test_a_blank_problem_does_not_spoil_a_shared_gradient(draw, structure, options):
    A, y, shape = sensed(draw, structure)
    y[1] = 0

    def solve(A, y):
        return torchlr.recover(A, y, 2, shape=shape, structure=structure, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchlr.RecoveryWarning)
        to_A, to_y = gradient_of(solve, A, y)
    assert to_y.isfinite().all()
    torch.testing.assert_close((to_A, to_y[0]), gradient_of(solve, A, y[0]))


def test_ale_on_exact_data(draw):
    t = torch.arange(21, dtype=torch.float64, device=draw(1).device)
    check(lambda x: [torchlr.recover_signal(x, 2, method="ale", **UNROLLED).signal], torch.cos(0.7 * t), rtol=1e-3)


def test_rows_that_the_data_do_not_fix(draw):
    X = draw(2, 12, 2) @ draw(2, 2, 10) + 0.05 * draw(2, 12, 10)
    X[1, 0], X[1, 1, 1:] = torch.nan, torch.nan
    with pytest.warns(torchlr.RecoveryWarning) as caught:
        (found,) = gradient_of(lambda X: tight(torchlr.complete, X, 2, ridge=0.0), X)
    assert any("in 1 of 2 problems (first number 1): the fit is not an isolated" in str(w.message) for w in caught)
    assert found[1].norm() < 10 * found[0].norm()
    torch.testing.assert_close(found[0], gradient_of(lambda X: tight(torchlr.complete, X, 2, ridge=0.0), X[0])[0])


def test_an_unconverged_fit_warns_in_the_backward_pass(draw):
    A, y, shape = sensed(draw)
    fit = torchlr.recover(A, y.requires_grad_(), 2, shape=shape, tol=0, max_iter=4)
    with pytest.warns(torchlr.RecoveryWarning, match="did not converge"):
        fit.matrix().sum().backward()


def test_an_overflowing_gradient_shows(draw):
    A, y, shape = sensed(draw)
    (torchlr.recover(A, y.requires_grad_(), 2, shape=shape).matrix()[0].sum() * torch.inf).backward()
    assert not y.grad[0].isfinite().any()


@pytest.mark.parametrize("options", [{}, UNROLLED], ids=["implicit", "unrolled"])
def test_other_derivatives_are_refused(draw, options):
    A, y, shape = sensed(draw)
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward-mode"):
        torchlr.recover(forward_ad.make_dual(A, A), y, 2, shape=shape, **options)
    fit = torchlr.recover(A, y.requires_grad_(), 2, shape=shape, **options)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(fit.matrix().sum(), y, create_graph=True)


def test_an_operator_that_changed_is_refused(draw):
    A, y, shape = sensed(draw)
    X = torchlr.recover(A, y.requires_grad_(), 2, shape=shape).matrix()
    A[0, 0] += 0.01
    with pytest.raises(RuntimeError, match="has changed since the solve"):
        X.sum().backward()


def test_an_adjoint_without_a_graph_is_refused(draw):
    A, y, shape = sensed(draw)
    A.requires_grad_()
    operator = torchlr.LinearOperator(lambda X: A @ X.flatten(), lambda v: v @ A.detach(), shape)
    with pytest.raises(ValueError, match="adjoint is cut off"):
        torchlr.recover(operator, y, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gradient": "exact"}, "gradient must be one of"),
        ({"gradient": "unrolled", "method": "gauss_newton"}, "cannot be unrolled"),
        ({"gradient": "unrolled", "rank": "auto"}, "give an integer rank"),
    ],
)
def test_bad_choices(draw, options, message):
    A, y, shape = sensed(draw)
    with pytest.raises(ValueError, match=message):
        torchlr.recover(A, y.requires_grad_(), shape=shape, **{"rank": 2} | options)
