"""The assumptions of an indication, checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from glmcred._arrays import Bools, Floats
from glmcred._messages import is_positive
from glmcred.errors import ModelError
from glmcred.portfolio.extracts.options import checked_number
from glmcred.ratemaking.timeline import YEARS, year_of

_YEARLY = (-0.5, 1, "a yearly rate, such as 0.05")


@dataclass(frozen=True)
class TwoSteps:
    """One yearly rate up to the latest year's middle, and another from there on."""

    past: float
    future: float

    def logs(self, middle: Floats, until: float) -> Floats:
        ahead = np.log1p(self.future) * (until - middle[-1])
        return np.asarray(np.log1p(self.past) * (middle[-1] - middle) + ahead)


@dataclass(frozen=True, eq=False)
class PriceIndex:
    """An index that is log-linear between its dates, and grows at `future` after the last."""

    dates: Floats
    values: Floats
    future: float

    def logs(self, middle: Floats, until: float) -> Floats:
        dates, logs = np.append(middle, until), np.log(self.values)
        opening = (logs[1] - logs[0]) / (self.dates[1] - self.dates[0])
        at = np.interp(dates, self.dates, logs) + opening * np.minimum(dates - self.dates[0], 0)
        at += np.log1p(self.future) * np.maximum(dates - self.dates[-1], 0)
        return np.asarray(at[-1] - at[:-1])


TrendRule = TwoSteps | PriceIndex


@dataclass(frozen=True, kw_only=True, eq=False)
class Assumptions:
    """All that turns experience into a change. The sensitivities alter one field at a time."""

    effective: float
    written_for: float
    fixed: float
    fixed_amount: float
    variable: float
    profit: float
    handling: float
    by_exposure: bool
    """Whether the pure-premium method is used."""
    trends: Mapping[str, TrendRule]
    """Those that were given. Any other peril's is estimated."""
    premium_trend: TwoSteps | None
    latest_premium: float | None
    unmatched: Mapping[str, Floats | float]
    chosen: Bools
    """The years that set the level. Trend and the large claims' load rest on all."""
    standard: float
    complement: float | None
    last_indication: tuple[float, float, float] | None
    """What was indicated, what was then taken, and on which date."""
    trend_shift: float = 0.0
    reserve_scale: float = 1.0
    without_excess: bool = False
    pooled: frozenset[str] = field(default_factory=frozenset)
    """The perils that are too thin for a trend of their own."""

    def __post_init__(self) -> None:
        for name in ("fixed", "variable", "handling", "profit"):
            low = -1 if name == "profit" else -1e-300  # investment income can pay for a loss
            checked_number(name, getattr(self, name), low, 1, "a share, such as 0.15")
        checked_number("fixed_amount", self.fixed_amount, -1e-300, np.inf, "an amount")
        if self.variable + self.profit >= 1:
            raise ModelError("variable and profit take the whole premium. Write 15% as 0.15.")
        if self.complement is not None:
            checked_number("complement", self.complement, -1, 1, "a change, such as 0.03")
        if not (self.standard == 0 or is_positive(self.standard)):
            raise ModelError(f"standard is {self.standard!r}; it must be a number of claims.")
        if self.latest_premium is not None and not is_positive(self.latest_premium):
            raise ModelError(f"latest_premium is {self.latest_premium!r}; it must be an amount.")

    @property
    def written(self) -> float:
        """The mean date on which a policy starts under the new rates."""
        return self.effective + self.written_for / 2


def two_steps(option: str, given: Any) -> TwoSteps:
    rates = given if isinstance(given, Sequence) and not isinstance(given, str) else [given] * 2
    if len(rates) != 2:
        raise ModelError(
            f"{option} is {given!r}; give one yearly rate, or the past's and future's."
        )
    return TwoSteps(*(checked_number(option, rate, *_YEARLY) for rate in rates))


def price_index(given: Any, future: Any, first: float) -> PriceIndex:
    """A whole year's value stands at its middle. After the last, the last year's growth goes on."""
    if not hasattr(given, "items") or len(given) < 2:
        raise ModelError("price_index must give two or more values by year or date.")
    points = []
    for date, value in given.items():
        if not is_positive(value):
            raise ModelError(f"price_index has {value!r} for {date}; it must be above zero.")
        date = int(date) if isinstance(date, str) and len(date) == 4 and date.isdecimal() else date
        whole_year = isinstance(date, Real) and date % 1 == 0 and YEARS[0] < float(date) < YEARS[1]
        points.append((year_of("The date in price_index,", date) + 0.5 * whole_year, value))
    dates, values = np.array(sorted(points), dtype=float).T
    if not np.diff(dates).all() or dates[0] > first + 0.5:
        raise ModelError(f"price_index must start by {int(first)}, and name no date twice.")
    if future is not None:
        return PriceIndex(dates, values, checked_number("trend", future, *_YEARLY))
    span = min(1, dates[-1] - dates[0])
    growth = np.log(values[-1]) - np.interp(dates[-1] - span, dates, np.log(values))
    return PriceIndex(dates, values, float(np.expm1(growth / span)))
