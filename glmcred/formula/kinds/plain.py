"""A column or an expression as it stands, which the data make a factor or a number."""

from __future__ import annotations

import ast

import numpy as np
import pandas as pd

from glmcred.expressions.evaluate import is_boolean
from glmcred.expressions.learning import gives_dates
from glmcred.expressions.nodes import column_name
from glmcred.formula.kinds.base import TermKind, Variable
from glmcred.formula.kinds.trend import TrendKind
from glmcred.table.table import Table

PERIODS = 24
"""A column with no more dates than this names periods, such as years or months, and is a factor."""


class Plain(TermKind):
    """Text and conditions are factors, numbers are slopes, and dates are a trend."""

    can_group = True
    computes = False

    def has_levels(self, variable: Variable, table: Table) -> bool:
        """Whether it is a condition, or a column of text, truth values or a few dates."""
        column = column_name(variable.expression)
        if column is None:
            return is_boolean(variable.expression)
        if table.kind(column) != "date":
            return table.kind(column) != "number"
        few = np.isfinite(pd.unique(table.dates(column))).sum() <= PERIODS
        return bool(few) and len(table.narrow_labels(column).levels) <= PERIODS

    def number(self, variable: Variable, learnt: ast.expr, table: Table) -> ast.expr:
        """The expression itself, or a date in years."""
        dates = gives_dates(variable.expression, table)
        return TrendKind().number(variable, learnt, table) if dates else learnt


PLAIN = Plain()
