"""The product of two tariffs, such as frequency times severity, as one tariff."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TypeVar

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats, Ints
from glmcred._messages import listing, quietly, warn
from glmcred._version import __version__
from glmcred.errors import ModelError, ModelWarning
from glmcred.families.base import Family
from glmcred.tariff.adjust import need_log_link, need_rates
from glmcred.tariff.agreement import agreed
from glmcred.tariff.alignment import align, unused_name
from glmcred.tariff.basis import in_peril_columns, is_loaded, of_product, recorded_basis
from glmcred.tariff.entries import (
    has_peril_rules,
    in_reading_order,
    places,
    with_perils,
    with_terms,
)
from glmcred.tariff.history import recorded, stages
from glmcred.tariff.model import (
    Adjustment,
    Distribution,
    EffectColumn,
    Model,
    MultiLevel,
    Part,
    Profile,
    Range,
    Term,
)

_Experience = TypeVar("_Experience", Term, Profile)


def multiply(first: Model, second: Model) -> Model:
    """The tariff whose rate is the product of a frequency's and a severity's, in either order."""
    for model in (first, second):
        need_log_link(model, "multiplied")
        need_rates(model, "multiplied")
    if is_loaded(first) and is_loaded(second):
        raise ModelError(
            "Both tariffs are loaded, so their product would carry the loadings twice. Multiply "
            "the unloaded tariffs, and load the product."
        )
    if first.perils and second.perils:
        raise ModelError(
            "Two sums of perils cannot be multiplied. Multiply each peril's, then add."
        )
    if second.perils or (second.sources and not first.sources and not first.perils):
        first, second = second, first
    if first.perils or not second.sources:
        text = f"The rates are multiplied by those of the tariff {second.formula}."
        whole = replace(with_factors(first, second, "factor"), basis=of_product(first, second))
        return recorded(first, whole, "factor", text)
    counts = [model.family.restored().measure == "count" for model in (first, second)]
    if second.response in (first.exposure, first.weights) or counts == [False, True]:
        first, second = second, first
    # The steps made on either are made again on the product, so that their effect can be measured.
    (_, frequency), *earlier = stages(first)
    (_, severity), *later = stages(second)
    steps = [("Frequency", step, made, severity) for step, made in earlier]
    steps += [("Severity", step, first, made) for step, made in later]
    whole = _product(first, second)
    if not steps:
        return whole
    with quietly():  # Only what is true of the whole product is worth saying.
        model = _product(frequency, severity)
        for name, step, *pair in steps:
            assert step is not None
            text = f"{name}: {step.description}"
            model = recorded(model, _product(*pair), step.kind, text, step.figures)
            *before, last = model.adjustments
            last = replace(last, operation=step.operation, other=step.other, side=name.lower())
            model = replace(model, adjustments=[*before, last])
    return replace(whole, adjustments=model.adjustments)


def _product(first: Model, second: Model) -> Model:
    """A frequency times a severity."""
    # A zero part, or a mean that is not exp(η), needs its own family to be priced by.
    hosts = [not model.family.is_plain for model in (first, second)]
    if all(hosts):
        raise ModelError(
            f"A tariff holds one zero part, and both {first.family.name} and {second.family.name} "
            "need theirs. Multiply their predictions, or give one of them a plain family."
        )

    miscounted = list(_miscounted(first, second))
    # The same column with a larger total means that the severity was fitted on a wider book.
    doubtful = bool(miscounted) and not (
        first.response in (second.exposure, second.weights)
        and first.sources[0].actual < second.sources[0].volume
    )
    basis = of_product(first, second)
    first, second, lost = align(*agreed(first, second))
    per_volume, per_claim = _mean_rate(first), _mean_rate(second)
    first = _in_units(first, 1.0, per_claim)
    second = _in_units(second, 1 / per_volume, per_volume, inferred=True)
    host = first if hosts[0] else second if hosts[1] else None
    inside = host is not None and not host.family.restored().proportional
    parts = []
    for model in (first, second):
        if model is not host or not inside:
            parts.append(model.mean)
        parts += [model.scale] if model.scale else []
    product = Part(intercept=0.0)
    for part in parts:
        product = _added(product, part, per_volume * per_claim, "severity")

    cautions = [*_unpriced(lost), *(miscounted if doubtful else [])]
    if first.response == second.response:
        cautions.append(
            f"Both tariffs model {first.response}, so their product is no frequency times severity."
        )
    if cautions:
        warn(" ".join(cautions), ModelWarning)
    step = Adjustment(
        kind="product",
        description="The frequency and severity tariffs are multiplied. The exposure, observed and "
        "expected columns are combined from the two fits' tables, and so are only indicative.",
    )
    volumes = [text for text in (first.exposure, first.weights) if text]
    cost, claims = second.response, second.weights
    if perils := recorded_basis(first).perils:
        # Among one peril's claims, `amount` is that peril's. On the policies' rows it is not.
        counted = in_peril_columns("claims", perils, ["claims"]) == first.response
        names = ["claims", "amount"] * counted
        cost, claims = (
            in_peril_columns(cost, perils, names),
            claims and in_peril_columns(claims, perils, names),
        )
    model = Model(
        library_version=__version__,
        formula=f"({first.formula}) × ({second.formula})",
        options={"method": "product", "frequency": first.options, "severity": second.options},
        # A random number of positive amounts is Tweedie's kind of law. No price needs its power.
        family=host.family if host else Distribution(name="tweedie", link="log", parameters={}),
        response=cost if claims is None else f"where(({claims}) == 0, 0, ({cost}) * ({claims}))",
        exposure=" * ".join(f"({v})" if len(volumes) > 1 else v for v in volumes) or None,
        weights=None,
        sources=[*first.sources, *second.sources],
        converged=first.converged and second.converged,
        notes=[
            *(f"Frequency: {note}" for note in first.notes),
            *(f"Severity: {note}" for note in second.notes),
            *cautions,
            *miscounted * (not doubtful),
        ],
        # The earlier steps were made on tables that no longer exist.
        adjustments=[
            *(replace(s, replaced=None) for s in (*first.adjustments, *second.adjustments)),
            step,
        ],
        factors=list({f.name: f for f in (*first.factors, *second.factors)}.values()),
        numbers=list({n.name: n for n in (*first.numbers, *second.numbers)}.values()),
        mean=host.mean if host and inside else product,
        zero=host.zero if host else None,
        scale=product if inside else None,
        aliasing=[*first.aliasing, *second.aliasing],
        profiles=_joint_profiles(first, second, per_volume * per_claim),
        readings=second.readings | first.readings,
        basis=basis,
        ranges=_joint_ranges(first, second),
        limits=[*first.limits, *(each for each in second.limits if each not in first.limits)],
    )
    return in_reading_order(model)


def with_factors(model: Model, other: Model, mark: str, *, inside: bool = False) -> Model:
    """A tariff times another, which adds its relativities and nothing of its experience.

    With `inside` they join the mean's predictor even where that does not multiply the rate.
    """
    if not other.family.is_plain:
        raise ModelError(f"A tariff of the {other.family.name} family is no plain set of factors.")
    if other.perils and (model.perils or model.zero or model.scale):
        raise ModelError("A sum of perils can only be multiplied by a plain set of factors.")
    if has_peril_rules(model) and not other.perils:  # A factor comes before any premium rules.
        return with_perils(model, lambda peril: with_factors(peril, other, mark))
    model, other, lost = align(*agreed(model, other), mark)
    other = with_terms(other, lambda term: replace(term, volume=[0.0] * len(term.volume)))
    name = "mean" if inside or model.family.restored().proportional else "scale"
    host = model.parts.get(name) or Part(intercept=0.0)
    part = _added(host, other.mean, None, mark)
    cautions = [
        f"There is now no price for {listing(map(repr, levels))} of {name}, which one of the two "
        "tariffs lacks."
        for name, levels in lost.items()
    ]
    for text in cautions:
        warn(text, ModelWarning)
    kept = {profile.column for profile in model.profiles}
    added = [replace(p, volume=[], observed=[], expected=[]) for p in other.profiles]
    return replace(
        model,
        factors=list({f.name: f for f in (*model.factors, *other.factors)}.values()),
        numbers=list({n.name: n for n in (*model.numbers, *other.numbers)}.values()),
        converged=model.converged and other.converged,
        notes=[*model.notes, *cautions],
        aliasing=[*model.aliasing, *other.aliasing],
        profiles=[*model.profiles, *(p for p in added if p.column not in kept)],
        readings=other.readings | model.readings,
        perils=model.perils or other.perils,
        ranges=_joint_ranges(model, other),
        limits=[*model.limits, *(each for each in other.limits if each not in model.limits)],
        **{name: part},
    )


def on_top_of(model: Model, offset: Model) -> Model:
    """The whole tariff of a fit whose offset was the logarithm of another tariff's rate."""
    step = Adjustment(
        kind="offset",
        description=f"The terms are fitted on top of the tariff {offset.formula}, whose "
        "relativities the tables include.",
    )
    whole = with_factors(model, offset, "offset", inside=True)
    return replace(whole, adjustments=[*whole.adjustments, step])


def _joint_ranges(first: Model, second: Model) -> dict[str, Range]:
    ranges = first.ranges | second.ranges
    for name in first.ranges.keys() & second.ranges.keys():
        a, b = first.ranges[name], second.ranges[name]
        ranges[name] = Range(
            low=min(a.low, b.low), high=max(a.high, b.high), whole=a.whole and b.whole
        )
    return ranges


def check_offset(offset: Model, family: Family) -> None:
    """Refuse a tariff as an offset unless the fit and it can become one tariff."""
    need_rates(offset, "an offset")
    if not (offset.link.multiplicative and family.link.multiplicative and offset.family.is_plain):
        raise ModelError(
            "A tariff can be an offset only if it is a plain product of relativities, and the fit "
            "has a log link. Otherwise pass the values of its linear predictor as an array."
        )


def _unpriced(lost: dict[str, list[str]]) -> Iterator[str]:
    for name, levels in lost.items():
        yield (
            f"The product has no price for {listing(map(repr, levels))} of {name}, which only one "
            "of the two tariffs has seen. Merge such a level with another in the fit that lacks it."
        )


def _miscounted(frequency: Model, severity: Model) -> Iterator[str]:
    """A severity per claim is right only for the kind of claim that the frequency counts."""
    if (
        len(frequency.sources) + len(severity.sources) != 2
        or frequency.family.restored().measure != "count"
    ):
        return
    counted, costed = frequency.sources[0].actual, severity.sources[0].volume
    if frequency.sources[0].developed and counted > costed:
        return
    if severity.family.restored().measure != "count" and abs(counted - costed) > 1e-3 * costed:
        yield (
            f"The frequency counted {counted:,.10g} claims, and the severity is the average of "
            f"{costed:,.10g}. If they are of one book, the product's total is about "
            f"{counted / costed:.3g} times the cost that the severity saw. Where nil or negative "
            "claims were left out of the severity, leave them out of the count too."
        )


def _joint_profiles(first: Model, second: Model, mean: float) -> list[Profile]:
    """The experience along each number, combined as `_merged` combines that of a table."""
    others, joint = {profile.column: profile for profile in second.profiles}, []
    for profile in first.profiles:
        if (other := others.pop(profile.column, None)) is not None:
            place = {
                x: at for at, x in enumerate(other.points) if other.volume and other.volume[at]
            }
            at = np.array(
                [place.get(x, -1) for x in profile.points[: len(profile.volume)]], np.intp
            )
            observed = profile.observed * _spread(other.observed, at, mean) / mean
            expected = profile.expected * _spread(other.expected, at, mean) / mean
            profile = replace(
                profile, observed=observed.tolist(), expected=expected.tolist(), errors=[]
            )
        joint.append(profile)
    return [*joint, *others.values()]


def _mean_rate(model: Model) -> float:
    return math.prod(source.actual / source.volume for source in model.sources)


def _in_units(model: Model, volume: float, rate: float, *, inferred: bool = False) -> Model:
    """The tables' experience as exposure and cost, at the other tariff's mean rate."""

    def converted(term: _Experience) -> _Experience:
        return replace(
            term,
            volume=[value * volume for value in term.volume],
            inferred_volume=term.inferred_volume or inferred,
            observed=[value * rate for value in term.observed],
            expected=[value * rate for value in term.expected],
        )

    return replace(with_terms(model, converted), profiles=list(map(converted, model.profiles)))


def _added(first: Part, second: Part, mean: float | None, mark: str) -> Part:
    """The sum of two aligned predictors, with one table wherever both have a term.

    `mean` is the product's mean rate, or None if the experience is the first predictor's alone.
    """
    terms = {term.name: term for term in first.terms}
    open_ = {_shape(term): term.name for term in first.terms}
    names: dict[str, str] = {}
    for term in second.terms:
        if term.credibility and (parent := term.credibility.parent):
            term = replace(term, credibility=replace(term.credibility, parent=names[parent]))
        if name := open_.pop(_shape(term), None):
            terms[name] = _merged(terms[name], term, mean)
        else:
            name = unused_name(term.name, terms, mark)
            terms[name] = replace(term, name=name)
        names[term.name] = name
    return Part(
        intercept=first.intercept + second.intercept,
        terms=list(terms.values()),
        offsets=[*first.offsets, *second.offsets],
    )


def _shape(term: Term) -> tuple[object, ...]:
    """Two terms of one shape can share a table."""
    if term.credibility and not (term.edited or (term.smoothing and term.columns[0].numbers)):
        return frozenset(term.factors), "random", term.credibility.parent, bool(term.smoothing)
    numbers = tuple(tuple(column.numbers) for column in term.columns)
    return frozenset(term.factors), numbers, bool(term.credibility), term.edited


def _spread(values: Sequence[float | None], at: Ints, absent: float) -> Floats:
    return np.array([*values, absent], dtype=float)[at]


def _merged(first: Term, second: Term, mean: float | None) -> Term:
    """A multi-level entry that one table lacks takes the effect of a new level there.

    An ordinary combination that one lacks has no price, and is left out.
    """
    both = [places(term, first.factors) for term in (first, second)]
    keys = [key for key in both[0] | both[1] if first.credibility or all(key in p for p in both)]
    if not keys:
        raise ModelError(f"The two tariffs have no combination of {first.name} in common.")
    in_first, other = (np.array([place.get(key, -1) for key in keys]) for place in both)
    columns = []
    by_numbers = [{tuple(c.numbers): c for c in term.columns} for term in (first, second)]
    for numbers in sorted(by_numbers[0] | by_numbers[1], key=bool):
        sides = [
            (b[numbers], at)
            for b, at in zip(by_numbers, (in_first, other), strict=True)
            if numbers in b
        ]
        effects = np.sum(
            [_spread(column.effects, at, column.absent) for column, at in sides], axis=0
        )
        # The two fits' estimates are independent, as counts and amounts are taken to be.
        variances = np.sum(
            [_spread(column.errors, at, np.nan) ** 2 for column, at in sides], axis=0
        )
        errors = [None if math.isnan(v) else math.sqrt(v) for v in variances]
        absent = sum(column.absent for column, _ in sides)
        columns.append(
            EffectColumn(
                numbers=list(numbers), effects=effects.tolist(), errors=errors, absent=absent
            )
        )
    covariance = None
    if first.covariance and second.covariance:
        covariance = np.add(first.covariance, second.covariance).tolist()
    credibility = None
    if first.credibility:
        z = _spread(first.credibility.z, in_first, 0.0).tolist()
        credibility = MultiLevel(parent=first.credibility.parent, z=z)
    volume = np.where(
        in_first < 0, _spread(second.volume, other, 0.0), _spread(first.volume, in_first, 0.0)
    )
    observed, expected = (
        (
            _spread(a, in_first, mean) * _spread(b, other, mean) / mean
            if mean
            else _spread(a, in_first, 0)
        ).tolist()
        for a, b in ((first.observed, second.observed), (first.expected, second.expected))
    )
    smoothing = first.smoothing and replace(first.smoothing, errors=[])
    if smoothing and smoothing.places:
        smoothing = replace(
            smoothing, places=[smoothing.places[at] if at >= 0 else [] for at in in_first]
        )
    return Term(
        name=first.name,
        factors=first.factors,
        levels=[list(levels) for levels in zip(*keys, strict=True)],
        columns=columns,
        volume=volume.tolist(),
        observed=observed,
        expected=expected,
        flagged=np.flatnonzero(
            np.isin(in_first, first.flagged) | np.isin(other, second.flagged)
        ).tolist(),
        covariance=covariance,
        credibility=credibility,
        smoothing=smoothing,
        inferred_volume=first.inferred_volume,
        edited=first.edited,
    )
