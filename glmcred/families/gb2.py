"""The generalised beta family of the second kind."""

from __future__ import annotations

import math
from typing import Self

from scipy.special import polygamma

from glmcred._arrays import Floats
from glmcred.families.base import Family
from glmcred.families.gamma import Gamma
from glmcred.families.lognormal import Lognormal
from glmcred.families.observations import Observations
from glmcred.families.parameters import Parameter
from glmcred.families.severity import GeneralisedBeta

_FOLD = 17.0


class _Folded(Parameter):
    """Packs nearly as its log, which rises smoothly to `_FOLD` − 1 and then falls again.

    Towards the lognormal the likelihood rises as 1 / √p, so slowly that rounding stalls the search
    before it levels off. The fold makes that limit an ordinary maximum, at p near nine million.
    """

    def pack(self, value: float) -> float:
        return _FOLD - math.sqrt(max(_FOLD - math.log(value), 1.0) ** 2 - 1)

    def unpack(self, packed: float) -> float:
        return super().unpack(_FOLD - math.hypot(packed - _FOLD, 1))


class GB2(GeneralisedBeta):
    """Claim sizes with density ∝ y^(ap − 1) / (1 + (y / b)^a)^(p + q).

    `tail_index` = a q stands in for q: moments exist below it, so above 1 the mean is finite.
    For an average of v claims, `p` becomes v × `p`, and the mean and tail index stay.

    The best fit may lie at a limit of the family. Towards the lognormal, an estimate of `p` stops
    near nine million. On a few dozen rows `a` can grow without bound, and the fit then reports
    that it did not converge.

    Args:
        a: The power of the claim size, above 0. Estimated when left out.
        p: The shape that governs small claims, above 0. Estimated when left out.
        tail_index: The power at which the chance of a large claim falls, above 1. Estimated when
            left out.
    """

    name = "gb2"
    aliases = ("generalised_beta_2",)
    a = Parameter(reach=15.0)
    p = _Folded()
    tail_index = Parameter(1.0, least=1.001)

    def __init__(
        self, *, a: float | None = None, p: float | None = None, tail_index: float | None = None
    ) -> None:
        super().__init__(a=a, p=p, tail_index=tail_index)

    def _shapes(self) -> tuple[float, float, float]:
        return self.value("a"), self.value("p"), self.value("tail_index") / self.value("a")

    def _spread_terms(self) -> tuple[float, float]:
        """A and B in s² = A / a² + 2B / a, which is roughly the variance of the log."""
        p = self.value("p")
        return 1 / p + 1 / p**2, 0.5 / self.value("tail_index")

    def pack(self) -> Floats:
        """log s stands in for a, so that each limit of the family lies along the other axes."""
        shape = super().pack()
        if "a" in self.free:
            (square, linear), a = self._spread_terms(), self.value("a")
            shape[0] = math.log(square / a**2 + 2 * linear / a) / 2
        return shape

    def unpack(self, shape: Floats) -> Self:
        moved = super().unpack(shape)
        if "a" not in self.free:
            return moved
        (square, linear), variance = moved._spread_terms(), moved.value("a") ** 2
        return moved.at(a=(linear + math.sqrt(linear**2 + square * variance)) / variance)

    def simpler(self) -> list[tuple[Family, str]]:
        if len(self.free) < 3:
            return []
        sigma = dispersion = None
        if len(self.parameters) == 3:
            a, p, q = self._shapes()
            sigma = min(math.sqrt(polygamma(1, p) + polygamma(1, q)) / a, 5.0)
            dispersion = (1 / p + 1 / q) / a**2
        return [
            (Lognormal().at(sigma=sigma), "the claim sizes are lognormal"),
            (Gamma().at(dispersion=dispersion), "the tail is no heavier than the Gamma's"),
        ]

    def starts(self, observations: Observations, eta: Floats) -> list[Self]:
        variance = self._log_variance(observations, eta)
        candidates = []
        # Skewed either way on the log scale, and symmetric; each with the variance of the logs.
        for p, q in ((0.5, 0.5), (1.0, 4.0), (3.0, 3.0), (4.0, 1.5)):
            a = math.sqrt((polygamma(1, p) + polygamma(1, q)) / variance)
            candidates.append(self.at(a=a, p=p, tail_index=max(a * q, 1.5)))
        return self._ranked(candidates, observations, eta)[:2]
