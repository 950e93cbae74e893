"""Matrix products of SIMD vectors whose entries lie anywhere in memory, and their gradients.

A matrix is (places, at, row step, column step): entry (i, j) is at places[at + i · row step + j · column step].
Exchanging the steps transposes it. An instruction lists its left factor, its right one and its result, each by rows.
"""

from typing import Any

from torchcr.ops.compiled.elementary import called, inlined
from torchcr.ops.compiled.simd import WIDTH, add_product, add_to, fma, load, prefetch, repeated, store

Matrix = tuple[Any, int, int, int]
Shape = tuple[int, int, int]  # rows, inner, columns

_FEWEST_TILED = 4  # rows; with fewer, copying the right factor costs more than it saves


@called
def multiply(values: Any, memory: int, scratch: int, shape: Shape) -> None:
    rows, inner, columns = shape
    right, result = (values, rows * inner, columns, 1), (values, (rows + columns) * inner, columns, 1)
    _product(memory, scratch, result, (values, 0, inner, 1), right, shape, False)


@called
def add_gradients(values: Any, adjoints: Any, memory: int, scratch: int, shape: Shape, wanted: int) -> None:
    """To the left factor if bit 0 of `wanted` is set, and to the right one if bit 1 is."""
    rows, inner, columns = shape
    right, result = rows * inner, (rows + columns) * inner
    if rows < _FEWEST_TILED and wanted == 3:
        for i in range(rows):
            _row_gradients(values, adjoints, memory, scratch, (i * inner, right, result + i * columns), inner, columns)
        return
    for i in range(0, right if wanted & 2 else 0, 2):
        prefetch(memory, values[i])
    of_result = (adjoints, result, columns, 1)
    if wanted & 1:
        to_left, transposed = (adjoints, 0, inner, 1), (values, right, 1, columns)
        _product(memory, scratch, to_left, of_result, transposed, (rows, columns, inner), True)
    if wanted & 2:
        to_right, transposed = (adjoints, right, columns, 1), (values, 0, 1, inner)
        _product(memory, scratch, to_right, transposed, of_result, (inner, rows, columns), True)


@called
def _row_gradients(
    values: Any, adjoints: Any, memory: int, scratch: int, starts: tuple[int, int, int], inner: int, columns: int
) -> None:
    """Both in one pass over the right factor."""
    left, right, result = starts
    for j in range(columns):
        store(scratch, WIDTH * j, load(memory, adjoints[result + j]))
    for k in range(inner):
        x, at = load(memory, values[left + k]), right + k * columns
        a = b = repeated(0.0)
        for j in range(columns):
            adjoint = load(scratch, WIDTH * j)
            a, b = b, fma(adjoint, load(memory, values[at + j]), a)
            add_product(memory, adjoints[at + j], x, adjoint)
        add_to(memory, adjoints[left + k], a + b)


@inlined
def _product(memory: int, scratch: int, out: Matrix, left: Matrix, right: Matrix, shape: Shape, adds: bool) -> None:
    """out = left @ right, or out += that, in tiles of three by three that stay in the registers.

    The factors are first copied in the order in which they are read, so that the innermost loop looks nothing up.
    """
    rows, inner, columns = shape
    tiled = 0 if rows < _FEWEST_TILED else rows - (rows % 3 == 1)
    for i in range(tiled, rows):
        _row_product(memory, scratch, out, left, right, i, inner, columns, adds)
    transposed, row_size = (right[0], right[1], right[3], right[2]), WIDTH * inner
    for j in range(0, columns if tiled else 0, 3):
        _copy_three(memory, transposed, j, columns, inner, scratch + (3 + j) * row_size)
    for i in range(0, tiled, 3):
        _copy_three(memory, left, i, rows, inner, scratch)
        for j in range(0, columns, 3):
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = repeated(0.0)
            panel = scratch + (3 + j) * row_size
            for k in range(0, 3 * row_size, 3 * WIDTH):
                r0, r1, r2 = load(panel, k), load(panel, k + WIDTH), load(panel, k + 2 * WIDTH)
                x = load(scratch, k)
                a0, a1, a2 = fma(x, r0, a0), fma(x, r1, a1), fma(x, r2, a2)
                x = load(scratch, k + WIDTH)
                b0, b1, b2 = fma(x, r0, b0), fma(x, r1, b1), fma(x, r2, b2)
                x = load(scratch, k + 2 * WIDTH)
                c0, c1, c2 = fma(x, r0, c0), fma(x, r1, c1), fma(x, r2, c2)
            _put_three(memory, out, i, j, columns, a0, a1, a2, adds)
            _put_three(memory, out, i + 1, j, columns, b0, b1, b2, adds)
            if i + 2 < rows:
                _put_three(memory, out, i + 2, j, columns, c0, c1, c2, adds)


@inlined
def _row_product(
    memory: int, scratch: int, out: Matrix, left: Matrix, right: Matrix, i: int, inner: int, columns: int, adds: bool
) -> None:
    for k in range(inner):
        store(scratch, WIDTH * k, load(memory, left[0][left[1] + i * left[2] + k * left[3]]))
    places, start, down, across = right
    result, whole = out[1] + i * out[2], columns - columns % 4
    for j in range(0, whole, 4):
        a = b = c = d = repeated(0.0)
        for k in range(inner):
            x, at = load(scratch, WIDTH * k), start + k * down + j * across
            a, b = fma(x, load(memory, places[at]), a), fma(x, load(memory, places[at + across]), b)
            c, d = fma(x, load(memory, places[at + 2 * across]), c), fma(x, load(memory, places[at + 3 * across]), d)
        _put_three(memory, out, i, j, columns, a, b, c, adds)
        _put(memory, out[0][result + j + 3], d, adds)
    for j in range(whole, columns):
        a = b = repeated(0.0)
        for k in range(inner):  # two sums in turn, so that neither waits
            a, b = b, fma(load(scratch, WIDTH * k), load(memory, places[start + k * down + j * across]), a)
        _put(memory, out[0][result + j], a + b, adds)


@inlined
def _copy_three(memory: int, matrix: Matrix, i: int, rows: int, inner: int, copy: int) -> None:
    """Three rows, interleaved. An edge repeats its last row."""
    places, start, down, across = matrix
    first, second, third = start + i * down, start + min(i + 1, rows - 1) * down, start + min(i + 2, rows - 1) * down
    for k in range(inner):
        store(copy, 3 * WIDTH * k, load(memory, places[first + k * across]))
        store(copy, 3 * WIDTH * k + WIDTH, load(memory, places[second + k * across]))
        store(copy, 3 * WIDTH * k + 2 * WIDTH, load(memory, places[third + k * across]))


@inlined
def _put_three(memory: int, out: Matrix, i: int, j: int, columns: int, a: Any, b: Any, c: Any, adds: bool) -> None:
    places, at = out[0], out[1] + i * out[2] + j  # a result is never transposed
    _put(memory, places[at], a, adds)
    if j + 1 < columns:
        _put(memory, places[at + 1], b, adds)
    if j + 2 < columns:
        _put(memory, places[at + 2], c, adds)


@inlined
def _put(memory: int, place: int, x: Any, adds: bool) -> None:
    if adds:
        add_to(memory, place, x)
    else:
        store(memory, place, x)
