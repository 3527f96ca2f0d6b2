"""A table's columns as arrays that can be joined on, or carried into another table."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glmcred._arrays import Floats, Ints
from glmcred._messages import warn
from glmcred.errors import DataError, DataWarning
from glmcred.table.arrow_text import TextColumn
from glmcred.table.columns import Column, DateColumn, NumberColumn, SubsetColumn
from glmcred.table.dates import are_months, hours_of, month_start, parse_dates
from glmcred.table.levels import BLANKS
from glmcred.table.notation import MISSING_NUMBERS, matches
from glmcred.table.origin import Mention
from glmcred.table.table import Table

_LARGE = 500_000  # rows, past which text is held as categories
_HEAD = 12  # rows, which show what kind of reference a column holds
_UUID = "(?i)^[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}$"
_MANY = 100_000  # distinct texts, past which a column is a reference and no factor


def mention(table: Table, rows: Any) -> Mention:
    """What `describe_rows` says of some rows, in a form that adds up over the parts of a table."""
    return table._origin.mention(rows)


def identifiers(table: Table, name: str) -> Any:
    """A column of references as Arrow integers, dates or text, null where missing.

    Unlike levels, the references 1.10 and 1.1 are different, and millions take no Python loop.
    """
    return _identifiers(table._column(name))


def _identifiers(column: Column) -> Any:
    """Kept on the column, since a key is joined on, carried over, and searched for near misses."""
    if "identifiers" not in vars(column):
        vars(column)["identifiers"] = _as_identifiers(column)
    return vars(column)["identifiers"]


def _as_identifiers(column: Column) -> Any:
    if isinstance(column, SubsetColumn):
        return _identifiers(column.whole).take(column.rows)
    if isinstance(column, NumberColumn):
        if column.values.dtype.kind == "i":
            return pa.chunked_array([pa.array(column.values, pa.int64(), mask=column.missing)])
        values = column.numbers
        whole = np.nan_to_num(values).clip(-(2.0**53), 2.0**53).astype(np.int64)
        if column.values.dtype.kind == "f" and ((whole == values) | np.isnan(values)).all():
            return pa.chunked_array([pa.array(whole, mask=np.isnan(values))])
    if isinstance(column, DateColumn) or _begins_with_dates(column):
        return as_dates(column.dates)
    texts = column.text()
    texts = pc.utf8_trim(
        texts if isinstance(texts, pa.ChunkedArray) else pa.chunked_array([texts]), BLANKS
    )
    if pc.any(pc.or_(pc.ends_with(texts, ".0"), pc.ends_with(texts, '"'))).as_py():
        texts = pc.replace_substring_regex(texts, r'^(?:([0-9]+)\.0|="(.*)")$', r"\1\2")
    if matches(texts[:_HEAD].fill_null(""), _UUID).any():  # Databases differ in their case.
        texts = pc.if_else(pc.match_substring_regex(texts, _UUID), pc.ascii_lower(texts), texts)
    absent = pc.is_in(texts, pa.array(["", *MISSING_NUMBERS], texts.type))
    return pc.if_else(absent, None, texts) if pc.any(absent).as_py() else texts


def _begins_with_dates(column: Column) -> bool:
    if isinstance(column, NumberColumn):
        return False
    dates = parse_dates(column.text()[:_HEAD].to_pylist())
    return bool(dates.distinctive.any() and not dates.words.any())


def times_of_day(table: Table, name: str, rows: Ints) -> Floats:
    """The hours since midnight in some rows of a column of dates."""
    column, rows = _whole(table._column(name), rows)
    if isinstance(column, DateColumn):
        return column.hours[rows]
    return _by_text(column, rows, hours_of)


def last_days(table: Table, name: str) -> Floats:
    """A column's dates, in which a month such as 202401 stands for its last day."""
    days, column = table.dates(name).copy(), table._column(name)
    if isinstance(column, DateColumn):
        return days
    # Reading the dates has found the distinct texts, and usually none of them is a month.
    texts = column.distinct if isinstance(column, TextColumn) and column.size < _MANY else None
    if texts and all(np.isnan(month_start(text)) for text in texts):
        return days
    distinct = pd.unique(days)
    dates = distinct[~np.isnan(distinct)].astype(np.int64).astype("datetime64[D]")
    opening = dates[dates == dates.astype("datetime64[M]")].astype(np.int64)
    firsts = np.flatnonzero(pd.Series(days).isin(opening.astype(np.float64)))
    column, rows = _whole(column, firsts)
    if isinstance(column, DateColumn):
        return days
    if isinstance(column, NumberColumn):
        firsts = firsts[are_months(column.numbers[rows])]
    else:
        firsts = firsts[~np.isnan(_by_text(column, rows, month_start))]
    months = days[firsts].astype(np.int64).astype("datetime64[D]").astype("datetime64[M]")
    following = months + np.timedelta64(1, "M")
    days[firsts] = following.astype("datetime64[D]").astype(np.int64) - 1
    return days


def _whole(column: Column, rows: Ints) -> tuple[Column, Ints]:
    return (column.whole, column.rows[rows]) if isinstance(column, SubsetColumn) else (column, rows)


def _by_text(column: Column, rows: Ints, read: Callable[[str], float]) -> Floats:
    codes, texts = pd.factorize(column.text().take(rows).to_numpy(zero_copy_only=False))
    return np.asarray(np.array([read(text) for text in texts], dtype=np.float64)[codes])


def as_dates(days: Any) -> Any:
    """Days since 1970-01-01, NaN where missing, as Arrow dates."""
    whole = pa.array(np.nan_to_num(days).astype(np.int32), mask=np.isnan(days))
    return pa.chunked_array([whole.cast(pa.date32())])


def carried_frame(
    table: Table, references: tuple[str, ...] = (), *, compact: bool = False
) -> pd.DataFrame:
    """A frame whose columns mean what the table's do, with dates as dates.

    A column of numbers that cannot be read is left out with a warning, since as a frame's text
    it would pass for a factor. The columns of `references` are never taken for fractions.
    With `compact`, text is held as a large table's is.
    """
    arrays, names, compact = {}, [], compact or len(table) > _LARGE
    for position, name in enumerate(table.columns):
        try:
            arrays[position] = _carried(table._slots[position].get(), name in references, compact)
            names.append(name)
        except DataError as error:
            warn(f"{error} The column is left out.", DataWarning)
    frame = pd.DataFrame(arrays, index=pd.RangeIndex(len(table)), copy=False)
    frame.columns = names
    return frame


def _carried(column: Column, reference: bool, compact: bool) -> Any:
    if isinstance(column, SubsetColumn):
        return _carried(column.whole, reference, compact)[column.rows]
    if isinstance(column, DateColumn):
        if column.utc:
            column.dates  # noqa: B018  The frame forgets the zone, so any doubt is raised now.
        return column.values
    if isinstance(column, NumberColumn):
        return column.typed()
    texts = _identifiers(column) if reference else None
    if texts is not None and isinstance(column, TextColumn) and not pa.types.is_date(texts.type):
        whole = matches(texts[:1_000], "^(?:0|[1-9][0-9]{0,17})$").all()
        if not (whole and column.context.notation and column.is_plain_number):
            return _as_text(texts, compact)
    if isinstance(column, TextColumn) and column.reading.kind == "text" and column.size > _MANY:
        return _as_text(column.texts, compact)
    try:
        kind = column.kind
        if kind == "date":
            return as_dates(column.dates).to_numpy().astype("datetime64[s]")
    except DataError:  # a stray word or an unclear date stays, to be refused where it is used
        return column.typed()
    if kind == "text" and compact:
        return pd.Categorical.from_codes(*column.narrow_labels)
    return column.typed()


def _as_text(texts: Any, compact: bool) -> Any:
    if compact:
        return pd.arrays.ArrowExtensionArray(texts)
    return texts.to_numpy(zero_copy_only=False)
