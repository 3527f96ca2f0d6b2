"""Plots of a fit or a tariff. Each returns a matplotlib Figure, made without pyplot."""

from glmcred.plots._checks import actual_vs_expected, convergence, lift, lorenz, qq
from glmcred.plots._terms import (
    caterpillar,
    credibility,
    interaction,
    places,
    relativities,
    shrinkage,
    stability,
)

__all__ = [
    "actual_vs_expected",
    "caterpillar",
    "convergence",
    "credibility",
    "interaction",
    "lift",
    "lorenz",
    "places",
    "qq",
    "relativities",
    "shrinkage",
    "stability",
]
