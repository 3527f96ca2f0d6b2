"""Dates as days since 1 January 1970, which is how expressions hold them."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np

from glmcred.errors import FormulaError
from glmcred.table.dates import EPOCH

YEAR = 365.25
"""The days in a year, for a trend."""


def day_number(text: object) -> int | None:
    """Read a date that a formula gives in quotes.

    Args:
        text: Any literal of a formula.

    Returns:
        The days since 1970, or None unless it is a text of the form 2027-01-31.
    """
    if not (isinstance(text, str) and re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", text)):
        return None
    try:
        return datetime.date.fromisoformat(text).toordinal() - EPOCH
    except ValueError:
        raise FormulaError(f"{text!r} is not a date. Write the year, month and day.") from None


def day_text(days: float) -> str:
    """Write a date.

    Args:
        days: The days since 1970.

    Returns:
        A text such as 2027-01-31.
    """
    return str(np.datetime64(int(np.ceil(days)), "D"))


def civil(days: Any) -> tuple[Any, Any, Any]:
    """Take dates apart.

    Args:
        days: The days since 1970, NaN where a date is missing.

    Returns:
        The year, the month and the day of the month, as floats.
    """
    known = np.abs(days) < 1e8
    dates = np.floor(np.where(known, days, 0)).astype(np.int64).astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    count, day = months.astype(np.int64), (dates - months).astype(np.int64) + 1
    gap = np.where(known, 0.0, np.nan)
    return count // 12 + 1970 + gap, count % 12 + 1 + gap, day + gap
