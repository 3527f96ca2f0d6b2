"""Cutting a portfolio into segments, and reading the amounts to be totalled over them."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, Ints, combine, group_sum, group_sums
from glmcred._messages import counted
from glmcred.assessment.large_books import records_of
from glmcred.errors import DataError, ModelError
from glmcred.expressions.evaluate import is_boolean, kind_of, numbers, undefined
from glmcred.expressions.learning import gives_dates, learn, learn_number
from glmcred.expressions.syntax import column_name, column_node, columns_of, parse_expression
from glmcred.formula.encoder import Encoder
from glmcred.formula.factors import read_labels
from glmcred.formula.kinds.band import equal_volume_edges
from glmcred.formula.parse import parse_formula
from glmcred.formula.variables import Variable, column_variable, parse_variable
from glmcred.io.data import Data, as_table
from glmcred.table.levels import display_order, relabel
from glmcred.table.table import Labels, Table

By: TypeAlias = str | Sequence[str] | None
"""A column, a condition such as "age < 25", a term such as "band(age, [25, 50])", or a list."""
Bands: TypeAlias = int | Sequence[float] | None
"""A number of bands of equal volume, or their edges."""

MISSING = "(missing)"
MOST_VALUES = 25
"""A table of experience shows a number value by value if it has no more values than this."""


class Segments(NamedTuple):
    codes: Ints
    """Each row's segment."""
    names: Any
    """A pandas index of the segments."""

    def total(self, values: Floats) -> Floats:
        return group_sum(self.codes, values, len(self.names))

    def crossed(self, other: Segments) -> Segments:
        """The combinations that occur of two one-way cuts."""
        both = (self, other)
        sizes = [len(each.names) for each in both]
        cell, members = combine([each.codes for each in both], sizes, len(self.codes))
        levels = [each.names for each in both]
        return Segments(cell, pd.MultiIndex(levels, members, names=[n.name for n in levels]))

    def totals(self, **columns: Floats) -> pd.DataFrame:
        """The number of rows in each segment, and the total of each of these."""
        rows, *sums = group_sums(self.codes, [None, *columns.values()], len(self.names))
        totals = dict(zip(columns, sums, strict=True))
        return pd.DataFrame({"rows": rows.astype(np.intp)} | totals, self.names)


def segments(
    table: Table,
    by: By,
    volume: Floats,
    option: str = "by",
    *,
    bands: Bands = None,
    most_values: int | None = None,
) -> Segments:
    """The combinations that occur of columns, conditions or bands. A missing value is a level.

    `bands` cuts each number that `by` names bare. Without it, a number with more than
    `most_values` distinct values is cut into ten bands of equal volume.
    """
    if by is None:
        return Segments(np.zeros_like(volume, dtype=np.intp), pd.Index(["all"], name="segment"))
    given = [by] if isinstance(by, str) else by
    if not (isinstance(given, Sequence) and given and all(isinstance(n, str) for n in given)):
        raise ModelError(f"{option} is {by!r}; it must be a column's name, or a list of names.")
    variables = [variable for name in given for variable in _variables(table, name)]
    read = [name for variable in variables for name in columns_of(variable.expression)]
    table, volume, by_row = records_of(table, read, volume)
    # In a two-way table the bands are for the number. Asked of text alone, they are an error.
    mixed = any(_is_number(table, variable) for variable in variables)
    labels_of: dict[str, Labels] = {}
    for variable in variables:
        its_bands = None if mixed and not _is_number(table, variable) else bands
        labels_of[variable.name] = _levels(table, variable, volume, its_bands, most_values)
    sizes = [len(labels.levels) + 1 for labels in labels_of.values()]
    codes = [
        labels.codes.astype(np.intp) % size
        for labels, size in zip(labels_of.values(), sizes, strict=True)
    ]
    cell, members = combine(codes, sizes, len(table))
    # The index keeps each column's own order of levels, which a two-way table is laid out by.
    levels = [_with_missing(labels.levels) for labels in labels_of.values()]
    index = pd.MultiIndex(levels, members, names=list(labels_of))
    return Segments(by_row(cell), index if len(labels_of) > 1 else index.get_level_values(0))


def _with_missing(levels: Sequence[str]) -> list[str]:
    return [*levels, "(no value)" if MISSING in levels else MISSING]


def _variables(table: Table, name: str) -> list[Variable]:
    """A column, a condition, or the variables of a term such as make:model or bs(age, df=4)."""
    if table.has(name) or not set(name) & set("(<>=:/`"):
        column = table.resolve(name)
        return [column_variable(column)]
    if set(name) & set("<>") or "==" in name or "!=" in name:
        return [parse_variable(name)]
    return list(parse_formula(f"~ {name}", response=False).variables)


def _is_number(table: Table, variable: Variable) -> bool:
    if variable.transform in ("C", "band"):
        return False
    column = column_name(variable.expression)
    if column is None:
        return not is_boolean(variable.expression)
    return kind_of(table, column) in ("number", "date")


def _levels(
    table: Table, variable: Variable, volume: Floats, bands: Bands, most_values: int | None
) -> Labels:
    if bands is None and variable.transform != "band":
        labels = read_labels(learn(variable.expression, table), None, table)
        if not (most_values and len(labels.levels) > most_values and _is_number(table, variable)):
            return relabel(*labels, [labels.levels[at] for at in display_order(labels.levels)])
    node = learn_number(variable.expression, table)
    values = numbers(node, table)
    if variable.transform != "band":
        edges = band_edges(values, volume, 10 if bands is None else bands)
    elif (known := ~np.isnan(values)).any():
        edges = Encoder(table.take(known), volume[known]).factor(variable).factor.edges or []
    else:
        raise DataError(f"{variable.name} is missing in every row, so it has no bands.")
    return read_labels(node, edges, table, gives_dates(variable.expression, table))


def band_edges(values: Floats, volume: Floats, bands: int | Sequence[float]) -> list[float]:
    """The edges given, once checked, or those of this many bands of equal volume."""
    if np.ndim(bands) == 0:
        known = ~np.isnan(values)
        distinct, place = np.unique(values[known], return_inverse=True)
        count = band_count(bands)
        if not len(distinct):
            return []
        return equal_volume_edges(distinct, group_sum(place, volume[known], len(distinct)), count)
    given = np.asarray(bands)
    if given.dtype.kind not in "iuf" or not np.all(np.diff([-np.inf, *given, np.inf]) > 0):
        raise ModelError(f"bands is {bands!r}; its edges must be rising numbers.")
    return [float(edge) for edge in given]


def band_count(bands: object) -> int:
    """A number of bands, once checked."""
    if isinstance(bands, bool) or not isinstance(bands, Integral) or not 1 <= int(bands) <= 10_000:
        raise ModelError(f"bands is {bands!r}; it must be a whole number from 1 to 10,000.")
    return int(bands)


def portfolio_table(data: Data) -> Table:
    """The data as a table that has rows."""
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
