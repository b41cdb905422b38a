"""Reading stopping flags without stalling an accelerator."""

import numpy as np
import torch
from torch import Tensor

_LAUNCH_BOUND = 2**16  # elements of a batch's factor; a device is done with so few before the next launch arrives


def is_host(tensor: Tensor) -> bool:
    """Whether the tensor is on the CPU, where reading it is free and an operation has no launch to pay for."""
    return tensor.device.type == "cpu"


def is_launch_bound(factor: Tensor) -> bool:
    """Whether work on factors of this size leaves a device idle, so that to wait for it costs about one launch."""
    return factor.numel() <= _LAUNCH_BOUND


def peek(flags: Tensor, wait: bool = False) -> np.ndarray | None:
    """The flags where reading them is free or worth a `wait`, else None. Use it for short cuts only."""
    return flags.numpy(force=True) if wait or is_host(flags) else None


class Watch:
    """Follows a tensor of "still running" flags through a loop.

    On CUDA the flags are copied in the background and read one step late, so the loop must freeze what has finished.
    The device then always has a step to work on, and the host is never further ahead than that. The delay does not
    depend on timing, so processes that share collectives leave a loop together. With `wait` there is none.
    """

    def __init__(self, wait: bool = False) -> None:
        self._wait = wait
        self._pending: tuple[Tensor, torch.cuda.Event] | None = None

    def __call__(self, flags: Tensor) -> np.ndarray | None:
        """These flags, or on CUDA those of the last call."""
        if self._wait or not flags.is_cuda:
            return flags.numpy(force=True)
        last = self._pending
        self._pending = flags.to("cpu", non_blocking=True), torch.cuda.current_stream(flags.device).record_event()
        if last is None:
            return None
        last[1].synchronize()
        return last[0].numpy()
