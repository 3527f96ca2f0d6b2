"""Reading an extract's columns of years and of amounts."""

import numpy as np

from glmcred._arrays import Floats
from glmcred.errors import DataError
from glmcred.portfolio.extracts.calendar import period_start
from glmcred.table.table import Table


def year_bounds(table: Table, name: str) -> tuple[Floats, Floats]:
    """The first and last day of each calendar year in a column; NaN where it is missing."""
    years = table.numbers(name)
    absent = np.isnan(years)
    if (wrong := ~absent & ~np.isin(years, np.arange(1900, 2199))).any():
        raise DataError(
            f"Column {table.resolve(name)!r} must hold calendar years, such as 2024, but holds "
            f"{years[wrong][0]:g} in {table.describe_rows(wrong)}."
        )
    numbers = np.where(absent, 0, years - 1970).astype(np.int32)
    first, following = period_start(numbers, "year"), period_start(numbers + 1, "year")
    return np.where(absent, np.nan, first), np.where(absent, np.nan, following - 1)


def finite_numbers(table: Table, name: str) -> Floats:
    """A column's numbers, which may be missing but not infinite."""
    values = table.numbers(name)
    if (infinite := np.isinf(values)).any():
        place = table.describe_rows(infinite)
        raise DataError(f"Column {table.resolve(name)!r} is infinite in {place}.")
    return values
