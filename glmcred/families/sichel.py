"""The Sichel family."""

from __future__ import annotations

import math
from typing import Self

from glmcred._arrays import Floats
from glmcred.families.base import Family
from glmcred.families.counts import NO_OVERDISPERSION, Counts
from glmcred.families.mixing import gig_log_mass, log_gig_moments
from glmcred.families.negative_binomial import NegativeBinomial
from glmcred.families.parameters import Parameter
from glmcred.families.poisson import Poisson
from glmcred.families.poisson_inverse_gaussian import PoissonInverseGaussian
from glmcred.families.rowwise import Jet
from glmcred.families.tabulated import Tabulated


class Sichel(Tabulated):
    """Poisson counts whose mean is scaled by a generalised inverse Gaussian variable of mean 1.

    Before scaling, that has density ∝ x^(nu−1) exp(−(x + 1/x) / (2 sigma)). At nu = −½ this is the
    Poisson-inverse Gaussian; as sigma grows with nu > 0, the negative binomial with theta = nu.

    Args:
        sigma: The spread of that variable, above 0. Estimated when left out.
        nu: Its shape, which may have either sign. Estimated when left out.
    """

    name = "sichel"
    truncates = False
    sigma = Parameter()
    nu = Parameter(-math.inf, reach=1e6)

    def __init__(self, *, sigma: float | None = None, nu: float | None = None) -> None:
        super().__init__(sigma=sigma, nu=nu)

    def simpler(self) -> list[tuple[Family, str]]:
        gamma, inverse = "the risk levels are Gamma", "the risk levels are inverse Gaussian"
        if len(self.free) == 2:
            spread = max(self._spread(), 1e-12) if len(self.parameters) == 2 else None
            return [
                (NegativeBinomial().at(theta=spread and 1 / spread), gamma),
                (PoissonInverseGaussian().at(sigma=spread), inverse),
            ]
        limits: list[tuple[Family, str]] = [(Poisson(), NO_OVERDISPERSION)] if self.free else []
        if self.free == ("sigma",) and self.value("nu") > 0:
            limits.append((NegativeBinomial(self.nu), gamma))
        return limits

    def with_overdispersion(self, spread: float, mean: float) -> list[Self]:
        # The inverse Gaussian, and a shape near the Gamma.
        return [self.at(sigma=spread, nu=-0.5), self.at(sigma=3 * spread, nu=0.7 / spread)]

    def _spread(self) -> float:
        """The variance of the mixing variable."""
        whole, first, second = log_gig_moments(self.value("sigma"), self.value("nu"))
        return max(math.expm1(second + whole - 2 * first), 0.0)

    def count_variance(self, mean: Floats) -> Floats:
        return mean + self._spread() * mean**2

    def _exact(self, counts: Counts, log_mean: Floats, order: int) -> Jet:
        return gig_log_mass(counts, log_mean, self.value("sigma"), self.value("nu"), order)
