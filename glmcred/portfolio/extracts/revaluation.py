"""What a year's claims will look like once they are settled, from how earlier years' changed.

One factor develops a year's total rightly, but not its single claims: it makes the settled ones too
large and leaves the open ones too small. So whatever depends on their sizes, such as the cost above
a threshold, is developed on a triangle of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, group_sum
from glmcred.portfolio.development.growth import weighted_slope
from glmcred.portfolio.development.links import Links
from glmcred.portfolio.extracts.calendar import period_start
from glmcred.portfolio.extracts.triangles import Bookings, Periods

_SPECK = 1e-6  # What is left of a claim when its payments are taken off again.


class _Sizes(NamedTuple):
    """Sizes that claims have had, each to be added to or taken from one cell of a triangle."""

    claim: Ints
    cell: Ints
    size: Floats
    sign: float


@dataclass(frozen=True, eq=False)
class Revaluations:
    """One peril's claims as they stood at the valuation, and on that day of each earlier year."""

    year: Ints
    """The position of each claim's year."""
    ages: Ints
    """Each year's age at the valuation, which is 0 for the valuation's own."""
    sizes: list[_Sizes]
    """First every claim at its latest age. Going back, each that changed swaps size for size."""

    @classmethod
    def of(
        cls, year: Ints, years: Ints, paid: Floats, bookings: Bookings, valuation: int
    ) -> Revaluations:
        """`years` are calendar years, in rising order."""
        periods = Periods("year", int(period_start(years - 1970, "year")[0]), valuation)
        ages = periods.years[-1] - years
        latest = (np.arange(len(years)) * (ages[0] + 1) + ages).astype(np.int32)[year]
        sizes, size = [_Sizes(np.arange(len(paid), dtype=np.int32), latest, paid, 1)], paid.copy()
        first_seen = periods.seen_on[years - years[0]].astype(np.int32)[year]
        later = np.flatnonzero(bookings.day > first_seen[bookings.claim])
        years_ago = ages[0] - np.searchsorted(periods.seen_on, bookings.day[later])
        for ago in range(ages[0]):
            undone = later[years_ago == ago]
            place, claim = pd.factorize(bookings.claim[undone])
            cell, after = latest[claim] - ago - 1, size[claim]
            size[claim] = before = after - group_sum(place, bookings.amount[undone], len(claim))
            sizes += [_Sizes(claim, cell, after, -1), _Sizes(claim, cell, before, 1)]
        return cls(year, ages, sizes)

    def mean_logs(self) -> Floats:
        """By year, the mean logarithm of a settled claim. It is NaN for a year with none."""
        counts = self._triangle(lambda _, size: 1.0 * (size > _SPECK))
        logs = self._triangle(lambda _, size: np.log(np.where(size > _SPECK, size, 1)))
        means = logs / np.where(counts > 0, counts, np.nan)
        moves = np.diff(means)
        weights = np.where(np.isnan(moves), 0, counts[:, :-1])
        links = np.nansum(moves * weights, axis=0) / weights.sum(axis=0).clip(1)
        return np.asarray(self._latest(means) + self._ahead(links))

    def excess_shares(self, limits: Floats) -> Floats:
        """By year, the share of the settled cost above a limit that follows the size of claims."""
        excess = self._triangle(
            lambda claim, size: (size - limits[self.year[claim]]).clip(0), above=limits.min()
        )
        triangles = np.array([self._amounts, self._amounts - excess])
        return self._excess_shares(triangles, triangles)

    def shares_above_cap(self, cap: float, scale: Floats) -> Floats:
        """The same for one limit, on each claim times its `scale`."""
        counts = group_sum(self.year, None)
        logs = self.mean_logs() + group_sum(self.year, np.log(scale)) / counts
        # The earlier years show how the latest will change only once they are at its costs.
        growth = np.exp(weighted_slope(-1.0 * self.ages, logs, counts) * self.ages)
        pattern = self._capped(cap, scale * growth[self.year])
        return self._excess_shares(self._capped(cap, scale), pattern)

    @cached_property
    def _amounts(self) -> Floats:
        return self._triangle(lambda _, size: size)

    def _capped(self, cap: float, scale: Floats) -> Floats:
        """The triangle of the whole amounts, and that of the capped ones."""
        whole = self._triangle(lambda claim, size: scale[claim] * size)
        excess = self._triangle(
            lambda claim, size: (scale[claim] * size - cap).clip(0), above=cap / scale.max()
        )
        return np.array([whole, whole - excess])

    def _excess_shares(self, triangles: Floats, pattern: Floats) -> Floats:
        whole, limited = map(self._latest, triangles)
        of_whole, of_limited = (Links.of(triangle).averaged("weighted") for triangle in pattern)
        with np.errstate(all="ignore"):
            links = np.nan_to_num(np.log(of_limited / of_whole), posinf=0, neginf=0)
            kept = limited / whole * np.exp(self._ahead(links))
        return np.where(whole > 0, 1 - kept.clip(0, 1), 0)

    def _triangle(
        self, measure: Callable[[Ints, Floats], Floats], above: float | None = None
    ) -> Floats:
        """The sum of a measure of the claims by year and age. It is 0 for sizes not `above`."""
        changes = np.zeros((len(self.ages), self.ages[0] + 1))
        for claim, cell, size, sign in self.sizes:
            rows = slice(None) if above is None else np.flatnonzero(size > above)
            sums = group_sum(cell[rows], measure(claim[rows], size[rows]), changes.size)
            changes += sign * sums.reshape(changes.shape)
        sums = np.cumsum(changes[:, ::-1], axis=1)[:, ::-1]
        sums[np.abs(sums) < _SPECK] = 0
        return np.where(np.arange(changes.shape[1]) > self.ages[:, None], np.nan, sums)

    def _latest(self, triangle: Floats) -> Floats:
        return triangle[np.arange(len(self.ages)), self.ages]

    def _ahead(self, links: Floats) -> Floats:
        """By year, the sum of the links that it has still to pass through."""
        return np.asarray(np.cumsum(np.append(links, 0)[::-1])[::-1][self.ages])
