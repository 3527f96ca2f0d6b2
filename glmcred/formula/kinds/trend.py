"""trend(date): a steady change with time."""

from __future__ import annotations

import ast

import numpy as np

from glmcred._arrays import Floats
from glmcred.errors import FormulaError
from glmcred.expressions.calendar import YEAR, civil, day_text
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.learning import gives_dates
from glmcred.expressions.missing import unfilled
from glmcred.expressions.nodes import call, columns_of, constant_of, function_name
from glmcred.expressions.source import typed, typed_as
from glmcred.formula.kinds.base import TermKind, Variable
from glmcred.table.table import Table


class TrendKind(TermKind):
    """The years since 1 January of the data's last year, so that its relativity is annual."""

    name = "trend"

    def number(self, variable: Variable, learnt: ast.expr, table: Table) -> ast.expr:
        """The date in years."""
        if not gives_dates(variable.expression, table):
            written = typed(variable.expression)
            raise FormulaError(
                f"{variable.name} needs dates, and {written} is not one. A number, such as a year, "
                f"is a trend as it stands; for dates such as 20270131 write trend(date({written}))."
            )
        days = numbers(learnt, table)
        last = np.clip(civil(np.max(days, initial=-1e6, where=~np.isnan(days)))[0], 1, 9999)
        since = ast.BinOp(learnt, ast.Sub(), call("date", ast.Constant(f"{int(last):04}-01-01")))
        return typed_as(ast.BinOp(since, ast.Div(), ast.Constant(YEAR)), learnt)


def dates_behind(node: ast.expr, values: Floats) -> tuple[str, list[str]] | None:
    """Turn the values of a stored trend, or of a curve in a date, back into dates.

    Args:
        node: A learnt tree.
        values: Some values of it.

    Returns:
        The column of dates and each value's date, or None if the tree is no such thing.
    """
    match unfilled(node):
        case ast.BinOp(ast.BinOp(date, ast.Sub(), origin), ast.Div(), ast.Constant(days)) if (
            days == YEAR and function_name(origin) == "date" and constant_of(origin) is not None
        ):
            values = values * YEAR + (constant_of(origin) or 0)
        case date:
            pass
    if function_name(date) != "date" or not columns_of(date):
        return None
    return columns_of(date)[0], [day_text(value) for value in np.round(values)]
