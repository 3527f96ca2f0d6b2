"""What differs between two tariffs, value by value."""

from __future__ import annotations

import ast
from bisect import bisect_right
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import asdict, replace

from glmcred.errors import ModelError
from glmcred.expressions.syntax import column_name, column_node, parse_expression
from glmcred.formula.factors import Categorical
from glmcred.table.levels import label
from glmcred.table.table import from_frame
from glmcred.tariff.alignment import align
from glmcred.tariff.curves import Curve, curve_columns, grid_table, numbers_of
from glmcred.tariff.entries import as_typed, columns_read, places
from glmcred.tariff.model import Model, Part, PremiumRules, Term
from glmcred.tariff.naming import named_terms, term_columns
from glmcred.tariff.tables import column_label
from glmcred.tariff.typical import Policies, profiles

Row = tuple[str, str, Any, Any]
"""A term, a level, and the old and new values. NaN means that a tariff has none."""


def differences(old: Model, new: Model, *, unchanged: bool = False) -> pd.DataFrame:
    """The frame of `Tariff.differences`; with `unchanged`, also the values that are equal."""
    frame = pd.DataFrame(_rows(old, new), columns=["term", "level", "old", "new"])
    before, after = frame["old"].to_numpy(float), frame["new"].to_numpy(float)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(before != 0, after / before - 1, np.nan)
    frame = frame.assign(
        old=before, new=after, change=after - before if old.link.additive else ratio
    )
    same = np.isclose(before, after, rtol=1e-10, atol=0, equal_nan=True)
    if unchanged:
        same = np.isnan(before) & np.isnan(after)
    return frame[~same].reset_index(drop=True)


def _rows(old: Model, new: Model) -> Iterator[Row]:
    if old.link is not new.link:
        raise ModelError(
            f"One tariff has the {old.link.name} link and the other the {new.link.name} link, so "
            "their tables cannot be compared. Compare their prices, with glmcred.assessment.impact."
        )
    if bool(old.perils) == bool(new.perils):
        yield from _tables(old, new)
    else:  # A sum has no one relativity for a level, and 1 would say that it ignores the factor.
        plain = new if old.perils else old
        yield from _alone(_tables(plain, plain), is_old=plain is old)
        whole = old if old.perils else new
        own = (row for row in _tables(whole, whole) if row[0] != "base_rate" or row[2] != 1)
        yield from _alone(own, is_old=whole is old)
    perils = [{peril.name: peril for peril in model.perils} for model in (old, new)]
    for name in perils[0] | perils[1]:
        first, second = (own.get(name) for own in perils)
        either = (perils[0] | perils[1])[name].model
        rows = _rows(first.model if first else either, either)
        rows = rows if first and second else _alone(rows, is_old=bool(first))
        yield from ((f"{name}: {term}", level, a, b) for term, level, a, b in rows)
        if not first or not second or first.cover != second.cover:
            # A peril that is charged counts as 1.
            yield from [(name, first.cover or "", 1, np.nan)] if first else []
            yield from [(name, second.cover or "", np.nan, 1)] if second else []
    before, after = (asdict(model.premium or PremiumRules()) for model in (old, new))
    yield from (("premium rules", k, before[k], after[k]) for k in before if before[k] or after[k])
    for name in ("down", "up", "off_balance"):
        yield (
            "renewal cap",
            name,
            getattr(old.renewal, name, None),
            getattr(new.renewal, name, None),
        )


def _alone(rows: Iterator[Row], *, is_old: bool) -> Iterator[Row]:
    """A tariff's values, from its comparison with itself, where the other side has none."""
    for term, level, value, _ in rows:
        yield (term, level, value, np.nan) if is_old else (term, level, np.nan, value)


def _respelt(model: Model, other: Model) -> Model:
    """A typed tariff with its columns spelt as the other's are: its Area reads the column area."""
    if model.sources:
        return model
    header = from_frame({name: [] for name in columns_read(other)})

    def spelt(text: str) -> str:
        name = column_name(parse_expression(text))
        return ast.unparse(column_node(header.resolve(name))) if name and header.has(name) else text

    return replace(
        model,
        factors=[replace(each, expression=spelt(each.expression)) for each in model.factors],
        numbers=[replace(each, expression=spelt(each.expression)) for each in model.numbers],
    )


def _tables(first: Model, second: Model) -> Iterator[Row]:
    first, second = (
        (first, _respelt(second, first)) if first.sources else (_respelt(first, second), second)
    )
    old, new, lost = align(first, second, "new")
    # Both are shown against the old typical policy, at the values of both.
    shared = profiles(new) | profiles(old)
    for name in shared:
        # A typed relativity per unit has no values of its own, only made-up ones.
        seen = [p for model in (old, new) for p in model.profiles if p.column == name]
        both = seen or [own[name] for own in map(profiles, (old, new)) if name in own]
        shared[name] = replace(both[0], points=sorted({x for p in both for x in p.points}))
    sides = [replace(model, profiles=list(shared.values())) for model in (old, new)]
    variables = dict.fromkeys(name for model in sides for name in curve_columns(model))
    curves = {name: (Curve(sides[0], name), Curve(sides[1], name)) for name in variables}
    curves = {n: (a, b) for n, (a, b) in curves.items() if a.by == b.by or not (a.by and b.by)}

    bases = []
    for at, model in enumerate(sides):
        own = [term for pair in curves.values() for term in pair[at].terms]
        effect = Policies(model).predictor(Part(intercept=model.mean.intercept, terms=own))
        bases.append(float(model.link.shown(effect)[0]))
    yield "base_rate", "with curves at their typical values" * bool(curves), *bases  # type: ignore[misc]
    for name in ("zero", "scale"):
        values = [np.exp(m.parts[name].intercept) if name in m.parts else np.nan for m in sides]
        yield f"{name}: base", "", values[0], values[1]

    for name, pair in curves.items():
        shown = [_along(curve) for curve in pair]
        for key in shown[0] | shown[1]:
            if len(key) > 1 or not (pair[0].by or pair[1].by):
                # A curve that differs by no factor stands for each level of the other's.
                before, after = (own.get(key, own.get(key[-1:], np.nan)) for own in shown)
                yield as_typed(name), ":".join(key), before, after
    done = {id(term) for pair in curves.values() for curve in pair for term in curve.terms}
    yield from _lookups(sides, done)

    for name, levels in lost.items():
        joint = next(factor for factor in old.factors if factor.name == name)
        for level in levels:
            yield name, level, _relativity(first, joint, level), _relativity(second, joint, level)
    offsets = [[text for part in m.parts.values() for text in part.offsets] for m in sides]
    for text in dict.fromkeys(offsets[0] + offsets[1]):
        yield f"offset({text})", "", offsets[0].count(text), offsets[1].count(text)


def _along(curve: Curve) -> dict[tuple[str, ...], float]:
    """A curve's relativities, by the levels that it differs by and then the value."""
    points = np.array(curve.profile.points)
    rows = curve.policies(points)
    values = [f"{x:.10g}" for x in rows.values[curve.variable]]
    keys = zip(*map(rows.levels, curve.by), values, strict=True)
    shown = curve.link.shown(curve.effects(points, curve.profile.typical))
    return dict(zip(keys, shown, strict=True))


def _lookups(sides: list[Model], done: set[int]) -> Iterator[Row]:
    """The other terms, paired where they have the same factors and read the same columns."""
    pairs: dict[Any, dict[int, tuple[str, Part, Term]]] = {}
    for at, model in enumerate(sides):
        for name, (part, own) in named_terms(model).items():
            if id(own) not in done:
                read = frozenset(term_columns(model, own)), bool(numbers_of(model, own))
                key: Any = part is model.zero, frozenset(own.factors), read
                while at in pairs.get(key, ()):
                    key = key, "again"
                pairs.setdefault(key, {})[at] = name, part, own
    for pair in pairs.values():
        name, _, leader = next(iter(pair.values()))
        tables, defaults = [], []
        for at, model in enumerate(sides):
            part, term = (pair[at][1], pair[at][2]) if at in pair else (model.mean, None)
            tables.append(_values(model, part, term, leader.factors) if term else {})
            absent = 0.0 if term is None else term.columns[0].absent if term.credibility else np.nan
            defaults.append(float(model.link_of(part).shown(np.array(absent))))
        for level in tables[0] | tables[1]:
            yield name, level, tables[0].get(level, defaults[0]), tables[1].get(level, defaults[1])


def _values(model: Model, part: Part, term: Term, factors: list[str]) -> dict[str, float]:
    if term.smoothing and numbers_of(model, term):
        grid = grid_table(model, part, term, 0.05).iloc[:, 0]
        keys = grid.index.to_frame().itertuples(index=False)
        return dict(zip((":".join(map(label, key)) for key in keys), grid, strict=True))
    found: dict[str, float] = {}
    for column in term.columns:
        unit = f" per unit of {column_label(model, column)}" * bool(column.numbers)
        shown = model.link_of(part).shown(np.array([*column.effects, column.absent]))
        found |= {
            (":".join(k) + unit).strip(): shown[at] for k, at in places(term, factors).items()
        }
        found |= {f"*{unit}": shown[-1]} if term.credibility else {}
    return found


def _relativity(model: Model, joint: Categorical, value: str) -> float:
    """Of a value that only one tariff can price, against the base that the two share."""
    rivals = [f for f in model.factors if f.expression == joint.expression]
    own = next((f for f in rivals if (f.edges is None) == (joint.edges is None)), joint)

    def level(name: str) -> str:
        if name not in joint.band_names:  # A level that was typed, or made by merging.
            name = next((k for k, v in joint.merged.items() if v == name and joint.edges), name)
        if joint.edges is not None and name in joint.band_names:
            start = [-np.inf, *joint.edges][joint.band_names.index(name)]
            name = own.band_names[bisect_right(own.edges or [], start)]
        return own.merged.get(name, name)

    if level(value) not in own.levels:
        return np.nan
    for part, term in named_terms(model).values():
        if term.factors == [own.name] and not numbers_of(model, term):
            effects = dict(zip(term.levels[0], term.columns[0].effects, strict=True))
            effect = effects.get(level(value), 0.0) - effects.get(level(joint.base), 0.0)
            return float(model.link_of(part).shown(np.array(effect)))
    return 1.0
