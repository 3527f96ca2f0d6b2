"""From what a user gives as a triangle to a checked frame of cumulative amounts."""

import os
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from glmcred._files import PathLike
from glmcred._messages import listing, warn
from glmcred.errors import DataError, DataWarning, ModelWarning
from glmcred.io.data import as_table
from glmcred.io.header import NoHeaderError
from glmcred.table.levels import label
from glmcred.table.periods import period_days
from glmcred.table.table import Table

_AGE = re.compile(r"\D*(\d+(?:\.\d+)?)\D*")
_LAYOUT = "It needs a row for each period and a column for each age, under a row of the ages."
_HEADER_LINES = 10  # A title and a few lines of remarks may stand above the ages.
_MOSTLY = 0.5  # Cumulative amounts fall now and then; increments fall at most ages.
_STEEP_FALL = 0.8  # Reserves that are released take off less than a fifth from one age to the next.


def read_triangle(given: Any) -> pd.DataFrame:
    """A row for each period, the oldest first, and a column for each age, the youngest first."""
    frame = _frame(given)
    if frame.empty or frame.isna().all(axis=None):
        raise DataError("The triangle has no amounts.")
    for name, labels in (("period", frame.index), ("age", frame.columns)):
        if labels.has_duplicates:
            twice = labels[labels.duplicated()][0]
            raise DataError(f"The triangle has the {name} {twice} twice. {_LAYOUT}")
    if period_days(frame.columns) is not None:
        raise DataError(f"The triangle's columns are dates, such as {frame.columns[0]}. {_LAYOUT}")
    ages = [_AGE.fullmatch(str(name)) for name in frame.columns]
    if not ages[0] and any(ages) and frame.iloc[:, 0].notna().any():
        raise DataError(f"The triangle's column {frame.columns[0]!r} is no age. {_LAYOUT}")
    if all(ages):
        frame = frame.iloc[:, np.argsort([float(age[1]) for age in ages if age], kind="stable")]
    frame = frame.loc[:, frame.notna().any()]
    if (empty := frame.index[frame.isna().all(axis=1)]).size:
        raise DataError(
            f"The triangle has no amount for {listing(empty)}. Write 0 for a period with no claims."
        )
    frame = _oldest_first(frame)
    _check_cells(frame)
    return frame


def doubt_small_factor(option: str, factor: float) -> None:
    """Warn of a typed factor that looks like a share, or like the excess over 1."""
    if factor < _STEEP_FALL:
        warn(
            f"{option} is {factor:g}, which takes {1 - factor:.0%} off the claims. A factor that "
            "adds a quarter is written 1.25.",
            ModelWarning,
        )


def latest_ages(triangle: pd.DataFrame) -> Any:
    """The position of each row's last known amount."""
    return triangle.shape[1] - 1 - np.argmax(triangle.notna().to_numpy()[:, ::-1], axis=1)


def _frame(given: Any) -> pd.DataFrame:
    if isinstance(given, list | tuple | np.ndarray):
        given = pd.DataFrame([dict(enumerate(row, 1)) for row in given])
    elif isinstance(given, str | os.PathLike):
        given = _read(given)
    own_periods = isinstance(given, pd.DataFrame) and not isinstance(given.index, pd.RangeIndex)
    names = list(given.columns) if isinstance(given, pd.DataFrame) else None
    table: Table = as_table(given if names is None else given.set_axis(map(str, names), axis=1))
    columns = list(table.columns)
    if names is None:  # A spreadsheet's empty margin has no name, or one that the reader gave it.
        columns = [name for name in columns if (table.labels(name).codes >= 0).any()]
    names, periods = names or columns, given.index if isinstance(given, pd.DataFrame) else None
    if len(columns) > 1 and not own_periods and _names_periods(table, columns[0]):
        codes, levels = table.labels(columns[0])
        if (codes < 0).any():
            raise DataError(f"The triangle names no period in {table.describe_rows(codes < 0)}.")
        periods = pd.Index([_period(levels[code]) for code in codes], name=columns[0])
        names, columns = names[1:], columns[1:]
    amounts = np.column_stack([table.numbers(name) for name in columns])
    return pd.DataFrame(amounts, periods, names)


def _read(path: PathLike) -> Table:
    from glmcred.io.reader import read

    try:
        return read(path)
    except NoHeaderError:  # A header of ages looks like a row of amounts.
        pass
    for line in range(1, _HEADER_LINES + 1):
        with suppress(DataError):
            table = read(path, header=line)
            corner, *names = table.columns
            ages = [float(age[1]) for age in map(_AGE.fullmatch, [corner, *names]) if age]
            if sum(map(bool, map(_AGE.fullmatch, names))) < 2:
                continue
            # A row of amounts begins with its period, which is out of step with the rest.
            if not re.search(r"\d", corner) or _even(ages, 1 + len(names)):
                return table
            break
    raise DataError(
        f"{os.path.basename(path)} cannot be read as a triangle. {_LAYOUT} Each age comes once, "
        'and each future amount is an empty cell, as in "year,12,24,36" above "2024,120,,".'
    )


def _even(ages: list[float], count: int) -> bool:
    return len(ages) == count and len(set(np.diff(sorted(ages)))) == 1


def _names_periods(table: Table, name: str) -> bool:
    """Whether a first column holds the periods: it is no age, or it holds a run of years."""
    if not _AGE.fullmatch(name) or table.kind(name) != "number":
        return True
    years = np.sort(table.numbers(name))
    return len(years) > 1 and 1900 < years[0] < 2200 and bool((np.diff(years) == 1).all())


def _period(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _oldest_first(frame: pd.DataFrame) -> pd.DataFrame:
    if (days := period_days(frame.index)) is not None:
        return frame.iloc[np.argsort(days, kind="stable")]
    names = [label(period) for period in frame.index]
    if all(re.match(r"(19|20)\d\d", name) for name in names):  # such as 2024H1
        return frame.iloc[np.argsort(names, kind="stable")]
    ages = latest_ages(frame)
    return frame.iloc[::-1] if ages[0] < ages[-1] else frame


def _check_cells(frame: pd.DataFrame) -> None:
    amounts, ages = frame.to_numpy(), latest_ages(frame)
    known, places = ~np.isnan(amounts), np.arange(frame.shape[1])

    def first_of(cells: Any) -> str:
        row, column = np.argwhere(cells)[0]
        return f"{frame.index[row]} at age {frame.columns[column]}"

    if np.isinf(amounts).any():
        raise DataError(f"The triangle is infinite for {first_of(np.isinf(amounts))}.")
    # Cells may be empty before a row's first, where the records of old years are lost.
    if (holes := ~known & (np.cumsum(known, axis=1) > 0) & (places < ages[:, None])).any():
        raise DataError(
            f"The triangle has a gap for {first_of(holes)}. If nothing changed there, repeat the "
            "amount before it."
        )
    if (ages == places[-1]).all() and known[-1].sum() < known[0].sum():
        raise DataError(
            f"Every row of the triangle ends at {frame.columns[-1]}, and the later periods start "
            f"later. {_LAYOUT} The youngest age comes first."
        )
    emptied = (amounts[:, 1:] == 0) & (np.nan_to_num(amounts[:, :-1]) != 0)
    if known[-1].all() and emptied.sum() > 1:
        raise DataError(
            f"The triangle falls to 0 for {first_of(np.insert(emptied, 0, False, axis=1))}. "
            "Leave the future empty."
        )
    pairs = known[:, 1:] & known[:, :-1]
    if (amounts[:, 1:] < _STEEP_FALL * amounts[:, :-1]).sum() > _MOSTLY * pairs.sum():
        warn(
            "Most of the triangle's amounts fall steeply with age, as increments do. It must hold "
            "cumulative amounts.",
            DataWarning,
        )
    short = (ages[:-1] <= ages[1:]) & (ages[:-1] < places[-1])
    if short.any():
        warn(
            f"The triangle is ragged: {listing(frame.index[:-1][short])} is known to no greater an "
            "age than the period after it. Each period is developed from its last known amount.",
            DataWarning,
        )
