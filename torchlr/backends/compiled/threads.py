"""Threads for kernels that release the GIL.

Where it can, the work runs on the threads of PyTorch's OpenMP runtime. After each tensor operation they spin for
milliseconds, and would keep other threads off the cores for as long. Elsewhere there is a pool. Numba's
`parallel=True` would load a second OpenMP runtime, change torch's thread count and kill forked workers.
"""

import ctypes
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch

from torchlr.core.progress import report_progress

_GROUP_COST = 16  # entries that take as long as the work on their group itself
_LEAST_SHARED = 2**16  # entries; fewer are done before another thread wakes
_BODY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FIRST_PROCESS = os.getpid()


@cache
def _parallel_region() -> Any:
    """`GOMP_parallel(body, data, threads, flags)` of the runtime that PyTorch is linked to, or None."""
    try:
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    start.argtypes, start.restype = (_BODY, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return start


@lru_cache(maxsize=1)
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="torchlr")


def run(task: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], stage: str | None = None) -> None:
    """Call `task(*job)` for each job on torch's number of threads, the calling one among them.

    `stage` names the work in the progress bar.
    """
    queue, threads, errors = enumerate(jobs, 1), torch.get_num_threads(), []

    def work(_: Any = None) -> None:
        try:
            for number, job in queue:
                task(*job)
                report_progress(stage, number / len(jobs))
        except BaseException as error:  # Ctrl-C too, which cannot pass through the OpenMP runtime
            errors.append(error)
            deque(queue, maxlen=0)

    if min(threads, len(jobs)) <= 1:
        work()
    elif os.getpid() == _FIRST_PROCESS and (region := _parallel_region()):  # no thread survives a fork
        region(_BODY(work), None, threads, 0)
    else:
        others = [_pool(threads - 1, os.getpid()).submit(work) for _ in range(min(threads, len(jobs)) - 1)]
        work()
        wait([other for other in others if not other.cancel()])
    if errors:
        raise errors[0]


def ranges(start: np.ndarray) -> list[tuple[int, int]]:
    """Jobs for the groups of entries that begin at `start`, each its first group and the one after its last.

    They are cut by work, which evens out skewed groups, and shrink, so that the threads finish together.
    """
    work = start + _GROUP_COST * np.arange(len(start))
    jobs = 8 * torch.get_num_threads() if work[-1] >= _LEAST_SHARED else 1
    shares = 1 - np.linspace(1, 0, jobs + 1) ** 3
    return list(pairwise(np.unique(np.searchsorted(work, shares * work[-1])).tolist()))
