"""A folder of Parquet files as one table, in which a value means the same in every file."""

import json
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from glmcred._messages import listing
from glmcred.errors import DataError
from glmcred.table.clocks import is_utc, on_own_clock
from glmcred.table.columns import widened
from glmcred.table.frames import Doubtful
from glmcred.table.origin import Origin
from glmcred.table.table import Table, from_arrays

TICKS_A_DAY = {"s": 86_400, "ms": 86_400 * 10**3, "us": 86_400 * 10**6, "ns": 86_400 * 10**9}

FACTS_FILE = "_glmcred.json"
"""What `prepare` says of a folder's rows, as `facts_of` gives it."""

_NO_VALUE = ("__HIVE_DEFAULT_PARTITION__", "")
# What the names of partitions are tried as, in turn, when no file declares their type.
_PARTITION_TYPES = (
    (r"-?(?:0|[1-9][0-9]{0,17})", pa.int64()),
    (r"-?(?:0|[1-9][0-9]{0,14})(?:\.[0-9]+(?:E-?[0-9]+)?)?(?:e[-+][0-9]+)?", pa.float64()),
    (r"(?i)true|false", pa.bool_()),
    (r"[0-9]{4}-[0-9]{2}-[0-9]{2}", pa.date32()),
    (r"[0-9]{4}-[0-9]{2}-[0-9]{2}[ T][0-9:.]+", pa.timestamp("ns")),
)


@dataclass
class FolderColumn:
    """One column of the folder."""

    name: str
    stored: dict[int, tuple[int, Any]] = field(default_factory=dict)
    """Its position and Arrow type in each file that has it."""
    type: Any = None
    """The type that every file's values are converted to."""
    partition: Any = None
    """Its value for each file, if it comes from the names of subfolders."""
    caveat: str | None = None
    """What to tell a user whose formula relies on that type."""
    utc: bool = False
    """Whether its timestamps are on the clock of UTC, which `type` does not say."""

    def flagged(self, array: Any) -> Any:
        """Values of this column, with its caveat if it has one."""
        if self.utc and pa.types.is_timestamp(array.type):
            array = array.cast(pa.timestamp(array.type.unit, "UTC"))
        return Doubtful(array, self.caveat) if self.caveat else array


class ParquetFolder:
    """One file, or all the files under a folder, with its `name=value` subfolders as columns."""

    def __init__(self, path: Path) -> None:
        self.path, self.files = path, _files(path)
        self.schemas, self.rows = [], 0
        in_utc: set[str] = set()
        for file in self.files:
            try:
                with open_parquet(file) as opened:
                    self.schemas.append(opened.schema_arrow)
                    self.rows += opened.metadata.num_rows
                    in_utc.update(utc_columns(opened))
            except (OSError, pa.ArrowException) as error:
                raise self._damaged(file, error) from error
        self.columns = self._stored_columns()
        for column in self.columns:
            column.utc = column.name in in_utc
        self.columns += self._partition_columns({column.name for column in self.columns})

    @property
    def facts(self) -> dict[str, Any]:
        """What `prepare` recorded of these rows, or nothing."""
        file = self.path / FACTS_FILE
        try:
            return dict(json.loads(file.read_bytes())) if file.is_file() else {}
        except (OSError, TypeError, ValueError) as error:
            raise self._damaged(file, error) from error

    def _damaged(self, file: Path, error: Exception) -> DataError:
        where = f" of {self.path.name}" * (file != self.path)
        return DataError(f"{file.name}{where} cannot be read; it may be cut short ({error}).")

    def _stored_columns(self) -> list[FolderColumn]:
        columns: list[FolderColumn] = []
        for index, schema in enumerate(self.schemas):
            for position, (name, kind) in enumerate(zip(schema.names, schema.types, strict=True)):
                free = [column for column in columns if index not in column.stored]
                # Databases ignore the case of names, so one export may differ from the next in it.
                same = [column for column in free if column.name == name] or [
                    column
                    for column in free
                    if column.name.casefold() == name.casefold() and column.name not in schema.names
                ]
                if not same:
                    columns.append(FolderColumn(name))
                (same or columns[-1:])[0].stored[index] = position, kind
        for column in columns:
            types = {kind: index for index, (_, kind) in column.stored.items()}
            column.type = _common_type(list(types))
            if column.type is None:
                places = listing(f"{kind} in {self.files[at].name}" for kind, at in types.items())
                column.type = pa.string()
                column.caveat = f"is {places}, so it is read as text. Give it one type."
        return columns

    def _partition_columns(self, stored: set[str]) -> list[FolderColumn]:
        by_column: dict[str, list[str | None]] = {}
        for index, file in enumerate(self.files):
            for folder in file.relative_to(self.path).parts[:-1]:
                name, equals, value = folder.partition("=")
                if equals and unquote(name) not in stored:
                    texts = by_column.setdefault(unquote(name), [None] * len(self.files))
                    texts[index] = None if value in _NO_VALUE else unquote(value)
        declared = _pandas_types(self.schemas[0])
        return [
            _partition(name, texts, declared.get(name, {})) for name, texts in by_column.items()
        ]

    def check_clocks(self, positions: Iterable[int]) -> None:
        """Warn of midnights in UTC in the first rows, for a query that brings no row to Python."""
        for column in (self.columns[at] for at in positions if self.columns[at].utc):
            index, (position, _) = next(iter(column.stored.items()))
            with open_parquet(self.files[index]) as file:
                batches = file.iter_batches(columns=[self.schemas[index].names[position]])
                first = next(batches, None)
            if first is not None and pa.types.is_timestamp(first[0].type):
                origin = Origin(pd.RangeIndex(1, len(first) + 1), "row", self.files[index].name)
                from_arrays([column.name], [column.flagged(first[0])], origin).dates(column.name)

    def table(self, positions: Sequence[int] | None = None) -> Table:
        """Read all the files into memory: every column, or those at some positions."""
        columns = self.columns if positions is None else [self.columns[at] for at in positions]
        rows = pa.concat_tables(self.batches(columns, None))
        arrays = [c.flagged(array) for c, array in zip(columns, rows.columns, strict=True)]
        origin = Origin(pd.RangeIndex(1, self.rows + 1), "row", self.path.name, facts=self.facts)
        return from_arrays([column.name for column in columns], arrays, origin)

    def batches(self, columns: Sequence[FolderColumn], most: int | None) -> Iterator[Any]:
        """Some columns in their common types, as Arrow tables of a file or of at `most` rows."""
        for index, file in enumerate(self.files):
            stored = self.schemas[index].names
            names = [stored[c.stored[index][0]] for c in columns if index in c.stored]
            wanted = None if len(columns) == len(self.columns) else names
            try:
                with open_parquet(file) as opened:
                    if most is None or opened.metadata.num_rows <= most:
                        parts: Iterable[Any] = [opened.read(wanted)]
                    else:
                        read = opened.iter_batches(most, columns=wanted)
                        parts = (pa.Table.from_batches([batch]) for batch in read)
                    for part in parts:
                        arrays = [
                            pa.chunked_array(_chunks(c, index, part, stored), c.type)
                            for c in columns
                        ]
                        yield pa.table(arrays, [str(at) for at in range(len(columns))])
            except (OSError, pa.ArrowException) as error:
                raise self._damaged(file, error) from error


def open_parquet(source: Any) -> Any:
    """A Parquet file. As nanoseconds, Spark's INT96 timestamps would wrap round after 2262."""
    from pyarrow import parquet

    return parquet.ParquetFile(source, coerce_int96_timestamp_unit="us")


def utc_columns(file: Any) -> list[str]:
    """The columns of timestamps that are on the clock of UTC, as Spark writes INT96."""
    stored = (file.schema.column(at) for at in range(len(file.schema)))
    names = [column.path for column in stored if column.physical_type == "INT96"]
    return names + [each.name for each in file.schema_arrow if is_utc(getattr(each.type, "tz", ""))]


def _chunks(column: FolderColumn, index: int, part: Any, names: list[str]) -> list[Any]:
    if column.partition is not None:
        return [pa.repeat(column.partition[index], part.num_rows)]
    if index not in column.stored:
        return [pa.nulls(part.num_rows, column.type)]
    at, types = column.stored[index][0], pa.types
    array = part.column(at if part.column_names == names else names[at])
    if array.type == column.type:
        return list(array.chunks)
    if types.is_timestamp(array.type) and array.type.tz:
        array = on_own_clock(array)
    elif types.is_duration(array.type):
        array = pa.chunked_array([array.to_numpy() / np.timedelta64(1, "D")])
    elif types.is_floating(array.type):
        array = pa.chunked_array([pa.array(widened(array.to_numpy()), from_pandas=True)])
    elif types.is_decimal(array.type):  # text is the one exact way from a decimal to a float
        array = array.cast(pa.string())
    return list(pc.cast(array, column.type, safe=types.is_integer(column.type)).chunks)


def _common_type(stored: list[Any]) -> Any:
    """A type that holds every file's values with their meaning, or None if there is none."""
    types = pa.types
    kinds = [kind for kind in stored if not types.is_null(kind)] or [pa.float64()]

    def every(*tests: Any) -> bool:
        return all(any(test(kind) for test in tests) for kind in kinds)

    if every(types.is_duration):
        return pa.float64()  # days
    if len(kinds) == 1 and not (kinds[0] == pa.float32() or getattr(kinds[0], "tz", None)):
        return kinds[0]
    if every(types.is_integer, types.is_boolean):
        return pa.int64()
    if every(types.is_integer, types.is_boolean, types.is_floating, types.is_decimal):
        return pa.float64()
    if every(types.is_timestamp, types.is_date):
        return pa.timestamp("us")
    if every(types.is_dictionary):
        return pa.dictionary(pa.int32(), pa.string())
    if every(types.is_dictionary, lambda kind: "string" in str(kind) and not kind.num_fields):
        return pa.string()
    return None


def _pandas_types(schema: Any) -> dict[str, dict[str, Any]]:
    """pandas records every column's type in each file, even that of a partition."""
    try:
        columns = json.loads((schema.metadata or {})[b"pandas"])["columns"]
        return {column["name"]: column for column in columns}
    except (KeyError, TypeError, ValueError):
        return {}


def _partition(name: str, texts: list[str | None], recorded: dict[str, Any]) -> FolderColumn:
    declared = recorded.get("pandas_type")
    values = pa.array(texts, pa.string())
    if declared in ("unicode", "categorical", "object"):
        return FolderColumn(name, type=pa.string(), partition=values)
    if declared is None:  # DuckDB's name for a missing value
        texts = [None if text == "NULL" else text for text in texts]
    if zone := (recorded.get("metadata") or {}).get("timezone"):
        times = pd.to_datetime(texts, utc=True, format="ISO8601").tz_convert(zone)
        texts = [
            text and str(time) for text, time in zip(texts, times.tz_localize(None), strict=True)
        ]
    values, given = pa.array(texts, pa.string()), [text for text in texts if text]
    for pattern, kind in _PARTITION_TYPES:
        if all(re.fullmatch(pattern, text) for text in given):
            try:
                values = values.cast(kind)
            except pa.ArrowInvalid:
                continue
            break
    column = FolderColumn(name, type=values.type, partition=values)
    years = all(re.fullmatch("(19|20)[0-9]{2}", text) for text in given)
    if values.type == pa.int64() and declared is None and not years:
        column.caveat = (
            "comes from the names of folders, which do not say whether it holds numbers or "
            f"codes. It is read as numbers; for a factor, write C({name})."
        )
    return column


def _files(path: Path) -> list[Path]:
    if not path.exists():
        raise DataError(f"There is no file or folder {path}.")
    if (path / "_delta_log").is_dir():
        raise DataError(
            f"{path.name} is a Delta table, whose folder also holds the rows since deleted. "
            "Open it with DuckDB, polars or Spark, and pass the frame."
        )
    files = list(data_files(path)) if path.is_dir() else [path]
    others = [file.name for file in files if not is_parquet(file)]
    if others and path.is_dir():
        raise DataError(
            f"The folder {path.name} holds files that are not Parquet: {listing(others)}. Move "
            "them, or start their names with _ to have them passed over."
        )
    if others or not files:
        raise DataError(f"{path.name} is not a Parquet file, nor a folder of them.")
    return files


def parquet_path(source: object) -> Path | None:
    """The full path, if the source is that of a Parquet file or of a folder that holds one."""
    if not isinstance(source, str | os.PathLike) or source == "-":
        return None
    try:
        path = Path(os.path.abspath(os.path.expanduser(source)))
        return path if any(map(is_parquet, data_files(path) if path.is_dir() else [path])) else None
    except (OSError, ValueError):  # `read` says what is wrong with it
        return None


def is_parquet(path: Path) -> bool:
    """Whether a path is a Parquet file, by its first bytes."""
    if not path.is_file():  # a pipe would lose the bytes read from it
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def data_files(folder: Path) -> Iterator[Path]:
    """The files under a folder, but for the markers and unfinished parts that writers leave."""
    for entry in sorted(folder.iterdir()):
        if entry.name.startswith(".") or (entry.name.startswith("_") and "=" not in entry.name):
            continue
        if entry.is_dir():
            yield from data_files(entry)
        else:
            yield entry
