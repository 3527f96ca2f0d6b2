"""The options of `prepare`, checked and in the form that its steps use."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from glmcred._arrays import Floats
from glmcred._messages import check_choice, listing, suggestion
from glmcred.errors import ModelError
from glmcred.portfolio.extracts.calendar import FIRST_DAY, LAST_DAY, MONTHS, period_of, period_start
from glmcred.table.dates import day_number, month_start
from glmcred.table.levels import BOOLEAN_TYPES, label


@dataclass(frozen=True, kw_only=True)
class CoverOptions:
    """What says when a row of the policies was on risk, and what it earned."""

    start: str | None
    end: str | None
    cancelled: str | None
    end_inclusive: bool
    year: str | None
    exposure: str | None
    period: str | None
    since: int | None
    valuation: int | None
    premiums: tuple[str, ...]
    annual_premium: bool
    additional_premium: bool | None

    def __post_init__(self) -> None:
        optional = ["additional_premium"] if self.additional_premium is not None else []
        for name in ("end_inclusive", "annual_premium", *optional):
            if not isinstance(value := getattr(self, name), BOOLEAN_TYPES):
                raise ModelError(f"{name} is {value!r}; it must be True or False.")
        if self.additional_premium and not (self.end and self.premiums):
            raise ModelError("additional_premium needs premium, and the cover's start and end.")
        if self.period is not None:
            check_choice("period", self.period, MONTHS)
        if self.start is None:
            if self.end or self.cancelled:
                raise ModelError("end and cancelled need start, the column of the first day.")
            if self.period not in (None, "year" if self.year else None):
                raise ModelError(f"period={self.period!r} needs cover dates: give start and end.")
        elif self.year or self.exposure:
            raise ModelError(
                "With start, exposure is worked out from the dates. Give either start and end, "
                f"or {'year' if self.year else 'exposure'}, but not both."
            )
        if self.window[0] > self.window[1]:
            raise ModelError("since is later than valuation, so nothing lies between them.")

    @property
    def window(self) -> tuple[int, int]:
        """The first and last day of the experience."""
        return (
            FIRST_DAY if self.since is None else self.since,
            LAST_DAY if self.valuation is None else self.valuation,
        )


@dataclass(frozen=True, kw_only=True)
class CostOptions:
    """How the amounts of claims are adjusted. The arrays have an entry for each peril."""

    development: list[dict[int, float]]
    trend: Floats
    trend_to: int | None
    cap: Floats
    spread_excess: bool
    spread_recoveries: bool


def cost_options(
    perils: Sequence[str],
    *,
    development: Any,
    trend: Any,
    trend_to: int | None,
    cap: Any,
    excess: str,
    recoveries: str,
) -> CostOptions:
    """Check the user's factors, and give each peril its own."""
    check_choice("excess", excess, ("spread", "exclude"))
    check_choice("recoveries", recoveries, ("spread", "exclude"))
    if (trend is None) != (trend_to is None):
        raise ModelError("Give trend, the yearly rate, with trend_to, the date to bring claims to.")
    rates = [
        0.0 if rate is None else _number("trend", rate, -0.5, 1, "a yearly rate, such as 0.05")
        for rate in by_peril("trend", trend, perils, isinstance(trend, Mapping))
    ]
    caps = [
        math.inf if limit is None else _number("cap", limit, 0, math.inf, "an amount above zero")
        for limit in by_peril("cap", cap, perils, isinstance(cap, Mapping))
    ]
    nested = isinstance(development, Mapping) and any(
        isinstance(factors, Mapping) for factors in development.values()
    )
    return CostOptions(
        development=[_factors(f) for f in by_peril("development", development, perils, nested)],
        trend=np.array(rates),
        trend_to=trend_to,
        cap=np.array(caps),
        spread_excess=excess == "spread",
        spread_recoveries=recoveries == "spread",
    )


def by_peril(option: str, value: Any, perils: Sequence[str], separate: bool) -> list[Any]:
    """An option's value for each peril, or None. Without perils there is one entry."""
    if not separate:
        return [value] * max(len(perils), 1)
    if not perils:
        raise ModelError(f"{option} is given by peril, so peril must name the claims' column.")
    given = {label(name): each for name, each in value.items()}
    if unknown := [name for name in given if name not in perils]:
        raise ModelError(
            f"{option} names the peril {unknown[0]!r}, which no claim has."
            f"{suggestion(unknown[0], perils)} The perils are {listing(perils, 20)}."
        )
    return [given.get(name) for name in perils]


def optional_day(option: str, value: object, day_first: bool | None) -> int | None:
    """An option's date as its day. A month is its first day, or for the valuation its last."""
    if value is None:
        return None
    day = int(day_number(value, day_first, option))
    if day > LAST_DAY:
        raise ModelError(f"{option} is {value!r}; it must be before the year 2200.")
    if option == "valuation" and not math.isnan(month_start(label(value))):
        return int(period_start(period_of(np.array(day), "month") + 1, "month")) - 1
    return day


def column_names(option: str, value: object) -> tuple[str, ...]:
    """An option that names one column or several."""
    names = tuple(value) if isinstance(value, list | tuple) else () if value is None else (value,)
    if not all(isinstance(name, str) for name in names):
        raise ModelError(
            f"{option} is {value!r:.60}; it must be a column's name or a list of them."
        )
    return names


def _factors(given: Any) -> dict[int, float]:
    if given is None:
        return {}
    years = [label(year) for year in given.keys()] if hasattr(given, "items") else [""]  # noqa: SIM118
    if not all(len(year) == 4 and year.isdecimal() for year in years):
        raise ModelError("development must give a factor by accident year, as in {2024: 1.25}.")
    return {
        int(year): _number(f"development[{year}]", factor, 0, 100, "a factor, such as 1.25")
        for year, (_, factor) in zip(years, given.items(), strict=True)
    }


def _number(option: str, value: Any, low: float, high: float, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise ModelError(f"{option} is {value!r}; it must be {what}.")
    return float(value)
