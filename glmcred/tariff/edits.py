"""Overriding entries of a tariff's tables by hand."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
from msgspec.structs import replace

from glmcred._messages import listing, suggestion, warn
from glmcred.errors import ModelError, ModelWarning
from glmcred.expressions.missing import missing_test
from glmcred.expressions.syntax import column_node, parse_expression
from glmcred.families.links import Link
from glmcred.formula.factors import MISSING_LEVEL, Categorical, band_names
from glmcred.table.levels import label
from glmcred.tariff.bands import parse_band
from glmcred.tariff.curves import Curve, find_curve, numbers_of
from glmcred.tariff.entries import columns_read, pruned, taken, with_peril, with_term
from glmcred.tariff.history import recorded
from glmcred.tariff.model import EffectColumn, Model, Term
from glmcred.tariff.naming import find_peril, find_term, matching_terms, named_terms, term_columns
from glmcred.tariff.typical import Policies, as_dates

Edits = Mapping[str, float | Mapping[Any, float]]
"""New relativities: {"area[City]": 1.25}, or {"area": {"City": 1.25}}."""
BASE_RATE = "base_rate"


def edited(model: Model, edits: Edits) -> Model:
    """The tariff with these relativities, as one step."""
    new, words = model, []
    for name, level, value in flattened(edits):
        new, was = _edit(new, model, name, level, value)
        words.append(f"{name}{f'[{level}]' * (level is not None)} {was}to {value:.6g}")
    return recorded(model, new, "edit", f"Set by hand: {'; '.join(words)}.")


def flattened(edits: Edits) -> Iterator[tuple[str, str | None, float]]:
    """Each edit as a name, the level or stretch in brackets if any, and the new value."""
    if not isinstance(edits, Mapping) or not edits:
        raise ModelError("Give the edits as a mapping, such as {'area[City]': 1.25}.")
    for key, given in edits.items():
        pairs = given.items() if isinstance(given, Mapping) else [(None, given)]
        for level, value in pairs:
            if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
                raise ModelError(f"The new value of {key} is {value!r}; it must be a number.")
            if level is None:
                yield *_split(str(key).strip()), float(value)
            else:
                levels = level if isinstance(level, tuple) else (level,)
                yield str(key), ":".join(map(label, levels)), float(value)


def _split(key: str) -> tuple[str, str | None]:
    """area[City] as its two parts. A term's own name may have brackets, within parentheses."""
    if re.fullmatch(r"[^\[\]]+\[[^\[\]]+\](:[^\[\]]+\[[^\[\]]+\])+", key):  # a[x]:b[y]
        pairs = re.findall(r":?([^\[\]]+)\[([^\[\]]+)\]", key)
        return ":".join(name for name, _ in pairs), ":".join(level for _, level in pairs)
    for at, character in enumerate(key):
        if character == "[" and key.count("(", 0, at) == key.count(")", 0, at) and key[-1] == "]":
            return key[:at].strip(), key[at + 1 : -1].strip()
    return key, None


def _edit(
    model: Model, start: Model, name: str, level: str | None, value: float
) -> tuple[Model, str]:
    """The changed tariff, and what the value was, in words. `start` has none of the edits."""
    if found := find_peril(model, name):
        at, rest = found
        own, was = _edit(model.perils[at].model, start.perils[at].model, rest, level, value)
        return with_peril(model, at, own), was
    if level is None and name.replace(" ", "_") == BASE_RATE and not model.perils:
        mean = replace(model.mean, intercept=_effect(model.link, name, value))
        return replace(model, mean=mean), _was(model.link, model.mean.intercept)
    keys = matching_terms(model, name)
    if model.perils and not keys:
        raise ModelError(
            f"This tariff is a sum, so start {name!r} with its peril, as in "
            f"'{model.perils[0].name}: {name}'. The perils are: "
            f"{listing(p.name for p in model.perils)}."
        )
    terms = [named_terms(model)[key][1] for key in keys]
    if (
        level is not None
        and not _names_entry(model, terms, level)
        and (curve := find_curve(model, name))
    ):
        anchor = _typical_effect(find_curve(start, name) or curve)
        return _stretch(curve, level, anchor + _effect(curve.link, name, value)), ""
    part, term = named_terms(model)[find_term(model, name)]
    link, column = model.link_of(part), term.columns[0]
    if any(number.basis for number in numbers_of(model, term)) or (
        column.numbers and len(term.columns) > 1
    ):
        raise ModelError(
            f"{term.name} has no single relativity to set. A curve is edited by stretches, such as "
            "'age[18-24]', and an interaction of curves cannot be edited."
        )
    effect = _effect(link, name, value)
    if level == "*" and term.credibility:
        column, old = replace(column, absent=effect), column.absent
    else:
        entry = find_entry(model, term, level)
        effects, errors, old = list(column.effects), list(column.errors), column.effects[entry]
        effects[entry], errors[entry] = effect, None
        column = replace(column, effects=effects, errors=errors)
        term = replace(term, flagged=[at for at in term.flagged if at != entry], covariance=None)
    model = _without_errors(model, term_columns(model, term))
    return with_term(model, part, replace(term, columns=[column, *term.columns[1:]])), _was(
        link, old
    )


def _names_entry(model: Model, terms: list[Term], level: str) -> bool:
    """A number may have bands as well as a curve. Then a band's own name means that band."""
    if len(terms) != 1 or numbers_of(model, terms[0]):
        return False
    try:
        find_entry(model, terms[0], level)
    except ModelError:
        return parse_band(level) is None
    return True


def _typical_effect(curve: Curve) -> float:
    """What a curve's relativities are measured from."""
    typical = Policies(curve.model)
    return sum(float(typical.effects(term)[0]) for term in curve.terms)


def find_entry(model: Model, term: Term, level: str | None) -> int:
    """The entry that a level names. Its last parts will do if they are unique, as a car's model."""
    if not term.factors and level is None:
        return 0
    shown = [":".join(key) for key in zip(*term.levels, strict=True)]
    if level is None or not term.factors:
        form = f"{term.name}[{shown[0]}]" if shown else term.name
        raise ModelError(f"Name the relativity to set as in {form!r}.")
    factors = {factor.name: factor for factor in model.factors}
    found = [at for at, text in enumerate(shown) if text == level]
    for parts in ([level], level.split(":"), level.split("/"), level.split(",")):
        if not found and len(parts) <= len(term.factors):
            own = map(_level, (factors[name] for name in term.factors[-len(parts) :]), parts)
            wanted, keys = tuple(own), zip(*term.levels[-len(parts) :], strict=True)
            found = [at for at, key in enumerate(keys) if key == wanted]
    if len(found) == 1:
        return found[0]
    if found:
        rivals = listing(repr(shown[at]) for at in found)
        raise ModelError(f"{level!r} fits several levels of {term.name}: {rivals}.")
    if target := factors[term.factors[-1]].merged.get(label(level)):
        raise ModelError(f"{level!r} is merged into {target!r} in {term.name}. Name that level.")
    raise ModelError(
        f"{term.name} has no level {level!r}.{suggestion(level, shown)} Its levels are: "
        f"{listing(shown, 12)}."
    )


def _level(factor: Categorical, text: str) -> str:
    """A level as the tariff spells it: the band [18, 25) may be given as 18-24."""
    if factor.edges is not None and label(text) not in factor.levels and (band := parse_band(text)):
        ends = [-math.inf, *factor.edges, math.inf]
        for at, name in enumerate(factor.band_names):
            if (ends[at], ends[at + 1]) == (band.start, band.stop(band.decimals)):
                return factor.merged.get(name, name)
    return label(text)


def _stretch(curve: Curve, text: str, effect: float) -> Model:
    """Make a curve level over a stretch: there its terms are switched off, and a constant is on."""
    model, variable, band = curve.model, curve.variable, parse_band(text)
    if band is None or not band.start < band.stop(band.decimals):
        raise ModelError(
            f"Give the stretch of {variable} as 18-24, 70+, <25 or [25, 50), not {text!r}."
        )
    if as_dates(variable, np.zeros(1)):
        raise ModelError(
            "A curve in a date cannot be edited. Fit bands of the date, and edit those."
        )
    edges = [edge for edge in (band.start, band.stop(band.decimals)) if math.isfinite(edge)]
    inside, name = int(math.isfinite(band.start)), f"{variable} in {text}"
    while any(factor.name == name for factor in model.factors):
        name += "'"
    node = column_node(variable) if variable in columns_read(model) else parse_expression(variable)
    merged = {v: "yes" if at == inside else "no" for at, v in enumerate(band_names(edges))}
    factor = Categorical(
        name=name,
        expression=ast.unparse(node),
        levels=["no", "yes"],
        base="no",
        edges=edges,
        merged=merged,
    )
    if any("is_missing(" in n.expression for t in curve.terms for n in numbers_of(model, t)):
        test = missing_test(node)
        factor = replace(
            factor, missing=test and ast.unparse(test), merged=merged | {MISSING_LEVEL: "no"}
        )
    if band.start <= curve.profile.typical < band.stop(band.decimals) and not math.isclose(
        effect, _typical_effect(curve), abs_tol=1e-12
    ):
        warn(
            f"The stretch {text} holds the typical {variable}, {curve.profile.typical:g}, which "
            "the curve is measured from. The rates change as asked, but the curve will show this "
            "stretch as 1, and the other values against it.",
            ModelWarning,
        )
    model = replace(model, factors=[*model.factors, factor])
    for term in curve.terms:
        part = next(p for p in model.parts.values() if any(t is term for t in p.terms))
        model = with_term(
            model, part, _switched(term, name, effect if term is curve.terms[0] else 0)
        )
    return _without_errors(pruned(model), [variable])


def _switched(term: Term, factor: str, constant: float) -> Term:
    """The term where `factor` is "no", and `constant` where it is "yes"."""
    size = len(term.volume)
    twice, columns = taken(term, [*range(size)] * 2), list(term.columns)
    known = term.smoothing.errors if term.smoothing else []
    if constant and all(column.numbers for column in columns):
        columns.append(EffectColumn(numbers=[], effects=[0.0] * size, errors=[None] * size))
    return replace(
        twice,
        factors=[*term.factors, factor],
        levels=[*twice.levels, ["no"] * size + ["yes"] * size],
        columns=[
            replace(
                column,
                effects=[*column.effects, *[0.0 if column.numbers else constant] * size],
                errors=[*column.errors, *[None] * size],
            )
            for column in columns
        ],
        volume=[*term.volume, *[0.0] * size],
        inferred_volume=True,
        flagged=term.flagged,
        covariance=None,
        smoothing=term.smoothing
        and replace(term.smoothing, errors=[*known, *([0.0] * len(e) for e in known)]),
    )


def _without_errors(model: Model, columns: list[str]) -> Model:
    profiles = [replace(p, errors=[]) if p.column in columns else p for p in model.profiles]
    return replace(model, profiles=profiles)


def _effect(link: Link, name: str, value: float) -> float:
    if not link.additive and value <= 0:
        raise ModelError(f"The new value of {name} is {value:g}; it must be above 0.")
    return value if link.additive else math.log(value)


def _was(link: Link, effect: float) -> str:
    return f"from {float(link.shown(np.array(effect))):.6g} "
