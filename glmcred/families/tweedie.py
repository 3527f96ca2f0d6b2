"""The Tweedie family."""

from __future__ import annotations

import math
from typing import Self

import numpy as np

from glmcred._arrays import Floats
from glmcred.families.base import Sensitivity
from glmcred.families.exponential import Normaliser, PowerVariance, dispersion_parameter
from glmcred.families.observations import Observations
from glmcred.families.parameters import Parameter
from glmcred.families.tweedie_series import compound_cdf, log_normaliser

_LEAST, _MOST = 1.001, 1.999
_LATTICE = 1.1
"""Under this power the density has a peak at each number of claims, and the likelihood many."""


class Tweedie(PowerVariance):
    """Pure premiums: a Poisson number of Gamma claims, with variance φ × mean^power / volume.

    The power lies between 1 and 2. When estimated, it stays within 1.001 to 1.999.

    Args:
        power: The power of the mean in the variance. Estimated when left out.
        dispersion: φ in the variance. Estimated when left out.

    Examples:
        >>> from glmcred.families import Tweedie
        >>> Tweedie(power=1.6).free
        ('dispersion',)
    """

    name = "tweedie"
    aliases = ("compound_poisson", "compound_poisson_gamma")
    dispersion = dispersion_parameter()
    power = Parameter(1.0, 2.0, least=_LEAST, most=_MOST)

    def __init__(self, power: float | None = None, *, dispersion: float | None = None) -> None:
        super().__init__(dispersion=dispersion, power=power)

    @property
    def variance_power(self) -> float | None:  # type: ignore[override]
        return self._values.get("power")

    def cautions(self, observations: Observations) -> list[str]:
        if "power" not in self.free or self.power is None or 1.005 < self.power < 1.995:
            return []
        return [
            f"The Tweedie power ran to its limit, {self.power:.3f}. Counts or equal amounts drive "
            "it to 1, and amounts with no zeros to 2: the poisson or gamma family suits those."
        ]

    def _normalise(self, rows: Observations) -> Normaliser:
        claims = rows.claims
        log_dispersion = math.log(self._dispersion) - claims.log_volume
        parts = log_normaliser(rows.log_positive_rate, log_dispersion, self._power)
        return Normaliser(*(claims.sum(part) for part in parts))

    def sensitivities(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> list[Sensitivity]:
        observed, expected = self._sides(observations, eta, self._dispersion)
        low, high = 1 - self._power, 2 - self._power
        normaliser = self._normaliser(observations)
        first, second = expected - observed, high * expected - low * observed
        gain, loss = float(observed.sum()) / low, float(expected.sum()) / high
        by_parameter = []
        if "dispersion" in self.free:
            by_parameter.append(
                Sensitivity(normaliser.by_log_dispersion - gain + loss, first, second)
            )
        if "power" in self.free:
            value = gain / low - loss / high - (observed @ eta) / low + (expected @ eta) / high
            chain = (self._power - _LEAST) * (_MOST - self._power) / (_MOST - _LEAST)
            by_parameter.append(
                Sensitivity(
                    chain * (float(value) + normaliser.by_power),
                    chain * eta * first,
                    chain * (eta * second + first),
                )
            )
        return by_parameter

    def starts(self, observations: Observations, eta: Floats) -> list[Self]:
        if "power" not in self.free:
            return super().starts(observations, eta)
        # Secant steps on the profile score of the power's logit.
        family = middle = self._middle(observations, eta)
        centre = float(observations.weight @ eta / observations.weight.sum())
        logit, last = 0.0, None
        for _ in range(8):
            score = float(family.sensitivities(observations, eta, None)[-1].value)
            slope = 0.0 if last is None else (score - last[1]) / (logit - last[0])
            step = -score / slope if slope < 0 else math.copysign(0.4, score)
            step = min(max(step, -1.0, -4.0 - logit), 1.0, 4.0 - logit)
            if not abs(step) > 0.02:
                break
            last, logit = (logit, score), logit + step
            old, new = family._power, self.declared["power"].unpack(logit)
            # The dispersion that keeps the expected number of claims.
            guess = family._dispersion * math.exp((old - new) * centre) * (2 - old) / (2 - new)
            family = family.at(power=new)._best_dispersion(observations, eta, guess)
        return [family, middle] if family._power < _LATTICE else [family]

    def loosened(self, observations: Observations, eta: Floats) -> Self:
        # Near 2 the power's logit has no slope left to come back by.
        trapped = "power" in self.free and not _LATTICE < self._power < 1.99
        return self._middle(observations, eta) if trapped else self

    def _middle(self, observations: Observations, eta: Floats) -> Self:
        held = self.at(power=1.5).fixing({"power": 1.5}).starts(observations, eta)[0]
        return self.at(**held.parameters)

    def cdf(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        power, dispersion = self._power, self._dispersion / observations.volume
        claims = np.exp((2 - power) * eta) / (dispersion * (2 - power))
        scale = dispersion * (power - 1) * np.exp((power - 1) * eta)
        upto = compound_cdf(observations.rate, claims, scale, power)
        return np.where(observations.rate > 0, upto, 0.0), upto
