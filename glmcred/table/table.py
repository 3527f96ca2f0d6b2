"""A table: the one form that every frame and file takes before it is fitted or priced."""

import html
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints
from glmcred._messages import counted, listing, suggestion, warn
from glmcred._text import plain
from glmcred.errors import DataError, DataWarning
from glmcred.table.columns import Column, Context, SubsetColumn
from glmcred.table.frames import as_column, taken_apart
from glmcred.table.levels import BOOLEAN_TYPES, Labels, label, near_duplicates
from glmcred.table.notation import Notation
from glmcred.table.origin import Origin
from glmcred.table.reading import LARGEST_FRACTION, Kind, Reading

__all__ = ["Labels", "Table", "label", "near_duplicates"]

_SHOWN_ROWS = 10
FACTS = "glmcred"
"""The key in a frame's `attrs`, which pandas keeps through filters, that `facts_of` reads."""


class _Slot:
    """A column that is built when first asked for."""

    def __init__(self, content: Column | Callable[[], Column]) -> None:
        self._content = content

    def get(self) -> Column:
        if not isinstance(self._content, Column):
            self._content = self._content()
        return self._content


class Table:
    """The rows of a file, as `glmcred.read` returns them. It goes wherever a frame does.

    A column is read as numbers, levels or dates only when it is asked for, so a fault in a column
    that no formula uses does no harm. Index a table by a column's name for a pandas Series, or by
    a list of names, a slice or a mask for a smaller table. The arrays that its methods return may
    be cached, so do not write to them.

    Attributes:
        columns: The names of the columns.
        notes: What the reader decided or left out, in sentences.

    Examples:
        >>> import io, glmcred
        >>> table = glmcred.read(io.StringIO("make;exposure\\nFiat;0,5\\nOpel;1\\n"))
        >>> table["exposure"].tolist()
        [0.5, 1.0]
        >>> table[table["make"] == "Opel"].head()
           make  exposure
        0  Opel       1.0
    """

    def __init__(
        self,
        names: Sequence[str],
        slots: Sequence[_Slot],
        origin: Origin,
        *,
        indexed: bool = False,
        notes: Iterable[str] = (),
    ) -> None:
        self._names = list(names)  # as written, spaces and all
        self._slots = list(slots)
        self._origin = origin
        self._indexed = indexed
        self.columns: list[str] = [name.strip() for name in names]
        self.notes: list[str] = list(notes)

    def __len__(self) -> int:
        return len(self._origin.names)

    def __repr__(self) -> str:
        source = f" from {self.source}" if self.source else ""
        return plain(f"<Table of {counted(len(self), 'row')}{source}: {listing(self.columns, 12)}>")

    def _repr_html_(self) -> str:
        shown = self.take(np.arange(min(len(self), _SHOWN_ROWS))).to_text_frame()
        shown = shown.astype(object).map(plain).rename(columns=plain)
        lines = [repr(self).partition(":")[0].lstrip("<"), *self.notes]
        about = "<br>".join(html.escape(plain(line)) for line in lines)
        return f"<div>{shown.to_html(index=False, max_cols=40)}<p>{about}</p></div>"

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self.has(name)

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return self.select([key]).to_pandas().iloc[:, 0]
        if isinstance(key, slice):
            return self.take(np.arange(len(self))[key])
        chosen = np.asarray(key)
        if chosen.ndim == 1 and all(isinstance(name, str) for name in chosen[:1]):
            return self.select(chosen.tolist())
        if chosen.ndim == 1 and chosen.dtype.kind in "biu":
            return self.take(chosen)
        raise DataError(
            "Index a table by a column's name, a list of names, a slice such as [:5], or a mask "
            f"or positions of rows, not by {key!r:.60}."
        )

    @property
    def source(self) -> str | None:
        """The name of the file, if it came from one."""
        return self._origin.source

    @property
    def index(self) -> Any:
        """The pandas index, if it came from pandas."""
        return self._origin.names if self._indexed else None

    @property
    def row_names(self) -> Any:
        """Each row's line of the file, index label or position, as a named pandas index."""
        names = self._origin.names
        return names if self._indexed else names.rename(self._origin.noun)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return len(self), len(self.columns)

    def head(self, n: int = 5) -> pd.DataFrame:
        """Show the first rows. A column that cannot be read is shown as it was written.

        Args:
            n: The number of rows. A negative number gives all but that many at the end.

        Returns:
            A frame of numbers, booleans and text.
        """
        first, arrays = self[:n], {}
        for position, slot in enumerate(first._slots):
            try:
                arrays[position] = slot.get().typed()
            except DataError:
                arrays[position] = pd.arrays.ArrowExtensionArray(slot.get().text())
            if arrays[position].dtype == object:  # pandas 2 would show a gap as None
                arrays[position] = np.where(pd.isna(arrays[position]), np.nan, arrays[position])
        return first._frame(arrays, self.columns)

    def has(self, name: str) -> bool:
        """Check for a column.

        Args:
            name: The column's name, in any case or spacing.

        Returns:
            Whether any column goes by this name.
        """
        return bool(self._matches(name))

    def resolve(self, name: str) -> str:
        """Find how a column's name is spelt.

        Args:
            name: The name exactly, or else in another case or spacing.

        Returns:
            The name as the table has it.
        """
        return self.columns[self._position(name)]

    def kind(self, name: str) -> Kind:
        """Say what a column holds, which decides how a formula treats its bare name.

        Args:
            name: The column.

        Returns:
            "number", "text", "boolean" or "date".
        """
        column = self._column(name)
        if column.context.caveat:
            warn(f"Column {column.context.name!r} {column.context.caveat}", DataWarning)
        return column.kind

    def numbers(self, name: str) -> Floats:
        """Read a column as numbers. A duration is its number of days.

        Args:
            name: The column.

        Returns:
            A float for each row, NaN where the cell is missing.
        """
        return self._column(name).numbers

    def dates(self, name: str) -> Floats:
        """Read a column as dates, including numbers such as 20240131 and Excel's serials.

        Args:
            name: The column.

        Returns:
            Each row's whole days since 1970-01-01, NaN where the cell is missing.
        """
        return self._column(name).dates

    def labels(self, name: str) -> Labels:
        """Read a column as a factor.

        Args:
            name: The column.

        Returns:
            Each row's code, -1 where the cell is missing, and the levels that occur.
        """
        return self._column(name).labels

    def narrow_labels(self, name: str) -> Labels:
        """Read a column as a factor, in as little memory as possible.

        Args:
            name: The column.

        Returns:
            The same as `labels`, but the codes may be small integers that overflow in arithmetic.
        """
        return self._column(name).narrow_labels

    def key_codes(self, name: str) -> Ints:
        """Tell which rows have the same value, in a column of very many, such as a client's number.

        Args:
            name: The column.

        Returns:
            A code for each row, which is −1 where the value is missing.
        """
        return self._column(name).keys

    def labels_among(self, name: str, known: Collection[str]) -> Labels:
        """Read a column as a factor whose levels are known already.

        A cell that means a known level takes that level's spelling, as `50%` does of `0.5`.

        Args:
            name: The column.
            known: The levels of a tariff or a condition, best as a set or a dict.

        Returns:
            The same as `narrow_labels`. Cells that mean no known level keep their own.
        """
        return self._column(name).labels_among(known)

    def verbatim(self, name: str) -> Labels | None:
        """Read a text file's or workbook's cells with none taken for a number or a gap.

        Args:
            name: The column.

        Returns:
            The cells as levels, or None if the column has a declared type.
        """
        return self._column(name).verbatim()

    def readings(self, names: Iterable[str]) -> dict[str, Reading]:
        """Record how columns are read, so that quotes can later be read in the same way.

        Args:
            names: The columns.

        Returns:
            The kind, marks, unit and date order of each, by its name in this table.
        """
        return {self.resolve(name): self._column(name).reading for name in names}

    def read_as(self, readings: Mapping[str, Reading], *, lenient: bool = False) -> "Table":
        """Read columns as another table's were read, so that no cell depends on its neighbours.

        Args:
            readings: What `readings` gave for the other table. Absent columns are passed over.
            lenient: Whether a cell that cannot be read is missing, instead of an error.

        Returns:
            A table of the same rows.
        """
        slots = [_Slot(partial(_reread, slot, quotes=True)) for slot in self._slots]
        for name, reading in readings.items():
            for position in self._matches(name):
                slots[position] = _Slot(partial(_read_as, self._slots[position], reading, lenient))
        return self._with(self._names, slots, self._origin)

    def with_date_order(self, day_first: bool | None) -> "Table":
        """Say how dates such as 01/02/2024 are written.

        Args:
            day_first: True for 1 February, False for 2 January, or None to change nothing.

        Returns:
            A table of the same rows.
        """
        if day_first is None:
            return self
        if not isinstance(day_first, BOOLEAN_TYPES):
            raise DataError(f"day_first is {day_first!r}; it must be True or False.")
        slots = [_Slot(partial(_reread, slot, day_first=bool(day_first))) for slot in self._slots]
        return self._with(self._names, slots, self._origin)

    def describe_rows(self, positions: Any, *, every: bool = False) -> str:
        """Name rows as their owner knows them: by index label, or by line of the file.

        Args:
            positions: The rows' positions, or a mask.
            every: Whether to list them all, and not only the first three.

        Returns:
            Text such as "lines 3, 7 of book.csv".
        """
        origin = self._origin
        return origin.describe(positions, len(self)) if every else origin.describe(positions)

    def take(self, rows: Any) -> "Table":
        """Choose rows.

        Args:
            rows: Their positions, or a mask.

        Returns:
            A table of those rows, whose columns are still read as the whole table's are.
        """
        chosen = np.asarray(rows)
        if chosen.dtype == bool and chosen.shape != (len(self),):
            raise DataError(f"A mask of {chosen.size:,} cannot choose among {len(self):,} rows.")
        chosen = np.flatnonzero(chosen) if chosen.dtype == bool else chosen.astype(np.intp)
        slots = [_Slot(partial(_subset, slot, chosen)) for slot in self._slots]
        return self._with(self._names, slots, self._origin.take(chosen))

    def select(self, names: Iterable[str]) -> "Table":
        """Choose columns.

        Args:
            names: The columns.

        Returns:
            A table of those columns, safe from later changes to the frame they came from.
        """
        positions = list(dict.fromkeys(self._position(name) for name in names))
        slots = [_Slot(self._slots[position].get().detached()) for position in positions]
        return self._with([self._names[position] for position in positions], slots, self._origin)

    def with_column(self, name: str, array: Any) -> "Table":
        """Add a column, or replace the one of exactly that name.

        Args:
            name: The column's name.
            array: A value for each row.

        Returns:
            A new table. This one is unchanged.
        """
        if len(array) != len(self):
            raise DataError(
                f"Column {name!r} has {counted(len(array), 'value')} "
                f"for {counted(len(self), 'row')}."
            )
        slot = _Slot(as_column(array, Context(name, self._origin)))
        if name.strip() not in self.columns:
            return self._with([*self._names, name], [*self._slots, slot], self._origin)
        slots = list(self._slots)
        slots[self._position(name)] = slot
        return self._with(self._names, slots, self._origin)

    def to_pandas(self) -> pd.DataFrame:
        """Convert the table to pandas.

        Returns:
            A new frame of numbers, booleans and text. Dates are text.
        """
        arrays = {position: slot.get().typed() for position, slot in enumerate(self._slots)}
        return self._frame(arrays, self.columns)

    def to_text_frame(self) -> pd.DataFrame:
        """Convert the table to pandas without reading any cell as a number.

        Returns:
            A new frame of every name and cell as it was written, empty where missing.
        """
        arrays = {
            position: pd.arrays.ArrowExtensionArray(slot.get().text())
            for position, slot in enumerate(self._slots)
        }
        return self._frame(arrays, self._names)

    def _frame(self, arrays: dict[int, Any], names: list[str]) -> pd.DataFrame:
        frame = pd.DataFrame(arrays, index=pd.RangeIndex(len(self)))
        frame.columns = names
        if self._indexed:
            frame.index = self.index
        return frame

    def _with(self, names: Sequence[str], slots: Sequence[_Slot], origin: Origin) -> "Table":
        return Table(names, slots, origin, indexed=self._indexed, notes=self.notes)

    def _column(self, name: str) -> Column:
        return self._slots[self._position(name)].get()

    def _matches(self, name: str) -> list[int]:
        exact = [position for position, column in enumerate(self.columns) if column == name]
        if exact:
            return exact
        key = _folded(str(name))
        return [position for position, column in enumerate(self.columns) if _folded(column) == key]

    def _position(self, name: str) -> int:
        positions = self._matches(name)
        if len(positions) == 1:
            return positions[0]
        place = self.source or "the data"
        if not positions:
            raise DataError(
                f"There is no column {name!r} in {place}.{suggestion(str(name), self.columns)} "
                f"The columns are: {listing(self.columns, 20) or 'none'}."
            )
        rivals = listing(f"{self.columns[at]!r} (column {at + 1})" for at in positions)
        raise DataError(
            f"More than one column of {place} is named {name!r}: {rivals}. Rename all but one."
        )


def case_matters(table: Table) -> bool:
    """Whether two of a table's columns are told apart only by their case or spacing."""
    return len(set(map(_folded, table.columns))) < len(set(table.columns))


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _reread(slot: _Slot, **changes: Any) -> Column:
    return slot.get().reread(**changes)


def _read_as(slot: _Slot, reading: Reading, lenient: bool) -> Column:
    column = _reread(slot, quotes=True, reading=reading, lenient=lenient)
    if reading.unit == "%" and reading.fractions:
        with suppress(DataError):  # raised again if the column is used as numbers
            if (large := np.abs(column.numbers) > LARGEST_FRACTION).any():
                value = label(column.numbers[large][0])
                warn(
                    f"Column {column.context.name!r} held percentages when the tariff was fitted, "
                    f"so {value} is priced as {float(value):,.0%}. For {value}%, write the sign.",
                    DataWarning,
                )
    return column


def _subset(slot: _Slot, rows: Ints) -> Column:
    column = slot.get()
    if isinstance(column, SubsetColumn):
        return SubsetColumn(column.whole, column.rows[rows])
    return SubsetColumn(column, rows)


def from_arrays(
    names: Iterable[object],
    arrays: Iterable[Any],
    origin: Origin,
    *,
    notation: Notation | None = None,
    indexed: bool = False,
    notes: Iterable[str] = (),
) -> Table:
    """A table of arrays of equal length; `notation` says that their types are to be inferred."""
    texts = [str(name) for name in names]
    slots = [
        _Slot(partial(as_column, array, Context(name.strip(), origin, notation)))
        for name, array in zip(texts, arrays, strict=True)
    ]
    return Table(texts, slots, origin, indexed=indexed, notes=notes)


def header_of(names: Sequence[str], source: str | None = None) -> Table:
    """A table with no rows, in which columns can be looked up before any is read."""
    return from_arrays(names, [[]] * len(names), Origin(pd.RangeIndex(0), "row", source))


def from_frame(data: Any) -> Table:
    """Any frame, dict of columns, single quote or list of quotes as a table."""
    if isinstance(data, Table):
        return data
    names, arrays, rows = taken_apart(data)
    if isinstance(rows, int):
        return from_arrays(names, arrays, Origin(pd.RangeIndex(rows)))
    facts = data.attrs.get(FACTS, {}) if isinstance(data, pd.DataFrame) else {}
    return from_arrays(names, arrays, Origin(rows, facts=facts), indexed=True)


def facts_of(table: Table) -> dict[str, Any]:
    """What `prepare` recorded of these rows, or nothing.

    That is the claims' `peril` column, the date that amounts are at (`costs_at`), the yearly
    `trend` by peril, the columns of premium that are `earned`, and whether it is `developed`.
    """
    return table._origin.facts


def split_words(table: Table, name: str, known: Collection[str]) -> tuple[Labels | None, Table]:
    """A column's cells that are no number but a `known` level, and the table without them."""
    if (split := table._column(name).split_words(known)) is None:
        return None, table
    slots = list(table._slots)
    slots[table._position(name)] = _Slot(split[1])
    return split[0], table._with(table._names, slots, table._origin)


def is_ranked(table: Table, name: str) -> bool:
    """Whether a column is declared as an ordered factor."""
    return table._column(name).context.ranked
