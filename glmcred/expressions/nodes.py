"""Making and recognising the nodes of an expression's tree."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Mapping
from typing import Any

from glmcred.errors import FormulaError
from glmcred.expressions.calendar import day_number
from glmcred.expressions.functions import FUNCTIONS
from glmcred.expressions.source import refuse, typed_as

MODULES = ("np", "numpy", "math", "patsy", "pd", "pandas")
_ALIASES = {alias: name for name, entry in FUNCTIONS.items() for alias in entry.aliases} | {
    **dict.fromkeys(["scale", "standardise"], "standardize"),
    **dict.fromkeys(["as_Date", "as_date", "to_datetime", "Timestamp"], "date"),
    **dict.fromkeys(["is_na", "isna", "isnull", "isnan"], "is_missing"),
    "centre": "center",
}
_R_WORDS = {"TRUE": True, "T": True, "FALSE": False, "F": False, "NULL": None}


def column_name(node: ast.AST) -> str | None:
    """The column, if a canonical node is nothing but one."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and function_name(node) == "Q":
        return str(literal(node.args[0]))
    return None


def column_node(name: str) -> ast.expr:
    """The canonical node that reads a column."""
    plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    special = name in ("TRUE", "FALSE")
    return ast.Name(name) if plain and not special else call("Q", ast.Constant(name))


def operands(node: ast.AST) -> list[ast.expr]:
    """The expressions directly below a canonical node. A column has none."""
    if isinstance(node, ast.Call):
        return [] if function_name(node) == "Q" else node.args
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


def with_operands(node: ast.expr, parts: list[ast.expr]) -> ast.expr:
    """A canonical node like this one, with other expressions in the place of its `operands`."""
    if isinstance(node, ast.BinOp):
        return ast.BinOp(parts[0], node.op, parts[1])
    if isinstance(node, ast.UnaryOp):
        return ast.UnaryOp(node.op, parts[0])
    if isinstance(node, ast.Compare):
        return ast.Compare(parts[0], node.ops, parts[1:])
    return ast.Call(node.func, parts, []) if isinstance(node, ast.Call) and parts else node


def renamed(node: ast.expr, names: Mapping[str, str]) -> ast.expr:
    """A canonical node that reads some columns by other `names`. Messages quote the original."""
    if (name := column_name(node)) is not None:
        return typed_as(column_node(names.get(name, name)), node)
    return typed_as(with_operands(node, [renamed(part, names) for part in operands(node)]), node)


def columns_of(node: ast.AST) -> list[str]:
    """The columns that a canonical tree reads, in order."""
    if (name := column_name(node)) is not None:
        return [name]
    return list(dict.fromkeys(name for child in operands(node) for name in columns_of(child)))


def call(name: str, *arguments: ast.expr) -> ast.Call:
    """The node that calls a function."""
    return ast.Call(ast.Name(name), list(arguments), [])


def number_node(value: float) -> ast.expr:
    """The node of a number."""
    # A negative constant would lose its brackets when written out as the base of a power.
    return ast.UnaryOp(ast.USub(), ast.Constant(-value)) if value < 0 else ast.Constant(value)


def constant_of(node: ast.AST) -> float | None:
    """The value of a canonical node that is a number, or a date in quotes as days since 1970."""
    if isinstance(node, ast.Call) and function_name(node) == "date":
        return day_number(getattr(node.args[0], "value", None))
    value = node.value if isinstance(node, ast.Constant) else None
    return value if isinstance(value, int | float) else None


def compared_values(node: ast.AST) -> list[Any]:
    """What a node compares a column's level with; nothing if it is not such a comparison."""
    if not isinstance(node, ast.Compare):
        return []
    right = node.comparators[0]
    if isinstance(node.ops[0], ast.In):
        return list(literal(right))
    return [literal(right)] if isinstance(getattr(right, "value", None), str) else []


def dotted_name(node: ast.AST) -> str | None:
    """The text of a name such as np.log or Driver.Age."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute) and (owner := dotted_name(node.value)) is not None:
        return f"{owner}.{node.attr}"
    return None


def function_name(node: ast.AST) -> str | None:
    """The function that a node calls, without `np.` and under its usual name."""
    dotted = dotted_name(node.func) if isinstance(node, ast.Call) else None
    if dotted is None:
        return None
    name = re.sub(rf"^({'|'.join(MODULES)})\.", "", dotted) if "." in dotted else dotted
    return _ALIASES.get(name, name)


def literal(node: ast.expr) -> Any:
    """A number, text, True, False, None or a list of them."""
    if isinstance(node, ast.List | ast.Tuple):
        return [literal(item) for item in node.elts]
    if isinstance(node, ast.Call) and function_name(node) == "c" and not node.keywords:
        items = [literal(item) for item in node.args]
        return [each for item in items for each in (item if isinstance(item, list) else [item])]
    if isinstance(node, ast.Call) and function_name(node) == "date" and len(node.args) == 1:
        return literal(node.args[0])
    if isinstance(node, ast.Name) and node.id in _R_WORDS:
        return _R_WORDS[node.id]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        value = literal(node.operand)
        if isinstance(value, int | float):
            return -value if isinstance(node.op, ast.USub) else value
    if isinstance(node, ast.Constant):
        if node.value is None or isinstance(node.value, str):
            return node.value
        if isinstance(node.value, int | float):
            if abs(node.value) < 1e300:
                return node.value
            raise FormulaError("A number in the formula is too large.")
    refuse(node, "write a number, a quoted text or a list of them here")
