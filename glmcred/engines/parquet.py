"""Parquet files and folders, through an embedded DuckDB."""

from __future__ import annotations

import glob
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from glmcred._files import PathLike
from glmcred._messages import listing
from glmcred.engines.detect import data_files, is_parquet
from glmcred.engines.engine import DuckDB, unique_name
from glmcred.errors import DataError

_MEMORY_PER_THREAD = 256 << 20
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class ParquetFiles(DuckDB):
    """One file, or all the files under a folder, with its `name=value` subfolders as columns."""

    def __init__(self, location: PathLike) -> None:
        if "://" in os.fspath(location):
            raise DataError(f"{location} is an address. Download the data and give its path.")
        path = Path(os.path.abspath(os.path.expanduser(location)))
        self.source = path.name
        with self.reporting():
            self.files = _files(path)
            self.schema = parquet.read_schema(self.files[0])
            inner = [file.relative_to(path) for file in self.files]
            partitioned = any("=" in str(file.parent) for file in inner)
            root = _neutral(path) if partitioned else path
            relation = connect().read_parquet(
                [glob.escape(str(root / file)) for file in inner],
                hive_partitioning=partitioned,
                # Otherwise a column of fractions is rounded to the first file's whole numbers.
                union_by_name=True,
            )
        super().__init__(relation)

    def _names(self) -> list[str]:
        # DuckDB renames a column that differs from an earlier one only in case.
        return [*self.schema.names, *self.native.columns[len(self.schema) :]]

    def as_read(self, position: int, array: Any) -> Any:
        """DuckDB reads a categorical as plain text, so its order is taken from the files."""
        stored = self.schema.types[position] if position < len(self.schema) else pa.null()
        if not (pa.types.is_dictionary(stored) and pa.types.is_string(array.type)):
            return array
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
        for path in self.files:
            with parquet.ParquetFile(path) as file:
                for batch in file.iter_batches(columns=[name]):
                    if not batch.num_columns or not pa.types.is_dictionary(batch[0].type):
                        break
                    yield batch[0].dictionary.to_pylist()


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


def _neutral(folder: Path) -> Path:
    """A way to the folder with no `name=value` in it, which DuckDB would put over a column."""
    if "=" not in str(folder):
        return folder
    link = Path(_spill_folder().name, unique_name())
    link.symlink_to(folder, target_is_directory=True)
    return link


def connect() -> Any:
    """A private DuckDB that spills past a quarter of the memory, and downloads nothing."""
    import duckdb

    memory = available_memory() // 4
    connection = duckdb.connect(
        config={
            "autoinstall_known_extensions": False,
            "autoload_known_extensions": False,
            "memory_limit": f"{memory}B",
            "threads": max(min(os.cpu_count() or 1, memory // _MEMORY_PER_THREAD), 1),
            "temp_directory": os.path.join(_spill_folder().name, unique_name()),
        }
    )
    connection.execute("SET enable_progress_bar = false")
    return connection


def available_memory() -> int:
    """In bytes, the least of the machine's memory, its container's and the process's own limit."""
    if sys.platform == "win32":
        return 8 << 30
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


@cache
def _spill_folder() -> tempfile.TemporaryDirectory[str]:
    """Closed to other users. It lasts as long as the process, since a scored relation may."""
    return tempfile.TemporaryDirectory(prefix="glmcred-", ignore_cleanup_errors=True)
