"""A tariff as one tidy CSV file, which holds all it takes to price a quote."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from glmcred._files import PathLike, replacing
from glmcred.formula.factors import Categorical, band_names
from glmcred.tariff.export.language import FormulaSpelling
from glmcred.tariff.export.rating import estimates, is_additive, is_number, prepared, rate_formula
from glmcred.tariff.model import EffectColumn, Model, Part, Term
from glmcred.tariff.tables import combined_effects

Row = dict[str, Any]

_VALUES = (
    *("relativity", "effect", "formula", "lower", "upper", "z", "combined", "group", "parent"),
    *("from", "to", "counts_as", "volume", "observed", "expected", "flagged", "note"),
)
_RUNS = re.compile(r"\s*[=+\-@＝＋－＠]|['\t\r\n]")
"""How a text starts if a spreadsheet would run it, or if it has an apostrophe of its own."""


def write_csv(model: Model, path: PathLike) -> None:
    """Write a row for each entry of each table, and for each definition that they rest on.

    A text that a spreadsheet would run, such as =1+1, has an apostrophe put before it. So has one
    that starts with an apostrophe, so dropping one leading apostrophe always restores the text.
    """
    model = prepared(model)
    most = max((len(t.factors) for part in model.parts.values() for t in part.terms), default=1)
    keys = [f"{key}_{at}" for at in range(1, max(most, 1) + 1) for key in ("factor", "level")]
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, ["kind", "part", "term", *keys, *_VALUES])
        writer.writeheader()
        writer.writerows(
            {key: guarded_cell(value) for key, value in row.items()} for row in _rows(model)
        )


def guarded_cell(value: Any) -> Any:
    """A value for a CSV file: text that no spreadsheet will run, and nothing for NaN."""
    if isinstance(value, str):
        return f"'{value}" if _RUNS.match(value) and not is_number(value) else value
    return None if isinstance(value, float) and math.isnan(value) else value


def _rows(model: Model) -> Iterator[Row]:
    formula = rate_formula(model)
    yield {"kind": "rate", "formula": formula, "note": f"{model.family.name}: {model.formula}"}
    for name, part in model.parts.items():
        yield from ({"part": name} | row for row in _part(model, part))
    for factor in model.factors:
        yield from ({"factor_1": factor.name} | row for row in _definition(factor))
    notes = [*model.notes, *(step.description for step in model.adjustments)]
    for note in notes if model.converged else ["The fit did not converge.", *notes]:
        yield {"kind": "note", "note": note}


def _part(model: Model, part: Part) -> Iterator[Row]:
    additive = is_additive(model, part)
    with np.errstate(over="ignore"):
        base = None if additive else float(np.exp(part.intercept))
    yield {"kind": "base", "effect": part.intercept, "relativity": base}
    for term in part.terms:
        for column in term.columns:
            yield from _entries(model, part, term, column)
        if term.credibility:
            parent = term.credibility.parent
            yield {
                "kind": "fallback",
                "term": term.name,
                "parent": parent,
                "effect": 0.0,
                "relativity": None if additive else 1.0,
                "note": f"A level not listed takes the rate of its {parent}."
                if parent
                else "A level not listed takes the average rate.",
            }
    for offset in part.offsets:
        yield {"kind": "offset", "term": f"offset({offset})", "effect": 1.0, "formula": offset}


def _entries(model: Model, part: Part, term: Term, column: EffectColumn) -> Iterator[Row]:
    additive = is_additive(model, part)
    shown, lower, upper = estimates(column, exponential=not additive).tolist()
    columns: dict[str, list[Any]] = {"effect": column.effects, "lower": lower, "upper": upper}
    columns |= {"volume": term.volume, "observed": term.observed, "expected": term.expected}
    columns |= {} if additive else {"relativity": shown}
    columns |= {f"level_{at}": levels for at, levels in enumerate(term.levels, 1)}
    shared: Row = {"kind": "entry", "term": term.name, "formula": _times(model, column)}
    shared |= {f"factor_{at}": name for at, name in enumerate(term.factors, 1)}
    if term.credibility:
        shared["parent"] = term.credibility.parent
        if not column.numbers:
            combined = combined_effects(part, term)
            columns["z"] = term.credibility.z
            columns["combined"] = (combined if additive else np.exp(combined)).tolist()
        if term.credibility.groups:
            columns["group"] = term.credibility.groups
    flagged = set(term.flagged)
    for at, values in enumerate(zip(*columns.values(), strict=True)):
        yield shared | dict(zip(columns, values, strict=True)) | {"flagged": at in flagged}


def _times(model: Model, column: EffectColumn) -> str:
    """The formula that a column's effects multiply; empty for 1."""
    numbers = {number.name: number for number in model.numbers}
    found = []
    for name, index in column.numbers:
        text, basis = numbers[name].expression, numbers[name].basis
        if not text.isidentifier() and (basis or len(column.numbers) > 1):
            text = f"({text})"
        found.append(FormulaSpelling().curve(basis, index, text) if basis else text)
    return " * ".join(found)


def _definition(factor: Categorical) -> Iterator[Row]:
    yield {"kind": "factor", "level_1": factor.base, "formula": factor.expression}
    if (edges := factor.edges) is not None:
        for name, low, high in zip(band_names(edges), [None, *edges], [*edges, None], strict=True):
            yield {"kind": "band", "level_1": name, "from": low, "to": high}
    for value, level in factor.merged.items():
        yield {"kind": "merged", "level_1": value, "counts_as": level}
