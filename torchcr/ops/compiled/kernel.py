"""The Numba kernel: it runs a program's instructions on four chains at once, and back again for the gradient.

An instruction is (opcode, first slot written, count, where its operands are listed, which operands need a gradient,
and two sizes). The gradient is by reverse accumulation. Each adjoint is cleared as it is used, ready for the next call.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from torchcr.ops.compiled import opcodes as op
from torchcr.ops.compiled.elementary import digamma, exp, expm1, inlined, log, log1p, log_ndtr, log_sigmoid
from torchcr.ops.compiled.products import add_gradients, multiply
from torchcr.ops.compiled.simd import (
    LANES,
    add_to,
    entries_from,
    floor,
    if_equal,
    if_less,
    lane,
    load,
    repeated,
    sqrt,
    store,
    with_lane,
)

_DIGAMMA, _FIELDS = -1, 7
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_ERFC_SLOPE = -2 / math.sqrt(math.pi)

_called = register_jitable(error_model="numpy")


@_called
def _lane_by_lane(code: Any, x: Any) -> Any:
    for index in range(LANES):
        number = lane(x, index)
        if code == op.LGAMMA:
            number = math.lgamma(number)
        elif code == op.ERFC:
            number = math.erfc(number)
        elif code == op.LOG_NDTR:
            number = log_ndtr(number)
        else:
            number = digamma(number)
        x = with_lane(x, number, index)
    return x


@inlined
def _unary(code: int, x: Any) -> Any:
    if code == op.EXP:
        return exp(x)
    if code == op.LOG:
        return log(x)
    if code == op.EXPM1:
        return expm1(x)
    if code == op.LOG1P:
        return log1p(x)
    if code == op.LOG_SIGMOID:
        return log_sigmoid(x)
    if code == op.SQRT:
        return sqrt(x)
    if code == op.FLOOR:
        return floor(x)
    return x if code == op.DETACH else _lane_by_lane(code, x)


@inlined
def _derivative(code: int, x: Any, y: Any) -> Any:
    """dy/dx of a unary operation."""
    if code == op.EXP:
        return y
    if code == op.LOG:
        return 1.0 / x
    if code == op.EXPM1:
        return y + 1.0
    if code == op.LOG1P:
        return 1.0 / (x + 1.0)
    if code == op.LOG_SIGMOID:
        return 0.0 - expm1(y)
    if code == op.SQRT:
        return 0.5 / y
    if code == op.ERFC:
        return _ERFC_SLOPE * exp(0.0 - x * x)
    if code == op.LOG_NDTR:
        return exp(-0.5 * x * x - _LOG_ROOT_TWO_PI - y)
    return _lane_by_lane(np.int64(_DIGAMMA), x)


@inlined
def _binary(code: int, a: Any, b: Any) -> Any:
    if code == op.MULTIPLY:
        return a * b
    if code == op.ADD:
        return a + b
    if code == op.SUBTRACT:
        return a - b
    if code == op.DIVIDE:
        return a / b
    return if_less(a, b, 1.0, 0.0) if code == op.LESS else if_equal(a, b, 1.0, 0.0)


@inlined
def _fields(instruction: Any) -> tuple[int, ...]:
    code, out, count, at = instruction[0], instruction[1], instruction[2], instruction[3]
    return code, out, count, at, instruction[4], instruction[5], instruction[6]


@_called
def _forward(
    instructions: Any, first: int, last: int, every_operand: Any, weights: Any, values: Any, scratch: Any
) -> None:
    zero = repeated(0.0)
    for row in range(first, last):
        code, out, count, at, _, inner, columns = _fields(entries_from(instructions, _FIELDS * row))
        operands = entries_from(every_operand, at)
        if code <= op.DETACH:
            for i in range(count):
                store(values, out + i, _unary(code, load(values, operands[i])))
        elif code <= op.EQUAL:
            for i in range(count):
                store(values, out + i, _binary(code, load(values, operands[2 * i]), load(values, operands[2 * i + 1])))
        elif code == op.WHERE:
            for i in range(count):
                yes, no = load(values, operands[3 * i + 1]), load(values, operands[3 * i + 2])
                store(values, out + i, if_equal(load(values, operands[3 * i]), 0.0, no, yes))
        elif code == op.LARGEST:
            for i in range(count):
                largest = repeated(-math.inf)
                for k in range(inner):
                    x = load(values, operands[i * inner + k])
                    largest = if_less(largest, x, x, largest)
                store(values, out + i, largest)
        elif code == op.LINEAR:
            terms, factors = entries_from(every_operand, at + count + 1), entries_from(weights, inner)
            for i in range(count):
                total = other = zero
                for k in range(operands[i], operands[i + 1]):  # two sums in turn, so that neither waits
                    total, other = other, total + load(values, terms[k]) * factors[k]
                store(values, out + i, total + other)
        else:
            multiply(operands, values, scratch, out, (count, inner, columns))


@_called
def _backward(
    instructions: Any, first: int, every_operand: Any, weights: Any, values: Any, adjoints: Any, scratch: Any
) -> None:
    zero = repeated(0.0)
    for row in range(len(instructions) - 1, first - 1, -1):
        code, out, count, at, wanted, inner, columns = _fields(entries_from(instructions, _FIELDS * row))
        if not wanted:
            continue
        operands = entries_from(every_operand, at)
        if code <= op.DETACH:
            for i in range(count):
                slope = _derivative(code, load(values, operands[i]), load(values, out + i))
                add_to(adjoints, operands[i], _taken(adjoints, out + i) * slope)
        elif code <= op.EQUAL:
            for i in range(count):
                a, b = operands[2 * i], operands[2 * i + 1]
                to_a = to_b = _taken(adjoints, out + i)
                if code == op.MULTIPLY:
                    to_a, to_b = to_a * load(values, b), to_b * load(values, a)
                elif code == op.SUBTRACT:
                    to_b = 0.0 - to_b
                elif code == op.DIVIDE:
                    to_a = to_a / load(values, b)
                    to_b = 0.0 - to_a * load(values, out + i)
                if wanted & 1:
                    add_to(adjoints, a, to_a)
                if wanted & 2:
                    add_to(adjoints, b, to_b)
        elif code == op.WHERE:
            for i in range(count):
                condition, adjoint = load(values, operands[3 * i]), _taken(adjoints, out + i)
                add_to(adjoints, operands[3 * i + 1], if_equal(condition, 0.0, 0.0, adjoint))
                add_to(adjoints, operands[3 * i + 2], if_equal(condition, 0.0, adjoint, 0.0))
        elif code == op.LINEAR:
            terms, factors = entries_from(every_operand, at + count + 1), entries_from(weights, inner)
            for i in range(count):
                adjoint = _taken(adjoints, out + i)
                for k in range(operands[i], operands[i + 1]):
                    add_to(adjoints, terms[k], adjoint * factors[k])
        else:
            add_gradients(operands, values, adjoints, scratch, out, (count, inner, columns), wanted)
            for i in range(count * columns):
                store(adjoints, out + i, zero)


@inlined
def _taken(adjoints: Any, slot: int) -> Any:
    adjoint = load(adjoints, slot)
    store(adjoints, slot, repeated(0.0))
    return adjoint


@_called
def _put(rows: Any, chain: int, memory: Any, slot: int) -> None:
    """Four chains' rows into consecutive slots. The last chain fills any lanes that are left over."""
    for index in range(LANES):
        row = rows[min(chain + index, len(rows) - 1)]
        for j in range(len(row)):
            memory[slot + j, index] = row[j]


def _run(
    instructions: Any,
    operands: Any,
    weights: Any,
    layout: Any,
    outputs: Any,
    workspaces: Any,
    stale: int,
    first_chain: int,
    last_chain: int,
    shared: Any,
    by_chain: Any,
    position: Any,
    result: Any,
    gradient: Any,
) -> None:
    """Fill `result`, and `gradient` unless it is empty, for the chains from the first up to the last.

    `workspaces` is (workspace, values or adjoints, slot, lane), with one for each four chains or one for them all.
    What depends on the shared inputs alone is computed again if `stale` is 2, and on those by chain if it is 1 or 2.
    """
    shared_slot, by_chain_slot, position_slot, by_chain_from, varying_from, scratch_slot = layout
    for chain in range(first_chain, last_chain, LANES):
        group = (chain - first_chain) // LANES
        memory = workspaces[group % len(workspaces)]
        values, adjoints = np.int64(memory[0].ctypes.data), np.int64(memory[1].ctypes.data)
        scratch, first = values + 8 * LANES * scratch_slot, varying_from
        if stale or len(workspaces) * LANES < last_chain - first_chain:
            _put(by_chain, chain, memory[0], by_chain_slot)
            first = by_chain_from
        if stale == 2 and group < len(workspaces):
            _put(shared, chain, memory[0], shared_slot)
            first = 0
        _put(position, chain, memory[0], position_slot)
        _forward(instructions, first, len(instructions), operands, weights, values, scratch)
        lanes = min(LANES, last_chain - chain)
        for index in range(lanes):
            for j in range(len(outputs)):
                result[chain + index, j] = memory[0, outputs[j], index]
        if len(gradient):
            store(adjoints, outputs[0], repeated(1.0))
            _backward(instructions, varying_from, operands, weights, values, adjoints, scratch)
            for j in range(position.shape[1]):
                adjoint = _taken(adjoints, position_slot + j)
                for index in range(lanes):
                    gradient[chain + index, j] = lane(adjoint, index)


try:
    run = numba.njit(_run, nogil=True, error_model="numpy", cache=True)
except RuntimeError:  # no folder can be written, so each process compiles for itself
    run = numba.njit(_run, nogil=True, error_model="numpy")


def prepare(on_compiling: Callable[[], None]) -> None:
    """Load the kernel from Numba's cache, or else call `on_compiling` and compile it."""

    class Listener(event.Listener):
        def on_start(self, started: event.Event) -> None:
            if started.data["dispatcher"] is run:
                on_compiling()

        def on_end(self, ended: event.Event) -> None:
            pass

    whole, rows = numba.int64, numba.float64[:, ::1]
    program = whole[:, ::1], numba.int32[::1], numba.float64[::1], whole[::1], numba.int32[::1]
    with event.install_listener("numba:compile", Listener()):
        run.compile((*program, numba.float64[:, :, :, ::1], whole, whole, whole, *[rows] * 5))
