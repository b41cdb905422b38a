"""`alternate`: the paper's steps, their derivatives, and the transforms that a training script applies to them."""

import copy
import math

import numpy as np
import paper
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from draws import error, normal, structured

import torchlr
from torchlr.nn import LowRankRecovery, alternate

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR", "error::torchlr.RecoveryWarning")
SHAPE = N1, N2 = 7, 5
M = 60


def draw(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def dtype_of(is_complex):
    return torch.complex128 if is_complex else torch.float64


def completions(count, shape=SHAPE, rank=2, share=0.85, dtype=torch.float64):
    """Matrices, their noisy copies, and masks."""
    X = draw(count, shape[0], rank, seed=1, dtype=dtype) @ draw(count, rank, shape[1], seed=2, dtype=dtype)
    return X, X + 0.1 * draw(*X.shape, seed=3, dtype=dtype), torch.special.ndtr(draw(*X.shape, seed=4)) < share


def matrix(*args, **options):
    left, right = alternate(*args, **options)
    return left @ right


def user_operator(A):
    return torchlr.LinearOperator(lambda X: A @ X.flatten(), lambda v: (v @ A.conj()).reshape(SHAPE), SHAPE)


def operator_of(kind, dtype=torch.float64, device="cpu"):
    """An argument A, and a function that measures matrices (B, n1, n2) as it does."""
    A, cells = (2 * draw(M, N1 * N2, dtype=dtype)).to(device), (torch.arange(M) * 11 % (N1 * N2)).to(device)
    built_in = {
        "sampling": lambda: torchlr.Sampling(cells // N2, cells % N2, SHAPE),
        "rank_one": lambda: torchlr.RankOne(A[:, :N1], A[:, N1 : N1 + N2]),
        "fourier": lambda: torchlr.Fourier(cells // N2, cells % N2, SHAPE, real=not dtype.is_complex),
    }
    if kind in built_in:
        return (operator := built_in[kind]()), operator.forward
    A = A * (A.abs() > 1)
    forms = {
        "dense": lambda: A,
        "array": A.numpy,
        "coo": A.to_sparse,
        "csr": A.to_sparse_csr,
        "scipy": lambda: scipy.sparse.csr_array(A.numpy()),
        "matvec": lambda: scipy.sparse.linalg.aslinearoperator(A.numpy()),
        "user": lambda: user_operator(A),
    }
    return forms[kind](), lambda X: X.flatten(1) @ A.mT


ON_TENSORS = ["dense", "coo", "csr", "user", "sampling", "rank_one", "fourier"]
STRUCTURED = [("hankel", "als"), ("toeplitz", "ale"), ("hankel", "adls"), ("psd", "als"), ("psd", "adls")]
STRUCTURED += [("basis", "als"), ("basis", "ale")]


def structured_case(name, is_complex=False):
    """A structure, a member X of rank 2, a noisy copy, and a mask."""
    rng, shape = np.random.default_rng(0), (8, 8) if name == "psd" else (9, 7)
    X = torch.as_tensor(structured(rng, "hankel" if name == "basis" else name, *shape, is_complex).copy())
    structure = torchlr.LinearStructure(torch.eye(15).unfold(-1, 7, 1)) if name == "basis" else name
    mask = draw(*shape) > -0.8
    mask[:: shape[0] - 1] = True  # ALE takes a sample with no entry for a zero
    return structure, X, X + 0.05 * X.abs().mean() * draw(*shape, seed=1, dtype=X.dtype), mask


@pytest.mark.parametrize(
    ("method", "structure"),
    [(name, kind) for name in ("als", "adls") for kind in (None, "hankel")] + [("ale", "hankel")],
)
def test_it_takes_the_papers_steps(rng, method, structure, is_complex):
    X = structured(rng, structure, 9, 7, is_complex)
    A = normal(rng, 55, 63, is_complex=is_complex)
    A = A if method != "adls" else np.linalg.qr(normal(rng, 70, 63, is_complex=is_complex))[0]  # whose gain is known
    y, S = A @ paper.vec(X) + 0.1 * normal(rng, len(A), is_complex=is_complex), paper.hankel_basis(9, 7, False)
    init = paper.svd_factors(X + 0.3 * normal(rng, 9, 7, is_complex=is_complex), 2)
    project = structure and paper.linear_projection(S, 9)
    by_rows = A.reshape(-1, 7, 9).transpose(0, 2, 1).reshape(-1, 63)
    if method == "als":
        settings, expected = torchlr.ALS(cg_steps=30), paper.als(A, y, *init, project)
    elif method == "ale":
        settings, expected, init = (
            torchlr.ALE(start="columns"),
            paper.ale(A, y, S, 9, 2, "least_squares", "columns"),
            None,
        )
    else:
        # As entries, since the gain of any other operator is only estimated.
        by_rows, y = np.ones((9, 7), bool), paper.mat(paper.herm(A) @ y, 9)
        settings = torchlr.ADLS(mu=3, lam=0.7, dual_step=0.6)
        expected = paper.adls(np.eye(63), paper.vec(y), *init, 3, 0.35 * np.linalg.norm(init[0]) ** 2, 0.6, project)
    for steps, iterate in zip((1, 2, 3), expected, strict=False):
        found = matrix(by_rows, y, 2, steps=steps, method=settings, structure=structure, shape=(9, 7), init=init)
        assert error(found, iterate) < 1e-7


@pytest.mark.parametrize("kind", [*ON_TENSORS, "array", "scipy", "matvec"])
def test_it_reaches_the_minimum_that_recover_finds_with_its_gradient(kind, is_complex):
    X = completions(2, dtype=dtype_of(is_complex))[0]
    A, measure = operator_of(kind, X.dtype)
    y, ridge = measure(X), torch.tensor([0.3, 1.0], dtype=torch.float64, requires_grad=True)
    y = (y + 0.1 * draw(*y.shape, dtype=y.dtype)).requires_grad_()
    found = matrix(A, y, 2, steps=45, ridge=ridge, shape=SHAPE)
    expected = torchlr.recover(A, y, 2, ridge=ridge, shape=SHAPE, tol=1e-10).matrix()
    ours, theirs = ((fit, torch.autograd.grad((fit * X).real.sum(), (y, ridge))) for fit in (found, expected))
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-4)


def test_a_long_list_of_entries_is_not_made_a_table():
    X = completions(1, (150, 120), 1)[0][0]
    cells = torch.randperm(X.numel(), generator=torch.Generator().manual_seed(0))[:2000]
    A = torchlr.Sampling(cells // 120, cells % 120, X.shape)
    assert error(matrix(A, A.forward(X), 1, steps=30), X) < 1e-4


@pytest.mark.parametrize("method", ["als", "adls"])
def test_twelve_steps_complete_a_batch_about_as_well_as_the_solver(method):
    X, data, mask = completions(48, (36, 28), 3, 0.5, torch.float32)
    found = matrix(
        mask, data.masked_fill(~mask, math.nan), 3, steps=12 if method == "als" else 40, ridge=0.1, method=method
    )
    best = torchlr.complete(data, 3, mask=mask, ridge=0.1).matrix()
    ratios = (found - X).norm(dim=(1, 2)) / (best - X).norm(dim=(1, 2))
    assert ratios.median() < 1.01 and (method == "adls" or ratios.max() < 1.1)


@pytest.mark.parametrize(("name", "method"), STRUCTURED)
def test_a_structure_is_fitted_as_well_as_by_the_solver(name, method, is_complex):
    structure, X, data, mask = structured_case(name, is_complex)
    found = matrix(mask, data, 2, steps=40, method=method, structure=structure)
    expected = torchlr.complete(data, 2, mask=mask, ridge=0, method=method, structure=structure).matrix()
    assert error(found, X) < 1.15 * error(expected, X)
    if name == "psd":
        torch.testing.assert_close(found, found.mH)
        assert torch.linalg.eigvalsh(found).min() > -1e-12


def test_a_mask_on_a_signal_stands_for_that_on_its_matrix():
    hankel, t = torchlr.Hankel(30), torch.arange(30.0)
    x, mask = torch.cos(0.4 * t) + 0.1 * draw(2, 30), t % 7 != 3
    expected = matrix(hankel.embed(mask), hankel.embed(x), 2, steps=20, structure="hankel")
    torch.testing.assert_close(matrix(mask, x, 2, steps=20, structure=hankel), expected)
    torch.testing.assert_close(matrix(mask, x, 2, steps=20, structure="hankel", shape=hankel.shape), expected)
    assert error(expected[0], hankel.embed(torch.cos(0.4 * t))) < 0.1


def test_a_boolean_sensing_matrix_is_not_taken_for_a_mask():
    X, A = completions(1)[0][0], draw(M, N1 * N2) > 0
    y, options = A.double() @ X.flatten(), {"steps": 5, "shape": SHAPE}
    torch.testing.assert_close(matrix(A, y, 2, **options), matrix(A.double(), y, 2, **options))


@pytest.mark.parametrize("kind", ["mask", "dense"])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_single_precision_does_not_depend_on_the_units(kind, unit):
    X, y, A = completions(2, dtype=torch.float32)
    if kind == "dense":
        y = y.flatten(1) @ (A := draw(M, N1 * N2, dtype=torch.float32)).mT

    def fit(unit, gain):
        data = (y * unit * gain).requires_grad_()
        found = matrix(A if gain == 1 else A * gain, data, 2, steps=12, ridge=0.1 * unit * gain**2, shape=SHAPE) / unit
        return found, torch.autograd.grad((found * X).sum(), data)[0] * unit * gain

    torch.testing.assert_close(fit(unit, 1 if kind == "mask" else unit**-0.5), fit(1, 1), atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize(
    "options", [{}, {"gradient": "unrolled"}, {"method": "adls"}, {"structure": "hankel"}], ids=str
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_degenerate_problems_stay_finite_and_to_themselves(options, dtype):
    _, y, mask = completions(5, dtype=dtype)
    y[1], y[2], mask[3], mask[4, 2], mask[4, :, 1] = 0, 1, False, False, False
    ridge = torch.zeros((), requires_grad=True)
    found = matrix(mask, y.requires_grad_(), 2, steps=8, ridge=ridge, **options)
    gradients = torch.autograd.grad(found.sum(), (y, ridge))
    assert all(part.isfinite().all() for part in (found, *gradients))
    assert not found[1].any() and not found[3].any()
    torch.testing.assert_close(found[0], matrix(mask[0], y[0], 2, steps=8, **options), atol=1e-3, rtol=1e-3)


def test_every_form_of_init_is_taken():
    _, y, mask = completions(2)
    fit = torchlr.complete(y, 2, mask=mask, ridge=0.5, tol=1e-10)
    for init in (fit, (fit.left, fit.right)):
        torch.testing.assert_close(matrix(mask, y, 2, steps=1, ridge=0.5, init=init), fit.matrix())
    for init in (fit.matrix(), (fit.left[..., :1], fit.right[:, :1]), torch.zeros(SHAPE)):
        assert error(matrix(mask, y, 2, steps=60, ridge=0.5, init=init), fit.matrix()) < 1e-5


@pytest.mark.parametrize(("gradient", "steps"), [("implicit", 45), ("unrolled", 5)])
@pytest.mark.parametrize("kind", ["mask", "dense", "user"])
def test_two_derivatives_match_finite_differences(kind, gradient, steps, is_complex):
    _, y, mask = completions(1, dtype=dtype_of(is_complex))
    A = draw(M, N1 * N2, dtype=y.dtype) / 7
    inputs = [y[0], torch.tensor(0.2, dtype=torch.float64)]
    if kind != "mask":
        inputs = [A @ y.flatten(), inputs[1], A]

    def fit(y, ridge, A=mask):
        A = user_operator(A) if kind == "user" else A
        return matrix(A, y, 2, steps=steps, ridge=ridge, shape=SHAPE, gradient=gradient)

    assert_derivatives(fit, inputs)


def assert_derivatives(function, inputs):
    """The first and second along one random line, of a loss that is not linear."""
    directions = [draw(part.numel(), seed=k, dtype=part.dtype).view_as(part) / 10 for k, part in enumerate(inputs)]

    def along(t):
        t = torch.tensor(t, dtype=torch.float64, requires_grad=True)
        X = function(*(part + t * direction for part, direction in zip(inputs, directions, strict=True)))
        loss = (X - draw(*X.shape, seed=9)).abs().square().sum()
        (slope,) = torch.autograd.grad(loss, t, create_graph=True)
        return loss, slope, t

    (low, low_slope, _), (high, high_slope, _), (_, slope, t) = along(-1e-5), along(1e-5), along(0.0)
    expected = (high - low) / 2e-5, (high_slope - low_slope) / 2e-5
    torch.testing.assert_close((slope, *torch.autograd.grad(slope, t)), expected, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize(("name", "method"), STRUCTURED)
def test_a_structure_has_two_derivatives(name, method):
    structure, _, data, mask = structured_case(name, is_complex=method == "adls")
    assert_derivatives(
        lambda y, ridge: matrix(mask, y, 2, steps=5, ridge=ridge, method=method, structure=structure),
        [data, torch.tensor(0.1, dtype=torch.float64)],
    )


def test_a_loss_on_one_factor_has_a_gradient():
    _, y, mask = completions(1)
    assert torch.autograd.gradcheck(
        lambda y: alternate(mask, y, 2, steps=45, ridge=0.2)[0].square().sum(), y.requires_grad_(), fast_mode=True
    )
    short, long = (
        torch.autograd.grad(alternate(mask, y, 2, steps=steps, ridge=0.2)[0].sum(), y)[0] for steps in (60, 90)
    )
    assert short.norm() < 10 and error(short, long) < 0.05


@pytest.mark.parametrize("kind", ["mask", "hankel", "dense", "coo", "user", "rank_one"])
def test_vmap_and_torch_func_agree_with_the_batch(kind):
    X, y, A = completions(3)
    ridge, is_mask = torch.tensor([0.1, 0.2, 0.3], dtype=torch.float64), kind in ("mask", "hankel")
    if not is_mask:
        A, measure = operator_of(kind)
        y = measure(y)

    def loss(y, ridge, X, A):
        found = matrix(A, y, 2, steps=4, ridge=ridge, shape=SHAPE, structure="hankel" if kind == "hankel" else None)
        return (found - X).square().sum()

    each = (0, 0, 0, 0) if is_mask else (0, 0, 0)
    bound, given = (loss, (X, A)) if is_mask else (lambda *given: loss(*given, A), (X,))
    found = torch.func.vmap(torch.func.grad(bound, (0, 1)), each)(y, ridge, *given)
    leaves = y.requires_grad_(), ridge.requires_grad_()
    expected = torch.autograd.grad(bound(*leaves, *given), leaves)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(torch.autograd.grad(torch.vmap(bound)(*leaves, *given).sum(), leaves), expected)


def test_forward_mode_agrees_with_reverse_mode():
    _, y, mask = completions(1)
    one = torch.ones((), dtype=torch.float64)

    def loss(ridge):
        return matrix(mask, y, 2, steps=45, ridge=ridge).square().sum()

    torch.testing.assert_close(torch.func.jvp(loss, (one,), (one,))[1], torch.func.grad(loss)(one))
    twice = torch.func.grad(torch.func.grad(loss))(one)
    torch.testing.assert_close(torch.func.hessian(loss)(one), twice, atol=1e-5, rtol=1e-5)


def test_autocast_changes_nothing_and_half_precision_is_promoted():
    _, y, mask = completions(2, dtype=torch.float32)
    y = y.bfloat16().float().requires_grad_()
    with torch.autocast("cpu", dtype=torch.bfloat16):
        left, right = alternate(mask, y.bfloat16(), 2, steps=6, ridge=0.1)
    expected = matrix(mask, y, 2, steps=6, ridge=0.1)
    assert torch.equal(left @ right, expected)
    gradients = (torch.autograd.grad(X.sum(), y)[0] for X in (left @ right, expected))
    torch.testing.assert_close(*gradients, atol=0, rtol=2**-7)


def test_a_training_step_is_within_its_launches_and_never_waits(cuda):
    X, y, mask = (part.to("cuda") for part in completions(48, (36, 28), 3, 0.5, torch.float32))
    cuda.reset()
    (matrix(mask, y.requires_grad_(), 3, steps=12, ridge=0.1) - X).square().mean().backward()
    assert cuda.launches.total() <= 600 and not cuda.waits and y.grad.is_cuda


@pytest.mark.parametrize("kind", ON_TENSORS)
def test_no_operator_waits(cuda, kind):
    A, measure = operator_of(kind, device="cuda")
    y = measure(completions(2)[1].to("cuda")).requires_grad_()
    cuda.reset()
    matrix(A, y, 2, steps=1, shape=SHAPE).abs().sum().backward()
    assert not cuda.waits


@pytest.mark.parametrize(("name", "method"), [*STRUCTURED[:5], ("wide", "als")])
def test_no_structure_or_width_waits(cuda, name, method):
    y, mask = (part.to("cuda") for part in completions(2, (20, 20))[1:])
    cuda.reset()
    rank, structure = (17, None) if name == "wide" else (2, name)
    matrix(mask, y.requires_grad_(), rank, steps=1, method=method, structure=structure).sum().backward()
    assert not cuda.waits


REFUSED = [
    ({"rank": "auto"}, TypeError, "rank must be an integer"),
    ({"rank": 6}, ValueError, "cannot fit"),
    ({"steps": 0}, ValueError, "steps must be at least 1"),
    ({"ridge": "auto"}, TypeError, "ridge must be a number"),
    ({"ridge": -1.0}, ValueError, "not negative"),
    ({"ridge": torch.ones(3)}, ValueError, "ridge and the batch"),
    ({"ridge": torch.ones(3, 2)}, ValueError, "broadcast to the batch"),
    ({"method": "gauss_newton"}, ValueError, "method must be one of"),
    ({"method": "ale"}, ValueError, "needs a linear structure"),
    ({"structure": "hankel", "gradient": "implicit"}, ValueError, "end at a minimum"),
    ({"structure": "psd"}, ValueError, "square"),
    ({"shape": (5, 7)}, ValueError, "must be the matrix of shape"),
    ({"A": torch.ones(7, 4, dtype=torch.bool)}, ValueError, "the mask A and y"),
    ({"A": torch.ones(2, 7, 5)}, ValueError, "boolean"),
    ({"A": torch.ones(9, 35), "shape": SHAPE, "y": torch.ones(8)}, ValueError, "makes 9 measurements"),
    ({"init": torch.ones(5, 7)}, ValueError, "init must be"),
    ({"init": (torch.ones(7, 3), torch.ones(3, 5))}, ValueError, "more than the rank"),
]


@pytest.mark.parametrize(("changes", "kind", "message"), REFUSED)
def test_bad_arguments_are_named(changes, kind, message):
    _, y, mask = completions(2)
    with pytest.raises(kind, match=message):
        alternate(**{"A": mask, "y": y, "rank": 2, "steps": 3} | changes)


def test_an_operator_that_autograd_cannot_follow_is_refused():
    A = draw(M, N1 * N2)
    cut = torchlr.LinearOperator(lambda X: A @ X.detach().flatten(), lambda v: (v @ A).reshape(SHAPE), SHAPE)
    with pytest.raises(ValueError, match="autograd cannot follow"):
        alternate(cut, draw(M).requires_grad_(), 2, steps=2, gradient="unrolled")


@pytest.mark.skipif(torch.__version__ < "2.9", reason="the compiler cannot keep autocast out of a backward pass")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_step_has_the_same_value_and_gradient(monkeypatch):
    """The graphs are run as they are: generating their code takes a minute, and `scripts/check_gpu.py` does that."""
    monkeypatch.setattr("torch._functorch.config.backward_pass_autocast", "off")
    X, y, mask = completions(2, rank=1, dtype=torch.float32)
    layer = LowRankRecovery(None, 1, ridge=torch.nn.Parameter(torch.tensor(0.1)), steps=3)

    def step(model):
        with torch.autocast("cpu", dtype=torch.bfloat16):
            found = model(y.requires_grad_(), mask)
        return found, torch.autograd.grad((found - X).square().sum(), (y, layer.ridge))

    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(step(compiled), step(layer), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", ["array", "csr", "sampling", "user"])
def test_the_layer_with_steps_is_alternate(kind):
    A, measure = operator_of(kind)
    y, options = measure(completions(2)[1]), {"steps": 4, "ridge": 0.1, "shape": SHAPE}
    layer = copy.deepcopy(LowRankRecovery(A, 2, **options))
    layer.load_state_dict(layer.state_dict())
    assert not any(buffer.is_sparse for buffer in layer.buffers())
    torch.testing.assert_close(layer(y), matrix(A, y, 2, **options))


def test_the_layer_with_steps_reads_a_column_major_matrix_and_a_real_one():
    X, A = completions(2)[0], draw(M, N1 * N2, dtype=torch.complex128)
    layer = LowRankRecovery(A, 2, shape=SHAPE, order="F", real=True, steps=20)
    torch.testing.assert_close(layer(X.mT.flatten(1).to(A.dtype) @ A.mT), X, atol=1e-4, rtol=0)


def test_the_layer_with_steps_refuses_what_it_cannot_do():
    _, y, mask = completions(1)
    for options in ({"variance": 1.0}, {"tol": 1e-3}, {"max_iter": 3}, {"loss": "robust"}):
        with pytest.raises(ValueError, match=f"does not take {next(iter(options))}"):
            LowRankRecovery(mask, 2, steps=3, **options)
    layer = LowRankRecovery(mask, 2, steps=3)
    with pytest.raises(ValueError, match="does not take variance"):
        layer(y, variance=1.0)
    with pytest.raises(TypeError, match="no Result"):
        layer.solve(y)
