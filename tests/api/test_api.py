"""Options, units, reports and refusals."""

import copy
import pickle
import sys

import numpy as np
import pytest
import scipy.sparse
import torch
from draws import array, error, holed, low_rank, normal, structured

import torchlr
from torchlr import RecoveryWarning, Status

SOLVERS = [
    *((method, None) for method in ("auto", "als", "adls", "gauss_newton")),
    *((method, "hankel") for method in ("auto", "als", "ale", "adls", "gauss_newton")),
    *((method, "psd") for method in ("auto", "als", "adls")),
    ("auto", "toeplitz"),
]


def sensed(rng, structure, is_complex=False, noise=0.0):
    X = structured(rng, structure, 12, 12 if structure == "psd" else 9, is_complex)
    A = normal(rng, 100, X.size, is_complex=is_complex)
    return X, A, A @ X.ravel() + noise * normal(rng, 100, is_complex=is_complex)


@pytest.fixture
def M(rng):
    return holed(rng, low_rank(rng, 20, 15, 2), 200)


@pytest.mark.parametrize(("method", "structure"), SOLVERS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
def test_every_method_recovers_in_every_dtype(rng, put, device, method, structure, dtype):
    X, A, y = sensed(rng, structure, dtype.is_complex)
    fit = torchlr.recover(put(A).to(dtype), put(y).to(dtype), 2, shape=X.shape, structure=structure, method=method)
    assert (fit.left.dtype, fit.left.device.type, fit.status) == (dtype, device.type, Status.CONVERGED)
    assert error(fit.matrix(), X) < (1e-8 if dtype.to_real() == torch.float64 else 2e-4)


@pytest.mark.parametrize(("method", "structure"), SOLVERS)
@pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-9), (torch.float32, 1e-3)])
def test_scaling_a_or_y_only_scales_the_answer(rng, put, method, structure, dtype, tol):
    X, A, y = sensed(rng, structure, noise=0.3)
    a, b = np.array([1, 1e-9, 1e7, 1, 1, 1e7]), np.array([1, 1, 1, 1e-9, 1e7, 1e-9])
    data = put(a[:, None, None] * A).to(dtype), put(b[:, None] * y).to(dtype)
    fits = array(torchlr.recover(*data, 2, shape=X.shape, structure=structure, method=method).matrix())
    assert max(error(fit, fits[0]) for fit in fits * (a / b)[:, None, None]) < tol


@pytest.mark.parametrize("scale", [1e-9, 1e7])
def test_the_learned_prior_is_free_of_scale(rng, M, scale):
    M = M + 0.1 * normal(rng, *M.shape)
    fit, scaled = torchlr.complete(M, 3), torchlr.complete(scale * M, 3)
    assert error(scaled.matrix() / scale, fit.matrix()) < 1e-9
    assert error(scaled.noise / scale, fit.noise) < 1e-9


@pytest.mark.parametrize(("method", "structure"), SOLVERS)
def test_tol_zero_runs_exactly_max_iter(rng, put, method, structure):
    X, A, y = sensed(rng, structure)
    calls = []
    options = {"structure": structure, "method": method, "callback": lambda fit: calls.append(int(fit.iterations))}
    fit = torchlr.recover(put(A), y, 2, shape=X.shape, tol=0, max_iter=25, **options)
    assert (fit.iterations, fit.history.shape, calls) == (25, (25,), list(range(1, 26)))
    assert fit.left.isfinite().all()


def test_the_forms_of_a_matrix_with_holes_agree(M, put):
    M[0, :4] = 0  # stored zeros are observations
    seen = ~np.isnan(M)
    index, values = np.stack(seen.nonzero()), M[seen]
    coo = torch.sparse_coo_tensor(put(index), put(values), M.shape, check_invariants=True)
    expected = torchlr.complete(put(M), 2).matrix()
    for form in (coo, coo.to_sparse_csr(), coo.to_sparse_csc(), scipy.sparse.csr_array((values, index), M.shape)):
        assert error(torchlr.complete(form, 2).matrix(), expected) < 1e-9
    assert error(torchlr.complete(np.where(seen, M, np.inf), 2, mask=seen).matrix(), expected) < 1e-9
    assert error(torchlr.complete(np.ma.masked_array(np.nan_to_num(M), ~seen), 2).matrix(), expected) < 1e-9
    fit = torchlr.recover(torchlr.Sampling(*index, M.shape), values, 2, ridge="auto")
    assert error(fit.matrix(), expected) < 1e-9


def test_a_repeated_index_is_a_repeated_measurement():
    M = torch.sparse_coo_tensor([[0, 0], [0, 0]], [1.0, 3.0], (1, 1), check_invariants=True)
    assert float(torchlr.complete(M, 1, ridge=0).matrix()) == pytest.approx(2, rel=1e-4)


def test_variances_weigh_the_entries(rng):
    X = low_rank(rng, 40, 30, 2)
    deviation = np.where(rng.random(X.shape) < 0.3, 1.0, 0.01)
    M = holed(rng, X + deviation * normal(rng, *X.shape), 800)
    fit = torchlr.complete(M, 2, variance=deviation**2)
    assert error(fit.matrix(), X) < 0.1 * error(torchlr.complete(M, 2).matrix(), X)
    assert float(fit.noise) == pytest.approx(1, abs=0.15)


def test_integers_are_promoted_and_inputs_are_left_alone():
    X = np.outer(np.arange(1, 7), np.arange(2, 6))
    A = np.random.default_rng(0).integers(-3, 4, (20, 24))
    inputs = [A, A @ X.ravel(), np.full(20, 2.0), (X[:, :1] + 1.0, np.ones((1, 4))), X > 3]
    before, state = copy.deepcopy(inputs), torch.get_rng_state()
    fit = torchlr.recover(A, inputs[1], 1, shape=X.shape, variance=inputs[2], init=inputs[3])
    assert fit.left.dtype == torch.float64
    assert error(fit.matrix(), X) < 1e-9
    assert error(torchlr.complete(X, 1, mask=inputs[4]).matrix(), X) < 1e-9
    np.testing.assert_equal(inputs, before)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_seed_repeats(M):
    first, again, other = (torchlr.complete(M, 2, seed=seed, tol=0, max_iter=1).left for seed in (3, 3, 4))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_warm_starts(M):
    fit = torchlr.complete(M, 2, ridge=0)
    for init in (fit, (fit.left, fit.right), fit.matrix()):
        assert torchlr.complete(M, 2, ridge=0, init=init).iterations <= 3 < fit.iterations
    assert error(torchlr.complete(M, 2, init=torchlr.complete(M, 1)).matrix(), fit.matrix()) < 1e-8


def test_a_callback_can_stop(M):
    fit = torchlr.complete(M, 2, callback=lambda fit: fit.iterations == 3)
    assert (fit.iterations, fit.status, fit.converged) == (3, Status.STOPPED, False)


def test_a_checkpoint_resumes_and_refuses_other_data(M, tmp_path):
    options = {"ridge": 0.1, "method": "als", "tol": 0, "max_iter": 8}
    path = tmp_path / "fit.tlr"
    torchlr.complete(M, 2, checkpoint=path, callback=lambda fit: fit.iterations == 3, **options)
    resumed, whole = torchlr.complete(M, 2, checkpoint=path, **options), torchlr.complete(M, 2, **options)
    assert error(resumed.matrix(), whole.matrix()) < 1e-12
    assert error(resumed.history, whole.history) < 1e-12
    with pytest.raises(ValueError, match="not a checkpoint of this problem"):
        torchlr.complete(M + 1, 2, checkpoint=path)


def test_the_bar_shows_when_asked_or_on_a_long_run_at_a_terminal(M, capsys, monkeypatch):
    monkeypatch.setattr("torchlr.api.monitor._QUIET_SECONDS", 0)
    for terminal, progress, shown in [
        (False, None, False),
        (False, True, True),
        (True, None, True),
        (True, False, False),
    ]:
        monkeypatch.setattr(sys.stderr, "isatty", lambda terminal=terminal: terminal)
        torchlr.complete(M, 2, progress=progress)
        assert ("iterations" in capsys.readouterr().err) == shown


def test_result(rng, put):
    X = np.stack([low_rank(rng, 8, 6, 2) for _ in range(6)]).reshape(2, 3, 8, 6)
    fit = pickle.loads(pickle.dumps(torchlr.complete(put(X), 2)))
    assert (fit.left.shape, fit.right.shape, fit.status.shape) == ((2, 3, 8, 2), (2, 3, 2, 6), (2, 3))
    assert error(fit.predict([[1], [7]], [0, 5, 2]), X[..., [[1], [7]], [0, 5, 2]]) < 1e-9
    assert error(fit.predict(3, 4), X[..., 3, 4]) < 1e-9
    assert fit.predict([], []).shape == (2, 3, 0)
    assert "6 of 6 converged" in repr(fit)


def test_trouble_is_reported_and_warned_of(rng, M):
    with pytest.warns(RecoveryWarning, match="did not converge") as caught:
        fit = torchlr.complete(M, 2, max_iter=2)
    assert (fit.status, fit.converged, caught[0].filename) == (Status.MAX_ITER, False, __file__)
    with pytest.warns(RecoveryWarning, match="too few measurements"):
        assert torchlr.complete(M, 9, ridge=0).status & Status.UNDERDETERMINED
    M[3] = np.nan
    with pytest.warns(RecoveryWarning, match="unobserved rows"):
        fit = torchlr.complete(M, 2)
    assert fit.status == Status.UNOBSERVED
    assert fit.matrix().isfinite().all()
    with pytest.warns(RecoveryWarning, match="ALE fills no gaps"):
        torchlr.recover_signal(holed(rng, np.cos(np.arange(60.0)), 40), 2, method="ale")


def test_an_operator_that_breaks_down_leaves_the_last_finite_fit(rng, put):
    X, A, y = sensed(rng, None)
    A, broken = put(A), []
    operator = torchlr.LinearOperator(
        lambda X: A @ X.flatten() * (torch.nan if len(broken) > 2 else 1), lambda v: A.T @ v, X.shape
    )
    with pytest.warns(RecoveryWarning, match="diverged"):
        fit = torchlr.recover(operator, put(y), 2, callback=broken.append)
    assert fit.status == Status.DIVERGED
    assert error(fit.matrix(), broken[2].matrix()) < 1e-12


@pytest.mark.parametrize("shape", [(10, 7), (9, 15), (16, 5), (30, 30)])
@pytest.mark.parametrize("rank", [2, 3, 4])
def test_spare_columns_on_exact_data_keep_positive_variances(compiled, shape, rank):
    rows, cols = torch.meshgrid(*(torch.arange(float(n)) for n in shape), indexing="ij")
    X = torch.stack([torch.ones(shape), rows, cols % 2])
    fit = torchlr.complete(X, rank, tol=0, max_iter=20)
    assert not (fit.status & Status.DIVERGED).any() and (fit.matrix() - X).abs().max() < 1e-4


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
@pytest.mark.parametrize("method", ["auto", "als", "adls", "gauss_newton"])
@pytest.mark.parametrize("ridge", [0, "auto", 1e6])
@pytest.mark.parametrize("kernel", [False, True])
def test_degenerate_data_give_no_nan(rng, put, method, ridge, kernel, request):
    if kernel:
        request.getfixturevalue("compiled")
    X = np.stack([np.zeros((12, 9)), np.ones((12, 9)), low_rank(rng, 12, 9, 1), np.eye(12, 9) * (np.arange(9) == 0)])
    fit = torchlr.complete(put(X).float(), 3, method=method, ridge=ridge, tol=0, max_iter=60)
    assert not (fit.status & Status.DIVERGED).any()
    assert all(part.isfinite().all() for part in (fit.left, fit.right, fit.noise, fit.history, fit.residual))
    np.testing.assert_allclose(array(fit.matrix()), 0 * X if ridge == 1e6 else X, atol=1e-3)


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
def test_adls_stays_exact_with_spare_columns(compiled):
    for seed in range(6):
        fit = torchlr.complete(torch.ones(12, 9), 3, method="adls", ridge=0, tol=0, max_iter=20, seed=seed)
        assert fit.residual < 1e-5


A, Y, ONES = np.ones((5, 6)), np.ones(5), np.ones((4, 3))


def recover(A=A, y=Y, rank=1, **options):
    return torchlr.recover(A, y, rank, **{"shape": (2, 3)} | options)


def huge():
    return torch.sparse_coo_tensor([[0], [0]], [1.0], (10**6, 10**6), check_invariants=True)


REFUSALS = [
    (lambda: recover(y=Y * np.nan), "y must be finite"),
    (lambda: recover(A=A * np.inf), "A must be finite"),
    (lambda: recover(A=scipy.sparse.csr_array(A * np.nan)), "A must be finite"),
    (lambda: recover(A=0 * A), "A is zero"),
    (lambda: recover(A="A"), "A must hold numbers"),
    (lambda: recover(A=np.sum), "bare function"),
    (lambda: recover(A=scipy.sparse.linalg.LinearOperator((5, 6), A.dot)), "no adjoint"),
    (lambda: recover(y=np.ones(4)), "A makes 5 measurements"),
    (lambda: recover(y=[]), "nothing is observed"),
    (lambda: recover(A=np.ones((2, 5, 6)), y=np.ones((3, 5))), "batches of A and y"),
    (lambda: recover(shape=None), "pass shape="),
    (lambda: recover(shape=(2, 2)), "6 columns"),
    (lambda: recover(rank=3), "rank 3 cannot fit"),
    (lambda: recover(rank=0), "rank must be at least 1"),
    (lambda: recover(rank=1.5), "rank must be an integer"),
    (lambda: recover(order="K"), "order must be one of"),
    (lambda: recover(method="svd"), "method.* must be one of"),
    (lambda: recover(method="ale"), "needs a linear structure"),
    (lambda: recover(structure="circulant"), "structure must be one of"),
    (lambda: recover(structure="psd"), "square"),
    (lambda: recover(ridge=-1), "ridge must be"),
    (lambda: recover(tol=-1), "tol must be"),
    (lambda: recover(variance=0), "variance must be real and positive"),
    (lambda: recover(variance=np.ones(4)), "variance and y"),
    (lambda: recover(variance=1, covariance=np.eye(5)), "only one"),
    (lambda: recover(covariance=np.ones((5, 5))), "not positive definite"),
    (lambda: recover(covariance=np.tri(5)), "not symmetric"),
    (lambda: recover(covariance=np.eye(4)), r"shape \(5, 5\)"),
    (lambda: recover(init=np.ones((3, 3))), "init must be"),
    (lambda: torchlr.ADLS(mu=-1), "mu must be"),
    (lambda: torchlr.ALE(start="zero"), "start must be one of"),
    (lambda: torchlr.LinearStructure(np.ones((2, 2, 3))), "linearly dependent"),
    (lambda: torchlr.Sampling([0, 2], [0, 0], (2, 3)), "rows holds the index 2"),
    (lambda: torchlr.Sampling([0], [-1], (2, 3)), "cols holds the index -1"),
    (lambda: torchlr.Sampling([0.5], [0], (2, 3)), "integer indices"),
    (lambda: torchlr.complete(ONES * np.nan, 1), "nothing is observed"),
    (lambda: torchlr.complete(ONES * np.inf, 1), "mark missing values with NaN"),
    (lambda: torchlr.complete(ONES * np.nan, 1, mask=ONES), "set mask to false"),
    (lambda: torchlr.complete(ONES, 1, mask=ONES.T), "M and mask"),
    (lambda: torchlr.complete(torch.sparse_coo_tensor([[9], [0]], [1.0], (2, 2), check_invariants=False), 1), "range"),
    (lambda: torchlr.complete(ONES, 1).predict(4, 0), "out of range"),
    (lambda: torchlr.complete(huge(), 1, ridge=0, max_iter=0).matrix(), "too large.*predict"),
    (lambda: torchlr.recover_signal(Y, 1, window=6), "longer than the series"),
    (lambda: torchlr.recover_signal(Y, 3, window=2), "rank 3 cannot fit"),
]


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
@pytest.mark.parametrize(("call", "message"), REFUSALS, ids=[message for _, message in REFUSALS])
def test_bad_input_is_refused_by_name(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
