"""Pricing rows where they are: the tariff goes to the engine, and no row comes back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats
from glmcred._messages import listing, warn
from glmcred.engines.engine import DuckDB, Engine, Polars, alias, open_engine, unique_name
from glmcred.engines.parquet import ParquetFiles
from glmcred.errors import DataError, DataWarning
from glmcred.io.data import as_table
from glmcred.tariff.export.dialects import DIALECTS
from glmcred.tariff.export.inputs import inputs
from glmcred.tariff.export.sql import to_sql
from glmcred.tariff.model import Model
from glmcred.tariff.scoring import Quotes, Scorer


def score(model: Model, data: Any) -> Any:
    """The engine's own lazy frame with one more column, `rate`: null where there is no price."""
    engine = open_engine(data)
    header = engine.header
    if header.has("rate"):
        raise DataError("The data already has a column named 'rate'. Rename it first.")
    if model.renewal and not header.has(model.renewal.current):
        warn(
            f"The quotes have no column {model.renewal.current!r} of current premiums, so all are "
            "priced as new business, with no cap. To say so, give that column as 0 or null.",
            DataWarning,
        )
        model = replace(model, renewal=None)
    places = {name: header.columns.index(header.resolve(name)) for name in inputs(model)}
    if isinstance(engine, ParquetFiles):
        engine.folder.check_clocks(places.values())
    with engine.reporting():
        if isinstance(engine, Polars):
            return _by_batch(model, engine, places)
        return _by_sql(model, engine, places)


def _by_sql(model: Model, engine: Engine, places: dict[str, int]) -> Any:
    """The query reads a view of the user's columns under neutral names, and of copies of those
    that the tariff reads under the tariff's names."""
    folded = [name.casefold() for name in places]
    if alike := [name for name in places if folded.count(name.casefold()) > 1]:
        raise DataError(
            f"The tariff reads columns that differ only in case, {listing(map(repr, alike))}, and "
            f"{engine.name}'s SQL cannot tell them apart. Use predict, or a polars LazyFrame."
        )
    view, originals = unique_name(), range(len(engine.columns))
    frame = engine.frame(originals)
    copies = [nw.col(alias(at)).alias(f"copy{index}") for index, at in enumerate(places.values())]
    rows = frame.select(*map(alias, originals), *copies).to_native()
    names = [*(f"{view}_{at}" for at in originals), *places]
    shown, titles = [*originals, len(names)], [*engine.columns, "rate"]
    if isinstance(engine, DuckDB):
        query = to_sql(model, view, dialect="duckdb")
        priced = _renamed(rows, range(len(names)), names).query(view, query)
        return _renamed(priced, shown, titles)
    query = to_sql(model, view, dialect="spark")
    rows.toDF(*names).createTempView(view)
    priced = rows.sparkSession.sql(query).toDF(*map(alias, range(len(names) + 1)))
    return priced.select(*map(alias, shown)).toDF(*titles)


def _renamed(relation: Any, positions: Sequence[int], names: Sequence[str]) -> Any:
    pairs = zip(positions, map(DIALECTS["duckdb"].name, names), strict=True)
    return relation.project(", ".join(f"#{at + 1} AS {name}" for at, name in pairs))


def _by_batch(model: Model, engine: Engine, places: dict[str, int]) -> Any:
    """polars' SQL lacks what the export uses, so the scorer in memory prices each batch."""
    import polars as pl

    scorer = Scorer(model)

    def rates(rows: pl.DataFrame) -> Floats:
        table = as_table({name: rows[alias(at)] for name, at in needed.items()})
        try:
            return Quotes(scorer, table, "nan", "nan").rates()
        except DataError:
            if len(rows) == 1:
                return np.array([np.nan])
        # Some cell cannot be read. Halving finds its row, and spares the others.
        half = len(rows) // 2
        return np.concatenate([rates(rows[:half]), rates(rows[half:])])

    def priced(batch: pl.Series) -> pl.Series:
        batch_rates = rates(batch.struct.unnest()) if len(batch) else np.zeros(0)
        return pl.Series(batch_rates, nan_to_null=True)

    # A tariff that reads no column still needs to know how many rows there are.
    needed = places or {"rows": 0}
    columns = pl.struct(pl.nth(at).alias(alias(at)) for at in set(needed.values()))
    return engine.native.with_columns(
        rate=columns.map_batches(priced, return_dtype=pl.Float64, is_elementwise=True)
    )
