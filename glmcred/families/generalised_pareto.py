"""The generalised Pareto family."""

from __future__ import annotations

from typing import Self

from glmcred._arrays import Floats
from glmcred.families.base import Family
from glmcred.families.gamma import Gamma
from glmcred.families.observations import Observations
from glmcred.families.parameters import Parameter
from glmcred.families.severity import GeneralisedBeta


class GeneralisedPareto(GeneralisedBeta):
    """Claim sizes with P(Y > y) = (1 + shape × y / scale)^(−1 / shape).

    The mean is scale / (1 − shape), and the variance is infinite from shape ½. When estimated, the
    shape stays below 0.999.

    The claims of one row are taken as exponential, with one rate that is drawn from a Gamma
    distribution. So their average is exact, and has the mean and tail index of one claim.

    Args:
        shape: How heavy the tail is, between 0 and 1. Estimated when left out.
    """

    name = "generalised_pareto"
    aliases = ("gpd", "genpareto", "lomax")
    shape = Parameter(0.0, 1.0, most=0.999)

    def __init__(self, *, shape: float | None = None) -> None:
        super().__init__(shape=shape)

    def _shapes(self) -> tuple[float, float, float]:
        return 1.0, 1.0, 1 / self.value("shape")

    def simpler(self) -> list[tuple[Family, str]]:
        reason = "the tail is no heavier than the exponential's"
        return [(Gamma(dispersion=1.0), reason)] if self.free else []

    def starts(self, observations: Observations, eta: Floats) -> list[Self]:
        candidates = [self.at(shape=shape) for shape in (0.05, 0.2, 0.4, 0.6)]
        return self._ranked(candidates, observations, eta)[:1]
