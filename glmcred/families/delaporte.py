"""The Delaporte family."""

from __future__ import annotations

import math
from typing import Self

import numpy as np
from scipy.special import gammaln

from glmcred._arrays import Floats
from glmcred.families.base import Family
from glmcred.families.counts import NO_OVERDISPERSION, Counts
from glmcred.families.negative_binomial import NegativeBinomial
from glmcred.families.parameters import Parameter
from glmcred.families.poisson import Poisson
from glmcred.families.rowwise import Jet, chain
from glmcred.families.special import log_rising
from glmcred.families.tabulated import Tabulated

_TERMS = 1 << 18
"""Terms of the convolution held at once."""


class Delaporte(Tabulated):
    """A Poisson count with mean poisson_share × μ, plus a negative binomial one with the rest.

    The variance is μ + (1 − poisson_share)² μ² / theta.

    Args:
        theta: The shape of the negative binomial part. Estimated when left out.
        poisson_share: The share of the mean that is Poisson, between 0 and 1. Estimated when left
            out.
    """

    name = "delaporte"
    largest = 1e4
    smooth_up_to = 8
    theta = Parameter()
    poisson_share = Parameter(0.0, 1.0)

    def __init__(self, *, theta: float | None = None, poisson_share: float | None = None) -> None:
        super().__init__(theta=theta, poisson_share=poisson_share)

    def simpler(self) -> list[tuple[Family, str]]:
        reason = "no share of the claims is purely Poisson"
        if len(self.free) == 2:
            theta = 1 / self._spread() if len(self.parameters) == 2 else None
            return [(NegativeBinomial().at(theta=theta), reason)]
        limits: list[tuple[Family, str]] = [(Poisson(), NO_OVERDISPERSION)] if self.free else []
        if self.free == ("poisson_share",):
            limits.append((NegativeBinomial(self.theta), reason))
        return limits

    def with_overdispersion(self, spread: float, mean: float) -> list[Self]:
        family = self.at(poisson_share=0.4)
        return [family.at(theta=(1 - family.value("poisson_share")) ** 2 / spread)]

    def _spread(self) -> float:
        return (1 - self.value("poisson_share")) ** 2 / self.value("theta")

    def count_variance(self, mean: Floats) -> Floats:
        return mean + self._spread() * mean**2

    def _exact(self, counts: Counts, log_mean: Floats, order: int) -> Jet:
        theta, share, mean = self.value("theta"), self.value("poisson_share"), np.exp(log_mean)
        odds = (1 - share) / theta * mean
        rest, decay = 1 / (1 + odds), np.log1p(odds)
        part = odds * rest
        inner = [decay, part, part * rest, part * rest * (rest - part)][: order + 1]
        log_sum, claims, variance, skew = self._convolution(counts, decay)
        jet = chain([log_sum - theta * decay, -theta - claims, variance, -skew], inner)
        plain: list[Floats | float] = [counts.k * log_mean, counts.k, 0.0, 0.0]
        return [row + base_term - share * mean for row, base_term in zip(jet, plain, strict=False)]

    def _convolution(self, counts: Counts, decay: Floats) -> Floats:
        """The log of the sum over j, the negative binomial's claims; and three cumulants of j."""
        theta, share = self.value("theta"), self.value("poisson_share")
        every = np.arange(counts.k.max(initial=0) + 1)
        log_factorial = gammaln(every + 1)
        mixed = log_rising(theta, every) + every * math.log1p(-share) - log_factorial
        plain = every * math.log(share) - log_factorial
        result = np.zeros((4, len(decay)))
        ranked = np.argsort(counts.which, kind="stable")
        groups = np.split(ranked, np.cumsum(np.bincount(counts.which))[:-1])
        for k, members in zip(counts.distinct.astype(int), groups, strict=False):
            j, table = every[: k + 1, None], (mixed[: k + 1] + plain[k::-1])[:, None]
            block = max(_TERMS // (k + 1), 1)
            for start in range(0, len(members) if k else 0, block):
                rows = members[start : start + block]
                terms = table - j * decay[rows]
                top = terms.max(axis=0)
                terms = np.exp(terms - top)
                total = terms.sum(axis=0)
                mean = (terms * j).sum(axis=0) / total
                gap = j - mean
                terms *= gap * gap / total
                result[:, rows] = top + np.log(total), mean, terms.sum(0), (terms * gap).sum(0)
        return result
