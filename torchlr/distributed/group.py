"""The collectives of one solve, and what happens when a process fails between two of them."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from torchlr.linalg.batches import tree_map

T = TypeVar("T")

_NOTE = 7  # numbers that ride along with a roll call, which spares small sums a collective of their own
_FAILED = -1
_WHOLE = 1024  # elements; a larger tensor enters a checksum by its sum alone
_RELAYED = (ValueError, TypeError, OSError, MemoryError)


class Group:
    """The processes of a solve.

    Each collective opens with a roll call of fixed size, in which a process says what it is about to do, or that it
    has failed. So a process that raises can always answer the others' next call, and none is left waiting.
    A process that dies is an error for the others under gloo; under NCCL, PyTorch's watchdog ends them.
    """

    def __init__(self, handle: "dist.ProcessGroup | None") -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise ValueError(
                "torchlr.distributed needs a process group; call torch.distributed.init_process_group first, "
                "or use torchlr.complete or torchlr.recover in a single process"
            )
        if handle is not None and not isinstance(handle, dist.ProcessGroup):
            raise TypeError(f"group must be a process group that this process belongs to, but is {handle!r}")
        self._handle, self.index, self.size = handle, dist.get_rank(handle), dist.get_world_size(handle)
        on_gpu = "nccl" in dist.get_backend_config(handle) and torch.cuda.is_available()
        self._wire = torch.device("cuda", torch.cuda.current_device()) if on_gpu else torch.device("cpu")
        self._over = False

    @contextmanager
    def together(self) -> Iterator[None]:
        """A block that either every process completes or every process leaves with an exception."""
        try:
            yield
        except Exception as error:
            if not self._over:
                with suppress(RuntimeError):  # if the others are gone too, this process's own error says more
                    self._gathered_notes(_FAILED, None)
                    kind = next((kind for kind in _RELAYED if isinstance(error, kind)), RuntimeError)
                    self._objects((kind, str(error) if type(error) is kind else f"{type(error).__name__}: {error}"))
            raise
        self._roll_call("end")

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            self._over = True
            raise RuntimeError(
                f"process {self.index} lost contact with another, which has died or did not answer within the group's "
                f"timeout; start all of them again, with the same checkpoint if there is one ({error})"
            ) from error

    def _gathered_notes(self, purpose: int, note: Tensor | None) -> Tensor:
        mine = torch.zeros(1 + _NOTE, dtype=torch.float64, device=self._wire)
        mine[0] = purpose
        if note is not None:
            mine[1 : 1 + note.numel()] = note.flatten()
        everyone = mine.new_empty(self.size, len(mine))
        with self._connected():
            dist.all_gather(list(everyone), mine, self._handle)
        return everyone

    def _objects(self, mine: Any) -> list[Any]:
        everyone = [None] * self.size
        with self._connected():
            dist.all_gather_object(everyone, mine, self._handle)
        return everyone

    def _roll_call(self, purpose: str, note: Tensor | None = None) -> Tensor:
        """Check that all processes are here for the same purpose, and return their notes, one in each row."""
        everyone = self._gathered_notes(zlib.crc32(purpose.encode()), note)
        purposes = set(everyone[:, 0].tolist())
        if _FAILED in purposes:
            self._over = True
            index, (kind, message) = next(pair for pair in enumerate(self._objects(None)) if pair[1])
            raise kind(f"on process {index}: {message}")
        if len(purposes) > 1:
            self._over = True
            raise RuntimeError(
                "the processes are out of step; each must make the same calls, with the same versions of torch and "
                "torchlr, and should have the same kind of processor and number of threads"
            )
        return everyone[:, 1 : 1 + (0 if note is None else note.numel())]

    def _sent(self, tensor: Tensor) -> Tensor:
        """A copy for the backend to overwrite."""
        return tensor.new_empty(tensor.shape, device=self._wire).copy_(tensor)

    def share(self, mine: T) -> list[T]:
        """Every process's value of a Python object."""
        self._roll_call("share")
        return self._objects(mine)

    def from_one(self, value: T, source: int) -> T:
        """The Python object that process `source` has."""
        self._roll_call(f"from {source}")
        box = [value]
        with self._connected():
            dist.broadcast_object_list(box, group=self._handle, group_src=source)
        return box[0]

    def any(self, flag: bool) -> bool:
        """Whether the flag is set on any process."""
        return bool(self._roll_call("any", torch.tensor([flag], device=self._wire)).any())

    def total(self, partial: Tensor) -> Tensor:
        """The sum over the processes, with the same bits on each."""
        purpose = f"total {partial.shape} {partial.dtype}"
        if partial.numel() <= _NOTE and not partial.is_complex():
            return self._roll_call(purpose, partial).sum(0).to(partial).view(partial.shape)
        whole = self._sent(partial)
        self._roll_call(purpose)
        with self._connected():
            dist.all_reduce(_reals(whole), group=self._handle)
        return whole.to(partial.device)

    def joined(self, block: Tensor, cuts: list[int], partial: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The (1, n, ...) tensor of which process p has rows `cuts[p] : cuts[p + 1]`; and the total of a (1,) sum."""
        whole = block.new_empty((1, cuts[-1], *block.shape[2:]), device=self._wire)
        parts = whole[0].tensor_split(cuts[1:-1])
        parts[self.index].copy_(block[0])
        notes = self._roll_call(f"join {whole.shape} {whole.dtype}", partial)
        with self._connected():
            # Blocks differ in length, and an all-gather would pad each to the longest.
            sending = [self._broadcast(part, source) for source, part in enumerate(parts) if len(part)]
            for work in sending:
                work.wait()
        return whole.to(block.device), notes.sum(0).to(block.device)

    def _broadcast(self, tensor: Tensor, source: int) -> Any:
        return dist.broadcast(_reals(tensor), group=self._handle, group_src=source, async_op=True)

    def deal(self, columns: list[Tensor], counts: Tensor) -> list[Tensor]:
        """Send the next `counts[p]` elements of each column to process p, and return what the others sent here."""
        counts, columns = counts.to(self._wire), [column.to(self._wire) for column in columns]
        expected = torch.empty_like(counts)
        self._roll_call("deal")
        with self._connected():
            dist.all_to_all_single(expected, counts, group=self._handle)
        sizes = expected.tolist(), counts.tolist()
        received = [column.new_empty(sum(sizes[0])) for column in columns]
        self._roll_call("dealt")
        with self._connected():
            for target, column in zip(received, columns, strict=True):
                dist.all_to_all_single(_reals(target), _reals(column), *sizes, group=self._handle)
        return received

    def agreed(self, tree: T, exact: bool = False) -> T:
        """Process 0's version of a tree of tensors that each has computed for itself.

        Only a checksum travels, unless they differ. Unless `exact`, it may miss last bits of the large tensors.
        """
        checksum = 0

        def add(tensor: Tensor) -> Tensor:
            nonlocal checksum
            digest = tensor if exact or tensor.numel() <= _WHOLE else tensor.sum()
            checksum = zlib.crc32(digest.numpy(force=True).tobytes(), checksum)
            return tensor

        def first(tensor: Tensor) -> Tensor:
            copy = self._sent(tensor)
            self._roll_call(f"first {copy.shape} {copy.dtype}")
            with self._connected():
                self._broadcast(copy, 0).wait()
            return copy.to(tensor.device)

        tree_map(add, tree)
        checksums = self._roll_call("agree", torch.tensor([checksum], device=self._wire))
        return tree if bool((checksums == checksum).all()) else tree_map(first, tree)


def _reals(tensor: Tensor) -> Tensor:
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor
