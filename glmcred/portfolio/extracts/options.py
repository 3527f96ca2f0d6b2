"""The options of `prepare`, checked and in the form that its steps use."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from glmcred._arrays import Floats
from glmcred._messages import check_choice, listing, suggestion
from glmcred.errors import ModelError
from glmcred.portfolio.development.ladder import LadderOptions
from glmcred.portfolio.development.triangle import doubt_small_factor
from glmcred.portfolio.extracts.calendar import FIRST_DAY, LAST_DAY, MONTHS, period_of, period_start
from glmcred.portfolio.extracts.journal import Journal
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
    reported: list[dict[int, float]]
    ladders: list[tuple[str, LadderOptions]]
    """The period and the choices of each peril's triangles; empty unless they are to be built."""
    trend: Floats
    trend_to: int | None
    cap: Floats
    spread_excess: bool
    spread_recoveries: bool


def cost_options(
    journal: Journal,
    *,
    development: Any,
    reported: Any,
    ladder: Any,
    trend: Any,
    trend_to: int | None,
    cap: Any,
    excess: str,
    recoveries: str,
) -> CostOptions:
    """Check the user's factors, and give each peril its own."""
    perils, estimated = journal.perils, isinstance(development, str)
    if estimated:
        check_choice("development", development, ["estimate"])
    if (estimated and reported is not None) or (not estimated and ladder is not None):
        raise ModelError(
            "development='estimate' goes with ladder, and takes the place of reported."
        )
    check_choice("excess", excess, ("spread", "exclude"))
    check_choice("recoveries", recoveries, ("spread", "exclude"))
    if (trend is None) != (trend_to is None):
        raise ModelError("Give trend, the yearly rate, with trend_to, the date to bring claims to.")
    rates = [
        0.0
        if rate is None
        else checked_number("trend", rate, -0.5, 1, "a yearly rate, such as 0.05")
        for rate in by_peril("trend", trend, perils, isinstance(trend, Mapping))
    ]
    caps = [
        math.inf
        if limit is None
        else checked_number("cap", limit, 0, math.inf, "an amount above zero")
        for limit in by_peril("cap", cap, perils, isinstance(cap, Mapping))
    ]
    developed = _yearly("development", None if estimated else development, perils)
    if factors := [(factor, year) for table in developed for year, factor in table.items()]:
        doubt_small_factor(f"development[{min(factors)[1]}]", min(factors)[0])
    shares = _yearly("reported", reported, perils)
    typed = {"trend": [True] * len(perils), "development or reported": [True] * len(perils)}
    if isinstance(trend, Mapping):
        typed["trend"] = [rate is not None for rate in by_peril("trend", trend, perils, True)]
    if any(developed + shares):
        typed["development or reported"] = [
            bool(a or b) for a, b in zip(developed, shares, strict=True)
        ]
    for option, given in typed.items():
        if lacking := [name for name, has in zip(perils, given, strict=False) if not has]:
            journal.note(
                f"No {option} is given for {listing(lacking, 20)}, whose claims stay as they are. "
                "If that is meant, name every peril.",
                loud=True,
            )
    return CostOptions(
        development=developed,
        reported=shares,
        ladders=_ladders(ladder or {}, perils) if estimated else [],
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


def _yearly(option: str, given: Any, perils: Sequence[str]) -> list[dict[int, float]]:
    """Each peril's factors, or its reported shares, by accident year."""
    nested = isinstance(given, Mapping) and any(hasattr(each, "items") for each in given.values())
    kind, example, high = (
        ("a factor", 1.25, 100)
        if option == "development"
        else ("a share", 0.75, math.nextafter(1, 2))
    )
    what = f"{kind}, such as {example}"
    tables = []
    for table in by_peril(option, given, perils, nested):
        pairs = (
            [] if table is None else list(table.items()) if hasattr(table, "items") else [("", 0)]
        )
        if not all(len(label(year)) == 4 and label(year).isdecimal() for year, _ in pairs):
            raise ModelError(
                f"{option} must give {kind} by accident year, as in {{2024: {example}}}."
            )
        tables.append(
            {
                int(label(y)): checked_number(f"{option}[{label(y)}]", v, 0, high, what)
                for y, v in pairs
            }
        )
    return tables


def _ladders(given: Any, perils: Sequence[str]) -> list[tuple[str, LadderOptions]]:
    """A key is a choice for every peril, or a peril with choices of its own."""
    known = ["period", *(field.name for field in fields(LadderOptions))]
    if not isinstance(given, Mapping):
        raise ModelError("ladder must give choices by name, as in {'tail': 1.05}.")
    shared = {key: value for key, value in given.items() if label(key) not in perils}
    separate = {label(key): value for key, value in given.items() if label(key) in perils}
    ladders = []
    for name in perils or [""]:
        if not isinstance(of_peril := separate.get(name, {}), Mapping):
            raise ModelError(f"ladder[{name!r}] must give choices by name, as in {{'tail': 1.05}}.")
        choices = {**shared, **of_peril}
        for key in choices:
            check_choice("A key of ladder", key, [*known, *perils] if key in shared else known)
        check_choice(
            "The ladder's period", period := choices.pop("period", "year"), ("year", "quarter")
        )
        ladders.append((period, LadderOptions(**choices)))
    return ladders


def checked_number(option: str, value: Any, low: float, high: float, what: str) -> float:
    """An option's number, which must lie strictly between two others."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise ModelError(f"{option} is {value!r}; it must be {what}.")
    return float(value)
