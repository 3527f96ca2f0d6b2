"""The tables of an indication."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred.errors import GlmcredError
from glmcred.ratemaking.assumptions import Assumptions
from glmcred.ratemaking.experience import ALL, PastYears, PerilExperience
from glmcred.ratemaking.growth_fit import YearlySeries, margin
from glmcred.ratemaking.large_claims import LimitedLosses
from glmcred.ratemaking.projection import (
    Projection,
    loss_series,
    maturity,
    project,
)

_POINT = 0.01  # The sensitivities move a rate or a share by one point.
_RESERVE_SHIFT = 0.1  # They move the development by a tenth, about the error of a motor reserve.
_UNSEEN = 5e-4  # Shares are shown to a tenth of a point.
_RECENT = 3  # years, the usual short window of an indication
_NO_NOISE = 1e-14  # The relative variance of what has no chance in it; its scatter then says all.


@dataclass(frozen=True, eq=False)
class Workings:
    """All that an indication's tables are drawn from."""

    experience: PastYears
    limits: Sequence[LimitedLosses]
    assumed: Assumptions
    projection: Projection

    def outcome(self, experience: PastYears | None = None, **changes: object) -> float:
        """The change, or without premium the average rate, under other assumptions."""
        experience = experience or self.experience
        assumed = replace(self.assumed, **changes)  # type: ignore[arg-type]
        try:
            other = project(experience, self.limits, assumed)
        except GlmcredError:
            return np.nan
        if other.premium is None:
            return float(other.needed / experience.exposure[assumed.chosen].sum())
        return other.change


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.asarray(above / np.where(below != 0, below, np.nan))


def exhibit(work: Workings) -> pd.DataFrame:
    """Each peril's losses by year, from the data to the new rates; then all perils together."""
    experience, projection = work.experience, work.projection
    frames, years = {}, pd.Index(experience.years, name="year")
    for peril, projected in zip(experience.perils, projection.perils, strict=True):
        loaded = projected.limited * projected.large_load
        stages = [peril.known, peril.losses, loaded, loaded * projected.unmatched_load]
        stages += [stages[-1] * projected.trend, projected.losses]
        frames[peril.name] = pd.DataFrame(np.column_stack([peril.claims, *stages]), years)
    if len(frames) > 1:
        frames[ALL if ALL not in frames else "all perils"] = sum(frames.values())
    sums = pd.concat(frames, names=["peril"])
    table = pd.DataFrame({"claims": sums[0], "losses": sums[1]})
    for at, name in enumerate(("development", "large_claims", "unmatched", "trend", "handling"), 1):
        table[name] = _ratio(sums[at + 1].to_numpy(), sums[at].to_numpy())
    table["projected"] = sums[6]
    base = experience.exposure if projection.premium is None else projection.premium
    table["cost" if projection.premium is None else "loss_ratio"] = sums[6] / np.tile(
        base, len(frames)
    )
    return table.assign(chosen=np.tile(work.assumed.chosen, len(frames))).dropna(axis=1, how="all")


def premium_exhibit(work: Workings) -> pd.DataFrame:
    experience, projection = work.experience, work.projection
    table = pd.DataFrame({"exposure": experience.exposure}, pd.Index(experience.years, name="year"))
    if experience.premium is not None and experience.todays_premium is not None:
        table["earned"] = experience.premium
        table["on_level"] = _ratio(experience.todays_premium, experience.premium)
        table["trend"], table["projected"] = projection.premium_trend, projection.premium
    return table.dropna(axis=1, how="all")


def waterfall(work: Workings) -> pd.DataFrame:
    """From the loss ratio in the data to the needed premium, each as a share of today's premium.

    Without premium, the same steps are amounts for each unit of exposure.
    """
    experience, projection, assumed = work.experience, work.projection, work.assumed
    chosen = assumed.chosen
    pairs = list(zip(experience.perils, projection.perils, strict=True))
    loaded = [each.limited * each.large_load for _, each in pairs]
    matched = sum(part * each.unmatched_load for part, (_, each) in zip(loaded, pairs, strict=True))

    def total(parts: object) -> float:
        return float(np.reshape(np.array(parts), (-1, len(chosen))).sum(axis=0) @ chosen)

    priced = projection.premium is not None
    earned, todays, future = (
        total(base if priced else experience.exposure)
        for base in (experience.premium, experience.todays_premium, projection.premium)
    )
    levels = {
        "Loss ratio in the data" if priced else "Cost in the data": total(
            [p.known for p, _ in pairs]
        )
        / earned,
        "Development": total([peril.losses for peril, _ in pairs]) / earned,
        "Large claims": total(loaded) / earned,
        "Unmatched claims": total(matched) / earned,
        "Today's rates": total(matched) / todays,
        "Premium trend": total(matched) / future,
        "Loss trend": projection.losses / (1 + assumed.handling) / future,
        "Claims handling": projection.losses / future,
        "Fixed expenses": (projection.losses + projection.expenses) / future,
        "Variable expenses": projection.needed * (1 - assumed.profit) / future,
        "Profit": projection.needed / future,
    }
    if priced:
        levels["Credibility"] = 1 + projection.change
    level = pd.Series(levels, name="level").rename_axis("step")
    # A step too small to show joins the one before it.
    shown = ~(level.diff().abs() < _UNSEEN * level)
    level = level.groupby(shown.cumsum()).last().set_axis(level.index[shown])
    return pd.DataFrame({"move": level.diff().fillna(level), "level": level})


def sensitivity(work: Workings) -> pd.DataFrame:
    """The outcome when one assumption is changed, the largest move first."""
    rows = dict(_alternatives(work))
    name = "change" if work.projection.premium is not None else "premium"
    table = pd.Series(rows, name=name).rename_axis("assumption").to_frame()
    table["move"] = table[name] - work.outcome()
    table = table[table["move"].abs() > 1e-12]
    return table.iloc[np.argsort(-table["move"].abs().to_numpy(), kind="stable")]


def _alternatives(work: Workings) -> Iterator[tuple[str, float]]:
    experience, assumed, outcome = work.experience, work.assumed, work.outcome
    for sign, more in ((1, "higher"), (-1, "lower")):
        yield f"Loss trend 1 point {more}", outcome(trend_shift=sign * _POINT)
        yield f"Development 10% {more}", outcome(reserve_scale=1 + sign * _RESERVE_SHIFT)
    yield "No load for large claims", outcome(without_excess=True)
    if assumed.unmatched:
        yield "Unmatched claims left out", outcome(unmatched={})
    else:
        yield (
            "Unmatched claims loaded",
            outcome(unmatched={p.name: p.unmatched_loads for p in experience.perils}),
        )
    yield (
        "Premium at its old rates",
        outcome(replace(experience, todays_premium=experience.premium)),
    )
    yield "No premium trend", outcome(premium_trend=None, latest_premium=None)
    for name in ("fixed", "variable", "profit", "handling"):
        words = {"profit": "Profit", "handling": "Claims handling"}.get(
            name, f"{name.title()} expenses"
        )
        yield f"{words} +1 point", outcome(**{name: getattr(assumed, name) + _POINT})
    places = np.arange(len(experience.years))
    yield "All the years", outcome(chosen=places >= 0)
    yield f"The latest {_RECENT} years", outcome(chosen=places >= len(places) - _RECENT)
    yield "Full credibility", outcome(standard=0)


def trend_series(work: Workings) -> dict[tuple[str, str], YearlySeries]:
    """Under the peril and the measure, everything whose trend is shown."""
    experience = work.experience
    series: dict[tuple[str, str], YearlySeries] = {}
    middle, nothing = experience.middle, np.zeros((len(experience.years),) * 2)
    for peril, limit in zip(experience.perils, work.limits, strict=True):
        measures = _counted_measures(peril, limit, experience) if peril.singles else {}
        if not peril.singles and np.isfinite(peril.claims + peril.exposure).all():
            ones = np.ones(len(middle))
            measures["frequency"] = YearlySeries(
                peril.claims, peril.exposure, middle, ones, peril.claims, nothing
            )
            measures["severity"] = replace(
                loss_series(peril, limit, peril.claims, middle), squares=_NO_NOISE * limit.losses**2
            )
        if experience.has_exposure:
            measures["cost"] = loss_series(peril, limit, experience.exposure, middle)
        if experience.todays_premium is not None:
            measures["loss ratio"] = loss_series(peril, limit, experience.todays_premium, middle)
        series |= {(peril.name, name): each for name, each in measures.items()}
    if experience.todays_premium is not None and experience.has_exposure:
        series[ALL, "premium"] = premium_series(experience)
    return series


def premium_series(experience: PastYears) -> YearlySeries:
    premium, size = experience.todays_premium, len(experience.years)
    assert premium is not None
    noise, nothing = _NO_NOISE * premium**2, np.zeros((size, size))
    return YearlySeries(
        premium, experience.exposure, experience.middle, np.ones(size), noise, nothing
    )


def _counted_measures(
    peril: PerilExperience, limit: LimitedLosses, experience: PastYears
) -> dict[str, YearlySeries]:
    middle, known = experience.middle, maturity(peril.reported, peril.claims)
    frequency = YearlySeries(
        peril.claims,
        peril.exposure,
        middle,
        known,
        peril.claims / known,
        0 * peril.factor_covariance,
    )
    sizes = loss_series(peril, limit, peril.claims, middle)
    # Given the number of claims, only the spread of their sizes is left to chance.
    spread = (sizes.squares - limit.losses**2 / np.maximum(peril.reported, 1)).clip(
        min=_NO_NOISE * limit.losses**2
    )
    measures = {"frequency": frequency, "severity": replace(sizes, squares=spread)}
    if peril.name in experience.mix:
        claims, cost = experience.mix[peril.name]
        scale = peril.exposure.sum() / claims.sum()
        measures["frequency, free of mix"] = replace(frequency, bases=claims * scale)
        size = np.nan_to_num(_ratio(cost, claims)) * claims.sum() / cost.sum()
        measures["severity, free of mix"] = replace(measures["severity"], bases=peril.claims * size)
    return measures


def trend_table(series: dict[tuple[str, str], YearlySeries]) -> pd.DataFrame:
    rows = []
    for each in series.values():
        slope, half = each.slope(), np.nan
        if np.isfinite(slope) and (each.bases > 0).sum() > 2:
            half = margin([each.slope_variance(slope)])
        rows.append(np.expm1(slope + np.array([0, -half, half])))
    index = pd.MultiIndex.from_tuples(list(series), names=["peril", "measure"])
    return pd.DataFrame(rows, index, ["rate", "lower", "upper"])
