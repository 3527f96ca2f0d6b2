"""Cutting a multi-level factor's relativities into rating groups."""

from __future__ import annotations

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._messages import counted, listing, suggestion
from glmcred.errors import ModelError
from glmcred.tariff.history import recorded
from glmcred.tariff.model import Model, Part, Term
from glmcred.tariff.naming import find_peril, find_term, matching_terms, named_terms
from glmcred.tariff.tables import combined_effects, parent_entries

_MOST_GROUPS = 1_000


def grouped(model: Model, name: str, groups: int) -> Model:
    """Give each level its group's relativity. The expected total of each group is kept.

    The tiers above move to their nearest group, so a new level falls into a group too.
    """
    if (
        isinstance(groups, bool)
        or not isinstance(groups, int | np.integer)
        or not 1 <= groups <= _MOST_GROUPS
    ):
        raise ModelError(
            f"The number of groups is {groups!r}; it must be from 1 to {_MOST_GROUPS:,}."
        )
    if peril := find_peril(model, str(name)):
        perils, (at, rest) = list(model.perils), peril
        own_model = grouped(perils[at].model, rest, groups)
        step = own_model.adjustments[-1]
        perils[at] = replace(
            perils[at], model=replace(own_model, adjustments=own_model.adjustments[:-1])
        )
        text = f"{perils[at].name}: {step.description}"
        return recorded(model, replace(model, perils=perils), step.kind, text, step.figures)
    place, part, chain = _hierarchy(model, name)
    leaf, additive = chain[-1], model.link_of(part).additive
    effects, volume = combined_effects(part, leaf), np.array(leaf.volume)
    # A place on a map may have no policies, and a table that was typed in has none at all.
    volume = np.maximum(volume, 1e-12 * volume.sum() or 1.0)
    group = best_cut(effects, volume, int(groups))
    count = int(group.max()) + 1
    if model.link_of(part).multiplicative:
        expected = volume * np.where(np.array(leaf.expected) > 0, leaf.expected, np.exp(effects))
        at_one = group_sum(group, expected * np.exp(-effects), count)
        centres = np.log(group_sum(group, expected, count) / at_one)
    else:
        centres = group_sum(group, volume * effects, count) / group_sum(group, volume, count)

    changed: dict[str, Term] = {}
    above = np.zeros(0)
    for position, term in enumerate(chain):
        between = (centres[1:] + centres[:-1]) / 2
        below = sum(tier.columns[0].absent for tier in chain[position + 1 :])
        new_level = combined_effects(part, term) + below
        groups_of = group if term is leaf else np.searchsorted(between, new_level)
        inherited = above[parent_entries(term, chain[position - 1])] if position else 0.0
        above = centres[groups_of]
        assert term.credibility is not None
        changed[term.name] = replace(
            term,
            columns=[
                replace(
                    term.columns[0],
                    effects=(above - inherited).tolist(),
                    errors=[None] * len(groups_of),
                    absent=0.0 if position else term.columns[0].absent + below,
                )
            ],
            credibility=replace(term.credibility, groups=(groups_of + 1).tolist()),
        )
    spread = volume @ (effects - np.average(effects, weights=volume)) ** 2
    kept = float(1 - volume @ (effects - centres[group]) ** 2 / spread) if spread > 0 else 1.0
    shown = centres if additive else np.exp(centres)
    text = (
        f"{leaf.name} is cut into {counted(count, 'rating group')}, which keep "
        f"{kept:.1%} of the variance of its effects: {listing((f'{v:.4g}' for v in shown), 20)}."
    )
    part = replace(part, terms=[changed.get(term.name, term) for term in part.terms])
    figures = {"groups": count, "variance_kept": kept}
    return recorded(model, replace(model, **{place: part}), "groups", text, figures)


def _hierarchy(model: Model, name: str) -> tuple[str, Part, list[Term]]:
    """The part that holds a multi-level term, and its tiers from the top down to it."""
    terms = {key: pair for key, pair in named_terms(model).items() if pair[1].credibility}
    if terms.keys().isdisjoint(matching_terms(model, name, random=True)):
        raise ModelError(
            f"{name!r} is not a multi-level term.{suggestion(str(name), terms)} "
            f"Those of this tariff are: {listing(terms) or 'none'}."
        )
    part, term = terms[find_term(model, name, random=True)]
    place, wanted = (
        next(key for key, candidate in model.parts.items() if candidate is part),
        term.name,
    )
    random = {other.name: other for other in part.terms if other.credibility}
    for other in random.values():
        if other.credibility and other.credibility.parent == wanted:
            raise ModelError(f"Rating groups are cut from the finest tier: name {other.name!r}.")
    chain = [term]
    while chain[0].credibility and chain[0].credibility.parent:
        chain.insert(0, random[chain[0].credibility.parent])
    if any(column.numbers for tier in chain for column in tier.columns):
        raise ModelError(f"{wanted} has random slopes, so it has no one relativity to group by.")
    return place, part, chain


def best_cut(values: Floats, weights: Floats, groups: int) -> Ints:
    """Each value's group, rising from 0, with the least weighted sum of squares within groups.

    Groups are runs of the sorted values, so dynamic programming finds the optimum. The best start
    of the last run never moves left as its end moves right, which gives n log n for each group.
    """
    distinct, place = np.unique(values, return_inverse=True)
    size, weight = len(distinct), group_sum(place, weights, len(distinct))
    centred = distinct - np.average(distinct, weights=weight)
    mass, moment = (np.append(0, np.cumsum(v)) for v in (weight, weight * centred))
    gain = np.full(size + 1, -np.inf)
    gain[0] = 0.0
    choices = []
    for _ in range(min(groups, size)):
        start, best = np.zeros(size + 2, np.intp), np.full(size + 1, -np.inf)
        start[-1] = size
        stride = 1 << size.bit_length()
        while stride := stride // 2:
            ends = np.arange(stride, size + 1, 2 * stride)
            first = start[ends - stride]
            last = np.minimum(start[np.minimum(ends + stride, size + 1)], ends - 1)
            widths = np.maximum(last - first, 0) + 1
            offsets = np.cumsum(widths) - widths
            end = np.repeat(ends, widths)
            tried = np.arange(widths.sum()) - np.repeat(offsets - first, widths)
            total = gain[tried] + (moment[end] - moment[tried]) ** 2 / np.maximum(
                mass[end] - mass[tried], 1e-16 * mass[-1]
            )
            best[ends] = np.maximum.reduceat(total, offsets)
            start[ends] = np.minimum.reduceat(np.where(total == best[end], tried, size), offsets)
        gain = best
        choices.append(start)
    cuts = [size]
    for start in reversed(choices):
        cuts.append(int(start[cuts[-1]]))
    return np.searchsorted(cuts[-2:0:-1], place, side="right")
