"""Entries sorted into groups, and the groups shared out among threads."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch

from torchlr.backends.compiled import threads


def sort_by(keys: np.ndarray, groups: int, index: np.ndarray, size: int, *columns: np.ndarray) -> list[np.ndarray]:
    """Where each group starts; then `index`, whose values are below `size`, and each column, in the keys' order.

    The sort is stable, and `index` is padded for the kernels to look ahead in.
    """
    from torchlr.backends.compiled import buckets, rows

    start = np.zeros(groups + 1, np.int64)
    buckets.count(keys, start[1:])
    np.cumsum(start, out=start)
    placed = np.zeros(len(keys) + rows.FAR, np.int32 if size < 2**31 else np.int64)
    ordered = [np.empty_like(column) for column in columns]
    shift, low = min(max(groups.bit_length() - 8, 0), 16), np.empty(len(keys), np.uint16)  # about 256 buckets
    for column, out in zip(columns, ordered, strict=True):
        buckets.deal(keys, index, column, shift, start[: -1 : 1 << shift].copy(), low, placed, out)
        for first in range(0, groups if shift else 0, 1 << shift):
            cursor = start[first : first + (1 << shift) + 1].copy()
            span = slice(cursor[0], cursor[-1])
            buckets.place(low[span], placed[span].copy(), out[span].copy(), cursor, placed, out)
    return [start, placed, *ordered]


class Jobs:
    """Ranges of the groups that begin at `start`.

    They are cut by work, which evens out skewed groups, and shrink, so that the threads finish together.
    """

    def __init__(self, start: np.ndarray) -> None:
        work = start + 4 * np.arange(len(start))
        shares = 1 - np.linspace(1, 0, 8 * torch.get_num_threads() + 1) ** 3
        self._cuts = np.unique(np.searchsorted(work, shares * work[-1])).tolist()

    def run(self, kernel: Any, *arguments: Any) -> None:
        """Call `kernel(first, last, *arguments)` for each range."""
        threads.run(kernel, [(first, last, *arguments) for first, last in pairwise(self._cuts)])
