"""A tariff as one tidy CSV file, which holds all it takes to price a quote."""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from glmcred._files import PathLike, replacing
from glmcred.formula.factors import MISSING_LEVEL, Categorical
from glmcred.table.reading import Reading
from glmcred.tariff.export.matching import is_number
from glmcred.tariff.export.pricing import (
    FIGURES,
    Member,
    NamedPart,
    members,
    predictors,
    price_formula,
)
from glmcred.tariff.export.rating import estimates, is_additive, prepared, readable_tables
from glmcred.tariff.export.spelling import FormulaSpelling
from glmcred.tariff.limits import limit_checked
from glmcred.tariff.model import EffectColumn, Model, Term
from glmcred.tariff.tables import combined_effects

Row = dict[str, Any]

_VALUES = (
    *("relativity", "effect", "formula", "lower", "upper", "z", "combined", "group", "parent"),
    *("from", "to", "counts_as", "volume", "observed", "expected", "flagged", "note"),
    *("peril", "value"),
)
_NOTES = {
    "check": "Where this part is not near 0, the data cannot estimate the quote.",
    "cover": "Where this part is 0, the quote does not cover the peril.",
    "current": "This part is the current premium, or 0 for new business.",
}
_RUNS = re.compile(r"\s*[=+\-@＝＋－＠]|['\t\r\n]")
"""How a text starts if a spreadsheet would run it, or if it has an apostrophe of its own."""


def write_csv(model: Model, path: PathLike) -> None:
    """Write a row for each entry of each table, and for each definition that they rest on.

    A text that a spreadsheet would run, such as =1+1, has an apostrophe put before it. So has one
    that starts with an apostrophe, so dropping one leading apostrophe always restores the text.
    """
    rows = list(_rows(model))
    most = max(sum(key.startswith("factor_") for key in row) for row in rows)
    keys = [f"{key}_{at}" for at in range(1, max(most, 1) + 1) for key in ("factor", "level")]
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, ["kind", "part", "term", *keys, *_VALUES])
        writer.writeheader()
        writer.writerows({key: guarded_cell(value) for key, value in row.items()} for row in rows)


def guarded_cell(value: Any) -> Any:
    """A value for a CSV file: text that no spreadsheet will run, and nothing for NaN."""
    if isinstance(value, str):
        return f"'{value}" if _RUNS.match(value) and not is_number(value) else value
    return None if isinstance(value, float) and math.isnan(value) else value


def _rows(original: Model) -> Iterator[Row]:
    model = prepared(original)
    note = f"{model.family.name}: {model.formula}"
    yield {"kind": "rate", "formula": price_formula(model), "note": note}
    names, defined = _factor_names(model), set()
    for predictor in predictors(model):
        shared = {"part": predictor.name, "peril": predictor.member.title}
        yield from (shared | row for row in _part(predictor, names[predictor.member.path]))
    for member in members(model):
        for factor in member.model.factors:
            if (name := names[member.path][factor.name]) not in defined:
                defined.add(name)
                yield from ({"factor_1": name} | row for row in _definition(factor))
    for member in members(original):
        yield from ({"peril": member.title} | row for row in _for_reading(member))


def _factor_names(model: Model) -> dict[tuple[int, ...], dict[str, str]]:
    """For each member, its factors' names in the file. Perils may mean different things by one."""
    meanings: dict[str, object] = {}
    by_member: dict[tuple[int, ...], dict[str, str]] = {}
    for member in members(model):
        by_member[member.path] = {}
        for factor in member.model.factors:
            name, meaning = (
                factor.name,
                (factor.expression, factor.edges, factor.merged, factor.missing),
            )
            while meanings.setdefault(name, meaning) != meaning:
                name = f"{name} ({member.title})"
            by_member[member.path][factor.name] = name
    return by_member


def _part(predictor: NamedPart, names: dict[str, str]) -> Iterator[Row]:
    model, part = predictor.member.model, predictor.part
    additive = is_additive(model, part) or not predictor.is_rating

    def valued(effect: float) -> Row:
        with np.errstate(over="ignore"):
            return {"effect": effect, "relativity": None if additive else float(np.exp(effect))}

    note = _NOTES.get(predictor.role)
    if column_limited := limit_checked(part):
        note = f"Where this part is not 0, {column_limited} is outside its limits and has no price."
    yield {"kind": "base", "note": note} | valued(part.intercept)
    for term in part.terms:
        formulas = [_times(model, column) for column in term.columns]
        factors = {f"factor_{at}": names[name] for at, name in enumerate(term.factors, 1)}
        shared: Row = {"term": term.name, "parent": term.credibility and term.credibility.parent}
        for column, formula in zip(term.columns, formulas, strict=True):
            of_term = shared | factors | {"kind": "entry", "formula": formula}
            yield from (of_term | row for row in _entries(predictor, term, column, additive))
        for column, formula in zip(term.columns, formulas, strict=True) if term.credibility else ():
            note = "A level that is not listed has this effect."
            yield (
                shared
                | {"kind": "fallback", "formula": formula, "note": note}
                | valued(column.absent)
            )
    for offset in part.offsets:
        yield {"kind": "offset", "term": f"offset({offset})", "effect": 1.0, "formula": offset}


def _entries(
    predictor: NamedPart, term: Term, column: EffectColumn, additive: bool
) -> Iterator[Row]:
    columns: dict[str, list[Any]] = {"effect": column.effects}
    columns |= {f"level_{at}": levels for at, levels in enumerate(term.levels, 1)}
    if predictor.is_rating:
        shown, lower, upper = estimates(column, exponential=not additive).tolist()
        flagged = set(term.flagged)
        columns |= {"lower": lower, "upper": upper} | ({} if additive else {"relativity": shown})
        columns["volume"] = term.volume
        if term.has_experience or not any(term.volume):
            columns |= {"observed": term.observed, "expected": term.expected}
        columns["flagged"] = [at in flagged for at in range(len(term.volume))]
    if predictor.is_rating and term.credibility:
        if not column.numbers:
            combined = combined_effects(predictor.part, term)
            columns["z"] = term.credibility.z
            columns["combined"] = (combined if additive else np.exp(combined)).tolist()
        if term.credibility.groups:
            columns["group"] = term.credibility.groups
    for values in zip(*columns.values(), strict=True):
        yield dict(zip(columns, values, strict=True))


def _times(model: Model, column: EffectColumn) -> str:
    """The formula that a column's effects multiply; empty for 1."""
    numbers = {number.name: number for number in model.numbers}
    pieces = []
    for name, index in column.numbers:
        text, basis = numbers[name].expression, numbers[name].basis
        if not text.isidentifier() and (basis or len(column.numbers) > 1):
            text = f"({text})"
        pieces.append(FormulaSpelling().curve(basis, index, text) if basis else text)
    return " * ".join(pieces)


def _definition(factor: Categorical) -> Iterator[Row]:
    yield {"kind": "factor", "level_1": factor.base, "formula": factor.expression}
    if (edges := factor.edges) is not None:
        for name, low, high in zip(factor.band_names, [None, *edges], [*edges, None], strict=True):
            yield {"kind": "band", "level_1": name, "from": low, "to": high}
    if factor.missing:
        yield {"kind": "missing", "level_1": MISSING_LEVEL, "formula": factor.missing}
    for value, level in factor.merged.items():
        yield {"kind": "merged", "level_1": value, "counts_as": level}


def _for_reading(member: Member) -> Iterator[Row]:
    """The rows that no price depends on, since those before them hold the same in formulas."""
    model = member.model
    for name, value in member.figures.items():
        yield {"kind": "rule", "term": name, "value": value, "note": FIGURES[name]}
    for title, frame in readable_tables(model):
        yield from ({"kind": "curve", "term": title} | row for row in _points(frame))
    for column, reading in model.readings.items():
        if note := _how_read(reading):
            yield {"kind": "column", "term": column, "note": note}
    notes = [*model.notes, *(step.text for step in model.adjustments)]
    for note in notes if model.converged else ["The fit did not converge.", *notes]:
        yield {"kind": "note", "note": note}


def _points(frame: pd.DataFrame) -> Iterator[Row]:
    shown = frame[[name for name in frame.columns if name in _VALUES]]
    for key, values in zip(frame.index.to_frame().values, shown.to_dict("records"), strict=True):
        for at, pair in enumerate(zip(frame.index.names, key.tolist(), strict=True), 1):
            values[f"factor_{at}"], values[f"level_{at}"] = pair
        yield values


def _how_read(reading: Reading) -> str:
    """What the training data showed about a column, if it was anything unusual."""
    said = [f"{reading.decimal!r} stands before decimals."] * (reading.decimal == ",")
    said += [f"{reading.thousands!r} stands between thousands."] * bool(reading.thousands)
    said += [f"Numbers are written with {reading.unit}."] * bool(reading.unit)
    first = "day" if reading.day_first else "month"
    return " ".join(said + [f"Dates have the {first} first."] * (reading.day_first is not None))
