"""The dense back end against NumPy, on tables and on lists with repeats."""

import numpy as np
import pytest
import torch
from draws import array, error, normal

import torchlr
from torchlr.backends.choose import bind
from torchlr.backends.dense import DenseMisfit
from torchlr.backends.misfit import Accuracy
from torchlr.backends.penalty import Penalty
from torchlr.operators.masked import Masked, every_cell
from torchlr.operators.sampling import Sampling

SHAPE = 17, 11


@pytest.mark.parametrize("rank", [2, 6])
@pytest.mark.parametrize("kind", [Masked, Sampling])
def test_it_agrees_with_the_explicit_jacobian(rng, put, device, is_complex, kind, rank):
    rows, cols = every_cell(SHAPE, device) if kind is Masked else (put(rng.integers(n, size=(1, 300))) for n in SHAPE)
    weights = rng.random(rows.shape[1]) * (rng.random(rows.shape[1]) < 0.8)
    y = normal(rng, len(weights), is_complex=is_complex) * weights
    factors, steps = ([normal(rng, n, rank, is_complex=is_complex) for n in SHAPE] for _ in range(2))
    misfit = bind(kind.of_checked(rows, cols, SHAPE).replace(weights=put(weights)[None]), put(y)[None])
    assert isinstance(misfit, DenseMisfit)
    point, step = (tuple(put(part)[None] for part in pair) for pair in (factors, steps))

    index = array(rows)[0], array(cols)[0]
    designs = [
        np.einsum("m,mi,mr->mir", weights, np.eye(n)[index[s]], factors[1 - s][index[1 - s]]).reshape(len(y), -1)
        for s, n in enumerate(SHAPE)
    ]
    errors = y - designs[0] @ factors[0].ravel()
    residual = np.zeros(SHAPE, y.dtype)
    np.add.at(residual, index, weights * errors)
    near, ridge = misfit.linearise(point), put(np.full((1, 1, 1), 0.3))
    assert near.loss.item() == pytest.approx(np.vdot(errors, errors).real)
    for side, design in enumerate(designs):
        best = np.linalg.solve(design.conj().T @ design + 0.3 * np.eye(design.shape[1]), design.conj().T @ y)
        penalty = Penalty(precision=ridge.expand(1, 1, rank), linear=torch.zeros_like(point[0][:, :1]))
        assert error(misfit.solve(side, point, penalty, Accuracy(0, 1))[0].flatten(), best) < 1e-10
        assert error(misfit.ridge_fit(side, point, ridge).flatten(), best) < 1e-10
        images = [part @ change.ravel() for part, change in zip(designs, steps, strict=True)]
        assert error(near.normal(step)[side].flatten(), design.conj().T @ sum(images)) < 1e-12
        curved = (residual.T if side else residual) @ steps[1 - side].conj()
        coupled = design.conj().T @ images[1 - side] - curved.ravel()
        assert error(misfit.coupling(point)(side, step[1 - side]).flatten(), coupled) < 1e-12
        assert error(misfit.squared_errors(point)[side][0], np.bincount(index[side], abs(errors) ** 2)) < 1e-12


def test_a_table_gets_the_fit_of_its_entries_whatever_its_holes_hold(rng, put, is_complex):
    X = normal(rng, 17, 2, is_complex=is_complex) @ normal(rng, 2, 11) + 0.1 * normal(rng, *SHAPE)
    seen, variance = rng.random(SHAPE) < 0.7, 1 + rng.random(SHAPE)
    data, spoiled = (put(np.where(seen, part, np.nan)).requires_grad_() for part in (X, variance))
    table = torchlr.complete(data, 2, variance=spoiled, ridge=0.1, tol=1e-11).matrix()
    entries = torchlr.Sampling(*map(put, seen.nonzero()), SHAPE)
    listed = torchlr.recover(entries, data[put(seen)], 2, variance=spoiled[put(seen)], ridge=0.1, tol=1e-11).matrix()
    torch.testing.assert_close(table, listed)
    torch.testing.assert_close(*(torch.autograd.grad(fit.real.cos().sum(), (data, spoiled)) for fit in (table, listed)))
