"""Every entry point, loss, prior and method of a fit: on the pretend device, and beside it.

The cases are those that `scripts/check_gpu.py` runs on a card.
"""

import math

import pytest
import torch
from gpu_checks.cases import CASES
from gpu_checks.pretend_cuda import PretendCuda

import torchlr

pytestmark = pytest.mark.filterwarnings("ignore::torchlr.RecoveryWarning", "ignore:Sparse")


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("name", CASES)
def test_the_device_gives_the_hosts_answer_in_deterministic_mode(name, deterministic):
    with torch.device("meta"):  # a tensor that follows the default device, and not the data, has no values
        expected = CASES[name]("cpu")
    with PretendCuda():
        found = CASES[name]("cuda")
        assert all(part.is_cuda for part in found)
    torch.testing.assert_close(found, expected, atol=2e-2, rtol=2e-2)


def table():
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(12, 2, generator=generator) @ torch.randn(2, 9, generator=generator)
    return (X + 0.1 * torch.randn(12, 9, generator=generator)).masked_fill(X > 2, math.nan)


def test_autocast_does_not_reach_the_methods_of_a_fit():
    M, x = table(), torch.cos(0.5 * torch.arange(30.0)) + 0.1 * torch.cos(torch.arange(30.0) ** 2)
    fit, series = torchlr.complete(M, 2), torchlr.recover_signal(x, 2)

    def outputs():
        of_table = fit.matrix(), fit.top([0], 2), fit.predict(0, 1), fit.interval(0, 1), fit.fill(M)
        return (
            of_table,
            fit.fill_interval(M),
            series.forecast_interval(2),
            series.modes().frequency,
            torchlr.nmse(M.nan_to_num(), fit),
        )

    with torch.autocast("cpu", dtype=torch.bfloat16):
        found = outputs()
    torch.testing.assert_close(found, outputs(), atol=0, rtol=0)
