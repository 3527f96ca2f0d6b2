"""The generalised Poisson family."""

from __future__ import annotations

import math
from typing import Self

import numpy as np

from glmcred._arrays import Floats
from glmcred.families.base import Family
from glmcred.families.counts import NO_OVERDISPERSION, CountFamily, Counts
from glmcred.families.parameters import Parameter
from glmcred.families.poisson import Poisson
from glmcred.families.rowwise import Jet


class GeneralisedPoisson(CountFamily):
    """Counts with variance dispersion × μ.

    P(k) = a (a + ξk)^(k−1) exp(−a − ξk) / k!, with a = μ (1 − ξ) and dispersion = 1 / (1 − ξ)².
    The dispersion exceeds 1: below that, these probabilities do not sum to 1.

    Args:
        dispersion: The variance of the count over its mean. Estimated when left out.
    """

    name = "generalised_poisson"
    aliases = ("genpois", "gp1")
    dispersion = Parameter(1.0)

    def __init__(self, *, dispersion: float | None = None) -> None:
        super().__init__(dispersion=dispersion)

    def simpler(self) -> list[tuple[Family, str]]:
        return [(Poisson(), NO_OVERDISPERSION)] if self.free else []

    def with_overdispersion(self, spread: float, mean: float) -> list[Self]:
        return [self.at(dispersion=1 + max(spread * mean, 1e-4))]

    def count_variance(self, mean: Floats) -> Floats:
        return self.value("dispersion") * mean

    def log_mass(self, counts: Counts, log_mean: Floats, order: int) -> Jet:
        shrink = -math.log(self.value("dispersion")) / 2
        log_a, contagion = log_mean + shrink, -math.expm1(shrink) * counts.k
        some = np.minimum(counts.k, 1)
        a, further = np.exp(log_a), counts.k - some
        both = np.maximum(a + contagion, 1e-300)
        value = some * log_a + further * np.log(both) - a - contagion - counts.log_factorial
        if not order:
            return [value]
        share, rest = a / both, contagion / both
        bend = further * share * rest
        return [value, some + further * share - a, bend - a, bend * (rest - share) - a][: order + 1]
