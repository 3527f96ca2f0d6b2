"""Intervals and tests for the variances of the robust credibility step.

They come from its restricted likelihood, which takes the levels' mean ratios as normal. Those of
thin levels are skewed, and so say less about a variance than normal ones would. The likelihood
ratio is therefore divided by the factor by which their kurtosis inflates the variance of its score.
"""

from __future__ import annotations

import numpy as np

from glmcred._arrays import Floats
from glmcred.solvers.credibility.robust_step import RobustFit


def robust_limits(step: RobustFit, tier: int, z: float) -> tuple[float, float]:
    """The variances of a tier that the test at `z` standard errors does not reject."""
    estimate = step.posterior.variance(tier)
    low, high = step.tree.ranges[tier]
    for _ in range(8):
        low, high = max(low - (high - low) / 2, 0.0), high + (high - low) / 2
        deviations = np.linspace(low, high, 60)
        excess = np.sqrt(_statistics(step, tier, deviations)) - z
        if excess[-1] > 0 and (low == 0 or excess[0] > 0):
            break

    def crossing(inside: int, outside: int) -> float:
        return float(np.interp(0, excess[[inside, outside]], deviations[[inside, outside]]) ** 2)

    first, last = np.flatnonzero(excess <= 0)[[0, -1]]
    lower = crossing(first, first - 1) if first else low**2
    upper = crossing(last, last + 1) if excess[-1] > 0 else np.inf
    return min(lower, estimate), max(upper, estimate)


def robust_statistic(step: RobustFit, tier: int) -> float:
    """The likelihood-ratio statistic for a tier's having no variance."""
    deviations = np.append(0.0, np.linspace(*step.tree.ranges[tier], 60))
    return float(_statistics(step, tier, deviations)[0])


def _statistics(step: RobustFit, tier: int, deviations: Floats) -> Floats:
    """For each of a tier's standard deviations, with the other tiers at their most likely."""
    posterior, axes = step.posterior, list(step.posterior.deviations)
    likelihoods = []
    # A few values at a time, so that no array is larger than those of the fit itself.
    for part in np.array_split(deviations, 5):
        axes[tier] = part
        grid = step.tree.likelihood(step.leaves, axes)[0]
        likelihoods.append(np.moveaxis(grid, tier, 0).reshape(len(part), -1).max(axis=1))
    likelihood = np.concatenate(likelihoods)
    statistics: Floats = 2 * (likelihood.max() - likelihood)
    if tier < len(axes) - 1:  # A parent's mean ratio is an average of many, and so nearly normal.
        return statistics
    noise, above = 1 / step.leaves.precision, sum(map(posterior.variance, range(tier)))
    # A lognormal's kurtosis grows so fast that past the estimate no variance would be too large.
    variances = np.minimum(deviations**2, posterior.variance(tier))
    inflation: Floats = np.array([_inflation(each, above, noise) for each in variances])
    return statistics / inflation


def _inflation(variance: float, above: float, noise: Floats) -> float:
    """The variance of the score over the information, for counts mixed over lognormal leaves."""
    third = variance**2 * (3 + variance)
    fourth = variance**3 * (16 + variance * (15 + variance * (6 + variance)))
    total = variance + noise
    cumulant = fourth + noise * (6 * third + noise * (7 * variance + noise))
    # A dear parent scales the spread of all its children.
    cumulant = cumulant + 3 * above * (2 * variance + noise) ** 2
    information = total**-2.0
    return 1 + float(information @ (cumulant / total / total) / information.sum()) / 2
