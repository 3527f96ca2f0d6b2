"""Grouping levels by hand, so that they share one row of every table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import replace

from glmcred._messages import listing, suggestion
from glmcred.errors import ModelError
from glmcred.formula.factors import Categorical
from glmcred.table.levels import label
from glmcred.tariff.along import Axes
from glmcred.tariff.edits import input_named
from glmcred.tariff.entries import taken, variable_in, with_peril, with_perils
from glmcred.tariff.history import recorded
from glmcred.tariff.model import Model, Term
from glmcred.tariff.naming import find_peril
from glmcred.tariff.stretches import mean_effect
from glmcred.tariff.table_edits import spelt_level


def merged(model: Model, column: str, levels: Sequence[Any], name: str | None) -> Model:
    """The tariff in which these levels are one, at their mean relativity by exposure."""
    texts = list(dict.fromkeys(map(label, levels)))
    if len(texts) < 2:
        raise ModelError(f"Give at least two levels of {column} to merge, as in ['A', 'B'].")
    name = label(name) if name else " + ".join(texts)
    text = f"By hand, {listing(texts, 20)} of {column} become one level, {name}."
    return recorded(model, _merged(model, column, texts, name), "merged levels", text)


def _merged(model: Model, column: str, texts: list[str], name: str) -> Model:
    if peril := find_peril(model, column):
        at, rest = peril
        return with_peril(model, at, _merged(model.perils[at].model, rest, texts, name))
    axes = Axes(model)
    named = [f.expression for f in model.factors if f.name == column]
    axis = axes[variable_in(named[0]) if named else input_named(axes, column)]
    known = list(dict.fromkeys(level for _, factor in axis.factors for level in factor.levels))
    for text in texts:
        if not any(spelt_level(factor, text) in factor.codes for _, factor in axis.factors):
            raise ModelError(
                f"{column} has no level {text!r}.{suggestion(text, known)} Its levels are: "
                f"{listing(known, 12) or 'none, since it is a curve'}."
            )

    def each(member: Model) -> Model:
        for factor in [f for f in member.factors if any(f is other for _, other in axis.factors)]:
            member = _with_group(member, factor, texts, name)
        return with_perils(member, each)

    return each(model)


def _with_group(model: Model, factor: Categorical, texts: list[str], name: str) -> Model:
    values = [spelt_level(factor, text) for text in texts]
    members = {factor.merged.get(v, v) for v in values} & set(factor.levels)
    if not members:
        return model
    if name in factor.codes and factor.merged.get(name, name) not in members:
        raise ModelError(f"{factor.name} already has another level {name!r}. Choose a new name.")
    if any(factor.name in term.factors for each in model.aliasing for term in each.shift.terms):
        raise ModelError(
            f"The data cannot tell the effects of {factor.name} from other terms', so they have no "
            "mean. Merge the levels in the fit, with merge=."
        )
    # A level that only another peril has seen joins the group here too.
    strangers = [v for v in values if v not in factor.codes and factor.edges is None]
    counts_as = {k: name if v in members else v for k, v in factor.merged.items()}
    counts_as |= dict.fromkeys([*sorted(members), *strangers], name)
    new = replace(
        factor,
        levels=list(dict.fromkeys(name if v in members else v for v in factor.levels)),
        base=name if factor.base in members else factor.base,
        group_names=[*factor.group_names, *[name] * (name not in factor.codes)],
        merged={value: level for value, level in counts_as.items() if value != level},
    )
    parts = {}
    for key, part in model.parts.items():
        additive = model.link_of(part).additive
        terms = [_pooled(term, factor.name, members, name, additive) for term in part.terms]
        parts[key] = replace(part, terms=terms)
    return replace(
        model,
        factors=[new if each is factor else each for each in model.factors],
        profiles=[
            replace(profile, errors=[])
            if any(factor.name in t.factors and t.columns[0].numbers for t in model.mean.terms)
            else profile
            for profile in model.profiles
        ],
        **parts,
    )


def _pooled(term: Term, factor: str, members: set[str], name: str, additive: bool) -> Term:
    if factor not in term.factors:
        return term
    levels = [
        [name if level in members else level for level in column]
        if factor_name == factor
        else column
        for factor_name, column in zip(term.factors, term.levels, strict=True)
    ]
    groups: dict[tuple[str, ...], list[int]] = {}
    for at, key in enumerate(zip(*levels, strict=True)):
        groups.setdefault(key, []).append(at)
    new = taken(replace(term, levels=levels), [rows[0] for rows in groups.values()])
    # `taken` made new lists, which nothing shares yet.
    for at, rows in enumerate(groups.values()):
        if len(rows) == 1:
            continue
        volume = np.array([term.volume[row] for row in rows])
        weights = volume if volume.any() else np.ones(len(rows))
        new.volume[at] = float(volume.sum())
        for rates, old in ((new.observed, term.observed), (new.expected, term.expected)):
            rates[at] = float(np.average([old[row] for row in rows], weights=weights))
        for column, before in zip(new.columns, term.columns, strict=True):
            effects = [before.effects[row] for row in rows]
            linear = additive or any(each.numbers for each in term.columns)
            column.effects[at] = mean_effect(effects, weights, additive=linear)
            column.errors[at] = None
        if at in new.flagged and not set(rows) <= set(term.flagged):
            new.flagged.remove(at)
    return replace(
        new,
        smoothing=new.smoothing and replace(new.smoothing, errors=[]),
        credibility=new.credibility and replace(new.credibility, groups=None),
    )
