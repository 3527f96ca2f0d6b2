"""Families whose log-likelihood is worked out row by row, and the calculus they share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from glmcred._arrays import Floats
from glmcred.families.base import Family, Sensitivity
from glmcred.families.observations import Observations
from glmcred.families.parameters import Parametric

Jet = list[Floats]
"""By record, a function and its first few derivatives in the predictor η."""

F = TypeVar("F", bound=Family)

_STEP = 4e-3
"""Four-point differences at this step are good to about 1e-11. The solvers difference them again
for a Hessian, where the rounding noise of two points and a short step would swamp a flat ridge."""


def chain(outer: Sequence[Floats], inner: Jet) -> Jet:
    """The jet of G(u), from G and its derivatives at u, and the jet of u."""
    jet = [outer[0]]
    if len(inner) > 1:
        square = inner[1] * inner[1]
        jet += [outer[1] * inner[1], outer[2] * square + outer[1] * inner[2]]
        if len(inner) > 3:
            jet.append(
                (outer[3] * square + 3 * outer[2] * inner[2]) * inner[1] + outer[1] * inner[3]
            )
    return jet


def chain_tangent(outer: Sequence[Floats], inner: Jet, tangent: Jet) -> Jet:
    """How a parameter moves the jet of G(u), given how it moves that of u."""
    slope = chain(outer[1:], inner[:3])
    return [
        slope[0] * tangent[0],
        slope[1] * tangent[0] + slope[0] * tangent[1],
        slope[2] * tangent[0] + 2 * slope[1] * tangent[1] + slope[0] * tangent[2],
    ]


def central_differences(family: F, jet: Callable[[F], Jet]) -> list[Jet]:
    """The derivative of `jet(family)` in each packed parameter."""
    shape = family.pack()
    tangents: list[Jet] = []
    for step in _STEP * np.eye(len(shape)):
        jets = [jet(family.unpack(shape + n * step)) for n in (-2, -1, 1, 2)]
        tangents.append(
            [(8 * (c - b) - (d - a)) / (12 * _STEP) for a, b, c, d in zip(*jets, strict=True)]
        )
    return tangents


class Rowwise(Parametric):
    """A family given by the log-likelihood of one row of each record."""

    @abstractmethod
    def _jet(self, observations: Observations, eta: Floats, zeta: Floats | None, order: int) -> Jet:
        """The log-likelihood and its first `order` derivatives (0, 2 or 3)."""

    @abstractmethod
    def _best(self, observations: Observations) -> Floats:
        """The greatest log-likelihood that any predictors could give."""

    def _tangents(self, observations: Observations, eta: Floats, zeta: Floats | None) -> list[Jet]:
        """The derivative of the second-order jet in `zeta`, if any, and each packed parameter."""
        return central_differences(self, lambda moved: moved._jet(observations, eta, zeta, 2))

    def loglik(self, observations: Observations, eta: Floats, zeta: Floats | None) -> float:
        return observations.sum(self._jet(observations, eta, zeta, 0)[0])

    def derivatives(
        self, observations: Observations, eta: Floats, zeta: Floats | None, order: int
    ) -> tuple[float, list[Floats]]:
        value, *slopes = self._jet(observations, eta, zeta, order)
        return observations.sum(value), [observations.repeated(slope) for slope in slopes]

    def sensitivities(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> list[Sensitivity]:
        repeated = observations.repeated
        return [
            Sensitivity(
                repeated(value) if self.has_zero_part and n == 0 else observations.sum(value),
                repeated(first),
                repeated(second),
            )
            for n, (value, first, second) in enumerate(self._tangents(observations, eta, zeta))
        ]

    def deviances(self, observations: Observations, eta: Floats, zeta: Floats | None) -> Floats:
        lost = self._best(observations) - self._jet(observations, eta, zeta, 0)[0]
        return observations.repeated(2 * np.maximum(lost, 0))

    def _ranked(self: F, candidates: list[F], observations: Observations, eta: Floats) -> list[F]:
        """The distinct candidates, most likely first."""
        distinct = list(dict.fromkeys(candidates))
        if len(distinct) > 1:
            distinct.sort(key=lambda family: -family.loglik(observations, eta, None))
        return distinct
