"""trend(date): a steady change with time."""

from __future__ import annotations

import ast

import numpy as np

from glmcred.errors import FormulaError
from glmcred.expressions.calendar import YEAR, civil
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.learning import gives_dates
from glmcred.expressions.nodes import call
from glmcred.expressions.source import typed, typed_as
from glmcred.formula.kinds.base import TermKind, Variable
from glmcred.table.table import Table


class Trend(TermKind):
    """The years since 1 January of the data's last year, so that its relativity is annual."""

    name = "trend"

    def number(self, variable: Variable, learnt: ast.expr, table: Table) -> ast.expr:
        """The date in years."""
        if not gives_dates(variable.expression, table):
            own = typed(variable.expression)
            raise FormulaError(
                f"{variable.name} needs dates, and {own} is not one. A number, such as a year, is "
                f"a trend as it stands; for dates such as 20270131 write trend(date({own}))."
            )
        days = numbers(learnt, table)
        last = np.clip(civil(np.max(days, initial=-1e6, where=~np.isnan(days)))[0], 1, 9999)
        since = ast.BinOp(learnt, ast.Sub(), call("date", ast.Constant(f"{int(last):04}-01-01")))
        return typed_as(ast.BinOp(since, ast.Div(), ast.Constant(YEAR)), learnt)
