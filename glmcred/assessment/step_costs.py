"""What each step from a fit to a tariff touched, and how much worse it fits the claims."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats
from glmcred.assessment.by_factor import row_experience, row_risks, row_variances
from glmcred.assessment.metrics import Loss
from glmcred.assessment.perils import single_perils
from glmcred.table.table import Table
from glmcred.tariff.agreement import respelt_like
from glmcred.tariff.along import inputs_of
from glmcred.tariff.entries import members_of, with_perils
from glmcred.tariff.history import stages
from glmcred.tariff.model import Adjustment, Model


def risk_stages(model: Model) -> list[tuple[Adjustment | None, Model]]:
    """The tariff as fitted and after each step, without premium rules, cap or limits."""
    final = {peril.name: peril.model for peril in model.perils}

    def bare(stage: Model) -> Model:
        return with_perils(replace(stage, premium=None, renewal=None, limits=[]), bare)

    def respelt(stage: Model) -> Model:
        # Adding the perils may have changed how one of them spells its levels.
        perils = [
            replace(p, model=respelt_like(p.model, final.get(p.name, p.model)))
            for p in stage.perils
        ]
        return replace(stage, perils=perils)

    return [(step, bare(respelt(stage))) for step, stage in stages(model)]


def touched(before: Model, after: Model) -> set[str]:
    """The inputs of the terms that differ."""

    def terms(model: Model) -> Iterator[tuple[tuple[int, str], tuple[object, ...]]]:
        for at, member in enumerate(members_of(model)):
            for term in (term for part in member.parts.values() for term in part.terms):
                yield (at, term.name), (inputs_of(member, term), term.levels, term.columns)

    old, new = dict(terms(before)), dict(terms(after))
    differing = [side[key] for side in (old, new) for key in side if old.get(key) != new.get(key)]
    return {name for inputs, *_ in differing for name in inputs}  # type: ignore[attr-defined]


def deviance_costs(models: list[Model], table: Table) -> Floats:
    """Each step's rise in scaled deviance; NaN if it changes no relativity, or without claims.

    Each peril is balanced to its own claims first, so that a loading or a level costs nothing.
    """
    costs = np.full(len(models), np.nan)
    fitted = single_perils(models[0])
    experience = {name: row_experience(model, table) for name, model in fitted.items()}
    if any(each.actual is None for each in experience.values()) or models[0].link.additive:
        return costs
    for at, pair in enumerate(pairwise(models), 1):
        before, after = map(single_perils, pair)
        if before.keys() == after.keys() == fitted.keys():
            changed = [name for name in fitted if touched(before[name], after[name])]
            rises = [_rise(before[n], after[n], table, *experience[n]) for n in changed]
            costs[at] = sum(rises) if rises else np.nan
    return costs


def _rise(
    before: Model, after: Model, table: Table, exposure: Floats, actual: Floats | None
) -> float:
    assert actual is not None
    old, new = row_risks(before, table), row_risks(after, table)
    usable = (exposure > 0) & (old > 0) & (new > 0) & (actual >= 0)
    exposure, actual, loss = exposure[usable], actual[usable], Loss.suiting([before])
    if not actual.sum() > 0:
        return 0.0
    old, new = (rates[usable] * actual.sum() / (rates[usable] @ exposure) for rates in (old, new))
    if loss.family.link.bounded:
        old, new = old.clip(max=1 - 1e-9), new.clip(max=1 - 1e-9)
    deviances = [loss.by_row(actual / exposure, exposure, rates).sum() for rates in (old, new)]
    variances = row_variances(before, exposure, actual, old)
    dispersion = variances.sum() / (exposure @ old**loss.variance_power)
    return float((deviances[1] - deviances[0]) / dispersion) if dispersion > 0 else np.nan
