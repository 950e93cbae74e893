"""Products with a constant sparse matrix."""

import warnings
from typing import Any

import torch
from torch import Tensor


class SparseMap:
    """x (batch, column) -> x @ Aᵀ (batch, row). Aᵀ is kept too, since autograd would sort it anew for each gradient."""

    def __init__(self, rows: Tensor, columns: Tensor, weights: Tensor, shape: tuple[int, int]) -> None:
        entries = torch.stack([rows, columns])
        matrix = torch.sparse_coo_tensor(entries, weights, shape, device=weights.device, check_invariants=True)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            self._matrix, self._transposed = matrix.to_sparse_csr(), matrix.t().to_sparse_csr()

    def __call__(self, x: Tensor) -> Tensor:
        return _Product.apply(x, self._matrix, self._transposed)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, matrix: Tensor, transposed: Tensor) -> Tensor:
        ctx.transposed = transposed
        return (matrix @ x.T.contiguous()).T

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return (ctx.transposed @ gradients[0].T.contiguous()).T, None, None
