"""Picking and merging problems in trees (dataclasses, tuples, dicts) of tensors that lead with the batch."""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchlr.linalg.host import peek

Tree = TypeVar("Tree")


def tree_map(function: Callable[..., Tensor], tree: Tree, *others: Any) -> Tree:
    """Apply `function` to the matching tensors of like trees. Other leaves come from the first."""
    result: Any = tree
    if isinstance(tree, Tensor):
        result = function(tree, *others)
    elif isinstance(tree, tuple):
        result = tuple(tree_map(function, *parts) for parts in zip(tree, *others, strict=True))
    elif isinstance(tree, dict):
        result = {key: tree_map(function, part, *(other[key] for other in others)) for key, part in tree.items()}
    elif dataclasses.is_dataclass(tree):
        result = copy.copy(tree)
        for field in dataclasses.fields(tree):
            parts = (getattr(node, field.name) for node in (tree, *others))
            object.__setattr__(result, field.name, tree_map(function, *parts))
    return result


def per_problem(values: Tensor, like: Tensor) -> Tensor:
    """(B,) values, shaped to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def select(tree: Tree, index: Tensor) -> Tree:
    """The problems at `index`."""
    return tree_map(lambda tensor: tensor.index_select(0, index), tree)


def merge(whole: Tree, index: Tensor, part: Tree) -> Tree:
    """`whole` with the problems at `index` replaced by `part`."""
    return tree_map(lambda old, new: old.index_copy(0, index, new), whole, part)


def choose(mask: Tensor, new: Tree, old: Tree) -> Tree:
    """`new` for the problems where `mask` holds, else `old`."""
    seen = peek(mask)
    if seen is not None and seen.all():
        return new
    return tree_map(lambda a, b: a if a is b else torch.where(per_problem(mask, a), a, b), new, old)


def flatten(tensor: Tensor, batch: tuple[int, ...], dims: int) -> Tensor:
    """One batch dimension before the last `dims`: of size 1 where the tensor is shared, else the whole batch."""
    own = tensor.shape[tensor.ndim - dims :]
    if math.prod(tensor.shape[: tensor.ndim - dims]) == 1:
        return tensor.reshape(1, *own)
    return tensor.expand(*batch, *own).reshape(math.prod(batch), *own)


def pad_by_problem(owner: Tensor, problems: int, *columns: Tensor) -> tuple[Tensor, ...]:
    """Deal entries out to their `owner`: a mask of the real ones, then each column, all (problems, most)."""
    owner, order = owner.sort(stable=True)
    counts = torch.bincount(owner, minlength=problems)
    slot = torch.arange(len(owner), device=owner.device) - (counts.cumsum(0) - counts)[owner]
    shape = (problems, int(counts.max()))
    columns = (torch.ones_like(owner, dtype=torch.bool), *columns)
    return tuple(column.new_zeros(shape).index_put((owner, slot), column[order]) for column in columns)
