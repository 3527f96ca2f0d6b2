"""Numbers that are worked out from dates or from several columns, as inputs of their own.

A rating engine looks up an age; it does not work one out from two dates. `supplied` rewrites a
tariff to read such a number from a column, and `computed` is the way back.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterator, Mapping

from msgspec.structs import replace

from glmcred.expressions.evaluate import numbers
from glmcred.expressions.functions import FUNCTIONS
from glmcred.expressions.missing import missing_test
from glmcred.expressions.nodes import (
    call,
    column_name,
    column_node,
    columns_of,
    compared_values,
    constant_of,
    function_name,
    operands,
    with_operands,
)
from glmcred.expressions.syntax import parse_expression
from glmcred.table.reading import Reading
from glmcred.table.table import Table
from glmcred.tariff.entries import as_typed, columns_read, members_of, rewritten
from glmcred.tariff.model import Model

_JOINS = (ast.BitAnd, ast.BitOr, ast.Invert)


def _is_derived(node: ast.expr, *, in_cover: bool = False) -> bool:
    name = function_name(node)
    if column_name(node) is not None or _is_test(node) or not columns_of(node):
        return False
    if name == "date" or (name in FUNCTIONS and FUNCTIONS[name].of_dates):
        return True
    if isinstance(getattr(node, "op", None), _JOINS):
        return False
    if in_cover:  # A cover is tabulated without data, so its edges must stand in its text.
        sides = [part for part in operands(node) if constant_of(part) is None]
        plain = len(sides) == 1 and (column_name(sides[0]) is not None or _is_derived(sides[0]))
        return not (isinstance(node, ast.Compare) and plain)
    return name != "where" and len(set(_numbers_in(node))) > 1


def _is_test(node: ast.expr) -> bool:
    return function_name(node) == "is_missing" or bool(compared_values(node))


def _numbers_in(node: ast.expr) -> Iterator[str]:
    for part in operands(node):
        if column_name(part) is not None or _is_derived(part):
            yield ast.unparse(part)
        elif not _is_test(part):
            yield from _numbers_in(part)


def _derived_in(node: ast.expr, in_cover: bool = False) -> Iterator[str]:
    if _is_derived(node, in_cover=in_cover):
        yield ast.unparse(node)
    else:
        for part in operands(node):
            yield from _derived_in(part, in_cover)


def derived_inputs(model: Model) -> dict[str, str]:
    """Each derived number's expression, under the name that it has as an input."""
    texts: list[str] = []
    for member in members_of(model):
        expressions = [
            *replace(member, perils=[]).expressions(),
            *(x.expression for x in member.limits),
        ]
        texts += [each for text in expressions for each in _derived_in(parse_expression(text))]
        covers = [parse_expression(peril.cover) for peril in member.perils if peril.cover]
        texts += [each for cover in covers for each in _derived_in(cover, True)]
    named: dict[str, str] = {}
    taken = {column.casefold() for column in columns_read(model)}
    for text in sorted(set(texts)):
        node = parse_expression(text)
        words = f"{columns_of(node)[0]} days" if function_name(node) == "date" else as_typed(text)
        name = re.sub(r"\W+", "_", words.replace(" / ", " per ")).strip("_")
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        named[name] = text
    return named


def substituted(text: str, change: Callable[[ast.expr], ast.expr | None]) -> str:
    """An expression in which each outermost piece that `change` has a node for is that node."""

    def visit(node: ast.expr) -> ast.expr:
        if (new := change(node)) is not None:
            return new
        if _is_test(node) or not columns_of(node):
            return node
        return with_operands(node, [visit(part) for part in operands(node)])

    return ast.unparse(visit(parse_expression(text)))


def supplied(model: Model, derived: Mapping[str, str]) -> Model:
    """The tariff that reads each derived number from a column of its name."""
    if not derived:
        return model
    names = {text: column_node(name) for name, text in derived.items()}
    model = rewritten(model, lambda text: substituted(text, lambda n: names.get(ast.unparse(n))))
    untested = rewritten(
        model,
        lambda text: substituted(
            text, lambda n: ast.Constant(0) if function_name(n) == "is_missing" else None
        ),
    )
    still_read = set(columns_read(untested))
    sources = {name: columns_of(parse_expression(text)) for name, text in derived.items()}

    def tested(text: str) -> str:
        """A test for a missing date becomes one for the number that is worked out from it."""
        beside = columns_of(parse_expression(text))

        def change(node: ast.expr) -> ast.expr | None:
            if function_name(node) != "is_missing" or columns_of(node)[0] in still_read:
                return None
            users = [name for name, columns in sources.items() if columns_of(node)[0] in columns]
            users.sort(key=lambda name: (name not in beside, len(sources[name])))
            return call("is_missing", column_node(users[0])) if users else None

        return substituted(text, change)

    return rewritten(model, tested)


def with_derived(
    table: Table, derived: Mapping[str, str], readings: Mapping[str, Reading]
) -> Table:
    """Rows with a column for each derived number whose sources they hold."""
    lenient = table.read_as(readings, lenient=True)
    for name, text in derived.items():
        if all(map(table.has, columns_of(node := parse_expression(text)))):
            table = table.with_column(name, numbers(node, lenient))
    return table


def as_quoted(model: Model, table: Table) -> Model | None:
    """The tariff for quotes that hold a derived number in place of its sources, if these do."""
    given = {
        name: text
        for name, text in derived_inputs(model).items()
        if table.has(name) and not all(map(table.has, columns_of(parse_expression(text))))
    }
    return supplied(model, given) if given else None


def computed(model: Model, derived: Mapping[str, str]) -> Model:
    """The tariff that works out each derived number for itself."""
    nodes = {name: parse_expression(text) for name, text in derived.items()}

    def change(node: ast.expr) -> ast.expr | None:
        if function_name(node) == "is_missing" and columns_of(node)[0] in nodes:
            return missing_test(nodes[columns_of(node)[0]])
        return nodes.get(column_name(node) or "")

    return rewritten(model, lambda text: substituted(text, change)) if derived else model


def rule_text(expression: str) -> str:
    """How to work out a derived number, in words."""
    node = parse_expression(expression)
    name, columns = function_name(node), columns_of(node)
    if all(function_name(part) == "date" and columns_of(part) for part in operands(node)):
        if name == "age":
            return (
                f"The whole years from the date {columns[0]} to the date {columns[-1]}. One born "
                "on 29 February is a year older on 1 March."
            )
        if name in ("year", "quarter", "month"):
            return f"The number of the calendar {name} of the date {columns[0]}."
    if name == "date":
        return f"The days from 1970-01-01 to the date {columns[0]}."
    dates = " A date(...) is its days since 1970-01-01, and age(...) is in whole years."
    return f"The value of {expression}. True is 1 and false is 0." + dates * ("date(" in expression)
