"""Pricing rows where they are: the tariff goes to the engine, and no row comes back."""

from __future__ import annotations

from typing import Any

from glmcred._messages import listing
from glmcred.data.table import as_table
from glmcred.engines.engine import DuckDB, Engine, Polars, alias, open_engine, unique_name
from glmcred.errors import DataError
from glmcred.formula.syntax import columns_of, parse_expression
from glmcred.tariff.export.dialects import DIALECTS
from glmcred.tariff.export.sql import to_sql
from glmcred.tariff.model import Model
from glmcred.tariff.scoring import Quotes, Scorer


def score(model: Model, data: Any) -> Any:
    """The engine's own lazy frame with one more column, `rate`: null where there is no price."""
    engine = open_engine(data)
    header = engine.header
    if header.has("rate"):
        raise DataError("The data already has a column named 'rate'. Rename it first.")
    places = {name: header.columns.index(header.resolve(name)) for name in _columns(model)}
    with engine.reporting():
        if isinstance(engine, Polars):
            return _by_batch(model, engine, places)
        return _by_sql(model, engine, places)


def _columns(model: Model) -> list[str]:
    texts = [variable.expression for variable in model.factors]
    texts += [variable.expression for variable in model.numbers]
    texts += [offset for part in model.parts.values() for offset in part.offsets]
    return list(dict.fromkeys(c for text in texts for c in columns_of(parse_expression(text))))


def _by_sql(model: Model, engine: Engine, places: dict[str, int]) -> Any:
    """The query reads a view in which the tariff's columns go by the tariff's names."""
    folded = [name.casefold() for name in places]
    if alike := [name for name in places if folded.count(name.casefold()) > 1]:
        raise DataError(
            f"The tariff reads columns that differ only in case, {listing(map(repr, alike))}, and "
            f"{engine.name}'s SQL cannot tell them apart. Use predict, or a polars LazyFrame."
        )
    dialect = "duckdb" if isinstance(engine, DuckDB) else "spark"
    view, quote, width = unique_name(), DIALECTS[dialect].name, len(engine.columns)
    query = to_sql(model, view, dialect=dialect)
    passed = [f"{view}_{at}" for at in range(width)]
    inward = [f"{alias(at)} AS {name}" for at, name in enumerate(passed)]
    inward += [f"{alias(at)} AS {quote(name)}" for name, at in places.items()]
    rows = engine.frame(range(width)).to_native()
    if isinstance(engine, DuckDB):
        names = [*zip(range(width), engine.columns, strict=True), (len(inward), "rate")]
        priced = rows.project(", ".join(inward)).query(view, query)
        return priced.project(", ".join(f"#{at + 1} AS {quote(name)}" for at, name in names))
    both = rows.select(*map(alias, [*range(width), *places.values()]))
    both.toDF(*passed, *places).createTempView(view)
    priced = rows.sparkSession.sql(query).toDF(*map(alias, range(len(inward) + 1)))
    return priced.select(*map(alias, [*range(width), len(inward)])).toDF(*engine.columns, "rate")


def _by_batch(model: Model, engine: Engine, places: dict[str, int]) -> Any:
    """polars' SQL lacks what the export uses, so the scorer in memory prices each batch."""
    import polars as pl

    scorer = Scorer(model)

    def rates(batch: pl.Series) -> pl.Series:
        table = as_table({name: batch.struct.field(alias(at)) for name, at in needed.items()})
        return pl.Series(Quotes(scorer, table, "nan", "nan").rates(), nan_to_null=True)

    # A tariff that reads no column still needs to know how many rows there are.
    needed = places or {"rows": 0}
    columns = pl.struct(pl.nth(at).alias(alias(at)) for at in set(needed.values()))
    return engine.native.with_columns(
        rate=columns.map_batches(rates, return_dtype=pl.Float64, is_elementwise=True)
    )
