"""What a year's claims will look like once they are settled, from how earlier years' changed.

One factor develops a year's total rightly, but not its single claims: it makes the settled ones too
large and leaves the open ones too small. So whatever depends on their sizes, such as the cost above
a threshold, is developed on a triangle of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmcred._arrays import Floats, Ints, group_sum
from glmcred.portfolio.development.growth import weighted_slope
from glmcred.portfolio.development.links import Links
from glmcred.portfolio.extracts.calendar import period_start
from glmcred.portfolio.extracts.triangles import Bookings, Periods

_SPECK = 1e-6  # What is left of a claim when its payments are taken off again.


@dataclass(frozen=True, eq=False)
class Revaluations:
    """One peril's claims as they stood at the valuation, and on that day of each earlier year."""

    year: Ints
    """The position of each claim's year."""
    ages: Ints
    """Each year's age at the valuation, which is 0 for the valuation's own."""
    paid: Floats
    bookings: Bookings
    years_ago: Ints
    """For each payment, the whole years from its booking to the valuation."""

    @classmethod
    def of(
        cls, year: Ints, years: Ints, paid: Floats, bookings: Bookings, valuation: int
    ) -> Revaluations:
        """`years` are calendar years, in rising order."""
        periods = Periods("year", int(period_start(years - 1970, "year")[0]), valuation)
        years_ago = len(periods.numbers) - 1 - np.searchsorted(periods.seen_on, bookings.day)
        return cls(year, periods.years[-1] - years, paid, bookings, years_ago.astype(np.int16))

    def mean_logs(self) -> Floats:
        """By year, the mean logarithm of a settled claim. It is NaN for a year with none."""
        counts, logs = self._triangles(
            lambda size: 1.0 * (size > _SPECK),
            lambda size: np.log(size, out=np.zeros(len(size)), where=size > _SPECK),
        )
        means = logs / np.where(counts > 0, counts, np.nan)
        moves = np.diff(means)
        weights = np.where(np.isnan(moves), 0, counts[:, :-1])
        links = np.nansum(moves * weights, axis=0) / weights.sum(axis=0).clip(1)
        return np.asarray(self._latest(means) + self._ahead(links))

    def excess_shares(self, limits: Floats) -> Floats:
        """By year, the share of the settled cost above a limit that follows the size of claims."""
        triangles = self._limited(limits[self.year], 1.0)
        return self._excess_shares(triangles, triangles)

    def shares_above_cap(self, cap: float, scale: Floats) -> Floats:
        """The same for one limit, on each claim times its `scale`."""
        counts = group_sum(self.year, 1.0 * (self.paid > _SPECK))
        logs = self.mean_logs() + group_sum(self.year, np.log(scale)) / group_sum(self.year, None)
        # The earlier years show how the latest will change only once they are at its costs.
        growth = np.exp(weighted_slope(-1.0 * self.ages, logs, counts) * self.ages)
        pattern = self._limited(cap, scale * growth[self.year])
        return self._excess_shares(self._limited(cap, scale), pattern)

    def _limited(self, limit: Floats | float, scale: Floats | float) -> Floats:
        """The triangle of the whole amounts, and that of the limited ones."""
        return self._triangles(
            lambda size: scale * size, lambda size: np.minimum(scale * size, limit)
        )

    def _excess_shares(self, triangles: Floats, pattern: Floats) -> Floats:
        whole, limited = map(self._latest, triangles)
        of_whole, of_limited = (Links.of(triangle).averaged("weighted") for triangle in pattern)
        with np.errstate(all="ignore"):
            links = np.nan_to_num(np.log(of_limited / of_whole), posinf=0, neginf=0)
            kept = limited / whole * np.exp(self._ahead(links))
        return np.where(whole > 0, 1 - kept.clip(0, 1), 0)

    def _triangles(self, *measures: Callable[[Floats], Floats]) -> Floats:
        """For each measure of a claim's size, its sum by year and age."""
        sums = np.full((len(measures), len(self.ages), self.ages[0] + 1), np.nan)
        size, bookings = self.paid, self.bookings
        for ago in range(self.ages[0] + 1):
            (rows,) = np.nonzero(self.ages >= ago)
            for triangle, measure in zip(sums, measures, strict=True):
                by_year = group_sum(self.year, measure(size), len(self.ages))
                triangle[rows, self.ages[rows] - ago] = by_year[rows]
            undone = self.years_ago == ago
            size = size - group_sum(bookings.claim[undone], bookings.amount[undone], len(size))
        return sums

    def _latest(self, triangle: Floats) -> Floats:
        return triangle[np.arange(len(self.ages)), self.ages]

    def _ahead(self, links: Floats) -> Floats:
        """By year, the sum of the links that it has still to pass through."""
        return np.asarray(np.cumsum(np.append(links, 0)[::-1])[::-1][self.ages])
