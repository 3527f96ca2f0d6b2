"""A number's effect as a rating table: the relativity at each of its values."""

from __future__ import annotations

import ast
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from glmcred._arrays import Floats
from glmcred._messages import listing, suggestion
from glmcred.errors import ModelError
from glmcred.expressions.missing import unfilled
from glmcred.expressions.syntax import column_name, columns_of, parse_expression
from glmcred.formula.factors import Numeric
from glmcred.tariff.entries import as_typed, variable_of
from glmcred.tariff.model import Model, Part, Term
from glmcred.tariff.naming import folded, matching_terms, named_terms
from glmcred.tariff.tables import estimate_columns
from glmcred.tariff.typical import Policies, profiles


class Curve:
    """The terms that make up the curve of one variable, and the factors that it differs by.

    An interaction with another number is no part of it, since that has a table of its own.
    """

    def __init__(self, model: Model, variable: str, *, zero: bool = False) -> None:
        self.model, self.variable, self.profile = model, variable, profiles(model)[variable]
        parts = [model.zero] if zero else [model.mean, model.scale]
        self.link = model.link_of(parts[0] or model.mean)
        self.bands = {
            factor.name
            for factor in model.factors
            if (
                columns_of(parse_expression(factor.expression)) == [variable]
                or factor.expression == variable
            )
            and (
                factor.edges is not None or column_name(parse_expression(factor.expression)) is None
            )
            and not factor.expression.startswith("is_missing(")
        }
        all_terms = [t for part in parts if part for t in part.terms if self._belongs(t)]
        main = [t for t in all_terms if not (t.smoothing and t.smoothing.kind == "interaction")]
        fitted = [term for term in main if not term.edited and numbers_of(model, term)]
        self.terms = main if fitted else all_terms
        self.by = list(
            dict.fromkeys(f for t in self.terms for f in t.factors if f not in self.bands)
        )

    def _belongs(self, term: Term) -> bool:
        variables = {variable_of(number) for number in numbers_of(self.model, term)}
        banded = not variables and set(term.factors) <= self.bands
        alone = (banded and bool(term.factors)) or variables == {self.variable}
        return alone and not term.credibility and term.edited != "region"

    @property
    def anchor(self) -> float:
        """The effect that shows as a relativity of 1: the fitted one at the typical value."""
        typical = Policies(self.model)
        return sum(float(typical.effects(term)[0]) for term in self.terms if not term.edited)

    def raw_effects(self, rows: Policies) -> Floats:
        """The curve's effect in each row; NaN if it has no price."""
        effects = np.zeros(rows.rows)
        for term in self.terms:
            with np.errstate(over="ignore", invalid="ignore"):
                effects += rows.effects(term)
            effects[rows.entries(term) < 0] = np.nan
        return effects

    def policies(self, points: Floats) -> Policies:
        """A row for each point, within each combination of the levels of `by`."""
        known = {
            name: list(dict.fromkeys(term.levels[term.factors.index(name)]))
            for term in self.terms
            for name in term.factors
        }
        keys = list(product(*(known[name] for name in self.by)))
        levels = {
            name: [key[at] for key in keys for _ in points] for at, name in enumerate(self.by)
        }
        values = {self.variable: np.tile(points, len(keys))}
        return Policies(self.model, len(keys) * len(points), values, levels)

    def reference(self, rows: Policies, base: float) -> Policies:
        """For each of these rows, what it is relative to: the typical policy at `base`."""
        return Policies(self.model, rows.rows, {self.variable: np.full(rows.rows, base)})

    def table(self, points: Floats, base: float | None, alpha: float) -> pd.DataFrame:
        """The curve against its value at `base`, or against its `anchor`."""
        rows, origin = self.policies(points), self.profile.typical if base is None else base
        at_base = self.reference(rows, origin)
        effects = self.raw_effects(rows)
        with np.errstate(over="ignore", invalid="ignore"):
            for term in self.terms:
                effects -= 0 if term.edited and base is None else at_base.effects(term)
        errors = self._errors(rows, at_base, points, origin)
        for term in self.terms:  # What was set by hand has no error.
            errors[rows.effects(term) != 0 if term.edited else []] = np.nan
        frame = pd.DataFrame(estimate_columns(self.link, effects, errors, alpha))
        keys = {name: rows.levels(name) for name in self.by}
        frame.index = _index(keys | {as_typed(self.variable): rows.values[self.variable]})
        return frame

    def _errors(self, rows: Policies, at_base: Policies, points: Floats, base: float) -> Floats:
        """A fit stores the errors of the whole curve. Otherwise they are known only where at most
        one of its terms is not a smooth, since the covariances between terms are not stored."""
        profile, plain = self.profile, [t for t in self.terms if not (t.smoothing or t.edited)]
        variances = np.zeros(rows.rows)
        for term in self.terms:
            if term.smoothing:
                variances += self._smooth_errors(term, rows) ** 2
        of_plain = _variances(plain[0], rows, at_base) if len(plain) == 1 else np.nan * variances
        curves = rows.rows // len(points)
        stored = profile.errors and len(profile.errors) == curves * len(profile.points)
        if (
            stored
            and np.isnan(of_plain).any()
            and base == profile.typical
            and self.link is self.model.link
        ):
            each = np.array(profile.errors, dtype=float).reshape(curves, -1)
            of_plain = (
                np.ravel([np.interp(points, profile.points, e, np.nan, np.nan) for e in each]) ** 2
            )
        return np.sqrt(variances + of_plain.clip(0) if plain else variances)

    def _smooth_errors(self, term: Term, rows: Policies) -> Floats:
        smoothing, errors_by_row = term.smoothing, np.full(rows.rows, np.nan)
        if smoothing and smoothing.errors and len(smoothing.points) == 1:
            values, entries = rows.value(numbers_of(self.model, term)[0]), rows.entries(term)
            for entry, errors in enumerate(smoothing.errors):
                of_entry = entries == entry
                errors_by_row[of_entry] = np.interp(values[of_entry], smoothing.points[0], errors)
        return errors_by_row


def _variances(term: Term, rows: Policies, at_base: Policies) -> Floats:
    steps = rows.multipliers(term) - at_base.multipliers(term)
    if term.covariance:
        return np.einsum("ir,ij,jr->r", steps, np.array(term.covariance), steps)  # type: ignore[no-any-return]
    entries = rows.entries(term)
    if len(term.columns) > 1 or (entries != at_base.entries(term)).any():
        return np.full(rows.rows, np.nan)
    variances: Floats = (steps[0] * np.array([*term.columns[0].errors, None], float)[entries]) ** 2
    return variances


def numbers_of(model: Model, term: Term) -> list[Numeric]:
    """The numbers that a term reads, in order."""
    known = {number.name: number for number in model.numbers}
    names = dict.fromkeys(name for column in term.columns for name, _ in column.numbers)
    return [known[name] for name in names]


def curve_columns(model: Model) -> list[str]:
    """The variables that have a curve in the mean: mostly columns, and else expressions."""
    curves = [Curve(model, name) for name in profiles(model)]
    return [c.variable for c in curves if any(numbers_of(model, term) for term in c.terms)]


def find_curve(model: Model, name: str) -> Curve | None:
    """The curve of a column, an expression or a term, if there is one."""
    zero = model.zero is not None and folded(name).startswith("zero:")
    variables = list(profiles(model))
    matches = [v for v in variables if v == name] or [
        v
        for v in variables
        if folded(as_typed(v)) == folded(as_typed(name)).removeprefix("zero:" * zero)
    ]
    if not matches:
        terms = [named_terms(model)[key][1] for key in matching_terms(model, name)]
        matches = list({variable_of(n) for term in terms for n in numbers_of(model, term)})
    for in_zero in [True] if zero else [False, True]:
        curve = Curve(model, matches[0], zero=in_zero) if len(matches) == 1 else None
        if curve and any(numbers_of(model, term) for term in curve.terms):
            return curve
    return None


def curve_table(
    model: Model,
    column: str,
    at: ArrayLike | None = None,
    base: float | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """The frame of `Tariff.curve`."""
    if (curve := find_curve(model, str(column))) is None:
        known = curve_columns(model)
        raise ModelError(
            f"The tariff has no curve in {column!r}.{suggestion(str(column), known)} "
            f"It has curves in: {listing(known, 20) or 'no column'}."
        )
    profile = curve.profile
    points = finite_values("at", profile.points if at is None else at)
    base = None if base is None else float(finite_values("base", base)[0])
    frame = curve.table(points, base, alpha)
    if at is None and profile.volume and not curve.by:
        volume = np.array(profile.volume)
        frame["volume"] = volume
        frame["observed"] = np.where(volume > 0, profile.observed, np.nan)
        frame["expected"] = np.where(volume > 0, profile.expected, np.nan)
    return frame


def grid_table(model: Model, part: Part, term: Term, alpha: float) -> pd.DataFrame:
    """A smooth term in numbers, at each point of its grid within each entry of its table."""
    assert term.smoothing is not None
    numbers_read = numbers_of(model, term)
    expressions = list(dict.fromkeys(number.expression for number in numbers_read))
    axes = term.smoothing.points or [_axis(numbers_read, text) for text in expressions]
    grid = dict(zip(expressions, np.array(list(product(*axes))).T, strict=True))
    size = len(grid[expressions[0]])
    multipliers = Policies(model, size, grid).multipliers(term)
    effects = (np.array([column.effects for column in term.columns]).T @ multipliers).ravel()
    errors = np.ravel(term.smoothing.errors) if term.smoothing.errors else np.nan * effects
    for edits in (
        t for t in part.terms if t.edited == "region" and t.name == f"{term.name} (edited)"
    ):
        levels = {
            f: np.repeat(v, size).tolist() for f, v in zip(term.factors, term.levels, strict=True)
        }
        values = {text: np.tile(x, len(term.volume)) for text, x in grid.items()}
        values |= {ast.unparse(unfilled(parse_expression(text))): x for text, x in values.items()}
        change = Policies(model, len(effects), values, levels).effects(edits)
        effects, errors = effects + change, np.where(change, np.nan, errors)
    frame = pd.DataFrame(estimate_columns(model.link_of(part), effects, errors, alpha))
    keys: dict[str, Any] = {
        name: np.repeat(np.array(levels, dtype=object), size)
        for name, levels in zip(term.factors, term.levels, strict=True)
    }
    for text, values in grid.items():
        node = unfilled(parse_expression(text))
        keys[column_name(node) or as_typed(ast.unparse(node))] = np.tile(values, len(term.volume))
    frame.index = _index(keys)
    return frame


def _axis(own: list[Numeric], expression: str) -> list[float]:
    number = next(number for number in own if number.expression == expression)
    return list(np.linspace(number.low, number.high, 11))


def _index(keys: dict[str, Any]) -> pd.Index:
    index = pd.MultiIndex.from_arrays(list(keys.values()), names=list(keys))
    return index if len(keys) > 1 else index.get_level_values(0)


def finite_values(option: str, given: ArrayLike) -> Floats:
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ModelError(f"{option} is {given!r}; it must hold finite numbers.")
    return values
