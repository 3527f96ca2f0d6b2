"""A table: the one form that every frame and file takes before it is fitted or priced."""

import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from glmcred._arrays import Floats, Ints
from glmcred._messages import counted, listing, suggestion
from glmcred.errors import DataError
from glmcred.table.columns import Column, Context, Kind, SubsetColumn
from glmcred.table.frames import as_column, is_polars
from glmcred.table.levels import Labels, label, near_duplicates
from glmcred.table.notation import Notation
from glmcred.table.origin import Origin

__all__ = ["Labels", "Table", "label", "near_duplicates"]


class _Slot:
    """A column that is built when first asked for."""

    def __init__(self, content: Column | Callable[[], Column]) -> None:
        self._content = content

    def get(self) -> Column:
        if not isinstance(self._content, Column):
            self._content = self._content()
        return self._content


class Table:
    """Named columns, each read as numbers or as levels when first asked for.

    The arrays it returns may be the caller's own or cached, so they are not to be written to.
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
        return f"<Table of {counted(len(self), 'row')}{source}: {listing(self.columns, 12)}>"

    @property
    def source(self) -> str | None:
        """The name of the file, if it came from one."""
        return self._origin.source

    @property
    def index(self) -> Any:
        """The pandas index, if it came from pandas."""
        return self._origin.names if self._indexed else None

    def has(self, name: str) -> bool:
        """Whether any column goes by this name."""
        return bool(self._matches(name))

    def resolve(self, name: str) -> str:
        """The column's own name: exact, or else the only match but for case and spacing."""
        return self.columns[self._position(name)]

    def kind(self, name: str) -> Kind:
        """How a bare formula term treats the column: "number", "text" or "boolean"."""
        return self._column(name).kind

    def numbers(self, name: str) -> Floats:
        """The column as floats, NaN where missing."""
        return self._column(name).numbers

    def labels(self, name: str) -> Labels:
        """The column as a factor: codes, -1 where missing, and the levels that occur."""
        return self._column(name).labels

    def narrow_labels(self, name: str) -> Labels:
        """`labels` in whatever integers they come in, which spares memory but can overflow."""
        return self._column(name).narrow_labels

    def verbatim(self, name: str) -> Labels | None:
        """A text file's or workbook's cells as levels, with none taken for a number or a gap."""
        return self._column(name).verbatim()

    def describe_rows(self, positions: Any, *, every: bool = False) -> str:
        """Name rows as their owner knows them: by index label, or by line of the file."""
        origin = self._origin
        return origin.describe(positions, len(self)) if every else origin.describe(positions)

    def take(self, rows: Any) -> "Table":
        """The rows at these positions, or under this mask."""
        chosen = np.asarray(rows)
        if chosen.dtype == bool and chosen.shape != (len(self),):
            raise DataError(f"A mask of {chosen.size:,} cannot choose among {len(self):,} rows.")
        chosen = np.flatnonzero(chosen) if chosen.dtype == bool else chosen.astype(np.intp)
        slots = [_Slot(partial(_subset, slot, chosen)) for slot in self._slots]
        return self._with(self._names, slots, self._origin.take(chosen))

    def select(self, names: Iterable[str]) -> "Table":
        """Only these columns, safe from later changes to the frame they came from."""
        positions = list(dict.fromkeys(self._position(name) for name in names))
        slots = [_Slot(self._slots[position].get().detached()) for position in positions]
        return self._with([self._names[position] for position in positions], slots, self._origin)

    def with_column(self, name: str, array: Any) -> "Table":
        """The table with this column added, or put in place of the one of exactly that name."""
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
        """A new frame of numbers, booleans and text."""
        arrays = {position: slot.get().typed() for position, slot in enumerate(self._slots)}
        return self._frame(arrays, self.columns)

    def to_text_frame(self) -> pd.DataFrame:
        """A new frame of every name and cell as it was written, empty where missing."""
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
        found = self._matches(name)
        if len(found) == 1:
            return found[0]
        place = self.source or "the data"
        if not found:
            raise DataError(
                f"There is no column {name!r} in {place}.{suggestion(str(name), self.columns)} "
                f"The columns are: {listing(self.columns, 20) or 'none'}."
            )
        rivals = listing(f"{self.columns[at]!r} (column {at + 1})" for at in found)
        raise DataError(
            f"More than one column of {place} is named {name!r}: {rivals}. Rename all but one."
        )


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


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


def from_frame(data: Any) -> Table:
    """Any frame, dict of columns, single quote or list of quotes as a table."""
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        arrays = [column for _, column in data.items()]
        return from_arrays(data.columns, arrays, Origin(data.index), indexed=True)
    if isinstance(data, pd.Series):
        origin = Origin(pd.Index([0 if data.name is None else data.name]))
        return from_arrays(data.index, [[value] for value in data.array], origin, indexed=True)
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, list | tuple) and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        return _numbered(names, [[row.get(name) for row in data] for name in names], len(data))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_mapping({name: data[name] for name in data.dtype.names})
    if is_polars(data) and hasattr(data, "collect_schema"):
        frame = data.lazy().collect()
        return _numbered(frame.columns, frame.get_columns(), frame.height)
    if hasattr(data, "__arrow_c_stream__") and not (
        is_polars(data) or isinstance(data, pa.ChunkedArray)
    ):
        frame = data if isinstance(data, pa.Table) else pa.table(data)
        return _numbered(frame.column_names, frame.columns, frame.num_rows)
    raise DataError(
        "The data must be a pandas, polars or pyarrow frame, a dict of columns, a list of dicts "
        f"or a file's path, not {type(data).__name__}."
    )


def _numbered(names: Iterable[object], arrays: Iterable[Any], rows: int) -> Table:
    return from_arrays(names, arrays, Origin(pd.RangeIndex(rows)))


def _from_mapping(data: Mapping[Any, Any]) -> Table:
    """Columns of equal length; a single value among them is repeated down the rows."""
    lengths = {}
    for name, value in data.items():
        if isinstance(value, Mapping | set | frozenset):
            raise DataError(f"Column {name!r} is a {type(value).__name__}; give a list or array.")
        if isinstance(value, str | bytes | pa.Scalar) or getattr(value, "ndim", 1) == 0:
            continue
        if hasattr(value, "__len__"):
            lengths[name] = len(value)
    if len(set(lengths.values())) > 1:
        sizes = listing((f"{name!r} has {size:,}" for name, size in lengths.items()), 20)
        raise DataError(f"The columns differ in length: {sizes}.")
    indexes = [value.index for value in data.values() if isinstance(value, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes[1:]):
        raise DataError(
            "The columns are pandas Series with different indexes, so their rows may not "
            "correspond. Put them in one DataFrame."
        )
    rows = next(iter(lengths.values()), 1 if data else 0)
    arrays = [value if name in lengths else [_bare(value)] * rows for name, value in data.items()]
    if indexes:
        return from_arrays(data, arrays, Origin(indexes[0]), indexed=True)
    return _numbered(data, arrays, rows)


def _bare(value: Any) -> Any:
    if isinstance(value, pa.Scalar):
        return value.as_py()
    return value[()] if isinstance(value, np.ndarray) else value
