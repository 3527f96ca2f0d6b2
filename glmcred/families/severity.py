"""What the severity families outside the exponential-dispersion class share."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, betaincc, expit

from glmcred._arrays import Bools, Floats
from glmcred.families.observations import Observations
from glmcred.families.rowwise import Jet, Rowwise
from glmcred.families.special import exp_remainder, log_rising, stirling_remainder

_FRAGILE_TAIL = 1.1
"""Below this tail index, most of the mean lies beyond any claim that has been seen."""


class Severity(Rowwise):
    """Positive average claim sizes. The volume is the number of claims behind the average."""

    measure = "ratio"

    def unsupported(self, rate: Floats, volume: Floats) -> tuple[Bools, str]:
        return rate <= 0, "zero or negative values"

    @staticmethod
    def _log_variance(observations: Observations, eta: Floats) -> float:
        """The variance of one claim's log, about a rough predictor."""
        residual = observations.log_positive_rate - eta
        residual -= observations.weight @ residual / observations.weight.sum()
        return max(float(observations.weight @ residual**2) / observations.rows, 1e-12)


class _Standard(NamedTuple):
    """By record: the first shape, the log of the odds at t = 0, t itself, and l at t = 0."""

    p: Floats
    log_odds: Floats
    t: Floats
    peak: Floats


class GeneralisedBeta(Severity):
    """Y = b (G_p / G_q)^(1/a) for Gamma variables G, with b set so that the mean is exp(η).

    An average of several claims has p times their number. That keeps the mean and the tail index,
    as averaging does, and at a = 1 it is exact for claims that share their row's G_q.

    With t = a log(y / b) − log(p / q) and w = p / (p + q), the log density is a constant less
    (p + q) log((1 − w) exp(−wt) + w exp((1 − w) t)), a form that holds its digits as p or q grows.
    """

    @abstractmethod
    def _shapes(self) -> tuple[float, float, float]:
        """a, p and q for one claim."""

    def cautions(self, observations: Observations) -> list[str]:
        if not self.free or len(self.parameters) < len(self.declared):
            return []
        a, _, q = self._shapes()
        if a * q >= _FRAGILE_TAIL:
            return []
        return [
            f"The {self.name} family's tail index is {a * q:.3f}, and at 1 the mean is infinite, "
            "so the level of the rates is unreliable. Cap the claims, or use the gamma family."
        ]

    def _log_moment(self, p: Floats, n: int) -> Floats:
        """log E[Y^n], less n log(b (p / q)^(1/a))."""
        a, _, q = self._shapes()
        return log_rising(p, n / a) + log_rising(q, -n / a)

    def _standard(self, observations: Observations, eta: Floats) -> _Standard:
        a, p_one, q = self._shapes()
        volumes, which = observations.distinct_volumes
        p, logs = p_one * volumes, observations.log_positive_rate
        remainders = stirling_remainder(p + q) - stirling_remainder(p) - stirling_remainder(q)
        peak = math.log(a) + np.log(p * q / (p + q) / (2 * math.pi)) / 2 + remainders
        t = a * (logs - eta + self._log_moment(p, 1)[which])
        return _Standard(p[which], np.log(p / q)[which], t, peak[which] - logs)

    def _jet(self, observations: Observations, eta: Floats, zeta: Floats | None, order: int) -> Jet:
        a, _, q = self._shapes()
        p, log_odds, t, peak = self._standard(observations, eta)
        size = p + q
        share, rest = p / size, q / size
        down, up = -share * t, rest * t
        near_down, near_up = np.minimum(down, 500), np.minimum(up, 500)
        fall = np.log1p(rest * exp_remainder(near_down) + share * exp_remainder(near_up))
        value = peak - size * (fall + (down - near_down) + (up - near_up))
        if not order:
            return [value]
        below, above = expit(t + log_odds), expit(-t - log_odds)
        second = -a * a * size * below * above
        return [value, a * (q * below - p * above), second, a * second * (below - above)][
            : order + 1
        ]

    def _best(self, observations: Observations) -> Floats:
        return self._standard(observations, np.zeros(len(observations))).peak

    def moments(self, volume: Floats, eta: Floats, zeta: Floats | None) -> tuple[Floats, Floats]:
        (a, p, q), mean = self._shapes(), np.exp(eta)
        if a * q <= 2:
            return mean, np.full(len(mean), np.inf)
        log_ratio = self._log_moment(p * volume, 2) - 2 * self._log_moment(p * volume, 1)
        return mean, mean**2 * np.expm1(log_ratio)

    def standardised(
        self, volume: Floats, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        """The weight is the information about η, which exists when the variance does not."""
        a, p, q = self._shapes()
        return np.exp(eta), a * a * q * p * volume / (p * volume + q + 1)

    def cdf(
        self, observations: Observations, eta: Floats, zeta: Floats | None
    ) -> tuple[Floats, Floats]:
        q = self._shapes()[2]
        p, log_odds, t, _ = self._standard(observations, eta)
        x = t + log_odds
        below = np.where(x < 0, betainc(p, q, expit(x)), betaincc(q, p, expit(-x)))
        return below, below
