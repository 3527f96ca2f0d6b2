"""The columns of ordinary terms, smooth terms and multi-level factors together.

No basis is expanded to rows. A smooth term is a code for each row and a small table, so the
cross-products of two terms come from one two-way sum of the weights.

The predictor and the score are exact. The cross-products, which only steer the search and size the
variances and errors, are approximate in three places where exact ones would cost too much:

- Between two terms, a number with many values is replaced by its mean in each of about 100 cells.
- The thin levels of a very large factor are summed in buckets with random signs. The signs make
  the sum of the buckets' outer products an unbiased estimate of the levels'.
- Two large factors that are crossed are taken to be unrelated, once the smaller is centred.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glmcred._arrays import Floats, Ints, group_sum, parent_map
from glmcred._batched import InBatch, additive, row_wise, take
from glmcred._lazy import cached_property
from glmcred._limits import CROSSED_LEVELS, DENSE_ENTRIES
from glmcred.errors import LimitError
from glmcred.linalg.effects import RandomTerm
from glmcred.linalg.matrix import DesignMatrix
from glmcred.linalg.packed_codes import PackedCodes

WIDE_LEVELS = 250
"""A factor with more levels than this is eliminated, and does not enter the dense block."""
_BUCKET_WORK = 2e9
"""Buckets times the square of the dense block's width."""


@dataclass(frozen=True, eq=False)
class CodedColumns:
    """Columns that are `(spread @ table)[unit]`. A unit is a distinct value, or pair of values."""

    unit: Ints
    cell: Ints
    """Each unit's cell, for the cross-products with other terms."""
    spread: Any = None
    """Sparse, units × points: how each unit is interpolated. None if the units are the points."""
    table: Floats | None = None
    """Points × columns. None for an indicator of each unit."""

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.cell) if self.table is None else self.table.shape[1]

    @property
    def identity(self) -> tuple[int, int]:
        """The same for one term in two designs."""
        return id(self.unit), id(self.table)

    def by_unit(self, coefficients: Floats) -> Floats:
        """X b, by unit."""
        values = coefficients if self.table is None else self.table @ coefficients
        return values if self.spread is None else np.asarray(self.spread @ values)

    def from_units(self, sums: Floats) -> Floats:
        """X' v, from the sums of v by unit."""
        sums = sums if self.spread is None else self.spread.T @ sums
        return sums if self.table is None else sums @ self.table

    def moments(self, weights: Floats) -> tuple[Floats, Floats | None]:
        """From the weights by unit: X' W X, and the mean of the columns in each cell."""
        if self.table is None:
            return np.diag(weights), None
        if self.spread is None:
            scaled = self.table * np.sqrt(weights)[:, None]
            square = scaled.T @ scaled
        else:
            inner = self.spread.T @ (sparse.diags_array(weights) @ self.spread)
            square = self.table.T @ (inner @ self.table)
        total = group_sum(self.cell, weights).clip(1e-300)
        layout = (weights / total.take(self.cell), self.cell, np.arange(len(self.cell) + 1))
        means = sparse.csc_array(layout, (len(total), len(self.cell))).tocsr()
        return square, (means if self.spread is None else means @ self.spread) @ self.table


class WideBlock(NamedTuple):
    """The cross-products of one large factor."""

    weight: Floats
    """By level."""
    cross: Floats
    """Z' W X: by level, or by bucket."""
    bucket: Ints | None
    """Each level's bucket, if they share any."""

    def by_bucket(self, values: Floats) -> Floats:
        """The mean in each bucket, of values by level."""
        if self.bucket is None:
            return values
        return group_sum(self.bucket, values) / group_sum(self.bucket, None)


class CrossProducts(NamedTuple):
    """At one set of weights, and unit dispersion."""

    weights: Floats
    dense: Floats
    wide: list[WideBlock]
    spans: dict[tuple[int, int], slice]
    """Where each block of columns stands, by its `identity`."""


class _Coarse(NamedTuple):
    codes: Ints
    size: int
    means: Floats | None


class JointDesign:
    """A dense block (ordinary terms, smooth terms, small factors), and the wide factors."""

    absorbed = 0
    """The degrees of freedom of any fixed levels that the columns are measured within."""

    def __init__(
        self,
        ordinary: DesignMatrix,
        smooths: Sequence[CodedColumns],
        terms: Sequence[RandomTerm],
        volume: Floats,
        *,
        careful: bool = False,
    ) -> None:
        """With `careful` only the largest factor is eliminated, and it gets many more buckets."""
        self.ordinary, self.terms, self.careful = ordinary, list(terms), careful
        self.wide: list[int] = []
        """The places among `terms` of those that are eliminated."""
        larger: list[RandomTerm] = []
        for at in sorted(range(len(terms)), key=lambda at: -terms[at].size):
            term = terms[at]
            if term.size > WIDE_LEVELS and not (careful and self.wide):
                parents = (parent_map(child.codes, child.size, term.codes) for child in larger)
                if all(nesting is None for nesting in parents):
                    self.wide.append(at)
            larger.append(term)
        self.narrow = [at for at in range(len(terms)) if at not in self.wide]
        self.blocks = [*smooths]
        self.blocks += [
            CodedColumns(terms[at].codes, np.arange(terms[at].size)) for at in self.narrow
        ]
        ends = np.cumsum([ordinary.width, *(block.width for block in self.blocks)])
        self.spans = [slice(*pair) for pair in pairwise(ends.tolist())]
        self.width = int(ends[-1])
        if self.width > CROSSED_LEVELS:
            raise LimitError(
                f"The smooth terms and the levels outside the largest factors have {self.width:,} "
                f"columns, and the limit is {CROSSED_LEVELS:,}. Use fewer terms, or drop a tier."
            )
        by_level = (group_sum(terms[at].codes, volume, terms[at].size) for at in self.wide)
        self.shares = [
            level_weights / level_weights.sum() * bool(position)
            for position, level_weights in enumerate(by_level)
        ]
        """For each wide factor, what centres its columns: zero for the first."""
        self._constant: float | None = None
        """The value of the ordinary terms' one column, if it is the same in every row."""
        if ordinary.width == 1 and not np.ptp(column := ordinary.matvec(np.ones(1))):
            self._constant = float(column.max())

    @cached_property
    def _cells(self) -> list[Ints]:
        return [block.cell.astype(np.int32).take(block.unit) for block in self.blocks]

    @cached_property
    def _units(self) -> PackedCodes:
        return PackedCodes([b.unit for b in self.blocks], [len(b.cell) for b in self.blocks])

    @property
    def row_array(self) -> Any:
        return getattr(self.ordinary, "row_array", None)

    def _with_rows(self, ordinary: DesignMatrix, chosen: Callable[[Ints], Ints]) -> JointDesign:
        design = copy.copy(self)
        for name in ("_cells", "_units"):
            vars(design).pop(name, None)
        design.ordinary = ordinary
        design.blocks = [replace(block, unit=chosen(block.unit)) for block in self.blocks]
        design.terms = [replace(term, codes=chosen(term.codes)) for term in self.terms]
        return design

    def thinned(self, rows: Ints) -> JointDesign:
        """The same columns in some of the rows."""
        return self._with_rows(self.ordinary.take(rows), lambda codes: codes[rows])

    def in_batch(self, own: InBatch) -> JointDesign:
        return self._with_rows(own(self.ordinary), own)

    @row_wise
    def predictor(self, dense: Floats, wide: Sequence[Floats] = ()) -> Floats:
        """X b + Z u."""
        result = self.ordinary.matvec(dense[: self.ordinary.width])
        pairs = zip(self.blocks, self.spans, strict=True)
        self._units.add(result, [block.by_unit(dense[span]) for block, span in pairs])
        for at, share, effects in zip(self.wide, self.shares, wide, strict=False):
            if effects.any():
                result += (effects - share @ effects).take(self.terms[at].codes)
        return result

    def levels(self, dense: Floats, wide: Sequence[Floats]) -> list[tuple[Ints, Floats]]:
        """For each multi-level factor, in the order of `terms`: its codes and its effects."""
        spans = self.spans[len(self.spans) - len(self.narrow) :]
        effects = {at: dense[span] for at, span in zip(self.narrow, spans, strict=True)}
        effects |= zip(self.wide, wide, strict=True)
        return [(term.codes, effects[at]) for at, term in enumerate(self.terms)]

    @additive
    def scores(self, values: Floats) -> tuple[Floats, list[Floats]]:
        """X' v, and Z' v for each wide factor."""
        return self.dense_scores(values), self.wide_scores(values)

    @additive
    def dense_scores(self, values: Floats) -> Floats:
        """X' v."""
        pairs = zip(self.blocks, self._units.sums(values), strict=True)
        parts = [block.from_units(sums) for block, sums in pairs]
        if self._constant is not None:
            return np.concatenate([[self._constant * values.sum()], *parts])
        return np.concatenate([self.ordinary.transpose_matvec(values), *parts])

    @additive
    def wide_scores(self, values: Floats) -> list[Floats]:
        """Z' v, for each wide factor."""
        sums = [group_sum(self.terms[at].codes, values, self.terms[at].size) for at in self.wide]
        return [own - share * own.sum() for own, share in zip(sums, self.shares, strict=True)]

    def to_wide(self, products: CrossProducts, dense: Floats) -> list[Floats]:
        """Z' W X b, for each wide factor."""
        if all(block.bucket is None for block in products.wide):
            return [block.cross @ dense for block in products.wide]
        return self.wide_scores(products.weights * self.predictor(dense))

    def from_wide(self, products: CrossProducts, position: int, effects: Floats) -> Floats:
        """X' W Z u, for one wide factor."""
        block = products.wide[position]
        if block.bucket is None or not effects.any():
            return effects @ block.cross if block.bucket is None else np.zeros(self.width)
        centred = effects - self.shares[position] @ effects
        return self.dense_scores(
            products.weights * take(centred, self.terms[self.wide[position]].codes)
        )

    def cross_products(
        self, weights: Floats, earlier: CrossProducts | None = None
    ) -> CrossProducts:
        """X' W X, and Z' W X for each wide factor.

        `earlier` is of a design with some of these terms, at the same weights; those are copied.
        """
        by_unit, by_level = self._margins(weights)
        moments = [block.moments(sizes) for block, sizes in zip(self.blocks, by_unit, strict=True)]
        known = [earlier.spans.get(block.identity) if earlier else None for block in self.blocks]
        buckets = [self._buckets(sizes) for sizes in by_level]
        dense, crosses = self._crossed(weights, [means for _, means in moments], known, buckets)
        first = slice(self.ordinary.width)
        for at, (span, old) in enumerate(zip(self.spans, known, strict=True)):
            if earlier and old:
                dense[span, first] = earlier.dense[old, first]
                for other, columns in zip(self.spans, known, strict=True):
                    if columns:
                        dense[span, other] = earlier.dense[old, columns]
            dense[span, span], dense[first, span] = moments[at][0], dense[span, first].T
        wide = [
            WideBlock(weight, cross, None if sizes is None else sizes[0])
            for weight, cross, sizes in zip(by_level, crosses, buckets, strict=True)
        ]
        spans = {block.identity: span for block, span in zip(self.blocks, self.spans, strict=True)}
        return CrossProducts(weights, dense, wide, spans)

    @additive
    def _margins(self, weights: Floats) -> tuple[list[Floats], list[Floats]]:
        """The weights by unit of each block, and by level of each wide factor."""
        wide = [group_sum(self.terms[at].codes, weights, self.terms[at].size) for at in self.wide]
        return self._units.sums(weights), wide

    def _buckets(self, weight: Floats) -> tuple[Ints, Floats] | None:
        most = max(600, int(_BUCKET_WORK / self.width**2)) * (16 if self.careful else 1)
        most = min(most, DENSE_ENTRIES // (16 * self.width))
        return _buckets(weight, most) if len(weight) > 2 * most else None

    @additive
    def _crossed(
        self,
        weights: Floats,
        means: list[Floats | None],
        known: list[slice | None],
        buckets: list[tuple[Ints, Floats] | None],
    ) -> tuple[Floats, list[Floats]]:
        """The products of different blocks that are not `known`, and those of the wide factors."""
        first, dense = slice(self.ordinary.width), np.zeros((self.width,) * 2)
        dense[first, first] = self.ordinary.sandwich(weights)
        cells = self.coarse(means)
        for span, (codes, size, means_of), old in zip(self.spans, cells, known, strict=True):
            if not old:
                sums = self._by_ordinary(codes, size, weights)
                dense[span, first] = sums if means_of is None else means_of.T @ sums
        for pair in combinations(range(len(cells)), 2):
            a, b = sorted(pair, key=lambda at: cells[at].size)
            if not (known[a] and known[b]):
                sums, means_of = _two_way(cells[a], cells[b], weights), cells[a].means
                sums = sums if means_of is None else means_of.T @ sums
                dense[self.spans[a], self.spans[b]] = sums
                dense[self.spans[b], self.spans[a]] = sums.T
        return dense, [
            self._wide_cross(at, cells, weights, means_of) for at, means_of in enumerate(buckets)
        ]

    def coarse(self, means: list[Floats | None]) -> list[_Coarse]:
        """Each block by its cells, given its columns' means in them."""
        return [
            _Coarse(codes, block.width if mean is None else len(mean), mean)
            for block, codes, mean in zip(self.blocks, self._cells, means, strict=True)
        ]

    def by_level(self, codes: Ints, size: int, cells: list[_Coarse], weights: Floats) -> Floats:
        """Z' W X, for any factor."""
        levels = _Coarse(codes.astype(np.int32), size, None)
        smooth = (_two_way(levels, other, weights) for other in cells)
        return np.hstack([self._by_ordinary(codes, size, weights), *smooth])

    def _by_ordinary(self, codes: Ints, size: int, weights: Floats) -> Floats:
        if self._constant is not None:
            return group_sum(codes, weights, size)[:, None] * self._constant
        return self.ordinary.group_sums(codes.astype(np.intp, copy=False), size, weights)

    def _wide_cross(
        self,
        position: int,
        cells: list[_Coarse],
        weights: Floats,
        buckets: tuple[Ints, Floats] | None,
    ) -> Floats:
        term, share = self.terms[self.wide[position]], self.shares[position]
        codes, size, signed = term.codes, term.size, weights
        if buckets is not None:
            bucket, signs = buckets
            codes, size = bucket.take(term.codes), int(bucket.max()) + 1
            signed, share = weights * signs.take(term.codes), group_sum(bucket, signs * share)
        cross = self.by_level(codes, size, cells, signed)
        if position:
            cross -= np.outer(share, self.dense_scores(weights))
        return cross


def _two_way(rows: _Coarse, columns: _Coarse, weights: Floats) -> Floats:
    """For each cell of one term, the weighted sum of another's columns."""
    # With 32-bit codes, this sums the rows twice as fast as NumPy can.
    table = sparse.coo_array((weights, (rows.codes, columns.codes)), (rows.size, columns.size))
    if columns.means is None:
        return np.asarray(table.toarray())
    thin = rows.size * columns.size > 4 * len(weights)
    return np.asarray((table.tocsr() if thin else table.toarray()) @ columns.means)


def _buckets(weight: Floats, most: int) -> tuple[Ints, Floats]:
    """Runs of levels of similar weight, so that the thickest stand alone, and each level's sign."""
    # Rounding, which depends on the order of the rows, must not reorder equal weights.
    order = np.argsort(-weight.astype(np.float32), kind="stable")
    reached = np.cumsum(weight[order] ** 1.5)
    bucket = np.empty(len(weight), dtype=np.intp)
    bucket[order] = np.unique((most * reached / reached[-1] - 1e-6) // 1, return_inverse=True)[1]
    return bucket, np.random.default_rng(0).choice([-1.0, 1.0], len(weight))
