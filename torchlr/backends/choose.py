"""The one place where a back end is chosen."""

from functools import singledispatch

import torch
from torch import Tensor

from torchlr.backends.compiled import can_compile
from torchlr.backends.compiled.misfit import CompiledMisfit
from torchlr.backends.compiled.sensing import CompiledSparse, SparseMisfit
from torchlr.backends.dense import DenseMisfit
from torchlr.backends.misfit import Misfit
from torchlr.backends.sampled import SampledMisfit, Size
from torchlr.backends.triton import gate
from torchlr.linalg.entries import sample
from torchlr.operators.base import Operator
from torchlr.operators.masked import Masked, suits_table
from torchlr.operators.sampling import Sampling
from torchlr.operators.sparse import Sparse

COMPILE_FROM = 300_000  # entries in all; below this, a whole solve in PyTorch takes about as long as loading Numba
_TABLE_GAIN = 16  # a cell of a dense table costs PyTorch this many times less than an entry of a list


@singledispatch
def bind(operator: Operator, y: Tensor) -> Misfit:
    """The misfit of a prepared operator to y (B, m), on the fastest back end for them."""
    faster = accelerated(operator)
    return (SparseMisfit if SparseMisfit.suits(faster, y) else Misfit)(faster, y)


@bind.register
def bind_entries(operator: Sampling, y: Tensor, size: Size | None = None) -> SampledMisfit:
    """`size` is that of the whole problem, where these entries are a part of it."""
    dense = size is None and suits_table(operator.shape, operator.m)
    size = size or Size.of(operator)
    if isinstance(operator, Masked) and size.entries < _TABLE_GAIN * COMPILE_FROM:
        return DenseMisfit(operator, y, size)
    traced = _is_traced(y, operator.weights)
    if y.device.type == "cpu" and len(y) * size.entries >= COMPILE_FROM and not traced and can_compile():
        return CompiledMisfit(operator, y, size, small=size.entries < COMPILE_FROM)
    if not dense and not traced and gate.serves(y):
        from torchlr.backends.triton.misfit import TritonMisfit

        return TritonMisfit(operator, y, size)
    return (DenseMisfit if dense else SampledMisfit)(operator, y, size)


def entries_of(left: Tensor, right: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """`linalg.entries.sample`, on the fastest back end."""
    if not _is_traced(left, right) and gate.serves(left):
        from torchlr.backends.triton import launch

        return launch.sample(left, right, rows, cols)
    return sample(left, right, rows, cols)


def _is_traced(*tensors: Tensor | None) -> bool:
    return torch.is_grad_enabled() and any(part is not None and part.requires_grad for part in tensors)


def accelerated(operator: Operator) -> Operator:
    """The operator with compiled products, where it is one large, real, sparse matrix on the CPU."""
    inner = operator.innermost
    if type(inner) is not Sparse or inner.values.device.type != "cpu" or inner.values.is_complex():
        return operator
    large = len(inner.values) == 1 and inner.values.shape[1] >= COMPILE_FROM and can_compile()
    return operator.with_innermost(inner.cached("compiled", lambda: CompiledSparse(inner))) if large else operator
