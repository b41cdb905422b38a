import os
from pathlib import Path

import numpy as np
import pytest
import torch
from gpu_checks.pretend_cuda import PretendCuda

ROOT = Path(__file__).parents[1]

# The problems are small, so more threads only spin, and on a busy machine they slow the suite several times over.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(int(os.environ["OMP_NUM_THREADS"]))


@pytest.fixture
def device():
    """CUDA where there is one."""
    return torch.device("cuda" if torch.cuda.is_available() else "cpu")


@pytest.fixture
def cuda():
    """A pretend CUDA device for the whole test: `.to("cuda")` works, and `launches` and `waits` are counted."""
    with PretendCuda() as pretend:
        yield pretend


@pytest.fixture
def shared_data():
    """The folder of reference data sets that may not be redistributed."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data sets (../shared/data) are absent")
    return folder


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=[False, True], ids=["real", "complex"])
def is_complex(request):
    return request.param


@pytest.fixture
def put(device):
    """Makes a tensor on the test device."""
    return lambda values: torch.as_tensor(np.ascontiguousarray(values), device=device)


@pytest.fixture
def compiled(monkeypatch):
    """Sends even small sampled problems on the CPU to the compiled kernels."""
    monkeypatch.setattr("torchlr.backends.choose.COMPILE_FROM", 0)
