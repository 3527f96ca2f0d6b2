"""Small operations on a tariff's tables."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from glmcred.expressions.missing import unfilled
from glmcred.expressions.nodes import column_name, column_node, columns_of, function_name
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import Categorical, Numeric
from glmcred.table.levels import display_order
from glmcred.tariff.model import EffectColumn, Limit, Model, Part, Term

_Item = TypeVar("_Item")


def places(term: Term, factors: Sequence[str] | None = None) -> dict[tuple[str, ...], int]:
    """Each entry by its levels, in the order of `factors` if that is given."""
    levels = [term.levels[term.factors.index(name)] for name in factors or term.factors]
    return {key: at for at, key in enumerate(list(zip(*levels, strict=True)) or [()])}


def taken(term: Term, entries: Sequence[int]) -> Term:
    """The term with these of its entries, in this order."""

    def pick(values: list[_Item]) -> list[_Item]:
        return values and [values[at] for at in entries]

    credibility, smoothing, flagged = term.credibility, term.smoothing, set(term.flagged)
    if credibility:
        groups = credibility.groups and pick(credibility.groups)
        credibility = replace(credibility, z=pick(credibility.z), groups=groups)
    if smoothing:
        smoothing = replace(smoothing, errors=pick(smoothing.errors), places=pick(smoothing.places))
    return replace(
        term,
        levels=[pick(levels) for levels in term.levels],
        columns=[replace(c, effects=pick(c.effects), errors=pick(c.errors)) for c in term.columns],
        volume=pick(term.volume),
        observed=pick(term.observed),
        expected=pick(term.expected),
        flagged=[new for new, old in enumerate(entries) if old in flagged] if flagged else [],
        credibility=credibility,
        smoothing=smoothing,
    )


def with_terms(model: Model, change: Callable[[Term], Term]) -> Model:
    """The tariff with `change` applied to each term of its parts."""
    parts = {k: replace(p, terms=list(map(change, p.terms))) for k, p in model.parts.items()}
    return replace(model, **parts)


def with_term(model: Model, part: Part, term: Term, shift: float = 0.0) -> Model:
    """The tariff with a term in place of its namesake in a part, whose intercept gains `shift`."""
    name = next(name for name, own in model.parts.items() if own is part)
    terms = [term if old.name == term.name else old for old in part.terms]
    return replace(model, **{name: replace(part, terms=terms, intercept=part.intercept + shift)})


def with_peril(model: Model, at: int, own: Model) -> Model:
    """The sum with another tariff for the peril in this place."""
    perils = [replace(p, model=own) if i == at else p for i, p in enumerate(model.perils)]
    return replace(model, perils=perils)


def with_perils(model: Model, change: Callable[[Model], Model]) -> Model:
    """The tariff with `change` applied to the tariff of each peril, if it has any."""
    return replace(model, perils=[replace(p, model=change(p.model)) for p in model.perils])


def with_predictors(model: Model, change: Callable[[Part], Part]) -> Model:
    """The tariff with `change` applied to each part, and to each shift of its aliasing."""
    parts = {name: change(part) for name, part in model.parts.items()}
    aliasing = [replace(each, shift=change(each.shift)) for each in model.aliasing]
    return replace(model, aliasing=aliasing, **parts)


def rewritten(model: Model, change: Callable[[str], str]) -> Model:
    """The tariff and its perils, with `change` applied to each expression that a price reads."""

    def limit(old: Limit) -> Limit:
        text = change(old.expression)
        column = column_name(parse_expression(text)) or as_typed(text)
        return old if text == old.expression else replace(old, expression=text, column=column)

    parts = {k: replace(p, offsets=list(map(change, p.offsets))) for k, p in model.parts.items()}
    return replace(
        model,
        factors=[
            replace(f, expression=change(f.expression), missing=f.missing and change(f.missing))
            for f in model.factors
        ],
        numbers=[replace(n, expression=change(n.expression)) for n in model.numbers],
        limits=list(map(limit, model.limits)),
        perils=[
            replace(p, model=rewritten(p.model, change), cover=p.cover and change(p.cover))
            for p in model.perils
        ],
        **parts,
    )


def in_reading_order(model: Model) -> Model:
    """The tariff with each table's entries in the order that people expect: P2 before P10."""
    ranks, moved = {}, set()
    for factor in model.factors:
        order = list(range(len(factor.levels)))
        if factor.edges is None and (shown := display_order(factor.levels)) != order:
            moved.add(factor.name)
            order = shown
        ranks[factor.name] = {factor.levels[at]: rank for rank, at in enumerate(order)}

    def in_order(term: Term) -> Term:
        if moved.isdisjoint(term.factors):
            return term
        pairs = zip(term.factors, term.levels, strict=True)
        keys = [list(map(ranks[name].__getitem__, levels)) for name, levels in pairs]
        return taken(term, np.lexsort(keys[::-1]).tolist())

    return with_terms(model, in_order) if moved else model


def variable_of(number: Numeric) -> str:
    """What a number is a curve in: its column, or its whole expression if it reads several
    columns or a column that is not a number, such as a date."""
    return variable_in(number.expression)


@lru_cache(maxsize=1024)
def variable_in(expression: str) -> str:
    """The same of any expression."""
    columns = columns_of(node := unfilled(parse_expression(expression)))
    dated = any(function_name(each) == "date" for each in ast.walk(node))
    return columns[0] if len(columns) == 1 and not dated else ast.unparse(node)


def as_typed(variable: str) -> str:
    """A curve's variable as its user wrote it: age(born, start), without the marks of dates."""
    return re.sub(r"\bdate\((\w+)\)", r"\1", variable)


def pruned(model: Model) -> Model:
    """The tariff without the factors, numbers and profiles that none of its terms reads."""
    terms = [term for part in model.predictors for term in part.terms]
    factors = {name for term in terms for name in term.factors}
    numbers = {name for term in terms for column in term.columns for name, _ in column.numbers}
    model = replace(
        model,
        factors=[factor for factor in model.factors if factor.name in factors],
        numbers=[number for number in model.numbers if number.name in numbers],
    )
    read = set(map(variable_of, model.numbers))
    return replace(model, profiles=[each for each in model.profiles if each.column in read])


def columns_read(model: Model) -> list[str]:
    """The columns that a price reads, other than a renewal's current premium."""
    texts = model.expressions()
    return list(dict.fromkeys(c for text in texts for c in columns_of(parse_expression(text))))


def members_of(model: Model) -> list[Model]:
    """The tariff, and then each of its perils, at any depth."""
    return [model, *(member for peril in model.perils for member in members_of(peril.model))]


def part_of(model: Model, term: Term) -> Part:
    """The predictor that holds a term."""
    return next(part for part in model.parts.values() if any(t is term for t in part.terms))


def level_column(factor: Categorical) -> str | None:
    """The column, if a factor's levels are simply its values."""
    return column_name(parse_expression(factor.expression)) if factor.edges is None else None


def input_node(variable: str, models: Iterable[Model]) -> ast.expr:
    """The expression that reads a variable of some tariffs, which is a column or else itself."""
    is_column = any(variable in columns_read(model) for model in models)
    return column_node(variable) if is_column else parse_expression(variable)


def with_readings(model: Model, others: Iterable[Model], expression: str) -> Model:
    """The tariff, reading an expression's columns as other tariffs do if it did not read them."""
    columns = columns_of(parse_expression(expression))
    readings = {c: other.readings[c] for other in others for c in columns if c in other.readings}
    return replace(model, readings=readings | model.readings)


def blank_term(
    name: str, columns: list[EffectColumn], levels: Mapping[str, list[str]] | None = None
) -> Term:
    """A term with no experience. `levels` has each factor's level in each entry."""
    levels = levels or {}
    zeros = [0.0] * len(next(iter(levels.values()), [""]))
    return Term(
        name=name,
        factors=list(levels),
        levels=list(levels.values()),
        columns=columns,
        volume=zeros,
        observed=zeros,
        expected=zeros,
    )


def has_peril_rules(model: Model) -> bool:
    """Whether a peril of a sum has premium rules, which nothing may multiply."""
    return any(member.premium for member in members_of(model)[1:])


def shifted(model: Model, shift: float) -> Model:
    """Add `shift` to the intercept. Under the log link that multiplies each rate by exp(shift)."""
    if has_peril_rules(model):
        return with_perils(model, lambda peril: shifted(peril, shift))
    if model.family.restored().proportional:
        return replace(model, mean=replace(model.mean, intercept=model.mean.intercept + shift))
    scale = model.scale or Part(intercept=0.0)
    return replace(model, scale=replace(scale, intercept=scale.intercept + shift))
