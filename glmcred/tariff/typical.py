"""The typical policy: each factor at its base level, and each number at its median.

A multi-level factor stands at a relativity of 1, unless one of its levels dominates the book.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats, Ints
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.missing import unfilled
from glmcred.expressions.nodes import column_name, columns_of
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import Numeric
from glmcred.formula.kinds.trend import dates_behind
from glmcred.table.table import from_frame
from glmcred.tariff.entries import as_typed, level_column, places, variable_in, variable_of
from glmcred.tariff.model import Model, Part, Profile, Term

_POINTS = 21
_DOMINANT = 0.5
"""A level with more than this share of the exposure is what the median policy has."""


def as_dates(variable: str, values: Floats) -> tuple[str, list[str]] | None:
    """If a variable is a date, or a trend in one: the column, and the date of each value."""
    return dates_behind(parse_expression(variable), values) if "date(" in variable else None


def from_dates(variable: str, column: str, dates: Any) -> Floats:
    """The reverse of `as_dates`."""
    return numbers(parse_expression(variable), from_frame({column: dates}))


def profiles(model: Model) -> dict[str, Profile]:
    """The profile of each variable. One that a file of format 1 lacks is made from the range."""
    found = {profile.column: profile for profile in model.profiles}
    for number in model.numbers:
        if (name := variable_of(number)) not in found:
            found[name] = _from_range(name, number)
    return found


def _from_range(name: str, number: Numeric) -> Profile:
    ends = np.array([number.low, number.mean, number.high])
    if name != number.expression and column_name(parse_expression(number.expression)) is None:
        # The range is the expression's, as of log(power), so it is read backwards off a wide grid.
        grid = np.geomspace(1e-6, 1e12, 20_000)
        grid = np.concatenate([-grid[::-1], [0], grid])
        values = numbers(parse_expression(number.expression), from_frame({name: grid}))
        gaps = np.nan_to_num(np.abs(values[::-1] - ends[:, None]), nan=np.inf)
        ends = np.array([float(f"{x:.3g}") for x in grid[::-1][np.argmin(gaps, axis=1)]])
    # A relativity per unit that was typed in has no range, and is stored as from 0 to 1.
    count = 2 if ends.tolist() == [0, 0, 1] else _POINTS
    points = np.unique([*np.linspace(ends.min(), ends.max(), count), ends[1]]).tolist()
    return Profile(
        column=name, typical=float(ends[1]), points=points, volume=[], observed=[], expected=[]
    )


class Policies:
    """Typical policies, except in the variables and levels given, which vary by row."""

    def __init__(
        self,
        model: Model,
        rows: int = 1,
        values: Mapping[str, Floats] | None = None,
        levels: Mapping[str, list[str]] | None = None,
    ) -> None:
        self.model, self.rows, self._levels = model, rows, dict(levels or {})
        self._given = set(self._levels)
        self.values = {name: np.full(rows, p.typical) for name, p in profiles(model).items()}
        self.values |= values or {}
        self._table = from_frame(self.values)

    @cached_property
    def _numbers(self) -> dict[str, Floats]:
        return {n.name: n.columns(self.value(n)) for n in self.model.numbers}

    def value(self, number: Numeric) -> Floats:
        """A number's expression in each row."""
        node = parse_expression(number.expression)
        for name in (number.expression, ast.unparse(unfilled(node))):
            if name in self.values:
                return self.values[name]
        return numbers(node, self._table)

    def _reads_numbers(self, expression: str) -> bool:
        columns = columns_of(parse_expression(expression))
        return bool(columns) and all(column in self.values for column in columns)

    def levels(self, name: str) -> list[str]:
        """A factor's level in each row. Bands of a curve's variable follow that variable."""
        if name not in self._levels:
            factor = next(factor for factor in self.model.factors if factor.name == name)
            self._levels[name] = [factor.base] * self.rows
            bare = factor.edges is None and column_name(parse_expression(factor.expression))
            table, own_factor = self._table, factor
            if not bare and factor.expression in self.values:  # Bands of an expression's curve.
                table = from_frame({"x": self.values[factor.expression]})
                own_factor = replace(factor, expression="x", missing=None)
            if own_factor is not factor or (not bare and self._reads_numbers(factor.expression)):
                codes, values = own_factor.values(table)
                places = factor.lookup(values)[codes]
                self._levels[name] = [factor.levels[at] if at >= 0 else "" for at in places]
        return self._levels[name]

    def entries(self, term: Term) -> Ints:
        """Each row's entry in a term's table, or −1."""
        place = places(term)
        keys = list(zip(*map(self.levels, term.factors), strict=True)) or [()] * self.rows
        return np.array([place.get(key, -1) for key in keys], dtype=np.intp)

    def multipliers(self, term: Term) -> Floats:
        """Columns × rows: what each column of a term's effects is multiplied by."""
        return np.array(
            [
                math.prod((self._numbers[n][at] for n, at in c.numbers), start=np.ones(self.rows))
                for c in term.columns
            ]
        )

    def effects(self, term: Term) -> Floats:
        """A term's effect in each row. A combination that an ordinary table lacks has none."""
        table = np.array([[*column.effects, column.absent] for column in term.columns])
        effects: Floats = np.sum(table[:, self.entries(term)] * self.multipliers(term), axis=0)
        return effects

    def predictor(self, part: Part) -> Floats:
        """A predictor, with unknown offsets and unset multi-level factors at a relativity of 1."""
        eta = np.full(self.rows, part.intercept)
        for term in part.terms:
            if not term.credibility or set(term.factors) <= self._given:
                eta += self.effects(term)
        for offset in filter(self._reads_numbers, part.offsets):
            eta += numbers(parse_expression(offset), self._table)
        return eta


def dominant_levels(model: Model) -> dict[str, str]:
    """The level at which each factor of a multi-level term stands, where there is one."""
    terms = [term for part in model.parts.values() for term in part.terms]
    ordinary = {name for term in terms if not term.credibility for name in term.factors}
    levels = {factor.name: factor.base for factor in model.factors if factor.name in ordinary}
    for term in (term for term in terms if term.credibility and term.factors):
        volume = np.array(term.volume)
        if volume.max() > _DOMINANT * volume.sum():
            at = int(volume.argmax())
            levels = {f: v[at] for f, v in zip(term.factors, term.levels, strict=True)} | levels
    return levels


def _typical(model: Model) -> Policies:
    curved = {
        f.name
        for f in model.factors
        if variable_in(f.expression) in profiles(model) and not level_column(f)
    }
    levels = {name: [level] for name, level in dominant_levels(model).items() if name not in curved}
    return Policies(model, levels=levels)


def base_rate(model: Model) -> float:
    """What the relativities multiply. In a sum, it is the total of the perils'."""
    own = float(model.link.shown(np.array(model.mean.intercept)))
    return own * sum(base_rate(peril.model) for peril in model.perils) if model.perils else own


def typical_rate(model: Model) -> float:
    """The rate of the typical policy, with every peril covered and before any premium rules."""
    policy = _typical(model)
    parts = {name: policy.predictor(part) for name, part in model.parts.items()}
    family = model.family.restored()
    with np.errstate(over="ignore"):
        rate = family.mean(parts["mean"], parts.get("zero")) * np.exp(parts.get("scale", 0.0))
    return float(rate[0]) * (sum(typical_rate(p.model) for p in model.perils) or 1.0)


def typical_policy(model: Model) -> dict[str, str | float]:
    """The typical policy's level of each ordinary factor and value of each number.

    Where the perils of a sum differ in one, each has its own, under the peril's name.
    """
    policy, used = _typical(model), dominant_levels(model)
    typical: dict[str, str | float] = {}
    for factor in model.factors:
        node = parse_expression(factor.expression)
        if factor.name in used and not set(columns_of(node)) <= set(policy.values):
            typical[column_name(node) or factor.name] = policy.levels(factor.name)[0]
    for name, rows in policy.values.items():
        dated = as_dates(name, rows)
        typical |= {dated[0]: dated[1][0]} if dated else {as_typed(name): float(rows[0])}
    by_peril = {peril.name: typical_policy(peril.model) for peril in model.perils}
    for peril, values in by_peril.items():
        for name, value in values.items():
            shared = all(other.get(name, value) == value for other in (typical, *by_peril.values()))
            typical[name if shared else f"{peril}: {name}"] = value
    return typical
