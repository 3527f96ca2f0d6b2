"""From what a user gives as a triangle to a checked frame of cumulative amounts."""

import os
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from glmcred._files import PathLike
from glmcred._messages import listing, warn
from glmcred.errors import DataError, DataWarning
from glmcred.io.data import as_table
from glmcred.table.levels import label
from glmcred.table.table import Table

_AGE = re.compile(r"\D*(\d+(?:\.\d+)?)\D*")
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
            raise DataError(f"The triangle has the {name} {labels[labels.duplicated()][0]} twice.")
    ages = [_AGE.fullmatch(str(name)) for name in frame.columns]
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
    except DataError:  # A header of ages looks like a row of amounts, so it is told by even steps.
        for line in range(1, _HEADER_LINES + 1):
            with suppress(DataError):
                table = read(path, header=line)
                ages = sorted(
                    float(age[1]) for age in map(_AGE.fullmatch, table.columns[1:]) if age
                )
                if len(ages) > 1 and len(set(np.diff(ages))) == 1:
                    return table
        raise


def _names_periods(table: Table, name: str) -> bool:
    """Whether a first column holds the periods: it is no age, or it holds a run of years."""
    if not _AGE.fullmatch(name) or table.kind(name) != "number":
        return True
    years = np.sort(table.numbers(name))
    return len(years) > 1 and 1900 < years[0] < 2200 and bool((np.diff(years) == 1).all())


def _period(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _oldest_first(frame: pd.DataFrame) -> pd.DataFrame:
    names = [label(period) for period in frame.index]
    if all(re.match(r"(19|20)\d\d", name) for name in names):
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
