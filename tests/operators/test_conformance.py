"""Every operator, noise model and structure against its dense form."""

import numpy as np
import paper
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from draws import array, error, low_rank, normal, structured

import torchlr
from torchlr.model.noise import as_whitener
from torchlr.operators.convert import as_operator
from torchlr.operators.series import Series
from torchlr.operators.whitened import RealParts, whiten
from torchlr.structures import Hankel, as_structure

N1, N2, M = 7, 5, 33
SHAPE = N1, N2


class Factored(torchlr.LinearOperator):
    """A user's operator that never sees X."""

    def __init__(self, tensor):
        super().__init__(shape=SHAPE)
        self.tensor = tensor

    def measure(self, left, right):
        return torch.einsum("kij,ir,rj->k", self.tensor, left, right)

    def adjoint_right(self, v, right):
        return torch.einsum("k,kij,rj->ir", v, self.tensor.conj(), right.conj())

    def adjoint_left(self, v, left):
        return torch.einsum("k,kij,ir->rj", v, self.tensor.conj(), left.conj())


class Lazy:
    """The part of the linear_operator package's interface that is used."""

    def __init__(self, tensor):
        self.tensor, self.shape, self.dtype = tensor, tensor.shape, tensor.dtype

    def __matmul__(self, other):
        return self.tensor @ other

    @property
    def mT(self):
        return Lazy(self.tensor.mT)

    def representation(self):
        return (self.tensor,)


def repeated_coo(A):
    """Each entry stored twice, at half its value."""
    coo = A.to_sparse()
    return torch.sparse_coo_tensor(
        coo.indices().repeat(1, 2), coo.values().repeat(2) / 2, A.shape, check_invariants=True
    )


MATRIX_FORMS = {
    "tensor": lambda A: A,
    "array": array,
    "coo": lambda A: A.to_sparse(),
    "repeated coo": repeated_coo,
    "csr": lambda A: A.to_sparse_csr(),
    "csc": lambda A: A.to_sparse_csc(),
    "bsr": lambda A: A.to_sparse_bsr((3, 5)),
    "scipy sparse": lambda A: scipy.sparse.csr_matrix(array(A)),
    "scipy operator": lambda A: scipy.sparse.linalg.aslinearoperator(array(A)),
    "pylops": lambda A: pytest.importorskip("pylops").MatrixMult(array(A), dtype=array(A).dtype),
    "linear_operator": Lazy,
}
USER_FORMS = {
    "functions": lambda A: torchlr.LinearOperator(lambda X: A @ X.flatten(), lambda v: A.mH @ v, SHAPE),
    "batched": lambda A: torchlr.LinearOperator(lambda X: X.flatten(1) @ A.T, lambda v: v @ A.conj(), batched=True),
    "factored": lambda A: Factored(A.view(M, N1, N2)),
}
KINDS = [*MATRIX_FORMS, "tensor F", "csr F", "scipy operator F", *USER_FORMS, "sampling", "rank one", "fourier"]


def build(kind, rng, put, is_complex):
    """The user's argument, its order, and its matrix on X.reshape(-1)."""
    rows, cols = np.divmod(rng.choice(N1 * N2, M, replace=False), N2)
    if kind == "sampling":
        rows[0], cols[0] = rows[1], cols[1]
        return torchlr.Sampling(put(rows), put(cols), SHAPE), "C", np.eye(N1 * N2)[rows * N2 + cols]
    if kind == "fourier":
        transform = np.kron(*(np.fft.fft(np.eye(n), norm="ortho") for n in SHAPE))
        return torchlr.Fourier(put(rows), put(cols), SHAPE), "C", transform[rows * N2 + cols]
    if kind == "rank one":
        a, b = (normal(rng, M, n, is_complex=is_complex) for n in SHAPE)
        return torchlr.RankOne(put(a), put(b)), "C", (a.conj()[:, :, None] * b[:, None]).reshape(M, -1)
    A = normal(rng, M, N1 * N2, is_complex=is_complex) * (rng.random((M, N1 * N2)) < 0.5)
    if kind.endswith(" F"):
        return MATRIX_FORMS[kind[:-2]](put(A.reshape(M, N1, N2).transpose(0, 2, 1).reshape(M, -1))), "F", A
    return (MATRIX_FORMS | USER_FORMS)[kind](put(A)), "C", A


def conforms(operator, dense, rng, put, is_complex):
    """Check every method of a prepared operator, on a batch of two, against `dense` (1 or 2, m, n1 * n2)."""
    L, R, v, h = (
        normal(rng, 2, *shape, is_complex=is_complex)
        for shape in [(N1, 2), (N2, 2), (dense.shape[1],), (3, N1 + N2 - 1)]
    )
    image = (dense @ (L @ R.transpose(0, 2, 1)).reshape(2, -1, 1))[..., 0]
    back = (v[:, None] @ dense.conj()).reshape(2, N1, N2)
    assert error(operator.apply(put(L), put(R)), image) < 1e-12
    assert error(operator.select(put([1])).apply(put(L[1:]), put(R[1:])), image[1:]) < 1e-12
    for side, own, other, product in [(0, L, R, back @ R.conj()), (1, R, L, back.transpose(0, 2, 1) @ L.conj())]:
        assert error(operator.back_project(put(v))(side, put(other)), product) < 1e-12
        half = operator.half(side, put(other))
        assert error(half.forward(put(own)), image) < 1e-12
        assert error(half.adjoint(put(v)), product) < 1e-12
    for name in ("hankel", "toeplitz") if not isinstance(operator, Series) else ("hankel",):
        S = paper.hankel_basis(N1, N2, name == "toeplitz").reshape(N2, N1, -1).transpose(1, 0, 2).reshape(N1 * N2, -1)
        restricted = operator.restrict(as_structure(name, SHAPE, put(h).dtype, put(h).device))
        assert error(restricted.forward(put(h)), h @ (dense @ S).transpose(0, 2, 1)) < 1e-12
        assert error(restricted.adjoint(put(v[:, None])), v[:, None] @ (dense @ S).conj()) < 1e-12


def prepare(A, order, is_complex, device):
    return as_operator(A, SHAPE, order).prepared((2,), torch.complex128 if is_complex else torch.float64, device)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("kind", KINDS)
def test_operator(kind, rng, put, device, is_complex):
    is_complex |= kind == "fourier"
    A, order, dense = build(kind, rng, put, is_complex)
    conforms(prepare(A, order, is_complex, device), dense[None], rng, put, is_complex)
    dtype = torch.complex128 if is_complex else torch.float64
    assert torchlr.check_adjoint(A, shape=SHAPE, dtype=dtype, device=device) < 1e-12
    X = low_rank(rng, N1, N2, 1, is_complex)
    fit = torchlr.recover(A, put(dense @ X.ravel()), 1, shape=SHAPE, order=order)
    assert error(fit.matrix(), X) < 1e-8


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("form", ["tensor", "coo", "csr"])
def test_an_operator_for_each_problem(form, rng, put, device, is_complex):
    dense = normal(rng, 2, M, N1 * N2, is_complex=is_complex)
    dense[0, :3], dense[1, 4 : 7 if form == "csr" else 9] = 0, 0  # batched CSR needs equal counts
    conforms(prepare(MATRIX_FORMS[form](put(dense)), "C", is_complex, device), dense, rng, put, is_complex)


@pytest.mark.parametrize("kind", ["tensor", "tensor F", "coo", "sampling", "rank one"])
def test_energy(kind, rng, put, device, is_complex):
    A, order, dense = build(kind, rng, put, is_complex)
    rows, cols = prepare(A, order, is_complex, device).weight_sums(put(np.zeros((2, M))))
    squares = (abs(dense) ** 2).sum(0).reshape(SHAPE)
    assert error(rows[0], squares.sum(1)) < 1e-12
    assert error(cols[0], squares.sum(0)) < 1e-12


@pytest.mark.parametrize("kind", ["sampling", "rank one", "fourier"])
def test_the_public_methods_of_a_built_in_operator_broadcast(kind, rng, put):
    A, _, dense = build(kind, rng, put, True)
    L, R, v = (normal(rng, *shape, is_complex=True) for shape in [(3, 1, N1, 2), (4, 2, N2), (M,)])
    image, back = (L @ R).reshape(3, 4, -1) @ dense.T, (v @ dense.conj()).reshape(SHAPE)
    assert error(A.forward(put(L @ R)), image) < 1e-12
    assert error(A.measure(put(L), put(R)), image) < 1e-12
    assert error(A.adjoint(put(v)), back) < 1e-12
    assert error(A.adjoint_right(put(v), put(R[0])), back @ paper.herm(R[0])) < 1e-12
    assert error(A.adjoint_left(put(v), put(L[0, 0])), paper.herm(L[0, 0]) @ back) < 1e-12


def test_series_operator(rng, put, device, is_complex):
    hankel = as_structure("hankel", SHAPE, torch.complex128 if is_complex else torch.float64, device)
    positions = np.array([0, 3, 4, 9])
    sums = (np.add.outer(range(N1), range(N2)).ravel() == positions[:, None]) * 1.0
    conforms(Series(put(positions[None]), hankel), (sums / sums.sum(1, keepdims=True))[None], rng, put, is_complex)


def test_complex_measurements_of_a_real_matrix(rng, put, device):
    A, _, dense = build("fourier", rng, put, True)
    stacked = 2**0.5 * np.concatenate([dense.real, dense.imag])
    conforms(RealParts(prepare(A, "C", True, device)), stacked[None], rng, put, False)


@pytest.mark.parametrize("how", ["keyword", "fourier", "real adjoint", "pylops"])
def test_a_real_matrix_comes_back_real(how, rng, put):
    A, _, dense = build("fourier", rng, put, True)
    X, tensor, options = low_rank(rng, N1, N2, 2), put(dense), {}
    if how == "keyword":
        A, options = tensor, {"real": True, "shape": SHAPE}
    elif how == "fourier":
        A = torchlr.Fourier(A.rows, A.cols, SHAPE, real=True)
    elif how == "real adjoint":
        A = torchlr.LinearOperator(lambda X: tensor @ (X + 0j).flatten(), lambda v: (tensor.mH @ v).real, SHAPE)
    else:
        A = pytest.importorskip("pylops").signalprocessing.FFT2D(SHAPE, real=True, dtype="float64")
    y = A.matvec(X.ravel()) if how == "pylops" else dense @ X.ravel()
    fit = torchlr.recover(A, put(y), 2, **options)
    assert fit.left.dtype == torch.float64
    assert error(fit.matrix(), X) < 1e-8


@pytest.mark.parametrize("kind", ["tensor", "sampling"])
@pytest.mark.parametrize("model", ["scalar", "vector", "full", "diagonal", "sparse", "large sparse", "operator"])
def test_whitening(kind, model, rng, put, device, is_complex, monkeypatch):
    A, order, dense = build(kind, rng, put, is_complex)
    root = np.diag(rng.uniform(1, 2, M)) + np.diag(normal(rng, M - 4, is_complex=is_complex), -4) / 3
    C = {"scalar": 3 * np.eye(M), "vector": np.diag(np.diag(root).real)}.get(model, root @ paper.herm(root))
    variance = {"scalar": 3, "vector": np.diag(C)}.get(model)
    C = np.diag(np.diag(C)) if model == "diagonal" else C
    covariance = scipy.sparse.csr_array(C) if "sparse" in model or model == "diagonal" else put(C)
    if model == "operator":
        covariance = scipy.sparse.linalg.aslinearoperator(np.linalg.inv(root))
    if model == "large sparse":
        monkeypatch.setattr("torchlr.model.noise._LARGEST_DENSE", 0)
    eye = put(np.eye(M, dtype=complex if is_complex else float))
    whitener = as_whitener(variance, covariance if variance is None else None, (2,), M, eye.dtype, device)
    W = array(whitener.forward(eye[None])[0]).T
    assert error(paper.herm(W) @ W, np.linalg.inv(C)) < 1e-12
    conforms(whiten(prepare(A, order, is_complex, device), whitener), (W @ dense)[None], rng, put, is_complex)


@pytest.mark.parametrize("name", ["hankel", "toeplitz", "psd", "basis", "sparse basis", "projection"])
def test_structure(name, rng, put, device, is_complex):
    n1, n2 = (N1, N1) if name == "psd" else SHAPE
    basis = normal(rng, 6, n1, n2, is_complex=is_complex) * (rng.random((6, n1, n2)) < 0.5)
    S = (
        np.stack([paper.vec(one) for one in basis], 1)
        if "basis" in name
        else paper.hankel_basis(n1, n2, name[0] == "t")
    )
    value, project = {
        "psd": ("psd", paper.psd_projection),
        "basis": (torchlr.LinearStructure(basis), None),
        "sparse basis": (torchlr.LinearStructure(put(basis).to_sparse()), None),
        "projection": (torchlr.Projection(lambda X: X * (X.abs() > 2)), lambda X: X * (abs(X) > 1)),
    }.get(name, (name, None))
    L, R, V, U = (normal(rng, 2, n, 2, is_complex=is_complex) for n in (n1, n2, n2, n1))
    structure, X = as_structure(value, (n1, n2), put(L).dtype, device), L @ R.transpose(0, 2, 1)
    closest = np.stack([(project or paper.linear_projection(S, n1))(one) for one in X])
    ours = structure.project((put(L), put(R)), put([2.0, 2.0]))
    assert error(ours(0, put(V)), closest @ V.conj()) < 1e-12
    assert error(ours(1, put(U)), closest.transpose(0, 2, 1) @ U.conj()) < 1e-12
    if project is None:
        sums = np.stack([paper.herm(S) @ paper.vec(one) for one in X])
        assert error(structure.sums((put(L), put(R))), sums) < 1e-12
        assert error(structure.dense_sums(put(X)), sums) < 1e-12
        assert error(structure.parameters((put(L), put(R))), np.linalg.solve(paper.herm(S) @ S, sums.T).T) < 1e-12


@pytest.mark.parametrize("toeplitz", [False, True])
@pytest.mark.parametrize(
    ("channels", "grid", "window"),
    [(3, (8,), (3,)), (1, (7, 4), (3, 2)), (2, (5, 7), (4, 3)), (1, (3, 5, 4), (2, 2, 3))],
)
def test_block_hankel(channels, grid, window, toeplitz, rng, put, device, is_complex):
    numbers = np.arange(channels * np.prod(grid)).reshape(channels, *grid)
    lags = list(np.ndindex(*np.subtract(grid, window) + 1))[:: -1 if toeplitz else 1]
    places = np.array([[one[tuple(np.add(i, j))] for one in numbers for j in lags] for i in np.ndindex(*window)])
    S, (n1, n2) = np.eye(numbers.size)[places.ravel()], places.shape
    L, R, V, U = (normal(rng, 2, n, 2, is_complex=is_complex) for n in (n1, n2, n2, n1))
    given = Hankel(numbers.shape, channels=True, window=window, toeplitz=toeplitz)
    structure, X = as_structure(given, (n1, n2), put(L).dtype, device), L @ R.transpose(0, 2, 1)
    assert np.array_equal(array(given.embed(numbers)), places)

    sums = X.reshape(2, -1) @ S
    closest, ours = (sums / S.sum(0))[:, places], structure.project((put(L), put(R)), put([2.0, 2.0]))
    assert error(structure.sums((put(L), put(R))), sums) < 1e-12
    assert error(structure.dense_sums(put(X)), sums) < 1e-12
    assert error(ours(0, put(V)), closest @ V.conj()) < 1e-12
    assert error(ours(1, put(U)), closest.transpose(0, 2, 1) @ U.conj()) < 1e-12
    positions, v = np.array([0, 3, 11, numbers.size - 1]), normal(rng, 2, 4, is_complex=is_complex)
    series, dense = Series(put(positions[None]), structure), (S / S.sum(0)).T[positions]
    assert error(series.apply(put(L), put(R)), X.reshape(2, -1) @ dense.T) < 1e-12
    assert error(series.back_project(put(v))(0, put(V)), (v @ dense).reshape(X.shape) @ V.conj()) < 1e-12


@pytest.mark.parametrize("method", ["auto", "als", "ale", "adls"])
def test_a_basis_of_the_users_own(method, rng, put, is_complex):
    X = structured(rng, "hankel", N1, N2, is_complex)
    basis = torchlr.LinearStructure(np.stack([paper.mat(column, N1) for column in paper.hankel_basis(N1, N2).T]))
    A = normal(rng, 18, N1 * N2, is_complex=is_complex)
    fit = torchlr.recover(put(A), A @ X.ravel(), 2, shape=SHAPE, structure=basis, method=method)
    assert error(fit.matrix(), X) < 1e-8
    assert error(fit.signal, np.concatenate([X[:, 0], X[-1, 1:]])) < 1e-8


def test_a_boolean_projection_removes_most_of_the_noise(rng, put):
    X = np.outer(rng.random(30) < 0.5, rng.random(20) < 0.5) * 1.0
    M = put(np.where(rng.random(X.shape) < 0.6, X + 0.2 * normal(rng, *X.shape), np.nan))
    boolean = torchlr.Projection(lambda X: (X > 0.5).to(X.dtype))
    fit = torchlr.complete(M, 1, structure=boolean)
    assert np.array_equal(array(fit.matrix()) > 0.5, X > 0.5)
    assert error(fit.matrix(), X) < 0.5 * error(torchlr.complete(M, 1).matrix(), X)


@pytest.mark.parametrize("slip", [lambda A, v: 2 * A.mH @ v, lambda A, v: A.T @ v, lambda A, v: A.T @ v.conj()])
def test_a_wrong_adjoint_is_caught(slip, rng, put, device):
    A = put(normal(rng, M, N1 * N2, is_complex=True))
    operator = torchlr.LinearOperator(lambda X: A @ X.flatten(), lambda v: slip(A, v), SHAPE)
    with pytest.raises(ValueError, match="adjoint does not match"):
        torchlr.check_adjoint(operator, dtype=A.dtype, device=device)
    with pytest.raises(ValueError, match="adjoint does not match"):
        torchlr.recover(operator, A[:, 0], 1)
