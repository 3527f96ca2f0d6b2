"""Claims limited at a threshold, so that chance in the largest neither makes a trend nor a year."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, group_sum
from glmcred.portfolio.development.growth import weighted_slope
from glmcred.ratemaking.experience import ClaimSizes, PerilExperience

_QUANTILE = 0.995  # The usual cap: it steadies a year, and leaves nearly every claim whole.
_LARGE = 5  # A claim under five times the average is no large one, however rare.
_SHOWN = (0.9, 0.95, 0.99, 0.995, 0.999)  # the usual choices, around the default
_UNKNOWN_COUNT = 1e12  # With no counts, chance is taken as nil and the years' scatter says all.


@dataclass(frozen=True, eq=False)
class LimitedLosses:
    """A peril's limited losses by year, and the sums of squares that give their variances."""

    threshold: float | None
    """At the costs of the latest year."""
    deflators: Floats
    """Each year's costs over the latest year's."""
    losses: Floats
    whole_squares: Floats
    products: Floats
    limited_squares: Floats


def limited(peril: PerilExperience, middle: Floats, threshold: float | None) -> LimitedLosses:
    """The threshold follows the size of claims through time, or it would flatten the trend."""
    size, singles = len(middle), peril.singles
    if singles is None or not (singles.size > 0).any():
        counts = np.nan_to_num(peril.reported, nan=_UNKNOWN_COUNT)
        squares = peril.losses**2 / np.maximum(counts, 1)
        return LimitedLosses(None, np.ones(size), peril.losses, squares, squares, squares)

    deflators = _deflators(singles, middle)
    mean = np.mean((singles.size / deflators[singles.year])[singles.size > 0])
    limit = threshold or max(*_quantiles(peril, deflators, [_QUANTILE]), _rounded(_LARGE * mean))
    whole = singles.size * singles.weight
    part = np.minimum(singles.size, (limit * deflators)[singles.year]) * singles.weight
    losses = peril.losses - _excess(singles, limit * deflators)
    sums = (
        group_sum(singles.year, a * b, size)
        for a, b in ((whole, whole), (whole, part), (part, part))
    )
    return LimitedLosses(float(limit), deflators, losses, *sums)


def _excess(singles: ClaimSizes, thresholds: Floats) -> Floats:
    """By year, the ultimate cost above the year's threshold."""
    year, size = singles.year, len(thresholds)
    if singles.revaluations is None:
        return group_sum(year, (singles.size - thresholds[year]).clip(0) * singles.weight, size)
    shares = singles.revaluations.excess_shares(thresholds)
    return shares * group_sum(year, singles.size * singles.weight, size)


def _deflators(singles: ClaimSizes, middle: Floats) -> Floats:
    """From the trend in the logarithm of a claim's size, which no single claim can move far."""
    paid = singles.size > 0
    year = singles.year[paid]
    counts = group_sum(year, None, len(middle))
    if singles.revaluations is None:
        logs = group_sum(year, np.log(singles.size[paid]), len(middle)) / counts.clip(1)
    else:
        logs = singles.revaluations.mean_logs()
    slope = weighted_slope(middle, logs, counts)
    return np.asarray(np.exp(slope * (middle - middle[-1])))


def above_thresholds(peril: PerilExperience, chosen: LimitedLosses) -> pd.DataFrame:
    """The claims and the cost above a choice of thresholds, over all years, at the latest costs."""
    columns = ["claims_above", "cost_above", "share", "load", "chosen"]
    if peril.singles is None or chosen.threshold is None:
        return pd.DataFrame(columns=columns, index=pd.Index([], name="threshold"))
    size = peril.singles.size / chosen.deflators[peril.singles.year]
    rounded = _quantiles(peril, chosen.deflators, _SHOWN)
    thresholds, total = sorted({*rounded, chosen.threshold}), size @ peril.singles.weight
    rows = []
    for threshold in thresholds:
        excess = _excess(peril.singles, threshold * chosen.deflators) @ (1 / chosen.deflators)
        share = excess / total if total > excess else np.nan
        count = int((size > threshold).sum())
        rows.append([count, excess, share, 1 / (1 - share), threshold == chosen.threshold])
    return pd.DataFrame(rows, pd.Index(thresholds, name="threshold"), columns)


def _quantiles(peril: PerilExperience, deflators: Floats, shares: Sequence[float]) -> list[float]:
    assert peril.singles is not None
    size = peril.singles.size / deflators[peril.singles.year]
    return [_rounded(value) for value in np.quantile(size[size > 0], shares)]


def _rounded(amount: float) -> float:
    """To two digits, as a person would choose a threshold."""
    return float(f"{amount:.2g}")
