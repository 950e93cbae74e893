"""PyTorch's arithmetic in terms of a scalar graph's few operations. Each rule is named as PyTorch names it."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcr.ops.compiled import opcodes as op
from torchcr.ops.compiled.graph import Graph

Nodes = np.ndarray
Operand = Any  # nodes, a constant tensor or a number


def _operation(code: int) -> Callable[..., Nodes]:
    def rule(self: "Rules", *operands: Operand) -> Nodes:
        return self.graph.elementwise(code, *map(self.nodes, operands))

    return rule


class Rules:
    """An argument that depends on the inputs arrives as an array of nodes. Truth values are 0 and 1."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def nodes(self, operand: Operand) -> Nodes:
        if isinstance(operand, np.ndarray):
            return operand
        return self.graph.constant(operand.detach().numpy() if isinstance(operand, Tensor) else operand)

    exp, expm1, log, log1p, sqrt = map(_operation, (op.EXP, op.EXPM1, op.LOG, op.LOG1P, op.SQRT))
    lgamma, erfc, special_log_ndtr = map(_operation, (op.LGAMMA, op.ERFC, op.LOG_NDTR))
    floor, detach, mul, div = map(_operation, (op.FLOOR, op.DETACH, op.MULTIPLY, op.DIVIDE))
    lt, eq, where = map(_operation, (op.LESS, op.EQUAL, op.WHERE))
    _log_sigmoid, _plus, _minus = map(_operation, (op.LOG_SIGMOID, op.ADD, op.SUBTRACT))
    bitwise_and = logical_and = mul

    def add(self, a: Operand, b: Operand, alpha: float = 1) -> Nodes:
        return self._plus(a, b if alpha == 1 else self.mul(b, alpha))

    def sub(self, a: Operand, b: Operand, alpha: float = 1) -> Nodes:
        return self._minus(a, b if alpha == 1 else self.mul(b, alpha))

    def rsub(self, a: Operand, b: Operand, alpha: float = 1) -> Nodes:
        return self.sub(b, a, alpha)

    def neg(self, x: Nodes) -> Nodes:
        return self.mul(x, -1)

    def addcmul(self, a: Operand, b: Operand, c: Operand, value: float = 1) -> Nodes:
        return self.add(a, self.mul(b, c), value)

    def lerp(self, start: Operand, end: Operand, weight: Operand) -> Nodes:
        return self.addcmul(start, weight, self.sub(end, start))

    def reciprocal(self, x: Nodes) -> Nodes:
        return self.div(1, x)

    def rsqrt(self, x: Nodes) -> Nodes:
        return self.div(1, self.sqrt(x))

    def pow(self, x: Operand, power: Operand) -> Nodes:
        if isinstance(power, int | float) and power % 1 == 0 and 0 < abs(power) <= 8:
            result = reduce(self.mul, [x] * int(abs(power)))
            return result if power > 0 else self.reciprocal(result)
        return self.exp(self.mul(power, self.log(x)))

    def hypot(self, a: Operand, b: Operand) -> Nodes:
        return self.sqrt(self.addcmul(self.mul(a, a), b, b))

    def abs(self, x: Nodes) -> Nodes:
        return self.where(self.lt(x, 0), self.neg(x), x)

    def asinh(self, x: Nodes) -> Nodes:
        size = self.log(self.add(self.abs(x), self.hypot(x, 1)))
        return self.where(self.lt(x, 0), self.neg(size), size)

    def erf(self, x: Nodes) -> Nodes:
        return self.sub(1, self.erfc(x))

    def log_sigmoid_forward(self, x: Nodes) -> tuple[Nodes, Nodes]:
        return self._log_sigmoid(x), x

    def sigmoid(self, x: Nodes) -> Nodes:
        return self.exp(self._log_sigmoid(x))

    def tanh(self, x: Nodes) -> Nodes:
        return self.add(-1, self.sigmoid(self.mul(x, 2)), 2)

    def softplus(self, x: Nodes, beta: float = 1, threshold: float = 20) -> Nodes:
        return self.mul(self._log_sigmoid(self.mul(x, -beta)), -1 / beta)

    def logaddexp(self, a: Operand, b: Operand) -> Nodes:
        return self.logsumexp(np.stack(np.broadcast_arrays(self.nodes(a), self.nodes(b))), [0])

    def xlogy(self, x: Operand, y: Operand) -> Nodes:
        return self.mul(x, self.log(y))

    def gt(self, a: Operand, b: Operand) -> Nodes:
        return self.lt(b, a)

    def le(self, a: Operand, b: Operand) -> Nodes:
        return self.add(self.lt(a, b), self.eq(a, b))

    def ge(self, a: Operand, b: Operand) -> Nodes:
        return self.le(b, a)

    def ne(self, a: Operand, b: Operand) -> Nodes:
        return self.logical_not(self.eq(a, b))

    def isnan(self, x: Nodes) -> Nodes:
        return self.ne(x, x)

    def logical_not(self, x: Nodes) -> Nodes:
        return self.eq(x, 0)

    def logical_or(self, a: Operand, b: Operand) -> Nodes:
        return self.lt(0, self.add(a, b))

    bitwise_not, bitwise_or = logical_not, logical_or

    def minimum(self, a: Operand, b: Operand) -> Nodes:
        return self.where(self.lt(b, a), b, a)

    def maximum(self, a: Operand, b: Operand) -> Nodes:
        return self.where(self.lt(a, b), b, a)

    clamp_max, clamp_min = minimum, maximum

    def clamp(self, x: Nodes, min: Operand = None, max: Operand = None) -> Nodes:
        x = x if min is None else self.maximum(x, min)
        return x if max is None else self.minimum(x, max)

    def masked_fill(self, x: Operand, mask: Operand, value: Operand) -> Nodes:
        return self.where(mask, value, x)

    def nan_to_num(self, x: Nodes, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Nodes:
        largest = torch.finfo(torch.float64).max
        result = self.where(self.isnan(x), nan or 0.0, x)
        result = self.where(self.eq(x, math.inf), largest if posinf is None else posinf, result)
        return self.where(self.eq(x, -math.inf), -largest if neginf is None else neginf, result)

    def sum(self, x: Nodes, dim: Sequence[int] | None = None, keepdim: bool = False, dtype: Any = None) -> Nodes:
        return _reduced(self.graph.total, x, dim, keepdim)

    def mean(self, x: Nodes, dim: Sequence[int] | None = None, keepdim: bool = False) -> Nodes:
        total = self.sum(x, dim, keepdim)
        return self.mul(total, total.size / x.size)

    def prod(self, x: Nodes, dim: int, keepdim: bool = False) -> Nodes:
        return _reduced(partial(_in_pairs, self.mul), x, [dim], keepdim)

    def amax(self, x: Nodes, dim: Sequence[int], keepdim: bool = False) -> Nodes:
        return _reduced(partial(_in_pairs, self.maximum), x, dim, keepdim)

    def amin(self, x: Nodes, dim: Sequence[int], keepdim: bool = False) -> Nodes:
        return _reduced(partial(_in_pairs, self.minimum), x, dim, keepdim)

    def all(self, x: Nodes, dim: int, keepdim: bool = False) -> Nodes:
        return self.prod(x, dim, keepdim)

    def cumsum(self, x: Nodes, dim: int, dtype: Any = None) -> Nodes:
        return _accumulated(self.add, x, dim)

    def cumprod(self, x: Nodes, dim: int) -> Nodes:
        return _accumulated(self.mul, x, dim)

    def logsumexp(self, x: Nodes, dim: Sequence[int], keepdim: bool = False) -> Nodes:
        largest = self.maximum(_reduced(self.graph.largest, x, dim, True), -1e300)
        result = self.add(self.log(self.sum(self.exp(self.sub(x, largest)), dim, True)), largest)
        return result if keepdim else result.squeeze(tuple(dim))

    def _log_softmax(self, x: Nodes, dim: int, half_to_float: bool) -> Nodes:
        return self.sub(x, self.logsumexp(x, [dim], True))

    def _softmax(self, x: Nodes, dim: int, half_to_float: bool) -> Nodes:
        weights = self.exp(self.sub(x, _reduced(self.graph.largest, x, [dim], True)))
        return self.mul(weights, self.reciprocal(self.sum(weights, [dim], True)))

    def bmm(self, left: Operand, right: Operand) -> Nodes:
        """A constant matrix with many zeros becomes the weights of sums, without them."""
        if isinstance(right, Tensor) and _is_sparse(right):
            return self.bmm(right.mT, left.swapaxes(1, 2)).swapaxes(1, 2)
        if isinstance(left, Tensor) and _is_sparse(left):
            batch, row, inner = left.numpy().nonzero()
            shape = (len(left) * left.shape[1], len(left) * left.shape[2])
            places = (batch * left.shape[1] + row, batch * left.shape[2] + inner)
            result = self._weighted(shape[0], *places, left.numpy()[batch, row, inner], right.reshape(shape[1], -1))
            return result.reshape(*left.shape[:2], -1)
        return self.graph.product(self.nodes(left), self.nodes(right))

    def mm(self, left: Operand, right: Operand) -> Nodes:
        if isinstance(left, Tensor) and left.layout != torch.strided:
            entries = left.to_sparse_coo().coalesce()
            row, column = entries.indices().numpy()
            return self._weighted(len(left), row, column, entries.values().numpy(), right)
        return self.bmm(left[None], right[None])[0]

    def mv(self, matrix: Operand, vector: Operand) -> Nodes:
        return self.mm(matrix, vector[:, None])[:, 0]

    def dot(self, a: Operand, b: Operand) -> Nodes:
        return self.sum(self.mul(a, b))

    def index_add(self, x: Operand, dim: int, index: Tensor, source: Operand) -> Nodes:
        stacked = np.moveaxis(np.concatenate([self.nodes(x), self.nodes(source)], dim), dim, 0)
        size = x.shape[dim]
        row, column = np.concatenate([np.arange(size), index.numpy()]), np.arange(len(stacked))
        result = self._weighted(size, row, column, np.ones(len(row)), stacked.reshape(len(stacked), -1))
        return np.moveaxis(result.reshape(size, *stacked.shape[1:]), 0, dim)

    def _weighted(self, rows: int, row: Nodes, column: Nodes, weights: np.ndarray, right: Nodes) -> Nodes:
        """A sparse matrix's product with `right`."""
        width = right.shape[1]
        places = (row[:, None] * width + np.arange(width)).ravel()
        return self.graph.linear(rows * width, places, right[column].ravel(), weights.repeat(width)).reshape(rows, -1)


def _is_sparse(constant: Tensor) -> bool:
    return min(constant.shape[1:]) == 1 or 2 * int(constant.count_nonzero()) < constant.numel()


def _reduced(over_last: Callable[[Nodes], Nodes], x: Nodes, dim: Sequence[int] | None, keepdim: bool) -> Nodes:
    axes = tuple(sorted(axis % x.ndim for axis in dim)) if dim and x.ndim else tuple(range(x.ndim))
    moved = np.moveaxis(x, axes, range(x.ndim - len(axes), x.ndim))
    kept = moved.shape[: x.ndim - len(axes)]
    result = over_last(moved.reshape(*kept, math.prod(moved.shape[len(kept) :])))
    return np.expand_dims(result, axes) if keepdim else result


def _in_pairs(combine: Callable[[Nodes, Nodes], Nodes], x: Nodes) -> Nodes:
    while half := x.shape[-1] // 2:
        x = np.concatenate([combine(x[..., :half], x[..., half : 2 * half]), x[..., 2 * half :]], -1)
    return x[..., 0]


def _accumulated(combine: Callable[[Nodes, Nodes], Nodes], x: Nodes, dim: int) -> Nodes:
    result = x.copy()
    rows = np.moveaxis(result, dim, 0)[:, None]
    for step in range(1, len(rows)):
        rows[step] = combine(rows[step - 1], rows[step])
    return result
