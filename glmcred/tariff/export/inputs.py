"""The columns that a tariff reads, and a typical quote to show in its calculator."""

from __future__ import annotations

import ast
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from glmcred._arrays import Floats
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.syntax import column_name, columns_of, literal, parse_expression
from glmcred.formula.factors import Categorical, Numeric
from glmcred.io.data import as_table
from glmcred.table.table import Table
from glmcred.tariff.export.language import compared_levels
from glmcred.tariff.export.rating import known_values
from glmcred.tariff.model import Model

_ROUND_NUMBERS = [
    digits * 10**power if power >= 0 else digits / 10**-power
    for power in (0, 1, 2, 3, 4, 5, 6, -1, -2, -3)
    for digits in range(1, 100)
]


@dataclass
class Input:
    levels: list[str] = field(default_factory=list)
    """The values that the tariff knows, if it reads the column as levels."""
    is_number: bool = False
    """Whether it reads the column as a number. It may do both."""
    landmarks: list[float] = field(default_factory=list)
    """Numbers that the formula sets beside it."""


def inputs(model: Model) -> dict[str, Input]:
    """Each column that a quote needs, in the order of the terms."""
    found: dict[str, Input] = {}
    factors = {factor.name: factor for factor in model.factors}
    numeric = {number.name: number for number in model.numbers}

    def read(node: ast.AST, landmarks: list[float]) -> None:
        if (column := column_name(node)) is not None:
            found.setdefault(column, Input()).is_number = True
            found[column].landmarks += landmarks
        elif isinstance(node, ast.Compare) and (wanted := compared_levels(node)):
            found.setdefault(str(column_name(node.left)), Input()).levels += wanted
        else:
            children = list(node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node))
            beside = [literal(child) for child in children if isinstance(child, ast.Constant)]
            for child in children:
                read(child, landmarks + beside)

    for part in model.parts.values():
        for term in part.terms:
            for factor in map(factors.__getitem__, term.factors):
                if (column := own_column(factor)) is not None:
                    found.setdefault(column, Input()).levels += known_values(factor)
                else:
                    read(parse_expression(factor.expression), factor.edges or [])
            for name in dict.fromkeys(name for each in term.columns for name, _ in each.numbers):
                read(parse_expression(numeric[name].expression), [round(numeric[name].mean)])
        for offset in part.offsets:
            read(parse_expression(offset), [])
    for each in found.values():
        each.levels = list(dict.fromkeys(each.levels))
    return found


def own_column(factor: Categorical) -> str | None:
    """The column, if a factor's levels are simply its values."""
    return column_name(parse_expression(factor.expression)) if factor.edges is None else None


def typical_quote(model: Model, needed: dict[str, Input]) -> dict[str, str | float]:
    """The commonest levels that go together, and round numbers near the middle of the data.

    A tariff keeps no rows, so the numbers are searched for. The quote may have no price.
    """
    chosen = _commonest_levels(model)
    quote: dict[str, str | float] = {
        n: each.levels[0] if each.levels else 1 for n, each in needed.items()
    }
    misses: list[tuple[str, Callable[[Table], Floats]]] = []
    for factor in (factor for factor in model.factors if factor.name in chosen):
        if (column := own_column(factor)) is not None:
            values = [v for v, to in factor.merged.items() if to == chosen[factor.name]]
            quote[column] = values[0] if values else chosen[factor.name]
        else:
            misses.append((factor.expression, partial(_off_level, factor, chosen[factor.name])))
    misses += [(number.expression, partial(_off_centre, number)) for number in model.numbers]
    offsets = [offset for part in model.parts.values() for offset in part.offsets]
    misses += [(offset, partial(_size, offset)) for offset in offsets]
    for name in 2 * [name for name, each in needed.items() if not each.levels]:
        marks = [mark + step for mark in needed[name].landmarks for step in (0, -1, 1)]
        trials = np.array([*_ROUND_NUMBERS, 0, *marks], dtype=float)
        table, total = as_table(quote | {name: trials}), np.zeros(len(trials))
        for expression, miss in misses:
            if name in columns_of(parse_expression(expression)):
                total += np.nan_to_num(miss(table), nan=1e9).clip(max=1e9)
        quote[name] = float(trials[np.argmin(total)])
    return quote


def _commonest_levels(model: Model) -> dict[str, str]:
    chosen: dict[str, str] = {}
    terms = [term for part in model.parts.values() for term in part.terms if term.factors]
    for term in sorted(terms, key=lambda term: -len(term.factors)):
        fits = np.ones(len(term.volume))
        for name, levels in zip(term.factors, term.levels, strict=True):
            fits *= [chosen.get(name, level) == level for level in levels]
        entry = int(np.argmax(fits * term.volume))
        for name, levels in zip(term.factors, term.levels, strict=True):
            chosen.setdefault(name, levels[entry])
    return chosen


def _off_level(factor: Categorical, level: str, table: Table) -> Floats:
    values = factor.values(table)
    return np.where(
        factor.lookup(values.levels)[values.codes] == factor.levels.index(level), 0, 1e3
    )


def _off_centre(number: Numeric, table: Table) -> Floats:
    return np.asarray(abs(number.values(table) - number.mean) / (number.high - number.low or 1))


def _size(offset: str, table: Table) -> Floats:
    return 1e-3 * np.abs(numbers(parse_expression(offset), table))
