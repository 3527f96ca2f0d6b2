"""Rows that share a lasting risk, such as one client's cars and years.

A row of weight w has the score e = w (r − 1). Its variance is φ w, and the lasting risk gives two
rows of one cluster the covariance ρ φ w w′. So a cluster's total has `1 + ρ (W − Σw² / W)` times
the variance that independent rows would give it. That multiple is its *design effect*, and each of
its rows counts as one over it. For a term that is constant within clusters, this is the fit with a
credibility-weighted effect for each cluster. A cluster of one row counts in full.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats, Ints, combine, group_sum, parent_map
from glmcred.families.observations import Observations
from glmcred.linalg.effects import RandomTerm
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


class _ClusterWeights(NamedTuple):
    """By cluster."""

    weight: Floats
    squares: Floats
    """Of the rows' weights."""

    @classmethod
    def of(cls, rows: Observations, weight: Floats, codes: Ints, size: int) -> _ClusterWeights:
        """From the weight of one row of each record."""
        counted = rows.repeated(weight)
        sums = (group_sum(codes, values, size) for values in (counted, counted * weight))
        return cls(*(total.clip(1e-150) for total in sums))

    @property
    def pairs(self) -> Floats:
        """Σ w w′ over the ordered pairs of different rows."""
        return np.asarray((self.weight**2 - self.squares).clip(0))

    def design_effects(self, correlation: float) -> Floats:
        """Rows that are perfectly correlated count as one, and never as less."""
        per_pair = np.minimum(correlation / self.weight, 1 / self.squares)
        return np.asarray(1 + self.pairs * per_pair)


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
        return (1 / self.totals.design_effects(self.correlation)).take(self.codes)

    @property
    def design_effect(self) -> float:
        """The book's own: its weight over what that counts as."""
        weight = self.observations.repeated(self.weight)
        return float(weight.sum() / (weight @ self.discounts))

    def discounted(self, regression: Regression) -> Regression:
        """The regression in which each row counts as its share of independent evidence."""
        if not self.correlation:
            return regression
        rows = self._counted(self.discounts)
        return replace(regression, observations=rows, clusters=self, recount=self.within_levels)

    def within_levels(self, level: Ints, levels: int) -> Observations | None:
        """The rows as the levels of a factor count them; None if that is as the clusters do.

        Only the rows that share both a cluster and a level repeat each other's evidence on it.
        """
        if parent_map(level, levels, self.codes) is not None:
            return self.observations  # What one cluster's level shares is that level's own effect.
        if parent_map(self.codes, self.size, level) is not None:
            return None
        codes, (members, _) = combine([self.codes, level], [self.size, levels], len(level))
        totals = _ClusterWeights.of(self.observations, self.weight, codes, len(members))
        return self._counted((1 / totals.design_effects(self.correlation)).take(codes))

    def with_effects(self, most: int) -> tuple[Observations, RandomTerm] | None:
        """The rows with the thickest clusters counted in full, and a factor for their own effects.

        A discount also wastes what a cluster says of the differences among its own rows. That
        matters only for clusters such as fleets, so this is None if there are hardly any.
        """
        effects = self.totals.design_effects(self.correlation)
        wasted = self.totals.weight * (1 - 1 / effects) * (effects > _THICK)
        thick = np.argsort(-wasted.astype(np.float32), kind="stable")[: most - 1]
        thick = thick[wasted[thick] > 0]
        if wasted[thick].sum() < _WASTE * self.totals.weight.sum():
            return None
        level = np.full(self.size, len(thick))  # The thin clusters share the last.
        level[thick] = np.arange(len(thick))
        codes = level.take(self.codes)
        rows = self._counted(np.where(codes < len(thick), 1.0, self.discounts))
        return rows, RandomTerm(codes, int(codes.max()) + 1)

    def _counted(self, discounts: Floats) -> Observations:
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
        sums = design.group_sums(self.codes, self.size, counted)
        own = counted * (scale * discounts * (1 - self.correlation * weight).clip(0) - 1)
        within = design.sandwich(own + counted) - design.sandwich(counted)
        return np.asarray(within + scale * self.correlation * (sums.T @ sums))

    def level_shift(self, rates: Floats) -> float:
        """The log of the factor that takes discounted rates to the level of the whole book.

        The rows as they stand then have the actual over expected that the discounted ones had.
        """
        rows, discounts = self.observations, self.discounts
        exposure = group_sum(self.codes, rows.weight, self.size)
        ordinary = exposure <= _GIANT * exposure.sum()
        # Where giants are most of the book, they are the book.
        if exposure @ ordinary < exposure.sum() / 2:
            ordinary[:] = True
        actual, expected, kept = rows.weighted_rate, rows.weight * rates, ordinary.take(self.codes)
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
    rows, family, mean = regression.observations, regression.family, regression.mean
    glm: Glm = regression.glm(family) or rough_glm(regression)
    if eta is None:
        eta = glm.solve(glm.start(mean.constant, mean.offset), mean.offset, tolerance=0.1).eta
    weight = glm.expected_curvature(eta)
    if glm.link.multiplicative:
        ratio: Floats = rows.rate * np.exp(-eta)
        if family.measure != "count":
            claims = Claims.of(family, ratio, weight, np.ones(len(ratio)), rows.count)
            ratio = claims.limit(ratio, _LIMITED)[0]
        score: Floats = weight * (ratio - 1)
    else:
        score = glm.quasi_likelihood(slice(None), eta)[1]
    repeats = 1.0 if rows.count is None else rows.count
    squares = score * score / repeats
    dispersion = float(squares.sum() / weight.sum())
    single = weight if rows.count is None else weight / repeats
    sums = _ClusterWeights.of(rows, single, codes, size)
    clusters = Clusters(codes, size, rows, single, sums, dispersion)
    shared = np.flatnonzero(sums.pairs > 1e-9 * sums.squares)
    if not (len(shared) and dispersion > 0):
        return clusters
    products = (group_sum(codes, score, size) ** 2 - group_sum(codes, squares, size))[shared]
    sums = _ClusterWeights(sums.weight[shared], sums.squares[shared])
    # The first estimate has a giant cluster count as little as it would under a high correlation.
    correlation, pairs = float(weight.sum() / (weight @ clusters.weight)) / 10, sums.pairs
    for _ in range(_REWEIGHTINGS):
        trust = sums.design_effects(correlation) ** -2.0
        correlation = max(float(trust @ products / (trust @ pairs)) / dispersion, 0.0)
    error = max(np.linalg.norm(trust * products), dispersion * np.sqrt(2 * trust**2 @ pairs))
    return replace(clusters, correlation=correlation, evidence=float(trust @ products / error))
