"""From an engine's rows to a portfolio of cells, on which the fit is that of the rows."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw

from glmcred.engines.batched import batched_portfolio
from glmcred.engines.engine import floats, open_engine
from glmcred.engines.rows import Rows, TooManyError
from glmcred.engines.summing import Summing, engine_roles
from glmcred.io.batches import open_batches
from glmcred.portfolio.plan import Plan, capped, make_portfolio
from glmcred.portfolio.portfolio import Portfolio
from glmcred.table.table import Table


class EngineSource:
    """Data that is not read whole."""

    def __init__(self, data: Any) -> None:
        self.data = data
        self.engine = engine = open_engine(data)
        self.header: Table = engine.header
        """The columns' names, and no rows."""

    def portfolio(self, plan: Plan) -> Portfolio:
        """The rows checked as `load_portfolio` checks them, and summed as far as the model lets."""
        rows = Rows(self.engine, plan)
        try:
            if plan.cluster:  # Sums by cell would not keep the clusters apart.
                rows.leave_to_passes()
            parts = engine_roles(rows)
            return capped(plan, Summing(rows, parts).portfolio()) if parts else _distinct_rows(rows)
        except TooManyError:
            pass
        batches = open_batches(self.data)
        assert batches is not None
        return batched_portfolio(plan, batches)


def open_source(data: Any) -> EngineSource:
    """A DuckDB relation, polars LazyFrame, Spark DataFrame, or a Parquet file or folder."""
    return EngineSource(data)


def _distinct_rows(rows: Rows) -> Portfolio:
    """The engine only counts equal rows, and the response and volume are worked out in memory."""
    keys = [rows.whole(key.name) if key.bands else key for key in rows.keys_and_roles()]
    frame = rows.frame.with_columns(every=nw.lit(0)).select("every", *(key.code for key in keys))
    rows.check_size(frame, rows.frame, keys)
    grouped = frame.group_by(frame.collect_schema().names()).agg(nw.len().alias("n"))
    cells = rows.cells(grouped, rows.frame, keys)
    table, count = rows.table(keys, cells), floats(cells["n"])
    rows.check_any(count)
    return make_portfolio(rows.plan, table, count)
