"""The binomial family, under the logit and the complementary log-log links."""

from __future__ import annotations

import numpy as np
from scipy.special import betainc, gammaln, xlogy

from glmcred._arrays import Bools, Floats
from glmcred.families.exponential import Exponential, Normaliser
from glmcred.families.links import CLOGLOG, LOGIT, ProbabilityLink
from glmcred.families.observations import Observations, whole_part


class Binomial(Exponential):
    """Proportions: rate × volume successes in `volume` trials, under the logit link."""

    name = "binomial"
    aliases = ("bernoulli", "logistic")
    link: ProbabilityLink = LOGIT
    measure = "count"
    variance_power = None
    dispersion = 1.0

    def __init__(self) -> None:
        super().__init__()

    def unit_variance(self, mean: Floats) -> Floats:
        return mean * (1 - mean)

    def unsupported(self, rate: Floats, volume: Floats) -> tuple[Bools, str]:
        return (rate < 0) | (rate > 1), "proportions outside 0 to 1"

    def _kernel(
        self, observations: Observations, eta: Floats, order: int, dispersion: float
    ) -> tuple[float, list[Floats]]:
        successes, trials = observations.weighted_rate, observations.weight
        value, *slopes = self.link.loglik(successes, trials, eta, order)
        return float(value.sum()), slopes

    def _saturated(self, rate: Floats) -> Floats:
        failed = np.maximum(1 - rate, 0)
        return np.asarray(xlogy(rate, rate) + xlogy(failed, failed))

    def _normalise(self, rows: Observations) -> Normaliser:
        some = rows.claims
        trials, successes = some.volume, some.total
        ways = gammaln(trials + 1) - gammaln(successes + 1) - gammaln(trials - successes + 1)
        return Normaliser(some.sum(ways))

    def deviances(self, observations: Observations, eta: Floats, zeta: Floats | None) -> Floats:
        rate = observations.rate
        best = observations.remember("binomial best", None, lambda: self._saturated(rate))
        own = self.link.loglik(rate, np.ones(len(rate)), eta, 0)[0]
        return 2 * observations.weight * np.maximum(best - own, 0)

    def cdf(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        trials, rest = observations.volume, self.link.complement(eta)

        def at_most(k: Floats) -> Floats:
            inside = (k >= 0) & (k < trials)
            tail = betainc(np.where(inside, trials - k, 1), np.where(inside, k + 1, 1), rest)
            return np.where(inside, tail, k >= 0)

        below, upto = whole_part(observations.total)
        return at_most(below), at_most(upto)


class Cloglog(Binomial):
    """Whether a policy had a claim, under the complementary log-log link.

    If claims are Poisson with the frequency exp(η), the chance of at least one in a time at risk of
    t is 1 − exp(−t exp(η)). So the relativities are those of the claim frequency, and `exposure` is
    the time at risk, which a quote must give too. For a share of several policies, give their
    number as `weights`.
    """

    name = "cloglog"
    aliases = ("binomial_cloglog", "complementary_log_log")
    link = CLOGLOG
