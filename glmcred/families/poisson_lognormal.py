"""The Poisson-lognormal family."""

from __future__ import annotations

import math
from typing import Self

import numpy as np
from scipy.special import wrightomega

from glmcred._arrays import Floats
from glmcred.families.base import Family
from glmcred.families.counts import NO_OVERDISPERSION, Counts
from glmcred.families.mixing import mixed_jet, posterior
from glmcred.families.parameters import Parameter
from glmcred.families.poisson import Poisson
from glmcred.families.rowwise import Jet
from glmcred.families.tabulated import Tabulated


class PoissonLognormal(Tabulated):
    """Poisson counts whose mean μ is scaled by a lognormal variable of mean 1.

    Its log has standard deviation sigma, so the variance is μ + (exp(sigma²) − 1) μ².

    Args:
        sigma: The standard deviation of the log of that variable, below 10. Estimated when left
            out.
    """

    name = "poisson_lognormal"
    aliases = ("pln",)
    truncates = False
    sigma = Parameter(0.0, 10.0)

    def __init__(self, *, sigma: float | None = None) -> None:
        super().__init__(sigma=sigma)

    def simpler(self) -> list[tuple[Family, str]]:
        return [(Poisson(), NO_OVERDISPERSION)] if self.free else []

    def with_overdispersion(self, spread: float, mean: float) -> list[Self]:
        return [self.at(sigma=math.sqrt(math.log1p(spread)))]

    def count_variance(self, mean: Floats) -> Floats:
        return mean + math.expm1(self.value("sigma") ** 2) * mean**2

    def _exact(self, counts: Counts, log_mean: Floats, order: int) -> Jet:
        variance, k = self.value("sigma") ** 2, counts.k
        centre = log_mean - variance / 2
        # The posterior mode solves log λ = centre + variance × (k − λ).
        pull = wrightomega(centre + variance * k + math.log(variance))
        mode = np.maximum(pull / variance, 1e-300)
        log_mode = np.log(mode)
        # Two forms of the mode's distance from the centre; each cancels where the other does not.
        shift = np.where(pull > 1, log_mode - centre, variance * k - pull)
        moments = posterior(mode, None, 0.5 / variance, order)
        prior = -(shift**2 / variance + math.log(2 * math.pi * variance)) / 2
        value = k * (centre + shift) - mode - counts.log_factorial + (prior + moments[0])
        return mixed_jet(value, k, mode, moments[1:])
