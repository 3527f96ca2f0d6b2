"""The inverse Gaussian family."""

from __future__ import annotations

import numpy as np
from scipy.special import erfcx, ndtr

from glmcred._arrays import Floats
from glmcred.families.exponential import Normaliser, PowerVariance, dispersion_parameter
from glmcred.families.observations import Observations


class InverseGaussian(PowerVariance):
    """Average claim sizes with variance dispersion × mean³ / volume.

    Args:
        dispersion: The variance of one claim over the cube of its mean. Estimated when left out.
    """

    name = "inverse_gaussian"
    aliases = ("ig", "inverse_normal", "wald")
    variance_power = 3.0
    dispersion = dispersion_parameter()

    def __init__(self, *, dispersion: float | None = None) -> None:
        super().__init__(dispersion=dispersion)

    def _normalise(self, rows: Observations) -> Normaliser:
        precision = rows.volume / self._dispersion
        exponent = rows.sum(precision / rows.rate) / 2
        scale = rows.sum(np.log(precision / (2 * np.pi)) - 3 * np.log(rows.rate)) / 2
        return Normaliser(scale - exponent, exponent - rows.rows / 2)

    def cdf(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        root = np.sqrt(observations.volume / (self._dispersion * observations.rate))
        ratio = observations.rate * np.exp(-eta)
        near, far = root * (ratio - 1), root * (ratio + 1)
        # The textbook exp(2λ/μ) Φ(−far) overflows; erfcx cancels the two exponentials.
        below = np.minimum(ndtr(near) + np.exp(-(near**2) / 2) * erfcx(far / np.sqrt(2)) / 2, 1)
        return below, below
