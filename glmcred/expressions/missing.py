"""Telling the rows where an input is missing from those where a result, as log(0), is undefined."""

from __future__ import annotations

import ast
from collections.abc import Collection
from functools import reduce

from glmcred.expressions.nodes import (
    call,
    column_name,
    columns_of,
    function_name,
    number_node,
    operands,
)
from glmcred.expressions.source import typed_as


def missing_test(node: ast.expr, gaps: Collection[str] | None = None) -> ast.expr | None:
    """Write the condition under which an expression lacks an input that it needs.

    Args:
        node: A canonical tree.
        gaps: The columns that may be missing. By default any may be.

    Returns:
        A condition such as is_missing(x), or None if the expression needs none of those columns.
    """
    tests = list({ast.unparse(test): test for test in _tests(node, gaps)}.values())
    return reduce(lambda a, b: ast.BinOp(a, ast.BitOr(), b), tests) if tests else None


def _tests(node: ast.expr, gaps: Collection[str] | None) -> list[ast.expr]:
    if (name := column_name(node)) is not None:
        return [call("is_missing", node)] if gaps is None or name in gaps else []
    function, parts = function_name(node), operands(node)
    if function in ("is_missing", "mean", "std"):
        return []
    if function != "where":
        return [test for part in parts for test in _tests(part, gaps)]
    # A value may be missing in the branch that is not taken.
    first, *branches = (missing_test(part, gaps) for part in parts)
    if not any(branches):
        return [first] if first else []
    taken = call("where", parts[0], *(branch or ast.Constant(0) for branch in branches))
    either = call("where", first, ast.Constant(1), taken) if first else taken
    return [ast.Compare(either, [ast.Gt()], [ast.Constant(0)])]


def filled(node: ast.expr, test: ast.expr | None, value: float) -> ast.expr:
    """Give an expression a value where it lacks an input.

    Args:
        node: A canonical tree.
        test: Its `missing_test`.
        value: What it is to be where that holds.

    Returns:
        A tree such as where(is_missing(x), 41.3, x).
    """
    return typed_as(call("where", test, number_node(value), node), node) if test else node


def unfilled(node: ast.expr) -> ast.expr:
    """Undo `filled`, to see which column or expression a stored number is.

    Args:
        node: A canonical tree.

    Returns:
        The x of where(is_missing(x), 41.3, x); any other tree as it is.
    """
    if function_name(node) != "where":
        return node
    test, value, original = operands(node)
    gaps = [columns_of(part)[0] for part in ast.walk(test) if function_name(part) == "is_missing"]
    expected = missing_test(original, gaps)
    same = expected is not None and ast.unparse(expected) == ast.unparse(test)
    return original if same and not columns_of(value) else node
