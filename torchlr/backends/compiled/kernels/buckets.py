"""The loops of a stable counting sort in two stages, each of which writes to few enough places to stay in the cache.

A bucket holds the 2^`shift` keys that share their high bits. The entries' weights may be empty arrays.
"""

from typing import Any

import numpy as np

# Numba's stubs count an intrinsic's typing context among its arguments.
# mypy: disable-error-code="call-arg, var-annotated"
from torchlr.backends.compiled.kernels.compiler import compiled
from torchlr.backends.compiled.kernels.vectors import get, lane, load, pack, prefetch, store


@compiled
def find_starts(keys: Any, start: Any) -> bool:
    """Note where each key up to the last one starts, and return true; unless the keys are out of order."""
    group = -1
    for entry in range(len(keys)):
        key = get(keys, entry)
        if key < group:
            return False
        while group < key:
            group += 1
            start[np.uint64(group)] = entry
    return True


@compiled
def count(keys: Any, shift: int, counts: Any) -> None:
    """Add up how many keys fall in each bucket."""
    for entry in range(len(keys)):
        counts[np.uint64(get(keys, entry) >> shift)] += 1


@compiled
def deal(keys: Any, source: Any, shift: int, cursor: Any, low: Any, target: Any) -> None:
    """Put each entry's index, value and weight in its bucket, whose next free slot is in `cursor`.

    `low` gets the rest of its key.
    """
    index, values, weights = target
    for entry in range(len(keys)):
        key = get(keys, entry)
        slot = np.uint64(get(cursor, key >> shift))
        cursor[np.uint64(key >> shift)] = slot + np.uint64(1)
        prefetch(low, slot + np.uint64(32), (0,))
        prefetch(index, slot + np.uint64(16), (0,))
        prefetch(values, slot + np.uint64(16), (0,))
        low[slot], index[slot], values[slot] = key & ((1 << shift) - 1), get(source[0], entry), get(source[1], entry)
        if len(weights):
            weights[slot] = get(source[2], entry)


@compiled
def place(low: Any, source: Any, begin: int, start: Any, cursor: Any, target: Any) -> None:
    """Put a copy of the bucket that starts at `begin` back in order, and note where each of its keys starts.

    `cursor` comes as zeros, one for each key.
    """
    index, values, weights = target
    for entry in range(len(low)):
        cursor[get(low, entry)] += 1
    for key in range(len(start)):
        start[key], cursor[key], begin = begin, begin, begin + cursor[key]
    for entry in range(len(low)):
        slot = np.uint64(get(cursor, get(low, entry)))
        cursor[get(low, entry)] = slot + np.uint64(1)
        index[slot], values[slot] = get(source[0], entry), get(source[1], entry)
        if len(weights):
            weights[slot] = get(source[2], entry)


@compiled
def add_moments(keys: Any, values: Any, scale: float, sums: Any) -> None:
    """For each key: its count, its first value, and the sums of the distances from that and of their squares.

    Values are multiplied by `scale`. Distances, unlike the values themselves, lose no digits to a large mean.
    """
    for entry in range(len(keys)):
        prefetch(sums, 4 * get(keys, min(entry + 32, len(keys) - 1)), (0,))
        at, value = 4 * get(keys, entry), get(values, entry) * scale
        own = load(sums, at, (0, 0, 0, 0))
        first = value if lane(own, 0) == 0 else 0.0
        distance = value - (lane(own, 1) + first)
        store(sums, at, own + pack(sums, (1, first, distance, distance * distance)))
