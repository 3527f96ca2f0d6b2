"""Conditions on a column's level, such as fuel == 'Diesel', and values that nearly meet them."""

from __future__ import annotations

import ast
from collections.abc import Collection, Iterable
from functools import lru_cache

from glmcred._messages import listing, warn
from glmcred.errors import DataWarning
from glmcred.expressions.nodes import column_name, compared_values
from glmcred.expressions.syntax import parse_expression
from glmcred.table.levels import label, near_duplicates
from glmcred.table.table import Table


def compared_columns(node: ast.expr) -> dict[str, dict[str, None]]:
    """Find an expression's conditions on levels.

    Args:
        node: A canonical tree.

    Returns:
        For each column that it compares with levels, those levels as the keys of a dict.
    """
    compared: dict[str, dict[str, None]] = {}
    for part in ast.walk(node):
        if isinstance(part, ast.Compare) and (values := compared_values(part)):
            compared.setdefault(str(column_name(part.left)), {}).update(
                dict.fromkeys(map(label, values))
            )
    return compared


def near_misses(wanted: Collection[str], levels: Iterable[str]) -> list[tuple[str, str]]:
    """Find the levels that fail a condition only by case, spacing or leading zeros.

    Args:
        wanted: The levels that meet the condition.
        levels: Those that a column has.

    Returns:
        Each such level, with the wanted one that it resembles.
    """
    others = [level for level in levels if level not in wanted]
    codes = {level.lstrip("0"): level for level in wanted if level.isdigit()}
    pairs = [(v, codes[v.lstrip("0")]) for v in others if v.isdigit() and v.lstrip("0") in codes]
    for alike in near_duplicates([*wanted, *others]):
        pairs += [(v, alike[0]) for v in alike if v not in wanted and alike[0] in wanted]
    return pairs


def warn_of_near_misses(expressions: Iterable[str], table: Table) -> None:
    """Warn of quotes that fail a tariff's conditions only by their spelling.

    Args:
        expressions: The expressions that the tariff stores.
        table: The quotes. A column that they lack is passed over.
    """
    for column, wanted in _compared(tuple(expressions)).items():
        levels = table.labels_among(column, wanted).levels if table.has(column) else ()
        if pairs := near_misses(wanted, levels):
            warn(
                f"{column} has values that fail a condition of the tariff, though it names one "
                f"almost the same: {listing(f'{new!r} and {old!r}' for new, old in pairs)}.",
                DataWarning,
            )


@lru_cache(maxsize=64)
def _compared(expressions: tuple[str, ...]) -> dict[str, dict[str, None]]:
    return compared_columns(ast.Tuple([parse_expression(text) for text in expressions]))
