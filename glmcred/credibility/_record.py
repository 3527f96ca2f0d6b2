"""A claims history set against what a tariff expected of it."""

import ast
from dataclasses import replace
from typing import Any, Protocol, TypeAlias

import msgspec
import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._messages import listing, warn
from glmcred.credibility._experience import Experience, Groups, read_groups, read_table
from glmcred.credibility.result import report
from glmcred.errors import DataError, ModelError, ModelWarning
from glmcred.expressions.nodes import call
from glmcred.expressions.syntax import column_node, columns_of, parse_expression
from glmcred.families.base import Family
from glmcred.families.registry import restore_family
from glmcred.io.data import Data
from glmcred.portfolio.experience import offset_exposure, price_experience
from glmcred.solvers.credibility.moments import divide
from glmcred.tariff.basis import basis_of, has_margins, is_loaded
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.model import Model, MultiLevel

# Between a claim count's variance power and a claim size's, for a cost whose own is not known.
_COST_POWER = 1.5
_ITERATIONS = 100


class _HasTariff(Protocol):
    @property
    def tariff(self) -> Tariff: ...


Rated: TypeAlias = Tariff | _HasTariff
"""A tariff, or a fit."""


def as_tariff(option: str, model: object) -> Tariff:
    """The tariff of expected claims per unit of exposure that experience is to be set against."""
    tariff = getattr(model, "tariff", model)
    if not isinstance(tariff, Tariff):
        raise ModelError(f"{option} must be a fit or a tariff, not {type(model).__name__}.")
    stored = model_of(tariff)
    if not stored.link.multiplicative:
        raise ModelError(
            f"{option} must be a tariff of relativities, and the {stored.family.name} family has "
            f"the {stored.family.link} link. Use a family with a log link, such as poisson."
        )
    if stored.premium or stored.renewal or is_loaded(stored):
        raise ModelError(
            f"{option} has loadings or premium rules, so its prices are not expected claims. "
            "Use the tariff from before those steps."
        )
    if has_margins(stored) or basis_of(stored).measure == "premium":
        warn(
            f"{option} is a premium with margins, as after balancing to a loss ratio, so every "
            "record will seem better than expected. Use the tariff from before that step.",
            ModelWarning,
        )
    annual = _per_exposure(stored)
    return tariff if annual is stored else Tariff(annual)


def _per_exposure(model: Model) -> Model:
    """With offset(log(e)) a tariff predicts each row's total, so e is made its exposure instead."""
    changed = msgspec.structs.replace
    perils = [changed(peril, model=_per_exposure(peril.model)) for peril in model.perils]
    if perils != model.perils:
        return changed(model, perils=perils, exposure=model.exposure or perils[0].model.exposure)
    if (exposure := offset_exposure(model)) is None:
        return model
    logged = ast.dump(call("log", exposure))
    others = [text for text in model.mean.offsets if ast.dump(parse_expression(text)) != logged]
    return changed(model, mean=changed(model.mean, offsets=others), exposure=ast.unparse(exposure))


def check_annual(tariff: Tariff, notes: list[str]) -> None:
    """Warn of an offset that may hold the time on risk, which nothing here can take out."""
    stored = model_of(tariff)
    models = [stored, *(peril.model for peril in stored.perils)]
    offsets = [text for model in models for text in model.mean.offsets]
    if offsets and not (stored.exposure or stored.weights):
        report(
            notes,
            f"The tariff has no exposure, so its predictions are taken as annual frequencies, with "
            f"the offset {listing(offsets)} in them. If that holds the time on risk, "
            "the result is wrong: fit with exposure= instead.",
        )


def counts_claims(tariff: Tariff) -> bool:
    """Whether the tariff is one of claim frequencies."""
    family = model_of(tariff).family
    return restore_family(family.name, family.parameters).measure == "count"


def read_record(
    tariff: Tariff, data: Data, group: Any, notes: list[str]
) -> tuple[Experience, Floats]:
    """Each row's actual over expected as experience; and as two rows, the actual and the expected.

    The weight is the inverse of the ratio's variance, up to a constant: for claim counts, the
    expected number. Large amounts are limited in the ratio, and their excess is spread back.
    """
    stored = model_of(tariff)
    rows = price_experience(tariff, read_table(data), "error", "error")
    if rows.repeats is not None and (rows.repeats != 1).any():
        raise DataError(
            f"A claims history needs one row per policy and period, and column "
            f"{stored.options['repeats']!r} says that some rows stand for several."
        )
    family = restore_family(stored.family.name, stored.family.parameters)
    power = 1.0 if counts_claims(tariff) else getattr(family, "variance_power", None)
    if power is None:
        power = 2.0 if family.measure == "ratio" and not family.has_zero_part else _COST_POWER
    priced = np.flatnonzero(rows.rate > 0)
    owner, groups = read_groups(None, rows.table, group)
    rate, volume = rows.rate[priced], rows.volume[priced]
    experience = Experience(
        source=rows.table,
        column=stored.response,
        rows=priced,
        ratio=rows.observed[priced] / rate,
        weight=volume * rate ** (2 - power),
        owner=owner[priced],
        groups=groups,
    )
    notes += experience.notes()
    if not counts_claims(tariff):
        experience = _limited(experience, family, notes)
    return experience, np.array([rows.actual[priced], volume * rate])


def _limited(record: Experience, family: Family, notes: list[str]) -> Experience:
    """As in the default fit: a claim is large against its own group's level, not the tariff's."""
    from glmcred.solvers.credibility.large_claims import Limiter

    if not (1 < record.seen.sum() < len(record.ratio) and record.ratio.min() >= 0 < record.overall):
        return record
    limiter, log_u = Limiter(record.owner), np.zeros(len(record.groups))
    for _ in range(_ITERATIONS):
        ratio, cut = limiter.limit(family, record.ratio / record.overall, record.weight, log_u)
        limited = record.with_ratio(ratio * record.overall)
        within = scatter(limited, limited.owner)
        between = max(between_variance(limited, within), 0.0)
        z = divide(limited.volume * between, limited.volume * between + within)
        before, log_u = log_u, np.log((z * limited.mean / record.overall + 1 - z).clip(1e-12))
        if limiter.iterations > 1 and np.abs(log_u - before).max() < 1e-6:
            break
        noise = max(within / record.overall**2, 1e-12)
        limiter.learn(limited.volume / noise)
    else:
        notes.append(f"The limit on large claims was still moving after {_ITERATIONS} rounds.")
    if not cut.rows:
        return record
    notes.append(
        f"The largest {cut.rows:,} of {cut.claims:,} rows with claims are limited. Their excess, "
        f"{cut.excess:.1%} of the total, is spread over all the groups."
    )
    return limited


def between_variance(record: Experience, within: float | None) -> float:
    """A moment estimate, perhaps negative, that weights each group by the square of its Z.

    Those are the efficient weights, and they keep a claim on a few days of cover from counting
    for much. With no `within` the counts are Poisson, and each group's own measures its noise.
    """
    volume, mean = record.volume[record.seen], record.mean[record.seen]
    noise = (mean if within is None else within) / volume
    unit = record.overall if within is None else within
    z, between = volume, 0.0
    for _ in range(_ITERATIONS):
        share = z / z.sum()
        # A squared gap is smaller than its variance, since the centre comes from the same groups.
        rest = 1 - 2 * share
        squares = (mean - share @ mean) ** 2 - rest * noise - share**2 @ noise
        last, between = between, float(share**2 @ squares / (share**2 @ (rest + share @ share)))
        if between <= 0 or abs(between - last) <= 1e-9 * between:
            break
        z = volume / (volume + unit / between)
    return between


def check_tariff(tariff: Tariff, record: Experience, totals: Floats, notes: list[str]) -> None:
    """Warn where the tariff is no sound base for these groups' modifications."""
    stored = model_of(tariff)
    rated = {name for text in stored.expressions() for name in columns_of(parse_expression(text))}
    if set(record.groups.columns) <= rated:
        report(
            notes,
            f"The tariff already rates {listing(record.groups.columns)}. If it was fitted to this "
            "history, the history counts twice: leave that term out of the tariff.",
        )
    actual, expected = totals
    gaps = record.total(actual - expected)
    level = float(gaps.sum() / expected.sum())
    if abs(level) > 0.05 and abs(gaps.sum()) > 3 * np.sqrt(gaps @ gaps):
        report(
            notes,
            f"The history as a whole is {level:+.1%} on the tariff, and a modification corrects "
            "only its credible share of that. Move the tariff's level with with_level, or give "
            "it a trend.",
        )


def scatter(record: Experience, cells: Ints) -> float:
    """The within variance of rows about their cell's mean, weighted by the square of their weight.

    It is unbiased, and a claim on a few days of cover cannot swamp it.
    """
    record.freedom("Give within=.")
    volume = group_sum(cells, record.weight)[cells]
    residual = record.ratio - group_sum(cells, record.weight * record.ratio)[cells] / volume
    expected = record.weight @ (1 - record.weight / volume)
    return float(record.weight**2 @ residual**2 / expected)


def joined(first: Experience, second: Experience) -> Experience:
    """Two histories as one, whose groups are those of either."""
    first.groups.locate(second.source)  # refuses a code that has lost its leading zeros
    columns = first.groups.columns
    keys = [
        pd.DataFrame(each.groups.index.to_frame().to_numpy(dtype=object), columns=columns)
        for each in (first, second)
    ]
    both = pd.concat(keys, ignore_index=True).infer_objects()
    merged, groups = read_groups(None, read_table(both), columns)
    return replace(
        second,
        rows=np.empty(0, dtype=np.intp),
        ratio=np.append(first.ratio, second.ratio),
        weight=np.append(first.weight, second.weight),
        owner=merged[np.append(first.owner, second.owner + len(first.groups))],
        groups=groups,
    )


def as_factor(groups: Groups, relativities: Floats, z: Floats) -> Tariff:
    """A tariff of one multi-level factor, in which a group never seen has a relativity of 1."""
    keys = [
        np.array(levels)[codes] for levels, codes in zip(groups.levels, groups.codes, strict=True)
    ]
    index = pd.MultiIndex.from_arrays(keys) if len(keys) > 1 else pd.Index(keys[0])
    # C() keeps a group that is named "18-24" from being read as a band.
    name = ":".join(f"C({ast.unparse(column_node(column))})" for column in groups.columns)
    stored = model_of(Tariff.from_tables(1.0, {name: pd.Series(relativities, index)}))
    (term,) = stored.mean.terms
    by_key = dict(zip(zip(*keys, strict=True), z.tolist(), strict=True))
    multi_level = MultiLevel(parent=None, z=[by_key[key] for key in zip(*term.levels, strict=True)])
    mean = msgspec.structs.replace(
        stored.mean, terms=[msgspec.structs.replace(term, credibility=multi_level)]
    )
    return Tariff(msgspec.structs.replace(stored, mean=mean))
