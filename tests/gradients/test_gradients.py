"""Gradients against finite differences, at a non-zero residual."""

import math

import pytest
import torch

import torchlr

pytestmark = pytest.mark.filterwarnings("error::torchlr.RecoveryWarning")

STRUCTURES = [None, "hankel", "toeplitz", "psd"]
DTYPES = [torch.float64, torch.complex128]
TIGHT = {"tol": 1e-12}
M = 60


@pytest.fixture
def draw(device):
    generator = torch.Generator().manual_seed(0)
    return lambda *shape, dtype=torch.float64: torch.randn(*shape, dtype=dtype, generator=generator).to(device)


def truth(draw, structure, dtype, batch=(2,)):
    """Matrices of rank 2."""
    if structure == "psd":
        root = draw(*batch, 5, 2, dtype=dtype)
        return root @ root.mH
    if structure is None:
        return draw(*batch, 6, 2, dtype=dtype) @ draw(*batch, 2, 5, dtype=dtype)
    angle = 0.9 + 0.1 * draw(*batch, 1)
    t = torch.arange(10, device=angle.device)
    h = 0.95**t * torch.exp(1j * (angle * t + 0.3))
    matrix = (h + 0.7 * 1.02**t * torch.exp(-1.7j * t) if dtype.is_complex else 2 * h.real).unfold(-1, 5, 1)
    return matrix.flip(-1) if structure == "toeplitz" else matrix


def sensed(draw, structure=None, dtype=torch.float64, batch=(2,)):
    X = truth(draw, structure, dtype, batch)
    shape = tuple(X.shape[-2:])
    A = draw(M, math.prod(shape), dtype=dtype) / M**0.5
    return A, X.flatten(-2) @ A.mT + 0.1 * draw(*batch, M, dtype=dtype), shape


def tight(function, *args, **options):
    """The minimum to full precision, by a way that spares the search for it."""
    with torch.no_grad():
        start = function(*args, **options, method="als", tol=0, max_iter=3)
    return function(*args, **options, method="gauss_newton", init=start, tol=1e-11)


def outputs(fit):
    """All that carries a gradient."""
    parts = fit.matrix(), fit.left, fit.right, fit.residual, fit.noise, fit.signal
    return tuple(part for part in parts if part is not None)


def check(function, *inputs, rtol=1e-5):
    """The gradient of a random loss on each output, against the central difference of a random step of the inputs."""
    generator = torch.Generator().manual_seed(1)

    def like(tensor):
        return torch.randn(tensor.shape, dtype=tensor.dtype, generator=generator).to(tensor.device)

    def dot(first, second):
        return (first.conj() * second).real.sum()

    leaves = [tensor.detach().requires_grad_() for tensor in inputs]
    steps = [2e-5 * like(tensor) * tensor.abs().mean() for tensor in inputs]
    above, below = (function(*(x + sign * dx for x, dx in zip(inputs, steps, strict=True))) for sign in (1, -1))
    for n, value in enumerate(function(*leaves)):
        weight, change = like(value), (above[n] - below[n]) / 2
        gradients = torch.autograd.grad(dot(weight, value), leaves, retain_graph=True)
        found = sum(dot(*pair) for pair in zip(gradients, steps, strict=True))
        assert abs(found - dot(weight, change)) <= 2 * rtol * change.norm() + 1e-12, f"output {n}"


def operator_case(draw, kind, structure, dtype):
    """A function from an operator's tensor to the operator, that tensor, y and the shape."""
    A, y, shape = sensed(draw, structure, dtype)
    X, noise = truth(draw, structure, dtype), 0.1 * draw(2, M, dtype=dtype)
    if kind == "dense":
        return lambda A: {"A": A}, A, y, shape
    if kind == "sparse":
        index = (draw(*A.shape) > 0.3).nonzero().T

        def sparse(values):
            return torch.sparse_coo_tensor(index, values, A.shape, check_invariants=True)

        values = 2 * A[tuple(index)]
        return lambda values: {"A": sparse(values)}, values, X.flatten(1) @ sparse(values).to_dense().mT + noise, shape
    flat = draw(2, M).argsort() % math.prod(shape)
    flat[:, :20] = flat[:, 20:40]
    sampling = torchlr.Sampling(flat // shape[1], flat % shape[1], shape)
    variance = 1 + draw(2, M).square()
    return lambda variance: {"A": sampling, "variance": variance}, variance, sampling.forward(X) + noise, shape


@pytest.mark.parametrize("kind", ["dense", "sparse", "sampling"])
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_gradients_of_a_batch(draw, structure, dtype, kind):
    arguments, tensor, y, shape = operator_case(draw, kind, structure, dtype)

    def solve(tensor, y):
        fit = tight(torchlr.recover, y=y, rank=2, shape=shape, structure=structure, **arguments(tensor))
        assert (fit.residual > 0.01).all()
        return outputs(fit)

    check(solve, tensor, y)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("structure", STRUCTURES)
def test_torch_gradcheck(draw, structure, dtype):
    A, y, shape = sensed(draw, structure, dtype)
    to_A, to_y = draw(*A.shape, dtype=dtype) / 10, draw(*y.shape, dtype=dtype)

    def solve(step):  # few inputs: a failing gradcheck solves twice for each
        fit = tight(torchlr.recover, A + step[0] * to_A, y + step[1] * to_y, 2, shape=shape, structure=structure)
        return fit.matrix()[:, 0, :2].real

    assert torch.autograd.gradcheck(
        solve, y.new_zeros(2).requires_grad_(), fast_mode=True, rtol=1e-5, check_undefined_grad=False
    )


@pytest.mark.parametrize("structure", STRUCTURES)
def test_default_settings_are_accurate_enough(draw, structure):
    A, y, shape = sensed(draw, structure, batch=())
    check(lambda A, y: [torchlr.recover(A, y, 2, shape=shape, structure=structure).matrix()], A, y, rtol=1e-3)


@pytest.mark.parametrize(("structure", "method"), [(None, "auto"), (None, "adls"), ("psd", "auto")])
def test_ridge_and_variance(draw, structure, method):
    A, y, shape = sensed(draw, structure)
    start = torchlr.recover(A, y, 2, shape=shape, tol=0, max_iter=3)

    def solve(ridge, variance):
        options = {"ridge": ridge, "variance": variance, "method": method, "init": start, "tol": 1e-11}
        return outputs(torchlr.recover(A, y, 2, shape=shape, structure=structure, **options))

    check(solve, 0.1 + draw(2).abs() / 5, 1 + draw(M).square())


def test_covariance(draw):
    A, y, shape = sensed(draw, dtype=torch.complex128, batch=())

    def solve(root):
        covariance = root @ root.mH + torch.eye(M, device=root.device)
        return outputs(tight(torchlr.recover, A, y, 2, shape=shape, covariance=covariance, ridge=0.1))

    check(solve, draw(M, 3, dtype=torch.complex128))


@pytest.mark.parametrize("structure", [None, "hankel"])
def test_complex_measurements_of_a_real_matrix(draw, structure):
    X, A = truth(draw, structure, torch.float64), draw(25, 30, dtype=torch.complex128)
    y = X.flatten(1).to(A.dtype) @ A.mT + 0.3 * draw(2, 25, dtype=A.dtype)
    options = {
        "shape": (6, 5),
        "real": True,
        "structure": structure,
    }
    check(lambda A, y: outputs(tight(torchlr.recover, A, y, 2, **options)), A, y)


def test_tensors_that_only_a_function_knows_of(draw):
    A, y, shape = sensed(draw)

    def solve(weights):
        made = (A + 0.1 * weights).tanh()
        operator = torchlr.LinearOperator(lambda X: made @ X.flatten(), lambda v: v @ made, shape)
        return outputs(tight(torchlr.recover, operator, y, 2))

    check(solve, draw(30) / 10)


def test_rank_one_measurements(draw):
    a, X = draw(M, 5, dtype=torch.complex128), truth(draw, "psd", torch.complex128)
    y = torchlr.RankOne(a).forward(X) + 0.3 * draw(2, M)
    check(lambda a, y: outputs(tight(torchlr.recover, torchlr.RankOne(a), y, 2, structure="psd")), a, y)


@pytest.mark.parametrize(
    "options",
    [{"method": "als", **TIGHT}, {"gradient": "unrolled", "tol": 0, "max_iter": 2}],
    ids=["implicit", "unrolled"],
)
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_a_numpy_operator_passes_gradients_to_the_data(draw, dtype, options):
    from scipy.sparse.linalg import aslinearoperator

    A, y, shape = sensed(draw, dtype=dtype, batch=())
    operator = aslinearoperator(A.cpu().numpy())
    check(
        lambda y, v: outputs(torchlr.recover(operator, y, 2, shape=shape, variance=v, **options)), y, 1 + draw(M) ** 2
    )


@pytest.mark.parametrize("structure", STRUCTURES)
def test_complete_with_masks_of_different_counts(draw, structure):
    X = truth(draw, structure, torch.float64)
    holes = torch.zeros_like(X)
    holes[0, 1, 2] = holes[1, 0, 3] = holes[1, 4, 1] = torch.nan

    def solve(data, variance):
        return outputs(tight(torchlr.complete, data + holes, 2, ridge=0.0, structure=structure, variance=variance))

    check(solve, X + 0.1 * draw(*X.shape), 1 + draw(*X.shape).square())


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr], ids=str)
@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_complete_from_sparse_values(draw, layout):
    X = truth(draw, None, torch.float64, ()) + 0.1 * draw(6, 5)
    X.fill_diagonal_(0)
    pattern = X.to_sparse(layout=layout)

    def solve(values):
        if layout == torch.sparse_coo:
            data = torch.sparse_coo_tensor(pattern.indices(), values, X.shape, check_invariants=True)
        else:
            data = torch.sparse_csr_tensor(
                pattern.crow_indices(), pattern.col_indices(), values, X.shape, check_invariants=True
            )
        return outputs(tight(torchlr.complete, data, 2, ridge=0.1))

    with pytest.warns(torchlr.RecoveryWarning, match="may be a local minimum"):
        check(solve, pattern.values())


def series(draw, dtype, length=40):
    noise = draw(2, length, dtype=dtype)
    t = torch.arange(length, dtype=torch.float64, device=noise.device)
    # The second mode grows fast enough to be evaluated from the far end.
    h = torch.exp((0.5j - 0.02) * t) + 0.02 * torch.exp((1.9j + 0.13) * t)
    holes = torch.zeros_like(noise)
    holes[0, 5:9] = holes[1, 20] = torch.nan
    return (h if dtype.is_complex else h.real) + 0.1 * noise, holes


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_a_series_with_gaps(draw, dtype):
    x, holes = series(draw, dtype)
    rank = 2 if dtype.is_complex else 4
    options = {"init": torchlr.recover_signal(x + holes, rank), "method": "gauss_newton", **TIGHT}

    def solve(x, variance):
        fit = torchlr.recover_signal(x + holes, rank, variance=variance, **options)
        modes = fit.modes()
        with pytest.warns(torchlr.RecoveryWarning, match="growing mode"):
            future = fit.forecast(2)
        return *outputs(fit), future, modes.frequency, modes.damping, modes.amplitude, modes.phase

    check(solve, x, 1 + draw(40) ** 2)


def test_a_chosen_rank_is_held_fixed(draw):
    x, _ = series(draw, torch.float64)
    x[1] = torch.cos(0.7 * torch.arange(40, device=x.device)) + 0.1 * draw(40)
    x.requires_grad_()
    batch = torchlr.recover_signal(x, "auto", **TIGHT)
    assert batch.rank.tolist() == [4, 2]
    alone = [torchlr.recover_signal(x[k], rank, **TIGHT).signal for k, rank in enumerate([4, 2])]
    torch.testing.assert_close(*(torch.autograd.grad(h.cos().sum(), x) for h in (batch.signal, torch.stack(alone))))


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize(
    ("structure", "method"),
    [(None, "auto"), ("hankel", "als"), ("toeplitz", "adls"), ("hankel", "ale"), ("psd", "als"), ("psd", "adls")],
)
def test_unrolling_differentiates_the_iterations_as_they_ran(draw, structure, method, dtype):
    A, y, shape = sensed(draw, structure, dtype)
    options = {"structure": structure, "method": method, "gradient": "unrolled", "tol": 0, "max_iter": 3}
    check(
        lambda A, y, ridge: outputs(torchlr.recover(A, y, 2, shape=shape, ridge=ridge, **options)),
        A,
        y,
        0.1 + draw(2).abs() / 9,
    )


@pytest.mark.parametrize("ridge", ["auto", 0.1])
def test_unrolled_completion(draw, ridge):
    X = draw(2, 12, 2) @ draw(2, 2, 9) + 0.2 * draw(2, 12, 9)
    options = {"mask": draw(2, 12, 9) > -0.7, "ridge": ridge, "gradient": "unrolled", "tol": 0, "max_iter": 3}
    check(lambda X, v: outputs(torchlr.complete(X, 2, variance=v, **options)), X, 1 + draw(12, 9) ** 2)


def test_unrolling_reaches_the_start(draw):
    A, y, shape = sensed(draw)
    options = {"shape": shape, "gradient": "unrolled", "tol": 0, "max_iter": 2}
    check(lambda *init: outputs(torchlr.recover(A, y, 2, init=init, **options)), draw(6, 2), draw(2, 5))


@pytest.mark.parametrize(
    ("structure", "options"),
    [
        ("hankel", {"method": "ale"}),
        ("hankel", {"method": "als"}),
        ("hankel", {"ridge": 0.1}),
        ("psd", {"method": "adls"}),
    ],
)
def test_a_fit_that_is_no_minimum_is_unrolled_by_default(draw, structure, options):
    A, y, shape = sensed(draw, structure, batch=())

    def solve(y, **more):
        return outputs(torchlr.recover(A, y, 2, shape=shape, structure=structure, **options, **more))

    options = {**options, "tol": 0, "max_iter": 4}
    check(solve, y)
    with pytest.raises(ValueError, match='use gradient="unrolled"'):
        solve(y, gradient="implicit")
