"""The hurdle form of a count family."""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from glmcred._arrays import Floats
from glmcred.families.base import Family
from glmcred.families.counts import CountLaw, Counts, best_log_mass
from glmcred.families.observations import Observations
from glmcred.families.rowwise import Jet, chain, chain_tangent
from glmcred.families.wrapper import CountWrapper, gate, gate_loglik, gate_score

_LEAST_LOG_MEAN = -100.0
"""Below this a truncated count is 1 for certain, and the chain rule would overflow."""


class Hurdle(CountWrapper):
    """Claim counts in two steps: whether a row claims, and how often if it does.

    A row has no claims with probability expit(ζ)^volume. Otherwise its count follows `family` with
    mean volume × exp(η), given that it is not zero. The option `zero` of `glmcred.fit` gives the
    formula of ζ.

    Args:
        family: The Poisson, negative binomial, Poisson-inverse Gaussian, generalised Poisson or
            Delaporte family, or its name.
    """

    proportional = False
    prefixes = ("hurdle", "zero_adjusted", "zero_altered", "za")
    short_names: ClassVar[dict[str, str]] = {
        name: f"hurdle_{name}"
        for name in ("poisson", "negative_binomial", "poisson_inverse_gaussian")
    }
    wraps = "poisson, negative_binomial, poisson_inverse_gaussian, generalised_poisson or delaporte"

    @staticmethod
    def accepts(family: Family) -> bool:
        return isinstance(family, CountLaw) and family.truncates

    def _truncation(self, log_mean: Floats, order: int) -> tuple[Jet, Jet]:
        """The jet of f = log P(0); and log(1 − exp(f)) with three derivatives in f."""
        inner = self.inner.log_mass(Counts(np.zeros(len(log_mean))), log_mean, order)
        some = -np.expm1(inner[0])
        odds = np.exp(inner[0]) / some
        return inner, [np.log(some), -odds, -odds / some, -odds / some * (1 + 2 * odds)]

    def _truncated(self, counts: Counts, log_mean: Floats, order: int) -> Jet:
        """The jet of log P(k), given k > 0."""
        log_mean = np.maximum(log_mean, _LEAST_LOG_MEAN)
        inner, outer = self._truncation(log_mean, order)
        pairs = zip(self.inner.log_mass(counts, log_mean, order), chain(outer, inner), strict=True)
        return [whole - kept for whole, kept in pairs]

    def _jet(self, observations: Observations, eta: Floats, zeta: Floats | None, order: int) -> Jet:
        some, claims = observations.positive, observations.claims
        jet = np.zeros((order + 1, len(eta)))
        jet[:, some] = self._truncated(Counts.of(claims), eta[some] + claims.log_volume, order)
        jet[0] += gate_loglik(observations, self._zeta(zeta))
        return list(jet)

    def _tangents(self, observations: Observations, eta: Floats, zeta: Floats | None) -> list[Jet]:
        some, claims = observations.positive, observations.claims
        tangents = np.zeros((1 + len(self.free), 3, len(eta)))
        tangents[0, 0] = gate_score(observations, self._zeta(zeta))
        log_mean = np.maximum(eta[some] + claims.log_volume, _LEAST_LOG_MEAN)
        inner, outer = self._truncation(log_mean, 2)
        wholes = self.inner.mass_tangents(Counts.of(claims), log_mean)
        zeros = self.inner.mass_tangents(Counts(np.zeros(len(some))), log_mean)
        for tangent, whole, zero in zip(tangents[1:], wholes, zeros, strict=True):
            tangent[:, some] = np.subtract(whole, chain_tangent(outer, inner, zero))
        return [list(tangent) for tangent in tangents]

    def _best(self, observations: Observations) -> Floats:
        return best_log_mass(self._truncated, Counts.of(observations))

    def _scale(self, volume: Floats, eta: Floats, zeta: Floats | None) -> tuple[Floats, Floats]:
        """The log mean before truncation, and the factor on the probabilities of 1, 2, ..."""
        log_mean = np.maximum(eta + np.log(volume), _LEAST_LOG_MEAN)
        log_zero = self.inner.log_zero(np.ravel(log_mean)).reshape(np.shape(log_mean))
        return log_mean, gate(volume, self._zeta(zeta))[1] / -np.expm1(log_zero)

    def mean(self, eta: Floats, zeta: Floats | None) -> Floats:
        log_mean, scale = self._scale(np.ones(np.shape(eta)), eta, zeta)
        return np.asarray(scale * np.exp(log_mean))

    def moments(self, volume: Floats, eta: Floats, zeta: Floats | None) -> tuple[Floats, Floats]:
        log_mean, scale = self._scale(volume, eta, zeta)
        mean = np.exp(log_mean)
        variance = scale * (self.inner.count_variance(mean) + (1 - scale) * mean**2)
        return scale * mean / volume, variance / volume**2

    def probability(
        self, k: int | Floats, volume: Floats, eta: Floats, zeta: Floats | None
    ) -> Floats:
        """By row, the probability of exactly `k` claims."""
        log_mean, scale = self._scale(volume, eta, zeta)
        zero = gate(volume, self._zeta(zeta))[0]
        return np.where(k == 0, zero, scale * self.inner.mass(k, log_mean))

    def cdf(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        k, volume = Counts.of(observations).k, observations.volume
        log_mean, scale = self._scale(volume, eta, zeta)
        # Summed from 1, since P(0) may swamp the rest before truncation.
        below = gate(volume, self._zeta(zeta))[0] + scale * self.inner.mass_between(1, k, log_mean)
        below = np.where(k > 0, np.minimum(below, 1), 0.0)
        return below, np.minimum(below + self.probability(k, volume, eta, zeta), 1)
