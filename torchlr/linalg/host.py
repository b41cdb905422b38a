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

    On CUDA the flags are copied in the background and arrive some steps late, so the loop must freeze what has
    finished. Processes that share collectives have to leave a loop together, so there it waits for them.
    """

    def __init__(self) -> None:
        self._pending: tuple[Tensor, torch.cuda.Event] | None = None

    def __call__(self, flags: Tensor) -> np.ndarray | None:
        """These flags or earlier ones, or None while none have arrived."""
        seen = peek(flags)
        if seen is not None or not flags.is_cuda:
            return seen
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            return flags.cpu().numpy()
        if self._pending is not None:
            copy, event = self._pending
            if not event.query():
                return None
            seen = copy.numpy()
        copy = flags.to("cpu", non_blocking=True)
        self._pending = copy, torch.cuda.current_stream(flags.device).record_event()
        return seen
