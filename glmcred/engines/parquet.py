"""Parquet files and folders, through an embedded DuckDB."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from glmcred._files import PathLike, ScratchFolder
from glmcred._memory import available_memory
from glmcred.engines.engine import DuckDB, alias, unique_name
from glmcred.errors import DataError
from glmcred.io.parquet_folder import TICKS_A_DAY, ParquetFolder

_MEMORY_PER_THREAD = 256 << 20
_SQL_TYPES = {
    pa.int64(): "BIGINT",
    pa.float64(): "DOUBLE",
    pa.bool_(): "BOOLEAN",
    pa.string(): "VARCHAR",
    pa.date32(): "DATE",
    pa.timestamp("us"): "TIMESTAMP",
    pa.timestamp("ns"): "TIMESTAMP",
}


class ParquetFiles(DuckDB):
    """One file, or all the files under a folder, with its `name=value` subfolders as columns."""

    def __init__(self, location: PathLike) -> None:
        if "://" in os.fspath(location):
            raise DataError(f"{location} is an address. Download the data and give its path.")
        path = Path(os.path.abspath(os.path.expanduser(location)))
        self.source = path.name
        self.folder = ParquetFolder(path)
        self.facts = self.folder.facts
        with self.reporting():
            relation = connect().sql(_query(self.folder))
            names = (f"#{at + 1} AS {_name(c.name)}" for at, c in enumerate(self.folder.columns))
            relation = relation.project(", ".join(names))
        super().__init__(relation)

    def _names(self) -> list[str]:
        # DuckDB renames a column that differs from an earlier one only in case.
        return [column.name for column in self.folder.columns]

    def as_read(self, position: int, array: Any) -> Any:
        """DuckDB reads a categorical as plain text, so its order is taken from the files."""
        column = self.folder.columns[position]
        if not (pa.types.is_dictionary(column.type) and pa.types.is_string(array.type)):
            return column.flagged(array)
        wanted = dict.fromkeys(array.unique().drop_null().to_pylist())
        order: dict[str, None] = {}
        with self.reporting():
            for categories in self._categories(self.columns[position]):
                order |= dict.fromkeys(categories)
                if wanted.keys() <= order.keys():
                    break
        levels = pa.array(list(order | wanted), pa.string())
        return pa.DictionaryArray.from_arrays(pc.index_in(array, levels).combine_chunks(), levels)

    def _categories(self, name: str) -> Iterator[list[str]]:
        for path in self.folder.files:
            with parquet.ParquetFile(path) as file:
                for batch in file.iter_batches(columns=[name]):
                    if not batch.num_columns or not pa.types.is_dictionary(batch[0].type):
                        break
                    yield batch[0].dictionary.to_pylist()


def _query(folder: ParquetFolder) -> str:
    """Files of one schema are scanned together, and converted to the folder's common types.

    DuckDB's own reading of partitions would guess their types, and take in the folders above.
    """
    scans, file_name = [], unique_name()
    groups: dict[Any, list[int]] = {}
    for index, schema in enumerate(folder.schemas):
        groups.setdefault((tuple(schema.names), tuple(schema.types)), []).append(index)
    for group in groups.values():
        paths = [str(folder.files[index]) for index in group]
        # Separators are made alike, since on Windows DuckDB may report either kind.
        known = _texts(path.replace("\\", "/") for path in paths)
        place = f"list_position({known}, replace({file_name}, chr(92), '/'))"
        values = []
        for column in folder.columns:
            if column.partition is None:
                values.append(_converted(*column.stored.get(group[0], (0, pa.null())), column.type))
            else:
                texts = _texts(column.partition.take(group).cast(pa.string()).to_pylist())
                values.append(f"CAST({texts} AS {_SQL_TYPES[column.type]}[])[{place}]")
        listed = ", ".join(f"{value} AS {alias(at)}" for at, value in enumerate(values))
        scans.append(
            f"SELECT {listed} FROM read_parquet({_texts(map(glob.escape, paths))}, "
            f"hive_partitioning = false, filename = '{file_name}')"
        )
    return " UNION ALL ".join(scans)


def _converted(position: int, stored: Any, common: Any) -> str:
    """A file's column as the folder's type, by the same rules as reading it into memory."""
    value, types = f"#{position + 1}", pa.types
    if stored == common:
        return value
    if types.is_null(stored):
        value = "NULL"
    elif types.is_duration(stored):  # which Parquet holds as a count of ticks
        value = f"{value} / {TICKS_A_DAY[stored.unit]}"
    elif stored == pa.float32() or types.is_decimal(stored):
        value = f"CAST({value} AS VARCHAR)"
    elif types.is_timestamp(stored) and stored.tz:
        if offset := re.fullmatch(r"([+-])([0-9]{2}):?([0-9]{2})", stored.tz):
            minutes = 60 * int(offset[2]) + int(offset[3])
            value = f"make_timestamp(epoch_us({value})) {offset[1]} INTERVAL {minutes} MINUTE"
        else:
            value = f"timezone({_text(stored.tz)}, {value})"
    return f"CAST({value} AS {_SQL_TYPES[common]})" if common in _SQL_TYPES else value


def _text(text: str | None) -> str:
    return "NULL" if text is None else "'" + text.replace("'", "''") + "'"


def _texts(texts: Iterable[str | None]) -> str:
    return f"[{', '.join(map(_text, texts))}]"


def _name(name: str) -> str:
    return '"' + (name or "column").replace('"', '""') + '"'


def connect() -> Any:
    """A private DuckDB that spills past a quarter of the memory, and downloads nothing."""
    import duckdb

    memory = available_memory() // 4
    connection = duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            # It would keep a copy of each file that the system's own cache has already.
            "enable_external_file_cache": False,
            "memory_limit": f"{memory}B",
            "threads": max(min(os.cpu_count() or 1, memory // _MEMORY_PER_THREAD), 1),
            "temp_directory": os.path.join(_spill_folder().path, unique_name()),
        }
    )
    connection.execute("SET enable_progress_bar = false")
    return connection


@cache
def _spill_folder() -> ScratchFolder:
    """Closed to other users. It lasts as long as the process, since a scored relation may."""
    return ScratchFolder()
