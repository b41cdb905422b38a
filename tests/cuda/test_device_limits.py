"""How far the host runs ahead, where it waits, and how much memory it counts on."""

import os
import subprocess
import sys

import pytest
import torch
from gpu_checks.cases import draw, waves
from gpu_checks.pretend_cuda import PretendCuda

import torchlr
from torchlr.core.memory import TooLargeError, check_memory
from torchlr.linalg.cg import conjugate_gradient
from torchlr.linalg.decompositions import invert
from torchlr.linalg.medians import median
from torchlr.linalg.rows import invert_each

GB = 2**30


def products_of_cg(device):
    """How many CG takes on a system with three distinct eigenvalues."""
    scale, calls = torch.tensor([[[1.0], [2.0], [3.0]]]).to(device), []
    conjugate_gradient(lambda x: calls.append(None) or scale * x, scale, lambda x: x, tol=1e-4, max_steps=50)
    return len(calls)


@pytest.mark.parametrize("lag", [0, 10**6])
def test_a_loop_ends_one_step_late_however_busy_the_device_is(lag):
    with PretendCuda(lag):
        assert products_of_cg("cuda") == products_of_cg("cpu") + 1 == 4


def test_a_process_group_adds_no_wait(cuda, monkeypatch):
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    products_of_cg("cuda")
    assert cuda.waits.total() == 1  # the upload of the system


def test_memory_that_others_hold_or_that_is_in_fragments_is_not_free(cuda):
    def check():
        check_memory((2 * GB,), torch.uint8, torch.device("cuda"), "an array", "")

    check()
    for cuda.free, cuda.cached in (GB, 0), (GB, 4 * GB):
        with pytest.raises(TooLargeError, match=r"16\.11 are in use"):
            check()


def test_a_batch_of_wide_systems_is_solved_without_a_wait(cuda, is_complex):
    dtype = torch.complex128 if is_complex else torch.float64
    general = torch.randn(2, 10, 20, 20, dtype=dtype, generator=torch.Generator().manual_seed(0))
    for function, matrices in (invert, general), (invert_each, general @ general.mH + torch.eye(20)):
        on_device = matrices.to("cuda")
        cuda.reset()
        found = function(on_device)
        assert not cuda.waits
        torch.testing.assert_close(found.cpu(), torch.linalg.inv(matrices))


def test_the_devices_median_is_the_hosts(cuda):
    values = torch.randn(6, 8, generator=torch.Generator().manual_seed(0))
    present = torch.arange(8) < torch.tensor([0, 1, 2, 5, 7, 8])[:, None]
    assert torch.equal(median(values.to("cuda"), present.to("cuda")).cpu(), median(values, present))


def test_a_large_solve_does_without_numba_where_that_is_switched_off():
    code = """
import torch, torchlr
from torchlr.backends import choose
choose.COMPILE_FROM = 0
X = torch.outer(torch.arange(1.0, 7), torch.arange(1.0, 6))
A = torch.eye(30).to_sparse()
for fit in torchlr.complete(X.to_sparse(), 1, ridge=0), torchlr.recover(A, X.flatten(), 1, shape=(6, 5)):
    assert torchlr.nmse(X, fit) < 1e-8
"""
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=True)


@pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning")
def test_a_batch_of_short_series_is_searched_on_the_host_and_a_large_one_on_the_device(cuda, monkeypatch):
    x = waves(length=90)
    found, launches = [], []
    for most in (x.numel(), x.numel() - 1):
        monkeypatch.setattr("torchlr.series.poles.solver._MOST_ON_HOST", most)
        cuda.reset()
        found.append(torchlr.recover_signal(x.to("cuda"), 2, callback=lambda fit: not fit.signal.is_cuda).signal)
        launches.append(sum(count for line, count in cuda.launches.items() if "peaks" in line))
    assert launches[0] == 0 < launches[1] and found[0].is_cuda
    torch.testing.assert_close(*found)


@pytest.mark.parametrize(("options", "most"), [({"ridge": 0.1}, 1600), ({}, 4800)], ids=["ridge", "learned"])
def test_a_batch_of_completions_keeps_to_its_launches(cuda, options, most):
    X = draw(48, 36, 3) @ draw(48, 3, 28, seed=1)
    data, mask = (X + 0.1 * draw(*X.shape, seed=2)).float().to("cuda"), (draw(*X.shape, seed=3) > 0).to("cuda")
    cuda.reset()
    found = torchlr.complete(data.requires_grad_(), 3, mask=mask, **options).matrix()
    found.sum().backward()
    assert cuda.launches.total() <= most and torchlr.nmse(X, found.cpu()).max() < 0.01
