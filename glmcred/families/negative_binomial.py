"""The negative binomial family."""

from __future__ import annotations

from typing import Self

import numpy as np
from scipy.special import betaincc, gammaln

from glmcred._arrays import Floats
from glmcred.families.base import Family
from glmcred.families.counts import NO_OVERDISPERSION, CountFamily, Counts
from glmcred.families.parameters import Parameter
from glmcred.families.poisson import Poisson
from glmcred.families.rowwise import Jet
from glmcred.families.special import log_rising, log_rising_slope


class NegativeBinomial(CountFamily):
    """Poisson counts whose mean μ is scaled by a Gamma variable: variance μ + μ² / theta."""

    name = "negative_binomial"
    aliases = ("nb", "nb2", "negbin", "nbinom", "nbinom2", "poisson_gamma")
    theta = Parameter()

    def __init__(self, theta: float | None = None) -> None:
        super().__init__(theta=theta)

    def simpler(self) -> list[tuple[Family, str]]:
        return [(Poisson(), NO_OVERDISPERSION)] if self.free else []

    def with_overdispersion(self, spread: float, mean: float) -> list[Self]:
        return [self.at(theta=1 / spread)]

    def count_variance(self, mean: Floats) -> Floats:
        return mean + mean**2 / self.value("theta")

    def log_mass(self, counts: Counts, log_mean: Floats, order: int) -> Jet:
        theta, k, mean = self.value("theta"), counts.k, np.exp(log_mean)
        odds, size = mean / theta, k + theta
        constant = log_rising(theta, counts.distinct) - gammaln(counts.distinct + 1)
        value = constant.take(counts.which)
        value += k * log_mean
        value -= size * np.log1p(odds)
        if not order:
            return [value]
        rest = 1 / (1 + odds)
        share = odds * rest
        jet = [value, (k - mean) * rest, -size * share * rest]
        return jet if order < 3 else [*jet, jet[2] * (rest - share)]

    def mass_tangents(self, counts: Counts, log_mean: Floats) -> list[Jet]:
        if not self.free:
            return []
        theta, k, mean = self.value("theta"), counts.k, np.exp(log_mean)
        odds = mean / theta
        rest = 1 / (1 + odds)
        share = odds * rest
        value = log_rising_slope(theta, counts.distinct).take(counts.which)
        value += (k + theta) * share - theta * np.log1p(odds)
        both = share * rest
        return [[value, (k - mean) * both, both * (k * (rest - share) - 2 * theta * share)]]

    def mass_below(self, k: Floats, log_mean: Floats) -> Floats:
        theta, some = self.value("theta"), k > 0
        mean = np.exp(log_mean[some])
        below = np.zeros(len(k))
        below[some] = betaincc(k[some], theta, mean / (mean + theta))
        return below
