"""From each process's arguments to one problem: check that they fit together, then shard the operator."""

import math
import zlib
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlr.backends.misfit import sum_of_squares
from torchlr.core.checks import as_tensor, working_dtype
from torchlr.distributed.group import Group
from torchlr.distributed.sampling import ShardedSampling
from torchlr.distributed.sharded import Idle, Sharded
from torchlr.model.noise import as_whitener, noise_shape
from torchlr.operators.base import Operator
from torchlr.operators.convert import paired, placement
from torchlr.operators.sampling import Sampling
from torchlr.operators.whitened import Diagonal, Whitened, Whitener, on_vectors, whiten
from torchlr.results.result import Result


class Share(NamedTuple):
    """This process's part of the problem, as `run` takes it."""

    operator: Operator
    y: Tensor
    whitener: Whitener | None
    batch: tuple[int, ...]


def common(group: Group, mine: dict[str, Any] | None) -> dict[str, Any]:
    """The named values, which must be equal on all the processes that have an opinion. One at least has."""
    (first, wanted), *others = ((index, one) for index, one in enumerate(group.share(mine)) if one is not None)
    for index, values in others:
        for name, value in values.items():
            if value != wanted[name]:
                raise ValueError(
                    f"{name} must be the same on every process, but is {wanted[name]} on process {first} "
                    f"and {value} on process {index}"
                )
    return wanted


def described(value: Any, name: str) -> str:
    """A few words that tell one array, pair of arrays or fit from another."""
    if value is None:
        return "None"
    if isinstance(value, Result):
        value = value.left, value.right
    if isinstance(value, tuple | list) and all(getattr(part, "ndim", 0) >= 2 for part in value):
        return ", ".join(described(part, name) for part in value)
    tensor = as_tensor(value, name)
    if tensor.numel() == 1:
        return str(tensor.item())
    checksum = zlib.crc32(tensor.to(working_dtype(tensor.dtype)).numpy(force=True).tobytes())
    return f"an array of shape {tuple(tensor.shape)} with checksum {checksum:08x}"


def share_of(group: Group, local: Operator | None, y: Tensor, variance: Any, covariance: Any) -> Share:
    """Shard a checked operator. A process whose y is empty takes the shapes, dtype and device from the others."""
    m = y.shape[-1]
    made: int = getattr(local, "m", 0)
    if m == 0 and made:
        raise ValueError(f"A makes {made} measurements, but y is empty")
    if m == 0 or local is None:
        local, facts = None, None
    else:
        if not local.complex_linear:
            raise ValueError("A is linear over the reals only; pass real=True, or solve in a single process")
        batch, device = placement(local, y, noise_shape(variance, covariance))
        facts = {
            "shape": local.shape,
            "the batch": batch,
            "the kind of device": device.type,
            "whether variance or covariance is given": variance is not None or covariance is not None,
        }
    everyone = group.share(local and (m, y.dtype, local.dtype, isinstance(local, Sampling)))
    if not any(everyone):
        raise ValueError("nothing is observed: no process has any measurement")
    counts, y_dtypes, own_dtypes, samplings = zip(*filter(None, everyone), strict=True)
    shape, batch, kind, weighted = common(group, facts).values()
    dtype = working_dtype(*y_dtypes, *own_dtypes)

    whitener = None
    if local is None:
        y = torch.zeros(math.prod(batch), 0, dtype=dtype, device=kind)
    else:
        local, y = paired(local, y, batch, dtype, device)
        whitener = as_whitener(variance, covariance, batch, m, dtype, device)
    real = common(group, None if local is None else {"real": local.real})["real"]

    operator: Operator
    if all(samplings) and len(y) == 1 and not real:
        nowhere = torch.zeros(1, 0, dtype=torch.int64, device=y.device)
        entries = local if isinstance(local, Sampling) else Sampling.of_checked(nowhere, nowhere, shape)
        operator = ShardedSampling(entries, group, sum(counts))
    else:
        operator = Sharded(local or Idle(shape, real), group)
    if not weighted:
        return Share(operator, y, None, batch)
    return Share(*_whitened(group, operator, y, whitener or Diagonal(y.real.new_ones(1, 1))), batch)


class _General:
    """A whitener that hides its kind. A `Diagonal` leads to collectives of its own, which all must make or none."""

    def __init__(self, local: Whitener) -> None:
        self.local = local

    def forward(self, v: Tensor) -> Tensor:
        return self.local.forward(v)

    def adjoint(self, v: Tensor) -> Tensor:
        return self.local.adjoint(v)

    def select(self, index: Tensor) -> Whitener:
        return _General(self.local.select(index))


def _whitened(group: Group, operator: Operator, y: Tensor, whitener: Whitener) -> tuple[Operator, Tensor, Whitener]:
    """Apply the part of the whitening that differs between measurements, and return the factor that all share.

    `build_problem` would take that factor from this process's weights alone.
    """
    size = y.real.new_ones(1, 1)
    if group.any(not isinstance(whitener, Diagonal)):
        whitened: Operator = Whitened(operator, _General(whitener))
    else:
        assert isinstance(whitener, Diagonal)
        squares = operator.total(sum_of_squares(whitener.weights.double().expand_as(y)))
        size = (squares / operator.count(y)).sqrt().to(size)[:, None]
        whitener = Diagonal((whitener.weights / size).expand_as(y))
        if not group.any(bool(((whitener.weights - 1).abs() > 4 * torch.finfo(size.dtype).eps).any())):
            return operator, y, Diagonal(size)
        whitened = whiten(operator, whitener)
    whitened.real = operator.real
    return whitened, on_vectors(whitener.forward, y), Diagonal(size)
