"""Past changes of rates, and the factors that bring old premium to today's rates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred._messages import warn
from glmcred.errors import ModelError, ModelWarning
from glmcred.ratemaking.timeline import YEARS, in_years, year_of

_LARGEST_CHANGE = 1.0  # No rate doubles at once, so 1.05 or 5 was meant as 5%.
_LIKE_A_FACTOR = 0.7  # A cut of 30% or less, written as a factor, is likelier than such a rise.


@dataclass(frozen=True, eq=False)
class RateHistory:
    """An index of rates that is 1 at first, and steps on each of some dates."""

    dates: Floats
    index: Floats
    """One longer than `dates`."""

    @classmethod
    def of(cls, option: str, changes: Any, day_first: bool | None = None) -> RateHistory:
        if isinstance(changes, pd.DataFrame) or not (changes is None or hasattr(changes, "items")):
            raise ModelError(f"{option} must give a change by date, as in {{'2024-10-01': 0.12}}.")
        steps = []
        for date, change in changes.items() if changes is not None else ():
            if not isinstance(change, Real) or not abs(float(change)) < _LARGEST_CHANGE:
                raise ModelError(
                    f"{option} has {change!r} for {date}. Write a rise of 5% as 0.05, and a fall "
                    "as -0.05."
                )
            if float(change) >= _LIKE_A_FACTOR:
                warn(
                    f"{option} has {change!r} for {date}, which is a rise of {change:.0%}. Write a "
                    "fall of 5% as -0.05.",
                    ModelWarning,
                )
            steps.append((year_of(f"The date in {option},", date, day_first), 1 + float(change)))
        dates, factors = np.array(sorted(steps)).reshape(-1, 2).T
        return cls(dates, np.cumprod(np.append(1, factors)))

    @property
    def today(self) -> float:
        return float(self.index[-1])

    def at(self, years: Floats) -> Floats:
        return np.asarray(self.index[np.searchsorted(self.dates, years, side="right")])

    def mean(self, start: Floats, end: Floats) -> Floats:
        """The index's average from each start to its end."""
        total = self.index[0] * (end - start)
        for date, step in zip(self.dates, np.diff(self.index), strict=True):
            total = total + step * (end - np.clip(date, start, end))
        return np.asarray(total / (end - start))

    def spans(self, start: float, end: float) -> Iterable[tuple[float, float, float]]:
        """The stretches between two dates, each with its index."""
        edges = np.concatenate([[start], self.dates.clip(start, end), [end]])
        return zip(edges[:-1], edges[1:], self.index, strict=True)


def parallelogram(
    rates: RateHistory,
    laws: RateHistory,
    term: float,
    written: tuple[float, float],
    earned: tuple[float, float],
) -> float:
    """Today's rates over the average on cover that is written and earned between these dates."""

    def area(first: float, last: float, start: float, end: float) -> float:
        # Of the rectangle, the part in which a policy has been in force for less than its term.
        gaps = np.array([end - first, end - last, start - first, start - last])
        beyond = np.maximum(gaps - np.array([[0], [term]]), 0) ** 2 / 2 @ [1, -1, -1, 1]
        return float(beyond[0] - beyond[1])

    charged = sum(
        area(first, last, start, end) * rate * law
        for first, last, rate in rates.spans(*written)
        for start, end, law in laws.spans(*earned)
    )
    return rates.today * laws.today * area(*written, *earned) / charged


def on_level(
    changes: Mapping[Any, float],
    years: Iterable[int],
    months: float = 12,
    *,
    policy_years: bool = False,
    law_changes: Mapping[Any, float] | None = None,
) -> pd.Series:
    """The factors that bring each year's earned premium to today's rates, by the parallelogram.

    The method assumes that policies are written evenly through the year. Where single policies
    are at hand, `indicate` re-rates each one instead.

    Args:
        changes: Each past change of rates under its date, as in `{"2024-10-01": 0.12}`. It
            applies to the policies that start on or after that day.
        years: The calendar years.
        months: The policies' term.
        policy_years: True if a year's premium is that of the policies written in it.
        law_changes: Changes that also applied at once to every policy in force.

    Returns:
        The factor of each year.

    Examples:
        >>> from glmcred import ratemaking
        >>> ratemaking.on_level({"2024-01-01": 0.10}, [2023, 2024, 2025]).round(4).tolist()
        [1.1, 1.0476, 1.0]
    """
    rates, laws = RateHistory.of("changes", changes), RateHistory.of("law_changes", law_changes)
    term = in_years("months", months)
    factors: list[float] = []
    years = list(years) if isinstance(years, Iterable) else [years]
    for year in years:
        if not isinstance(year, Real) or not YEARS[0] < float(year) < YEARS[1]:
            raise ModelError(f"years holds {year!r}; it must hold calendar years, such as 2024.")
        written, earned = (year - term, year + 1), (year, year + 1)
        if policy_years:
            written, earned = earned, (year, year + 1 + term)
        factors.append(parallelogram(rates, laws, term, written, earned))
    return pd.Series(factors, pd.Index(years, name="year"), name="on_level", dtype=float)
