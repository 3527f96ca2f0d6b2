"""A design matrix whose rows stay in their batches. Each batch has a `DesignMatrix` of its own."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from glmcred._arrays import Floats, Ints
from glmcred._batched import InBatch, RowArray, additive, joined_by, refuse_rows, row_wise
from glmcred._lazy import cached_property
from glmcred.linalg.matrix import DesignMatrix


class BatchedDesign:
    """It stands in for a `DesignMatrix`, and has the methods that the default fit calls."""

    wide = None
    """A large factor's block is formed whole, since its parts are added up."""

    def __init__(self, matrices: RowArray, width: int, dense_at: Ints, rows: RowArray) -> None:
        """`rows` is any array with an entry for each row."""
        self.row_array, self.width, self.dense_at, self._rows = matrices, width, dense_at, rows

    def __getattr__(self, name: str) -> Any:
        if name in ("cell", "dense", "panels", "crossed", "cross", "bordered"):
            refuse_rows()
        raise AttributeError(name)

    def in_batch(self, own: InBatch) -> DesignMatrix:
        matrix: DesignMatrix = own(self.row_array)
        if "extent" in vars(self):
            vars(matrix)["extent"] = self.extent
        return matrix

    @property
    def rows(self) -> int:
        return len(self._rows)

    @property
    def cells(self) -> int:
        """No cell is known to reach from one batch into another."""
        return self.rows

    @cached_property
    def extent(self) -> Floats:
        found: Floats = joined_by(np.maximum)(_extent)(self.row_array)
        return found

    @property
    def ranges(self) -> Floats:
        high, minus_low = joined_by(np.maximum)(_ends)(self.row_array)
        return np.asarray((high + minus_low)[self.dense_at])

    def keep(self, columns: Ints) -> BatchedDesign:
        dense_at = np.searchsorted(columns, self.dense_at[np.isin(self.dense_at, columns)])
        matrices: Any = row_wise(DesignMatrix.keep)(self.row_array, columns)  # type: ignore[arg-type]
        return BatchedDesign(matrices, len(columns), dense_at, self._rows)

    def take(self, rows: RowArray) -> BatchedDesign:
        return BatchedDesign(_taken(self.row_array, rows), self.width, self.dense_at, rows)

    def matvec(self, coefficients: Floats) -> RowArray:
        arguments = (self, coefficients.copy())
        return RowArray(self.row_array.source, DesignMatrix.matvec, arguments, self._rows.length)

    def cell_sums(self, values: RowArray) -> RowArray:
        return RowArray(self.row_array.source, DesignMatrix.cell_sums, (self, values))

    def by_row(self, by_cell: RowArray) -> RowArray:
        return RowArray(self.row_array.source, DesignMatrix.by_row, (self, by_cell))

    longest = joined_by(max)(lambda self, coefficients: self.longest(coefficients))
    transpose_matvec = additive(lambda self, values: self.transpose_matvec(values))
    sandwich = additive(lambda self, weights: self.sandwich(weights))
    group_sums = additive(lambda self, *groups: self.group_sums(*groups))


def _extent(matrix: Any) -> Any:
    return matrix.extent


def _ends(matrix: Any) -> Any:
    ends = np.full((2, matrix.width), -np.inf)
    ends[:, matrix.dense_at] = matrix.dense.max(axis=1), -matrix.dense.min(axis=1)
    return ends


@row_wise
def _taken(matrix: Any, rows: Any) -> Any:
    """Few rows leave most cells empty, so each gets a cell of its own."""
    taken = matrix.take(rows)
    if taken.rows >= taken.cells:
        return taken
    panels = [replace(panel, entry=panel.entry.take(taken.cell)) for panel in taken.panels]
    return replace(taken, cell=np.arange(taken.rows), cells=taken.rows, panels=panels)
