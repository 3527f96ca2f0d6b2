"""The Poisson-inverse Gaussian family."""

from __future__ import annotations

from typing import Self

import numpy as np

from glmcred._arrays import Floats
from glmcred.families.base import Family
from glmcred.families.counts import NO_OVERDISPERSION, Counts
from glmcred.families.mixing import gig_log_mass
from glmcred.families.parameters import Parameter
from glmcred.families.poisson import Poisson
from glmcred.families.rowwise import Jet
from glmcred.families.tabulated import Tabulated


class PoissonInverseGaussian(Tabulated):
    """Poisson counts whose mean μ is scaled by an inverse Gaussian: variance μ + sigma × μ².

    Args:
        sigma: The variance of the inverse Gaussian variable, whose mean is 1. Estimated when left
            out.
    """

    name = "poisson_inverse_gaussian"
    aliases = ("pig",)
    sigma = Parameter()

    def __init__(self, *, sigma: float | None = None) -> None:
        super().__init__(sigma=sigma)

    def simpler(self) -> list[tuple[Family, str]]:
        return [(Poisson(), NO_OVERDISPERSION)] if self.free else []

    def with_overdispersion(self, spread: float, mean: float) -> list[Self]:
        return [self.at(sigma=spread)]

    def count_variance(self, mean: Floats) -> Floats:
        return mean + self.value("sigma") * mean**2

    def _exact(self, counts: Counts, log_mean: Floats, order: int) -> Jet:
        # A zero has a closed form, which keeps the digits that a hurdle needs.
        sigma, mean = self.value("sigma"), np.exp(log_mean)
        square = 1 + 2 * sigma * mean
        root, share = np.sqrt(square), sigma * mean / square
        first = -mean / root
        jet = [
            -2 * mean / (1 + root),
            first,
            first * (1 - share),
            first * (1 - 3 * share * (1 - share)),
        ]
        jet = jet[: order + 1]
        some = np.flatnonzero(counts.k)
        if len(some):
            of_claims = gig_log_mass(Counts(counts.k[some]), log_mean[some], sigma, -0.5, order)
            for row, values in zip(jet, of_claims, strict=True):
                row[some] = values
        return jet
