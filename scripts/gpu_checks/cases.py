"""Small calls of every entry point, loss, prior and method of a fit. Each takes a device, and returns tensors on it.

Add one for each new option. They never rely on the default device.
"""

import math
import tempfile
from functools import partial
from pathlib import Path

import torch

import torchlr

SHAPE = N1, N2 = 12, 8
STEPS = 3  # enough to take every path
CASES = {}


def case(function):
    CASES[function.__name__.replace("_", " ")] = function
    return function


def draw(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype, device="cpu")


def matrices(dtype=torch.float64):
    """Two of rank 2, with noise."""
    X = draw(2, N1, 2, seed=1, dtype=dtype) @ draw(2, 2, N2, seed=2, dtype=dtype)
    return X + 0.05 * draw(*X.shape, seed=3, dtype=dtype)


def with_holes(values):
    return values.masked_fill(draw(*values.shape, seed=4) > 1.1, math.nan)


def waves(*batch, length=40):
    t = torch.arange(length, dtype=torch.float64, device="cpu")
    return torch.cos(0.7 * t + draw(*batch, 1)) + 0.05 * draw(*batch, length, seed=1)


def with_gradient(values, data):
    return values.detach(), torch.autograd.grad(values.abs().square().sum(), data)[0]


def completion(device, values=matrices, rank=2, **options):
    M = with_holes(values()).to(device).requires_grad_()
    options = {name: part.to(device) if isinstance(part, torch.Tensor) else part for name, part in options.items()}
    return with_gradient(torchlr.complete(M, rank, max_iter=STEPS, **options).matrix(), M)


def recovery(device, dtype=torch.float64, rank=2, **options):
    A = draw(90, N1 * N2, dtype=dtype) / 9
    y = (matrices(dtype)[0].flatten() @ A.mT).to(device).requires_grad_()
    return with_gradient(torchlr.recover(A.to(device), y, rank, shape=SHAPE, max_iter=STEPS, **options).matrix(), y)


def hankel():
    return waves(length=N1 + N2 - 1).unfold(0, N2, 1)


CASES |= {
    "complete with a ridge": partial(completion, ridge=0.1),
    "complete with defaults": partial(completion, rank="auto"),
    "complete, complex": partial(completion, values=partial(matrices, torch.complex128)),
    "complete with offsets": partial(completion, offsets=True),
    "complete with variances": partial(completion, variance=draw(N2).exp()),
    "complete with features": partial(completion, values=lambda: matrices()[0], row_features=draw(N1, 2)),
    "complete, robust": partial(completion, values=lambda: matrices()[0], loss="robust"),
    "complete by Gauss-Newton": partial(completion, ridge=0.1, method="gauss_newton"),
    "complete by ALE": partial(completion, values=hankel, structure="hankel", method="ale"),
    "complete by ADLS": partial(completion, values=hankel, structure="hankel", method="adls"),
    "complete, semidefinite": partial(completion, values=lambda: matrices()[0] @ matrices()[0].mT, structure="psd"),
    "complete on a grid": partial(completion, rank="auto", row_grid=(4, 3)),
    "recover": recovery,
    "recover on two grids": partial(recovery, dtype=torch.complex128, row_grid=(4, 3), col_grid=N2),
    "recover with the learned prior": partial(recovery, ridge="auto"),
    "recover at an automatic rank": partial(recovery, rank="auto", dtype=torch.complex128),
}


@case
def recover_with_operators(device):
    X, A = matrices()[0].to(device), draw(90, N1 * N2).to(device)
    rows, cols = (draw(*SHAPE) < 1).nonzero().T.to(device)
    own = torchlr.LinearOperator(lambda X: A @ X.flatten(), lambda v: (v @ A).view(SHAPE), SHAPE)
    operators = own, torchlr.Fourier(rows, cols, SHAPE, real=True), torchlr.RankOne(A[:, :N1], A[:, -N2:])
    solve = partial(torchlr.recover, rank=2, ridge="auto", method="als", max_iter=2)
    fits = [solve(operator, operator.forward(X)) for operator in operators]
    fits.append(solve(A.relu().to_sparse(), A.relu() @ X.flatten(), shape=SHAPE))
    return [fit.matrix() for fit in fits]


@case
def complete_a_sparse_matrix(device):
    X = draw(90, 1) @ draw(1, 80, seed=1) + 0.1 * draw(90, 80, seed=2)
    M = (X * (draw(90, 80, seed=3) > 1.2)).to_sparse().to(device)
    return [torchlr.complete(M, 1, max_iter=3).matrix()]


@case
def the_methods_of_a_table(device):
    M = with_holes(matrices())[0].to(device)
    fit = torchlr.complete(M, 2, max_iter=STEPS)
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "fit.tlr"))
        fit = torchlr.load(path, device=device)
    repr(fit)
    entries = fit.predict([0], [1]), fit.stderr([0], [1]), *fit.interval([0], [1]), fit.top([0, 1], 1, exclude=M)[0]
    new = fit.fold_in(rows=M[:2]).matrix(), torchlr.complete(M, 2, init=fit, max_iter=1).matrix()
    return *entries, *new, fit.fill(M), *fit.fill_interval(M), torchlr.srer(M.nan_to_num(), fit)


@case
def a_series_and_its_methods(device):
    x = with_holes(waves(length=90)).to(device)
    fit = torchlr.recover_signal(x)
    return fit.fill(x), *fit.fill_interval(x), fit.forecast(2), *fit.forecast_interval(2), fit.modes().frequency


@case
def a_series_with_variances_and_its_gradient(device):
    x = waves().to(device).requires_grad_()
    return with_gradient(torchlr.recover_signal(x, 2, variance=draw(40).exp().to(device)).signal, x)


@case
def a_robust_series_on_a_log_scale(device):
    x = (0.1 * draw(40).cumsum(0) + torch.arange(40, device="cpu") / 10).exp() + 50 * (draw(40, seed=5) > 1.8)
    fit = torchlr.recover_signal(x.to(device), 1, loss="robust", max_iter=20)
    return fit.outliers, fit.forecast(2), *fit.forecast_interval(2)


@case
def a_series_with_outliers(device):
    x = waves() + 5 * (draw(40, seed=5) > 1.8)
    fit = torchlr.recover_signal(x.to(device), 2, loss="robust")
    return fit.signal, fit.outliers


@case
def a_series_with_channels(device):
    x = with_holes(waves(3)).to(device)
    fit = torchlr.recover_signal(x, 2, channels=True)
    return fit.fill(x), *fit.fill_interval(x), fit.forecast(2)


@case
def a_signal_in_two_dimensions(device):
    x = with_holes(waves(length=15).unfold(0, 8, 1)).to(device)
    return [torchlr.recover_signal(x, 2, ndim=2, method="gauss_newton").fill(x)]


@case
def a_system(device):
    u = draw(80)
    y = u + 0.5 * u.roll(1) + 0.25 * u.roll(2) + 0.05 * draw(80, seed=1)
    u, y = u.to(device), y.to(device)
    system = torchlr.identify(u, y, 1)
    return system.simulate(u), system.poles, system.fit_initial_state(u, y).abs()


@case
def a_bound(device):
    X = (draw(N1, 2) @ draw(2, N2, seed=1)).to(device)
    return [torchlr.crb(draw(90, N1 * N2).to(device), X, rank=2, variance=1.0).value]


@case
def the_layer(device):
    A = draw(90, N1 * N2) / 9
    y, results = (matrices().flatten(1) @ A.mT).to(device).requires_grad_(), []
    for options in ({"max_iter": 3}, {"steps": 3}):
        layer = torchlr.nn.LowRankRecovery(A.to(device), 2, shape=SHAPE, ridge=0.1, **options)
        results += with_gradient(layer(y), y)
    return results


@case
def second_day(device):
    M = with_holes(matrices()[0]).to(device)
    fit = torchlr.complete(M, 2, init=torchlr.complete(M[:-2], 2, max_iter=STEPS), max_iter=STEPS)
    return fit.sample(M, 1)[0], *fit.interval([0, N1], [N2, 0], unknown="prior")
