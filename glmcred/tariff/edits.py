"""Setting relativities by hand, and giving them a shape: from an edit's name to what it acts on.

All the terms in one input are one function, and an edit acts on that. On a sum it acts on every
peril, unless it names one.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from dataclasses import replace as changed
from numbers import Real
from typing import Any

import numpy as np
from msgspec.structs import replace

from glmcred._messages import is_positive, listing, suggestion
from glmcred.errors import ModelError
from glmcred.families.links import Link
from glmcred.table.bands import parse_band
from glmcred.tariff import table_edits as tables
from glmcred.tariff.along import Axes, Probe, anchor, factors_of, inputs_of, terms_in
from glmcred.tariff.curve_edits import CurveEditor
from glmcred.tariff.curves import find_curve, numbers_of
from glmcred.tariff.entries import (
    as_typed,
    level_column,
    members_of,
    part_of,
    variable_in,
    with_peril,
    with_perils,
)
from glmcred.tariff.history import recorded
from glmcred.tariff.model import Model, Term
from glmcred.tariff.naming import find_peril, find_term, folded, matching_terms, named_terms
from glmcred.tariff.operations import key_text
from glmcred.tariff.premium import RULE_TABLES, with_rule
from glmcred.tariff.stretches import point_of, shaped, stretch_of
from glmcred.tariff.typical import as_dates, base_rate

Edits = Mapping[str, float | Mapping[Any, float]]
"""New relativities: {"area[City]": 1.25}, {"area": {"City": 1.25}} or {"age": {18: 2, 25: 1.4}}."""
BASE_RATE = "base_rate"
_SHAPES = {
    "flat": "flattened",
    "straight": "straightened",
    "smooth": "smoothed",
    "increasing": "made increasing",
    "decreasing": "made decreasing",
}


@dataclass(frozen=True)
class _Edit:
    """One thing to do to the relativities that a name and a level select."""

    name: str
    level: str | None
    how: str = "set"
    """Or "draw", "scale", or one of `_SHAPES`."""
    value: float = 1.0
    points: tuple[tuple[str, float], ...] = ()

    @property
    def title(self) -> str:
        return self.name + f"[{self.level}]" * (self.level is not None)

    def effect(self, link: Link, value: float | None = None) -> float:
        """The value on the link's scale."""
        value = self.value if value is None else value
        if not link.additive and value <= 0:
            raise ModelError(f"The new value of {self.name} is {value:g}; it must be above 0.")
        return value if link.additive else math.log(value)


def edited(model: Model, edits: Edits) -> Model:
    """The tariff with these relativities, as one step."""
    new, words = model, []
    for edit in _listed(model, edits):
        new, was = _applied(new, edit)
        through = listing((f"{value:.6g} at {x}" for x, value in edit.points), 6)
        words.append(
            f"{edit.title} " + (f"through {through}" if through else f"{was}to {edit.value:.6g}")
        )
    return recorded(model, new, "edit", f"Set by hand: {'; '.join(words)}.")


def reshaped(model: Model, name: str, how: str, factor: float | None) -> Model:
    """The tariff with a stretch of a curve or a table in a new shape, as one step."""
    if (how == "scale") != (factor is not None) or not is_positive(
        factor or 0 if how == "scale" else 1
    ):
        raise ModelError("factor goes with how='scale', which needs one above 0, such as 1.1.")
    if how == "scale" and model.link.additive:
        raise ModelError("Only relativities can be scaled, and this tariff's effects add.")
    edit = _Edit(*_split(name.strip()), how, factor or 1.0)
    done = _SHAPES.get(how) or f"multiplied by {edit.value:.6g}"
    return recorded(model, _applied(model, edit)[0], "edit", f"By hand, {edit.title} is {done}.")


def separately(model: Model, edits: Edits) -> Iterator[tuple[str, Edits]]:
    """Each edit by itself, with a title. The points of one curve stay together."""
    for edit in _listed(model, edits):
        title = (
            f"{edit.title} through its points"
            if edit.points
            else f"{edit.title} = {edit.value:.6g}"
        )
        yield title, {edit.title: dict(edit.points) or edit.value}


def _listed(model: Model, edits: Edits) -> Iterator[_Edit]:
    if not isinstance(edits, Mapping) or not edits:
        raise ModelError("Give the edits as a mapping, such as {'area[City]': 1.25}.")
    for key, given in edits.items():
        for value in given.values() if isinstance(given, Mapping) else [given]:
            if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
                raise ModelError(f"The new value of {key} is {value!r}; it must be a number.")
        name, level = _split(str(key).strip())
        if not isinstance(given, Mapping):
            yield _Edit(name, level, value=float(given))
            continue
        values = {key_text(text): float(value) for text, value in given.items()}
        if len(values) < max(len(given), 1):
            raise ModelError(f"The edit of {key} must give some values, and none twice.")
        points = _points_among(model, name, values)
        if points:
            yield _Edit(name, level, "draw", points=tuple((x, values.pop(x)) for x in points))
        for text, value in values.items():
            yield _Edit(name, text if level is None else f"{text}:{level}", value=value)


def _points_among(model: Model, name: str, values: Mapping[str, float]) -> list[str]:
    """The keys that are points of a curve, if there are several and they name no table's levels."""
    if peril := find_peril(model, name):
        return _points_among(model.perils[peril[0]].model, peril[1], values)
    axes = Axes(model)
    if len(values) < 2 or not (variable := find_input(axes, _parts(name)[0])):
        return []
    axis = axes[variable]
    points = [text for text in values if point_of(axis, text) is not None]
    listed = not axis.numbers and all(set(points) <= set(f.levels) for _, f in axis.factors)
    return points if len(points) > 1 and not (axis.levels or listed) else []


def _split(key: str) -> tuple[str, str | None]:
    """area[City] as its two parts. A term's own name may have brackets, within parentheses."""
    pair = r"([^\[\]]+)\[([\[(]?[^\[\]]+\]?)\]"
    if re.fullmatch(rf"{pair}(:{pair})+", key):  # a[x]:b[y]
        pairs = re.findall(rf":?{pair}", key)
        return ":".join(name for name, _ in pairs), ":".join(level for _, level in pairs)
    for at, character in enumerate(key):
        if character == "[" and key.count("(", 0, at) == key.count(")", 0, at) and key[-1] == "]":
            return key[:at].strip(), key[at + 1 : -1].strip()
    return key, None


def _parts(name: str) -> list[str]:
    """The columns of a name such as age:sex. The mark of a zero part is none of them."""
    bare = re.sub(r"^zero:\s*", "", name)
    return [part.strip() for part in re.split(r":(?![^()]*\))", bare)]


def find_input(axes: Axes, name: str) -> str | None:
    """The input that a name stands for: a column, an expression, or a term of one curve."""
    if name in axes.names:
        return name
    for variable in axes.names:
        dated = as_dates(variable, np.zeros(1))
        if folded(name) in (folded(as_typed(variable)), dated and folded(dated[0])):
            return variable
    for member in members_of(axes.models[0]):
        terms = [named_terms(member)[key][1] for key in matching_terms(member, name)]
        if (
            terms
            and all(numbers_of(member, t) for t in terms)
            and (curve := find_curve(member, name))
        ):
            return curve.variable if all(t in curve.terms for t in terms) else None
    return None


def input_named(axes: Axes, name: str) -> str:
    """The input that a name stands for, or an error that lists them."""
    if variable := find_input(axes, name):
        return variable
    names = [as_typed(each) for each in axes.names]
    raise ModelError(
        f"The tariff does not rate by {name!r}.{suggestion(name, names)} It rates by: "
        f"{listing(names, 20) or 'nothing'}."
    )


def _applied(model: Model, edit: _Edit) -> tuple[Model, str]:
    """The changed tariff, and what the value was, in words."""
    if peril := find_peril(model, edit.name):
        new, was = _applied(model.perils[peril[0]].model, changed(edit, name=peril[1]))
        return with_peril(model, peril[0], new), was
    if edit.how == "set" and edit.name in RULE_TABLES and edit.level:
        return with_rule(model, edit.name, edit.level, edit.value), ""
    if edit.how == "set" and edit.level is None and edit.name.replace(" ", "_") == BASE_RATE:
        rest = math.log(base_rate(model)) - model.mean.intercept if model.perils else 0.0
        mean = replace(model.mean, intercept=edit.effect(model.link) - rest)
        return replace(model, mean=mean), f"from {base_rate(model):.6g} "
    axes = Axes(model)
    if curve := _curve_edit(model, axes, edit):
        return _on_curves(model, axes, edit, *curve), ""
    if not any(matching_terms(member, edit.name) for member in members_of(model)[1:]):
        if model.perils and not matching_terms(model, edit.name):
            input_named(axes, _parts(edit.name)[0])
        return _on_table(model, edit, axes, named_terms(model)[find_term(model, edit.name)][1])
    return _on_every_table(model, edit, axes), ""


def _curve_edit(model: Model, axes: Axes, edit: _Edit) -> tuple[str, dict[str, str]] | None:
    """If an edit is of a curve: its input, and the stretch or level named for each input."""
    names = [find_input(axes, part) for part in _parts(edit.name)]
    if None in names or (edit.level is None and edit.how == "set"):
        return None
    inputs, texts = [str(name) for name in names], [edit.level] if edit.level else []
    texts = texts[0].split(":") if texts and len(inputs) > 1 else texts
    if edit.how == "draw" or len(texts) < len(inputs):
        inputs_with_text = inputs[len(inputs) - len(texts) :]
    else:
        inputs_with_text = inputs
    if len(texts) > len(inputs):
        return None
    named = dict(zip(inputs_with_text, texts, strict=True))
    tabled = [[t for t in terms_in(m, inputs[0]) if not t.credibility] for m in members_of(model)]
    curves = [name for name in inputs if _has_curve(model, axes, name)]
    if not curves and not axes[inputs[0]].levels:
        # Points need a curve. So do bands that two tables cut differently.
        curves = inputs[:1] * (edit.how == "draw" or any(len(each) > 1 for each in tabled))
    if len(curves) != 1 or (edit.how != "draw" and _interactions(model, edit.name, curves[0])):
        return None
    text = named.get(curves[0])
    listed = any(text in factor.levels for _, factor in axes[curves[0]].factors)
    return None if text and listed and not parse_band(text) else (curves[0], named)


def _has_curve(model: Model, axes: Axes, name: str) -> bool:
    compared = any(not level_column(factor) for _, factor in axes[name].factors)
    if axes[name].levels and (compared or not axes[name].factors):
        return False
    curves = (find_curve(member, name) for member in members_of(model))
    return any(curve and curve.variable == name for curve in curves)


def _interactions(model: Model, name: str, variable: str) -> list[Term]:
    """The terms of this name that are in several inputs, and are no part of a curve."""
    return [
        term
        for member in members_of(model)
        for key in (matching_terms(member, name) if len(_parts(name)) > 1 else ())
        if (term := named_terms(member)[key][1]) not in terms_in(member, variable)
    ]


def _on_curves(model: Model, axes: Axes, edit: _Edit, name: str, texts: dict[str, str]) -> Model:
    """An edit of one curve, in every peril that it concerns."""
    axis, whole = axes[name], axes.models[0]
    in_perils = (
        any(terms_in(member, name) for member in members_of(model)[1:]) or model is not whole
    )
    if model.perils and in_perils:
        model = with_perils(model, lambda peril: _on_curves(peril, axes, edit, name, texts))
        if edit.how == "scale" or not terms_in(model, name):
            return model
        # The perils now hold the whole value, so the sum's own factors add nothing there.
        edit = changed(edit, value=1.0, points=tuple((x, 1.0) for x, _ in edit.points))
    if edit.how in _SHAPES and not (terms := terms_in(model, name)):
        return model
    if edit.how in _SHAPES and len(terms) == 1 and not numbers_of(model, terms[0]):
        return _on_table(model, edit, Axes(model), terms[0])[0]  # Bands stay bands.
    curve = find_curve(model, edit.name if len(_parts(edit.name)) == 1 else name)
    zero = bool(curve and model.zero and curve.terms[0] in model.zero.terms)
    chosen = {}
    for other, text in texts.items():
        if other != name:
            model, factor, levels = _levels_of(model, other, text)
            chosen[factor] = levels
    editor = CurveEditor(model, axis, chosen, zero=zero)
    link = editor.curve.link
    level = anchor(model, axes, name) if whole.perils and not zero else editor.curve.anchor
    if whole.perils and not axis.is_curve:
        level = float(Probe(model, {}, axes).total(terms_in(model, name))[0][0])
    if edit.how == "draw":
        points = {point_of(axis, x) or 0.0: level + edit.effect(link, v) for x, v in edit.points}
        return editor.draw(points)
    stretch = stretch_of(axis, texts.get(name))
    if edit.how == "set":
        return editor.set(stretch, level + edit.effect(link))
    if edit.how == "scale":
        return editor.scale(stretch, edit.effect(link))
    return editor.shape(stretch, edit.how)


def _levels_of(model: Model, name: str, text: str) -> tuple[Model, str, list[str]]:
    """The ordinary factor that reads an input, and those of its levels that a text names."""
    used = {
        f for p in model.parts.values() for t in p.terms if not t.credibility for f in t.factors
    }
    for at, factor in enumerate(model.factors):
        if factor.name in used and variable_in(factor.expression) == name:
            model, levels = tables.levels_named(model, factor, text)
            if not levels:
                raise ModelError(
                    f"{factor.name} has no level {text!r}.{suggestion(text, factor.levels)} Its "
                    f"levels are: {listing(factor.levels, 12)}."
                )
            return model, model.factors[at].name, levels
    raise ModelError(
        f"A curve can differ only by an ordinary factor, and {as_typed(name)} is none in "
        f"{model.formula}. In a sum, start the edit with a peril that has it."
    )


def _on_every_table(model: Model, edit: _Edit, axes: Axes) -> Model:
    """An edit of a table in each peril of a sum. One that lacks the table gains it."""
    donors = [
        (member, term)
        for member in members_of(axes.models[0])
        for key in matching_terms(member, edit.name)[:1]
        if (term := named_terms(member)[key][1])
    ]
    wanted = set(inputs_of(*donors[0]))

    plain = not numbers_of(*donors[0]) and edit.level not in (None, tables.ANY_LEVEL)

    def table_in(member: Model) -> Term | None:
        terms = [named_terms(member)[key][1] for key in matching_terms(member, edit.name)]
        return next(
            (t for t in terms if set(inputs_of(member, t)) == wanted and not t.edited), None
        )

    def listed() -> tuple[Model, Term, list[int]]:
        errors = []
        for member, table in donors:
            try:
                return tables.selected(member, table, edit.level)
            except ModelError as error:
                errors.append(error)
        raise errors[0]

    def each(member: Model) -> Model:
        term = table_in(member)
        if member.perils:
            if term and edit.how != "scale":  # The perils are to hold the whole value.
                if edit.how == "set" and plain:
                    member, term = tables.with_table_of(member, term, *listed())
                member = _on_table(member, changed(edit, value=1.0), axes, term)[0]
            return with_perils(member, each)
        if edit.how in ("set", "scale") and plain:
            member, term = tables.with_table_of(member, term, *listed())
        elif term is None and edit.how not in _SHAPES:
            raise ModelError(
                f"Not every peril has {edit.name}, so start the edit with a peril, as in "
                f"'{model.perils[0].name}: {edit.title}'."
            )
        return _on_table(member, edit, axes, term)[0] if term else member

    return each(model)


def _on_table(model: Model, edit: _Edit, axes: Axes, term: Term) -> tuple[Model, str]:
    """An edit of some entries of one table, or of a region of an interaction."""
    link, numbers, inputs = (
        model.link_of(part_of(model, term)),
        numbers_of(model, term),
        inputs_of(model, term),
    )
    if edit.how == "draw":
        raise ModelError(f"Points make a curve in one number, and {term.name} is none.")
    texts = (edit.level or "").split(":")
    if numbers and len(inputs) > 1 and len(texts) > len(term.factors) and edit.level:
        names = [find_input(axes, part) for part in _parts(edit.name)]
        order = names if set(names) == set(inputs) else inputs
        if edit.how in ("set", "scale") and len(texts) == len(order):
            region = dict(zip(map(str, order), texts, strict=True))
            scale = edit.how == "scale"
            return tables.with_region(model, term, region, edit.effect(link), scale=scale), ""
    if any(number.basis for number in numbers) or (
        term.columns[0].numbers and len(term.columns) > 1
    ):
        raise ModelError(
            f"{term.name} has no single relativity to set. A curve is edited by stretches, such as "
            "'age[18-24]', and an interaction is set or scaled by regions, such as "
            "'age[18-24]:power[100+]'."
        )
    names = [find_input(axes, part) for part in _parts(edit.name)]
    if len(texts) == len(names) == len(inputs) > 1 and set(names) == set(inputs):
        edit = changed(edit, level=":".join(texts[names.index(name)] for name in inputs))
    if edit.how != "scale" and len(term.factors) == 1 and term in terms_in(model, inputs[0]):
        model, term = _whole_effect(model, axes, term)
    if edit.level == tables.ANY_LEVEL and term.credibility:
        entries = [-1]
    elif edit.level is None and edit.how != "set":
        entries = list(range(len(term.volume)))
    else:
        model, term, entries = tables.selected(model, term, edit.level)
    before = np.array([*term.columns[0].effects, term.columns[0].absent])[entries]
    if edit.how in ("set", "scale"):
        after = edit.effect(link) + before * (edit.how == "scale")
    elif len(term.factors) > 1 and edit.how != "flat":
        raise ModelError(f"The cells of {term.name} have no order. Set, scale or flatten them.")
    else:
        ranks, volume = np.arange(float(len(entries))), np.array(term.volume)[entries]
        after = shaped(edit.how, ranks, before, volume, additive=link.additive)
    was = f"from {float(link.shown(before[0])):.6g} " if len(entries) == 1 else ""
    return tables.with_effects(model, term, dict(zip(entries, after, strict=True))), was


def _whole_effect(model: Model, axes: Axes, term: Term) -> tuple[Model, Term]:
    """The tariff in which a one-way table shows its input's whole effect, on the common base."""
    [name], [factor] = inputs_of(model, term), factors_of(model, term)
    if any(numbers_of(model, other) for other in terms_in(model, name)):
        return model, term  # Bands beside a curve, which were asked for by their own name.
    if len(terms_in(model, name)) == 1 and not axes.models[0].perils:
        return model, term
    model, term = tables.gathered(model, term, anchor(model, axes, name))
    if (
        axes[name].base is None
        or (base := Probe(model, {}, axes).levels(factor)[0]) not in factor.levels
    ):
        return model, term
    factors = [replace(f, base=base) if f is factor else f for f in model.factors]
    return replace(model, factors=factors), term
