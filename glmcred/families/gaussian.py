"""The Gaussian family."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtr

from glmcred._arrays import Bools, Floats
from glmcred.families.exponential import Exponential, Normaliser, dispersion_parameter
from glmcred.families.links import IDENTITY
from glmcred.families.observations import Observations


class Gaussian(Exponential):
    """Averages with variance dispersion / volume, under the identity link.

    Its kernel is minus half the deviance, since y μ − μ²/2 loses digits when the mean is large.

    Args:
        dispersion: The variance of a row with one unit of volume. Estimated when left out.
    """

    name = "gaussian"
    aliases = ("normal",)
    link = IDENTITY
    variance_power = 0.0
    dispersion = dispersion_parameter()

    def __init__(self, *, dispersion: float | None = None) -> None:
        super().__init__(dispersion=dispersion)

    def unit_variance(self, mean: Floats) -> Floats:
        return np.ones_like(mean)

    def unsupported(self, rate: Floats, volume: Floats) -> tuple[Bools, str]:
        return ~np.isfinite(rate), "values that are not finite"

    def _kernel(
        self, observations: Observations, eta: Floats, order: int, dispersion: float
    ) -> tuple[float, list[Floats]]:
        precision, residual = observations.weight / dispersion, observations.rate - eta
        first = precision * residual
        kernel = -(float(first @ residual) + self._within(observations) / dispersion) / 2
        return kernel, [first, -precision, np.zeros(len(eta))][:order]

    def _saturated(self, rate: Floats) -> Floats:
        return rate**2 / 2

    def _within(self, observations: Observations) -> float:
        if observations.spread is None:
            return super()._within(observations)
        return float(np.sum(observations.spread))

    def _normalise(self, rows: Observations) -> Normaliser:
        value = rows.sum(np.log(rows.volume / (2 * np.pi * self._dispersion))) / 2
        return Normaliser(value, -rows.rows / 2)

    def deviances(self, observations: Observations, eta: Floats, zeta: Floats | None) -> Floats:
        return observations.weight * (observations.rate - eta) ** 2

    def cdf(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        below = ndtr((observations.rate - eta) * np.sqrt(observations.volume / self._dispersion))
        return below, below
