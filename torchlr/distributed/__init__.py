"""Recovery with the measurements split between the processes of a `torch.distributed` group (docs/distributed.md)."""

from torchlr.distributed.api import complete, recover

__all__ = ["complete", "recover"]
