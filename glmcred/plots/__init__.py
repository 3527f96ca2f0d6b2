"""Plots of a fit or a tariff. Each returns a matplotlib Figure, made without pyplot."""

from glmcred.plots._checks import convergence, qq
from glmcred.plots._levels import caterpillar, credibility, shrinkage
from glmcred.plots._ranking import lift, lorenz
from glmcred.plots._relativities import relativities

__all__ = [
    "caterpillar",
    "convergence",
    "credibility",
    "lift",
    "lorenz",
    "qq",
    "relativities",
    "shrinkage",
]
