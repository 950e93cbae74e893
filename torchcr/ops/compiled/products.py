"""Matrix products of SIMD vectors whose entries lie anywhere in memory.

A matrix is (address, at, row step, column step): entry (i, j) is in the slot that `operands` names at
at + i · row step + j · column step. Exchanging the steps transposes it, so one routine serves the gradients too.
"""

from typing import Any

from numba.extending import register_jitable

from torchcr.ops.compiled.elementary import inlined
from torchcr.ops.compiled.simd import add_to, load, repeated

Matrix = tuple[int, int, int, int]


@inlined
def _slot(operands: Any, matrix: Matrix, i: int, j: int) -> int:
    return operands[matrix[1] + i * matrix[2] + j * matrix[3]]


@inlined
def _add_three(operands: Any, out: Matrix, i: int, j: int, columns: int, a: Any, b: Any, c: Any) -> None:
    add_to(out[0], _slot(operands, out, i, j), a)
    if j + 1 < columns:
        add_to(out[0], _slot(operands, out, i, j + 1), b)
    if j + 2 < columns:
        add_to(out[0], _slot(operands, out, i, j + 2), c)


@register_jitable(error_model="numpy")
def add_product(operands: Any, out: Matrix, left: Matrix, right: Matrix, rows: int, inner: int, columns: int) -> None:
    """out += left @ right, in tiles of three by three that stay in the registers. An edge repeats its last column."""
    zero, tiled = repeated(0.0), rows - rows % 3
    for j in range(0, columns, 3):
        j1, j2 = min(j + 1, columns - 1), min(j + 2, columns - 1)
        for i in range(0, tiled, 3):
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = zero
            for k in range(inner):
                r0 = load(right[0], _slot(operands, right, k, j))
                r1 = load(right[0], _slot(operands, right, k, j1))
                r2 = load(right[0], _slot(operands, right, k, j2))
                x = load(left[0], _slot(operands, left, i, k))
                a0, a1, a2 = a0 + x * r0, a1 + x * r1, a2 + x * r2
                x = load(left[0], _slot(operands, left, i + 1, k))
                b0, b1, b2 = b0 + x * r0, b1 + x * r1, b2 + x * r2
                x = load(left[0], _slot(operands, left, i + 2, k))
                c0, c1, c2 = c0 + x * r0, c1 + x * r1, c2 + x * r2
            _add_three(operands, out, i, j, columns, a0, a1, a2)
            _add_three(operands, out, i + 1, j, columns, b0, b1, b2)
            _add_three(operands, out, i + 2, j, columns, c0, c1, c2)
        for i in range(tiled, rows):
            a0 = a1 = a2 = zero
            for k in range(inner):
                x = load(left[0], _slot(operands, left, i, k))
                a0 += x * load(right[0], _slot(operands, right, k, j))
                a1 += x * load(right[0], _slot(operands, right, k, j1))
                a2 += x * load(right[0], _slot(operands, right, k, j2))
            _add_three(operands, out, i, j, columns, a0, a1, a2)
