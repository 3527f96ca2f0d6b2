"""The lognormal family."""

from __future__ import annotations

import math
from typing import Self

import numpy as np
from scipy.special import ndtr

from glmcred._arrays import Floats
from glmcred.families.observations import Observations
from glmcred.families.parameters import Parameter
from glmcred.families.rowwise import Jet
from glmcred.families.severity import Severity

_NOTABLE_EXCESS = 1.25
"""Rates this many times the rows' own means deserve a caution."""


class Lognormal(Severity):
    """Claim sizes whose log is normal, with mean η − sigma² / 2 and variance sigma² / volume.

    This is the weighted linear model on the logs, and exp(η) is the mean of one claim.
    """

    name = "lognormal"
    aliases = ("lnorm",)
    sigma = Parameter()

    def __init__(self, *, sigma: float | None = None) -> None:
        super().__init__(sigma=sigma)

    def starts(self, observations: Observations, eta: Floats) -> list[Self]:
        return [self.at(sigma=math.sqrt(self._log_variance(observations, eta)))]

    def cautions(self, observations: Observations) -> list[str]:
        half = self.value("sigma") ** 2 / 2
        shrink = np.exp(half * (np.minimum(1 / observations.volume, 1) - 1))
        share = float(np.average(shrink, weights=observations.weight))
        if share * _NOTABLE_EXCESS > 1:
            return []
        return [
            "The lognormal family reads an average of several claims as their geometric mean, so "
            f"the rows' own means are only about {share:.0%} of these rates. Give it one claim a "
            "row, or use the gamma family."
        ]

    def _residual(self, observations: Observations, eta: Floats) -> tuple[Floats, Floats]:
        """The log's distance from its mean, and its precision."""
        variance = self.value("sigma") ** 2
        return observations.log_positive_rate - eta + variance / 2, observations.volume / variance

    def _best(self, observations: Observations) -> Floats:
        scale = math.log(self.value("sigma") * math.sqrt(2 * math.pi))
        return observations.log_volume / 2 - scale - observations.log_positive_rate

    def _jet(self, observations: Observations, eta: Floats, zeta: Floats | None, order: int) -> Jet:
        residual, precision = self._residual(observations, eta)
        first = precision * residual
        value = self._best(observations) - first * residual / 2
        return [value, first, -precision, np.zeros(len(eta))][: order + 1]

    def _tangents(self, observations: Observations, eta: Floats, zeta: Floats | None) -> list[Jet]:
        if not self.free:
            return []
        residual, precision = self._residual(observations, eta)
        first, volume = precision * residual, observations.volume
        return [[(first - volume) * residual - 1, volume - 2 * first, 2 * precision]]

    def moments(self, volume: Floats, eta: Floats, zeta: Floats | None) -> tuple[Floats, Floats]:
        variance = self.value("sigma") ** 2
        mean = np.exp(eta + variance * (1 / volume - 1) / 2)
        return mean, mean**2 * np.expm1(variance / volume)

    def standardised(
        self, volume: Floats, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        """Those of a true average of claims, since the iteration works on amounts and not logs."""
        return np.exp(eta), volume

    def cdf(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        residual, precision = self._residual(observations, eta)
        below = ndtr(residual * np.sqrt(precision))
        return below, below
