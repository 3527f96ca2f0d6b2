"""The factors from each age of a triangle to the next, and their variances after Mack (1993)."""

from dataclasses import dataclass

import numpy as np

from glmcred._arrays import Bools, Floats
from glmcred.errors import ModelError

AVERAGES = ("weighted", "simple", "medial")
_TAIL_AGES = 200  # Far enough that any decay which the data can show has run its course.


@dataclass(frozen=True, eq=False)
class Links:
    """Each pair of neighbouring amounts in a row. NaN marks one that is unknown or left out."""

    before: Floats
    after: Floats

    @classmethod
    def of(cls, amounts: Floats, left_out: Bools | None = None) -> "Links":
        unknown = np.isnan(amounts[:, :-1] + amounts[:, 1:])
        if left_out is not None:
            unknown = unknown | left_out
        return cls(*(np.where(unknown, np.nan, part) for part in (amounts[:, :-1], amounts[:, 1:])))

    @property
    def ratios(self) -> Floats:
        return np.asarray(self.after / np.where(self.before > 0, self.before, np.nan))

    @property
    def weights(self) -> Floats:
        """The total that each factor rests on."""
        return np.asarray(np.nansum(self.before, axis=0))

    def latest(self, periods: int | None) -> "Links":
        """Only the latest so many pairs of each age."""
        if periods is None:
            return self
        older = np.cumsum(~np.isnan(self.before[::-1]), axis=0)[::-1] > periods
        return Links(*(np.where(older, np.nan, part) for part in (self.before, self.after)))

    def averaged(self, average: str) -> Floats:
        """A factor for each age; NaN where amounts arose from nothing, and 1 where none did."""
        grown = np.nansum(self.after, axis=0)
        factors = np.where((self.weights == 0) & (grown == 0), 1.0, np.nan)
        factors[np.isnan(self.before).all(axis=0)] = np.nan
        np.divide(grown, self.weights, out=factors, where=self.weights > 0)
        if average != "weighted":
            for age, column in enumerate(self.ratios.T):
                ratios = np.sort(column[~np.isnan(column)])
                ratios = ratios[1:-1] if average == "medial" and len(ratios) > 2 else ratios
                factors[age] = ratios.mean() if len(ratios) else factors[age]
        return factors

    def relative_variances(self) -> Floats:
        """Mack's σ² over the squared factor. An age with one ratio takes his minimum rule."""
        factors = self.averaged("weighted")
        squares = self.before * (self.ratios - factors) ** 2
        ratios = (~np.isnan(squares)).sum(axis=0)
        variances = np.nansum(squares, axis=0) / np.where(ratios > 1, ratios - 1, np.nan)
        for age in np.flatnonzero(np.isnan(variances)):
            if age >= 2 and variances[age - 2] > 0:
                earlier, last = variances[age - 2 : age]
                variances[age] = min(last**2 / earlier, earlier, last)
            elif age:
                variances[age] = variances[max(age - 2, 0) : age].min()
        return np.asarray(variances / np.where(factors > 0, factors, np.nan) ** 2)


def decaying_tail(factors: Floats) -> float:
    """The development beyond the last age, if the factors' excess over 1 decays exponentially."""
    rising = np.flatnonzero(factors > 1)
    if len(factors) and factors[-1] <= 1:
        return 1.0
    slope, start = np.polyfit(rising, np.log(factors[rising] - 1), 1) if len(rising) > 1 else (0, 0)
    if slope >= 0:
        raise ModelError("The factors do not decay, so no tail follows from them. Type the tail.")
    return float(np.prod(1 + np.exp(start + slope * (len(factors) + np.arange(_TAIL_AGES)))))
