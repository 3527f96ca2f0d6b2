"""Some of a batched portfolio's rows, or a few arrays of them all, brought into memory."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from glmcred._arrays import Floats, Ints
from glmcred._batched import (
    RowArray,
    gathered,
    joined_by,
    random_draws,
    row_wise,
    source_of,
)
from glmcred.engines.batched import Kept, cluster_draws
from glmcred.io.batches import Layout, from_ipc, to_ipc
from glmcred.portfolio.plan import Plan, make_portfolio
from glmcred.portfolio.portfolio import Portfolio
from glmcred.table.batched import BatchedTable
from glmcred.table.table import Table


def picked_rows(batch: Kept, rows: Ints) -> list[tuple[Any, Ints]]:
    """Some rows and their places, in the form that `as_one_table` joins."""
    return [(to_ipc(batch.rows.take(rows)), batch.places[rows].astype(np.int64))]


def as_one_table(layout: Layout, picked: Sequence[tuple[Any, Ints]]) -> tuple[Table, Ints]:
    """The picked rows, once each and in their order in the data; and where each was picked."""
    places, first = np.unique(np.concatenate([own for _, own in picked]), return_index=True)
    rows = pa.concat_tables(from_ipc(content) for content, _ in picked).take(first)
    return layout.table(rows, pd.Index(places)), first


def rows_of(table: BatchedTable, chosen: Any, *arrays: Any) -> tuple[Table, list[Floats]]:
    """The few rows that a mask or positions choose, in memory; and their entries of some arrays."""

    def pick(batch: Any, rows: Any, *by_row: Floats) -> list[Any]:
        rows = np.arange(len(batch.rate))[rows]
        return [(batch.layout, picked_rows(batch, rows)[0], [each[rows] for each in by_row])]

    picks = joined_by(operator.add)(pick)(RowArray(table.row_array.source), chosen, *arrays)
    layouts, picked, values = zip(*picks, strict=True)
    rows, order = as_one_table(layouts[0], picked)
    return rows, [np.concatenate(parts)[order] for parts in zip(*values, strict=True)]


def positions_of(rows: Any) -> Any:
    """Each row's position in the data, given any array or table of the rows."""
    passes: Any = source_of(rows)
    return passes.array(operator.attrgetter("places"))


def in_order(*arrays: Floats) -> list[Floats]:
    """Arrays of all the rows, brought into memory."""
    places, *found = gathered(positions_of(arrays), *arrays)
    order = np.argsort(places)
    return [each[order] for each in found]


def sample_of(table: BatchedTable, size: int, *arrays: Any) -> tuple[Table, list[Floats]]:
    """About so many rows at random, and their entries of some arrays."""
    return rows_of(table, random_draws(table) < size / len(table), *arrays)


def sampled_portfolio(plan: Plan, portfolio: Portfolio, size: int) -> Portfolio:
    """About so many of a batched portfolio's rows, in memory. A cluster is taken whole or not."""
    table = portfolio.rows
    draws = row_wise(cluster_draws)(table, plan.cluster) if plan.cluster else random_draws(table)
    return make_portfolio(plan, rows_of(table, draws < size / len(table))[0])
