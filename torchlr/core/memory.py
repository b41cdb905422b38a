"""Refusing an array that would not fit in memory."""

import math
import os

import torch


class TooLargeError(ValueError, MemoryError):
    """An array that would not fit in memory."""


def check_memory(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device, what: str, cure: str) -> None:
    """Refuse an array that would take more than half of the device's memory."""
    needed = math.prod(shape) * dtype.itemsize
    if needed < 2**28:
        return
    if device.type == "cuda":
        total = torch.cuda.get_device_properties(device).total_memory
    elif hasattr(os, "sysconf"):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:
        total = 2**36
    if needed > total / 2:
        raise TooLargeError(
            f"{what} of shape {tuple(shape)} is too large: it needs {needed / 1e9:,.1f} GB of memory, "
            f"and the device has {total / 1e9:,.1f} GB; {cure}"
        )
