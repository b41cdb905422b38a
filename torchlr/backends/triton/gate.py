"""Whether the Triton kernels may be used: they are checked on each device before they are trusted."""

import importlib.util
import os
import threading
from functools import cache

import torch
from torch import Tensor

from torchlr.core.status import warn

SWITCH = "TORCHLR_TRITON"
DEVICE_TYPES = {"cuda"}  # `scripts/check_gpu.py --emulate` adds the CPU, for Triton's interpreter

_lock = threading.Lock()
_passed: set[tuple[torch.device, torch.dtype]] = set()
_failed: set[torch.device] = set()


@cache
def _is_installed() -> bool:
    return importlib.util.find_spec("triton") is not None


def serves(like: Tensor) -> bool:
    """Whether the kernels take tensors of this dtype and device. The first call for each runs the self-check."""
    if like.device.type not in DEVICE_TYPES or like.dtype not in (torch.float32, torch.float64):
        return False
    if os.environ.get(SWITCH, "").strip().lower() in ("0", "false", "no", "off") or not _is_installed():
        return False
    with _lock:
        if like.device not in _failed and (like.device, like.dtype) not in _passed:
            _check(like.new_empty(0))
        return like.device not in _failed


def _check(like: Tensor) -> None:
    try:
        from torchlr.backends.triton import agreement

        with torch.no_grad():
            agreement.check(like)
    except Exception as error:  # a missing compiler, an old card and a wrong answer all have the same cure
        _failed.add(like.device)
        cause = str(error).strip().rpartition("\n")[2]
        warn(
            f"torchlr's Triton kernels failed their self-check on {like.device} ({type(error).__name__}: {cause}), so "
            f"plain PyTorch is used there; the results are not affected. Set {SWITCH}=0 to skip the check, or run "
            "scripts/check_gpu.py for the details."
        )
    else:
        _passed.add((like.device, like.dtype))
