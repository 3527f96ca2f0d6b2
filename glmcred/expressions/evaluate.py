"""The interpreter of canonical expressions. A value that is missing or undefined is NaN."""

from __future__ import annotations

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from glmcred._arrays import Bools, Floats
from glmcred.errors import DataError, FormulaError
from glmcred.expressions.functions import FUNCTIONS
from glmcred.expressions.nodes import (
    column_name,
    columns_of,
    compared_values,
    constant_of,
    function_name,
    operands,
)
from glmcred.expressions.source import typed
from glmcred.table.reading import Kind
from glmcred.table.table import Table, label

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.USub: np.negative,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
}


def numbers(node: ast.expr, table: Table) -> Floats:
    """Work out an expression in each row.

    Args:
        node: A learnt tree.
        table: The rows.

    Returns:
        The values, which are not to be written to. True is 1, and a date is its days since 1970.
    """
    with np.errstate(all="ignore"):
        values = _finite(_value(node, table))
    return np.full(len(table), values) if np.ndim(values) == 0 else values


def is_boolean(node: ast.expr) -> bool:
    """Whether an expression is a condition."""
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return type(node.op) in _LOGIC
    return isinstance(node, ast.Compare) or function_name(node) == "is_missing"


def _finite(values: Any) -> Any:
    finite = np.isfinite(values)
    return values if finite.all() else np.where(finite, values, np.nan)


def _value(node: ast.expr, table: Table) -> Any:
    if (name := column_name(node)) is not None:
        return table.numbers(name)
    if (constant := constant_of(node)) is not None:
        return np.float64(constant)
    function, parts = function_name(node), operands(node)
    if function == "date":
        return table.dates(str(column_name(parts[0])))
    if function == "is_missing":
        return _is_missing(str(column_name(parts[0])), table).astype(np.float64)
    if isinstance(node, ast.Compare) and (wanted := compared_values(node)):
        among = _among(str(column_name(node.left)), wanted, table)
        return 1 - among if isinstance(node.ops[0], ast.NotEq) else among
    # An infinite input is an error even where the arithmetic would hide it, as in 1 / x.
    values = [
        _value(part, table) if column_name(part) is None else _finite(_value(part, table))
        for part in parts
    ]
    if function in FUNCTIONS:
        return FUNCTIONS[function].compute(*values)
    if not isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare):
        raise FormulaError(f"{typed(node)} needs training data, so it cannot be used here.")
    operator = type(node.ops[0] if isinstance(node, ast.Compare) else node.op)
    if operator in _ARITHMETIC:
        return _ARITHMETIC[operator](*values)
    missing = np.isnan(values[0]) | np.isnan(values[-1])
    return np.where(missing, np.nan, _LOGIC.get(operator, np.power)(*values))


def kind_of(table: Table, name: str) -> Kind:
    """A column's kind, where a mixture of numbers and words is no fault, and counts as text."""
    table.resolve(name)
    try:
        return table.kind(name)
    except DataError:
        return "text"


def _is_missing(name: str, table: Table) -> Bools:
    kind = kind_of(table, name)
    if kind == "text":
        return table.narrow_labels(name).codes < 0
    return np.isnan(table.dates(name) if kind == "date" else table.numbers(name))


def _among(name: str, values: list[Any], table: Table) -> Floats:
    wanted = dict.fromkeys(map(label, values))
    codes, levels = table.labels_among(name, wanted)
    return np.array([*(level in wanted for level in levels), np.nan])[codes]


def undefined(node: ast.expr, table: Table, rows: Bools) -> tuple[Bools, str]:
    """Find out why an expression has no value.

    Args:
        node: A learnt tree.
        table: The rows.
        rows: Those in which it has none.

    Returns:
        Some of those rows, and the cause that they share, in words.
    """
    for name in columns_of(node):
        subject = f"Column {table.resolve(name)!r}"
        try:
            values = table.numbers(name)
        except DataError:
            dates = kind_of(table, name) == "date"
            missing = np.isnan(table.dates(name)) if dates else table.narrow_labels(name).codes < 0
            values = np.where(missing, np.nan, 0.0)
        for test, state in ((np.isnan, "missing"), (np.isinf, "infinite")):
            if (faulty := test(values) & rows).any():
                return faulty, f"{subject} is {state}"
    return rows, f"{typed(node)} is infinite or undefined"
