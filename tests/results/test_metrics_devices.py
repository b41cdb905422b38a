import numpy as np
import pytest
import torch

from torchlr.results import metrics


@pytest.mark.parametrize("measure", [metrics.srer, metrics.smnr])
@pytest.mark.parametrize("as_pair", [False, True])
def test_a_truth_on_the_cpu_follows_the_other_argument(measure, as_pair, monkeypatch):
    """The meta device stands in for a GPU: it holds no values, but refuses to mix with the CPU."""
    monkeypatch.setattr(torch.Tensor, "__bool__", lambda tensor: True)
    X = (np.ones((4, 1)), np.ones((1, 3))) if as_pair else np.ones((4, 3))
    assert measure(X, torch.ones(4, 3, device="meta")).is_meta
