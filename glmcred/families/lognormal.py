"""The lognormal family."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Self

import numpy as np
from scipy.special import ndtr

from glmcred._arrays import Floats
from glmcred.families.observations import Observations
from glmcred.families.parameters import Parameter
from glmcred.families.rowwise import Jet
from glmcred.families.severity import Severity

_ROW_VOLUME = Parameter()
_ROW_VOLUME.name = "row_volume"


class Lognormal(Severity):
    """Claim sizes whose log is normal, with variance sigma² / volume: the linear model on the logs.

    The log's mean is η − sigma² / (2 × row_volume), where `row_volume` is the data's mean volume of
    a row, and 1 for single claims. So exp(η) is the mean of such a row, and not too dear for
    averages of many claims, whose logs hardly vary.

    Args:
        sigma: The standard deviation of the log of one claim. Estimated when left out.
    """

    name = "lognormal"
    aliases = ("lnorm",)
    sigma = Parameter()

    def __init__(self, *, sigma: float | None = None) -> None:
        super().__init__(sigma=sigma)

    @property
    def _row_volume(self) -> float:
        return self._values.get("row_volume", 1.0)

    def fixing(self, values: Mapping[str, object]) -> Self:
        fixed = super().fixing({name: v for name, v in values.items() if name != "row_volume"})
        if "row_volume" in values:
            fixed._values["row_volume"] = _ROW_VOLUME.checked(values["row_volume"], self.name)
        return fixed

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self._values)

    def starts(self, observations: Observations, eta: Floats) -> list[Self]:
        volume = float(observations.weight.sum()) / observations.rows
        family = self if volume == self._row_volume else self.fixing({"row_volume": volume})
        return [family.at(sigma=math.sqrt(self._log_variance(observations, eta)))]

    def _residual(self, observations: Observations, eta: Floats) -> tuple[Floats, Floats]:
        """The log's distance from its mean, and its precision."""
        variance = self.value("sigma") ** 2
        shift = variance / (2 * self._row_volume)
        return observations.log_positive_rate - eta + shift, observations.volume / variance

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
        first, volume = precision * residual, observations.volume / self._row_volume
        return [[(first - volume) * residual - 1, volume - 2 * first, 2 * precision]]

    def moments(self, volume: Floats, eta: Floats, zeta: Floats | None) -> tuple[Floats, Floats]:
        variance = self.value("sigma") ** 2
        mean = np.exp(eta + variance * (1 / volume - 1 / self._row_volume) / 2)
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
