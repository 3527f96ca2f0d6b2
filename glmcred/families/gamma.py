"""The Gamma family."""

from __future__ import annotations

import numpy as np
from scipy.special import digamma, gammainc, gammaln

from glmcred._arrays import Floats
from glmcred.families.exponential import Normaliser, PowerVariance, dispersion_parameter
from glmcred.families.observations import Observations


class Gamma(PowerVariance):
    """Average claim sizes with variance dispersion × mean² / volume: shape volume / dispersion.

    Args:
        dispersion: The squared coefficient of variation of one claim. Estimated when left out.
    """

    name = "gamma"
    variance_power = 2.0
    dispersion = dispersion_parameter()

    def __init__(self, *, dispersion: float | None = None) -> None:
        super().__init__(dispersion=dispersion)

    def _normalise(self, rows: Observations) -> Normaliser:
        volumes, which = rows.distinct_volumes
        shape = volumes / self._dispersion
        repeats = np.bincount(which, rows.count, len(volumes))
        logs = np.log(rows.rate)
        weighted = float(rows.weight @ logs) / self._dispersion
        value = repeats @ (shape * np.log(shape) - gammaln(shape)) + weighted - rows.sum(logs)
        slope = repeats @ (shape * (np.log(shape) + 1 - digamma(shape))) + weighted
        return Normaliser(float(value), -float(slope))

    def cdf(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        shape = observations.volume / self._dispersion
        below = gammainc(shape, shape * observations.rate * np.exp(-eta))
        return below, below
