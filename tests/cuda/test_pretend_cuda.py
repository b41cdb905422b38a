"""The pretend device refuses and counts what a card would, or the tests that use it prove nothing."""

import numpy as np
import pytest
import torch

REFUSED = {
    "mixed operands": lambda x: x + torch.ones(3, 3),
    "a stray factory": lambda x: x @ torch.eye(3),
    "a concatenation": lambda x: torch.stack([x.sum(), torch.tensor(1.0)]),
    "device indices into host data": lambda x: torch.ones(3)[x.long()],
    "numpy": lambda x: x.numpy(),
    "asarray": np.asarray,
    "an integer product": lambda x: x.long() @ x.long(),
    "a host generator": lambda x: torch.randn(3, generator=torch.Generator(), device=x.device),
}
WAITS = {
    "item": (1, lambda x: x.sum().item()),
    "a branch": (1, lambda x: bool((x > 0).any())),
    "tolist": (1, lambda x: x.tolist()),
    "a download": (1, lambda x: x.cpu().numpy()),
    "an upload": (1, lambda x: x.new_tensor([1.0, 2.0])),
    "host indices": (1, lambda x: x[torch.tensor([0, 1])]),
    "a mask": (1, lambda x: x[x > 0]),
    "a checked solve": (1, lambda x: torch.linalg.solve(x, x)),
    "a small LU": (0, lambda x: torch.linalg.solve_ex(x, x)),
    "a batch of wide LUs": (1, lambda x: torch.linalg.inv_ex(torch.eye(17, device=x.device).expand(20, -1, -1))),
    "a copy in the background": (0, lambda x: x.to("cpu", non_blocking=True)),
    "a number": (0, lambda x: torch.where(x > 0, x * torch.tensor(2.0), 1.0)),
}


@pytest.mark.parametrize("name", REFUSED)
def test_it_refuses(cuda, name):
    with pytest.raises((RuntimeError, TypeError), match=r"cuda|CUDA|same device"):
        REFUSED[name](torch.eye(3, device="cuda"))


@pytest.mark.parametrize("name", WAITS)
def test_it_counts_waits(cuda, name):
    x = torch.eye(3, device="cuda")
    expected, function = WAITS[name]
    function(x)
    assert cuda.waits.total() == expected


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_it_counts_launches_but_not_views_or_host_work(cuda, mode):
    x = torch.eye(3, device="cuda")
    cuda.reset()
    with mode():
        torch.ones(3).cumsum(0)
        assert (x.mT[1:].double() @ x.double()).is_cuda
    assert cuda.launches.total() == 3


def test_gradients_cross_back_to_the_host(cuda):
    x = torch.arange(3.0, requires_grad=True)
    moved = x.to("cuda")
    moved.retain_grad()
    moved[1:].square().sum().backward()
    assert moved.grad.is_cuda and x.grad.is_cpu and x.grad.tolist() == [0, 2, 4]


def test_it_follows_the_default_device(cuda):
    with torch.device("cuda"):
        assert torch.ones(2).is_cuda and torch.ones(2, device="cpu").is_cpu
        assert torch.as_tensor(np.ones(2)).is_cuda and torch.from_numpy(np.ones(2)).is_cpu
