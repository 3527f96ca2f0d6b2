"""From a table to a portfolio: the rows that a model can use, with the others accounted for."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from glmcred._arrays import Floats, Ints
from glmcred.errors import DataError
from glmcred.families.base import Family
from glmcred.families.observations import Observations
from glmcred.portfolio.screening import Ledger, Roles, Screen, whole_volume
from glmcred.table.table import Table
from glmcred.tariff.model import Adjustment


@dataclass(frozen=True, eq=False)
class Portfolio:
    table: Table
    """A row for each record."""
    observations: Observations
    roles: Roles
    kept: Ints | None = None
    """The positions of these rows in the table given, if any were left out."""
    empty: int = 0
    """The number of rows left out for having no volume and no response."""
    dropped: list[str] = field(default_factory=list)
    """What was left out as invalid at the caller's wish, in words."""
    count: Floats | None = None
    """The number of original rows behind each record, if an engine has aggregated them."""
    adjustments: list[Adjustment] = field(default_factory=list)
    """What has been done to the response, such as capping."""


def load_portfolio(
    table: Table,
    roles: Roles,
    family: Family,
    *,
    as_numbers: Sequence[ast.expr] = (),
    as_levels: Sequence[str] = (),
    drop: bool = False,
) -> Portfolio:
    """Check every row. An invalid one is an error, or with `drop` is left out and reported.

    `as_numbers` and `as_levels` are the expressions and columns that the model's terms read.
    """
    if not len(table):
        raise DataError(f"{table.source or 'The table'} is empty: it has no rows.")
    roles = roles.learnt(table)
    values, rate, volume = read = roles.read(table)
    ledger = Ledger(drop, whole_volume(volume))
    screen = Screen(table, None, volume, values if roles.exposure else values * volume, ledger)
    screen.check_roles(roles, family, read)
    screen.check_terms(as_numbers, as_levels)
    kept = np.flatnonzero(~screen.out) if screen.out.any() else None
    if kept is not None:
        table, rate, volume = table.take(kept), rate[kept], volume[kept]
    return Portfolio(table, Observations(rate, volume), roles, kept, ledger.empty, ledger.dropped)
