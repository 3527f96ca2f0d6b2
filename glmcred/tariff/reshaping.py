"""Changing a whole tariff at once: a rate change, loadings, rounding, new bases, a partial move."""

from __future__ import annotations

import math
from collections.abc import Mapping
from decimal import ROUND_HALF_UP, Decimal
from numbers import Real
from typing import Any

import numpy as np
from msgspec.structs import replace

from glmcred._messages import is_positive, listing, warn
from glmcred.errors import ModelError, ModelWarning
from glmcred.families.links import Link
from glmcred.table.levels import label
from glmcred.tariff import basis
from glmcred.tariff.adjust import need_log_link, need_rates
from glmcred.tariff.alignment import on_base
from glmcred.tariff.curves import Curve
from glmcred.tariff.entries import members_of, shifted, with_peril, with_perils, with_term
from glmcred.tariff.history import recorded
from glmcred.tariff.model import Model, Part, Term
from glmcred.tariff.naming import find_peril, find_term, matching_terms, named_terms
from glmcred.tariff.product import with_factors
from glmcred.tariff.table_edits import find_entry
from glmcred.tariff.tables import combined_effects, parent_entries
from glmcred.tariff.typical import profiles

_MOST_LOADING = 3.0


def scaled(model: Model, factor: float) -> Model:
    """Every rate times `factor`."""
    if not is_positive(factor) or not model.link.multiplicative:
        raise ModelError(
            "A rate change needs a tariff of relativities and a factor above 0, such as 1.05 for "
            f"a rise of 5%. This has the {model.link.name} link, and the factor is {factor!r}."
        )
    percent = float(f"{100 * (factor - 1):.6g}")
    text = f"Every rate is multiplied by {factor:.6g}, a change of {percent:+,.15g}%."
    text += " The premium rules apply after that." * any(
        m.premium or m.renewal for m in members_of(model)
    )
    new = _with_margin(model, basis.RATE_CHANGE, factor)
    return recorded(model, new, basis.RATE_CHANGE, text, {"factor": float(factor)})


def _with_margin(model: Model, name: str, factor: float) -> Model:
    raised = basis.with_margin(basis.recorded_basis(model), name, factor)
    return replace(shifted(model, math.log(factor)), basis=raised)


def loaded(model: Model, *, safety: float = 0.0, expense: float = 0.0) -> Model:
    """The gross premium: the risk premium × (1 + safety + expense)."""
    need_log_link(model, "loaded")
    need_rates(model, "loaded")
    for name, share in (("safety", safety), ("expense", expense)):
        if (
            isinstance(share, bool)
            or not isinstance(share, Real)
            or not 0 <= share <= _MOST_LOADING
        ):
            raise ModelError(
                f"{name} is {share!r}; it must be a share of the risk premium from 0 to "
                f"{_MOST_LOADING:g}, such as 0.15 for 15%."
            )
    if basis.is_loaded(model):
        raise ModelError(
            "This tariff is already loaded, and a second loading would compound the first. Pass "
            "safety and expense together, to the risk premium's tariff."
        )
    if basis.basis_of(model).measure == "premium" and not any(m.premium for m in members_of(model)):
        warn(
            "This tariff is already a premium, as after a loss ratio or a partial move, so a "
            "loading on top may count its margins twice.",
            ModelWarning,
        )
    figures = {"safety": float(safety), "expense": float(expense)}
    factor = 1 + sum(figures.values())
    text = (
        f"Loaded by {100 * figures['safety']:.4g}% for safety and "
        f"{100 * figures['expense']:.4g}% for expenses: each rate is {factor:.6g} times the risk "
        "premium."
    )
    figures["factor"] = factor
    return recorded(model, _with_margin(model, basis.LOADING, factor), basis.LOADING, text, figures)


def rounded(model: Model, decimals: int, base_decimals: int | None) -> Model:
    """Each level's relativity rounded, halves away from zero."""
    for name, value in (("decimals", decimals), ("base_decimals", base_decimals or 0)):
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or abs(value) > 12:
            raise ModelError(f"{name} is {value!r}; it must be a whole number up to 12.")
    text = f"The levels' relativities are rounded to {decimals} decimals"
    text += "." if base_decimals is None else f", and the base rate to {base_decimals}."
    return recorded(model, _rounded(model, decimals, base_decimals), "round", text)


def _rounded(model: Model, decimals: int, base_decimals: int | None) -> Model:
    curves = [Curve(model, name).terms for name in profiles(model)]
    # The edits of a curve allow for its bands as they stand.
    held = {id(term) for terms in curves if any(t.edited for t in terms) for term in terms}

    def table(term: Term, part: Part) -> Term:
        link = model.link_of(part)
        if id(term) in held:
            return term
        if term.credibility and term.credibility.groups and term.credibility.parent:
            return _rounded_groups(part, term, link, decimals)
        # A slope is left alone: rounding 1.004 a year to 1.00 would undo a curve.
        columns = [
            column
            if any(each.numbers for each in term.columns)
            else replace(
                column,
                effects=[_round(link, e, decimals, term.name) for e in column.effects],
                absent=_round(link, column.absent, decimals, term.name),
            )
            for column in term.columns
        ]
        return replace(term, columns=columns)

    parts = {
        name: replace(part, terms=[table(term, part) for term in part.terms])
        for name, part in model.parts.items()
    }
    if base_decimals is not None and not model.perils:
        intercept = _round(model.link, model.mean.intercept, base_decimals, "the base rate")
        parts["mean"] = replace(parts["mean"], intercept=intercept)
    return with_perils(
        replace(model, **parts), lambda peril: _rounded(peril, decimals, base_decimals)
    )


def _rounded_groups(part: Part, term: Term, link: Link, decimals: int) -> Term:
    """A lower tier of rating groups. It is each group's relativity that is charged, and rounded."""
    assert term.credibility is not None
    parent = next(each for each in part.terms if each.name == term.credibility.parent)
    group_effects, above = (
        np.array(
            [_round(link, effect, decimals, term.name) for effect in combined_effects(part, t)]
        )
        for t in (term, parent)
    )
    effects = (group_effects - above[parent_entries(term, parent)]).tolist()
    return replace(term, columns=[replace(term.columns[0], effects=effects), *term.columns[1:]])


def _round(link: Link, effect: float, decimals: int, name: str) -> float:
    exact = effect if link.additive else math.exp(min(effect, 700))
    # Fourteen digits give back the 1.125 that was typed, whatever exp(log(1.125)) is.
    units = Decimal(f"{exact:.14g}").scaleb(int(decimals)).to_integral_value(ROUND_HALF_UP)
    value = float(units.scaleb(-int(decimals)))
    if link.additive:
        return value
    if not value:
        raise ModelError(
            f"Rounding would make {exact:.3g} in {name} 0. Keep more decimals, or edit it."
        )
    return math.log(value)


def rebased(model: Model, bases: Mapping[str, Any]) -> Model:
    """The same prices, with these levels at a relativity of 1."""
    if not isinstance(bases, Mapping) or not bases:
        raise ModelError("Give the new base levels as a mapping, such as {'area': 'Town'}.")
    new = model
    for name, level in bases.items():
        new = _rebased(new, str(name), label(level))
    shown = listing((f"{name} at {level}" for name, level in bases.items()), 20)
    text = f"New base levels, which change no price: {shown}."
    return recorded(model, new, "rebase", text)


def _base_levels(model: Model) -> dict[str, tuple[Term, str]]:
    """Under the name that `rebased` takes, each table of one ordinary factor, with its base."""
    bases = {factor.name: factor.base for factor in model.factors}
    tables = {
        name: (term, bases[term.factors[0]])
        for name, (_, term) in named_terms(model).items()
        if len(term.factors) == 1 and not (term.credibility or any(c.numbers for c in term.columns))
    }
    for peril in model.perils:
        tables |= {
            f"{peril.name}: {name}": each for name, each in _base_levels(peril.model).items()
        }
    return tables


def edited_bases(old: Model, new: Model) -> dict[str, str]:
    """The base level that each table had, of those that differ in `new`."""
    tables = _base_levels(new)
    changed = ((name, *each) for name, each in _base_levels(old).items() if name in tables)
    return {name: base for name, term, base in changed if tables[name][0].columns != term.columns}


def on_bases(model: Model, bases: Mapping[str, str]) -> Model:
    """The same prices, with each of these tables that it has on that base."""
    tables = _base_levels(model) if bases else {}
    for name, level in bases.items():
        if name in tables and tables[name][1] != level:
            model = _rebased(model, name, level)
    return model


def _rebased(model: Model, name: str, level: str) -> Model:
    if model.perils and not matching_terms(model, name):
        at, rest = find_peril(model, name) or (None, name)
        tables = [
            i
            for i, p in enumerate(model.perils)
            if at in (None, i) and matching_terms(p.model, rest)
        ]
        if not tables:
            find_term(model.perils[at or 0].model, rest)
        for i in tables:
            model = with_peril(model, i, _rebased(model.perils[i].model, rest, level))
        return model
    part, term = named_terms(model)[find_term(model, name)]
    if len(term.factors) != 1 or term.credibility or any(c.numbers for c in term.columns):
        raise ModelError(
            f"{term.name} has no base level: only the table of one ordinary factor has. To show a "
            "curve against another value, use curve(column, base=value)."
        )
    base = term.levels[0][find_entry(model, term, level)]
    term, shift = on_base(term, base)
    factors = [replace(f, base=base) if f.name == term.factors[0] else f for f in model.factors]
    return replace(with_term(model, part, term, shift), factors=factors)


def moved(model: Model, current: Model, share: float) -> Model:
    """The tariff whose rate is current^(1 − share) × this one's^share."""
    if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= share <= 1:
        raise ModelError(f"share is {share!r}; it must lie from 0 to 1, such as 0.5 for halfway.")
    text = (
        f"The rates move {100 * share:.4g}% of the way from the current tariff, {current.formula}, "
        "on the scale of their logarithms."
    )
    for cause in basis.mismatches(model, current):
        warn(cause, ModelWarning)
    return recorded(
        model, _moved(model, current, share), "partial move", text, {"share": float(share)}
    )


def _moved(model: Model, current: Model, share: float) -> Model:
    for each in (model, current):
        if each.premium or each.renewal:
            raise ModelError("A partial move is between two tariffs' rates, before premium rules.")
        if not (each.link.multiplicative and each.family.is_plain):
            raise ModelError(
                f"A partial move needs tariffs that are plain products of relativities, which one "
                f"of the {each.family.name} family is not."
            )
    others = {peril.name: peril.model for peril in current.perils}
    if any(peril.averaged for peril in model.perils) and {p.name for p in model.perils} != set(
        others
    ):
        raise ModelError(
            "This tariff is an average over a column, which is no product of relativities. Move it "
            "before averaged_over, or collapse it first with simplify(..., collapse=True)."
        )
    if {peril.name for peril in model.perils} != set(others):
        raise ModelError(
            "A sum of perils can only move from a sum of the same perils. Move each peril's tariff "
            "from its own current one, and then add them."
        )
    perils = [replace(p, model=_moved(p.model, others[p.name], share)) for p in model.perils]
    blend = with_factors(
        _power(model, share), _power(replace(current, perils=[], limits=[]), 1 - share), "current"
    )
    return replace(blend, perils=perils, basis=basis.of_move(model, current, share))


def _power(model: Model, power: float) -> Model:
    """The tariff whose rate is this one's to a power, with no errors: they would mean nothing."""
    terms = [
        replace(
            term,
            columns=[
                replace(
                    column,
                    effects=[power * effect for effect in column.effects],
                    errors=[None] * len(column.errors),
                    absent=power * column.absent,
                )
                for column in term.columns
            ],
            covariance=None,
            smoothing=term.smoothing and replace(term.smoothing, errors=[]),
        )
        for term in model.mean.terms
    ]
    mean = Part(
        intercept=power * model.mean.intercept,
        terms=terms,
        offsets=[f"{float(power)!r} * ({offset})" for offset in model.mean.offsets],
    )
    return replace(model, mean=mean, profiles=[replace(p, errors=[]) for p in model.profiles])
