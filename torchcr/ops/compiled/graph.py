"""A function of one chain as a graph of scalar operations, recorded an array of them at a time.

A node is a number. Equal operations within an array share a node, and adding zero or multiplying by one makes none.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from torchcr.ops.compiled import opcodes as op

ZERO, ONE = 0, 1
SHARED, BY_CHAIN, VARYING = range(3)
"""A node's stage: it depends on what all chains share, on what is fixed for each chain, or on the position."""

_SMALLEST_PRODUCT = 3  # along the summed axis; a shorter sum is written out, so that its equal terms are shared
_HASH = np.random.default_rng(0).integers(2**63, size=1024, dtype=np.uint64) * np.uint64(2) + np.uint64(1)


class CannotCompile(Exception):
    """The function does something that has no scalar graph, or one too large. It still runs as tensor operations."""


class Elementwise(NamedTuple):
    code: int
    out: np.ndarray  # (node,)
    operands: np.ndarray  # (node, operand)


class WeightedSum(NamedTuple):
    """out[row] = Σ weight · operand, over terms sorted by row."""

    out: np.ndarray
    row: np.ndarray
    operands: np.ndarray
    weights: np.ndarray


class Product(NamedTuple):
    out: np.ndarray  # (batch, row, column)
    left: np.ndarray  # (batch, row, inner)
    right: np.ndarray  # (batch, inner, column)


class Graph:
    def __init__(self, most_nodes: int) -> None:
        self.size, self._most_nodes = 2, most_nodes
        self.stage = np.zeros(1024, dtype=np.int8)
        self.constants = [(np.array([ZERO, ONE]), np.array([0.0, 1.0]))]
        self.steps: list[Elementwise | WeightedSum | Product] = []
        self._numbers = {0.0: ZERO, 1.0: ONE}

    def new_nodes(self, stage: np.ndarray) -> np.ndarray:
        start, self.size = self.size, self.size + stage.size
        if self.size > self._most_nodes:
            raise CannotCompile("it is too large")
        if self.size > len(self.stage):
            self.stage = np.concatenate([self.stage, np.zeros(self.size, dtype=np.int8)])
        self.stage[start : self.size] = stage.ravel()
        return np.arange(start, self.size).reshape(stage.shape)

    def constant(self, values: np.ndarray | float) -> np.ndarray:
        values = np.asarray(values, dtype=float)
        if values.size == 1 and values.item() in self._numbers:
            return np.full(values.shape, self._numbers[values.item()])
        index, distinct = pd.factorize(values.ravel(), use_na_sentinel=False)
        nodes = self.new_nodes(np.full(len(distinct), SHARED))
        nodes[distinct == 0], nodes[distinct == 1] = ZERO, ONE
        self.constants.append((nodes, distinct))
        if values.size == 1:
            self._numbers[values.item()] = int(nodes[0])
        return nodes[index].reshape(values.shape)

    def elementwise(self, code: int, *operands: np.ndarray) -> np.ndarray:
        """The operands broadcast."""
        broadcast = np.broadcast_arrays(*operands)
        rows = np.stack(broadcast, -1).reshape(-1, len(operands))
        result = _simplified(code, rows)
        needed = result < 0
        result[needed] = self._recorded(code, rows[needed])
        return result.reshape(broadcast[0].shape)

    def largest(self, nodes: np.ndarray) -> np.ndarray:
        """Over the last axis, without a gradient."""
        return self._recorded(op.LARGEST, nodes.reshape(-1, nodes.shape[-1])).reshape(nodes.shape[:-1])

    def total(self, nodes: np.ndarray) -> np.ndarray:
        """Over the last axis."""
        rows, index = _distinct_rows(nodes.reshape(int(np.prod(nodes.shape[:-1])), nodes.shape[-1]))
        row = np.arange(len(rows)).repeat(rows.shape[1])
        return self.linear(len(rows), row, rows.ravel(), np.ones(rows.size))[index].reshape(nodes.shape[:-1])

    def linear(self, rows: int, row: np.ndarray, operands: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Σ weight · operand for each row, from terms in any order."""
        order = np.flatnonzero((operands != ZERO) & (weights != 0))
        order = order[np.argsort(row[order], kind="stable")]
        row, operands, weights = row[order], operands[order], weights[order]
        stage = np.zeros(rows, dtype=np.int8)
        for later in (BY_CHAIN, VARYING):
            stage[row[self.stage[operands] == later]] = later
        earlier = self.stage[operands] < stage[row]
        if earlier.sum() > 2 * rows:  # these are summed once, and not for each position
            partial = self.linear(rows, row[earlier], operands[earlier], weights[earlier])
            terms = zip((row, operands, weights), (np.arange(rows), partial, np.ones(rows)), strict=True)
            return self.linear(rows, *(np.concatenate([own[~earlier], more]) for own, more in terms))
        result = np.full(rows, ZERO)
        is_copy = (np.bincount(row, minlength=rows)[row] == 1) & (weights == 1)
        result[row[is_copy]] = operands[is_copy]
        summed, row = np.unique(row[~is_copy], return_inverse=True)
        if len(summed):
            result[summed] = self.new_nodes(stage[summed])
            self.steps.append(WeightedSum(result[summed], row, operands[~is_copy], weights[~is_copy]))
        return result

    def product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """(batch, row, inner) @ (batch, inner, column)"""
        if left.shape[2] < _SMALLEST_PRODUCT or left.shape[1] == right.shape[2] == 1:
            return self.total(self.elementwise(op.MULTIPLY, left[:, :, None], right.swapaxes(1, 2)[:, None]))
        if left.shape[1] > right.shape[2] and right.shape[2] < _SMALLEST_PRODUCT:  # the kernel takes columns in threes
            return self.product(right.swapaxes(1, 2), left.swapaxes(1, 2)).swapaxes(1, 2)
        stage = np.maximum(self.stage[left].max(2), self.stage[right].max((1, 2))[:, None])
        out = self.new_nodes(stage[..., None].repeat(right.shape[2], 2))
        self.steps.append(Product(out, left.copy(), right.copy()))
        return np.where((left == ZERO).all(2, keepdims=True), ZERO, out)

    def _recorded(self, code: int, rows: np.ndarray) -> np.ndarray:
        rows, index = _distinct_rows(rows)
        out = self.new_nodes(self.stage[rows].max(1))
        if len(out):
            self.steps.append(Elementwise(code, out, rows.copy()))
        return out[index]


def _simplified(code: int, rows: np.ndarray) -> np.ndarray:
    """The node that each operation comes to without any arithmetic, or else -1."""
    result, first, last = np.full(len(rows), -1), rows[:, 0], rows[:, -1]
    if not len(rows) or rows.min() > ONE:
        return result
    if code in (op.ADD, op.SUBTRACT):
        result = np.where(last == ZERO, first, result)
    if code in (op.MULTIPLY, op.DIVIDE):
        result = np.where(last == ONE, first, result)
    if code == op.ADD:
        result = np.where(first == ZERO, last, result)
    if code == op.MULTIPLY:
        result = np.where((first == ZERO) | (last == ZERO), ZERO, np.where(first == ONE, last, result))
    if code == op.DETACH:
        result = np.where(first <= ONE, first, result)
    if code == op.EXP:
        result = np.where(first == ZERO, ONE, result)
    if code == op.WHERE:
        result = np.where(first == ONE, rows[:, 1], np.where(first == ZERO, last, result))
    return result


def _distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the order of their first appearance, and the index of each row among them."""
    everyone = np.arange(len(rows))
    if len(rows) < 4 or not 0 < rows.shape[1] <= len(_HASH):
        return rows, everyone
    index, keys = pd.factorize(rows.astype(np.uint64) @ _HASH[: rows.shape[1]])
    if len(keys) == len(rows):
        return rows, everyone
    distinct = np.empty((len(keys), rows.shape[1]), dtype=rows.dtype)
    distinct[index] = rows
    return (distinct, index) if np.array_equal(distinct[index], rows) else (rows, everyone)
