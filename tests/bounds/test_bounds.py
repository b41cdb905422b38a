"""The bound against a Fisher matrix that autograd builds from a plain parametrisation of each structure."""

import math

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchlr
from torchlr.bounds import crb

REAL, COMPLEX = torch.float64, torch.complex128
STRUCTURES = [None, "hankel", "toeplitz", "psd", "symmetric"]


def randn(*shape, dtype=REAL, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def hankel(h, rows):
    return h[torch.arange(rows)[:, None] + torch.arange(len(h) - rows + 1)]


def symmetric_basis(n):
    units = torch.eye(n * n, dtype=REAL).reshape(n, n, n, n)[tuple(torch.triu_indices(n, n))]
    skewed = torch.eye(len(units), dtype=REAL) + 0.1 * randn(len(units), len(units))
    return torch.einsum("pq,qij->pij", skewed, units + units.mT)


def model(kind, dtype, shape=(7, 9), rank=2):
    """A map from real parameters to X, a point, and the `structure` argument."""
    (n1, n2), width = shape, 2 if dtype.is_complex else 1

    def numbers(theta):
        return torch.view_as_complex(theta.reshape(-1, 2)) if dtype.is_complex else theta

    def build(theta):
        x = numbers(theta)
        if kind is None:
            return x[: n1 * rank].reshape(n1, rank) @ x[n1 * rank :].reshape(rank, n2)
        if kind in ("psd", "symmetric"):
            root = x.reshape(n1, rank)
            return root @ (root.mH if kind == "psd" else root.mT)
        h = list(x[:rank])  # a recurrence, which shares nothing with the library's basis of poles
        while len(h) < n1 + n2 - 1:
            h.append(0.5 * (x[rank:] * torch.stack(h[-rank:])).sum())
        return hankel(torch.stack(h), n1).flip(-1) if kind == "toeplitz" else hankel(torch.stack(h), n1)

    size = {None: (n1 + n2) * rank, "psd": n1 * rank, "symmetric": n1 * rank}.get(kind, 2 * rank)
    structure = torchlr.LinearStructure(symmetric_basis(n1)) if kind == "symmetric" else kind
    return build, randn(size * width, seed=3), structure


def reference(A, build, theta, covariance):
    """The bound on each entry of build(theta), from the Hessian of the expected negative log-likelihood."""
    X = build(theta)
    dtype = torch.promote_types(A.dtype, X.dtype)
    precision = torch.linalg.inv(covariance.to(dtype)) * (1 if dtype.is_complex else 0.5)

    def surprise(t):
        error = A.to(dtype) @ (build(t) - X).flatten().to(dtype)
        return (error.conj() @ precision @ error).real

    fisher = torch.autograd.functional.hessian(surprise, theta, vectorize=True)
    slope = torch.autograd.functional.jacobian(
        lambda t: torch.view_as_real(build(t).to(COMPLEX)), theta, vectorize=True
    )
    return ((slope @ torch.linalg.pinv(fisher, rtol=1e-11, hermitian=True)) * slope).sum((-2, -1))


def every(X):
    return torch.arange(X.shape[-2])[:, None], torch.arange(X.shape[-1])


def close(first, second, rtol=1e-8):
    torch.testing.assert_close(first, second, rtol=rtol, atol=0)


def test_authors_case(shared_data):
    case = scipy.io.loadmat(shared_data / "authors_case.mat")
    options = {"variance": case["sigma2"].item(), "order": "F"}
    for structure, name in ((None, "crb"), ("hankel", "crb_hankel")):
        bound = crb(case["A"], case["X"], 3, structure=structure, **options)
        assert float(bound.value) == pytest.approx(case[name].item(), rel=1e-8)


@pytest.mark.parametrize("kind", STRUCTURES)
@pytest.mark.parametrize(("of_A", "of_X"), [(REAL, REAL), (COMPLEX, COMPLEX), (COMPLEX, REAL), (REAL, COMPLEX)])
def test_agrees_with_autograd(kind, of_A, of_X, device):
    build, theta, structure = model(kind, of_X)
    X = build(theta)
    A, mixing = randn(40, X.numel(), dtype=of_A), randn(40, 60, dtype=of_A, seed=1)
    covariance = mixing @ mixing.mH / 60
    expected = reference(A, build, theta, covariance)
    options = {"covariance": covariance.to(device), "structure": structure}
    bound = crb(A.to(device), X.to(device), 2, entries=every(X), **options)
    close(bound.value.cpu(), expected.sum())
    close(bound.pointwise.cpu(), expected)
    close(bound.srer_db.cpu(), 10 * (X.norm() ** 2 / expected.sum()).log10())
    assert bound.stderr == 0 and bound.reason is None and not bound.pointwise_stderr.any()
    sparse = crb(A.to_sparse().to(device), X.to(device), 2, **options)
    close(sparse.value.cpu(), expected.sum())


@pytest.mark.parametrize("kind", STRUCTURES)
@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
def test_weighted_and_repeated_entries(kind, dtype):
    build, theta, structure = model(kind, dtype)
    X = build(theta)
    flat = torch.randint(X.numel(), (90,), generator=torch.Generator().manual_seed(0))
    variance = 0.5 + randn(90).abs()
    expected = reference(torch.eye(X.numel(), dtype=REAL)[flat], build, theta, variance.diag())
    A = torchlr.Sampling(flat // X.shape[1], flat % X.shape[1], X.shape)
    bound = crb(A, X, 2, variance=variance, structure=structure, entries=(1, 4))
    close(bound.value, expected.sum())
    close(bound.pointwise, expected[1, 4])


def operators():
    """Each form of A, with its matrix and the tolerance that its precision allows."""
    shape, units = (7, 9), torch.eye(63, dtype=COMPLEX).reshape(63, 7, 9)
    dense, spectral = randn(45, 63), randn(45, 63, dtype=COMPLEX)
    flat = torch.randperm(63, generator=torch.Generator().manual_seed(0))[:45]
    a, b = randn(45, 7, seed=1), randn(45, 9, seed=2)

    def own(matrix):
        return torchlr.LinearOperator(lambda X: matrix @ X.flatten(), lambda v: (matrix.mH @ v).reshape(shape), shape)

    return {
        "numpy": (dense.numpy(), dense, 1e-8),
        "single": (dense.float(), dense.float().double(), 1e-8),
        "csr": (scipy.sparse.csr_array(dense.numpy()), dense, 1e-8),
        "scipy": (scipy.sparse.linalg.aslinearoperator(spectral.numpy()), spectral, 1e-8),
        "own": (own(dense), dense, 1e-8),
        "own complex": (own(spectral), spectral, 1e-8),
        "own single": (own(dense.float()), dense, 1e-4),
        "rank one": (torchlr.RankOne(a, b), (a[:, :, None] * b[:, None]).flatten(1), 1e-8),
        "fourier": (
            torchlr.Fourier(flat // 9, flat % 9, shape, real=True),
            torch.fft.fft2(units, norm="ortho").flatten(1).mT[flat],
            1e-8,
        ),
    }


@pytest.mark.parametrize("name", operators())
@pytest.mark.parametrize("kind", [None, "toeplitz"])
def test_every_operator(name, kind):
    A, matrix, rtol = operators()[name]
    build, theta, structure = model(kind, REAL)
    X = build(theta)
    expected = crb(matrix, X, 2, variance=0.3, structure=structure)
    close(crb(A, X, 2, variance=0.3, structure=structure).value, expected.value, rtol)


def test_column_major_order():
    A, X = randn(40, 7, 9), randn(7, 2) @ randn(2, 9, seed=1)
    close(crb(A.mT.flatten(1), X, 2, order="F").value, crb(A.flatten(1), X, 2).value)


@pytest.mark.parametrize("dtype", [REAL, torch.float32])
def test_every_noise_model(dtype):
    A, X = randn(40, 63), randn(7, 2) @ randn(2, 9, seed=1)
    covariance = scipy.sparse.diags_array([0.4, 1.0, 0.4], offsets=[-1, 0, 1], shape=(40, 40))
    W = torch.linalg.inv(torch.linalg.cholesky(torch.from_numpy(covariance.toarray())))
    expected, own = crb(W @ A, X, 2).value, W.to(dtype)
    whitening = torchlr.LinearOperator(lambda v: own @ v[:, 0], lambda v: own.mT @ v[:, None], (40, 1))
    close(crb(A, X, 2, covariance=covariance).value, expected)
    close(crb(A, X, 2, covariance=whitening).value, expected, 1e-5)


@pytest.mark.parametrize(
    "h",
    [
        lambda t: 1 + t / 20 + (t / 20) ** 2,
        lambda t: t * 0.9**t + 1.05**t,
        lambda t: (t == 0) + 2.0 * (t == 1) + 0.8**t,
        lambda t: torch.cos(0.7 * t) + 1,
    ],
    ids=["triple", "double and growing", "zero", "undamped"],
)
def test_awkward_poles_and_forecasts(h):
    t = torch.arange(40, dtype=REAL)
    sequence, seen = h(t), torch.arange(30) % 7 != 5
    recurrence = torch.linalg.lstsq(hankel(sequence, 37)[:, :3], sequence[3:, None], driver="gelsd").solution

    def build(theta):
        values = list(theta[:3])
        while len(values) < 40:
            values.append(theta[3:] @ torch.stack(values[-3:]))
        return torch.stack(values)

    slope = torch.autograd.functional.jacobian(build, torch.cat([sequence[:3], recurrence[:, 0]]))
    expected = 0.1 * (slope @ torch.linalg.pinv(slope[:30][seen])).square().sum(-1)
    bound = crb(seen, hankel(sequence[:30], 12), 3, variance=0.1, samples=torch.arange(40))
    close(bound.pointwise, expected, 1e-6)
    close(bound.value, hankel(expected[:30], 12).sum(), 1e-6)


def test_long_series_from_factors():
    """One undamped complex exponential has the bound of a straight line's fit."""
    length, rows = 2**15, 2**14
    h = torch.exp(0.3j * torch.arange(length, dtype=REAL))
    X = h[:rows, None], h[None, : length - rows + 1]
    bound = crb(torch.ones(length, dtype=torch.bool), X, 1, samples=torch.arange(length))
    t = torch.arange(length, dtype=REAL) - (length - 1) / 2
    close(bound.pointwise, 1 / length + t**2 / t.square().sum())


def test_a_long_hankel_matrix_under_an_operator_on_factors():
    """X has 2^28 entries, so this ends only if the operator is handed factors."""
    size = 2**14
    t, places = torch.arange(size, dtype=REAL), torch.arange(-20, 20) % size
    h = torch.exp(0.01j * t / size)
    A = torchlr.Fourier(places.repeat(40), places.repeat_interleave(40), (size, size))
    # The tangent space lies almost wholly within these frequencies.
    assert 2 < crb(A, (h[:, None], h[None]), 1, structure="hankel").value < 2.1


def test_full_rank_constrains_nothing():
    A = randn(20, 12)
    close(crb(A, randn(3, 4), 3).value, torch.linalg.inv(A.mT @ A).trace())
    bound = crb(torch.ones(8, dtype=torch.bool), hankel(randn(8), 3), 3, samples=[2, 8])
    assert float(bound.value) == pytest.approx(18) and bound.pointwise.tolist() == pytest.approx([1, math.inf])
    root = randn(3, 3, dtype=COMPLEX)
    assert float(crb(torch.eye(9), root @ root.mH, 3, structure="psd").value) == pytest.approx(4.5)


def test_a_basis_of_hankel_matrices_gives_the_hankel_bound():
    build, theta, _ = model("hankel", COMPLEX)
    X, A = build(theta), randn(12, 63, dtype=COMPLEX)
    basis = torchlr.LinearStructure(torch.stack([hankel(unit, 7) for unit in torch.eye(15, dtype=REAL)]))
    expected = crb(A, X, 2, structure="hankel", samples=torch.arange(15))
    close(crb(A, X, 2, structure=basis, samples=torch.arange(15)).pointwise, expected.pointwise)
    close(crb(A, X.to(torch.complex64), 2, structure=basis).value, expected.value, 1e-4)


def test_batches_broadcast():
    A, left, right = randn(3, 40, 63), randn(2, 1, 7, 2, seed=1), randn(2, 9, seed=2)
    variance = 1 + randn(2, 3, 1).abs()
    bound = crb(A, (left, right), 2, variance=variance, entries=([0, 1], 2))
    assert bound.value.shape == (2, 3) and bound.pointwise.shape == (2, 3, 2) and "batch (2, 3)" in repr(bound)
    for i, j in np.ndindex(2, 3):
        one = crb(A[j], left[i, 0] @ right, 2, variance=variance[i, j], entries=([0, 1], 2))
        close(bound.value[i, j], one.value)
        close(bound.pointwise[i, j], one.pointwise)


def test_masks_and_sparse_matrices_say_what_is_observed():
    X, variance = randn(7, 2) @ randn(2, 9, seed=1), 1 + randn(7, 9).abs()
    masks = randn(3, 7, 9, seed=5) > -0.8
    masks[1, 4] = False
    bound = crb(masks.numpy(), X, 2, variance=variance)
    close(crb(masks[0].tolist(), X, 2, variance=variance).value, bound.value[0])
    assert bound.value[1] == math.inf and "1 of 3 are infinite; in X[1], row 4 has 0" in bound.reason
    for i in (0, 2):
        A = torchlr.Sampling(*masks[i].nonzero(as_tuple=True), (7, 9))
        close(bound.value[i], crb(A, X, 2, variance=variance[masks[i]]).value)
        close(bound.value[i], crb((X * masks[i]).to_sparse(), X, 2, variance=variance).value)


def test_single_precision_input_is_computed_in_double():
    A, X = randn(40, 63).float(), (randn(7, 2).float(), randn(2, 9, seed=1).float())
    bound = crb(A, X, 2)
    assert bound.value.dtype == bound.stderr.dtype == bound.srer_db.dtype == REAL
    close(bound.value, crb(A.double(), (X[0].double(), X[1].double()), 2).value, 1e-12)
    close(bound.value, crb(A, X[0] @ X[1], 2).value, 1e-5)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_scale(scale):
    A, X = randn(40, 63), randn(7, 2) @ randn(2, 9, seed=1)
    close(crb(A * scale, X * scale, 2).value * scale**2, crb(A, X, 2).value)


def test_a_large_dense_matrix_needs_no_full_svd():
    left, right, mask = randn(300, 2) * torch.tensor([1, 1e-7]), randn(2, 280, seed=1), randn(300, 280) > 1
    close(crb(mask, left @ right, 2).value, crb(mask, (left, right)).value, 1e-6)


def test_a_fit_brings_its_rank_and_noise():
    h = torch.cos(0.4 * torch.arange(60, dtype=REAL))
    x = (h + 0.05 * randn(60)).masked_fill(randn(60, seed=1) > 1, torch.nan)
    fit = torchlr.recover_signal(x, 2, method="als")
    bound = crb(~x.isnan(), fit)
    close(bound.value, crb(~x.isnan(), hankel(h, 30), 2, variance=fit.noise**2).value, 0.02)
    close(crb(~x.isnan(), fit, variance=1.0).value * fit.noise**2, bound.value)


def test_a_fit_is_only_near_its_linear_structure():
    build, theta, structure = model("symmetric", REAL)
    X, A = build(theta), randn(60, 49) / 8
    y = A @ X.flatten() + 0.02 * randn(60, seed=1)
    fit = torchlr.recover(A, y, 2, shape=(7, 7), structure=structure, method="als")
    close(crb(A, fit, variance=1.0, structure=structure).value, crb(A, X, structure=structure).value, 0.02)


def test_error_bars_cover_the_errors():
    X, mask = randn(20, 2) @ randn(2, 30, seed=1), randn(20, 30, seed=2) > 0
    noisy = (X + 0.01 * randn(100, 20, 30, seed=3)).masked_fill(~mask, torch.nan)
    errors = torchlr.complete(noisy, 2, ridge=0.0, method="als").matrix() - X
    scores = errors / crb(mask, X, 2, variance=1e-4, entries=every(X)).pointwise.sqrt()
    assert float(scores.square().mean()) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("method", ["exact", "stochastic"])
def test_unidentifiable_problems_say_why(method):
    X = randn(8, 2) @ randn(2, 10, seed=1)
    islands = torch.block_diag(torch.ones(4, 5), torch.ones(4, 5)).bool()
    bridged, thin = islands.clone(), torch.ones(8, 10, dtype=torch.bool)
    bridged[0, 9], thin[1:, 3] = True, False
    cases = [
        (randn(31, 80), "31 measurements cannot fix the 32 degrees"),
        (thin, "column 3 has 1 observed entries, and rank 2 needs at least 2"),
        (islands, "2 groups"),
        (bridged, "without changing the measurements"),
        (randn(60, 31) @ randn(31, 80, seed=1), "without changing the measurements"),
        (torch.zeros(60, 80), "without changing the measurements"),
    ]
    for A, why in cases:
        bound = crb(A, X, 2, method=method)
        assert bound.value == math.inf and bound.srer_db == -math.inf and bound.stderr == 0
        assert why in bound.reason and why in repr(bound)


def test_aliased_poles_are_unidentifiable():
    t = torch.arange(41, dtype=REAL)
    bound = crb(t % 2 == 0, hankel(0.9**t + 2 * (-0.9) ** t, 20), 2, samples=[4, 5])
    assert bound.value == math.inf and "2 of its 4 directions" in bound.reason
    assert bound.pointwise.isfinite().tolist() == [True, False]


def test_entries_that_the_data_fix_stay_finite():
    X, mask = randn(8, 2) @ randn(2, 10, seed=1), randn(8, 10, seed=2) > -1
    mask[0, 1:], mask[0, 0] = False, True
    bound = crb(mask, X, 2, variance=0.5, entries=every(X))
    assert bound.value == math.inf and bound.pointwise[0, 1:].isinf().all()
    assert float(bound.pointwise[0, 0]) == pytest.approx(0.5)
    close(bound.pointwise[1:], crb(mask[1:], X[1:], 2, variance=0.5, entries=every(X[1:])).pointwise)


LOW = randn(6, 2) @ randn(2, 6, seed=1)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"rank": 1}, ValueError, "not of rank 1"),
        ({"rank": 3}, ValueError, "has rank 2, not 3"),
        ({"rank": 3, "X": LOW.float().double()}, ValueError, "has rank 2, not 3"),
        ({"rank": 3, "X": (randn(6, 2), randn(2, 6))}, ValueError, "has rank 2, not 3"),
        ({"rank": 7}, ValueError, "cannot fit"),
        ({"rank": "auto"}, TypeError, "rank must be an integer"),
        ({"X": 0 * LOW}, ValueError, "X is zero"),
        ({"X": torch.stack([LOW, randn(6, 6)])}, ValueError, r"X\[1\] is not of rank 2"),
        ({"X": LOW * math.nan}, ValueError, "X must be finite"),
        ({"X": LOW[0]}, ValueError, "X must be a Result, a matrix"),
        ({"X": (LOW, LOW[:2])}, ValueError, "X must be a Result, a matrix"),
        ({"X": LOW[:5]}, ValueError, "36 columns"),
        ({"structure": "hankel"}, ValueError, "structure 'hankel'"),
        ({"structure": "psd", "X": -LOW @ LOW.mT}, ValueError, "structure 'psd'"),
        ({"structure": torchlr.LinearStructure(symmetric_basis(6))}, ValueError, "structure 'linear'"),
        ({"structure": torchlr.Projection(torch.relu)}, ValueError, "Projection"),
        ({"A": torch.ones(11, dtype=torch.bool), "structure": "psd"}, ValueError, "mask of a series"),
        ({"A": torchlr.Fourier([0], [0], (6, 6), real=True), "X": LOW * 1j}, TypeError, "X is complex"),
        ({"A": LOW}, ValueError, "pass a boolean mask"),
        ({"A": randn(11)}, ValueError, "pass a boolean mask"),
        ({"variance": -1.0}, ValueError, "variance"),
        ({"variance": 1.0, "covariance": torch.eye(30)}, ValueError, "only one"),
        ({"entries": ([6], [0])}, ValueError, "out of range"),
        ({"entries": torch.zeros(3, 2)}, TypeError, "pair"),
        ({"samples": [0]}, ValueError, "linear structure"),
        ({"samples": [0], "entries": (0, 0)}, ValueError, "only one"),
        ({"method": "fast"}, ValueError, "method"),
        ({"tol": 0}, ValueError, "tol"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        crb(**{"A": randn(30, 36), "X": LOW, "rank": 2} | change)


def test_no_entries_and_untouched_input():
    A, X, state = randn(30, 36), LOW.clone().requires_grad_(), torch.get_rng_state()
    for method in ("exact", "stochastic"):
        assert crb(A, X, 2, entries=([], []), method=method).pointwise.shape == (0,)
    assert torch.equal(X, LOW) and torch.equal(A, randn(30, 36)) and torch.equal(state, torch.get_rng_state())
