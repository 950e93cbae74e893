"""The operations of a scalar graph that its result needs, in batches, and which of them a gradient flows through."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchcr.ops.compiled import opcodes as op
from torchcr.ops.compiled.graph import (
    Elementwise,
    Graph,
    Product,
    WeightedSum,
)


class Instruction(NamedTuple):
    code: int
    out: np.ndarray
    rows: int
    operands: np.ndarray  # (row, operand) if it is elementwise
    wanted: int  # a bit for each operand that needs a gradient
    sizes: tuple[int, int] = (0, 0)
    bounds: np.ndarray = np.zeros(0, dtype=int)  # of each row's terms
    weights: np.ndarray = np.zeros(0)


def with_slopes(graph: Graph, position: np.ndarray) -> np.ndarray:
    """Which nodes have a derivative with respect to these, (node,)."""
    has_slope = np.zeros(graph.size, dtype=bool)
    has_slope[position] = True
    for step in graph.steps if len(position) else ():
        if isinstance(step, WeightedSum):
            has_slope[step.out[step.row[has_slope[step.operands]]]] = True
        elif isinstance(step, Product):
            has_slope[step.out] = has_slope[step.left].any(2, keepdims=True) | has_slope[step.right].any(
                1, keepdims=True
            )
        elif step.code not in op.WITHOUT_GRADIENT:
            has_slope[step.out] = has_slope[step.operands].any(1)
    return has_slope


def needed_instructions(
    graph: Graph, outputs: np.ndarray, has_slope: np.ndarray
) -> tuple[np.ndarray, list[list[Instruction]]]:
    """One pass from the result backwards finds which nodes it needs, and through which of them a gradient flows."""
    needed, differentiated = np.zeros((2, graph.size), dtype=bool)
    needed[outputs] = differentiated[outputs] = True
    stages: list[list[Instruction]] = [[], [], []]
    for step in reversed(graph.steps):
        is_needed = needed[step.out].any(2) if isinstance(step, Product) else needed[step.out]
        stage_of = graph.stage[step.out[..., 0] if isinstance(step, Product) else step.out]
        for stage in set(stage_of[is_needed].tolist()):
            for instruction in _instructions(step, is_needed & (stage_of == stage), has_slope):
                needed[instruction.operands] = True
                if (differentiated[instruction.out] & has_slope[instruction.out]).any():
                    differentiated[instruction.operands] = True
                else:
                    instruction = instruction._replace(wanted=0)
                stages[stage].append(instruction)
    return needed, [stage[::-1] for stage in stages]


def _instructions(
    step: Elementwise | WeightedSum | Product, kept: np.ndarray, has_slope: np.ndarray
) -> Iterator[Instruction]:
    def wanted(*operands: np.ndarray) -> int:
        return sum(1 << bit for bit, nodes in enumerate(operands) if has_slope[nodes].any())

    if isinstance(step, Elementwise):
        operands = step.operands[kept]
        sizes = (operands.shape[1], 0)
        yield Instruction(step.code, step.out[kept], len(operands), operands, wanted(*operands.T[:3]), sizes)
    elif isinstance(step, WeightedSum):
        terms = kept[step.row]
        bounds = np.concatenate([[0], np.bincount(step.row)[kept].cumsum()])
        out, operands, weights = step.out[kept], step.operands[terms], step.weights[terms]
        yield Instruction(op.LINEAR, out, len(out), operands, 1, bounds=bounds, weights=weights)
    else:
        for batch in np.flatnonzero(kept.any(1))[::-1]:
            out, left, right = step.out[batch, kept[batch]], step.left[batch, kept[batch]], step.right[batch]
            operands = np.concatenate([left, right], axis=None)
            yield Instruction(op.PRODUCT, out.ravel(), len(out), operands, wanted(left, right), right.shape)
