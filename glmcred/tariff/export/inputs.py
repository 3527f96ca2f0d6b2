"""A typical quote, to show in a tariff's calculator."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from glmcred._arrays import Floats
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.nodes import columns_of
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import Categorical, Numeric
from glmcred.io.data import as_table
from glmcred.table.dates import EXCEL_EPOCH
from glmcred.table.table import Table
from glmcred.tariff.entries import level_column
from glmcred.tariff.export.pricing import members
from glmcred.tariff.inputs import Input as Input
from glmcred.tariff.inputs import inputs as inputs
from glmcred.tariff.model import Model

_ROUND_NUMBERS = [
    digits * 10**power if power >= 0 else digits / 10**-power
    for power in (0, 1, 2, 3, 4, 5, 6, -1, -2, -3)
    for digits in range(1, 100)
]
_NEW_YEARS = [
    int(np.datetime64(str(year), "D").astype(int)) + EXCEL_EPOCH for year in range(2040, 1920, -1)
]
"""As a spreadsheet numbers them."""
_RECENT = _NEW_YEARS[15]

Miss = tuple[str, Callable[[Table], Floats]]
"""An expression, and how far from typical it is in each row."""


def typical_quote(model: Model, needed: dict[str, Input]) -> dict[str, str | float]:
    """New business with every cover, the commonest levels, and numbers from the middle of the data.

    A tariff keeps no rows, so the numbers are searched for. The quote may have no price.
    """
    quote: dict[str, str | float] = {
        name: each.levels[0] if each.levels else _RECENT if each.is_date else 1
        for name, each in needed.items()
    }
    misses: list[Miss] = []
    settled: dict[str, float] = {}
    for part in (member.model for member in reversed(members(model))):
        misses += _aim(part, quote)
        settled |= {p.column: p.typical for p in part.profiles if p.column in needed}
    if model.renewal and not any(model.renewal.current in text for text, _ in misses):
        settled[model.renewal.current] = math.nan
    quote |= {name: value for name, value in settled.items() if not needed[name].levels}
    for name in 2 * [name for name, each in needed.items() if not (each.levels or name in settled)]:
        marks = [mark + step for mark in needed[name].landmarks for step in (0, -1, 1)]
        trials = np.array([*_ROUND_NUMBERS, 0, *marks], dtype=float)
        trials = np.array([_RECENT, *_NEW_YEARS], dtype=float) if needed[name].is_date else trials
        table, total = as_table(quote | {name: trials}), np.zeros(len(trials))
        for expression, miss in misses:
            if name in columns_of(parse_expression(expression)):
                total += np.nan_to_num(miss(table), nan=1e9).clip(max=1e9)
        quote[name] = float(trials[np.argmin(total)])
    return quote


def _aim(model: Model, quote: dict[str, str | float]) -> list[Miss]:
    """Put a tariff's commonest levels in the quote, and return what its numbers should aim at."""
    chosen = _commonest_levels(model)
    misses: list[Miss] = []
    for factor in (factor for factor in model.factors if factor.name in chosen):
        if (column := level_column(factor)) is not None:
            values = [v for v, to in factor.merged.items() if to == chosen[factor.name]]
            quote[column] = values[0] if values else chosen[factor.name]
        else:
            misses.append((factor.expression, partial(_off_level, factor, chosen[factor.name])))
    misses += [(number.expression, partial(_off_centre, number)) for number in model.numbers]
    offsets = [offset for part in model.parts.values() for offset in part.offsets]
    misses += [(offset, partial(_size, offset)) for offset in offsets]
    return misses + [(p.cover, partial(_uncovered, p.cover)) for p in model.perils if p.cover]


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


def _uncovered(cover: str, table: Table) -> Floats:
    return np.where(np.abs(numbers(parse_expression(cover), table)) > 0, 0, 1e3)
