"""The few things that each engine does in its own way. All else goes through narwhals."""

from __future__ import annotations

import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pyarrow as pa

from glmcred._arrays import Floats
from glmcred.engines.detect import frame_kind
from glmcred.errors import DataError
from glmcred.io.batches import reporting
from glmcred.table.frames import spark_to_arrow
from glmcred.table.table import header_of

Frame = nw.LazyFrame[Any]
Columns = dict[str, Any]
"""Collected arrays by name, of Arrow or polars."""


class Engine(ABC):
    """A user's lazy frame. Its columns are reached by position, as `c0`, `c1` and so on, so that
    no name of the user's enters a query."""

    name: str
    source: str | None = None
    """The name of the file or folder, if there is one."""
    facts: dict[str, Any] | None = None
    """What `prepare` recorded in that folder."""

    def __init__(self, native: Any) -> None:
        self.native = native
        with self.reporting():
            self.columns = self._names()
        self.header = header_of(self.columns, self.source)

    def frame(self, positions: Sequence[int]) -> Frame:
        with self.reporting():
            frame: Frame = nw.from_native(self._by_position(positions))
        return frame

    def collect(self, frame: Frame) -> Columns:
        with self.reporting():
            return self._collect(frame.to_native())

    def distinct(self, frame: Frame, groups: Sequence[Sequence[str]]) -> list[int]:
        """Roughly how many distinct rows each group of columns has, in one pass and no memory."""
        with self.reporting():
            return [int(count) for count in self._distinct(frame.to_native(), groups)]

    def worked_out(self, frame: Frame, names: Sequence[str]) -> Frame:
        """The same frame, with a hint that these columns are to be computed only once."""
        return frame

    def as_read(self, position: int, array: Any) -> Any:
        """A collected column, as it would be if the data were read whole."""
        return array

    def reporting(self) -> AbstractContextManager[None]:
        return reporting(self.name, self.source)

    def _names(self) -> list[str]:
        return list(self.native.columns)

    @abstractmethod
    def _by_position(self, positions: Sequence[int]) -> Any: ...

    @abstractmethod
    def _collect(self, native: Any) -> Columns: ...

    @abstractmethod
    def _distinct(self, native: Any, groups: Sequence[Sequence[str]]) -> Sequence[int]: ...


class DuckDB(Engine):
    name = "DuckDB"

    def _by_position(self, positions: Sequence[int]) -> Any:
        return self.native.project(", ".join(f"#{at + 1} AS {alias(at)}" for at in positions))

    def _collect(self, native: Any) -> Columns:
        return _from_arrow(pa.table(native))

    def _distinct(self, native: Any, groups: Sequence[Sequence[str]]) -> Sequence[int]:
        counts = (f"approx_count_distinct(hash({', '.join(group)}))" for group in groups)
        return list(native.aggregate(", ".join(counts)).fetchall()[0])


class Polars(Engine):
    name = "polars"

    def _names(self) -> list[str]:
        return list(self.native.collect_schema().names())

    def _by_position(self, positions: Sequence[int]) -> Any:
        import polars as pl

        return self.native.select(pl.nth(at).alias(alias(at)) for at in positions)

    def _collect(self, native: Any) -> Columns:
        return dict(native.collect(engine="streaming").to_dict())

    def _distinct(self, native: Any, groups: Sequence[Sequence[str]]) -> Sequence[int]:
        import polars as pl

        counts = native.select(
            pl.struct(group).hash().approx_n_unique().alias(str(index))
            for index, group in enumerate(groups)
        )
        return list(counts.collect(engine="streaming").row(0))


class Spark(Engine):
    name = "Spark"

    def worked_out(self, frame: Frame, names: Sequence[str]) -> Frame:
        from pyspark.sql import functions

        # Spark copies a column's expression into each filter that reads it, and the copies can
        # take minutes to compile. It never copies one that it takes to be non-deterministic.
        always = functions.spark_partition_id() >= 0
        held = {name: functions.when(always, functions.col(name)) for name in names}
        same: Frame = nw.from_native(frame.to_native().withColumns(held))
        return same

    def _by_position(self, positions: Sequence[int]) -> Any:
        renamed = self.native.toDF(*map(alias, range(len(self.columns))))
        return renamed.select(*map(alias, positions))

    def _collect(self, native: Any) -> Columns:
        return _from_arrow(spark_to_arrow(native))

    def _distinct(self, native: Any, groups: Sequence[Sequence[str]]) -> Sequence[int]:
        from pyspark.sql import functions

        counts = (functions.approx_count_distinct(functions.xxhash64(*group)) for group in groups)
        return list(native.agg(*counts).collect()[0])


def open_engine(data: Any) -> Engine:
    """The engine of a lazy frame, or DuckDB for the path of a Parquet file or folder."""
    if isinstance(data, str | os.PathLike):
        from glmcred.engines.parquet import ParquetFiles

        return ParquetFiles(data)
    kind = frame_kind(data)
    if kind is None:
        raise DataError(
            "Expected a DuckDB relation, a polars LazyFrame, a Spark DataFrame or the path of a "
            f"Parquet file or folder, not {type(data).__name__}. For data in memory, use predict."
        )
    return DuckDB(data) if kind == "duckdb" else Polars(data) if kind == "polars" else Spark(data)


def alias(position: int) -> str:
    return f"c{position}"


def unique_name() -> str:
    """A name that no view or folder has."""
    return f"glmcred_{uuid.uuid4().hex}"


def floats(array: Any) -> Floats:
    """A collected array as floats, NaN where it is null."""
    return np.asarray(array.to_numpy(), dtype=np.float64)


def _from_arrow(table: Any) -> Columns:
    return dict(zip(table.column_names, table.columns, strict=True))
