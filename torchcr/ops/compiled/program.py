"""A scalar graph as the kernel's instructions: only the nodes that the result needs, one stage after another."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchcr.ops.compiled import opcodes as op
from torchcr.ops.compiled.graph import BY_CHAIN, SHARED, VARYING, Elementwise, Graph, Product, WeightedSum

_COST = {op.LINEAR: 0.4, op.PRODUCT: 0.15, op.LARGEST: 0.4, op.LGAMMA: 30.0, op.ERFC: 20.0, op.LOG_NDTR: 30.0}
_COST |= dict.fromkeys((op.EXP, op.EXPM1, op.LOG, op.LOG1P), 3.0) | {op.LOG_SIGMOID: 8.0}


class Program(NamedTuple):
    """An immutable record of plain arrays. Slots hold the constants, each stage's inputs, the results, and scratch."""

    instructions: np.ndarray  # (instruction, 7)
    operands: np.ndarray
    weights: np.ndarray
    layout: np.ndarray  # where each stage's inputs, the last two stages' instructions, and the scratch slots begin
    outputs: np.ndarray
    constants: np.ndarray
    slots: int
    work: tuple[float, ...]  # of each stage, in additions


class _Instruction(NamedTuple):
    code: int
    out: np.ndarray
    rows: int
    operands: np.ndarray
    wanted: int  # a bit for each operand that needs a gradient
    sizes: tuple[int, int] = (0, 0)
    bounds: np.ndarray = np.zeros(0, dtype=int)  # of each row's terms
    weights: np.ndarray = np.zeros(0)


def schedule(graph: Graph, inputs: list[np.ndarray], outputs: np.ndarray) -> Program:
    """`inputs` has the nodes of each stage's."""
    needed, stages = _needed_instructions(graph, outputs)
    nodes, numbers = (np.concatenate(each) for each in zip(*graph.constants, strict=True))
    nodes, first = np.unique(nodes, return_index=True)
    nodes, constants = nodes[needed[nodes]], numbers[first][needed[nodes]]
    ordered = [instruction for stage in stages for instruction in stage]
    held = np.concatenate([nodes, *inputs, *(instruction.out for instruction in ordered)])
    slot = np.zeros(graph.size, dtype=np.int32)
    slot[held] = np.arange(len(held))

    rows, operands, weights, listed, weighted = [], [np.zeros(0, np.int32)], [np.zeros(0)], 0, 0
    for each in ordered:
        sizes = (weighted, 0) if each.code == op.LINEAR else each.sizes
        rows.append((each.code, slot[each.out[0]], each.rows, listed, each.wanted, *sizes))
        operands += [each.bounds.astype(np.int32), slot[each.operands]]
        weights.append(each.weights)
        listed, weighted = listed + len(each.bounds) + len(each.operands), weighted + len(each.weights)
    input_slots = np.cumsum([len(nodes), len(inputs[SHARED]), len(inputs[BY_CHAIN])])
    layout = np.concatenate([input_slots, np.cumsum([len(stages[SHARED]), len(stages[BY_CHAIN])]), [len(held)]])
    work = tuple(sum(map(_work, stage)) for stage in stages)
    instructions = np.array(rows, dtype=np.int64).reshape(-1, 7)
    every_operand, every_weight = np.concatenate(operands), np.concatenate(weights)
    slots = len(held) + max((_scratch(each) for each in ordered if each.code == op.PRODUCT), default=0)
    return Program(instructions, every_operand, every_weight, layout, slot[outputs], constants, slots, work)


def _needed_instructions(graph: Graph, outputs: np.ndarray) -> tuple[np.ndarray, list[list[_Instruction]]]:
    """One pass from the result backwards finds which nodes it needs, and through which of them a gradient flows."""
    needed, differentiated = np.zeros((2, graph.size), dtype=bool)
    needed[outputs] = differentiated[outputs] = True
    stages: list[list[_Instruction]] = [[], [], []]
    for step in reversed(graph.steps):
        is_needed = needed[step.out].any(2) if isinstance(step, Product) else needed[step.out]
        stage_of = graph.stage[step.out[..., 0] if isinstance(step, Product) else step.out]
        for stage in set(stage_of[is_needed].tolist()):
            for instruction in _instructions(step, is_needed & (stage_of == stage), graph.stage):
                needed[instruction.operands] = True
                flows = stage == VARYING and instruction.code not in op.WITHOUT_GRADIENT
                if flows and differentiated[instruction.out].any():
                    differentiated[instruction.operands] = True
                else:
                    instruction = instruction._replace(wanted=0)
                stages[stage].append(instruction)
    return needed, [stage[::-1] for stage in stages]


def _instructions(
    step: Elementwise | WeightedSum | Product, kept: np.ndarray, stage: np.ndarray
) -> Iterator[_Instruction]:
    def wanted(*operands: np.ndarray) -> int:
        return sum(1 << bit for bit, nodes in enumerate(operands) if stage[nodes].max() == VARYING)

    if isinstance(step, Elementwise):
        operands = step.operands[kept]
        sizes = (operands.shape[1], 0)
        yield _Instruction(step.code, step.out[kept], len(operands), operands.ravel(), wanted(*operands.T[:3]), sizes)
    elif isinstance(step, WeightedSum):
        terms = kept[step.row]
        bounds = np.concatenate([[0], np.bincount(step.row)[kept].cumsum()])
        out, operands, weights = step.out[kept], step.operands[terms], step.weights[terms]
        yield _Instruction(op.LINEAR, out, len(out), operands, 1, bounds=bounds, weights=weights)
    else:
        for batch in np.flatnonzero(kept.any(1))[::-1]:
            out, left, right = step.out[batch, kept[batch]], step.left[batch, kept[batch]], step.right[batch]
            operands = np.concatenate([left, right, out], axis=None)
            yield _Instruction(op.PRODUCT, out.ravel(), len(out), operands, wanted(left, right), right.shape)


def _scratch(product: _Instruction) -> int:
    """Slots for a copy of one factor and of three rows of the other, in the product or in either of its gradients."""
    inner, columns = product.sizes
    return max(max(product.rows, inner) * (columns + 5), columns * (inner + 5))


def _work(instruction: _Instruction) -> float:
    if instruction.code == op.PRODUCT:
        terms = len(instruction.out) * instruction.sizes[0]
    else:
        terms = len(instruction.operands if instruction.code in (op.LINEAR, op.LARGEST) else instruction.out)
    return terms * _COST.get(instruction.code, 1.0)
