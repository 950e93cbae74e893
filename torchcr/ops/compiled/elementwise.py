"""The kernel's loops over elementwise operations, and over their gradients.

An instruction lists the places of each operation's operands and then of its result. The commonest operations are
passed to the loops as constants, which gives each a loop of its own with no branch in it.
"""

import math
from typing import Any

from torchcr.ops.compiled import opcodes as op
from torchcr.ops.compiled.elementary import (
    called,
    digamma,
    erfc,
    exp,
    expm1,
    inlined,
    lgamma,
    log,
    log1p,
    log_ndtr,
    log_sigmoid,
)
from torchcr.ops.compiled.simd import add_product, add_to, floor, if_equal, if_less, load, repeated, sqrt, store

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_ERFC_SLOPE = -2 / math.sqrt(math.pi)


@called
def evaluate(code: int, count: int, values: Any, memory: int) -> None:
    if code == op.MULTIPLY:
        _binary(op.MULTIPLY, count, values, memory)
    elif code == op.ADD:
        _binary(op.ADD, count, values, memory)
    elif code == op.SUBTRACT:
        _binary(op.SUBTRACT, count, values, memory)
    elif code == op.EXP:
        _unary(op.EXP, count, values, memory)
    elif code == op.LOG:
        _unary(op.LOG, count, values, memory)
    elif code <= op.DETACH:
        _unary(code, count, values, memory)
    elif code <= op.EQUAL:
        _binary(code, count, values, memory)
    else:
        for i in range(0, 4 * count, 4):
            yes, no = load(memory, values[i + 1]), load(memory, values[i + 2])
            store(memory, values[i + 3], if_equal(load(memory, values[i]), 0.0, no, yes))


@called
def differentiate(code: int, count: int, values: Any, adjoints: Any, memory: int, wanted: int) -> None:
    """`wanted` has a bit for each operand that needs a gradient."""
    if code == op.MULTIPLY:
        _binary_gradients(op.MULTIPLY, count, values, adjoints, memory, wanted)
    elif code == op.ADD:
        _binary_gradients(op.ADD, count, values, adjoints, memory, wanted)
    elif code == op.EXP:
        _unary_gradients(op.EXP, count, values, adjoints, memory)
    elif code == op.LOG:
        _unary_gradients(op.LOG, count, values, adjoints, memory)
    elif code <= op.DETACH:
        _unary_gradients(code, count, values, adjoints, memory)
    elif code <= op.EQUAL:
        _binary_gradients(code, count, values, adjoints, memory, wanted)
    else:
        for i in range(0, 4 * count, 4):
            condition, adjoint = load(memory, values[i]), taken(memory, adjoints[i + 3])
            add_to(memory, adjoints[i + 1], if_equal(condition, 0.0, 0.0, adjoint))
            add_to(memory, adjoints[i + 2], if_equal(condition, 0.0, adjoint, 0.0))


@inlined
def taken(memory: int, place: int) -> Any:
    """An adjoint, whose place is cleared for the next to use it."""
    adjoint = load(memory, place)
    store(memory, place, repeated(0.0))
    return adjoint


@inlined
def _unary(code: int, count: int, values: Any, memory: int) -> None:
    for i in range(0, 2 * count, 2):
        store(memory, values[i + 1], _function(code, load(memory, values[i])))


@inlined
def _function(code: int, x: Any) -> Any:
    if code == op.EXP:
        return exp(x)
    if code == op.LOG:
        return log(x)
    if code == op.LOG_SIGMOID:
        return log_sigmoid(x)
    if code == op.ERFC:
        return erfc(x)
    if code == op.EXPM1:
        return expm1(x)
    if code == op.LOG1P:
        return log1p(x)
    if code == op.SQRT:
        return sqrt(x)
    if code == op.FLOOR:
        return floor(x)
    if code == op.LOG_NDTR:
        return log_ndtr(x)
    return lgamma(x) if code == op.LGAMMA else x


@inlined
def _unary_gradients(code: int, count: int, values: Any, adjoints: Any, memory: int) -> None:
    for i in range(0, 2 * count, 2):
        slope = _derivative(code, load(memory, values[i]), load(memory, values[i + 1]))
        add_product(memory, adjoints[i], taken(memory, adjoints[i + 1]), slope)


@inlined
def _derivative(code: int, x: Any, y: Any) -> Any:
    """dy/dx. It may use only what `opcodes` says that the gradient reads, since the other's place is by now reused."""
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
    return digamma(x)


@inlined
def _binary(code: int, count: int, values: Any, memory: int) -> None:
    for i in range(0, 3 * count, 3):
        store(memory, values[i + 2], _operator(code, load(memory, values[i]), load(memory, values[i + 1])))


@inlined
def _operator(code: int, a: Any, b: Any) -> Any:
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
def _binary_gradients(code: int, count: int, values: Any, adjoints: Any, memory: int, wanted: int) -> None:
    for i in range(0, 3 * count, 3):
        adjoint = taken(memory, adjoints[i + 2])
        if code == op.DIVIDE:
            adjoint = adjoint / load(memory, values[i + 1])
        if wanted & 1:
            if code == op.MULTIPLY:
                add_product(memory, adjoints[i], adjoint, load(memory, values[i + 1]))
            else:
                add_to(memory, adjoints[i], adjoint)
        if wanted & 2:
            if code == op.MULTIPLY:
                add_product(memory, adjoints[i + 1], adjoint, load(memory, values[i]))
            elif code == op.DIVIDE:
                add_product(memory, adjoints[i + 1], 0.0 - adjoint, load(memory, values[i + 2]))
            else:
                add_to(memory, adjoints[i + 1], 0.0 - adjoint if code == op.SUBTRACT else adjoint)
