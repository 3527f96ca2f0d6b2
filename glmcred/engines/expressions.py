"""Canonical expressions in the engine's terms. As in memory, every value is a float, and null
stands for what is missing or undefined."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Sequence
from typing import Any

import narwhals.stable.v2 as nw

from glmcred.expressions.functions import FUNCTIONS
from glmcred.expressions.syntax import column_name, function_name, literal

Reader = Callable[[str], nw.Expr | None]
"""Gives a column as finite floats, or None if only the reader in memory can make numbers of it."""

_SUMS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_MOST_NODES = 60
"""Guards repeat their operands, so a query grows much faster than its expression."""


class _UntranslatableError(Exception):
    pass


def translate(node: ast.expr, read: Reader) -> nw.Expr | None:
    """What `finite` makes the expression's value; None unless it is sure to be that in memory."""
    if sum(1 for _ in ast.walk(node)) > _MOST_NODES:
        return None
    try:
        return _value(node, read, True)
    except _UntranslatableError:
        return None


def finite(value: nw.Expr) -> nw.Expr:
    # Not by comparison: DuckDB may settle one from Parquet's statistics, which leave NaN out.
    return nw.when(value.is_finite()).then(value)


def number(value: float) -> nw.Expr:
    return nw.lit(float(value), nw.Float64)


def choose(value: nw.Expr, cuts: Sequence[float], outcomes: Sequence[nw.Expr]) -> nw.Expr:
    """The outcome at the number of rising `cuts` that the value reaches, by bisection."""
    if not cuts:
        return outcomes[0]
    half = len(cuts) // 2
    return (
        nw.when(value < number(cuts[half]))
        .then(choose(value, cuts[:half], outcomes[: half + 1]))
        .otherwise(choose(value, cuts[half + 1 :], outcomes[half + 1 :]))
    )


def _value(node: ast.expr, read: Reader, exposed: bool) -> nw.Expr:
    """`exposed` says that an infinite value here would leave the whole undefined, so null can
    stand for it. In minimum(a / b, 1), for one, it would not."""
    if (name := column_name(node)) is not None:
        if (column := read(name)) is None:
            raise _UntranslatableError
        return column
    if isinstance(node, ast.Constant) and not isinstance(node.value, str):
        return number(literal(node))
    if isinstance(node, ast.UnaryOp):
        if isinstance(node.op, ast.USub):
            return _value(node.operand, read, exposed) * number(-1)
        return _truth(_value(node.operand, read, False) == 0)
    if isinstance(node, ast.Compare) and type(node.ops[0]) in _COMPARISONS:
        sides = (_value(side, read, False) for side in (node.left, node.comparators[0]))
        return _truth(_COMPARISONS[type(node.ops[0])](*sides))
    if isinstance(node, ast.BinOp):
        return _binary(node, read, exposed)
    if isinstance(node, ast.Call):
        return _call(node, read, exposed)
    raise _UntranslatableError


def _binary(node: ast.BinOp, read: Reader, exposed: bool) -> nw.Expr:
    if type(node.op) in _SUMS:
        sides = (_value(side, read, exposed) for side in (node.left, node.right))
        result: nw.Expr = _SUMS[type(node.op)](*sides)
        return result
    if isinstance(node.op, ast.BitAnd | ast.BitOr):
        # SQL's AND and OR would give an answer where one side is missing.
        left, right = (_truth(_value(side, read, False) != 0) for side in (node.left, node.right))
        return left * right if isinstance(node.op, ast.BitAnd) else _truth(left + right > 0)
    never_zero = isinstance(node.right, ast.Constant) and bool(node.right.value)
    if isinstance(node.op, ast.Div) and (exposed or never_zero):
        return ratio(_value(node.left, read, exposed), _value(node.right, read, False))
    raise _UntranslatableError


def _call(node: ast.Call, read: Reader, exposed: bool) -> nw.Expr:
    function = FUNCTIONS.get(function_name(node) or "")
    if function is None or function.engine is None or (function.overflows and not exposed):
        raise _UntranslatableError
    inner = exposed and function.arguments == 1
    result: nw.Expr = function.engine(nw.when, *(_value(each, read, inner) for each in node.args))
    return result


def ratio(above: nw.Expr, below: nw.Expr) -> nw.Expr:
    """Null on division by zero, which is an error in some engines."""
    return above / nw.when(below != 0).then(below)


def _truth(condition: nw.Expr) -> nw.Expr:
    return condition.cast(nw.Float64)
