"""A trend through yearly totals, whose error allows for chance and for the years' own scatter."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from glmcred._arrays import Floats
from glmcred.portfolio.development.growth import log_growth
from glmcred.ratemaking.trends import UPPER_QUANTILE

_FEWEST_DEGREES = 3
"""With fewer, Student's quantile allows that costs may move fiftyfold by chance, as none do."""


class Variance(NamedTuple):
    """What chance explains, and how much more widely than that the years scatter."""

    chance: float
    scatter: float = 1.0
    free: int = 1
    """The degrees of freedom that measured the scatter."""
    factors: float = 0.0
    """What the error in the development factors adds."""


def margin(parts: Iterable[Variance]) -> float:
    """Half the 95% interval of a sum of independent parts.

    Only the scatter is estimated from few years, so only it widens the quantile (Satterthwaite).
    """
    chance, scatter, free, factors = np.array(list(parts), dtype=float).T
    total, doubt = chance @ scatter + factors.sum(), ((chance * (scatter - 1)) ** 2 / free).sum()
    degrees = total**2 / doubt if doubt > 0 else np.inf
    return float(stdtrit(max(degrees, _FEWEST_DEGREES), UPPER_QUANTILE) * np.sqrt(total))


@dataclass(frozen=True, eq=False)
class YearlySeries:
    """Totals over bases, such as losses over premium."""

    totals: Floats
    bases: Floats
    middle: Floats
    maturity: Floats
    """The share of each total that is known, which weighs it."""
    squares: Floats
    """The variance of each total that is due to chance."""
    factor_covariance: Floats

    def slope(self) -> float:
        return log_growth(self.totals * self.maturity, self.bases * self.maturity, self.middle)

    def fitted(self, growth: Floats) -> Floats:
        """The totals, if their rate grew by these factors."""
        shape = self.bases * growth
        return np.asarray(shape * (self.totals @ self.maturity) / (shape @ self.maturity))

    def along(self, slope: float) -> Floats:
        return self.fitted(np.exp(slope * (self.middle - self.middle[-1])))

    def influence(self, slope: float) -> Floats:
        """How far a unit more in each total moves the slope."""
        weights = self.along(slope) * self.maturity
        centred = self.middle - weights @ self.middle / weights.sum()
        return np.asarray(self.maturity * centred / (weights @ centred**2))

    def scatter(self, fitted: Floats, parameters: int) -> tuple[float, int]:
        """Pearson's ratio about the fitted totals, at least 1, and its degrees of freedom."""
        seen, free = self.totals > 0, int((self.bases > 0).sum()) - parameters
        if free < 1 or not self.squares[seen].sum() > 0:
            return 1.0, 1
        pooled = self.squares[seen].sum() / self.totals[seen].sum()
        per_unit = np.divide(self.squares, self.totals, np.full(len(seen), pooled), where=seen)
        # A year with few claims can show next to no spread, which would make its error seem vast.
        variances = fitted * np.maximum(per_unit, pooled / 2)
        usable = variances > 0
        ratio = ((self.totals - fitted)[usable] ** 2 / variances[usable]).sum() / free
        return max(float(ratio), 1.0), free

    def slope_variance(self, slope: float) -> Variance:
        moves = self.influence(slope)
        scatter, factors = (
            self.scatter(self.along(slope), 2),
            moves @ self.factor_covariance @ moves,
        )
        return Variance(float(moves**2 @ self.squares), *scatter, float(factors))
