"""The columns that a tariff reads: one record for each, however many terms and perils read it."""

from __future__ import annotations

import ast
import math
from dataclasses import dataclass, field

import pandas as pd

from glmcred.expressions.calendar import day_text
from glmcred.expressions.nodes import (
    column_name,
    column_node,
    columns_of,
    compared_values,
    constant_of,
    function_name,
    operands,
)
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import MISSING_LEVEL
from glmcred.table.levels import label
from glmcred.tariff.entries import as_typed, columns_read, level_column, members_of, variable_of
from glmcred.tariff.model import Limit, Model

_YEARS = (1900, 2100)
_YEARS_AHEAD = 20
"""A number among `_YEARS` is a calendar year, which quotes soon leave the data's range of."""


@dataclass
class Input:
    """How a tariff reads one column. It may do so in several ways."""

    levels: list[str] = field(default_factory=list)
    """The values that the tariff knows, if it reads the column as levels."""
    is_date: bool = False
    landmarks: list[float] = field(default_factory=list)
    """Numbers that the formula sets beside it."""
    is_number: bool = False
    has_table: bool = False
    """Whether a table lists its levels. A condition names only those that it tests for."""
    is_flag: bool = False
    """Whether it is true or false, as the column of a cover is."""
    unit: str = ""
    span: tuple[float, float] | None = None
    """The least and the greatest value in the data; for a date, in days since 1970."""
    limits: list[Limit] = field(default_factory=list)

    @property
    def kind(self) -> str:
        if self.is_flag or set(self.levels) == {"False", "True"}:
            return "boolean"
        if self.is_date:
            return "date"
        return "level" if self.levels and not self.is_number else "number"


def inputs(model: Model) -> dict[str, Input]:
    """Each column that a quote needs, in the order of the terms."""
    needed: dict[str, Input] = {}

    def read(node: ast.AST, landmarks: list[float]) -> None:
        if (column := column_name(node)) is not None:
            needed.setdefault(column, Input()).landmarks += landmarks
            needed[column].is_number = True
        elif compared := compared_values(node):
            needed.setdefault(columns_of(node)[0], Input()).levels += map(label, compared)
        elif function_name(node) in ("date", "is_missing"):
            for column in columns_of(node):
                needed.setdefault(column, Input()).is_date |= function_name(node) == "date"
        else:
            beside = [value for value in map(constant_of, operands(node)) if value is not None]
            for child in operands(node):
                read(child, landmarks + beside)

    for member in members_of(model):
        factors = {factor.name: factor for factor in member.factors}
        numbers = {number.name: number for number in member.numbers}
        for part in member.predictors:
            for term in part.terms:
                for factor in map(factors.__getitem__, term.factors):
                    if (column := level_column(factor)) is not None:
                        needed.setdefault(column, Input()).levels += factor.values_known
                        needed[column].has_table = True
                    else:
                        read(parse_expression(factor.expression), factor.edges or [])
                for name in dict.fromkeys(n for each in term.columns for n, _ in each.numbers):
                    read(parse_expression(numbers[name].expression), [round(numbers[name].mean)])
            for offset in part.offsets:
                read(parse_expression(offset), [])
        for cover in (parse_expression(peril.cover) for peril in member.perils if peril.cover):
            read(cover, [])
            if column := column_name(cover):
                needed[column].is_flag = True
    if model.renewal:
        needed.setdefault(model.renewal.current, Input()).is_number = True
    for member in members_of(model):
        for column, span in spans_of(member).items():
            if each := needed.get(column):
                low, high = each.span or span
                each.span = min(low, span[0]), max(high, span[1])
        for column, reading in member.readings.items():
            if each := needed.get(column):
                each.unit = each.unit or reading.unit
                each.is_flag |= reading.kind == "boolean"
        for limit in (limit for limit in member.limits if limit.column in needed):
            needed[limit.column].limits.append(limit)
    for each in needed.values():
        each.levels = list(dict.fromkeys(each.levels))
    return needed


def spans_of(model: Model) -> dict[str, tuple[float, float]]:
    """The range of each number in the data behind a tariff. Perils are not looked into."""
    spans = {p.column: (p.points[0], p.points[-1]) for p in model.profiles if p.volume}
    for number in model.numbers if model.sources and not model.profiles else ():  # Format 1.
        typed = (number.low, number.mean, number.high) == (0, 0, 1)
        if column_name(parse_expression(number.expression)) and not typed:
            spans[variable_of(number)] = number.low, number.high
    return spans | {column: (each.low, each.high) for column, each in model.ranges.items()}


def input_table(model: Model) -> pd.DataFrame:
    """The frame of `Tariff.inputs`."""
    rows = {}
    for column, each in inputs(model).items():
        ends = each.span if each.span and each.kind in ("number", "date") else (math.nan, math.nan)
        low, high = (day_text(x) if each.is_date and each.span else x for x in ends)
        levels = [level for level in each.levels if level != MISSING_LEVEL]
        limit = "; ".join(limit.text for limit in each.limits)
        rows[column] = each.kind, each.unit, levels, low, high, limit
    columns = ["kind", "unit", "levels", "low", "high", "limit"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="column"), columns)


def usual_ranges(model: Model) -> dict[str, tuple[str, float, float]]:
    """For each number with no limits, its expression and the values that are not far from the data.

    A value is far if it is negative where none was, or if it lies half the data's range below them
    or the whole range above: sums insured and powers have long upper tails. Dates are left out,
    since a trend is there to be projected. A stretch that was edited has been thought about.
    """
    limited = {limit.column for limit in model.limits}
    columns, usual = columns_read(model), {}
    for name, (low, high) in spans_of(model).items():
        reading = model.readings.get(name)
        if name in limited or as_typed(name) in limited or low == high:
            continue
        if (reading and reading.kind != "number") or (
            name not in columns and not name.startswith("age(")
        ):
            continue
        edited = [
            x
            for number in model.numbers
            if number.basis and "(edited)" in number.name and variable_of(number) == name
            for x in number.basis.breaks
            if abs(x) < 1e11
        ]
        width = max(high - low, _YEARS_AHEAD * (_YEARS[0] <= low and high <= _YEARS[1]))
        least, most = low - width / 2, high + width
        text = ast.unparse(column_node(name)) if name in columns else name
        usual[name] = (
            text,
            min([max(least, 0) if low >= 0 else least, *edited]),
            max([most, *edited]),
        )
    return usual
