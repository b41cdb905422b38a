"""The callback and the checkpoint, when several processes share a solve."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchlr.api.checkpoints import Checkpointer
from torchlr.api.compaction import Compaction
from torchlr.api.monitor import Bar, Observer
from torchlr.api.options import Options
from torchlr.distributed.group import Group, T
from torchlr.linalg.batches import tree_map
from torchlr.model.problem import Problem
from torchlr.results.result import Result
from torchlr.solvers.solution import Solution


class SharedCheckpointer(Checkpointer):
    """Only the process `keeper` touches the file, so the others need not see its folder."""

    def __init__(self, group: Group, keeper: int, options: Options, problem: Problem, compaction: Compaction) -> None:
        super().__init__(options, problem, compaction)
        self._group, self._keeper, self._device = group, keeper, problem.y.device

    @property
    def _keeps(self) -> bool:
        return self._group.index == self._keeper

    def resume(self) -> Result | None:
        saved = super().resume() if self._keeps else None
        fields = None if saved is None else tree_map(Tensor.cpu, vars(saved))
        fields = self._group.from_one(fields, self._keeper)
        return None if fields is None else Result(**tree_map(lambda tensor: tensor.to(self._device), fields))

    def due(self) -> bool:
        return self._group.any(self._keeps and super().due())

    def save(self, result: Result) -> None:
        if self._keeps:
            super().save(result)


class SharedObserver(Observer):
    """Keeps the processes in step. Any of them may have a callback, and one that asks to stop stops all."""

    def __init__(
        self,
        group: Group,
        present: Callable[[Solution], Result],
        bar: Bar,
        callback: Callable[[Result], Any] | None,
        checkpointer: Checkpointer | None,
    ) -> None:
        self._group, self._called_back = group, group.any(callback is not None)
        if self._called_back and callback is None:
            callback = _ignore  # presenting a fit takes collectives, so every process must do it
        super().__init__(present, bar, callback, checkpointer)

    def __call__(self, residual: Tensor, snapshot: Callable[[], Solution] | None) -> None:
        super().__call__(residual, snapshot)
        if self._called_back:
            self.stopped = self._group.any(bool(self.stopped))

    def agreed(self, tree: T) -> T:
        return self._group.agreed(tree)


def _ignore(result: Result) -> None:
    pass
