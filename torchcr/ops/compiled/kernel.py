"""The Numba kernel: it runs a program's instructions on four chains at once, and back again for the gradient.

An instruction is (opcode, count, where its places are listed, which operands need a gradient, and two sizes). The
gradient is by reverse accumulation. The kernel is a C function of one `CALL` record, so threads need no Python.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core import event

from torchcr.ops.compiled import opcodes as op
from torchcr.ops.compiled.elementary import called
from torchcr.ops.compiled.elementwise import differentiate, evaluate, taken
from torchcr.ops.compiled.products import add_gradients, multiply
from torchcr.ops.compiled.simd import (
    LANES,
    WIDTH,
    add_product,
    doubles,
    fma,
    if_less,
    integers,
    lane,
    load,
    next_ticket,
    prefetch,
    repeated,
    store,
)

_FIELDS = 6

CALL = np.dtype([(name, np.int64) for name in (
    "ticket",  # the next job to be taken
    "instructions", "values", "adjoints", "weights", "outputs",  # the addresses of the program's arrays
    "by_chain_from", "varying_from", "end",  # instructions
    "shared_at", "by_chain_at", "position_at", "scratch_at", "slopes_at", "seed_at",  # places
    "workspaces", "workspace_size", "kept",  # their address and bytes, and how many each job has
    "jobs", "groups", "chains", "stale",  # each job has so many groups of four chains
    "shared", "shared_size", "by_chain", "by_chain_size", "by_chain_rows", "position", "position_size",
    "result", "result_size", "gradient",
)])  # fmt: skip
"""What depends on the shared inputs alone is computed again if `stale` is 2, and on those by chain if it is 1 or 2."""


@called
def _forward(call: Any, first: int, memory: int) -> None:
    zero = repeated(0.0)
    for row in range(first, call.end):
        fields = integers(call.instructions, _FIELDS * row)
        code, count, inner = np.int64(fields[0]), np.int64(fields[1]), np.int64(fields[4])
        values = integers(call.values, fields[2])
        if code <= op.WHERE:
            evaluate(code, count, values, memory)
        elif code == op.LARGEST:
            for i in range(0, count * (inner + 1), inner + 1):
                largest = repeated(-math.inf)
                for k in range(inner):
                    x = load(memory, values[i + k])
                    largest = if_less(largest, x, x, largest)
                store(memory, values[i + inner], largest)
        elif code == op.LINEAR:  # the bounds of each row's terms, the results, and the terms
            terms, weights = integers(call.values, fields[2] + 2 * count + 1), doubles(call.weights, inner)
            for i in range(count):
                total = other = zero
                for k in range(values[i], values[i + 1]):  # two sums in turn, so that neither waits
                    total, other = other, fma(load(memory, terms[k]), weights[k], total)
                store(memory, values[count + 1 + i], total + other)
        else:
            multiply(values, memory, memory + call.scratch_at, (count, inner, np.int64(fields[5])))


@called
def _backward(call: Any, memory: int) -> None:
    for row in range(call.end - 1, call.varying_from - 1, -1):
        fields = integers(call.instructions, _FIELDS * row)
        code, count, wanted, inner = np.int64(fields[0]), np.int64(fields[1]), np.int64(fields[3]), np.int64(fields[4])
        if not wanted:
            continue
        values, adjoints = integers(call.values, fields[2]), integers(call.adjoints, fields[2])
        # The processor reads ahead only forwards, so ask for the end of the next instruction's lists, which lie before.
        for place in range(4 * fields[2], 4 * max(fields[2] - 1024, fields[2 - _FIELDS] if row else 0), -64):
            prefetch(call.values, place)
            prefetch(call.adjoints, place)
        if code <= op.WHERE:
            differentiate(code, count, values, adjoints, memory, wanted)
        elif code == op.LINEAR:
            terms, weights = integers(call.adjoints, fields[2] + 2 * count + 1), doubles(call.weights, inner)
            for i in range(count):
                adjoint = taken(memory, adjoints[count + 1 + i])
                for k in range(adjoints[i], adjoints[i + 1]):
                    add_product(memory, terms[k], adjoint, repeated(weights[k]))
        else:
            columns = np.int64(fields[5])
            add_gradients(values, adjoints, memory, memory + call.scratch_at, (count, inner, columns), wanted)
            for i in range((count + columns) * inner, (count + columns) * inner + count * columns):
                store(memory, adjoints[i], repeated(0.0))


@called
def _put(address: int, rows: int, size: int, chain: int, inputs: int) -> None:
    """Four chains' rows into consecutive slots. The last chain fills any lanes that are left over."""
    for index in range(LANES):
        row, slots = doubles(address, size * min(chain + index, rows - 1)), doubles(inputs, index)
        for j in range(size):
            slots[LANES * j] = row[j]


@called
def _run_group(call: Any, job: int, group: int) -> None:
    """Fill the result, and the gradient unless its address is zero, for up to four chains."""
    chain, first = (job * call.groups + group) * LANES, call.varying_from
    lanes = min(LANES, call.chains - chain)
    if lanes <= 0:
        return
    memory = call.workspaces + (job * call.kept + group % call.kept) * call.workspace_size
    if call.stale or call.kept < call.groups:
        _put(call.by_chain, call.by_chain_rows, call.by_chain_size, chain, memory + call.by_chain_at)
        first = call.by_chain_from
    if call.stale == 2 and group < call.kept:
        _put(call.shared, np.int64(1), call.shared_size, chain, memory + call.shared_at)
        first = 0
    _put(call.position, call.chains, call.position_size, chain, memory + call.position_at)
    _forward(call, first, memory)
    outputs, result = integers(call.outputs, 0), doubles(call.result, chain * call.result_size)
    for j in range(call.result_size):
        for index in range(lanes):
            result[index * call.result_size + j] = doubles(memory + outputs[j], 0)[index]
    if call.gradient:
        store(memory, call.seed_at, repeated(1.0))
        _backward(call, memory)
        gradient = doubles(call.gradient, chain * call.position_size)
        for j in range(call.position_size):
            slope = taken(memory, call.slopes_at + WIDTH * j)
            for index in range(lanes):
                gradient[index * call.position_size + j] = lane(slope, index)


def _run(record: Any) -> None:
    """Take jobs until none is left."""
    call, job = numba.carray(record, 1)[0], next_ticket(record)
    while job < call.jobs:
        for group in range(call.groups):
            _run_group(call, job, group)
        job = next_ticket(record)


@cache
def compiled() -> Any:
    """From Numba's cache, or else compiled now."""
    signature = numba.void(numba.types.CPointer(numba.from_dtype(CALL)))
    try:
        return numba.cfunc(signature, error_model="numpy", cache=True)(_run)
    except RuntimeError:  # no folder can be written, so each process compiles for itself
        return numba.cfunc(signature, error_model="numpy")(_run)


def prepare(on_compiling: Callable[[], None]) -> None:
    """Load the kernel, and call `on_compiling` if it has to be compiled."""
    announce = cache(on_compiling)

    class Listener(event.Listener):
        def on_start(self, started: event.Event) -> None:
            announce()

        def on_end(self, ended: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        compiled()
