"""The interpreter of canonical expressions. A value that is missing or undefined is NaN."""

from __future__ import annotations

import ast
from collections.abc import Callable
from typing import Any

import numpy as np

from glmcred._arrays import Bools, Floats
from glmcred.errors import DataError, FormulaError
from glmcred.expressions.syntax import (
    FUNCTIONS,
    LEARNT,
    column_name,
    column_node,
    columns_of,
    function_name,
    literal,
)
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
    """An expression's value in each row. True is 1. The result is not to be written to."""
    with np.errstate(all="ignore"):
        values = _finite(_value(node, table))
    return np.full(len(table), values) if np.ndim(values) == 0 else values


def is_boolean(node: ast.expr) -> bool:
    """Whether an expression is a condition."""
    if isinstance(node, ast.BinOp | ast.UnaryOp):
        return type(node.op) in _LOGIC
    return isinstance(node, ast.Compare)


def learn(node: ast.expr, table: Table, count: Floats | None = None) -> ast.expr:
    """The expression with the data's own column names, and with means and spreads as numbers."""
    if (name := column_name(node)) is not None:
        return column_node(table.resolve(name))
    if isinstance(node, ast.BinOp):
        return ast.BinOp(learn(node.left, table, count), node.op, learn(node.right, table, count))
    if isinstance(node, ast.UnaryOp):
        return ast.UnaryOp(node.op, learn(node.operand, table, count))
    if isinstance(node, ast.Compare):
        left, right = (learn(side, table, count) for side in (node.left, node.comparators[0]))
        return ast.Compare(left, node.ops, [right])
    if not isinstance(node, ast.Call):
        return node
    arguments = [learn(argument, table, count) for argument in node.args]
    function = function_name(node)
    if function not in LEARNT:
        return ast.Call(node.func, arguments, [])
    values = numbers(arguments[0], table)
    weights = np.where(np.isnan(values), 0.0, 1.0 if count is None else count)
    values, total = np.nan_to_num(values), weights.sum() or 1.0
    mean = float(weights @ values / total)
    spread = float(np.sqrt(weights @ (values - mean) ** 2 / total))
    centred = ast.BinOp(arguments[0], ast.Sub(), _number(mean))
    if function in ("mean", "std"):
        return _number(mean if function == "mean" else spread)
    return centred if function == "center" else ast.BinOp(centred, ast.Div(), _number(spread or 1))


def _number(value: float) -> ast.expr:
    # A negative constant would lose its brackets when written out as the base of a power.
    return ast.UnaryOp(ast.USub(), ast.Constant(-value)) if value < 0 else ast.Constant(value)


def _finite(values: Any) -> Any:
    finite = np.isfinite(values)
    return values if finite.all() else np.where(finite, values, np.nan)


def _unless_missing(result: Any, *operands: Any) -> Any:
    missing = np.isnan(sum(operands[1:], operands[0]))
    return np.where(missing, np.nan, result)


def _value(node: ast.expr, table: Table) -> Any:
    if (name := column_name(node)) is not None:
        return table.numbers(name)
    if isinstance(node, ast.Constant):
        return np.float64(literal(node))

    def operand(child: ast.expr) -> Any:
        # An infinite input is an error even where the arithmetic would hide it, as in 1 / x.
        value = _value(child, table)
        return value if column_name(child) is None else _finite(value)

    if isinstance(node, ast.Compare):
        operator, right = type(node.ops[0]), node.comparators[0]
        if operator is ast.In or isinstance(getattr(right, "value", None), str):
            wanted = literal(right)
            among = _among(node.left, wanted if operator is ast.In else [wanted], table)
            return 1 - among if operator is ast.NotEq else among
        operands = [operand(node.left), operand(right)]
    elif isinstance(node, ast.BinOp):
        operator, operands = type(node.op), [operand(node.left), operand(node.right)]  # type: ignore[assignment]
    elif isinstance(node, ast.UnaryOp):
        operator, operands = type(node.op), [operand(node.operand)]  # type: ignore[assignment]
    elif isinstance(node, ast.Call) and (function := function_name(node)) in FUNCTIONS:
        operands = [operand(argument) for argument in node.args]
        if function == "where":
            return _unless_missing(np.where(operands[0] != 0, *operands[1:]), operands[0])
        return getattr(np, str(function))(*operands)
    else:
        raise FormulaError(f"{ast.unparse(node)} needs training data, so it cannot be used here.")
    if operator in _ARITHMETIC:
        return _ARITHMETIC[operator](*operands)
    return _unless_missing(_LOGIC.get(operator, np.power)(*operands), *operands)


def _among(column: ast.expr, values: list[Any], table: Table) -> Floats:
    codes, levels = table.labels(str(column_name(column)))
    wanted = {label(value) for value in values}
    return np.array([*(level in wanted for level in levels), np.nan])[codes]


def undefined(node: ast.expr, table: Table, rows: Bools) -> tuple[Bools, str]:
    """Some of the `rows` in which an expression has no value, and the cause they share."""
    for name in columns_of(node):
        subject = f"Column {table.resolve(name)!r}"
        try:
            values = table.numbers(name)
        except DataError:
            values = np.where(table.labels(name).codes < 0, np.nan, 0.0)
        for test, state in ((np.isnan, "missing"), (np.isinf, "infinite")):
            if (found := test(values) & rows).any():
                return found, f"{subject} is {state}"
    return rows, f"{ast.unparse(node)} is infinite or undefined"
