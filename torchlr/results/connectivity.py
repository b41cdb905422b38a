"""Parts of a matrix that no entry joins. Each fixes its factors only up to a basis of its own."""

import numpy as np
import torch
from torch import Tensor

from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.factors import Factors

_MOST_PASSES = 6  # over the entries; they reach nearly every row, unless the pattern is a band


def components(misfit: SampledMisfit, rank: Tensor) -> Factors | None:
    """For each side, (B, n): the number of the part that each row lies in; None where no problem has several.

    A part counts if it has more rows and columns than the `rank` (B,). A smaller one says next to nothing beyond the
    prior. It is given the number 0, as is the part with the fullest row.
    """
    (n1, n2), counts = misfit.operator.shape, [misfit.entries_per_row(side) for side in (0, 1)]
    reached = [counts[0] < 0, counts[1] < 0]
    reached[0] = reached[0].scatter(1, counts[0].argmax(1, keepdim=True), True)
    for side in (1, 0) * (_MOST_PASSES // 2):
        reached[side] |= misfit.row_sums(side, reached[1 - side][..., None].to(misfit.like.dtype))[..., 0].real > 0
        if ((~reached[side] & (counts[side] > 0)).sum(1) <= rank).all():
            return None

    # The rest is searched on the host, in one graph whose nodes are every problem's rows and then its columns.
    operator, problems = misfit.operator, len(rank)
    rows, cols = (operator.index(side).long().expand(problems, -1) for side in (0, 1))
    unexplored = ~(reached[0].gather(1, rows) & reached[1].gather(1, cols))
    if operator.weights is not None:
        unexplored &= operator.weights > 0
    owner, first = unexplored.nonzero()[:, 0], torch.arange(problems, device=rank.device)[:, None] * (n1 + n2)
    nodes = first + torch.arange(n1 + n2, device=rank.device)
    hubs = first + counts[0].argmax(1, keepdim=True)
    merged = torch.where(torch.cat(reached, 1), hubs, nodes)
    edges = torch.stack([merged[owner, rows[unexplored]], merged[owner, n1 + cols[unexplored]]])
    edges = operator.pooled(edges) if operator.is_sharded else edges
    labels = torch.from_numpy(_labels(edges.numpy(force=True), nodes.numel())).to(rank.device)[merged]
    sizes = [torch.bincount(part.flatten(), minlength=nodes.numel())[labels] for part in labels.split((n1, n2), 1)]
    apart = (torch.minimum(*sizes) > rank[:, None]) & (labels != labels.gather(1, hubs - first))
    if not apart.any():
        return None
    left, right = torch.where(apart, labels + 1, 0).split((n1, n2), 1)
    return left, right


def _labels(edges: np.ndarray, nodes: int) -> np.ndarray:
    from scipy.sparse import coo_array, csgraph

    graph = coo_array((np.ones(edges.shape[1], bool), tuple(edges)), (nodes, nodes))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int64)
