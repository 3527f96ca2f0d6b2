"""Dates as years, in which each month is an equal twelfth, as in the textbooks."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred._messages import is_positive
from glmcred.errors import ModelError
from glmcred.table.dates import day_number
from glmcred.table.periods import period_days

YEARS = (1900, 2200)  # A number between these is a year, and no day's number.
_LONGEST_MONTHS = 120  # A longer term is probably a number of days.


def years_of(days: Any) -> Floats:
    """The start of each day since 1970-01-01 as a year: 1 July 2026 is 2026.5."""
    whole = np.floor(days).astype(np.int64)
    dates = whole.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    first, following = (
        (months + np.timedelta64(step, "M")).astype("datetime64[D]").astype(np.int64)
        for step in (0, 1)
    )
    return np.asarray(1970 + (months.astype(np.int64) + (days - first) / (following - first)) / 12)


def year_of(option: str, value: Any, day_first: bool | None = None) -> float:
    """An option's date, or its year such as 2026.5, as a year."""
    if isinstance(value, Real) and YEARS[0] < float(value) < YEARS[1]:
        return float(value)
    if isinstance(value, pd.Period):
        value = value.start_time
    if "Q" in str(value).upper() and (days := period_days([value])) is not None:
        return float(years_of(days)[0])
    return float(years_of(np.array(day_number(value, day_first, option))))


def date_text(year: float) -> str:
    """A year such as 2026.5 as an ISO date."""
    months, share = divmod(round(12 * (year - 1970), 9), 1)
    month = pd.Period(ordinal=int(months), freq="M")
    return f"{month}-{min(int(share * month.days_in_month + 0.5) + 1, month.days_in_month):02}"


def in_years(option: str, months: Any) -> float:
    """An option that counts months."""
    if not is_positive(months) or months > _LONGEST_MONTHS:
        raise ModelError(f"{option} is {months!r}; it must be a number of months, such as 12.")
    return float(months) / 12
