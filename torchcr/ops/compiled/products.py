"""Matrix products of SIMD vectors whose entries lie anywhere in memory, and their gradients.

A matrix is (address, at, row step, column step): entry (i, j) is in the slot that `operands` names at
at + i · row step + j · column step. Exchanging the steps transposes it. An instruction lists its left factor, its
right one and its result, each by rows, and the result's slots are consecutive from `out`.
"""

from typing import Any

from numba.extending import register_jitable

from torchcr.ops.compiled.elementary import inlined
from torchcr.ops.compiled.simd import add_to, load, repeated, store

Matrix = tuple[int, int, int, int]
Shape = tuple[int, int, int]  # rows, inner, columns

_FEWEST_TILED = 4  # rows; with fewer, copying the right factor costs more than it saves

_called = register_jitable(error_model="numpy")


@_called
def multiply(operands: Any, values: int, scratch: int, out: int, shape: Shape) -> None:
    rows, inner, columns = shape
    right, result = rows * inner, (rows + columns) * inner
    if rows < _FEWEST_TILED:
        for i in range(rows):
            _row_times(operands, values, scratch, i * inner, right, out + i * columns, inner, columns)
        return
    for i in range(rows * columns):
        store(values, out + i, repeated(0.0))
    matrices = (values, result, columns, 1), (values, 0, inner, 1), (values, right, columns, 1)
    _add_product(operands, scratch, matrices[0], matrices[1], matrices[2], shape)


@_called
def add_gradients(operands: Any, values: int, adjoints: int, scratch: int, out: int, shape: Shape, wanted: int) -> None:
    """To the left factor if bit 0 of `wanted` is set, and to the right one if bit 1 is."""
    rows, inner, columns = shape
    right, of_result = rows * inner, (adjoints, (rows + columns) * inner, columns, 1)
    if rows < _FEWEST_TILED and wanted == 3:
        for i in range(rows):
            _row_gradients(operands, values, adjoints, i * inner, right, out + i * columns, inner, columns)
        return
    if wanted & 1:
        to_left, transposed = (adjoints, 0, inner, 1), (values, right, 1, columns)
        _add_product(operands, scratch, to_left, of_result, transposed, (rows, columns, inner))
    if wanted & 2:
        to_right, transposed = (adjoints, right, columns, 1), (values, 0, 1, inner)
        _add_product(operands, scratch, to_right, transposed, of_result, (inner, rows, columns))


@_called
def _row_times(operands: Any, values: int, scratch: int, row: int, right: int, out: int, inner: int, size: int) -> None:
    for k in range(inner):
        store(scratch, k, load(values, operands[row + k]))
    j = 0
    while j + 4 <= size:
        a = b = c = d = repeated(0.0)
        for k in range(inner):
            x, at = load(scratch, k), right + k * size + j
            a, b = a + x * load(values, operands[at]), b + x * load(values, operands[at + 1])
            c, d = c + x * load(values, operands[at + 2]), d + x * load(values, operands[at + 3])
        store(values, out + j, a)
        store(values, out + j + 1, b)
        store(values, out + j + 2, c)
        store(values, out + j + 3, d)
        j += 4
    for rest in range(j, size):
        a = b = repeated(0.0)
        for k in range(inner):  # two sums in turn, so that neither waits
            a, b = b, a + load(scratch, k) * load(values, operands[right + k * size + rest])
        store(values, out + rest, a + b)


@_called
def _row_gradients(
    operands: Any, values: int, adjoints: int, row: int, right: int, out: int, inner: int, size: int
) -> None:
    """Both in one pass over the right factor."""
    for k in range(inner):
        x = load(values, operands[row + k])
        a = b = repeated(0.0)
        for j in range(size):
            slot, adjoint = operands[right + k * size + j], load(adjoints, out + j)
            a, b = b, a + adjoint * load(values, slot)
            add_to(adjoints, slot, x * adjoint)
        add_to(adjoints, operands[row + k], a + b)


@_called
def _add_product(operands: Any, scratch: int, out: Matrix, left: Matrix, right: Matrix, shape: Shape) -> None:
    """out += left @ right, in tiles of three by three that stay in the registers.

    The factors are first copied in the order in which they are read, so that the innermost loop looks nothing up.
    """
    rows, inner, columns = shape
    for j in range(0, columns, 3):
        _copy_three(operands, (right[0], right[1], right[3], right[2]), j, columns, inner, scratch, (3 + j) * inner)
    for i in range(0, rows, 3):
        _copy_three(operands, left, i, rows, inner, scratch, 0)
        for j in range(0, columns, 3):
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = repeated(0.0)
            panel = (3 + j) * inner
            for k in range(0, 3 * inner, 3):
                r0, r1, r2 = load(scratch, panel + k), load(scratch, panel + k + 1), load(scratch, panel + k + 2)
                x = load(scratch, k)
                a0, a1, a2 = a0 + x * r0, a1 + x * r1, a2 + x * r2
                x = load(scratch, k + 1)
                b0, b1, b2 = b0 + x * r0, b1 + x * r1, b2 + x * r2
                x = load(scratch, k + 2)
                c0, c1, c2 = c0 + x * r0, c1 + x * r1, c2 + x * r2
            _add_three(operands, out, i, j, columns, a0, a1, a2)
            if i + 1 < rows:
                _add_three(operands, out, i + 1, j, columns, b0, b1, b2)
            if i + 2 < rows:
                _add_three(operands, out, i + 2, j, columns, c0, c1, c2)


@_called
def _copy_three(operands: Any, matrix: Matrix, i: int, rows: int, inner: int, scratch: int, start: int) -> None:
    """Three rows, interleaved. An edge repeats its last row."""
    for r in range(3):
        at = matrix[1] + min(i + r, rows - 1) * matrix[2]
        for k in range(inner):
            store(scratch, start + 3 * k + r, load(matrix[0], operands[at + k * matrix[3]]))


@inlined
def _add_three(operands: Any, out: Matrix, i: int, j: int, columns: int, a: Any, b: Any, c: Any) -> None:
    at = out[1] + i * out[2] + j  # a result is never transposed
    add_to(out[0], operands[at], a)
    if j + 1 < columns:
        add_to(out[0], operands[at + 1], b)
    if j + 2 < columns:
        add_to(out[0], operands[at + 2], c)
