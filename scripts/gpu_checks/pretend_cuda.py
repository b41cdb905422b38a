"""A pretend CUDA device, on any build of PyTorch.

Inside `with PretendCuda() as cuda`, `.to("cuda")` and `device="cuda"` work. The numbers stay in the host's memory, but
each storage remembers which side it is on. As on a card, mixing the sides raises, and so do `.numpy()`, a product of
integer matrices and, in deterministic mode, an operation with no deterministic kernel. `cuda.launches` and `cuda.waits`
count by the line of torchlr that caused them. Triton is off, so this follows the PyTorch path.
"""

import os
import re
import sys
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode
from torch.utils import _device
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

import torchlr

# On CUDA these wait for the device: to return a number, to size their output, or to check a LAPACK status.
_WAITS = re.compile(
    r"_local_scalar_dense|equal|is_nonzero|allclose|nonzero|masked_select|_?unique.*|bincount|repeat_interleave|"
    r"_coalesce|_to_sparse.*|_linalg_check_errors|_linalg_svd|_linalg_eigh|_?linalg_eig(vals)?|linalg_lstsq|"
    r"linalg_pinv|cholesky(_solve|_inverse)?|linalg_matrix_exp"
)
_FREE = re.compile(
    r"(new_)?empty.*|_unsafe_view|_?sparse_c.*tensor.*|_local_scalar_dense|_linalg_check_errors|lift_fresh|_nnz|"
    r"(sparse|dense)_dim|is_coalesced"
)
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "baddbmm"}
_LU = {"_linalg_solve_ex", "linalg_inv_ex", "linalg_lu_factor_ex", "_linalg_slogdet", "_linalg_det"}
_NOT_DETERMINISTIC = re.compile(r"aten::((nan)?median\.dim.*|histc|put_?|kthvalue.*)")
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_UPLOADS = {"tensor", "as_tensor", "asarray", "new_tensor"}

_PACKAGE = str(Path(torchlr.__file__).parent) + os.sep
_CUDA, _CPU = torch.device("cuda", 0), torch.device("cpu")
# A backward formula in C++ makes its zeros where its operands are, and cannot be asked where that is.
HOST, DEVICE, EITHER = "cpu", "cuda", "either"


@cache
def stem_of(operation):
    """The name of an operation, without its overload."""
    return operation.name().partition("::")[2].partition(".")[0]


@cache
def is_launch(operation):
    """Whether an operation runs a kernel, as views and allocations do not."""
    return not operation.is_view and not _FREE.fullmatch(stem_of(operation))


def is_wait(operation, args, kwargs):
    """Whether the host waits for the device in this operation."""
    stem = stem_of(operation)
    if stem in _INDEXING:
        return any(index is not None and index.dtype == torch.bool for index in args[1])
    if stem in _LU:  # PyTorch's rule for handing a batch to MAGMA
        size, count = args[0].shape[-1], args[0].shape[:-2].numel()
        return count > 1 and size > 16 and (size > 128 or count > 16)
    return bool(_WAITS.fullmatch(stem)) and kwargs.get("output_size") is None


class PretendCuda:
    """The device, while it is entered.

    Args:
        lag: how many launches the host is ahead of the device. With 0, as on small problems, the device is never busy.
        memory: its bytes in all. Set `free` and `cached` to change what the driver and PyTorch's allocator report.
    """

    def __init__(self, lag=0, memory=2**34):
        self.lag, self.memory, self.free, self.cached = lag, memory, memory, 0
        self.launches, self.waits = Counter(), Counter()
        self.issued = self.finished = 0
        self.making, self.copying = HOST, False

    def __enter__(self):
        calls, run_backward = _Calls(self), torch.autograd._engine_run_backward

        def backward(roots, *args, **kwargs):
            on_device = any(_side(root) != HOST for root in _tensors(roots))
            with self.making_on(EITHER if on_device else HOST), calls:
                return run_backward(roots, *args, **kwargs)

        driver = {
            "current_stream": lambda device=None: SimpleNamespace(record_event=lambda: _Event(self)),
            "synchronize": lambda device=None: self.wait(),
            "get_device_properties": lambda device=None: SimpleNamespace(total_memory=self.memory),
            "mem_get_info": lambda device=None: (self.free, self.memory),
            "memory_allocated": lambda device=None: 0,
            "memory_reserved": lambda device=None: self.cached,
            "memory_stats": lambda device=None: {"inactive_split_bytes.all.current": self.cached},
        }
        self._stack = ExitStack()
        for part in (
            mock.patch.dict(os.environ, TORCHLR_TRITON="0"),
            mock.patch.multiple(torch.cuda, **driver),
            mock.patch.object(torch.autograd, "_engine_run_backward", backward),
            calls,
            _Kernels(self),
        ):
            self._stack.enter_context(part)
        return self

    def __exit__(self, *error):
        self._stack.close()

    def reset(self):
        """Count from zero."""
        self.launches, self.waits = Counter(), Counter()

    def launch(self):
        self.launches[_line()] += 1
        self.issued += 1

    def wait(self, until=None):
        self.waits[_line()] += 1
        self.finished = self.issued if until is None else until

    @contextmanager
    def making_on(self, side):
        """A block in which tensors that are made from nothing are on `side`."""
        before, self.making = self.making, side
        try:
            yield
        finally:
            self.making = before

    def copy(self, tensor, side, dtype=None, blocking=True):
        """A transfer, which autograd takes back the other way."""
        self.launch()
        if blocking:
            self.wait()
        return _Transfer.apply(tensor, self, side, dtype or tensor.dtype)


class _Event:
    def __init__(self, cuda):
        self.cuda, self.position = cuda, cuda.issued

    def query(self):
        return self.position <= max(self.cuda.finished, self.cuda.issued - self.cuda.lag)

    def synchronize(self):
        if not self.query():
            self.cuda.wait(self.position)


class _Transfer(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(tensor, cuda, side, dtype):
        cuda.copying = True
        try:
            with torch._C.DisableTorchFunction():
                return _put(tensor.detach().clone().to(dtype), side)
        finally:
            cuda.copying = False

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.cuda, ctx.origin = inputs[1], (_side(inputs[0]), inputs[0].dtype)

    @staticmethod
    def backward(ctx, gradient):
        return ctx.cuda.copy(gradient, *ctx.origin), None, None, None


class _Calls(TorchFunctionMode):
    """What Python sees: the attributes that name a device, transfers, and the `device` argument."""

    def __init__(self, cuda):
        super().__init__()
        self.cuda = cuda

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name == "__get__":
            attribute = getattr(function.__self__, "__name__", "")
            if attribute in ("device", "is_cuda", "is_cpu") and _side(args[0]) != HOST:
                return {"device": _CUDA, "is_cuda": True, "is_cpu": False}[attribute]
        if name in ("__get__", "__set__", "device", "_parse_to"):
            return function(*args, **kwargs)
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, *args, **kwargs)
        if name in ("numpy", "__array__", "tolist") and _side(args[0]) != HOST:
            if name != "tolist" and not kwargs.get("force"):
                raise TypeError(f"can't convert cuda:0 device type tensor to numpy, at {_line()}")
            return function(self.cuda.copy(args[0], HOST), *args[1:], **kwargs)
        return self._placed(function, name, args, kwargs)

    def _moved(self, name, tensor, *args, **kwargs):
        side, dtype = (_side(tensor) if name == "to" else name), tensor.dtype
        for value in (*args, *map(kwargs.get, ("device", "dtype", "other"))):
            if isinstance(value, Tensor):
                side, dtype = _side(value), value.dtype
            elif isinstance(value, torch.dtype):
                dtype = value
            elif isinstance(value, str | torch.device):
                side = torch.device(value).type
        if side == "meta":
            return tensor.to(side, dtype)
        if (side == HOST) != (_side(tensor) == HOST):
            return self.cuda.copy(tensor, side, dtype, blocking=not kwargs.get("non_blocking"))
        return tensor.to(dtype, copy=kwargs.get("copy", False))

    def _placed(self, function, name, args, kwargs):
        """Call a function whose result is on the device that it names, or else with its operands."""
        named, operands = kwargs.get("device"), _tensors((args, kwargs))
        if named is None and function in _device._device_constructors():
            named = _device.CURRENT_DEVICE
        if named is None:
            side = DEVICE if any(_side(operand) != HOST for operand in operands) else HOST
        elif (side := DEVICE if isinstance(named, int) else torch.device(named).type) == "meta":
            return function(*args, **kwargs)
        else:
            kwargs["device"] = _CPU
        if side == DEVICE and getattr(kwargs.get("generator"), "device", None) == _CPU:
            raise RuntimeError(f"Expected a 'cuda' device type for generator but found 'cpu', at {_line()}")
        with self.cuda.making_on(HOST if name in _UPLOADS else side):
            result = function(*args, **kwargs)
        if isinstance(result, Tensor) and (named is not None or name in _UPLOADS) and _side(result) != side:
            is_blank = name.endswith("_like") or (name.startswith("new_") and name not in _UPLOADS)
            return _put(result, side) if is_blank else self.cuda.copy(result, side)
        return result


class _Kernels(TorchDispatchMode):
    """What the dispatcher sees: each operation's operands are checked, its work counted and its results placed."""

    def __init__(self, cuda):
        super().__init__()
        self.cuda = cuda

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # or the compiler is imported, which takes seconds

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, cuda = kwargs or {}, self.cuda
        with torch._C.DisableTorchFunction():
            if cuda.copying:
                return operation(*args, **kwargs)
            if operation.has_kernel_for_dispatch_key(_COMPOSITE):  # inference mode hands these over whole
                with self:
                    return operation._op_dk(_COMPOSITE, *args, **kwargs)
            operands = _tensors((args, kwargs))
            sides = {_side(operand) for operand in operands} or {cuda.making}
            side = next(side for side in (DEVICE, HOST, EITHER) if side in sides)
            if side == HOST and EITHER in sides and all(part.ndim == 0 for part in operands if _side(part) == HOST):
                side = EITHER
            if side != HOST:
                self._check(operation, args, kwargs, operands)
                if is_launch(operation):
                    cuda.launch()
                if is_wait(operation, args, kwargs):
                    cuda.wait()
            result = operation(*args, **kwargs)
            if side != HOST and not operation.is_view:
                for tensor in _tensors(result):
                    if not any(tensor is operand for operand in operands):
                        _put(tensor, side)
            return result

    def _check(self, operation, args, kwargs, operands):
        stem, on_host = stem_of(operation), [operand for operand in operands if _side(operand) == HOST]
        if stem in _PRODUCTS and not (args[1].is_floating_point() or args[1].is_complex()):
            raise RuntimeError(f"{stem} is not implemented for integers on CUDA, at {_line()}")
        if torch.are_deterministic_algorithms_enabled() and _NOT_DETERMINISTIC.fullmatch(operation.name()):
            raise RuntimeError(f"{stem} does not have a deterministic implementation on CUDA, at {_line()}")
        if not on_host:
            return
        writes_to_host = (stem.endswith("_") or stem in _INDEXING) and _side(args[0]) == HOST
        if stem == "copy_":
            is_allowed = waits = True
        elif stem in _INDEXING:  # indices are uploaded, but values are not
            is_allowed = not writes_to_host and (stem == "index" or _side(args[2]) != HOST or args[2].ndim == 0)
            waits = any(_side(index) == HOST for index in _tensors(args[1]))
        else:  # a tensor with no dimensions passes for a number
            is_allowed = not writes_to_host and stem not in ("cat", "stack") and all(not t.ndim for t in on_host)
            waits = False
        if not is_allowed:
            raise RuntimeError(f"Expected all tensors to be on the same device, in {stem} at {_line()}")
        if waits and not (stem == "copy_" and (args[2:] == (True,) or (_side(args[0]) != HOST and not args[1].ndim))):
            self.cuda.wait()


def _tensors(tree):
    if isinstance(tree, list | tuple | dict):
        return [leaf for part in (tree.values() if isinstance(tree, dict) else tree) for leaf in _tensors(part)]
    return [tree] if isinstance(tree, Tensor) else []


def _storages(tensor):
    """Those of a tensor's values and indices, beneath any wrappers of `torch.func`."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    with torch._C.DisableTorchFunction():
        if tensor.layout == torch.strided:
            return [tensor.untyped_storage()]
        with _disable_current_modes():
            tensor = tensor.detach()
            if tensor.layout == torch.sparse_coo:
                parts = tensor._values(), tensor._indices()
            elif tensor.layout == torch.sparse_csr:
                parts = tensor.values(), tensor.crow_indices(), tensor.col_indices()
            else:
                parts = tensor.values(), tensor.ccol_indices(), tensor.row_indices()
            return [part.untyped_storage() for part in parts]


def _side(tensor):
    return getattr(_storages(tensor)[0], "pretend_side", HOST)


def _put(tensor, side):
    for storage in _storages(tensor):
        storage.pretend_side = side
    return tensor


def _line():
    """The innermost line of torchlr that is running, as "linalg/cg.py:40"."""
    frame = sys._getframe()
    while frame is not None:
        path = frame.f_code.co_filename
        if path.startswith(_PACKAGE) and not path.endswith("precision.py"):
            return f"{path.removeprefix(_PACKAGE)}:{frame.f_lineno}"
        frame = frame.f_back
    return "outside torchlr"
