"""The discrimination-free price: each rate averaged over one column's shares of a book."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import group_sum
from glmcred._messages import listing, quietly, suggestion
from glmcred.errors import DataError, ModelError
from glmcred.expressions.nodes import columns_of
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import with_missing
from glmcred.table.table import Table
from glmcred.tariff.adjust import exposure_shares, need_log_link, need_rates
from glmcred.tariff.agreement import with_column_names
from glmcred.tariff.basis import basis_of, recorded_basis
from glmcred.tariff.control import fixed_at
from glmcred.tariff.entries import (
    blank_term,
    columns_read,
    members_of,
    places,
    pruned,
    shifted,
    with_perils,
)
from glmcred.tariff.history import recorded
from glmcred.tariff.model import Distribution, EffectColumn, Model, Part, Peril, RateBasis, Term
from glmcred.tariff.naming import folded, term_columns
from glmcred.tariff.scoring import Quotes, Scorer

_MOST_VALUES = 200
"""Each value of the column may cost a copy of the terms that interact with it."""
_MOST_CELLS = 20_000
"""A joint table that is larger than this is no easier to read than the parts that it sums."""


class _Share(NamedTuple):
    name: str
    row: Table
    share: float


def averaged(model: Model, table: Table, column: str, exposure: str | None) -> Model:
    """The tariff averaged over a column's shares of these rows, and scaled to keep their total."""
    need_log_link(model, "averaged")
    for member in members_of(model):
        need_rates(member, "averaged")
    read = columns_read(model)
    if not any(folded(name) == folded(str(column)) for name in read):
        raise ModelError(
            f"The tariff does not read {column!r}.{suggestion(str(column), read)} To be averaged "
            "out, a column must be in the fit, so that other factors do not stand in for it."
        )
    # The rows and the perils may each spell it in their own way, and none may go on reading it.
    column = table.resolve(column)
    same = [name for name in filter(table.has, read) if table.resolve(name) == column]
    if not same:
        raise ModelError(f"The tariff does not read {column!r}.{suggestion(column, read)}")
    spelt = with_column_names(model, dict.fromkeys(same, column))
    quotes = Quotes(Scorer(spelt), table)
    rates, weight = quotes.rates(), exposure_shares(quotes, exposure)
    readings = {k: v for member in members_of(spelt) for k, v in member.readings.items()}
    values = table.read_as(readings).select([column])
    labels = values.labels(column)
    codes, levels = with_missing(labels, labels.codes < 0)
    totals = group_sum(codes, weight, len(levels))
    if np.count_nonzero(totals) > _MOST_VALUES:
        raise ModelError(f"{column} has over {_MOST_VALUES} values. Band it before the fit.")
    shares = [
        _Share(f"{column} = {level}", values.take(np.flatnonzero(codes == at)[:1]), float(total))
        for at, (level, total) in enumerate(zip(levels, totals, strict=True))
        if total > 0
    ]
    new = _averaged(spelt, column, shares)
    with quietly():
        free = Quotes(Scorer(new), table, "nan", "nan").rates()
    if (lacking := np.isnan(free)).any():
        raise DataError(
            f"The tariff cannot price {table.describe_rows(lacking)} at every value of {column}, "
            "as when an interaction has a combination that the fit never saw. Merge those levels."
        )
    factor = float(weight @ rates) / float(weight @ free)
    mix = listing((f"{each.name} ({each.share:.1%})" for each in shares), 8)
    text = (
        f"Each rate is averaged over {mix}, and then multiplied by {factor:.6g} to keep the book's "
        f"total. The tariff no longer reads {column}."
    )
    return recorded(model, shifted(new, math.log(factor)), "average", text, {"factor": factor})


def _averaged(model: Model, column: str, shares: Sequence[_Share]) -> Model:
    """An average of a sum is the sum of the averages, unless a shared term reads the column."""
    if column in columns_read(replace(model, perils=[])) and model.perils:
        return _without(_of_copies(model, shares), column)
    for peril in model.perils:
        if peril.cover and column in columns_of(parse_expression(peril.cover)):
            raise ModelError(f"{column} decides the cover of {peril.name}, so it must stay.")
    if model.perils or column not in columns_read(model):
        return _without(with_perils(model, lambda each: _averaged(each, column, shares)), column)
    if model.zero or model.scale or not model.family.is_plain:
        return _without(_of_copies(model, shares), column)
    outer, inner = _split(model, column)
    return _without(joined(replace(outer, perils=_parts(inner, shares))), column)


def _split(model: Model, column: str) -> tuple[Model, Model]:
    """The terms that an average leaves alone, and those of the column and what it meets."""
    reads = {term.name: set(term_columns(model, term)) for term in model.mean.terms}
    partners = {name for columns in reads.values() if column in columns for name in columns}
    moved = {
        term.name
        for term in model.mean.terms
        if column in reads[term.name] or (reads[term.name] <= partners and not term.credibility)
    }
    terms = [_orphaned(term, moved) for term in model.mean.terms]
    offsets = [o for o in model.mean.offsets if column in columns_of(parse_expression(o))]
    checks = [
        check
        for check in model.aliasing
        if any(column in term_columns(model, term) for term in check.shift.terms)
    ]
    kept = Part(
        intercept=model.mean.intercept,
        terms=[term for term in terms if term.name not in moved],
        offsets=[offset for offset in model.mean.offsets if offset not in offsets],
    )
    rest = Part(intercept=0.0, terms=[t for t in terms if t.name in moved], offsets=offsets)
    others = [check for check in model.aliasing if check not in checks]
    return (
        replace(model, mean=kept, aliasing=others),
        pruned(replace(model, mean=rest, aliasing=checks, limits=[])),
    )


def _orphaned(term: Term, moved: set[str]) -> Term:
    tier = term.credibility
    if tier and tier.parent and (tier.parent in moved) != (term.name in moved):
        return replace(term, credibility=replace(tier, parent=None))
    return term


def _of_copies(model: Model, shares: Sequence[_Share]) -> Model:
    family = Distribution(name="tweedie", link="log", parameters={})
    return replace(
        model,
        family=model.family if model.family.is_plain else family,
        mean=Part(intercept=0.0),
        zero=None,
        scale=None,
        aliasing=[],
        basis=replace(basis_of(model), margins=recorded_basis(model).margins),
        perils=_parts(replace(model, limits=[]), shares),
    )


def _parts(model: Model, shares: Sequence[_Share]) -> list[Peril]:
    def at(member: Model, share: _Share) -> Model:
        fixed = fixed_at(replace(member, perils=[]), share.row, share.name)
        fixed = replace(fixed, perils=member.perils, adjustments=[], basis=recorded_basis(member))
        return with_perils(_without(fixed, share.row.columns[0]), lambda peril: at(peril, share))

    bare = replace(model, notes=[], basis=RateBasis())
    return [
        Peril(
            name=share.name.replace(":", " "),
            model=shifted(at(bare, share), math.log(share.share)),
            averaged=True,
        )
        for share in shares
    ]


def _without(model: Model, column: str) -> Model:
    def reads(expression: str) -> bool:
        return column in columns_of(parse_expression(expression))

    return replace(
        pruned(model),
        limits=[limit for limit in model.limits if not reads(limit.expression)],
        readings={name: each for name, each in model.readings.items() if name != column},
        ranges={name: each for name, each in model.ranges.items() if name != column},
    )


def joined(model: Model) -> Model:
    """An average whose parts are ordinary tables on the same factors, as one table; or as it is."""
    parts = [peril.model for peril in model.perils if peril.averaged]
    if not parts or not all(_is_joinable(part, parts[0]) for part in parts):
        return model
    factors, known = parts[0].factors, {factor.name: factor for factor in model.factors}
    if math.prod(len(factor.levels) for factor in factors) > _MOST_CELLS or any(
        known.get(factor.name, factor) != factor for factor in factors
    ):
        return model
    names = [factor.name for factor in factors]
    keys = list(product(*(factor.levels for factor in factors)))
    total = np.zeros(len(keys))
    for part in parts:
        effects = np.full(len(keys), part.mean.intercept)
        for term in part.mean.terms:
            place, columns = places(term), [names.index(name) for name in term.factors]
            # A main effect lists no entry for a level that has no effect.
            values = [*term.columns[0].effects, 0.0 if len(columns) == 1 else math.nan]
            effects += [values[place.get(tuple(key[c] for c in columns), -1)] for key in keys]
        total += np.exp(effects)
    priced = np.flatnonzero(np.isfinite(total))
    base = keys.index(tuple(factor.base for factor in factors))
    level = float(np.log(total[base if base in priced else priced[0]]))
    column = EffectColumn(
        numbers=[], effects=(np.log(total[priced]) - level).tolist(), errors=[None] * len(priced)
    )
    levels = {name: [keys[row][at] for row in priced] for at, name in enumerate(names)}
    table = blank_term(":".join(names), [column], levels)
    for term in (
        t for t in parts[0].mean.terms if t.name == table.name and t.levels == table.levels
    ):
        table = replace(term, columns=[column], flagged=[])
    others = list(model.mean.terms)
    for term in model.mean.terms:
        alike = (term.factors, term.levels) == (table.factors, table.levels)
        if alike and not term.credibility and [c.numbers for c in term.columns] == [[]]:
            both = np.add(term.columns[0].effects, table.columns[0].effects).tolist()
            table = replace(term, columns=[replace(column, effects=both)], flagged=[])
            others.remove(term)
    while any(term.name == table.name for term in others):
        table = replace(table, name=f"{table.name} (averaged)")
    terms = [*others, *([table] if names else [])]
    return replace(
        model,
        perils=[],
        factors=list((known | {factor.name: factor for factor in factors}).values()),
        mean=replace(model.mean, intercept=model.mean.intercept + level, terms=terms),
    )


def _is_joinable(part: Model, first: Model) -> bool:
    extras = part.numbers or part.mean.offsets or part.aliasing or part.perils or part.limits
    return (
        not (extras or part.zero or part.scale)
        and part.factors == first.factors
        and all(not term.credibility and len(term.columns) == 1 for term in part.mean.terms)
    )
