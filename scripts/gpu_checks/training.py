"""A training step through `torchlr.nn.alternate`: compiled, and captured in a CUDA graph."""

import time

import torch
from torch.fx.experimental.proxy_tensor import make_fx

from gpu_checks.cases import draw
from gpu_checks.pretend_cuda import PretendCuda
from torchlr.nn import alternate

TOLERANCE = 1e-3


def problem(device, seed):
    """Noisy matrices of rank 2, their masks, and a ridge."""
    X = draw(8, 16, 2, seed=seed) @ draw(8, 2, 12, seed=seed + 1) + 0.1 * draw(8, 16, 12, seed=seed + 2)
    return X.float().to(device), (draw(*X.shape, seed=seed + 3) > -0.8).to(device), torch.tensor(0.1).to(device)


def completed(data, mask, ridge):
    left, right = alternate(mask, data, 2, steps=6, ridge=ridge)
    return left @ right


def step(data, mask, ridge, model=completed):
    data, ridge = data.detach().requires_grad_(), ridge.detach().requires_grad_()
    X = model(data, mask, ridge)
    return X.detach(), *torch.autograd.grad(X.square().sum(), (data, ridge))


def replayed(first, second):
    """The step on the `second` inputs, by the operations that it ran on the `first`."""
    if not first[0].is_cuda:
        return make_fx(lambda *inputs: step(*inputs))(*first)(*second)
    with torch.cuda.device(first[0].device):
        graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):  # the libraries make their workspaces on first use, which cannot be captured
            step(*first)
        torch.cuda.current_stream().wait_stream(stream)
        with torch.cuda.graph(graph):
            outputs = step(*first)
        for captured, new in zip(first, second, strict=True):
            captured.copy_(new)
        graph.replay()
        return [output.clone() for output in outputs]


def check_all(device):
    """Pairs of whether a check holds, and its description."""
    inputs = problem(device, 0)
    expected = step(*inputs)

    def compared(found, text):
        error = torch.stack([(a - b).norm() / b.norm() for a, b in zip(found, expected, strict=True)]).max()
        return bool(error <= TOLERANCE), f"alternate and its gradient, {text}: differs by {error:.1e}"

    if device.type == "cpu":
        with PretendCuda() as cuda:
            pretended = problem("cuda", 0)
            cuda.reset()
            step(*pretended)
        yield (
            not cuda.waits,
            f"a step of alternate: {cuda.launches.total()} launches, {cuda.waits.total()} waits",
        )
    how = "in a CUDA graph" if device.type == "cuda" else "recorded and replayed"
    yield compared(replayed(problem(device, 10), inputs), f"{how} on other data")
    start = time.perf_counter()
    found = step(*inputs, torch.compile(completed, fullgraph=True))
    yield compared(found, f"compiled in {time.perf_counter() - start:.0f} s")
