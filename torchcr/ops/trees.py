"""Tensors nested in tuples, lists and dictionaries."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def map_tensors(function: Callable[[Tensor], Any], tree: Any) -> Any:
    if isinstance(tree, Tensor):
        return function(tree)
    if isinstance(tree, dict):
        return {key: map_tensors(function, item) for key, item in tree.items()}
    if isinstance(tree, list | tuple):
        items = [map_tensors(function, item) for item in tree]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    return tree


def tensors_in(tree: Any) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(found.append, tree)
    return found


def with_tensors(tree: Any, tensors: list[Tensor]) -> Any:
    """The same nesting around other tensors, in the order of `tensors_in`."""
    remaining = iter(tensors)
    return map_tensors(lambda _: next(remaining), tree)


def on_cpu(tree: Any) -> Any:
    """Copied in one piece, since the host waits for each copy. Whole numbers must be below 2^53."""
    tensors = tensors_in(tree)
    if not any(x.is_cuda for x in tensors):
        return tree
    pieces = torch.cat([x.double().flatten() for x in tensors]).cpu().split([x.numel() for x in tensors])
    return with_tensors(tree, [piece.view(x.shape).to(x.dtype) for piece, x in zip(pieces, tensors, strict=True)])
