"""Keeping within memory: an array that would not fit is refused, before the system ends the process without a word."""

import contextlib
import ctypes
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import torch

_UNCHECKED = 2**26  # bytes; looking the limits up costs more than making a smaller array
_HUGE = 2**22  # bytes, from which NumPy asks for huge pages
_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")


class TooLargeError(ValueError, MemoryError):
    """An array that would not fit in memory."""


class _Limit(NamedTuple):
    """A bound on this process's bytes, and how many of them it holds."""

    name: str
    size: int
    used: int


def check_memory(
    shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, what: str, cure: str, share: float = 0.5
) -> None:
    """Refuse an array that would take more than is free, or more than a `share` of what the process may use.

    The default share leaves room for the temporaries that come with most arrays.
    """
    needed = math.prod(shape) * dtype.itemsize
    if limit := _exceeded(needed, device, share):
        raise TooLargeError(
            f"{what} of shape {tuple(shape)} is too large: it needs {needed / 1e9:,.2f} GB of memory, and "
            f"{limit.name} {limit.size / 1e9:,.2f} GB, of which {limit.used / 1e9:,.2f} are in use; {cure}"
        )


def is_free(needed: int, device: torch.device) -> bool:
    """Whether so many bytes are free, for work that can be left out."""
    return _exceeded(needed, device, share=1) is None


def _exceeded(needed: int, device: torch.device, share: float) -> _Limit | None:
    """The tightest limit that does not allow so many bytes more."""
    if torch.compiler.is_compiling() or needed < _UNCHECKED:
        return None
    limits = sorted(_limits(device), key=lambda limit: limit.size)
    return next((limit for limit in limits if needed > min(share * limit.size, limit.size - limit.used)), None)


def quick_empty(like: torch.Tensor, dtype: torch.dtype | None = None) -> torch.Tensor:
    """`torch.empty_like`. NumPy makes a large one on the CPU, in huge pages, which are several times faster to map."""
    if like.device.type != "cpu" or like.nbytes < _HUGE:
        return torch.empty_like(like, dtype=dtype)
    return torch.from_numpy(np.empty(like.shape, str(dtype or like.dtype).removeprefix("torch.")))


def return_freed_memory() -> None:
    """Give the holes in the heap back to the system, where the C library is glibc, which otherwise keeps them."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _limits(device: torch.device) -> Iterator[_Limit]:
    if device.type == "cuda":
        # The driver knows of other processes. Of PyTorch's cache, only the segments that are wholly idle can be merged.
        free, total = torch.cuda.mem_get_info(device)
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        fragments = torch.cuda.memory_stats(device).get("inactive_split_bytes.all.current", 0)
        yield _Limit(name="the device has", size=total, used=total - free - (cached - fragments))
        return
    if not hasattr(os, "sysconf"):  # Windows, where an allocation fails cleanly
        yield _Limit(name="the device is taken to have", size=2**36, used=0)
        return
    import resource

    held = _held()
    resident = held.get("RssAnon", 0)  # the pages of mapped files can be dropped
    yield _Limit(name="the device has", size=os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), used=resident)
    for size in _cgroup_limits():
        yield _Limit(name="this job's container (cgroup) allows", size=size, used=resident)
    for kind, counter, name in (
        (resource.RLIMIT_AS, "VmSize", "the address-space limit (ulimit -v) is"),
        (resource.RLIMIT_DATA, "VmData", "the data limit (ulimit -d) is"),
    ):
        if (size := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield _Limit(name=name, size=size, used=held.get(counter, 0))


def _lines(path: Path) -> list[str]:
    """None where the file cannot be read, as on systems other than Linux."""
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []


def _held() -> dict[str, int]:
    """The kernel's counters of this process's memory, in bytes."""
    fields = (line.split() for line in _lines(_PROCESS / "status"))
    return {field[0].rstrip(":"): 1024 * int(field[1]) for field in fields if field[2:] == ["kB"]}


def _cgroup_limits() -> Iterator[int]:
    """Those of the process's control group and of every group above it, in version 1 or 2.

    A container often sees its own group as the root, whatever the path says.
    """
    for line in _lines(_PROCESS / "cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            file = _CGROUPS / controllers / folder / ("memory.limit_in_bytes" if controllers else "memory.max")
            yield from (int(text) for text in _lines(file) if text.isdigit())
