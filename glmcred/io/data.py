"""Whatever a caller passes as data, as a table."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import pandas as pd
from numpy.typing import NDArray

from glmcred._files import PathLike
from glmcred.table.frames import is_polars, is_spark
from glmcred.table.table import Table, from_frame, header_of


class Frame(Protocol):
    """The frame of a library other than pandas, such as polars, Arrow, DuckDB or Spark."""

    @property
    def columns(self) -> Any: ...


Data: TypeAlias = (
    pd.DataFrame
    | Table
    | Frame
    | PathLike
    | Mapping[str, Any]
    | Sequence[Mapping[str, Any]]
    | NDArray[Any]
)
"""A frame, a file's path, a dict of columns, one quote or a list of quotes."""


Keep: TypeAlias = Callable[[Table], NDArray[Any]]
"""Given rows that look like totals or footnotes, which of them to keep all the same."""


def as_table(data: Data, keep: Keep | None = None) -> Table:
    """The data as a table, read from its file if it is a path."""
    if isinstance(data, str | os.PathLike):
        # The readers are slow to import, and pricing a frame needs none of them.
        from glmcred.io.reader import read_keeping

        return read_keeping(data, keep)
    return from_frame(data)


def some_columns(data: Any, choose: Callable[[Table], list[str]]) -> Table:
    """The columns that `choose` names, given the header. Parquet and engines read no others."""
    from glmcred.io.parquet_folder import ParquetFolder, parquet_path

    def positions(names: Sequence[str]) -> list[int]:
        chosen = choose(header_of(names))
        return [at for at, name in enumerate(names) if name.strip() in chosen]

    if path := parquet_path(data):
        folder = ParquetFolder(path)
        return folder.table(positions([column.name for column in folder.columns]))
    if type(data).__name__ == "DuckDBPyRelation":
        return from_frame(data.project(", ".join(f"#{at + 1}" for at in positions(data.columns))))
    if is_spark(data) or (is_polars(data) and hasattr(data, "collect_schema")):
        names = data.columns if is_spark(data) else data.collect_schema().names()
        kept = positions(names)
        return from_frame(data.drop(*(name for at, name in enumerate(names) if at not in kept)))
    table = as_table(data)
    return table.select(choose(table))
