"""Telling the rows where an input is missing from those where a result, as log(0), is undefined."""

from __future__ import annotations

import ast
from functools import reduce

from glmcred.expressions.nodes import call, column_name, function_name, number_node, operands
from glmcred.expressions.source import typed_as


def missing_test(node: ast.expr) -> ast.expr | None:
    """Write the condition under which an expression lacks an input that it needs.

    Args:
        node: A canonical tree.

    Returns:
        A condition such as is_missing(x), or None if the expression needs no input.
    """
    tests = list({ast.unparse(test): test for test in _tests(node)}.values())
    return reduce(lambda a, b: ast.BinOp(a, ast.BitOr(), b), tests) if tests else None


def _tests(node: ast.expr) -> list[ast.expr]:
    if column_name(node) is not None:
        return [call("is_missing", node)]
    function, parts = function_name(node), operands(node)
    if function in ("is_missing", "mean", "std"):
        return []
    if function != "where":
        return [test for part in parts for test in _tests(part)]
    # A value may be missing in the branch that is not taken.
    first, *branches = map(missing_test, parts)
    if not any(branches):
        return [first] if first else []
    taken = call("where", parts[0], *(branch or ast.Constant(0) for branch in branches))
    either = call("where", first, ast.Constant(1), taken) if first else taken
    return [ast.Compare(either, [ast.Gt()], [ast.Constant(0)])]


def filled(node: ast.expr, value: float) -> ast.expr:
    """Give an expression a value where it lacks an input.

    Args:
        node: A canonical tree.
        value: What it is to be in those rows.

    Returns:
        A tree such as where(is_missing(x), 41.3, x).
    """
    test = missing_test(node)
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
    test, value, own = operands(node)
    expected = missing_test(own)
    same = expected is not None and ast.unparse(expected) == ast.unparse(test)
    return own if same and isinstance(value, ast.Constant | ast.UnaryOp) else node
