"""The effect that prices a level which the fit has not seen at the mean of all levels.

A normal effect of zero gives the median level, which under the log link is cheaper than the mean
by exp(−x'Σx / 2). So a new level gets the effect x'Sx / 2, where S is a multiple of Σ:

- Under the log link S is Σ itself, which is exact.
- Where the rate is not proportional to exp(effect), no one effect is exact for every quote. The
  multiple is then the one that is right for the portfolio as a whole.
- On very thin levels Laplace's approximation overstates Σ, and the mean magnifies that error. So
  the multiple is lowered if the portfolio, priced as new, would cost clearly more than it did.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from glmcred._arrays import Floats, group_sum
from glmcred._batched import take
from glmcred.linalg.effects import RandomTerm
from glmcred.solvers.posterior import TermEstimate
from glmcred.solvers.regression import Regression, Solution

_NODES = 20
"""Of Gauss-Hermite quadrature, which is exact for polynomials of up to twice this degree."""


def with_new_levels(
    regression: Regression,
    terms: Sequence[RandomTerm],
    chains: Sequence[Sequence[int]],
    solution: Solution,
) -> Solution:
    """`solution`, with each term's `absent_covariance`."""
    estimates = list(solution.terms)
    for chain in chains:
        # A new parent has only new children, so each tier is priced with those below it new.
        book = _Renewed(regression, solution, terms[chain[0]].zero)
        for index in reversed(chain):
            term, estimate = terms[index], estimates[index]
            if estimate.covariance.any():
                covariance = book.treat_as_new(term, estimate) * estimate.covariance
                estimates[index] = replace(estimate, absent_covariance=covariance)
    return replace(solution, terms=estimates)


class _Renewed:
    """The portfolio, as the levels of one hierarchy are replaced by new ones."""

    def __init__(self, regression: Regression, solution: Solution, zero: bool) -> None:
        self.rows, self.solution, self.zero = regression.observations, solution, zero
        self.predictor = solution.zeta if zero and solution.zeta is not None else solution.eta
        self.fitted = self.rates(self.predictor)

    def rates(self, predictor: Floats) -> Floats:
        family, eta, zeta = self.solution.family, self.solution.eta, self.solution.zeta
        with np.errstate(over="ignore"):
            return family.mean(eta, predictor) if self.zero else family.mean(predictor, zeta)

    def treat_as_new(self, term: RandomTerm, estimate: TermEstimate) -> float:
        """Make this term's levels new, and return the multiple of its covariance that does so."""
        family, columns = self.solution.family, term.columns
        if columns is None:
            base = self.predictor - take(estimate.effects[:, 0], term.codes)
            variance = estimate.covariance[0]
        else:
            base = self.predictor - np.sum(estimate.effects[term.codes] * columns, axis=1)
            variance = np.sum((columns @ estimate.covariance) * columns, axis=1).clip(0)
        # As in Bühlmann's collective mean, a level counts by its credibility and not its volume.
        # A level's own Z rises with its claims, so this one is judged by volume alone.
        volume, z = group_sum(term.codes, self.rows.weight, term.size), np.median(estimate.z)
        share = take(1 / (1 - z + z * volume / np.median(volume)), term.codes)
        weight = share * self.rows.weight

        def cost(multiple: float) -> float:
            return float(weight @ self.rates(base + multiple * variance / 2))

        if family.link.multiplicative and family.proportional and not self.zero:
            multiple, mean = 1.0, cost(1.0)
        else:
            nodes, chances = np.polynomial.hermite_e.hermegauss(_NODES)
            costs = [weight @ self.rates(base + node * np.sqrt(variance)) for node in nodes]
            multiple, mean = np.nan, float(np.average(costs, weights=chances))

        by_level = group_sum(term.codes, share * self.rows.weighted_rate, term.size)
        known = max(float(by_level.sum()), float(weight @ self.fitted))
        expected = group_sum(term.codes, weight * self.rates(base), term.size)
        error = float(np.linalg.norm(by_level - expected * by_level.sum() / expected.sum()))
        # The median level is never too dear, whatever the data say.
        ceiling = max(known + 2 * error, float(expected.sum()))
        if np.isnan(multiple) or not mean <= ceiling:
            multiple = _multiple_for(cost, min(mean, ceiling), float(variance.max()))
        self.predictor = base + multiple * variance / 2
        return multiple


def _multiple_for(cost: Callable[[float], float], target: float, variance: float) -> float:
    """Where `cost`, which only rises or only falls, meets the target."""
    from scipy.optimize import brentq  # Slow to import, and few fits need it.

    for reach in 2.0 ** np.arange(30) / max(variance, 1.0):
        if (cost(-reach) - target) * (cost(reach) - target) < 0:
            return float(brentq(lambda at: cost(at) - target, -reach, reach, xtol=1e-10))
    return 0.0  # The effect moves no rate.
