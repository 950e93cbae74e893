"""A scalar graph as the kernel's instructions: only the nodes that the result needs, one stage after another."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from torchcr.ops.compiled import opcodes as op
from torchcr.ops.compiled.graph import (
    BY_CHAIN,
    SHARED,
    VARYING,
    CannotCompile,
    Elementwise,
    Graph,
    Product,
    WeightedSum,
)
from torchcr.ops.compiled.simd import WIDTH
from torchcr.ops.compiled.slots import reused_slots

_COST = {op.LINEAR: 0.5, op.PRODUCT: 0.3, op.LARGEST: 0.5, op.LGAMMA: 60.0, op.ERFC: 16.0, op.LOG_NDTR: 40.0}
_COST |= dict.fromkeys((op.EXP, op.EXPM1, op.LOG, op.LOG1P), 7.0) | {op.LOG_SIGMOID: 14.0}
_UNWANTED = 16  # slots that take the adjoints of nodes which need none; adding to just one would wait each time


class Program(NamedTuple):
    """An immutable record of plain arrays. A workspace has so many `slots`, of which the constants are the first."""

    instructions: np.ndarray  # (instruction, 6)
    values: np.ndarray  # the places that the instructions read and write
    adjoints: np.ndarray  # those of the same nodes' adjoints
    weights: np.ndarray
    outputs: np.ndarray
    layout: tuple[int, ...]  # the instructions and places that `kernel.CALL` lists
    constants: np.ndarray
    slots: int
    work: tuple[float, ...]  # of each stage, in additions


class _Instruction(NamedTuple):
    code: int
    out: np.ndarray
    rows: int
    operands: np.ndarray  # (row, operand) if it is elementwise
    wanted: int  # a bit for each operand that needs a gradient
    sizes: tuple[int, int] = (0, 0)
    bounds: np.ndarray = np.zeros(0, dtype=int)  # of each row's terms
    weights: np.ndarray = np.zeros(0)


def schedule(graph: Graph, inputs: list[np.ndarray], outputs: np.ndarray, with_gradient: bool) -> Program:
    """`inputs` has the nodes of each stage's. The gradient is that of the first output."""
    needed, stages = _needed_instructions(
        graph, outputs, _with_slopes(graph, inputs[VARYING] if with_gradient else outputs[:0])
    )
    nodes, numbers = (np.concatenate(each) for each in zip(*graph.constants, strict=True))
    nodes, first = np.unique(nodes, return_index=True)
    nodes, constants = nodes[needed[nodes]], numbers[first][needed[nodes]]
    ordered = [instruction for stage in stages for instruction in stage]
    value, adjoint, scratch = _slots(graph, ordered, np.concatenate([nodes, *inputs]), inputs[VARYING], outputs)
    slots = scratch + max((_scratch(each) for each in ordered if each.code == op.PRODUCT), default=0)
    if WIDTH * slots > np.iinfo(np.int32).max:
        raise CannotCompile("it is too large")
    value, adjoint = ((WIDTH * slot).astype(np.int32) for slot in (value, adjoint))

    rows, listed, weighted, nothing = [], 0, 0, np.zeros(0, np.int32)
    values, adjoints, weights = [nothing], [nothing], [np.zeros(0)]
    for each in ordered:
        sizes, own = (weighted, 0) if each.code == op.LINEAR else each.sizes, _listed(each)
        rows.append((each.code, each.rows, listed, each.wanted, *sizes))
        values += [each.bounds.astype(np.int32), value[own]]
        adjoints += [values[-2], adjoint[own]] * with_gradient
        weights.append(each.weights)
        listed, weighted = listed + len(each.bounds) + len(own), weighted + len(each.weights)
    input_slots = np.cumsum([len(nodes), len(inputs[SHARED]), len(inputs[BY_CHAIN])])
    places = *(WIDTH * input_slots), WIDTH * scratch, adjoint[inputs[VARYING][0]], adjoint[outputs[0]]
    layout = tuple(map(int, (*np.cumsum([len(stage) for stage in stages]), *places)))
    work = tuple(sum(map(_work, stage)) for stage in stages)
    instructions = np.array(rows, dtype=np.int32).reshape(-1, 6)
    arrays = np.concatenate(values), np.concatenate(adjoints), np.concatenate(weights)
    return Program(instructions, *arrays, value[outputs], layout, constants, slots, work)


def _slots(
    graph: Graph, ordered: list[_Instruction], given: np.ndarray, position: np.ndarray, outputs: np.ndarray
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
    value, passing = reused_slots(results, last_read, is_result & ~is_kept)
    value += len(kept)
    value[kept] = np.arange(len(kept))
    unwanted = len(kept) + passing
    adjoint, adjoints = reused_slots(results, last_read, has_adjoint)
    adjoint = unwanted + np.where(has_adjoint, _UNWANTED + len(position) + adjoint, np.arange(graph.size) % _UNWANTED)
    adjoint[position] = unwanted + _UNWANTED + np.arange(len(position))
    return value, adjoint, unwanted + _UNWANTED + len(position) + adjoints


def _read_by_gradient(each: _Instruction) -> Iterator[np.ndarray]:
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


def _listed(each: _Instruction) -> np.ndarray:
    """Its nodes, in the order in which the kernel takes them."""
    if each.code == op.LINEAR:
        return np.concatenate([each.out, each.operands])
    if each.code == op.PRODUCT:
        return np.concatenate([each.operands, each.out])
    return np.column_stack([each.operands, each.out]).ravel()


def _with_slopes(graph: Graph, position: np.ndarray) -> np.ndarray:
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


def _needed_instructions(
    graph: Graph, outputs: np.ndarray, has_slope: np.ndarray
) -> tuple[np.ndarray, list[list[_Instruction]]]:
    """One pass from the result backwards finds which nodes it needs, and through which of them a gradient flows."""
    needed, differentiated = np.zeros((2, graph.size), dtype=bool)
    needed[outputs] = differentiated[outputs] = True
    stages: list[list[_Instruction]] = [[], [], []]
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
) -> Iterator[_Instruction]:
    def wanted(*operands: np.ndarray) -> int:
        return sum(1 << bit for bit, nodes in enumerate(operands) if has_slope[nodes].any())

    if isinstance(step, Elementwise):
        operands = step.operands[kept]
        sizes = (operands.shape[1], 0)
        yield _Instruction(step.code, step.out[kept], len(operands), operands, wanted(*operands.T[:3]), sizes)
    elif isinstance(step, WeightedSum):
        terms = kept[step.row]
        bounds = np.concatenate([[0], np.bincount(step.row)[kept].cumsum()])
        out, operands, weights = step.out[kept], step.operands[terms], step.weights[terms]
        yield _Instruction(op.LINEAR, out, len(out), operands, 1, bounds=bounds, weights=weights)
    else:
        for batch in np.flatnonzero(kept.any(1))[::-1]:
            out, left, right = step.out[batch, kept[batch]], step.left[batch, kept[batch]], step.right[batch]
            operands = np.concatenate([left, right], axis=None)
            yield _Instruction(op.PRODUCT, out.ravel(), len(out), operands, wanted(left, right), right.shape)


def _scratch(product: _Instruction) -> int:
    """Slots for a copy of one factor and of three rows of the other, in the product or in either of its gradients."""
    inner, columns = product.sizes
    return max(max(product.rows, inner) * (columns + 5), columns * (inner + 5))


def _work(instruction: _Instruction) -> float:
    if instruction.code == op.PRODUCT:
        terms = len(instruction.out) * instruction.sizes[0]
    else:
        terms = (instruction.operands if instruction.code in (op.LINEAR, op.LARGEST) else instruction.out).size
    return terms * _COST.get(instruction.code, 1.0)
