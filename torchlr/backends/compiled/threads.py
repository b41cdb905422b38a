"""A thread pool for kernels that release the GIL.

Numba's `parallel=True` would load a second OpenMP runtime, change torch's thread count and kill forked workers.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import lru_cache
from typing import Any

import torch


@lru_cache(maxsize=1)
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="torchlr")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # threads do not survive a fork


def run(task: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> None:
    """Call `task(*job)` for each job on torch's number of threads, the calling one among them."""
    queue = iter(jobs)

    def work() -> None:
        for job in queue:
            task(*job)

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
