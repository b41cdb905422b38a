"""Count on the CPU what a GPU would do: launches, bytes moved, and waits for the device.

A launch is a PyTorch operation other than a view or an allocation, or a Triton kernel. An operation moves its operands
and results once; a gather or sparse product reads a row for each index, as if there were no cache. For a Triton kernel
the bytes are those of the loads and stores that the interpreter executes.
"""

import math
from collections import Counter, deque
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves

from gpu_checks.pretend_cuda import is_launch, is_wait, stem_of
from torchlr.linalg import host


class Work(TorchDispatchMode):
    """Counts `launches`, `waits` and `bytes` by name while it is entered."""

    def __init__(self):
        super().__init__()
        self.launches, self.waits, self.bytes = Counter(), Counter(), Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        stem, kwargs = stem_of(func), kwargs or {}
        uploaded = stem == "randn" or (stem == "lift_fresh" and args[0].ndim > 0)
        if is_wait(func, args, kwargs) or uploaded:
            self.waits[stem] += 1
        result = func(*args, **kwargs)
        if is_launch(func):
            self.launches[stem] += 1
            self.bytes[stem] += _traffic(stem, _tensors((args, kwargs)), _tensors(result))
        return result


def _tensors(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def _size(tensor):
    """Its bytes, with a broadcast dimension counted once."""
    if tensor.layout != torch.strided:
        return tensor._nnz() * (4 + tensor.element_size())
    return tensor.element_size() * math.prod(n for n, step in zip(tensor.shape, tensor.stride(), strict=True) if step)


def _traffic(stem, operands, results):
    read, written = [_size(tensor) for tensor in operands], sum(map(_size, results))
    if stem in ("index", "index_select", "gather"):
        read[0] = written
    elif stem in ("index_add_", "scatter_add_"):
        read[0] = written = read[-1]
    elif stem.startswith("new_") or stem.endswith("_like"):
        read = []
    elif stem == "mm" and operands[0].layout != torch.strided:
        read[1] = operands[0]._nnz() * operands[1].shape[1] * operands[1].element_size()
    return sum(read) + written


class _Reads(TorchFunctionMode):
    """Counts the reads by the host that no operation shows."""

    def __init__(self, waits):
        super().__init__()
        self.waits = waits

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if getattr(func, "__name__", "") in ("tolist", "numpy", "cpu", "__array__"):
            self.waits[func.__name__] += 1
        return func(*args, **(kwargs or {}))


def work_of(function, triton=False):
    """The `Work` of a call. With `triton`, that includes kernels in the interpreter."""
    with Work() as work, _Reads(work.waits), ExitStack() as stack:
        if triton:
            stack.enter_context(_counting_kernels(work))
        function()
    return work


@contextmanager
def _counting_kernels(work):
    from triton.runtime import interpreter

    builder, run = interpreter.InterpreterBuilder, interpreter.GridExecutor.__call__
    running = None

    def launch(executor, *args, **kwargs):
        nonlocal running
        running = executor.fn.__name__
        work.launches[running] += 1
        with _disable_current_modes(), torch._C.DisableTorchFunction():  # the interpreter copies its arguments
            run(executor, *args, **kwargs)

    def counted(method, mask_at):
        def access(*args):
            work.bytes[running] += int(args[mask_at].data.sum()) * args[1].get_element_ty().primitive_bitwidth // 8
            return method(*args)

        return access

    with (
        mock.patch.object(interpreter.GridExecutor, "__call__", launch),
        mock.patch.object(builder, "create_masked_load", counted(builder.create_masked_load, 2)),
        mock.patch.object(builder, "create_masked_store", counted(builder.create_masked_store, 3)),
    ):
        yield


@contextmanager
def as_on_an_accelerator():
    """No tensor counts as the host's, and flags that are polled take a copy and arrive two steps late."""

    def late(watch, flags):
        queue = vars(watch).setdefault("queue", deque())
        with torch._C.DisableTorchFunction():
            queue.append(flags.clone().numpy(force=True))
        return queue.popleft() if len(queue) > 2 else None

    with mock.patch.object(host.Watch, "__call__", late), mock.patch.object(host, "is_host", lambda tensor: False):
        yield
