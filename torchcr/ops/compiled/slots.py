"""Where each node's value and adjoint lie. A slot is used again once its node is dead, so that most stay in cache."""

from collections.abc import Iterator, Sequence

import numpy as np

from torchcr.ops.compiled import opcodes as op
from torchcr.ops.compiled.graph import (
    VARYING,
    Graph,
)
from torchcr.ops.compiled.instructions import Instruction

_UNWANTED = 16  # slots that take the adjoints of nodes which need none; adding to just one would wait each time


def assigned_slots(
    graph: Graph, ordered: list[Instruction], given: np.ndarray, position: np.ndarray, outputs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """The slot of each node's value and of its adjoint, and their number. The nodes `given` take the first.

    A value keeps its slot if a later stage or the gradient reads it. An adjoint lives as long as its node is read.
    """
    last_read = np.zeros(graph.size, dtype=np.int64)
    is_result, is_kept, has_adjoint = np.zeros((3, graph.size), dtype=bool)
    for i, each in enumerate(ordered):
        last_read[each.out] = last_read[each.operands] = i
        is_result[each.out], has_adjoint[each.out] = True, each.wanted > 0
        for nodes in _read_by_gradient(each):
            is_kept[nodes] = True
    results = [each.out for each in ordered]
    stage_of_instruction = np.array([*(graph.stage[out[0]] for out in results), VARYING])
    last_read[outputs] = len(ordered)
    is_kept = is_result & (is_kept | (stage_of_instruction[last_read] > graph.stage[: graph.size]))
    every = np.concatenate([given[:0], *results])
    kept = np.concatenate([given, every[is_kept[every]]])
    value, passing = _reused(results, last_read, is_result & ~is_kept)
    value += len(kept)
    value[kept] = np.arange(len(kept))
    unwanted = len(kept) + passing
    adjoint, adjoints = _reused(results, last_read, has_adjoint)
    adjoint = unwanted + np.where(has_adjoint, _UNWANTED + len(position) + adjoint, np.arange(graph.size) % _UNWANTED)
    adjoint[position] = unwanted + _UNWANTED + np.arange(len(position))
    return value, adjoint, unwanted + _UNWANTED + len(position) + adjoints


def _read_by_gradient(each: Instruction) -> Iterator[np.ndarray]:
    if not each.wanted:
        return
    if each.code in (op.MULTIPLY, op.PRODUCT):
        is_product = each.code == op.PRODUCT
        left, right = np.split(each.operands, [each.rows * each.sizes[0]]) if is_product else each.operands.T
        yield from [right] * (each.wanted & 1) + [left] * (each.wanted >> 1)
    if each.code in (op.DIVIDE, op.WHERE):
        yield each.operands[:, int(each.code == op.DIVIDE)]
    if each.code in op.GRADIENT_READS_OPERAND:
        yield each.operands
    if each.code in op.GRADIENT_READS_RESULT:
        yield each.out


def _reused(results: Sequence[np.ndarray], last_read: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, int]:
    """The slot of each `chosen` node, (node,), and how many slots that takes.

    Instruction i writes `results[i]`, and a node lives from there until the instruction `last_read` has ended.
    """
    nodes = np.flatnonzero(chosen)
    nodes = nodes[np.argsort(last_read[nodes], kind="stable")]
    bounds = np.searchsorted(last_read[nodes], np.arange(len(results) + 1))
    slot, free, top, used = np.zeros(len(chosen), dtype=np.int64), np.empty(len(nodes), dtype=np.int64), 0, 0
    for i, own in enumerate(results):
        own = own[chosen[own]]
        again = min(top, len(own))
        top -= again
        slot[own[:again]] = np.sort(free[top : top + again])
        slot[own[again:]] = np.arange(used, used + len(own) - again)
        used += len(own) - again
        dead = nodes[bounds[i] : bounds[i + 1]]
        free[top : top + len(dead)] = slot[dead]
        top += len(dead)
    return slot, used
