"""The zero-inflated form of a count family."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from scipy.special import expit

from glmcred._arrays import Floats
from glmcred.families.base import Curvatures, Family, ZeroSlopes
from glmcred.families.counts import CountLaw, Counts, best_log_mass, count_cdf, zeros_then_claims
from glmcred.families.observations import Observations
from glmcred.families.rowwise import Jet, chain, chain_tangent
from glmcred.families.special import softplus
from glmcred.families.wrapper import CountWrapper


class ZeroInflated(CountWrapper):
    """Claim counts with more zeros than a count family allows.

    With probability expit(ζ), whatever its volume, a row cannot claim. Otherwise its count follows
    `family`, with mean volume × exp(η). The option `zero` of `glmcred.fit` gives the formula of ζ.

    Args:
        family: A count family or its name.

    Examples:
        >>> from glmcred.families import NegativeBinomial, ZeroInflated
        >>> ZeroInflated(NegativeBinomial(theta=2)).name
        'zinb'
    """

    prefixes = ("zero_inflated", "zi")
    short_names: ClassVar[dict[str, str]] = {
        "poisson": "zip",
        "negative_binomial": "zinb",
        "poisson_inverse_gaussian": "zipig",
    }
    wraps = "a count family"

    @staticmethod
    def accepts(family: Family) -> bool:
        return isinstance(family, CountLaw)

    def simpler(self) -> list[tuple[Family, str]]:
        return [*super().simpler(), (self.inner, "the counts show no excess of zeros")]

    def _mixed(
        self, observations: Observations, eta: Floats, zeta: Floats, order: int, depth: int
    ) -> tuple[Jet, Jet]:
        """The jet of the count's log-probability f; and, with `depth` derivatives in f,
        log(exp(f) + exp(ζ)) for a zero and f itself for a claim."""
        some = observations.positive
        inner = self.inner.log_mass(Counts.of(observations), eta + observations.log_volume, order)
        # A zero that is less likely than this under the count is structural in any case.
        log_odds = np.minimum(zeta - inner[0], 300)
        odds = np.exp(log_odds)
        odds[some] = 0
        value = np.log1p(odds)
        value += zeta - log_odds
        value[some] = inner[0][some]
        outer = [value]
        if depth:
            counted = 1 / (1 + odds)
            structural = odds * counted
            outer += [counted, counted * structural]
            if depth > 2:
                outer.append(outer[2] * (structural - counted))
        return inner, outer

    def _jet(self, observations: Observations, eta: Floats, zeta: Floats | None, order: int) -> Jet:
        zeta = self._zeta(zeta)
        inner, outer = self._mixed(observations, eta, zeta, order, order)
        outer[0] -= softplus(zeta)
        return chain(outer, inner)

    def _tangents(self, observations: Observations, eta: Floats, zeta: Floats | None) -> list[Jet]:
        zeta = self._zeta(zeta)
        inner, outer = self._mixed(observations, eta, zeta, 2, 3)
        _, first, second = chain(outer[1:], inner)
        tangents = self.inner.mass_tangents(Counts.of(observations), eta + observations.log_volume)
        return [
            [_zero_score(observations, zeta, inner[0]), -first, -second],
            *(chain_tangent(outer, inner, tangent) for tangent in tangents),
        ]

    def curvatures(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> Curvatures | None:
        if not self.inner.in_closed_form:
            return None
        log_mean, some, logits = (
            eta + observations.log_volume,
            observations.positive,
            self._zeta(zeta),
        )

        def of_zeros(run: slice) -> list[Floats]:
            f, slope, bend, *shape = self.inner.mass_curvatures(None, log_mean[run])
            # Past these limits a zero is structural in any case.
            logit = np.minimum(logits[run], 300)
            log_odds = np.minimum(logit - f, 300)
            prior, odds = np.exp(logit), np.exp(log_odds)
            rest, counted = 1 / (1 + prior), 1 / (1 + odds)
            structural = odds * counted
            doubt = counted * structural
            mixed = doubt * slope
            derivatives = [np.log(rest / counted) + (logit - log_odds)]
            derivatives += [counted * slope, mixed * slope + counted * bend]
            derivatives += [structural * rest * -np.expm1(f), doubt - prior * rest * rest, -mixed]
            if shape:
                first, second, both = shape
                turn = doubt * first
                derivatives += [counted * first, turn * first + counted * second]
                derivatives += [turn * slope + counted * both, -turn]
            return derivatives

        claims, logit, none = observations.claims, logits[some], np.zeros(len(some))
        f, slope, bend, *shape = self.inner.mass_curvatures(Counts.of(claims), log_mean[some])
        share = expit(logit)
        of_claims = [f - softplus(logit), slope, bend, -share, -share * expit(-logit), none]
        of_claims += [*shape, none] if shape else []
        loglik, slopes = zeros_then_claims(observations, of_zeros, of_claims)
        return Curvatures(loglik, slopes[:2], slopes[2:5], slopes[5:])

    def zero_slopes(self, observations: Observations, eta: Floats, zeta: Floats) -> ZeroSlopes:
        # The mixture depends on f − ζ, so a derivative in ζ is minus one in f.
        (f, slope, bend), (_, _, second, third) = self._mixed(observations, eta, zeta, 2, 3)
        share, rest = expit(zeta), expit(-zeta)
        spread = share * rest
        of_zero_part = [
            _zero_score(observations, zeta, f),
            second - spread,
            spread * (share - rest) - third,
        ]
        mixed = [-second * slope, -third * slope**2 - second * bend, third * slope]
        tangents = self.inner.mass_tangents(Counts.of(observations), eta + observations.log_volume)
        shapes = [
            [-second * value, -third * slope * value - second * first, third * value]
            for value, first, _ in tangents
        ]
        groups: list[Sequence[Floats]] = [of_zero_part, mixed, *shapes]
        repeated = [list(map(observations.repeated, group)) for group in groups]
        return ZeroSlopes(repeated[0], repeated[1], repeated[2:])

    def _best(self, observations: Observations) -> Floats:
        return best_log_mass(self.inner.log_mass, Counts.of(observations))

    def mean(self, eta: Floats, zeta: Floats | None) -> Floats:
        return np.asarray(expit(-self._zeta(zeta)) * np.exp(eta))

    def moments(self, volume: Floats, eta: Floats, zeta: Floats | None) -> tuple[Floats, Floats]:
        zeta, rate = self._zeta(zeta), np.exp(eta)
        counted, within = expit(-zeta), self.inner.count_variance(volume * rate) / volume**2
        return counted * rate, counted * (within + expit(zeta) * rate**2)

    def probability(
        self, k: int | Floats, volume: Floats, eta: Floats, zeta: Floats | None
    ) -> Floats:
        """By row, the probability of exactly `k` claims."""
        zeta = self._zeta(zeta)
        counted = expit(-zeta) * self.inner.probability(k, volume, eta, None)
        return np.asarray(counted + expit(zeta) * (k == 0))

    def cdf(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        zero = expit(self._zeta(zeta))
        below, upto = (zero + (1 - zero) * p for p in count_cdf(self.inner, observations, eta))
        return np.where(observations.rate > 0, below, 0.0), upto


def _zero_score(observations: Observations, zeta: Floats, log_mass: Floats) -> Floats:
    """P(structural | the count) − expit(ζ), as a product that holds its digits as ζ runs away."""
    score: Floats = expit(zeta - log_mass) * expit(-zeta) * -np.expm1(log_mass)
    some = observations.positive
    score[some] = -expit(np.broadcast_to(zeta, score.shape)[some])
    return score
