"""A thread pool for kernels that release the GIL.

Numba's `parallel=True` would load a second OpenMP runtime, change torch's thread count and kill forked workers.
"""

import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from torchlr.core.progress import report_progress

_GROUP_COST = 16  # entries that take as long as the work on their group itself
_LEAST_SHARED = 2**16  # entries; fewer are done before another thread wakes


@lru_cache(maxsize=1)
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="torchlr")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork


def run(task: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], stage: str | None = None) -> None:
    """Call `task(*job)` for each job on torch's number of threads, the calling one among them.

    `stage` names the work in the progress bar.
    """
    queue = enumerate(jobs, 1)

    def work() -> None:
        try:
            for number, job in queue:
                task(*job)
                report_progress(stage, number / len(jobs))
        finally:
            deque(queue, maxlen=0)  # after an error or Ctrl-C, the other threads start no more jobs

    threads = torch.get_num_threads()
    others = [_pool(threads - 1).submit(work) for _ in range(min(threads, len(jobs)) - 1)]
    try:
        work()
    finally:
        # A thread may get no core for milliseconds while torch's idle ones spin; do not wait for it to find no work.
        started = [other for other in others if not other.cancel()]
        wait(started)
    for other in started:
        other.result()


def ranges(start: np.ndarray) -> list[tuple[int, int]]:
    """Jobs for the groups of entries that begin at `start`, each its first group and the one after its last.

    They are cut by work, which evens out skewed groups, and shrink, so that the threads finish together.
    """
    work = start + _GROUP_COST * np.arange(len(start))
    jobs = 8 * torch.get_num_threads() if work[-1] >= _LEAST_SHARED else 1
    shares = 1 - np.linspace(1, 0, jobs + 1) ** 3
    return list(pairwise(np.unique(np.searchsorted(work, shares * work[-1])).tolist()))
