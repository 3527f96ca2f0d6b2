"""Data that is never held whole: its rows in Arrow batches, worked on where they lie."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import pandas as pd
import pyarrow as pa

from glmcred._files import ScratchFolder
from glmcred._lazy import cached_property
from glmcred.errors import DataError, GlmcredError, LimitError
from glmcred.io.parquet_folder import FolderColumn, ParquetFolder, parquet_path
from glmcred.io.progress import followed
from glmcred.io.stores import FolderStore, Keyed, Store, in_threads
from glmcred.table.frames import is_polars, is_spark
from glmcred.table.origin import Origin
from glmcred.table.table import Table, from_arrays

T = TypeVar("T")

BATCH_ROWS = 500_000
"""Enough that a batch's sums by level cost little beside its rows, and a column takes 4 MB."""


@dataclass(frozen=True)
class Layout:
    """What makes a table of some of the rows."""

    names: Sequence[str]
    source: str | None = None
    stored: Sequence[FolderColumn] = ()
    facts: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def portable(self) -> Layout:
        """Without each file's types, which would otherwise travel with every batch."""
        stored = [FolderColumn(c.name, caveat=c.caveat, utc=c.utc) for c in self.stored]
        return replace(self, stored=stored)

    def table(self, rows: Any, places: pd.Index) -> Table:
        """Arrow's rows, named by their `places` as they would be if the data were read whole."""
        arrays = rows.columns
        if self.stored:
            arrays = [c.flagged(array) for c, array in zip(self.stored, arrays, strict=True)]
            places = places + 1
        return from_arrays(self.names, arrays, Origin(places, "row", self.source, facts=self.facts))


class Batch(NamedTuple):
    """A run of rows."""

    rows: Any
    """An Arrow table."""
    first: int
    """The place of the first in the whole."""
    layout: Layout

    def table(self) -> Table:
        return self.layout.table(self.rows, pd.RangeIndex(self.first, self.first + len(self.rows)))


class Batches(ABC):
    """Some columns of an engine's frame, or of Parquet files."""

    engine: str

    def __init__(self, native: Any, layout: Layout) -> None:
        self.native, self.layout = native, layout

    @cached_property
    def header(self) -> Table:
        """The columns' names, and no rows."""
        nothing = Origin(pd.RangeIndex(0), "row", self.layout.source, facts=self.layout.facts)
        return from_arrays(self.layout.names, [[]] * len(self.layout.names), nothing)

    def select(self, names: Iterable[str]) -> Batches:
        """Only these columns, in the order of the data."""
        chosen, layout = set(map(self.header.resolve, names)), self.layout
        places = [at for at, name in enumerate(self.header.columns) if name in chosen] or [0]
        stored = [layout.stored[at] for at in places] if layout.stored else ()
        layout = replace(layout, names=[layout.names[at] for at in places], stored=stored)
        with self.reporting():
            return type(self)(self._project(places), layout)

    @cached_property
    def rows(self) -> int:
        with self.reporting():
            return self._count()

    def reporting(self) -> Any:
        return reporting(self.engine, self.layout.source)

    @abstractmethod
    def _project(self, places: Sequence[int]) -> Any: ...

    @abstractmethod
    def _count(self) -> int: ...

    @abstractmethod
    def head(self) -> Batch:
        """The first batch, which is empty if the data is."""

    @abstractmethod
    def folded(self, work: Callable[[Batch], T], join: Callable[[T, T], T], doing: str) -> T:
        """What the work makes of each batch, joined into one. There must be some rows."""

    @abstractmethod
    def stored(
        self,
        work: Callable[[Batch], Keyed],
        doing: str,
        *,
        beside: Store | None = None,
        folder: Path | None = None,
    ) -> Store:
        """What the work makes of each batch, with what is in the store `beside`, which it uses up.

        Outside Spark, it is kept in `folder`, or else in the system's temporary one.
        """


class _Local(Batches):
    """Batches that the engine hands to this process."""

    @abstractmethod
    def _tables(self) -> Iterator[Any]:
        """Arrow tables of any size, and at least one."""

    def __iter__(self) -> Iterator[Batch]:
        first = 0
        with self.reporting():
            for rows in rebatched(self._tables(), BATCH_ROWS):
                yield Batch(rows, first, self.layout.portable)
                first += len(rows)
        check_rows(self.engine, first, self.rows)

    def head(self) -> Batch:
        with self.reporting():
            return Batch(next(rebatched(self._tables(), BATCH_ROWS)), 0, self.layout)

    def _each(self, work: Callable[[Batch], T], doing: str) -> Iterator[T]:
        # They are counted first, since DuckDB ends a stream when it gets another query.
        return followed(in_threads(work, self), doing, -(-self.rows // BATCH_ROWS))

    def folded(self, work: Callable[[Batch], T], join: Callable[[T, T], T], doing: str) -> T:
        return reduce(join, self._each(work, doing))

    def stored(
        self,
        work: Callable[[Batch], Keyed],
        doing: str,
        *,
        beside: Store | None = None,
        folder: Path | None = None,
    ) -> Store:
        if isinstance(beside, FolderStore):
            store = beside
        elif folder is None:
            scratch = ScratchFolder()
            store = FolderStore(scratch.path, scratch)
        else:
            store = FolderStore(folder)
        deque(self._each(lambda batch: store.add(work(batch)), doing), 0)
        return store


class _Files(_Local):
    engine = "Arrow"

    def _project(self, places: Sequence[int]) -> Any:
        return self.native

    def _count(self) -> int:
        return int(self.native.rows)

    def _tables(self) -> Iterator[Any]:
        yield from self.native.batches(self.layout.stored, BATCH_ROWS)


class _DuckDB(_Local):
    engine = "DuckDB"

    def _project(self, places: Sequence[int]) -> Any:
        return self.native.project(", ".join(f"#{at + 1}" for at in places))

    def _count(self) -> int:
        return int(self.native.aggregate("count(*)").fetchall()[0][0])

    def _tables(self) -> Iterator[Any]:
        with self.native.project("*").to_arrow_reader(BATCH_ROWS) as reader:
            yield reader.schema.empty_table()
            yield from (pa.Table.from_batches([batch]) for batch in reader)


class _Polars(_Local):
    engine = "polars"

    def _project(self, places: Sequence[int]) -> Any:
        import polars as pl

        return self.native.select(pl.nth(places))

    def _count(self) -> int:
        import polars as pl

        return int(self.native.select(pl.len()).collect(engine="streaming").item())

    def _tables(self) -> Iterator[Any]:
        import polars as pl

        # Only an Enum has an order of its own; a Categorical's is that of first sight.
        frame = self.native.with_columns(pl.col(pl.Categorical).cast(pl.String))
        yield frame.head(0).collect().to_arrow()
        yield from (part.to_arrow() for part in frame.collect_batches(chunk_size=BATCH_ROWS))


def open_batches(data: Any) -> Batches | None:
    """The batches of Parquet files or an engine's lazy frame; None for any other data."""
    if isinstance(data, Batches):
        return data
    if path := parquet_path(data):
        folder = ParquetFolder(path)
        names = [column.name for column in folder.columns]
        return _Files(folder, Layout(names, path.name, folder.columns, folder.facts))
    if type(data).__name__ == "DuckDBPyRelation":
        return _DuckDB(data, Layout(data.columns))
    if is_polars(data) and type(data).__name__ == "LazyFrame":
        with reporting("polars", None):
            return _Polars(data, Layout(data.collect_schema().names()))
    if is_spark(data):
        from glmcred.io.spark import SparkBatches

        return SparkBatches(data, Layout(data.columns))
    return None


def rebatched(tables: Iterable[Any], size: int) -> Iterator[Any]:
    """The same rows in tables of `size`, and a shorter one last. No rows give one empty table."""
    waiting, given = None, False
    for table in tables:
        waiting = pa.concat_tables([waiting, table]) if waiting else table
        while len(waiting) >= size:
            yield waiting[:size]
            waiting, given = waiting[size:], True
    if waiting is not None and (len(waiting) or not given):
        yield waiting


def to_ipc(rows: Any) -> bytes:
    """An Arrow table as bytes. Its pickle would hold the whole of any table that it is cut from."""
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, rows.schema) as writer:
        writer.write_table(rows)
    return bytes(sink.getvalue())


def from_ipc(content: Any) -> Any:
    return pa.ipc.open_stream(pa.py_buffer(content)).read_all()


def check_rows(engine: str, found: float, expected: float) -> None:
    """Refuse data whose number of rows changes from one pass to the next."""
    if found != expected:
        raise DataError(
            f"{engine} gave different rows on different passes over the data. Store "
            "the result of a sample, a stream or a changing table, and use that."
        )


@contextmanager
def reporting(engine: str, source: str | None) -> Iterator[None]:
    """Turn an engine's failures into our errors."""
    try:
        yield
    except GlmcredError:
        raise
    except Exception as error:  # each engine has classes of its own
        cause = " ".join(str(error).split())[:600]
        if "memoryerror" in f"{type(error).__name__}{cause}".lower().replace(" ", ""):
            raise LimitError(f"{engine} ran out of memory or spill space: {cause}") from error
        if engine == "Spark" and "No module named" in str(error):
            cause += " Install glmcred for the workers' Python, which PYSPARK_PYTHON names."
        raise DataError(f"{engine} cannot read {source or 'the data'}: {cause}") from error
