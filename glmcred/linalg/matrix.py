"""The design matrix, held by cell so that no row ever carries dummy columns.

A cell is a distinct combination of levels. Weights are summed to cells in cache-sized chunks, and
the cross-products are formed there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from glmcred._arrays import Floats, Ints, accumulate, chunks, combine, group_sum
from glmcred._lazy import cached_property
from glmcred.linalg.bordered import WIDE, Bordered

_SMALL = 200_000
"""Up to this many entries, BLAS on a dense matrix beats the sparse routines' overhead."""
_PANEL_ENTRIES = 400

RowTerms = Callable[[slice, Floats], tuple[float, Floats, Floats]]
"""Given some rows and X b in them: an objective's sum, and its slope and curvature by row."""


@dataclass(frozen=True, eq=False)
class Panel:
    """Categorical columns that take few distinct rows, such as those of one factor."""

    entry: Ints
    """Which of those rows each cell has."""
    columns: Ints
    coding: Floats
    """Entries × columns."""

    @cached_property
    def table(self) -> Any:
        """The coding, in whichever form multiplies faster."""
        return quick_form(self.coding)

    @cached_property
    def exclusive(self) -> bool:
        """Whether no entry has two of the columns, as under a treatment contrast."""
        return bool(np.diff(sparse.csr_array(self.table).indptr).max() <= 1)

    def group_sums(self, entry: Ints, codes: Ints, size: int, weights: Floats) -> Floats:
        """Groups × columns: the weighted sum of the given entries' rows, for each code."""
        entries = len(self.coding)
        if size * entries <= max(_SMALL, 2 * len(codes)):
            pairs = group_sum(codes * entries + entry, weights, size * entries)
            sums = pairs.reshape(size, entries) @ self.table
        else:
            sums = sparse.coo_array((weights, (codes, entry)), (size, entries)) @ self.table
        result: Floats = sums.toarray() if sparse.issparse(sums) else sums
        return result


def quick_form(coding: Floats) -> Any:
    """A coding as it is if it is small, and otherwise as a sparse matrix."""
    if coding.size <= _SMALL:
        return coding
    rows, columns = np.divmod(np.flatnonzero(coding != 0), coding.shape[1])
    return sparse.csr_array((coding[rows, columns], (rows, columns)), shape=coding.shape)


def packed(panels: Sequence[Panel]) -> list[Panel]:
    """The same columns in fewer panels: cross-products cost a pass over the cells for each pair."""
    result: list[Panel] = []
    for panel in sorted(panels, key=lambda panel: len(panel.coding)):
        if result and len(panel.columns) < WIDE:
            pair = (result[-1], panel)
            sizes = [len(each.coding) for each in pair]
            if min(sizes[0] * sizes[1], len(panel.entry)) <= _PANEL_ENTRIES:
                entry, parts = combine([each.entry for each in pair], sizes, len(panel.entry))
                coding = np.hstack([p.coding[part] for p, part in zip(pair, parts, strict=True)])
                result[-1] = Panel(entry, np.concatenate([each.columns for each in pair]), coding)
                continue
        result.append(panel)
    return result


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """X as the sum of three parts, each zero in the others' columns.

    Categorical columns are constant within a cell, so rows reduce to cells before they meet them.
    Numeric columns are dense. A number crossed with a factor is sparse by row.
    """

    cell: Ints
    cells: int
    width: int
    panels: list[Panel]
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
        return cls(np.zeros(rows, np.intp), 1, width, [], dense, np.arange(width))

    @property
    def rows(self) -> int:
        """The number of rows."""
        return len(self.cell)

    @cached_property
    def extent(self) -> Floats:
        """The largest absolute entry of each column."""
        extent = np.zeros(self.width)
        for panel in self.panels:
            largest = abs(panel.table).max(axis=0)
            extent[panel.columns] = largest.toarray() if sparse.issparse(largest) else largest
        if self.crossed is not None:
            np.maximum.at(extent, self.crossed.indices, np.abs(self.crossed.data))
        extent[self.dense_at] = np.maximum(self.dense.max(axis=1), -self.dense.min(axis=1))
        return extent

    @cached_property
    def wide(self) -> Panel | None:
        """The factor with the most columns, if it has many and no row has two of them."""
        large = [p for p in self.panels if len(p.columns) >= WIDE and p.exclusive]
        return max(large, key=lambda panel: len(panel.columns), default=None)

    @cached_property
    def narrow(self) -> tuple[Ints, DesignMatrix]:
        """The columns outside the `wide` factor, and their matrix."""
        assert self.wide is not None
        rest = np.setdiff1d(np.arange(self.width), self.wide.columns)
        return rest, self.keep(rest)

    def with_dense(self, columns: Ints, values: Floats) -> DesignMatrix:
        """The matrix with these columns replaced by `values`, which is columns × rows."""
        others = np.setdiff1d(np.arange(self.width), columns)
        rest, crossed = self.keep(others), self.crossed
        if crossed is not None:
            crossed = crossed @ sparse.diags_array(np.isin(np.arange(self.width), others) * 1.0)
        return replace(
            self,
            panels=[replace(panel, columns=others[panel.columns]) for panel in rest.panels],
            dense=np.vstack([rest.dense, values]),
            dense_at=np.append(others[rest.dense_at], columns),
            crossed=crossed,
        )

    def keep(self, columns: Ints) -> DesignMatrix:
        """The matrix of these columns, given in rising order."""
        panels = []
        for panel in self.panels:
            kept = np.isin(panel.columns, columns)
            places = np.searchsorted(columns, panel.columns[kept])
            if kept.any():
                coding = panel.coding if kept.all() else panel.coding.compress(kept, axis=1)
                panels.append(Panel(panel.entry, places, coding))
        kept = np.isin(self.dense_at, columns)
        return DesignMatrix(
            self.cell,
            self.cells,
            len(columns),
            panels,
            self.dense if kept.all() else self.dense[kept],
            np.searchsorted(columns, self.dense_at[kept]),
            None if self.crossed is None else self.crossed[:, columns],
        )

    def take(self, rows: Ints) -> DesignMatrix:
        """The same columns in some of the rows, which are given in order and once each."""
        if len(rows) == self.rows:
            return self
        crossed = None if self.crossed is None else self.crossed[rows]
        dense = np.ascontiguousarray(self.dense[:, rows])
        return replace(self, cell=self.cell[rows], dense=dense, crossed=crossed)

    @property
    def ranges(self) -> Floats:
        """Of the numeric columns."""
        return np.asarray(np.ptp(self.dense, axis=1))

    def cell_sums(self, values: Floats) -> Floats:
        return group_sum(self.cell, values, self.cells)

    def by_row(self, by_cell: Ints) -> Ints:
        return by_cell[self.cell]

    def matvec(self, coefficients: Floats) -> Floats:
        """X b."""
        result = self._by_cell(coefficients).take(self.cell)
        if len(self.dense_at):
            slopes = coefficients[self.dense_at]
            for rows in chunks(self.rows):
                result[rows] += _combination(slopes, self.dense[:, rows])
        if self.crossed is not None:
            result += self.crossed @ coefficients
        return result

    def longest(self, coefficients: Floats) -> float:
        """The largest |X b|: exactly if it is over 1, and otherwise a bound that reads no row."""
        numeric = np.abs(coefficients) * self.extent
        for panel in self.panels:
            numeric[panel.columns] = 0
        bound = float(np.abs(self._by_cell(coefficients)).max() + numeric.sum())
        exact = bound <= 1 or not numeric.any()
        return bound if exact else float(np.abs(self.matvec(coefficients)).max())

    def transpose_matvec(self, values: Floats) -> Floats:
        """X' v."""
        result = self._from_cells(group_sum(self.cell, values, self.cells))
        result[self.dense_at] = self.dense @ values
        if self.crossed is not None:
            result += self.crossed.T @ values
        return result

    def sandwich(self, weights: Floats | None) -> Floats:
        """X' W X; None is a weight of 1."""
        return self._weighted(weights).sandwich()

    def bordered(self, weights: Floats | None) -> Bordered:
        """X' W X of a matrix that has a `wide` factor, without forming that factor's block."""
        return self._weighted(weights).bordered()

    def _weighted(self, weights: Floats | None) -> _Sums:
        sums = _Sums(self)
        for rows in chunks(self.rows):
            sums.add(rows, np.ones(rows.stop - rows.start) if weights is None else weights[rows])
        return sums

    def normal_equations(
        self, coefficients: Floats, terms: RowTerms
    ) -> tuple[float, Floats, Floats, float]:
        """In one pass: an objective of X b, its gradient, information and total curvature."""
        value, sums = self._pass(coefficients, terms)
        return value, sums.gradient(), sums.sandwich(), float(sums.by_cell[0].sum())

    def bordered_equations(
        self, coefficients: Floats, terms: RowTerms
    ) -> tuple[float, Floats, Bordered, float]:
        """The `normal_equations` of a matrix that has a `wide` factor."""
        value, sums = self._pass(coefficients, terms)
        return value, sums.gradient(), sums.bordered(), float(sums.by_cell[0].sum())

    def _pass(self, coefficients: Floats, terms: RowTerms) -> tuple[float, _Sums]:
        by_cell, slopes = self._by_cell(coefficients), coefficients[self.dense_at]
        crossed = None if self.crossed is None else self.crossed @ coefficients
        sums, value = _Sums(self), 0.0
        for rows in chunks(self.rows):
            eta = by_cell.take(self.cell[rows])
            if len(slopes):
                eta += _combination(slopes, self.dense[:, rows])
            if crossed is not None:
                eta += crossed[rows]
            part, slope, curvature = terms(rows, eta)
            sums.add(rows, curvature, slope)
            value += part
        return value, sums

    def cross(self, weights: Floats, other: DesignMatrix) -> Floats:
        """X' W X₂, for another matrix of the same rows."""
        result = np.zeros((self.width, other.width))
        left = np.ones(other.width, dtype=bool)
        # A wide factor's columns come from one set of sums by level, and not from a pass each.
        for panel in other.panels:
            if len(panel.columns) > 8:
                sums = self.group_sums(panel.entry.take(other.cell), len(panel.coding), weights)
                result[:, panel.columns], left[panel.columns] = sums.T @ panel.table, False
        for position, unit in zip(np.flatnonzero(left), np.eye(other.width)[left], strict=True):
            result[:, position] = self.transpose_matvec(weights * other.matvec(unit))
        return result

    def group_sums(self, codes: Ints, size: int, weights: Floats) -> Floats:
        """Z' W X, where Z marks each row's group: groups × columns."""
        result = np.zeros((size, self.width))
        for panel in self.panels:
            entry = panel.entry.take(self.cell)
            result[:, panel.columns] = panel.group_sums(entry, codes, size, weights)
        for position, column in zip(self.dense_at, self.dense, strict=True):
            result[:, position] = group_sum(codes, weights * column, size)
        if self.crossed is not None:
            result += self._crossed_sums(codes, size, weights)
        return result

    def _by_cell(self, coefficients: Floats) -> Floats:
        result = np.zeros(self.cells)
        for panel in self.panels:
            result += (panel.table @ coefficients[panel.columns]).take(panel.entry)
        return result

    def _from_cells(self, values: Floats) -> Floats:
        result = np.zeros(self.width)
        for panel in self.panels:
            result[panel.columns] = group_sum(panel.entry, values, len(panel.coding)) @ panel.table
        return result

    def _crossed_sums(self, codes: Ints, size: int, weights: Floats) -> Floats:
        groups = sparse.csc_array((weights, codes, np.arange(self.rows + 1)), (size, self.rows))
        sums: Floats = (groups.tocsr() @ self.crossed).toarray()
        return sums


class _Sums:
    """Weights and slopes, reduced from rows to cells a chunk at a time."""

    def __init__(self, design: DesignMatrix) -> None:
        self.design = design
        numeric = len(design.dense_at)
        self.by_cell = np.zeros((2 + numeric, design.cells))
        """Of the weights, the slopes, and the weights times each numeric column."""
        self.dense = np.zeros((numeric, numeric))
        self.dense_slope = np.zeros(numeric)
        self.by_row = np.zeros((2, 0 if design.crossed is None else design.rows))

    def add(self, rows: slice, weights: Floats, slopes: Floats | None = None) -> None:
        design = self.design
        cell, dense = design.cell[rows], design.dense[:, rows]
        weighted = dense * weights
        for sums, values in zip(self.by_cell, (weights, slopes, *weighted), strict=True):
            if values is not None:
                accumulate(sums, cell, values)
        if len(dense) > 4:
            self.dense += weighted @ dense.T
        else:  # For so few columns, a product for each is quicker than one of matrices.
            for sums, column in zip(self.dense, weighted, strict=True):
                sums += dense @ column
        if slopes is not None:
            self.dense_slope += dense @ slopes
        if design.crossed is not None:
            self.by_row[0, rows], self.by_row[1, rows] = weights, 0 if slopes is None else slopes

    def gradient(self) -> Floats:
        design = self.design
        result = design._from_cells(self.by_cell[1])
        result[design.dense_at] = self.dense_slope
        if design.crossed is not None:
            result += design.crossed.T @ self.by_row[1]
        return result

    def sandwich(self) -> Floats:
        return self._sandwich(self.design) if self.design.wide is None else self.bordered().dense()

    def bordered(self) -> Bordered:
        wide, (rest, narrow), weights = self.design.wide, self.design.narrow, self.by_cell[0]
        assert wide is not None
        entries = len(wide.coding)
        sums = np.zeros((entries, len(rest)))
        for panel in narrow.panels:
            sums[:, panel.columns] = panel.group_sums(panel.entry, wide.entry, entries, weights)
        for position, by_cell in zip(narrow.dense_at, self.by_cell[2:], strict=True):
            sums[:, position] = group_sum(wide.entry, by_cell, entries)
        if narrow.crossed is not None:
            sums += narrow._crossed_sums(wide.entry.take(narrow.cell), entries, self.by_row[0])
        diagonal = group_sum(wide.entry, weights, entries) @ (wide.table * wide.table)
        return Bordered(wide.columns, rest, diagonal, wide.table.T @ sums, self._sandwich(narrow))

    def _sandwich(self, design: DesignMatrix) -> Floats:
        weights = self.by_cell[0]
        # Each block off the diagonal is formed once, and mirrored at the end.
        half = np.zeros((design.width, design.width))
        for position, panel in enumerate(design.panels):
            by_entry = group_sum(panel.entry, weights, len(panel.coding))
            square = panel.table.T @ (panel.coding * by_entry[:, None])
            half[np.ix_(panel.columns, panel.columns)] = square / 2
            for other in design.panels[:position]:
                sums = other.group_sums(other.entry, panel.entry, len(panel.coding), weights)
                half[np.ix_(panel.columns, other.columns)] = panel.table.T @ sums
        for position, sums in zip(design.dense_at, self.by_cell[2:], strict=True):
            half[position] = design._from_cells(sums)
        half[np.ix_(design.dense_at, design.dense_at)] = self.dense / 2
        if design.crossed is not None:
            weighted = _scale_rows(design.crossed, self.by_row[0])
            half += (design.crossed.T @ weighted).toarray() / 2
            half[design.dense_at] += design.dense @ weighted
            for panel in design.panels:
                entry = panel.entry.take(design.cell)
                sums = design._crossed_sums(entry, len(panel.coding), self.by_row[0])
                half[panel.columns] += panel.table.T @ sums
        return half + half.T


def _combination(slopes: Floats, columns: Floats) -> Floats:
    # BLAS is slow on a matrix of one row.
    result: Floats = slopes[0] * columns[0] if len(slopes) == 1 else slopes @ columns
    return result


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


@dataclass(frozen=True, eq=False)
class Predictor:
    """A linear predictor: design × coefficients + offset."""

    design: DesignMatrix
    constant: Floats
    """The coefficients that make design × coefficients 1, or as near as they can."""
    offset: Floats | None = None

    def at(self, coefficients: Floats) -> Floats:
        """The predictor in each row."""
        eta = self.design.matvec(coefficients)
        if self.offset is not None:
            eta += self.offset
        return eta

    @property
    def has_constant(self) -> bool:
        """Whether the columns can move every record alike, as an intercept does."""
        return bool(abs(self.design.matvec(self.constant) - 1).max() < 1e-8)

    def shifted(self, by: Floats) -> Predictor:
        """The predictor with more in its offset."""
        offset = by if self.offset is None else self.offset + by
        return Predictor(self.design, self.constant, offset)
