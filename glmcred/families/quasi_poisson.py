"""The quasi-Poisson family."""

from __future__ import annotations

import math
from typing import Self

import numpy as np
from scipy.special import betainc

from glmcred._arrays import Floats
from glmcred.errors import ModelError
from glmcred.families.base import Sensitivity
from glmcred.families.exponential import Normaliser, PowerVariance, dispersion_parameter
from glmcred.families.observations import Observations, whole_part
from glmcred.families.poisson import Poisson

NO_LIKELIHOOD = "The quasi_poisson family has no likelihood"


class QuasiPoisson(PowerVariance):
    """Claim counts, or amounts, whose variance is a multiple of their mean.

    A GLM's rates are the Poisson's, and its standard errors are wider by the root of the
    dispersion. No distribution has just this variance, so the log-likelihood and AIC are NaN.

    Args:
        dispersion: The variance over the mean. Pearson's estimate when left out.
    """

    name = "quasi_poisson"
    aliases = ("overdispersed_poisson", "odp")
    measure = "count"
    has_likelihood = False
    variance_power = 1.0
    dispersion = dispersion_parameter()

    def __init__(self, *, dispersion: float | None = None) -> None:
        super().__init__(dispersion=dispersion)

    def _normalise(self, rows: Observations) -> Normaliser:
        return Normaliser(0.0)

    def starts(self, observations: Observations, eta: Floats) -> list[Self]:
        return [self.with_dispersion(self.deviance(observations, eta, None) / observations.rows)]

    def loglik(self, observations: Observations, eta: Floats, zeta: Floats | None) -> float:
        return math.nan

    def sensitivities(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> list[Sensitivity]:
        if self.free:
            raise ModelError(f"{NO_LIKELIHOOD} for its dispersion. Use negative_binomial.")
        return []

    def cdf(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        """That of the negative binomial with the same variance, or else the Poisson's."""
        if self._dispersion <= 1 + 1e-9:
            return Poisson().cdf(observations, eta, zeta)
        size = observations.volume * np.exp(eta) / (self._dispersion - 1)
        below, upto = (
            np.where(k < 0, 0.0, betainc(size, k.clip(0) + 1, 1 / self._dispersion))
            for k in whole_part(observations.total)
        )
        return below, upto
