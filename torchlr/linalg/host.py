"""Reading stopping flags without stalling an accelerator."""

import numpy as np
import torch
from torch import Tensor


def is_host(tensor: Tensor) -> bool:
    """Whether the tensor is on the CPU, where reading it is free and an operation has no launch to pay for."""
    return tensor.device.type == "cpu"


def peek(flags: Tensor) -> np.ndarray | None:
    """The flags where reading them is free, else None. Use it for short cuts only."""
    return flags.numpy() if is_host(flags) else None


class Watch:
    """Follows a tensor of "still running" flags through a loop.

    On CUDA the flags are copied in the background and read one step late, so the loop must freeze what has finished.
    The device then always has a step to work on, and the host is never further ahead than that. The delay does not
    depend on timing, so processes that share collectives leave a loop together.
    """

    def __init__(self) -> None:
        self._pending: tuple[Tensor, torch.cuda.Event] | None = None

    def __call__(self, flags: Tensor) -> np.ndarray | None:
        """These flags, or on CUDA those of the last call."""
        if not flags.is_cuda:
            return flags.numpy(force=True)
        last = self._pending
        self._pending = flags.to("cpu", non_blocking=True), torch.cuda.current_stream(flags.device).record_event()
        if last is None:
            return None
        last[1].synchronize()
        return last[0].numpy()
