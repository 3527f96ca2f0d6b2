"""The inputs of smooth terms. An axis has a few points, and interpolates every row between them."""

from __future__ import annotations

import ast
import copy
from dataclasses import dataclass
from math import factorial
from typing import Any

import numpy as np
import pandas as pd
from msgspec import structs
from scipy import sparse

from glmcred._arrays import Bools, Floats, Ints, chunks, group_sum, renumber
from glmcred._lazy import cached_property
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import Basis, Categorical, Numeric
from glmcred.formula.placeholders import find_bulk

_BAM_SAMPLE = 10_000
"""The rows from which mgcv's bam places its knots."""
_ROWS_OF_COMMON_VALUE = 10
"""With fewer rows a value is not common, however small the book."""


@dataclass(frozen=True, eq=False)
class SmoothAxis:
    """An effect is given at the points, and `spread` takes it from there to each distinct value."""

    codes: Ints
    """Each row's value."""
    volume: Floats
    """By value."""
    spread: Any
    """Sparse, values × points."""
    cell: Ints
    """By value: its group of near values, for the cross-products with other terms."""

    @property
    def size(self) -> int:
        """The number of points."""
        return int(self.spread.shape[1])

    @cached_property
    def shares(self) -> Floats:
        """Each point's share of the volume."""
        sums: Floats = self.spread.T @ self.volume
        return np.asarray(sums / sums.sum())

    def centred(self, columns: Floats) -> Floats:
        """Points × columns, less each column's mean over the volume."""
        return np.asarray(columns - self.shares @ columns)


@dataclass(frozen=True, eq=False)
class LevelAxis(SmoothAxis):
    """A factor. Its values are its levels, and the points are those that get an effect."""

    factor: Categorical
    open: bool
    """Whether a quote may have a level that the tariff has not seen, which then gets no effect."""


@dataclass(frozen=True, eq=False)
class NumberAxis(SmoothAxis):
    """A number, interpolated linearly between the points and level beyond them."""

    number: Numeric
    points: Floats

    @property
    def grid(self) -> Floats:
        """The values at which a fitted effect is reported."""
        return self.points

    def at(self, values: Floats) -> Any:
        """Sparse, values × points."""
        return hats(self.points, values)

    def basis(self, effects: Floats) -> Basis:
        """Curves as a tariff stores them, from their effects at the points: points × curves."""
        slopes = np.diff(effects, axis=0) / np.diff(self.points)[:, None]
        pieces = np.stack([effects[:-1].T, slopes.T], axis=2)
        return Basis(breaks=self.points.tolist(), coefficients=pieces.tolist(), flat=True)


@dataclass(frozen=True, eq=False)
class CubicAxis(NumberAxis):
    """A cubic spline, straight beyond its knots. `points` are the knots, with B-splines on them."""

    @property
    def grid(self) -> Floats:
        """The knots, and a few values between each pair."""
        last = len(self.points) - 1
        places = np.linspace(0, last, last * max(1, 40 // last) + 1)
        return np.asarray(np.interp(places, np.arange(last + 1), self.points))

    def at(self, values: Floats) -> Any:
        """Sparse, values × B-splines."""
        from scipy.interpolate import BSpline

        knots = _padded(self.points)
        inside = np.clip(values, knots[0], knots[-1])
        design = BSpline.design_matrix(inside, knots, 3)
        if np.array_equal(inside, values):
            return design
        slopes = BSpline(knots, np.eye(len(knots) - 4), 3)(inside, 1)
        return sparse.csr_array(design + slopes * (values - inside)[:, None])

    def basis(self, effects: Floats) -> Basis:
        """Curves as a tariff stores them, from their B-spline coefficients."""
        from scipy.interpolate import BSpline

        knots, curves = self.points, BSpline(_padded(self.points), effects, 3)
        taylor = np.stack([curves(knots, power) / factorial(power) for power in range(4)], axis=2)
        taylor[-1, :, 2:] = 0
        span, before = knots[-1] - knots[0], np.zeros_like(taylor[:1])
        before[0, :, 0], before[0, :, 1] = taylor[0, :, 0] - span * taylor[0, :, 1], taylor[0, :, 1]
        pieces = np.concatenate([before, taylor]).transpose(1, 0, 2)
        breaks = [knots[0] - span, *knots, knots[-1] + span]
        return Basis(breaks=np.array(breaks).tolist(), coefficients=pieces.tolist(), flat=False)

    def natural(self) -> tuple[Floats, Floats]:
        """The natural splines that are 1 at one knot each, and their integrals of f″ g″."""
        from scipy.interpolate import make_interp_spline

        knots = self.points
        curves = make_interp_spline(knots, np.eye(len(knots)), bc_type="natural")
        # A second derivative is linear between knots, so Simpson's rule is exact.
        ends, gaps = curves(knots, 2), np.diff(knots)[:, None]
        left, right = ends[:-1], ends[1:]
        sums = left.T @ (gaps * left) + right.T @ (gaps * right)
        return curves.c, (sums + (left + right).T @ (gaps * (left + right))) / 6


def _padded(knots: Floats) -> Floats:
    return np.concatenate([[knots[0]] * 3, knots, [knots[-1]] * 3])


def hats(points: Floats, values: Floats) -> Any:
    """Sparse, values × points: linear interpolation, level beyond the outer points."""
    left = np.searchsorted(points[1:-1], values, side="right")
    share = ((values - points[left]) / (points[left + 1] - points[left])).clip(0, 1)
    layout = (
        np.column_stack([1 - share, share]).ravel(),
        np.column_stack([left, left + 1]).ravel(),
        2 * np.arange(len(values) + 1),
    )
    matrix = sparse.csr_array(layout, (len(values), len(points)))
    matrix.eliminate_zeros()
    return matrix


class Values:
    """The distinct values of a number, and the scale on which they are near or far."""

    def __init__(
        self,
        number: Numeric,
        by_row: Floats,
        volume: Floats,
        count: Floats | None,
        known: Bools | None,
    ) -> None:
        """`known` marks the rows whose value is their own, if the mean stands in for any."""
        self.number = number
        self.codes, self.distinct = _distinct(by_row)
        self.volume = group_sum(self.codes, volume, len(self.distinct))
        weights = self.volume
        if known is not None:
            weights = group_sum(self.codes, volume * np.maximum(known, 1e-6), len(weights))
            count = known * (1.0 if count is None else count)
        self.rows = group_sum(self.codes, count, len(weights))
        self.bulk = bulk = find_bulk(self.distinct)
        self.scaled = self.distinct if bulk is None else self.distinct.clip(bulk.low, bulk.high)
        """The values, with any placeholder at the nearest of the others."""
        weights = weights * (self.scaled == self.distinct)
        # Rounding, which depends on the order of the rows, must not move a point.
        self.shares = np.round(weights / weights.sum(), 12)

    @cached_property
    def straight(self) -> Floats:
        """By value, the scale on which a straight line is the simplest effect: a log if skewed."""
        values, reached = self.scaled, np.cumsum(self.shares)
        centred = values - self.shares @ values
        low, middle, high = values[
            np.searchsorted(reached, np.array([0.1, 0.5, 0.9]) * reached[-1])
        ]
        skewed = self.shares @ centred**3 > 1.5 * (self.shares @ centred**2) ** 1.5
        if not skewed or len(values) < 3:
            return np.asarray(values)
        if values[0] > 0:
            return np.asarray(np.log(values))
        typical = max(middle - values[0], (high - low) / 10) or np.unique(values)[1] - values[0]
        return np.asarray(np.log(values - values[0] + typical / 4))

    @cached_property
    def position(self) -> Floats:
        """By value, from 0 to 1: the mean of its rank by volume and its place in the range.

        Rank alone would squeeze a long thin tail into nothing, and range alone the bulk.
        """
        rank = np.cumsum(self.shares) - self.shares / 2
        return (rescaled(rank) + rescaled(self.straight)) / 2

    def common(self, least: float, most: int) -> Ints:
        """The values that have at least a share of the volume; the `most` largest, if more do."""
        found = np.flatnonzero((self.shares >= least) & (self.rows >= _ROWS_OF_COMMON_VALUE))
        return np.sort(found[np.argsort(-self.shares[found], kind="stable")[:most]])

    def chosen(self, most: int, common: Ints) -> Ints:
        """About `most` values, evenly spread in `position`, with the `common` ones."""
        position = self.position
        if len(position) <= most:
            return np.arange(len(position))
        targets = np.linspace(0, 1, max(most - len(common) // 2, most // 2))
        chosen = np.union1d(_nearest(position, targets), common)
        if self.bulk is None:
            return chosen
        edges = [self.bulk.low, self.bulk.high, *self.bulk.placeholders]
        return np.union1d(chosen, np.searchsorted(self.distinct, edges))

    def held(self) -> Values:
        """The same number with its placeholders at the nearest of the others, in quotes too."""
        if self.bulk is None:
            return self
        held, (inverse, distinct) = copy.copy(self), _distinct(self.scaled)
        for name in ("straight", "position"):
            vars(held).pop(name, None)
        expression = ast.unparse(self.bulk.held(parse_expression(self.number.expression)))
        low, high = self.bulk.low, self.bulk.high
        held.number = structs.replace(self.number, expression=expression, low=low, high=high)
        held.codes, held.distinct, held.scaled = inverse.take(self.codes), distinct, distinct
        held.volume, held.rows, held.shares = (
            group_sum(inverse, totals) for totals in (self.volume, self.rows, self.shares)
        )
        held.bulk = None
        return held

    def axis(self, chosen: Ints) -> NumberAxis:
        """With some of the values as its points."""
        points = self.distinct[chosen]
        spread, cell = hats(points, self.distinct), _nearest(points, self.distinct)
        return NumberAxis(self.codes, self.volume, spread, cell, self.number, points)

    def cubic_axis(self, knots: int, cells: int) -> CubicAxis:
        """With mgcv's knots, which are evenly spread through the distinct values.

        On a large book its `bam` sees only the values in a random sample, and the two extremes.
        Each value counts here by its chance of being seen, so the order of the rows cannot matter.
        """
        passed_over = 1 - min(_BAM_SAMPLE / self.rows.sum(), 1.0)
        chance = 1 - passed_over ** np.maximum(self.rows, 1)
        chance[[0, -1]] = 1
        rank = np.cumsum(chance) - chance / 2
        points = np.interp(np.linspace(rank[0], rank[-1], knots), rank, self.distinct)
        cell = _nearest(self.distinct[self.chosen(cells, self.common(0.05, 4))], self.distinct)
        blank = CubicAxis(self.codes, self.volume, None, cell, self.number, points)
        return CubicAxis(
            self.codes, self.volume, blank.at(self.distinct), cell, self.number, points
        )


def _distinct(values: Floats) -> tuple[Ints, Floats]:
    """Each row's place among the distinct values, and those in order."""
    low = values.min()
    span = values.max() - low
    if span < 50_000 and not (values[:100] % 1).any():
        steps = np.empty(len(values), np.intp)
        for run in chunks(len(values)):
            steps[run] = values[run] - low
            if not np.array_equal(steps[run] + low, values[run]):
                break
        else:
            codes, used = renumber(steps, int(span) + 1)
            return codes, used + low
    codes, distinct = pd.factorize(values, sort=True)
    return codes, distinct


def rescaled(values: Floats) -> Floats:
    """From 0 at the least to 1 at the greatest."""
    return np.asarray((values - values.min()) / np.ptp(values))


def _nearest(points: Floats, values: Floats) -> Ints:
    return np.searchsorted((points[1:] + points[:-1]) / 2, values)


def level_axis(
    factor: Categorical, codes: Ints, volume: Floats, most: int, *, open_: bool
) -> LevelAxis:
    """A point for each level, or for the `most` largest. The others then get no effect."""
    size = len(factor.levels)
    by_level = group_sum(codes, volume, size)
    kept = np.sort(np.argsort(-np.round(by_level / by_level.sum(), 12), kind="stable")[:most])
    spread = sparse.csr_array((np.ones(len(kept)), (kept, np.arange(len(kept)))), (size, len(kept)))
    cell = np.full(size, len(kept))
    cell[kept] = np.arange(len(kept))
    return LevelAxis(codes, by_level, spread, cell, factor, open_)
