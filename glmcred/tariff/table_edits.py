"""Editing the entries of a table, and regions of an interaction."""

from __future__ import annotations

import ast
import math
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from msgspec.structs import replace

from glmcred._messages import listing, suggestion
from glmcred.errors import ModelError
from glmcred.expressions.missing import missing_test
from glmcred.formula.factors import MISSING_LEVEL, Categorical, band_names
from glmcred.table.bands import parse_band
from glmcred.table.levels import label
from glmcred.tariff.alignment import cut_at, unused_name
from glmcred.tariff.along import Axes, factors_of, inputs_of, terms_in
from glmcred.tariff.curves import numbers_of
from glmcred.tariff.entries import (
    as_typed,
    blank_term,
    input_node,
    part_of,
    places,
    taken,
    variable_in,
    variable_of,
    with_readings,
    with_term,
)
from glmcred.tariff.model import EffectColumn, Model, MultiLevel, Term
from glmcred.tariff.naming import term_columns
from glmcred.tariff.stretches import Stretch, stretch_of

ANY_LEVEL = "*"


def find_entry(model: Model, term: Term, level: str | None) -> int:
    """The entry that a level names. Its last parts will do if they are unique, as a car's model."""
    if not term.factors and level is None:
        return 0
    shown = (
        term.levels[0]
        if len(term.factors) == 1
        else list(map(":".join, zip(*term.levels, strict=True)))
    )
    if level is None or not term.factors:
        form = f"{term.name}[{shown[0]}]" if shown else term.name
        raise ModelError(f"Name the relativity to set as in {form!r}.")
    factors = factors_of(model, term)
    matches = [at for at, text in enumerate(shown) if text == level]
    for parts in ([level], level.split(":"), level.split("/"), level.split(",")):
        if not matches and len(parts) <= len(term.factors):
            wanted = tuple(map(spelt_level, factors[-len(parts) :], parts))
            keys = zip(*term.levels[-len(parts) :], strict=True)
            matches = [at for at, key in enumerate(keys) if key == wanted]
    if len(matches) == 1:
        return matches[0]
    if matches:
        rivals = listing(repr(shown[at]) for at in matches)
        raise ModelError(f"{level!r} fits several levels of {term.name}: {rivals}.")
    if target := factors[-1].merged.get(label(level)):
        raise ModelError(f"{level!r} is merged into {target!r} in {term.name}. Name that level.")
    raise ModelError(
        f"{term.name} has no level {level!r}.{suggestion(level, shown)} Its levels are: "
        f"{listing(shown, 12)}."
    )


def spelt_level(factor: Categorical, text: str) -> str:
    """A level as the tariff spells it: the band [18, 25) may be given as 18-24."""
    if factor.edges is not None and label(text) not in factor.levels and (band := parse_band(text)):
        ends = [-math.inf, *factor.edges, math.inf]
        for at, name in enumerate(factor.band_names):
            if band.names(ends[at], ends[at + 1]):
                return factor.merged.get(name, name)
    return label(text)


def selected(model: Model, term: Term, level: str | None) -> tuple[Model, Term, list[int]]:
    """The entries that a level, a stretch or a region names. A stretch may cut a band in two.

    The tariff and the term are returned as they then stand.
    """
    try:
        return model, term, [find_entry(model, term, level)]
    except ModelError:
        texts = [] if level is None else level.split(":")
        if not 0 < len(texts) <= len(term.factors) or (term.credibility and len(term.factors) > 1):
            raise
        texts = [ANY_LEVEL] * (len(term.factors) - len(texts)) + texts
        part = next(name for name, each in model.parts.items() if each is part_of(model, term))
        at, chosen = model.parts[part].terms.index(term), []
        for position, text in enumerate(texts):
            factor = factors_of(model, model.parts[part].terms[at])[position]
            model, levels = levels_named(model, factor, text)
            chosen.append(set(levels))
        term = model.parts[part].terms[at]
        keys = enumerate(zip(*term.levels, strict=True))
        entries = [i for i, key in keys if all(v in c for v, c in zip(key, chosen, strict=True))]
        if not entries:
            raise
        return model, term, entries


def levels_named(model: Model, factor: Categorical, text: str) -> tuple[Model, list[str]]:
    """The levels of a factor that a text names, and the tariff with any band that it cuts split."""
    if text == ANY_LEVEL:
        return model, factor.levels
    if (level := spelt_level(factor, text)) in factor.levels:
        return model, [level]
    if not (band := parse_band(text)) and not factor.dates:
        return model, []
    if factor.edges is None:
        assert band is not None
        values = {level: parse_band(level) for level in factor.levels}
        return model, [
            k for k, v in values.items() if v and band.start <= v.low <= v.high < band.end
        ]
    stretch = stretch_of(Axes(model)[variable_in(factor.expression)], text)
    model, factor = cut_at(model, factor, stretch.start, stretch.stop)
    return model, _bands_in(factor, stretch)


def _bands_in(factor: Categorical, stretch: Stretch) -> list[str]:
    inside = stretch.holds(np.array([-math.inf, *(factor.edges or [])]))
    return [factor.merged.get(name, name) for name in np.array(factor.band_names)[inside].tolist()]


def with_effects(model: Model, term: Term, effects: Mapping[int, float]) -> Model:
    """The tariff with these effects, by entry; −1 is a new level. They then have no error."""
    column, part = term.columns[0], part_of(model, term)
    values, errors = [*column.effects, column.absent], [*column.errors, None]
    for entry, effect in effects.items():
        values[entry], errors[entry] = float(effect), None
    column = replace(column, effects=values[:-1], errors=errors[:-1], absent=values[-1])
    new = replace(
        term,
        columns=[column, *term.columns[1:]],
        flagged=[at for at in term.flagged if at not in effects],
        covariance=None,
    )
    if term.credibility and term.credibility.groups:
        model = _ungrouped(model, term)
        new = replace(new, credibility=replace(term.credibility, groups=None))
        part = next(p for p in model.parts.values() if any(t.name == term.name for t in p.terms))
    columns = term_columns(model, term)
    profiles = [replace(p, errors=[]) if p.column in columns else p for p in model.profiles]
    return replace(with_term(model, part, new), profiles=profiles)


def _ungrouped(model: Model, edited: Term) -> Model:
    """The levels of a rating group no longer share one relativity, in this tier or any below."""
    for term in part_of(model, edited).terms:
        if term.credibility and term.credibility.groups and set(edited.factors) < set(term.factors):
            bare = replace(term, credibility=replace(term.credibility, groups=None))
            model = with_term(model, part_of(model, term), bare)
    return model


def gathered(model: Model, term: Term, shift: float) -> tuple[Model, Term]:
    """The same prices, with a factor's whole effect in one table, less `shift`.

    A product or a partial move can leave a factor with two tables, one ordinary and one
    multi-level, and then neither shows what a level pays.
    """
    others = [t for t in terms_in(model, inputs_of(model, term)[0]) if t.factors == term.factors]
    part = part_of(model, term)
    others = [t for t in others if t is not term and any(t is each for each in part.terms)]
    if not (shift or any(any(t.columns[0].effects) or t.columns[0].absent for t in others)):
        return model, term
    column, listed = term.columns[0], places(term)
    effects, absent = (
        np.array(column.effects) - shift,
        column.absent - shift * bool(term.credibility),
    )
    for other in others:
        old, place = other.columns[0], places(other)
        effects += np.array([*old.effects, old.absent])[[place.get(k, -1) for k in listed]]
        # A level that only the other table lists keeps its price there.
        rest = [0.0 if key in listed else old.effects[at] - old.absent for key, at in place.items()]
        absent += old.absent * bool(term.credibility)
        new = replace(old, effects=rest, errors=[None] * len(rest), absent=0.0)
        model = with_term(model, part_of(model, other), replace(other, columns=[new]))
    new = replace(column, effects=effects.tolist(), errors=[None] * len(effects), absent=absent)
    whole = replace(term, columns=[new, *term.columns[1:]])
    return with_term(model, part_of(model, term), whole, shift), whole


def with_table_of(
    model: Model, term: Term | None, donor: Model, table: Term, entries: Sequence[int]
) -> tuple[Model, Term]:
    """A peril that lists these entries of another peril's table, at no change of price.

    `term` is its own table of the same columns, if it has one.
    """
    factors = factors_of(donor, table)
    if any(factor.edges is not None for factor in factors):
        entries = range(len(table.volume))
    keys = list(places(taken(table, entries)))
    if term is None:
        names = [unused_name(f.name, [f.name for f in model.factors], "edited") for f in factors]
        bare = [
            replace(f, name=name, levels=[], base=level, merged=f.merged if f.edges else {})
            for f, name, level in zip(factors, names, keys[0], strict=True)
        ]
        empty = EffectColumn(numbers=[], effects=[], errors=[])
        name = unused_name(table.name, [each.name for each in model.mean.terms], "edited")
        term = blank_term(name, [empty], {name: [] for name in names})
        term = replace(term, credibility=MultiLevel(parent=None, z=[]))
        place = "mean" if model.family.restored().proportional else "scale"
        part = model.parts.get(place) or replace(model.mean, intercept=0.0, terms=[], offsets=[])
        model = replace(
            model,
            factors=[*model.factors, *bare],
            **{place: replace(part, terms=[*part.terms, term])},
        )
        for factor in factors:
            model = with_readings(model, [donor], factor.expression)
    elif any(factor.edges is not None for factor in factors_of(model, term)):
        return model, term
    listed = places(term)
    keys = [key for key in keys if key not in listed]
    if not (keys and term.credibility) or term.credibility.parent or term.smoothing:
        return model, term
    return _with_entries(model, term, keys, factors)


def _with_entries(
    model: Model, term: Term, keys: list[tuple[str, ...]], donors: list[Categorical]
) -> tuple[Model, Term]:
    assert term.credibility is not None
    added, zeros = list(map(list, zip(*keys, strict=True))), [0.0] * len(keys)
    longer = replace(
        term,
        levels=[old + new for old, new in zip(term.levels, added, strict=True)],
        columns=[
            replace(
                c,
                effects=c.effects + [c.absent] * len(keys),
                errors=[*c.errors, *[None] * len(keys)],
            )
            for c in term.columns
        ],
        volume=term.volume + zeros,
        observed=term.observed + zeros,
        expected=term.expected + zeros,
        credibility=replace(term.credibility, z=term.credibility.z + zeros, groups=None),
    )
    factors = {factor.name: factor for factor in model.factors}
    for name, levels, donor in zip(term.factors, added, donors, strict=True):
        old = factors[name]
        merged = {k: v for k, v in donor.merged.items() if v in levels and k not in old.codes}
        all_levels = list(dict.fromkeys([*old.levels, *levels]))
        factors[name] = replace(old, levels=all_levels, merged=old.merged | merged)
    model = with_term(model, part_of(model, term), longer)
    return replace(model, factors=list(factors.values())), longer


def with_region(
    model: Model, term: Term, texts: Mapping[str, str], effect: float, *, scale: bool
) -> Model:
    """An interaction of numbers at `effect` over a region, or with `scale` higher by that much.

    `texts` has a level or a stretch for some of its inputs. One more table holds the edits, with an
    entry for each cell of the grid that they cut.
    """
    axes, part = Axes(model), part_of(model, term)
    place = next(name for name, each in model.parts.items() if each is part)
    if (edits := region_edits(model, term)) is None:
        model, edits = _with_region_table(model, term, axes)
    at, chosen = model.parts[place].terms.index(edits), []
    for position in range(len(edits.factors)):
        factor = factors_of(model, model.parts[place].terms[at])[position]
        text = texts.get(variable_in(factor.expression), ANY_LEVEL)
        model, levels = levels_named(model, factor, text)
        if not levels:
            raise ModelError(f"{as_typed(variable_in(factor.expression))} has no level {text!r}.")
        chosen.append(set(levels))
    terms = model.parts[place].terms
    edits, term = terms[at], terms[part.terms.index(term)]
    keys, size = list(places(edits)), len(edits.volume)
    inside = np.array([all(v in c for v, c in zip(key, chosen, strict=True)) for key in keys])
    columns = {tuple(c.numbers): np.array(c.effects) for c in edits.columns}
    if not scale:
        columns = {numbers: np.where(inside, 0.0, old) for numbers, old in columns.items()}
        listed = places(term)
        rows = [listed.get(key[: len(term.factors)], -1) for key in keys]
        for column in term.columns:
            fitted = np.array([*column.effects, column.absent])[rows]
            columns[tuple(column.numbers)] = columns.get(tuple(column.numbers), 0) - inside * fitted
    columns[()] = columns[()] + inside * effect
    new = [
        EffectColumn(numbers=list(numbers), effects=(values + 0).tolist(), errors=[None] * size)
        for numbers, values in columns.items()
    ]
    return with_term(model, model.parts[place], replace(edits, columns=new))


def region_edits(model: Model, term: Term) -> Term | None:
    """The table that holds the edits of an interaction of numbers, if it has any."""
    wanted = set(inputs_of(model, term))
    tables = (t for t in part_of(model, term).terms if t.edited == "region")
    return next((t for t in tables if set(inputs_of(model, t)) == wanted), None)


def _with_region_table(model: Model, term: Term, axes: Axes) -> tuple[Model, Term]:
    factors = factors_of(model, term)
    for variable in dict.fromkeys(map(variable_of, numbers_of(model, term))):
        node, names = input_node(variable, [model]), list(band_names([]))
        filled = any("is_missing(" in number.expression for number in axes[variable].numbers)
        test = missing_test(node) if filled else None
        factor = Categorical(
            name=unused_name(as_typed(variable), [each.name for each in model.factors], "edited"),
            expression=ast.unparse(node),
            levels=names + [MISSING_LEVEL] * filled,
            base=names[0],
            edges=[],
            missing=ast.unparse(test) if test else None,
        )
        model, factors = replace(model, factors=[*model.factors, factor]), [*factors, factor]
    keys = list(product(*(factor.levels for factor in factors)))
    column = EffectColumn(numbers=[], effects=[0.0] * len(keys), errors=[None] * len(keys))
    levels = {f.name: list(v) for f, v in zip(factors, zip(*keys, strict=True), strict=True)}
    open_ = term.credibility and MultiLevel(parent=None, z=[0.0] * len(keys))
    edits = blank_term(f"{term.name} (edited)", [column], levels)
    edits = replace(edits, edited="region", credibility=open_)
    part = part_of(model, term)
    place = next(name for name, each in model.parts.items() if each is part)
    return replace(model, **{place: replace(part, terms=[*part.terms, edits])}), edits
