"""Which data goes to an engine. No engine is imported to find out."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Literal

from glmcred.io.parquet_folder import data_files, is_parquet

SMALL_FILE = 2_000_000
"""A single Parquet file of fewer rows than this is read whole, as any other file is."""

Kind = Literal["duckdb", "polars", "spark"]

_FRAMES: dict[tuple[str, str], Kind] = {
    ("duckdb", "DuckDBPyRelation"): "duckdb",
    ("polars", "LazyFrame"): "polars",
    ("pyspark", "DataFrame"): "spark",
}


def is_lazy(data: object) -> bool:
    """Whether `data` is an engine's frame, a folder of Parquet files or one large Parquet file."""
    if not isinstance(data, str | os.PathLike):
        return frame_kind(data) is not None
    path = Path(os.path.expanduser(data))
    try:
        if path.is_dir():
            return any(map(is_parquet, data_files(path)))
        if not is_parquet(path):
            return False
        from pyarrow import parquet

        return bool(parquet.read_metadata(path).num_rows >= SMALL_FILE)
    except (OSError, ValueError):  # `read` says what is wrong with it
        return False


def frame_kind(data: object) -> Kind | None:
    """The engine that a frame belongs to."""
    for kind in type(data).__mro__:
        package = kind.__module__.partition(".")[0].lstrip("_")
        found = _FRAMES.get((package, kind.__name__))
        if found and not kind.__module__.startswith("pyspark.pandas"):
            return found
    return None
