"""The values and expressions of one quote, read without a table. `single.py` says why."""

from __future__ import annotations

import ast
import datetime
import math
import operator
import re
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmcred.expressions.functions import FUNCTIONS
from glmcred.expressions.nodes import (
    column_name,
    columns_of,
    compared_values,
    constant_of,
    function_name,
    operands,
)
from glmcred.expressions.syntax import parse_expression
from glmcred.table.dates import EPOCH
from glmcred.table.levels import label
from glmcred.table.notation import MISSING_NUMBERS
from glmcred.table.reading import Reading
from glmcred.table.spelling import Lookalikes

Quote = dict[str, Any]
QuoteFunction = Callable[[Quote], float]

_NUMBERS = frozenset([int, float, np.float64, np.int64, np.int32, np.int16, np.int8])
_TRUTHS = frozenset([bool, np.bool_])
_SCALARS = (
    _NUMBERS | _TRUTHS | {str, np.str_, type(None), datetime.date, datetime.datetime, pd.Timestamp}
)
_ISO = re.compile(r"(?:19|20)\d\d-\d\d-\d\d", re.ASCII)
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: operator.neg,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.BitAnd: lambda a, b: bool(a and b),
    ast.BitOr: lambda a, b: bool(a or b),
    ast.Invert: operator.not_,
}


class UnusualQuoteError(LookupError):
    """The quote needs one of the decisions that `Quotes` makes."""


def one_quote(data: Any) -> Quote | None:
    """The values of a lone quote, if that is what `data` is."""
    if type(data) is pd.DataFrame and len(data) == 1 and data.columns.is_unique:
        row, cells = data.iloc[0], data.iat
        # A row of numbers alone is cast to one type, which can change a float32 or a long code.
        values = row.to_numpy() if row.dtype == object else [cells[0, at] for at in range(len(row))]
        data = dict(zip(data.columns.tolist(), values, strict=True))
    elif type(data) is list and len(data) == 1:
        data = data[0]
    elif type(data) is pd.Series and data.index.is_unique:
        data = dict(zip(data.index.tolist(), data.to_numpy(), strict=True))
    elif type(data) is dict and not _SCALARS.issuperset(map(type, data.values())):
        data = {k: v[0] if type(v) is list and len(v) == 1 else v for k, v in data.items()}
    plain = type(data) is dict and data and _SCALARS.issuperset(map(type, data.values()))
    return data if plain else None


class QuoteReader:
    """Turns a tariff's expressions into functions of one quote."""

    def __init__(self, readings: dict[str, Reading]) -> None:
        self.readings = readings
        self._columns_of: dict[ast.expr, list[str]] = {}

    def formula(self, expression: str) -> QuoteFunction:
        """A stored expression as a function of a quote."""
        return self.compiled(parse_expression(expression))

    def compiled(self, node: ast.expr) -> QuoteFunction:
        """An expression as a function of a quote, which gives up where it has no finite value."""
        if (column := column_name(node)) is not None:
            return self.number_in(column)
        if (constant := constant_of(node)) is not None:
            return lambda _: float(constant)
        function, parts = function_name(node), operands(node)
        first = str(column_name(parts[0]))
        if function == "date":
            return lambda quote: _days(quote[first])
        if function == "is_missing":

            def lacking(quote: Quote) -> float:
                self.check_cells(node, quote)
                return float(is_empty(quote[first]))

            return lacking
        if isinstance(node, ast.Compare) and (values := compared_values(node)):
            wanted, unlike = set(map(label, values)), isinstance(node.ops[0], ast.NotEq)
            known = KnownLevels(wanted, self.readings.get(first))
            return lambda quote: float((known.level(quote[first]) in wanted) != unlike)
        arguments = [self.compiled(part) for part in parts]
        if function == "where":

            def where(quote: Quote) -> float:
                chosen = 1 if arguments[0](quote) else 2
                self.check_cells(parts[3 - chosen], quote)
                return arguments[chosen](quote)

            return where
        sign = node.ops[0] if isinstance(node, ast.Compare) else getattr(node, "op", None)
        compute = FUNCTIONS[function].compute if function in FUNCTIONS else _OPERATORS[type(sign)]
        return lambda quote: finite(compute(*[part(quote) for part in arguments]))

    def check_cells(self, node: ast.expr, quote: Quote) -> None:
        """A value that is not used must still be one that `Quotes` can read."""
        if (columns := self._columns_of.get(node)) is None:
            columns = self._columns_of[node] = columns_of(node)
        for column in columns:
            if not is_empty(quote[column]):
                reading = self.readings.get(column)
                dated = reading is not None and reading.kind == "date"
                _days(quote[column]) if dated else self.number_in(column)(quote)

    def number_in(self, column: str) -> QuoteFunction:
        """A column as a function of a quote."""
        reading = self.readings.get(column)
        # Where the data held percentages, a large number is warned of.
        kinds = frozenset() if reading and reading.unit == "%" else _NUMBERS | _TRUTHS

        def number(quote: Quote) -> float:
            if type(value := quote[column]) not in kinds:
                raise UnusualQuoteError
            return finite(value)

        return number


class KnownLevels:
    """The levels of a factor or a condition."""

    def __init__(self, levels: Collection[str], reading: Reading | None) -> None:
        self.levels, self.reading = levels, reading
        self.marked = bool(reading and (reading.decimal or reading.thousands or reading.unit))

    @cached_property
    def lookalikes(self) -> Lookalikes:
        return Lookalikes(self.levels, self.reading)

    def level(self, value: Any) -> str:
        """A value's level, if it is a known one or is nothing like any of them."""
        if type(value) is str and not self.marked and value in self.levels:
            return value
        level = label(value)
        if self.marked and isinstance(value, str):
            raise UnusualQuoteError
        if level not in self.levels and (
            not level or level in MISSING_NUMBERS or self.lookalikes.resembles(level)
        ):
            raise UnusualQuoteError
        return level


def is_empty(value: Any) -> bool:
    return value is None or value != value


def finite(value: Any) -> float:
    if not math.isfinite(number := float(value)):
        raise UnusualQuoteError
    return number


def _days(value: Any) -> float:
    if type(value) is str and _ISO.fullmatch(value):
        try:
            value = datetime.date.fromisoformat(value)
        except ValueError:
            raise UnusualQuoteError from None
    if not isinstance(value, datetime.date) or not 1900 <= value.year < 2100:
        raise UnusualQuoteError
    return float(value.toordinal() - EPOCH)
