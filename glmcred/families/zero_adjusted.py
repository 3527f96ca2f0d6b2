"""The zero-adjusted form of a severity family."""

from __future__ import annotations

from typing import ClassVar, Self

import numpy as np
from scipy.special import expit

from glmcred._arrays import Bools, Floats
from glmcred.families.base import ExponentialDispersion, Family, Sensitivity
from glmcred.families.observations import Observations
from glmcred.families.parameters import Parametric
from glmcred.families.wrapper import Wrapper, gate, gate_loglik, gate_score


class ZeroAdjusted(Wrapper[Parametric]):
    """Total losses in two steps: whether a row has one, and its size if it does.

    A row has no loss with probability expit(ζ)^volume. Otherwise its total loss follows `family`
    with mean exp(η), whatever its volume. The option `zero` of `glmcred.fit` gives the formula
    of ζ.

    Args:
        family: A family of claim sizes, such as Gamma, or its name.
    """

    measure = "total"
    prefixes = ("zero_adjusted", "hurdle", "za")
    short_names: ClassVar[dict[str, str]] = {"inverse_gaussian": "zaig", "gamma": "zaga"}
    wraps = "a family of positive amounts, such as gamma"

    @staticmethod
    def accepts(family: Family) -> bool:
        zero_is_unsupported = family.unsupported(np.zeros(1), np.ones(1))[0][0]
        return isinstance(family, Parametric) and bool(zero_is_unsupported)

    def unsupported(self, rate: Floats, volume: Floats) -> tuple[Bools, str]:
        return rate < 0, "negative values"

    def starts(self, observations: Observations, eta: Floats) -> list[Self]:
        losses = positive_totals(observations)
        if not len(losses):
            return [self.unpack(np.zeros(len(self.free)))]
        # The rough predictor may be that of the rate, which is far below the size of a loss.
        eta = eta[observations.positive]
        eta = eta + np.log(losses.sum(losses.rate) / losses.sum(np.exp(eta)))
        return [self._round(inner) for inner in self.inner.starts(losses, eta)]

    def cautions(self, observations: Observations) -> list[str]:
        return self.inner.cautions(positive_totals(observations))

    def loglik(self, observations: Observations, eta: Floats, zeta: Floats | None) -> float:
        sizes = self.inner.loglik(positive_totals(observations), eta[observations.positive], None)
        return sizes + observations.sum(gate_loglik(observations, self._zeta(zeta)))

    def derivatives(
        self, observations: Observations, eta: Floats, zeta: Floats | None, order: int
    ) -> tuple[float, list[Floats]]:
        losses = positive_totals(observations)
        sizes, slopes = self.inner.derivatives(losses, eta[observations.positive], None, order)
        zeros = observations.sum(gate_loglik(observations, self._zeta(zeta)))
        return sizes + zeros, [_spread(observations, slope) for slope in slopes]

    def sensitivities(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> list[Sensitivity]:
        score = observations.repeated(gate_score(observations, self._zeta(zeta)))
        of_claims = self.inner.sensitivities(
            positive_totals(observations), eta[observations.positive], None
        )
        return [Sensitivity(score, np.zeros(len(eta)), np.zeros(len(eta)))] + [
            Sensitivity(value, _spread(observations, first), _spread(observations, second))
            for value, first, second in of_claims
        ]

    def mean(self, eta: Floats, zeta: Floats | None) -> Floats:
        return np.asarray(expit(-self._zeta(zeta)) * np.exp(eta))

    def moments(self, volume: Floats, eta: Floats, zeta: Floats | None) -> tuple[Floats, Floats]:
        zero, claim = gate(volume, self._zeta(zeta))
        size, variance = self.inner.moments(np.ones(len(eta)), eta, None)
        return claim * size / volume, claim * (variance + zero * size**2) / volume**2

    def standardised(
        self, volume: Floats, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        mean, weight = super().standardised(volume, eta, zeta)
        # With infinite variance the sizes swamp the zeros, and the weight tends to P(claim).
        return mean, weight if weight.any() else gate(volume, self._zeta(zeta))[1]

    def deviances(self, observations: Observations, eta: Floats, zeta: Floats | None) -> Floats:
        sizes = self.inner.deviances(
            positive_totals(observations), eta[observations.positive], None
        )
        if isinstance(self.inner, ExponentialDispersion):
            sizes = sizes / self.inner.value("dispersion")
        zeros = observations.repeated(gate_loglik(observations, self._zeta(zeta)))
        return _spread(observations, sizes) - 2 * zeros

    def cdf(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        zero, claim = gate(observations.volume, self._zeta(zeta))
        sizes = self.inner.cdf(positive_totals(observations), eta[observations.positive], None)[1]
        upto = np.minimum(zero + claim * _spread(observations, sizes), 1)
        return np.where(observations.rate > 0, upto, 0.0), upto


def positive_totals(observations: Observations) -> Observations:
    """The positive totals, each on one unit of volume."""
    claims = observations.claims
    return observations.remember(
        "losses", None, lambda: Observations(claims.total, np.ones(len(claims)), claims.count)
    )


def _spread(observations: Observations, values: Floats) -> Floats:
    """Values of the positive records, with zero for the others."""
    every = np.zeros(len(observations))
    every[observations.positive] = values
    return every
