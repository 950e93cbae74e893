"""Rules for what the jumps need beyond arithmetic: indices that depend on the inputs, and small linear systems."""

from typing import Any

import numpy as np

from torchcr.ops.compiled.graph import ZERO, CannotCompile
from torchcr.ops.compiled.rules import Nodes, Operand, Rules

_LONGEST_AXIS = 128  # on which an index is found by trying each place


class SelectionRules(Rules):
    def gather(self, x: Operand, dim: int, index: Nodes) -> Nodes:
        result = np.full(index.shape, ZERO)
        for place, entries in enumerate(self._along(x, dim)):
            result = self.where(self.eq(index, place), np.expand_dims(entries, dim), result)
        return result

    def index(self, table: Operand, indices: list[Nodes]) -> Nodes:
        if table.ndim != 1:
            raise CannotCompile("it indexes a matrix by a value that depends on its inputs")
        return self.gather(table, 0, indices[0].ravel()).reshape(indices[0].shape)

    def scatter(self, x: Operand, dim: int, index: Nodes, source: Operand) -> Nodes:
        result = self.nodes(x)
        places = np.arange(result.shape[dim]).reshape(-1, *[1] * (result.ndim - 1 - dim % result.ndim))
        sources = np.broadcast_to(self.nodes(source), index.shape)
        for one, entries in zip(self._along(index, dim), self._along(sources, dim), strict=True):
            is_here = self.eq(np.expand_dims(one, dim), self.graph.constant(places))
            result = self.where(is_here, np.expand_dims(entries, dim), result)
        return result

    def remainder(self, x: Nodes, divisor: float) -> Nodes:
        return self.sub(x, self.floor(self.div(x, divisor)), divisor)

    def searchsorted(self, ordered: Operand, x: Operand, right: bool = False) -> Nodes:
        below = (self.le if right else self.lt)(self.nodes(ordered)[..., None, :], self.nodes(x)[..., None])
        return self.sum(below, [-1])

    def linalg_cholesky_ex(self, matrix: Nodes) -> tuple[Nodes, Nodes]:
        root = np.full(matrix.shape, ZERO)
        for j in range(matrix.shape[-1]):
            column = self.sub(matrix[..., j:, j], self._dot(root[..., j:, :j], root[..., j : j + 1, :j]))
            root[..., j:, j] = self.div(column, self.sqrt(column[..., :1]))
        return root, np.full(matrix.shape[:-2], ZERO)

    def cholesky_solve(self, right: Operand, root: Nodes) -> Nodes:
        half = self._substituted(root, self.nodes(right))
        return self._substituted(root.swapaxes(-1, -2)[..., ::-1, ::-1], half[..., ::-1, :])[..., ::-1, :]

    def _substituted(self, lower: Nodes, right: Nodes) -> Nodes:
        """lower⁻¹ right, by forward substitution."""
        result = np.full(right.shape, ZERO)
        for i in range(right.shape[-2]):
            known = self._dot(lower[..., i : i + 1, :i], result[..., :i, :].swapaxes(-1, -2))
            result[..., i, :] = self.mul(self.sub(right[..., i, :], known), self.reciprocal(lower[..., i, i : i + 1]))
        return result

    def _dot(self, a: Nodes, b: Nodes) -> Nodes:
        return self.sum(self.mul(a, b), [-1])

    def _along(self, x: Any, dim: int) -> Nodes:
        if x.shape[dim] > _LONGEST_AXIS:
            raise CannotCompile("it indexes a long axis by a value that depends on its inputs")
        return np.moveaxis(self.nodes(x), dim, 0)
