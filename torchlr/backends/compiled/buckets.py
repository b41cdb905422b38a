"""The loops of a stable counting sort in two stages, each of which writes to few enough places to stay in the cache.

A bucket holds the 2^`shift` keys that share their high bits.
"""

from typing import Any

import numpy as np

# Numba's stubs count an intrinsic's typing context among its arguments.
# mypy: disable-error-code="call-arg"
from torchlr.backends.compiled.compiler import compiled
from torchlr.backends.compiled.vectors import prefetch


@compiled
def count(keys: Any, counts: Any) -> None:
    """Add up how often each key occurs."""
    for key in keys:
        counts[np.uint64(key)] += 1


@compiled
def deal(keys: Any, others: Any, source: Any, shift: int, cursor: Any, low: Any, index: Any, values: Any) -> None:
    """Put each entry in its bucket, whose next free slot is in `cursor`. `low` gets the rest of its key."""
    for entry in range(np.uint64(len(keys))):
        bucket = np.uint64(keys[entry] >> shift)
        slot = np.uint64(cursor[bucket])
        cursor[bucket] += 1
        prefetch(low, slot + np.uint64(32), (0,))
        prefetch(index, slot + np.uint64(16), (0,))
        prefetch(values, slot + np.uint64(16), (0,))
        low[slot] = keys[entry] & ((1 << shift) - 1)
        index[slot] = others[entry]
        values[slot] = source[entry]


@compiled
def place(low: Any, others: Any, source: Any, cursor: Any, index: Any, values: Any) -> None:
    """Put a copy of one bucket's entries back in order; `cursor` holds the next free slot of each of its keys."""
    for entry in range(np.uint64(len(low))):
        slot = np.uint64(cursor[low[entry]])
        cursor[low[entry]] += 1
        index[slot] = others[entry]
        values[slot] = source[entry]
