"""The whitelist: the expressions a formula may hold, and their one canonical spelling.

Formulas arrive in other people's spec and tariff files, so no expression is ever handed to
Python to run. It is parsed, checked here, and interpreted by `evaluate`.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Collection
from functools import lru_cache

from glmcred._messages import suggestion
from glmcred.expressions.calendar import day_number
from glmcred.expressions.functions import FUNCTIONS, LEARNT, READINGS
from glmcred.expressions.nodes import (
    call,
    column_name,
    column_node,
    columns_of,
    compared_values,
    constant_of,
    dotted_name,
    function_name,
    literal,
)
from glmcred.expressions.source import parse_source, refuse, typed_as
from glmcred.expressions.spellings import REWRITTEN, respelt

__all__ = [
    "as_date",
    "call",
    "canonical",
    "column_name",
    "column_node",
    "columns_of",
    "compared_values",
    "constant_of",
    "function_name",
    "literal",
    "parse_expression",
    "parse_source",
    "read_expression",
]

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.FloorDiv, ast.Mod)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_CONSTANTS = {"np.pi": math.pi, "np.e": math.e}
_BANDS = "write band(x, [25, 50]), whose bands hold their lower edge, or band(x, 5)"
_ADVICE = {
    **dict.fromkeys(["cut", "qcut", "digitize", "findInterval"], _BANDS),
    "interaction": "write a:b for the combinations of two factors",
    "min": "the smaller of two values is minimum(a, b)",
    "max": "the larger of two values is maximum(a, b)",
    "difftime": "subtract one date from the other, which gives days",
    "cbind": "it can only be the response, as cbind(successes, failures)",
}


@lru_cache(maxsize=1024)
def parse_expression(source: str) -> ast.expr:
    """Parse and check an expression that a tariff stores.

    Args:
        source: Text that `ast.unparse` wrote of a canonical tree.

    Returns:
        The canonical tree. It is cached, so callers must not change it.
    """
    return canonical(parse_source(source, stored=True), stored=True)


def read_expression(source: str) -> ast.expr:
    """Parse and check an expression that a user typed.

    Args:
        source: The text, in which `a < 25 | a > 70` is two comparisons.

    Returns:
        The canonical tree.
    """
    return canonical(parse_source(source))


def canonical(node: ast.expr, terms: Collection[str] = (), *, stored: bool = False) -> ast.expr:
    """Rewrite a tree in the whitelist's own terms, and refuse anything outside it.

    Args:
        node: A tree from `parse_source`.
        terms: The calls that make a whole term, such as band, for the sake of messages.
        stored: Whether the text is from a tariff file, where TRUE can only be a column.

    Returns:
        A new tree of numbers; columns; arithmetic; unary minus; `&`, `|` and `~`; single
        comparisons; a column `in` a list; a column `==` or `!=` a text; `date` of a text; and
        calls of FUNCTIONS, LEARNT and READINGS.
    """
    return _Whitelist(terms, stored).check(node)


def as_date(node: ast.expr) -> ast.expr:
    """Have a bare column read as dates, whatever it holds.

    Args:
        node: A canonical tree that stands where only a date can.

    Returns:
        The tree, inside `date()` if it is a column.
    """
    return node if column_name(node) is None else typed_as(call("date", node), node)


class _Whitelist:
    def __init__(self, terms: Collection[str], stored: bool) -> None:
        self.terms = terms
        self.constants = _CONSTANTS if stored else _CONSTANTS | {"TRUE": 1, "FALSE": 0}

    def check(self, node: ast.expr) -> ast.expr:
        return typed_as(self._rewrite(node), node)

    def _rewrite(self, node: ast.expr) -> ast.expr:
        if (plain := respelt(node)) is not None:
            return self.check(plain if "span" in vars(plain) else typed_as(plain, node))
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return ast.Constant(literal(node) * 1)
        if isinstance(node, ast.Constant) and day_number(node.value) is not None:
            return call("date", ast.Constant(node.value))
        if (dotted := dotted_name(node)) is not None:
            if dotted in self.constants:
                return ast.Constant(self.constants[dotted])
            if isinstance(node, ast.Attribute) and "__" in dotted:
                refuse(node, "attributes are not available")
            return column_node(dotted)
        if isinstance(node, ast.BinOp) and isinstance(
            node.op, (*_ARITHMETIC, ast.BitAnd, ast.BitOr)
        ):
            return ast.BinOp(self.check(node.left), node.op, self.check(node.right))
        if isinstance(node, ast.BoolOp):
            operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
            return _joined(operator, [self.check(value) for value in node.values])
        if isinstance(node, ast.UnaryOp):
            operand = self.check(node.operand)
            if isinstance(node.op, ast.UAdd):
                return operand
            return ast.UnaryOp(node.op if isinstance(node.op, ast.USub) else ast.Invert(), operand)
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            pairs = zip(sides, node.ops, sides[1:], strict=False)
            return _joined(ast.BitAnd(), [self._comparison(node, *pair) for pair in pairs])
        if isinstance(node, ast.Call):
            return self._call(node)
        if _is_text(node):
            refuse(node, "a text can be compared with a column, or be a date such as '2027-01-31'")
        refuse(node, "formulas take columns, numbers, arithmetic, comparisons and listed functions")

    def _comparison(
        self, whole: ast.expr, left: ast.expr, operator: ast.cmpop, right: ast.expr
    ) -> ast.expr:
        equality = isinstance(operator, ast.Eq | ast.NotEq)
        if _is_text(left) and not _is_text(right) and equality:
            left, right = right, left
        subject = self.check(left)
        if isinstance(operator, ast.In | ast.NotIn):
            among = self._among(whole, subject, right)
            return among if isinstance(operator, ast.In) else ast.UnaryOp(ast.Invert(), among)
        if not isinstance(operator, _COMPARISONS):
            refuse(whole, "compare with ==, !=, <, <=, >, >= or in")
        if _is_text(right) and equality and column_name(subject) is not None:
            return ast.Compare(subject, [operator], [right])
        if _is_text(right) and day_number(literal(right)) is None:
            refuse(
                whole,
                "a text can only be compared with a column, by == or !=",
                " A date is written as '2027-01-31'.",
            )
        sides = [subject, self.check(right)]
        if "date" in map(function_name, sides):
            sides = [as_date(side) for side in sides]
        return ast.Compare(sides[0], [operator], sides[1:])

    def _among(self, whole: ast.expr, subject: ast.expr, right: ast.expr) -> ast.expr:
        given = literal(right)
        values = given if isinstance(given, list) else [given]
        if not values:
            refuse(whole, "write a column, `in`, and a list of its values")
        if any(value is None or isinstance(value, list) for value in values):
            refuse(whole, "the list can hold numbers and quoted texts")
        items: list[ast.expr] = [ast.Constant(value) for value in values]
        if column_name(subject) is not None:
            return ast.Compare(subject, [ast.In()], [ast.List(items)])
        # Arithmetic is left out, since R reads a + b %in% c(1, 2) as a + (b %in% c(1, 2)).
        if not isinstance(subject, ast.Call) or any(map(_is_text, items)) or len(items) > 50:
            refuse(whole, "write a column, `in`, and a list of its values")
        return _joined(ast.BitOr(), [ast.Compare(subject, [ast.Eq()], [item]) for item in items])

    def _call(self, node: ast.Call) -> ast.expr:
        name = function_name(node)
        known = [*FUNCTIONS, *LEARNT, *READINGS, "Q", *REWRITTEN]
        if name in self.terms:
            refuse(node, "it makes a whole term, so it cannot stand inside an expression")
        if name in _ADVICE:
            refuse(node, _ADVICE[name])
        if name is None or name not in known:
            names = [*known, *(term for term in self.terms if "_" not in term)]
            refuse(node, f"the functions are {', '.join(names)}", suggestion(name or "", names))
        count = FUNCTIONS[name].arguments if name in FUNCTIONS else 1
        count = {"power": 2, "clip": 3}.get(name, count)
        if node.keywords or len(node.args) != count or name in REWRITTEN:
            refuse(node, f"this function takes {count} argument{'s' * (count > 1)}, without names")
        if name == "Q":
            column = literal(node.args[0])
            if not isinstance(column, str):
                refuse(node, "Q() takes a column's name in quotes")
            return column_node(column)
        parts = [self.check(argument) for argument in node.args]
        if name == "date" and function_name(parts[0]) == "date":
            return parts[0]
        if name in READINGS and column_name(parts[0]) is None:
            refuse(node, "this function takes a column, and nothing more")
        if name in FUNCTIONS and FUNCTIONS[name].of_dates:
            parts = [as_date(part) for part in parts]
        return call(name, *parts)


def _is_text(node: ast.expr) -> bool:
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _joined(operator: ast.operator, parts: list[ast.expr]) -> ast.expr:
    if len(parts) == 1:
        return parts[0]
    half = (len(parts) + 1) // 2
    return ast.BinOp(_joined(operator, parts[:half]), operator, _joined(operator, parts[half:]))
