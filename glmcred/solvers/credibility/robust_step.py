"""The default credibility step, which is built to survive real claims.

It differs from the textbook step in four ways:

- Large claims are limited, in this step only (`large_claims`).
- The variance within levels is one that short records cannot swamp (`within_variance`).
- The ordinary factors are in its model, so the variances are charged for what they explain.
- The relativities are averaged over the variances (`averaging`).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._batched import additive, take
from glmcred.linalg.matrix import DesignMatrix
from glmcred.solvers.credibility.averaging import GridPosterior, LeafMeans, Tree
from glmcred.solvers.credibility.hierarchy import Hierarchy, Standardised
from glmcred.solvers.credibility.large_claims import ExcessShares, Limited, Limiter
from glmcred.solvers.credibility.within_variance import leaf_totals, within_variance
from glmcred.solvers.posterior import TermEstimate
from glmcred.solvers.regression import Regression, Solution
from glmcred.solvers.tolerances import TINY

_MOST_WORK = 3e8
"""Past this many multiplications for one point of the grid, only numbers are charged for."""
_CORRECTION = 5.0
"""The ordinary factors' correction is linear, and is not trusted beyond this factor either way."""


@dataclass(frozen=True, eq=False)
class RobustFit:
    """One hierarchy's credibility model in one iteration."""

    tree: Tree
    leaves: LeafMeans
    posterior: GridPosterior
    ratio: Floats
    """Each leaf's mean ratio, over what the ordinary factors in this model expect of it."""
    within: float
    limited: Limited | None
    columns: Floats
    """From this model's coefficients to the design's."""
    known: Floats
    """This model's information on its coefficients, were the levels known."""

    @property
    def tiers(self) -> int:
        return len(self.posterior.deviations)

    @property
    def is_whole(self) -> bool:
        """Whether all the design's columns are in this model."""
        return bool(self.columns.any(axis=1).all())

    @property
    def added_covariance(self) -> Floats:
        """What not knowing the levels adds to the covariance of the design's coefficients."""
        added = self.posterior.for_intervals.covariance - np.linalg.inv(self.known)
        return self.columns @ added @ self.columns.T


class TierRelativities(NamedTuple):
    collective: float
    terms: list[TermEstimate]


class RobustStep:
    """The step for one hierarchy. It remembers its grid and its limit between iterations."""

    def __init__(self, regression: Regression, hierarchy: Hierarchy) -> None:
        if regression.recount and (rows := regression.recount(hierarchy.leaf, hierarchy.leaves)):
            regression = replace(regression, observations=rows)
        self.regression, self.hierarchy = regression, hierarchy
        self.tree = Tree(hierarchy.sizes, hierarchy.parents)
        self.limiter = Limiter(hierarchy.leaf, regression.observations.count)
        design = regression.mean.design
        self.kept = np.arange(design.width)
        leaves, width = hierarchy.leaves, design.width
        if (leaves + 10 * width) * width * max(width, 50) > _MOST_WORK:
            self.kept = np.sort(design.dense_at[: min(50, int(_MOST_WORK / 50 / leaves))])
        self.design: DesignMatrix = design.keep(self.kept) if self._drops_columns else design
        some = regression.observations.with_response
        self.claimed = self.design if isinstance(some, slice) else self.design.take(some)
        """The design of the records that have an amount to add."""
        self.adds_intercept = self._drops_columns or not regression.mean.has_constant

    @property
    def _drops_columns(self) -> bool:
        return len(self.kept) < self.regression.mean.design.width

    def fit(self, records: Standardised, fitted: Solution, log_u: Floats) -> RobustFit:
        """`log_u` has the hierarchy's relativities so far, by leaf."""
        hierarchy, weight = self.hierarchy, records.weight
        ratio, limited = records.ratio, None
        if fitted.family.measure != "count" and self.regression.observations.singles is None:
            ratio, limited = self.limiter.limit(fitted.family, ratio, weight, log_u)
            if self.limiter.judges_tail:
                self.limiter.load(self._loading(limited, weight, fitted))
            if self.limiter.loading is not None:
                ratio = ratio * take(self.limiter.loading, hierarchy.leaf)
        amount = weight * ratio
        some = self.regression.observations.with_response
        volume, total = leaf_totals(some, hierarchy.leaf, hierarchy.leaves, weight, amount)
        volume = volume.clip(TINY)
        # The variances and their prior are relative to a mean ratio of 1.
        scale = float(total.sum() / volume.sum())
        within = within_variance(
            fitted.family,
            self.regression.observations,
            hierarchy.leaf,
            weight,
            amount,
            volume,
            total,
        )
        if self.regression.table:
            within = scale * self.regression.table.bound(within / scale)
        within /= scale**2

        leaves, columns, known = self._leaf_means(weight, amount / scale, volume, within, fitted)
        self.limiter.learn(leaves.precision)
        posterior = self.tree.posterior(leaves)
        ratios = scale * _net_ratios(leaves, posterior)
        return RobustFit(self.tree, leaves, posterior, ratios, within, limited, columns, known)

    def _loading(self, limited: Limited, weight: Floats, fitted: Solution) -> Floats | None:
        """By leaf, what its own large claims add to its rate: credibility on the `ExcessShares`."""
        hierarchy = self.hierarchy
        followed, count = self.limiter.followed, self.regression.observations.count
        tail = ExcessShares.of(
            fitted.family, limited, weight, count, take(followed, hierarchy.leaf)
        )
        if tail is None:
            return None
        volume = group_sum(hierarchy.leaf, weight, hierarchy.leaves).clip(TINY)
        leaves = self._leaf_means(
            weight, tail.amount, volume, tail.dispersion, fitted, sparse=False
        )[0]
        tree = Tree(hierarchy.sizes, hierarchy.parents)
        posterior = tree.posterior(leaves)
        ratios = 1 + leaves.means[:, -1] - leaves.means[:, :-1] @ posterior.mean
        collective, tiers = tree.estimates(posterior, leaves.precision, ratios)
        loading = 1 + limited.steady_excess * (tiers[-1].level - collective).clip(-1)
        loading *= np.exp(limited.steady_excess * tail.slope * followed)
        return np.asarray(loading / np.average(loading, weights=volume))

    def _leaf_means(
        self,
        weight: Floats,
        amount: Floats,
        volume: Floats,
        within: float,
        fitted: Solution,
        *,
        sparse: bool = True,
    ) -> tuple[LeafMeans, Floats, Floats]:
        """The step's sums, for amounts whose mean ratio is 1; and `columns` and `known` for them.

        `sparse` says that only the records with a response have an amount.
        """
        design, hierarchy = self.design, self.hierarchy
        some = self.regression.observations.with_response if sparse else slice(None)
        claimed = self.claimed if sparse else design, hierarchy.leaf[some], amount[some]
        sums, gram, total, cross = _step_sums(
            design, hierarchy.leaf, hierarchy.leaves, weight, *claimed
        )
        gram += within * self._held(fitted, gram, float(volume.sum()))
        columns = 1.0 * np.equal.outer(np.arange(self.regression.mean.design.width), self.kept)
        if self.adds_intercept:
            margin = sums.sum(axis=0)
            gram = np.block([[gram, margin[:, None]], [margin, volume.sum()]])
            sums, cross = np.column_stack([sums, volume]), np.append(cross, volume.sum())
            columns = np.pad(columns, ((0, 0), (0, 1)))
        # Ratios are measured from 1, so that the coefficients are corrections to the GLM's.
        cross = cross - sums.sum(axis=0)
        sums = np.column_stack([sums, total - volume])
        means = sums / volume[:, None]
        products = -sums.T @ means
        products[:-1, :-1] += gram
        products[:-1, -1] += cross
        products[-1, :-1] += cross
        # The ratios' own squares within leaves do not depend on the variances.
        products[-1, -1] = 0.0
        return LeafMeans(volume / within, means, products / within), columns, gram / within

    def _held(self, fitted: Solution, gram: Floats, volume: float) -> Floats:
        """The information that keeps coefficients where priors and binding constraints put them."""
        limits, kept = self.regression.restrictions, self.kept
        # A trace of it on every column keeps a level with no claims from making this singular.
        held = np.diag(1e-12 * (np.diag(gram) + 1e-6 * volume * self.design.extent**2))
        if limits.any:
            bound = limits.rows[limits.binding(fitted.coefficients)][:, kept] / self.design.extent
            size = np.abs(bound).max(axis=1, initial=TINY, keepdims=True)
            bound = bound / size * self.design.extent**2
            held += limits.precision[np.ix_(kept, kept)] + 1e8 * volume * bound.T @ bound
        return held

    def relativities(self, step: RobustFit) -> TierRelativities:
        """Each tier's log relativity given the tiers above, as yet without its error."""
        precision = step.leaves.precision
        scale = float(precision @ step.ratio / precision.sum())
        collective, tiers = self.tree.estimates(step.posterior, precision, step.ratio / scale)
        above, terms = np.array([collective]), []
        for at, (tier, parents) in enumerate(zip(tiers, self.tree.parents, strict=True)):
            parent = above.take(parents)
            above = np.maximum(tier.level, 1e-12 * parent)
            terms.append(
                TermEstimate(
                    covariance=np.full((1, 1), step.posterior.variance(at)),
                    effects=np.log(above / parent)[:, None],
                    errors=np.full((len(parent), 1), np.nan),
                    z=tier.z,
                    freedom=max(tier.freedom, 0.0),
                )
            )
        return TierRelativities(collective * scale, terms)

    def with_errors(
        self, step: RobustFit, terms: list[TermEstimate], power: float
    ) -> list[TermEstimate]:
        """The estimates with the standard errors of their logs. Variance goes as mean ** `power`.

        The step's own model gives every level the same noise, which suits prices. But a dear
        level's claims say more about its logarithm than a cheap one's, so the errors come from
        the same model restated in logs, about the estimates.
        """
        log_u = self.hierarchy.by_leaf(terms)
        relativity, posterior = np.exp(log_u), step.posterior.for_intervals
        precision = step.leaves.precision
        ratio = step.ratio * (precision @ relativity) / (precision @ step.ratio)
        precision = (
            precision * relativity ** (2 - power) * np.average(relativity**power, weights=precision)
        )
        in_logs = replace(
            posterior, deviations=[np.sqrt(np.log1p(each**2)) for each in posterior.deviations]
        )
        _, tiers = self.tree.estimates(in_logs, precision, log_u + ratio / relativity - 1)
        # A relativity is a posterior mean, whose log lies half a variance above the mean log.
        return [
            replace(term, errors=np.sqrt(tier.error + tier.error**2 / 4)[:, None])
            for term, tier in zip(terms, tiers, strict=True)
        ]


@additive
def _step_sums(
    design: DesignMatrix,
    leaf: Ints,
    leaves: int,
    weight: Floats,
    claimed: DesignMatrix,
    claimed_leaf: Ints,
    amount: Floats,
) -> tuple[Floats, Floats, Floats, Floats]:
    """Z'WX and X'WX of all the records; and Z'x and X'x of those that have an amount."""
    return (
        design.group_sums(leaf, leaves, weight),
        design.sandwich(weight),
        group_sum(claimed_leaf, amount, leaves),
        claimed.transpose_matvec(amount),
    )


def _net_ratios(leaves: LeafMeans, posterior: GridPosterior) -> Floats:
    """Each leaf's mean ratio, over what the ordinary factors in the step's model expect of it."""
    # Dividing keeps a small relativity positive, where subtracting would not.
    ordinary = np.clip(1 + leaves.means[:, :-1] @ posterior.mean, 1 / _CORRECTION, _CORRECTION)
    return np.asarray((1 + leaves.means[:, -1]).clip(0) / ordinary)
