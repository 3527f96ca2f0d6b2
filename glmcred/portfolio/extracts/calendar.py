"""Calendar arithmetic on whole days since 1970-01-01."""

from functools import cache
from typing import Literal

import numpy as np

from glmcred._arrays import Floats, Ints

Period = Literal["year", "quarter", "month"]
MONTHS: dict[str, int] = {"year": 12, "quarter": 3, "month": 1}

FIRST_DAY, LAST_DAY = -80_353, 84_005  # 1750-01-01 and 2199-12-31; any later end is an open one
NO_DATE = -25_567  # 1900-01-01: this or an earlier day is what a database writes for none
_YEAR = np.timedelta64(1, "Y")
_SPAN = 1 << 18  # more than the days between them


def on_timeline(codes: Ints, days: Ints) -> Ints:
    """One number that sorts by key and then by day, so that one search finds both."""
    return codes.astype(np.int64) * _SPAN + (days - FIRST_DAY)


def off_timeline(points: Ints) -> Ints:
    """The day of each point that `on_timeline` gave."""
    return (points % _SPAN + FIRST_DAY).astype(np.int32)


@cache
def _days() -> tuple[Ints, Floats]:
    """For each day, its month since 1970, and the share of its year that lies before it."""
    days = np.arange(FIRST_DAY, LAST_DAY + 2).astype("datetime64[D]")
    years = days.astype("datetime64[Y]")
    first, following = (start.astype("datetime64[D]") for start in (years, years + _YEAR))
    return days.astype("datetime64[M]").astype(np.int32), (days - first) / (following - first)


def period_of(days: Ints, period: str) -> Ints:
    """The number of each day's year, quarter or month, counted from 1970."""
    return _days()[0][days - FIRST_DAY] // MONTHS[period]


def period_start(numbers: Ints, period: str) -> Ints:
    """The first day of each period that `period_of` numbered."""
    months = _days()[0]
    starts = (np.flatnonzero(np.diff(months, prepend=months[0] - 1)) + FIRST_DAY).astype(np.int32)
    return np.asarray(starts[numbers * MONTHS[period] - months[0]])


def years_covered(first: Ints, last: Ints) -> Floats:
    """The years from the start of one day to the end of another; 0 if that comes before.

    A day is 1/365 or 1/366, so that a calendar year is exactly 1.
    """
    after, shares = np.maximum(last + 1, first), _days()[1]
    years: Floats = shares[after - FIRST_DAY]
    years -= shares[first - FIRST_DAY]
    years += period_of(after, "year") - period_of(first, "year")
    return years
