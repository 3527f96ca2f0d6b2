"""Several tariffs' ordinary factors, curves, maps and interactions, side by side."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from msgspec import structs

from glmcred._arrays import Floats
from glmcred.table.table import Table
from glmcred.tariff.core import Tariff, model_of, scorer_of
from glmcred.tariff.curves import Curve, curve_columns, numbers_of
from glmcred.tariff.model import Model
from glmcred.tariff.scoring import Quotes
from glmcred.tariff.tables import column_label
from glmcred.tariff.typical import as_dates

_CURVE_SHARES = (0.01, 0.1, 0.25, 0.75, 0.9, 0.99)
"""Beside its typical value, a curve is tabulated where these shares of the exposure lie below."""
_SPREAD = {"5th percentile of the book": 0.05, "95th percentile of the book": 0.95}
"""A map or an interaction has too many values to list, so its range stands for it."""

Entry = tuple[tuple[str, str], float]


class SharedCurve(NamedTuple):
    """One number's curve under each model that has it, against the same typical value."""

    name: str
    curve: Curve
    """The first model's."""
    values: pd.DataFrame
    """By point, within any levels that it differs by, with a column for each model."""


def shared_curves(tariffs: Mapping[str, Tariff]) -> list[SharedCurve]:
    """Each number that some model gives a smooth curve, a spline or a polynomial."""
    by_variable: dict[str, dict[str, Curve]] = {}
    for name, tariff in tariffs.items():
        for variable in curve_columns(model := model_of(tariff)):
            by_variable.setdefault(variable, {})[name] = Curve(model, variable)
    shared = []
    for curves in by_variable.values():
        if first := next((curve for curve in curves.values() if _bends(curve)), None):
            points, base = np.array(first.profile.points), first.profile.typical
            columns = {
                name: curve.table(points, base, 0.05).iloc[:, 0]
                for name, curve in curves.items()
                if curve.by == first.by
            }
            title = " + ".join(term.name for term in first.terms)
            shared.append(SharedCurve(title, first, pd.concat(columns, axis=1)))
    return shared


def _bends(curve: Curve) -> bool:
    terms = (term for term in curve.terms if not term.smoothing or term.smoothing.kind == "curve")
    return any(number.basis for term in terms for number in numbers_of(curve.model, term))


def relativities(tariffs: Mapping[str, Tariff], table: Table, volume: Floats) -> pd.DataFrame:
    """By (term, level), with a column for each tariff. The rows are those of the book."""
    bases: dict[str, str] = {}
    columns: dict[str, dict[tuple[str, str], float]] = {}
    for name, tariff in tariffs.items():
        for factor in model_of(tariff).factors:
            bases.setdefault(factor.name, factor.base)
        columns[name] = dict(_of_levels(model_of(tariff), bases))
    for shared in shared_curves(tariffs):
        for name in shared.values:
            columns[name] |= dict(_of_curve(shared, name))
    for name, tariff in tariffs.items():
        columns[name] |= dict(_of_surfaces(tariff, table, volume))
    keys = list(dict.fromkeys(key for column in columns.values() for key in column))
    values = {name: [column.get(key, np.nan) for key in keys] for name, column in columns.items()}
    return pd.DataFrame(
        values, pd.MultiIndex.from_tuples(keys, names=["term", "level"]), dtype=float
    )


def against_a_base(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of `relativities` that set one risk against another, and so can be ranked."""
    return table[
        np.array([not ("per unit of " in at or at in _SPREAD) for _, at in table.index], bool)
    ]


def _of_levels(model: Model, bases: Mapping[str, str]) -> Iterator[Entry]:
    for term in model.mean.terms:
        smoothing = term.smoothing
        ordered = smoothing and smoothing.kind == "curve" and not numbers_of(model, term)
        if (term.credibility or smoothing) and not ordered:
            continue
        for column in term.columns:
            unit = [f"per unit of {column_label(model, column)}"] * bool(column.numbers)
            keys = list(zip(*term.levels, strict=True)) or [()]
            effects = np.array(column.effects)
            effects[term.flagged] = np.nan
            base = tuple(bases[factor] for factor in term.factors)
            if len(base) == 1 and not unit and base in keys:
                effects -= effects[keys.index(base)]
            with np.errstate(over="ignore"):
                shown = model.link.shown(effects)
            for key, value in zip(keys, shown, strict=True):
                yield (term.name, ", ".join([*key, *unit])), value


def _of_curve(shared: SharedCurve, model: str) -> Iterator[Entry]:
    profile = shared.curve.profile
    points = np.array(profile.points)
    weights = np.array(profile.volume) if any(profile.volume) else np.ones(len(points))
    chosen = {*_quantiles(points, weights, list(_CURVE_SHARES)).tolist(), profile.typical}
    for key, value in shared.values[model].items():
        *levels, point = key if isinstance(key, tuple) else (key,)
        if point in chosen:
            dated = as_dates(shared.curve.variable, np.array([point]))
            place = dated[1][0] if dated else np.format_float_positional(point, 6, True, False, "-")
            yield (shared.name, ", ".join([*levels, f"at {place}"])), value


def _of_surfaces(tariff: Tariff, table: Table, volume: Floats) -> Iterator[Entry]:
    model = model_of(tariff)
    quotes = Quotes(scorer_of(tariff), table, unseen="base", spelling=False)
    for term in model.mean.terms:
        if term.smoothing and term.smoothing.kind != "curve":
            alone = structs.replace(model.mean, intercept=0.0, terms=[term], offsets=[])
            effects = quotes.predictor(alone)
            ends = _quantiles(effects, volume, list(_SPREAD.values()))
            shown = model.link.shown(ends - np.average(effects, weights=volume))
            yield from zip(((term.name, label) for label in _SPREAD), shown, strict=True)


def _quantiles(values: Floats, weights: Floats, shares: list[float]) -> Floats:
    order = np.argsort(values)
    return values[order[np.searchsorted(np.cumsum(weights[order]) / weights.sum(), shares)]]
