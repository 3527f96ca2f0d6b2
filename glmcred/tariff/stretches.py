"""Stretches of a number or a date as people name them, and the shapes that they can be given."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats
from glmcred.errors import GlmcredError, ModelError
from glmcred.table.bands import parse_band
from glmcred.table.dates import day_number
from glmcred.tariff.along import InputAxis
from glmcred.tariff.entries import as_typed
from glmcred.tariff.typical import as_dates, from_dates

_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_BANDWIDTH = 0.1
"""Of a stretch's width. Smoothing over this removes a dip or a spike, and keeps the bend."""


class Stretch(NamedTuple):
    """The values from `start`, which it holds, up to `stop`, which it does not."""

    start: float = -math.inf
    stop: float = math.inf
    last: float = math.inf
    """The last value that it was said to hold, such as the 24 of 18-24."""

    def holds(self, values: Floats) -> np.ndarray:
        return (self.start <= values) & (values < self.stop)

    @property
    def cuts(self) -> list[float]:
        """Its finite ends."""
        return [end for end in (self.start, self.stop) if math.isfinite(end)]


def stretch_of(axis: InputAxis, text: str | None) -> Stretch:
    """The stretch that a text names, or the whole axis.

    Where the input has only whole values, 18-24 runs up to 25. Otherwise it ends at 24.
    """
    if text is None:
        return Stretch()
    dated = as_dates(axis.name, np.zeros(1)) is not None
    # Days are counted from long ago, so that none has a minus sign.
    typed = _DATE.sub(lambda m: str(int(day_number(m[0])) + 10**6), text) if dated else text
    band = parse_band(typed)
    if band is None or not band.start < band.end or (dated and typed == text):
        forms = (
            "2025-01-01 to 2025-06-30, or >=2025-07-01" if dated else "18-24, 70+, <25 or [25, 50)"
        )
        raise ModelError(f"Give the stretch of {as_typed(axis.name)} as {forms}, not {text!r}.")
    if not (dated or _is_whole(axis)) or band.step < 1:
        return Stretch(band.start, band.end, band.high)
    ends = np.ceil([band.start, band.end])
    if not band.holds_low and math.isfinite(band.low) and not dated:
        ends = np.array([band.start, band.end])  # (25, 50] means just what it says.
    last = np.ceil(ends[1]) - 1
    if not dated:
        return Stretch(float(ends[0]), float(ends[1]), float(last))
    start, stop, last = (_of_day(axis, day - 10**6) for day in (*ends, last))
    # An edge at midday is safe from the last digit of an engine's arithmetic.
    half = 0 if axis.factors and not axis.numbers else (_of_day(axis, 1) - _of_day(axis, 0)) / 2
    return Stretch(start - half, stop - half, last)


def _of_day(axis: InputAxis, day: float) -> float:
    dated = as_dates(axis.name, np.zeros(1))
    if dated is None or not math.isfinite(day):
        return float(day)
    return float(from_dates(axis.name, dated[0], np.array([int(day)], "datetime64[D]"))[0])


def _is_whole(axis: InputAxis) -> bool:
    """By the data where a fit has seen them, and else by the edges of the bands."""
    known = [m.ranges[axis.name].whole for m in axis.members if axis.name in m.ranges]
    profiles = [p for m in axis.members for p in m.profiles if p.column == axis.name and p.volume]
    seen = [x for profile in profiles for x in profile.points]
    edges = [edge for _, factor in axis.factors for edge in factor.edges or ()]
    return all(known) if known else bool(seen or edges) and all(x % 1 == 0 for x in seen or edges)


def point_of(axis: InputAxis, text: str) -> float | None:
    """The one value that a text names; None if it names a stretch, or nothing."""
    try:
        if as_dates(axis.name, np.zeros(1)):
            return _of_day(axis, day_number(text)) if _DATE.fullmatch(text) else None
        return value if math.isfinite(value := float(text)) else None
    except (ValueError, GlmcredError):
        return None


def shaped(how: str, x: Floats, effects: Floats, weights: Floats, *, additive: bool) -> Floats:
    """The effects at the rising values `x`, once they have a shape. `weights` are exposures."""
    weights = np.maximum(weights, 1e-6 * weights.max() or 1.0)
    if how == "flat":
        return np.full(len(x), mean_effect(effects, weights, additive=additive))
    if len(x) < 2:
        return effects
    if how == "straight":
        return np.interp(x, x[[0, -1]], effects[[0, -1]])
    if how == "smooth":
        return _smoothed(x, effects, weights)
    sign = 1 if how == "increasing" else -1
    runs: list[list[int]] = []
    means: list[float] = []
    for at, effect in enumerate(effects):  # Pool adjacent violators.
        runs.append([at])
        means.append(effect)
        while len(runs) > 1 and sign * (means[-1] - means[-2]) < 0:
            pooled = runs[-2] + runs[-1]
            runs[-2:] = [pooled]
            means[-2:] = [mean_effect(effects[pooled], weights[pooled], additive=additive)]
    return np.repeat(means, list(map(len, runs)))


def mean_effect(effects: Sequence[float] | Floats, weights: Floats, *, additive: bool) -> float:
    """The one effect at which these exposures pay what they did."""
    if additive:
        return float(np.average(effects, weights=weights))
    return float(np.log(np.average(np.exp(effects), weights=weights)))


def _smoothed(x: Floats, effects: Floats, weights: Floats) -> Floats:
    """Local linear regression with a normal kernel, which leaves a straight line as it is."""
    width = max(_BANDWIDTH * np.ptp(x), np.diff(x).max())
    smooth = np.empty(len(x))
    for at, centre in enumerate(x):
        distance = (x - centre) / width
        root = np.sqrt(weights) * np.exp(-(distance**2) / 4)
        design = np.column_stack([root, root * distance])
        smooth[at] = np.linalg.lstsq(design, root * effects, rcond=None)[0][0]
    return smooth
