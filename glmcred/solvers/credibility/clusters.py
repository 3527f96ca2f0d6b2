"""Rows that share a lasting risk, such as one client's cars and years.

A row of weight w has the score e = w (r − 1). Its variance is φ w, and the lasting risk gives two
rows of one cluster the covariance ρ φ w w′. So a cluster's total has `1 + ρ (W − Σw² / W)` times
the variance that independent rows would give it. That multiple is its *design effect*, and each of
its rows counts as one over it. For a term that is constant within clusters, this is the fit with a
credibility-weighted effect for each cluster. A cluster of one row counts in full.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, combine, group_sum, parent_map
from glmcred._batched import (
    additive,
    is_batched,
    joined_by,
    numbered,
    refuse_rows,
    row_wise,
    row_wise_parts,
    take,
)
from glmcred._lazy import cached_property
from glmcred.families.observations import Observations
from glmcred.linalg.effects import RandomTerm
from glmcred.linalg.matrix import DesignMatrix
from glmcred.solvers.credibility.large_claims import Claims
from glmcred.solvers.glm.newton import Glm
from glmcred.solvers.glm.plain import rough_glm
from glmcred.solvers.regression import Regression

_LIMITED = 0.02
"""The share of the claims that is limited while ρ is estimated, so that two cannot decide it."""
_REWEIGHTINGS = 3
"""Of the estimate of ρ. Each makes the clusters' weights nearer the efficient ones."""
_THICK, _WASTE = 2.0, 0.1
"""Clusters past this design effect get effects, if their discounts cost this share of the book."""
_GIANT = 0.05
"""A cluster with more than this share of the exposure does not set the rate level of the others."""


@row_wise
def _by_cluster(codes: Ints, values: Floats, size: int) -> Floats:
    """Where the rows stay in an engine, so do these sums, since no cluster spans two batches."""
    return group_sum(codes, values, size)


@joined_by(operator.and_)
def within(codes: Ints, size: int, level: Ints) -> bool:
    """Whether each cluster lies within one level of a factor."""
    return parent_map(codes, size, level) is not None


def holds(codes: Ints, level: Ints, levels: int) -> bool:
    """Whether each level of a factor lies within one cluster."""
    return parent_map(level, levels, numbered(codes)) is not None


@row_wise_parts(2)
def _by_level(codes: Ints, size: int, level: Ints, levels: int) -> tuple[Ints, int]:
    """The clusters split by the levels of a factor, and their number."""
    codes, (members, _) = combine([codes, level], [size, levels], len(level))
    return codes, len(members)


def _thickest(most: int, wasted: Floats, names: Ints) -> tuple[Floats, Ints]:
    order = np.argsort(-wasted.astype(np.float32), kind="stable")[:most]
    order = order[wasted[order] > 0]
    return wasted[order], names[order]


@row_wise
def _places_among(chosen: Ints, names: Ints) -> Ints:
    """Each name's position among some, or their number for any other."""
    place = pd.Index(chosen).get_indexer(names)
    return np.where(place < 0, len(chosen), place)


@additive
def _squared_sums(design: DesignMatrix, codes: Ints, size: int, weight: Floats) -> Floats:
    sums = design.group_sums(codes, size, weight)
    return sums.T @ sums


class _ClusterWeights(NamedTuple):
    """By cluster."""

    weight: Floats
    squares: Floats
    """Of the rows' weights."""

    @classmethod
    def of(cls, rows: Observations, weight: Floats, codes: Ints, size: int) -> _ClusterWeights:
        """From the weight of one row of each record."""
        counted = rows.repeated(weight)
        sums = (_by_cluster(codes, values, size) for values in (counted, counted * weight))
        return cls(*(total.clip(1e-150) for total in sums))

    @property
    def pairs(self) -> Floats:
        """Σ w w′ over the ordered pairs of different rows."""
        pairs: Floats = (self.weight**2 - self.squares).clip(0)
        return pairs

    def design_effects(self, correlation: float) -> Floats:
        """Rows that are perfectly correlated count as one, and never as less."""
        per_pair = np.minimum(correlation / self.weight, 1 / self.squares)
        effects: Floats = 1 + self.pairs * per_pair
        return effects


@dataclass(frozen=True, eq=False)
class Clusters:
    """A book's clusters, and how alike the rows of one are."""

    codes: Ints
    size: int
    observations: Observations
    """As they were given, with no row discounted."""
    weight: Floats
    """w, for one row of each record, from the GLM of the ordinary terms."""
    totals: _ClusterWeights
    dispersion: float
    correlation: float = 0.0
    """ρ. Under Poisson, ρ φ is the variance of the clusters' relativities."""
    evidence: float = 0.0
    """ρ over its standard error were it really zero."""

    @cached_property
    def discounts(self) -> Floats:
        """By record, what each of its rows counts as: one over its cluster's design effect."""
        by_row: Floats = take(1 / self.totals.design_effects(self.correlation), self.codes)
        return by_row

    @property
    def design_effect(self) -> float:
        """The book's own: its weight over what that counts as."""
        weight = self.observations.repeated(self.weight)
        return float(weight.sum() / (weight @ self.discounts))

    def discounted(self, regression: Regression) -> Regression:
        """The regression in which each row counts as its share of independent evidence."""
        if not self.correlation:
            return regression
        rows = self._discounted_rows(self.discounts)
        return replace(regression, observations=rows, clusters=self, recount=self.within_levels)

    def within_levels(self, level: Ints, levels: int) -> Observations | None:
        """The rows as the levels of a factor count them; None if that is as the clusters do.

        Only the rows that share both a cluster and a level repeat each other's evidence on it.
        """
        if holds(self.codes, level, levels):
            return self.observations  # What one cluster's level shares is that level's own effect.
        if within(self.codes, self.size, level):
            return None
        codes, size = _by_level(self.codes, self.size, level, levels)
        totals = _ClusterWeights.of(self.observations, self.weight, codes, size)
        return self._discounted_rows(take(1 / totals.design_effects(self.correlation), codes))

    def with_effects(self, most: int) -> tuple[Observations, RandomTerm] | None:
        """The rows with the thickest clusters counted in full, and a factor for their own effects.

        A discount also wastes what a cluster says of the differences among its own rows. That
        matters only for clusters such as fleets, so this is None if there are hardly any.
        """
        effects = self.totals.design_effects(self.correlation)
        wasted: Floats = self.totals.weight * (1 - 1 / effects) * (effects > _THICK)
        names = numbered(row_wise(np.arange)(self.size))
        of_batches = joined_by(operator.add)(lambda *arrays: [_thickest(most - 1, *arrays)])(
            wasted, names
        )
        wasted, thick = _thickest(most - 1, *map(np.concatenate, zip(*of_batches, strict=True)))
        if wasted.sum() < _WASTE * self.totals.weight.sum():
            return None
        codes = _places_among(thick, numbered(self.codes))  # The thin clusters share the last.
        rows = self._discounted_rows(np.where(codes < len(thick), 1.0, self.discounts))
        return rows, RandomTerm(codes, int(codes.max()) + 1)

    def _discounted_rows(self, discounts: Floats) -> Observations:
        rows = self.observations
        return replace(rows, count=rows.repeated(discounts), cache={})

    def excess_variance(self, regression: Regression, weight: Floats, scale: float) -> Floats:
        """The variance of the discounted scores of the ordinary terms, less their information.

        `weight` is Fisher's for one row of each record, and `scale` the variance of a score of
        weight 1 over the dispersion that the fit took. The result is negative for a term that
        varies within clusters, whose rows repeat each other less than the discounts assume.
        """
        design, discounts = regression.mean.design, self.discounts
        counted = self.observations.repeated(weight * discounts)
        between = _squared_sums(design, self.codes, self.size, counted)
        added = counted * (scale * discounts * (1 - self.correlation * weight).clip(0) - 1)
        inside = design.sandwich(added + counted) - design.sandwich(counted)
        return np.asarray(inside + scale * self.correlation * between)

    def level_shift(self, rates: Floats) -> float:
        """The log of the factor that takes discounted rates to the level of the whole book.

        The rows as they stand then have the actual over expected that the discounted ones had.
        """
        rows, discounts = self.observations, self.discounts
        exposure = _by_cluster(self.codes, rows.weight, self.size)
        ordinary = exposure <= _GIANT * exposure.sum()
        # Where giants are most of the book, they are the book.
        if exposure @ ordinary < exposure.sum() / 2:
            ordinary = np.ones_like(ordinary)
        actual, expected, kept = rows.weighted_rate, rows.weight * rates, take(ordinary, self.codes)
        if not actual @ kept > 0:
            return 0.0
        before = (actual @ discounts) / (expected @ discounts)
        return float(np.log((actual @ kept) / (expected @ kept) / before))


def estimate_clusters(
    regression: Regression, codes: Ints, size: int, eta: Floats | None = None
) -> Clusters:
    """Estimate ρ from the products of the residuals of rows that share a cluster.

    The residuals are about `eta`, or else about the GLM of the ordinary terms.
    """
    if is_batched(codes) and not is_batched(size):  # a factor's levels, which span the batches
        refuse_rows()
    rows, family, mean = regression.observations, regression.family, regression.mean
    glm: Glm = regression.glm(family) or rough_glm(regression)
    if eta is None:
        # It leaves an error of about 1e-6, so that the prices do not depend on where it starts.
        eta = glm.solve(glm.start(mean.constant, mean.offset), mean.offset, tolerance=1e-3).eta
    weight = glm.expected_curvature(eta)
    if glm.link.multiplicative:
        ratio: Floats = rows.rate * np.exp(-eta)
        if family.measure != "count":
            claims = Claims.of(family, ratio, weight, np.ones_like(ratio), rows.count)
            ratio = claims.limit(ratio, _LIMITED)[0]
        score: Floats = weight * (ratio - 1)
    else:
        score = glm.slopes(eta)[0]
    repeats = 1.0 if rows.count is None else rows.count
    squares = score * score / repeats
    dispersion = float(squares.sum() / weight.sum())
    single = weight if rows.count is None else weight / repeats
    sums = _ClusterWeights.of(rows, single, codes, size)
    clusters = Clusters(codes, size, rows, single, sums, dispersion)
    shared = np.flatnonzero(sums.pairs > 1e-9 * sums.squares)
    if not (len(shared) and dispersion > 0):
        return clusters
    products = (_by_cluster(codes, score, size) ** 2 - _by_cluster(codes, squares, size))[shared]
    sums = _ClusterWeights(sums.weight[shared], sums.squares[shared])
    # The first estimate has a giant cluster count as little as it would under a high correlation.
    correlation, pairs = float(weight.sum() / (weight @ clusters.weight)) / 10, sums.pairs
    for _ in range(_REWEIGHTINGS):
        trust = sums.design_effects(correlation) ** -2.0
        correlation = max(float(trust @ products / (trust @ pairs)) / dispersion, 0.0)
    error = max(
        np.sqrt(np.sum((trust * products) ** 2)), dispersion * np.sqrt(2 * trust**2 @ pairs)
    )
    return replace(clusters, correlation=correlation, evidence=float(trust @ products / error))
