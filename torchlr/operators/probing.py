"""The diagonal of A* A, for an operator that is known only by its products."""

import torch
from torch import Tensor

from torchlr.core.memory import check_memory
from torchlr.linalg.factors import gaussian, identity, ratio
from torchlr.operators.base import Operator

_PROBES = 8
_LEAST = 1e-3  # of the mean; an estimate may even be negative


@torch.no_grad()
def probed_diagonal(operator: Operator, like: Tensor) -> Tensor:
    """(B, n1, n2), from random signs (Hutchinson), and shrunk to its mean as far as its variation is their noise.

    An entry that no measurement touches gets exactly zero. `like` is a (B, m) tensor.
    """
    (n1, n2), side = operator.shape, int(operator.shape[1] > operator.shape[0])
    check_memory((4, len(like), n1, n2), like.dtype, like.device, "the diagonal of A* A", "leave the grid out")
    eye = identity(like.new_empty(min(n1, n2))).expand(len(like), -1, -1)
    total = squares = torch.zeros((), dtype=like.real.dtype, device=like.device)
    for probe in range(_PROBES):
        signs = gaussian((1, max(n1, n2), min(n1, n2)), like, probe).sgn().expand(len(like), -1, -1)
        image = operator.normal_product(*((eye, signs) if side else (signs, eye)))(side, eye)
        draw = (signs.conj() * image).real
        total, squares = total + draw, squares + draw.square()
    estimate = total / _PROBES
    mean = estimate.mean((1, 2), keepdim=True)
    noise = (squares / _PROBES - estimate.square()).mean((1, 2), keepdim=True) / (_PROBES - 1)
    share = (1 - ratio(noise, (estimate - mean).square().mean((1, 2), keepdim=True))).clamp(min=0)
    diagonal = torch.lerp(mean, estimate, share).maximum(_LEAST * mean) * (squares > 0)
    return diagonal.mT if side else diagonal
