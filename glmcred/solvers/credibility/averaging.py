"""Hierarchical credibility, averaged over the variances that the data leave open.

The leaves' mean ratios follow  ratio = x b + u(top) + ... + u(leaf) + e,  with Var(e) = 1 /
precision. Each tier's standard deviation has an exponential prior, and its posterior follows from
the restricted likelihood, which charges for every column of x. Averaging the credibility estimates
over that posterior keeps them cautious where the variance is hard to tell, and gives them an error
where the most likely variance is zero.

The average is Gauss-Legendre quadrature on a grid with an axis for each tier. The tree is
eliminated from the leaves up, so a tier's work is repeated only along its own axis and those of the
tiers below, and the many leaves are visited only a few times. In every array the leading axes are
those of the grid, top tier first.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats, Ints
from glmcred.solvers.tolerances import TINY

PRIOR_MEAN = 0.2
"""Of the standard deviation of a tier's relativities."""
FEW_LEVELS = 12
"""So few top levels are all that there are, as with fuels. Each one's error is then that against
their own mean, since the mean of an endless supply of them would be neither known nor of use."""
_CACHED = 100_000
"""An array of more numbers than this is slow to make and to read."""
_SIBLINGS = 8
"""With this many leaves to a parent, a product of matrices for each parent pays."""
_POINTS = {1: 24, 2: 12, 3: 9, 4: 6}
"""On each axis, by the number of tiers. Deeper hierarchies get four."""


class LeafMeans(NamedTuple):
    """What the rows say of each leaf."""

    precision: Floats
    means: Floats
    """Leaves × (the columns of x, then the ratio)."""
    within: Floats
    """The weighted cross-products of those columns about their leaves' means."""


@dataclass(frozen=True, eq=False)
class GridPosterior:
    """The weight of each point of the grid, and the coefficients there."""

    deviations: list[Floats]
    """For each tier, the standard deviations along its axis."""
    weights: Floats
    coefficients: Floats
    information: Floats

    def marginal(self, tier: int) -> Floats:
        others = tuple(axis for axis in range(self.weights.ndim) if axis != tier)
        return np.asarray(self.weights.sum(axis=others))

    def variance(self, tier: int) -> float:
        return float(self.marginal(tier) @ self.deviations[tier] ** 2)

    @property
    def for_intervals(self) -> GridPosterior:
        """The posterior under a prior that is about flat in each variance, until that is large.

        The pricing prior leans towards small variances, and would make intervals too short where
        they are not small. A flat one gives about the stated coverage.
        """
        tilts = [1.5 * np.log(each) + each / PRIOR_MEAN - each for each in self.deviations]
        with np.errstate(divide="ignore"):
            score = np.log(self.weights) + sum(np.ix_(*tilts))
        weights = np.exp(score - score.max())
        return replace(self, weights=weights / weights.sum())

    @property
    def mean(self) -> Floats:
        """Of the coefficients."""
        return np.tensordot(self.weights, self.coefficients, self.weights.ndim)

    @property
    def covariance(self) -> Floats:
        """Of the coefficients, allowing for both the levels and their variances."""
        gap = self.coefficients - self.mean
        each = np.linalg.inv(self.information) + gap[..., :, None] * gap[..., None, :]
        return np.tensordot(self.weights, each, self.weights.ndim)


class TierEstimate(NamedTuple):
    """Posterior means for each node of one tier."""

    level: Floats
    """Its ratio, the tiers above included."""
    z: Floats
    error: Floats
    """The mean squared error of its own effect."""
    freedom: float
    """The effective number of parameters in the tier."""


class Tree:
    """A hierarchy, and the range of each tier's standard deviation that its grid now spans."""

    def __init__(self, sizes: Sequence[int], parents: Sequence[Ints]) -> None:
        """`parents` has, for each tier below the top, each node's place in the tier above."""
        self.spent = [0.0] * len(sizes)
        """For each tier, the share of its degrees of freedom that shrunken terms in the offset have
        taken. As with the columns of x, the likelihood is charged for them."""
        self.parents = [np.zeros(sizes[0], np.intp), *parents]
        self.orders = [np.argsort(parent, kind="stable") for parent in self.parents]
        self.starts = [
            np.searchsorted(parent[order], np.arange(above))
            for parent, order, above in zip(self.parents, self.orders, [1, *sizes], strict=False)
        ]
        """For each tier, its nodes in the order of their parents, and where each parent's start."""
        self.in_order = [not np.any(np.diff(parent) < 0) for parent in self.parents]
        self.ranges = [(0.0, 3 * PRIOR_MEAN)] * len(sizes)

    def posterior(self, leaves: LeafMeans) -> GridPosterior:
        """The grid moves until it fits the posterior, and then stays, so the fit can settle."""
        for _ in range(60):
            on_grid = self._on_grid(leaves)
            ranges = [self._range(on_grid, tier) for tier in range(len(self.ranges))]
            if ranges == self.ranges:
                break
            self.ranges = ranges
        return on_grid

    def estimates(
        self, posterior: GridPosterior, precision: Floats, ratio: Floats
    ) -> tuple[float, list[TierEstimate]]:
        """The collective mean, and each tier's estimates from these ratios, top first."""
        weights, tiers, mean = posterior.weights[..., None], [], ratio
        for tier in reversed(range(len(self.parents))):
            variance = self._along(posterior.deviations[tier] ** 2, tier)
            passed = precision / (1 + precision * variance)
            tiers.append((passed * variance, mean, variance))
            precision = self._sum_to_parents(tier, passed)
            mean = self._sum_to_parents(tier, passed * mean) / precision
        collective = float(np.sum(weights * mean))
        by_tier: list[TierEstimate] = []
        # Each node's estimate and its mean squared error, given the variances from its tier down.
        level, error = mean, 1 / precision
        for parent, (z, experience, variance) in zip(self.parents, reversed(tiers), strict=True):
            level, inherited = level.take(parent, axis=-1), error.take(parent, axis=-1)
            effect, alone = z * (experience - level), (1 - z) * variance
            level += effect
            own_error = shown = alone + z * z * inherited
            if not by_tier and (count := len(parent)) <= FEW_LEVELS:
                shown = alone * (1 - 2 / count) + alone.sum(axis=-1, keepdims=True) / count**2
                shown = shown + (z - z.mean(axis=-1, keepdims=True)) ** 2 * inherited
            squares = _average(weights, shown + effect * effect)
            by_tier.append(
                TierEstimate(
                    _average(weights, level),
                    _average(weights, z),
                    (squares - _average(weights, effect) ** 2).clip(0),
                    float(np.sum(1 - _average(weights, own_error / variance))),
                )
            )
            if len(by_tier) < len(self.parents):
                given = weights / weights.sum(axis=0).clip(TINY)
                centre, weights = np.sum(given * level, axis=0), weights.sum(axis=0)
                error = alone + (1 - z) ** 2 * inherited + (level - centre) ** 2
                level, error = centre, np.sum(given * error, axis=0)
        return collective, by_tier

    def _along(self, values: Floats, tier: int) -> Floats:
        """Values on one tier's axis, shaped to meet arrays by node."""
        return values.reshape(-1, *[1] * (len(self.parents) - tier))

    def _sum_to_parents(self, tier: int, values: Floats) -> Floats:
        """Sum the last axis from a tier's nodes to their parents."""
        return np.add.reduceat(self._by_parent(tier, values), self.starts[tier], axis=-1)

    def _by_parent(self, tier: int, values: Floats) -> Floats:
        """Values by node, with each parent's children together on the last axis."""
        return values if self.in_order[tier] else values.take(self.orders[tier], axis=-1)

    def _sums(self, tier: int, weights: Floats, means: Floats) -> tuple[Floats, Floats]:
        """The weighted cross-products of a tier's means, and their weighted sums by parent."""
        order, ends = self.orders[tier], [*self.starts[tier].tolist(), means.shape[-1]]
        many = weights.ndim == means.ndim == 2 and weights.size * len(means) > _CACHED
        if not many or len(order) < _SIBLINGS * len(ends):
            weighted = weights[..., None, :] * means
            return weighted @ np.swapaxes(means, -1, -2), self._sum_to_parents(tier, weighted)
        # A great many leaves get no array of points by columns by leaves.
        squares = np.empty((len(weights), len(means), len(means)))
        for at, column in enumerate(means):
            squares[:, at, at:] = squares[:, at:, at] = weights @ (column * means[at:]).T
        weights, means = self._by_parent(tier, weights), self._by_parent(tier, means)
        totals = [means[:, a:b] @ weights[:, a:b].T for a, b in pairwise(ends)]
        return squares, np.transpose(totals, (2, 1, 0))

    def _on_grid(self, leaves: LeafMeans) -> GridPosterior:
        points, masses = _quadrature(_POINTS.get(len(self.ranges), 4))
        deviations = [low + (high - low) * points for low, high in self.ranges]
        score, coefficients, information = self.likelihood(leaves, deviations)
        for tier, along in enumerate(deviations):
            score = score + self._along(np.log(masses) - along / PRIOR_MEAN, tier)[..., 0]
        weights = np.exp(score - score.max())
        return GridPosterior(deviations, weights / weights.sum(), coefficients, information)

    def likelihood(
        self, leaves: LeafMeans, deviations: Sequence[Floats]
    ) -> tuple[Floats, Floats, Floats]:
        """On a grid: the restricted log-likelihood, the coefficients and their information."""
        precision, means, products = leaves.precision, leaves.means.T.copy(), leaves.within
        score: Floats = np.zeros(())
        for tier in reversed(range(len(self.ranges))):
            spread = 1 + precision * self._along(deviations[tier] ** 2, tier)
            passed = precision / spread
            score = score - (1 - self.spent[tier]) * _log_product(spread) / 2
            # Each node's scatter about its parent is final, and the parent's mean goes on up.
            squares, totals = self._sums(tier, passed, means)
            products = products + squares
            if tier:
                precision = self._sum_to_parents(tier, passed)
                means = totals / precision[..., None, :]
                products -= totals @ np.swapaxes(means, -1, -2)
        information, pull = products[..., :-1, :-1], products[..., :-1, -1]
        coefficients = np.linalg.solve(information, pull[..., None])[..., 0]
        squares = products[..., -1, -1] - np.sum(pull * coefficients, axis=-1)
        return score - (squares + np.linalg.slogdet(information)[1]) / 2, coefficients, information

    def _range(self, posterior: GridPosterior, tier: int) -> tuple[float, float]:
        (low, high), points = self.ranges[tier], posterior.deviations[tier]
        weights = posterior.marginal(tier)
        peak = int(np.argmax(weights / _quadrature(len(points))[1]))
        if peak == len(points) - 1:
            return float(points[-3]), high + 3 * (high - low)
        if peak == 0 and low > 0:
            return max(low - 3 * (high - low), 0.0), float(points[2])
        if weights.max() > (0.6 if len(points) > 6 else 0.9):
            # The peak lies somewhere between its neighbours, and is too narrow for this grid.
            ends = np.concatenate([[low], points, [high]])
            return float(ends[peak]), float(ends[peak + 2])
        mean = float(weights @ points)
        spread = float(np.sqrt(weights @ (points - mean) ** 2)) * min(len(points) / 12, 1.0) ** 0.5
        # A posterior that reaches down to zero has a long upper tail.
        reach = 5.0 + 2.5 * min(2 * spread / mean, 1.0)
        wanted = max(mean - 4.5 * spread, 0.0), mean + reach * spread
        covers = low <= max(mean - 3.5 * spread, 0.0) and high >= mean + (reach - 1) * spread
        return (low, high) if covers and high - low < 1.3 * (wanted[1] - wanted[0]) else wanted


@cache
def _quadrature(count: int) -> tuple[Floats, Floats]:
    """Gauss-Legendre points on the unit interval, and their weights."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def _log_product(values: Floats) -> Floats:
    """Along the last axis. Multiplying in fours first spares most of the logarithms."""
    quarter = values.shape[-1] // 4
    fours = values[..., : 4 * quarter].reshape(*values.shape[:-1], 4, quarter).prod(axis=-2)
    return np.asarray(np.log(fours).sum(axis=-1) + np.log(values[..., 4 * quarter :]).sum(axis=-1))


def _average(weights: Floats, values: Floats) -> Floats:
    """Over the grid, of values by node."""
    return weights.ravel() @ values.reshape(weights.size, -1)
