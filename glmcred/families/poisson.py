"""The Poisson family."""

from __future__ import annotations

import numpy as np
from scipy.special import gammaln, pdtr

from glmcred._arrays import Floats
from glmcred.families.counts import CountLaw, Counts
from glmcred.families.exponential import Normaliser, PowerVariance
from glmcred.families.observations import Observations, whole_part
from glmcred.families.rowwise import Jet


class Poisson(PowerVariance, CountLaw):
    """Claim counts with mean and variance volume × exp(η). Counts need not be whole numbers."""

    name = "poisson"
    measure = "count"
    variance_power = 1.0
    dispersion = 1.0
    in_closed_form = True

    def __init__(self) -> None:
        super().__init__()

    def _normalise(self, rows: Observations) -> Normaliser:
        claims = rows.claims
        terms = claims.total * np.log(claims.volume) - gammaln(claims.total + 1)
        return Normaliser(claims.sum(terms))

    def log_mass(self, counts: Counts, log_mean: Floats, order: int) -> Jet:
        bend = -np.exp(log_mean)
        value = counts.k * log_mean + bend - counts.log_factorial
        return [value, counts.k + bend, bend, bend][: order + 1]

    def mass_curvatures(self, counts: Counts | None, log_mean: Floats) -> Jet:
        return [-np.exp(log_mean)] * 3 if counts is None else self.log_mass(counts, log_mean, 2)

    def count_variance(self, mean: Floats) -> Floats:
        return mean

    def mass_below(self, k: Floats, log_mean: Floats) -> Floats:
        return np.where(k > 0, pdtr(np.maximum(k - 1, 0), np.exp(log_mean)), 0.0)

    def cdf(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        log_mean = eta + observations.log_volume
        below, upto = whole_part(observations.total)
        return self.mass_below(below + 1, log_mean), self.mass_below(upto + 1, log_mean)
