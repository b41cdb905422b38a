"""CUDA readiness, as far as a CPU can show it: kernels, stray tensors and waits for the device."""

import ast
import re
from pathlib import Path

import pytest
import torch
import torchgen
from gpu_checks.counting import as_on_an_accelerator, work_of
from torch.utils._python_dispatch import TorchDispatchMode

import torchlr
from torchlr.linalg.cg import conjugate_gradient

pytestmark = pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")


class Operations(TorchDispatchMode):
    """Lists the kernels that run, each with the CUDA backends of its operands."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.name().removeprefix("aten::")
        stem, tensors = name.split(".")[0], [part for part in args if isinstance(part, torch.Tensor)]
        layouts = {(kwargs or {}).get("layout"), *(part.layout for part in tensors)}
        backend = (
            "SparseCsrCUDA" if torch.sparse_csr in layouts else "SparseCUDA" if torch.sparse_coo in layouts else "CUDA"
        )
        if not any(part.is_meta for part in tensors):  # autograd works out some shapes on those
            self.seen.add((name, backend))
        if stem in ("mm", "bmm", "mv", "dot", "addmm", "baddbmm"):
            assert tensors[-1].is_floating_point() or tensors[-1].is_complex(), "CUDA has no integer matrix product"
        return func(*args, **(kwargs or {}))


def waits_in(function):
    return work_of(function).waits


def solver(case, dtype=torch.float64, traced=False):
    """A function of the options that solves a batch of two 6 x 6 problems of rank 1."""
    kind, structure, method = case
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(*shape, dtype=dtype, generator=generator)

    series = torch.tensor([[0.9], [-0.8]], dtype=dtype) ** torch.arange(11)
    X = series.unfold(-1, 6, 1)  # Hankel, and semidefinite
    if structure == "basis":
        structure = torchlr.LinearStructure(torch.eye(11).unfold(-1, 6, 1))
    options = {"rank": 1, "method": method, "variance": 1.0}
    if kind in ("complete", "signal"):
        data = X if kind == "complete" else series
        data = data + 0.01 * draw(*data.shape)
        data.view(2, -1)[0, 3] = torch.nan
        data.requires_grad_(traced)
        if kind == "signal":
            return lambda **more: torchlr.recover_signal(data, **options | more)
        return lambda **more: torchlr.complete(data, structure=structure, **options | more)
    A, place = draw(40, 36), torch.arange(40) % 36
    y = X.flatten(1) @ A.mT
    if kind == "sparse":
        A = A.to_sparse()
    elif kind == "rank_one":
        A = torchlr.RankOne(draw(40, 6).requires_grad_(traced))
        y = A.forward(X).detach()
    elif kind == "fourier":
        A = torchlr.Fourier(place // 6, place % 6, (6, 6), real=not dtype.is_complex)
        y = A.forward(X)
    elif kind == "coloured":
        options |= {"variance": None, "covariance": (torch.eye(40, dtype=dtype) + 0.1).requires_grad_(traced)}
    if isinstance(A, torch.Tensor):
        A.requires_grad_(traced)
    y = (y + 0.01 * draw(2, 40)).requires_grad_(traced)
    return lambda **more: torchlr.recover(A, y, shape=(6, 6), structure=structure, **options | more)


CASES = [
    *(("dense", None, method) for method in ("auto", "als", "adls", "gauss_newton")),
    *(("dense", "hankel", method) for method in ("auto", "als", "ale", "adls")),
    *(("dense", "psd", method) for method in ("auto", "als", "adls")),
    *((kind, None, "auto") for kind in ("sparse", "rank_one", "fourier", "coloured", "complete")),
    ("complete", None, "gauss_newton"),
    ("complete", "psd", "auto"),
    ("dense", "basis", "auto"),
    ("signal", "hankel", "auto"),
    ("signal", "hankel", "adls"),
]


def name_of(case):
    return "-".join(filter(None, case))


@pytest.fixture(scope="module")
def backends():
    """For each operator, its backends by the table that torch is built from, which CPU builds ship too."""
    text = (Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml").read_text()
    entries = {entry.split("(")[0]: entry for entry in re.sub(r"#.*", "", text).split("\n- func: ")[1:]}

    def of(name):
        entry = entries[name]
        found = {key for keys in re.findall(r"^    (\w[\w, ]*):", entry, re.M) for key in keys.split(", ")}
        if delegate := re.search(r"structured_delegate: (\S+)", entry):
            return found | of(delegate[1])
        if "ufunc_inner_loop" in entry:
            return found | {"CUDA"}
        return found or {"CompositeImplicitAutograd"}

    return of


def runs_on(found, backend):
    return backend in found or any(key.startswith("Composite") for key in found)


def test_the_table_tells_a_missing_kernel(backends):
    assert runs_on(backends("add.Tensor"), "CUDA")
    assert not runs_on(backends("_nested_tensor_from_mask"), "SparseCUDA")
    assert not runs_on(backends("_slow_conv2d_forward"), "SparseCsrCUDA")
    assert not runs_on(backends("slow_conv3d_forward"), "CUDA")


@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_every_operation_has_a_cuda_kernel(case, backends):
    dtype = (torch.float64, torch.complex128)[CASES.index(case) % 2]
    solve = solver(case, dtype, traced=True)
    with Operations() as operations:
        fit = solve(max_iter=2, tol=0)
        (fit.predict([0], [1]).abs().sum() + fit.residual.sum()).backward()
    assert len(operations.seen) > 50
    assert not [pair for pair in operations.seen if not runs_on(backends(pair[0]), pair[1])]


def test_no_tensor_is_made_without_its_device():
    factories = re.compile(
        r"torch\.(zeros|ones|empty|full|eye|arange|linspace|logspace|rand|randn|randint|randperm|tensor|as_tensor|"
        r"scalar_tensor|sparse_\w+_tensor|tri[lu]_indices|\w+_window|fft\.r?fftfreq)"
    )
    package, stray = Path(torchlr.__file__).parent, []
    for path in package.rglob("*.py"):
        if path.relative_to(package).parts[0] in ("cli", "files", "experiments", "plots.py"):
            continue  # these make data on the host, and the solve follows it
        for node in ast.walk(ast.parse(path.read_text())):
            is_factory = isinstance(node, ast.Call) and factories.fullmatch(ast.unparse(node.func))
            if is_factory and not any(keyword.arg in ("device", None) for keyword in node.keywords):
                stray.append(f"{path.relative_to(package)}:{node.lineno}")
    assert not stray


@as_on_an_accelerator()
def test_cg_never_waits():
    scale, target = torch.arange(1.0, 21.0).view(2, 10, 1), torch.ones(2, 10, 1)
    assert waits_in(lambda: target.sum().item()).total() == waits_in(target.tolist).total() == 1
    assert not waits_in(lambda: conjugate_gradient(lambda x: scale * x, target, lambda x: x, tol=1e-6, max_steps=30))


@pytest.mark.parametrize("case", CASES, ids=name_of)
def test_an_iteration_waits_once(case):
    solve = solver(case)
    start = solve(max_iter=1, tol=0)
    with as_on_an_accelerator():
        short, long = (waits_in(lambda count=count: solve(init=start, max_iter=count, tol=0)) for count in (1, 3))
    # The paper's methods add an eigendecomposition for each projection on the semidefinite matrices.
    projections = {"als": 2, "adls": 1}.get(case[2], 0) if case[1] == "psd" else 0
    assert (long - short).total() <= 2 * (1 + projections), long - short


@pytest.mark.parametrize("case", [CASES[0], CASES[4], CASES[8], CASES[15]], ids=name_of)
def test_late_flags_change_nothing(case):
    expected = solver(case)()
    with as_on_an_accelerator():
        found = solver(case)()
    torch.testing.assert_close((found.matrix(), found.iterations), (expected.matrix(), expected.iterations))
