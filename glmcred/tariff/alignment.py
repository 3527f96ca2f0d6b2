"""Restating two tariffs over the same factors, so that their tables can be set side by side."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from msgspec.structs import replace

from glmcred.errors import ModelError
from glmcred.expressions.calendar import day_text
from glmcred.formula.factors import MISSING_LEVEL, Categorical, Numeric, band_names
from glmcred.table.levels import label
from glmcred.tariff import entries
from glmcred.tariff.model import Model, Part, Term

_MOST_ENTRIES = 100_000
"""Factors stay apart if splitting their levels would add more entries than this to a table."""


@dataclass(frozen=True)
class _Recoding:
    """What one tariff's factor becomes."""

    factor: Categorical
    pieces: dict[str, list[str]]
    """For each old level, the new ones that it is split into."""


def align(
    first: Model, second: Model, mark: str = "severity"
) -> tuple[Model, Model, dict[str, list[str]]]:
    """The same two tariffs, in which one name means one factor or number.

    A column that both rate by is cut as finely as either cuts it. Also returned are the ordinary
    levels that are lost, by factor, as only one tariff can price them. A name that means two things
    gains `mark` in the second tariff.
    """
    models = (first, second)
    recodings: tuple[dict[str, _Recoding], dict[str, _Recoding]] = ({}, {})
    taken = {factor.name for factor in first.factors}
    lost: dict[str, list[str]] = {}
    for other in second.factors:
        rivals = [f for f in first.factors if f.name not in recodings[0] and _alike(f, other)]
        if other.edges is not None:
            # Bands with no table of their own, as round an edited stretch, are clearer left apart.
            tabled = _has_table(second, other)
            rivals = [
                f for f in rivals if f.edges == other.edges or (tabled and _has_table(first, f))
            ]
        if rivals:
            rival = next((factor for factor in rivals if factor.name == other.name), rivals[0])
            joint, gone = _joint((rival, other), models, taken - {rival.name}, mark)
            tried = recodings[0] | {rival.name: joint[0]}, recodings[1] | {other.name: joint[1]}
            if all(map(_stays_small, models, tried)):
                recodings = tried
                taken.add(joint[0].factor.name)
                lost |= {joint[0].factor.name: gone} if gone else {}
                continue
        taken.add(name := unused_name(other.name, taken, mark))
        same = {level: [level] for level in other.levels}
        recodings[1][other.name] = _Recoding(replace(other, name=name), same)

    numbers: dict[str, Numeric] = {}
    known = {number.name: number for number in first.numbers}
    for number in second.numbers:
        key = (number.expression, number.basis)
        match = next((n for n in first.numbers if (n.expression, n.basis) == key), None)
        numbers[number.name] = match or replace(number, name=unused_name(number.name, known, mark))
        known[numbers[number.name].name] = numbers[number.name]
    return _restated(first, recodings[0], {}), _restated(second, recodings[1], numbers), lost


def cut_at(
    model: Model, factor: Categorical, start: float, stop: float
) -> tuple[Model, Categorical]:
    """The same prices, with each band that straddles an end of a stretch split there."""
    edges = sorted({*(factor.edges or []), *filter(math.isfinite, (start, stop))})
    if edges == factor.edges:
        return model, factor
    starts = [-math.inf, *edges]
    olds = np.array(factor.band_names)[
        np.searchsorted(factor.edges or [], starts, "right")
    ].tolist()
    members: dict[str, dict[str, bool]] = {level: {} for level in factor.levels}
    for name, old, low in zip(band_names(edges, factor.dates), olds, starts, strict=True):
        members.get(factor.merged.get(old, old), {})[name] = start <= low < stop
    merged = {k: v for k, v in factor.merged.items() if k == MISSING_LEVEL}
    pieces = {}
    for level, bands in members.items():
        pieces[level] = list(bands) if len(set(bands.values())) > 1 else [level]
        merged |= {name: level for name in bands if pieces[level] == [level] and name != level}
    name = factor.name
    if name.startswith(("band(", "C(band(")):
        name = unused_name(_band_term(factor, edges), [f.name for f in model.factors], "edited")
    new = replace(
        factor,
        name=name,
        edges=edges,
        merged=merged,
        levels=[piece for each in pieces.values() for piece in each],
        base=min(pieces[factor.base], key=lambda piece: members[factor.base].get(piece, False)),
    )
    return _restated(model, {factor.name: _Recoding(new, pieces)}, {}), new


def _band_term(factor: Categorical, edges: list[float]) -> str:
    shown = ", ".join(repr(day_text(e)) if factor.dates else label(e) for e in edges)
    return f"band({factor.expression}, [{shown}])"


def in_terms_of(model: Model, factors: Collection[Categorical]) -> Model:
    """The tariff with each one-way table restated over the factor, of these, that reads its column.

    So the typed bands 18-24 and 25+ become <25 and >=25 of band(age, [25]). A band that spans two
    old ones gets no entry. The result is for reading relativities from, and not for pricing.
    """
    known, terms = {factor.name: factor for factor in model.factors}, []
    for term in model.mean.terms:
        plain = len(term.factors) == 1 and not (term.credibility or term.columns[0].numbers)
        old = known[term.factors[0]] if plain else None
        alike = [factor for factor in factors if old and _alike(factor, old)]
        if old and len(alike) == 1 and alike[0].name not in known:
            new, place = alike[0], entries.places(term)
            members: dict[str, set[int]] = {}
            for theirs, ours in _pieces(old, new):
                if (theirs,) in place and ours in new.levels:
                    members.setdefault(ours, set()).add(place[(theirs,)])
            if clear := {
                level: targets.pop() for level, targets in members.items() if len(targets) == 1
            }:
                term = entries.taken(term, list(clear.values()))
                term = replace(term, name=new.name, factors=[new.name], levels=[list(clear)])
                known[new.name] = new
        terms.append(term)
    return replace(model, factors=list(known.values()), mean=replace(model.mean, terms=terms))


def _pieces(first: Categorical, second: Categorical) -> list[tuple[str, str]]:
    """For each value or stretch that either factor tells apart, the level that it has in each."""
    if first.edges is None:
        pairs = [(value, value) for value in (*second.levels, *second.merged)]
    else:
        starts = [-np.inf, *sorted({*first.edges, *(second.edges or [])})]
        of_first, other = (
            np.array(f.band_names)[np.searchsorted(f.edges or [], starts, side="right")].tolist()
            for f in (first, second)
        )
        pairs = [*zip(of_first, other, strict=True), (MISSING_LEVEL, MISSING_LEVEL)]
    return [(first.merged.get(a, a), second.merged.get(b, b)) for a, b in pairs]


def unused_name(name: str, taken: Collection[str], mark: str) -> str:
    """The second tariff's name for a thing, marked if the first has one of that name."""
    while name in taken:
        name = f"{name} ({mark})"
    return name


def _alike(first: Categorical, second: Categorical) -> bool:
    kinds = {(f.expression, f.edges is None, f.dates) for f in (first, second)}
    return len(kinds) == 1


def _terms(model: Model) -> list[Term]:
    return [term for part in model.predictors for term in part.terms]


def _has_table(model: Model, factor: Categorical) -> bool:
    return any(t.factors == [factor.name] and not t.columns[0].numbers for t in _terms(model))


def _joint(
    factors: tuple[Categorical, Categorical],
    models: tuple[Model, Model],
    taken: Collection[str],
    mark: str,
) -> tuple[list[_Recoding], list[str]]:
    """One factor with a level for each pair of old levels that a value can have."""
    first, second = factors
    name, edges = first.name, first.edges
    if edges is None:
        values = list(dict.fromkeys(v for f in factors for v in (*f.levels, *f.merged)))
        spellings = [values, values]
    else:
        edges = sorted({*edges, *(second.edges or [])})
        values, spellings = list(band_names(edges, first.dates)), []
        lacking = [MISSING_LEVEL] * bool(first.missing or second.missing)
        values += lacking
        for factor in factors:
            places = np.searchsorted(factor.edges or [], [-np.inf, *edges], side="right")
            spellings.append([*np.array(factor.band_names)[places].tolist(), *lacking])
        if edges != first.edges and name.startswith(("band(", "C(band(")):
            name = unused_name(_band_term(first, edges), taken, mark)
    olds = [
        [factor.levels[code] if code >= 0 else None for code in factor.lookup(tuple(spelt))[:-1]]
        for factor, spelt in zip(factors, spellings, strict=True)
    ]
    # A multi-level factor prices a value that it has not seen. An ordinary one does not.
    strict = [
        any(factor.name in term.factors and not term.credibility for term in _terms(model))
        for factor, model in zip(factors, models, strict=True)
    ]
    members: dict[tuple[str | None, ...], list[str]] = {}
    lost, targets = [], {*first.merged.values(), *second.merged.values()}
    for value, *pair in zip(values, *olds, strict=True):
        if pair == [None, None]:
            continue
        if not any(old is None and needed for old, needed in zip(pair, strict, strict=True)):
            members.setdefault(tuple(pair), []).append(value)
        elif value not in targets:
            lost.append(value)
    if not members:
        raise ModelError(f"The two tariffs have no level of {first.name} in common.")

    levels = {}
    for key, group in members.items():
        named = [old for old in key if old is not None and (old in group or key[0] == key[1])]
        levels[key] = (named or group)[0]
    base = max(levels, key=lambda key: (key[0] == first.base, key[1] == second.base))
    joint = Categorical(
        name=name,
        expression=first.expression,
        levels=list(levels.values()),
        base=levels[base],
        edges=edges,
        missing=first.missing or second.missing,
        dates=first.dates,
        group_names=[*first.group_names, *second.group_names],
        merged={
            v: levels[key] for key, group in members.items() for v in group if v != levels[key]
        },
    )
    recodings = [_Recoding(joint, {level: [] for level in factor.levels}) for factor in factors]
    for key, level in levels.items():
        for recoding, old in zip(recodings, key, strict=True):
            if old is not None:
                recoding.pieces[old].append(level)
    return recodings, lost


def _split(term: Term, recodings: Mapping[str, _Recoding]) -> list[list[list[str]]]:
    """For each entry and each of its factors, the new levels."""
    columns = [
        [recodings[name].pieces[level] if name in recodings else [level] for level in levels]
        for name, levels in zip(term.factors, term.levels, strict=True)
    ]
    return [list(entry) for entry in zip(*columns, strict=True)] or [[]]


def _stays_small(model: Model, recodings: Mapping[str, _Recoding]) -> bool:
    return all(
        sum(math.prod(map(len, entry)) - 1 for entry in _split(term, recodings)) <= _MOST_ENTRIES
        for term in _terms(model)
    )


def _restated(
    model: Model, recodings: Mapping[str, _Recoding], numbers: Mapping[str, Numeric]
) -> Model:
    bases = {factor.name: factor.base for factor in model.factors}
    names = {old: new.factor.name for old, new in recodings.items()}
    names |= {old: new.name for old, new in numbers.items()}
    pattern = rf"(?:^|(?<=:))(?:{'|'.join(map(re.escape, names))})(?=$|:| \(random\)$)"

    def renamed(name: str) -> str:
        return re.sub(pattern, lambda match: names[match[0]], name) if names else name

    def restated(part: Part) -> Part:
        intercept, terms = part.intercept, []
        for old in part.terms:
            term = _recoded(old, recodings, numbers)
            if term.credibility and (parent := term.credibility.parent):
                term = replace(term, credibility=replace(term.credibility, parent=renamed(parent)))
            elif _has_base(old, bases) and old.factors[0] in recodings:
                term, shift = on_base(term, recodings[old.factors[0]].factor.base)
                intercept += shift
            terms.append(replace(term, name=renamed(term.name)))
        return Part(intercept=intercept, terms=terms, offsets=part.offsets)

    return replace(
        entries.with_predictors(model, restated),
        factors=[recodings[f.name].factor if f.name in recodings else f for f in model.factors],
        numbers=[numbers.get(number.name, number) for number in model.numbers],
    )


def _recoded(
    term: Term, recodings: Mapping[str, _Recoding], numbers: Mapping[str, Numeric]
) -> Term:
    """The term with an entry for each piece of an old one. The pieces share its volume equally."""
    pieces = [list(product(*entry)) for entry in _split(term, recodings)]
    source = [at for at, keys in enumerate(pieces) for _ in keys]
    if not source:
        raise ModelError(f"The two tariffs have no level of {term.name} in common.")
    split = entries.taken(term, source)
    columns = [
        replace(c, numbers=[(numbers[n].name if n in numbers else n, at) for n, at in c.numbers])
        for c in split.columns
    ]
    keys = [key for its_keys in pieces for key in its_keys]
    return replace(
        split,
        factors=[
            recodings[name].factor.name if name in recodings else name for name in term.factors
        ],
        levels=[list(levels) for levels in zip(*keys, strict=True)],
        columns=columns,
        volume=[term.volume[at] / len(pieces[at]) for at in source],
        inferred_volume=term.inferred_volume or any(len(its_keys) > 1 for its_keys in pieces),
    )


def _has_base(term: Term, bases: Mapping[str, str]) -> bool:
    """Whether this is one ordinary factor's table, with a relativity of 1 at its base."""
    if term.credibility or len(term.factors) != 1 or term.columns[0].numbers:
        return False
    effects = dict(zip(term.levels[0], term.columns[0].effects, strict=True))
    return effects.get(bases[term.factors[0]]) == 0


def on_base(term: Term, base: str) -> tuple[Term, float]:
    """The table on another base, and what that moves into the intercept."""
    column, at = term.columns[0], term.levels[0].index(base)
    shift, error = column.effects[at], column.errors[at]
    if shift == 0 and not error:
        return term, 0.0
    # Without covariances, the errors are known only of the old base and the new.
    errors = [
        0.0
        if (effect, its_error) == (shift, error)
        else error
        if (effect, its_error) == (0, 0)
        else None
        for effect, its_error in zip(column.effects, column.errors, strict=True)
    ]
    effects = [effect - shift for effect in column.effects]
    return replace(term, columns=[replace(column, effects=effects, errors=errors)]), shift
