"""A linear predictor's terms as tensors, gathered by the functions of the animals that they share."""

from collections.abc import Mapping

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torchcr.design.calendar import Calendar
from torchcr.design.formulas.columns import Columns

_LARGEST_DENSE = 200_000


def pieces_of(terms: list[Columns], calendar: Calendar) -> list["Piece"]:
    """`terms` are in the order of the coefficients."""
    starts = np.cumsum([0, *(len(columns.labels) for columns in terms)])
    shared: dict[tuple, list[tuple[int, Columns]]] = {}
    for start, columns in zip(starts, terms, strict=False):
        alike = tuple((basis.labels, basis.constants) for basis in columns.animal_bases)
        # A random slope's basis is centred, and so differs from the fixed slope's of the same label.
        shared.setdefault((alike, bool(alike) and "|" in columns.name), []).append((start, columns))
    return [Piece(members, int(starts[-1]), calendar) for members in shared.values()]


class Piece:
    """The terms that share their animal bases. Axes along which nothing varies have length one."""

    def __init__(self, members: list[tuple[int, Columns]], size: int, calendar: Calendar) -> None:
        applies = np.zeros_like(calendar.within)
        for _, columns in members:
            applies.flat[columns.occasion_part.indices] = True
        self.bases = members[0][1].animal_bases
        self.width = int(np.prod([len(basis.labels) for basis in self.bases]))
        by_season, by_occasion = np.any([columns.varies_by for _, columns in members], 0)
        cells = np.arange(applies.size).reshape(applies.shape)
        if not by_occasion:
            cells = np.take_along_axis(cells, applies.argmax(1, keepdims=True), 1)
        if not by_season:
            cells = cells[[applies.any(1).argmax()]]
        self.shape: tuple[int, ...] = cells.shape
        matrix = sparse.coo_array((cells.size * self.width, size))
        for start, columns in members:
            entries = columns.occasion_part.tocsr()[cells.ravel()].tocoo()
            rows = entries.row * self.width + columns.animal_column[entries.col]
            matrix += sparse.coo_array((entries.data, (rows, entries.col + start)), matrix.shape)
        self.matrix = as_matrix(matrix, calendar)
        # An expression may hold a variable of the occasions beside the animals'. Elsewhere any of its values serves.
        self._of_occasions = {
            variable.name: calendar.by_occasion(np.where(applies, variable.values, variable.values[applies][0]))
            for basis in self.bases
            for variable in basis.variables
            if not variable.individual
        }

    def __call__(self, coefficients: Tensor, covariates: Mapping[str, Tensor], occasion: Tensor | None) -> Tensor:
        product = (self.matrix @ coefficients.T).T if self.matrix.is_sparse else coefficients @ self.matrix.T
        slopes = product.reshape(-1, self.shape[0], 1, self.shape[1], self.width)
        if self.shape[1] > 1:
            slopes = Calendar.at(slopes, occasion)
        if not self.bases:
            return slopes
        basis = self._basis(
            {**covariates, **{name: Calendar.at(x, occasion) for name, x in self._of_occasions.items()}}
        )
        return slopes * basis[..., 0] if self.width == 1 else (slopes[..., None, :] * basis).sum(-1)

    def _basis(self, covariates: Mapping[str, Tensor]) -> Tensor:
        product, *rest = (basis.evaluate(*(covariates[each.name] for each in basis.variables)) for basis in self.bases)
        for factor in rest:
            product = (product[..., None] * factor[..., None, :]).flatten(-2)
        return product


def as_matrix(matrix: sparse.sparray, calendar: Calendar) -> Tensor:
    """A matrix on the study's device, sparse only where it is large and mostly zero."""
    size = matrix.shape[0] * matrix.shape[1]
    if size <= _LARGEST_DENSE or matrix.nnz > size / 8:
        return calendar.tensor(matrix.toarray())
    entries = matrix.tocoo()
    index = calendar.tensor(np.array([entries.row, entries.col], dtype=np.int64))
    values = calendar.tensor(entries.data)
    return torch.sparse_coo_tensor(index, values, matrix.shape, device=values.device, check_invariants=True).coalesce()
