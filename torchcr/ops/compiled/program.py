"""A scalar graph as the arrays that the kernel reads, one stage after another."""

from typing import NamedTuple

import numpy as np

from torchcr.ops.compiled import opcodes as op
from torchcr.ops.compiled.graph import (
    BY_CHAIN,
    SHARED,
    VARYING,
    CannotCompile,
    Graph,
)
from torchcr.ops.compiled.instructions import Instruction, needed_instructions, with_slopes
from torchcr.ops.compiled.simd import WIDTH
from torchcr.ops.compiled.slots import assigned_slots

_COST = {op.LINEAR: 0.5, op.PRODUCT: 0.3, op.LARGEST: 0.5, op.LGAMMA: 60.0, op.ERFC: 16.0, op.LOG_NDTR: 40.0}
_COST |= dict.fromkeys((op.EXP, op.EXPM1, op.LOG, op.LOG1P), 7.0) | {op.LOG_SIGMOID: 14.0}


class Program(NamedTuple):
    """An immutable record of plain arrays. A workspace has so many `slots`, of which the constants are the first."""

    instructions: np.ndarray  # (instruction, 6)
    values: np.ndarray  # the places that the instructions read and write
    adjoints: np.ndarray  # those of the same nodes' adjoints
    weights: np.ndarray
    outputs: np.ndarray
    layout: dict[str, int]  # instructions and places, by their names in `kernel.CALL`
    constants: np.ndarray
    slots: int
    work: tuple[float, ...]  # of each stage, in additions


def schedule(graph: Graph, inputs: list[np.ndarray], outputs: np.ndarray, with_gradient: bool) -> Program:
    """`inputs` has the nodes of each stage's. The gradient is that of the first output."""
    needed, stages = needed_instructions(
        graph, outputs, with_slopes(graph, inputs[VARYING] if with_gradient else outputs[:0])
    )
    nodes, numbers = (np.concatenate(each) for each in zip(*graph.constants, strict=True))
    nodes, first = np.unique(nodes, return_index=True)
    nodes, constants = nodes[needed[nodes]], numbers[first][needed[nodes]]
    ordered = [instruction for stage in stages for instruction in stage]
    value, adjoint, scratch = assigned_slots(graph, ordered, np.concatenate([nodes, *inputs]), inputs[VARYING], outputs)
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
    layout = dict(zip(("by_chain_from", "varying_from", "end"), np.cumsum(list(map(len, stages))), strict=True))
    input_slots = np.cumsum([len(nodes), len(inputs[SHARED]), len(inputs[BY_CHAIN])])
    layout |= zip(("shared_at", "by_chain_at", "position_at"), WIDTH * input_slots, strict=True)
    layout |= {"scratch_at": WIDTH * scratch, "slopes_at": adjoint[inputs[VARYING][0]], "seed_at": adjoint[outputs[0]]}
    work = tuple(sum(map(_work, stage)) for stage in stages)
    instructions = np.array(rows, dtype=np.int32).reshape(-1, 6)
    arrays = np.concatenate(values), np.concatenate(adjoints), np.concatenate(weights)
    return Program(instructions, *arrays, value[outputs], layout, constants, slots, work)


def _listed(each: Instruction) -> np.ndarray:
    """Its nodes, in the order in which the kernel takes them."""
    if each.code == op.LINEAR:
        return np.concatenate([each.out, each.operands])
    if each.code == op.PRODUCT:
        return np.concatenate([each.operands, each.out])
    return np.column_stack([each.operands, each.out]).ravel()


def _scratch(product: Instruction) -> int:
    """Slots for a copy of one factor and of three rows of the other, in the product or in either of its gradients."""
    inner, columns = product.sizes
    return max(max(product.rows, inner) * (columns + 5), columns * (inner + 5))


def _work(instruction: Instruction) -> float:
    if instruction.code == op.PRODUCT:
        terms = len(instruction.out) * instruction.sizes[0]
    else:
        terms = (instruction.operands if instruction.code in (op.LINEAR, op.LARGEST) else instruction.out).size
    return terms * _COST.get(instruction.code, 1.0)
