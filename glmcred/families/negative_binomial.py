"""The negative binomial family."""

from __future__ import annotations

import math
from typing import Self

import numpy as np
from scipy.special import betaincc, gammaln

from glmcred._arrays import Floats
from glmcred.families.base import Family
from glmcred.families.counts import NO_OVERDISPERSION, CountFamily, Counts
from glmcred.families.parameters import Parameter
from glmcred.families.poisson import Poisson
from glmcred.families.rowwise import Jet
from glmcred.families.special import exp_remainder, log_rising, log_rising_slope


class NegativeBinomial(CountFamily):
    """Poisson counts whose mean μ is scaled by a Gamma variable: variance μ + μ² / theta.

    Args:
        theta: The shape of the Gamma variable. The smaller it is, the more the risks differ.
            Estimated when left out.

    Examples:
        >>> from glmcred.families import NegativeBinomial
        >>> NegativeBinomial(theta=2).theta
        2.0
    """

    name = "negative_binomial"
    aliases = ("nb", "nb2", "negbin", "nbinom", "nbinom2", "poisson_gamma")
    in_closed_form = True
    theta = Parameter()

    def __init__(self, theta: float | None = None) -> None:
        super().__init__(theta=theta)

    def simpler(self) -> list[tuple[Family, str]]:
        return [(Poisson(), NO_OVERDISPERSION)] if self.free else []

    def with_overdispersion(self, spread: float, mean: float) -> list[Self]:
        return [self.at(theta=1 / spread)]

    def count_variance(self, mean: Floats) -> Floats:
        return mean + mean**2 / self.value("theta")

    def log_mass(self, counts: Counts, log_mean: Floats, order: int) -> Jet:
        # In place where it can be: on long arrays, fresh memory costs more than the arithmetic.
        theta, k, mean = self.value("theta"), counts.k, np.exp(log_mean)
        odds, size = mean / theta, k + theta
        constant = log_rising(theta, counts.distinct) - gammaln(counts.distinct + 1)
        value, work = constant.take(counts.which), np.log1p(odds)
        value -= np.multiply(work, size, out=work)
        value += np.multiply(k, log_mean, out=work)
        if not order:
            return [value]
        rest = np.reciprocal(np.add(odds, 1, out=work), out=work)
        share = np.multiply(odds, rest, out=odds)
        first, second = np.subtract(k, mean, out=mean), np.negative(size, out=size)
        first *= rest
        second *= rest
        second *= share
        if order < 3:
            return [value, first, second]
        rest -= share
        return [value, first, second, np.multiply(rest, second, out=rest)]

    def mass_tangents(self, counts: Counts, log_mean: Floats) -> list[Jet]:
        if not self.free:
            return []
        theta, k, mean = self.value("theta"), counts.k, np.exp(log_mean)
        odds = mean / theta
        rest = 1 / (1 + odds)
        share = odds * rest
        value = log_rising_slope(theta, counts.distinct).take(counts.which)
        value += k * share - theta * exp_remainder(-np.log1p(odds))
        both = share * rest
        return [[value, (k - mean) * both, both * (k * (rest - share) - 2 * theta * share)]]

    def mass_curvatures(self, counts: Counts | None, log_mean: Floats) -> Jet:
        theta = self.value("theta")
        odds = np.exp(log_mean - math.log(theta))
        log_size, rest = np.log1p(odds), 1 / (1 + odds)
        share = odds * rest
        first = -theta * share
        of_zeros: Jet = [-theta * log_size, first, first * rest]
        if self.free:
            by_shape, mixed = of_zeros[0] - first, first * share
            of_zeros += [by_shape, by_shape - mixed, mixed]
        if counts is None:
            return of_zeros
        k, distinct, both = counts.k, counts.distinct, counts.k * rest * share
        constant = (log_rising(theta, distinct) - gammaln(distinct + 1)).take(counts.which)
        added = [constant + k * (log_mean - log_size), k * rest, -both]
        if self.free:
            low, slope, high = (
                log_rising_slope(theta * math.exp(move), distinct) for move in (-1e-4, 0, 1e-4)
            )
            bend = (high - low) / 2e-4
            added += [slope.take(counts.which) + k * share, bend.take(counts.which) - both, both]
        return [zero + extra for zero, extra in zip(of_zeros, added, strict=True)]

    def mass_below(self, k: Floats, log_mean: Floats) -> Floats:
        theta, some = self.value("theta"), k > 0
        mean = np.exp(log_mean[some])
        below = np.zeros(len(k))
        below[some] = betaincc(k[some], theta, mean / (mean + theta))
        return below
