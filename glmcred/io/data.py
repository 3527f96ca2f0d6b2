"""Whatever a caller passes as data, as a table."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import pandas as pd
from numpy.typing import NDArray

from glmcred._files import PathLike
from glmcred.table.table import Table, from_frame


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
