"""The design matrix, held by cell so that no row ever carries dummy columns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from glmcred._arrays import Floats, Ints, group_sum

# Up to this many entries, BLAS on a dense copy beats the sparse routines' overhead.
_SMALL = 300_000


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """X as the sum of three parts, each zero in the others' columns.

    Categorical columns are constant within a cell, so they are stored once for each cell.
    Numeric columns are dense. A number crossed with a factor is sparse by row.
    """

    cell: Ints
    by_cell: Any
    """A sparse matrix, cells × all columns."""
    dense: Floats
    """Numeric columns × rows."""
    dense_at: Ints
    """The position of each numeric column."""
    crossed: Any = None
    """A sparse matrix, rows × all columns."""

    @classmethod
    def from_dense(cls, matrix: Floats) -> DesignMatrix:
        """Wrap an ordinary rows × columns array."""
        rows, width = matrix.shape
        dense = np.ascontiguousarray(matrix.T, dtype=float)
        return cls(np.zeros(rows, np.intp), sparse.csr_array((1, width)), dense, np.arange(width))

    @property
    def rows(self) -> int:
        return len(self.cell)

    @property
    def cells(self) -> int:
        return int(self.by_cell.shape[0])

    @property
    def width(self) -> int:
        return int(self.by_cell.shape[1])

    @cached_property
    def _table(self) -> Any:
        return self.by_cell.toarray() if self.cells * self.width <= _SMALL else self.by_cell

    @cached_property
    def _transposed(self) -> Any:
        return self._table.T.tocsr() if sparse.issparse(self._table) else self._table.T

    @cached_property
    def extent(self) -> Floats:
        """The largest absolute entry of each column."""
        extent = np.zeros(self.width)
        for part in (self.by_cell, self.crossed):
            if part is not None:
                np.maximum.at(extent, part.indices, np.abs(part.data))
        extent[self.dense_at] = np.maximum(self.dense.max(axis=1), -self.dense.min(axis=1))
        return extent

    def keep(self, columns: Ints) -> DesignMatrix:
        """The matrix of these columns, given in rising order."""
        kept = np.isin(self.dense_at, columns)
        return DesignMatrix(
            self.cell,
            self.by_cell[:, columns],
            self.dense if kept.all() else self.dense[kept],
            np.searchsorted(columns, self.dense_at[kept]),
            None if self.crossed is None else self.crossed[:, columns],
        )

    def take(self, rows: Ints) -> DesignMatrix:
        """The matrix of these rows."""
        crossed = None if self.crossed is None else self.crossed[rows]
        dense = self.dense.take(rows, axis=1)
        return DesignMatrix(self.cell[rows], self.by_cell, dense, self.dense_at, crossed)

    def matvec(self, coefficients: Floats) -> Floats:
        """X b."""
        result: Floats = (self._table @ coefficients).take(self.cell)
        if len(self.dense_at):
            result += np.dot(coefficients[self.dense_at], self.dense)
        if self.crossed is not None:
            result += self.crossed @ coefficients
        return result

    def transpose_matvec(self, values: Floats) -> Floats:
        """X' v."""
        result: Floats = self._transposed @ group_sum(self.cell, values, self.cells)
        result[self.dense_at] = self.dense @ values
        if self.crossed is not None:
            result += self.crossed.T @ values
        return result

    def sandwich(self, weights: Floats) -> Floats:
        """X' W X."""
        by_cell = group_sum(self.cell, weights, self.cells)
        if sparse.issparse(self._table):
            result: Floats = (self._transposed @ _scale_rows(self.by_cell, by_cell)).toarray()
        else:
            result = (self._transposed * by_cell) @ self._table
        if self.crossed is not None:
            result += (self.crossed.T @ _scale_rows(self.crossed, weights)).toarray()
            mixed = (self.by_cell.T @ self._crossed_sums(self.cell, self.cells, weights)).toarray()
            result += mixed + mixed.T
        for position, column in zip(self.dense_at, self.dense, strict=True):
            result[position] = result[:, position] = self.transpose_matvec(weights * column)
        return result

    def cross(self, weights: Floats, other: DesignMatrix) -> Floats:
        """X' W X₂, for another matrix of the same rows."""
        result = np.zeros((self.width, other.width))
        for position, unit in enumerate(np.eye(other.width)):
            result[:, position] = self.transpose_matvec(weights * other.matvec(unit))
        return result

    def group_sums(self, codes: Ints, size: int, weights: Floats) -> Floats:
        """Z' W X, where Z marks each row's group: groups × columns."""
        if size * self.cells <= 2 * self.rows and not sparse.issparse(self._table):
            pairs = group_sum(codes * self.cells + self.cell, weights, size * self.cells)
            result: Floats = pairs.reshape(size, self.cells) @ self._table
        else:
            pairs = sparse.csr_array((weights, (codes, self.cell)), shape=(size, self.cells))
            result = (pairs @ self.by_cell).toarray()
        for position, column in zip(self.dense_at, self.dense, strict=True):
            result[:, position] = group_sum(codes, weights * column, size)
        if self.crossed is not None:
            result += self._crossed_sums(codes, size, weights).toarray()
        return result

    def _crossed_sums(self, codes: Ints, size: int, weights: Floats) -> Any:
        groups = sparse.csc_array((weights, codes, np.arange(self.rows + 1)), (size, self.rows))
        return groups.tocsr() @ self.crossed


def _scale_rows(matrix: Any, factors: Floats) -> Any:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def independent_columns(
    gram: Floats, scale: Floats | None = None, tolerance: float = 1e-11
) -> Ints:
    """The columns that earlier columns do not explain, found from their cross-products.

    A column goes when what is left of its sum of squares is under `tolerance` times `scale`,
    which is that sum of squares unless given. Going left to right makes the choice repeatable.
    """
    scale = np.diag(gram) if scale is None else scale
    root = np.sqrt(np.where(scale > 0, scale, 1.0))
    scaled = gram / np.outer(root, root)
    try:
        if np.all(np.diag(np.linalg.cholesky(scaled)) ** 2 > tolerance):
            return np.arange(len(gram))
    except np.linalg.LinAlgError:
        pass
    factor = np.zeros_like(scaled)
    kept: list[int] = []
    for column in range(len(gram)):
        done = len(kept)
        left = scaled[column:, column] - factor[column:, :done] @ factor[column, :done]
        if left[0] > tolerance:
            factor[column:, done] = left / np.sqrt(left[0])
            kept.append(column)
    return np.array(kept, dtype=np.intp)
