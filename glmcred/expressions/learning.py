"""Binding an expression to the training data: its columns' names and kinds, and its means."""

from __future__ import annotations

import ast

import numpy as np

from glmcred._arrays import Floats
from glmcred.expressions.calendar import day_number
from glmcred.expressions.evaluate import kind_of, numbers
from glmcred.expressions.functions import FUNCTIONS, LEARNT, READINGS
from glmcred.expressions.nodes import (
    call,
    column_name,
    column_node,
    compared_values,
    function_name,
    number_node,
    operands,
    with_operands,
)
from glmcred.expressions.source import refuse, typed, typed_as
from glmcred.table.table import Table

_HOW = " Write a date as '2027-01-31', or as date(x) if a column holds it as a number."


def learn(node: ast.expr, table: Table, count: Floats | None = None) -> ast.expr:
    """Make an expression independent of the training data, so that a tariff can store it.

    Args:
        node: A canonical tree.
        table: The training data.
        count: The number of original rows behind each row of the table.

    Returns:
        The tree with the data's own column names, with `date()` around each column of dates that
        it computes with, and with means and spreads as numbers. A bare column stays bare.
    """
    if (name := column_name(node)) is not None:
        return typed_as(column_node(table.resolve(name)), node)
    return learn_number(node, table, count)


def learn_number(node: ast.expr, table: Table, count: Floats | None = None) -> ast.expr:
    """Learn an expression that is to be read as a number, even if it is a bare column of dates.

    Args:
        node: A canonical tree.
        table: The training data.
        count: The number of original rows behind each row of the table.

    Returns:
        The tree, as `learn` gives it.
    """
    return _with_moments(_dated(node, table), table, count)


def gives_dates(node: ast.expr, table: Table) -> bool:
    """Tell a date from a number, such as the days between two dates.

    Args:
        node: A canonical tree that has not been learnt.
        table: The training data.

    Returns:
        Whether the expression's values are dates.
    """
    return _is_date(_dated(node, table))


def _is_date(node: ast.expr) -> bool:
    name, parts = function_name(node), operands(node)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        left, right = map(_is_date, parts)
        return left != right and (left or isinstance(node.op, ast.Add))
    if name == "mean" or (name in FUNCTIONS and FUNCTIONS[name].chooses):
        return any(map(_is_date, parts[-2:]))
    return name == "date"


def _dated(node: ast.expr, table: Table) -> ast.expr:
    function, parts = function_name(node), operands(node)
    if (name := column_name(node)) is not None:
        column = column_node(table.resolve(name))
        return typed_as(call("date", column) if kind_of(table, name) == "date" else column, node)
    if _compares_days(node, table):
        parts = [parts[0], call("date", parts[1])]
    elif function in READINGS or compared_values(node):
        first = parts[0] if column_name(parts[0]) is None else learn(parts[0], table)
        return typed_as(with_operands(node, [first, *parts[1:]]), node)
    parts = [_dated(part, table) for part in parts]
    entry = FUNCTIONS.get(function or "")
    if isinstance(node, ast.Compare) or (entry and entry.chooses):
        first, second = parts[-2:]
        if _is_date(first) != _is_date(second):
            date, other = (first, second) if _is_date(first) else (second, first)
            refuse(node, f"{typed(date)} is a date, and {typed(other)} is not", _HOW)
    elif entry and entry.of_dates:
        for part in parts:
            if not _is_date(part):
                refuse(node, f"{typed(part)} is not a date", _HOW)
    return typed_as(with_operands(node, parts), node)


def _compares_days(node: ast.expr, table: Table) -> bool:
    """Whether a node is such as start == '2024-01-31', which holds at any time of that day."""
    if not isinstance(node, ast.Compare) or isinstance(node.ops[0], ast.In):
        return False
    days = [day_number(value) for value in compared_values(node)]
    return bool(days) and None not in days and kind_of(table, str(column_name(node.left))) == "date"


def _with_moments(node: ast.expr, table: Table, count: Floats | None) -> ast.expr:
    parts = [_with_moments(part, table, count) for part in operands(node)]
    function = function_name(node)
    if function not in LEARNT:
        return typed_as(with_operands(node, parts), node)
    values = numbers(parts[0], table)
    weights = np.where(np.isnan(values), 0.0, 1.0 if count is None else count)
    values, total = np.nan_to_num(values), weights.sum() or 1.0
    mean = float(weights @ values / total)
    spread = float(np.sqrt(weights @ (values - mean) ** 2 / total))
    centred = ast.BinOp(parts[0], ast.Sub(), number_node(mean))
    results: dict[str, ast.expr] = {
        "mean": number_node(mean),
        "std": number_node(spread),
        "center": centred,
        "standardize": ast.BinOp(centred, ast.Div(), number_node(spread or 1)),
    }
    return typed_as(results[str(function)], node)
