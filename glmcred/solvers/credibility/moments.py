"""Moment estimators of the between variances of a nested hierarchy.

A node's mean has variance `between + noise / weight` about its parent's true mean. For a leaf the
noise is the within variance. Once a tier's variance is known its nodes merge into their parents,
which have the same form, so the tiers are estimated one at a time from the leaves up.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._messages import check_choice

ESTIMATORS = ("ohlsson", "buhlmann_gisler", "iterative")


def divide(top: Floats, bottom: Floats) -> Floats:
    """`top / bottom`, and zero where there is nothing to divide by."""
    quotient: Floats = np.divide(top, bottom, out=np.zeros(len(bottom)), where=bottom > 0)
    return quotient


@dataclass(frozen=True)
class TierExperience:
    """The experience of one tier: each node's mean, whose error variance is `noise / weight`."""

    weight: Floats
    mean: Floats
    noise: float

    def credibility(self, between: float) -> Floats:
        """Each node's Z, given the variance of true means about their parent's."""
        return divide(self.weight * between, self.weight * between + self.noise)

    def merge(self, between: float, parent: Ints, size: int) -> "TierExperience":
        """The tier above, of `size` nodes.

        As `between` falls to zero so does every Z, but in proportion to weight: in the limit the
        nodes simply pool.
        """
        weight = self.credibility(between) if between > 0 else self.weight
        total = group_sum(parent, weight, size)
        mean = divide(group_sum(parent, weight * self.mean, size), total)
        return TierExperience(total, mean, between if between > 0 else self.noise)


def moment_variances(
    weight: Floats,
    mean: Floats,
    within: float,
    parents: Sequence[Ints],
    *,
    estimator: str = "ohlsson",
) -> Floats:
    """The between variance of each tier, top first.

    `weight` and `mean` are by leaf; a leaf of no weight is ignored. `parents` holds, top first,
    for each tier below the top, the node of the tier above to which each of its nodes belongs.

    - `ohlsson` pools the sums of squares of all parents. With one tier it is Bühlmann and
      Straub's unbiased estimator.
    - `buhlmann_gisler` averages the parents' own estimates, each truncated at zero. A parent with
      one child has no estimate and is not counted.
    - `iterative` solves Bichsel and Straub's equation, `between = Σ Z (mean - parent)² / df`.

    Where an estimator has no positive value the result holds the negative unbiased estimate, for
    the caller to truncate and report; the tiers above it are estimated as if it were zero. A tier
    in which no parent has two children cannot be told from the tier above, and gets zero.
    """
    check_choice("estimator", estimator, ESTIMATORS)
    weight = np.asarray(weight, dtype=np.float64)
    tier = TierExperience(weight, np.where(weight > 0, mean, 0.0), within)
    tops = int(parents[0].max(initial=-1)) + 1 if len(parents) else len(weight)
    links = [np.zeros(tops, dtype=np.intp), *parents]
    variances = np.zeros(len(links))
    for depth in reversed(range(len(links))):
        size = len(links[depth - 1]) if depth else 1
        variances[depth] = _between(tier, links[depth], size, estimator)
        tier = tier.merge(max(float(variances[depth]), 0.0), links[depth], size)
    return variances


def _between(tier: TierExperience, parent: Ints, size: int, estimator: str) -> float:
    children = np.bincount(parent[tier.weight > 0], minlength=size)
    informative = children > 1
    if not informative.any():
        return 0.0
    pooled = tier.merge(0.0, parent, size)
    squares = group_sum(parent, tier.weight * (tier.mean - pooled.mean[parent]) ** 2, size)
    excess = (squares - (children - 1) * tier.noise)[informative]
    spread = pooled.weight - divide(group_sum(parent, tier.weight**2, size), pooled.weight)
    spread = spread[informative]
    if estimator == "buhlmann_gisler" and (excess > 0).any():
        return float(np.mean(divide(np.maximum(excess, 0.0), spread)))
    unbiased = float(excess.sum() / spread.sum()) if spread.sum() > 0 else 0.0
    if estimator == "iterative" and unbiased > 0:
        return _fixed_point(tier, parent, size, int((children[informative] - 1).sum()), unbiased)
    return unbiased


def _fixed_point(
    tier: TierExperience, parent: Ints, size: int, freedom: int, unbiased: float
) -> float:
    """The variance at which the standardised sum of squares Q equals its degrees of freedom.

    Plain substitution crawls when credibility is low. 1 / Q is increasing and concave, so
    Newton's steps on it rise to the root from zero, and reach it in one if there is no noise.
    """
    between = 0.0 if tier.noise > 0 else unbiased
    for _ in range(200):
        precision = divide(tier.weight, tier.weight * between + tier.noise)
        centre = TierExperience(precision, tier.mean, 1.0).merge(0.0, parent, size).mean
        terms = precision * (tier.mean - centre[parent]) ** 2
        squares = float(terms.sum())
        step = (squares / freedom - 1) * squares / float(terms @ precision)
        between += step
        if abs(step) <= 1e-13 * between or abs(squares / freedom - 1) < 1e-14:
            break
    return between
