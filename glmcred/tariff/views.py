"""A whole tariff for people: its tables by name, its notes, and its view in a notebook."""

from __future__ import annotations

from html import escape
from typing import Any

import numpy as np
import pandas as pd

from glmcred._messages import counted, listing
from glmcred.errors import ModelError
from glmcred.table.levels import label
from glmcred.tariff.along import Axes, relative_effects, terms_in, volumes
from glmcred.tariff.curves import (
    Curve,
    curve_columns,
    curve_table,
    find_curve,
    finite_values,
    grid_table,
    numbers_of,
)
from glmcred.tariff.edits import find_input, input_named
from glmcred.tariff.entries import as_typed
from glmcred.tariff.model import Model
from glmcred.tariff.naming import find_peril, find_term, matching_terms, named_terms
from glmcred.tariff.tables import term_table
from glmcred.tariff.typical import as_dates, from_dates, typical_policy, typical_rate

_ROWS = 14


def table_names(model: Model) -> list[str]:
    """The name of every table, those of the perils first."""
    names = [f"{peril.name}: {name}" for peril in model.perils for name in table_names(peril.model)]
    return [*names, *named_terms(model)]


def owner(model: Model, name: str) -> tuple[Model, str]:
    """The tariff or peril that has a term, and the term's name there."""
    if not model.perils or matching_terms(model, name):
        return model, name
    if located := find_peril(model, str(name)):
        return owner(model.perils[located[0]].model, located[1])
    having = [peril for peril in model.perils if matching_terms(peril.model, name)]
    if len(having) != 1:
        names = [f"{peril.name}: {name}" for peril in having] or table_names(model)
        raise ModelError(f"This tariff is a sum of perils. Name one of: {listing(names, 20)}.")
    return having[0].model, name


def relativities(model: Model, name: str, at: Any) -> pd.DataFrame:
    """The frame of `Tariff.relativities`."""
    if peril := find_peril(model, name):
        return relativities(model.perils[peril[0]].model, peril[1], at)
    axes = Axes(model)
    axis = axes[input_named(axes, name)]
    if not any(terms_in(member, axis.name) for member in axis.members):
        raise ModelError(f"{name} has no table of its own: it is nested, or only in interactions.")
    dated = as_dates(axis.name, np.zeros(1))
    values: list[Any] = list(axis.points)
    index: Any = values if axis.is_curve else list(axis.points.values())
    if at is not None and axis.levels:
        index = values = [label(value) for value in np.atleast_1d(np.array(at, dtype=object))]
    elif at is not None:
        index = values = finite_values(
            "at", from_dates(axis.name, dated[0], at) if dated else at
        ).tolist()
    if dated and (axis.is_curve or at is not None):
        index = pd.to_datetime(list(axis.named(values).values()))
    shown = model.link.shown(relative_effects(model, axes, axis.name, values))
    frame = pd.DataFrame(
        {"effect" if model.link.additive else "relativity": shown},
        pd.Index(index, name=dated[0] if dated else as_typed(axis.name)),
    )
    return frame if at is not None else frame.assign(volume=volumes(axis, values))


def _is_shared(model: Model, name: str) -> bool:
    """Whether a name is an input that several members of a sum rate by."""
    axes = Axes(model)
    if not model.perils or (variable := find_input(axes, str(name))) is None:
        return False
    return sum(bool(terms_in(member, variable)) for member in axes[variable].members) > 1


def whole_table(model: Model, name: str, alpha: float) -> pd.DataFrame:
    """The frame of `Tariff.table`."""
    shared = _is_shared(model, name)
    return relativities(model, name, None) if shared else named_table(model, name, alpha)


def whole_curve(model: Model, name: str, at: Any, base: Any, alpha: float) -> pd.DataFrame:
    """The frame of `Tariff.curve`."""
    if not _is_shared(model, name):
        return named_curve(model, name, at, base, alpha)
    frame = relativities(model, name, at)
    if base is not None:
        frame["relativity"] /= relativities(model, name, base)["relativity"].iloc[0]
    return frame


def named_table(model: Model, name: str, alpha: float) -> pd.DataFrame:
    """The table of one term, or the curve of one number, in one tariff or peril."""
    model, name = owner(model, name)
    if len(matching_terms(model, name)) > 1 and find_curve(model, str(name)):
        return named_curve(model, name, None, None, alpha)  # The terms of one number, together.
    key = find_term(model, name)
    part, term = named_terms(model)[key]
    if term.edited == "curve":
        return named_curve(model, key, None, None, alpha)
    if term.smoothing and numbers_of(model, term):
        # Its coefficients mean nothing to a reader.
        if term.smoothing.kind == "curve":
            return curve_table(model, key, alpha=alpha)
        return grid_table(model, part, term, alpha)
    return term_table(model, part, term, alpha)


def named_curve(model: Model, name: str, at: Any, base: Any, alpha: float) -> pd.DataFrame:
    """The curve of one number, in one tariff or peril."""
    model, name = owner(model, name)
    keys, curve = matching_terms(model, name), find_curve(model, str(name))
    if curve and (dated := as_dates(curve.variable, np.zeros(1))):
        at, base = (v if v is None else from_dates(curve.variable, dated[0], v) for v in (at, base))
        frame = curve_table(model, name, at, base, alpha)
        index = frame.index.to_frame(index=False)
        _, dates = as_dates(curve.variable, index.pop(index.columns[-1]).to_numpy()) or dated
        index[dated[0]] = pd.to_datetime(dates)
        return frame.set_axis(index.set_index(list(index)).index)
    if len(keys) == 1 and at is None and base is None and not curve:
        term = named_terms(model)[keys[0]][1]
        banded = any(f.edges is not None for f in model.factors if [f.name] == term.factors)
        if banded or (term.smoothing and term.smoothing.kind == "curve"):
            return named_table(model, keys[0], alpha)
    return curve_table(model, name, at, base, alpha)


def all_notes(model: Model) -> list[str]:
    """What the fits had to say, and each step since."""
    notes = [f"{peril.name}: {note}" for peril in model.perils for note in all_notes(peril.model)]
    return [*notes, *model.notes, *(step.text for step in model.adjustments)]


def notebook_view(model: Model) -> str:
    """The typical policy's rate, the notes, and each table folded under its name."""
    policy = ", ".join(
        f"{name} = {value:.6g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in typical_policy(model).items()
    )
    lines = [
        f"<b>Tariff</b> <code>{escape(model.formula)}</code>",
        f"A typical policy's rate is <b>{typical_rate(model):,.6g}</b>"
        + " before the premium rules" * bool(model.premium)
        + (f" ({escape(policy)})." if policy else "."),
        *["<b>The fit did not converge.</b>"] * (not model.converged),
    ]
    notes = "".join(f"<li>{escape(note)}</li>" for note in all_notes(model))
    head = "".join(f"<p>{line}</p>" for line in lines) + (notes and f"<ul>{notes}</ul>")
    return f"<div>{head}{_sections(model, '')}</div>"


def _sections(model: Model, prefix: str) -> str:
    columns = curve_columns(model)
    drawn = {id(term) for column in columns for term in Curve(model, column).terms}
    names = [name for name, (_, term) in named_terms(model).items() if id(term) not in drawn]
    frames = [(name, named_table(model, name, 0.05)) for name in names]
    curves = [named_curve(model, column, None, None, 0.05) for column in columns]
    frames += [(f"curve of {curve.index.names[-1]}", curve) for curve in curves]
    parts = [_sections(peril.model, f"{prefix}{peril.name}: ") for peril in model.perils]
    for name, frame in frames:
        idle = [c for c in frame if c == "se" or not frame[c].fillna(0).any()]
        shown = frame.drop(columns=[c for c in idle if c not in ("relativity", "effect")])
        levels = shown.index.to_frame(index=False).map(label)
        body = pd.concat([levels, shown.reset_index(drop=True)], axis=1).to_html(
            index=False, max_rows=_ROWS, float_format=_figure, na_rep="", border=0
        )
        parts.append(
            f"<details{' open' * (len(frame) <= _ROWS)}><summary><b>{escape(prefix + name)}</b>, "
            f"{counted(len(frame), 'row')}</summary>{body}</details>"
        )
    return "".join(parts)


def _figure(value: float) -> str:
    if 0.1 <= abs(value) < 1e12:
        return f"{value:,.{3 if abs(value) < 100 else 0}f}"
    return f"{value:.3g}"
