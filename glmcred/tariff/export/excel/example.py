"""The quote that the calculator opens on, priced here for viewers that do not calculate."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from glmcred._messages import quietly
from glmcred.errors import DataError
from glmcred.io.data import as_table
from glmcred.tariff.export.excel.formulas import Working
from glmcred.tariff.export.excel.overview import base_value
from glmcred.tariff.export.inputs import typical_quote
from glmcred.tariff.export.pricing import COST, RISK, NamedPart, members, predictors
from glmcred.tariff.export.rating import is_additive
from glmcred.tariff.scoring import Quotes, Scorer

Shown = tuple[Any, Any, Any]
"""A line's level, relativity and rating group."""


class Example(NamedTuple):
    """A quote, and what the formulas will make of it."""

    quote: dict[str, Any]
    rate: float | str
    lines: list[Shown]


def example_of(working: Working) -> Example:
    """A typical quote; or an empty one, if none is found that the tariff can price."""
    try:
        with quietly():
            return _priced(working, typical_quote(working.model, working.needed))
    except DataError:
        return Example({}, "", [("", "", "")] * len(working.lines))


def _priced(working: Working, quote: dict[str, Any]) -> Example:
    table, model = as_table(quote or {"none": 0}), working.model
    quotes = {member.path: Quotes(Scorer(member.model), table) for member in members(model)}
    lines = [line for each in predictors(model) for line in _lines(each, quotes[each.member.path])]
    subtotals = {}
    for member in members(model):
        of_member = quotes[member.path]
        subtotals[member.titled(RISK)] = float(of_member.risk[0])
        for inner, (_, _, cost) in zip(member.perils, of_member.perils, strict=True):
            subtotals[inner.titled(COST)] = float(cost[0])
    lines += [("", subtotals[line.title], "") for line in working.lines[len(lines) :]]
    return Example(quote, float(quotes[()].rates()[0]), lines)


def _lines(predictor: NamedPart, quotes: Quotes) -> list[Shown]:
    part = predictor.part
    if predictor.role == "check":
        return []
    effects = [float(effect[0]) for _, effect in quotes.effects(part)]
    if not predictor.is_rating:
        return [("", effects[0], "")]
    shown = effects if is_additive(predictor.member.model, part) else np.exp(effects).tolist()
    lines: list[Shown] = [("", base_value(predictor)[0], "")]
    for term, value in zip(part.terms, shown, strict=False):
        factors = [quotes.scorer.factors[name] for name in term.factors]
        read = [(factor, factor.values(quotes.table)) for factor in factors]
        values = [(factor, labels.levels[labels.codes[0]]) for factor, labels in read]
        level = " / ".join(factor.merged.get(value, value) for factor, value in values)
        entry, groups = int(quotes.entries(term)[0]), term.credibility and term.credibility.groups
        lines.append((level, value, groups[entry] if groups and entry >= 0 else ""))
    return lines + [("", value, "") for value in shown[len(part.terms) :]]
