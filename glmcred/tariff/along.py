"""A tariff's prices along one input, or a few, with every other input at its typical value.

An input is a column, or a number that is worked out from a date or from several columns. Nothing
here depends on how the tables are stored, or on their bases.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import groupby

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Bools, Floats, Ints
from glmcred._messages import quietly
from glmcred.expressions.evaluate import is_boolean, numbers
from glmcred.expressions.missing import unfilled
from glmcred.expressions.nodes import column_name, compared_values, constant_of, operands
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import MISSING_LEVEL, Categorical, band_names
from glmcred.table.levels import label
from glmcred.table.table import from_frame
from glmcred.tariff.curves import Curve, numbers_of
from glmcred.tariff.entries import level_column, members_of, places, variable_in
from glmcred.tariff.model import Model, Term
from glmcred.tariff.typical import as_dates, dominant_levels, profiles

Value = str | float
"""A level or a number. MISSING_LEVEL stands for a missing one."""
NEUTRAL = ""
"""In place of a level: every multi-level table gives it a relativity of 1."""
NEW_LEVEL = "*"
_TRIALS = np.geomspace(1e-3, 1e9, 1_201)
"""Where to look for the bands of a function of a column, such as log(value): 100 for each digit."""


def inputs_of(model: Model, term: Term) -> tuple[str, ...]:
    """The inputs that a term reads, in order."""
    texts = [factor.expression for factor in factors_of(model, term)]
    texts += [number.expression for number in numbers_of(model, term)]
    return tuple(dict.fromkeys(map(variable_in, texts)))


def factors_of(model: Model, term: Term) -> list[Categorical]:
    """The factors that a term reads, in order."""
    known = {factor.name: factor for factor in model.factors}
    return [known[name] for name in term.factors]


def terms_in(model: Model, name: str) -> list[Term]:
    """The terms that make up one input's function: its curve, or its tables alone."""
    if name in profiles(model) and (curve := Curve(model, name)).terms:
        return curve.terms
    terms = [term for part in (model.mean, model.scale) if part for term in part.terms]
    return [t for t in terms if inputs_of(model, t) == (name,) and not numbers_of(model, t)]


class InputAxis:
    """The values of one input at which some tariffs are shown, and its typical value."""

    def __init__(self, name: str, models: Sequence[Model]) -> None:
        self.name = name
        self.members = [member for model in models for member in members_of(model)]
        self.factors = [
            (member, factor)
            for member in self.members
            for factor in member.factors
            if variable_in(factor.expression) == name
            and not factor.expression.startswith("is_missing(")
        ]
        self.numbers = [
            number
            for member in self.members
            for number in member.numbers
            if variable_in(number.expression) == name
        ]

    @cached_property
    def levels(self) -> list[str]:
        """Its levels, if some table or condition reads it as such."""
        levels: dict[str, object] = {}
        for _, factor in self.factors:
            if level_column(factor) or (factor.edges is None and _is_input(factor.expression)):
                levels |= dict.fromkeys(factor.values_known)
        for text in [
            *(f.expression for _, f in self.factors),
            *(n.expression for n in self.numbers),
        ]:
            if not _is_input(text):
                levels |= dict.fromkeys(_compared(text))
        return [level for level in levels if level != MISSING_LEVEL]

    @property
    def is_curve(self) -> bool:
        return bool(self.numbers) and not self.levels

    @cached_property
    def points(self) -> dict[Value, str]:
        """The values to show, in order, each with its name."""
        if self.levels:
            return {level: level for level in self.levels}
        if not self.is_curve:
            return self._bands
        # A typed relativity per unit has no values of its own, only made-up ones.
        seen = [p for member in self.members for p in member.profiles if p.column == self.name]
        seen = seen or [p for m in self.members if (p := profiles(m).get(self.name))]
        return self.named(sorted({x for profile in seen for x in profile.points}))

    def named(self, values: Sequence[float]) -> dict[Value, str]:
        """Some numbers of this input, each as people write it."""
        dated = as_dates(self.name, np.array(values, dtype=float))
        return dict(zip(values, dated[1] if dated else (f"{x:.10g}" for x in values), strict=True))

    @cached_property
    def edges(self) -> list[float]:
        """Where a band starts, or a piece of a curve."""
        edges = [e for _, f in self.factors if _is_input(f.expression) for e in f.edges or ()]
        own = [number.basis for number in self.numbers if _is_input(number.expression)]
        return sorted({*edges, *(x for basis in own if basis for x in basis.breaks)})

    @cached_property
    def _bands(self) -> dict[Value, str]:
        """A value in each stretch that any factor tells from its neighbours."""
        edges, factors = self.edges, self.factors
        trials = {*edges, edges[0] - 1 if edges else 0.0}
        for _, factor in factors:
            if not _is_input(factor.expression):
                marks = filter(
                    None, map(constant_of, ast.walk(parse_expression(factor.expression)))
                )
                trials |= {mark + step for mark in marks for step in (-1, 0, 1)}
                trials |= {0.0, *np.unique(_TRIALS.round(3)).tolist(), *map(float, range(200))}
        values = sorted(trials)
        columns = [Probe(m, {self.name: values}).levels(factor) for m, factor in factors]
        names = band_names(edges, any(factor.dates for _, factor in factors))
        bands: dict[Value, str] = {}
        rows = zip(values, *columns, strict=True)
        for levels, run in groupby(rows, key=lambda row: row[1:]):
            first = next(run)[0]
            joint = names[np.searchsorted(edges, first, "right")] if edges else f"{first:.10g}"
            name = levels[0] if len(set(levels)) == 1 else joint
            if name != MISSING_LEVEL and name not in bands.values():
                bands[first] = name
        return bands

    @cached_property
    def base(self) -> Value | None:
        """What its relativities are measured from. A multi-level factor has no such value."""
        if self.is_curve:
            known = [p for member in self.members for p in member.profiles if p.column == self.name]
            known += [p for member in self.members if (p := profiles(member).get(self.name))]
            return known[0].typical
        for member, factor in self.factors:
            terms = [term for part in member.parts.values() for term in part.terms]
            if any(factor.name in term.factors and not term.credibility for term in terms):
                return self._at(member, factor, factor.base)
        return next(iter(self.points)) if self.numbers else None

    @cached_property
    def typical(self) -> Value:
        """Its value in the typical policy."""
        if self.base is not None:
            return self.base
        for member, factor in self.factors:
            if level := dominant_levels(member).get(factor.name):
                return self._at(member, factor, level)
        return NEUTRAL

    @cached_property
    def commonest(self) -> Value:
        """Its base, or else its largest level. One that is only nested in another has none."""
        if self.base is not None:
            return self.base
        for member, factor in self.factors:
            for term in terms_in(member, self.name):
                if term.factors == [factor.name]:
                    return self._at(member, factor, term.levels[0][int(np.argmax(term.volume))])
        return NEUTRAL

    def _at(self, member: Model, factor: Categorical, level: str) -> Value:
        if level_column(factor) and level not in factor.group_names:
            return level
        values = [*self.points, *self.oddities]
        levels = Probe(member, {self.name: values}).levels(factor)
        return values[levels.index(level)] if level in levels else values[0]

    @cached_property
    def oddities(self) -> dict[Value, str]:
        """A missing value and a new level, where some tariff has a price for them."""
        texts = [each.expression for each in self.numbers]
        texts += [factor.missing or "" for _, factor in self.factors]
        texts += [
            f.expression
            for m in self.members
            for f in m.factors
            if variable_in(f.expression) == self.name
        ]
        odd = [MISSING_LEVEL] * any("is_missing(" in text for text in texts)
        is_open = any(
            term.credibility and factor.name in term.factors and level_column(factor)
            for member, factor in self.factors
            for part in member.parts.values()
            for term in part.terms
        )
        compared = any(not level_column(factor) for _, factor in self.factors) or self.numbers
        odd += [NEW_LEVEL] * bool(self.levels and (is_open or compared))
        return {value: value for value in odd}


class Axes(dict[str, InputAxis]):
    """The axis of each input of some tariffs, made when it is first asked for."""

    def __init__(self, *models: Model) -> None:
        self.models = models

    def __missing__(self, name: str) -> InputAxis:
        self[name] = InputAxis(name, self.models)
        return self[name]

    @cached_property
    def names(self) -> list[str]:
        """Every input that a term reads."""
        members = [member for model in self.models for member in members_of(model)]
        terms = [(m, term) for m in members for part in m.parts.values() for term in part.terms]
        return list(dict.fromkeys(name for pair in terms for name in inputs_of(*pair)))


class Probe:
    """Rows for one tariff's own terms. An input with one value has it in every row."""

    def __init__(
        self, model: Model, values: Mapping[str, Sequence[Value]], axes: Axes | None = None
    ) -> None:
        """`axes` supply the typical value of each input that `values` lacks."""
        self.model, self._values, self._axes = model, values, axes

    def _input(self, name: str) -> Sequence[Value]:
        if name in self._values or self._axes is None:
            return self._values[name]
        return [self._axes[name].typical]

    def _value(self, expression: str) -> Floats:
        name = variable_in(expression)
        values, node = self._input(name), parse_expression(expression)
        if expression.startswith("is_missing("):
            return np.array([value == MISSING_LEVEL for value in values], dtype=float)
        if _is_input(expression):
            x = np.array(list(map(_as_number, values)))
            if unfilled(node) is node:
                return x
            return np.where(np.isnan(x), ast.literal_eval(operands(node)[1]), x)
        cells = (
            [None if value == MISSING_LEVEL else label(value) or NEW_LEVEL for value in values]
            if _compared(expression)
            else np.array(list(map(_as_number, values)))
        )
        with quietly():
            return numbers(node, from_frame({name: cells}))

    def levels(self, factor: Categorical) -> list[str]:
        """A factor's level in each row, after any merging. It may be one that the factor lacks."""
        if column := level_column(factor):
            levels = [v if isinstance(v, str) else label(v) for v in self._input(column)]
        else:
            node, x = parse_expression(factor.expression), self._value(factor.expression)
            if factor.edges is not None:
                levels = np.array(factor.band_names)[
                    np.searchsorted(factor.edges, x, "right")
                ].tolist()
            else:
                levels = [str(v > 0) if is_boolean(node) else label(v) for v in x.tolist()]
            given = self._input(variable_in(factor.expression))
            levels = [
                level if v == v else NEUTRAL if value == NEUTRAL else MISSING_LEVEL
                for level, v, value in zip(levels, x.tolist(), given, strict=True)
            ]
        return [factor.merged.get(level, level) for level in levels] if factor.merged else levels

    def entries(self, term: Term) -> tuple[Ints, Bools]:
        """Each row's entry in a term's table, or −1; and whether the row is neutral in it."""
        columns = [self.levels(factor) for factor in factors_of(self.model, term)]
        size = max(map(len, columns), default=1)
        keys = list(zip(*(c * (size // len(c)) for c in columns), strict=True)) or [()]
        place = {} if len(keys) == 1 and NEUTRAL in keys[0] else places(term)
        entries = np.array([place.get(key, -1) for key in keys], dtype=np.intp)
        return entries, np.array([NEUTRAL in key for key in keys])

    def effects(self, term: Term) -> tuple[Floats, Bools]:
        """A term's effect in each row, and whether it has one. Where it has none, that is 0."""
        entries, neutral = self.entries(term)
        curves = {
            n.name: n.columns(self._value(n.expression)) for n in numbers_of(self.model, term)
        }
        total: Floats = np.zeros(1)
        with np.errstate(over="ignore", invalid="ignore"):
            for column in term.columns:
                effects = np.array([*column.effects, column.absent])[entries] * ~neutral
                total = total + math.prod(
                    (curves[n][at] for n, at in column.numbers), start=effects
                )
        priced = np.isfinite(total) & ((entries >= 0) | bool(term.credibility))
        return np.where(priced, total, 0.0), priced

    def total(self, terms: Sequence[Term]) -> tuple[Floats, Bools]:
        """The sum of some terms' effects in each row, and whether all of them have one."""
        total, priced = np.zeros(1), np.ones(1, dtype=bool)
        for effects, known in map(self.effects, terms):
            total, priced = total + effects, priced & known
        return total, priced

    def predictor(self) -> tuple[Floats, Bools]:
        """Each row's rate on the link's scale, and whether it has one.

        Every peril is covered, and offsets and premium rules are left out.
        """
        model, parts, priced = self.model, {}, np.ones(1, dtype=bool)
        for name, part in model.parts.items():
            total, known = self.total(part.terms)
            parts[name], priced = part.intercept + total, priced & known
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            if model.family.is_plain or not model.link.multiplicative:
                eta = parts["mean"]
            else:
                mean, *zero = np.broadcast_arrays(*(v for k, v in parts.items() if k != "scale"))
                eta = np.log(model.family.restored().mean(mean.copy(), next(iter(zero), None)))
            eta, costs = eta + parts.get("scale", 0.0), np.full(1, -np.inf)
            for peril in model.perils:
                cost, known = Probe(peril.model, self._values, self._axes).predictor()
                costs, priced = np.logaddexp(costs, cost), priced & known
        return (eta + costs if model.perils else eta), priced


def anchor(member: Model, axes: Axes, name: str) -> float:
    """The effect of an input that shows as a relativity of 1, in one of the tariffs of `axes`.

    A curve is measured from its fitted value at the typical point, so that an edit there moves no
    other point. A lone table is shown as it stands.
    """
    axis, terms = axes[name], terms_in(member, name)
    if axis.base is None:
        return 0.0
    policy = Probe(member, {}, axes)
    terms = [
        t for t in terms if not t.edited and any(any(c.effects) or c.absent for c in t.columns)
    ]
    if len(terms) == 1 and not (
        axis.is_curve or terms[0].credibility or numbers_of(member, terms[0])
    ):
        [factor] = factors_of(member, terms[0])
        if policy.levels(factor) == [factor.base]:
            return 0.0
    return float(policy.total(terms)[0][0])


def relative_effects(model: Model, axes: Axes, name: str, values: Sequence[Value]) -> Floats:
    """An input's one function at some values, with every peril together; NaN with no price."""

    def parts(member: Model) -> Iterator[tuple[float, Floats]]:
        """For each peril, its typical rate at the anchor, and its effects against that."""
        terms, level = terms_in(member, name), anchor(member, axes, name)
        effects, priced = Probe(member, {name: values}, axes).total(terms)
        effects = np.where(priced, effects - level, np.nan)
        typical = Probe(replace(member, perils=[]), {}, axes)
        rate = float(typical.predictor()[0][0] - typical.total(terms)[0][0]) + level
        if not member.perils:
            yield rate, effects
        for peril in member.perils:
            yield from (
                (rate + inner, effects + inner_effects)
                for inner, inner_effects in parts(peril.model)
            )

    rates, effects = zip(*parts(model), strict=True)
    if len(rates) == 1:
        return np.broadcast_to(effects[0], len(values)).copy()
    shares = np.exp(np.array(rates) - max(rates))
    total = sum(share * np.exp(each) for share, each in zip(shares, effects, strict=True))
    together: Floats = np.log(total / shares.sum()) + np.zeros(len(values))
    return together


def volumes(axis: InputAxis, values: Sequence[Value]) -> Floats:
    """The exposure at each of an axis's own values, in the peril that has most; NaN if unknown."""
    known = [np.full(len(values), np.nan)]
    for member in axis.members:
        for profile in (p for p in member.profiles if p.column == axis.name and p.volume):
            at = dict(zip(profile.points, profile.volume, strict=True))
            known.append(np.array([at.get(_as_number(value), 0.0) for value in values]))
        for term in () if axis.is_curve else terms_in(member, axis.name):
            entries = Probe(member, {axis.name: values}).entries(term)[0]
            sharing = np.bincount(entries + 1)[entries + 1]
            known += [np.array([*term.volume, 0.0])[entries] / sharing] * any(term.volume)
    return max(known, key=lambda each: float(np.nansum(each)))


def _is_input(expression: str) -> bool:
    """Whether an expression is an input itself, and not a function of one."""
    node = unfilled(parse_expression(expression))
    return column_name(node) is not None or ast.unparse(node) == variable_in(expression)


def _compared(expression: str) -> list[str]:
    nodes = ast.walk(parse_expression(expression))
    return [label(value) for node in nodes for value in compared_values(node)]


def _as_number(value: Value) -> float:
    try:
        return float({"True": 1, "False": 0}.get(value, value))  # type: ignore[arg-type]
    except ValueError:
        return math.nan
