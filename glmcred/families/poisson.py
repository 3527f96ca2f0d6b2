"""The Poisson family."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln, pdtr, xlogy

from glmcred._arrays import Floats
from glmcred.families.exponential import Normaliser, PowerVariance
from glmcred.families.observations import Observations, whole_part


class Poisson(PowerVariance):
    """Claim counts with mean and variance volume × exp(η). Counts need not be whole numbers."""

    name = "poisson"
    measure = "count"
    variance_power = 1.0
    dispersion = 1.0

    def __init__(self) -> None:
        super().__init__()

    def _normalise(self, rows: Observations) -> Normaliser:
        claims = rows.claims
        terms = claims.total * np.log(claims.volume) - gammaln(claims.total + 1)
        return Normaliser(claims.sum(terms))

    def probability(
        self, k: int | Floats, volume: Floats, eta: Floats, zeta: Floats | None
    ) -> Floats:
        """By row, the probability of exactly `k` claims."""
        mean = volume * np.exp(eta)
        return np.asarray(np.exp(xlogy(k, mean) - mean - gammaln(k + 1)))

    def cdf(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        mean = observations.volume * np.exp(eta)
        below, upto = whole_part(observations.total)
        return np.where(below < 0, 0.0, pdtr(np.maximum(below, 0), mean)), pdtr(upto, mean)
