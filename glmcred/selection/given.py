"""The rows of a fit, with columns that it did not read."""

from __future__ import annotations

import numpy as np

from glmcred.errors import DataError, ModelError
from glmcred.io.data import Data, as_table
from glmcred.methods.fitted import Fitted
from glmcred.table.table import Table


def given_rows(fitted: Fitted, data: Data | None, wanted: str = "") -> Table:
    """The rows that the fit used, in its order, from `data` or else from what it was given.

    `wanted` names what they are needed for, in the error if there are none.
    """
    portfolio = fitted.portfolio
    if portfolio.summed:
        raise ModelError(
            "An engine has summed this fit's rows, so only its own columns can be tried."
        )
    table, kept = portfolio.given if data is None else as_table(data), portfolio.kept
    if table is None:
        raise DataError(f"This fit no longer has the data with {wanted}. Pass them as data.")
    if kept is not None and len(table) > kept[-1]:
        table = table.take(kept)
    same = len(table) == len(portfolio.table)
    for name in portfolio.roles.columns if same else ():
        if table.has(name):
            same &= np.array_equal(table.labels(name).codes, portfolio.table.labels(name).codes)
        else:
            table = table.with_column(name, portfolio.table.numbers(name))
    if not same:
        raise DataError("data must have the rows that the fit was given, in the same order.")
    return table
