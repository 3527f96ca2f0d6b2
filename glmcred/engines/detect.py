"""Which data goes to an engine. No engine is imported to find out."""

from __future__ import annotations

from typing import Literal

from glmcred.io.parquet_folder import parquet_path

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
    if (path := parquet_path(data)) is None:
        return frame_kind(data) is not None
    from pyarrow import parquet

    try:
        return path.is_dir() or bool(parquet.read_metadata(path).num_rows >= SMALL_FILE)
    except (OSError, ValueError):  # `read` says what is wrong with it
        return False


def frame_kind(data: object) -> Kind | None:
    """The engine that a frame belongs to."""
    for kind in type(data).__mro__:
        package = kind.__module__.partition(".")[0].lstrip("_")
        engine = _FRAMES.get((package, kind.__name__))
        if engine and not kind.__module__.startswith("pyspark.pandas"):
            return engine
    return None
