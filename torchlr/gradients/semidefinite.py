"""The derivative of the projection on positive semidefinite matrices."""

import torch
from torch import Tensor

from torchlr.linalg.factors import Factors, ratio
from torchlr.structures import PositiveSemidefinite
from torchlr.structures.psd import hermitian_part


class TracedSemidefinite(PositiveSemidefinite):
    """The same set. Autograd cannot do this one: it would invert [L, conj(R)], whose halves converge to each other."""

    def finish(self, factors: Factors) -> Factors:
        left, right = (factor.detach() for factor in factors)
        rank = left.shape[-1]
        values, vectors = hermitian_part((left, right))
        kept = (values > 0) & (torch.arange(values.shape[-1], device=values.device) < rank)
        roots = torch.where(kept, values, 0).sqrt()
        top, own = vectors[..., :rank], roots[:, None, :rank]

        def product(first: Tensor, second: Tensor) -> Tensor:
            return (first @ (second.mT @ top) + second.conj() @ (first.mH @ top)) / 2

        # The change of the Hermitian part, times the leading eigenvectors: zero, but it carries the graph.
        change = product(factors[0] - left, right) + product(left, factors[1] - right)
        outside = ratio(torch.ones_like(own), own)
        among = ratio((own > 0).to(own.dtype), roots[..., None] + own)
        gains = torch.where(kept[..., None], among, ratio(own, own.square() - values[..., None]))
        inside = vectors.mH @ change
        root = top * own + (change - vectors @ inside) * outside + vectors @ (gains * inside)
        return root, root.conj().resolve_conj()
