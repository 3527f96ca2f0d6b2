"""Terms that are legal, and probably not what their writer meant."""

from __future__ import annotations

import ast
from collections.abc import Iterator

from glmcred._messages import Finding, listing, suggestion
from glmcred.errors import DataWarning, ModelWarning
from glmcred.expressions.conditions import compared_columns, near_misses
from glmcred.expressions.evaluate import kind_of, numbers
from glmcred.expressions.nodes import column_name, function_name
from glmcred.expressions.source import typed
from glmcred.formula.encoder import Encoder
from glmcred.formula.kinds.plain import PLAIN
from glmcred.formula.parse import Formula
from glmcred.formula.variables import Variable
from glmcred.table.table import Table

_OLDEST = 115


def notices(formula: Formula, encoder: Encoder) -> Iterator[Finding]:
    """Look over a formula's terms.

    Args:
        formula: The formula.
        encoder: The training data, with the formula's ordinary terms already learnt.

    Returns:
        What the user should be told.
    """
    yield from (Finding(text, ModelWarning) for text in formula.doubts)
    for variable in {v.key: v for term in formula.terms for v in term}.values():
        yield from _of_constant(variable, encoder)
        yield from _of_bare_date(variable, encoder)
        if formula.response and variable.key == formula.response.key:
            text = f"{variable.name} is the response, so as a term it predicts itself. Remove it."
            yield Finding(text, ModelWarning)
    for variable in formula.variables:
        yield from _of_conditions(variable.name, variable.expression, encoder.table)
        yield from _of_ages(variable.expression, encoder.table)


def _of_constant(variable: Variable, encoder: Encoder) -> Iterator[Finding]:
    factor, number = encoder.factors.get(variable.key), encoder.numbers.get(variable.key)
    if factor and factor.size == 1:
        value = repr(factor.factor.levels[0])
    elif number and not factor and number.number.low == number.number.high and not number.indicator:
        value = f"{number.number.low:g}"
    else:
        return
    yield Finding(
        f"{variable.name} is constant: it is {value} in every row, so the data say nothing of its "
        "effect.",
        ModelWarning if factor else None,  # A constant number is warned of as aliased.
    )


def _of_bare_date(variable: Variable, encoder: Encoder) -> Iterator[Finding]:
    column, name = column_name(variable.expression), variable.name
    if variable.kind is not PLAIN or column is None or kind_of(encoder.table, column) != "date":
        return
    if variable.key in encoder.numbers:
        yield Finding(
            f"{name} holds dates, so it is fitted as a trend, with one relativity per year. To "
            f"say so, write trend({name}); for a level per period, use year(), quarter(), month(), "
            "band() or C().",
            ModelWarning,
        )
    else:
        yield Finding(f"{name} holds few dates, so each is a level. For a trend: trend({name}).")


def _of_ages(expression: ast.expr, table: Table) -> Iterator[Finding]:
    """Swapped arguments, a placeholder and a year of two digits all give an impossible age."""
    for node in ast.walk(expression):
        if isinstance(node, ast.Call) and function_name(node) == "age":
            ages = numbers(node, table)
            if len(odd := ages[(ages < 0) | (ages > _OLDEST)]):
                yield Finding(
                    f"{typed(node)} gives ages such as {odd[0]:g}. The earlier date comes first; "
                    "if it does, look for a wrong century or a date that stands for none.",
                    DataWarning,
                )


def _of_conditions(name: str, node: ast.expr, table: Table) -> Iterator[Finding]:
    for column, wanted in compared_columns(node).items():
        if kind_of(table, column) == "date":
            continue
        levels = table.labels_among(column, wanted).levels
        if pairs := near_misses(wanted, levels):
            yield Finding(
                f"In {name}, {column} has values that do not match, though they are almost the "
                f"same: {listing(f'{seen!r} and {meant!r}' for seen, meant in pairs)}.",
                DataWarning,
            )
        elif absent := [value for value in wanted if value not in levels]:
            hint = suggestion(absent[0], levels) if kind_of(table, column) == "text" else ""
            yield Finding(
                f"In {name}, no row of {column} is {listing(map(repr, absent))}.{hint}",
                DataWarning if hint else None,
            )
