"""The layer, wherever a model may take it."""

import copy
import io
import multiprocessing
import pickle

import learn_sensing
import numpy as np
import pytest
import scipy.sparse
import torch

import torchlr
from torchlr.nn import LowRankRecovery
from torchlr.operators.base import Operator

SHAPE, M = (6, 5), 40


def draw(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed))


def matrices():
    return draw(3, 6, 1, seed=1) @ draw(3, 1, 5, seed=2)


class Sensor(torch.nn.Module):
    shape = SHAPE

    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(draw(M, 30))

    def forward(self, X):
        return self.weight @ X.flatten()

    def adjoint(self, v):
        return v @ self.weight


class SensorOperator(Sensor, torchlr.LinearOperator):
    pass


FLAT = torch.arange(M) % 30
OPERATORS = {
    "parameter": (lambda: torch.nn.Parameter(draw(M, 30)), ["A"], []),
    "array": (lambda: draw(M, 30).numpy(), [], ["A"]),
    "csr": (lambda: draw(M, 30).relu().to_sparse_csr(), [], ["A"]),
    "scipy": (lambda: scipy.sparse.csr_array(draw(M, 30).relu().numpy()), [], ["A"]),
    "sampling": (lambda: torchlr.Sampling(FLAT // 5, FLAT % 5, SHAPE), [], ["A.rows", "A.cols"]),
    "rank_one": (lambda: torchlr.RankOne(torch.nn.Parameter(draw(M, 6)), draw(M, 5, seed=3)), ["A.a"], ["A.b"]),
    "module": (Sensor, ["A.weight"], []),
    "operator_module": (SensorOperator, ["A.weight"], []),
}


@pytest.mark.filterwarnings("ignore:Sparse CSR", "ignore::torchlr.RecoveryWarning")
@pytest.mark.parametrize("kind", OPERATORS)
def test_it_moves_copies_and_saves(kind, device):
    make, parameters, buffers = OPERATORS[kind]
    layer = LowRankRecovery(make(), 1, shape=SHAPE, max_iter=4).to(device, torch.float64)
    assert [name for name, _ in layer.named_parameters()] == parameters
    assert [name for name, _ in layer.named_buffers()] == buffers
    assert all(part.dtype in (torch.float64, torch.int64) for part in layer.state_dict().values())
    y = draw(2, M).to(device, torch.float64)
    X = layer(y)
    assert X.shape == (2, *SHAPE) and X.device.type == device.type

    file = io.BytesIO()
    torch.save(layer.state_dict(), file)
    file.seek(0)
    loaded = copy.deepcopy(layer)
    for part in loaded.state_dict().values():
        part.zero_()
    loaded.load_state_dict(torch.load(file))
    for twin in (loaded, pickle.loads(pickle.dumps(layer))):
        torch.testing.assert_close(twin(y), X)
    if parameters:
        X.square().sum().backward()
        assert all(part.grad.abs().sum() > 0 for part in layer.parameters())


def test_loading_a_state_leaves_the_callers_array_alone():
    A = draw(M, 30).numpy()
    before = A.copy()
    LowRankRecovery(A, 1, shape=SHAPE).load_state_dict({"A": torch.zeros(M, 30)})
    np.testing.assert_array_equal(A, before)


def test_arguments_of_a_call_replace_the_layers_own():
    A, y = draw(M, 30), draw(M, 30) @ matrices()[0].flatten()
    layer = LowRankRecovery(None, 1, shape=SHAPE, ridge=torch.nn.Parameter(torch.tensor(9.0)), variance=4.0)
    expected = torchlr.recover(A, y, 1, shape=SHAPE, ridge=0.5, covariance=2 * torch.eye(M))
    torch.testing.assert_close(layer(y, A, ridge=0.5, covariance=2 * torch.eye(M)), expected.matrix())
    layer(y, A).square().sum().backward()
    assert layer.ridge.grad < 0
    with pytest.raises(TypeError, match="must pass A"):
        layer(y)
    with pytest.raises(TypeError, match="no adjoint"):
        layer(y, torch.nn.Linear(30, M))


class Model(torch.nn.Module):
    def __init__(self, structure=None):
        super().__init__()
        self.recovery = LowRankRecovery(torch.nn.Parameter(draw(M, 30)), 1, shape=SHAPE, structure=structure)

    def forward(self, X):
        y = (X.flatten(1)[:, None] * self.recovery.A).sum(-1)
        return self.recovery(y + 0.1 * y.sin()).tanh()


def value_and_gradient(model, X):
    value = model(X)
    return value, torch.autograd.grad(value.square().sum(), list(model.parameters()))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_autograd(mode, device):
    model, X = Model().to(device), matrices().to(device)
    with mode():
        quiet = model(X)
    assert not quiet.requires_grad
    torch.testing.assert_close(value_and_gradient(model, X)[0], quiet)


def test_autocast_does_not_reach_the_solve(device):
    model, X = Model().to(device), matrices().to(device)
    with torch.autocast(device.type, dtype=torch.bfloat16):
        value = model(X)
        half = model.recovery((X.flatten(1) @ model.recovery.A.mT).detach())
    gradient = torch.autograd.grad(value.square().sum(), list(model.parameters()))
    torch.testing.assert_close((value, gradient), value_and_gradient(model, X))
    assert half.dtype == torch.float32
    torch.testing.assert_close(half, X, atol=0.05, rtol=0)


def test_inside_a_compiled_model(device):
    model, X, graphs = Model().to(device), matrices().to(device), []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    torch.testing.assert_close(
        value_and_gradient(torch.compile(model, backend=backend), X), value_and_gradient(model, X)
    )
    assert len(graphs) == 2  # what comes before the layer, and what comes after


class Completions(torch.utils.data.Dataset):
    def __init__(self):
        self.layer = LowRankRecovery(torchlr.Sampling(FLAT // 5, FLAT % 5, SHAPE), 1)

    def __len__(self):
        return 3

    def __getitem__(self, index):
        return self.layer(matrices()[index].flatten()[FLAT])


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="this system cannot fork")
@pytest.mark.filterwarnings("ignore:This DataLoader will create", "ignore:.*fork")
def test_in_forked_workers(monkeypatch):
    monkeypatch.setattr("torchlr.backends.choose.COMPILE_FROM", 1)
    threads, data = torch.get_num_threads(), Completions()
    torch.set_num_threads(2)
    try:
        data[0]  # the parent's kernel threads are running when it forks
        loader = torch.utils.data.DataLoader(data, num_workers=2, multiprocessing_context="fork", timeout=60)
        torch.testing.assert_close(torch.cat(list(loader)), matrices(), atol=1e-4, rtol=0)
    finally:
        torch.set_num_threads(threads)


def test_a_learned_sensing_matrix_beats_a_gaussian_one(device):
    scores = learn_sensing.main(["--steps", "30", "--unseen", "64", "--device", str(device)])
    assert scores["learned"] >= scores["Gaussian"] + 3


@pytest.mark.filterwarnings("ignore:Sparse CSR", "ignore::torchlr.RecoveryWarning")
@pytest.mark.parametrize("kind", ["array", "csr", "sampling"])
def test_a_constant_operator_is_prepared_once_and_again_when_it_changes(kind, monkeypatch):
    layer, y = LowRankRecovery(OPERATORS[kind][0](), 1, shape=SHAPE, max_iter=3), draw(2, M)
    with torch.inference_mode():
        layer(y)
    calls, original = [], Operator._flattened
    monkeypatch.setattr(Operator, "_flattened", lambda *given: calls.append(None) or original(*given))
    first = layer(y)
    layer(y[0].clone().requires_grad_()).sum().backward()
    assert len(calls) == 1

    changed = {
        name: 2 * part if part.is_floating_point() else part.flip(0) for name, part in layer.state_dict().items()
    }
    layer.load_state_dict(changed)
    assert not torch.allclose(layer(y), first)
    torch.testing.assert_close(layer(y), copy.deepcopy(layer)(y))
