"""Entries sorted into groups."""

from typing import NamedTuple

import numpy as np
import torch

from torchlr.backends.compiled import threads
from torchlr.backends.compiled.arrays import aligned_zeros
from torchlr.core.memory import check_memory
from torchlr.core.progress import report_progress

_CHUNK = 2**20  # entries that a thread takes at a time
_BUCKET_BITS = 7, 11  # the fewest and most: each bucket keeps three cache lines open while entries are dealt
_BUCKET_SIZE = 2**18  # entries, which a cache holds
_LOW = np.uint16  # holds the bits of a key that its bucket does not fix


class Runs:
    """A sorted index that is held as where each value's run starts, as the rows of a CSR matrix are."""

    def __init__(self, start: np.ndarray) -> None:
        self.start = start.astype(index_type(int(start[-1]) + 1), copy=False)

    def __getitem__(self, span: slice) -> np.ndarray:
        kind = self.start.dtype.type  # with any other, NumPy would convert the whole array
        first, last = self.start.searchsorted(kind(span.start), "right") - 1, self.start.searchsorted(kind(span.stop))
        lengths = np.diff(self.start[first : last + 1].clip(span.start, span.stop))
        return np.arange(first, first + len(lengths), dtype=index_type(len(self.start))).repeat(lengths)


class Sorted(NamedTuple):
    """Where each group starts, and the entries in that order. `weights` may be empty."""

    start: np.ndarray
    others: np.ndarray
    values: np.ndarray
    weights: np.ndarray


def index_type(size: int) -> type[np.signedinteger]:
    """The narrower integer that holds indices below `size`."""
    return np.int32 if size <= 2**31 else np.int64


def chunks(entries: int) -> list[slice]:
    """Jobs for so many entries."""
    return [slice(first, min(first + _CHUNK, entries)) for first in range(0, entries, _CHUNK)]


def group_starts(keys: np.ndarray, groups: int) -> np.ndarray | None:
    """Where each group starts, if the keys are already in order."""
    from torchlr.backends.compiled.kernels.buckets import find_starts

    start = np.full(groups + 1, len(keys), index_type(len(keys) + 1))
    return start if find_starts(keys, start) else None


def sort_by(
    keys: np.ndarray | Runs, groups: int, index: np.ndarray | Runs, size: int, values: np.ndarray, weights: np.ndarray
) -> Sorted:
    """The entries in the order of their `keys`, which are below `groups`; `index` is below `size`.

    The sort is stable, and borrows two bytes an entry. Entries that are in order are not copied.
    """
    start = keys.start if isinstance(keys, Runs) else group_starts(keys, groups)
    if start is not None:
        index = index[0 : len(values)]
        if len(values) <= 64 * _CHUNK:  # the copy costs less than kernels for a second index type
            index = index.astype(index_type(size), copy=False)
        return Sorted(start=start, others=index, values=values, weights=weights)
    from torchlr.backends.compiled.kernels import buckets

    each = (
        np.dtype(index_type(size)).itemsize + values.itemsize + weights.itemsize * bool(len(weights)) + _LOW().itemsize
    )
    cure = "use float32 values, map the input from a file, or share the entries out with torchlr.distributed"
    check_memory((len(values), each), torch.uint8, torch.device("cpu"), "a sorted copy of the entries", cure, share=1)
    bits = np.clip((len(values) // _BUCKET_SIZE).bit_length(), *_BUCKET_BITS)
    shift = int(np.clip(groups.bit_length() - bits, 0, np.iinfo(_LOW).bits))
    spans = chunks(len(values))
    counts = np.zeros((len(spans), ((groups - 1) >> shift) + 1), np.int64)
    threads.run(
        buckets.count, [(keys[chunk], shift, row) for chunk, row in zip(spans, counts, strict=True)], "counting entries"
    )
    edges = np.append(0, counts.sum(0).cumsum())
    cursors = edges[:-1] + counts.cumsum(0) - counts

    start, low = np.full(groups + 1, len(values), index_type(len(values) + 1)), np.empty(len(values), _LOW)
    target = np.empty(len(values), index_type(size)), np.empty_like(values), np.empty_like(weights)

    def deal(chunk: slice, cursor: np.ndarray) -> None:
        source = index[chunk].astype(target[0].dtype, copy=False), values[chunk], weights[chunk]
        buckets.deal(keys[chunk], source, shift, cursor, low, target)

    def place(bucket: int) -> None:
        span, starts = slice(edges[bucket], edges[bucket + 1]), start[:-1][bucket << shift : (bucket + 1) << shift]
        source = tuple(column[span].copy() for column in target)
        buckets.place(low[span], source, span.start, starts, np.zeros_like(starts), target)

    threads.run(deal, list(zip(spans, cursors, strict=True)), "sorting, step 1 of 2")
    threads.run(place, [(bucket,) for bucket in range(counts.shape[1])], "sorting, step 2 of 2")
    return Sorted(start=start, others=target[0], values=target[1], weights=target[2])


def order_of(keys: np.ndarray | Runs, groups: int, entries: int) -> np.ndarray:
    """The stable order of the keys."""
    places, unused = np.arange(entries, dtype=index_type(entries)), np.empty(entries, np.float32)
    return sort_by(keys, groups, places, entries, unused, unused[:0]).others


def group_moments(keys: np.ndarray | Runs, groups: int, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each group's count, mean and standard deviation, in double precision, with no sort and no copy."""
    from torchlr.backends.compiled.kernels.buckets import add_moments

    sums, unit = (
        aligned_zeros(4 * groups, np.dtype(float)),
        float(np.abs(values[:_CHUNK]).max()) or 1.0,
    )  # keeps the squares in range
    for span in chunks(len(values)):
        add_moments(keys[span], values[span], 1 / unit, sums)
        report_progress("looking for offsets", span.stop / len(values))
    count, first, distances, squares = sums.reshape(-1, 4).T
    shift = distances / count.clip(min=1)
    return (
        count,
        unit * (first + shift),
        unit * np.sqrt((squares - shift * distances).clip(min=0) / (count - 1).clip(min=1)),
    )
