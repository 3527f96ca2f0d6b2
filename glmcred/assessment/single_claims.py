"""A severity that is fitted to single claims, in a comparison whose rows are policies."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from glmcred._arrays import Bools, Ints, combine
from glmcred.expressions.syntax import columns_of
from glmcred.fitting.result import Fit, fitted_of
from glmcred.io.data import as_table
from glmcred.portfolio.extracts import PreparedBook
from glmcred.portfolio.extracts.tables import peril_suffixes
from glmcred.table.table import Table


@dataclass(frozen=True, eq=False)
class SingleClaims:
    """Claims, each with the position of its row among the prepared policies."""

    table: Table
    rows: Ints

    def of(self, policies: Bools) -> Table:
        """The claims of the policy rows under a mask."""
        return self.table.take(policies[self.rows])


def single_claims(book: PreparedBook, frequency: Fit, severity: Fit) -> SingleClaims | None:
    """The claims that a frequency counts. None if the severity is one of policies' totals."""
    table, rows = as_table(book.claims), book.policy_rows
    counted = {name.casefold() for name in columns_of(fitted_of(frequency).plan.roles.response)}
    counts = [f"claims{suffix}" for suffix in peril_suffixes(book.perils)]
    if perils := [name for name in counts if name.casefold() in counted]:
        claimed = np.any([table.numbers(name) for name in perils], axis=0)
        table, rows = table.take(claimed), rows[claimed]
    fitted = fitted_of(severity)
    if not all(map(table.has, fitted.plan.columns)):
        return None
    # Either table may have served: there, every claim has a count of 1.
    if (fitted.portfolio.observations.volume != 1).any() or fitted.portfolio.empty:
        return None
    return SingleClaims(table, rows)


def with_policy(book: PreparedBook) -> tuple[Table, str]:
    """The prepared policies, and one column that tells which policy each row belongs to."""
    table = as_table(book.policies)
    if len(book.key) == 1:
        return table, book.key[0]
    keys = [table.labels(name) for name in book.key]
    sizes = [len(key.levels) + 1 for key in keys]
    name = " and ".join(book.key)
    return table.with_column(name, combine([k.codes + 1 for k in keys], sizes, len(table))[0]), name
