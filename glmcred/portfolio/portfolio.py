"""From a table to a portfolio: the rows that a model can use, with the others accounted for."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from glmcred._arrays import Bools, Floats, Ints
from glmcred._batched import additive
from glmcred.errors import DataError
from glmcred.expressions.evaluate import numbers
from glmcred.families.base import Family
from glmcred.families.observations import Observations
from glmcred.portfolio.screening import Ledger, Roles, Screen, whole_volume
from glmcred.table.batched import BatchedTable
from glmcred.table.carry import mention
from glmcred.table.table import Table
from glmcred.tariff.model import Adjustment


@dataclass(frozen=True, eq=False)
class Portfolio:
    """The rows that a model is fitted to."""

    table: Table
    """A row for each record."""
    observations: Observations
    roles: Roles
    kept: Ints | None = None
    """The positions of these rows in the table given, if any were left out."""
    empty: int = 0
    """The number of rows left out for having no exposure and no response."""
    dropped: list[str] = field(default_factory=list)
    """What was left out as invalid at the caller's wish, in words."""
    count: Floats | None = None
    """The number of original rows behind each record, if a record can stand for several."""
    adjustments: list[Adjustment] = field(default_factory=list)
    """What has been done to the response, such as capping."""
    uncapped: Floats | None = None
    """Each record's rate as it was observed, if claims have been capped."""
    summed: bool = False
    """Whether the records are an engine's sums, and so are not rows that the user can see."""
    keys: Sequence[str] = ()
    """The columns of `table` that no term reads, and whose names suggest a policy or a client."""
    given: Table | None = None
    """The table given, with all its rows and columns, for a later look by another column."""
    batches: BatchedTable | None = None
    """If the rows stay in an engine, their table. `table` then only stands for them, and the
    observations are batched too."""

    @property
    def rows(self) -> Any:
        """The table of the observations, to be read only in `row_wise` or `additive` functions."""
        return self.table if self.batches is None else self.batches

    @property
    def in_cells(self) -> bool:
        """Whether an engine has summed the rows, so that they cannot be told apart any more."""
        return self.summed and self.batches is None

    def describe_rows(self, rows: Bools | Ints) -> str:
        """Name the records that a mask marks, or those at some positions."""
        if self.batches is None:
            return self.table.describe_rows(rows)
        return str(additive(mention)(self.rows, rows))

    def __getstate__(self) -> dict[str, object]:
        # The columns that no term reads may be large or private, so they stay out of a pickle.
        return vars(self) | {"given": None}


def load_portfolio(
    table: Table,
    roles: Roles,
    family: Family,
    *,
    as_numbers: Sequence[ast.expr] = (),
    as_levels: Sequence[str] = (),
    drop: bool = False,
    summed: Floats | None = None,
) -> Portfolio:
    """Check every row.

    Args:
        table: The data.
        roles: The response and its volume.
        family: The family, which may exclude some responses.
        as_numbers: The expressions that the model's terms read as numbers.
        as_levels: The columns that they read as levels.
        drop: Whether an invalid row is left out and reported. If not, it is an error.
        summed: If an engine has counted equal rows, the number behind each row of the table.

    Returns:
        The rows that pass.
    """
    if not len(table):
        raise DataError(f"{table.source or 'The table'} is empty: it has no rows.")
    roles = roles.learnt(table, summed)
    observations, out, ledger = screened(
        table, roles, family, as_numbers, as_levels, drop=drop, summed=summed
    )
    kept = np.flatnonzero(~out) if out.any() else None
    if kept is not None:
        table, observations = table.take(kept), observations.take(kept)
    return Portfolio(
        table,
        observations,
        roles,
        kept if summed is None else None,
        ledger.empty,
        ledger.dropped,
        observations.count,
        summed=summed is not None,
    )


def screened(
    table: Table,
    roles: Roles,
    family: Family,
    as_numbers: Sequence[ast.expr],
    as_levels: Sequence[str],
    *,
    drop: bool | None,
    summed: Floats | None = None,
) -> tuple[Observations, Bools, Ledger]:
    """The observations of all the rows, those that are to be left out, and why."""
    values, rate, volume = read = roles.read(table)
    count, whole, total = summed, volume, values if roles.exposure else values * volume
    if roles.repeats:
        repeats = numbers(roles.repeats, table)
        count = repeats if summed is None else repeats * summed
    if count is not None:
        whole, total = volume * count, total * count
    ledger = Ledger(drop, whole_volume(whole))
    screen = Screen(table, summed, whole, total, ledger)
    screen.check_roles(roles, family, read)
    screen.check_terms(as_numbers, as_levels)
    return Observations(rate, volume, count), screen.out, ledger
