"""Cutting a portfolio into segments, and reading the amounts to be totalled over them."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, Ints, combine, group_sum
from glmcred._messages import counted
from glmcred.errors import DataError, ModelError
from glmcred.expressions.evaluate import learn, numbers, undefined
from glmcred.expressions.syntax import column_name, column_node, parse_expression
from glmcred.formula.encoder import Encoder
from glmcred.formula.factors import read_labels
from glmcred.formula.variables import parse_variable
from glmcred.io.data import as_table
from glmcred.table.table import Labels, Table

By = str | Sequence[str] | None

_MISSING = "(missing)"


class Segments(NamedTuple):
    codes: Ints
    """Each row's segment."""
    names: Any
    """A pandas index of the segments."""

    def total(self, values: Floats) -> Floats:
        return group_sum(self.codes, values, len(self.names))

    def totals(self, **columns: Floats) -> pd.DataFrame:
        """The number of rows in each segment, and the total of each of these."""
        sums = {name: self.total(values) for name, values in columns.items()}
        return pd.DataFrame({"rows": np.bincount(self.codes)} | sums, self.names)


def segments(table: Table, by: By, volume: Floats, option: str = "by") -> Segments:
    """The combinations that occur of columns, conditions or bands. A missing value is a level."""
    if by is None:
        return Segments(np.zeros(len(table), dtype=np.intp), pd.Index(["all"], name="segment"))
    given = [by] if isinstance(by, str) else by
    if not (isinstance(given, Sequence) and given and all(isinstance(n, str) for n in given)):
        raise ModelError(f"{option} is {by!r}; it must be a column's name, or a list of names.")
    found = dict(_levels(table, name, volume) for name in given)
    sizes = [len(labels.levels) + 1 for labels in found.values()]
    codes = [labels.codes % size for labels, size in zip(found.values(), sizes, strict=True)]
    cell, members = combine(codes, sizes, len(table))
    names = [
        np.array([*labels.levels, _MISSING], dtype=object)[own]
        for labels, own in zip(found.values(), members, strict=True)
    ]
    index = pd.MultiIndex.from_arrays(names, names=list(found))
    return Segments(cell, index if len(found) > 1 else index.get_level_values(0))


def _levels(table: Table, name: str, volume: Floats) -> tuple[str, Labels]:
    if table.has(name) or not set(name) & set("(<>="):
        return table.resolve(name), table.labels(name)
    variable = parse_variable(name)
    if variable.transform not in (None, "C", "band"):
        raise ModelError(f"{name} has no levels. Name a column, a condition or band().")
    node, edges = learn(variable.expression, table), None
    if variable.transform == "band":
        known = ~np.isnan(numbers(node, table))
        if not known.any():
            raise DataError(f"{ast.unparse(node)} is missing in every row, so it has no bands.")
        edges = Encoder(table.take(known), volume[known]).factor(variable).factor.edges
    codes, levels = read_labels(node, edges, table)
    return variable.name, Labels(codes.astype(np.intp), levels)


def portfolio_table(data: Any) -> Table:
    table = as_table(data)
    if not len(table):
        raise DataError(f"{table.source or 'The table'} is empty: it has no rows.")
    return table


def role(table: Table, option: str, text: object) -> ast.expr:
    """The column, or expression in columns, that an option names."""
    if not isinstance(text, str):
        raise ModelError(f"{option} must be a column's name, not {type(text).__name__}.")
    if table.has(text) or not set(text) & set("()+-*/`"):
        return column_node(table.resolve(text))
    return learn(parse_expression(text), table)


def amounts(table: Table, option: str, text: object, *, signed: bool = True) -> Floats:
    """The values that an option names. None may be missing, nor unless `signed` negative."""
    node = role(table, option, text)
    values = numbers(node, table)
    if (absent := np.isnan(values)).any():
        refuse(table, *undefined(node, table, absent))
    if not signed:
        refuse(table, values < 0, f"The {option} {column_name(node) or text!r} is negative")
    return values


def refuse(table: Table, rows: Bools, cause: str) -> None:
    """Raise an error that names these rows, if there are any."""
    if len(places := np.flatnonzero(rows)):
        raise DataError(f"{cause} in {counted(len(places), 'row')}: {table.describe_rows(places)}.")
