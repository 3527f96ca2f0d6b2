"""An exponential trend through a series."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from glmcred._arrays import Floats
from glmcred._messages import is_positive, listing, warn
from glmcred.errors import DataError, DataWarning, ModelError
from glmcred.ratemaking.timeline import YEARS, years_of
from glmcred.table.periods import period_days

UPPER_QUANTILE = 0.975  # Every interval here is a two-sided one of 95%.
_QUARTERS = 4  # in a year


@dataclass(frozen=True, eq=False, repr=False)
class Trend:
    """An exponential trend.

    Attributes:
        rate: The change in a year, such as 0.04 for 4%.
        interval: Its 95% interval, if the points' errors are independent. Those of rolling
            twelve-month figures are not, so their interval is too narrow.
        table: The `observed` and `fitted` value of each point.
    """

    rate: float
    interval: tuple[float, float]
    table: pd.DataFrame

    def __repr__(self) -> str:
        lower, upper = self.interval
        return f"<Trend of {self.rate:+.2%} a year, from {lower:+.2%} to {upper:+.2%}>"


def trend(
    values: Any, per_year: float | None = None, *, last: int | None = None, seasonal: bool = False
) -> Trend:
    """Fit an exponential trend, by least squares on the logarithms.

    Args:
        values: The points in order of time. A Series or dict that is labelled by years, periods or
            dates is placed by its labels, so it may have gaps.
        per_year: How many points make a year, if their labels do not say; 4 by default.
        last: Fit only the latest so many points.
        seasonal: Give each quarter or month a level of its own, so that seasons make no trend.

    Returns:
        The yearly `rate`, with its `interval`.

    Raises:
        DataError: If a value is not above zero, or there are too few to give an interval.

    Examples:
        >>> from glmcred import ratemaking
        >>> round(ratemaking.trend({2022: 100, 2023: 105, 2024: 110.25}).rate, 4)
        0.05
    """
    for name, count in (("per_year", per_year), ("last", last)):
        if count is not None and not is_positive(count):
            raise ModelError(f"{name} is {count!r}; it must be a number of points, such as 4.")
    try:
        series = pd.Series(values).astype(float)
    except (TypeError, ValueError):
        raise DataError("values must be one series of numbers.") from None
    times = _times(series.index, per_year)
    order = np.argsort(times, kind="stable")[-int(last or len(times)) :]
    series, times = series.iloc[order], times[order]
    if (wrong := ~(np.isfinite(series) & (series > 0))).any():
        raise DataError(
            f"An exponential trend needs values above zero, and there is none for "
            f"{listing(series.index[wrong])}. Join such a period with its neighbour."
        )
    seasons = np.round(12 * times).astype(int) % 12 if seasonal else np.zeros(len(times))
    design = np.column_stack([times - times[:1].sum(), seasons[:, None] == np.unique(seasons)])
    if (free := len(times) - design.shape[1]) < 1 or len(np.unique(times)) < design.shape[1]:
        raise DataError(
            f"There are too few periods: a trend with an interval needs {design.shape[1] + 1}."
        )
    logs, inverse = np.log(series.to_numpy()), np.linalg.pinv(design)
    slope, fitted = inverse[0] @ logs, design @ (inverse @ logs)
    error = np.sqrt(((logs - fitted) ** 2).sum() / free * (inverse[0] ** 2).sum())
    lower, upper = np.expm1(slope + np.array([-1, 1]) * stdtrit(free, UPPER_QUANTILE) * error)
    table = pd.DataFrame({"observed": series, "fitted": np.exp(fitted)})
    return Trend(float(np.expm1(slope)), (float(lower), float(upper)), table)


def _times(labels: pd.Index, per_year: float | None) -> Floats:
    """Each point's time in years, from its label if that tells it."""
    numbers = pd.to_numeric(labels.to_flat_index().map(str), errors="coerce").to_numpy(dtype=float)
    if (days := period_days(labels)) is not None:
        # A period that is labelled by its last day ends when the next one starts.
        times = years_of(days + pd.to_datetime(days, unit="D").is_month_end.all())
    elif ((numbers > YEARS[0]) & (numbers < YEARS[1])).all():
        times = numbers
    else:
        if per_year is None and not (numbers < YEARS[0]).all():
            warn(
                f"The labels, such as {labels[0]!r}, are not all years, quarters, months or dates, "
                "so the points are taken as quarters in the order given. Give per_year.",
                DataWarning,
            )
        return np.arange(len(labels)) / (per_year or _QUARTERS)
    step = np.diff(np.unique(times)).min(initial=np.inf)
    if per_year is not None and np.isfinite(step) and round(step * per_year) != 1:
        raise ModelError(f"per_year is {per_year}, but the labels lie {step:.3g} years apart.")
    return times
